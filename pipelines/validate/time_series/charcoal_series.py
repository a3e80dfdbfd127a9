"""The daily series of a charcoal plant's wood, energy and trips, under AMS-III.K."""

import dataclasses
from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

from kilnledger.pipelines.validate.time_series.plant_records import CARGOES, PlantRecords
from kilnledger.pipelines.validate.time_series.weighing_series import build_mean_mass_series
from kilnledger.validation.anomalies.time_series import row_outliers, series_kinds, substitutions, tares
from kilnledger.validation.anomalies.time_series.daily_series import DailySeries, FloatArray, divide_or_zero
from kilnledger.validation.anomalies.time_series.series_anomalies import MonitoredSeries
from kilnledger.validation.frames import filter_equal


def build_wood_series(records: PlantRecords) -> Iterator[MonitoredSeries]:
    """Yield the yield, the mean load, the dry share and the count of moisture samples."""
    timeline, wet_t, dry_t, charcoal_t = records.timeline, records.wet_t, records.dry_t, records.charcoal_t
    daily_wood = DailySeries(series_kinds.DAILY_WOOD, "", wet_t, (wet_t > 0).astype(float), wet_t > 0)
    mean_load = DailySeries(series_kinds.LOAD, "", wet_t, timeline.sum_by_day(records.weighings), wet_t > 0)
    dry_share = DailySeries(series_kinds.DRY_SHARE, "", dry_t, wet_t, wet_t > 0)
    plant_yield = DailySeries(series_kinds.YIELD, "", charcoal_t, records.production_t, charcoal_t > 0)
    yield MonitoredSeries(
        dataclasses.replace(plant_yield, control_series=(daily_wood, mean_load, dry_share)),
        substitute=partial(substitutions.scale_masses, timeline, "raw_material", records.weighings),
    )
    weighed_yield = DailySeries(series_kinds.YIELD, "", charcoal_t, dry_t, charcoal_t > 0)
    vehicles = records.weighings
    if not vehicles["tare_t"].count():
        vehicles = filter_equal(records.trips, cargo="raw_material")
    yield from build_mean_mass_series(
        timeline,
        "raw_material",
        records.weighings,
        load_kind=series_kinds.LOAD,
        is_fleet_change=partial(tares.has_larger_trucks, timeline, vehicles),
        control_series=(weighed_yield,),
    )
    yield MonitoredSeries(
        dataclasses.replace(dry_share, control_series=(weighed_yield,)),
        substitute=partial(substitutions.raise_moisture, timeline, records.samples, records.dried_weighings),
    )
    sample_counts = timeline.sum_by_day(records.samples)
    yield MonitoredSeries(
        DailySeries(series_kinds.SAMPLES, "", sample_counts, dry_t, sample_counts > 0),
        substitute=partial(substitutions.add_moisture_samples, timeline, records.samples),
    )


def build_meter_series(records: PlantRecords) -> Iterator[MonitoredSeries]:
    """Yield a series per meter. The other meters, the fuels and on-site generation can substitute for it."""
    timeline = records.timeline
    ends_record = pl.col("date") == pl.col("date").max().over("period", "source_file", "source_line")
    meter_days = records.meter_days.with_columns(pl.col("meter_id").fill_null(""), ends_record=ends_record)
    all_kwh = timeline.sum_by_day(meter_days, "consumed_kwh")
    energy_kwh = divide_or_zero(_sum_energy_tco2e(records), _get_grid_tco2e_per_kwh(records))
    for (meter_id,), rows in sorted(meter_days.partition_by("meter_id", as_dict=True).items()):
        kwh, name = timeline.sum_by_day(rows, "consumed_kwh"), ""
        if meter_id:
            name = f" at meter {meter_id}"
        series = DailySeries(
            series_kinds.ELECTRICITY,
            name,
            amount=kwh,
            units=records.production_t * records.build_usage_mask("electricity"),
            is_recorded=timeline.sum_by_day(rows, "ends_record") > 0,
            other_amounts=all_kwh - kwh,
            substitutes=energy_kwh - kwh,
            context={"meter_id": meter_id},
        )
        # A register's row holds a running total, which cannot be scaled.
        consumption_rows = rows.filter(pl.col("form").is_in(["day", "bill"])).with_columns(consumed_kwh="span_kwh")
        yield MonitoredSeries(
            series,
            substitute=partial(substitutions.add_consumption, timeline, "electricity", {"meter_id": meter_id or None}),
            restore=partial(substitutions.restore_level, timeline, "electricity", "consumed_kwh", consumption_rows),
        )


