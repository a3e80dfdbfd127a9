"""The validate stage: from a project's emissions to its findings, and to the ER that its open findings leave."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

from kilnledger.pipelines.config.resolutions import Resolution
from kilnledger.pipelines.emissions import result_assembly
from kilnledger.pipelines.emissions.interface import IngestResult
from kilnledger.pipelines.emissions.result_assembly import SubperiodResult
from kilnledger.pipelines.emissions.scenarios import IMPACT_DECIMALS, ScenarioEngine
from kilnledger.pipelines.emissions.stage import EmissionsResult, calculate_emissions
from kilnledger.pipelines.emissions.step_outputs import StepOutput, SubperiodFinding, collect_findings
from kilnledger.pipelines.progress import log_duration
from kilnledger.pipelines.storage.evidence import citation_resolver
from kilnledger.pipelines.storage.period_results import StoredFinding
from kilnledger.pipelines.validate import custom_suites, detectors, finding_resolution, impacts
from kilnledger.pipelines.validate.finding_resolution import ResolvedPeriod
from kilnledger.pipelines.validate.impacts import ImpactCalculator
from kilnledger.pipelines.validate.unmapped_data.unmapped_detection import exclude_invalid_rows
from kilnledger.validation import materiality_rules, metric_evaluation
from kilnledger.validation.metric_evaluation import CheckResult
from kilnledger.validation.replacements import Replacement
from kilnledger.validation.schemas.results.detail_tables import ResultDetails


@dataclass(frozen=True)
class ValidatedSubperiod:
    """One subperiod's result, with its final findings."""

    result: SubperiodResult
    """Its figures include the replacements that a resolution excludes."""
    findings: Sequence[StoredFinding]
    conservative_reduction_tco2e: float | None
    """ER with the replacements of all open findings together. None if no open finding lowers it."""
    has_immaterial_anomalies: bool
    unmatched_resolutions: Sequence[Resolution]


@dataclass(frozen=True)
class ValidationResult:
    """A project's validated subperiods, in date order."""

    subperiods: Sequence[ValidatedSubperiod]


def validate_project(emissions: EmissionsResult) -> ValidationResult:
    """Run the detectors and checks on `emissions`, compute the impact of each finding, and apply the resolutions."""
    emissions = exclude_invalid_rows(emissions)
    results = _run_detectors(emissions)
    validated: list[ValidatedSubperiod] = []
    with log_duration(f"{emissions.inputs.project.id}: computing impacts"):
        failed_checks = metric_evaluation.find_failed_checks([result.metrics for result in results])
        pairs = zip(results, failed_checks, strict=True)
        for _, period_pairs in itertools.groupby(pairs, lambda pair: pair[0].subperiod.period):
            period_results, period_checks = zip(*period_pairs, strict=True)
            validated += _validate_period(period_results, period_checks, emissions)
    return ValidationResult(validated)


def _run_detectors(emissions: EmissionsResult) -> list[SubperiodResult]:
    """Return each subperiod's result with the outputs of the detectors, the evidence checks and the custom suites."""
    inputs = emissions.inputs
    step_outputs = list(emissions.step_outputs)
    if emissions.calculation:
        step_outputs += detectors.run_detectors(emissions.calculation, emissions.methodology)
    results = result_assembly.collect_subperiod_results(
        emissions.subperiods, step_outputs, emissions.methodology, inputs
    )
    document_outputs = [*_check_citations(results, inputs), *custom_suites.run_custom_suites(results, inputs)]
    return [_add_step_outputs(result, document_outputs) for result in results]


def _validate_period(
    results: Sequence[SubperiodResult], failed_checks: Sequence[Sequence[CheckResult]], emissions: EmissionsResult
) -> list[ValidatedSubperiod]:
    calculator = _create_impact_calculator(results, emissions)
    reduction_tco2e = None
    if calculator:
        reduction_tco2e = sum(calculator.engine.calculation.reduction[id_] for id_ in calculator.subperiods.ids)
    findings = impacts.build_period_findings(results, failed_checks, calculator)
    materiality = materiality_rules.apply_materiality(findings, reduction_tco2e)
    resolved = finding_resolution.resolve_period(
        [result.subperiod for result in results],
        materiality.findings,
        emissions.inputs,
        is_calculable=lambda changes: calculator is not None and calculator.bound_replacement(changes) == changes,
    )
    conservative_reductions: dict[int, float] = {}
    if calculator and resolved.excluded_changes:
        results = _apply_exclusions(results, resolved.excluded_changes, calculator)
    if calculator and resolved.open_replacements:
        conservative_reductions = _calculate_conservative_reductions(resolved, calculator)
    return [
        ValidatedSubperiod(
            result=result,
            findings=stored_findings,
            conservative_reduction_tco2e=conservative_reductions.get(result.subperiod.id),
            has_immaterial_anomalies=materiality.has_immaterial_anomalies,
            unmatched_resolutions=resolved.unmatched_resolutions,
        )
        for result, stored_findings in zip(results, resolved.findings, strict=True)
    ]


