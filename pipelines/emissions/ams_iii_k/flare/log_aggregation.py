"""Aggregates each year's flare log once, and caches the result until one of its inputs changes."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypedDict, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kilnledger.pipelines.config.models.ams_iii_k import DeviceSettings
from kilnledger.pipelines.emissions import lineage, queries
from kilnledger.pipelines.emissions.ams_iii_k import versions
from kilnledger.pipelines.emissions.ams_iii_k.flare import downtime, log_changes, log_overlaps, log_readings, resampling
from kilnledger.pipelines.emissions.ams_iii_k.flare.log_overlaps import LogOverlap
from kilnledger.pipelines.emissions.ams_iii_k.flare.log_readings import FLAME_THRESHOLD_C, LogProfile, Readings
from kilnledger.pipelines.emissions.ams_iii_k.flare.resampling import SAMPLES_PER_DAY, Samples
from kilnledger.pipelines.emissions.ams_iii_k.versions import CharcoalSubperiod, CharcoalSubperiods, get_version
from kilnledger.pipelines.emissions.calibration import CalibrationAdjustment
from kilnledger.pipelines.emissions.interface import IngestResult, LogChange
from kilnledger.pipelines.storage import cached_frames, code_fingerprints
from kilnledger.validation.distributions import compute_t_critical_value
from kilnledger.validation.frames import filter_equal
from kilnledger.validation.schemas.export_datasets import SIGNAL_BITS
from kilnledger.validation.schemas.results.source_files import CountedLines

_INTERVAL_SCHEMA = pl.Schema(
    dict.fromkeys(("slot", "run"), pl.Int64)
    | dict.fromkeys(("is_metered", "is_still", "is_blind"), pl.Boolean)
    | {"state": pl.Int32}
    | dict.fromkeys(("readings", "starts_us", "ends_us", "duration_us"), pl.Int64)
    | dict.fromkeys(("methane_kg", "peak_kg_h"), pl.Float64)
    | {"part": pl.Int32, "flare_id": pl.String}
)
_EMPTY_TABLES = [
    _INTERVAL_SCHEMA.to_frame(),
    pl.Schema({"temperature_c": pl.Float32}).to_frame(),
    pl.DataFrame(schema={**resampling.LANDMARK_SCHEMA, "flare_id": pl.String}),
]


class ReversedFlow(TypedDict):
    """Flows too far below zero to be a meter at rest."""

    column: str
    rows: int
    value: float
    at: tuple[str, int]
    """The file and line of the first."""


class SampledMethane(TypedDict):
    """The result row of sampled_methane.sql."""

    samples: int
    mean_pct: float
    sd_pct: float
    upper_pct: float


@dataclass(frozen=True)
class FlareLogSummary:
    """A JSON-serializable summary of one flare's readings in one subperiod."""

    subperiod_id: int
    day_count: int
    flare_id: str
    survey: LogProfile
    is_metered: bool
    lines: list[CountedLines]
    overlapping_logs: list[LogOverlap]
    reversed_flow: ReversedFlow | None
    sampled_methane: SampledMethane | None


@dataclass(frozen=True)
class FlareLogs:
    """The aggregated logs of all flares and subperiods."""

    flares: list[FlareLogSummary]
    intervals: pl.DataFrame
    samples: dict[str, Samples]
    """By signal. Each has a row for each day of each of `flares`, in order."""
    landmarks: pl.DataFrame
    """Temperature landmarks, each with its flare_id. See `extract_landmarks`."""

    @cached_property
    def days(self) -> NDArray[np.int64]:
        """The day of each row of the samples, as its ordinal."""
        return np.array([log.subperiod_id + day for log in self.flares for day in range(log.day_count)], np.int64)

    @cached_property
    def flare_ids(self) -> NDArray[np.str_]:
        """The flare of each row of the samples."""
        return np.array([log.flare_id for log in self.flares for _ in range(log.day_count)], np.str_)

    @cached_property
    def on_temperatures(self) -> Samples:
        """The temperature samples, with NaN where the flare is off."""
        temperature = self.samples["temperature_c"]
        return np.where(temperature > FLAME_THRESHOLD_C, temperature, np.float32(np.nan))


def get_max_interval_s(subperiod: CharcoalSubperiod, flare: str) -> float:
    """Return the longest time for which one reading of `flare` is valid."""
    gas = subperiod.settings.gas
    configured_minutes = gas.flares.get(flare, DeviceSettings()).max_interval_minutes or gas.max_interval_minutes
    return (configured_minutes or versions.DEFAULT_INTERVAL_MIN).value * 60


