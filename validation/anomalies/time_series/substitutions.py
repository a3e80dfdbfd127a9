"""Conservative substitution: builds the replacement for the deviating days of each kind of series."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from kilnledger.validation.anomalies.time_series.candidate_evaluation import Deviation
from kilnledger.validation.anomalies.time_series.daily_series import (
    Timeline,
    compute_weighted_quantile,
    find_runs,
)
from kilnledger.validation.replacements import (
    AddRows,
    LogGap,
    Replacement,
    exclude_rows,
    forfeit_days,
    replace_values,
    scale_values,
)
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS

SUBSTITUTE_QUANTILE = 0.9
"""A low consumption, distance or moisture is replaced by this quantile of the other daily values."""
MASS_MARGIN_Z = 1.645
"""A mass is reduced by the upper end of its deviation's two-sided 90% confidence interval."""


def forfeit_deviation(timeline: Timeline, deviation: Deviation) -> Replacement:
    """Forfeit all that the deviating days earn."""
    return forfeit_days(timeline.dates[deviation.days].tolist())


def scale_masses(timeline: Timeline, dataset: str, rows: pl.DataFrame, deviation: Deviation) -> Replacement:
    """Scale the `mass_t` of the deviating days' `rows` to what the reference level supports, less a margin."""
    factor = math.exp(-deviation.log_change - MASS_MARGIN_Z * deviation.standard_error)
    deviating_rows = timeline.select_rows(rows, deviation.days)
    if factor == 0:
        return exclude_rows(dataset, deviating_rows)
    return replace_masses(dataset, deviating_rows, pl.col("mass_t") * factor)


def restore_level(
    timeline: Timeline, dataset: str, column: str, rows: pl.DataFrame, deviation: Deviation
) -> Replacement:
    """Scale `column` of the deviating days' `rows` to the reference level."""
    factor = deviation.reference.level / deviation.level
    return scale_values(dataset, column, timeline.select_rows(rows, deviation.days), factor)


def add_consumption(
    timeline: Timeline, dataset: str, constants: Mapping[str, object], deviation: Deviation
) -> Replacement:
    """Add rows with `constants` that raise the days to the 90th percentile, and at least to the reference level."""
    series, reference, days = deviation.series, deviation.reference, deviation.days
    daily_amount = compute_weighted_quantile(reference.amount / reference.days, reference.units, SUBSTITUTE_QUANTILE)
    expected_amount = max(daily_amount * days.sum(), reference.level * series.units[days].sum())
    missing_per_day = float(max(expected_amount - series.amount[days].sum(), 0) / days.sum())
    amount_column = str(EXPORT_DATASETS[dataset].amount_column)
    rows = [{**constants, "date": day, amount_column: missing_per_day} for day in timeline.dates[days].tolist()]
    return (AddRows(dataset, tuple(rows)),)


def replace_masses(dataset: str, rows: pl.DataFrame, mass_t: pl.Expr) -> Replacement:
    """Give `rows` the net mass `mass_t`, in the column in which `dataset` holds it."""
    column = EXPORT_DATASETS[dataset].net_mass_column or "load_t"
    return replace_values(dataset, column, rows.with_columns(mass_t.alias(column)))


def _compute_high_daily_value(rows: pl.DataFrame, column: str) -> float:
    """Return the 90th percentile of the daily means of `column`."""
    daily_means = rows.group_by("date").agg(pl.col(column).mean())[column]
    return float(np.quantile(daily_means.to_numpy(), SUBSTITUTE_QUANTILE))


def raise_daily_values(
    timeline: Timeline, dataset: str, column: str, rows: pl.DataFrame, deviation: Deviation
) -> Replacement:
    """Raise `column` on the deviating days to the 90th percentile of the reference days' values."""
    substitute = _compute_high_daily_value(timeline.select_rows(rows, deviation.reference_days), column)
    return raise_values(dataset, column, timeline.select_rows(rows, deviation.days), substitute)


def raise_values(dataset: str, column: str, rows: pl.DataFrame, substitute: float) -> Replacement:
    """Raise `column` of `rows` to `substitute`. A `moisture_ratio` is stated as a dry-basis percentage."""
    low_rows = rows.filter(pl.col(column) < substitute)
    if column == "moisture_ratio":
        column, substitute = "moisture_dry_basis_pct", 100 * substitute
    return replace_values(dataset, column, low_rows.with_columns(pl.lit(substitute).alias(column)))


def raise_moisture(
    timeline: Timeline, samples: pl.DataFrame, weighings: pl.DataFrame, deviation: Deviation
) -> Replacement:
    """Raise the samples that apply to the deviating days' `weighings` to the 90th percentile of the other days."""
    substitute = _compute_high_daily_value(
        timeline.select_rows(weighings, deviation.reference_days), "applied_moisture_ratio"
    )
    deviating = timeline.select_rows(weighings, deviation.days)
    batches = deviating.filter(pl.col("batch_no") > 0).select("part", "batch_no")
    months = deviating.filter(pl.col("batch_no") == 0).select("part", "month_no")
    applied_samples = pl.concat([samples.join(keys, on=keys.columns, how="semi") for keys in (batches, months)])
    return raise_values("moisture", "moisture_ratio", applied_samples, substitute)


def add_moisture_samples(timeline: Timeline, samples: pl.DataFrame, deviation: Deviation) -> Replacement:
    """Add a sample at the 90th percentile for each day of a data gap."""
    substitute = _compute_high_daily_value(timeline.select_rows(samples, ~deviation.days), "moisture_ratio")
    days = timeline.dates[deviation.days].tolist()
    return (AddRows("moisture", tuple({"date": day, "moisture_dry_basis_pct": 100 * substitute} for day in days)),)


def build_log_gap(
    timeline: Timeline, flare_id: str | None, signals: Sequence[str], deviation: Deviation
) -> Replacement:
    """Make `signals` of a flare unreadable on the deviating days. With no `signals`, the days are a data gap."""
    starts_us, ends_us = timeline.days["starts_us"], timeline.days["ends_us"]
    intervals = tuple((starts_us[run.start], ends_us[run.stop - 1]) for run in find_runs(deviation.days))
    return (LogGap(flare_id, intervals, tuple(signals)),)
