"""Entry points of the ingest stage, which return a directory's rows and a report on each file."""

import datetime as dt
import tempfile
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import polars as pl

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.config.project_loader import Project
from kilnledger.pipelines.config.toml_document import ConfigError
from kilnledger.pipelines.ingest.cleaning.log_merge import StoredLog
from kilnledger.pipelines.ingest.cleaning.row_filters import FilteredRows
from kilnledger.pipelines.ingest.directory_ingester import DirectoryIngester
from kilnledger.pipelines.ingest.mapping_validation import validate_mappings
from kilnledger.pipelines.ingest.parsers.file_reports import FileReport
from kilnledger.pipelines.ingest.unmapped import table_analysis
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.project_cache import ProjectCache
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.replacements import FORFEIT_ALL_DAYS
from kilnledger.validation.schemas.dataset_spec import Dataset, create_empty_frame

__all__ = ["UNBOUNDED_CALENDAR", "FilteredRows", "IngestedRows", "StoredLog", "ingest_exports", "ingest_study"]

UNBOUNDED_CALENDAR = Calendar(dt.date(1990, 1, 1), dt.date(2100, 1, 1), "01-01", "UTC")


@dataclass(frozen=True)
class IngestedRows:
    """The datasets, file reports and findings ingested from one directory."""

    tables: Mapping[str, pl.DataFrame]
    """Every dataset except the log.

    `year` is null for a row outside the crediting period that affects days inside it.
    """
    logs: Mapping[int, StoredLog]
    corrections: Mapping[int, pl.DataFrame]
    """The corrections that affect each year."""
    file_reports: Sequence[FileReport]
    findings: Sequence[Finding]
    unmapped_anomalies: Sequence[Anomaly] = ()
    """Information in the files that no dataset column uses."""
    filtered_rows: Sequence[FilteredRows] = ()
    """The rows that `keep` and `drop` excluded."""
    original_spellings: Mapping[tuple[str, str], str] = field(default_factory=dict)

    def get_original_spelling(self, column: str, category: str) -> str:
        """Return a material or fuel `category` as the source file spells it, for use in a message."""
        return self.original_spellings.get((column, category), category)

    def get_years_with_rows(self, dataset: str) -> set[int]:
        """Return the years with rows of `dataset`, including rejected rows, whose year must be blocked."""
        return {year for report in self.file_reports if report.dataset == dataset for year in report.years}


def ingest_exports(
    project: Project,
    files: Sequence[InputFile],
    datasets: Mapping[str, Dataset],
    flares_by_year: Mapping[int, list[str]],
    cache: ProjectCache,
    *,
    skipped_corrections: Collection[tuple[str, int]] = (),
) -> IngestedRows:
    """Ingest the project's exports/, or raise `ConfigError` for an invalid mapping.

    `flares_by_year` lists the declared flares. `skipped_corrections` holds the file and line of each correction to
    leave unapplied.
    """
    mapping_findings = validate_mappings(project.document, project.base_settings.exports, datasets)
    if mapping_findings:
        raise ConfigError(mapping_findings)
    calendar = project.calendar
    with tempfile.TemporaryDirectory(prefix="kilnledger-") as scratch_directory:
        ingester = DirectoryIngester(
            "exports/",
            datasets,
            project.base_settings.exports,
            calendar,
            Path(scratch_directory),
            flares_by_year,
            cache,
        )
        ingester.skipped_corrections = skipped_corrections
        ingester.ingest_files(files)
    corrections = {year: ingester.get_year_corrections(year) for year in calendar.years}
    return IngestedRows(
        _collect_dataset_frames(ingester),
        ingester.logs,
        corrections,
        list(ingester.reports.values()),
        ingester.findings,
        unmapped_anomalies=ingester.list_unmapped_anomalies(),
        filtered_rows=[rows for table in ingester.parsed_tables for rows in table.filtered_rows],
        original_spellings=_collect_original_spellings(ingester),
    )


def ingest_study(
    root_prefix: str, files: Sequence[InputFile], datasets: Mapping[str, Dataset], mappings: Sequence[ExportMapping]
) -> IngestedRows:
    """Ingest the files of the study under `root_prefix`, without a persistent cache."""
    with tempfile.TemporaryDirectory(prefix="kilnledger-") as scratch_directory:
        cache = ProjectCache(ObjectStore(Path(scratch_directory)), "study")
        ingester = DirectoryIngester(
            root_prefix, datasets, mappings, UNBOUNDED_CALENDAR, Path(scratch_directory), {}, cache
        ).ingest_files(files)
    reports, findings = list(ingester.reports.values()), list(ingester.findings)
    for anomaly in ingester.list_unmapped_anomalies():
        if not table_analysis.find_dismissal_reason(anomaly, reports):
            findings.append(table_analysis.build_review_finding(anomaly))
    # The scenario engine does not recalculate a study, so nothing bounds a factor from suspect rows.
    findings = [
        replace(finding, replacement=FORFEIT_ALL_DAYS) if finding.replacement else finding for finding in findings
    ]
    return IngestedRows(
        _collect_dataset_frames(ingester),
        {},
        {},
        list(ingester.reports.values()),
        findings,
    )


def _collect_original_spellings(ingester: DirectoryIngester) -> dict[tuple[str, str], str]:
    spellings: dict[tuple[str, str], str] = {}
    for table in ingester.parsed_tables:
        for column, cells in table.original_spellings.items():
            for category, cell in cells.items():
                spellings.setdefault((column, category), cell)
    return spellings


def _collect_dataset_frames(ingester: DirectoryIngester) -> dict[str, pl.DataFrame]:
    frames = {}
    for name, dataset in ingester.datasets.items():
        if name in ingester.frames:
            frames[name] = ingester.frames[name].rename({"_year": "year"})
        elif not dataset.is_log:
            frames[name] = create_empty_frame(dataset).hstack([pl.Series("year", dtype=pl.Int16)])
    return frames
