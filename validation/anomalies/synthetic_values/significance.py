"""Significance testing for all synthetic value detectors.

A comparison is a hit if two values match. Its probability comes from the plant's own distribution and rounding. An
interval of comparisons is anomalous if it has far more hits than those probabilities explain.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]

FALSE_POSITIVE_RATE = 1e-3
"""The maximum probability of flagging a valid series, corrected for multiple comparisons."""
LOW_CONTAMINATION, MEDIUM_CONTAMINATION, HIGH_CONTAMINATION = 0.04, 0.3, 0.95
"""The shares of an interval's values that an error may have affected."""
MIN_HIT_RATIO = 1.25
"""The probabilities are estimates, so an interval of any length needs this multiple of its expected hits."""
DENSITY_NEIGHBOUR_COUNT = 8
"""The number of neighbours on each side that estimate the density at a value."""
MAX_INTERVAL_COUNT = 60
ABSOLUTE_TOLERANCE = 1e-7
"""Values closer than this differ only by floating-point rounding, and count as equal."""
EMPTY_INDEXES: IntArray = np.zeros(0, np.int64)


@dataclass(frozen=True)
class PatternMatch:
    """The indexes of values that are significantly more alike than independent measurements."""

    rows: IntArray
    originals: IntArray | None = None
    """For each row that repeats another, the index of that other in the series' whole history."""


def find_significant_hits(
    hits: BoolArray,
    probabilities: FloatArray,
    trial_count: float = 1,
    contamination_rates: Sequence[float] = (LOW_CONTAMINATION, MEDIUM_CONTAMINATION, HIGH_CONTAMINATION),
    control: Callable[[slice], float] | None = None,
) -> IntArray:
    """Return the indexes of the `hits` that lie in a statistically significant interval.

    `trial_count` is the number of comparison series that the search could have chosen. `control` returns an interval's
    hit rate in a comparison that an error would not affect, which is a floor on `probabilities`.
    """
    threshold = math.log(max(hits.size, 1) * trial_count * len(contamination_rates) / FALSE_POSITIVE_RATE)
    probabilities = probabilities.clip(1e-9, 1)
    if -np.log(probabilities[hits]).sum() < threshold:
        return EMPTY_INDEXES
    is_anomalous = np.zeros(hits.size, bool)
    for contamination_rate in sorted(contamination_rates, reverse=True):
        # Hits explained by a higher contamination rate are not evidence for a lower one.
        open_probabilities = np.where(is_anomalous, 1, probabilities)
        for interval in _find_maximum_subarrays(
            compute_log_likelihood_ratios(hits, open_probabilities, contamination_rate), threshold
        ):
            is_open = open_probabilities[interval] < 1
            if hits[interval][is_open].sum() >= MIN_HIT_RATIO * open_probabilities[interval][is_open].sum():
                controlled = open_probabilities[interval]
                if control:
                    controlled = np.maximum(controlled, control(interval))
                is_anomalous[interval] |= (
                    compute_log_likelihood_ratios(hits[interval], controlled, contamination_rate).sum() >= threshold
                )
    return np.flatnonzero(is_anomalous & hits & (probabilities < 1))


def compute_log_likelihood_ratios(hits: BoolArray, probabilities: FloatArray, contamination_rate: float) -> FloatArray:
    """Return each comparison's log-likelihood ratio of `contamination_rate` against the null hypothesis."""
    alternative_probabilities = contamination_rate + (1 - contamination_rate) * probabilities
    return np.where(
        hits,
        np.log(alternative_probabilities / probabilities),
        np.where(probabilities < 1, math.log(1 - contamination_rate), 0),
    )


def _find_maximum_subarrays(scores: FloatArray, threshold: float) -> list[slice]:
    """Return the maximum subarray of `scores`, then recurse on each side while its sum reaches `threshold`."""
    intervals: list[slice] = []
    unsearched = [(0, scores.size)]
    while unsearched and len(intervals) < MAX_INTERVAL_COUNT:
        first, stop = unsearched.pop()
        sums = np.concatenate([[0], np.cumsum(scores[first:stop])])
        gains = sums - np.minimum.accumulate(sums)
        end = int(gains.argmax())
        if gains[end] >= threshold:
            start = int(np.flatnonzero(gains[:end] == 0)[-1])
            intervals.append(slice(first + start, first + end))
            unsearched += [(first, first + start), (first + end, stop)]
    return intervals


def estimate_resolution(distinct: FloatArray) -> float:
    """Return the typical smallest gap in the sorted `distinct` values. Unlike decimals, it survives a unit change."""
    gaps = np.diff(distinct)
    gaps = gaps[gaps > ABSOLUTE_TOLERANCE]
    if not gaps.size:
        return 1.0
    return select_quantile(gaps, 0.1)


