"""Fits a slow drift: a level that is constant at first, and then moves linearly in the direction that raises ER."""

import math
from dataclasses import dataclass

import numpy as np

from kilnledger.validation.anomalies.time_series.candidate_evaluation import YEAR_DAYS
from kilnledger.validation.anomalies.time_series.change_points import (
    SeriesPoints,
    compute_residual_sum_of_squares,
    segment_levels,
)
from kilnledger.validation.anomalies.time_series.daily_series import FloatArray, SeriesKind

MIN_POINT_COUNT = 12
ONSET_SHARES = np.arange(7) / 9
"""The candidate starts of a drift, as shares of the period."""
MIN_SEASONAL_FIT_DAYS = 200
"""Over fewer days, an annual harmonic is too close to a line to be told from it."""


@dataclass(frozen=True)
class Drift:
    """A hinge function that was fitted to the log levels of a series."""

    progress: FloatArray
    """For each point: 0 until the drift starts, and then rising linearly to 1."""
    log_change: float
    """The fitted change from the start to the end, positive in the direction that raises ER."""


def fit_drift(points: SeriesPoints, kind: SeriesKind) -> Drift | None:
    """Return the drift of `points`, if it raises ER and fits better than steps or a season do."""
    if len(points) < MIN_POINT_COUNT:
        return None
    signed_levels = kind.sign * points.log_levels
    time = np.bincount(points.point_indexes, points.day_indexes) / np.bincount(points.point_indexes)
    if np.polyfit(time, signed_levels, 1)[0] * np.ptp(time) < kind.min_log_change / 2:
        return None
    time_share = (time - time[0]) / np.ptp(time)
    hinges = [np.maximum(time_share - onset, 0) / (1 - onset) for onset in ONSET_SHARES]
    progress = min(hinges, key=lambda hinge: compute_residual_sum_of_squares(signed_levels, hinge))
    hinge_rss = compute_residual_sum_of_squares(signed_levels, progress)
    # The Bayesian information criterion: each further change point costs a position and a level.
    segment_numbers = segment_levels(points, kind.min_log_change / 2)
    steps = [segment_numbers == number for number in range(1, segment_numbers.max() + 1)]
    penalty = 2 * max(len(steps) - 1, 0) * math.log(len(points)) * hinge_rss / len(points)
    if compute_residual_sum_of_squares(signed_levels, *steps) + penalty <= hinge_rss:
        return None
    if kind.is_seasonal and np.ptp(time) >= MIN_SEASONAL_FIT_DAYS:
        phase = 2 * np.pi * time / YEAR_DAYS
        if compute_residual_sum_of_squares(signed_levels, np.sin(phase), np.cos(phase)) <= hinge_rss:
            return None
    return Drift(progress, float(np.polyfit(progress, signed_levels, 1)[0]))
