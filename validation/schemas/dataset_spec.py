"""The declaration of a dataset: a pandera model, and the metadata that ingest needs."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Literal

import polars as pl

from kilnledger.validation.pandera_api import pa

ColumnKind = Literal["text", "number", "date", "instant"]
ColumnSet = tuple[str, ...]


def define_column(description: str, unit: str | None = None, *, optional: bool = False, **checks: Any) -> Any:
    """Return a pandera field that also carries its `description` and `unit`."""
    return pa.Field(description=description, nullable=optional, metadata={"unit": unit}, **checks)


def evaluate_row_rule(data: pa.PolarsData, condition: pl.Expr) -> pl.LazyFrame:
    """Evaluate a cross-column `condition`. Nulls pass, because missing values have their own check."""
    return data.lazyframe.select(condition.fill_null(True))


@dataclass(frozen=True)
class Column:
    """The type, unit and description of one dataset column."""

    name: str
    kind: ColumnKind
    dtype: pl.DataType
    unit: str | None
    description: str
    required: bool
    choices: tuple[str, ...]


@dataclass(frozen=True)
class Dataset:
    """A dataset's pandera model and ingest metadata."""

    name: str
    description: str
    model: type[pa.DataFrameModel]
    column_sets: tuple[ColumnSet, ...] = ()
    """Alternative sets of columns, of which each row must fill one."""
    is_credited: bool = False
    """Whether an extra row means more credits, so that a suspected duplicate counts once."""
    spans_years: bool = False
    """Whether a row can affect years other than that of its own date."""
    is_log: bool = False
    """Whether it is a logger's series, in which a bad cell gets a conservative value and does not block the year."""
    amount_column: str | None = None
    """The column that a generic header such as `Weight (kg)` or `kWh` maps to."""

    @cached_property
    def schema(self) -> pa.DataFrameSchema:
        """The pandera schema of `model`."""
        return self.model.to_schema()

    @cached_property
    def columns(self) -> dict[str, Column]:
        """The metadata of each column, by name."""
        return {name: _build_column(name, field) for name, field in self.schema.columns.items()}

    def list_columns(self, *kinds: ColumnKind) -> list[str]:
        """Return the names of the columns whose kind is one of `kinds`."""
        return [name for name, column in self.columns.items() if column.kind in kinds]

    @property
    def required_columns(self) -> list[str]:
        """The names of the non-nullable columns."""
        return [name for name, column in self.columns.items() if column.required]

    @property
    def net_mass_column(self) -> str | None:
        """The mass column that is derived from gross_t and tare_t, if a row has only those."""
        if "gross_t" in self.columns:
            return self.amount_column
        return None

    def list_missing_columns(self, present: set[str]) -> list[str]:
        """Describe the required columns that are not in `present`."""
        missing_columns = [name for name in self.required_columns if name not in present]
        if self.is_log and present.intersection(self.list_columns("number")):
            # Another logger's file may hold the other signals.
            missing_columns = [name for name in missing_columns if self.columns[name].kind != "number"]
        if self.column_sets and not any(present.issuperset(column_set) for column_set in self.column_sets):
            missing_columns.append(" or ".join(" + ".join(column_set) for column_set in self.column_sets))
        return missing_columns


def _build_column(name: str, field: Any) -> Column:
    dtype = field.dtype.type
    dtype = dtype() if isinstance(dtype, type) else dtype
    kinds: dict[Any, ColumnKind] = {pl.Float64: "number", pl.Date: "date", pl.Datetime: "instant"}
    choices = [value for check in field.checks for value in (check.statistics or {}).get("allowed_values", ())]
    kind = kinds.get(dtype.base_type(), "text")
    return Column(name, kind, dtype, field.metadata["unit"], field.description, not field.nullable, tuple(choices))


def create_empty_frame(dataset: Dataset) -> pl.DataFrame:
    """Return an empty frame with the ingested schema of `dataset`."""
    return _build_empty_frame(dataset).clone()


@cache
def _build_empty_frame(dataset: Dataset) -> pl.DataFrame:
    schema = {name: column.dtype for name, column in dataset.columns.items()}
    if dataset.is_log:
        schema |= {"spacing_s": pl.Float64(), "has_analyser": pl.Boolean()}
    schema |= {"source_file": pl.Categorical() if dataset.is_log else pl.String(), "source_line": pl.UInt32()}
    return pl.Schema(schema | ({"signals": pl.UInt8()} if dataset.is_log else {})).to_frame()
