"""Conservative substitution of the dataset values that match a pattern."""

import numpy as np

from kilnledger.validation.anomalies.synthetic_values.dated_values import DatedValues
from kilnledger.validation.anomalies.synthetic_values.measurements import Measurement, Pattern
from kilnledger.validation.anomalies.synthetic_values.significance import (
    FloatArray,
    IntArray,
    select_quantile,
)

SUBSTITUTE_QUANTILE = 0.9
MIN_REFERENCE_COUNT = 5
"""Fewer unaffected values than this do not bound the affected ones."""
SATURATION_FACTOR = 2
"""A saturated value exceeds all others, so no quantile bounds it. It is multiplied by this instead."""
MAX_UNMATCHED_DAY_COUNT = 3
"""A copied interval continues across this many recorded days without a match."""
MIN_INTERVAL_MATCH_COUNT = 5


def compute_substitutes(
    series: DatedValues, rows: IntArray, measurement: Measurement, pattern: Pattern
) -> FloatArray | None:
    """Return a conservative value for each of `rows`, or None if nothing bounds the true values."""
    values = series.values[rows]
    if "saturation" in measurement.patterns and is_saturated(series.values, rows, pattern):
        return SATURATION_FACTOR * values
    if pattern == "counter" and measurement.is_additive:
        increments = values - np.concatenate([[0], series.all_values])[series.start + rows]
        # A negative increment is a reset of the counter.
        return np.where(increments >= 0, increments, values)
    reference_values = np.delete(series.values, rows)
    if reference_values.size < MIN_REFERENCE_COUNT:
        reference_values = np.concatenate([series.all_values[: series.start], reference_values])
        reference_values = reference_values[~np.isin(reference_values, values)]
    if reference_values.size < MIN_REFERENCE_COUNT:
        return None
    if measurement.is_divisor:
        return np.minimum(values, select_quantile(reference_values, 1 - SUBSTITUTE_QUANTILE))
    return np.maximum(values, select_quantile(reference_values, SUBSTITUTE_QUANTILE))


def is_saturated(values: FloatArray, rows: IntArray, pattern: Pattern) -> bool:
    """Return whether `rows` are at the top of their range. A long saturation matches as a constant run first."""
    if pattern in ("constant", "near_constant") and values.size - rows.size >= MIN_REFERENCE_COUNT:
        return select_quantile(values[rows], 0.5) >= select_quantile(np.delete(values, rows), 0.99)
    return pattern == "saturation"


def expand_copied_rows(series: DatedValues, rows: IntArray) -> IntArray:
    """Return the copied `rows`, with the other rows of each interval of days that consists of a copy.

    Rounding and jitter hide some rows of such a copy. A copy that was added to its days' real rows is not expanded:
    it shows as more rows per day than the series' median.
    """
    _, day_indexes, daily_row_counts = np.unique(series.days, return_inverse=True, return_counts=True)
    median_row_count = select_quantile(daily_row_counts, 0.5)
    breaks = np.flatnonzero(np.diff(day_indexes[rows]) > MAX_UNMATCHED_DAY_COUNT + 1) + 1
    expanded = [rows]
    for matched_rows in np.split(rows, breaks):
        first_day, last_day = day_indexes[matched_rows[[0, -1]]]
        interval_rows = np.flatnonzero((day_indexes >= first_day) & (day_indexes <= last_day))
        surplus_row_count = interval_rows.size - median_row_count * (last_day - first_day + 1)
        if matched_rows.size >= MIN_INTERVAL_MATCH_COUNT and surplus_row_count < matched_rows.size / 2:
            expanded.append(interval_rows)
    return np.unique(np.concatenate(expanded))
