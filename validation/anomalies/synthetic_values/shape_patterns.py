"""Detects shapes that real measurements do not have: flatlines, linear interpolation, saturation and counters.

The same detectors run on the rows of a dataset and on the signals of a log.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kilnledger.validation.anomalies.synthetic_values.significance import (
    ABSOLUTE_TOLERANCE,
    HIGH_CONTAMINATION,
    MEDIUM_CONTAMINATION,
    BoolArray,
    EmpiricalDistribution,
    FloatArray,
    IntArray,
    PatternMatch,
    bounds_to_mask,
    estimate_resolution,
    find_run_bounds,
    find_significant_hits,
    select_quantile,
)
from kilnledger.validation.distributions import compute_ordering_probability

LOCAL_WINDOW_SIZE = 12
MIN_FLATLINE_VALUE_COUNT = 6
MAX_COARSE_VALUE_COUNT = 10
"""With no more distinct values than this, resolution is estimated from successive differences."""
MIN_COUNTER_RISE_COUNT = 20
"""A counter with a high reading is detected only after rising this many times."""
MAX_INCREMENT_CV = 0.45
"""The maximum coefficient of variation of a cumulative total's increments."""
SATURATION_NOISE = 0.004
"""The relative noise of a saturated input."""


@dataclass(frozen=True)
class TimeScales:
    """The duration thresholds for one kind of series, in the unit of its `times`."""

    max_gap: float
    """A longer data gap ends a run."""
    min_flatline: float
    """From the first value to the last. A shorter run is not flagged."""
    long_flatline: float
    """From the first value to the last. A run this long is flagged without a significance test."""
    long_rise: float
    """No real rate rises monotonically for this long."""
    correlation_time: float
    """Values within this time count as one independent observation."""
    min_line_length: int
    """As a number of values."""


