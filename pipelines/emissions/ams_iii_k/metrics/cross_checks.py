"""Cross-checks of one monitoring period's independent records: weighings, trips, samples and meters.

Where two records disagree, the replacement takes the one that earns less.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.ams_iii_k.reductions import ReductionResult
from kilnledger.pipelines.emissions.ams_iii_k.versions import CharcoalSubperiod, CharcoalSubperiods
from kilnledger.pipelines.emissions.calibration import Tables
from kilnledger.pipelines.emissions.step_outputs import StepOutput
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.check_registry import get_check
from kilnledger.validation.distributions import compute_t_critical_value
from kilnledger.validation.frames import filter_equal, filter_rows
from kilnledger.validation.replacements import AddRows, Replacement, replace_values, scale_values

PRESSED_FEEDSTOCK_PATTERN = re.compile(r"bri[qk]u?[eê]t|pell?et|granul[eé]", re.IGNORECASE)
"""Matches briquettes and pellets in several languages. They are dried before they are pressed."""
CONSERVATIVE_QUANTILE = 0.9
GREEN_WOOD_MOISTURE_PCT = 100.0
"""Freshly felled wood is about half water. This bounds a moisture that has only one sample."""
UNIT_ERROR_FACTOR = 1000
"""MWh read as kWh, or cubic metres as litres."""
LOST_TRIP_DISTANCE_RATIO = 2
"""A trip that is missing from the log may have been this many times the mean distance, or as long as the longest."""
_NET_LOAD = pl.coalesce("load_t", pl.col("gross_t") - pl.col("tare_t"))


@dataclass(frozen=True)
class PeriodRecords:
    """The totals and rows of the monitoring period of `subperiod`."""

    subperiod: CharcoalSubperiod
    totals: Mapping[str, Any]
    """The period's row of periods.sql."""
    tables: Tables

    def get_rows(self, name: str) -> pl.DataFrame:
        """Return the period's rows of the table `name`."""
        return filter_equal(self.tables[name], period=self.subperiod.period_id)

    def reduce_dry_mass(self, fraction: float) -> Replacement:
        """Return the replacement that scales the weighings so that Q, stocks included, falls by `fraction`."""
        factor = 0.0
        if self.totals["delivered_dry_t"]:
            factor = max(1 - fraction * self.totals["dry_t"] / self.totals["delivered_dry_t"], 0)
        return scale_values("raw_material", "wet_mass_t", self.get_rows("raw_material"), factor)


def cross_check_records(
    subperiods: CharcoalSubperiods, result: ReductionResult, tables: Tables, periods: pl.DataFrame
) -> Iterator[StepOutput]:
    """Yield the metrics and anomalies of each monitoring period, in each of its operating `subperiods`."""
    hauls = queries.fetch_frame("ams_iii_k/checks/hauls", moves=subperiods.select_rows(_list_cargo_movements(tables)))
    samples = result.plant.mass.samples.remove("is_borrowed").with_columns(
        moisture_dry_basis_pct=100 * pl.col("moisture_ratio")
    )
    for subperiod, (totals,) in subperiods.group_rows(periods, "period"):
        records = PeriodRecords(subperiod, totals, {**tables, "moisture": samples})
        for haul in filter_equal(hauls, period=subperiod.period_id).iter_rows(named=True):
            yield _compare_loads(records, haul)
        if totals["moisture_samples"]:
            yield from _measure_moisture_precision(records)
            yield _measure_driest_sample(records)
        if totals["delivered_dry_t"]:
            yield _measure_stock_change(records)
        if totals["dry_t"]:
            yield from _measure_yield(records)
            yield from _measure_energy_intensities(records)
        yield from _detect_register_resets(records)
        yield subperiod.record_checks("cap_exceeded")
        if round(totals["excess_tco2e"] or 0, 9) > 0:
            excess_tco2e = totals["excess_tco2e"]
            yield subperiod.report_anomaly(Anomaly("cap_exceeded", value=excess_tco2e, impact_tco2e=excess_tco2e))


