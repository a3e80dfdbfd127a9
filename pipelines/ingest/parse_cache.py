"""A cache of parsed tables, keyed by file content, file name and every setting that affects parsing."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.config.file_inventory import InputFile, verify_files_unchanged
from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest import table_discovery, typed_cache
from kilnledger.pipelines.ingest.cleaning import log_storage, log_validation
from kilnledger.pipelines.ingest.cleaning.corrections import Correction
from kilnledger.pipelines.ingest.cleaning.row_filters import FilteredRows
from kilnledger.pipelines.ingest.columns.header_search import HeaderNotFoundError
from kilnledger.pipelines.ingest.parsers.file_reports import DateBounds, FileReport, build_rejection_finding
from kilnledger.pipelines.ingest.readers import archives, encoding_detection
from kilnledger.pipelines.ingest.readers.delimited import TextTable
from kilnledger.pipelines.ingest.table_discovery import FileContents, FileScanner, MatchedTable
from kilnledger.pipelines.ingest.table_reader import TableReader, TableRows
from kilnledger.pipelines.storage.cached_frames import get_cached_frame, put_cached_frame
from kilnledger.pipelines.storage.project_cache import ProjectCache
from kilnledger.pipelines.text import normalize_instrument_id
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.schemas.dataset_spec import Dataset


@dataclass(frozen=True)
class TableJob:
    """One table to ingest, with its mapping and initial report."""

    file: InputFile
    match: MatchedTable
    mapping: ExportMapping
    report: FileReport


@dataclass
class ParsedTable:
    """The result of parsing one table, before it is merged with other tables."""

    report: FileReport
    corrections: list[Correction]
    """This table's corrections, each with its outcome."""
    flare_ids: dict[str, str]
    findings: list[Finding] = field(default_factory=list)
    days: DateBounds | None = None
    rows_object_name: str | None = None
    """The name of the stored object that holds the rows. None for a log."""
    log_segments: list[log_storage.LogSegment] = field(default_factory=list)
    unmapped_anomalies: list[Anomaly] = field(default_factory=list)
    filtered_rows: list[FilteredRows] = field(default_factory=list)
    original_spellings: dict[str, dict[str, str]] = field(default_factory=dict)
    """For each column, the first cell that was parsed as each material or fuel."""
    cancelled_tickets: dict[str, int] = field(default_factory=dict)
    """The line of each cancelled weighing, by `tickets.build_ticket_key`."""


@dataclass(frozen=True)
class _PendingLog:
    """A parsed log that is not yet validated, stored or cached."""

    file: InputFile
    cache_key: Sequence[object]
    parsed: ParsedTable
    table: log_validation.LogTable


