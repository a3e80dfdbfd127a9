"""Turns one monitoring period's anomalies and failed checks into findings, each with its impact from the engine."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from kilnledger.pipelines.emissions.result_assembly import SubperiodResult
from kilnledger.pipelines.emissions.scenarios import IMPACT_DECIMALS, ScenarioEngine
from kilnledger.pipelines.emissions.subperiods import Subperiods
from kilnledger.validation import anomaly_model, metric_evaluation
from kilnledger.validation.finding_model import Finding, merge_duplicates
from kilnledger.validation.metric_evaluation import CheckResult
from kilnledger.validation.replacements import Change, Replacement


@dataclasses.dataclass(frozen=True)
class ImpactCalculator:
    """Computes impacts over the calculated subperiods of one monitoring period."""

    engine: ScenarioEngine
    subperiods: Subperiods[Any]

    def bound_replacement(self, replacement: Replacement) -> Replacement:
        """Return `replacement` or, if ER cannot be calculated with it, the forfeit of the affected subperiods."""
        impacts = self.engine.compute_impacts(replacement, self.subperiods)
        if None not in impacts.values():
            return replacement
        affected = [subperiod for subperiod in self.subperiods if impacts[subperiod.id] != 0]
        return tuple(change for subperiod in affected for change in subperiod.forfeit_all_days())

    def compute_impact(self, replacement: Replacement) -> float:
        """Return the period's ER less its ER with `replacement`."""
        impacts = self.engine.compute_impacts(self.bound_replacement(replacement), self.subperiods)
        return round(sum(impact or 0.0 for impact in impacts.values()), IMPACT_DECIMALS)


def build_period_findings(
    results: Sequence[SubperiodResult],
    failed_checks: Sequence[Sequence[CheckResult]],
    calculator: ImpactCalculator | None,
) -> list[list[Finding]]:
    """Return the findings of each of one period's `results`, before materiality is applied.

    `failed_checks` has those of each result. Without a `calculator`, the period has no ER and so no impacts.
    """
    findings_by_subperiod = []
    for result, check_results in zip(results, failed_checks, strict=True):
        anomalies = list(result.anomalies)
        measured_checks = list(check_results)
        # Each instance needs its own impact before they merge, so that one that lowers ER offsets no other.
        for index, anomaly in enumerate(anomalies):
            if calculator and anomaly.replacement:
                impact_tco2e = calculator.compute_impact(anomaly.replacement)
                anomalies[index] = dataclasses.replace(anomaly, impact_tco2e=impact_tco2e)
        for index, check_result in enumerate(measured_checks):
            if calculator and check_result.metric.replacement:
                impact_tco2e = calculator.compute_impact(check_result.metric.replacement)
                metric = dataclasses.replace(check_result.metric, tonnes=impact_tco2e)
                measured_checks[index] = dataclasses.replace(check_result, metric=metric)
        findings_by_subperiod.append(
            merge_duplicates(
                [
                    *result.findings,
                    *anomaly_model.build_findings(anomalies),
                    *metric_evaluation.build_check_findings(measured_checks),
                ]
            )
        )
    if calculator is None:
        return findings_by_subperiod
    return _share_impacts(findings_by_subperiod, calculator)


def _share_impacts(findings_by_subperiod: list[list[Finding]], calculator: ImpactCalculator) -> list[list[Finding]]:
    """Give a finding that several subperiods repeat the replacements of all of them, and their joint impact."""
    changes_by_identity: dict[object, list[Change]] = defaultdict(list)
    for findings in findings_by_subperiod:
        for finding in findings:
            changes_by_identity[finding.identity] += finding.replacement

    def add_impact(finding: Finding) -> Finding:
        replacement = tuple(dict.fromkeys(changes_by_identity[finding.identity]))
        if not replacement:
            return finding
        replacement = calculator.bound_replacement(replacement)
        return dataclasses.replace(
            finding, replacement=replacement, impact_tco2e=calculator.compute_impact(replacement)
        )

    return [list(map(add_impact, findings)) for findings in findings_by_subperiod]
