"""Validation of the rows of a non-log table, with errors grouped into a few findings."""

import dataclasses
from collections.abc import Sequence
from functools import cache

import polars as pl

from kilnledger.pipelines.ingest.cleaning import forward_fill, tickets, year_assignment
from kilnledger.pipelines.ingest.cleaning.corrections import Correction
from kilnledger.pipelines.ingest.cleaning.fuel_rows import normalize_fuel_units
from kilnledger.pipelines.ingest.cleaning.table_tally import TableTally
from kilnledger.pipelines.ingest.parsers import local_time
from kilnledger.pipelines.ingest.parsers.file_reports import (
    build_row_errors,
    get_row_remedy,
    summarize_row_errors,
)
from kilnledger.pipelines.text import format_count, quote_value
from kilnledger.validation import pandera_runner
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.finding_codes import get_finding_code
from kilnledger.validation.schemas.dataset_spec import Dataset

INTERNAL_COLUMNS = ("_record", "_cells", "_end", "_multiplier")
"""A hash of the source line, the source columns of its numbers, a fuel period's last day, a register's multiplier."""


def accept_rows(
    frame: pl.DataFrame,
    dataset: Dataset,
    tally: TableTally,
    corrections: Sequence[Correction],
    anomalies: Sequence[Anomaly],
) -> pl.DataFrame:
    """Return the valid rows, with the dataset's columns, their source, `_year` and any `INTERNAL_COLUMNS`."""
    (frame,) = local_time.resolve_repeated_hour(
        [frame], ["meter_id"] if "meter_id" in frame.columns else [], may_be_hourly=True
    )
    if dataset.name == "fuel":
        frame = _add_period_end(normalize_fuel_units(frame), tally)
    if dataset.name == "electricity" and "_multiplier" not in frame.columns:
        frame = frame.with_columns(_multiplier=pl.lit(None, pl.Float64))
    missing_columns = [null for name, null in _build_null_columns(dataset).items() if name not in frame.columns]
    frame = frame.with_columns(*missing_columns, source_file=pl.lit(tally.report.file))
    known_errors = tally.collect_row_errors()
    for failure in pandera_runner.find_row_failures(dataset, frame):
        tally.add_failure(failure, frame, known_errors, ["source_line"])
    is_dated = bool(dataset.list_columns("date", "instant"))
    if is_dated:
        frame = _assign_dates_and_years(frame, dataset, tally)
    else:
        frame = frame.with_columns(_year=pl.lit(0, pl.Int16))
    if "ticket" in dataset.columns and frame["ticket"].count():
        frame = _nullify_rounded_tickets(frame, tally)
    for correction in corrections if is_dated else ():
        correction.years |= set(frame.filter(source_line=correction.line)["_year"].drop_nulls())
    row_errors = tally.collect_root_errors()
    if row_errors.height:
        valid_rows = frame.join(row_errors, on="source_line", how="anti", maintain_order="left")
    else:
        valid_rows = frame
    for anomaly in anomalies:
        row_errors = _report_anomaly(anomaly, row_errors, frame, dataset, tally)
    if row_errors.height:
        _report_invalid_rows(row_errors, frame, dataset, tally)
    outside_count = valid_rows["_year"].null_count()
    tally.report.rows_outside += outside_count
    tally.add_row_counts(frame.height, valid_rows.height - outside_count)
    # A register reading or a batch just outside the crediting period still affects the days inside it.
    if outside_count and not dataset.spans_years:
        valid_rows = valid_rows.drop_nulls("_year")
    return valid_rows[
        [
            *dataset.columns,
            "source_file",
            "source_line",
            "_year",
            *(internal_name for internal_name in INTERNAL_COLUMNS if internal_name in valid_rows.columns),
        ]
    ]


def _nullify_rounded_tickets(frame: pl.DataFrame, tally: TableTally) -> pl.DataFrame:
    rounded_mask = tickets.find_rounded_tickets(frame["ticket"])
    if not rounded_mask.any():
        return frame
    line, ticket = frame.filter(rounded_mask).select("source_line", "ticket").row(0)
    message = (
        f"ticket {quote_value(ticket)} was rounded by a spreadsheet "
        f"({format_count(int(rounded_mask.sum()), 'such row')}). These rows count as having no ticket. "
        "Send the original export, without opening it in a spreadsheet."
    )
    tally.add_finding(line, "note", "ticket_rounded", message)
    return frame.with_columns(frame["ticket"].set(rounded_mask, None))


