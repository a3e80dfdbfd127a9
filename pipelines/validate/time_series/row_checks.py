"""Runs the row detectors and the cross-checks on each period's rows."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import polars as pl

from kilnledger.pipelines.emissions.ams_iii_k.flare.log_readings import FLAME_THRESHOLD_C
from kilnledger.pipelines.validate.time_series import flare_series
from kilnledger.pipelines.validate.time_series.plant_records import CARGOES, PlantRecords
from kilnledger.validation.anomalies.time_series import (
    analyser_dropouts,
    cross_checks,
    row_outliers,
    row_sequences,
    substitutions,
    tares,
)
from kilnledger.validation.anomalies.time_series.daily_series import FloatArray, Timeline, divide_or_zero
from kilnledger.validation.anomalies.time_series.row_outliers import WeighedRows
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.frames import drop_null_rows, filter_equal, filter_rows, repeat_value
from kilnledger.validation.metric_model import Metric
from kilnledger.validation.replacements import AddRows, Replacement, exclude_rows, forfeit_days, replace_values

type Detection = Anomaly | Metric

BIOMASS_CODES = ("mass_outlier", "unit_error", "rows_out_of_order", "tare_low")
CHARCOAL_CODES = (
    *BIOMASS_CODES,
    "trips_without_distance",
    "weighing_exceeds_trip",
    "weighing_without_trip",
    "ticket_numbers_missing",
    "generation_without_fuel",
    "production_during_shutdown",
    "analyser_dropout",
)
MAX_FUEL_KG_PER_DRY_T, MAX_KWH_PER_DRY_T = 100, 500
"""At either rate, energy alone would emit about as much as the baseline does."""
MAX_CARRIED_SHARE = 1.001
"""If the loads sum to no more than this share of the weighings, an overstated load was also credited."""


def check_biomass_rows(biomass: pl.DataFrame, period: int, timeline: Timeline) -> Iterator[Detection]:
    """Yield the detections in one `period` of AMS-III.E. `biomass` has the rows of all periods."""
    rows = filter_equal(biomass, period=period)
    yield from _check_masses(WeighedRows("biomass", rows, np.ones(timeline.dates.size)), timeline)
    yield from _check_weighing_tares("biomass", biomass, period, timeline)
    yield from row_sequences.report_misplaced_rows("biomass", _find_misplaced_rows(biomass, period))


def check_plant_rows(records: PlantRecords, period: int) -> Iterator[Detection]:
    """Yield the detections in one `period` of AMS-III.K."""
    yield from _check_weighings(records, period)
    yield from _check_trips(records, period)
    yield from _check_samples(records, period)
    yield from _check_fuel(records, period)
    yield from _check_electricity(records, period)
    yield from _check_shutdowns(records, period)


def check_analysers(records: PlantRecords) -> Iterator[tuple[int, Detection]]:
    """Yield each period id with the dropouts of its gas analysers."""
    for period, samples in flare_series.build_gas_samples(records):
        for anomaly in analyser_dropouts.detect_analyser_dropouts(samples, FLAME_THRESHOLD_C):
            yield period, anomaly


def _check_masses(weighed: WeighedRows, timeline: Timeline) -> Iterator[Detection]:
    weighed = dataclasses.replace(weighed, rows=filter_rows(weighed.rows, weighed.rows["mass_t"] > 0))
    if weighed.rows.is_empty():
        return
    yield row_outliers.measure_heavy_rows(weighed, timeline)
    if weighed.dataset in ("raw_material", "biomass"):
        yield from row_outliers.detect_mass_outliers(weighed, timeline)
    marked = row_outliers.find_unit_errors(weighed.rows, "mass_t", "t")
    if not marked.is_marked.any():
        return
    replacement: Replacement = ()
    if weighed.dataset == "charcoal":  # Too little charcoal understates its transport.
        low_rows, high_mass_t = row_outliers.select_low_unit_errors(marked)
        replacement = substitutions.replace_masses("charcoal", low_rows, pl.lit(high_mass_t))
    elif weighed.dataset != "trucks":
        high_rows = marked.rows.filter(marked.is_marked & (marked.values > marked.references))
        replacement = exclude_rows(weighed.dataset, high_rows)
    yield from row_outliers.report_unit_errors(marked, timeline, replacement)


def _find_misplaced_rows(rows: pl.DataFrame, period: int) -> pl.DataFrame:
    """Return the period's misplaced rows. Later periods are left out, so that they never change an earlier one."""
    files = filter_equal(rows, period=period)["source_file"].unique().implode()
    file_rows = rows.filter(pl.col("period") <= period, pl.col("source_file").is_in(files))
    return filter_equal(row_sequences.find_misplaced_rows(file_rows), period=period)


