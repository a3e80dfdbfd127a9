"""Detection of malformed rows: extra cells, cells shifted by an unquoted comma, and a truncated last line."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import polars as pl

from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.ingest.columns.column_binding import list_unused_positions
from kilnledger.pipelines.ingest.columns.table_layout import TableLayout
from kilnledger.pipelines.ingest.parsers.file_reports import (
    EXTRA_CELLS_REASON,
    build_row_errors,
    format_other_lines,
    format_unnamed_column_remedy,
)
from kilnledger.pipelines.ingest.readers.delimited import TextTable
from kilnledger.pipelines.ingest.readers.line_parser import split_cells
from kilnledger.pipelines.text import quote_value
from kilnledger.validation.anomaly_model import Anomaly

_THOUSANDS_GROUP_PATTERN = r"^[0-9]{3}(\.[0-9]+)?$"


@dataclass
class RowShapeChecker:
    """Checks the cell count and alignment of one table's rows."""

    table: TextTable
    separator: str
    is_log: bool
    row_errors: list[pl.DataFrame]
    mapping: ExportMapping
    anomalies: list[Anomaly] = field(default_factory=list)
    _has_added_column: bool = False
    _widths_by_header_line: dict[int, dict[int, int]] = field(default_factory=dict)

    def check_block(self, block: pl.DataFrame, layout: TableLayout, excluded_mask: pl.Series | None) -> None:
        """Record the malformed rows of `block`. `excluded_mask` marks totals, and filtered or voided rows."""
        rejected_lines = self._check_widths(block, layout)
        if self.table.file_format == "text" and block.height:
            self._check_last_line(block, layout)
            if self.separator == "," and not self.is_log:
                rows = block if excluded_mask is None else block.filter(~excluded_mask)
                if rejected_lines:
                    rows = rows.filter(~pl.col("line").is_in(rejected_lines))
                self.anomalies += self._detect_split_numbers(rows, layout)

    def _build_anomaly(self, code: str, message: str, lines: list[int]) -> Anomaly:
        return Anomaly(code, message, line=lines[0], context={"lines": lines})

    def _check_widths(self, block: pl.DataFrame, layout: TableLayout) -> list[int]:
        """Return the lines rejected for having more cells than the header, which usually indicates a shift."""
        allows_unnamed_columns = self.table.file_format != "text" or self.separator != ","
        width = len(layout.headers) if allows_unnamed_columns else layout.named_width
        mapped_width = max(
            (header.index + 1 for binding in layout.bindings.values() for header in binding.headers), default=0
        )
        operand_positions = [header.index + 1 for header in layout.operand_headers]
        width = max(width, mapped_width, *operand_positions, *list_unused_positions(layout.headers, self.mapping))
        extra_columns = [name for name in block.columns[1 + width :] if block[name].null_count() < block.height]
        if not extra_columns:
            return []
        overflow_mask = block.select(
            pl.any_horizontal(pl.col(extra_columns).str.strip_chars() != "").fill_null(False)
        ).to_series()
        if not overflow_mask.any() or (self._has_added_column and overflow_mask.all()):
            return []
        first_index = overflow_mask.arg_true()[0]
        if (
            first_index > 0
            and overflow_mask.sum() > 1
            and overflow_mask[first_index:].all()
            and not _has_precision_change(block, layout, first_index)
        ):
            message = "rows gain a column here that has no header. Check that it was added after the others. "
            message += format_unnamed_column_remedy(block.get_column_index(extra_columns[-1]))
            self.anomalies.append(self._build_anomaly("column_added", message, block["line"][first_index:].to_list()))
            self._has_added_column = True
            return []
        lines = block["line"].filter(overflow_mask)
        last_positions = pl.repeat(block.get_column_index(extra_columns[-1]), len(lines), eager=True)
        self.row_errors.append(build_row_errors(lines, EXTRA_CELLS_REASON, cells=last_positions))
        return lines.to_list()

    def _detect_split_numbers(self, block: pl.DataFrame, layout: TableLayout) -> Iterator[Anomaly]:
        """Detect an unquoted 1,296.6 read as two cells, which still fits the header if the last column is empty."""
        for binding, header in [(bound, header) for bound in layout.get_bindings("number") for header in bound.headers]:
            column, next_column = f"c{header.index}", f"c{header.index + 1}"
            if next_column not in block.columns:
                continue
            integer_mask = block[column].str.contains(r"^-?[0-9]{1,6}$")
            if not integer_mask.any():
                continue
            candidate_rows = block.filter(integer_mask & block[next_column].str.contains(r"^[0-9]+(\.[0-9]+)?$"))
            lines = self._find_overlong_lines(candidate_rows, next_column, layout)
            # Hourly columns vary too much for the magnitude test. If they end the line, the width test finds a shift.
            if len(binding.summed_headers) < 3 or layout.headers[-1] not in binding.summed_headers:
                lines = lines or _find_shifted_low_outliers(candidate_rows, block, column, next_column)
            if lines:
                cell, next_cell = candidate_rows.filter(line=lines[0]).select(column, next_column).row(0)
                message = (
                    f"{binding.column.name} is {quote_value(cell)} and the next cell {quote_value(next_cell)}, "
                    f"as when {cell},{next_cell} is not in quotes and its comma shifts the cells."
                    f"{format_other_lines(lines)} Export it again without the comma, or correct both cells."
                )
                yield self._build_anomaly("cells_shifted", message, lines)
                return

    def _find_overlong_lines(self, candidate_rows: pl.DataFrame, next_column: str, layout: TableLayout) -> list[int]:
        """Return the lines with more cells than the header, even empty ones, unless all lines have them."""
        if candidate_rows.is_empty():
            return []
        widths = self._count_cells_per_line(layout.line)
        overlong_lines = [line for line in candidate_rows["line"] if widths.get(line, 0) > len(layout.headers)]
        suspects = set(overlong_lines)
        modal_width = Counter(width for line, width in widths.items() if line not in suspects).most_common(1)
        if modal_width:
            return [line for line in overlong_lines if widths[line] > modal_width[0][0]]
        numbers = (binding for binding in layout.get_bindings("number") if binding.column.name != "generated_kwh")
        bound_columns = {f"c{header.index}" for binding in numbers for header in binding.headers}
        if (
            next_column not in bound_columns
            and candidate_rows[next_column].str.contains(_THOUSANDS_GROUP_PATTERN).all()
        ):
            return overlong_lines
        return []

    def _count_cells_per_line(self, header_line: int) -> dict[int, int]:
        if header_line not in self._widths_by_header_line:
            text = (
                line
                for chunk in self.table.iter_chunks_after(header_line, ",")
                for line in chunk.data.decode().split("\n")[:-1]
            )
            lines = enumerate(text, header_line + 1)
            self._widths_by_header_line[header_line] = {
                line_number: len(split_cells(line, ",")) for line_number, line in lines if line.strip(", ")
            }
        return self._widths_by_header_line[header_line]

    def _check_last_line(self, block: pl.DataFrame, layout: TableLayout) -> None:
        last_row = self.table.unterminated_row
        if last_row is None or block["line"][-1] != last_row.line:
            return
        required_indexes = [header.index for binding in layout.get_bindings("number") for header in binding.headers]
        if any(index >= len(last_row.cells) for index in required_indexes):
            self.row_errors.append(build_row_errors(block["line"].tail(1), "the file ends in the middle of this row"))
        elif len(last_row.cells) - 1 in required_indexes and _is_truncated(block[f"c{len(last_row.cells) - 1}"]):
            message = f"the file ends without a line end at {quote_value(last_row.cells[-1])}, which may be cut short"
            if self.is_log:
                self.row_errors.append(build_row_errors(block["line"].tail(1), message))
            else:
                message += ". Compare it with the original, and send the whole file again."
                self.anomalies.append(self._build_anomaly("last_line_short", message, [last_row.line]))


