"""Detects runs of values that repeat an earlier run in order, regardless of dates."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kilnledger.validation.anomalies.synthetic_values.dated_values import DatedValues
from kilnledger.validation.anomalies.synthetic_values.significance import (
    ABSOLUTE_TOLERANCE,
    EMPTY_INDEXES,
    HIGH_CONTAMINATION,
    MEDIUM_CONTAMINATION,
    FloatArray,
    IntArray,
    PatternMatch,
    find_significant_hits,
    select_quantile,
)

RUN_LENGTH = 10
PROBE_LENGTH = 12
"""The number of consecutive values compared with every earlier position to find an approximate repeat."""
MAX_PROBE_COUNT, MAX_POSITION_COUNT = 300, 20_000
"""Limits on that search, which would otherwise grow with the square of the rows."""
SORTED_SHARE_THRESHOLD = 0.88
"""If this share of values rise, each day has many values sorted by size, and all days look alike."""
MAX_CANDIDATE_COUNT = 8
"""How many of the likeliest offsets between a copy and its original are tested."""
_HASH_WEIGHTS = np.cumprod(np.full(RUN_LENGTH, 0x9E3779B97F4A7C15, np.uint64))


def detect_exact_runs(series: DatedValues) -> Iterator[PatternMatch]:
    """Yield runs of ten or more values that exactly repeat an earlier run, at any lag."""
    for offset in _find_exact_run_offsets(series.all_values, series.start):
        yield _test_offset(series, np.arange(series.all_values.size), offset, scale=1, tolerance=0)


def detect_similar_runs(series: DatedValues) -> Iterator[PatternMatch]:
    """Yield runs repeated with jitter, rounding or scaling, in recorded order or sorted within each day."""
    values = series.all_values
    orders = [np.arange(values.size)]
    sorted_order = np.lexsort((values, series.all_days))
    if (sorted_order != orders[0]).any():
        orders.append(sorted_order)
    for order in orders:
        if (np.diff(values[order]) >= 0).mean() > SORTED_SHARE_THRESHOLD:
            continue
        for offset, indexes in _find_similar_run_offsets(values[order], series.start):
            copy, original = values[order[indexes]], values[order[indexes - offset]]
            scale = select_quantile(copy / original, 0.5)
            tolerance = 2.5 * select_quantile(np.abs(copy - scale * original), 0.5) + series.distribution.resolution
            # A copy follows its original more closely than a value follows the one before it.
            if tolerance < 0.7 * select_quantile(np.abs(np.diff(series.values)), 0.5):
                yield _test_offset(series, order, offset, scale, tolerance)


def _test_offset(series: DatedValues, order: IntArray, offset: int, scale: float, tolerance: float) -> PatternMatch:
    indexes = np.arange(max(series.start, offset), order.size)
    rows, originals = order[indexes] - series.start, order[indexes - offset]
    values = series.values[rows]
    hits = np.abs(values - scale * series.all_values[originals]) <= tolerance + ABSOLUTE_TOLERANCE
    probabilities = np.maximum(series.match_probability, series.distribution.estimate_match_probability(tolerance))
    in_order = series.all_values[order[series.start :]]

    def estimate_background_rate(interval: slice) -> float:
        """Return the hit rate at other offsets. A rotation, weekly pattern or drift fits many; a copy fits one."""
        if not tolerance:
            return float((np.abs(values[interval][1:] - values[interval][:-1]) <= ABSOLUTE_TOLERANCE).mean())
        sample = values[interval][:40]
        windows = sliding_window_view(np.concatenate([in_order, in_order[: sample.size - 1]]), sample.size)
        rates = np.sort((np.abs(windows[:MAX_POSITION_COUNT] - sample) <= tolerance + ABSOLUTE_TOLERANCE).mean(axis=1))
        return float(rates[-min(max(4, rates.size // 100), rates.size)])

    trial_count = order.size
    if tolerance:
        trial_count *= 100  # The scale and the tolerance were fitted too.
    significant = find_significant_hits(
        hits,
        probabilities[rows],
        trial_count,
        contamination_rates=(HIGH_CONTAMINATION, 2 * MEDIUM_CONTAMINATION),
        control=estimate_background_rate,
    )
    return PatternMatch(rows[significant], originals[significant])


def hash_runs(values: FloatArray) -> IntArray:
    """Return a rolling hash of each run of `RUN_LENGTH` values."""
    if values.size < RUN_LENGTH:
        return EMPTY_INDEXES
    millionths = np.rint(values * 1e6).astype(np.int64).view(np.uint64)
    hashes: IntArray = (sliding_window_view(millionths, RUN_LENGTH) @ _HASH_WEIGHTS).view(np.int64)
    return hashes


def _find_exact_run_offsets(values: FloatArray, start: int) -> list[int]:
    hashes = hash_runs(values)
    ordered = np.sort(hashes)
    if not (ordered[1:] == ordered[:-1]).any():
        return []
    order = np.argsort(hashes, kind="stable")
    is_repeat = (ordered[1:] == ordered[:-1]) & (order[1:] >= start)
    offsets, votes = np.unique(np.diff(order)[is_repeat], return_counts=True)
    return [int(offset) for offset in offsets[np.argsort(-votes, kind="stable")][:MAX_CANDIDATE_COUNT]]


def _find_similar_run_offsets(values: FloatArray, start: int) -> Iterator[tuple[int, IntArray]]:
    """Yield the offsets at which a run correlates with an earlier one, each with the indexes of the matching values."""
    probes = np.arange(
        max(start, PROBE_LENGTH),
        values.size - PROBE_LENGTH + 1,
        max(PROBE_LENGTH, (values.size - start) // MAX_PROBE_COUNT),
    )
    if not probes.size:
        return
    shapes = np.stack([values[n : values.size - PROBE_LENGTH + 1 + n] for n in range(PROBE_LENGTH)], dtype=np.float32)
    shapes -= shapes.mean(axis=0)
    shapes /= np.sqrt((shapes * shapes).sum(axis=0)) + 1e-12
    best, correlations = np.zeros(probes.size, np.int64), np.zeros(probes.size)
    for block in np.array_split(np.arange(probes.size), max(values.size // MAX_POSITION_COUNT, 1)):
        if not block.size:
            continue
        first = max(int(probes[block[0]]) - 2 * MAX_POSITION_COUNT, 0)
        scores = shapes[:, probes[block]].T @ shapes[:, first : probes[block].max(initial=first)]
        for row, probe in zip(scores, probes[block], strict=True):
            row[max(int(probe) - PROBE_LENGTH - first, 0) + 1 :] = 0
        if scores.size:
            best[block], correlations[block] = first + scores.argmax(axis=1), scores.max(axis=1)
    offsets = probes - best
    candidates, candidate_indexes = np.unique(offsets, return_inverse=True)
    # A very high correlation counts as two votes.
    votes = np.bincount(candidate_indexes, (correlations > 0.8).astype(float) + (correlations > 0.985))
    for candidate in np.argsort(-votes, kind="stable")[: min((votes >= 2).sum(), MAX_CANDIDATE_COUNT)]:
        yield (
            int(candidates[candidate]),
            (probes[candidate_indexes == candidate][:, None] + np.arange(PROBE_LENGTH)).ravel(),
        )
