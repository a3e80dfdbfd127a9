"""Application of recorded corrections to cells during parsing. Export files are never modified."""

import datetime as dt
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from kilnledger.pipelines.ingest.columns.table_layout import ColumnBinding, TableLayout
from kilnledger.pipelines.ingest.parsers.date_parser import DATE_ORDERS, parse_date_candidates
from kilnledger.pipelines.ingest.parsers.file_reports import DateBounds, FileReport, build_file_finding
from kilnledger.pipelines.ingest.parsers.number_parser import (
    AMBIGUOUS_NUMBER_PATTERN,
    build_number_pattern,
    strip_native_marker,
    try_parse_float,
)
from kilnledger.pipelines.ingest.parsers.period_parser import parse_month_range
from kilnledger.pipelines.ingest.readers.sheet_metadata import format_percentage
from kilnledger.pipelines.text import normalize_name, normalize_path, quote_value
from kilnledger.validation.finding_model import Finding

WHOLE_ROW = "row"
_LINE_RANGE_PATTERN = r"^\s*(?P<first>[0-9]+)\s*[-–]\s*(?P<last>[0-9]+)\s*$"
_RANGE_END_MISSING = "has a range whose last line holds no row"


@dataclass
class Correction:
    """One row of the `corrections` dataset, with its outcome."""

    file: str
    line: int
    last_line: int
    """Equal to `line`, unless a range of lines is voided."""
    column: str
    was: str
    becomes: str
    source_file: str
    source_line: int
    failure_reason: str | None = "names a line that holds no row"
    """Why the correction was not applied. None once it has been."""
    years: set[int] = field(default_factory=set)

    @classmethod
    def from_row(cls, row: Mapping[str, Any]) -> Correction:
        """Build a correction from a row of the `corrections` dataset."""
        return cls(
            file=row["file"],
            line=int(row["line"]),
            last_line=int(row["last_line"] or row["line"]),
            column=row["column"],
            was=row["was"] or "",
            becomes=row["becomes"] or "",
            source_file=row["source_file"],
            source_line=row["source_line"],
        )

    @property
    def is_void(self) -> bool:
        """Whether it voids whole rows, and does not change a cell."""
        return normalize_name(self.column) == WHOLE_ROW and normalize_name(self.becomes) == "void"

    def matches_table(self, table_name: str) -> bool:
        """Return whether `file` is a path suffix of `table_name`, with or without its sheet."""
        names = (table_name, table_name.rpartition("#")[0])
        return any(f"/{normalize_path(name)}".endswith(f"/{normalize_path(self.file)}") for name in names)


def assign_corrections(
    corrections: list[Correction], table_names: set[str], root_prefix: str
) -> dict[str, list[Correction]]:
    """Group `corrections` by the single table that each names, and mark the others as failed."""
    assigned = defaultdict(list)
    for correction in corrections:
        exact = [name for name in table_names if correction.file in (name, name.removeprefix(root_prefix))]
        targets = exact or [name for name in table_names if correction.matches_table(name)]
        if len(targets) == 1:
            correction.file = targets[0]
            assigned[targets[0]].append(correction)
        else:
            match_count = len(targets) or "none"
            correction.failure_reason = f"names {match_count} of the files and sheets; give its path, as a/b.xlsx#Sheet"
    return assigned


def report_stale_corrections(
    corrections: list[Correction],
    reports: Collection[FileReport],
    days_by_file: Mapping[str, DateBounds | None],
    all_years: range,
) -> Iterator[Finding]:
    """Set each correction's years, and yield a blocking finding for each that was not applied."""
    for correction in corrections:
        file_years = {year for report in reports if report.file == correction.file for year in report.years}
        correction.years = correction.years or file_years or set(all_years)
        if correction.failure_reason:
            message = (
                f"the correction of {correction.file} line {correction.line} {correction.failure_reason}. "
                "Bring it up to date with the export, or remove it."
            )
            location, years = (correction.source_file, correction.source_line), frozenset(correction.years)
            yield build_file_finding(
                *location, "block", "correction_stale", message, years, days_by_file.get(correction.file)
            )


