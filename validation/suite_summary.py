"""Summarizes each expectation over the whole portfolio, for the results page and validation.json."""

from collections.abc import Iterable, Sequence
from typing import TypedDict

from kilnledger.validation import builtin_suites
from kilnledger.validation.builtin_suites import SuiteCaller
from kilnledger.validation.check_registry import Check, load_checks
from kilnledger.validation.gx_runner import Json


class ExpectationSummary(TypedDict):
    """The outcome of one expectation over all the subperiods that it evaluated."""

    suite: str
    """The name of a built-in suite, or the path of a custom one."""
    name: str
    code: str
    description: str
    severity: str
    measure: str | None
    min: float | None
    max: float | None
    judged: int
    """The number of subperiods evaluated."""
    failed: dict[str, float | None]
    """By project and dates: the value outside the limits or, for a custom suite, the failing row count."""
    observed: dict[str, str]
    """For a custom suite, by the same keys: the values that failed."""


class ValidationRun(TypedDict):
    """The results of validating one batch of projects."""

    results: list[Json]
    checks: list[ExpectationSummary]


def create_empty_summary(check: Check) -> ExpectationSummary:
    """Return a summary of `check` with nothing evaluated."""
    return ExpectationSummary(
        suite=check.suite,
        name=check.name,
        code=check.code,
        description=check.description,
        severity=check.severity,
        measure=check.metric,
        min=check.min,
        max=check.max,
        judged=0,
        failed={},
        observed={},
    )


def merge_summaries(summaries: Iterable[ExpectationSummary]) -> list[ExpectationSummary]:
    """Merge `summaries` into one per expectation, in order of first occurrence."""
    totals: dict[tuple[str, str, str], ExpectationSummary] = {}
    for summary in summaries:
        total = totals.setdefault(
            (summary["suite"], summary["name"], summary["description"]),
            {**summary, "judged": 0, "failed": {}, "observed": {}},
        )
        total["judged"] += summary["judged"]
        total["failed"] |= summary["failed"]
        total["observed"] |= summary["observed"]
    return list(totals.values())


def build_validation_report(validation_runs: Sequence[ValidationRun], call: SuiteCaller) -> Json:
    """Return the content of validation.json. It lists every check, even one whose metric no year had."""
    results = [result for validation_run in validation_runs for result in validation_run["results"]]
    passed_count = sum(result["success"] for result in results)
    summaries = [
        *map(create_empty_summary, load_checks()),
        *(summary for validation_run in validation_runs for summary in validation_run["checks"]),
    ]
    library = call(builtin_suites.describe_suites)
    return {
        "success": passed_count == len(results),
        "suite_name": "project_years",
        "version": library["version"],
        "statistics": {
            "evaluated_expectations": len(results),
            "successful_expectations": passed_count,
            "unsuccessful_expectations": len(results) - passed_count,
            "success_percent": 100 * passed_count / len(results) if results else None,
        },
        "results": results,
        "checks": merge_summaries(summaries),
        "suites": library["suites"],
    }