def aggregate_flare_logs(
    subperiods: CharcoalSubperiods,
    inputs: IngestResult,
    slots: pl.DataFrame,
    analyses: pl.DataFrame,
    adjustments: Sequence[CalibrationAdjustment] = (),
) -> FlareLogs:
    """Aggregate each subperiod's log, using the cache. `analyses` are the rows of methane_samples."""
    cache = inputs.cache
    adjustments = [adjustment for adjustment in adjustments if adjustment.dataset == "flare"]
    flares: list[FlareLogSummary] = []
    tables = [_EMPTY_TABLES]
    for subperiod in subperiods.filter_by(lambda subperiod: subperiod.year in inputs.rows.logs):
        subperiod_slots = filter_equal(slots, part=subperiod.id)
        period_analyses = filter_equal(analyses, period=subperiod.period_id)
        subperiod_adjustments = [adjustment for adjustment in adjustments if subperiod.id in adjustment.days["part"]]
        declared = subperiod.settings.gas.flares
        days = filter_equal(subperiods.days, part=subperiod.id)
        changes = log_changes.select_changes_between(inputs.log_changes, days["starts_us"][0], days["ends_us"][-1])
        cache_key = [
            "flare sums",
            code_fingerprints.get_calculation_fingerprint(),
            inputs.rows.logs[subperiod.year].object_name,
            get_version(subperiod).meters_methane,
            get_max_interval_s(subperiod, ""),
            {
                flare: get_max_interval_s(subperiod, flare)
                for flare, device in declared.items()
                if device.max_interval_minutes
            },
            subperiod_slots.filter(pl.col("is_down") | (pl.col("timeline") == "")).rows(),
            period_analyses.select("part", "flare_id", "ch4_pct").rows(),
            [
                (adjustment.column, filter_equal(adjustment.days, part=subperiod.id).rows())
                for adjustment in subperiod_adjustments
            ],
            [repr(change) for change in changes],
        ]
        entry = cache.get_value(cache_key)
        if entry:
            flares += [
                FlareLogSummary(**stored | {"survey": LogProfile(**stored["survey"])}) for stored in entry["flares"]
            ]
            tables.append([cached_frames.get_cached_frame(cache, name) for name in entry["objects"]])
        else:
            summaries, frames = _aggregate_subperiod(
                subperiod, days, inputs, subperiod_slots, period_analyses, subperiod_adjustments, changes
            )
            objects = [cached_frames.put_cached_frame(cache, frame) for frame in frames]
            cache.put_value(
                cache_key, {"flares": list(map(dataclasses.asdict, summaries)), "objects": objects}, objects
            )
            flares += summaries
            tables.append(frames)
    intervals, sampled, landmarks = _concat_tables(tables)
    by_signal = {name: sampled[name].to_numpy().reshape(-1, SAMPLES_PER_DAY) for name in sampled.columns}
    return FlareLogs(flares, intervals, by_signal, landmarks)


def _concat_tables(tables: Sequence[Sequence[pl.DataFrame]]) -> list[pl.DataFrame]:
    return [pl.concat(frames, how="diagonal") for frames in zip(*tables, strict=True)]


def _aggregate_subperiod(
    subperiod: CharcoalSubperiod,
    days: pl.DataFrame,
    inputs: IngestResult,
    slots: pl.DataFrame,
    analyses: pl.DataFrame,
    adjustments: Sequence[CalibrationAdjustment],
    changes: Sequence[LogChange],
) -> tuple[list[FlareLogSummary], list[pl.DataFrame]]:
    """Return each flare's summary, and the tables of intervals, samples and landmarks."""
    logs = _split_by_flare(inputs, subperiod.year, days["starts_us"][0], days["ends_us"][-1])
    summaries, tables = [], [_EMPTY_TABLES]
    for flare, log in logs.items():
        survey = LogProfile.from_readings(log)
        limit_s = get_max_interval_s(subperiod, flare)
        needs_analyses = get_version(subperiod).meters_methane and not survey.has_analyser
        if needs_analyses:
            methane = _estimate_sampled_methane(subperiod, flare, analyses)
        else:
            methane = None
        timeline = filter_equal(slots, timeline=downtime.get_timeline_name(flare, slots))
        timeline = timeline.with_columns(
            adjustment.build_factor_expression(pl.lit(flare), logs).alias(adjustment.column)
            for adjustment in adjustments
        )
        # A change affects the equations only. The profile and the samples remain those of the log as it was exported.
        counted = log_changes.apply_log_changes(log, flare, changes) if changes else log
        intervals = _INTERVAL_SCHEMA.to_frame()
        if counted.row_count:
            sampled_ch4_pct = methane["upper_pct"] if methane else None
            intervals = log_readings.aggregate_intervals(counted, survey, timeline, limit_s, sampled_ch4_pct)
        resampled = resampling.resample_log(log, survey, days, limit_s)
        origins = log.source.select("timestamp", "source_file", "source_line").collect()
        summaries.append(
            FlareLogSummary(
                subperiod_id=subperiod.id,
                day_count=subperiod.date_range.day_count,
                flare_id=flare,
                survey=survey,
                is_metered=bool(intervals["is_metered"].any() or (changes and survey.max_flows)),
                lines=lineage.summarize_source_lines(origins),
                overlapping_logs=log_overlaps.find_log_overlaps(log, survey, origins, days),
                reversed_flow=_find_reversed_flow(log, survey),
                sampled_methane=methane,
            )
        )
        tables.append(
            [
                intervals.with_columns(part=subperiod.id, flare_id=pl.lit(flare)).cast(_INTERVAL_SCHEMA),
                pl.DataFrame({name: values.ravel() for name, values in resampled.samples.items()}),
                resampled.landmarks.with_columns(flare_id=pl.lit(flare)),
            ]
        )
    return summaries, _concat_tables(tables)


