"""Detects intervals of a log that repeat other intervals, of the same flare or another."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kilnledger.validation.anomalies.synthetic_values.dated_values import RECENT_DAYS
from kilnledger.validation.anomalies.synthetic_values.significance import (
    EMPTY_INDEXES,
    MEDIUM_CONTAMINATION,
    IntArray,
    find_significant_hits,
)

type Samples = NDArray[np.float32]
"""One row per flare and day, with the reading of every fifth minute, or NaN."""

MIN_MATCH_SHARE, MIN_SAMPLE_COUNT = 0.9, 72
"""A day with six hours of samples is a copy if this share of them equal another day's."""
SHARED_LINE_TOLERANCE = 0.003
"""Two flares on one gas line are correlated, but not to within this share of their temperature."""
MIN_LAG_MINUTES = 60
"""A signal that repeats at a shorter lag is oscillating."""


@dataclass(frozen=True)
class AlignedCopy:
    """Slots of one day, and the day that they repeat. Both days are rows of the samples."""

    row: int
    slots: slice
    original: int


def compute_second_differences(samples: Samples) -> Samples:
    """Return the negated second difference at every third sample. A copy preserves it despite an offset or jitter."""
    return 2 * samples[..., 1::3] - samples[..., ::3] - samples[..., 2::3]


def compute_noise_signs(samples: Samples) -> Samples:
    """Return the sign (-1, 0 or 1) of each second difference of `samples`."""
    noise = compute_second_differences(samples)
    return (noise > 1e-3).astype(np.float32) - (noise < -1e-3)


def detect_aligned_copies(
    samples: Samples, noise_signs: Samples, days: IntArray, evaluated_rows: IntArray, *, same_day: bool
) -> Iterator[AlignedCopy]:
    """Yield the `evaluated_rows` whose noise correlates with an earlier day's or, with `same_day`, another flare's."""
    candidate_rows = np.flatnonzero(
        (days <= days[evaluated_rows].max()) & (days >= days[evaluated_rows].min() - RECENT_DAYS)
    )
    signs = noise_signs[candidate_rows]
    indexes = np.searchsorted(candidate_rows, evaluated_rows)
    scores = signs[indexes] @ signs.T
    is_earlier = days[candidate_rows] < days[evaluated_rows, None]
    if same_day:
        is_earlier |= (days[candidate_rows] == days[evaluated_rows, None]) & (candidate_rows < evaluated_rows[:, None])
    earlier_scores = np.where(is_earlier, scores, np.float32(0))
    best, compared = earlier_scores.argmax(axis=1), np.abs(signs[indexes]).sum(axis=1)
    for position in np.flatnonzero(earlier_scores.max(axis=1) > np.minimum(4.5 * np.sqrt(compared), 0.8 * compared)):
        row, original, index = int(evaluated_rows[position]), int(candidate_rows[best[position]]), indexes[position]
        if _is_duplicate_day(samples[row], samples[original]):
            yield AlignedCopy(row, slice(None), original)
            continue
        both = np.flatnonzero(signs[index] * signs[best[position]])
        noise_difference = np.median(np.abs(compute_second_differences(samples[row] - samples[original])[both]))
        if days[row] == days[original] and noise_difference > SHARED_LINE_TOLERANCE * np.nanmedian(samples[row]):
            continue
        # A plant with a strict routine has many correlated days, whereas a copy has one.
        other_scores = np.sort(np.delete(scores[position], [index, best[position]]))
        background_score = 1.0
        if other_scores.size:
            background_score = other_scores[-1 - other_scores.size // 20] / compared[position]
        # A periodic signal also correlates with many days.
        autocorrelation = (
            max(abs(signs[index, shift:] @ signs[index, :-shift]) for shift in range(1, 8)) / compared[position]
        )
        probabilities = np.full(both.size, (1 + max(background_score, autocorrelation)) / 2)
        hits = find_significant_hits(
            signs[index, both] == signs[best[position], both], probabilities, scores.size / 2, (0.9,)
        )
        if hits.size:
            yield AlignedCopy(row, slice(3 * both[hits[0]], 3 * both[hits[-1]] + 3), original)


def _is_duplicate_day(day: Samples, original: Samples) -> bool:
    known = day[~np.isnan(day)]
    if known.size < MIN_SAMPLE_COUNT or (day == original).sum() < MIN_MATCH_SHARE * known.size:
        return False
    _, counts = np.unique(known, return_counts=True)
    return bool(counts.size >= 5 and counts.max() < 0.7 * known.size)


@dataclass(frozen=True)
class ShiftedCopy:
    """Landmarks that repeat others at a constant lag, as indexes into the list of landmarks."""

    indexes: IntArray
    original: int
    """The landmark that the first of `indexes` repeats."""


def find_repeated_keys(keys: IntArray) -> IntArray:
    """Return the indexes of the landmarks whose hash is not unique."""
    ordered = np.sort(keys)
    duplicates = ordered[1:][ordered[1:] == ordered[:-1]]
    if not duplicates.size:
        return EMPTY_INDEXES
    return np.flatnonzero(np.isin(keys, duplicates))


def detect_shifted_copies(
    minutes: IntArray, keys: IntArray, flares: IntArray, repeated_indexes: IntArray, first_minute: int
) -> Iterator[ShiftedCopy]:
    """Yield landmarks from `first_minute` on that repeat earlier ones or another flare's. Inputs are in time order."""
    order = repeated_indexes[repeated_indexes < keys.size]
    if order.size < 4:
        return
    ordered = np.sort(keys[order])
    order = order[np.argsort(keys[order], kind="stable")]
    is_pair = (keys[order[1:]] == keys[order[:-1]]) & (minutes[order[1:]] >= first_minute)
    later, earlier = order[1:][is_pair], order[:-1][is_pair]
    lags = minutes[later] - minutes[earlier]
    is_cycling = (flares[later] == flares[earlier]) & (lags < MIN_LAG_MINUTES)
    is_cycling = np.isin(later, later[is_cycling, None] + np.arange(-3, 4))
    occurrence_counts = np.searchsorted(ordered, keys[later], "right") - np.searchsorted(ordered, keys[later])
    groups = np.where(is_cycling, -1, lags * (flares.max() + 1) + flares[later])
    candidates, votes = np.unique(groups[groups >= 0], return_counts=True)
    for candidate in candidates[np.argsort(-votes, kind="stable")[: min((votes >= 3).sum(), 400)]]:
        pairs = np.flatnonzero(groups == candidate)
        pairs = pairs[np.argsort(later[pairs])]
        between = np.arange(later[pairs[0]], later[pairs[-1]] + 1)
        between = between[flares[between] == flares[between[0]]]
        probabilities = np.full(between.size, 1 / keys.size)
        hits = np.isin(between, later[pairs])
        # A common shape has the probability of its frequency in the plant's own log.
        probabilities[hits] = (occurrence_counts[pairs] - 1).clip(1) / keys.size
        indexes = between[
            find_significant_hits(hits, probabilities, keys.size**2 / between.size, (MEDIUM_CONTAMINATION,))
        ]
        if indexes.size:
            yield ShiftedCopy(indexes, int(earlier[pairs[np.searchsorted(later[pairs], indexes[0])]]))
