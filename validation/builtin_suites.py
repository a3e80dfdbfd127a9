"""The built-in checks as Great Expectations suites: one suite per file, and one expectation per check."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

from kilnledger.validation import gx_runner
from kilnledger.validation.check_registry import Check, get_check, load_checks
from kilnledger.validation.gx_runner import ExpectationResult, Json
from kilnledger.validation.library_imports import hide_packages
from kilnledger.validation.metric_model import METRIC_DECIMALS

GX_SEVERITIES = {"block": "critical", "review": "warning", "note": "info"}
"""The Great Expectations severity for each finding severity."""


type SuiteCaller = Callable[..., Any]
"""Calls a function with arguments, like `operator.call`, in the process that is to load Great Expectations."""


def preload_suites() -> None:
    """Load Great Expectations and all that its first validation needs."""
    # The suites validate only numbers, and pandas would load PyArrow for text.
    with hide_packages("pyarrow"):
        gx_runner.import_great_expectations()
    describe_suites()
    first_check = load_checks()[0]
    run_checks([first_check], {first_check.metric: [None]})


@cache
def describe_suites() -> Json:
    """Return the `version` of Great Expectations, and the `suites` in its JSON format."""
    suites = [
        gx_runner.build_suite(name, [_build_expectation(check.name) for check in members]).to_json_dict()
        for name, members in itertools.groupby(load_checks(), lambda check: check.suite)
    ]
    return {"version": gx_runner.import_great_expectations().__version__, "suites": suites}


def run_checks(
    requested_checks: Sequence[Check], columns: Mapping[str, Sequence[float | None]]
) -> list[ExpectationResult]:
    """Run `requested_checks` on `columns`, which has one column per metric. Null cells are skipped."""
    import pandas as pd  # noqa: PLC0415  It loads with the library, and only where a check runs.

    frame = pd.DataFrame(
        {name: [_round_value(value) for value in values] for name, values in columns.items()}, dtype=float
    )
    expectation_results = []
    for name, members in itertools.groupby(requested_checks, lambda check: check.suite):
        expectation_results += gx_runner.validate_frame(
            name, [_build_expectation(check.name) for check in members], frame
        )
    return expectation_results


def _round_value(value: float | None) -> float:
    return math.nan if value is None else round(value, METRIC_DECIMALS)


@cache
def _build_expectation(name: str) -> Any:
    check = get_check(name)
    return gx_runner.import_great_expectations().expectations.ExpectColumnValuesToBeBetween(
        column=check.metric,
        min_value=check.min,
        max_value=check.max,
        severity=GX_SEVERITIES[check.severity],
        description=check.description,
        notes=[f"Why this limit: {check.why}.", f"If it is not met: {check.means} {check.advice}"],
        meta={
            "name": check.name,
            "code": check.code,
            "severity": check.severity,
            "only_if_material": check.only_if_material,
        },
    )
