"""Calculates fugitive methane, flaring, project emissions and capped reductions from daily flare totals."""

import dataclasses
from dataclasses import dataclass

import polars as pl

from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.ams_iii_k.parameters import Parameters
from kilnledger.pipelines.emissions.ams_iii_k.production import EnergyEmissions, RawMaterialMass, TransportEmissions
from kilnledger.pipelines.emissions.ams_iii_k.versions import VERSIONS, CharcoalSubperiods, get_version
from kilnledger.pipelines.emissions.figures import column_to_term, evaluate_equation
from kilnledger.pipelines.emissions.step_outputs import (
    AppliedInterpretation,
    IntermediateTable,
    StepOutput,
    StepOutputs,
    Term,
)


@dataclass(frozen=True)
class GasDestruction:
    """Gas destruction by subperiod. A subperiod has only the terms of the methods that its flares use."""

    flares: pl.DataFrame
    methane_on: Term
    methane_off: Term
    metered_efficiency: Term
    on_fraction: Term
    flare_efficiency: Term
    step_outputs: StepOutputs


@dataclass(frozen=True)
class PlantTerms:
    """The inputs of project emissions other than the flares."""

    configured: Parameters
    mass: RawMaterialMass
    transport: TransportEmissions
    power: EnergyEmissions
    kiln_t_per_t: Term
    capture_efficiency: Term


@dataclass(frozen=True)
class EmissionTotals:
    """Methane generated, emission reductions and the excess over the cap."""

    methane: Term
    reduction: Term
    excess: Term
    step_outputs: StepOutputs


def calculate_gas_destruction(
    subperiods: CharcoalSubperiods, flare_days: pl.DataFrame, devices: pl.DataFrame
) -> GasDestruction:
    """Sum `flare_days` into each subperiod's methane, on-time fraction and efficiency."""
    flares = queries.fetch_frame(
        "ams_iii_k/flare/flares", flare_days=subperiods.select_rows(flare_days), devices=devices
    )
    sums = queries.fetch_frame("ams_iii_k/flare/totals", flares=flares)
    methane_on, methane_off, metered_efficiency, on_fraction, flare_efficiency = (
        column_to_term(sums, name) for name in sums.columns[1:]
    )
    step_outputs: list[StepOutput] = [
        methane_on,
        methane_off,
        metered_efficiency,
        on_fraction,
        flare_efficiency,
        IntermediateTable("flares", flares),
    ]
    for subperiod, subperiod_flares in subperiods.group_rows(flares):
        interpretations = {
            "reading_duration": subperiod_flares,
            "gap_flow": any(flare["by_flow"] for flare in subperiod_flares) and not subperiod.is_idle,
            "several_flares": len(subperiod_flares) > 1 and subperiod.settings.gas.arrangement != "standby",
            "standby": subperiod_flares and subperiod.settings.gas.arrangement == "standby",
            "downtime": any(flare["downtime_h"] for flare in subperiod_flares) and not subperiod.is_idle,
            "daily_downtime": subperiod_flares and subperiod.settings.gas.daily_downtime,
        }
        step_outputs += [subperiod.cite_interpretation(name) for name, applies in interpretations.items() if applies]
        step_outputs += [
            subperiod.report_missing_parameter(
                "gas.max_methane_kg_h", f", without which the methane of {flare['flare_id']} in its gaps is unknown"
            )
            for flare in subperiod_flares
            if flare["by_flow"] and flare["gap_kg_h"] is None
        ]
    return GasDestruction(
        flares, methane_on, methane_off, metered_efficiency, on_fraction, flare_efficiency, tuple(step_outputs)
    )


