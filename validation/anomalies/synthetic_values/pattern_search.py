"""Runs the searches that a measurement declares, and assigns each anomalous value to the first matching pattern."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from kilnledger.validation.anomalies.synthetic_values import (
    near_duplicates,
    repeated_runs,
    repeated_sets,
    shape_patterns,
)
from kilnledger.validation.anomalies.synthetic_values.dated_values import DatedValues, is_round
from kilnledger.validation.anomalies.synthetic_values.measurements import Measurement, Pattern, Signal
from kilnledger.validation.anomalies.synthetic_values.shape_patterns import TimedValues, TimeScales
from kilnledger.validation.anomalies.synthetic_values.significance import (
    BoolArray,
    IntArray,
    PatternMatch,
    find_run_bounds,
    select_quantile,
)

MIN_ROW_COUNT = 4
MIN_COPIED_ROW_COUNT, MIN_DISTINCT_VALUE_COUNT = 5, 2
"""A copy of fewer rows, or of fewer different values, is no run and no set."""
DATASET_TIME_SCALES = TimeScales(
    max_gap=366, min_flatline=2, long_flatline=9, long_rise=20, correlation_time=0, min_line_length=12
)
LOG_TIME_SCALES = TimeScales(
    max_gap=65, min_flatline=30, long_flatline=355, long_rise=48 * 60, correlation_time=30, min_line_length=5
)
"""In minutes. Seven samples that span 30 minutes were constant for longer than that; 72 samples are six hours."""
FLATLINE_BAND_C = 0.4
"""A thermocouple within ±0.2 °C."""
WIDE_FLATLINE_BAND_C = 2
"""Six hours within ±1 °C. Flagged only in a flame that often changes five times as much between samples."""


def search_dataset_values(
    series: DatedValues, measurement: Measurement, *, full_search: bool = True
) -> list[tuple[Pattern, PatternMatch]]:
    """Return the match of each detected pattern. Without `full_search`, the only copies are totals and exact runs."""
    if series.values.size < MIN_ROW_COUNT:
        return []
    if measurement.may_be_prorated and _is_prorated(series):
        repeats = _detect_repeats(series, measurement, full_search=False)
        return _assign_values_to_patterns([("repeats", repeats)], series.values.size)
    curve = TimedValues(series.values, series.days, DATASET_TIME_SCALES)
    month_starts = np.flatnonzero(np.diff(series.days // 30, prepend=-1))
    # The searches are generators, so only those that the measurement declares are run.
    searches: dict[Pattern, Iterable[PatternMatch]] = {
        "constant": _detect_constant_rows(series, curve, measurement),
        "saturation": shape_patterns.detect_clipping(curve, month_starts),
        "totals": near_duplicates.detect_total_rows(series),
        "repeats": _detect_repeats(series, measurement, full_search=full_search),
    }
    if not series.has_low_cardinality:
        searches["counter"] = shape_patterns.detect_counters(curve)
        searches["line"] = shape_patterns.detect_linear_runs(curve)
    if full_search:
        searches["near_duplicates"] = near_duplicates.detect_near_duplicates(series)
    declared = [(pattern, searches[pattern]) for pattern in measurement.patterns if pattern in searches]
    return _assign_values_to_patterns(declared, series.values.size)


def _is_prorated(series: DatedValues) -> bool:
    """Return whether nearly all values are in runs of equal ones, as when a weekly total is divided among its days."""
    starts, stops = find_run_bounds(series.values[1:] == series.values[:-1])
    sizes = stops - starts + 1
    return bool(sizes.size >= 2 and sizes.sum() >= 0.8 * series.values.size and select_quantile(sizes, 0.5) >= 4)


def _detect_constant_rows(series: DatedValues, curve: TimedValues, measurement: Measurement) -> Iterator[PatternMatch]:
    if measurement.may_be_nominal and series.has_low_cardinality:
        return
    for match in shape_patterns.detect_flatlines(curve):
        if measurement.may_be_nominal:
            yield PatternMatch(match.rows[~_mark_nominal_rows(series, match.rows)])
        else:
            yield match


def _mark_nominal_rows(series: DatedValues, rows: IntArray) -> BoolArray:
    """Mark constant masses that are round, or that look nominal and do not exceed the measured ones."""
    values, measured = series.values[rows], np.delete(series.values, rows)
    typical_mass = np.inf
    if measured.size:
        typical_mass = select_quantile(measured, 0.6)
    is_plausible = (values <= typical_mass) | series.is_common_throughout[rows]
    return is_round(values) | (series.is_nominal[rows] & is_plausible)


def _detect_repeats(series: DatedValues, measurement: Measurement, *, full_search: bool) -> Iterator[PatternMatch]:
    if series.is_nominal.all():
        return
    matches = list(repeated_runs.detect_exact_runs(series))
    if full_search:
        skipped_count, recent = series.trim_history()
        for match in (*repeated_sets.detect_repeated_sets(recent), *repeated_runs.detect_similar_runs(recent)):
            assert match.originals is not None
            matches.append(PatternMatch(match.rows, skipped_count + match.originals))
    # Outside the weighings, a short cycle of values may be a sampling routine.
    min_distinct_count = repeated_runs.RUN_LENGTH
    if measurement.is_credited:
        min_distinct_count = MIN_DISTINCT_VALUE_COUNT
    for match in matches:
        distinct_count = np.unique(series.values[match.rows]).size
        if match.rows.size >= MIN_COPIED_ROW_COUNT and distinct_count >= min_distinct_count:
            yield match


def search_signal_values(
    curve: TimedValues, signal: Signal, repeats: Iterable[PatternMatch] = ()
) -> list[tuple[Pattern, PatternMatch]]:
    """Return the match of each pattern detected in `curve`, the active samples of `signal`.

    `repeats` are its copies, which can only be detected in the whole log.
    """
    if curve.values.size < MIN_ROW_COUNT or (signal.may_be_constant and not curve.absolute_differences.any()):
        return []
    searches: dict[Pattern, Iterable[PatternMatch]] = {
        "constant": shape_patterns.detect_flatlines(curve, always_if_long=signal.determines_flame_state),
        "near_constant": _detect_noisy_flatlines(curve, signal),
        "counter": shape_patterns.detect_counters(curve),
        "line": shape_patterns.detect_linear_runs(curve),
        "saturation": _detect_saturation(curve, signal),
        "repeats": repeats,
    }
    return _assign_values_to_patterns([(name, searches[name]) for name in signal.patterns], curve.values.size)


def _detect_noisy_flatlines(curve: TimedValues, signal: Signal) -> Iterator[PatternMatch]:
    if not signal.determines_flame_state:
        yield from shape_patterns.detect_flatlines(curve, min(2 * curve.resolution, 0.001 * float(curve.values.max())))
        return
    yield from shape_patterns.detect_flatlines(curve, FLATLINE_BAND_C, always_if_long=True)
    if (
        curve.resolution < FLATLINE_BAND_C
        and select_quantile(curve.absolute_differences[::7], 0.8) > 5 * WIDE_FLATLINE_BAND_C
    ):
        six_hours = dataclasses.replace(curve.time_scales, min_flatline=curve.time_scales.long_flatline)
        yield from shape_patterns.detect_flatlines(
            dataclasses.replace(curve, time_scales=six_hours), WIDE_FLATLINE_BAND_C
        )


def _detect_saturation(curve: TimedValues, signal: Signal) -> Iterator[PatternMatch]:
    days = np.flatnonzero(np.diff(curve.times // 1440, prepend=-1))
    # A flame may be controlled to a set point, so only an exact pile-up of temperatures is flagged.
    yield from shape_patterns.detect_clipping(curve, days, with_noise=not signal.determines_flame_state)
    yield from shape_patterns.detect_low_noise_saturation(curve)


def _assign_values_to_patterns(
    searches: Iterable[tuple[Pattern, Iterable[PatternMatch]]], value_count: int
) -> list[tuple[Pattern, PatternMatch]]:
    """Return one match per pattern, dropping any that mostly overlaps an earlier pattern's."""
    is_assigned = np.zeros(value_count, bool)
    matches = []
    for pattern, search in searches:
        is_matched = np.zeros(value_count, bool)
        original_by_row: dict[int, int] = {}
        for match in reversed(list(search)):
            is_new = ~is_assigned[match.rows]
            if is_new.sum() > 0.2 * is_new.size:
                is_matched[match.rows[is_new]] = True
                if match.originals is not None:
                    original_by_row.update(zip(match.rows.tolist(), match.originals.tolist(), strict=True))
        if not is_matched.any():
            continue
        rows, originals = np.flatnonzero(is_matched), None
        if original_by_row:
            originals = np.array([original_by_row[row] for row in rows.tolist()])
        matches.append((pattern, PatternMatch(rows, originals)))
        is_assigned |= is_matched
    return matches
