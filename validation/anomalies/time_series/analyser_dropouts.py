"""Detects hours in which a gas analyser draws air: the methane content drops at once, while flow and flame do not."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kilnledger.validation.anomalies.time_series.daily_series import MAD_TO_SD, FloatArray, IntArray, find_runs
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.replacements import LogGap

MINUTE_US = 60_000_000
MAX_CALIBRATION_US = 30 * MINUTE_US
"""A shorter drop is a zero check of the analyser."""
MAX_DROPOUT_US = 7 * 1440 * MINUTE_US
"""A longer drop is a level shift of the daily methane."""
MAX_LEVEL_SHARE, DROP_Z_THRESHOLD = 0.6, 5
MIN_FLOW_SHARE, MIN_TEMPERATURE_SHARE = 0.25, 0.9
EDGE_SAMPLE_COUNT = 3
"""An analyser's reading settles within this many samples. A kiln's gas changes over hours."""


@dataclass(frozen=True)
class GasSamples:
    """One flare's samples in one period, in time order. All three signals are readable in each."""

    flare_id: str
    starts_us: IntArray
    duration_us: int
    ch4_pct: FloatArray
    flow: FloatArray
    temperature_c: FloatArray


def detect_analyser_dropouts(samples: GasSamples, min_flame_c: float) -> Iterator[Anomaly]:
    """Yield the intervals of over 30 minutes in which only the methane content is far below its level."""
    is_burning = (samples.temperature_c > min_flame_c) & (samples.flow > 0)
    if is_burning.sum() <= 2 * EDGE_SAMPLE_COUNT:
        return
    # The upper quartile is the level, even if the analyser draws air for most of the day.
    level = float(np.quantile(samples.ch4_pct[is_burning], 0.75))
    median_flow, median_temperature = np.median(samples.flow[is_burning]), np.median(samples.temperature_c[is_burning])
    noise = MAD_TO_SD * np.median(np.abs(np.diff(samples.ch4_pct[is_burning])))
    is_low = samples.ch4_pct < min(MAX_LEVEL_SHARE * level, level - DROP_Z_THRESHOLD * noise)
    intervals = []
    for run in find_runs(is_low & (samples.flow > MIN_FLOW_SHARE * median_flow)):
        start_us, end_us = int(samples.starts_us[run.start]), int(samples.starts_us[run.stop - 1]) + samples.duration_us
        if not MAX_CALIBRATION_US < end_us - start_us <= MAX_DROPOUT_US or not _has_abrupt_edge(samples.ch4_pct, run):
            continue
        # Air that dilutes the gas itself raises the flow, and leaves the methane unchanged.
        has_less_methane = np.median(samples.ch4_pct[run] * samples.flow[run]) < MAX_LEVEL_SHARE * level * median_flow
        if has_less_methane and np.median(samples.temperature_c[run]) >= MIN_TEMPERATURE_SHARE * median_temperature:
            intervals.append((start_us, end_us))
    if intervals:
        hours = sum(end_us - start_us for start_us, end_us in intervals) / (60 * MINUTE_US)
        first_start = np.datetime64(intervals[0][0], "us").astype("datetime64[m]")
        yield Anomaly(
            "analyser_dropout",
            f"The methane content of {samples.flare_id} drops far below its level of {level:.3g}% for {hours:,.1f} "
            f"hours in all, first at {first_start} UTC, while the flow and the flame temperature do not",
            value=hours,
            replacement=(LogGap(samples.flare_id, tuple(intervals), ("ch4_pct",)),),
            context={"flare_id": samples.flare_id},
        )


def _has_abrupt_edge(ch4_pct: FloatArray, run: slice) -> bool:
    before = ch4_pct[max(run.start - EDGE_SAMPLE_COUNT, 0) : run.start]
    after = ch4_pct[run.stop : run.stop + EDGE_SAMPLE_COUNT]
    first_values, last_values = ch4_pct[run][:EDGE_SAMPLE_COUNT], ch4_pct[run][-EDGE_SAMPLE_COUNT:]
    for outside, inside in ((before, first_values), (after, last_values)):
        if outside.size and np.median(inside) < MAX_LEVEL_SHARE * np.median(outside):
            return True
    return False
