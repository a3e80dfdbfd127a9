"""Change point detection: splits a series into segments of constant level, and selects the reference level."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kilnledger.validation.anomalies.time_series.daily_series import (
    BoolArray,
    DailySeries,
    DayMask,
    FloatArray,
    IntArray,
    SeriesKind,
    compute_weighted_median,
)
from kilnledger.validation.anomalies.time_series.data_gaps import estimate_sampling_interval

SEGMENT_Z_THRESHOLD = 5
"""The standard errors by which a segment must differ. It is high to allow for multiple comparisons."""
MAX_SPLIT_COUNT = 8
PRIOR_LOG_SD = 0.25
"""The prior standard deviation, which dominates in a series with very few points."""
MIN_SPREAD_POINT_COUNT, MIN_PRIOR_LOG_SD = 24, 0.02
"""With this many points, the prior is at most twice their own spread, so that it hides no step in a precise series."""
WEEK_DAYS, MONTH_DAYS = 7, 28
STEP_DAYS, STEP_SHARE = 10, 0.6
TREND_DAYS, STEP_Z_THRESHOLD = 90, 3
MIN_SIDE_SHARE = 1 / 15
"""The share of the production that the side of a step needs to be the reference level."""
MIN_SEASONAL_TRAILING_SHARE = 1 / 5
"""A shorter side at the end of a seasonal series may be the start of a season, or a sale from stock."""
MIN_SEASONAL_RETURN_DAYS = 200
"""A shorter period cannot have the same season at both ends, and another between them."""
MIN_POINT_LENGTH_SHARE = 0.75
"""A point covers at least this share of the typical sampling interval."""


@dataclass(frozen=True)
class SeriesPoints:
    """A series aggregated to its sampling interval. Each point has a record and production, and thus a level."""

    day_indexes: IntArray
    """The days that the points cover."""
    point_indexes: IntArray
    """The point of each of those days."""
    amount: FloatArray
    units: FloatArray
    days: FloatArray

    def __len__(self) -> int:
        return self.amount.size

    @cached_property
    def level(self) -> float:
        """The total amount per unit, or 0 if there are no points."""
        if not len(self):
            return 0.0
        return float(self.amount.sum() / self.units.sum())

    @cached_property
    def amount_per_day(self) -> float:
        """The total amount per covered day, or 0 if there are no points."""
        if not len(self):
            return 0.0
        return float(self.amount.sum() / self.days.sum())

    @cached_property
    def log_levels(self) -> FloatArray:
        """Log levels, so that halving and doubling are symmetric. A zero counts as 0.001 of the mean."""
        return np.log(np.maximum(self.amount / self.units, self.level / 1000 or 1e-9))

    def to_day_mask(self, mask: BoolArray, template: DayMask) -> DayMask:
        """Return a mask, shaped like `template`, of the days covered by the points in `mask`."""
        days = np.zeros_like(template)
        days[self.day_indexes] = mask[self.point_indexes]
        return days


def aggregate_points(
    series: DailySeries, mask: DayMask, *, keep_first: bool = False, keep_last: bool = False
) -> SeriesPoints:
    """Aggregate the days in `mask` into points, dropping partial ones at the ends unless `keep_first` or `keep_last`.

    A short first point holds a record for earlier days. The last records may be only part of a burst.
    """
    day_indexes = np.flatnonzero(mask)
    is_record = series.is_recorded[day_indexes]
    if series.kind.allows_timing_offset:
        is_record = is_record & (series.amount[day_indexes] > 0)
    records = np.flatnonzero(is_record)
    operating_day_counts = np.cumsum(series.units[day_indexes] > 0).astype(np.int64)
    ends = _find_point_ends(records, operating_day_counts)
    if keep_last and ends.size:
        ends[-1] = records[-1]
    lengths = np.diff(ends, prepend=-1)
    start = 0
    if not keep_first and ends.size > 1 and lengths[0] < MIN_POINT_LENGTH_SHARE * np.median(lengths[1:]):
        start, lengths = lengths[0], lengths[1:]
    day_indexes = day_indexes[start : start + lengths.sum()]
    point_indexes = np.repeat(np.arange(lengths.size), lengths)

    def sum_by_point(daily_values: FloatArray) -> FloatArray:
        return np.bincount(point_indexes, daily_values[day_indexes]).astype(float)

    return SeriesPoints(
        day_indexes,
        point_indexes,
        amount=sum_by_point(series.amount),
        units=sum_by_point(series.units),
        days=sum_by_point(series.covered_days),
    )


def _find_point_ends(records: IntArray, operating_day_counts: IntArray) -> IntArray:
    """Return the records that end a point. Records that arrive in bursts form one point per burst."""
    gaps = np.diff(operating_day_counts[records], prepend=0)
    records, gaps = records[gaps > 0], gaps[gaps > 0]
    if not records.size or gaps.max() == 1:
        return records
    min_spacing = MIN_POINT_LENGTH_SHARE * estimate_sampling_interval(gaps, gaps).typical
    ends = [records[0]]
    for record in records[1:]:
        if operating_day_counts[record] - operating_day_counts[ends[-1]] >= min_spacing:
            ends.append(record)
    return np.array(ends)


def estimate_standard_error(*sides: tuple[FloatArray, FloatArray], block_size: int = WEEK_DAYS) -> float:
    """Return the standard error of the difference in level between two `sides`, each (log levels, units).

    The variance is estimated from successive differences, which are robust to a step elsewhere. They are taken between
    blocks of points, so that a weekly pattern or a load delayed by a day is not counted as noise.
    """
    counts = [log_levels.size for log_levels, _ in sides]
    weights = np.concatenate([units for _, units in sides])
    weights = weights / weights.mean()
    residuals = np.concatenate([log_levels - _compute_weighted_mean(log_levels, units) for log_levels, units in sides])
    starts = np.arange(0, weights.size, max(min(*counts, weights.size // 12, block_size), 1))
    block_weights = np.add.reduceat(weights, starts)
    block_means = np.add.reduceat(residuals * weights, starts) / block_weights
    sum_of_squares = np.sum(np.diff(block_means) ** 2 / (1 / block_weights[1:] + 1 / block_weights[:-1]))
    degrees_of_freedom = starts.size - 2
    prior_log_sd = PRIOR_LOG_SD
    if residuals.size >= MIN_SPREAD_POINT_COUNT:
        prior_log_sd = float(np.clip(2 * residuals.std(), MIN_PRIOR_LOG_SD, PRIOR_LOG_SD))
    variance = (sum_of_squares + prior_log_sd**2 / 2) / (degrees_of_freedom + 1 / 2)
    standard_error = math.sqrt(variance * (1 / weights[: counts[0]].sum() + 1 / weights[counts[0] :].sum()))
    if degrees_of_freedom > 0:
        standard_error *= 1 + 2 / degrees_of_freedom  # Approximates Student's t for few blocks.
    return standard_error


def _compute_weighted_mean(log_levels: FloatArray, units: FloatArray) -> float:
    return float((log_levels * units).sum() / units.sum())


def segment_levels(points: SeriesPoints, min_log_change: float) -> IntArray:
    """Return each point's segment number, found by circular binary segmentation."""
    is_change_point = np.zeros(len(points) + 1, np.int64)
    pending, split_count = [(0, len(points))], 0
    while pending and split_count < MAX_SPLIT_COUNT:
        start, stop = pending.pop(0)
        interval = _find_most_deviant_interval(points.log_levels[start:stop], points.units[start:stop], min_log_change)
        if interval:
            inner_start, inner_stop = start + interval.start, start + interval.stop
            is_change_point[[inner_start, inner_stop]] = 1
            pending += [(start, inner_start), (inner_start, inner_stop), (inner_stop, stop)]
            split_count += 1
    is_change_point[0] = 0
    return np.cumsum(is_change_point[:-1])


