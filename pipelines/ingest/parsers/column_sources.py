"""Extraction of a binding's cells from one column, joined columns, the sheet name or a constant."""

import polars as pl

from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.columns import date_formats
from kilnledger.pipelines.ingest.columns.table_layout import ColumnBinding
from kilnledger.pipelines.ingest.parsers import period_parser, timestamp_parser
from kilnledger.pipelines.ingest.parsers.date_parser import DateIndex


def extract_cells(block: pl.DataFrame, binding: ColumnBinding, sheet: str | None) -> pl.Series:
    """Return the cells of `block` that `binding` reads."""
    if binding.joined_headers:
        if None in binding.joined_headers and sheet is None:
            raise InputError('is no workbook, so it has no "@sheet". Correct its mapping.', "columns_missing")
        operands = [
            pl.col(f"c{header.index}").str.strip_chars() if header else pl.lit(sheet)
            for header in binding.joined_headers
        ]
        joined = pl.concat_str(operands, separator=" ", ignore_nulls=True).replace("", None)
        return block.select("line", joined=joined)["joined"]
    if binding.header:
        return block[binding.block_column]
    value = binding.source.value
    if isinstance(value, float):
        value = str(int(value)) if value.is_integer() else f"{value!r}e0"
    return pl.repeat(value, block.height, dtype=pl.String, eager=True)


def extract_timestamps(
    block: pl.DataFrame, binding: ColumnBinding, sheet: str | None, mapping: ExportMapping, date_index: DateIndex
) -> timestamp_parser.PackedTimestamps:
    """Parse the cells of `binding` into packed timestamps, applying the mapping's `format` and `am_pm`."""
    date_format = binding.source.format

    def apply_meridiem(cells: pl.Series) -> pl.Series:
        if mapping.am_pm:
            return date_formats.normalize_meridiem(cells, mapping.am_pm, date_format)
        return cells

    def apply_format(cells: pl.Series) -> pl.Series:
        if date_format and sheet is not None:
            return date_formats.normalize_workbook_dates(
                cells, date_format, date_index.is_buddhist, is_joined=bool(binding.joined_headers)
            )
        if date_format:
            return date_formats.normalize_dates(cells, date_format, date_index.is_buddhist)
        return cells

    if binding.time_header:
        combined = timestamp_parser.parse_timestamps(
            apply_format(apply_meridiem(block[binding.block_column])),
            apply_meridiem(block[f"c{binding.time_header.index}"]),
            date_index,
        )
        # Two columns that are not a day and a time may be a month and its day.
        if not binding.joined_headers or combined.packed.null_count() < block.height:
            return combined
    raw_cells = apply_meridiem(extract_cells(block, binding, sheet))
    cells = apply_format(raw_cells)
    if binding.period_bound:
        texts = dict(zip(raw_cells, cells, strict=True))
        days = {
            text: _parse_period_bounds(text, normalized_text, date_format, date_index.is_buddhist)
            for text, normalized_text in texts.items()
            if text
        }
        cells = pl.Series(
            [days[text][binding.period_bound == "last"] if text else None for text in raw_cells], dtype=pl.String
        )
    return timestamp_parser.parse_timestamps(cells, None, date_index)


def _parse_period_bounds(
    text: str, normalized_text: str | None, date_format: str | None, is_buddhist: bool
) -> tuple[str | None, str | None]:
    """Return the first and last day of `text`. `date_format` may describe the whole text or each of its two dates."""
    if normalized_text is None and date_format:
        pairs = (
            date_formats.normalize_dates(pl.Series(pair), date_format, is_buddhist)
            for pair in period_parser.list_range_splits(text)
        )
        first_day, last_day = next((pair for pair in pairs if not pair.has_nulls()), (None, None))
        if last_day and not date_formats.has_day_directive(date_format):
            last_day = (period_parser.parse_month_range(last_day, is_buddhist) or (None, None))[1]
        return first_day, last_day
    return (
        period_parser.parse_date_range(normalized_text or "", is_buddhist)
        or period_parser.parse_month_range(normalized_text or "", is_buddhist)
        or (None, None)
    )
