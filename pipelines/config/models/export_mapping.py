"""The `[[exports]]` table, which maps a file's name, headers and units to a dataset."""

import codecs
import datetime as dt
import fnmatch
import math
import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from kilnledger.pipelines.config.models.field_types import ConfigModel, validate_timezone_name
from kilnledger.pipelines.text import normalize_path

SHEET_NAME_REF = "@sheet"
UTC_OFFSET_PATTERN = re.compile(r"(?:UTC|GMT)?\s*([+-])(\d{1,2})(?::?([0-5]\d))?")


def _coerce_string_list(raw_value: Any) -> Any:
    return [str(item) for item in (raw_value if isinstance(raw_value, list) else [raw_value])]


def _validate_timezone_or_offset(name: str) -> str:
    if UTC_OFFSET_PATTERN.fullmatch(name):
        return name
    return validate_timezone_name(name)


def _coerce_column_refs(raw_value: Any) -> Any:
    column_refs = [
        item if type(item) is int else str(item) for item in (raw_value if isinstance(raw_value, list) else [raw_value])
    ]
    if any(isinstance(column_ref, int) and column_ref < 1 for column_ref in column_refs):
        raise ValueError("counts columns from 1")
    return column_refs


def _coerce_number_to_text(raw_value: Any) -> Any:
    if type(raw_value) in (int, float):
        return str(raw_value)
    return raw_value


def _validate_reason(reason: str) -> str:
    if not reason.strip():
        raise ValueError("needs a reason, which the report prints")
    return reason


StringList = Annotated[list[str], BeforeValidator(_coerce_string_list)]
ColumnRefs = Annotated[list[str | int], BeforeValidator(_coerce_column_refs)]
"""References to a file's columns, by header text or 1-based position."""
ColumnRef = Annotated[str | int, AfterValidator(lambda raw_value: _coerce_column_refs(raw_value)[0])]
IntervalMinutes = Annotated[float, Field(gt=0, le=1440)]
Reason = Annotated[str, AfterValidator(_validate_reason)]


class ColumnSource(ConfigModel):
    """`"Data"`, or `{ from = "Peso", unit = "kg" }`, or `{ value = "charcoal" }`."""

    headers: ColumnRefs = Field(default=[], alias="from")
    value: str | float | None = None
    unit: str | None = None
    values: dict[str, Annotated[str, BeforeValidator(_coerce_number_to_text)]] = {}
    decimal: Literal[".", ","] | None = None
    atmosphere_kpa: float | None = Field(default=None, ge=50, le=110)
    format: str | None = None
    sum: ColumnRefs = []
    interval_minutes: IntervalMinutes | None = None
    multiplier: float | str | None = None
    """A factor, or the header of a column of factors. It applies after `subtract`."""
    subtract: ColumnRef | None = None

    @field_validator("multiplier", mode="before")
    @classmethod
    def _validate_multiplier(cls, raw_value: Any) -> Any:
        is_factor = type(raw_value) in (int, float) and 0 < raw_value < math.inf
        if not (is_factor or (isinstance(raw_value, str) and raw_value.strip()) or raw_value is None):
            raise ValueError("must be a number above 0, or the header of a column")
        return raw_value

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, raw_value: Any) -> Any:
        if isinstance(raw_value, str | list | int):
            return {"from": raw_value}
        return raw_value

    @property
    def column_refs(self) -> list[str | int]:
        """The source columns, from `from` or `sum`."""
        return self.headers or self.sum

    @property
    def operand_refs(self) -> dict[str, str | int]:
        """The column that each of `subtract` and `multiplier` names, by key."""
        column_refs: dict[str, str | int] = {}
        if self.subtract is not None:
            column_refs["subtract"] = self.subtract
        if isinstance(self.multiplier, str):
            column_refs["multiplier"] = self.multiplier
        return column_refs


class LongFormat(ConfigModel):
    """The tag and value columns of a file in long format."""

    tag: ColumnRef
    value: ColumnRef


