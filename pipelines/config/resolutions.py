"""A project's resolutions.toml: the decisions that close its review findings."""

import datetime as dt
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import tomlkit
from pydantic import StringConstraints

from kilnledger.pipelines.config.file_inventory import RESOLUTIONS_FILE_NAME, InputFile
from kilnledger.pipelines.config.models.field_types import ConfigDate, ConfigModel
from kilnledger.pipelines.config.toml_document import ConfigError, TomlDocument, read_config_text

FILE_HEADER = """\
# Decisions on review findings, written by `kilnledger resolve`. To reopen a finding, delete its table.
# A resolution lapses when the rows or settings behind its finding no longer match `evidence_digest`.
"""

NonBlankText = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
type ResolutionAction = Literal["confirm", "exclude"]


class Resolution(ConfigModel):
    """One [[resolutions]] table."""

    finding_id: NonBlankText
    code: NonBlankText
    period_start: ConfigDate
    """The first day of the finding's monitoring period or project-year."""
    action: ResolutionAction
    reason: NonBlankText
    by: NonBlankText
    resolved_on: dt.date | None = None
    evidence_digest: NonBlankText


class ResolutionsFile(ConfigModel):
    """The content of resolutions.toml."""

    resolutions: list[Resolution] = []


def load_resolutions(files: Sequence[InputFile]) -> tuple[Resolution, ...]:
    """Load resolutions.toml from `files`, if it is there. Raise `ConfigError` with every problem found."""
    file = find_resolutions_file(files)
    if file is None:
        return ()
    if file.problem:
        raise ConfigError([TomlDocument(file.name, "", {}).build_finding((), file.problem)])
    document = TomlDocument.from_file(file.path, file.name)
    resolutions = document.validate_model(ResolutionsFile, document.data).resolutions
    seen_ids, findings = set(), []
    for index, resolution in enumerate(resolutions):
        if resolution.finding_id in seen_ids:
            description = f"repeats {resolution.finding_id}. Keep one resolution for each finding."
            findings.append(document.build_finding(["resolutions", index, "finding_id"], description))
        seen_ids.add(resolution.finding_id)
    if findings:
        raise ConfigError(findings)
    return tuple(resolutions)


def find_resolutions_file(files: Sequence[InputFile]) -> InputFile | None:
    """Return resolutions.toml from `files`, or None if the project has none."""
    return next((file for file in files if file.name == RESOLUTIONS_FILE_NAME), None)


def read_resolutions_text(path: Path) -> str:
    """Return the text of the resolutions file at `path`, or the header of a new one."""
    if not path.exists():
        return FILE_HEADER
    return read_config_text(path, RESOLUTIONS_FILE_NAME)


def add_resolutions(text: str, resolutions: Sequence[Resolution]) -> str:
    """Return the file's `text` with `resolutions`, each replacing any earlier one of its finding. Comments are kept."""
    document = tomlkit.parse(text)
    if not document.get("resolutions"):
        document["resolutions"] = tomlkit.aot()
    tables = document["resolutions"]
    tables_by_id = {table["finding_id"].strip(): table for table in tables}
    for resolution in resolutions:
        keys = resolution.model_dump(exclude_none=True)
        if resolution.finding_id in tables_by_id:
            tables_by_id[resolution.finding_id].update(keys)
        else:
            tables.append(keys)
    return tomlkit.dumps(document)