def apply_corrections(
    block: pl.DataFrame, layout: TableLayout, corrections: list[Correction], is_workbook: bool
) -> tuple[pl.DataFrame, list[int]]:
    """Return the corrected `block` and the lines to void. If `is_workbook`, error cells may read as empty."""
    voided_lines: list[int] = []
    corrected_block = block
    for correction in corrections:
        row_index = block["line"].search_sorted(correction.line)
        if row_index < block.height and block["line"][row_index] == correction.line:
            row = {name: (cell or "").strip() for name, cell in block.drop("line").row(row_index, named=True).items()}
            if correction.is_void:
                correction.failure_reason = _check_first_voided_row(correction, row, is_workbook)
            else:
                corrected_block = _correct_cell(correction, corrected_block, row, layout, is_workbook)
        # A range may end in a later block than it starts in.
        if correction.is_void and correction.failure_reason in (None, _RANGE_END_MISSING):
            lines = block["line"].filter(block["line"].is_between(correction.line, correction.last_line))
            voided_lines += lines.to_list()
            if correction.last_line in lines:
                correction.failure_reason = None
    return corrected_block, voided_lines


def _check_first_voided_row(correction: Correction, row: Mapping[str, str], is_workbook: bool) -> str:
    """Return why `correction` does not apply or, if it does, that its last line has yet to be found."""
    if correction.last_line < correction.line:
        return "has a range that ends before it starts"
    cells = filter(None, row.values())
    if correction.was and any(_matches_expected_value(cell, correction.was, is_workbook) for cell in cells):
        return _RANGE_END_MISSING
    return f"finds no cell {quote_value(correction.was)} in that row"


def _correct_cell(
    correction: Correction, block: pl.DataFrame, row: Mapping[str, str], layout: TableLayout, is_workbook: bool
) -> pl.DataFrame:
    """Return `block` with `correction` applied, and record its outcome. `row` has the line's uncorrected cells."""
    header = layout.find_header(correction.column)
    if correction.last_line != correction.line:
        correction.failure_reason = "gives a range of lines, which needs the column `row` and the new value `void`"
        return block
    if header is None:
        correction.failure_reason = f"names a column {quote_value(correction.column)} that the file does not have"
        return block
    name, row_index = f"c{header.index}", block["line"].search_sorted(correction.line)
    bindings = (binding for binding in layout.get_bindings("number", "date", "instant") if header in binding.headers)
    value = _normalize_replacement(correction, row[name], next(bindings, None))
    if not _matches_expected_value(row[name], correction.was, is_workbook):
        cell = strip_native_marker(row[name])
        correction.failure_reason = f"expects {quote_value(correction.was)}, but the cell is {quote_value(cell)}"
    elif value is None:
        correction.failure_reason = (
            f"gives {quote_value(correction.becomes)}, whose day and month may have been swapped when the "
            "corrections were saved; write it as 2021-03-14"
        )
    elif (block[name][row_index] or "").strip() not in (row[name], value.strip()):
        correction.failure_reason = "gives another value for a cell that is already corrected"
    else:
        correction.failure_reason = None
        return block.with_columns(block[name].clone().scatter(row_index, value))
    return block


def _matches_expected_value(cell: str, expected_value: str, is_workbook: bool) -> bool:
    """Compare `cell` with `expected_value`, allowing for a spreadsheet's reformatting of numbers and dates."""
    # A workbook's error cell may read as empty.
    if is_workbook and not (cell and expected_value) and (cell or expected_value).startswith("#"):
        return True
    if strip_native_marker(cell) == strip_native_marker(expected_value):
        return True
    # A percent-formatted cell may be quoted by its stored fraction too.
    if cell.endswith("e0%") and cell in map(format_percentage, _parse_number_candidates(expected_value)):
        return True
    if _parse_number_candidates(cell) & _parse_number_candidates(expected_value):
        return True
    if _find_matching_orders(expected_value, cell):
        return True
    month = parse_month_range(cell)
    return not parse_date_candidates(cell) and month is not None and month == parse_month_range(expected_value)


