"""Detects values that repeat those of an earlier day, or of a few earlier weeks, in any order."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from kilnledger.validation.anomalies.synthetic_values.dated_values import DatedValues
from kilnledger.validation.anomalies.synthetic_values.significance import (
    ABSOLUTE_TOLERANCE,
    EMPTY_INDEXES,
    BoolArray,
    IntArray,
    PatternMatch,
    count_between,
    estimate_resolution,
    find_significant_hits,
    select_quantile,
)
from kilnledger.validation.distributions import compute_poisson_tail

MIN_HIT_COUNT = 5
MAX_CANDIDATE_COUNT = 8
"""The number of most likely lags between a copy and its original that are tested."""
VOTES_PER_VALUE = 6
"""The number of its earlier occurrences for which a value votes."""
MAX_OCCURRENCE_COUNT = 60
"""A value that occurs more often does not indicate the source of a copy."""
LAG_BIN_DAYS = 14
_KEY_STRIDE = 1 << 22
"""Greater than any day ordinal, so that a value's rank and a day combine into one key."""


def detect_repeated_sets(series: DatedValues) -> Iterator[PatternMatch]:
    """Yield the values that match significantly many of those in an earlier window of days."""
    index = _ValueIndex(series)
    rates = -np.log1p(-series.match_probability.clip(0, 1 - 1e-9))
    # The same trucks may bring the same loads every day.
    kinds = series.distribution.ranks * 8 + index.occurrence[series.start :].clip(0, 7)
    daily_base_rates = np.zeros(kinds.size)
    if series.has_low_cardinality:
        daily_base_rates = (np.bincount(kinds)[kinds] - 1) / np.unique(series.days).size
    for min_lag, max_lag, trial_count in _propose_lags(series, index.ranks, index.occurrence):
        first_days, last_days = series.days - max_lag, series.days - min_lag
        hits = index.mark_matches(index.ranks[series.start :], slice(None), first_days, last_days)
        if hits.sum() < MIN_HIT_COUNT:
            continue
        candidate_counts = count_between(series.all_days, first_days, last_days)
        probabilities = compute_poisson_tail(index.occurrence[series.start :], candidate_counts * rates)
        probabilities = np.maximum(probabilities, daily_base_rates)
        probabilities[series.is_nominal | (candidate_counts == 0)] = 1
        rows = find_significant_hits(
            hits, probabilities, trial_count, control=partial(index.estimate_near_miss_rate, first_days, last_days)
        )
        if rows.size:
            yield PatternMatch(rows, index.find_first_match(rows, first_days))


class _ValueIndex:
    """An index of rows by value and day."""

    def __init__(self, series: DatedValues) -> None:
        self.series, self._order = series, np.argsort(series.all_values, kind="stable")
        ordered = series.all_values[self._order]
        is_new = np.diff(ordered, prepend=-np.inf) > ABSOLUTE_TOLERANCE
        self._distinct = ordered[is_new]
        self.ranks, self.occurrence = np.empty((2, ordered.size), np.int64)
        self.ranks[self._order] = np.cumsum(is_new) - 1
        self._keys = (self.ranks * _KEY_STRIDE + series.all_days)[self._order]
        # The nth occurrence of a value in a day matches only a window with at least n occurrences.
        indexes = np.arange(ordered.size)
        firsts = np.maximum.accumulate(np.where(np.diff(self._keys, prepend=-1) > 0, indexes, 0))
        self.occurrence[self._order] = indexes - firsts + 1

    def mark_matches(self, ranks: IntArray, rows: slice, first_days: IntArray, last_days: IntArray) -> BoolArray:
        """Mark each of `rows` whose value, given by `ranks`, occurs between its `first_days` and `last_days`."""
        match_counts = count_between(
            self._keys, ranks * _KEY_STRIDE + first_days[rows], ranks * _KEY_STRIDE + last_days[rows]
        )
        return match_counts >= self.occurrence[self.series.start :][rows]

    def find_first_match(self, rows: IntArray, first_days: IntArray) -> IntArray:
        """Return the index of the first occurrence of each row's value on or after its `first_days`."""
        return self._order[
            np.searchsorted(self._keys, self.ranks[self.series.start + rows] * _KEY_STRIDE + first_days[rows])
        ]

    def estimate_near_miss_rate(self, first_days: IntArray, last_days: IntArray, interval: slice) -> float:
        """Return the match rate of values one step away. A season or campaign repeats those too; a copy does not."""
        values = self.series.values[interval]
        distinct = np.unique(values)
        step = self.series.distribution.resolution
        if distinct.size >= 20:
            step = estimate_resolution(distinct)
        rate = 0.0
        for shifted_values in (values - step, values + step):
            ranks = np.searchsorted(self._distinct, shifted_values - 0.4 * step).clip(0, self._distinct.size - 1)
            exists = np.abs(self._distinct[ranks] - shifted_values) <= 0.4 * step
            rate += float((exists & self.mark_matches(ranks, interval, first_days, last_days)).mean()) / 2
        # An exact match is assumed to have three times the odds of a near miss.
        return 3 * rate / (1 + 2 * rate)