def _is_truncated(cells: pl.Series) -> bool:
    """Return whether the last number has fewer characters or decimals than every other."""
    *other_cells, last_cell = [(cell or "").strip() for cell in cells.tail(2000)]
    other_cells = [cell for cell in other_cells if re.search(r"\d", cell)]

    def count_decimals(cell: str) -> int:
        decimals = re.search(r"[.,](\d*)$", cell)
        if decimals:
            return len(decimals[1])
        return 0

    return len(other_cells) > 1 and any(
        length_function(last_cell) < min(map(length_function, other_cells)) for length_function in (len, count_decimals)
    )


def _find_shifted_low_outliers(
    candidate_rows: pl.DataFrame, block: pl.DataFrame, column: str, next_column: str
) -> list[int]:
    """Return the lines whose number is far below the median, but typical with the next cell as its last digits."""
    other_values = block.join(candidate_rows, on="line", how="anti")[column].cast(pl.Float64, strict=False)
    median = other_values.filter(other_values > 0).median()
    if not isinstance(median, float):
        return []
    number = pl.col(column).cast(pl.Float64)
    joined = number * 1000 + pl.col(next_column).cast(pl.Float64)
    is_shifted = (
        pl.col(next_column).str.contains(_THOUSANDS_GROUP_PATTERN)
        & number.is_between(1, median / 50)
        & (joined < median * 10)
    )
    return candidate_rows.filter(is_shifted)["line"].to_list()


def _has_precision_change(block: pl.DataFrame, layout: TableLayout, split_index: int) -> bool:
    def get_decimal_lengths(cells: pl.Series) -> set[int | None]:
        return set(cells.str.extract(r"\.(\d+)").str.len_bytes().unique())

    numbers = (block[binding.block_column] for binding in layout.get_bindings("number"))
    return any(
        not get_decimal_lengths(cells[:split_index]) & get_decimal_lengths(cells[split_index:]) for cells in numbers
    )
