"""One flare's readings in one subperiod, and the single pass of the equations over them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.queries import LargeTable, Subquery
from kilnledger.validation.schemas import export_datasets

SIGNALS = tuple(export_datasets.SIGNAL_BITS)
FLOW_SIGNALS = ("flow_nm3_h", "flow_m3_h")
FLAME_THRESHOLD_C = 500
ZERO_FLOW_FRACTION = 0.01
"""A flow within this fraction of the meter's maximum counts as zero."""
TIMING_TOLERANCE_US = 10_000_000
BATCH_ROWS = 1_000_000
MAX_IN_MEMORY_ROWS = 4_000_000


@dataclass(frozen=True)
class Readings:
    """Readings in time order. A large log stays on disk and is read in batches."""

    source: pl.LazyFrame
    """Omits the signals that no file of the year has."""
    row_count: int

    def iter_batches(self, *columns: str, overlap: int = 0) -> Iterator[pl.DataFrame]:
        """Yield `columns` in batches of `BATCH_ROWS`, each extended by `overlap` rows."""
        for start in range(0, self.row_count, BATCH_ROWS):
            yield self.source.slice(start, BATCH_ROWS + overlap).select(columns).collect()


@dataclass(frozen=True)
class LogProfile:
    """Whole-log statistics that the equations need before they process the first reading."""

    signals: list[str]
    separate_loggers: bool
    has_analyser: bool
    spacing_s: float
    max_flows: dict[str, float]
    min_flows: dict[str, float]

    @classmethod
    def from_readings(cls, readings: Readings) -> LogProfile:
        """Profile `readings` in one pass."""
        present_signals = [name for name in SIGNALS if name in readings.source.collect_schema()]
        frames = [
            chunk.select(
                *(pl.col(name).max() for name in present_signals),
                *(pl.col(name).min().alias(f"{name}_least") for name in FLOW_SIGNALS if name in present_signals),
                pl.col("has_analyser").all(),
                pl.col("spacing_s").max(),
                has_temperature=(pl.col("signals") & 1).min(),
                changes=(pl.col("signals") != pl.col("signals").shift()).sum(),
            )
            for chunk in readings.iter_batches(*present_signals, "has_analyser", "spacing_s", "signals")
        ]
        batch_statistics = pl.concat(frames)
        maxima = batch_statistics.max().row(0, named=True)
        minima = batch_statistics.min().row(0, named=True)
        signals = [name for name in present_signals if maxima[name] is not None]
        # Consecutive files change the signal set once each. Concurrent files change it continually.
        file_count = maxima["changes"] and readings.source.select(pl.col("source_file").n_unique()).collect().item()
        has_separate_loggers = bool(signals) and (not minima["has_temperature"] or maxima["changes"] > file_count)
        flows = [name for name in FLOW_SIGNALS if name in signals]
        return cls(
            signals,
            has_separate_loggers,
            "ch4_pct" in signals if has_separate_loggers else minima["has_analyser"],
            maxima["spacing_s"] or 0,
            {name: max(maxima[name], 0) for name in flows},
            {name: minima[f"{name}_least"] for name in flows},
        )


def aggregate_intervals(
    readings: Readings, survey: LogProfile, slots: pl.DataFrame, max_interval_s: float, sampled_ch4_pct: float | None
) -> pl.DataFrame:
    """Aggregate `readings` into intervals of constant state within `slots`.

    `slots` may hold a signal's calibration factor in a column of that signal's name.
    """
    zero_flow_limits = {
        name: ZERO_FLOW_FRACTION * max_flow * (max(slots[name]) if name in slots else 1)
        for name, max_flow in survey.max_flows.items()
    }
    values: dict[str, float | None] = {
        "sampled_ch4_pct": sampled_ch4_pct,
        "has_flow": bool(zero_flow_limits),
        "hot_c": FLAME_THRESHOLD_C,
    }
    values |= {name.replace("flow", "rest"): zero_flow_limits.get(name, 0.0) for name in FLOW_SIGNALS}
    timing: dict[str, float] = {"max_interval_s": max_interval_s, "grace_us": TIMING_TOLERANCE_US}
    query, by_chunk = "ams_iii_k/flare/log_intervals", []
    if survey.separate_loggers:
        spans = _align_signals(readings, survey, slots, timing)
        gap_follows = spans["starts_us"].to_numpy()[1:] > spans["ends_us"].to_numpy()[:-1]
        by_chunk.append(
            queries.fetch_frame(
                query, spans=_to_large_table(_number_runs(spans, gap_follows, slots, zero_flow_limits)), **values
            )
        )
    else:
        for batch_index, chunk in enumerate(
            readings.iter_batches("timestamp", *survey.signals, "spacing_s", "has_analyser", overlap=1)
        ):
            timed = _add_reading_times(chunk, slots).head(BATCH_ROWS)
            min_interval_s = min(max_interval_s, timed.select(pl.col("spacing_s").min()).item() or max_interval_s)
            gap_follows = np.diff(timed["starts_us"].to_numpy()) > min_interval_s * 1e6 + TIMING_TOLERANCE_US - 1
            runs = _to_large_table(_number_runs(timed, gap_follows, slots, zero_flow_limits))
            sums = queries.fetch_frame(
                query, spans=Subquery("ams_iii_k/flare/spans"), readings=runs, **values, **timing
            )
            by_chunk.append(sums.with_columns(pl.col("run").cast(pl.Int64) + batch_index * BATCH_ROWS))
    sums = pl.concat(by_chunk)
    return sums.select(slots["slot"].gather(slots["ends_us"].search_sorted(sums["starts_us"], "right")), pl.all())


