"""Frame operations that bypass Polars' query engine, whose fixed cost exceeds the work on a project's small tables."""

from collections.abc import Collection
from typing import Any

import polars as pl


def filter_rows(frame: pl.DataFrame, mask: pl.Series) -> pl.DataFrame:
    """Return the rows of `frame` where `mask` is true. That is most often all of them, or none."""
    true_count = mask.sum()
    if true_count == frame.height:
        return frame
    if not true_count:
        return frame.clear()
    return pl.DataFrame([column.filter(mask) for column in frame])


def filter_equal(frame: pl.DataFrame, **values: object) -> pl.DataFrame:
    """Return the rows of `frame` that have each of `values` in the column of its name."""
    for name, value in values.items():
        frame = filter_rows(frame, frame[name] == value)
    return frame


def drop_null_rows(frame: pl.DataFrame, column: str) -> pl.DataFrame:
    """Return the rows of `frame` that have a value in `column`."""
    null_count = frame[column].null_count()
    if not null_count:
        return frame
    if null_count == frame.height:
        return frame.clear()
    return frame.drop_nulls(column)


def drop_columns(frame: pl.DataFrame, *names: str) -> pl.DataFrame:
    """Return `frame` without those of `names` that it has."""
    return frame[[name for name in frame.columns if name not in names]]


def set_columns(frame: pl.DataFrame, columns: Collection[pl.Series | pl.Expr]) -> pl.DataFrame:
    """Return `frame.with_columns(columns)`."""
    series = [column for column in columns if isinstance(column, pl.Series)]
    if len(series) < len(columns):
        return frame.with_columns(columns)
    by_name = {column.name: column for column in (*frame.get_columns(), *series)}
    return pl.DataFrame(list(by_name.values()))


def repeat_value(name: str, value: object, dtype: pl.DataType | type[pl.DataType], row_count: int) -> pl.Series:
    """Return the column `name`, with `value` in each of `row_count` rows."""
    return pl.Series(name, [value], dtype).new_from_index(0, row_count)


def collect_distinct(values: pl.Series) -> set[Any]:
    """Return the distinct non-null `values`."""
    if values.null_count() == len(values):
        return set()
    if not values.has_nulls() and (values == values[0]).all():
        return {values[0]}
    return set(values.unique().to_list()) - {None}