def _propose_lags(series: DatedValues, ranks: IntArray, occurrence: IntArray) -> Iterator[tuple[int, int, int]]:
    """Yield the minimum lag, maximum lag and trial count of each candidate.

    Each rare value votes for the days on which it occurred before.
    """
    yield 1, 3, 1
    days, history = series.all_days, int(series.all_days[-1] - series.all_days[0]) + 1
    kinds = ranks * 8 + occurrence.clip(0, 7)
    rare = np.flatnonzero(np.bincount(kinds)[kinds] <= MAX_OCCURRENCE_COUNT)
    order = rare[np.argsort(kinds[rare], kind="stable")]
    indexes = np.flatnonzero(order >= series.start)
    before = (indexes[:, None] - np.arange(1, VOTES_PER_VALUE + 1)).ravel()
    later, earlier = np.repeat(order[indexes], VOTES_PER_VALUE), order[before.clip(0)]
    are_equal = (before >= 0) & (kinds[later] == kinds[earlier]) & (days[later] > days[earlier])
    later_day, lag = days[later[are_equal]] - series.days[0], (days[later] - days[earlier])[are_equal]
    fortnight = later_day // LAG_BIN_DAYS
    lags = [
        *_find_duplicate_day_lags(series, ranks),
        *(_select_top_voted(fortnight * _KEY_STRIDE + lag, 4) % _KEY_STRIDE),
        *_select_top_voted(lag, 6)[:2],
    ]
    for days_back in list(dict.fromkeys(lags))[:MAX_CANDIDATE_COUNT]:
        yield int(days_back), int(days_back), history
    lag_bins = _select_top_voted(fortnight * _KEY_STRIDE + lag // LAG_BIN_DAYS, 8)[:3] % _KEY_STRIDE
    for days_back in dict.fromkeys(lag_bins * LAG_BIN_DAYS + LAG_BIN_DAYS // 2):
        for half_width in (14, 35):
            yield max(int(days_back) - half_width, 1), int(days_back) + half_width, history // 7 + 1


def _find_duplicate_day_lags(series: DatedValues, ranks: IntArray) -> IntArray:
    """Return the lags between days with equal sets of values.

    A busy day may have no rare value, but its set is rare.
    """
    firsts = np.flatnonzero(np.diff(series.all_days, prepend=-1))
    is_busy = np.diff(firsts, append=ranks.size) >= MIN_HIT_COUNT
    if not is_busy.any():
        return EMPTY_INDEXES
    sums = np.add.reduceat((ranks + 1) ** 5 % 1_000_000_007, firsts)[is_busy]
    order = np.argsort(sums, kind="stable")
    days = series.all_days[firsts[is_busy]][order]
    is_repeat = (np.diff(sums[order]) == 0) & (days[1:] >= series.days[0])
    return _select_top_voted(np.diff(days)[is_repeat], 1)[: MAX_CANDIDATE_COUNT // 2]


def _select_top_voted(votes: IntArray, min_votes: int) -> IntArray:
    """Return the candidates with far more votes than the median, in descending order of votes."""
    candidates, counts = np.unique(votes, return_counts=True)
    if not counts.size:
        return EMPTY_INDEXES
    baseline_votes = 0.0
    if counts.size > MAX_CANDIDATE_COUNT:
        baseline_votes = select_quantile(counts, 0.5) - 1
    selected = np.flatnonzero(counts >= min_votes + baseline_votes + 3 * baseline_votes**0.5)
    return candidates[selected[np.argsort(-counts[selected], kind="stable")]]
