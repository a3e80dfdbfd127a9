"""The ingest report of one file, and constructors for its row errors and findings."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.parsers.number_parser import strip_native_marker
from kilnledger.pipelines.text import format_count, format_truncated_list, quote_value
from kilnledger.validation.finding_model import Context, Finding, Severity
from kilnledger.validation.replacements import Replacement
from kilnledger.validation.schemas.results.source_files import FileRecord

ROW_ERROR_SCHEMA = pl.Schema({"source_line": pl.UInt32, "column": pl.String, "cell": pl.String, "why": pl.String})
SPREADSHEET_ERROR_PATTERN = r"^(?:#(?:[A-Z][A-Z/]*0?[!?]|N/[AD]|#+)|Err:[0-9]{3})$"
SPREADSHEET_ERROR_REASON = "a spreadsheet's error"
EXTRA_CELLS_REASON = "the row has more cells than the header"
"""The `cell` of such an error is the position of the last extra cell."""
ROW_REMEDY = "Export it again, or add a correction."

DateBounds = tuple[dt.date, dt.date]


@dataclass
class FileReport:
    """The detected format and row counts of one table.

    rows_read = rows_accepted + rows_duplicate + rows_rejected. Filtered and outside rows count as rejected.
    """

    file: str
    sha256: str
    size_bytes: int
    dataset: str | None = None
    outcome: str = "read"
    """read, copy, refused, unknown or ignored."""
    form: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    filters: dict[str, int] = field(default_factory=dict)
    rows_read: int = 0
    rows_accepted: int = 0
    rows_duplicate: int = 0
    rows_rejected: int = 0
    rows_filtered: int = 0
    rows_outside: int = 0
    years: list[int] = field(default_factory=list)
    suggestion: str | None = None
    unused_columns: dict[str, str] = field(default_factory=dict)
    """Each header that was not used, with the reason that its mapping gives, or "" if it gives none."""
    constants: dict[str, str] = field(default_factory=dict)

    def to_record(self) -> FileRecord:
        """Return the report as records and result.json store it."""
        return {
            "file": self.file,
            "sha256": self.sha256,
            "size_bytes": self.size_bytes,
            "dataset": self.dataset,
            "outcome": self.outcome,
            "form": self.form,
            "encoding": self.encoding,
            "separator": self.separator,
            "decimal": self.decimal,
            "date_order": self.date_order,
            "timezone": self.timezone,
            "columns": dict(self.columns),
            "units": dict(self.units),
            "filters": dict(self.filters),
            "rows_read": self.rows_read,
            "rows_accepted": self.rows_accepted,
            "rows_duplicate": self.rows_duplicate,
            "rows_rejected": self.rows_rejected,
            "rows_filtered": self.rows_filtered,
            "rows_outside": self.rows_outside,
            "years": list(self.years),
            "suggestion": self.suggestion,
            "unused_columns": dict(self.unused_columns),
            "constants": dict(self.constants),
        }

    def retract_rows(self, row_count: int, *, is_duplicate: bool) -> None:
        """Move `row_count` accepted rows to the duplicate or rejected count."""
        self.rows_accepted -= row_count
        if is_duplicate:
            self.rows_duplicate += row_count
        else:
            self.rows_rejected += row_count


def build_file_finding(
    file: str,
    line: int | None,
    severity: Severity,
    code: str,
    message: str,
    years: frozenset[int] | None = None,
    days: DateBounds | None = None,
    context: Context | None = None,
    *,
    replacement: Replacement = (),
) -> Finding:
    """Build a finding whose message starts with `file` and `line`."""
    location = f"{file} line {line}:" if line else file
    return Finding(
        severity, code, f"{location} {message}", file, line, years, days, context=context or {}, replacement=replacement
    )


def build_rejection_finding(file: str, error: InputError) -> Finding:
    """Convert `error` to a blocking finding about `file`."""
    message = str(error)
    if error.line and not error.has_subject:
        message = f"the file {message}"
    return build_file_finding(file, error.line, "block", error.code, message, error.years, context=error.context)


def build_row_errors(
    lines: pl.Series, reason: str, column: str | None = None, cells: pl.Series | None = None
) -> pl.DataFrame:
    """Build a `ROW_ERROR_SCHEMA` frame with one error for each of `lines`."""
    cell_values = pl.lit(None) if cells is None else cells
    frame = lines.to_frame("source_line").with_columns(column=pl.lit(column), cell=cell_values, why=pl.lit(reason))
    return frame.cast(ROW_ERROR_SCHEMA)


def format_unnamed_column_remedy(position: int | str) -> str:
    """Return the remedy for a column at the 1-based `position` that has no header."""
    return (
        f'If the extra cells are a column without a header, add unused = {{ {position} = "the reason" }} '
        "to the file's [[exports]] mapping, or export the file with that header."
    )


def get_row_remedy(error_group: pl.DataFrame) -> str:
    """Return the remedy for errors that share a column and a reason."""
    if error_group["why"][0] != EXTRA_CELLS_REASON:
        return ROW_REMEDY
    return (
        "If a decimal comma or a note is not in quotes, export the file again with quotes or with semicolons. "
        + format_unnamed_column_remedy(error_group["cell"][0])
    )


def summarize_row_errors(error_group: pl.DataFrame, remedy: str) -> tuple[int, str]:
    """Return the first line and one message for errors that share a column and a reason."""
    column, cell, reason = error_group.select("column", "cell", "why").row(0)
    if column:
        cell_text = quote_value(strip_native_marker(cell)) if cell else "empty"
        reason = f"{column} is {cell_text}, {reason}"
    lines = error_group["source_line"].head(6).to_list()
    return lines[0], f"{reason}.{format_other_lines(lines, error_group.height)} {remedy}"


def format_other_lines(lines: Sequence[int], total_count: int | None = None) -> str:
    """Return a sentence, with a leading space, that lists the `lines` after the first."""
    total_count = total_count or len(lines)
    noun = "lines" if total_count > 2 else "line"
    other_lines = format_truncated_list(lines[1:6], total_count - 1)
    if other_lines:
        return f" {format_count(total_count, 'row')} in all, also on {noun} {other_lines}."
    return ""
