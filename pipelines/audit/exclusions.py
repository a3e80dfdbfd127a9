"""Ignored exports that hold no monitoring records, such as a payroll. A pack names them, and omits their content."""

import dataclasses
import glob
from collections.abc import Mapping, Sequence

from kilnledger.pipelines.audit.pack_archive import EXPORTS_PREFIX, PackError
from kilnledger.pipelines.audit.pack_models import ExcludedFile
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.config.project_loader import Project
from kilnledger.pipelines.emissions.methodologies import METHODOLOGIES
from kilnledger.pipelines.ingest.columns import dataset_matching
from kilnledger.pipelines.ingest.stage import ingest_exports
from kilnledger.pipelines.storage.object_store import ObjectStore, write_file_atomically
from kilnledger.pipelines.storage.project_cache import ProjectCache
from kilnledger.pipelines.text import quote_value
from kilnledger.pipelines.validate.operator_statements.excluded_rows import EMISSION_DATASETS


def find_excluded_files(project: Project, files: Sequence[InputFile], store: ObjectStore) -> dict[str, ExcludedFile]:
    """Return, by name, each export that a mapping ignores as a whole and that holds no monitoring records."""
    excluded = {}
    for file in files:
        reason = _get_ignore_reason(project, file.name)
        if reason and not file.problem and not _has_monitoring_records(project, file, store):
            excluded[file.name] = ExcludedFile(sha256=file.sha256, size_bytes=file.size_bytes, reason=reason)
    return excluded


def create_placeholders(project: Project, excluded: Mapping[str, ExcludedFile], store: ObjectStore) -> list[InputFile]:
    """Return an empty file for each excluded file, with its name, hash and size, so that reports list it as before.

    Raises PackError unless `project` ignores each one: any other placeholder would take part in the calculation.
    """
    path = store.output_directory / "placeholder"
    placeholders = []
    for name, file in excluded.items():
        if _get_ignore_reason(project, name) != file.reason:
            raise PackError(
                f"The pack excludes {quote_value(name)}, but its project.toml does not ignore it for that reason."
            )
        write_file_atomically(path, b"")
        placeholders.append(InputFile(name, path, file.sha256, file.size_bytes))
    return placeholders


def _get_ignore_reason(project: Project, name: str) -> str | None:
    if not name.startswith(EXPORTS_PREFIX):
        return None
    options, _ = dataset_matching.resolve_mapping_options(
        name.removeprefix(EXPORTS_PREFIX), None, project.base_settings.exports
    )
    return options.ignore or None


def _has_monitoring_records(project: Project, file: InputFile, store: ObjectStore) -> bool:
    """Return whether `file` has rows of its own dataset, or of one that the check of ignored files tries it as."""
    mappings = [mapping.model_copy(update={"ignore": None}) for mapping in project.base_settings.exports]
    if _count_rows(project, file, mappings, store):
        return True
    path_pattern = glob.escape(file.name.removeprefix(EXPORTS_PREFIX))
    trial_mappings = [
        ExportMapping(files=path_pattern, dataset=dataset)
        for dataset in EMISSION_DATASETS
        if dataset in METHODOLOGIES[project.base_settings.methodology].datasets
    ]
    return _count_rows(project, file, [*mappings, *trial_mappings], store) > 0


def _count_rows(project: Project, file: InputFile, mappings: list[ExportMapping], store: ObjectStore) -> int:
    methodology = METHODOLOGIES[project.base_settings.methodology]
    remapped = dataclasses.replace(
        project, base_settings=project.base_settings.model_copy(update={"exports": mappings})
    )
    flares = methodology.list_flares_by_year(project)
    rows = ingest_exports(remapped, [file], methodology.datasets, flares, ProjectCache(store, project.id))
    return sum(report.rows_read for report in rows.file_reports if report.outcome == "read")
