"""Error-tolerant loading of project.toml, so that one error does not mask others. It never produces a result."""

import copy
import datetime as dt
import re
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME, Project, build_project, find_project_file
from kilnledger.pipelines.config.toml_document import (
    ConfigError,
    ConfigKeyFinding,
    KeyPath,
    TomlDocument,
    read_config_text,
)
from kilnledger.validation.finding_model import Finding

PLACEHOLDER_DATES = {"crediting_start": dt.date(1990, 1, 1), "crediting_end": dt.date(2100, 1, 1)}
_EMPTY_MAPPING = {"files": ""}
_MAX_RECOVERY_PASSES = 20
_MAX_VALUE_LINES = 200


@dataclass(frozen=True)
class PartialSettings:
    """The usable part of a project.toml, and its errors."""

    project: Project
    """The project without its invalid keys, and with placeholders for required ones."""
    document: TomlDocument
    """Every line that is valid TOML."""
    problems: list[Finding]

    @property
    def has_dates(self) -> bool:
        """Whether the crediting period is configured, and not a placeholder."""
        return self.project.base_settings.crediting_start != PLACEHOLDER_DATES["crediting_start"]


def load_partial_settings(
    project_id: str, files: Sequence[InputFile], extra_validator: Callable[[Project], list[Finding]]
) -> PartialSettings:
    """Load project.toml, dropping invalid keys until it validates. `extra_validator` adds checks that loading omits."""
    try:
        document, errors = parse_toml_leniently(read_config_text(find_project_file(files).path, PROJECT_FILE_NAME))
    except ConfigError as error:
        document, errors = TomlDocument(PROJECT_FILE_NAME, "", {}), error.findings
    unparsed_keys = {
        re.split(r"\s*=", document.text.split("\n")[finding.line - 1].strip())[0] for finding in errors if finding.line
    }
    is_absent, data = bool(errors) and not document.text, copy.deepcopy(document.data)
    seen_keys: set[tuple[str | int, ...]] = set()
    for _ in range(_MAX_RECOVERY_PASSES):
        try:
            project = build_project(project_id, replace(document, data=data))
            findings = extra_validator(project)
            if not findings:
                return PartialSettings(project, document, errors)
        except ConfigError as error:
            findings = error.findings
        key_errors = [problem for problem in findings if isinstance(problem, ConfigKeyFinding)]
        new_errors = [
            key_error
            for key_error in key_errors
            if not any(
                key_error.key[: len(key)] == key or key[: len(key_error.key)] == key_error.key for key in seen_keys
            )
        ]
        errors += [
            key_error
            for key_error in new_errors
            if not (is_absent or (len(key_error.key) == 1 and key_error.key[0] in unparsed_keys))
        ]
        for problem in reversed(key_errors):
            seen_keys.add(problem.key)
            _remove_invalid_key(data, problem.key)
    return PartialSettings(build_project(project_id, replace(document, data=_build_placeholders({}))), document, errors)


def parse_toml_leniently(text: str) -> tuple[TomlDocument, list[Finding]]:
    """Return the document without its invalid lines, and a finding for each."""
    lines, errors = text.split("\n"), list[Finding]()
    for _ in range(_MAX_RECOVERY_PASSES * 3):
        try:
            return replace(TomlDocument.from_text("\n".join(lines), PROJECT_FILE_NAME), text=text), errors
        except ConfigError as error:
            line_index = _find_first_invalid_line(lines)
            if line_index is None:
                (problem,) = error.findings
            else:
                (problem,) = _parse_line_in_isolation(lines, line_index)
        errors.append(problem)
        line_index = (problem.line or 1) - 1
        # Remove a table's keys along with its heading, and a value's continuation lines along with its first.
        if lines[line_index].lstrip().startswith("["):
            end_pattern = r"\s*\["
        else:
            end_pattern = r"\s*(\[\[?[\w\"]|[\w.\"-]+\s*=)"
        end = next(
            (index for index in range(line_index + 1, len(lines)) if re.match(end_pattern, lines[index])), len(lines)
        )
        lines[line_index:end] = [""] * (end - line_index)
    return TomlDocument(PROJECT_FILE_NAME, text, {}), errors


def _find_first_invalid_line(lines: list[str]) -> int | None:
    """Find where the first invalid statement starts. The parser may report an unclosed value far below it."""
    line_index = 0
    while line_index < len(lines):
        ends = range(line_index + 1, min(line_index + _MAX_VALUE_LINES, len(lines)) + 1)
        end = next((end for end in ends if _is_valid_toml(lines[line_index:end])), None)
        if end is None:
            return line_index
        line_index = end
    return None


def _is_valid_toml(lines: list[str]) -> bool:
    try:
        tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError, RecursionError:
        return False
    return True


def _parse_line_in_isolation(lines: list[str], line_index: int) -> list[Finding]:
    try:
        TomlDocument.from_text("\n" * line_index + lines[line_index], PROJECT_FILE_NAME)
    except ConfigError as error:
        return error.findings
    raise AssertionError("a broken line parsed")


def _build_placeholders(data: dict[str, Any]) -> dict[str, Any]:
    is_combustion = "biomass" in data or data.get("version") == "early" or data.get("methodology") == "AMS-III.E"
    method = {"methodology": "AMS-III.K", "version": "05"}
    if is_combustion:
        method = {"methodology": "AMS-III.E", "version": "early"}
    return {"name": "?", "timezone": "UTC", **method, **PLACEHOLDER_DATES}


def _remove_invalid_key(data: dict[str, Any], key: KeyPath) -> None:
    if key[0] in PLACEHOLDER_DATES:
        data.update(PLACEHOLDER_DATES)
    elif key[0] in (placeholders := _build_placeholders(data)):
        data[str(key[0])] = placeholders[str(key[0])]
    elif key[0] == "exports" and len(key) > 1 and isinstance(key[1], int):
        # A partial mapping would misread its files. Replace it, so that the others retain their indexes and lines.
        data["exports"][key[1]] = _EMPTY_MAPPING
    else:
        table: Any = data
        parent: tuple[dict[Any, Any], Any] | None = None
        for segment in key:
            if isinstance(table, dict) and str(segment) in table:
                parent, table = (table, str(segment)), table[str(segment)]
        if parent:
            del parent[0][parent[1]]
