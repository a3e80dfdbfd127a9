"""Time ranges such as 07:00-07:59. The row's timestamp is the start of the range."""

import re
from dataclasses import dataclass

import polars as pl

from kilnledger.pipelines.ingest.columns.header_parser import TIME_RANGE_PATTERN

_RANGE_CELL_PATTERN = (
    rf"(?i)^(?P<day>(?:.*?[\sT_,])?){TIME_RANGE_PATTERN}\s*(?P<zone>(?:Z|UTC|GMT)?\s*(?:[+-][0-9:]{{2,5}})?)\s*$"
)
_RANGE_PREFILTER_PATTERN = (
    r"[0-9][:h][0-9]{2}[^0-9:.+][^+]*[0-9][:h][0-9]{2}|[0-9]\.[0-9]{2} ?\p{Pd} ?[0-9]+\.[0-9]{2}$"
)
_NEGATIVE_OFFSET_PATTERN = r"^(?:0?[0-9]|1[0-2]):(?:00|30)$"
"""The digits after the minus sign of a UTC offset that is in real use."""
_ISO_OFFSET_PATTERN = re.compile(r".*[0-9]:[0-9]{2}:[0-9.,]+ ?[+-][0-9]{2}:[03]0")
"""A time with seconds followed by one without is not a range. This is a fast exit for logs."""


@dataclass
class TimeRangeParser:
    """Per-table state, since only the other cells show whether 07:00-08:00 is a range or a UTC offset."""

    has_ranges: bool = False
    """Whether the table's times are ranges."""
    has_offsets: bool = False

    def replace_ranges_with_starts(self, cells: pl.Series) -> pl.Series:
        """Return `cells` with each time range replaced by its start."""
        first_cell = next(filter(None, cells.head(50).to_list()), "")
        if _ISO_OFFSET_PATTERN.fullmatch(first_cell) and not self.has_ranges:
            return cells
        distinct = cells.filter(cells.str.contains(_RANGE_PREFILTER_PATTERN)).unique()
        groups = (
            distinct.str.extract_groups(_RANGE_CELL_PATTERN)
            .struct.unnest()
            .with_columns(cell=distinct)
            .drop_nulls("start")
        )
        groups = groups.with_columns(may_be_offset=_is_possible_offset())
        if groups.height and not (self.has_ranges or self.has_offsets):
            self.has_offsets = groups["may_be_offset"].all() and _has_constant_offsets(groups)
        ranges = groups.filter(~pl.col("may_be_offset")) if self.has_offsets else groups
        if ranges.is_empty():
            return cells
        self.has_ranges = True
        return cells.replace(ranges["cell"], ranges.select(_build_start_time()).to_series())


def _is_possible_offset() -> pl.Expr:
    is_minus = pl.col("dash").is_in(["-", " -", "−", " −"]) & pl.col("end_day").is_null()
    return (
        is_minus
        & pl.col("end").str.contains(_NEGATIVE_OFFSET_PATTERN)
        & pl.col("end_half").is_null()
        & (pl.col("zone") == "")
    )


def _extract_hour(name: str) -> pl.Expr:
    return pl.col(name).str.extract("^([0-9]+)").cast(pl.Int32)


def _has_constant_offsets(groups: pl.DataFrame) -> bool:
    """Return whether the end times are UTC offsets, which stay constant while range ends track their starts."""
    start, end = (
        _extract_hour(name) * 60 + pl.col(name).str.extract("[:h.]([0-9]{2})").cast(pl.Int32)
        for name in ("start", "end")
    )
    times = groups.select(start=start, end=end).unique()
    if times.select((pl.col("end") - pl.col("start")).is_between(1, 60).all()).item():
        return times["start"].n_unique() > times["end"].n_unique()
    is_one_to_one = times["start"].n_unique() == times["end"].n_unique() == times.height > 1
    return not (is_one_to_one and (times["end"] > times["start"]).sum() >= times.height - 1)


def _build_start_time() -> pl.Expr:
    """Build the start time, inferring its meridiem: AM in 11:00-12:00 PM, and PM in 7:00-8:00 PM."""
    end_is_pm = pl.col("end_half").str.to_lowercase().str.starts_with("p")
    crosses_twelve = _extract_hour("start") % 12 > _extract_hour("end") % 12
    implied_meridiem = (
        pl.when(end_is_pm != crosses_twelve).then(pl.lit("PM")).when(end_is_pm == crosses_twelve).then(pl.lit("AM"))
    )
    meridiem = pl.coalesce("start_half", implied_meridiem)
    return pl.concat_str(
        pl.col("day") + pl.col("start"), meridiem, "zone", separator=" ", ignore_nulls=True
    ).str.strip_chars()
