"""Synthetic value detection for each signal of each flare."""

import datetime as dt
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from kilnledger.pipelines.emissions.ams_iii_k.charcoal_calculation import CharcoalCalculation
from kilnledger.pipelines.emissions.ams_iii_k.flare import log_aggregation
from kilnledger.pipelines.emissions.ams_iii_k.flare.flare_devices import resolve_device_settings
from kilnledger.pipelines.emissions.ams_iii_k.flare.log_overlaps import LogOverlap
from kilnledger.pipelines.emissions.ams_iii_k.flare.resampling import MINUTE_US
from kilnledger.pipelines.validate.synthetic_values import anomaly_reporting
from kilnledger.pipelines.validate.synthetic_values.active_samples import ActiveFlareSamples, FlareSignal
from kilnledger.pipelines.validate.synthetic_values.anomaly_reporting import PeriodFigures
from kilnledger.validation.anomalies.synthetic_values import pattern_search
from kilnledger.validation.anomalies.synthetic_values.measurements import FLARE_SIGNALS, Pattern
from kilnledger.validation.anomalies.synthetic_values.shape_patterns import TimedValues
from kilnledger.validation.anomalies.synthetic_values.significance import (
    IntArray,
    PatternMatch,
)
from kilnledger.validation.anomalies.synthetic_values.substitution import is_saturated
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.replacements import LogGap, Replacement

SIGNAL_FINDING_CODES = ("sensor_flatline", "thermocouple_stuck", "day_repeated", "logs_overlap")
MIN_OVERRANGE_FRACTION = 0.9
MIN_REFERENCE_SAMPLE_COUNT = 72
"""The highest of under six hours of unaffected samples does not bound the methane flow."""


def detect_signal_anomalies(
    calculation: CharcoalCalculation, log: ActiveFlareSamples, period: PeriodFigures
) -> Iterator[Anomaly]:
    """Yield an anomaly for each pattern in the flares' signals, and for overlapping logs."""
    for signal in log.iter_signals(period.first_day, period.last_day):
        copies = log.detect_copies(signal)
        for pattern, match in pattern_search.search_signal_values(signal.curve, FLARE_SIGNALS[signal.name], copies):
            if pattern == "saturation" and _is_mapped_overrange(calculation, signal, match):
                continue
            anomaly = _build_signal_anomaly(calculation, log, signal, pattern, match)
            yield replace(anomaly, replacement=_build_replacement(calculation, period, signal, pattern, match))
    yield from _detect_log_overlaps(calculation, period)


def _is_mapped_overrange(calculation: CharcoalCalculation, signal: FlareSignal, match: PatternMatch) -> bool:
    """Return whether a flame's temperatures cluster because a mapping's `values` reads cells such as >1000."""
    if not FLARE_SIGNALS[signal.name].determines_flame_state:
        return False
    substituted_counts: Counter[float] = Counter()
    for finding in calculation.inputs.rows.findings:
        if finding.code == "value_substituted" and finding.context["column"] == signal.name:
            substituted_counts[finding.context["value"]] += finding.context["row_count"]
    matched_counts = Counter(signal.curve.values[match.rows].tolist())
    return (matched_counts & substituted_counts).total() >= MIN_OVERRANGE_FRACTION * match.rows.size


def _build_signal_anomaly(
    calculation: CharcoalCalculation,
    log: ActiveFlareSamples,
    signal: FlareSignal,
    pattern: Pattern,
    match: PatternMatch,
) -> Anomaly:
    curve, unit, days = signal.curve, FLARE_SIGNALS[signal.name].unit, log.get_signal_days(signal)
    runs = _split_into_runs(curve, match.rows)
    hours = sum(end_us - start_us for start_us, end_us in _list_intervals(curve, match.rows)) / (60 * MINUTE_US)
    example_rows = match.rows
    if match.originals is None:
        example_rows = max(runs, key=len)
    instant_us, calendar = int(curve.times[example_rows[0]]) * MINUTE_US, calculation.inputs.project.calendar
    day = calendar.to_local_date(instant_us)
    file, line = log_aggregation.locate_sample(
        calculation.inputs, calendar.get_project_year(day), signal.flare, signal.name, instant_us
    )

    label, value = f"{signal.name} of {signal.flare}", hours
    if match.originals is None:
        examples = ", ".join(f"{example:g}" for example in curve.values[example_rows[:3]])
        day_range = anomaly_reporting.format_day_range(days[match.rows])
        detail = f"{label} for {hours:,.1f} hours {day_range}, such as {examples} {unit} from {file} line {line}"
    else:
        original = match.originals[0]
        original_day = anomaly_reporting.format_day(log.days[original])
        detail = f"{label} on {day} repeats that of {log.flares[original]} on {original_day}"
        value = np.unique(days[match.rows]).size
    return Anomaly(
        _get_finding_code(signal, pattern),
        detail,
        file,
        line,
        value=value,
        chart=anomaly_reporting.build_value_chart(f"daily mean {label}", unit, days, curve.values, match.rows),
        context={
            "flare_id": signal.flare,
            "column": signal.name,
            **anomaly_reporting.build_date_context(days[match.rows]),
        },
    )