def _find_most_deviant_interval(log_levels: FloatArray, units: FloatArray, min_log_change: float) -> slice | None:
    count = log_levels.size
    if count < 3 or np.ptp(log_levels) < min_log_change:
        return None
    weight = np.concatenate([[0], np.cumsum(units)]) / units.sum()
    excess = np.concatenate([[0], np.cumsum((log_levels - _compute_weighted_mean(log_levels, units)) * units)])

    def compute_contrast(first: IntArray | int, stop: IntArray | int) -> FloatArray:
        inside = weight[stop] - weight[first]
        score: FloatArray = (excess[stop] - excess[first]) ** 2 / np.maximum(inside * (1 - inside), 1e-9)
        return score

    # Try every start with a few lengths, then refine each end of the best interval separately.
    starts, lengths = np.arange(count)[:, None], (1.5 ** np.arange(math.log(count, 1.5))).astype(np.int64)
    first = int(compute_contrast(starts, np.minimum(starts + lengths, count)).argmax()) // lengths.size
    stop = first + 1 + int(compute_contrast(first, np.arange(first + 1, count + 1)).argmax())
    first = int(compute_contrast(np.arange(stop), stop).argmax())
    inside = (np.arange(count) >= first) & (np.arange(count) < stop)
    if inside.all():
        return None
    sides = [(log_levels[side], units[side]) for side in (inside, ~inside)]
    change = abs(_compute_weighted_mean(*sides[0]) - _compute_weighted_mean(*sides[1]))
    if change < min_log_change or change < SEGMENT_Z_THRESHOLD * estimate_standard_error(*sides):
        return None
    return slice(first, stop)


