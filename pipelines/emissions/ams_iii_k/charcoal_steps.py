"""The sequence of calculation steps under AMS-III.K."""

from functools import partial

import polars as pl

from kilnledger.pipelines.emissions import calibration, instruments, requirements
from kilnledger.pipelines.emissions.ams_iii_k import (
    applicability,
    avoidable_losses,
    ex_ante,
    methane_factors,
    parameters,
    production,
    reductions,
    step_reuse,
)
from kilnledger.pipelines.emissions.ams_iii_k.charcoal_calculation import CharcoalCalculation
from kilnledger.pipelines.emissions.ams_iii_k.flare import downtime, flare_devices, log_aggregation, log_readings
from kilnledger.pipelines.emissions.ams_iii_k.kiln_studies import StudyEvaluator, evaluate_study_uses
from kilnledger.pipelines.emissions.ams_iii_k.metrics import flare_episodes, parameter_metrics, reconciliation
from kilnledger.pipelines.emissions.ams_iii_k.versions import VERSIONS, CharcoalSubperiods, get_version
from kilnledger.pipelines.emissions.calibration import Tables
from kilnledger.pipelines.emissions.interface import IngestResult, Methodology
from kilnledger.pipelines.emissions.scenarios import ScenarioEngine
from kilnledger.pipelines.emissions.step_outputs import StepOutputs

_DATED_DATASETS = (
    "raw_material",
    "moisture",
    "charcoal",
    "charcoal_moisture",
    "trucks",
    "fuel",
    "electricity",
    "methane_samples",
)


def calculate_emissions(
    subperiods: CharcoalSubperiods, inputs: IngestResult, actual: CharcoalCalculation | None = None
) -> CharcoalCalculation:
    """Calculate the emission reductions of `subperiods` from the ingested rows.

    A scenario passes the `actual` calculation, whose intermediate results are reused where they still apply.
    """
    tables = _assign_tables(subperiods, inputs, actual)
    studies = actual.studies if actual else StudyEvaluator(inputs.files)
    fixed_inputs = _resolve_fixed_inputs(subperiods, inputs, tables, studies, actual)
    if actual:
        usage = actual.instrument_usage
    else:
        usage = _collect_instrument_usage(subperiods, tables, fixed_inputs)
    calibration_plan = calibration.plan_calibration_adjustments(
        subperiods, inputs.rows.tables["calibrations"], METHODOLOGY.datasets, usage.columns_with_readings
    )
    prerequisite_outputs = (
        *requirements.assign_ingest_findings(subperiods, inputs.rows),
        *applicability.measure_applicability(subperiods, tables, inputs),
        *fixed_inputs.configured.step_outputs,
        *fixed_inputs.stocks.step_outputs,
        *fixed_inputs.kilns.step_outputs,
        *studies.collect_step_outputs(subperiods),
        *fixed_inputs.devices.step_outputs,
        *calibration_plan.step_outputs,
    )
    unblocked = subperiods.exclude_blocked(prerequisite_outputs)
    if actual and step_reuse.has_same_rows(inputs, actual, "calibrations"):
        adjusted = _recalculate_reductions(unblocked, tables, fixed_inputs, actual)
    else:
        adjusted = calibration.calculate_with_adjustments(
            unblocked, tables, calibration_plan.adjustments, partial(reductions.calculate_reductions, fixed_inputs)
        )
    step_outputs = (*prerequisite_outputs, *adjusted.step_outputs)
    return CharcoalCalculation(
        inputs=inputs,
        subperiods=subperiods,
        calculated_subperiods=subperiods.exclude_blocked(step_outputs),
        tables=tables,
        reduction=adjusted.result.reduction,
        instrument_usage=usage,
        calibrations=calibration_plan.records,
        step_outputs=step_outputs,
        fixed_inputs=fixed_inputs,
        result=adjusted.result,
        adjustments=adjusted.adjustments,
        studies=studies,
    )


def _resolve_fixed_inputs(
    subperiods: CharcoalSubperiods,
    inputs: IngestResult,
    tables: Tables,
    studies: StudyEvaluator,
    actual: CharcoalCalculation | None,
) -> reductions.FixedInputs:
    configured = parameters.resolve_parameters(subperiods, tables, inputs.project, studies)
    with_kiln_factor = subperiods.filter_by(
        lambda subperiod: not (subperiod.is_idle or get_version(subperiod).meters_methane)
    )
    kilns = methane_factors.resolve_kiln_factors(with_kiln_factor, studies)
    # Slots only divide a flare log, so a plant without one needs none.
    logged = subperiods.filter_by(lambda _: inputs.rows.logs)
    slots = log_slots = downtime.build_timelines(logged, tables["downtime"], inputs.cancelled_downtime)
    if actual and logged and downtime.can_reuse_slots(actual.fixed_inputs.slots, slots):
        log_slots = subperiods.select_rows(actual.fixed_inputs.slots)
        slots = downtime.relabel_slots(log_slots, slots)
    flare_logs = log_aggregation.aggregate_flare_logs(subperiods, inputs, log_slots, tables["methane_samples"])
    return reductions.FixedInputs(
        inputs=inputs,
        configured=configured,
        stocks=parameters.resolve_stocks(subperiods),
        kilns=kilns,
        devices=flare_devices.resolve_devices(subperiods, flare_logs, slots, tables, inputs),
        slots=slots,
        log_slots=log_slots,
        logs=flare_logs,
    )


