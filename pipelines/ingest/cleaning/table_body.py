"""Iteration over the blocks below a table's header, retaining only data rows."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import polars as pl

from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.cleaning import corrections, line_classifier, log_fast_path
from kilnledger.pipelines.ingest.cleaning.forward_fill import ForwardFiller
from kilnledger.pipelines.ingest.cleaning.row_filters import RowFilters
from kilnledger.pipelines.ingest.cleaning.row_shape_checks import RowShapeChecker
from kilnledger.pipelines.ingest.cleaning.total_rows import TotalRow
from kilnledger.pipelines.ingest.columns.header_parser import Header, has_data_cell
from kilnledger.pipelines.ingest.columns.table_layout import TableLayout
from kilnledger.pipelines.ingest.parsers.cell_parsing import CellParser, match_tags
from kilnledger.pipelines.ingest.parsers.date_parser import parse_date_candidates
from kilnledger.pipelines.ingest.parsers.file_reports import SPREADSHEET_ERROR_PATTERN, build_row_errors
from kilnledger.pipelines.ingest.readers.delimited import TextTable
from kilnledger.pipelines.ingest.readers.line_parser import TextRow
from kilnledger.pipelines.ingest.readers.text_chunks import TextChunk
from kilnledger.pipelines.text import normalize_name
from kilnledger.validation.frames import repeat_value

_MESSAGE_SECTION_LABELS = ("messagedata", "massagedata")
"""Labels of a recorder's message section. Yokogawa's manual uses the second spelling."""


@dataclass
class TableBody:
    """Parses the rows below a header, and collects the totals and skipped lines among them."""

    table: TextTable
    separator: str
    cell_parser: CellParser
    filters: RowFilters
    corrections: list[corrections.Correction]
    collect_block: Callable[[pl.DataFrame, TableLayout], None]
    """Called with the raw cells of each block of data rows."""
    totals: list[TotalRow] = field(default_factory=list)
    text_rows: list[TextRow] = field(default_factory=list)
    skipped_lines: set[int] = field(default_factory=set)
    """Lines that are not data rows."""
    voided_lines: set[int] = field(default_factory=set)
    """Lines that a correction voids, or that are invalid."""
    range_ends: dict[int, float] = field(default_factory=dict)
    """In a table of corrections, the end of each `line` that is a range, by source line."""
    has_garbled_text: bool = False
    """Whether a bound column contains text in an unknown code page."""
    _blocks: list[tuple[pl.DataFrame, TableLayout]] = field(default_factory=list)
    """The raw cells of a non-log table, retained for quoting in messages."""

    def __post_init__(self) -> None:
        self.shape_checker = RowShapeChecker(
            self.table,
            self.separator,
            self.cell_parser.dataset.is_log,
            self.cell_parser.row_errors,
            self.cell_parser.mapping,
        )
        self.forward_filler = ForwardFiller(self.cell_parser.mapping, self.cell_parser.dataset)

    def iter_parsed_blocks(self, layout: TableLayout) -> Iterator[tuple[TableLayout, pl.DataFrame]]:
        """Yield each parsed block with its layout. The column `_filtered` marks excluded rows."""
        _reject_rows_above_header(layout)
        sample = itertools.islice(
            self.table.iter_head_rows(self.separator), len(layout.preamble_rows), len(layout.preamble_rows) + 5
        )
        width = max([len(layout.headers), *(len(row.cells) for row in sample)])
        for chunk in self.table.iter_chunks_after(layout.line, self.separator):
            width = max(width, len(layout.headers))
            fast_result = None
            if not self._requires_text_parsing(chunk):
                fast_result = log_fast_path.try_parse_chunk(chunk, layout, self.cell_parser, width)
            if fast_result:
                yield layout, self._parse_block(*fast_result, layout, [])[0]
                continue
            for block in chunk.iter_text_blocks(width):
                while (block := block.slice(block["line"].search_sorted(layout.line, "right"))).height:
                    parsed_block, next_layout = self._parse_text_block(block, layout)
                    yield layout, parsed_block
                    if next_layout is None:
                        break
                    layout = next_layout

    def get_raw_cells(self, column: str, lines: pl.Series) -> pl.Series:
        """Return the raw cells of `column` on `lines`. Null for a log, or a value without a single source cell."""
        cells: dict[int, str | None] = {}
        for block, layout in self._blocks:
            binding = layout.bindings.get(column)
            if binding and len(binding.headers) == 1:
                cells.update(
                    block.filter(pl.col("line").is_in(lines.implode())).select("line", binding.block_column).rows()
                )
        return pl.Series([(cells.get(line) or "").strip() or None for line in lines], dtype=pl.String)

    def restore_data_row(self, total: TotalRow, frames: list[pl.DataFrame]) -> None:
        """Treat the candidate `total` as a data row of `frames`, subject to the mapping's filters."""
        self.totals.remove(total)
        self.skipped_lines.discard(total.line)
        if self.filters.find_excluded_rows(total.row, total.layout, pl.Series([False]))[0]:
            is_filtered = pl.col("_filtered") | (pl.col("source_line") == total.line)
            frames[:] = [frame.with_columns(_filtered=is_filtered) for frame in frames]
        elif total.kind == "undated" and not total.has_category():
            reason = "the row has numbers and nothing else, and is no total"
            self.cell_parser.row_errors.append(build_row_errors(pl.Series([total.line]), reason))

    def _requires_text_parsing(self, chunk: TextChunk) -> bool:
        is_corrected = any(
            chunk.overlaps_lines(correction.line, correction.last_line) for correction in self.corrections
        )
        return bool(is_corrected or self.table.unterminated_row or self.cell_parser.mapping.fill_down)

    def _parse_text_block(self, block: pl.DataFrame, layout: TableLayout) -> tuple[pl.DataFrame, TableLayout | None]:
        missing_columns = [f"c{header.index}" for header in layout.headers[block.width - 1 :]]
        if missing_columns:
            block = block.with_columns(pl.lit(None, pl.String).alias(name) for name in missing_columns)
        block, voided_lines = corrections.apply_corrections(
            block, layout, self.corrections, self.table.file_format != "text"
        )
        self.voided_lines.update(voided_lines)
        block = self.forward_filler.fill_block(block, layout)
        if self.cell_parser.dataset.name == "corrections" and layout.bindings["line"].header:
            block, range_ends = corrections.split_line_ranges(block, layout)
            self.range_ends |= range_ends
        return self._parse_block(block, self.cell_parser.parse_times(block, layout), layout, voided_lines)

    def _parse_block(
        self, block: pl.DataFrame, times: pl.DataFrame, layout: TableLayout, voided_lines: list[int]
    ) -> tuple[pl.DataFrame, TableLayout | None]:
        """Return the rows above the next different header, and that header's layout."""
        dataset, line = self.cell_parser.dataset, pl.col("line")
        if layout.date_binding:
            undated_mask = times[f"{layout.date_binding.column.name}.at"].is_null()
        else:
            numeric = [
                pl.col(bound_binding.block_column).cast(pl.String).str.contains(r"^\W*\d")
                for bound_binding in layout.get_bindings("number")
            ]
            undated_mask = block.select(~pl.any_horizontal(line == 0, *numeric).fill_null(False)).to_series()
        classification = line_classifier.classify_lines(block, undated_mask, layout, dataset, self.cell_parser.mapping)
        self.text_rows += classification.text_rows
        self.skipped_lines.update(classification.skipped_lines, classification.totals)
        keep_expression = None
        if classification.skipped_lines:
            keep_expression = ~line.is_in(classification.skipped_lines)
        if classification.next_layout:
            keep_expression = ~line.is_in(classification.skipped_lines) & (line < classification.next_header_line)
        if dataset.is_log:
            for is_non_reading in (_match_event_rows(block, layout), self._match_message_rows(block)):
                if is_non_reading is None:
                    continue
                if keep_expression is None:
                    keep_expression = ~is_non_reading
                else:
                    keep_expression = keep_expression & ~is_non_reading

        if keep_expression is not None:
            keep_mask = block.select(keep_expression).to_series()
            block, times = block.filter(keep_mask), times.filter(keep_mask)
        for total_line, kind in classification.totals.items():
            self.totals.append(TotalRow(total_line, kind, block, layout))
        filtered_mask = self._build_filter_mask(block, layout, list(classification.totals), voided_lines)
        non_data_mask = None
        if classification.totals:
            non_data_mask = block["line"].is_in(list(classification.totals))
        if filtered_mask is not None:
            non_data_mask = filtered_mask if non_data_mask is None else non_data_mask | filtered_mask
        self.shape_checker.check_block(block, layout, non_data_mask)
        if self.table.is_garbled and not self.has_garbled_text:
            text_columns = (
                block[f"c{header.index}"] for binding in layout.get_bindings("text") for header in binding.headers
            )
            self.has_garbled_text = any(cells.str.contains("[^[:ascii:]]").any() for cells in text_columns)
        extra_columns = [] if filtered_mask is None else [filtered_mask.alias("_filtered")]
        if not dataset.is_log:
            self._blocks.append((block, layout))
            # Rows with equal values are distinct records if any other cell differs.
            extra_columns.append(block[block.columns[1:]].hash_rows().alias("_record"))
            source_refs = [
                binding.tag or [source_header.index for source_header in binding.headers]
                for binding in layout.get_bindings("number")
            ]
            extra_columns.append(repeat_value("_cells", str(sorted(map(str, source_refs))), pl.String, block.height))
        self.collect_block(block, layout)
        return self.cell_parser.parse_values(block, times, layout).hstack(extra_columns), classification.next_layout

    def _match_message_rows(self, block: pl.DataFrame) -> pl.Expr | None:
        """Return a predicate for the timestamped messages that a recorder lists below its readings."""
        section_line = next(
            (row.line for row in self.text_rows if normalize_name(row.cells[0]) in _MESSAGE_SECTION_LABELS), None
        )
        if section_line is None:
            return None
        return (pl.col("line") > section_line) & pl.col("c1").cast(pl.String).str.contains(r"^\s*[^-+\d\s]").fill_null(
            False
        )

    def _build_filter_mask(
        self, block: pl.DataFrame, layout: TableLayout, total_lines: list[int], voided_lines: list[int]
    ) -> pl.Series | None:
        mapping = self.cell_parser.mapping
        if not (voided_lines or mapping.keep or mapping.drop or layout.tag_header):
            return None
        is_total = block["line"].is_in(total_lines)
        excluded_mask = block["line"].is_in(voided_lines)
        self.filters.counts["voided by a correction"] += int(excluded_mask.sum())
        if layout.tag_header and self.cell_parser.dataset.is_log:
            excluded_mask |= self._exclude_other_tags(block, layout, layout.tag_header, excluded_mask | is_total)
        excluded_mask |= self.filters.find_excluded_rows(block, layout, excluded_mask | is_total)
        if layout.tag_header and not self.cell_parser.dataset.is_log:
            excluded_mask |= self._exclude_other_tags(block, layout, layout.tag_header, excluded_mask | is_total)
        return excluded_mask

    def _exclude_other_tags(
        self, block: pl.DataFrame, layout: TableLayout, header: Header, excluded_mask: pl.Series
    ) -> pl.Series:
        tags = [binding.tag for binding in layout.bindings.values() if binding.tag]
        cells = block[f"c{header.index}"]
        other_tag_mask = ~match_tags(cells, tags) & ~excluded_mask
        if not self.cell_parser.dataset.is_log:
            # A row lost from a log is a data gap. Elsewhere it would read as zero consumption, so flag missing or
            # misspelled tags.
            other_tag_mask &= ~cells.str.contains(rf"^\s*$|{SPREADSHEET_ERROR_PATTERN}").fill_null(True)
            for cell in cells.filter(other_tag_mask).unique(maintain_order=True):
                if normalize_name(cell) in map(normalize_name, tags):
                    self.filters.suspect_exclusions.append(
                        (block["line"].filter(other_tag_mask & (cells == cell))[0], cell)
                    )
        self.filters.counts["other tags"] += int(other_tag_mask.sum())
        return other_tag_mask


