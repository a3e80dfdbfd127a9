"""Evaluates candidate days against reference days: is the deviation significant, large, and otherwise unexplained?"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from kilnledger.validation.anomalies.time_series import change_points
from kilnledger.validation.anomalies.time_series.change_points import (
    MONTH_DAYS,
    STEP_DAYS,
    WEEK_DAYS,
    SeriesPoints,
    aggregate_points,
)
from kilnledger.validation.anomalies.time_series.daily_series import (
    DailySeries,
    DayMask,
    Timeline,
    find_runs,
    slice_to_mask,
)

type Pattern = Literal["zeros", "data_gap", "level_shift", "drift", "period_shift"]
"""`period_shift` is a whole period's level against that of earlier periods."""

YEAR_DAYS = 365
LEVEL_Z_THRESHOLD, CONTROL_Z_THRESHOLD = 3.5, 2.5
"""The standard errors by which a level must have shifted, and by which a control series must contradict it."""
CONFIRMATION_Z_THRESHOLD = 1.645
"""The standard errors by which a control series confirms a shift. The days are given, so it is one test."""
MIN_SUBSTITUTE_SHARE = 0.4
"""A grid connection replaces a generator with less than half of its emissions."""
MAX_STOCK_RECORDS, MAX_STOCK_DAYS = 3, 14
"""Three median records of charcoal may be in stock at any time, up to two weeks' production."""
MIN_STOCK_POINT_COUNT = 12
MIN_OFFSET_WINDOW_DAYS = 3
MAX_SHORT_SHIFT_DAYS = 35


@dataclass(frozen=True)
class Deviation:
    """The result of comparing some days of a series with its reference level."""

    series: DailySeries
    pattern: Pattern
    days: DayMask
    reference_days: DayMask
    level: float
    reference: SeriesPoints
    """The points of `reference_days`."""
    log_change: float
    """The log ratio of the levels, positive in the direction that raises ER. Infinite if there is no amount."""
    standard_error: float = 0
    """The standard error of `log_change`."""

    @property
    def raises_er(self) -> bool:
        """Whether the days earn more than they would at the reference level."""
        return self.log_change > 0