def compute_level_deviations(series: DailySeries, points: SeriesPoints, min_log_change: float) -> FloatArray:
    """Return the log deviation of each point's segment from the reference level, positive where it raises ER."""
    segment_numbers = segment_levels(points, min_log_change / 2)
    if not segment_numbers.any():
        return np.zeros(len(points))
    units = np.bincount(segment_numbers, points.units)
    levels = np.maximum(np.bincount(segment_numbers, points.amount) / units, points.level / 1000)
    signed_levels = series.kind.sign * np.log(levels)
    has_seasons = series.kind.is_seasonal and int(points.days.sum()) >= MIN_SEASONAL_RETURN_DAYS
    is_candidate = np.bincount(segment_numbers) >= series.kind.min_side_point_count
    if not is_candidate.any():
        is_candidate[:] = True
    reference = _select_reference_level(
        series.kind,
        signed_levels[is_candidate],
        units[is_candidate] / units.sum(),
        min_log_change / 2,
        may_return_seasonally=has_seasons,
    )
    deviations: FloatArray = signed_levels[segment_numbers] - reference
    return deviations


def _select_reference_level(
    kind: SeriesKind, signed_levels: FloatArray, shares: FloatArray, tolerance: float, *, may_return_seasonally: bool
) -> float:
    """Return the median of the segments' `signed_levels` or, at a step, the level of the side that earns less."""
    median = compute_weighted_median(signed_levels, shares)
    earns_less = signed_levels < median - tolerance
    leading_share = shares[np.logical_and.accumulate(earns_less)].sum()
    trailing_share = shares[::-1][np.logical_and.accumulate(earns_less[::-1])].sum()
    if leading_share and trailing_share:
        if may_return_seasonally:
            return median
        return float(max(signed_levels[0], signed_levels[-1]))
    if leading_share >= MIN_SIDE_SHARE:
        return _get_side_level(signed_levels, shares, MIN_SIDE_SHARE)
    min_trailing_share = MIN_SIDE_SHARE
    if kind.is_seasonal:
        min_trailing_share = MIN_SEASONAL_TRAILING_SHARE
    if trailing_share >= min_trailing_share:
        return _get_side_level(signed_levels[::-1], shares[::-1], min_trailing_share)
    return median


def _get_side_level(signed_levels: FloatArray, shares: FloatArray, min_share: float) -> float:
    """Return the level where the cumulative share reaches `min_share`, so a few outliers at the end do not set it."""
    return float(signed_levels[min(int(np.searchsorted(np.cumsum(shares), min_share)), signed_levels.size - 1)])


def is_step_change(points: SeriesPoints, interval: slice, change: float) -> bool:
    """Return whether `interval` starts or ends abruptly rather than seasonally.

    Most of the change must occur between the ten days before an edge and the ten days after it, and over the
    surrounding months two levels must fit better than a smooth curve.
    """
    point_days = np.median(points.days)
    step_width, trend_width = math.ceil(STEP_DAYS / point_days), math.ceil(TREND_DAYS / point_days)
    inside = np.zeros(len(points), bool)
    inside[interval] = True
    for edge in {interval.start, interval.stop} - {0, len(points)}:
        step_window = slice(max(edge - step_width, 0), edge + step_width)
        trend_window = slice(max(edge - trend_width, 0), edge + trend_width)
        log_levels, is_inside = points.log_levels[step_window], inside[step_window]
        is_abrupt = abs(log_levels[is_inside].mean() - log_levels[~is_inside].mean()) >= STEP_SHARE * abs(change)
        if is_abrupt and _is_step_better_fit(points.log_levels[trend_window], inside[trend_window]):
            return True
    return False


def _is_step_better_fit(log_levels: FloatArray, inside: BoolArray) -> bool:
    """Compare a linear fit plus a step with a quadratic fit. With too few points, assume a step."""
    if log_levels.size < 6:
        return True
    time = np.linspace(-1, 1, log_levels.size)
    step_rss = compute_residual_sum_of_squares(log_levels, time, inside)
    quadratic_rss = compute_residual_sum_of_squares(log_levels, time, time**2)
    return quadratic_rss - step_rss > STEP_Z_THRESHOLD**2 * step_rss / (log_levels.size - 3)


def compute_residual_sum_of_squares(values: FloatArray, *regressors: FloatArray | BoolArray) -> float:
    """Return the residual sum of squares of a least-squares fit of `values` on a constant and `regressors`."""
    design = np.column_stack([np.ones(values.size), *regressors]).astype(np.float64)
    return float(np.sum((values - design @ np.linalg.lstsq(design, values)[0]) ** 2))