@dataclass
class CachedReader:
    """Scans files and parses tables, reusing cached results."""

    root_prefix: str
    datasets: Mapping[str, Dataset]
    mappings: Sequence[ExportMapping]
    calendar: Calendar
    flares_by_year: Mapping[int, list[str]]
    scratch_directory: Path
    cache: ProjectCache
    _scanners: dict[str, FileScanner] = field(default_factory=dict)
    _pending_logs: list[_PendingLog] = field(default_factory=list)
    _pending_row_count: int = 0

    def list_contents(self, file: InputFile) -> FileContents:
        """Return the tables in `file`, from the cache if possible."""
        if file.problem:
            return self._get_scanner(file).contents
        # A mapping may name any member of an archive.
        is_packed = archives.is_archive(file.path)
        relative_path = file.name.removeprefix(self.root_prefix)
        mappings = [
            mapping.model_dump_json(exclude_unset=True)
            for mapping in self.mappings
            if is_packed or mapping.matches_path(relative_path)
        ]
        cache_key = ["contents", file.name, file.sha256, list(self.datasets), mappings]
        contents = typed_cache.read_value(self.cache, cache_key, FileContents)
        if contents:
            return contents
        contents = self._get_scanner(file).contents
        # Do not cache rejections: a workbook that hit a timeout or memory limit may open on a retry.
        if all(report.outcome != "refused" for report in contents.reports):
            self._write_cache(file, cache_key, contents)
        return contents

    def read_table(self, job: TableJob, corrections: list[Correction]) -> tuple[ParsedTable, pl.DataFrame | None]:
        """Return the parse result and rows for `job` with `corrections` applied, from the cache if possible.

        A log's findings and segments are complete only after `flush_logs`.
        """
        dataset = self.datasets[str(job.mapping.dataset)]
        calendar = self.calendar
        flares_by_year = self.flares_by_year if "flare_id" in dataset.columns else {}
        cache_key = [
            "table",
            [job.report.file, job.file.sha256, job.match.content_sha256, list(self.datasets)],
            job.mapping.model_dump_json(exclude={"files"}),
            # Another mapping of the same file may decide its encoding.
            [
                mapping.encoding
                for mapping in self.mappings
                if mapping.matches_path(job.match.member.removeprefix(self.root_prefix))
            ],
            [calendar.start, calendar.end, calendar.year_starts, calendar.timezone, sorted(flares_by_year.items())],
            [
                (correction.line, correction.last_line, correction.column, correction.was, correction.becomes)
                for correction in corrections
            ],
        ]
        parsed = typed_cache.read_value(self.cache, cache_key, ParsedTable)
        if parsed:
            if not parsed.rows_object_name:
                return parsed, None
            return parsed, get_cached_frame(self.cache, parsed.rows_object_name)
        spellings = {
            normalize_instrument_id(flare): flare for year_flares in flares_by_year.values() for flare in year_flares
        }
        parsed = ParsedTable(copy.deepcopy(job.report), copy.deepcopy(corrections), spellings)
        scanner = self._get_scanner(job.file)
        table = scanner.tables.get((job.match.member, job.match.sheet))
        if table is None:
            parsed.report.outcome = "refused"
            parsed.findings = [finding for finding in scanner.contents.findings if finding.severity == "block"]
            return parsed, None
        result = self._parse_table(table, dataset, job.mapping, parsed)
        if result.log:
            self._pending_logs.append(_PendingLog(job.file, cache_key, parsed, result.log))
            self._pending_row_count += result.log.row_count
            if self._pending_row_count >= log_storage.LOG_BATCH_ROWS:
                self.flush_logs()
            return parsed, None
        if result.rows is None or result.rows.is_empty():
            self._write_cache(job.file, cache_key, parsed)
            return parsed, None
        parsed.rows_object_name = put_cached_frame(self.cache, result.rows)
        self._write_cache(job.file, cache_key, parsed, [parsed.rows_object_name])
        return parsed, result.rows

    def flush_logs(self) -> None:
        """Validate, store and cache the logs that `read_table` has parsed since the last call."""
        pending_logs, self._pending_logs, self._pending_row_count = self._pending_logs, [], 0
        if not pending_logs:
            return
        tables = [pending.table for pending in pending_logs]
        log_validation.validate_logs(tables, self.datasets["flare"])
        segments_by_table = log_storage.store_log_tables(tables, self.flares_by_year, self.cache)
        for pending, segments in zip(pending_logs, segments_by_table, strict=True):
            pending.parsed.log_segments = segments
            object_names = sorted({segment.object_name for segment in segments})
            self._write_cache(pending.file, pending.cache_key, pending.parsed, object_names)

    def _write_cache(
        self, file: InputFile, cache_key: Sequence[object], value: object, object_names: Sequence[str] = ()
    ) -> None:
        """Cache `value` unless `file` changed after hashing. Files from a pack have no stat signature to check."""
        verify_files_unchanged([file] if file.signature else [])
        typed_cache.write_value(self.cache, cache_key, value, object_names)

    def _get_scanner(self, file: InputFile) -> FileScanner:
        if file.name not in self._scanners:
            self._scanners[file.name] = FileScanner(
                file, self.root_prefix, self.datasets, self.mappings, self.scratch_directory
            ).scan_file()
        return self._scanners[file.name]

    def _parse_table(
        self, table: TextTable, dataset: Dataset, mapping: ExportMapping, parsed: ParsedTable
    ) -> TableRows:
        """Populate `parsed` and return the accepted data."""
        report = parsed.report
        reader = TableReader(table, dataset, mapping, self.calendar, report, parsed.flare_ids, parsed.corrections)
        try:
            result = reader.read_rows()
        except InputError as error:
            parsed.findings = [self._reject_table(table, error, report, reader.days)]
            parsed.days = reader.days
            return TableRows(parsed.findings)
        finally:
            table.release_memory()
        parsed.findings, parsed.days = result.findings, reader.days
        parsed.filtered_rows = result.filtered_rows
        parsed.original_spellings = result.original_spellings
        parsed.cancelled_tickets = result.cancelled_tickets
        parsed.unmapped_anomalies = result.unmapped_anomalies
        return result

    def _reject_table(
        self, table: TextTable, error: InputError, report: FileReport, days: DateBounds | None
    ) -> Finding:
        if isinstance(error, HeaderNotFoundError):
            cover_finding = table_discovery.skip_cover_sheet(table, report)
            if cover_finding:
                return cover_finding
        years = error.years or (days and self.calendar.get_years_between(*days)) or None
        report.outcome = "refused"
        report.years = sorted(years or ())
        report.rows_filtered = 0
        finding = build_rejection_finding(table.name, error)
        message = finding.message
        if table.is_garbled:
            message += f" {encoding_detection.ENCODING_REMEDY}"
        return dataclasses.replace(finding, message=message, years=years, days=days)
