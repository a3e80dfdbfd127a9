"""A fast path for logs, which parses numbers directly from bytes.

It applies only to chunks that need no cleaning, so the result equals that of the text path.
"""

import math

import polars as pl

from kilnledger.pipelines.ingest.columns.table_layout import ColumnBinding, TableLayout
from kilnledger.pipelines.ingest.parsers.cell_parsing import CellParser
from kilnledger.pipelines.ingest.parsers.number_parser import SAMPLE_CELL_COUNT
from kilnledger.pipelines.ingest.readers.text_chunks import TextChunk
from kilnledger.validation.pandera_runner import compute_min_max


def try_parse_chunk(
    chunk: TextChunk, layout: TableLayout, cell_parser: CellParser, width: int
) -> tuple[pl.DataFrame, pl.DataFrame] | None:
    """Return the typed block and its times, or None if `chunk` needs the text path."""
    bindings = _list_fast_path_bindings(layout, cell_parser)
    if not bindings:
        return None
    parsers = {binding.block_column: cell_parser.get_number_parser(binding) for binding in bindings}
    sample_rows = chunk.split_first_lines(SAMPLE_CELL_COUNT)
    if not sample_rows:
        return None
    sample = {
        binding.block_column: [cell for row in sample_rows for cell in row[binding.headers[0].index :][:1] if cell]
        for binding in bindings
    }
    marks = {column_name: parser.infer_mark(sample[column_name]) for column_name, parser in parsers.items()}
    decimal_mark = "," if "," in marks.values() else "."
    dtypes: dict[str, pl.DataType] = {
        column_name: pl.Float64() for column_name, mark in marks.items() if mark == decimal_mark
    }
    dtypes |= {
        column_name: pl.Int64()
        for column_name, mark in marks.items()
        if not mark and _has_only_integers(sample[column_name])
    }
    block = chunk.parse_typed_block(width, dtypes, decimal_mark) if dtypes else None
    if block is None or not _is_clean_block(block, chunk, layout, list(dtypes), decimal_mark):
        return None
    times = cell_parser.parse_times(block, layout)
    if times["timestamp.at"].has_nulls():
        return None
    for column_name in dtypes:
        parsers[column_name].proven_marks.update(marks[column_name] or ())
    return block, times


def _list_fast_path_bindings(layout: TableLayout, cell_parser: CellParser) -> list[ColumnBinding]:
    """Return the numeric bindings whose raw text nothing else needs."""
    mapping = cell_parser.mapping
    number_bindings = layout.get_bindings("number")
    if not cell_parser.dataset.is_log or mapping.long:
        return []
    used_headers = [header for binding in layout.bindings.values() for header in binding.headers]
    used_headers += layout.operand_headers
    used_headers += filter(None, map(layout.find_header, (*mapping.keep, *mapping.drop)))
    used_headers += [
        header
        for binding in number_bindings
        for header, _ in cell_parser.quality_flags.find_quality_columns(binding, layout)
    ]
    return [
        binding
        for binding in number_bindings
        if not (binding.summed_headers or binding.source.values) and used_headers.count(binding.headers[0]) == 1
    ]


def _has_only_integers(cells: list[str]) -> bool:
    return not pl.Series(cells, dtype=pl.String).cast(pl.Int64, strict=False).has_nulls()


def _is_clean_block(
    block: pl.DataFrame, chunk: TextChunk, layout: TableLayout, typed_columns: list[str], decimal_mark: str
) -> bool:
    if any(block[name].null_count() < block.height for name in block.columns[1 + layout.named_width :]):
        return False
    if not all(math.isfinite(bound) for name in typed_columns for bound in compute_min_max(block[name]) or ()):
        return False
    if decimal_mark == "." or b"." not in chunk.data:
        return True
    # With a decimal comma, Polars also accepts a point, which may be a thousands separator.
    text_point_counts = block.select(pl.col(pl.String).str.count_matches(".", literal=True).sum()).row(0)
    return bool(sum(text_point_counts) == chunk.data.count(b"."))
