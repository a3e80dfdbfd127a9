"""Compares independent records of the same loads and the same days."""

from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from kilnledger.validation.anomalies.time_series import substitutions
from kilnledger.validation.anomalies.time_series.daily_series import (
    MAD_TO_SD,
    DayMask,
    FloatArray,
    Timeline,
    find_runs,
)
from kilnledger.validation.anomalies.time_series.row_anomalies import MarkedRows
from kilnledger.validation.anomalies.time_series.series_anomalies import format_date_ranges
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.replacements import AddRows, exclude_rows

SCALE_TOLERANCE = 0.02
DIFFERENCE_Z_THRESHOLD = 5
MIN_MATCHED_ROW_COUNT = 10
MAX_TRIP_OFFSET_DAYS = 3
MIN_SHARED_TICKET_SHARE = 0.7
GENERATOR_DIESEL_KG_PER_KWH = 0.4
"""About 1.3 tCO2/MWh, which a small generator at part load emits."""
MIN_GENERATOR_KG_PER_KWH = 0.1
"""Half of what the most efficient engine burns."""
MAX_STANDBY_DAY_SHARE, MIN_FUEL_DAY_SHARE = 0.5, 0.7
MIN_ACTIVE_SHARE, IDLE_LEVEL_SHARE = 0.6, 0.25
MIN_SHUTDOWN_DAYS = 5


def match_trips(weighings: pl.DataFrame, trips: pl.DataFrame) -> pl.DataFrame:
    """Return `weighings` with `trip_t`, the load of the trip that has the same `ticket_key`, if any.

    Two counters may issue equal numbers, so the trip must be within three days of the weighing.
    """
    keyed_trips = trips.drop_nulls("ticket_key").select("ticket_key", "date", trip_t="mass_t")
    return weighings.sort("date", maintain_order=True).join_asof(
        keyed_trips.sort("date", maintain_order=True),
        on="date",
        by="ticket_key",
        strategy="nearest",
        tolerance=f"{MAX_TRIP_OFFSET_DAYS}d",
        check_sortedness=False,
    )


def add_trip_tares(weighings: pl.DataFrame, trips: pl.DataFrame) -> pl.DataFrame:
    """Give each of `weighings` that has no `tare_t` that of a trip with the same date and mass, if any."""
    rounded_t = pl.col("mass_t").round(2).alias("rounded_t")
    trip_tares = trips.group_by("date", rounded_t).agg(trip_tare_t=pl.col("tare_t").min())
    joined = weighings.with_columns(rounded_t).join(
        trip_tares, on=["date", "rounded_t"], how="left", maintain_order="left"
    )
    return joined.with_columns(pl.col("tare_t").fill_null(pl.col("trip_tare_t")))


def compare_weighings_with_trips(weighings: pl.DataFrame, trips: pl.DataFrame, timeline: Timeline) -> Iterator[Anomaly]:
    """Yield the `weighings`, from `match_trips`, that are heavier than their trip or have none while the rest do."""
    matched = weighings.drop_nulls("trip_t")
    if matched.height < MIN_MATCHED_ROW_COUNT:
        return
    masses, loads = matched["mass_t"].to_numpy(), matched["trip_t"].to_numpy()
    excesses = masses / loads - 1
    # Successive differences give the noise between two scales, whatever share of the rows is shifted.
    noise = MAD_TO_SD * np.median(np.abs(np.diff(excesses))) / np.sqrt(2)
    if noise > SCALE_TOLERANCE:
        return  # The equal numbers are of different loads.
    is_heavier = excesses > max(SCALE_TOLERANCE, DIFFERENCE_Z_THRESHOLD * noise)
    if is_heavier.any():
        replacement = substitutions.replace_masses("raw_material", matched.filter(is_heavier), pl.col("trip_t"))
        marked = MarkedRows(matched, masses, "t", is_heavier, loads, "the load of the trip with its ticket")
        yield marked.to_anomaly("weighing_exceeds_trip", replacement, timeline)
    if matched.height >= MIN_SHARED_TICKET_SHARE * weighings.height:
        yield from _detect_weighings_without_trips(weighings, trips, timeline)


def _detect_weighings_without_trips(
    weighings: pl.DataFrame, trips: pl.DataFrame, timeline: Timeline
) -> Iterator[Anomaly]:
    """Yield the weighings whose ticket no trip has, unless a trip without a weighing is near, as after a typo."""
    spare_trips = trips.join(weighings, on="ticket_key", how="anti")
    window = np.ones(2 * MAX_TRIP_OFFSET_DAYS + 1)
    spare_trip_counts = np.convolve(timeline.sum_by_day(spare_trips), window)[MAX_TRIP_OFFSET_DAYS:]
    has_trip = weighings["ticket_key"].is_in(trips["ticket_key"].implode()).fill_null(False).to_numpy()
    is_unmatched = ~has_trip & (spare_trip_counts[timeline.index_rows(weighings)] == 0)
    # The trip of a weighing at the period's start may belong to the period before.
    is_unmatched &= np.logical_or.accumulate(has_trip)
    if is_unmatched.any():
        masses = weighings["mass_t"].to_numpy()
        marked = MarkedRows(weighings, masses, "t", is_unmatched, 0 * masses, "the load of trips with its ticket")
        replacement = exclude_rows("raw_material", weighings.filter(is_unmatched))
        yield marked.to_anomaly("weighing_without_trip", replacement, timeline)


