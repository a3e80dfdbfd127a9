"""Resamples a flare's readings for the detectors, so that none of them scans the log again."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kilnledger.pipelines.emissions.ams_iii_k.flare.log_readings import (
    FLAME_THRESHOLD_C,
    TIMING_TOLERANCE_US,
    LogProfile,
    Readings,
)

Samples = NDArray[np.float32]
"""A row for each day, with the reading of every fifth minute. NaN where there is no new reading."""
SAMPLES_PER_DAY, SAMPLE_MINUTES = 288, 5
MINUTE_US = 60_000_000
LANDMARK_SCHEMA = pl.Schema({"minute": pl.Int64, "key": pl.Int64})
LANDMARK_HALF_WIDTH = 5
"""The number of readings on each side of a landmark that form its hash."""
_HASH_WEIGHTS = np.cumprod(np.full(2 * LANDMARK_HALF_WIDTH + 1, 0x9E3779B97F4A7C15, np.uint64))


@dataclass(frozen=True)
class ResampledLog:
    """Five-minute samples and temperature landmarks of one log."""

    samples: dict[str, Samples]
    """By signal."""
    landmarks: pl.DataFrame


def resample_log(readings: Readings, survey: LogProfile, days: pl.DataFrame, max_interval_s: float) -> ResampledLog:
    """Resample `readings` to a five-minute grid over `days`, and extract the temperature landmarks."""
    middles_us = (2 * np.arange(SAMPLES_PER_DAY) + 1) * SAMPLE_MINUTES * MINUTE_US // 2
    instants = days["starts_us"].to_numpy()[:, None] + middles_us
    # A day on which the clocks go forward ends an hour early.
    slots = np.flatnonzero(instants < days["ends_us"].to_numpy()[:, None])
    grid = instants.ravel()[slots]
    validity_us = int(min(survey.spacing_s or max_interval_s, max_interval_s) * 1e6) + TIMING_TOLERANCE_US
    samples = {name: np.full(instants.shape, np.nan, np.float32) for name in ("temperature_c", *survey.signals)}
    landmark_frames = [LANDMARK_SCHEMA.to_frame()]
    for chunk in readings.iter_batches("timestamp", *survey.signals):
        all_timestamps = chunk["timestamp"].to_physical().to_numpy()
        grid_matches = _match_grid_to_readings(all_timestamps, grid, validity_us)
        for name in survey.signals:
            values = chunk[name].to_numpy()
            timestamps = all_timestamps
            (grid_indexes, rows) = grid_matches
            if chunk[name].has_nulls():
                is_known = ~np.isnan(values)
                values, timestamps = values[is_known], all_timestamps[is_known]
                grid_indexes, rows = _match_grid_to_readings(timestamps, grid, validity_us)
            samples[name].ravel()[slots[grid_indexes]] = values[rows].clip(-1e12, 1e12)
            if name == "temperature_c":
                landmark_frames.append(extract_landmarks(values, timestamps))
    return ResampledLog(samples, pl.concat(landmark_frames))


def _match_grid_to_readings(
    timestamps_us: NDArray[np.int64], grid: NDArray[np.int64], validity_us: int
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the indexes of `grid` that have a new, valid reading, and the row of each."""
    rows = np.searchsorted(timestamps_us, grid, "right") - 1
    grid_indexes = np.flatnonzero(np.diff(rows, prepend=-1) > 0)
    grid_indexes = grid_indexes[grid[grid_indexes] - timestamps_us[rows[grid_indexes]] <= validity_us]
    return grid_indexes, rows[grid_indexes]


def extract_landmarks(values: NDArray[np.float64], timestamps_us: NDArray[np.int64]) -> pl.DataFrame:
    """Return the minute of each half hour's peak, and a hash of the shape of the readings around it.

    The hashes are shift-invariant, so a copy has the same ones wherever it is pasted.
    """
    sampled = np.arange(1, timestamps_us.size, timestamps_us.size // 1000 + 1)
    step_us = MINUTE_US
    if sampled.size:
        step_us = max(int(np.median(timestamps_us[sampled] - timestamps_us[sampled - 1])), 1)
    block_size = max(30 * MINUTE_US // step_us, 3)
    stride = max(MINUTE_US // step_us, 1)
    margin = LANDMARK_HALF_WIDTH * stride
    block_count = (values.size - 2 * margin) // block_size
    if block_count < 1:
        return LANDMARK_SCHEMA.to_frame()
    peaks = values[margin : margin + block_count * block_size].reshape(block_count, block_size).argmax(axis=1)
    peaks += margin + np.arange(block_count) * block_size
    peaks = peaks[values[peaks] > FLAME_THRESHOLD_C]
    shapes = np.rint(
        (values[peaks + stride * np.arange(-LANDMARK_HALF_WIDTH, LANDMARK_HALF_WIDTH + 1)[:, None]] - values[peaks])
        * 100
    )
    # A constant or two-valued signal has the same shape everywhere.
    is_varied = ((shapes != 0) & (shapes != shapes.min(axis=0))).sum(axis=0) >= 3
    keys = _HASH_WEIGHTS @ shapes.astype(np.int64).view(np.uint64)
    return pl.DataFrame({"minute": timestamps_us[peaks[is_varied]] // MINUTE_US, "key": keys[is_varied].view(np.int64)})