def _add_reading_times(chunk: pl.DataFrame, slots: pl.DataFrame) -> pl.DataFrame:
    """Add each reading's start and the next reading's, and apply the calibration factors."""
    starts = chunk["timestamp"].to_physical()
    sizes = np.diff(starts.search_sorted(slots["ends_us"]).to_numpy(), prepend=0)
    adjusted = (
        chunk[name] * np.repeat(slots[name].to_numpy(), sizes) for name in SIGNALS if name in slots and name in chunk
    )
    return chunk.with_columns(*adjusted, starts_us=starts, next_us=starts.shift(-1)).drop("timestamp")


def _number_runs(
    rows: pl.DataFrame, gap_follows: NDArray[np.bool_], slots: pl.DataFrame, zero_flow_limits: dict[str, float]
) -> pl.DataFrame:
    """Number the runs, which is much faster here than in a SQL window.

    A run ends wherever a data gap or another state may follow. A slot's last reading is a run of its own.
    """
    ends = gap_follows.copy()
    if "temperature_c" in rows:
        is_on = rows["temperature_c"].to_numpy() > FLAME_THRESHOLD_C
    else:
        is_on = np.zeros(rows.height, bool)
    ends |= is_on[1:] != is_on[:-1]
    for name, limit in zero_flow_limits.items():
        flow = rows[name].to_numpy()
        for side in (flow > limit, flow >= -limit):
            ends |= (side[1:] != side[:-1]) & ~is_on[1:]
    counts = rows["starts_us"].search_sorted(slots["ends_us"]).to_numpy().astype(np.int64)
    edges = np.concatenate([counts - 1, counts - 2])
    ends[edges[(edges >= 0) & (edges < ends.size)]] = True
    sizes = np.diff(np.flatnonzero(ends) + 1, prepend=0, append=rows.height)
    return rows.with_columns(run=np.repeat(np.arange(sizes.size, dtype=np.int32), sizes))


def _to_large_table(rows: pl.DataFrame) -> LargeTable:
    constant_columns = [
        name for name in ("spacing_s", "has_analyser") if name in rows and rows[name].eq_missing(rows[name][0]).all()
    ]
    constants = {name: rows[name][0] for name in constant_columns} | {
        name: None for name in SIGNALS if name not in rows
    }
    return LargeTable(rows.drop(constant_columns), constants)


def _align_signals(
    readings: Readings, survey: LogProfile, slots: pl.DataFrame, timing: dict[str, float]
) -> pl.DataFrame:
    """Split time wherever a reading starts or ends. Each signal is valid for its own logger's interval."""
    log = readings.source.select("timestamp", *survey.signals, "spacing_s", "signals").collect()
    spans = {}
    for name in survey.signals:
        # Of two rows at one instant, only the first has the signal.
        rows = log.filter((pl.col("signals") & export_datasets.SIGNAL_BITS[name]) > 0).unique(
            "timestamp", keep="first", maintain_order=True
        )
        timed = queries.fetch_frame(
            "ams_iii_k/flare/spans",
            readings=_add_reading_times(rows.select("timestamp", name, "spacing_s"), slots),
            **timing,
        )
        stops = slots["stops_us"].gather(slots["ends_us"].search_sorted(timed["starts_us"], "right"))
        spans[name] = timed.select("starts_us", name, ends_us=pl.min_horizontal("ends_us", stops))
    edges = pl.concat(signal[edge] for signal in spans.values() for edge in ("starts_us", "ends_us")).unique().sort()
    segments = pl.DataFrame({"starts_us": edges[:-1], "until_us": edges[1:], "is_logged": False})
    for name, signal in spans.items():
        is_active = (pl.col("starts_us") < pl.col("ends_us")).fill_null(False)
        joined = segments.join_asof(signal, on="starts_us")
        segments = joined.with_columns(pl.when(is_active).then(name), is_logged=pl.col("is_logged") | is_active).drop(
            "ends_us"
        )
    return segments.filter("is_logged").select(
        "starts_us", *spans, ends_us="until_us", has_analyser=survey.has_analyser
    )
