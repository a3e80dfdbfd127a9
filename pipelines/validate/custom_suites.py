"""Runs the custom Great Expectations suites of a project and its portfolio on each year's rows.

Only the operator's own files may be passed here. A suite is code, so `verify` never runs one from a pack.
"""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import PurePosixPath

import polars as pl

from kilnledger.pipelines.config.file_inventory import PORTFOLIO_SUITES_PREFIX, InputFile, is_custom_suite
from kilnledger.pipelines.emissions.interface import IngestResult
from kilnledger.pipelines.emissions.methodologies import METHODOLOGIES
from kilnledger.pipelines.emissions.result_assembly import SubperiodResult
from kilnledger.pipelines.emissions.step_outputs import StepOutput, SubperiodFinding
from kilnledger.pipelines.text import find_closest, format_count, format_truncated_list, quote_value
from kilnledger.validation.custom_suite_runner import CustomExpectationResult, CustomSuite, SuiteError
from kilnledger.validation.finding_model import Finding, Severity
from kilnledger.validation.metric_model import CustomSuiteOutcome
from kilnledger.validation.replacements import Replacement, forfeit_days
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS

CUSTOM_SUITE_CODE = "own_expectation"
"""`verify` cannot raise this finding again, so its impact is withheld as a disputed amount, which a pack states."""
FLARE_DAYS_TABLE = "flare_days"
"""A suite for the flare log runs on its daily totals."""
_SUBPERIOD_INDEX_COLUMN = "_part"


def run_custom_suites(results: Sequence[SubperiodResult], inputs: IngestResult) -> list[StepOutput]:
    """Return the findings and outcomes of the suites for `results`, which must be in date order."""
    results_by_year = [list(group) for _, group in itertools.groupby(results, lambda result: result.subperiod.year)]
    step_outputs: list[StepOutput] = []
    for file in inputs.files:
        try:
            dataset = _get_suite_dataset(file, inputs)
            if dataset:
                suite = CustomSuite.from_json(file.path.read_bytes())
                for year_results in results_by_year:
                    step_outputs += _run_suite_on_year(file, suite, dataset, year_results, inputs)
        except SuiteError as error:
            message = (
                f"The suite {file.name} cannot be used: {error}. "
                "Fix the suite, or move it out of the expectations directory."
            )
            finding = Finding("block", "own_suite_invalid", message, file.name)
            step_outputs += [SubperiodFinding(result.subperiod.id, finding) for result in results]
    return step_outputs


def _get_suite_dataset(file: InputFile, inputs: IngestResult) -> str | None:
    """Return the dataset that `file` validates, or None if it is not a suite for this project."""
    if not is_custom_suite(file.name):
        return None
    if file.problem:
        raise SuiteError(f"it {file.problem.rstrip('.')}")
    stem, _, extension = PurePosixPath(file.name).name.lower().partition(".")
    dataset = "flare" if stem == FLARE_DAYS_TABLE else stem
    dataset_names = METHODOLOGIES[inputs.project.base_settings.methodology].dataset_names
    if dataset not in EXPORT_DATASETS and not extension.endswith("json"):
        return None  # Such as a README.
    if dataset in EXPORT_DATASETS and dataset not in dataset_names and file.name.startswith(PORTFOLIO_SUITES_PREFIX):
        return None  # It is for the portfolio's projects under another methodology.
    if dataset not in dataset_names or extension != "json":
        closest = find_closest(f"{stem}.json", (f"{name}.json" for name in dataset_names))
        hint = f" (Did you mean {closest}?)" if closest else ""
        raise SuiteError(f"its name must be one of this project's datasets, followed by .json{hint}")
    return dataset


def _run_suite_on_year(
    file: InputFile, suite: CustomSuite, dataset: str, year_results: Sequence[SubperiodResult], inputs: IngestResult
) -> Iterator[StepOutput]:
    rows = _load_year_rows(dataset, year_results, inputs)
    if rows is None:
        return
    try:
        expectation_results = suite.validate_rows(rows.drop(_SUBPERIOD_INDEX_COLUMN))
    except SuiteError as error:
        raise SuiteError(
            f"{error}. The columns of {dataset} are {', '.join(rows.drop(_SUBPERIOD_INDEX_COLUMN).columns)}"
        ) from error
    for expectation_result in expectation_results:
        severity: Severity = "note" if expectation_result.is_informational else "review"
        unexpected = rows[expectation_result.unexpected_rows]
        for subperiod_index, result in enumerate(year_results):
            # A failure with unexpected rows applies to their subperiods. Any other applies to the whole year.
            subperiod_failures = unexpected.filter(pl.col(_SUBPERIOD_INDEX_COLUMN) == subperiod_index)
            passed = expectation_result.passed or (subperiod_failures.is_empty() and not unexpected.is_empty())
            outcome = CustomSuiteOutcome(
                file=file.name,
                sha256=file.sha256,
                dataset=dataset,
                expectation=expectation_result.name,
                description=expectation_result.description,
                severity=severity,
                passed=passed,
                unexpected=subperiod_failures.height,
                observed=_describe_observed_values(expectation_result, subperiod_failures),
            )
            yield result.subperiod.make_detail_table("own_suites", [outcome])
            if not passed:
                finding = _build_failure_finding(severity, file, expectation_result, subperiod_failures, result)
                yield SubperiodFinding(result.subperiod.id, finding)