def calculate_emission_totals(
    subperiods: CharcoalSubperiods, plant: PlantTerms, gas: GasDestruction, *, is_ex_ante: bool = False
) -> EmissionTotals:
    """Calculate project emissions and capped reductions.

    With `is_ex_ante` there is no meter, so methane comes from the kiln factor under every version.
    """
    metering = subperiods.filter_by(lambda subperiod: get_version(subperiod).meters_methane and not is_ex_ante)
    under_v05 = subperiods.filter_by(lambda subperiod: not get_version(subperiod).meters_methane)
    (methane,) = evaluate_equation(
        metering.ids, "ams_iii_k/flare/methane_metered", methane_on_t=gas.methane_on, methane_off_t=gas.methane_off
    )
    unmetered_ids = [subperiod.id for subperiod in subperiods if subperiod.id not in metering.ids]
    (kiln_methane,) = evaluate_equation(
        unmetered_ids, "ams_iii_k/methane_potential", raw_material_dry_t=plant.mass.dry, kiln_t_per_t=plant.kiln_t_per_t
    )
    methane = methane.with_fallback(
        kiln_methane,
        subperiods.filter_by(lambda subperiod: subperiod.is_idle).make_constant_term(
            "methane_t", 0, "The year is idle"
        ),
    )
    idle_without_log = metering.filter_by(lambda subperiod: subperiod.is_idle and subperiod.id not in gas.on_fraction)
    on_fraction = gas.on_fraction.with_fallback(
        idle_without_log.make_constant_term("on_fraction", 0, "The year is idle, and has no flare log")
    )
    flaring, flaring_outputs = _calculate_flaring_emissions(under_v05, gas, methane, plant.configured.gwp_ch4)
    common_inputs = {
        "grid_tco2e": plant.power.grid,
        "plant_fuel_tco2e": plant.power.plant_fuel,
        "support_fuel_tco2e": plant.power.support_fuel,
        "capture_efficiency": plant.capture_efficiency,
        "methane_t": methane,
        "gwp_ch4": plant.configured.gwp_ch4,
        "pe_transport_tco2e": plant.transport.emissions,
    }
    project = Term()
    step_outputs: list[StepOutput] = [methane, on_fraction, *flaring_outputs]
    for name, version in VERSIONS.items():
        if version.meters_methane:
            by_version = {"on_fraction": on_fraction}
        else:
            by_version = {"pe_flaring_tco2e": flaring}
        version_ids = [subperiod.id for subperiod in subperiods if subperiod.settings.version == name]
        *terms, version_total = evaluate_equation(
            version_ids, f"ams_iii_k/{version.emissions_query}", **common_inputs, **by_version
        )
        project = project.with_fallback(version_total)
        step_outputs += [*terms, version_total]
        for subperiod_id in version_ids:
            step_outputs += [AppliedInterpretation(subperiod_id, topic) for topic in version.interpretations]
    (reduction,) = evaluate_equation(
        subperiods.ids,
        "ams_iii_k/reductions",
        baseline_tco2e=plant.mass.baseline,
        project_tco2e=project,
        leakage_tco2e=plant.configured.leakage_tco2e,
    )
    allowed, excess, headroom = evaluate_equation(
        subperiods.ids, "ams_iii_k/capped", reduction_tco2e=reduction, cap_tco2e=plant.configured.cap_tco2e
    )
    return EmissionTotals(methane, reduction, excess, (*step_outputs, reduction, allowed, excess, headroom))


def _calculate_flaring_emissions(
    subperiods: CharcoalSubperiods, gas: GasDestruction, methane: Term, gwp_ch4: Term
) -> tuple[Term, StepOutputs]:
    """Return the flaring term of v05: equation 6, equation 7, both or neither."""
    flow_inputs = {
        "methane_on_t": gas.methane_on,
        "methane_off_t": gas.methane_off,
        "metered_efficiency": gas.metered_efficiency,
    }
    time_inputs = {"methane_t": methane, "on_fraction": gas.on_fraction, "flare_efficiency": gas.flare_efficiency}
    mixed = subperiods.filter_by(
        lambda subperiod: subperiod.id in gas.metered_efficiency and subperiod.id in gas.on_fraction
    )
    single_method_ids = [subperiod.id for subperiod in subperiods if subperiod.id not in mixed.ids]
    (by_flow,) = evaluate_equation(mixed.ids, "ams_iii_k/flare/by_flow", gwp_ch4=gwp_ch4, **flow_inputs)
    (by_time,) = evaluate_equation(mixed.ids, "ams_iii_k/flare/by_time", gwp_ch4=gwp_ch4, **time_inputs)
    (flaring,) = evaluate_equation(
        mixed.ids, "ams_iii_k/flare/by_both", flaring_by_flow_tco2e=by_flow, flaring_by_time_tco2e=by_time
    )
    for method, inputs in (("flow", flow_inputs), ("time", time_inputs)):
        (term,) = evaluate_equation(
            single_method_ids, f"ams_iii_k/flare/by_{method}", "pe_flaring_tco2e", gwp_ch4=gwp_ch4, **inputs
        )
        flaring = flaring.with_fallback(
            Term(
                {
                    subperiod_id: dataclasses.replace(v, citation_topic=f"flaring_{method}")
                    for subperiod_id, v in term.values.items()
                }
            )
        )
    unlogged = subperiods.filter_by(
        lambda subperiod: subperiod.id not in gas.metered_efficiency and subperiod.id not in gas.on_fraction
    )
    flaring = flaring.with_fallback(
        unlogged.filter_by(lambda subperiod: subperiod.is_idle).make_constant_term(
            "pe_flaring_tco2e", 0, "The year is idle"
        )
    )
    flaring = flaring.with_fallback(
        unlogged.make_constant_term("pe_flaring_tco2e", 0, "AMS-III.K v05 paragraph 14: the gas is gainfully used")
    )
    return flaring, (by_flow, by_time, flaring, *mixed.cite_interpretation("mixed_methods"))