def _list_cargo_movements(tables: Tables) -> pl.DataFrame:
    """Return every trip and weighing, with the tonnes carried or weighed."""
    keys = ("part", "period", "date")
    movements = (
        tables["trucks"].select(*keys, "cargo", carried_t=_NET_LOAD),
        tables["raw_material"].select(*keys, cargo=pl.lit("raw_material"), weighed_t="wet_mass_t"),
        tables["charcoal"].select(*keys, cargo=pl.lit("charcoal"), weighed_t="mass_t"),
    )
    return pl.concat(movements, how="diagonal").fill_null(0)


def _compare_loads(records: PeriodRecords, haul: Mapping[str, Any]) -> StepOutput:
    """Return the mass carried as a percentage of the mass weighed. `haul` is a row of checks/hauls.sql."""
    cargo, carried_t, weighed_t = haul["cargo"], haul["carried_t"], haul["weighed_t"]
    check = get_check(f"{cargo}_loads_differ")
    carried_pct, uncarried_fraction = 100 * carried_t / weighed_t, haul["uncarried_t"] / weighed_t
    trips = filter_equal(records.get_rows("trucks"), cargo=cargo)
    replacement: Replacement = ()
    if check.is_above(carried_pct):
        # Loads that are too heavy understate the number of trips.
        replacement = scale_values("trucks", "load_t", trips.with_columns(load_t=_NET_LOAD), weighed_t / carried_t)
    elif check.is_below(carried_pct) and uncarried_fraction and cargo == "raw_material":
        replacement = scale_values("raw_material", "wet_mass_t", records.get_rows(cargo), 1 - uncarried_fraction)
    elif check.is_below(carried_pct) and uncarried_fraction:
        distance = pl.col("distance_km")
        lost_trip_km = pl.max_horizontal(distance.max(), LOST_TRIP_DISTANCE_RATIO * distance.mean())
        blended = trips.with_columns(distance + uncarried_fraction * (lost_trip_km - distance))
        replacement = replace_values("trucks", "distance_km", blended)
    detail = f"{carried_t:,.1f} t were carried and {weighed_t:,.1f} t were weighed"
    return records.subperiod.make_metric(check.metric, carried_pct, detail=detail, tonnes=0, replacement=replacement)


def _measure_moisture_precision(records: PeriodRecords) -> Iterator[StepOutput]:
    """Yield the number of samples, and their precision. The replacement is the upper end of the interval."""
    totals, samples = records.totals, records.get_rows("moisture")
    moisture_pct = pl.col("moisture_dry_basis_pct")
    sample_count = totals["moisture_samples"]
    if sample_count == 1:
        replacement = _replace_moisture(samples, moisture_pct.clip(GREEN_WOOD_MOISTURE_PCT))
        yield records.subperiod.make_metric("moisture_samples", 1, replacement=replacement)
        return
    yield records.subperiod.make_metric("moisture_samples", sample_count)
    if totals["moisture_mean"]:
        margin = compute_t_critical_value(0.9, sample_count) * totals["moisture_sd"] / math.sqrt(sample_count)
        precision_pct = 100 * margin / totals["moisture_mean"]
        replacement = ()
        if get_check("moisture_imprecise").is_above(precision_pct):
            replacement = _replace_moisture(samples, moisture_pct + 100 * margin)
        yield records.subperiod.make_metric("moisture_precision_pct", precision_pct, replacement=replacement)


def _replace_moisture(samples: pl.DataFrame, moisture_pct: pl.Expr) -> Replacement:
    return replace_values(
        "moisture", "moisture_dry_basis_pct", samples.with_columns(moisture_dry_basis_pct=moisture_pct)
    )


def _measure_driest_sample(records: PeriodRecords) -> StepOutput:
    subperiod, samples = records.subperiod, records.get_rows("moisture")
    check = get_check("wood_too_dry")
    if any(PRESSED_FEEDSTOCK_PATTERN.search(material) for material in subperiod.settings.feedstock):
        check = get_check("pressed_wood_too_dry")
    is_too_dry = samples["moisture_dry_basis_pct"].round(9) < check.min
    too_dry, plausible = filter_rows(samples, is_too_dry), filter_rows(samples, ~is_too_dry)
    replacement = subperiod.forfeit_all_days()
    if plausible.height:
        high_pct = plausible["moisture_dry_basis_pct"].quantile(CONSERVATIVE_QUANTILE, "linear")
        replacement = _replace_moisture(too_dry, pl.lit(high_pct))
    driest = samples.sort("moisture_ratio", "source_file", "source_line").row(0, named=True)
    file, line = driest["source_file"], driest["source_line"]
    return subperiod.make_metric(
        check.metric,
        driest["moisture_dry_basis_pct"],
        detail=f"{file} line {line} (too dry: {too_dry.height} of {samples.height} samples)",
        file=file,
        line=line,
        replacement=replacement,
    )