def scan_log(inputs: IngestResult, year: int) -> pl.LazyFrame:
    """Return the stored readings of `year`, sorted by flare and time."""
    path = inputs.cache.store.get_object_path(inputs.project.id, inputs.rows.logs[year].object_name)
    return pl.scan_parquet(path, glob=False, hive_partitioning=False).drop("project_id", "year")


def locate_sample(inputs: IngestResult, year: int, flare: str, signal: str, slot_us: int) -> tuple[str, int]:
    """Return the file and line of the last reading up to the middle of the five minutes from `slot_us`."""
    middle_us = slot_us + resampling.SAMPLE_MINUTES * resampling.MINUTE_US // 2
    window_start, window_end = (
        pl.lit(us).cast(pl.Datetime("us", "UTC")) for us in (middle_us - 1440 * resampling.MINUTE_US, middle_us)
    )
    rows = scan_log(inputs, year).filter(
        pl.col("timestamp").is_between(window_start, window_end), pl.col(signal).is_not_null(), flare_id=flare
    )
    file, line = rows.select("source_file", "source_line").collect().row(-1)
    return file, line


def _split_by_flare(inputs: IngestResult, year: int, starts_us: int, ends_us: int) -> dict[str, Readings]:
    """Return each flare's readings. The log is sorted by flare and time, so each is one slice."""
    log = scan_log(inputs, year)
    has_signals = ((pl.col("signals") & bit).max().alias(name) for name, bit in SIGNAL_BITS.items())
    row_count, *signal_flags = log.select(pl.len(), *has_signals).collect().row(0)
    log = log.drop(name for name, is_present in zip(SIGNAL_BITS, signal_flags, strict=True) if not is_present)
    if row_count < log_readings.MAX_IN_MEMORY_ROWS:
        log = log.collect().rechunk().lazy()
    index = log.select("flare_id", pl.col("timestamp").to_physical()).collect()
    by_flare, start = {}, 0
    for length in index["flare_id"].to_physical().rle().struct.field("len"):
        start_index, end_index = index["timestamp"].slice(start, length).search_sorted(pl.Series([starts_us, ends_us]))
        if end_index > start_index:
            by_flare[index["flare_id"][start]] = Readings(
                log.slice(start + start_index, end_index - start_index), end_index - start_index
            )
        start += length
    return by_flare


def _find_reversed_flow(log: Readings, survey: LogProfile) -> ReversedFlow | None:
    for name, highest in survey.max_flows.items():
        min_flow = -log_readings.ZERO_FLOW_FRACTION * highest
        if survey.min_flows[name] < min_flow:
            rows = log.source.filter(pl.col(name) < min_flow).select(name, "source_file", "source_line").collect()
            value, file, line = rows.row(0)
            return ReversedFlow(column=name, rows=rows.height, value=value, at=(file, line))
    return None


def _estimate_sampled_methane(
    subperiod: CharcoalSubperiod, flare: str, analyses: pl.DataFrame
) -> SampledMethane | None:
    """Estimate the methane content from the subperiod's analyses or, with fewer than two, its period's."""
    keys = analyses["flare_id"].map_elements(downtime.normalize_flare_id, pl.String)
    period_analyses = analyses.filter(keys.is_null() | (keys == downtime.normalize_flare_id(flare)))
    for rows in (filter_equal(period_analyses, part=subperiod.id), period_analyses):
        if rows.height >= 2:
            query = "ams_iii_k/flare/sampled_methane"
            quantile = compute_t_critical_value(0.95, rows.height)
            return cast(SampledMethane, queries.fetch_row(query, flare_samples=rows, student_t=quantile))
    return None
