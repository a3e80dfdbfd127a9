"""Detects anomalies in one series within each period, and against earlier periods.

Five searches propose candidate days: data gaps, isolated outliers, a drift, level shifts, and the period's level.
`CandidateEvaluator` applies the same tests to every candidate.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from kilnledger.validation.anomalies.time_series import change_points, data_gaps, drifts
from kilnledger.validation.anomalies.time_series.candidate_evaluation import (
    YEAR_DAYS,
    CandidateEvaluator,
    Deviation,
)
from kilnledger.validation.anomalies.time_series.change_points import aggregate_points
from kilnledger.validation.anomalies.time_series.daily_series import (
    MAD_TO_SD,
    UNIT_ERROR_RATIO,
    DailySeries,
    DayMask,
    Timeline,
    compute_weighted_median,
    find_runs,
    slice_to_mask,
)

ALL_SEASONS_DAYS = 300
LOOKBACK_DAYS = 2 * YEAR_DAYS
OUTLIER_Z_THRESHOLD = 5
MAX_OUTLIER_SHARE = 0.25
"""Low days with over a quarter of the production are an operating pattern, unless they are 100 times lower."""
MIN_REFERENCE_POINT_COUNT = 4


def find_deviations(series: DailySeries, timeline: Timeline) -> Iterator[Deviation]:
    """Yield each period's deviations, using earlier days only.

    A deviation that is still open at a period's end is excluded from later reference levels, as are days that lowered
    ER.
    """
    is_reference = np.zeros(timeline.dates.size, bool)
    for period in np.unique(timeline.periods):
        period_days = timeline.periods == period
        first_index, last_index = np.flatnonzero(period_days)[[0, -1]]
        is_reference[: max(first_index - LOOKBACK_DAYS, 0)] = False
        earlier_days = is_reference & (np.cumsum(is_reference[::-1])[::-1] <= YEAR_DAYS)
        evaluator = CandidateEvaluator(series, timeline, period_days, earlier_days)
        is_reference |= period_days
        for deviation in _search_period(evaluator):
            yield deviation
            if not deviation.raises_er or evaluator.touches_edge(deviation.days, last_index):
                is_reference &= ~deviation.days


def _search_period(evaluator: CandidateEvaluator) -> list[Deviation]:
    """Run the searches in order, each on the days that earlier ones did not flag."""
    series, period_days, earlier_days = evaluator.series, evaluator.period_days, evaluator.earlier_days
    if series.kind.shift_ratio and series.is_recorded[period_days].any() and not series.amount[period_days].any():
        return list(_find_zeros(evaluator))
    deviations: list[Deviation] = []
    remaining_days = period_days.copy()
    if series.kind.gap_code:
        gaps = data_gaps.find_data_gaps(series, period_days, earlier_days)
        expected_gap_days = data_gaps.find_expected_gap_days(series, gaps, period_days | earlier_days)
        remaining_days &= ~expected_gap_days
        evaluator = CandidateEvaluator(series, evaluator.timeline, period_days, earlier_days & ~expected_gap_days)
        deviations += _evaluate_data_gaps(evaluator, gaps, remaining_days)
        if series.kind.accumulates:
            for deviation in deviations:
                remaining_days &= ~deviation.days
            deviations += _find_unrecorded_days(evaluator, remaining_days)
    if series.kind.shift_ratio:
        for search in (_find_outlier_days, _find_drift, _find_level_shifts, _compare_with_earlier_periods):
            for deviation in deviations:
                remaining_days &= ~deviation.days
            deviations += search(evaluator, remaining_days)
    return deviations


def _find_zeros(evaluator: CandidateEvaluator) -> Iterator[Deviation]:
    """Yield an all-zero series, unless another meter or fuel replaced it or it has never been used."""
    series, period_days, earlier_days = evaluator.series, evaluator.period_days, evaluator.earlier_days
    if series.amount[earlier_days].any():
        yield from evaluator.evaluate_candidate("zeros", period_days, earlier_days)
        return
    may_be_spare = series.is_recorded[earlier_days].any() or series.is_recorded[period_days].sum() == 1
    has_other_source = series.other_amounts is not None and series.other_amounts[period_days].any()
    if not (may_be_spare and has_other_source):
        no_days = np.zeros_like(period_days)
        yield Deviation(series, "zeros", period_days, no_days, 0, aggregate_points(series, no_days), math.inf)


def _evaluate_data_gaps(
    evaluator: CandidateEvaluator, gaps: list[DayMask], remaining_days: DayMask
) -> Iterator[Deviation]:
    if not gaps:
        return
    reference_days = _select_gap_reference_days(evaluator, np.logical_or.reduce(gaps), remaining_days)
    for gap_days in gaps:
        if evaluator.series.units[gap_days & remaining_days].any():
            yield from evaluator.evaluate_candidate("data_gap", gap_days & remaining_days, reference_days)


def _select_gap_reference_days(evaluator: CandidateEvaluator, gap_days: DayMask, remaining_days: DayMask) -> DayMask:
    """Return the days outside the data gaps. Adjacent records may offset a gap, so they are excluded if possible."""
    series, recorded_days = evaluator.series, remaining_days & ~gap_days
    points = aggregate_points(series, recorded_days)
    is_adjacent_day = np.append(gap_days[1:], False) | np.append(False, gap_days[:-1])
    adjacent_points = points.point_indexes[is_adjacent_day[points.day_indexes]]
    distant_days = points.to_day_mask(~np.isin(np.arange(len(points)), adjacent_points), remaining_days)
    for days in (distant_days, recorded_days):
        if len(aggregate_points(series, days)) >= MIN_REFERENCE_POINT_COUNT:
            return days
    return (remaining_days | evaluator.earlier_days) & ~gap_days


def _find_unrecorded_days(evaluator: CandidateEvaluator, remaining_days: DayMask) -> Iterator[Deviation]:
    """Yield the days without an amount that are too frequent to be data gaps, yet which no later record makes up."""
    days = data_gaps.find_unrecorded_days(evaluator.series, remaining_days)
    if days.any():
        yield from evaluator.evaluate_candidate("data_gap", days, remaining_days & ~days)


def _find_drift(evaluator: CandidateEvaluator, remaining_days: DayMask) -> Iterator[Deviation]:
    """Yield a drift whose last third deviates from its start. The deviation covers all the days of the drift."""
    kind, points = evaluator.series.kind, aggregate_points(evaluator.series, remaining_days)
    drift = drifts.fit_drift(points, kind)
    if drift is None:
        return
    final_days = points.to_day_mask(drift.progress > 2 / 3, remaining_days)
    initial_days = points.to_day_mask(drift.progress < 1 / 6, remaining_days)
    drift_days = points.to_day_mask(drift.progress > 0, remaining_days)
    may_be_seasonal = kind.is_seasonal and int(drift_days.sum()) < ALL_SEASONS_DAYS
    for deviation in evaluator.evaluate_candidate(
        "drift", final_days, initial_days, use_strict_threshold=may_be_seasonal
    ):
        if deviation.raises_er:
            yield dataclasses.replace(deviation, days=drift_days, log_change=drift.log_change / 2)


def _find_outlier_days(evaluator: CandidateEvaluator, remaining_days: DayMask) -> Iterator[Deviation]:
    outlier_ratio = evaluator.series.kind.outlier_ratio
    if not outlier_ratio:
        return
    points = aggregate_points(evaluator.series, remaining_days)
    if len(points) < 3:
        return
    log_shortfall = compute_weighted_median(points.log_levels, points.units) - points.log_levels
    spread = MAD_TO_SD * compute_weighted_median(np.abs(log_shortfall), points.units)
    min_shortfall = max(OUTLIER_Z_THRESHOLD * spread, 2 * evaluator.series.kind.log_shift)
    is_outlier = log_shortfall > min(min_shortfall, math.log(outlier_ratio))
    if points.units[is_outlier].sum() > MAX_OUTLIER_SHARE * points.units.sum():
        is_outlier = log_shortfall > math.log(UNIT_ERROR_RATIO)
    if is_outlier.any():
        days = points.to_day_mask(is_outlier, remaining_days)
        yield from evaluator.evaluate_candidate("level_shift", days, remaining_days & ~days)


def _find_level_shifts(evaluator: CandidateEvaluator, remaining_days: DayMask) -> Iterator[Deviation]:
    series, kind = evaluator.series, evaluator.series.kind
    points = aggregate_points(series, remaining_days)
    log_changes = change_points.compute_level_deviations(series, points, kind.min_log_change)
    reference_days = points.to_day_mask(np.abs(log_changes) < kind.min_log_change / 2, remaining_days)
    for interval in (*find_runs(log_changes >= kind.min_log_change), *find_runs(log_changes <= -kind.min_log_change)):
        days = points.to_day_mask(slice_to_mask(interval, log_changes > 0), remaining_days)
        log_change = log_changes[interval].mean()
        is_gradual = kind.is_seasonal and not change_points.is_step_change(points, interval, log_change)
        if is_gradual and kind.steps_only:
            continue
        is_growth = kind.may_grow and interval.start == 0
        yield from evaluator.evaluate_candidate(
            "level_shift", days, reference_days, use_strict_threshold=is_gradual or is_growth
        )


def _compare_with_earlier_periods(evaluator: CandidateEvaluator, remaining_days: DayMask) -> Iterator[Deviation]:
    series, earlier_days = evaluator.series, evaluator.earlier_days
    if not (series.amount[earlier_days].any() and remaining_days.any()):
        return
    reference_days, may_be_seasonal = evaluator.select_prior_year_days(remaining_days), False
    if reference_days is None:
        reference_days, day_count = earlier_days, int(min(remaining_days.sum(), earlier_days.sum()))
        may_be_seasonal = series.kind.is_seasonal and day_count < ALL_SEASONS_DAYS
    # The levels are cross-multiplied, because either side may have no units.
    current = series.amount[remaining_days].sum() * series.units[reference_days].sum()
    previous = series.amount[reference_days].sum() * series.units[remaining_days].sum()
    if abs(current - previous) > previous * series.kind.min_log_change / 4:
        yield from evaluator.evaluate_candidate(
            "period_shift", remaining_days, reference_days, use_strict_threshold=may_be_seasonal
        )
