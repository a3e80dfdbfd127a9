"""The sequence of calculation steps under AMS-III.E."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.models.ams_iii_e import CombustionSettings
from kilnledger.pipelines.config.project_loader import Project
from kilnledger.pipelines.emissions import calibration, instruments, parameter_checks, queries, requirements
from kilnledger.pipelines.emissions.ams_iii_e import combustion_parameters
from kilnledger.pipelines.emissions.figures import column_to_term, evaluate_equation
from kilnledger.pipelines.emissions.interface import Calculation, IngestResult, Methodology
from kilnledger.pipelines.emissions.parameter_checks import Override, detect_numeric_override, measure_parameter
from kilnledger.pipelines.emissions.step_outputs import (
    ComparisonValues,
    IntermediateTable,
    StepOutput,
    StepOutputs,
    Term,
)
from kilnledger.pipelines.emissions.subperiods import Subperiod, Subperiods

CombustionSubperiods = Subperiods[CombustionSettings]
CITATIONS = {
    "mass": "paragraph 5",
    "baseline": "paragraph 3",
    "project": "paragraph 5",
    "leakage": "paragraph 4",
    "reductions": "paragraphs 3 to 5",
    "limit": "paragraph 6",
}


@dataclass(frozen=True)
class CombustionEmissions:
    """The biomass, emissions and reductions of each subperiod."""

    biomass: Term
    baseline: Term
    project: Term
    reduction: Term
    headroom: Term
    step_outputs: StepOutputs


@dataclass(frozen=True)
class CombustionCalculation(Calculation):
    """The result of the calculation under AMS-III.E."""

    emissions: CombustionEmissions
    configured: combustion_parameters.CombustionParameters


def calculate_emissions(
    subperiods: CombustionSubperiods, inputs: IngestResult, _actual: Calculation | None = None
) -> CombustionCalculation:
    """Calculate the emission reductions of `subperiods` from the ingested rows."""
    tables = {"biomass": subperiods.assign_rows(inputs.rows.tables["biomass"])}
    configured = combustion_parameters.resolve_parameters(subperiods)
    usage = instruments.collect_instrument_usage(tables, METHODOLOGY.datasets)
    calibration_plan = calibration.plan_calibration_adjustments(
        subperiods, inputs.rows.tables["calibrations"], METHODOLOGY.datasets, usage.columns_with_readings
    )
    prerequisite_outputs = (
        *requirements.assign_ingest_findings(subperiods, inputs.rows),
        *_require_biomass(subperiods, inputs, tables["biomass"]),
        *configured.step_outputs,
        *calibration_plan.step_outputs,
    )
    unblocked = subperiods.exclude_blocked(prerequisite_outputs)
    adjusted = calibration.calculate_with_adjustments(
        unblocked,
        tables,
        calibration_plan.adjustments,
        lambda selected, rows, _: calculate_combustion(selected, rows["biomass"], configured),
    )
    return CombustionCalculation(
        inputs=inputs,
        subperiods=subperiods,
        calculated_subperiods=unblocked,
        tables=tables,
        reduction=adjusted.result.reduction,
        instrument_usage=usage,
        calibrations=calibration_plan.records,
        step_outputs=(*prerequisite_outputs, *adjusted.step_outputs),
        emissions=adjusted.result,
        configured=configured,
    )


def describe_calculation(calculation: CombustionCalculation) -> StepOutputs:
    """Return the report tables and metrics of `calculation`."""
    subperiods = calculation.subperiods
    tables = calculation.tables
    emissions = calculation.emissions
    return (
        *_measure_calculation(
            calculation.calculated_subperiods,
            tables["biomass"],
            emissions,
            calculation.configured,
            calculation.inputs.project,
        ),
        *instruments.describe_instruments(
            subperiods, calculation.instrument_usage, calculation.calibrations, "biomass"
        ),
    )


def estimate_ex_ante(subperiods: CombustionSubperiods, _project: Project, _files: Sequence[InputFile]) -> StepOutputs:
    """Run the equations on the quantities in [plan]."""
    configured, planned = combustion_parameters.resolve_parameters(subperiods), []
    step_outputs: list[StepOutput] = [*configured.step_outputs]
    for subperiod in subperiods:
        plan = subperiod.settings.plan
        if plan and plan.biomass_t:
            planned.append(
                (
                    subperiod.id,
                    plan.biomass_t.value
                    * subperiod.date_range.day_count
                    / subperiod.calendar.count_days_in_full_year(subperiod.year),
                )
            )
        else:
            step_outputs.append(
                subperiod.report_missing_parameter("plan.biomass_t", ", the tonnes planned for a whole year")
            )
    unblocked = subperiods.exclude_blocked(step_outputs)
    emissions = calculate_combustion(
        unblocked, pl.DataFrame(planned, {"part": pl.Int32, "mass_t": pl.Float64}, orient="row"), configured
    )
    over_limit = unblocked.filter_by(lambda subperiod: emissions.headroom[subperiod.id] < 0)
    message = "The plan's project emissions would pass the 15 kt limit."
    return (
        *step_outputs,
        *emissions.step_outputs,
        *(subperiod.make_finding("review", "plan_over_limit", message) for subperiod in over_limit),
    )


def calculate_combustion(
    subperiods: CombustionSubperiods, weighings: pl.DataFrame, configured: combustion_parameters.CombustionParameters
) -> CombustionEmissions:
    """Calculate the baseline, project emissions and reductions from `weighings`."""
    biomass = column_to_term(
        queries.fetch_frame("ams_iii_e/biomass", parts=subperiods.frame, biomass=weighings), "biomass_t"
    )
    decay, baseline = evaluate_equation(
        subperiods.filter_by(lambda subperiod: not subperiod.is_idle).ids,
        "ams_iii_e/baseline",
        mcf=configured.mcf,
        doc=configured.doc,
        doc_f=configured.doc_f,
        methane_fraction=configured.methane_fraction,
        biomass_t=biomass,
        legal_methane_t=configured.legal_methane_t,
        gwp_ch4=configured.gwp_terms.ch4,
    )
    baseline = baseline.with_fallback(
        subperiods.filter_by(lambda subperiod: subperiod.is_idle).make_constant_term(
            "baseline_tco2e", 0, "The year is idle"
        )
    )
    combustion, project, reduction, headroom = evaluate_equation(
        subperiods.ids,
        "ams_iii_e/emissions",
        biomass_t=biomass,
        energy_tj_per_t=configured.energy_tj_per_t,
        ch4_kg_per_tj=configured.ch4_kg_per_tj,
        n2o_kg_per_tj=configured.n2o_kg_per_tj,
        gwp_ch4=configured.gwp_terms.ch4,
        gwp_n2o=configured.gwp_terms.n2o,
        baseline_tco2e=baseline,
        project_limit_tco2e=configured.project_limit_tco2e,
    )
    biomass_table = IntermediateTable("biomass", subperiods.select_rows(weighings), "biomass")
    return CombustionEmissions(
        biomass,
        baseline,
        project,
        reduction,
        headroom,
        (biomass, decay, baseline, combustion, project, reduction, headroom, biomass_table),
    )


def _require_biomass(
    subperiods: CombustionSubperiods, inputs: IngestResult, weighings: pl.DataFrame
) -> Iterator[StepOutput]:
    for subperiod in subperiods.filter_by(
        lambda subperiod: not subperiod.is_idle and subperiod.period_id not in weighings["period"]
    ):
        yield from requirements.report_missing_dataset(subperiod, inputs.rows, "biomass")


def _measure_calculation(
    subperiods: CombustionSubperiods,
    weighings: pl.DataFrame,
    emissions: CombustionEmissions,
    configured: combustion_parameters.CombustionParameters,
    project: Project,
) -> Iterator[StepOutput]:
    for subperiod, months in subperiods.group_rows(
        queries.fetch_frame("ams_iii_e/months", days=subperiods.days, biomass=weighings)
    ):
        yield subperiod.make_detail_table("months", months)
    operating = subperiods.filter_by(lambda subperiod: not subperiod.is_idle)
    totals = operating.tabulate_terms(project_tco2e=emissions.project, biomass_t=emissions.biomass)
    for subperiod, (row,) in operating.group_rows(queries.fetch_frame("ams_iii_e/checks", totals=totals)):
        yield ComparisonValues(subperiod.id, {"biomass_per_day": row["biomass_per_day"]})
        yield subperiod.make_metric("combustion_tco2e", row["combustion_tco2e"])
        yield from _measure_parameters(subperiod, configured)
        yield from parameter_checks.report_overrides(subperiod, project, _detect_overrides(subperiod, project))


def _measure_parameters(
    subperiod: Subperiod[CombustionSettings], configured: combustion_parameters.CombustionParameters
) -> Iterator[StepOutput]:
    for metric_name, name in (
        ("biomass_tj_per_t", "energy_tj_per_t"),
        ("combustion_ch4_kg_per_tj", "ch4_kg_per_tj"),
        ("combustion_n2o_kg_per_tj", "n2o_kg_per_tj"),
    ):
        yield measure_parameter(
            subperiod, metric_name, getattr(configured, name)[subperiod.id], f"biomass.{name}", "low"
        )
    for name in ("doc", "doc_f", "methane_fraction"):
        default = combustion_parameters.DEFAULTS[name]
        value = getattr(configured, name)[subperiod.id]
        if default and value:
            detail = f"biomass.{name} is {value:g}, where the default is {default.value:g}"
            yield measure_parameter(
                subperiod, "decay_parameter_ratio", value / default.value, f"biomass.{name}", "high", detail=detail
            )


def _detect_overrides(subperiod: Subperiod[CombustionSettings], project: Project) -> Iterator[Override]:
    """Yield unsourced overrides. Composition and energy content are monitored, so they may change each year."""
    assert isinstance(project.base_settings, CombustionSettings)
    base, year = project.base_settings.biomass, subperiod.settings.biomass
    for name in ("mcf", "doc", "doc_f", "methane_fraction"):
        default = combustion_parameters.DEFAULTS[name]
        assert default
        yield from detect_numeric_override(
            ("biomass", name), getattr(base, name) or default.value, getattr(year, name), "high"
        )
    yield from detect_numeric_override(
        ("biomass", "legal_methane_t"), base.legal_methane_t, year.legal_methane_t, "low"
    )


METHODOLOGY = Methodology(
    directory_name="ams_iii_e",
    dataset_names=("biomass", "calibrations", "corrections"),
    get_citations=lambda _version: CITATIONS,
    calculate=calculate_emissions,
    describe=describe_calculation,
    estimate=estimate_ex_ante,
)
