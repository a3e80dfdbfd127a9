"""Row-level validation: runs a dataset's pandera model and returns all failures at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import polars as pl

from kilnledger.validation.pandera_api import SchemaErrors, ValidationDepth, config_context, pa
from kilnledger.validation.schemas.dataset_spec import Dataset

_BOUND_MESSAGES = {
    "greater_than": "must be above {min_value:,}",
    "greater_than_or_equal_to": "must be at least {min_value:,}",
    "less_than": "must be below {max_value:,}",
    "less_than_or_equal_to": "must be at most {max_value:,.0f}",
}


@dataclass(frozen=True)
class RowFailure:
    """The indexes of the rows that violate one rule. `column` is None for a cross-column rule."""

    column: str | None
    rule: str
    rows: pl.Series


def find_row_failures(dataset: Dataset, frame: pl.DataFrame) -> Iterator[RowFailure]:
    """Yield every rule that rows of `frame` violate. A log's frame may omit columns.

    `frame` must be eager, because pandera checks no values on a LazyFrame.
    """
    present_columns = {name: frame[name] for name in frame.columns if name in dataset.columns}
    filled = {name for name, values in present_columns.items() if values.null_count() < len(values)}
    with_rules = {name for name in filled if dataset.schema.columns[name].checks}
    checked = [name for name in present_columns if name in with_rules or dataset.columns[name].required]
    schema = _drop_schema_columns(dataset, tuple(name for name in dataset.columns if name not in checked))
    yield from _run_pandera(dataset, schema, frame.select(present_columns.keys()))
    if dataset.column_sets and not any(
        all(not present_columns[name].has_nulls() for name in column_set) for column_set in dataset.column_sets
    ):
        completeness_masks = [
            pl.all_horizontal(pl.col(*column_set).is_not_null()) for column_set in dataset.column_sets
        ]
        unfilled = frame.select(~pl.any_horizontal(completeness_masks)).to_series().arg_true()
        if unfilled.len():
            in_use = [
                column_set for column_set in dataset.column_sets if filled.issuperset(column_set)
            ] or dataset.column_sets
            yield RowFailure(
                None, "the row needs " + ", or ".join(" + ".join(column_set) for column_set in in_use), unfilled
            )


def _run_pandera(dataset: Dataset, schema: pa.DataFrameSchema, frame: pl.DataFrame) -> Iterator[RowFailure]:
    try:
        # Override PANDERA_VALIDATION_ENABLED and PANDERA_VALIDATION_DEPTH, which other software may have set.
        with config_context(validation_enabled=True, validation_depth=ValidationDepth.SCHEMA_AND_DATA):
            schema.validate(frame, lazy=True)
    except SchemaErrors as errors:
        for error in errors.schema_errors:
            if error.check_output is None:
                raise
            output = error.check_output.lazy().collect().to_series().fill_null(True)
            name = error.schema.name if error.schema.name in dataset.columns else None
            unit = dataset.columns[name].unit if name else None
            yield RowFailure(name, _describe_check(error.check, unit), (~output).arg_true())


def compute_min_max(values: pl.Series) -> tuple[float, float] | None:
    """Return the minimum and maximum, both NaN if any value is. NumPy is several times faster at this."""
    non_null = (values.drop_nulls() if values.has_nulls() else values).to_numpy()
    return (float(non_null.min()), float(non_null.max())) if len(non_null) else None


@cache
def _drop_schema_columns(dataset: Dataset, columns: tuple[str, ...]) -> pa.DataFrameSchema:
    """Return the schema without `columns`. An optional column with no value or no rule needs no check."""
    return dataset.schema.remove_columns(list(columns))


def _describe_check(check: Any, unit: str | None) -> str:
    if isinstance(check, str):
        return "needs a value"
    if check.name == "isin":
        return "must be one of " + ", ".join(check.statistics["allowed_values"])
    if check.name in _BOUND_MESSAGES:
        return f"{_BOUND_MESSAGES[check.name].format(**check.statistics)} {unit or ''}".strip()
    return str(check.error)