@dataclass(frozen=True)
class CandidateEvaluator:
    """Applies the same tests to every candidate of one series in one period."""

    series: DailySeries
    timeline: Timeline
    period_days: DayMask
    earlier_days: DayMask

    def evaluate_candidate(
        self, pattern: Pattern, days: DayMask, reference_days: DayMask, *, use_strict_threshold: bool = False
    ) -> Iterator[Deviation]:
        """Yield the deviation of `days` from `reference_days`, unless noise or other records explain it."""
        deviation = self._measure_deviation(pattern, days, reference_days)
        if deviation is None or not self._exceeds_threshold(deviation, use_strict_threshold):
            return
        if self._may_be_stock(deviation) or (deviation.raises_er and self._is_explained(deviation)):
            return
        yield deviation

    def select_prior_year_days(self, days: DayMask) -> DayMask | None:
        """Return the same days one year earlier, if most of them are available."""
        day_numbers = self.timeline.dates.view(np.int64)
        prior_days = self.earlier_days & np.isin(day_numbers, day_numbers[days] - YEAR_DAYS, kind="table")
        if prior_days.sum() > days.sum() / 2 and self.series.units[prior_days].any():
            return prior_days
        return None

    def touches_edge(self, days: DayMask, edge_index: int) -> bool:
        """Return whether no recorded production lies between `days` and the period's day at `edge_index`."""
        series = self.series
        first_index, last_index = np.flatnonzero(days)[[0, -1]]
        if edge_index <= first_index:
            between = slice(edge_index, first_index)
        else:
            between = slice(last_index + 1, edge_index + 1)
        has_level = self.period_days & series.is_recorded & (series.amount > 0) & (series.units > 0)
        return bool(has_level[between].sum() <= 1)

    def _measure_deviation(self, pattern: Pattern, days: DayMask, reference_days: DayMask) -> Deviation | None:
        """Return the deviation, or None if the reference level is unusable or the change is not significant."""
        series = self.series
        reference = aggregate_points(series, reference_days)
        if not reference.level or reference.level > (series.kind.max_plausible_level or math.inf):
            return None
        if pattern in ("zeros", "data_gap"):
            return Deviation(series, pattern, days, reference_days, 0.0, reference, math.inf)
        candidate = aggregate_points(series, days)
        if not len(candidate) or not self._is_significant(candidate, reference):
            return None
        covered_days = candidate.to_day_mask(np.ones(len(candidate), bool), days)
        log_change = _compute_signed_change(series, candidate, reference)
        error = _compute_level_error(candidate, reference)
        return Deviation(series, pattern, covered_days, reference_days, candidate.level, reference, log_change, error)

    def _is_significant(self, candidate: SeriesPoints, reference: SeriesPoints) -> bool:
        kind = self.series.kind
        log_change = _compute_signed_change(self.series, candidate, reference)
        if abs(log_change) < max(kind.min_log_change, LEVEL_Z_THRESHOLD * _compute_level_error(candidate, reference)):
            return False
        if not kind.requires_daily_change:
            return True
        daily_log_change = kind.sign * _compute_log_ratio(candidate.amount_per_day, reference.amount_per_day)
        return math.copysign(1, log_change) * daily_log_change >= min(abs(log_change), kind.log_shift) / 2

    def _exceeds_threshold(self, deviation: Deviation, use_strict_threshold: bool) -> bool:
        """Test the size of the change. A control series that shifts confirms a small one; a level one clears any."""
        kind = self.series.kind
        verdicts = {self._check_control_series(control, deviation) for control in self.series.control_series}
        if True in verdicts:
            return True
        if kind.max_plausible_level and self.series.control_series:
            # A shortfall at a period's edge may be in stock. In mid-period, that stock would have been shipped.
            if self._is_at_edge(deviation):
                return False
        elif verdicts == {False}:
            return False
        if deviation.pattern == "level_shift" and self._matches_known_error(deviation):
            return True
        if use_strict_threshold:
            return abs(deviation.log_change) >= self._compute_seasonal_threshold()
        return abs(deviation.log_change) >= kind.log_shift

    def _compute_seasonal_threshold(self) -> float:
        """Return the log change that exceeds a season: twice the shift threshold, or less in a period under six months.

        An annual harmonic moves by at most sin(π × days / 365) of its range within so many days.
        """
        span_days = min(int((self.period_days | self.earlier_days).sum()), YEAR_DAYS / 2)
        return self.series.kind.log_shift * max(2 * math.sin(math.pi * span_days / YEAR_DAYS), 1)

    def _matches_known_error(self, deviation: Deviation) -> bool:
        """Return whether the shift has the ratio of a known error, or is large and too short to be a season."""
        kind, ratio = self.series.kind, math.exp(deviation.log_change)
        if any(min_ratio <= ratio <= max_ratio for min_ratio, max_ratio in kind.known_error_ratios):
            return True
        is_short = deviation.days.sum() <= min(MAX_SHORT_SHIFT_DAYS, deviation.reference_days.sum() / 2)
        return bool(is_short and ratio >= (kind.short_shift_ratio or math.inf) and not self._is_at_edge(deviation))

    def _is_at_edge(self, deviation: Deviation) -> bool:
        edge_indexes = np.flatnonzero(self.period_days)[[0, -1]]
        return any(self.touches_edge(deviation.days, edge_index) for edge_index in edge_indexes)

    def _check_control_series(self, control_series: DailySeries, deviation: Deviation) -> bool | None:
        """Return whether the control series shifted by about as much as the series, or None if inconclusive."""
        log_change = deviation.log_change
        if not 0 < log_change < math.inf:
            return None
        candidate = aggregate_points(control_series, deviation.days)
        reference = aggregate_points(control_series, deviation.reference_days)
        if not (candidate.level and reference.level):
            return None
        # Charcoal leaves in whole loads. That evens out over longer blocks, in which a smaller change shows.
        standard_error = min(
            _compute_level_error(candidate, reference), _compute_level_error(candidate, reference, MONTH_DAYS)
        )
        if control_series.kind.allows_timing_offset:
            standard_error = min(standard_error, math.hypot(*map(_estimate_stock_error, (candidate, reference))))
        control_change = _compute_signed_change(control_series, candidate, reference)
        if control_change > 3 * log_change:
            return None
        if control_change >= max(log_change / 2, CONFIRMATION_Z_THRESHOLD * standard_error):
            return True
        if log_change - control_change >= max(log_change / 2, CONTROL_Z_THRESHOLD * standard_error):
            return False
        return None

    def _estimate_deviating_amount(self, deviation: Deviation) -> float:
        """Return the missing or excess amount. For energy and methane, the lesser of two estimates."""
        series, reference = self.series, deviation.reference
        units = series.units[deviation.days].sum()
        by_level = float(abs(deviation.level - reference.level) * units)
        if not (series.kind.requires_daily_change and series.kind.allows_timing_offset):
            return by_level
        day_count = series.covered_days[deviation.days].sum()
        return min(by_level, float(abs(deviation.level * units - reference.amount_per_day * day_count)))

    def _may_be_stock(self, deviation: Deviation) -> bool:
        if not self.series.kind.max_plausible_level:
            return False
        reference = deviation.reference
        max_stock = min(MAX_STOCK_RECORDS * np.median(reference.amount), MAX_STOCK_DAYS * reference.amount_per_day)
        return bool(self._estimate_deviating_amount(deviation) < max_stock)

    def _is_explained(self, deviation: Deviation) -> bool:
        """Return whether a substitute, a start-up, adjacent records or the season accounts for `deviation`."""
        kind, deviating_amount = self.series.kind, self._estimate_deviating_amount(deviation)
        if self._estimate_substitution(deviation) >= MIN_SUBSTITUTE_SHARE * deviating_amount > 0:
            return True
        if deviation.pattern in ("period_shift", "zeros"):
            return False
        max_lagging_amount = kind.lag_days * deviation.reference.amount_per_day
        if deviating_amount <= max_lagging_amount and self._is_ramp_up(deviation.days):
            return True
        if kind.allows_timing_offset and self._estimate_adjacent_surplus(deviation) >= deviating_amount / 2:
            return True
        return self._matches_earlier_level(deviation)

    def _matches_earlier_level(self, deviation: Deviation) -> bool:
        """Return whether the plant had this level a year earlier, or it continues from the earlier periods."""
        series = self.series
        prior_days = self.select_prior_year_days(deviation.days)
        is_at_period_start = deviation.days[np.flatnonzero(self.period_days)[:STEP_DAYS]].any()
        if prior_days is None and deviation.pattern == "level_shift" and is_at_period_start:
            prior_days = self.earlier_days
        if prior_days is None or not series.units[prior_days].any():
            return False
        prior_level = series.amount[prior_days].sum() / series.units[prior_days].sum()
        return bool(abs(prior_level - deviation.level) < abs(deviation.reference.level - deviation.level) / 3)

    def _is_ramp_up(self, days: DayMask) -> bool:
        """Return whether production started or rose on `days`. It is zero before the plant's first day."""
        first_index, units = int(days.argmax()), self.series.units
        previous_week = units[max(first_index - WEEK_DAYS, 0) : first_index].sum() / WEEK_DAYS
        next_week = units[first_index:][self.period_days[first_index:]][:WEEK_DAYS].mean()
        return bool(next_week > previous_week * (self.series.kind.shift_ratio or 1))

    def _estimate_substitution(self, deviation: Deviation) -> float:
        """Return the substitutes' excess on the deviating days, which must show both per unit and per day."""
        series, days, reference_days = self.series, deviation.days, deviation.reference_days
        if series.substitutes is None:
            return 0
        reference_amounts, day_count = series.substitutes[reference_days], int(days.sum())
        unit_share = series.units[days].sum() / series.units[reference_days].sum()
        day_share = series.covered_days[days].sum() / series.covered_days[reference_days].sum()
        expected_amount = reference_amounts.sum() * max(unit_share, day_share)
        if day_count <= min(WEEK_DAYS, reference_amounts.size):
            # A routine fuel delivery may fall on a few days by chance.
            expected_amount = max(expected_amount, np.convolve(reference_amounts, np.ones(day_count), "valid").max())
        return float(series.substitutes[days].sum() - expected_amount)

    def _estimate_adjacent_surplus(self, deviation: Deviation) -> float:
        """Return the excess over the reference level that was recorded just before and after the deviating days."""
        series, days, reference = self.series, deviation.days, deviation.reference
        adjacent_days = self._select_adjacent_days(days, reference)
        distant = aggregate_points(series, deviation.reference_days & ~adjacent_days)
        if distant.units.sum() >= reference.units.sum() / 4:
            level = distant.level
        else:
            level = min(reference.level, math.exp(np.median(reference.log_levels)))
        surpluses = []
        for run in find_runs(adjacent_days):
            follows_deviation = run.start > 0 and days[run.start - 1]
            window = aggregate_points(series, slice_to_mask(run, days), keep_first=follows_deviation, keep_last=True)
            surpluses.append(window.amount.sum() - level * window.units.sum())
        if len(surpluses) <= 2:
            surplus = float(np.maximum(surpluses, 0).sum())
        else:
            # Scattered days have many adjacent windows, and half of them have a surplus by chance.
            surplus = max(float(sum(surpluses)), 0)
        # The reference level was overstated by its share of that surplus.
        return float(surplus + max(reference.level - level, 0) * series.units[days].sum())

    def _select_adjacent_days(self, days: DayMask, reference: SeriesPoints) -> DayMask:
        """Return a window on each side of each run of `days`. It counts operating days, so it spans a shutdown."""
        is_operating = self.series.units > 0
        operating_day_counts = np.cumsum(is_operating)
        point_days = np.median(np.bincount(reference.point_indexes, is_operating[reference.day_indexes]))
        adjacent_days = np.zeros_like(days)
        for run in find_runs(days):
            first, last = operating_day_counts[run.start], operating_day_counts[run.stop - 1]
            width = max(MIN_OFFSET_WINDOW_DAYS, point_days, last - first + 1)
            adjacent_days |= (operating_day_counts >= first - width) & (operating_day_counts <= last + width)
        return adjacent_days & (self.period_days | self.earlier_days) & ~days


def _compute_signed_change(series: DailySeries, candidate: SeriesPoints, reference: SeriesPoints) -> float:
    """Return the log ratio of the levels, positive in the direction that raises ER."""
    return series.kind.sign * _compute_log_ratio(candidate.level, reference.level)


def _estimate_stock_error(points: SeriesPoints) -> float:
    """Return the relative error of the level of `points`, from the stock that their cumulative residuals imply.

    The total is wrong by the difference of two stocks. A few points show too little of the stock's range.
    """
    if len(points) < MIN_STOCK_POINT_COUNT:
        return math.inf
    stocks = np.cumsum(points.amount - points.level * points.units)
    return float(2 * np.sqrt(np.mean(stocks**2)) / points.amount.sum())


def _compute_log_ratio(value: float, reference: float) -> float:
    return math.log(max(value / reference, 1e-3))


def _compute_level_error(candidate: SeriesPoints, reference: SeriesPoints, block_size: int = WEEK_DAYS) -> float:
    return change_points.estimate_standard_error(
        (candidate.log_levels, candidate.units), (reference.log_levels, reference.units), block_size=block_size
    )
