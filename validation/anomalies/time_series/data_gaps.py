"""Estimates a series' sampling interval, and finds data gaps that exceed it."""

from dataclasses import dataclass

import numpy as np

from kilnledger.validation.anomalies.time_series.daily_series import (
    DailySeries,
    DayMask,
    IntArray,
    compute_weighted_median,
    slice_to_mask,
)

LONG_GAP_RATIO = 1.5
"""Losing one record of a regular series doubles the interval."""
LONG_GAP_DEVIATIONS = 6
"""Randomly timed records leave a gap this long in about one year in thirty."""
MIN_GAPS_FOR_MEDIAN = 8
MIN_DAILY_RECORD_COUNT = 5
MAIN_SOURCE_RATIO = 2
"""A meter or fuel that exceeds all the others by this factor is not treated as newly added."""


@dataclass(frozen=True)
class SamplingInterval:
    """The typical and the maximum normal interval between records."""

    typical: float
    """The median interval, weighted by operating days."""
    maximum: float
    """The longest interval that is not a data gap."""


def estimate_sampling_interval(gaps: IntArray, operating_days: IntArray) -> SamplingInterval:
    """Estimate the sampling interval from `gaps`, excluding the longest so that a data gap cannot mask itself."""
    if gaps.size > 1:
        is_retained = np.arange(gaps.size) != gaps.argmax()
        gaps, operating_days = gaps[is_retained], operating_days[is_retained]
    typical = compute_weighted_median(gaps, operating_days)
    deviations = np.abs(gaps - typical)
    if gaps.size < MIN_GAPS_FOR_MEDIAN:
        spread = float(deviations.mean())
    else:
        spread = compute_weighted_median(deviations, operating_days)
    return SamplingInterval(typical, LONG_GAP_RATIO * typical + LONG_GAP_DEVIATIONS * spread)


def find_data_gaps(series: DailySeries, period: DayMask, earlier: DayMask) -> list[DayMask]:
    """Return a day mask for each data gap. A gap must be long in both calendar days and operating days."""
    evaluated_days = period | earlier
    day_indexes = np.flatnonzero(evaluated_days)
    records = np.flatnonzero(series.amount[day_indexes] > 0)
    # Each gap ends with a record. Sentinel records close the first and the last gap.
    edges = np.concatenate([[-1], records, [day_indexes.size]])
    operating_day_counts = np.cumsum(np.concatenate([[True], series.units[day_indexes] > 0, [True]]))
    calendar_days, operating_days = np.diff(edges), np.diff(operating_day_counts[edges + 1])
    is_usable = operating_days > 0
    is_usable[[0, -1]] = False
    is_usable_in_period = is_usable & np.append(False, period[day_indexes[records]])
    if is_usable_in_period.sum() > 1:
        is_usable = is_usable_in_period
    if not is_usable.any():
        # One day of records gives no interval. It may be a total of earlier days, but not of many later ones.
        if records.size and calendar_days[-1] > (series.kind.max_interval_days or np.inf):
            return [slice_to_mask(slice(day_indexes[records[-1]] + 1, None), period) & evaluated_days]
        return []
    calendar_interval = estimate_sampling_interval(calendar_days[is_usable], operating_days[is_usable])
    operating_interval = estimate_sampling_interval(operating_days[is_usable], operating_days[is_usable])
    is_long = calendar_days > max(calendar_interval.maximum, series.kind.min_gap_days)
    is_long &= operating_days > operating_interval.maximum
    # A series whose interval has just lengthened has no data gap at the end.
    is_long[-1] &= calendar_days[-1] > LONG_GAP_RATIO * calendar_days[-2] or not is_usable[-2]
    # The record adjacent to a data gap covers one typical interval of it.
    covered_day_count = round(calendar_interval.typical) - 1
    data_gaps = []
    for gap_index in np.flatnonzero(is_long):
        start, stop = edges[gap_index] + 1, edges[gap_index + 1]
        if stop == day_indexes.size:
            start += covered_day_count
        else:
            stop -= covered_day_count
        data_gaps.append(slice_to_mask(slice(day_indexes[start], day_indexes[stop - 1] + 1), period) & evaluated_days)
    return data_gaps


def find_expected_gap_days(series: DailySeries, data_gaps: list[DayMask], evaluated_days: DayMask) -> DayMask:
    """Return the gap days that need no record: before a meter or fuel was added, or outside a fuel's season."""
    expected_gap_days = np.zeros_like(evaluated_days)
    if series.other_amounts is None or not data_gaps:
        return expected_gap_days
    first, last = np.flatnonzero(evaluated_days)[[0, -1]]
    all_gap_days = np.logical_or.reduce(data_gaps)
    is_seasonal = (
        all_gap_days[first] == all_gap_days[last]
        and series.units[all_gap_days].sum() > series.units[evaluated_days].sum() / 2
    )
    level = series.amount[evaluated_days].sum() / max(series.units[evaluated_days & ~all_gap_days].sum(), 1e-9)
    for days in data_gaps:
        is_main = level * series.units[days].sum() > MAIN_SOURCE_RATIO * series.other_amounts[days].sum()
        if series.other_amounts[days].any() and (is_seasonal or (days[first] and not is_main)):
            expected_gap_days |= days
    return expected_gap_days


def find_unrecorded_days(series: DailySeries, days: DayMask) -> DayMask:
    """Return the operating days without an amount, if the records that follow them hold only one day's amount.

    A meter that is not read for two days gives three days' consumption on the third. If it does not, two are missing.
    """
    operating_indexes = np.flatnonzero(days & (series.units > 0))
    records = np.flatnonzero(series.amount[operating_indexes] > 0)
    amounts, skipped_counts = series.amount[operating_indexes[records[1:]]], np.diff(records) - 1
    is_daily = skipped_counts == 0
    unrecorded_days = np.zeros_like(days)
    if is_daily.sum() < MIN_DAILY_RECORD_COUNT or is_daily.all():
        return unrecorded_days
    recovered_day_count = (amounts[~is_daily] / np.median(amounts[is_daily]) - 1).sum()
    if recovered_day_count < skipped_counts.sum() / 2:
        unrecorded_days[operating_indexes[records[0] : records[-1]]] = True
    return unrecorded_days & (series.amount == 0)
