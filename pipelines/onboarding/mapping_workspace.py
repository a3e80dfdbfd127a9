"""A workspace for drafting and testing mappings, even if project.toml is incomplete."""

import tempfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.config.project_loader import Project
from kilnledger.pipelines.emissions.methodologies import METHODOLOGIES
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.columns import dataset_matching
from kilnledger.pipelines.ingest.mapping_validation import validate_mappings
from kilnledger.pipelines.onboarding.drafting import file_drafter
from kilnledger.pipelines.onboarding.drafting.draft_trial import TrialResult, make_unbounded_calendar, run_draft_trial
from kilnledger.pipelines.onboarding.drafting.file_drafter import EXPORTS_PREFIX, FileDraft
from kilnledger.pipelines.onboarding.drafting.mapping_draft import DraftContext
from kilnledger.pipelines.onboarding.drafting.trial_ingester import TrialIngester
from kilnledger.pipelines.onboarding.partial_settings import PartialSettings, load_partial_settings
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.project_cache import ProjectCache
from kilnledger.pipelines.text import slugify
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.schemas.dataset_spec import Dataset
from kilnledger.validation.schemas.results.source_files import FileRecord


def list_unread_tables(reports: Sequence[FileRecord]) -> list[str]:
    """Return the tables that match no dataset, were rejected, or have no readable row."""

    def has_no_readable_row(report: FileRecord) -> bool:
        excluded_count = report["rows_outside"] + report["rows_filtered"]
        return bool(report["rows_rejected"] == report["rows_read"] > 0 and not excluded_count)

    return list(
        dict.fromkeys(
            file_report["file"]
            for file_report in reports
            if file_report["outcome"] in ("unknown", "refused") or has_no_readable_row(file_report)
        )
    )


def attach_suggestions(reports: Sequence[FileRecord], file_drafts: Sequence[FileDraft]) -> None:
    """Set the `suggestion` of each of `reports` to the text of its draft, if any."""
    texts = {table: file_draft.to_toml() for file_draft in file_drafts for table in file_draft.tables}
    for report in reports:
        report["suggestion"] = texts.get(report["file"])


def suggest_mappings(
    project_id: str, files: Sequence[InputFile], store: ObjectStore, reports: Sequence[FileRecord]
) -> None:
    """Add a draft mapping to the report of each file that could not be read without one."""
    tables = list_unread_tables(reports)
    if tables:
        with MappingWorkspace.from_files(project_id, files, store) as workspace:
            file_drafts = workspace.draft_tables(tables)
            for file_draft in file_drafts:
                workspace.trial_draft(file_draft)
            attach_suggestions(reports, file_drafts)


@dataclass(frozen=True)
class ExistingMapping:
    """An [[exports]] table in project.toml, which may be invalid."""

    index: int
    """The index among the [[exports]] tables."""
    line: int | None
    keys: Mapping[str, object]


@dataclass
class MappingWorkspace:
    """A project's partial settings and files, with a cache and a scratch directory."""

    settings: PartialSettings
    files: Sequence[InputFile]
    cache: ProjectCache
    scratch_directory: Path
    calendar: Calendar

    @classmethod
    @contextmanager
    def from_files(cls, project_id: str, files: Sequence[InputFile], store: ObjectStore) -> Iterator[MappingWorkspace]:
        """Open a workspace whose scratch directory is removed on exit."""
        settings = load_partial_settings(project_id, files, _validate_project_mappings)
        with tempfile.TemporaryDirectory(prefix="kilnledger-") as scratch_directory:
            yield cls(
                settings, files, ProjectCache(store, project_id), Path(scratch_directory), settings.project.calendar
            )

    @property
    def datasets(self) -> dict[str, Dataset]:
        """The datasets of the project's methodology."""
        return METHODOLOGIES[self.settings.project.base_settings.methodology].datasets

    @property
    def context(self) -> DraftContext:
        """The project information that drafting uses."""
        base_settings = self.settings.project.base_settings
        feedstock = getattr(base_settings, "feedstock", ())
        return DraftContext(self.datasets, base_settings.exports, self.calendar, base_settings.name, feedstock)

    def ingest_all_files(self, extra_mappings: Sequence[ExportMapping] = ()) -> TrialIngester:
        """Ingest the exports with `extra_mappings`, using the same flares as a run so that its cache is reused."""
        project = self.settings.project
        mappings = [*project.base_settings.exports, *extra_mappings]
        flares_by_year = {}
        if self.settings.has_dates and self.calendar == project.calendar:
            flares_by_year = METHODOLOGIES[project.base_settings.methodology].list_flares_by_year(project)
        return TrialIngester(
            EXPORTS_PREFIX, self.datasets, mappings, self.calendar, self.scratch_directory, flares_by_year, self.cache
        ).ingest_files(self.files)

    def ingest_non_log_files(self, extra_mappings: Sequence[ExportMapping] = ()) -> TrialIngester:
        """Ingest every export except logs, regardless of the crediting period."""
        mappings = [*self.settings.project.base_settings.exports, *extra_mappings]

        def is_log(file: InputFile) -> bool:
            matching = dataset_matching.resolve_mappings(
                file.name.removeprefix(EXPORTS_PREFIX), None, mappings, self.datasets
            )
            return any(mapping.dataset == "flare" for mapping in matching)

        files = [file for file in self.files if not is_log(file)]
        return TrialIngester(
            EXPORTS_PREFIX,
            self.datasets,
            mappings,
            make_unbounded_calendar(self.calendar),
            self.scratch_directory,
            {},
            self.cache,
        ).ingest_files(files)

    def draft_tables(self, tables: Collection[str]) -> list[FileDraft]:
        """Draft mappings for `tables`. A file without a table already has a finding, and is skipped."""
        file_drafts: list[FileDraft] = []
        for file in self.files:
            if any(table == file.name or table.startswith((f"{file.name}#", f"{file.name}/")) for table in tables):
                with suppress(InputError):
                    file_drafts += file_drafter.draft_file(file, self.context, self.scratch_directory, tables)
        return file_drafter.merge_file_series(file_drafts, [file.name for file in self.files])

    def trial_draft(self, file_draft: FileDraft) -> TrialResult:
        """Read the files of `file_draft` with its mappings, adding any choices that this reveals."""
        return run_draft_trial(file_draft, self.files, self.context, self.scratch_directory, self.cache)

    def find_existing_mappings(self, table: str) -> list[ExistingMapping]:
        """Return the [[exports]] tables, valid or not, that project.toml has for a file or sheet."""
        document, (path, _, sheet) = self.settings.document, table.removeprefix(EXPORTS_PREFIX).rpartition("#")
        if not any(f"{EXPORTS_PREFIX}{path}".startswith(file.name) for file in self.files):
            path, sheet = table.removeprefix(EXPORTS_PREFIX), ""
        entries = document.data.get("exports")
        return [
            ExistingMapping(index, document.find_key_line(["exports", index]), entry)
            for index, entry in enumerate(entries if isinstance(entries, list) else ())
            if isinstance(entry, dict)
            and ExportMapping(files=str(entry.get("files"))).matches_path(path)
            and slugify(str(entry.get("sheet", sheet))) == slugify(sheet)
            and (entry.keys() & {"dataset", "columns", "ignore"} or entry.keys() <= {"files", "sheet", "header_rows"})
        ]


def _validate_project_mappings(project: Project) -> list[Finding]:
    datasets = METHODOLOGIES[project.base_settings.methodology].datasets
    return validate_mappings(project.document, project.base_settings.exports, datasets)
