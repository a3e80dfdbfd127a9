"""A custom suite that a project or portfolio defines for one dataset, in Great Expectations' JSON.

A suite can hold a query or a row condition, so it is code. Never load one from a pack.
"""

import json
import re
from dataclasses import dataclass
from typing import Any

import polars as pl

from kilnledger.validation import gx_runner
from kilnledger.validation.suite_arguments import convert_arguments

_HIDDEN_KWARGS = ("batch_id", "column", "result_format", "catch_exceptions")
_MAX_TEXT_LENGTH = 300


class SuiteError(Exception):
    """The suite cannot be loaded or run. The message gives the reason."""


@dataclass(frozen=True)
class CustomExpectationResult:
    """The result of one expectation of a custom suite."""

    name: str
    """The expectation's type and its column, such as expect_column_values_to_be_between(wet_mass_t)."""
    description: str
    """The suite's own description, or else the expectation's arguments."""
    arguments: str
    is_informational: bool
    passed: bool
    unexpected_rows: list[int]
    observed: object
    """The observed value of a failed expectation about a whole column or table."""
    column: str | None


@dataclass(frozen=True)
class CustomSuite:
    """A loaded custom suite."""

    name: str
    expectations: list[Any]

    @classmethod
    def from_json(cls, content: bytes) -> CustomSuite:
        """Parse `content` as a suite. Raise SuiteError if it is invalid."""
        try:
            document = json.loads(content)
        except json.JSONDecodeError as error:
            raise SuiteError(f"line {error.lineno} is not valid JSON ({error.msg})") from error
        except (ValueError, RecursionError) as error:
            raise SuiteError("it is not JSON text") from error
        entries = document.get("expectations") if isinstance(document, dict) else None
        if not (entries and isinstance(entries, list)):
            raise SuiteError('it has no list of "expectations"')
        name, expectations = str(document.get("name") or "own"), []
        for number, expectation in enumerate(entries, 1):
            if not (isinstance(expectation, dict) and "type" in expectation and "kwargs" in expectation):
                raise SuiteError(f'expectation {number} does not have both "type" and "kwargs"')
            try:
                (loaded,) = gx_runner.build_suite(name, [expectation | {"id": None}]).expectations
            except Exception as error:  # The library raises errors of many kinds for a bad expectation.
                raise SuiteError(f"expectation {number} is not valid ({_summarize_error(error)})") from error
            expectations.append(_normalize_expectation(loaded))
        return cls(name, expectations)

    def validate_rows(self, rows: pl.DataFrame) -> list[CustomExpectationResult]:
        """Run every expectation on `rows`. Raise SuiteError if one cannot run."""
        rows = rows.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
        try:
            converted = [convert_arguments(expectation, rows.schema) for expectation in self.expectations]
            expectation_results = gx_runner.validate_frame(self.name, converted, rows.to_pandas())
        except Exception as error:
            raise SuiteError(_summarize_error(error)) from error
        return [_build_expectation_result(*pair) for pair in zip(self.expectations, expectation_results, strict=True)]


def _normalize_expectation(expectation: Any) -> Any:
    """Reset the result format, which could omit the failing rows, and convert date limits to datetimes."""
    return expectation.copy(update={"result_format": "BASIC", "catch_exceptions": True})


def _build_expectation_result(
    expectation: Any, expectation_result: gx_runner.ExpectationResult
) -> CustomExpectationResult:
    document = expectation.configuration.to_json_dict()
    arguments = ", ".join(f"{key} = {value}" for key, value in document["kwargs"].items() if key not in _HIDDEN_KWARGS)
    column = document["kwargs"].get("column")
    return CustomExpectationResult(
        name=f"{document['type']}({column})" if column else document["type"],
        description=expectation.description or arguments[:_MAX_TEXT_LENGTH],
        arguments=arguments[:_MAX_TEXT_LENGTH],
        is_informational=document.get("severity") == "info",
        passed=expectation_result.passed,
        unexpected_rows=expectation_result.unexpected_rows,
        observed=expectation_result.result["result"].get("observed_value"),
        column=column,
    )


def _summarize_error(error: Exception) -> str:
    return re.sub(r"\s+", " ", str(error) or type(error).__name__).strip(" .")[:_MAX_TEXT_LENGTH]
