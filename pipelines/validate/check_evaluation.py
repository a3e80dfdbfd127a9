"""The checks that compare projects, and the Great Expectations record of every check.

`validate_project` has already turned a project's own failed checks into findings, except in a result that an earlier
release stored.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from kilnledger import sql
from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.config.file_inventory import PORTFOLIO_SUITES_PREFIX
from kilnledger.pipelines.storage import period_results
from kilnledger.pipelines.storage.period_results import PeriodResult, StoredFinding, get_result_range
from kilnledger.pipelines.validate import finding_resolution, legacy_metrics
from kilnledger.validation import anomaly_model, materiality_rules, metric_evaluation, metric_model
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.builtin_suites import SuiteCaller
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.metric_evaluation import CheckResult
from kilnledger.validation.metric_model import CheckOutcome, StoredMetric
from kilnledger.validation.suite_summary import ExpectationSummary, ValidationRun, create_empty_summary, merge_summaries

SHARED_CLAIM_CODES = ("file_shared", "tickets_shared", "masses_shared", "reference_shared")


@dataclass(frozen=True)
class SubperiodEvaluation:
    """One subperiod's findings, with their final severities, and the checks that were made."""

    findings: tuple[StoredFinding, ...]
    checks: tuple[CheckOutcome, ...]
    metrics: tuple[StoredMetric, ...]
    has_immaterial_anomalies: bool

    def apply_to(self, subperiod: PeriodResult) -> PeriodResult:
        """Return a copy of `subperiod` that includes this evaluation."""
        evaluated = subperiod.copy()
        evaluated["findings"] = list(self.findings)
        evaluated["checks"] = list(self.checks)
        evaluated["measured"] = list(self.metrics)
        evaluated["measures"] = metric_model.flatten_metrics(self.metrics)
        if self.has_immaterial_anomalies:
            interpretation = sql.load_catalog("common")["interpretations"]["small_amounts"]
            evaluated["readings"] = {**subperiod["readings"], "small_amounts": interpretation}
        return evaluated


@dataclass(frozen=True)
class ValidationBatch:
    """The check results of some subperiods, and the outcome of each expectation over them."""

    check_results: Sequence[CheckResult]
    summaries: list[ExpectationSummary]

    def run_suites(self, call: SuiteCaller) -> ValidationRun:
        """Run the built-in suites on every metric. This loads Great Expectations, so only publishing calls it."""
        expectation_results = metric_evaluation.confirm_check_results(self.check_results, call)
        return ValidationRun(results=expectation_results, checks=self.summaries)


@dataclass(frozen=True)
class EvaluationResult:
    """The evaluation of each subperiod, in order, and the batch that validation.json records."""

    subperiods: tuple[SubperiodEvaluation, ...]
    validation_batch: ValidationBatch


def evaluate_subperiods(
    subperiods: Sequence[PeriodResult], shared_claim_anomalies: Sequence[Sequence[Anomaly]]
) -> EvaluationResult:
    """Evaluate `subperiods`, which must be sorted by project and date.

    `shared_claim_anomalies` has, for each subperiod, the records that another project also claims.
    """
    upgraded = []
    for period in _group_by_period(subperiods):
        upgraded += [legacy_metrics.upgrade_result(subperiod, _sum_reductions(period)) for subperiod in period]
    metrics = [subperiod.get("measured", []) for subperiod in upgraded]
    metrics_by_subperiod = [list(map(metric_model.deserialize_metric, stored_metrics)) for stored_metrics in metrics]
    results_by_index: dict[int, list[CheckResult]] = defaultdict(list)
    check_results = metric_evaluation.compare_with_limits(metrics_by_subperiod)
    for check_result in check_results:
        results_by_index[check_result.subperiod_index].append(check_result)

    settled_findings, review_findings, checks = [], [], []
    summaries: list[ExpectationSummary] = []
    for index, subperiod in enumerate(upgraded):
        anomalies = shared_claim_anomalies[index]
        failed_checks = [check_result for check_result in results_by_index[index] if not check_result.passed]
        stored_reviews = [finding for finding in subperiod["findings"] if finding["severity"] == "review"]
        if subperiod["format"] >= legacy_metrics.FIRST_FORMAT_WITH_ANOMALIES:
            failed_checks, stored_reviews = [], []
        settled_findings.append([finding for finding in subperiod["findings"] if finding not in stored_reviews])
        review_findings.append(
            [
                *map(_load_review, stored_reviews),
                *metric_evaluation.build_check_findings(failed_checks),
                *anomaly_model.build_findings(anomalies),
            ]
        )
        checks.append(
            (
                *(check_result.to_outcome() for check_result in results_by_index[index]),
                *subperiod.get("checks", ()),
                *anomaly_model.build_check_outcomes(SHARED_CLAIM_CODES, anomalies),
            )
        )
        summaries += _summarize_expectations(subperiod, results_by_index[index])

    evaluations: list[SubperiodEvaluation] = []
    for period in _group_by_period(upgraded):
        indexes = range(len(evaluations), len(evaluations) + len(period))
        materiality = materiality_rules.apply_materiality(
            [review_findings[index] for index in indexes], _sum_reductions(period)
        )
        for index, findings in zip(indexes, materiality.findings, strict=True):
            evaluations.append(
                SubperiodEvaluation(
                    findings=tuple(period_results.serialize_findings(findings, settled_findings[index])),
                    checks=checks[index],
                    metrics=tuple(map(_drop_chart, metrics[index])),
                    has_immaterial_anomalies=materiality.has_immaterial_anomalies,
                )
            )
    return EvaluationResult(tuple(evaluations), ValidationBatch(check_results, merge_summaries(summaries)))


