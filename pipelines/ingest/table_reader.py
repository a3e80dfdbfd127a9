"""Conversion of one table to one dataset. Every export and study file passes through this module."""

from dataclasses import dataclass, field, replace

import polars as pl

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.cleaning import (
    interval_data,
    log_validation,
    row_validation,
    substituted_values,
    table_anomalies,
    total_rows,
)
from kilnledger.pipelines.ingest.cleaning.corrections import Correction
from kilnledger.pipelines.ingest.cleaning.parsed_rows import ParsedRows
from kilnledger.pipelines.ingest.cleaning.row_filters import FilteredRows, RowFilters
from kilnledger.pipelines.ingest.cleaning.table_body import TableBody
from kilnledger.pipelines.ingest.cleaning.table_tally import TableTally
from kilnledger.pipelines.ingest.columns.header_search import find_layout
from kilnledger.pipelines.ingest.columns.table_layout import TableLayout
from kilnledger.pipelines.ingest.parsers import local_time, production_days, stated_factors
from kilnledger.pipelines.ingest.parsers.block_conversion import BlockConverter
from kilnledger.pipelines.ingest.parsers.cell_parsing import CellParser
from kilnledger.pipelines.ingest.parsers.file_reports import (
    DateBounds,
    FileReport,
)
from kilnledger.pipelines.ingest.readers.delimited import SEPARATOR_NAMES, TextTable
from kilnledger.pipelines.ingest.readers.line_parser import TextRow
from kilnledger.pipelines.ingest.unmapped import invalid_rows, table_analysis
from kilnledger.pipelines.text import format_count, quote_value
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.schemas.dataset_spec import Dataset

MAX_TABLE_ANOMALIES = 20


@dataclass(frozen=True)
class TableRows:
    """The accepted data of a table: `rows`, or `log` for a log."""

    findings: list[Finding]
    rows: pl.DataFrame | None = None
    log: log_validation.LogTable | None = None
    unmapped_anomalies: list[Anomaly] = field(default_factory=list)
    filtered_rows: list[FilteredRows] = field(default_factory=list)
    original_spellings: dict[str, dict[str, str]] = field(default_factory=dict)
    cancelled_tickets: dict[str, int] = field(default_factory=dict)