@dataclass(frozen=True)
class TimedValues:
    """Values in time order."""

    values: FloatArray
    times: IntArray
    time_scales: TimeScales

    @cached_property
    def differences(self) -> FloatArray:
        """The successive differences of the values."""
        return np.diff(self.values)

    @cached_property
    def absolute_differences(self) -> FloatArray:
        """The absolute successive differences of the values."""
        return np.abs(self.differences)

    @cached_property
    def is_contiguous(self) -> BoolArray:
        """Whether each value and the next have no data gap between them."""
        return np.diff(self.times) <= self.time_scales.max_gap

    @cached_property
    def resolution(self) -> float:
        """The estimated rounding step of the values."""
        distinct = np.unique(self.values[:: self.values.size // 5000 * 2 + 1])
        if distinct.size <= MAX_COARSE_VALUE_COUNT:
            steps = self.absolute_differences[self.absolute_differences > ABSOLUTE_TOLERANCE]
            if steps.size:
                return select_quantile(steps, 0.5)
        return estimate_resolution(distinct)

    @cached_property
    def stride(self) -> int:
        """The number of values per independent observation."""
        sampling_interval = max(select_quantile(np.diff(self.times[:2000]), 0.5), 1)
        return max(round(self.time_scales.correlation_time / sampling_interval), 1)


def detect_flatlines(curve: TimedValues, band: float = 0, *, always_if_long: bool = False) -> Iterator[PatternMatch]:
    """Yield runs that stay within `band`, in a series that otherwise changes by far more than its resolution."""
    values, times = curve.values, curve.times
    is_flat = curve.absolute_differences <= band + ABSOLUTE_TOLERANCE
    starts, stops = find_run_bounds(is_flat & curve.is_contiguous)
    lengths = times[stops] - times[starts]
    if always_if_long or (is_flat.all() and not band):
        long_flatline = curve.time_scales.long_flatline
    elif band:
        long_flatline = np.inf
    else:
        # A coarse instrument often repeats its value, so a run must be far longer than the others.
        third_longest = float(np.sort(lengths)[:-2].max(initial=0))
        long_flatline = max(curve.time_scales.long_flatline, 4 * third_longest)
    starts, stops = starts[lengths >= curve.time_scales.min_flatline], stops[lengths >= curve.time_scales.min_flatline]
    if not starts.size:
        return
    # Small steps may still drift out of the band.
    in_band = (
        _compute_run_maxima(values, starts, stops) + _compute_run_maxima(-values, starts, stops)
        <= band + ABSOLUTE_TOLERANCE
    )
    is_anomalous = _mark_significant_runs(curve, curve.absolute_differences, band, starts[in_band], stops[in_band])
    is_long = (times[stops] - times[starts] >= long_flatline) & (stops - starts + 1 >= MIN_FLATLINE_VALUE_COUNT)
    is_anomalous |= bounds_to_mask(starts[is_long & in_band], stops[is_long & in_band] + 1, values.size)
    for start, stop in zip(starts[is_long & ~in_band], stops[is_long & ~in_band] + 1, strict=True):
        is_anomalous[start:stop] |= _mark_flat_windows(
            values[start:stop], times[stop - 1] - times[start], long_flatline, band
        )
    if is_anomalous.any():
        yield PatternMatch(np.flatnonzero(is_anomalous))


def _mark_flat_windows(values: FloatArray, length: float, long_flatline: float, band: float) -> BoolArray:
    """Mark the values of a drifting run that lie in a long window which stays within `band`."""
    size = min(int(np.ceil(long_flatline / length * (values.size - 1))) + 1, values.size)
    firsts = np.flatnonzero(np.ptp(sliding_window_view(values, size), axis=1) <= band + ABSOLUTE_TOLERANCE)
    return bounds_to_mask(firsts, firsts + size, values.size)


def detect_linear_runs(curve: TimedValues) -> Iterator[PatternMatch]:
    """Yield runs with a constant slope, as when software interpolates a gap or a spreadsheet cell is filled down."""
    values, times, tolerance = curve.values, curve.times, 1.3 * curve.resolution
    second_differences = np.abs(np.diff(curve.differences))
    starts, stops = find_run_bounds(
        (second_differences <= tolerance) & curve.is_contiguous[1:] & curve.is_contiguous[:-1]
    )
    is_long = (times[stops + 1] - times[starts] > curve.time_scales.min_flatline) & (
        stops + 2 - starts >= curve.time_scales.min_line_length
    )
    starts, stops = starts[is_long], stops[is_long]
    if not starts.size:
        return
    # Small second differences can accumulate into a curve, and a zero slope is a flatline.
    ends = np.unique(np.concatenate([starts, stops + 1]))
    residuals = np.abs(values - np.interp(np.arange(values.size), ends, values[ends]))
    is_line = _compute_run_maxima(residuals, starts, stops + 1) <= 1.5 * tolerance
    is_line &= np.abs(values[stops + 1] - values[starts]) > 2 * tolerance
    is_anomalous = _mark_significant_runs(curve, second_differences, tolerance, starts[is_line], stops[is_line])
    if is_anomalous.any():
        yield PatternMatch(np.flatnonzero(is_anomalous))


def _mark_significant_runs(
    curve: TimedValues, differences: FloatArray, band: float, starts: IntArray, stops: IntArray
) -> BoolArray:
    """Mark the values in the runs that are statistically significant.

    A series that often repeats a value by chance also often changes by only a step or two.
    """
    is_anomalous = np.zeros(curve.values.size, bool)
    moving = np.flatnonzero(differences > band + ABSOLUTE_TOLERANCE)
    if not (starts.size and moving.size):
        return is_anomalous
    unit, independent_samples = max(band, curve.resolution), np.arange(0, differences.size, curve.stride)
    cumulative_small_count = np.concatenate([[0], np.cumsum(differences[moving] <= 3 * unit + ABSOLUTE_TOLERANCE)])
    first = (np.searchsorted(moving, independent_samples) - LOCAL_WINDOW_SIZE // 2).clip(
        0, max(moving.size - LOCAL_WINDOW_SIZE, 0)
    )
    stop = (first + LOCAL_WINDOW_SIZE).clip(0, moving.size)
    small = (cumulative_small_count[stop] - cumulative_small_count[first]) / (stop - first)
    probabilities = np.maximum(small**2, (unit + band) / select_quantile(differences[moving], 0.5))
    hits = find_significant_hits(
        bounds_to_mask(starts, stops, differences.size)[independent_samples],
        probabilities,
        contamination_rates=(MEDIUM_CONTAMINATION, HIGH_CONTAMINATION),
    )
    significant = np.unique(np.searchsorted(starts, independent_samples[hits], "right") - 1)
    return bounds_to_mask(
        starts[significant], stops[significant] + curve.values.size - differences.size, curve.values.size
    )


def _compute_run_maxima(values: FloatArray, firsts: IntArray, lasts: IntArray) -> FloatArray:
    return np.maximum(np.maximum.reduceat(values, np.stack([firsts, lasts], axis=1).ravel())[::2], values[lasts])


def detect_clipping(curve: TimedValues, groups: IntArray, *, with_noise: bool = False) -> Iterator[PatternMatch]:
    """Yield values that pile up at a ceiling. `groups` are the start indexes of days or months.

    The ceiling is the maximum that most groups share, so neither a spike nor a later change of range hides it.
    """
    group_maxima = np.maximum.reduceat(curve.values, groups)
    distinct, shared_by = np.unique(group_maxima, return_counts=True)
    commonest = float(distinct[::-1][shared_by[::-1].argmax()])
    searches = {(commonest, 0.0), (float(distinct[-1]), 0.0)}
    if with_noise:
        searches.add((select_quantile(group_maxima, 0.9), SATURATION_NOISE))
    for ceiling, noise in sorted(searches):
        lower_bound = ceiling * (1 - noise) - ABSOLUTE_TOLERANCE
        upper_bound = ceiling * (1 + noise / 2) + ABSOLUTE_TOLERANCE
        width = max(ceiling - lower_bound + curve.resolution, 0.002 * ceiling)
        near_ceiling = curve.values[(curve.values >= lower_bound - width) & (curve.values <= upper_bound)]
        ceiling_count = int(np.count_nonzero(near_ceiling >= lower_bound))
        if ceiling_count < max(5, near_ceiling.size - ceiling_count):
            continue
        rows = np.flatnonzero(np.repeat(group_maxima <= upper_bound, np.diff(groups, append=curve.values.size)))
        values = curve.values[rows]
        hits = values >= lower_bound
        below = values[~hits]
        if np.unique(below[:: below.size // 500 * 2 + 1]).size <= MAX_COARSE_VALUE_COUNT:
            continue
        # The density just below the ceiling gives the expected count at the ceiling.
        nearest = np.sort(below)[-2000:]
        densities = EmpiricalDistribution(nearest).estimate_match_probability(width / 2 - curve.resolution / 2)
        local_count = float(densities[-LOCAL_WINDOW_SIZE:].max()) * nearest.size
        expected = 3 * max(local_count, int(np.count_nonzero(below >= lower_bound - width)))
        if hits.sum() > 2 * expected:
            independent_samples = hits[:: curve.stride]
            probabilities = np.full(independent_samples.size, expected / hits.size)
            if find_significant_hits(independent_samples, probabilities).size:
                yield PatternMatch(rows[hits])


def detect_low_noise_saturation(curve: TimedValues) -> Iterator[PatternMatch]:
    """Yield hours above all others with far less noise than the rest. A failed input rests at the end of its range."""
    size = 2 * curve.stride + 1
    count = curve.values.size // size
    if count < 4:
        return
    hours = np.ascontiguousarray(curve.values[: count * size].reshape(count, size).T)
    lowest, highest = hours.min(axis=0), hours.max(axis=0)
    noise = np.abs(np.diff(hours, 2, axis=0)).mean(axis=0)
    is_low_noise = (highest - lowest <= 0.03 * highest) & (noise < select_quantile(noise, 0.8) / 4)
    if not is_low_noise.any():
        return
    # The hours at each end of a low-noise interval are partly inside it.
    is_other = np.convolve(is_low_noise, np.ones(3), "same") == 0
    others = hours[:, is_other]
    if not others.size:
        return
    is_saturated = is_low_noise & (lowest > select_quantile(others.ravel(), 0.99))
    if is_saturated.sum() >= 2:
        is_near = np.repeat(np.convolve(is_saturated, np.ones(3), "same") > 0, size)
        yield PatternMatch(np.flatnonzero(is_near & (curve.values[: count * size] >= lowest[is_saturated].min())))


def detect_counters(curve: TimedValues) -> Iterator[PatternMatch]:
    """Yield monotonic runs that are very long, or that grow by about their first value like a cumulative total."""
    values, times = curve.values, curve.times
    firsts = np.flatnonzero(np.concatenate([[True], curve.differences < 0]))
    lasts = np.append(firsts[1:], values.size) - 1
    sizes = lasts - firsts + 1
    is_long_rise = (times[lasts] - times[firsts] >= curve.time_scales.long_rise) & (sizes > MIN_COUNTER_RISE_COUNT)
    is_cumulative = (
        (sizes >= 3) & (values[lasts] >= 0.6 * values[firsts] * sizes) & (values[lasts] > 2 * values[firsts])
    )
    if not (is_long_rise | is_cumulative).any():
        return
    increments = np.diff(values, prepend=0)
    increments[firsts] = values[firsts]
    rises = np.add.reduceat(increments > ABSOLUTE_TOLERANCE, firsts, dtype=np.int64)
    is_long_rise &= rises > MIN_COUNTER_RISE_COUNT
    # A list sorted by size rises too, but by uneven amounts.
    is_cumulative &= np.add.reduceat(increments**2, firsts) * rises <= (1 + MAX_INCREMENT_CV**2) * values[lasts] ** 2
    # One of the n! orderings of a run is increasing. A signal drifts, so there a short rise is weak evidence.
    rising = np.minimum(8 * compute_ordering_probability(rises), 0.5)
    probabilities = np.where(is_long_rise | (curve.stride == 1), rising, 0.5)
    runs = find_significant_hits(is_long_rise | is_cumulative, probabilities, contamination_rates=(HIGH_CONTAMINATION,))
    if runs.size:
        yield PatternMatch(np.flatnonzero(bounds_to_mask(firsts[runs], lasts[runs] + 1, values.size)))
