"""TOML parsing, and conversion of pydantic validation errors to findings with a line and a remedy."""

import re
import tomllib
import typing
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from kilnledger.pipelines.encoding import UTF8_SEQUENCE, decode_text, detect_encoding
from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.text import find_closest, format_suggestion, quote_value
from kilnledger.validation.finding_model import Finding, format_location

KeyPath = Sequence[str | int]
MAX_CONFIG_BYTES = 1_000_000
_NON_ASCII_LETTER = rb"[\x80-\x90\x98-\x9f\xa1-\xaa\xac-\xba\xbc-\xff]"
"""Any non-ASCII byte except Windows-1252's quotes, dashes and no-break space."""
_NON_WESTERN_RUN_PATTERN = re.compile(
    rb"%b{4,}|(?<![A-Za-z])%b{3}(?![A-Za-z])|(?:[\x81-\x83][\x40-\x7e]){2}" % (_NON_ASCII_LETTER, _NON_ASCII_LETTER)
)
"""Western text has isolated non-ASCII bytes, whereas other scripts have runs of them."""


class ConfigError(KilnledgerError):
    """The configuration is invalid. `findings` holds each distinct problem."""

    def __init__(self, findings: Sequence[Finding]) -> None:
        super().__init__("\n".join(finding.message for finding in findings))
        self.findings = list(dict.fromkeys(findings))

    def __reduce__(self) -> tuple[type[ConfigError], tuple[list[Finding]]]:
        """Support pickling, so that a worker process can return the error to its parent."""
        return ConfigError, (self.findings,)


@dataclass(frozen=True)
class ConfigKeyFinding(Finding):
    """A finding about one configuration key."""

    key: tuple[str | int, ...] = ()
    complaint: str = ""
    """The message without its location and key."""


@dataclass(frozen=True)
class TomlDocument:
    """A TOML file's display name, source text and parsed data."""

    name: str
    text: str
    data: dict[str, Any]

    @classmethod
    def from_file(cls, path: Path, name: str) -> TomlDocument:
        """Read and parse the file at `path`, or raise `ConfigError`."""
        text = read_config_text(path, name)
        try:
            return cls.from_text(text, name)
        except ConfigError as error:
            raise ConfigError([*error.findings, *check_config_encoding(path, name)]) from None

    @classmethod
    def from_text(cls, text: str, name: str) -> TomlDocument:
        """Parse `text` as TOML, or raise `ConfigError` with the line and a remedy."""
        try:
            return cls(name, text, tomllib.loads(text))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            position_match = re.search(r" \(at line (\d+), column \d+\)", str(error))
            line = int(position_match[1]) if position_match else text.count("\n") + 1
            reason = str(error).removesuffix(position_match[0] if position_match else "")
            remedy = (
                "Put text in straight double quotes, write numbers as 0.012 and dates as 2021-03-01, and give each "
                "key once."
            )
            source_line = text.split("\n")[line - 1]
            if re.match(r"[^=#]+=\s*\?", source_line):
                remedy = "Put the value in place of the ?."
            elif "\xa0" in source_line.partition('"')[0]:
                remedy = "It has a no-break space, as text from a web page does. Type the line again."
            message = f"{name} line {line}: not valid TOML ({reason}). {remedy}"
            raise ConfigError([Finding("block", "config_invalid", message, name, line)]) from None

    def find_key_line(self, key: KeyPath) -> int | None:
        """Return the line that sets `key`, or else the line of its nearest enclosing table."""
        key_segments = [str(segment) for segment in key]
        table: list[str] = []
        array_indexes: dict[str, int] = {}
        best_line, best_depth = None, 0
        for line_number, line in enumerate(self.text.split("\n"), 1):
            header = re.match(r"\s*(\[\[?)([^\]]+)\]", line)
            if header:
                table = _split_dotted_key(header[2])
                if header[1] == "[[":
                    array_indexes[table[0]] = array_indexes.get(table[0], -1) + 1
                if table[0] in array_indexes:
                    table.insert(1, str(array_indexes[table[0]]))
                path = table
            elif setting := re.match(r"\s*([^=#]+?)\s*=", line):
                path = table + _split_dotted_key(setting[1])
            else:
                continue
            common_depth = min(len(path), len(key_segments))
            if common_depth > best_depth and path[:common_depth] == key_segments[:common_depth]:
                best_line, best_depth = line_number, common_depth
        return best_line

    def build_finding(
        self, key: KeyPath, description: str, code: str = "config_invalid", suggested_key: str | None = None
    ) -> Finding:
        """Build a blocking finding about `key`, located at its line."""
        line = self.find_key_line(key)
        location = format_location(self.name, line)
        dotted_key = ".".join(segment for segment in key if isinstance(segment, str))
        message = f"{location}: {dotted_key} {description}" if key else f"{location} {description}"
        context = {"setting": ".".join(map(str, key))}
        if suggested_key:
            context["suggested_key"] = suggested_key
        return ConfigKeyFinding(
            "block", code, message, self.name, line, context=context, key=tuple(key), complaint=description
        )

    def validate_model[Model: BaseModel](
        self, model: type[Model], data: dict[str, Any], parent_key: KeyPath = ()
    ) -> Model:
        """Validate `data`, which lies under `parent_key`, against `model`, or raise `ConfigError`."""
        try:
            return model.model_validate(data)
        except ValidationError as errors:
            raise ConfigError(
                [self._convert_validation_error(model, error, parent_key) for error in errors.errors()]
            ) from None

    def _convert_validation_error(self, model: type[BaseModel], error: Any, parent_key: KeyPath) -> Finding:
        key = [segment for segment in error["loc"] if segment not in ("[key]", "str", "float")]
        if error["type"] == "extra_forbidden":
            known_keys = _list_table_keys(model, key[:-1])
            hint = format_suggestion(str(key[-1]), known_keys) or f" The keys here are {', '.join(known_keys)}."
            return self.build_finding(
                [*parent_key, *key],
                f"is not a known key.{hint}",
                "config_unknown_key",
                find_closest(str(key[-1]), known_keys),
            )
        if error["type"] == "missing":
            description = "is missing. Add it."
        elif error["type"] == "value_error":
            description = f"{error['ctx']['error']}."
        elif error["type"] == "float_type" and isinstance(error["input"], str):
            description = f"must be a number without quotes, such as 0.012, not the text {quote_value(error['input'])}."
        elif error["type"] in ("model_type", "dict_type"):
            description = f"must be a table, not {quote_value(error['input'])}."
        else:
            description = f"{re.sub('^[A-Z][a-z]+ should', 'must', error['msg'])}, not {quote_value(error['input'])}."
        if key[-1:] == ["value"] and error["type"] != "missing":
            key.pop()
        return self.build_finding([*parent_key, *key], description)


