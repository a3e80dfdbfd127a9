"""Calculates capped reductions from rows. Calibration runs it again with adjusted readings."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from kilnledger.pipelines.emissions.ams_iii_k import methane_factors, production, project_emissions
from kilnledger.pipelines.emissions.ams_iii_k.flare import daily_totals, log_aggregation
from kilnledger.pipelines.emissions.ams_iii_k.flare.flare_devices import Devices
from kilnledger.pipelines.emissions.ams_iii_k.parameters import Parameters, Stocks
from kilnledger.pipelines.emissions.ams_iii_k.versions import CharcoalSubperiods
from kilnledger.pipelines.emissions.calibration import CalibrationAdjustment, Tables
from kilnledger.pipelines.emissions.interface import IngestResult
from kilnledger.pipelines.emissions.step_outputs import StepOutput, StepOutputs, Term


@dataclass(frozen=True)
class FixedInputs:
    """The inputs that no calibration adjustment changes."""

    inputs: IngestResult
    configured: Parameters
    stocks: Stocks
    kilns: methane_factors.KilnFactors
    devices: Devices
    slots: pl.DataFrame
    log_slots: pl.DataFrame
    """The slots that key the cached log sums. In a scenario they may have other downtime than `slots`."""
    logs: log_aggregation.FlareLogs


@dataclass(frozen=True)
class ReductionResult:
    """The results of each step from rows to capped reductions."""

    plant: project_emissions.PlantTerms
    daily: daily_totals.FlareDailyTotals
    gas: project_emissions.GasDestruction
    emissions: project_emissions.EmissionTotals
    step_outputs: StepOutputs

    @property
    def reduction(self) -> Term:
        """Uncapped emission reductions by subperiod."""
        return self.emissions.reduction


def calculate_reductions(
    fixed_inputs: FixedInputs,
    subperiods: CharcoalSubperiods,
    tables: Tables,
    adjustments: Sequence[CalibrationAdjustment],
    *,
    plant: project_emissions.PlantTerms | None = None,
    daily: daily_totals.FlareDailyTotals | None = None,
) -> ReductionResult:
    """Calculate reductions from `tables`, applying `adjustments` to the flare log.

    A scenario passes the `plant` terms or the `daily` totals if it leaves them unchanged.
    """
    devices = fixed_inputs.devices
    step_outputs: list[StepOutput] = []
    if plant is None:
        plant, plant_outputs = _calculate_plant_terms(fixed_inputs, subperiods, tables)
        step_outputs += plant_outputs
    else:
        plant = dataclasses.replace(plant, capture_efficiency=devices.capture_efficiency)
    if daily is None:
        flare_logs = fixed_inputs.logs
        if any(adjustment.dataset in ("flare", "methane_samples") for adjustment in adjustments):
            flare_logs = log_aggregation.aggregate_flare_logs(
                subperiods, fixed_inputs.inputs, fixed_inputs.log_slots, tables["methane_samples"], adjustments
            )
        daily = daily_totals.sum_by_day(subperiods, flare_logs, devices.frame, fixed_inputs.slots)
    gas = project_emissions.calculate_gas_destruction(subperiods, daily.flare_days, devices.frame)
    step_outputs += [*daily.step_outputs, *gas.step_outputs]
    totals = project_emissions.calculate_emission_totals(subperiods.exclude_blocked(step_outputs), plant, gas)
    return ReductionResult(plant, daily, gas, totals, (*step_outputs, *totals.step_outputs))


def _calculate_plant_terms(
    fixed_inputs: FixedInputs, subperiods: CharcoalSubperiods, tables: Tables
) -> tuple[project_emissions.PlantTerms, StepOutputs]:
    configured = fixed_inputs.configured
    mass = production.calculate_raw_material_mass(
        subperiods, tables["raw_material"], tables["moisture"], fixed_inputs.stocks, configured
    )
    transport = production.calculate_transport_emissions(
        subperiods, tables["trucks"], tables["charcoal"], mass, configured
    )
    power = production.calculate_energy_emissions(subperiods, tables["electricity"], tables["fuel"], configured)
    kilns = methane_factors.calculate_weighted_factor(subperiods, fixed_inputs.kilns, mass.weighings, tables["batches"])
    plant = project_emissions.PlantTerms(
        configured, mass, transport, power, kilns.term, fixed_inputs.devices.capture_efficiency
    )
    return plant, (*mass.step_outputs, *transport.step_outputs, *power.step_outputs, *kilns.step_outputs)