@dataclass
class TableReader:
    """Parses, validates and filters the rows of one table."""

    table: TextTable
    dataset: Dataset
    mapping: ExportMapping
    calendar: Calendar
    report: FileReport
    flare_ids: dict[str, str]
    corrections: list[Correction] = field(default_factory=list)
    days: DateBounds | None = field(default=None, init=False)
    """The date range that the table covers, as far as it has been parsed."""
    _notes: list[Anomaly] = field(default_factory=list, init=False)
    """Each interpretation that changed the values and that the mapping does not state."""
    _cancelled_tickets: dict[str, int] = field(default_factory=dict, init=False)

    def read_rows(self) -> TableRows:
        """Return the accepted rows and populate `report`. Raise `InputError` to reject the whole file."""
        separator, layout = find_layout(self.table, self.dataset, self.mapping)
        cell_parser = CellParser(self.dataset, self.mapping, self.table.sheet, self.flare_ids)
        collector = table_analysis.UnmappedCellCollector(self.table, self.dataset, self.mapping)
        body = TableBody(
            self.table, separator, cell_parser, RowFilters(self.mapping), self.corrections, collector.collect_block
        )
        blocks = list(body.iter_parsed_blocks(layout))
        self.table.release_memory()
        layouts = [layout, *(block_layout for block_layout, _ in blocks)]
        try:
            self._apply_stated_factors(body, layouts)
            frames = self._convert_blocks(blocks, body, layouts)
            if not frames:
                return TableRows([])
            invalid_notes = self._mark_invalid_rows(frames, body, collector)
            mismatches = self._reconcile_totals(frames, body)
            self._drop_non_data_rows(frames, body)
            anomalies = self._detect_table_anomalies(frames, body, layouts, mismatches)
        except InputError:
            if self.dataset.name != "calibrations":
                self.days = cell_parser.date_index.get_possible_range(self.mapping.date_order, self.calendar)
            raise
        unmapped_anomalies = self._analyze_unmapped_data(frames, body, collector)
        if self.dataset.name == "electricity":
            frames = [self._rescale_mean_power(frames[0], layout, cell_parser)]
        if body.range_ends:
            range_ends = pl.col("source_line").replace_strict(body.range_ends, default=None)
            frames = [frames[0].with_columns(last_line=pl.coalesce(range_ends, pl.col("^last_line$")))]
        accepted = self._accept_rows(frames, body, layout, anomalies[:MAX_TABLE_ANOMALIES])
        accepted.findings.extend(invalid_notes)
        return replace(
            accepted,
            unmapped_anomalies=unmapped_anomalies,
            filtered_rows=body.filters.summarize_exclusions(self.report.file),
            original_spellings=cell_parser.original_spellings,
            cancelled_tickets=self._cancelled_tickets,
        )

    def _apply_stated_factors(self, body: TableBody, layouts: list[TableLayout]) -> None:
        """Apply the factors in the headers, the titles, the remarks and the sheet name."""
        title_rows = [TextRow(0, [self.table.sheet or ""]), *layouts[0].title_rows, *body.text_rows]
        title_factors = stated_factors.find_title_factors(title_rows)
        applied_factors: dict[str, stated_factors.StatedFactor] = {}
        for layout in {layout.line: layout for layout in layouts}.values():
            applied_factors |= stated_factors.apply_stated_factors(layout, title_factors)
        for name, stated in applied_factors.items():
            message = f"{name} is multiplied by {stated.factor:g}, as {quote_value(stated.text, 100)} states."
            self._notes.append(Anomaly("multiplier_applied", message, line=stated.line))

    def _rescale_mean_power(self, frame: pl.DataFrame, layout: TableLayout, cell_parser: CellParser) -> pl.DataFrame:
        """Convert each mean power over its row's own interval, where that is not `interval_minutes`."""
        for name, binding in layout.bindings.items():
            configured_minutes = binding.unit.interval_minutes if binding.unit else None
            if not configured_minutes or "timestamp" not in frame.columns:
                continue
            meter_columns = ["meter_id"] if "meter_id" in frame.columns else []
            (frame,) = local_time.resolve_repeated_hour([frame], meter_columns, may_be_hourly=True)
            minutes = interval_data.measure_intervals(
                frame, configured_minutes, is_stamped_at_end=cell_parser.timestamps_mark_interval_end
            )
            ratios = minutes / configured_minutes
            if binding.summed_headers and ratios.median() != 1:
                # The summed columns are the intervals within each row, and not circuits.
                continue
            changed_rows = frame.with_columns(minutes=minutes).filter(ratios != 1)
            if changed_rows.height:
                frame = frame.with_columns((pl.col(name) * ratios).round_sig_figs(14))
                message = (
                    f"the rows are {changed_rows['minutes'][0]:g} minutes apart here, and interval_minutes is "
                    f"{configured_minutes:g} ({format_count(changed_rows.height, 'such row')}). Each mean power is "
                    "multiplied by its own interval."
                )
                self._notes.append(Anomaly("interval_varies", message, line=changed_rows["source_line"][0]))
        return frame

    def _wrap_frames(self, frames: list[pl.DataFrame], body: TableBody) -> ParsedRows:
        marks_interval_end = body.cell_parser.timestamps_mark_interval_end
        return ParsedRows(self.report.file, self.dataset, frames, self.calendar.timezone, marks_interval_end)

    def _mark_invalid_rows(
        self, frames: list[pl.DataFrame], body: TableBody, collector: table_analysis.UnmappedCellCollector
    ) -> list[Finding]:
        """Mark the invalid rows of `frames`, filter those that ingest excludes, and return their notes."""
        section_views = collector.build_section_views(self._wrap_frames(frames, body))
        rows = invalid_rows.list_invalid_rows(section_views)
        if rows.is_empty():
            return []
        line = pl.col("source_line")
        excluded_rows = rows.filter(
            "is_excluded", ~pl.col("_filtered"), ~line.is_in([total.line for total in body.totals])
        )
        for index, frame in enumerate(frames):
            was_filtered = pl.lit(frame.get_column("_filtered", default=False)).fill_null(False)
            frames[index] = frame.with_columns(
                _invalid=line.is_in(rows["source_line"].implode()),
                _filtered=was_filtered | line.is_in(excluded_rows["source_line"].implode()),
                _mapping_filtered=was_filtered,
            )
        if self.dataset.is_credited:
            self._cancelled_tickets = invalid_rows.list_cancelled_tickets(frames[0])
        body.filters.counts.update(excluded_rows["reason"])
        body.voided_lines.update(excluded_rows["source_line"])
        return invalid_rows.report_invalid_rows(excluded_rows, self.report.file, self.dataset.name, self.calendar)

    def _reconcile_totals(self, frames: list[pl.DataFrame], body: TableBody) -> list[total_rows.TotalMismatch]:
        """Compare total rows with their sums. An unlabelled candidate that does not match is restored as a data row."""
        unchecked_lines = {line for line, _ in self.table.uncalculated} | body.voided_lines
        reconciliation = total_rows.reconcile_totals(body.totals, frames, unchecked_lines)
        for total in reconciliation.data_rows:
            body.restore_data_row(total, frames)
        return reconciliation.mismatches

    def _detect_table_anomalies(
        self,
        frames: list[pl.DataFrame],
        body: TableBody,
        layouts: list[TableLayout],
        mismatches: list[total_rows.TotalMismatch],
    ) -> list[Anomaly]:
        parsed = self._wrap_frames(frames, body)
        return [
            *table_anomalies.build_total_anomalies(parsed, mismatches),
            *table_anomalies.detect_table_anomalies(parsed, body, layouts),
        ]

    def _analyze_unmapped_data(
        self, frames: list[pl.DataFrame], body: TableBody, collector: table_analysis.UnmappedCellCollector
    ) -> list[Anomaly]:
        """Record the unused columns in `report`, and return the anomalies in them."""
        section_views = collector.build_section_views(self._wrap_frames(frames, body))
        self.report.unused_columns = table_analysis.list_unused_columns(section_views)
        return [anomaly for view in section_views for anomaly in table_analysis.detect_unmapped_anomalies(view)]

    def _convert_blocks(
        self, blocks: list[tuple[TableLayout, pl.DataFrame]], body: TableBody, layouts: list[TableLayout]
    ) -> list[pl.DataFrame]:
        """Consume `blocks` and return canonical frames. A log's blocks are not concatenated."""
        day_start = production_days.resolve_day_start([block for _, block in blocks], body.cell_parser)
        if day_start.is_inferred:
            message = (
                f"has dates that change at {day_start} and not at midnight. Each is read as a production day, so an "
                "earlier time belongs to the next calendar day."
            )
            self._notes.append(Anomaly("production_day_inferred", message))
        body.cell_parser.require_consistent_percentages()
        converter = BlockConverter(
            body.cell_parser,
            self._resolve_date_order(body.cell_parser),
            self._resolve_decimal_marks(body),
            self.calendar.timezone,
            day_start.time_us,
        )
        self._record_format(body, layouts, converter)
        frames = []
        while blocks:
            layout, block = blocks.pop(0)
            frames.append(converter.convert_block(block, layout))
        if self.dataset.is_log or len(frames) < 2:
            return frames
        return [pl.concat(frames, how="diagonal")]

    def _accept_rows(
        self, frames: list[pl.DataFrame], body: TableBody, layout: TableLayout, anomalies: list[Anomaly]
    ) -> TableRows:
        tally = TableTally(self.report, self.calendar, body.cell_parser.row_errors, body.get_raw_cells)
        self.report.filters = dict((+body.filters.counts).most_common(20))
        tally.add_row_counts(self.report.rows_filtered, 0)
        substitutions = substituted_values.list_substitutions(frames, layout, body.cell_parser, self.report.file)
        if self.dataset.is_log:
            log = log_validation.accept_readings(frames, body.cell_parser, tally, self.corrections)
            for anomaly in anomalies:
                tally.add_anomaly(anomaly)
            table = TableRows(tally.findings, log=log)
        else:
            table = TableRows(
                tally.findings, row_validation.accept_rows(frames[0], self.dataset, tally, self.corrections, anomalies)
            )
        substituted_values.report_substitutions(substitutions, tally)
        for note in self._notes:
            tally.add_anomaly(note, "note")
        remarks = body.text_rows
        if remarks:
            text = next(cell for cell in remarks[0].cells if cell)
            line_count = format_count(len(remarks), "such line")
            message = f"{quote_value(text)} is text, not a row, and was skipped ({line_count})."
            tally.add_finding(remarks[0].line, "note", "text_skipped", message)
        for remark in layout.unbound_reasons:
            tally.add_finding(None, "note", "column_unused", f"has a column that was not used. {remark}")
        self.days = tally.days
        return table

    def _resolve_date_order(self, cell_parser: CellParser) -> str | None:
        order = cell_parser.date_index.infer_date_order(self.mapping.date_order, self.calendar)
        if cell_parser.date_index.has_swapped_day_month(order):
            raise InputError(
                "has real dates up to the 12th and text after it, and they are in order only with day and month "
                "swapped: a spreadsheet set to another country has opened it. Send the original export.",
                "date_order_ambiguous",
            )
        return order

    def _resolve_decimal_marks(self, body: TableBody) -> dict[str, str | None]:
        columns = body.cell_parser.number_parsers
        proven_marks = set().union(*(column.proven_marks for column in columns.values()))
        separator = body.separator if self.table.file_format == "text" else ""
        return {name: column.resolve_decimal_mark(proven_marks, separator) for name, column in columns.items()}

    def _record_format(self, body: TableBody, layouts: list[TableLayout], converter: BlockConverter) -> None:
        report = self.report
        if self.table.file_format == "text":
            report.encoding = self.table.encoding_used
            report.separator = SEPARATOR_NAMES.get(body.separator, body.separator)
        report.decimal = " and ".join(sorted(set(filter(None, converter.decimal_marks.values())))) or None
        report.date_order = converter.date_order or ("unambiguous" if body.cell_parser.date_index.candidates else None)
        for name, binding in (item for layout in layouts for item in layout.bindings.items()):
            report.columns[name] = binding.describe_source()
            if binding.source.value is not None and name in self.mapping.constants | self.mapping.columns:
                report.constants[name] = str(binding.source.value)
            unit = binding.unit.name if binding.unit else binding.column.unit
            if unit:
                report.units[name] = unit
            if binding.column.kind == "instant":
                zone = converter.resolve_timezone(binding)
                report.timezone = zone if isinstance(zone, str) else f"UTC{zone / 60:+g}"

    def _drop_non_data_rows(self, frames: list[pl.DataFrame], body: TableBody) -> None:
        """Drop total rows and filtered rows from `frames`, and discard their row errors."""
        total_lines, dropped_lines = [total.line for total in body.totals], []
        for index, frame in enumerate(frames):
            filtered_mask = frame.get_column("_filtered", default=None)
            if not total_lines and filtered_mask is None:
                continue
            drop_mask = frame["source_line"].is_in(total_lines)
            if filtered_mask is not None:
                self.report.rows_filtered += int(filtered_mask.sum())
                drop_mask |= filtered_mask.fill_null(False)
            dropped_lines.append(frame["source_line"].filter(drop_mask))
            frames[index] = frame.filter(~drop_mask).drop(total_rows.EXCLUSION_COLUMNS, strict=False)
        row_errors = body.cell_parser.row_errors
        if dropped_lines and row_errors:
            is_dropped = pl.col("source_line").is_in(pl.concat(dropped_lines).implode())
            row_errors[:] = [pl.concat(row_errors).filter(~is_dropped)]