def build_fuel_series(records: PlantRecords) -> Iterator[MonitoredSeries]:
    """Yield a series per fuel, in kg. The other fuels and electricity can substitute for it."""
    timeline, energy_tco2e = records.timeline, _sum_energy_tco2e(records)
    all_kg = 1000 * timeline.sum_by_day(records.burns, "mass_t")
    for (fuel,), rows in sorted(records.burns.partition_by("fuel", as_dict=True).items()):
        kg, tco2e = 1000 * timeline.sum_by_day(rows, "mass_t"), timeline.sum_by_day(rows, "co2_t")
        period_factors = divide_or_zero(timeline.sum_over_period(tco2e), timeline.sum_over_period(kg))
        # A period without this fuel takes the factor of the periods before it.
        tco2e_per_kg = np.where(period_factors > 0, period_factors, divide_or_zero(np.cumsum(tco2e), np.cumsum(kg)))
        series = DailySeries(
            series_kinds.FUEL,
            str(fuel),
            amount=kg,
            units=records.production_t * records.build_usage_mask("fuel"),
            is_recorded=timeline.sum_by_day(rows) > 0,
            other_amounts=all_kg - kg,
            substitutes=divide_or_zero(energy_tco2e - tco2e, tco2e_per_kg),
            context={"fuel": fuel},
        )
        constants = {"fuel": fuel, "unit": "kg", "purpose": rows["purpose"][0]}
        yield MonitoredSeries(
            series,
            substitute=partial(substitutions.add_consumption, timeline, "fuel", constants),
            restore=partial(substitutions.restore_level, timeline, "fuel", "quantity", rows),
        )


def _get_grid_tco2e_per_kwh(records: PlantRecords) -> FloatArray:
    configured = records.calculation.result.plant.configured
    tco2e_per_mwh = records.broadcast_to_days(configured.grid_co2_t_per_mwh)
    return tco2e_per_mwh * (1 + records.broadcast_to_days(configured.loss_fraction)) / 1000


def _sum_energy_tco2e(records: PlantRecords) -> FloatArray:
    """Return the daily emissions of all energy, counting generated power as if it came from the grid."""
    timeline = records.timeline
    consumed_kwh = timeline.sum_by_day(records.meter_days, "consumed_kwh")
    generated_kwh = timeline.sum_by_day(records.meter_days, "generated_kwh")
    fuel_tco2e = timeline.sum_by_day(records.burns, "co2_t")
    return (consumed_kwh + generated_kwh) * _get_grid_tco2e_per_kwh(records) + fuel_tco2e


def build_distance_series(records: PlantRecords) -> Iterator[MonitoredSeries]:
    """Yield the mean distance of each cargo."""
    timeline = records.timeline
    for cargo in CARGOES:
        trips = filter_equal(records.trips, cargo=cargo).filter(~row_outliers.build_zero_distance_mask())
        counts, kilometres = timeline.sum_by_day(trips), timeline.sum_by_day(trips, "distance_km")
        name, context = cargo.replace("_", " "), {"cargo": cargo}
        yield MonitoredSeries(
            DailySeries(series_kinds.DISTANCE, name, kilometres, counts, counts > 0, context=context),
            substitute=partial(substitutions.raise_daily_values, timeline, "trucks", "distance_km", trips),
            restore=partial(substitutions.restore_level, timeline, "trucks", "distance_km", trips),
        )
