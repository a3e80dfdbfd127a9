"""Conversion of a Parquet file to comma-separated text."""

import re
import tempfile
from pathlib import Path
from typing import IO

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from kilnledger.pipelines.config import limits
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.readers import size_checks
from kilnledger.pipelines.ingest.readers.archives import HEAD_BYTES
from kilnledger.pipelines.ingest.readers.delimited import TextTable
from kilnledger.pipelines.ingest.readers.line_parser import build_width_error
from kilnledger.pipelines.text import quote_value

BATCH_CELLS = 100_000
MAX_EPOCH_SECONDS = 200_000 * 365 * 86_400
"""Polars formats dates up to the year 262,142."""
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_FIXED_OFFSET = re.compile(r"[+-]\d\d:?\d\d")
_CONVERSION_ERRORS = (pa.ArrowException, pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)


def convert_parquet(name: str, path: Path, scratch_directory: Path, limit: limits.DatasetLimit | None) -> TextTable:
    """Convert the file at `path`. Without a `limit` no dataset reads it, so only HEAD_BYTES are converted."""
    try:
        with path.open("rb") as stream, tempfile.NamedTemporaryFile(dir=scratch_directory, delete=False) as target:
            _write_csv(pq.ParquetFile(stream), target, limit)
    except _CONVERSION_ERRORS as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise InputError(f"is a damaged Parquet file ({str(error)[:120]}). Export it again.") from None
    return TextTable(name, Path(target.name), file_format="parquet")


def _write_csv(source: pq.ParquetFile, target: IO[bytes], limit: limits.DatasetLimit | None) -> None:
    metadata = source.metadata
    if metadata.num_columns > limits.MAX_COLUMNS:
        raise build_width_error(None)
    row_counter = None
    if limit:
        row_counter = size_checks.RowCounter(limit)
        row_counter.add_counts(metadata.num_rows)
    row_groups = map(metadata.row_group, range(metadata.num_row_groups))
    size_checks.ExtractionBudget(limits.MAX_UNPACKED_BYTES).require_bytes(
        sum(row_group.total_byte_size for row_group in row_groups)
    )
    batch_size = max(1, BATCH_CELLS // max(1, metadata.num_columns))
    for index, batch in enumerate(source.iter_batches(batch_size)):
        columns = zip(batch.schema.names, batch.columns, strict=True)
        frame = pl.DataFrame([_format_column(name, values).alias(name) for name, values in columns])
        byte_count = target.write(frame.write_csv(include_header=index == 0).encode())
        if row_counter:
            row_counter.add_counts(0, byte_count)
        elif target.tell() > HEAD_BYTES:
            break


def _format_column(name: str, values: pa.Array) -> pl.Series:
    """Return `values` as single-line strings. Nested, binary and duration values become null."""
    if pa.types.is_nested(values.type):
        return _create_null_column(len(values))
    if pa.types.is_decimal(values.type):
        # Polars panics on decimal256.
        return _mark_as_typed_numbers(pl.Series(values.cast(pa.string())))
    if pa.types.is_date(values.type) or pa.types.is_timestamp(values.type):
        _require_supported_years(name, values)
    if pa.types.is_timestamp(values.type) and _FIXED_OFFSET.fullmatch(values.type.tz or ""):
        # Polars accepts only named time zones.
        return pl.Series(pc.local_timestamp(values)).cast(pl.String) + str(values.type.tz)
    column = pl.Series(values)
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Duration):
        return _create_null_column(len(values))
    if column.dtype.is_float():
        return _mark_as_typed_numbers(column.cast(pl.String))
    return column.cast(pl.String).str.replace_all(r"[\r\n]", " ")


def _create_null_column(row_count: int) -> pl.Series:
    return pl.Series([None] * row_count, dtype=pl.String)


def _mark_as_typed_numbers(numbers: pl.Series) -> pl.Series:
    """Append an exponent to each fraction, so that the point of 1.436 is never parsed as a thousands separator."""
    return numbers.str.replace(r"\.0+$", "").str.replace(r"^(-?\d+\.\d+)$", "${1}e0")


def _require_supported_years(name: str, values: pa.Array) -> None:
    """Raise InputError for a date so distant that Polars would panic when formatting it."""
    if pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("s"))
    max_ticks = MAX_EPOCH_SECONDS * _TICKS_PER_SECOND[values.type.unit]
    for ticks in pc.min_max(values.cast(pa.int64())).as_py().values():
        if ticks is not None and abs(ticks) > max_ticks:
            raise InputError(
                f"has an out-of-range date in the column {quote_value(name)}. "
                "Correct it, or export the file without it."
            )
