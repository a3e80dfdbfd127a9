"""The totals of each monitoring period and month, on which the cross-checks and the report draw."""

from collections.abc import Iterator

import polars as pl

from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.ams_iii_k import versions
from kilnledger.pipelines.emissions.ams_iii_k.metrics import cross_checks
from kilnledger.pipelines.emissions.ams_iii_k.reductions import ReductionResult
from kilnledger.pipelines.emissions.ams_iii_k.versions import CharcoalSubperiods, get_version
from kilnledger.pipelines.emissions.calibration import Tables
from kilnledger.pipelines.emissions.step_outputs import ComparisonValues, StepOutput, Term


def sum_by_period(subperiods: CharcoalSubperiods, result: ReductionResult) -> pl.DataFrame:
    """Return the totals of each monitoring period. See periods.sql."""
    plant, expected, captured = result.plant, Term(), Term()
    for subperiod in subperiods:
        # v02 and v04 have no SMG_p, and their capture efficiency is partly the flare's.
        kilns = subperiod.settings.kilns
        if not get_version(subperiod).meters_methane:
            continue
        if kilns.methane_t_per_t:
            expected = expected.with_fallback(subperiod.make_configured_term("", kilns.methane_t_per_t, ""))
        if not kilns.capture_efficiency:
            captured = captured.with_fallback(subperiod.make_constant_term("", versions.DEFAULT_CAPTURE_EFFICIENCY))
    totals = subperiods.tabulate_terms(
        raw_material_dry_t=plant.mass.dry,
        weighed_dry_t=plant.mass.weighed_dry,
        charcoal_t=plant.transport.charcoal,
        electricity_mwh=plant.power.electricity,
        plant_fuel_tco2e=plant.power.plant_fuel,
        support_fuel_tco2e=plant.power.support_fuel,
        pe_transport_tco2e=plant.transport.emissions,
        methane_t=result.emissions.methane,
        gwp_ch4=plant.configured.gwp_ch4,
        expected_t_per_t=plant.kiln_t_per_t.with_fallback(expected, plant.configured.baseline_t_per_t),
        expected_capture=captured.with_fallback(plant.capture_efficiency),
        baseline_tco2e=plant.mass.baseline,
        excess_tco2e=result.emissions.excess,
    )
    return queries.fetch_frame("ams_iii_k/periods", totals=totals, samples=subperiods.select_rows(plant.mass.samples))


def reconcile_records(
    calculated: CharcoalSubperiods, result: ReductionResult, tables: Tables, periods: pl.DataFrame
) -> Iterator[StepOutput]:
    """Yield the monthly table, the reconciliation metrics and the values compared between periods."""
    plant, meters = result.plant, calculated.select_rows(tables["electricity"])
    months = queries.fetch_frame(
        "ams_iii_k/months",
        days=calculated.days,
        weighings=plant.mass.weighings,
        samples=plant.mass.samples,
        trips=plant.transport.trips,
        charcoal=calculated.select_rows(tables["charcoal"]),
        electricity_days=meters,
        burns=plant.power.burns,
    )
    for subperiod, month_rows in calculated.group_rows(months):
        yield subperiod.make_detail_table("months", month_rows)
    operating = calculated.filter_by(lambda subperiod: not subperiod.is_idle)
    if operating:
        yield from cross_checks.cross_check_records(operating, result, tables, periods)
        yield from _build_comparison_values(operating, meters, periods)


def _build_comparison_values(
    subperiods: CharcoalSubperiods, meters: pl.DataFrame, periods: pl.DataFrame
) -> Iterator[StepOutput]:
    """Yield the `instruments` and `intensities` of result.json."""
    meter_ids = meters.select("period", "meter_id").drop_nulls().unique().sort("meter_id")
    for subperiod, meter_rows in subperiods.group_rows(meter_ids, "period"):
        yield ComparisonValues(subperiod.id, instruments=tuple(f"meter {meter['meter_id']}" for meter in meter_rows))
    for subperiod, intensities in subperiods.group_rows(
        queries.fetch_frame("ams_iii_k/intensities", periods=periods), "period"
    ):
        yield from (ComparisonValues(subperiod.id, row) for row in intensities)