def identify_and_resolve(subperiods: Sequence[PeriodResult]) -> list[PeriodResult]:
    """Return copies of `subperiods` in which every finding has an id and every resolution has been applied.

    `subperiods` must be sorted by project and date.
    """
    resolved_subperiods = []
    for period in _group_by_period(subperiods):
        for subperiod, findings in zip(period, finding_resolution.resolve_cross_checks(period), strict=True):
            resolved = subperiod.copy()
            resolved["findings"] = findings
            resolved.pop("unmatched_resolutions", None)
            resolved_subperiods.append(resolved)
    return resolved_subperiods


def _group_by_period(subperiods: Sequence[PeriodResult]) -> list[list[PeriodResult]]:
    return [list(period) for _, period in itertools.groupby(subperiods, _get_period_key)]


def _get_period_key(subperiod: PeriodResult) -> tuple[str, object]:
    if "period_ends" in subperiod["about"] and subperiod["period_start"]:
        calendar = Calendar.from_project_info(subperiod["about"])
        return subperiod["project_id"], calendar.get_period(get_result_range(subperiod).start)
    return subperiod["project_id"], subperiod["year"]


def _sum_reductions(period: Sequence[PeriodResult]) -> float | None:
    figures = [subperiod["figures"].get("reduction_tco2e") for subperiod in period]
    reductions = [figure["value"] for figure in figures if figure]
    if not reductions:
        return None
    return sum(reductions)


def _load_review(finding: StoredFinding) -> Finding:
    return Finding(
        "review",
        finding["code"],
        finding["message"],
        finding["file"],
        finding["line"],
        impact_tco2e=finding.get("tonnes_if_right", finding.get("tonnes_at_stake")),
        only_if_material="tonnes_if_right" in finding,
        chart=finding.get("chart"),
        context=finding.get("context", {}),
    )


def _drop_chart(metric: StoredMetric) -> StoredMetric:
    """Return `metric` without its chart, which is stored in the finding."""
    without_chart = metric.copy()
    without_chart.pop("chart", None)
    return without_chart


def _summarize_expectations(
    subperiod: PeriodResult, check_results: Sequence[CheckResult]
) -> Iterator[ExpectationSummary]:
    """Yield the subperiod's outcome for each built-in expectation and each custom expectation."""
    label = f"{subperiod['project_id']} {subperiod['year']}"
    if "period_ends" in subperiod["about"]:
        label = f"{subperiod['project_id']} {get_result_range(subperiod)}"
    for check, instances in itertools.groupby(check_results, lambda check_result: check_result.check):
        summary = create_empty_summary(check)
        summary["judged"] = 1
        failed_values = [instance.value for instance in instances if not instance.passed]
        if failed_values:
            summary["failed"] = {label: failed_values[0]}
        yield summary
    for outcome in subperiod["details"].get("own_suites", ()):
        suite = outcome["file"]
        if not suite.startswith(PORTFOLIO_SUITES_PREFIX):
            suite = f"{subperiod['project_id']}/{suite}"
        observed = {}
        if not outcome["passed"] and outcome.get("observed"):
            observed[label] = str(outcome["observed"])
        yield ExpectationSummary(
            observed=observed,
            suite=suite,
            name=outcome["expectation"],
            code="own_expectation",
            description=outcome["description"],
            severity=outcome["severity"],
            measure=None,
            min=None,
            max=None,
            judged=1,
            failed={} if outcome["passed"] else {label: outcome["unexpected"] or None},
        )
