"""The cost of each avoidable loss in tCO2e of uncapped ER, found by recalculating without the loss."""

from collections.abc import Iterator

import polars as pl

from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.ams_iii_k import project_emissions
from kilnledger.pipelines.emissions.ams_iii_k.charcoal_calculation import CharcoalCalculation
from kilnledger.pipelines.emissions.ams_iii_k.flare import flare_devices
from kilnledger.pipelines.emissions.ams_iii_k.versions import CharcoalSubperiods
from kilnledger.pipelines.emissions.scenarios import ScenarioEngine
from kilnledger.pipelines.emissions.step_outputs import StepOutput
from kilnledger.validation.frames import collect_distinct, filter_equal
from kilnledger.validation.replacements import Change, OverrideSetting, exclude_rows

Losses = dict[int, dict[str, float]]
"""Losses by subperiod id and cause. `downtime` is not a loss but the gain from declaring the downtime."""


def calculate_losses(calculation: CharcoalCalculation, engine: ScenarioEngine) -> Losses:
    """Return the loss from each cause in each operating subperiod."""
    losses_by_cause = {
        "gaps": _calculate_hours_loss(calculation, "gap_h", "ams_iii_k/avoidable_losses/without_gaps"),
        "flame_outs": _calculate_hours_loss(calculation, "off_h", "ams_iii_k/avoidable_losses/without_flame_outs"),
        "downtime": calculate_downtime_gains(calculation, engine),
        "open_flare": _calculate_open_flare_losses(calculation, engine),
    }
    losses: Losses = {}
    for subperiod_id in calculation.operating_subperiods.ids:
        losses[subperiod_id] = {
            cause: amounts[subperiod_id] for cause, amounts in losses_by_cause.items() if subperiod_id in amounts
        }
        excess_tco2e = calculation.result.emissions.excess[subperiod_id]
        if excess_tco2e:
            losses[subperiod_id]["cap"] = excess_tco2e
    return losses


def calculate_downtime_gains(calculation: CharcoalCalculation, engine: ScenarioEngine) -> dict[int, float]:
    """Return the ER that each subperiod with downtime would lose if none were declared."""
    subperiods = _select_subperiods_with_rows(calculation, calculation.result.daily.states.filter("is_down"))
    changes: list[Change] = [*exclude_rows("downtime", calculation.tables["downtime"])]
    changes += [OverrideSetting(subperiod.year, ("gas", "daily_downtime"), None) for subperiod in subperiods]
    impacts = engine.compute_impacts(changes, subperiods)
    return {subperiod_id: impact for subperiod_id, impact in impacts.items() if impact is not None}


def describe_losses(calculation: CharcoalCalculation, losses: Losses) -> Iterator[StepOutput]:
    """Yield the `what_if` table and the data gap metrics."""
    for subperiod in calculation.operating_subperiods:
        yield subperiod.make_detail_table(
            "what_if", [{"name": name, "tco2e": impact_tco2e} for name, impact_tco2e in losses[subperiod.id].items()]
        )
    yield from _measure_data_gaps(calculation, losses)


def _select_subperiods_with_rows(calculation: CharcoalCalculation, rows: pl.DataFrame) -> CharcoalSubperiods:
    subperiod_ids = collect_distinct(rows["part"])
    return calculation.operating_subperiods.filter_by(lambda subperiod: subperiod.id in subperiod_ids)


def _calculate_open_flare_losses(calculation: CharcoalCalculation, engine: ScenarioEngine) -> dict[int, float]:
    subperiods = _select_subperiods_with_rows(
        calculation, filter_equal(calculation.fixed_inputs.devices.frame, kind="open")
    )
    changes = []
    for subperiod in subperiods:
        for key, device in flare_devices.list_device_tables(subperiod.settings).items():
            if device.flare == "open":
                changes.append(OverrideSetting(subperiod.year, (*key, "flare"), "enclosed"))
    impacts = engine.compute_impacts(changes, subperiods)
    return {subperiod_id: 0.0 - impact for subperiod_id, impact in impacts.items() if impact is not None}


def _calculate_hours_loss(calculation: CharcoalCalculation, hours_column: str, query: str) -> dict[int, float]:
    """Return the ER gained with the daily totals of `query`, in each subperiod that has hours in `hours_column`.

    These totals are hypothetical. No change to the rows or settings gives them, so they bypass the scenario engine.
    """
    actual = calculation.result
    subperiods = _select_subperiods_with_rows(calculation, actual.gas.flares.filter(pl.col(hours_column) > 0))
    if not subperiods:
        return {}
    flare_days = queries.fetch_frame(query, actual_days=actual.daily.flare_days)
    gas = project_emissions.calculate_gas_destruction(
        calculation.operating_subperiods, flare_days, calculation.fixed_inputs.devices.frame
    )
    reduction = project_emissions.calculate_emission_totals(subperiods, actual.plant, gas).reduction
    return {subperiod_id: reduction[subperiod_id] - actual.reduction[subperiod_id] for subperiod_id in reduction.values}


def _measure_data_gaps(calculation: CharcoalCalculation, losses: Losses) -> Iterator[StepOutput]:
    subperiods = calculation.operating_subperiods
    gap_rows = queries.fetch_frame(
        "ams_iii_k/checks/gaps", flare_days=subperiods.select_rows(calculation.result.daily.flare_days)
    )
    for subperiod, flares in subperiods.group_rows(gap_rows, "period"):
        impact_tco2e = sum(losses[other.id].get("gaps", 0) for other in subperiods if other.period == subperiod.period)
        for flare in flares:
            yield subperiod.make_metric(
                "flare_gap_pct",
                flare["gap_pct"],
                detail=flare["flare_id"],
                tonnes=impact_tco2e,
                context={"flare_id": flare["flare_id"]},
            )