def _add_period_end(frame: pl.DataFrame, tally: TableTally) -> pl.DataFrame:
    if "end" not in frame.columns:
        return frame.with_columns(_end=pl.lit(None, pl.Date))
    reversed_rows = frame.filter(pl.col("end") < pl.col("date"))
    if reversed_rows.height:
        tally.row_errors.append(build_row_errors(reversed_rows["source_line"], "the period ends before it starts"))
    return frame.rename({"end": "_end"})


@cache
def _build_null_columns(dataset: Dataset) -> dict[str, pl.Expr]:
    return {name: pl.lit(None, column.dtype).alias(name) for name, column in dataset.columns.items()}


def _assign_dates_and_years(frame: pl.DataFrame, dataset: Dataset, tally: TableTally) -> pl.DataFrame:
    """Add the columns `first`, `last` and `_year`."""
    days = year_assignment.compute_row_dates(frame, dataset, tally.calendar)
    years = year_assignment.assign_project_years(days, tally.calendar)
    tally.report.years = sorted(year_assignment.get_overlapped_years(days, years, dataset, tally.calendar))
    tally.days = year_assignment.get_affected_dates(
        days.filter(years.is_not_null()) if years.has_nulls() else days, dataset
    )
    frame = frame.hstack([*days, years])
    if years.has_nulls():
        # Measure a bill's distance from the crediting period by its nearest day.
        nearest = pl.when(pl.col("last").is_between("first", tally.calendar.start)).then("last").otherwise("first")
        outside_rows = frame.filter(years.is_null())
        if "reading_kwh" in outside_rows.columns:
            is_register = pl.col("reading_kwh").is_not_null()
        else:
            is_register = pl.lit(False)
        outside_rows = outside_rows.select("source_line", first=nearest, rows=1, is_register=is_register)
        tally.report_outside_dates(outside_rows.filter(~pl.col("is_register")), dataset, frame=frame)
        tally.report_outside_dates(outside_rows.filter("is_register"), dataset, is_register=True)
    return frame


def _report_anomaly(
    anomaly: Anomaly, row_errors: pl.DataFrame, frame: pl.DataFrame, dataset: Dataset, tally: TableTally
) -> pl.DataFrame:
    """Report `anomaly`, and return the row errors that it does not explain.

    If one of the rows on its context's `lines` is rejected, the anomaly is the cause, and blocks.
    """
    lines = anomaly.context.get("lines", [])
    anomaly = dataclasses.replace(anomaly, context={**anomaly.context, "row_count": len(lines)})
    is_affected = pl.col("source_line").is_in(lines)
    affected_rows, days = frame.filter(is_affected), None
    if lines and "first" in frame.columns and affected_rows["first"].count() == len(lines):
        if not affected_rows["_year"].count() and not dataset.spans_years:
            return row_errors
        days = year_assignment.get_affected_dates(affected_rows, dataset)
    other_errors = row_errors.filter(~is_affected)
    if other_errors.height < row_errors.height and "block" in get_finding_code(anomaly.code).severity:
        tally.add_anomaly(anomaly, "block", days)
        return other_errors
    tally.add_anomaly(anomaly, "review", days)
    return row_errors


def _report_invalid_rows(row_errors: pl.DataFrame, frame: pl.DataFrame, dataset: Dataset, tally: TableTally) -> None:
    """Block the days of each invalid row. A row validly dated outside the crediting period blocks nothing."""
    if "first" not in frame.columns:
        for error_group in row_errors.partition_by("column", "why"):
            line, message = summarize_row_errors(error_group, get_row_remedy(error_group))
            tally.add_finding(line, "block", "row_unreadable", message)
        return
    is_date_error = pl.col("column").is_in(dataset.list_columns("date", "instant")).fill_null(False)
    undated = pl.col("first").is_null() | is_date_error.any().over("source_line")
    row_dates = frame.select("source_line", "first", "last", "_year")
    row_errors = row_errors.join(row_dates, on="source_line", maintain_order="left").with_columns(undated=undated)
    row_errors = row_errors.filter(pl.col("undated") | pl.col("_year").is_not_null())
    for error_group in row_errors.partition_by("column", "why", "undated", "_year"):
        line, message = summarize_row_errors(
            error_group,
            get_row_remedy(error_group) + forward_fill.suggest_fill_down(error_group, row_errors, frame, dataset),
        )
        if error_group["undated"][0]:
            tally.add_finding(line, "block", "row_unreadable", message)
        else:
            years = year_assignment.get_overlapped_years(error_group, error_group["_year"], dataset, tally.calendar)
            tally.add_finding(
                line,
                "block",
                "row_unreadable",
                message,
                year_assignment.get_affected_dates(error_group, dataset),
                years,
            )
