"""Groups step outputs, which cover all subperiods, into one frozen result for each subperiod."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import polars as pl

from kilnledger.pipelines.config.models.common import Settings
from kilnledger.pipelines.emissions import figures, lineage
from kilnledger.pipelines.emissions.interface import IngestResult, Methodology
from kilnledger.pipelines.emissions.step_outputs import (
    AppliedInterpretation,
    ComparisonValues,
    DetailTable,
    IntermediateTable,
    PerformedChecks,
    StepOutput,
    SubperiodAnomaly,
    SubperiodMetric,
    Term,
    collect_findings,
)
from kilnledger.pipelines.emissions.subperiods import Subperiod, Subperiods
from kilnledger.pipelines.storage.period_results import Figure
from kilnledger.validation import anomaly_model
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.frames import drop_columns, drop_null_rows
from kilnledger.validation.metric_model import CheckOutcome, Metric
from kilnledger.validation.schemas.results.detail_tables import ResultDetails
from kilnledger.validation.schemas.results.source_files import CountedLines

_PARTITION_COLUMNS = ("part", "period", "year")
_NO_ROWS = pl.DataFrame(schema={"part": pl.Int32})


@dataclass(frozen=True)
class SubperiodResult:
    """All that the steps returned for one subperiod."""

    subperiod: Subperiod[Any]
    figures: Mapping[str, Figure]
    findings: Sequence[Finding]
    anomalies: Sequence[Anomaly]
    metrics: Sequence[Metric]
    check_outcomes: Sequence[CheckOutcome]
    interpretations: Sequence[str]
    comparison_values: Sequence[ComparisonValues]
    details: ResultDetails
    lines: Mapping[str, list[CountedLines]]
    """The source lines that enter the calculation, by dataset."""
    datasets: Mapping[str, pl.DataFrame]
    """The ingested rows of each dataset except the flare log."""
    intermediate_tables: Mapping[str, pl.DataFrame]


def collect_figures(
    subperiod: Subperiod[Settings], step_outputs: Sequence[StepOutput], methodology: Methodology
) -> tuple[dict[str, Figure], list[Finding]]:
    """Return the subperiod's figures, in calculation order, and its findings."""
    terms = (
        step_output for step_output in step_outputs if isinstance(step_output, Term) and subperiod.id in step_output
    )
    values = {term.values[subperiod.id].name: term.values[subperiod.id] for term in terms}
    citations = methodology.get_citations(subperiod.settings.version)
    stored_figures = {
        name: figures.build_figure(value, methodology.directory_name, citations, values)
        for name, value in values.items()
    }
    subperiod_findings = [
        step_output.finding
        for step_output in collect_findings(step_outputs)
        if step_output.subperiod_id == subperiod.id
    ]
    undefined = [figure for figure in stored_figures.values() if not math.isfinite(figure["value"])]
    if undefined:
        # The later figures are undefined only because they use the first.
        first_undefined = undefined[0]
        inputs = ", ".join(first_undefined["inputs"] or first_undefined["rows"]) or "its inputs"
        message = f"{first_undefined['label']} cannot be calculated. Check {inputs} for a zero or a huge number."
        subperiod_findings.append(Finding("block", "figure_undefined", message))
    for figure in undefined:
        figure["value"] = 0.0
    return stored_figures, subperiod_findings


def collect_subperiod_results(
    subperiods: Subperiods[Settings], step_outputs: Sequence[StepOutput], methodology: Methodology, inputs: IngestResult
) -> list[SubperiodResult]:
    """Return the figures, findings, rows and tables of each of `subperiods`."""
    outputs_by_subperiod: dict[int, list[StepOutput]] = defaultdict(list)
    datasets: dict[int, dict[str, pl.DataFrame]] = defaultdict(dict)
    tables: dict[int, dict[str, pl.DataFrame]] = defaultdict(dict)
    counted_rows: dict[int, dict[str, pl.DataFrame]] = defaultdict(dict)
    for name, dataset_rows in inputs.rows.tables.items():
        for subperiod_id, rows in _partition_by_subperiod(_assign_to_subperiods(subperiods, dataset_rows)).items():
            datasets[subperiod_id][name] = rows
    for step_output in step_outputs:
        if isinstance(step_output, IntermediateTable):
            for subperiod_id, rows in _partition_by_subperiod(step_output.rows).items():
                tables[subperiod_id][step_output.name] = rows
                if step_output.dataset:
                    counted_rows[subperiod_id][step_output.dataset] = rows
        elif not isinstance(step_output, Term):
            outputs_by_subperiod[step_output.subperiod_id].append(step_output)

    results = []
    for subperiod in subperiods:
        outputs = outputs_by_subperiod[subperiod.id]
        corrections = inputs.rows.corrections[subperiod.year]
        if corrections.height:
            datasets[subperiod.id]["corrections"] = corrections
        details = merge_detail_tables(outputs)
        details["corrections"] = corrections.to_dicts()
        sources = datasets[subperiod.id] | counted_rows[subperiod.id]
        lines = {name: lineage.summarize_source_lines(rows) for name, rows in sources.items()}
        flare_lines = details.pop("flare_lines", None)
        if flare_lines:
            lines["flare"] = flare_lines
        stored_figures, findings = collect_figures(subperiod, step_outputs, methodology)
        anomalies = [output.anomaly for output in outputs if isinstance(output, SubperiodAnomaly)]
        performed_codes: list[str] = []
        for output in outputs:
            if isinstance(output, PerformedChecks):
                performed_codes += output.codes
        results.append(
            SubperiodResult(
                subperiod=subperiod,
                figures=stored_figures,
                findings=findings,
                anomalies=anomalies,
                check_outcomes=anomaly_model.build_check_outcomes(performed_codes, anomalies),
                metrics=[output.metric for output in outputs if isinstance(output, SubperiodMetric)],
                interpretations=[
                    output.interpretation for output in outputs if isinstance(output, AppliedInterpretation)
                ],
                comparison_values=[output for output in outputs if isinstance(output, ComparisonValues)],
                details=cast(ResultDetails, details),
                lines=lines,
                datasets=datasets[subperiod.id],
                intermediate_tables=tables[subperiod.id],
            )
        )
    return results


def merge_detail_tables(step_outputs: Iterable[StepOutput]) -> dict[str, list[Any]]:
    """Return the rows of the detail tables in `step_outputs`, by table name."""
    details: dict[str, list[Any]] = {}
    for step_output in step_outputs:
        if isinstance(step_output, DetailTable):
            details.setdefault(step_output.table, []).extend(step_output.rows)
    return details


def _assign_to_subperiods(subperiods: Subperiods[Settings], rows: pl.DataFrame) -> pl.DataFrame:
    """Assign each row to one subperiod. A multi-day row takes its first day within the crediting period."""
    rows = drop_null_rows(rows, "year")
    date_columns = [name for name in ("start", "date", "timestamp", "due") if name in rows and rows[name].count()]
    if not (date_columns and subperiods):
        return _NO_ROWS
    day = pl.coalesce(subperiods.to_local_date(name) if rows.schema[name] != pl.Date else name for name in date_columns)
    first_days = rows.select(day.clip(subperiods.members[0].calendar.start)).to_series()
    return subperiods.assign_dates(rows, first_days)


def _partition_by_subperiod(rows: pl.DataFrame) -> dict[int, pl.DataFrame]:
    return {
        subperiod_id: drop_columns(frame, *_PARTITION_COLUMNS)
        for (subperiod_id,), frame in rows.partition_by("part", as_dict=True).items()
    }
