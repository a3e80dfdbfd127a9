"""Applies a scenario's changes to the readings of the flare log."""

from collections.abc import Iterable, Sequence

import polars as pl

from kilnledger.pipelines.emissions.ams_iii_k.flare.log_readings import MAX_IN_MEMORY_ROWS, Readings
from kilnledger.pipelines.emissions.changed_inputs import build_value_expression, match_rows
from kilnledger.pipelines.emissions.interface import LogChange
from kilnledger.validation.replacements import ExcludeRows, LogGap, ReplaceValues


def select_changes_between(changes: Iterable[LogChange], starts_us: int, ends_us: int) -> list[LogChange]:
    """Return the `changes` that can affect a reading from `starts_us` until `ends_us`."""
    selected = []
    for change in changes:
        if not isinstance(change, LogGap) or any(
            start < ends_us and end > starts_us for start, end in change.intervals
        ):
            selected.append(change)
    return selected


def apply_log_changes(readings: Readings, flare: str, changes: Sequence[LogChange]) -> Readings:
    """Return the readings of `flare` with `changes` applied."""
    source, signals = readings.source, readings.source.collect_schema()
    is_removed = pl.lit(False)
    for change in changes:
        if isinstance(change, ReplaceValues) and change.column in signals:
            source = source.with_columns(build_value_expression(change, signals[change.column]))
    for change in changes:
        if isinstance(change, ExcludeRows):
            is_removed |= match_rows(change)
        elif isinstance(change, LogGap) and change.flare_id in (None, flare):
            in_gap = match_intervals(change.intervals)
            source = source.with_columns(pl.when(~in_gap).then(name) for name in change.signals if name in signals)
            if not change.signals:
                is_removed |= in_gap
    source = source.filter(~is_removed)
    if readings.row_count >= MAX_IN_MEMORY_ROWS:
        return Readings(source, source.select(pl.len()).collect(engine="streaming").item())
    rows = source.collect()
    return Readings(rows.rechunk().lazy(), rows.height)


def match_intervals(intervals: Iterable[tuple[int, int]]) -> pl.Expr:
    """Return an expression for whether a reading's timestamp is in one of `intervals`, which may overlap."""
    starts, ends = [], []
    for start, end in intervals:
        starts.append(start)
        ends.append(end)
    timestamp = pl.col("timestamp").to_physical()
    started_count = pl.lit(pl.Series(starts, dtype=pl.Int64).sort()).search_sorted(timestamp, "right")
    ended_count = pl.lit(pl.Series(ends, dtype=pl.Int64).sort()).search_sorted(timestamp, "right")
    return started_count > ended_count
