"""The samples of all of a project's flares, excluding times with no flame or no flow."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from kilnledger.pipelines.emissions.ams_iii_k.flare.log_aggregation import FlareLogs
from kilnledger.pipelines.emissions.ams_iii_k.flare.log_readings import FLOW_SIGNALS, ZERO_FLOW_FRACTION
from kilnledger.pipelines.emissions.ams_iii_k.flare.resampling import (
    MINUTE_US,
    SAMPLE_MINUTES,
    SAMPLES_PER_DAY,
    Samples,
)
from kilnledger.validation.anomalies.synthetic_values import log_copies, pattern_search
from kilnledger.validation.anomalies.synthetic_values.measurements import FLARE_SIGNALS
from kilnledger.validation.anomalies.synthetic_values.shape_patterns import TimedValues
from kilnledger.validation.anomalies.synthetic_values.significance import IntArray, PatternMatch, select_quantile


@dataclass(frozen=True)
class FlareSignal:
    """One signal of one flare in one period."""

    flare: str
    name: str
    rows: IntArray
    """The flare's days, as rows of the samples."""
    slots: IntArray
    """Each value's index among the samples of those rows."""
    curve: TimedValues


class ActiveFlareSamples:
    """The active samples of all flares, with copy detection across the whole log."""

    def __init__(self, logs: FlareLogs, days: pl.DataFrame) -> None:
        """Index the samples of `logs`. `days` is `Subperiods.days`."""
        self.logs, self.days, self.flares = logs, logs.days, logs.flare_ids
        ordinals = np.array([day.toordinal() for day in days["date"]])
        self._midnights = days["starts_us"].to_numpy()[np.searchsorted(ordinals, self.days)] // MINUTE_US
        self._names = np.unique(self.flares)
        self.samples = self._mask_inactive_samples()
        self._signs = {name: log_copies.compute_noise_signs(samples) for name, samples in self.samples.items()}

    def _mask_inactive_samples(self) -> dict[str, Samples]:
        """Mask the samples of a cold flare, or of a meter and analyser with no flow, which may validly be constant."""
        active, missing = {"temperature_c": self.logs.on_temperatures}, np.float32(np.nan)
        has_no_flow = np.zeros(self.logs.on_temperatures.shape, bool)
        for name in (name for name in FLOW_SIGNALS if name in self.logs.samples):
            max_flows = [log.survey.max_flows.get(name, 0) for log in self.logs.flares]
            zero_flow_limits = ZERO_FLOW_FRACTION * np.repeat(max_flows, [log.day_count for log in self.logs.flares])
            has_no_flow |= self.logs.samples[name] <= zero_flow_limits[:, None]
        for name, samples in self.logs.samples.items():
            if name not in active:
                active[name] = np.where(has_no_flow | (samples <= 0), missing, samples)
        return active

    def iter_signals(self, first_day: int, last_day: int) -> Iterator[FlareSignal]:
        """Yield each flare's signals between the ordinals `first_day` and `last_day`."""
        in_period = (self.days >= first_day) & (self.days <= last_day)
        for flare in np.unique(self.flares[in_period]):
            rows = np.flatnonzero(in_period & (self.flares == flare))
            minutes = self._midnights[rows, None] + np.arange(SAMPLES_PER_DAY) * SAMPLE_MINUTES
            for name, all_samples in self.samples.items():
                samples = all_samples[rows]
                is_active = ~np.isnan(samples)
                if is_active.any():
                    values = samples[is_active].astype(np.float64)
                    # A float32 sample keeps six significant digits of its reading.
                    values = values.round(5 - int(np.log10(select_quantile(values[::97], 0.9))))
                    curve = TimedValues(values, minutes[is_active], pattern_search.LOG_TIME_SCALES)
                    yield FlareSignal(str(flare), name, rows, np.flatnonzero(is_active), curve)

    def get_signal_days(self, signal: FlareSignal) -> IntArray:
        """Return the day ordinal of each value of `signal`."""
        return self.days[signal.rows[signal.slots // SAMPLES_PER_DAY]]

    def detect_copies(self, signal: FlareSignal) -> Iterator[PatternMatch]:
        """Yield the copied intervals of `signal`. Each anomaly's `originals` are rows of the samples."""
        signal_spec, samples, signs = FLARE_SIGNALS[signal.name], self.samples[signal.name], self._signs[signal.name]
        for copy in log_copies.detect_aligned_copies(
            samples, signs, self.days, signal.rows, same_day=not signal_spec.may_be_shared
        ):
            first, stop, _ = copy.slots.indices(SAMPLES_PER_DAY)
            midnight = int(np.searchsorted(signal.rows, copy.row)) * SAMPLES_PER_DAY
            indexes = np.arange(*np.searchsorted(signal.slots, (midnight + first, midnight + stop)))
            yield PatternMatch(indexes, np.full(indexes.size, copy.original))
        if signal_spec.determines_flame_state:
            yield from self._detect_shifted_copies(signal)

    def _detect_shifted_copies(self, signal: FlareSignal) -> Iterator[PatternMatch]:
        minutes, keys, flares, repeated_indexes = self._landmarks
        first, end = self._midnights[signal.rows[0]], self._midnights[signal.rows[-1]] + 1440
        known = slice(int(np.searchsorted(minutes, end)))
        for copy in log_copies.detect_shifted_copies(
            minutes[known], keys[known], flares[known], repeated_indexes, first
        ):
            if self._names[flares[copy.indexes[0]]] == signal.flare:
                indexes = np.arange(*np.searchsorted(signal.curve.times, minutes[copy.indexes[[0, -1]]]))
                is_source = self.flares == self._names[flares[copy.original]]
                original = np.flatnonzero(is_source & (self._midnights <= minutes[copy.original]))[-1]
                yield PatternMatch(indexes, np.full(indexes.size, original))

    @cached_property
    def _landmarks(self) -> tuple[IntArray, IntArray, IntArray, IntArray]:
        """The minute, hash and flare number of each landmark in time order, and the indexes of repeated hashes."""
        numbers = {str(flare): number for number, flare in enumerate(self._names)}
        landmarks = self.logs.landmarks.with_columns(pl.col("flare_id").replace_strict(numbers, return_dtype=pl.Int64))
        if len(numbers) > 1:
            landmarks = landmarks.sort("minute", "flare_id")
        minutes, keys, flares = (landmarks[name].to_numpy() for name in ("minute", "key", "flare_id"))
        return minutes, keys, flares, log_copies.find_repeated_keys(keys)