def _create_impact_calculator(
    results: Sequence[SubperiodResult], emissions: EmissionsResult
) -> ImpactCalculator | None:
    """Return the calculator for the subperiods of `results` that have an ER, or None if none has."""
    calculation = emissions.calculation
    if calculation is None:
        return None
    ids = {result.subperiod.id for result in results if result.subperiod.id in calculation.reduction}
    subperiods = calculation.calculated_subperiods.filter_by(lambda subperiod: subperiod.id in ids)
    if not subperiods:
        return None
    return ImpactCalculator(ScenarioEngine(calculation, emissions.methodology), subperiods)


def _apply_exclusions(
    results: Sequence[SubperiodResult], changes: Replacement, calculator: ImpactCalculator
) -> list[SubperiodResult]:
    """Return `results` with the figures and tables that `changes` give.

    The findings, metrics and exported rows stay those of the data as it was sent, so resolving one finding changes no
    other.
    """
    scenario = calculator.engine.run_scenario(changes, calculator.subperiods)
    emissions = calculate_emissions(scenario.inputs, scenario.subperiods)
    recalculated_results = result_assembly.collect_subperiod_results(
        emissions.subperiods, emissions.step_outputs, emissions.methodology, emissions.inputs
    )
    recalculated_by_id = {result.subperiod.id: result for result in recalculated_results}
    changed_results = []
    for result in results:
        recalculated = recalculated_by_id.get(result.subperiod.id, result)
        changed_results.append(
            dataclasses.replace(
                result,
                figures=recalculated.figures,
                interpretations=[*result.interpretations, *recalculated.interpretations],
                details=cast(ResultDetails, {**result.details, **recalculated.details}),
                lines=recalculated.lines,
                intermediate_tables=recalculated.intermediate_tables,
            )
        )
    return changed_results


def _calculate_conservative_reductions(resolved: ResolvedPeriod, calculator: ImpactCalculator) -> dict[int, float]:
    """Return ER with the excluded and all open replacements together, for each subperiod in which that lowers it."""
    engine, subperiods = calculator.engine, calculator.subperiods
    reported = engine.run_scenario(resolved.excluded_changes, subperiods).reductions
    joint_changes = tuple(itertools.chain(resolved.excluded_changes, *resolved.open_replacements))
    # One replacement can soften another, as when fewer weighings shrink the methane of a data gap. Neither is known
    # to be needed, so each one alone is a bound too.
    scenarios = [
        engine.run_scenario(changes, subperiods)
        for changes in (calculator.bound_replacement(joint_changes), *resolved.open_replacements)
    ]
    conservative_reductions = {}
    for subperiod_id in subperiods.ids:
        lowest_tco2e = min(scenario.reductions[subperiod_id] for scenario in scenarios)
        if round(reported[subperiod_id] - lowest_tco2e, IMPACT_DECIMALS) > 0:
            conservative_reductions[subperiod_id] = lowest_tco2e
    return conservative_reductions


def _check_citations(results: Sequence[SubperiodResult], inputs: IngestResult) -> list[StepOutput]:
    step_outputs: list[StepOutput] = []
    for result in results:
        subperiod = result.subperiod
        documents, findings = citation_resolver.resolve_citations(
            subperiod.year, result.details, inputs.project, inputs.files, inputs.cache.store
        )
        step_outputs += [SubperiodFinding(subperiod.id, finding) for finding in findings]
        if documents:
            step_outputs.append(subperiod.make_detail_table("evidence", documents))
    return step_outputs


def _add_step_outputs(result: SubperiodResult, step_outputs: Sequence[StepOutput]) -> SubperiodResult:
    """Return `result` with its findings and detail tables from `step_outputs`."""
    own_outputs = [output for output in step_outputs if getattr(output, "subperiod_id", None) == result.subperiod.id]
    return dataclasses.replace(
        result,
        findings=[*result.findings, *(output.finding for output in collect_findings(own_outputs))],
        details=cast(ResultDetails, {**result.details, **result_assembly.merge_detail_tables(own_outputs)}),
    )
