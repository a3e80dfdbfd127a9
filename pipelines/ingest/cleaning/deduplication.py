"""Deduplication of rows within and across files. Logs are handled in reading_deduplication.py."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.ingest.cleaning import duplicate_intervals, tickets, year_assignment
from kilnledger.pipelines.ingest.parsers.file_reports import FileReport, build_file_finding
from kilnledger.pipelines.text import format_count, quote_value
from kilnledger.validation.finding_model import Finding, Severity
from kilnledger.validation.frames import drop_columns
from kilnledger.validation.replacements import Replacement, exclude_rows
from kilnledger.validation.schemas.dataset_spec import Dataset

_LOCATION_COLUMNS = ["source_file", "source_line"]
_DUPLICATE_REMEDY = "If they are one record, remove the overlap, or void one row with a correction."
DATASETS_ALLOWING_REPEATS = {
    "fuel",
    "electricity",
    "charcoal",
    "charcoal_moisture",
    "downtime",
    "calibrations",
    "corrections",
    "batches",
    "logs",
    "field",
}
"""Datasets in which a repeat within one file earns no credits or is expected."""
MAX_REPLICATE_COUNT = 3
"""This many moisture samples of one day may agree without a batch. Those of one batch may always agree."""


def _format_value(value: object) -> str:
    if value is None:
        return "empty"
    if isinstance(value, float):
        return quote_value(f"{value:.10g}")
    return quote_value(value)


@dataclass
class Deduplicator:
    """Deduplicates one dataset's rows from all files. The column `_report` holds each row's key in `reports`."""

    frame: pl.DataFrame
    dataset: Dataset
    calendar: Calendar
    reports: Mapping[int, FileReport]
    cancelled_tickets: Mapping[str, str]
    """The location at which each ticket is cancelled, by `tickets.build_ticket_key`."""
    findings: list[Finding] = field(default_factory=list)

    def deduplicate_rows(self) -> tuple[pl.DataFrame, list[Finding]]:
        """Return the deduplicated rows, in an order independent of the file arrangement, and the findings."""
        columns = list(self.dataset.columns)
        populated_columns = [name for name in columns if self.frame[name].null_count() < self.frame.height]
        self.frame = self.frame.sort([*populated_columns, *_LOCATION_COLUMNS], nulls_last=True)
        if self.frame["_report"].n_unique() > self.frame["source_file"].n_unique():
            # A line that two mappings read is one record, unless they read different cells.
            self._remove_rows(
                ~pl.struct(*populated_columns, *_LOCATION_COLUMNS, "_cells").is_first_distinct(), is_duplicate=True
            )
        if "ticket" in populated_columns:
            self._deduplicate_tickets(populated_columns)
        if "consumed_kwh" in populated_columns:
            self._deduplicate_intervals()
        if "ticket" not in populated_columns or self.frame["ticket"].has_nulls():
            self._handle_identical_rows(populated_columns)
            if "ticket" in columns and self.frame["source_file"].n_unique() > 1:
                self._handle_ticketless_copies(populated_columns)
        if self.cancelled_tickets:
            self._report_cancelled_tickets()
        return drop_columns(self.frame, "_report", "_record", "_cells"), self.findings

    def _remove_rows(self, predicate: pl.Expr, *, is_duplicate: bool) -> None:
        removed_rows = self.frame.filter(predicate & pl.col("_year").is_not_null())
        for report_id, row_count in removed_rows["_report"].value_counts().iter_rows():
            self.reports[report_id].retract_rows(row_count, is_duplicate=is_duplicate)
        self.frame = self.frame.filter(~predicate)

    def _list_compared_columns(self, populated_columns: list[str]) -> list[str]:
        """Exclude ticket, scale, gross and tare, since a duplicate may have only the net mass."""
        gross_tare_columns = ("gross_t", "tare_t") if self.dataset.net_mass_column else ()
        return [name for name in populated_columns if name not in ("ticket", "scale_id", *gross_tare_columns)]

    def _deduplicate_tickets(self, populated_columns: list[str]) -> None:
        has_ticket, compared_columns = pl.col("ticket").is_not_null(), self._list_compared_columns(populated_columns)
        keyed = self.frame.with_columns(_ticket=tickets.normalize_ticket(pl.col("ticket")))
        if not keyed.select((has_ticket & pl.struct("_ticket", "_year").is_duplicated()).any()).item():
            return
        # A row without a scale inherits the scale that issued its ticket for the same weighing, or on the same day.
        scale_id = pl.col("scale_id")
        scale = pl.coalesce(
            scale_id, scale_id.min().over("_ticket", *compared_columns), scale_id.min().over("_ticket", "date")
        )
        self.frame = keyed.with_columns(_key=pl.struct("_ticket", scale, "_year"))
        # Retain the duplicate that names its scale, since a calibration may apply to that scale.
        has_scale = pl.col("scale_id").is_not_null()
        self._remove_rows(has_ticket & ~has_scale & has_scale.any().over("_key", *compared_columns), is_duplicate=True)
        self._remove_rows(has_ticket & ~pl.struct("_key", *compared_columns).is_first_distinct(), is_duplicate=True)
        in_conflict = has_ticket & pl.col("_key").is_duplicated()
        self._remove_less_complete_copies(in_conflict, populated_columns)
        if self.frame.select(in_conflict.any()).item():
            self._split_counter_restarts()
        for year_rows in self.frame.filter(in_conflict).partition_by("_year"):
            self._report_ticket_conflict(year_rows, compared_columns)
        self._remove_rows(in_conflict, is_duplicate=False)
        self.frame = self.frame.drop("_key", "_ticket")

    def _report_cancelled_tickets(self) -> None:
        key = tickets.build_ticket_key(pl.col("ticket"), pl.col("date"))
        rows = self.frame.with_columns(
            _cancelled_at=key.replace_strict(self.cancelled_tickets, default=None, return_dtype=pl.String)
        )
        for year_rows in rows.drop_nulls(["_cancelled_at", "_year"]).partition_by("_year"):
            row = year_rows.row(0, named=True)
            message = (
                f"ticket {quote_value(row['ticket'])} is counted here, but is cancelled in {row['_cancelled_at']} "
                f"({format_count(year_rows.height, 'such row')}). Export this file again, or void the row with a "
                "correction."
            )
            replacement = exclude_rows(self.dataset.name, year_rows)
            self._add_finding(row, year_rows, "review", "rows_marked_void", message, replacement, cause="other_file")

    def _split_counter_restarts(self) -> None:
        """Add the counter's restart count to the key, so that reissued numbers are distinct tickets."""
        amount = pl.coalesce("load_t", pl.col("gross_t") - pl.col("tare_t"))
        if self.dataset.amount_column:
            amount = pl.col(self.dataset.amount_column)
        counter = pl.struct(pl.col("_key").struct.field("scale_id"), "_year")
        rows = self.frame.select("date", ticket="_ticket", counter=counter, amount=amount)
        self.frame = self.frame.with_columns(_restarts=tickets.count_counter_restarts(rows))
        for year_rows in self.frame.filter(pl.col("_restarts") > 0).partition_by("_year"):
            first_row = year_rows.sort("date", *_LOCATION_COLUMNS).row(0, named=True)
            message = (
                f"the ticket counter restarts on {first_row['date']}, at {quote_value(first_row['ticket'])}. The later "
                "rows have other days and other values, so each of them counts."
            )
            self._add_finding(first_row, year_rows, "note", "ticket_counter_restarts", message)
        self.frame = self.frame.with_columns(_key=pl.struct("_key", "_restarts")).drop("_restarts")

    def _deduplicate_intervals(self) -> None:
        flags = duplicate_intervals.flag_duplicate_intervals(self.frame)
        if not flags["copy"].any():
            return
        self.frame = self.frame.with_columns(_copy=flags["copy"] & ~flags["ambiguous"])
        in_one_file = pl.col("source_file").n_unique().over("meter_id", "date", "timestamp") == 1
        for year_rows in self.frame.filter(flags["ambiguous"], in_one_file).drop_nulls("_year").partition_by("_year"):
            message = (
                f"the row has the same time and consumption as another ({format_count(year_rows.height, 'such row')}). "
                "Each is counted. If they are from two meters, give each a meter_id. If not, export the file again."
            )
            first_row = year_rows.row(0, named=True)
            self._add_finding(first_row, year_rows, "review", "rows_identical", message, cause="interval")
        for year_rows in self.frame.filter("_copy").drop_nulls("_year").partition_by("_year"):
            message = (
                "the row repeats an interval, with the same time and consumption "
                f"({format_count(year_rows.height, 'such row')}). Each interval counts once."
            )
            self._add_finding(year_rows.row(0, named=True), year_rows, "note", "intervals_repeated", message)
        self._remove_rows(pl.col("_copy"), is_duplicate=True)
        self.frame = self.frame.drop("_copy")

    def _remove_less_complete_copies(self, is_repeated: pl.Expr, populated_columns: list[str]) -> None:
        """Among rows with one ticket whose non-null values agree, retain the most complete."""
        values = [pl.col(name) for name in self._list_compared_columns(populated_columns)]
        if self.dataset.name == "trucks":
            values.append(pl.coalesce("load_t", pl.col("gross_t") - pl.col("tare_t")).round(6))
        is_consistent = pl.all_horizontal(value.drop_nulls().n_unique().over("_key") <= 1 for value in values)
        non_null_count = pl.sum_horizontal(pl.col(populated_columns).is_not_null())
        is_less_complete = (
            is_repeated & is_consistent & (non_null_count.rank("ordinal", descending=True).over("_key") > 1)
        )
        self._remove_rows(is_less_complete, is_duplicate=True)

    def _report_ticket_conflict(self, rows: pl.DataFrame, compared_columns: list[str]) -> None:
        first_row, other_row = (
            rows.filter(pl.col("_key") == pl.col("_key").first()).sort(_LOCATION_COLUMNS).head(2).rows(named=True)
        )
        differing = (name for name in compared_columns if first_row[name] != other_row[name])
        column = min(differing, key=lambda name: None in (first_row[name], other_row[name]))
        message = (
            f"ticket {quote_value(other_row['ticket'])} has {column} {_format_value(other_row[column])} here and "
            f"{_format_value(first_row[column])} in {first_row['source_file']} line {first_row['source_line']} "
            f"({format_count(rows['_key'].n_unique(), 'such ticket')}). Check both against the paper tickets, and "
            "correct or void the wrong row with a correction. If two scales issued them, give each a scale_id."
        )
        self._add_finding(other_row, rows, "block", "ticket_conflict", message)

    def _handle_identical_rows(self, populated_columns: list[str]) -> None:
        """Report identical rows without a ticket. Register readings are exempt, since two files may share one."""
        is_candidate = pl.col("_year").is_not_null()
        if "ticket" in populated_columns:
            is_candidate &= pl.col("ticket").is_null()
        if "reading_kwh" in populated_columns:
            is_candidate &= pl.col("consumed_kwh").is_not_null()
        values = pl.struct(populated_columns)
        identical_rows = self.frame.filter(is_candidate & values.is_duplicated())
        if identical_rows.is_empty():
            return
        spans_files = pl.col("source_file").n_unique().over(populated_columns) > 1
        in_other_file = pl.col("source_file") != pl.col("source_file").first().over(populated_columns)
        for year_rows in identical_rows.filter(spans_files).partition_by("_year"):
            first_row, *_, last_row = year_rows.filter(values == values.first()).rows(named=True)
            self._report_copied_rows(
                first_row, last_row, year_rows.filter(in_other_file), populated_columns, "other_file"
            )
        if self.dataset.name == "moisture":
            is_replicate = pl.col("batch_id").is_not_null() | (pl.len().over(populated_columns) <= MAX_REPLICATE_COUNT)
            identical_rows = identical_rows.filter(~is_replicate)
        if self.dataset.name not in DATASETS_ALLOWING_REPEATS:
            self._report_repeated_lines(identical_rows.filter(~spans_files), populated_columns)
        if self.dataset.is_credited:
            self._remove_rows(pl.col("ticket").is_null() & in_other_file, is_duplicate=True)

    def _report_repeated_lines(self, rows: pl.DataFrame, populated_columns: list[str]) -> None:
        """Report those of `rows` that equal another line of their file in every cell."""
        record = pl.struct(*populated_columns, "_record", "_cells")
        for year_rows in rows.filter(record.is_duplicated()).partition_by("_year"):
            first_row, *_, last_row = year_rows.filter(record == record.first()).rows(named=True)
            message = (
                f"the row is identical to {first_row['source_file']} line {first_row['source_line']}, and no ticket "
                f"shows whether it is the same record ({format_count(year_rows.height, 'such row')}). Each is counted. "
                f"{_DUPLICATE_REMEDY}"
            )
            replacement = exclude_rows(self.dataset.name, year_rows.filter(~record.is_first_distinct()))
            self._add_finding(last_row, year_rows, "review", "rows_identical", message, replacement, cause="same_file")

    def _report_copied_rows(
        self,
        first_row: Mapping[str, Any],
        other_row: Mapping[str, Any],
        copies: pl.DataFrame,
        shared_columns: list[str],
        cause: str,
    ) -> None:
        """Report `copies`, the rows that another file also has. `other_row` is a copy of `first_row`."""
        names = ", ".join(name for name in shared_columns if other_row[name] is not None)
        effect, replacement = "Each is counted", exclude_rows(self.dataset.name, copies)
        if self.dataset.is_credited:
            effect, replacement = "Rows repeated in another file count once", ()
        elif self.dataset.name in DATASETS_ALLOWING_REPEATS:
            replacement = ()
        message = (
            f"the row has the same {names} as {first_row['source_file']} line {first_row['source_line']}, and no "
            f"ticket shows whether it is the same record ({format_count(copies.height, 'such row')}). {effect}. "
            f"{_DUPLICATE_REMEDY}"
        )
        self._add_finding(other_row, copies, "review", "rows_identical", message, replacement, cause=cause)

    def _handle_ticketless_copies(self, populated_columns: list[str]) -> None:
        """Report rows without a ticket that another file has with a ticket or a scale."""
        if not {"ticket", "scale_id"} & set(populated_columns):
            return
        compared = self._list_compared_columns(populated_columns)
        keys = [
            name for name in compared if self.dataset.columns[name].required or name == self.dataset.net_mass_column
        ]
        rows = self.frame.with_row_index("_at").filter(pl.col("_year").is_not_null())
        pairs = rows.filter(pl.col("ticket").is_null()).join(rows, on=keys, suffix="_2", maintain_order="left_right")
        is_more_complete = pl.col("ticket_2").is_not_null() | (
            pl.col("scale_id").is_null() & pl.col("scale_id_2").is_not_null()
        )
        agrees = (
            (pl.col(column) == pl.col(f"{column}_2")).fill_null(True)
            for column in (*compared, "scale_id")
            if column not in keys
        )
        copies = pairs.filter(is_more_complete, pl.col("source_file") != pl.col("source_file_2"), *agrees)
        copies = copies.unique("_at", keep="first", maintain_order=True)
        for year_rows in copies.partition_by("_year"):
            row = year_rows.row(0, named=True)
            original = {name: row[f"{name}_2"] for name in _LOCATION_COLUMNS}
            self._report_copied_rows(original, row, year_rows, keys, "ticketless_copy")
        if self.dataset.is_credited and copies.height:
            self._remove_rows(pl.int_range(pl.len(), dtype=pl.UInt32).is_in(copies["_at"].implode()), is_duplicate=True)

    def _add_finding(
        self,
        row: Mapping[str, Any],
        rows: pl.DataFrame,
        severity: Severity,
        code: str,
        message: str,
        replacement: Replacement = (),
        **context: object,
    ) -> None:
        """Add a finding about one year's `rows`, located at `row`."""
        years = days = None
        if row["_year"]:
            years = frozenset({row["_year"]})
            row_dates = year_assignment.compute_row_dates(rows, self.dataset, self.calendar)
            days = year_assignment.get_affected_dates(row_dates, self.dataset)
        context |= {"dataset": self.dataset.name, "row_count": rows.height}
        location = row["source_file"], row["source_line"]
        self.findings.append(
            build_file_finding(*location, severity, code, message, years, days, context, replacement=replacement)
        )