class QualityFilter(ConfigModel):
    """The status column, and the values in it that mark a reading as valid."""

    header: ColumnRef = Field(alias="from")
    good: StringList


QUALITY_DISABLED = QualityFilter.model_validate({"from": "", "good": []})
"""The sentinel for `quality = false`."""


class ExportMapping(ConfigModel):
    """One `[[exports]]` table."""

    files: str
    dataset: str | None = None
    sheet: str | None = None
    ignore: str | None = None
    encoding: str | None = None
    separator: str | None = Field(default=None, pattern=r"^[,;|\t]$")
    decimal: Literal[".", ","] | None = None
    date_order: Literal["DMY", "MDY", "YMD"] | None = None
    timezone: Annotated[str, AfterValidator(_validate_timezone_or_offset)] | None = None
    stamps: Literal["start", "end"] | None = None
    long: LongFormat | None = None
    quality: QualityFilter | None = None
    columns: dict[str, ColumnSource] = {}
    constants: dict[str, str | float] = {}
    keep: dict[str, StringList] = {}
    drop: dict[str, StringList] = {}
    header_rows: int | None = Field(default=None, ge=0, le=3)
    am_pm: list[Annotated[str, Field(min_length=1)]] | None = Field(default=None, min_length=2, max_length=2)
    calendar: Literal["gregorian", "buddhist"] | None = None
    interval_minutes: IntervalMinutes | None = None
    day_starts: dt.time | None = None
    """The start of the production day that a date denotes. An earlier time belongs to the next calendar day."""
    fill_down: StringList = []
    """Dataset columns in which an empty cell repeats the value above it."""
    unused: dict[str, Reason] = {}
    """Headers that do not affect the figures, each with the reason that the report prints."""

    @field_validator("quality", mode="before")
    @classmethod
    def _parse_disabled_quality(cls, raw_value: Any) -> Any:
        if raw_value is False:
            return QUALITY_DISABLED
        return raw_value

    @field_validator("day_starts", mode="before")
    @classmethod
    def _parse_day_start(cls, raw_value: Any) -> Any:
        if raw_value is None or isinstance(raw_value, dt.time):
            return raw_value
        time_match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::00)?", str(raw_value))
        if not time_match:
            raise ValueError('must be a time of day such as "06:00"')
        return dt.time(int(time_match[1]), int(time_match[2]))

    @field_validator("encoding")
    @classmethod
    def _validate_encoding(cls, name: str) -> str:
        try:
            b"".decode(name)
            "a".encode(name)
        except LookupError, UnicodeError:
            raise ValueError(f'must be an encoding such as "cp1250", not "{name}"') from None
        return codecs.lookup(name).name

    @property
    def expected_strings(self) -> list[str]:
        """The headers and cell values that this mapping expects in a file."""
        column_strings = [
            str(word) for source in self.columns.values() for word in (*source.column_refs, *source.values)
        ]
        filter_strings = [
            word for rules in (self.keep, self.drop) for name, values in rules.items() for word in (name, *values)
        ]
        return [*column_strings, *filter_strings, *(self.am_pm or ())]

    def matches_path(self, path: str) -> bool:
        """Return whether `files` matches `path`, which is relative to exports/.

        An archive member matches by its own name or by the archive's.
        """
        segments = normalize_path(path).split("/")
        names = ["/".join(segments[start:end]) for end in range(1, len(segments) + 1) for start in (0, end - 1)]
        files = [name for name in names if name.endswith((".zip", ".gz", segments[-1]))]
        pattern = normalize_path(self.files).removeprefix("exports/")
        return any(
            name == pattern or fnmatch.fnmatchcase(name, pattern)
            for file_name in files
            for name in (file_name, file_name.removesuffix(".gz"))
        )

    def merge_defaults(self, defaults: ExportMapping) -> ExportMapping:
        """Return this mapping with its unset keys taken from `defaults`."""
        return defaults.model_copy(update={key: getattr(self, key) for key in self.model_fields_set})
