"""Detects double counting within a day: near-duplicate rows, and totals listed among their own rows."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from kilnledger.validation.anomalies.synthetic_values.dated_values import DatedValues
from kilnledger.validation.anomalies.synthetic_values.significance import (
    ABSOLUTE_TOLERANCE,
    HIGH_CONTAMINATION,
    LOW_CONTAMINATION,
    MEDIUM_CONTAMINATION,
    BoolArray,
    FloatArray,
    IntArray,
    PatternMatch,
    count_between,
    find_significant_hits,
    select_quantile,
)

REWEIGHING_TOLERANCES = (0.002, 0.01)
"""The relative difference between two weighings of one load: on one scale, and on two."""
NEARBY_DAYS = 10


def detect_near_duplicates(series: DatedValues) -> Iterator[PatternMatch]:
    """Yield values that equal, or nearly equal, another of the same day."""
    days, distribution = series.days, series.distribution
    follows_same_day = np.concatenate([[False], days[1:] == days[:-1]])
    if not follows_same_day.any():
        return
    order = np.lexsort((series.values, days))
    sorted_differences = np.where(follows_same_day, np.diff(series.values[order], prepend=0), np.inf)
    tolerances = {max(share * distribution.median, distribution.resolution) for share in REWEIGHING_TOLERANCES}
    for tolerance in sorted({0, *tolerances}):
        hits = sorted_differences <= tolerance + ABSOLUTE_TOLERANCE
        if hits.sum() < 3:
            continue
        probabilities = _estimate_pair_probabilities(series, tolerance)[order]
        # Loads that are filled alike come in clusters, and miss each other narrowly too. Copies come in pairs.
        is_near_miss = ~hits & (sorted_differences <= 2 * tolerance + 1.5 * distribution.resolution)
        near_miss_weight = 0.7
        if tolerance:
            near_miss_weight = 1.5
            hits &= ~(np.roll(hits, 1) | np.roll(hits, -1))
        indexes = find_significant_hits(
            hits,
            probabilities,
            contamination_rates=(LOW_CONTAMINATION, 3 * LOW_CONTAMINATION, MEDIUM_CONTAMINATION),
            control=partial(_compute_conservative_rate, np.where(is_near_miss, near_miss_weight, 0.0)),
        )
        if not tolerance:
            indexes = np.union1d(indexes, _find_paired_values(hits, probabilities))
        if indexes.size:
            yield PatternMatch(order[indexes], series.start + order[indexes - 1])


def _estimate_pair_probabilities(series: DatedValues, tolerance: float) -> FloatArray:
    """Return the probability that each value is within `tolerance` of another of its day. It is 1 if not tested."""
    other_row_counts = count_between(series.days, series.days, series.days) - 1
    match_probability = np.maximum(series.match_probability, _estimate_local_match_rate(series, tolerance))
    if tolerance:
        match_probability = np.maximum(match_probability, series.distribution.estimate_match_probability(tolerance))
    # A pair counts once, for its later or larger row.
    expected_pair_counts = other_row_counts * match_probability / 2
    is_tested = ~series.is_nominal & (other_row_counts > 0)
    return np.where(is_tested, -np.expm1(-expected_pair_counts), 1)


def _compute_conservative_rate(rates: FloatArray, interval: slice) -> float:
    return float(max(rates[interval].mean(), rates.mean()))


def _find_paired_values(is_duplicate: BoolArray, probabilities: FloatArray) -> IntArray:
    """Find days that were entered twice: even where duplicates are common by chance, every value occurs in pairs."""
    first_indexes = np.flatnonzero(~is_duplicate)
    has_even_count = np.diff(first_indexes, append=is_duplicate.size) % 2 == 0
    even_probabilities = np.where(probabilities[first_indexes] < 1, 0.5, 1)
    paired = find_significant_hits(has_even_count, even_probabilities, contamination_rates=(HIGH_CONTAMINATION,))
    return first_indexes[paired] + 1


def _estimate_local_match_rate(series: DatedValues, tolerance: float) -> FloatArray:
    """Return each value's match rate among the values of nearby days, which accounts for seasons and campaigns."""
    values, days = series.values, series.days
    block = days // NEARBY_DAYS
    size = np.abs(values).max() * 4 + 1
    match_counts, row_counts = np.zeros((2, values.size))
    for group, sign in ((block, 1), (days, -1)):
        keys = (group - group[0]) * size + values
        ordered = np.sort(keys)
        match_counts += sign * count_between(
            ordered, keys - tolerance - 10 * ABSOLUTE_TOLERANCE, keys + tolerance + 10 * ABSOLUTE_TOLERANCE
        )
        row_counts += sign * count_between(group, group, group)
    shares: FloatArray = match_counts / row_counts.clip(1)
    return shares


def detect_total_rows(series: DatedValues) -> Iterator[PatternMatch]:
    """Yield rows that equal the sum of their day's other rows, or of the rows just before or after them."""
    values, days, distribution = series.values, series.days, series.distribution
    large = np.flatnonzero((values >= 1.5 * select_quantile(values, 0.4)) & ~series.is_nominal)
    if large.size < 2:
        return
    sums = np.concatenate([[0], np.cumsum(values)])
    whole_day = sums[np.searchsorted(days, days[large], "right")] - sums[np.searchsorted(days, days[large])]
    # A total of rounded rows may be out by one step. With coarse steps, that would fit nearly anything.
    tolerance = 1e-5
    if distribution.resolution < 0.002 * distribution.median:
        tolerance += distribution.resolution

    def mark_sums(amounts: FloatArray) -> BoolArray:
        before, after = sums[large] - amounts, sums[large + 1] + amounts
        sums_earlier = (count_between(sums, before - tolerance, before + tolerance) > 0) & (
            amounts > values[large - 1] + tolerance
        )
        following = values[(large + 1).clip(0, values.size - 1)]
        sums_later = (count_between(sums, after - tolerance, after + tolerance) > 0) & (amounts > following + tolerance)
        sums_day = np.abs(whole_day - values[large] - amounts) <= tolerance
        is_sum: BoolArray = sums_earlier | sums_later | (sums_day & (count_between(days, days[large], days[large]) > 2))
        return is_sum

    shift = 2 * tolerance + distribution.resolution
    near_misses = (mark_sums(values[large] + shift).astype(float) + mark_sums(values[large] - shift)) / 2
    probabilities = 3 * np.maximum(shift / values.mean(), distribution.estimate_match_probability(tolerance)[large])
    indexes = find_significant_hits(
        mark_sums(values[large]), probabilities, control=lambda interval: near_misses[interval].mean()
    )
    if indexes.size:
        yield PatternMatch(large[indexes])