def read_config_text(path: Path, name: str) -> str:
    """Return the decoded text of `path` with LF line endings, or raise `ConfigError`."""
    empty_document = TomlDocument(name, "", {})
    try:
        if path.stat().st_size > MAX_CONFIG_BYTES:
            raise ConfigError([empty_document.build_finding((), "is over 1 MB, which no configuration needs.")])
        raw_bytes = path.read_bytes()
    except OSError as error:
        raise ConfigError(
            [empty_document.build_finding((), f"cannot be opened ({error.strerror}). Put it back.")]
        ) from None
    return re.sub(r"\r\n?", "\n", decode_text(raw_bytes))


def check_config_encoding(path: Path, name: str) -> list[Finding]:
    """Return a finding if the file is neither UTF-8 nor Western text.

    The file is still read, because files in issued packs must stay readable.
    """
    raw_bytes = path.read_bytes()
    if detect_encoding(raw_bytes) not in ("cp1252", None):
        return []
    for line_number, line in enumerate(raw_bytes.splitlines(), 1):
        if UTF8_SEQUENCE.search(line) or any(
            len(set(byte_run)) > 1 for byte_run in _NON_WESTERN_RUN_PATTERN.findall(line)
        ):
            message = (
                f"{name} line {line_number} is in neither UTF-8 nor a Western code page, so it reads as "
                f"{quote_value(line.decode('cp1252', 'replace').strip())}. Save the file as UTF-8."
            )
            return [Finding("review", "config_encoding", message, name, line_number)]
    return []


def _split_dotted_key(dotted_key: str) -> list[str]:
    return [segment.strip().strip("\"'") for segment in dotted_key.split(".")]


def _list_table_keys(model: type[BaseModel], path: KeyPath) -> list[str]:
    """Return the valid keys of the table at `path`."""
    for segment in path:
        field = model.model_fields.get(str(segment))
        if field:
            model = _find_nested_model(field.annotation) or model
    return [field.alias or name for name, field in model.model_fields.items()]


def _find_nested_model(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_find_nested_model, typing.get_args(annotation))), None)
