"""Deduplication of one flare's readings at one instant. Only signals that they share can repeat or conflict."""

from collections import Counter
from collections.abc import Collection

import polars as pl

from kilnledger.pipelines.ingest.columns.table_layout import CONSERVATIVE_EXTREMUM
from kilnledger.validation.schemas.export_datasets import SIGNAL_BITS

RELATIVE_TOLERANCE = 0.02
"""Readings at one instant that differ by at most this fraction are attributed to a coarse logger clock."""


def has_conflicting_values(signal: str) -> pl.Expr:
    """Return an aggregation that is true if the values of `signal` differ by more than the tolerance."""
    values = pl.col(signal)
    return ((values.max() - values.min()) > RELATIVE_TOLERANCE * values.abs().max() + 1e-12).fill_null(False)


def select_conservative_value(signal: str) -> pl.Expr:
    """Return an aggregation for the value of `signal` that earns the fewest credits."""
    if CONSERVATIVE_EXTREMUM.get(signal) == "min":
        return pl.col(signal).min()
    return pl.col(signal).max()


def _compute_methane_proxy(signals: Collection[str]) -> pl.Expr:
    """Return an expression that increases monotonically with each reading's methane flow."""
    methane = pl.lit(1.0)
    for signal in sorted(set(signals) - {"temperature_c"}):
        values = pl.col(signal).fill_null(select_conservative_value(signal).over("timestamp"))
        methane *= (1 / (values + 273.15) if signal == "gas_temperature_c" else values).fill_null(1)
    return methane


def _select_conservative_reading(signal: str) -> pl.Expr:
    """Select the lowest flame temperature, or the gas value of the reading with the most methane."""
    if signal == "temperature_c":
        return select_conservative_value(signal).over("timestamp")
    ranked = pl.when(pl.col(signal).is_not_null()).then("_methane")
    return pl.when(ranked == ranked.max().over("timestamp")).then(signal).max().over("timestamp")


def deduplicate_readings(
    frame: pl.DataFrame, removed_counts: Counter[tuple[int, bool]]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the retained rows, with one source per signal and instant, and the conflicting rows.

    `frame` must be in time order. `removed_counts` is keyed by `_segment_index` and whether the rows are duplicates.
    """
    timestamp = pl.col("timestamp")
    is_repeated = ((timestamp == timestamp.shift()) | (timestamp == timestamp.shift(-1))).fill_null(False)
    repeated = frame.with_row_index("_row_index").filter(is_repeated)
    if repeated.is_empty():
        return frame, repeated
    # Sort the row with the most signals first, so that a copy of some of its columns adds nothing.
    repeated = repeated.sort(
        timestamp, pl.col("signals").bitwise_count_ones(), "_row_index", descending=[False, True, False]
    )
    masks = repeated["signals"].unique().to_list()
    bits = {signal: bit for signal, bit in SIGNAL_BITS.items() if any(mask & bit for mask in masks)}
    has_signal = {signal: (pl.col("signals") & bit) > 0 for signal, bit in bits.items()}

    def is_conflicting(signal: str) -> pl.Expr:
        partly_unreadable = pl.col(signal).count().is_between(1, has_signal[signal].sum(), closed="left")
        return has_signal[signal] & (partly_unreadable | has_conflicting_values(signal)).over(timestamp)

    repeated = repeated.with_columns(
        _differs=pl.any_horizontal(False, *map(is_conflicting, bits)), _methane=_compute_methane_proxy(bits)
    )
    is_first_provider = {
        signal: provides_signal & (provides_signal.cum_sum().over(timestamp) == 1)
        for signal, provides_signal in has_signal.items()
    }
    # Retain one conflicting reading, with the shared signals null, as a placeholder for its instant.
    is_conflicted = {
        signal: (pl.col("_differs") & provides_signal).sum().over(timestamp) > 1
        for signal, provides_signal in has_signal.items()
    }
    merged = repeated.with_columns(
        *(
            pl.when(is_first_provider[signal] & ~is_conflicted[signal])
            .then(_select_conservative_reading(signal))
            .alias(signal)
            for signal in bits
        ),
        signals=pl.sum_horizontal(
            0, *(is_first_provider[signal].cast(pl.UInt8) * bit for signal, bit in bits.items())
        ).cast(pl.UInt8),
    )
    is_retained = (pl.col("signals") > 0) | timestamp.is_first_distinct()
    for segment_index, in_conflict, row_count in (
        merged.filter(~is_retained).group_by("_segment_index", "_differs").len().iter_rows()
    ):
        removed_counts[segment_index, not in_conflict] += row_count
    unique_rows = frame.with_row_index("_row_index").filter(~is_repeated)
    retained_rows = (
        pl.concat([unique_rows, merged.filter(is_retained).drop("_differs", "_methane")])
        .sort("_row_index")
        .drop("_row_index")
    )
    return retained_rows, repeated.filter("_differs")
