"""Forward fill of empty cells in the columns that a mapping lists under `fill_down`."""

from dataclasses import dataclass, field

import polars as pl

from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.ingest.cleaning import total_rows
from kilnledger.pipelines.ingest.columns.header_parser import Header
from kilnledger.pipelines.ingest.columns.table_layout import TableLayout
from kilnledger.validation.schemas.dataset_spec import Dataset


@dataclass
class ForwardFiller:
    """Forward-fills one table, carrying the last values across blocks."""

    mapping: ExportMapping
    dataset: Dataset
    filled_lines: dict[str, list[int]] = field(default_factory=dict)
    """The lines that were filled, by dataset column."""
    _last_values: dict[tuple[int, int], str | None] = field(default_factory=dict)
    """The previous block's last value, by header line and column index."""

    def fill_block(self, block: pl.DataFrame, layout: TableLayout) -> pl.DataFrame:
        """Forward-fill `block`. Totals, blank lines and repeated headers are neither filled nor used as sources."""
        columns = self._list_fill_headers(layout)
        if not columns:
            return block
        fill_columns = {f"c{header.index}" for _, header in columns}
        other_columns = sorted(
            {f"c{bound_header.index}" for binding in layout.bindings.values() for bound_header in binding.headers}
            - fill_columns
        )
        is_label = total_rows.find_labelled_lines(block, self.dataset)
        has_values = block.select(
            pl.any_horizontal(
                pl.col("line") == 0, *(pl.col(column_name).str.contains(r"\d") for column_name in other_columns)
            )
        )
        is_row = has_values.to_series().fill_null(False) & ~is_label
        heading_mask = _find_group_headings(block, fill_columns, is_row)
        for name, header in columns:
            cells = block[f"c{header.index}"]
            is_empty = cells.fill_null("").str.strip_chars() == ""
            is_header = cells.fill_null("").str.strip_chars() == header.text
            source_cells = cells.set(is_empty | is_label | is_header, None)
            last_value = pl.Series([self._last_values.get((layout.line, header.index))], dtype=pl.String)
            filled_cells = pl.concat([last_value, source_cells]).fill_null(strategy="forward")[1:]
            self._last_values[layout.line, header.index] = filled_cells[-1]
            fill_mask = is_empty & is_row & filled_cells.is_not_null()
            self.filled_lines.setdefault(name, []).extend(block["line"].filter(fill_mask))
            block = block.with_columns(filled_cells.zip_with(fill_mask, cells).alias(cells.name))
        return block.filter(~heading_mask)

    def _list_fill_headers(self, layout: TableLayout) -> list[tuple[str, Header]]:
        """List the headers to fill. A separate time-of-day column is never filled."""
        columns: dict[Header, str] = {}
        for name in self.mapping.fill_down:
            binding = layout.bindings.get(name)
            if not binding and name in ("date", "timestamp", "month", "period"):
                binding = layout.date_binding
            if not binding:
                continue
            for header in binding.headers:
                if header != binding.time_header and not header.has_time_values:
                    columns[header] = name
        return [(name, header) for header, name in columns.items()]


def _find_group_headings(block: pl.DataFrame, fill_columns: set[str], is_row: pl.Series) -> pl.Series:
    """Mask the lines that only supply a value to later rows. There are none if any data row has its own values."""
    non_empty_masks = {name: block[name].fill_null("").str.strip_chars() != "" for name in block.columns[1:]}
    has_fill_value = pl.select(pl.any_horizontal(non_empty_masks[name] for name in fill_columns)).to_series()
    has_other_value = pl.select(
        pl.any_horizontal(pl.lit(False), *(mask for name, mask in non_empty_masks.items() if name not in fill_columns))
    )
    has_all_fill_values = pl.select(pl.all_horizontal(non_empty_masks[name] for name in fill_columns)).to_series()
    return has_fill_value & ~has_other_value.to_series() & (not (has_all_fill_values & is_row).any())


def suggest_fill_down(
    error_group: pl.DataFrame, row_errors: pl.DataFrame, frame: pl.DataFrame, dataset: Dataset
) -> str:
    """Return a `fill_down` hint if all rows in `error_group` lack a date or name that the first row has."""
    rows = frame.join(error_group, on="source_line", how="semi")
    unparsed_columns = row_errors.join(error_group, on="source_line", how="semi").drop_nulls("cell")["column"]
    for name, column in dataset.columns.items():
        may_repeat = column.kind in ("date", "instant") or (column.kind == "text" and column.required)
        if not may_repeat or name in unparsed_columns or error_group["column"][0] not in (None, name):
            continue
        if frame[name][0] is not None and rows[name].null_count() == rows.height > 1:
            return format_fill_down_hint(name)
    return ""


def format_fill_down_hint(column_name: str) -> str:
    """Return a sentence that recommends `fill_down` for `column_name`."""
    return (
        f" If the file writes its {column_name} only on the first row of each block, add "
        f'fill_down = ["{column_name}"] to its [[exports]] mapping instead.'
    )
