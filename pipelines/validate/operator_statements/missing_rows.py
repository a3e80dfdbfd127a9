"""Conservative substitution of a dataset that one year lacks, from the years that have it."""

from collections.abc import Collection, Sequence
from typing import Any

import polars as pl

from kilnledger.pipelines.config.calendars import ONE_DAY
from kilnledger.pipelines.emissions.ams_iii_k import production
from kilnledger.pipelines.emissions.interface import Calculation
from kilnledger.pipelines.emissions.subperiods import Subperiods, split_into_subperiods

SUBSTITUTE_QUANTILE = 0.9
MIN_QUARTER_DAY_COUNT = 28
"""A quarter with fewer operating days has no rate of its own, because one delivery would dominate it."""
AMOUNT_COLUMNS = {"fuel": "quantity", "electricity": "consumed_kwh", "charcoal": "mass_t"}
SERIES_COLUMNS = {"fuel": ("fuel", "unit", "purpose")}
_QUARTER = pl.col("date").dt.truncate("1q").alias("quarter")


def estimate_from_other_years(
    calculation: Calculation, dataset: str, subperiods: Subperiods[Any], years: Collection[int]
) -> pl.DataFrame | None:
    """Return conservative rows of `dataset` for `subperiods`, or None if `years` have none from operating days."""
    project, tables = calculation.inputs.project, calculation.inputs.rows.tables
    reference = Subperiods.from_members(split_into_subperiods(project, years, project.calendar.end + ONE_DAY, None))
    reference = reference.filter_by(lambda subperiod: not subperiod.is_idle)
    if not reference:
        return None
    rows = tables[dataset]
    if dataset == "electricity":
        rows = production.prorate_electricity(reference, rows)
    rows = reference.assign_rows(rows)
    if rows.is_empty():
        return None
    if dataset == "trucks":
        return _estimate_trips(rows, subperiods)
    reference_days = _sum_daily_mass(reference.assign_rows(tables["raw_material"]))
    days = _sum_daily_mass(subperiods.assign_rows(tables["raw_material"]))
    if reference_days.is_empty() or days.is_empty():
        return None
    return _estimate_amounts(rows, AMOUNT_COLUMNS[dataset], SERIES_COLUMNS.get(dataset, ()), reference_days, days)


def _sum_daily_mass(weighings: pl.DataFrame) -> pl.DataFrame:
    return weighings.group_by("date").agg(pl.col("wet_mass_t").sum()).filter(pl.col("wet_mass_t") > 0).sort("date")


def _estimate_trips(trips: pl.DataFrame, subperiods: Subperiods[Any]) -> pl.DataFrame:
    """Return one trip per subperiod and cargo, with a high distance and a low load. Only their means count."""
    load_t = pl.coalesce("load_t", pl.col("gross_t") - pl.col("tare_t"))
    distance_km = pl.col("distance_km")
    cargoes = trips.group_by("cargo").agg(
        distance_km=pl.max_horizontal(distance_km.quantile(SUBSTITUTE_QUANTILE), distance_km.mean()),
        load_t=pl.min_horizontal(load_t.quantile(1 - SUBSTITUTE_QUANTILE), load_t.mean()),
    )
    first_days = pl.DataFrame({"date": [subperiod.date_range.start for subperiod in subperiods]})
    return first_days.join(cargoes, how="cross").sort("date", "cargo")


def _estimate_amounts(
    rows: pl.DataFrame, amount: str, series_columns: Sequence[str], reference_days: pl.DataFrame, days: pl.DataFrame
) -> pl.DataFrame:
    """Return a row for each of `days` and each series of `rows`, at the rate of its highest quarter.

    An amount may follow the tonnes weighed or the operating days, so the larger of both estimates is taken.
    """
    activity = reference_days.group_by(_QUARTER).agg(pl.col("wet_mass_t").sum(), day_count=pl.len()).sort("quarter")
    mean_daily_t = days["wet_mass_t"].sum() / days.height
    estimates = []
    for series_rows in rows.with_columns(series=0).partition_by("series", *series_columns):
        totals = series_rows.group_by(_QUARTER).agg(total=pl.col(amount).sum())
        quarters = activity.join(totals, on="quarter", maintain_order="left")
        overall = activity.select(pl.col("wet_mass_t", "day_count").sum(), total=float(series_rows[amount].sum()))
        intervals = pl.concat([overall, quarters.filter(pl.col("day_count") >= MIN_QUARTER_DAY_COUNT).drop("quarter")])
        rates = pl.col("total") / pl.min_horizontal("wet_mass_t", pl.col("day_count") * mean_daily_t)
        rate_per_t = intervals.select(rates.max()).item()
        labels = [pl.lit(series_rows[name][0], pl.String).alias(name) for name in series_columns]
        estimates.append(days.select("date", *labels, (pl.col("wet_mass_t") * rate_per_t).round(6).alias(amount)))
    return pl.concat(estimates).sort("date", *series_columns)
