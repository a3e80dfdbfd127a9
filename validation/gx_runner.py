"""Loads Great Expectations, and runs a suite on a frame."""

import logging
import os
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

from kilnledger.validation.library_imports import defer_modules, hide_packages

if TYPE_CHECKING:
    import pandas as pd

Json = dict[str, Any]
"""A suite or a result in Great Expectations' JSON format."""
_BATCH_LOCK = threading.Lock()


class ExpectationCrashError(Exception):
    """An expectation raised an exception, which Great Expectations reports as an ordinary failure."""


@dataclass(frozen=True)
class ExpectationResult:
    """The Great Expectations result for one expectation."""

    result: Json

    @property
    def passed(self) -> bool:
        """Whether the expectation was met."""
        return bool(self.result["success"])

    @property
    def unexpected_rows(self) -> list[int]:
        """The indexes of the failing rows. Empty for an expectation about a whole column or table."""
        return [index for index in self.result["result"].get("unexpected_index_list") or () if isinstance(index, int)]


@cache
def import_great_expectations() -> Any:
    """Import Great Expectations with analytics disabled. This takes seconds, so a caller may start it early."""
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    logging.getLogger("great_expectations").setLevel(logging.CRITICAL)
    # Only a few expectations, renderers and notification actions use these, and they are half of the import time.
    with defer_modules("scipy.stats", "altair", "requests"), hide_packages("sqlalchemy", "psycopg2", "pyspark"):
        import great_expectations  # noqa: PLC0415

    return great_expectations


def build_suite(name: str, expectations: Sequence[object]) -> Any:
    """Build an ExpectationSuite from `expectations`, which are objects or their JSON."""
    with _BATCH_LOCK:
        _get_batch_definition()  # A suite needs the library's context to exist.
        return import_great_expectations().ExpectationSuite(name, expectations=list(expectations))


def validate_frame(name: str, expectations: Sequence[Any], frame: pd.DataFrame) -> list[ExpectationResult]:
    """Return the result of each expectation, in order.

    Listing unexpected rows nearly doubles the run time, so they are requested only for failed expectations.
    """
    expectation_results = run_expectations(name, expectations, frame, "BOOLEAN_ONLY")
    failed = [index for index, expectation_result in enumerate(expectation_results) if not expectation_result.passed]
    detailed = run_expectations(name, [expectations[index] for index in failed], frame, "COMPLETE")
    for index, expectation_result in zip(failed, detailed, strict=True):
        expectation_results[index] = expectation_result
    return expectation_results


def run_expectations(
    name: str, expectations: Sequence[Any], frame: pd.DataFrame, result_format: str
) -> list[ExpectationResult]:
    """Run one validation pass. Its time grows with the number of expectations, and hardly with the rows."""
    if not expectations:
        return []
    # Great Expectations reorders its results, so each expectation carries its index.
    numbered = [
        expectation.copy(update={"id": None, "meta": {**(expectation.meta or {}), "_place": index}})
        for index, expectation in enumerate(expectations)
    ]
    suite = build_suite(name, numbered)
    with _BATCH_LOCK:
        batch = _get_batch_definition().get_batch({"dataframe": frame})
        results = batch.validate(suite, result_format=result_format).to_json_dict()["results"]
    results_by_index = {result["expectation_config"]["meta"].pop("_place"): result for result in results}
    for result in results_by_index.values():
        _raise_on_crash(result)
    return [ExpectationResult(results_by_index[index]) for index in range(len(expectations))]


def _raise_on_crash(result: Json) -> None:
    """Raise if `exception_info`, which is one report or one per metric, records an exception."""
    info = result["exception_info"] or {}
    for report in [info] if "raised_exception" in info else info.values():
        if report["raised_exception"]:
            raise ExpectationCrashError(f"{result['expectation_config']['type']}: {report['exception_message']}")


@cache
def _get_batch_definition() -> Any:
    context = import_great_expectations().get_context(mode="ephemeral")
    context.variables.progress_bars = {"globally": False}
    asset = context.data_sources.add_pandas("kilnledger").add_dataframe_asset("rows")
    return asset.add_batch_definition_whole_dataframe("all")
