"""The rows and charts that a report shows under its findings, taken from the stored datasets."""

import datetime as dt
from collections.abc import Callable, Sequence
from typing import Any

import polars as pl

from kilnledger.pipelines.config.timezones import load_timezone
from kilnledger.reports.formatting import format_significant
from kilnledger.reports.result_access import SubperiodTables
from kilnledger.validation.finding_model import SeriesChart
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS
from kilnledger.validation.schemas.results.report_input import FindingEvidence, Report
from kilnledger.validation.schemas.results.stored_findings import StoredFinding

MAX_ROW_COUNT = 5
MAX_COLUMN_COUNT = 7
MAX_FINDING_COUNT = 30
_GAP_METRIC_CODES = ("flare_gaps",)
"""Data gaps have no rows, so these findings show the gaps that the calculation found."""

type DatasetLoader = Callable[[str], pl.DataFrame | None]


def collect_finding_evidence(
    report: Report, load_dataset: DatasetLoader, tables: Sequence[SubperiodTables]
) -> dict[str, FindingEvidence]:
    """Return the evidence of each review finding that has any, by finding id."""
    reviews = [finding for finding in report["findings"] if finding["severity"] == "review" and "finding_id" in finding]
    evidence_by_id = {}
    for finding in reviews[:MAX_FINDING_COUNT]:
        if finding["code"] in _GAP_METRIC_CODES:
            evidence = _describe_data_gaps(finding["context"].get("flare_id"), tables)
        else:
            evidence = _describe_suspect_rows(report, finding, load_dataset)
        if evidence:
            evidence_by_id[finding["finding_id"]] = evidence
    return evidence_by_id


def _describe_suspect_rows(
    report: Report, finding: StoredFinding, load_dataset: DatasetLoader
) -> FindingEvidence | None:
    selection = _build_row_filter(report, finding)
    if selection is None:
        return None
    dataset, row_filter = selection
    rows = load_dataset(dataset)
    if rows is None:
        return None
    if finding["context"].get("flare_id") and dataset == "flare":
        row_filter &= pl.col("flare_id") == finding["context"]["flare_id"]
    rows = rows.filter(row_filter).sort("source_file", "source_line", maintain_order=True).head(MAX_ROW_COUNT)
    if rows.is_empty():
        return None
    columns = [name for name in EXPORT_DATASETS[dataset].columns if name in rows and rows[name].is_not_null().any()]
    columns = columns[:MAX_COLUMN_COUNT]
    timezone = report["about"]["timezone"]
    files = ", ".join(rows["source_file"].unique(maintain_order=True))
    return FindingEvidence(
        caption=f"From {files}, as read. At most {MAX_ROW_COUNT} rows",
        columns=["Line", *columns],
        rows=[
            [str(line), *(_format_cell(cell, timezone) for cell in cells)]
            for line, *cells in rows.select("source_line", *columns).rows()
        ],
    )


def _build_row_filter(report: Report, finding: StoredFinding) -> tuple[str, pl.Expr] | None:
    """Return the dataset that `finding` is about and the filter of its rows, or None if it names no rows."""
    suspect_data = finding.get("suspect_data")
    if suspect_data and suspect_data["lines"]:
        lines = suspect_data["lines"][0]
        in_ranges = pl.any_horizontal(pl.col("source_line").is_between(first, last) for first, last in lines["ranges"])
        return lines["dataset"], in_ranges & (pl.col("source_file") == lines["file"])
    if suspect_data and suspect_data["log_interval"]:
        start_us, end_us = suspect_data["log_interval"]
        return "flare", pl.col("timestamp").to_physical().is_between(start_us, end_us, closed="left")
    for file in report["files"]:
        if file["file"] == finding["file"] and file["dataset"] and finding["line"]:
            is_named_row = (pl.col("source_file") == file["file"]) & (pl.col("source_line") == finding["line"])
            return file["dataset"], is_named_row
    return None


def _format_cell(value: Any, timezone: str) -> str:
    if isinstance(value, dt.datetime):
        return f"{value.astimezone(load_timezone(timezone)):%Y-%m-%d %H:%M:%S}"
    if value is None or isinstance(value, float):
        return format_significant(value)
    return str(value)


def _describe_data_gaps(flare_id: str | None, tables: Sequence[SubperiodTables]) -> FindingEvidence | None:
    """Return the longest data gaps of the flare `flare_id`, and a chart of its daily hours in gaps."""
    gaps, days = [], []
    for subperiod_tables in tables:
        if "episodes" in subperiod_tables and "flare_days" in subperiod_tables:
            gaps += subperiod_tables["episodes"].filter(kind="gap", flare_id=flare_id).to_dicts()
        if "flare_days" in subperiod_tables:
            days += subperiod_tables["flare_days"].filter(flare_id=flare_id).select("date", "gap_h").rows()
    if not gaps:
        return None
    longest = sorted(gaps, key=lambda gap: -gap["hours"])[:MAX_ROW_COUNT]
    return FindingEvidence(
        caption=f"The longest data gaps, of {len(gaps):,}, in local time",
        columns=["From", "To", "Hours", "tCO₂e deducted"],
        rows=[
            [gap["start"], gap["end"], format_significant(gap["hours"], 4), format_significant(gap["tco2e"], 4)]
            for gap in longest
        ],
        chart=SeriesChart(
            label="Data gaps by day",
            unit="hours",
            days=[str(day) for day, _ in days],
            values=[round(gap_h, 2) for _, gap_h in days],
            doubted=[[gap["start"][:10], gap["end"][:10]] for gap in longest],
            usual=None,
        ),
    )
