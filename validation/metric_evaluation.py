"""Evaluates the metrics of many subperiods against their checks.

A calculation compares its metrics with the limits, since it must recalculate for each failure. Great Expectations
takes seconds to load, so it validates all metrics in one pass, before anything is published.
"""

import math
import operator
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from kilnledger.validation import builtin_suites
from kilnledger.validation.anomaly_model import Anomaly, build_code_findings
from kilnledger.validation.builtin_suites import SuiteCaller
from kilnledger.validation.check_registry import Check, get_checks_for_metric, load_checks
from kilnledger.validation.finding_codes import FindingCode
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.gx_runner import Json
from kilnledger.validation.metric_model import METRIC_DECIMALS, CheckOutcome, Metric


class VerdictMismatchError(Exception):
    """Great Expectations does not confirm the result of a check."""


@dataclass(frozen=True)
class CheckResult:
    """The result of one check of one metric in one subperiod."""

    subperiod_index: int
    """The subperiod's index among those evaluated together."""
    row: int
    """Its row in the table that the suites validate, which has one column per metric."""
    check: Check
    value: float
    metric: Metric
    passed: bool

    def to_anomaly(self) -> Anomaly:
        """Return the anomaly of this failed check."""
        metric = self.metric
        return Anomaly(
            self.check.code,
            metric.detail or "run the project again for the details",  # An earlier release may have stored none.
            metric.file,
            metric.line,
            replacement=metric.replacement,
            context=metric.context,
            value=self.value,
            chart=metric.chart,
            caused_by=metric.follows,
            impact_tco2e=metric.tonnes,
        )

    def to_outcome(self) -> CheckOutcome:
        """Return this result as result.json stores it."""
        check = self.check
        return CheckOutcome(
            code=check.code, label=check.label, min=check.min, max=check.max, value=self.value, passed=self.passed
        )


def compare_with_limits(metrics_by_subperiod: Sequence[Sequence[Metric]]) -> list[CheckResult]:
    """Return the result of every applicable check, in subperiod order."""
    cells = _arrange_cells(metrics_by_subperiod)
    check_results = []
    for check in load_checks():
        for row, cell in cells.get(check.metric, {}).items():
            passed = check.accepts_value(cell.value)
            check_results.append(CheckResult(cell.subperiod_index, row, check, cell.value, cell.metric, passed=passed))
    return sorted(check_results, key=lambda check_result: check_result.subperiod_index)


def find_failed_checks(metrics_by_subperiod: Sequence[Sequence[Metric]]) -> list[list[CheckResult]]:
    """Return the failed checks of each subperiod. An infinite metric is undefined, and fails none."""
    failed_checks: list[list[CheckResult]] = [[] for _ in metrics_by_subperiod]
    for check_result in compare_with_limits(metrics_by_subperiod):
        if not check_result.passed and math.isfinite(check_result.value):
            failed_checks[check_result.subperiod_index].append(check_result)
    return failed_checks


def confirm_check_results(check_results: Sequence[CheckResult], call: SuiteCaller = operator.call) -> list[Json]:
    """Run the suites on the metrics of `check_results` through `call`, and return the result of each expectation.

    Raise VerdictMismatchError if Great Expectations fails other values than those that the findings rest on.
    """
    row_count = max((check_result.row for check_result in check_results), default=-1) + 1
    columns: dict[str, list[float | None]] = defaultdict(lambda: [None] * row_count)
    failed_rows: dict[str, set[int]] = defaultdict(set)
    for check_result in check_results:
        columns[check_result.check.metric][check_result.row] = check_result.value
        if not check_result.passed:
            failed_rows[check_result.check.name].add(check_result.row)
    applicable_checks = [check for check in load_checks() if check.metric in columns]
    if not applicable_checks:
        return []
    expectation_results = call(builtin_suites.run_checks, applicable_checks, dict(columns))
    for check, expectation_result in zip(applicable_checks, expectation_results, strict=True):
        disputed_rows = failed_rows[check.name] ^ set(expectation_result.unexpected_rows)
        if disputed_rows:
            value = columns[check.metric][min(disputed_rows)]
            raise VerdictMismatchError(f"The suite and the findings disagree on whether {value} passes {check.name}.")
    return [expectation_result.result for expectation_result in expectation_results]


@dataclass(frozen=True)
class _Cell:
    subperiod_index: int
    value: float
    metric: Metric


def _arrange_cells(metrics_by_subperiod: Sequence[Sequence[Metric]]) -> dict[str, dict[int, _Cell]]:
    """Return the cells by metric name and row. A subperiod takes extra rows for repeated metrics."""
    cells: dict[str, dict[int, _Cell]] = defaultdict(dict)
    first_row = 0
    for subperiod_index, metrics in enumerate(metrics_by_subperiod):
        occurrence_counts: Counter[str] = Counter()
        for metric in metrics:
            get_checks_for_metric(metric.name)
            if metric.value is not None and not math.isnan(metric.value):
                value = round(float(metric.value), METRIC_DECIMALS)
                cells[metric.name][first_row + occurrence_counts[metric.name]] = _Cell(subperiod_index, value, metric)
                occurrence_counts[metric.name] += 1
        first_row += max(occurrence_counts.values(), default=1)
    return cells


def build_check_findings(failed: Sequence[CheckResult]) -> list[Finding]:
    """Return the findings of one subperiod's `failed` checks, before materiality is applied."""
    anomalies_by_code: dict[FindingCode, list[Anomaly]] = defaultdict(list)
    for check_result in failed:
        anomalies_by_code[_to_finding_code(check_result.check, check_result.value)].append(check_result.to_anomaly())
    findings = []
    for code, anomalies in anomalies_by_code.items():
        findings += build_code_findings(code, anomalies)
    return findings


def _to_finding_code(check: Check, value: float) -> FindingCode:
    """Return the declaration of the finding that `check` raises for `value`."""
    return FindingCode(
        name=check.code,
        topic=check.suite,
        severity=(check.severity,),
        means=check.means,
        advice=check.advice,
        message=check.get_message_template(value),
        only_if_material=check.only_if_material,
        merge_instances=check.merge_instances,
    )
