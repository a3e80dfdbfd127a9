"""The series of the credited weighings, shared by both methodologies."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial

import polars as pl

from kilnledger.validation.anomalies.time_series import series_kinds, substitutions, tares
from kilnledger.validation.anomalies.time_series.candidate_evaluation import Deviation
from kilnledger.validation.anomalies.time_series.daily_series import DailySeries, SeriesKind, Timeline
from kilnledger.validation.anomalies.time_series.series_anomalies import MonitoredSeries

MIN_TICKETED_ROWS_PER_DAY, MAX_SHIFTS_PER_DAY = 1.5, 3


def split_loads_from_totals(weighings: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the rows that are single loads, and those that are totals of a shift, day or week.

    Rows are loads if they have a tare, outnumber a day's shifts, or are ticketed and several a day. One row a day is a
    total, even with a ticket.
    """
    rows_per_day = pl.len() / pl.col("date").n_unique()
    has_tickets = pl.col("ticket").is_not_null().any() & (rows_per_day >= MIN_TICKETED_ROWS_PER_DAY)
    is_load = (pl.col("tare_t").is_not_null().any() | has_tickets | (rows_per_day > MAX_SHIFTS_PER_DAY)).over("period")
    weighed = weighings.filter(pl.col("mass_t") > 0)
    return weighed.filter(is_load), weighed.filter(~is_load)


def build_mean_mass_series(
    timeline: Timeline,
    dataset: str,
    weighings: pl.DataFrame,
    *,
    load_kind: SeriesKind,
    is_fleet_change: Callable[[Deviation], bool],
    control_series: tuple[DailySeries, ...] = (),
) -> Iterator[MonitoredSeries]:
    """Yield the mean mass per row, separately for loads and for totals. `is_fleet_change` can explain the loads."""
    loads, totals = split_loads_from_totals(weighings)

    def build_series(kind: SeriesKind, rows: pl.DataFrame) -> MonitoredSeries:
        counts, masses = timeline.sum_by_day(rows), timeline.sum_by_day(rows, "mass_t")
        scale_masses = partial(substitutions.scale_masses, timeline, dataset, rows)
        series = DailySeries(kind, "", masses, counts, counts > 0, control_series=control_series)
        return MonitoredSeries(series, substitute=scale_masses, restore=scale_masses)

    if loads.height:
        yield dataclasses.replace(build_series(load_kind, loads), is_explained=is_fleet_change)
    if totals.height:
        yield build_series(series_kinds.AGGREGATED_ROW, totals)


def build_biomass_series(timeline: Timeline, biomass: pl.DataFrame) -> Iterator[MonitoredSeries]:
    """Yield the series of AMS-III.E: the mean mass per row, and the daily total of loads."""
    yield from build_mean_mass_series(
        timeline,
        "biomass",
        biomass,
        load_kind=series_kinds.BIOMASS_LOAD,
        is_fleet_change=partial(tares.has_added_trucks, timeline, biomass),
    )
    loads, _ = split_loads_from_totals(biomass)
    daily_t = timeline.sum_by_day(loads, "mass_t")
    has_loads = daily_t > 0
    yield MonitoredSeries(
        DailySeries(series_kinds.DAILY_BIOMASS, "", daily_t, 1.0 * has_loads, has_loads, context={"per": "day"}),
        substitute=partial(substitutions.scale_masses, timeline, "biomass", loads),
        is_explained=partial(tares.has_larger_trucks, timeline, biomass),
    )