def _match_event_rows(block: pl.DataFrame, layout: TableLayout) -> pl.Expr | None:
    """Return a predicate for logger lines that record a button press or connection and no reading."""
    value_columns = [binding.block_column for binding in layout.get_bindings("number")]
    event_columns = [f"c{header.index}" for header in layout.headers if "S/N" in header.text or "event" in header.key]
    event_columns = [name for name in event_columns if name not in value_columns and name in block.columns]
    if not event_columns:
        return None
    is_event = pl.any_horizontal(pl.col(event_columns).str.contains("[A-Za-z]{3}")).fill_null(False)
    texts = [pl.col(name).fill_null("") for name in value_columns if block[name].dtype == pl.String]
    is_event &= pl.all_horizontal(
        True, *(pl.col(name).is_null() for name in value_columns if block[name].dtype != pl.String)
    )
    return is_event & pl.all_horizontal(True, *(text.str.strip_chars() == "" for text in texts))


def _reject_rows_above_header(layout: TableLayout) -> None:
    date_binding = layout.date_binding
    number_indexes = [
        bound_binding.header.index for bound_binding in layout.get_bindings("number") if bound_binding.header
    ]
    if not (date_binding and date_binding.header and number_indexes):
        return
    for cells in layout.preamble_rows:
        padded = cells + [""] * len(layout.headers)
        if parse_date_candidates(padded[date_binding.header.index].split(" ")[0]) and any(
            has_data_cell([padded[index]]) for index in number_indexes
        ):
            raise InputError(
                "has rows above its header, as when a sort moves it. Export it again with the header first.",
                "columns_missing",
                layout.line,
            )
