"""Decides which results of the actual calculation still hold in a scenario, so that only the rest is recalculated."""

from typing import Any

import polars as pl

from kilnledger.pipelines.config.models.ams_iii_k import CharcoalSettings
from kilnledger.pipelines.emissions.ams_iii_k.charcoal_calculation import CharcoalCalculation
from kilnledger.pipelines.emissions.ams_iii_k.flare.daily_totals import FlareDailyTotals
from kilnledger.pipelines.emissions.ams_iii_k.project_emissions import PlantTerms
from kilnledger.pipelines.emissions.ams_iii_k.reductions import FixedInputs
from kilnledger.pipelines.emissions.ams_iii_k.versions import CharcoalSubperiods
from kilnledger.pipelines.emissions.interface import IngestResult

PRODUCTION_DATASETS = ("raw_material", "moisture", "charcoal", "trucks", "electricity", "fuel", "batches")


def has_same_rows(inputs: IngestResult, actual: CharcoalCalculation, *datasets: str) -> bool:
    """Return whether a scenario's `inputs` leave `datasets` as they are. A change always makes a new frame."""
    return all(inputs.rows.tables[name] is actual.inputs.rows.tables[name] for name in datasets)


def find_plant_terms(
    subperiods: CharcoalSubperiods, inputs: IngestResult, actual: CharcoalCalculation
) -> PlantTerms | None:
    """Return the actual baseline, transport and energy terms, if the scenario changes only the handling of gas."""
    if not has_same_rows(inputs, actual, *PRODUCTION_DATASETS):
        return None
    actual_settings = {subperiod.id: subperiod.settings for subperiod in actual.subperiods}
    for subperiod in subperiods:
        if _dump_production_settings(subperiod.settings) != _dump_production_settings(actual_settings[subperiod.id]):
            return None
    return actual.result.plant


def _dump_production_settings(settings: CharcoalSettings) -> dict[str, Any]:
    return settings.model_dump(exclude={"exports": True, "gas": True, "kilns": {"capture_efficiency"}})


def find_daily_totals(
    subperiods: CharcoalSubperiods, fixed_inputs: FixedInputs, actual: CharcoalCalculation
) -> FlareDailyTotals | None:
    """Return the actual daily totals of the flares, if the scenario has the same log sums, downtime and flares."""
    if not has_same_rows(fixed_inputs.inputs, actual, "methane_samples"):
        return None

    def list_daily_inputs(inputs: FixedInputs) -> list[pl.DataFrame]:
        devices = inputs.devices.frame.drop("kind", "efficiency", "max_methane_kg_h")
        return [subperiods.select_rows(frame) for frame in (inputs.logs.intervals, inputs.slots, devices)]

    pairs = zip(list_daily_inputs(fixed_inputs), list_daily_inputs(actual.fixed_inputs), strict=True)
    if all(frame.equals(actual_frame) for frame, actual_frame in pairs):
        return actual.result.daily
    return None