def _recalculate_reductions(
    subperiods: CharcoalSubperiods, tables: Tables, fixed_inputs: reductions.FixedInputs, actual: CharcoalCalculation
) -> calibration.AdjustedResult[reductions.ReductionResult]:
    """Calculate a scenario's reductions, with each calibration adjustment in its actual direction."""
    result = reductions.calculate_reductions(
        fixed_inputs,
        subperiods,
        calibration.adjust_tables(tables, actual.adjustments),
        actual.adjustments,
        plant=step_reuse.find_plant_terms(subperiods, fixed_inputs.inputs, actual),
        daily=step_reuse.find_daily_totals(subperiods, fixed_inputs, actual),
    )
    return calibration.AdjustedResult(result, actual.adjustments, result.step_outputs)


def _collect_instrument_usage(
    subperiods: CharcoalSubperiods, tables: Tables, fixed_inputs: reductions.FixedInputs
) -> instruments.InstrumentUsage:
    dated_tables = {
        **tables,
        "batches": subperiods.assign_rows(tables["batches"]),
        "flare": _list_logged_days(subperiods, fixed_inputs.logs, fixed_inputs.slots),
    }
    return instruments.collect_instrument_usage(dated_tables, METHODOLOGY.datasets)


def describe_calculation(calculation: CharcoalCalculation) -> StepOutputs:
    """Return the report tables and metrics of `calculation`."""
    subperiods = calculation.subperiods
    calculated = calculation.calculated_subperiods
    tables = calculation.tables
    fixed_inputs = calculation.fixed_inputs
    result = calculation.result
    periods = calculation.period_totals
    losses = avoidable_losses.calculate_losses(calculation, ScenarioEngine(calculation, METHODOLOGY))
    return (
        *avoidable_losses.describe_losses(calculation, losses),
        *parameter_metrics.measure_parameters(subperiods, fixed_inputs, result, calculation.studies),
        *reconciliation.reconcile_records(calculated, result, tables, periods),
        *flare_episodes.describe_flares(calculated, fixed_inputs, result, tables, periods, losses),
        *instruments.describe_instruments(
            subperiods, calculation.instrument_usage, calculation.calibrations, "raw_material"
        ),
    )


def _assign_tables(subperiods: CharcoalSubperiods, inputs: IngestResult, actual: CharcoalCalculation | None) -> Tables:
    """Assign rows to subperiods. Electricity is prorated by day; downtime and batches can affect any subperiod."""
    tables = {}
    for name in _DATED_DATASETS:
        rows = inputs.rows.tables[name]
        if actual and step_reuse.has_same_rows(inputs, actual, name):
            tables[name] = subperiods.select_rows(actual.tables[name])
        elif name == "electricity":
            tables[name] = subperiods.assign_rows(production.prorate_electricity(subperiods, rows))
        elif name == "methane_samples":
            tables[name] = subperiods.assign_rows(rows.with_columns(date=subperiods.to_local_date("timestamp")))
        else:
            tables[name] = subperiods.assign_rows(rows)
    return tables | {name: inputs.rows.tables[name] for name in ("downtime", "batches")}


def _list_logged_days(
    subperiods: CharcoalSubperiods, flare_logs: log_aggregation.FlareLogs, slots: pl.DataFrame
) -> pl.DataFrame:
    """Return one row per flare and day with readings, in which the logged signals are not null."""
    starts = flare_logs.intervals.select("part", "flare_id", "slot").join(
        slots.filter(timeline=""), on=["part", "slot"]
    )
    signals = [
        {"part": log.subperiod_id, "flare_id": log.flare_id, **dict.fromkeys(log.survey.signals, 1.0)}
        for log in flare_logs.flares
    ]
    schema = {"part": pl.Int32, "flare_id": pl.String} | dict.fromkeys(log_readings.SIGNALS, pl.Float64)
    days = (
        starts.select("part", "flare_id", "date").unique().join(pl.DataFrame(signals, schema), on=["part", "flare_id"])
    )
    return subperiods.assign_rows(days.drop("part"))


METHODOLOGY = Methodology(
    directory_name="ams_iii_k",
    dataset_names=(
        "raw_material",
        "moisture",
        "charcoal",
        "charcoal_moisture",
        "trucks",
        "electricity",
        "fuel",
        "flare",
        "downtime",
        "methane_samples",
        "batches",
        "calibrations",
        "corrections",
    ),
    get_citations=lambda version: VERSIONS[version].citations,
    calculate=calculate_emissions,
    describe=describe_calculation,
    estimate=ex_ante.estimate_ex_ante,
    list_flares=flare_devices.list_declared_flares,
    requires_flare_log=flare_devices.requires_flare_log,
    get_adoption_date=lambda version: VERSIONS[version].adoption_date,
    evaluate_study=evaluate_study_uses,
)
