"""Base models and constrained field types for project.toml."""

import datetime as dt
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from kilnledger.pipelines.config import timezones


class ConfigModel(BaseModel):
    """An immutable TOML table that rejects unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class SourcedValue(ConfigModel):
    """A value that is written either alone or in a table with its source."""

    source: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, raw_value: Any) -> Any:
        if isinstance(raw_value, dict | SourcedValue):
            return raw_value
        return {"value": raw_value}

    @property
    def has_source(self) -> bool:
        """Whether a non-blank source is given."""
        return bool(self.source and self.source.strip())


class SourcedNumber(SourcedValue):
    """`0.012`, or `{ value = 0.012, source = "PDD B.6.2" }`."""

    value: float = Field(strict=True, allow_inf_nan=False)


def require_range(min_value: float, max_value: float, *, exclusive_min: bool = False, hint: str = "") -> AfterValidator:
    """Return a validator that requires a number between `min_value` and `max_value`."""

    def validate_range(number: SourcedNumber) -> SourcedNumber:
        if not min_value <= number.value <= max_value or (exclusive_min and number.value == min_value):
            lower_bound_text = f"above {min_value:g}" if exclusive_min else f"at least {min_value:g}"
            raise ValueError(f"must be {lower_bound_text} and at most {max_value:,g}, not {number.value:g}{hint}")
        return number

    return AfterValidator(validate_range)


def validate_timezone_name(name: str) -> str:
    """Return `name`, or raise `ValueError` if it is not an IANA time zone."""
    if name not in timezones.list_timezone_names():
        raise ValueError(f'must be an IANA time zone such as "America/Sao_Paulo", not "{name}"')
    return name


def _reject_numeric_date(raw_value: Any) -> Any:
    if isinstance(raw_value, int | float):
        raise ValueError("must be a date such as 2021-03-01")
    return raw_value


def _validate_date_bounds(day: dt.date) -> dt.date:
    if not 1990 <= day.year <= 2100:
        raise ValueError("must lie between 1990 and 2100")
    return day


NonNegativeNumber = Annotated[SourcedNumber, require_range(0, 1e9)]
PositiveNumber = Annotated[SourcedNumber, require_range(0, 1e9, exclusive_min=True)]
Fraction = Annotated[SourcedNumber, require_range(0, 1, hint=" (a fraction: 90% is 0.9)")]
TimezoneName = Annotated[str, AfterValidator(validate_timezone_name)]
ConfigDate = Annotated[dt.date, BeforeValidator(_reject_numeric_date), AfterValidator(_validate_date_bounds)]