def _get_finding_code(signal: FlareSignal, pattern: Pattern) -> str:
    if pattern == "repeats":
        return "day_repeated"
    if pattern == "near_constant" and FLARE_SIGNALS[signal.name].determines_flame_state:
        return "thermocouple_stuck"
    if pattern in ("constant", "near_constant"):
        return "sensor_flatline"
    return anomaly_reporting.FINDING_CODES[pattern]


def _split_into_runs(curve: TimedValues, rows: IntArray) -> list[IntArray]:
    """Split `rows` wherever another value or a data gap of `curve` lies between two of them."""
    is_break = (np.diff(rows) > 1) | (np.diff(curve.times[rows]) > curve.time_scales.max_gap)
    return np.split(rows, np.flatnonzero(is_break) + 1)


def _list_intervals(curve: TimedValues, rows: IntArray) -> tuple[tuple[int, int], ...]:
    """Return the start and end of each run of `rows`, in microseconds since the Unix epoch."""
    sampling_minutes = round(curve.time_scales.correlation_time / curve.stride)
    return tuple(
        (int(curve.times[run[0]]) * MINUTE_US, int(curve.times[run[-1]] + sampling_minutes) * MINUTE_US)
        for run in _split_into_runs(curve, rows)
    )


def _build_replacement(
    calculation: CharcoalCalculation, period: PeriodFigures, signal: FlareSignal, pattern: Pattern, match: PatternMatch
) -> Replacement:
    """Make the matched values of `signal` unreadable, or do more where the methane of a data gap is no upper bound."""
    intervals = _list_intervals(signal.curve, match.rows)
    signal_gap = (LogGap(signal.flare, intervals, (signal.name,)),)
    if FLARE_SIGNALS[signal.name].determines_flame_state or not _is_bounded_by_readings(calculation, period, signal):
        return signal_gap
    if signal.curve.values.size - match.rows.size < MIN_REFERENCE_SAMPLE_COUNT:
        return period.forfeit_all_days()
    if is_saturated(signal.curve.values, match.rows, pattern):
        # The highest reading is saturated too, so the flare also counts as off.
        return (LogGap(signal.flare, intervals),)
    return signal_gap


def _is_bounded_by_readings(calculation: CharcoalCalculation, period: PeriodFigures, signal: FlareSignal) -> bool:
    """Return whether the flare's metered methane counts, and only its highest reading bounds that of a data gap."""
    metered_ids = calculation.result.gas.flares.filter("by_flow", flare_id=signal.flare)["part"]
    return any(
        subperiod.id in metered_ids and not resolve_device_settings(subperiod.settings, signal.flare).max_methane_kg_h
        for subperiod in period.subperiods
    )


def _detect_log_overlaps(calculation: CharcoalCalculation, period: PeriodFigures) -> Iterator[Anomaly]:
    """Yield an anomaly for each flare that has two logs. If they are of two flares, either may have been off."""
    overlaps_by_flare: dict[str, list[LogOverlap]] = defaultdict(list)
    days_by_flare: dict[str, set[int]] = defaultdict(set)
    for log in calculation.fixed_inputs.logs.flares:
        if period.first_day <= log.subperiod_id <= period.last_day:
            for overlap in log.overlapping_logs:
                overlaps_by_flare[log.flare_id].append(overlap)
                days_by_flare[log.flare_id].update(log.subperiod_id + offset for offset in overlap["days"])
    for flare, overlaps in sorted(overlaps_by_flare.items()):
        days = np.array(sorted(days_by_flare[flare]))
        signals = tuple(sorted({overlap["signal"] for overlap in overlaps}))
        dates = [dt.date.fromordinal(day) for day in days.tolist()]
        intervals = calculation.subperiods.days.filter(pl.col("date").is_in(dates)).select("starts_us", "ends_us")
        locations = " and ".join(overlaps[0]["places"])
        yield Anomaly(
            "logs_overlap",
            f"{', '.join(signals)} of {flare} {anomaly_reporting.format_day_range(days)}, as in {locations}",
            overlaps[0]["file"],
            overlaps[0]["line"],
            replacement=(LogGap(flare, tuple(intervals.rows()), signals),),
            value=days.size,
            context={"flare_id": flare, **anomaly_reporting.build_date_context(days)},
        )