def _measure_stock_change(records: PeriodRecords) -> StepOutput:
    """Return the change in stock. Only a fall raises ER, and its replacement starts the period with an empty yard."""
    subperiod, totals = records.subperiod, records.totals
    drawdown_t = totals["dry_t"] - totals["delivered_dry_t"]
    replacement: Replacement = ()
    if drawdown_t > 0 and subperiod.date_range.start == subperiod.period.start:
        if subperiod.date_range.start == subperiod.calendar.get_year_range(subperiod.year).start:
            replacement = subperiod.override_setting("opening_stock_dry_t", 0)
        else:
            # A stock under [stocks] also closes the period before, which a replacement must not change.
            replacement = subperiod.forfeit_all_days()
    change_pct = 100 * abs(drawdown_t) / totals["delivered_dry_t"]
    context = {"keys": ["opening_stock_dry_t", "closing_stock_dry_t"]}
    return subperiod.make_metric("stock_change_pct", change_pct, context=context, replacement=replacement)


def _measure_yield(records: PeriodRecords) -> Iterator[StepOutput]:
    """Yield charcoal over dry wood. The least wood that could give the charcoal is that of the highest yield."""
    totals, check = records.totals, get_check("yield_implausible")
    if totals["charcoal_t"] is None or check.max is None:
        return
    yield_pct = 100 * totals["charcoal_t"] / totals["dry_t"]
    unsupported_fraction = 1 - yield_pct / check.max
    replacement: Replacement = ()
    understatement_tco2e = None
    if check.is_below(yield_pct):
        replacement = records.reduce_dry_mass(unsupported_fraction)
    elif check.is_above(yield_pct):
        understatement_tco2e = (totals["baseline_tco2e"] or 0) * unsupported_fraction
    yield records.subperiod.make_metric(check.metric, yield_pct, tonnes=understatement_tco2e, replacement=replacement)


def _measure_energy_intensities(records: PeriodRecords) -> Iterator[StepOutput]:
    """Yield electricity and fuel per dry tonne. An implausibly low one is taken as a unit error."""
    subperiod, totals = records.subperiod, records.totals
    replacement: Replacement
    if totals["electricity_mwh"]:
        meter_days = records.get_rows("electricity")
        kwh_per_dry_t = (1000 * totals["electricity_mwh"] + float(meter_days["generated_kwh"].sum())) / totals["dry_t"]
        replacement = ()
        if get_check("electricity_implausible").is_below(kwh_per_dry_t):
            missing = meter_days.select("date", "meter_id", pl.col("consumed_kwh") * (UNIT_ERROR_FACTOR - 1))
            replacement = (AddRows("electricity", tuple(missing.to_dicts())),)
        yield subperiod.make_metric("kwh_per_dry_t", kwh_per_dry_t, replacement=replacement)
    if totals["fuel_tco2e"]:
        kg_co2_per_dry_t = 1000 * totals["fuel_tco2e"] / totals["dry_t"]
        replacement = ()
        if get_check("fuel_implausible").is_below(kg_co2_per_dry_t):
            replacement = scale_values("fuel", "quantity", records.get_rows("fuel"), UNIT_ERROR_FACTOR)
        yield subperiod.make_metric("fuel_kg_co2_per_dry_t", kg_co2_per_dry_t, replacement=replacement)


def _detect_register_resets(records: PeriodRecords) -> Iterator[StepOutput]:
    """Yield an anomaly if a register drops. The calculation has already charged its highest daily use for the drop."""
    meter_days = records.get_rows("electricity")
    if meter_days.is_empty():
        return
    yield records.subperiod.record_checks("register_reset")
    reset_days = filter_equal(meter_days, form="reset")
    if reset_days.height:
        locations = reset_days.select("source_file", "source_line").unique().sort(pl.all())
        file, line = locations.row(0)
        yield records.subperiod.report_anomaly(
            Anomaly("register_reset", f"{file} line {line}", file, line, value=locations.height)
        )