def _describe_observed_values(expectation_result: CustomExpectationResult, failing_rows: pl.DataFrame) -> str | None:
    if expectation_result.column in failing_rows.columns and failing_rows.height:
        return format_truncated_list(failing_rows[str(expectation_result.column)].cast(pl.String).fill_null("empty"))
    if expectation_result.observed is None:
        return None
    return quote_value(expectation_result.observed)


def _load_year_rows(dataset: str, year_results: Sequence[SubperiodResult], inputs: IngestResult) -> pl.DataFrame | None:
    """Return the year's rows as in the warehouse, with a subperiod index, or None if there is nothing to validate."""
    project = inputs.project
    year = year_results[0].subperiod.year
    frames = []
    for subperiod_index, result in enumerate(year_results):
        rows = result.datasets.get(dataset)
        if dataset == "flare":
            rows = result.intermediate_tables.get(FLARE_DAYS_TABLE)
        if rows is not None:
            rows = rows.with_columns(project_id=pl.lit(project.id), year=pl.lit(year))
            frames.append(rows.with_columns(pl.lit(subperiod_index).alias(_SUBPERIOD_INDEX_COLUMN)))
    if frames:
        # Each subperiod stores all of its year's corrections.
        if dataset == "corrections":
            return frames[-1]
        return pl.concat(frames, how="diagonal_relaxed")
    settings = project.get_settings(year)
    has_begun = any(result.figures for result in year_results)
    if (
        dataset not in inputs.rows.tables
        or dataset in getattr(settings, "not_used", ())
        or settings.idle
        or not has_begun
    ):
        return None
    return (
        inputs.rows.tables[dataset]
        .clear()
        .with_columns(pl.lit(0).alias(_SUBPERIOD_INDEX_COLUMN), project_id=pl.lit(project.id))
    )


def _build_failure_finding(
    severity: Severity,
    suite: InputFile,
    expectation_result: CustomExpectationResult,
    rows: pl.DataFrame,
    result: SubperiodResult,
) -> Finding:
    """Return the finding of a failed expectation. `rows` are those that fail it, or none if it is about all of them."""
    observation, file, line = _describe_failure(expectation_result, rows, result)
    expectation = expectation_result.name
    if expectation_result.description:
        expectation += f", {quote_value(expectation_result.description, 200)}"
    message = (
        f"The suite {suite.name} has the expectation {expectation}. {observation}. "
        "Check these records. If they are right, change the suite."
    )
    context = {
        "suite": suite.name,
        "expectation": expectation_result.name,
        "arguments": expectation_result.arguments,
        "row_count": rows.height,
    }
    # Nothing bounds the values that a custom suite rejects.
    if severity == "note":
        replacement: Replacement = ()
    elif "date" in rows and rows.height and not rows["date"].has_nulls():
        replacement = forfeit_days(rows["date"])
    else:
        replacement = result.subperiod.forfeit_all_days()
    return Finding(
        severity, CUSTOM_SUITE_CODE, message, file or suite.name, line, context=context, replacement=replacement
    )


def _describe_failure(
    expectation_result: CustomExpectationResult, rows: pl.DataFrame, result: SubperiodResult
) -> tuple[str, str | None, int | None]:
    """Return what was observed, with the file and line to cite if there is one."""
    if rows.is_empty():
        observation = "The year does not meet it"
        if expectation_result.observed is not None:
            observation += f": it has {quote_value(expectation_result.observed)}"
        return observation, None, None
    if "source_file" in rows:
        observation = f"It fails for {format_count(rows.height, 'row')}: {'; '.join(_format_lines_by_file(rows))}"
        return observation, rows["source_file"][0], rows["source_line"][0]
    days = format_truncated_list(f"{day} ({flare})" for day, flare in rows.select("date", "flare_id").rows())
    logs = [entry["file"] for entry in result.lines.get("flare", ())]
    observation = f"It fails for {format_count(rows.height, 'day')} of the log in {format_truncated_list(logs)}: {days}"
    if len(logs) == 1:
        return observation, logs[0], None
    return observation, None, None


def _format_lines_by_file(rows: pl.DataFrame, max_file_count: int = 5) -> Iterator[str]:
    files = rows.group_by("source_file", maintain_order=True).agg("source_line")
    for file, lines in files.head(max_file_count).rows():
        yield f"{file} {'lines' if len(lines) > 1 else 'line'} {format_truncated_list(lines, max_items=10)}"
    if files.height > max_file_count:
        yield f"and rows of {format_count(files.height - max_file_count, 'other file')}"
