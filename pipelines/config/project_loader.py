"""Loading of project.toml into the settings that are active in each year."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.models.common import Settings
from kilnledger.pipelines.config.models.settings_models import SETTINGS_MODELS
from kilnledger.pipelines.config.toml_document import MAX_CONFIG_BYTES, ConfigError, TomlDocument
from kilnledger.pipelines.errors import UsageError
from kilnledger.pipelines.text import format_suggestion
from kilnledger.validation.finding_model import Finding

PROJECT_FILE_NAME = "project.toml"
MUTUALLY_EXCLUSIVE_KEYS = {"study": "methane_t_per_t", "methane_t_per_t": "study"}


@dataclass(frozen=True)
class Project:
    """A project's validated configuration."""

    id: str
    document: TomlDocument
    base_settings: Settings
    settings_by_year: dict[int, Settings]

    @cached_property
    def calendar(self) -> Calendar:
        """The calendar that the base settings define."""
        base_settings = self.base_settings
        period_ends = None if base_settings.period_ends is None else tuple(base_settings.period_ends)
        return Calendar(
            base_settings.crediting_start,
            base_settings.crediting_end,
            base_settings.year_starts,
            base_settings.timezone,
            period_ends,
        )

    def get_settings(self, year: int) -> Settings:
        """Return the settings for `year`, with its overrides applied."""
        return self.settings_by_year.get(year, self.base_settings)

    def get_raw_settings(self, year: int) -> dict[str, Any]:
        """Return the TOML data that the settings for `year` were validated from."""
        data = dict(self.document.data)
        overrides = data.pop("years", {}).get(str(year), {})
        return _merge_overrides(data, overrides)


def set_config_key(table: dict[str, Any], key: Sequence[str], value: object) -> None:
    """Set the nested `key` of `table` to `value`, or remove it if `value` is None."""
    for name in key[:-1]:
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise UsageError(f"{'.'.join(key)} cannot be set, because {name} is not a table.")
    if value is None:
        table.pop(key[-1], None)
        return
    table.pop(MUTUALLY_EXCLUSIVE_KEYS.get(key[-1], ""), None)
    table[key[-1]] = value


def load_project(project_id: str, files: Sequence[InputFile]) -> Project:
    """Load project.toml from `files`, or raise `ConfigError` with every problem found."""
    return build_project(project_id, TomlDocument.from_file(find_project_file(files).path, PROJECT_FILE_NAME))


def find_project_file(files: Sequence[InputFile]) -> InputFile:
    """Return project.toml from `files`, or raise `ConfigError` if it is missing or unusable."""
    project_file = next((file for file in files if file.name == PROJECT_FILE_NAME), None)
    if project_file is None or project_file.problem:
        description = project_file.problem if project_file else "is missing. `kilnledger init` writes one to fill in."
        raise ConfigError([Finding("block", "config_invalid", f"{PROJECT_FILE_NAME} {description}", PROJECT_FILE_NAME)])
    return project_file


def build_project(project_id: str, document: TomlDocument) -> Project:
    """Validate `document` and its yearly overrides, or raise `ConfigError` with every problem found."""
    data = dict(document.data)
    methodology = data.get("methodology")
    if not isinstance(methodology, str) or methodology not in SETTINGS_MODELS:
        description = f"must be one of {', '.join(SETTINGS_MODELS)}."
        raise ConfigError([document.build_finding(["methodology"], description)])
    model = SETTINGS_MODELS[methodology]
    years = data.pop("years", {})
    findings = [
        document.build_finding([key], "belongs under [years.N]. Move it there.")
        for key in data
        if key in model.YEARLY_KEYS
    ]
    try:
        base_settings = document.validate_model(model, data)
    except ConfigError as error:
        raise ConfigError(findings + error.findings) from None
    project = Project(project_id, document, base_settings, {})
    if not isinstance(years, dict):
        raise ConfigError([document.build_finding(["years"], "must be tables such as [years.2021].")])
    for year, overrides in years.items():
        try:
            _check_year_overrides(project, year, overrides, findings)
            project.settings_by_year[int(year)] = document.validate_model(
                model, _merge_overrides(data, overrides), ["years", year]
            )
        except ConfigError as error:
            findings += error.findings
    if findings:
        raise ConfigError(findings)
    return project


def scan_configured_years(files: Sequence[InputFile]) -> set[int]:
    """Return the years that have a [years.N] table, even if project.toml is invalid."""
    for file in files:
        if file.name != PROJECT_FILE_NAME or file.problem or file.size_bytes > MAX_CONFIG_BYTES:
            continue
        text = file.path.read_bytes().replace(b"\0", b"")
        return {int(year) for year in re.findall(rb"(?m)^\s*\[years\.\"?(\d{4})\b", text)}
    return set()


def _check_year_overrides(project: Project, year: str, overrides: Any, findings: list[Finding]) -> None:
    document, model = project.document, type(project.base_settings)
    if not re.fullmatch(r"[0-9]{4}", year) or not isinstance(overrides, dict):
        raise ConfigError(
            [document.build_finding(["years", year], "must be a table named for a year, as [years.2021] is.")]
        )
    allowed_keys = model.YEARLY_KEYS | model.OVERRIDABLE_KEYS
    for key, value in overrides.items():
        if key in model.model_fields and key not in allowed_keys and not isinstance(value, dict):
            description = (
                f"cannot differ from year to year. Set it at the top of the file.{format_suggestion(key, allowed_keys)}"
            )
            findings.append(document.build_finding(["years", year, key], description))


def _merge_overrides(base: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Merge `overrides` into `base`.

    A number is replaced with its source, and a factor and a study exclude each other.
    """
    merged = dict(base)
    for override_key, exclusive_key in MUTUALLY_EXCLUSIVE_KEYS.items():
        if override_key in overrides:
            merged.pop(exclusive_key, None)
    for key, value in overrides.items():
        is_table = isinstance(value, dict) and "value" not in value and isinstance(merged.get(key), dict)
        merged[key] = _merge_overrides(merged[key], value) if is_table else value
    return merged