def _check_weighings(records: PlantRecords, period: int) -> Iterator[Detection]:
    timeline, trips = records.timeline, filter_equal(records.trips, period=period, cargo="raw_material")
    weighings = cross_checks.match_trips(filter_equal(records.weighings, period=period), trips)
    with_tares = cross_checks.add_trip_tares(weighings, trips)
    yield from _check_masses(WeighedRows("raw_material", with_tares, records.charcoal_t), timeline)
    charcoal = filter_equal(records.select_dataset("charcoal"), period=period)
    yield from _check_masses(WeighedRows("charcoal", charcoal, records.dry_t), timeline)
    yield from _check_weighing_tares("raw_material", records.weighings, period, timeline)
    yield from cross_checks.compare_weighings_with_trips(weighings, trips, timeline)
    misplaced = _find_misplaced_rows(records.weighings, period)
    yield from row_sequences.report_misplaced_rows("raw_material", misplaced)


def _select_tared_rows(rows: pl.DataFrame, period: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the rows that have a tare: those of `period`, and those of the period before it."""
    if "truck_id" not in rows:
        rows = rows.hstack([repeat_value("truck_id", None, pl.String, rows.height)])
    if 0 < rows["tare_t"].count() < rows.height:
        # In a file that has tares, an empty one may mean that the gross mass was taken as the net.
        has_tares = pl.col("tare_t").is_not_null().any().over("source_file", "period")
        rows = rows.with_columns(pl.when(has_tares).then(pl.col("tare_t").fill_null(0)))
    earlier_period = rows["period"].filter(rows["period"] < period).max() or 0
    rows = drop_null_rows(rows, "tare_t")
    return filter_equal(rows, period=period), filter_equal(rows, period=earlier_period)


def _report_zero_tares(rows: pl.DataFrame) -> Anomaly:
    file, days = rows["source_file"][0], rows["date"].unique()
    return Anomaly(
        "series_zero", f"Every tare in {file} is zero", file, value=len(days), replacement=forfeit_days(days)
    )


def _check_weighing_tares(dataset: str, weighings: pl.DataFrame, period: int, timeline: Timeline) -> Iterator[Anomaly]:
    rows, earlier_rows = _select_tared_rows(weighings, period)
    if rows.is_empty():
        return
    if not rows["tare_t"].sum():
        yield _report_zero_tares(rows)
        return
    marked = tares.find_light_tares(rows, earlier_rows)
    if marked.is_marked.any():
        yield marked.to_anomaly("tare_low", tares.deduct_missing_tares(dataset, marked), timeline)


def _check_trip_tares(records: PlantRecords, cargo: str, period: int) -> Iterator[Anomaly]:
    timeline = records.timeline
    rows, earlier_rows = _select_tared_rows(filter_equal(records.trips, cargo=cargo), period)
    if rows.is_empty():
        return
    if not rows["tare_t"].sum():
        yield _report_zero_tares(rows)
        return
    marked = tares.find_light_tares(rows, earlier_rows)
    if not marked.is_marked.any():
        return
    replacement = tares.deduct_missing_tares("trucks", marked)
    weighings = filter_equal(records.weighings, period=period)
    carried_t = float(filter_equal(records.trips, period=period, cargo=cargo)["mass_t"].sum())
    if cargo == "raw_material" and carried_t <= MAX_CARRIED_SHARE * float(weighings["mass_t"].sum()):
        missing_tares = rows.with_columns(missing_t=marked.references - marked.values)
        overstated_shares = divide_or_zero(timeline.sum_by_day(missing_tares, "missing_t"), records.wet_t)
        weighings = weighings.with_columns(share=overstated_shares[timeline.index_rows(weighings)].clip(0, 1))
        corrected_t = pl.col("mass_t") * (1 - pl.col("share"))
        replacement += substitutions.replace_masses(cargo, weighings.filter(pl.col("share") > 0), corrected_t)
    yield marked.to_anomaly("tare_low", replacement, timeline)


def _check_trips(records: PlantRecords, period: int) -> Iterator[Detection]:
    timeline = records.timeline
    for cargo, control_amounts in zip(CARGOES, (records.charcoal_t, records.dry_t), strict=True):
        trips = filter_equal(records.trips, period=period, cargo=cargo)
        yield from _check_masses(WeighedRows("trucks", trips, control_amounts), timeline)
        yield from _check_trip_tares(records, cargo, period)
        yield from row_outliers.detect_zero_distance_trips(trips, timeline)
        yield from row_outliers.report_unit_errors(row_outliers.find_unit_errors(trips, "distance_km", "km"), timeline)


def _check_samples(records: PlantRecords, period: int) -> Iterator[Anomaly]:
    timeline = records.timeline
    yield from row_outliers.detect_low_samples(
        row_outliers.MOISTURE, filter_equal(records.samples, period=period), timeline
    )
    for samples in flare_series.select_methane_samples(records).values():
        yield from row_outliers.detect_low_samples(
            row_outliers.METHANE_CONTENT, filter_equal(samples, period=period), timeline
        )


def _sum_production_t(records: PlantRecords, period: int) -> float:
    return float(records.production_t[records.timeline.periods == period].sum())


def _check_fuel(records: PlantRecords, period: int) -> Iterator[Anomaly]:
    burns = filter_equal(records.burns, period=period).with_columns(kg=1000 * pl.col("mass_t"))
    max_total_kg = MAX_FUEL_KG_PER_DRY_T * _sum_production_t(records, period)
    for fuel_burns in burns.partition_by("fuel"):
        marked = row_outliers.find_unit_errors(fuel_burns, "kg", "kg", max_total_kg)
        if not marked.is_marked.any():
            continue
        low_rows, high_kg = row_outliers.select_low_unit_errors(marked)
        raised_rows = low_rows.with_columns(pl.col("quantity") * high_kg / pl.col("kg"))
        replacement = replace_values("fuel", "quantity", raised_rows)
        yield from row_outliers.report_unit_errors(marked, records.timeline, replacement)
    vouchers = filter_equal(records.select_dataset("fuel"), period=period)
    other_tables = (records.calculation.tables[name] for name in (*CARGOES, "trucks"))
    other_tickets = pl.concat(filter_equal(rows, period=period)[["ticket"]] for rows in other_tables)
    yield from row_sequences.report_missing_vouchers(row_sequences.find_missing_tickets(vouchers, other_tickets), burns)
    yield from cross_checks.detect_generation_without_fuel(filter_equal(records.meter_days, period=period), burns)


def _check_electricity(records: PlantRecords, period: int) -> Iterator[Anomaly]:
    """Yield unit errors in the daily totals of all meters and generation. A day without production may be at rest."""
    meter_days = filter_equal(records.timeline.select_rows(records.meter_days, records.production_t > 0), period=period)
    kwh = pl.col("consumed_kwh").sum() + pl.col("generated_kwh").sum()
    days = meter_days.group_by("date", maintain_order=True).agg(
        pl.col("source_file", "source_line", "meter_id").first(), kwh=kwh
    )
    max_total_kwh = MAX_KWH_PER_DRY_T * _sum_production_t(records, period)
    marked = row_outliers.find_unit_errors(days, "kwh", "kWh a day", max_total_kwh)
    low_days, high_kwh = row_outliers.select_low_unit_errors(marked)
    replacement: Replacement = ()
    if low_days.height:
        added_rows = low_days.select("date", "meter_id", consumed_kwh=high_kwh - pl.col("kwh"))
        replacement = (AddRows("electricity", tuple(added_rows.to_dicts())),)
    yield from row_outliers.report_unit_errors(marked, records.timeline, replacement)


def _check_shutdowns(records: PlantRecords, period: int) -> Iterator[Anomaly]:
    timeline = records.timeline
    charges = filter_equal(timeline.select_rows(records.weighings, ~records.delivery_days), period=period)
    # A bill, or a register that is not read daily, says nothing of a single day.
    meter_days = filter_equal(records.meter_days, span_days=1).with_columns(
        activity=pl.col("consumed_kwh") + pl.col("generated_kwh").fill_null(0)
    )
    # Gas that flows to a cold flare shows activity too. A day that is mostly a data gap shows nothing.
    has_gas = pl.col("methane_off_kg") > pl.col("methane_on_kg").median().over("flare_id") / 4
    flare_days = records.flare_days.filter(pl.col("period") == period, pl.col("gap_h") < pl.col("day_h") / 2)
    flare_days = flare_days.with_columns(activity=pl.col("on_h") + pl.col("off_h") * has_gas)
    kiln_signals = {
        "electricity": _sum_known_days(meter_days, timeline),
        "the flare": _sum_known_days(flare_days, timeline),
    }
    yield from cross_checks.detect_production_in_shutdown(charges, kiln_signals, records.charcoal_t, timeline)


def _sum_known_days(rows: pl.DataFrame, timeline: Timeline) -> FloatArray:
    """Return each day's sum of `activity`, or NaN for a day without rows."""
    return np.where(timeline.sum_by_day(rows) > 0, timeline.sum_by_day(rows, "activity"), np.nan)
