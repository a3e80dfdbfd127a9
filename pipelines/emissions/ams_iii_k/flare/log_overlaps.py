"""Finds the days on which the readings of two logs interleave in one signal of one flare."""

from typing import TypedDict

import numpy as np
import polars as pl

from kilnledger.pipelines.emissions.ams_iii_k.flare.log_readings import LogProfile, Readings

MIN_ALTERNATIONS_PER_DAY = 12
"""Two logs overlap on a day if their readings alternate this often. Files that only adjoin do not."""
SECOND_US = 1_000_000
_LINE = pl.col("source_line").cast(pl.Int64)
_FILE = pl.col("source_file").to_physical()
_INSTANT_US = pl.col("timestamp").to_physical()
_STEP_US = _INSTANT_US.diff()
_IN_OTHER_FILE = _FILE.ne(_FILE.shift())


class LogOverlap(TypedDict):
    """Days on which two logs both supply one signal of one flare."""

    signal: str
    days: list[int]
    """Offsets from the subperiod's first day."""
    hours: float
    places: list[str]
    """A file and line of each log."""
    file: str
    line: int


def find_log_overlaps(
    readings: Readings, survey: LogProfile, origins: pl.DataFrame, days: pl.DataFrame
) -> list[LogOverlap]:
    """Return the overlaps in `readings`.

    `origins` has each reading's timestamp, file and line, which is enough to rule out most logs.
    """
    if not _may_interleave(origins):
        return []
    columns = ("timestamp", "source_file", "source_line", "spacing_s")
    alternations: dict[str, list[pl.DataFrame]] = {name: [] for name in survey.signals}
    for chunk in readings.iter_batches(*columns, *survey.signals):
        for name in survey.signals:
            alternations[name].append(
                _count_daily_alternations(chunk.select(columns).filter(chunk[name].is_not_null()), days)
            )
    logs = []
    for name, frames in alternations.items():
        by_day = pl.concat(frames).filter(pl.col("turns") >= MIN_ALTERNATIONS_PER_DAY)
        if by_day.height:
            file, line, other = by_day.select("source_file", "source_line", "other").row(0)
            on_days = by_day["day"].unique().sort().to_list()
            hours = float(by_day["hours"].sum())
            locations = [other, f"{file} line {line}"]
            logs.append(LogOverlap(signal=name, days=on_days, hours=hours, places=locations, file=file, line=line))
    return logs


def _may_interleave(origins: pl.DataFrame) -> bool:
    line = pl.col("source_line")
    changes, backward = origins.select(changes=_IN_OTHER_FILE.sum(), backward=(line < line.shift()).sum()).row(0)
    if changes >= MIN_ALTERNATIONS_PER_DAY or MIN_ALTERNATIONS_PER_DAY <= backward < 0.9 * origins.height:
        return True
    sample_indexes = np.arange(0, origins.height - 4, origins.height // 500 + 1)[:, None] + np.arange(5)
    steps = np.diff(origins["timestamp"].to_physical().gather(sample_indexes.ravel()).to_numpy().reshape(-1, 5))
    return bool(((steps[:, :2] == steps[:, 2:]).all(axis=1) & (steps[:, 0] != steps[:, 1])).sum() >= 3)


def _build_alternation_mask() -> pl.Expr:
    """Return an expression for whether a reading is from another log than the previous reading."""
    interval_us = pl.min_horizontal("spacing_s", pl.col("spacing_s").shift()) * SECOND_US
    # A file that fills another's gaps keeps the sampling interval. An overlapping log shortens it.
    comes_between = _IN_OTHER_FILE & _STEP_US.lt(0.75 * interval_us)
    # Two logs may have been pasted into one file, one below the other.
    is_below = ~_IN_OTHER_FILE & (_LINE.diff().abs() > MIN_ALTERNATIONS_PER_DAY) & (_LINE.diff(2).abs() == 1)
    # If that file was then sorted by time, a long step and a short one alternate.
    alternates = pl.all_horizontal(_STEP_US.shift(n) == _STEP_US.shift(n + 2) for n in range(6))
    is_uneven = _STEP_US.diff().abs() >= 5 * SECOND_US
    # Steps also alternate when 90-second readings have timestamps rounded to the minute.
    is_rounded = (_STEP_US % (60 * SECOND_US) == 0) & (_INSTANT_US.diff(2) == 180 * SECOND_US)
    return comes_between | is_below | (~_IN_OTHER_FILE & alternates & is_uneven & ~is_rounded)


def _count_daily_alternations(rows: pl.DataFrame, days: pl.DataFrame) -> pl.DataFrame:
    rows = rows.with_columns(pl.col("source_file", "source_line").shift().name.suffix("_before")).filter(
        _build_alternation_mask()
    )
    rows = rows.with_columns(day=days["starts_us"].search_sorted(rows["timestamp"].to_physical(), "right") - 1)
    by_day = rows.group_by("day", maintain_order=True).agg(
        pl.col("^source_.*$").first(), turns=pl.len(), hours=(_INSTANT_US.last() - _INSTANT_US.first()) / 3.6e9
    )
    return by_day.with_columns(other=pl.format("{} line {}", "source_file_before", "source_line_before"))
