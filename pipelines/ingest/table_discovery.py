"""Discovery of the tables in one file, and assignment of each to a dataset."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kilnledger.pipelines.config import limits
from kilnledger.pipelines.config.file_inventory import InputFile, hash_file
from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.columns import dataset_matching
from kilnledger.pipelines.ingest.columns.header_parser import has_data_cell
from kilnledger.pipelines.ingest.parsers.file_reports import FileReport, build_file_finding, build_rejection_finding
from kilnledger.pipelines.ingest.readers import archives
from kilnledger.pipelines.ingest.readers.delimited import TextTable
from kilnledger.pipelines.ingest.readers.format_detection import NoTableError, read_tables
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.replacements import FORFEIT_ALL_DAYS
from kilnledger.validation.schemas.dataset_spec import Dataset


@dataclass(frozen=True)
class MatchedTable:
    """A table that is assigned to a dataset."""

    report_index: int
    """The index of its report in `FileContents.reports`."""
    member: str
    sheet: str | None
    mapping_index: int
    """The index of its mapping among those that match the table."""
    content_sha256: str
    """The SHA-256 of the table's text, which is independent of the containing archive."""


@dataclass
class FileContents:
    """The reports, findings and matched tables of one file."""

    reports: list[FileReport] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    matches: list[MatchedTable] = field(default_factory=list)


@dataclass
class FileScanner:
    """Finds the tables in `file`. `root_prefix` is a project-relative directory such as `exports/`."""

    file: InputFile
    root_prefix: str
    datasets: Mapping[str, Dataset]
    mappings: Sequence[ExportMapping]
    scratch_directory: Path
    contents: FileContents = field(default_factory=FileContents)
    tables: dict[tuple[str, str | None], TextTable] = field(default_factory=dict)
    """Keyed by member name and sheet."""

    def scan_file(self) -> FileScanner:
        """Unpack the file, populate `contents` and `tables`, and return self."""
        file = self.file
        if not file.problem and self._skip_if_ignored(file.name, None):
            return self
        try:
            if file.problem:
                raise InputError(file.problem, file.problem_code)
            encodings = [mapping.encoding for mapping in self.mappings if mapping.encoding]
            members = archives.extract_files(
                file.name, file.path, self.scratch_directory, self._get_size_limit, encodings
            )
        except InputError as error:
            self._reject_file(file.name, error)
            return self
        if not members:
            self._record_unknown_file(file.name, None)
        for name, path in members:
            if not self._skip_if_ignored(name, None):
                self._scan_member(name, path)
        return self

    def _get_size_limit(self, name: str) -> limits.DatasetLimit | None:
        """Return the limit for a text file called `name`, or None if no dataset reads it."""
        relative_path = name.removeprefix(self.root_prefix)
        if dataset_matching.resolve_mapping_options(relative_path, None, self.mappings)[0].ignore:
            return None
        dataset_mappings = dataset_matching.resolve_mappings(relative_path, None, self.mappings, self.datasets)
        return limits.get_dataset_limit(str(mapping.dataset) for mapping in dataset_mappings)

    def _add_report(self, name: str, outcome: str = "read") -> FileReport:
        self.contents.reports.append(FileReport(name, self.file.sha256, self.file.size_bytes, outcome=outcome))
        return self.contents.reports[-1]

    def _reject_file(self, name: str, error: InputError) -> None:
        dataset_mappings = dataset_matching.resolve_mappings(
            name.removeprefix(self.root_prefix), None, self.mappings, self.datasets
        )
        self._add_report(name, "refused").dataset = dataset_mappings[0].dataset if dataset_mappings else None
        self.contents.findings.append(build_rejection_finding(name, error))

    def _scan_member(self, name: str, path: Path) -> None:
        relative_path = name.removeprefix(self.root_prefix)
        shared_options, dataset_mappings = dataset_matching.resolve_mapping_options(relative_path, None, self.mappings)
        options = (dataset_mappings or [shared_options])[0]
        try:
            tables = read_tables(name, path, self.scratch_directory, options.encoding, self._get_size_limit(name))
        except InputError as error:
            is_expected = any(mapping.dataset and mapping.matches_path(relative_path) for mapping in self.mappings)
            is_expected = is_expected or bool(dataset_matching.infer_dataset(relative_path, None, self.datasets))
            if isinstance(error, NoTableError) and not is_expected:
                self._record_unknown_file(name, None, f"It {error} ")
            else:
                self._reject_file(name, error)
            return
        for table in tables:
            if not (table.sheet and self._skip_if_ignored(name, table.sheet)):
                named_dataset = dataset_matching.match_dataset_prefix(table.sheet or "", self.datasets)
                table.may_be_cover = len(tables) > 1 and not named_dataset
                self._match_table(table)

    def _match_table(self, table: TextTable) -> None:
        dataset_mappings = dataset_matching.resolve_mappings(
            table.file.removeprefix(self.root_prefix), table.sheet, self.mappings, self.datasets
        )
        if not dataset_mappings:
            self._record_unknown_file(table.name, table)
            return
        self.tables[table.file, table.sheet] = table
        content_sha256 = self.file.sha256 if table.path == self.file.path else hash_file(table.path)
        for mapping_index, mapping in enumerate(dataset_mappings):
            self.contents.matches.append(
                MatchedTable(len(self.contents.reports), table.file, table.sheet, mapping_index, content_sha256)
            )
            report = self._add_report(table.name)
            report.dataset, report.form = mapping.dataset, table.file_format

    def _skip_if_ignored(self, name: str, sheet: str | None) -> bool:
        reason = dataset_matching.resolve_mapping_options(name.removeprefix(self.root_prefix), sheet, self.mappings)[
            0
        ].ignore
        if reason:
            name = f"{name}#{sheet}" if sheet else name
            self._add_report(name, "ignored")
            message = f"is ignored, as its mapping says: {reason}"
            self.contents.findings.append(build_file_finding(name, None, "note", "file_ignored", message))
        return bool(reason)

    def _record_unknown_file(self, name: str, table: TextTable | None, reason: str = "") -> None:
        report = self._add_report(name, "unknown")
        if table:
            cover_finding = skip_cover_sheet(table, report)
            if cover_finding:
                self.contents.findings.append(cover_finding)
                return
        mapping_advice = (
            "Start its name with a dataset's name, or map it under [[exports]] (`kilnledger check` prints a mapping). "
        )
        message = (
            f"belongs to no dataset, so nothing in it is counted. {reason or mapping_advice}"
            'If it holds no records, give its mapping ignore = "the reason".'
        )
        # A table may hold consumption that is missing from the calculation, and nothing bounds that.
        replacement = FORFEIT_ALL_DAYS if table else ()
        context = {"example": self.file.sha256}
        self.contents.findings.append(
            build_file_finding(name, None, "review", "file_unknown", message, context=context, replacement=replacement)
        )


def skip_cover_sheet(table: TextTable, report: FileReport) -> Finding | None:
    """If `table` is a cover sheet, mark `report` as ignored and return a note finding."""
    try:
        if not table.may_be_cover or has_records(table):
            return None
    except InputError:
        return None
    report.outcome, report.dataset = "ignored", None
    return build_file_finding(table.name, None, "note", "sheet_skipped", "holds no records: a cover sheet.")


def has_records(table: TextTable) -> bool:
    """Return whether some line of `table` has two numbers or dates, or many lines have one."""
    data_cell_counts = [
        sum(map(has_data_cell, zip(row.cells))) for row in table.iter_head_rows(table.list_candidate_separators()[0])
    ]
    return any(cell_count >= 2 for cell_count in data_cell_counts) or sum(data_cell_counts) >= 12
