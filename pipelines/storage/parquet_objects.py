"""Deterministic Parquet serialization: the same rows in the same chunks always produce the same bytes."""

import io
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from kilnledger.pipelines.config.file_inventory import hash_file
from kilnledger.pipelines.storage.object_store import ObjectStore, use_temporary_sibling
from kilnledger.validation.frames import repeat_value, set_columns

ROW_GROUP_SIZE = 2**18
MAX_CHUNK_COUNT = 8
KEY_COLUMNS = {"project_id": pl.Categorical(), "year": pl.Int32()}

RowChunk = tuple[pl.DataFrame, Mapping[str, Any]]
"""A frame, and the columns that are constant across its rows. A column in neither is null."""


def put_keyed_frame(store: ObjectStore, project_id: str, year: int, frame: pl.DataFrame) -> str:
    """Store `frame` with the `project_id` and `year` columns that the warehouse needs, and return its object name."""
    keys = {"project_id": project_id, "year": year}
    key_columns = [repeat_value(name, value, KEY_COLUMNS[name], frame.height) for name, value in keys.items()]
    content = io.BytesIO()
    set_columns(frame, key_columns).rechunk().write_parquet(content, compression="lz4", statistics=False)
    return store.put_bytes(project_id, content.getvalue(), "parquet")


def build_keyed_schema_frame(frame: pl.DataFrame) -> pl.DataFrame:
    """Return an empty frame with the columns of `frame` and the key columns."""
    return frame.clear().with_columns(pl.Series(name, dtype=dtype) for name, dtype in KEY_COLUMNS.items())


def put_chunks(
    store: ObjectStore,
    project_id: str,
    schema_frame: pl.DataFrame,
    chunks: Iterable[RowChunk],
    nullable_columns: Collection[str],
) -> str:
    """Stream `chunks` into one object with the columns of `schema_frame`, and return its name.

    This uses Arrow, whose delta encoding of timestamps and line numbers halves a log's size. Nullable columns are
    slower to write.
    """
    schema = pa.schema(
        field.with_nullable(field.name in nullable_columns) for field in schema_frame.clear().to_arrow().schema
    )
    delta_columns = [name for name in ("timestamp", "source_line") if name in schema.names]
    dictionary_type_tests = (pa.types.is_dictionary, pa.types.is_large_string, pa.types.is_floating)
    options = {
        "compression": "lz4",
        "use_dictionary": [
            schema_field.name
            for schema_field in schema
            if schema_field.name != "spacing_s" and any(is_type(schema_field.type) for is_type in dictionary_type_tests)
        ],
        "column_encoding": dict.fromkeys(delta_columns, "DELTA_BINARY_PACKED"),
        "write_statistics": [name for name in (*KEY_COLUMNS, "timestamp") if name in schema.names],
        "write_batch_size": 2**16,
    }
    with use_temporary_sibling(store.get_object_path(project_id, "new")) as temporary_path:
        with temporary_path.open("wb") as stream, pq.ParquetWriter(stream, schema, **options) as writer:
            for row_group in _iter_row_groups(schema_frame, schema, chunks):
                writer.write_table(row_group)
        name = f"{hash_file(temporary_path)}.parquet"
        temporary_path.replace(store.get_object_path(project_id, name))
    return name


def get_frame(store: ObjectStore, project_id: str, name: str) -> pl.DataFrame:
    """Load the Parquet object `name`, after verifying its hash."""
    return pl.read_parquet(store.get_verified_path(project_id, name).read_bytes())


def _iter_row_groups(schema_frame: pl.DataFrame, schema: pa.Schema, chunks: Iterable[RowChunk]) -> Iterator[pa.Table]:
    dtypes = schema_frame.schema
    group: list[pa.Table] = []
    row_count = 0
    for frame, constants in chunks:
        for frame_slice in frame.iter_slices(ROW_GROUP_SIZE):
            if row_count + frame_slice.height > ROW_GROUP_SIZE:
                yield _concat_tables(group)
                group, row_count = [], 0
            columns = [_build_arrow_column(field, dtypes[field.name], frame_slice, constants) for field in schema]
            group.append(pa.Table.from_arrays(columns, schema=schema))
            row_count += frame_slice.height
    if group:
        yield _concat_tables(group)


def _concat_tables(tables: Sequence[pa.Table]) -> pa.Table:
    """Return `tables` as one. Parquet's encoders have a fixed cost for each chunk, so many chunks are combined."""
    table = pa.concat_tables(tables)
    if len(tables) > MAX_CHUNK_COUNT:
        return table.unify_dictionaries().combine_chunks()
    return table.unify_dictionaries()


def _build_arrow_column(
    field: pa.Field, dtype: pl.DataType, frame: pl.DataFrame, constants: Mapping[str, Any]
) -> pa.Array:
    if field.name not in constants and field.name in frame.columns:
        return frame[field.name].rechunk().to_arrow()
    value = constants.get(field.name)
    if value is None:
        return pa.nulls(frame.height, field.type)
    if pa.types.is_dictionary(field.type):
        indexes = _build_constant_array(0, pl.UInt32()).slice(0, frame.height)
        return pa.DictionaryArray.from_arrays(indexes, pl.Series([value], dtype=pl.String).to_arrow(), safe=False)
    return _build_constant_array(value, dtype).slice(0, frame.height)


@lru_cache(maxsize=8)
def _build_constant_array(value: Hashable, dtype: pl.DataType) -> pa.Array:
    """Return `value` repeated for a whole row group. PyArrow's own constructors would import pandas."""
    return repeat_value("", value, dtype, ROW_GROUP_SIZE).to_arrow()
