"""Ingestion of a directory's files into datasets, with the outcome of every file and row."""

import copy
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import polars as pl

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.models.export_mapping import SHEET_NAME_REF, ExportMapping
from kilnledger.pipelines.ingest.cleaning import fuel_rows, interval_data, meter_registers
from kilnledger.pipelines.ingest.cleaning.corrections import Correction, assign_corrections, report_stale_corrections
from kilnledger.pipelines.ingest.cleaning.deduplication import Deduplicator
from kilnledger.pipelines.ingest.cleaning.log_merge import LogMerger, StoredLog
from kilnledger.pipelines.ingest.columns import dataset_matching
from kilnledger.pipelines.ingest.parse_cache import CachedReader, ParsedTable, TableJob
from kilnledger.pipelines.ingest.parsers.file_reports import FileReport, build_file_finding
from kilnledger.pipelines.storage.project_cache import ProjectCache
from kilnledger.pipelines.text import normalize_instrument_id, quote_value, slugify
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.frames import collect_distinct
from kilnledger.validation.replacements import LogGap, Replacement, exclude_rows
from kilnledger.validation.schemas.dataset_spec import Dataset, create_empty_frame


@dataclass
class DirectoryIngester:
    """Ingests the files under `root_prefix`, a project-relative directory such as `exports/`."""

    root_prefix: str
    datasets: Mapping[str, Dataset]
    mappings: Sequence[ExportMapping]
    calendar: Calendar
    scratch_directory: Path
    flares_by_year: Mapping[int, list[str]]
    """The flares that each year declares."""
    cache: ProjectCache
    findings: list[Finding] = field(default_factory=list)
    reports: dict[int, FileReport] = field(default_factory=dict)
    corrections: list[Correction] = field(default_factory=list)
    frames: dict[str, pl.DataFrame] = field(default_factory=dict)
    logs: dict[int, StoredLog] = field(default_factory=dict)
    skipped_corrections: Collection[tuple[str, int]] = ()
    """The file and line of each correction that is not to be applied."""
    parsed_tables: list[ParsedTable] = field(default_factory=list)
    _canonical_flare_ids: dict[str, str] = field(default_factory=dict)
    """Maps each spelling of a flare id to the first spelling seen in any file."""

    def __post_init__(self) -> None:
        self._reader = CachedReader(
            self.root_prefix,
            self.datasets,
            self.mappings,
            self.calendar,
            self.flares_by_year,
            self.scratch_directory,
            self.cache,
        )

    def ingest_files(self, files: Sequence[InputFile]) -> DirectoryIngester:
        """Ingest the corrections in `files`, then all other datasets, and return self."""
        jobs = {}
        for file in files:
            if file.name.startswith(self.root_prefix):
                jobs.update(self._create_table_jobs(file))
        self._check_mapped_sheets()
        data_jobs = {report_id: job for report_id, job in jobs.items() if job.report.dataset != "corrections"}
        self._ingest_tables({report_id: job for report_id, job in jobs.items() if report_id not in data_jobs}, {})
        if "corrections" in self.frames:
            correction_rows = self.frames["corrections"]
            locations = correction_rows.select("source_file", "source_line").rows()
            keep_mask = pl.Series(
                [location not in self.skipped_corrections for location in locations], dtype=pl.Boolean
            )
            self.frames["corrections"] = correction_rows.filter(keep_mask)
            self.corrections = list(map(Correction.from_row, self.frames["corrections"].to_dicts()))
        self._ingest_tables(
            data_jobs,
            assign_corrections(self.corrections, {job.report.file for job in data_jobs.values()}, self.root_prefix),
        )
        if "electricity" in self.frames:
            electricity = meter_registers.join_multiplied_registers(self.frames["electricity"])
            electricity, counter_findings = interval_data.convert_resetting_counters(electricity, self.calendar)
            electricity, register_findings = meter_registers.convert_subdaily_registers(electricity, self.calendar)
            self.frames["electricity"] = electricity
            self.findings += [*counter_findings, *register_findings]
        if "fuel" in self.frames:
            self.frames["fuel"], findings = fuel_rows.allocate_fuel_to_subperiods(self.frames["fuel"], self.calendar)
            self.findings += findings
        self._merge_logs()
        self.findings = [
            replace(finding, replacement=self._unify_flare_ids(finding.replacement)) for finding in self.findings
        ]
        days_by_file = {parsed.report.file: parsed.days for parsed in self.parsed_tables}
        self.findings += report_stale_corrections(
            self.corrections, self.reports.values(), days_by_file, self.calendar.years
        )
        return self

    def get_year_corrections(self, year: int) -> pl.DataFrame:
        """Return the correction rows that affect `year`."""
        if not self.corrections:
            return create_empty_frame(self.datasets["corrections"])
        return (
            self.frames["corrections"]
            .filter(pl.Series([year in correction.years for correction in self.corrections]))
            .drop("_year")
        )

    def _check_mapped_sheets(self) -> None:
        """Block if a mapping matches files, none of which has its `sheet`: they would be read without its keys."""
        for mapping in self.mappings:
            if mapping.sheet is None or mapping.ignore:
                continue
            reports = [report for report in self.reports.values() if self._matches_file(mapping, report.file)]
            sheets = {slugify(text) for report in reports for text in _list_sheet_names(report.file)}
            if slugify(mapping.sheet) not in sheets and any(report.outcome == "read" for report in reports):
                message = (
                    f"has no sheet {quote_value(mapping.sheet)}, so the mapping for {quote_value(mapping.files)} "
                    "has no effect. Correct its `sheet`, or remove that key."
                )
                file = reports[0].file.partition("#")[0]
                context = {"sheet": mapping.sheet}
                self.findings.append(
                    build_file_finding(file, None, "block", "columns_missing", message, context=context)
                )

    def _matches_file(self, mapping: ExportMapping, table_name: str) -> bool:
        path = table_name.removeprefix(self.root_prefix)
        return mapping.matches_path(path) or mapping.matches_path(path.rpartition("#")[0])

    def list_unmapped_anomalies(self) -> list[Anomaly]:
        """Return the anomalies in the unmapped data of every table."""
        return [
            replace(anomaly, replacement=self._unify_flare_ids(anomaly.replacement))
            for table in self.parsed_tables
            for anomaly in table.unmapped_anomalies
        ]

    def _unify_flare_ids(self, replacement: Replacement) -> Replacement:
        """Return `replacement` with each flare's id spelled as in the merged log."""
        changes = list(replacement)
        for index, change in enumerate(changes):
            if isinstance(change, LogGap) and change.flare_id in self._canonical_flare_ids:
                changes[index] = replace(change, flare_id=self._canonical_flare_ids[change.flare_id])
        return tuple(changes)

    def _create_table_jobs(self, file: InputFile) -> dict[int, TableJob]:
        """Return a job for each table in `file`, keyed by report id."""
        contents = self._reader.list_contents(file)
        first_report_id = len(self.reports)
        self.reports.update(enumerate(contents.reports, first_report_id))
        self.findings += contents.findings
        jobs = {}
        for match in contents.matches:
            relative_path = match.member.removeprefix(self.root_prefix)
            mapping = dataset_matching.resolve_mappings(relative_path, match.sheet, self.mappings, self.datasets)[
                match.mapping_index
            ]
            jobs[first_report_id + match.report_index] = TableJob(
                file, match, mapping, contents.reports[match.report_index]
            )
        return jobs

    def _ingest_tables(self, jobs: dict[int, TableJob], corrections: Mapping[str, list[Correction]]) -> None:
        frames_by_dataset: dict[str, list[pl.DataFrame]] = defaultdict(list)
        originals: dict[tuple[str | None, ...], FileReport] = {}
        read_tables = []
        # Among identical files, prefer the one with corrections, then the one with the shorter name.
        file_names = {report_id: job.report.file for report_id, job in jobs.items()}
        for report_id in sorted(
            jobs,
            key=lambda report_id: (
                file_names[report_id] not in corrections,
                len(file_names[report_id]),
                file_names[report_id],
            ),
        ):
            job = jobs[report_id]
            sheet = job.match.sheet if SHEET_NAME_REF in job.mapping.expected_strings else None
            identity = job.match.content_sha256, sheet, job.mapping.model_dump_json(exclude={"files", "sheet"})
            original = originals.get(identity)
            if original and original.rows_read:
                self._record_duplicate_file(report_id, original)
                continue
            parsed, rows = self._reader.read_table(job, corrections.get(file_names[report_id], []))
            originals[identity] = self.reports[report_id] = parsed.report
            read_tables.append((report_id, parsed, rows))
        self._reader.flush_logs()
        for report_id, parsed, rows in read_tables:
            job = jobs[report_id]
            self._add_parsed_table(job, parsed, rows, corrections.get(file_names[report_id], []))
            if rows is not None:
                frames_by_dataset[str(job.mapping.dataset)].append(
                    rows.hstack([pl.Series("_report", [report_id]).new_from_index(0, rows.height)])
                )
        for name, frames in frames_by_dataset.items():
            frame = _unify_instrument_ids(pl.concat(frames))
            if "flare_id" in frame.columns and self._canonical_flare_ids:
                frame = frame.with_columns(pl.col("flare_id").replace(self._canonical_flare_ids))
            self.frames[name], findings = Deduplicator(
                frame, self.datasets[name], self.calendar, self.reports, self._locate_cancelled_tickets(name)
            ).deduplicate_rows()
            self.findings += findings

    def _locate_cancelled_tickets(self, dataset_name: str) -> dict[str, str]:
        return {
            key: f"{parsed.report.file} line {line}"
            for parsed in self.parsed_tables
            if parsed.report.dataset == dataset_name
            for key, line in parsed.cancelled_tickets.items()
        }

    def _add_parsed_table(
        self, job: TableJob, parsed: ParsedTable, rows: pl.DataFrame | None, corrections: list[Correction]
    ) -> None:
        self.findings += parsed.findings
        for correction, attempted in zip(corrections, parsed.corrections, strict=True):
            # Where two mappings read one file, it is enough that one of them has the column.
            correction.failure_reason = correction.failure_reason and attempted.failure_reason
            correction.years |= attempted.years
        self.parsed_tables.append(parsed)
        for normalized_id, spelling in parsed.flare_ids.items():
            if spelling not in self._canonical_flare_ids:
                self._canonical_flare_ids[spelling] = next(
                    other.flare_ids[normalized_id] for other in self.parsed_tables if normalized_id in other.flare_ids
                )
        self._check_ambiguous_file_name(job, parsed, rows)

    def _check_ambiguous_file_name(self, job: TableJob, parsed: ParsedTable, rows: pl.DataFrame | None) -> None:
        relative_path = job.match.member.removeprefix(self.root_prefix)
        sheet = job.match.sheet
        report = parsed.report
        other_dataset = dataset_matching.find_conflicting_dataset(relative_path, sheet, self.datasets)
        if (
            other_dataset
            and report.rows_accepted
            and not dataset_matching.resolve_mapping_options(relative_path, sheet, self.mappings)[1]
        ):
            message = (
                f"is named for both {report.dataset} and {other_dataset}, and is counted as {report.dataset}. If that "
                f'is right, rename it, or map it with dataset = "{report.dataset}". If not, map it to the right '
                'dataset. If no dataset needs it, give its mapping ignore = "the reason".'
            )
            years = frozenset(report.years) or None
            finding = build_file_finding(report.file, None, "review", "file_named_twice", message, years, parsed.days)
            if rows is None:
                gaps = [LogGap(log.flare_id, ((log.first_us, log.last_us + 1),)) for log in parsed.log_segments]
                self.findings.append(replace(finding, replacement=tuple(gaps)))
            else:
                self.findings.append(replace(finding, replacement=exclude_rows(str(report.dataset), rows)))

    def _merge_logs(self) -> None:
        segments = [(segment, parsed.report) for parsed in self.parsed_tables for segment in parsed.log_segments]
        for year in sorted({segment.year for segment, _ in segments}):
            year_segments, reports = zip(*(pair for pair in segments if pair[0].year == year), strict=True)
            log = LogMerger(list(year_segments), list(reports), self.calendar, self.cache)
            self.logs[year], findings = log.merge_segments(self.flares_by_year.get(year, []), self._canonical_flare_ids)
            self.findings += findings

    def _record_duplicate_file(self, report_id: int, original: FileReport) -> None:
        duplicate, report = self.reports[report_id], copy.deepcopy(original)
        report.file = duplicate.file
        report.sha256 = duplicate.sha256
        report.size_bytes = duplicate.size_bytes
        report.outcome = "copy"
        report.rows_duplicate, report.filters = report.rows_read, {}
        report.rows_accepted = report.rows_rejected = report.rows_filtered = report.rows_outside = 0
        self.reports[report_id] = report
        message = f"is a copy of {original.file}, and counts once."
        self.findings.append(
            build_file_finding(duplicate.file, None, "note", "file_copy", message, frozenset(report.years) or None)
        )


def _unify_instrument_ids(frame: pl.DataFrame) -> pl.DataFrame:
    """Replace each scale and meter id with its shortest spelling in `frame`."""
    for column in (name for name in ("scale_id", "meter_id") if name in frame.columns):
        shortest_by_key: dict[str, str] = {}
        names = sorted(collect_distinct(frame[column]), key=lambda name: (len(name), name))
        spellings = {name: shortest_by_key.setdefault(normalize_instrument_id(name), name) for name in names}
        if len(shortest_by_key) < len(names):
            frame = frame.with_columns(pl.col(column).replace(spellings))
    return frame


def _list_sheet_names(table_name: str) -> list[str]:
    """Return the text after each # of `table_name`, since the names of a file and a sheet may contain one too."""
    return [table_name[index + 1 :] for index, character in enumerate(table_name) if character == "#"]