def detect_generation_without_fuel(meter_days: pl.DataFrame, burns: pl.DataFrame) -> Iterator[Anomaly]:
    """Yield a period's generation if the plant runs on it without any fuel, or a standby generator's fuel is missing.

    Daily generation beside some fuel is accepted, since the power may come from sun or gas.
    """
    generating_days = meter_days.filter(pl.col("generated_kwh") > 0)
    generated_kwh, consumed_kwh = meter_days.select(pl.col("generated_kwh", "consumed_kwh").sum()).row(0)
    has_no_fuel = generated_kwh > consumed_kwh and not burns["mass_t"].sum()
    if not (has_no_fuel or _lacks_standby_fuel(meter_days, burns)):
        return
    diesel_kg = GENERATOR_DIESEL_KG_PER_KWH * pl.col("generated_kwh")
    added_rows = generating_days.select("date", fuel=pl.lit("diesel"), quantity=diesel_kg, unit=pl.lit("kg"))
    file, line = generating_days.select("source_file", "source_line").row(0)
    yield Anomaly(
        "generation_without_fuel",
        f"{file} has {generated_kwh:,.0f} kWh generated and {consumed_kwh:,.0f} kWh imported, but no fuel to match",
        file,
        line,
        value=generated_kwh,
        replacement=(AddRows("fuel", tuple(added_rows.to_dicts())),),
    )


def _lacks_standby_fuel(meter_days: pl.DataFrame, burns: pl.DataFrame) -> bool:
    """Return whether generation replaces the grid on some days only, and `burns` has too little fuel for it."""
    days = meter_days.group_by("date").agg(pl.col("generated_kwh", "consumed_kwh").sum()).sort("date")
    is_generating = (days["generated_kwh"] > 0).to_numpy()
    if not 0 < is_generating.sum() <= MAX_STANDBY_DAY_SHARE * days.height:
        return False
    generating_days, grid_days = days.filter(is_generating), days.filter(~is_generating)
    replaces_grid = generating_days["consumed_kwh"].to_numpy().mean() < grid_days["consumed_kwh"].to_numpy().mean()
    # Generation that starts and then lasts may be a new solar array.
    if not replaces_grid or (is_generating[-1] and len(find_runs(is_generating)) == 1):
        return False
    available_kg = 1000 * float(burns["mass_t"].sum())
    if burns["date"].n_unique() >= MIN_FUEL_DAY_SHARE * days.height:
        # Daily records show the other consumers' fuel. Their median ignores a bulk purchase for the generator.
        daily_t = burns.group_by("date").agg(pl.col("mass_t").sum())
        other_t = np.median(daily_t.join(grid_days, on="date", how="semi")["mass_t"].to_numpy())
        available_kg -= 1000 * float(other_t) * daily_t.height
    return available_kg < MIN_GENERATOR_KG_PER_KWH * float(generating_days["generated_kwh"].sum())


def detect_production_in_shutdown(
    charges: pl.DataFrame, kiln_signals: Mapping[str, FloatArray], charcoal_t: FloatArray, timeline: Timeline
) -> Iterator[Anomaly]:
    """Yield the `charges` of days on which two independent records show a shutdown, and no kiln signal shows activity.

    Each of `kiln_signals` has a daily amount, or NaN where it is unknown. Charcoal lags its wood and leaves in loads,
    so it is evidence only over several days.
    """
    charged_t = timeline.sum_by_day(charges, "mass_t")
    charge_days = charged_t > 0
    idle_days = {name: _mark_idle_days(amounts, charge_days) for name, amounts in kiln_signals.items()}
    idle_counts = np.sum(list(idle_days.values()), axis=0)
    has_activity = np.any([~np.isnan(kiln_signals[name]) & ~days for name, days in idle_days.items()], axis=0)
    shutdown_days = (idle_counts >= 2) & ~has_activity
    for run in find_runs((idle_counts >= 1) & ~has_activity & _mark_idle_days(charcoal_t, charge_days)):
        is_low_per_tonne = any(_is_low_per_tonne(amounts, charged_t, run) for amounts in kiln_signals.values())
        if run.stop - run.start >= MIN_SHUTDOWN_DAYS and is_low_per_tonne:
            shutdown_days[run] = True
    shutdown_days &= charge_days
    if shutdown_days.any():
        rows = timeline.select_rows(charges, shutdown_days)
        file, line = rows.select("source_file", "source_line").row(0)
        names = " and ".join(name for name, days in idle_days.items() if days[shutdown_days].any())
        yield Anomaly(
            "production_during_shutdown",
            f"{file} has {rows['mass_t'].sum():,.1f} t on {format_date_ranges(shutdown_days, timeline)}, "
            f"when the records of {names} show a shutdown",
            file,
            line,
            value=int(shutdown_days.sum()),
            replacement=exclude_rows("raw_material", rows),
            context={"first_day": str(rows["date"][0]), "last_day": str(rows["date"][-1])},
        )


def _is_low_per_tonne(amounts: FloatArray, charged_t: FloatArray, run: slice) -> bool:
    """Return whether `amounts` are far lower per tonne in `run` than on the days with charges, unlike a low season."""
    is_reference = (charged_t > 0) & ~np.isnan(amounts)
    if not is_reference[run].any():
        return False
    reference_level = amounts[is_reference].sum() / charged_t[is_reference].sum()
    return bool(np.nansum(amounts[run]) < IDLE_LEVEL_SHARE * reference_level * charged_t[run].sum())


def _mark_idle_days(amounts: FloatArray, charge_days: DayMask) -> DayMask:
    """Mark the days far below the median of `charge_days`. A signal that is often that low marks none."""
    known_amounts = amounts[charge_days & ~np.isnan(amounts)]
    if not known_amounts.size:
        return np.zeros_like(charge_days)
    threshold = IDLE_LEVEL_SHARE * np.median(known_amounts)
    if (known_amounts > threshold).mean() < MIN_ACTIVE_SHARE:
        return np.zeros_like(charge_days)
    idle_days: DayMask = amounts <= threshold
    return idle_days
