"""Accumulation of one table's row counts and findings."""

from collections.abc import Callable
from dataclasses import dataclass, field

import polars as pl

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.ingest.cleaning import year_assignment
from kilnledger.pipelines.ingest.cleaning.parsed_rows import SERIES_KEYS
from kilnledger.pipelines.ingest.parsers.file_reports import (
    ROW_ERROR_SCHEMA,
    SPREADSHEET_ERROR_REASON,
    DateBounds,
    FileReport,
    build_file_finding,
    build_row_errors,
)
from kilnledger.pipelines.text import format_count
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.finding_model import Context, Finding, Severity
from kilnledger.validation.pandera_runner import RowFailure
from kilnledger.validation.replacements import Replacement, ReplaceValues
from kilnledger.validation.schemas.dataset_spec import Dataset


@dataclass
class TableTally:
    """Collects one table's row counts, row errors and findings."""

    report: FileReport
    calendar: Calendar
    row_errors: list[pl.DataFrame]
    get_raw_cells: Callable[[str, pl.Series], pl.Series]
    """Returns a column's raw cells on the given lines."""
    days: DateBounds | None = None
    """The date bounds of the file's rows within the crediting period."""
    findings: list[Finding] = field(default_factory=list)

    def add_finding(
        self,
        line: int | None,
        severity: Severity,
        code: str,
        message: str,
        days: DateBounds | None = None,
        years: frozenset[int] | None = None,
        context: Context | None = None,
        replacement: Replacement = (),
    ) -> None:
        """Add a finding. Without `days`, it applies to every day that the file covers."""
        years = years or (days and self.calendar.get_years_between(*days)) or frozenset(self.report.years) or None
        # Two mappings may read one file as different datasets.
        context = {"dataset": self.report.dataset, **(context or {})}
        location = self.report.file, line
        self.findings.append(
            build_file_finding(
                *location, severity, code, message, years, days or self.days, context, replacement=replacement
            )
        )

    def add_anomaly(self, anomaly: Anomaly, severity: Severity = "review", days: DateBounds | None = None) -> None:
        """Add the finding of `anomaly`, whose detail is a whole message."""
        self.add_finding(
            anomaly.line,
            severity,
            anomaly.code,
            anomaly.detail,
            days,
            context={key: value for key, value in anomaly.context.items() if key != "lines"},
            replacement=anomaly.replacement,
        )

    def add_row_counts(self, read_count: int, accepted_count: int) -> None:
        """Add to the report's counts. Rows that were read but not accepted are rejected."""
        self.report.rows_read += read_count
        self.report.rows_accepted += accepted_count
        self.report.rows_rejected += read_count - accepted_count

    def collect_row_errors(self) -> pl.DataFrame:
        """Return all row errors, sorted by line."""
        if self.row_errors:
            return pl.concat(self.row_errors).sort("source_line", maintain_order=True)
        return _NO_ROW_ERRORS

    def collect_root_errors(self) -> pl.DataFrame:
        """Return the row errors, with at most one spreadsheet error per line."""
        if not self.row_errors:
            return _NO_ROW_ERRORS
        is_spreadsheet_error = pl.col("why") == SPREADSHEET_ERROR_REASON
        return self.collect_row_errors().filter(
            ~is_spreadsheet_error | (is_spreadsheet_error.cum_sum().over("source_line") == 1)
        )

    def add_failure(
        self, failure: RowFailure, frame: pl.DataFrame, known_errors: pl.DataFrame, join_columns: list[str]
    ) -> None:
        """Record a schema `failure`, except for cells that are null only because of `known_errors`."""
        values = frame[failure.column].gather(failure.rows) if failure.column else None
        reason = f"but it {failure.rule}" if failure.column else failure.rule
        lines, cell_texts = frame["source_line"].gather(failure.rows), None
        if failure.column and values is not None:
            cell_texts = values.cast(pl.String)
            if values.dtype.is_float():
                cell_texts = cell_texts.str.strip_suffix(".0")
            cell_texts = self.get_raw_cells(failure.column, lines).fill_null(cell_texts).set(values.is_null(), None)
        new_errors = build_row_errors(lines, reason, failure.column, cell_texts)
        is_new = values is not None and not values.has_nulls()
        if not is_new:
            new_errors = new_errors.join(known_errors, on=join_columns, how="anti", maintain_order="left")
        self.row_errors.append(new_errors)

    def report_outside_dates(
        self, days: pl.DataFrame, dataset: Dataset, *, is_register: bool = False, frame: pl.DataFrame | None = None
    ) -> None:
        """Report dates outside the crediting period. `days` has the columns `first`, `source_line` and `rows`.

        `frame` has all the table's rows, so that the amount of a misdated one can be restored.
        """
        step_days = year_assignment.MAX_DATE_STEP_DAYS
        if is_register:
            step_days = year_assignment.MAX_REGISTER_STEP_DAYS
        if dataset.name == "calibrations":
            return  # A calibration log always starts before the crediting period.
        outliers = year_assignment.find_outlier_dates(days["first"].unique(), self.calendar, step_days)
        if outliers:
            reported_days = days.filter(pl.col("first").is_in(list(outliers)))
        else:
            reported_days = days.drop_nulls("first")
        if reported_days.is_empty():
            return
        if is_register:
            effect = (
                "A register's nearest reading on each side is used, but only the consumption inside the period counts."
            )
        elif dataset.spans_years and dataset.name != "electricity":
            effect = "Such a row is used only where it affects days inside the period."
        else:
            effect = "Such a row is not counted."
        day, line = reported_days["first"][0], reported_days["source_line"][0]
        message = (
            f"{day} is {'far outside' if outliers else 'outside'} the crediting period, {self.calendar.start} to "
            f"{self.calendar.end} ({format_count(int(reported_days['rows'].sum()), 'such row')}). {effect}"
        )
        if outliers:
            replacement: Replacement = ()
            if frame is not None:
                replacement = self._restore_amounts(frame, reported_days["source_line"], dataset)
            self.add_finding(
                line,
                "review",
                "date_far_outside",
                f"{message} If the date is mistyped, add a correction.",
                context={"is_register": is_register},
                replacement=replacement,
            )
        else:
            self.add_finding(line, "note", "date_outside", message)

    def _restore_amounts(self, frame: pl.DataFrame, lines: pl.Series, dataset: Dataset) -> Replacement:
        """Return the replacement that adds each amount on `lines` to the nearest counted row of its series.

        It is empty where losing a row cannot raise ER.
        """
        name = dataset.amount_column
        if name is None or dataset.is_credited:
            return ()
        keys = [key for key in SERIES_KEYS if key in frame.columns]
        rows = frame.drop_nulls(name).with_columns(_series=pl.struct("source_file", *keys).rank("dense"))
        counted = rows.drop_nulls("_year").select("source_line", "_series", target_line="source_line", counted=name)
        misdated = rows.filter(pl.col("source_line").is_in(lines.implode())).join_asof(
            counted, on="source_line", by="_series", strategy="nearest", check_sortedness=False
        )
        totals = misdated.drop_nulls("target_line").group_by("target_line", maintain_order=True)
        restored = totals.agg(pl.col(name).sum() + pl.first("counted"))
        if restored.is_empty():
            return ()
        return (
            ReplaceValues(dataset.name, name, self.report.file, tuple(restored["target_line"]), tuple(restored[name])),
        )


_NO_ROW_ERRORS = ROW_ERROR_SCHEMA.to_frame()
