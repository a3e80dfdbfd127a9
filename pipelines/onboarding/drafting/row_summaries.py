"""Short summaries of a file's rows as they were parsed."""

import datetime as dt
from dataclasses import dataclass

import polars as pl

from kilnledger.pipelines.text import format_truncated_list
from kilnledger.validation.schemas.dataset_spec import Dataset

PREVIEW_ROW_COUNT = 5


@dataclass(frozen=True)
class RowSummary:
    """The first rows, date range and totals of one dataset's parsed rows."""

    file: str
    dataset: str
    rows: int
    columns: list[str]
    first_rows: list[list[str]]
    first_day: dt.date | None
    last_day: dt.date | None
    totals: list[str]
    """A sum for each amount, and a range for each other number."""


def summarize_by_file(frame: pl.DataFrame, dataset: Dataset, timezone: str) -> list[RowSummary]:
    """Return one summary per source file in `frame`, with times in `timezone`."""
    return [summarize_rows(rows, dataset, timezone) for rows in frame.partition_by("source_file")]


def to_local_time(frame: pl.DataFrame, timezone: str) -> pl.DataFrame:
    """Convert every UTC column of `frame` to naive local time in `timezone`."""
    return frame.with_columns(
        pl.col(pl.Datetime("us", "UTC")).dt.convert_time_zone(timezone).dt.replace_time_zone(None)
    )


def summarize_rows(frame: pl.DataFrame, dataset: Dataset, timezone: str) -> RowSummary:
    """Summarize `frame`, previewing the first rows of its first file."""
    names = [name for name in dataset.columns if frame[name].null_count() < frame.height]
    rows = to_local_time(frame.select(names), timezone)
    date_bounds = [
        day
        for name in names
        if dataset.columns[name].kind in ("date", "instant")
        for day in (rows[name].cast(pl.Date).min(), rows[name].cast(pl.Date).max())
        if isinstance(day, dt.date)
    ]
    files = sorted(frame["source_file"].unique())
    first_file_indexes = (frame["source_file"] == files[0]).arg_true()
    preview_rows = rows[
        first_file_indexes.gather(frame["source_line"].gather(first_file_indexes).arg_sort().head(PREVIEW_ROW_COUNT))
    ]
    return RowSummary(
        format_truncated_list(files, max_items=2),
        dataset.name,
        frame.height,
        names,
        [[_format_cell(cell) for cell in row] for row in preview_rows.rows()],
        min(date_bounds, default=None),
        max(date_bounds, default=None),
        [line for name in names if dataset.columns[name].kind == "number" for line in _format_totals(rows, name)],
    )


def _format_totals(rows: pl.DataFrame, name: str) -> list[str]:
    if name == "quantity":
        sums = rows.group_by("fuel", "unit", maintain_order=True).agg(pl.col(name).sum())
        return [f"{fuel} {_format_cell(total)} {unit} in all" for fuel, unit, total in sums.rows()]
    if name.endswith(("_t", "_km", "consumed_kwh", "generated_kwh")):
        return [f"{name} {_format_cell(rows[name].sum())} in all"]
    return [f"{name} from {_format_cell(rows[name].min())} to {_format_cell(rows[name].max())}"]


def _format_cell(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:,.3f}".rstrip("0").rstrip(".")
    return "" if cell is None else str(cell)