def select_quantile(values: NDArray[np.floating] | IntArray, fraction: float) -> float:
    """Return the nearest-rank quantile of `values`, which is always one of them."""
    return float(np.quantile(values, fraction, method="nearest"))


def count_between(
    ordered: FloatArray | IntArray, lower_bounds: FloatArray | IntArray, upper_bounds: FloatArray | IntArray
) -> IntArray:
    """Count the values of the sorted array `ordered` within each pair of inclusive bounds."""
    counts: IntArray = np.searchsorted(ordered, upper_bounds, "right") - np.searchsorted(ordered, lower_bounds)
    return counts


def find_run_bounds(flags: BoolArray) -> tuple[IntArray, IntArray]:
    """Return the start and stop indexes of each run of true `flags`."""
    padded = np.concatenate([[False], flags, [False]])
    edges = np.flatnonzero(padded[1:] != padded[:-1])
    return edges[::2], edges[1::2]


def bounds_to_mask(starts: IntArray, stops: IntArray, size: int) -> BoolArray:
    """Return a mask of length `size` that is true from each of `starts` up to its stop."""
    changes = np.bincount(starts, minlength=size + 1) - np.bincount(stops, minlength=size + 1)
    return np.cumsum(changes[:size]) > 0


class EmpiricalDistribution:
    """The distribution and resolution of a plant's values in one period."""

    def __init__(self, values: FloatArray) -> None:
        self.values = values
        self.distinct, self.ranks, self.counts = np.unique(values, return_inverse=True, return_counts=True)
        self.resolution = estimate_resolution(self.distinct)
        self._cumulative_counts = np.concatenate([[0], np.cumsum(self.counts)])
        self._ordered = np.repeat(self.distinct, self.counts)
        self.median = float(self._ordered[values.size // 2])

    def estimate_match_probability(self, tolerance: float = 0) -> FloatArray:
        """Return, for each value, the probability that another measurement is within `tolerance` of it."""
        width = np.maximum(2 * tolerance + self.resolution, self._value_resolutions)
        radius = np.maximum(self._neighbour_radius, (width - self.resolution) / 2)
        others = max(self.values.size - 1, 1)
        smoothed = (self.count_within(radius) - 1) / others * width / (2 * radius + self.resolution)
        # A value and its suspected copy are excluded from the value's observed frequency.
        observed = (self.counts - 2) / others
        probabilities: FloatArray = np.maximum(smoothed, observed).clip(0, 1)[self.ranks]
        return probabilities

    def count_within(self, radius: FloatArray | float) -> IntArray:
        """Count the values within `radius` of each distinct value."""
        first = np.searchsorted(self.distinct, self.distinct - radius - ABSOLUTE_TOLERANCE)
        stop = np.searchsorted(self.distinct, self.distinct + radius + ABSOLUTE_TOLERANCE)
        counts: IntArray = self._cumulative_counts[stop] - self._cumulative_counts[first]
        return counts

    @cached_property
    def _neighbour_radius(self) -> FloatArray:
        """The distance from each distinct value to its nearest neighbours, on the denser side."""
        middle = (self._cumulative_counts[:-1] + self._cumulative_counts[1:]) // 2
        neighbour_count = min(DENSITY_NEIGHBOUR_COUNT, (self.values.size - 1) // 2)
        padded = np.concatenate([np.full(neighbour_count, -np.inf), self._ordered, np.full(neighbour_count, np.inf)])
        reach: FloatArray = np.minimum(
            self.distinct - padded[middle], padded[middle + 2 * neighbour_count] - self.distinct
        )
        return reach

    @cached_property
    def _value_resolutions(self) -> FloatArray:
        """The resolution of each distinct value. A plant may round some values more coarsely than others."""
        steps = np.full(self.distinct.size, self.resolution)
        power = 10.0 ** math.floor(math.log10(self.resolution))
        for unit in (power * multiple for multiple in (5, 10, 50, 100, 500, 1000)):
            if 2 * self.resolution < unit <= abs(self.median) / 4:
                is_round = is_multiple(self.distinct, unit)
                expected = self.values.size * self.resolution / unit
                if self.counts[is_round].sum() > expected + 3 * math.sqrt(expected) + 1:
                    steps[is_round] = unit
        return steps


def is_multiple(values: FloatArray, unit: FloatArray | float) -> BoolArray:
    """Return whether each of `values` is an integer multiple of `unit`."""
    quotient: FloatArray = values / unit
    is_whole: BoolArray = np.abs(quotient - np.rint(quotient)) < 1e-6
    return is_whole
