"""Builds the chart of an anomaly: a daily series with the anomalous days marked."""

import math

import numpy as np

from kilnledger.validation.anomalies.time_series.daily_series import DayMask, FloatArray, Timeline, find_runs
from kilnledger.validation.finding_model import SeriesChart

MAX_CHART_POINTS = 400


def list_date_ranges(days: DayMask, timeline: Timeline) -> list[list[str]]:
    """Return the first and last date of each run in the mask `days`."""
    return [[str(timeline.dates[run.start]), str(timeline.dates[run.stop - 1])] for run in find_runs(days)]


def build_chart(
    timeline: Timeline,
    values: FloatArray,
    *,
    label: str,
    unit: str,
    shown_days: DayMask,
    anomalous_days: DayMask,
    reference_level: float,
) -> SeriesChart:
    """Build a chart from one value, or NaN, per timeline day. A long series is downsampled to multi-day means."""
    day_indexes = np.flatnonzero(shown_days)
    starts = np.arange(0, day_indexes.size, math.ceil(day_indexes.size / MAX_CHART_POINTS))
    counts = np.add.reduceat(~np.isnan(values[day_indexes]), starts, dtype=int)
    sums = np.add.reduceat(np.nan_to_num(values[day_indexes]), starts)
    means: list[float | None] = [None] * starts.size
    for index in np.flatnonzero(counts):
        means[index] = float(f"{sums[index] / counts[index]:.4g}")
    return SeriesChart(
        label=label[0].upper() + label[1:],
        unit=unit,
        days=[str(day) for day in timeline.dates[day_indexes[starts]]],
        values=means,
        doubted=list_date_ranges(anomalous_days, timeline),
        usual=float(f"{reference_level:.4g}") or None,
    )