def _parse_number_candidates(text: str) -> set[float]:
    """Return the values that `text` may denote under either decimal mark."""
    text = strip_native_marker(text).removesuffix("%").replace("\u00a0", " ")
    # Never read 25.380 as 25380 here: a misplaced decimal mark may be what is being corrected.
    spellings = [text]
    if try_parse_float(text) is None:
        valid_marks = [mark for mark in ".," if re.match(build_number_pattern(mark), text)]
        spellings = [re.sub(f"[^-0-9{mark}]", "", text) for mark in valid_marks]
    return {value for value in map(try_parse_float, spellings) if value is not None}


def _parse_datetime_candidates(text: str) -> tuple[dict[str, dt.date], int]:
    """Return the date under each valid order, and the minute of the day."""
    match = re.fullmatch(r"(?i)(.*?)(?:[\sT]+(\d\d?):(\d\d)(?::\d\d(?:\.\d+)?)?\s*(?:([ap])m)?)?", text, re.DOTALL)
    day, hour, minute, meridiem = match.groups("") if match else ("", "", "", "")
    hours = int(hour or 0)
    if meridiem:
        hours %= 12
    if meridiem.lower() == "p":
        hours += 12
    dates = zip(
        DATE_ORDERS, parse_date_candidates(day) or parse_date_candidates(day, is_buddhist=True) or (), strict=False
    )
    return {order: date for order, date in dates if date}, hours * 60 + int(minute or 0)


def _find_matching_orders(expected_value: str, cell: str) -> set[str]:
    """Return the date orders under which `expected_value` equals the date in `cell`."""
    (expected_dates, minute), (cell_dates, cell_minute) = (
        _parse_datetime_candidates(expected_value),
        _parse_datetime_candidates(cell),
    )
    return {order for order, day in expected_dates.items() if day in cell_dates.values() and minute == cell_minute}


def _normalize_replacement(correction: Correction, cell: str, binding: ColumnBinding | None) -> str | None:
    """Return the new value in a form independent of the export's decimal mark and date order, or None if ambiguous."""
    value = correction.becomes
    if binding and binding.column.kind == "number":
        return _normalize_number(value)
    dates, _ = _parse_datetime_candidates(value)
    if not binding or binding.source.format or binding.period_bound or not dates:
        return value
    if correction.was == cell and re.sub(r"\d", "0", value) == re.sub(r"\d", "0", binding.headers[0].sample):
        return value
    orders = set()
    if correction.was != cell:
        orders = _find_matching_orders(correction.was, cell)
    days = {day for order, day in dates.items() if order in (orders or ("DMY", "MDY"))}
    if len(days) == 1:
        time_text = "".join(re.findall(r"[\sT]+\d\d?:\d\d.*", value)[:1])
        return f"{days.pop()}{time_text}"
    if days and orders:
        return None
    return value


def _normalize_number(text: str) -> str:
    """Return `text` in scientific notation, which has one meaning in any export, if its decimal mark is certain."""
    candidates = _parse_number_candidates(text)
    has_decimal_mark = re.search("[.,]", text) and not re.match(AMBIGUOUS_NUMBER_PATTERN, text)
    if has_decimal_mark and "e" not in text.lower() and len(candidates) == 1:
        return f"{candidates.pop():.12f}".rstrip("0") + "0e0"
    return text


def split_line_ranges(block: pl.DataFrame, layout: TableLayout) -> tuple[pl.DataFrame, dict[int, float]]:
    """Return the raw corrections `block` with only the first line of each range, and the last lines by source line."""
    name = layout.bindings["line"].block_column
    bounds = block[name].str.extract_groups(_LINE_RANGE_PATTERN).struct.unnest()
    range_ends = block.select("line", bounds["last"].cast(pl.Float64)).drop_nulls()
    return block.with_columns(bounds["first"].fill_null(block[name]).alias(name)), dict(range_ends.iter_rows())
