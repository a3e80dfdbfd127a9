"""Search for a table's header row and delimiter."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator

from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.columns.column_binding import bind_columns
from kilnledger.pipelines.ingest.columns.header_parser import (
    Header,
    attach_samples,
    has_data_cell,
    is_channel_label_row,
    parse_headers,
)
from kilnledger.pipelines.ingest.columns.table_layout import TableLayout
from kilnledger.pipelines.ingest.readers.delimited import TextTable
from kilnledger.pipelines.ingest.readers.line_parser import TextRow
from kilnledger.pipelines.text import format_truncated_list, normalize_name, quote_value
from kilnledger.validation.schemas.dataset_spec import Dataset


class HeaderNotFoundError(InputError):
    """No line names the dataset's columns. `score` is the number that the best candidate named."""

    def __init__(self, message: str, line: int | None, score: int) -> None:
        super().__init__(message, "columns_missing", line)
        self.score = score


def find_layout(table: TextTable, dataset: Dataset, mapping: ExportMapping) -> tuple[str, TableLayout]:
    """Return the separator and layout under which some line names the columns of `dataset`."""
    failures = []
    if mapping.separator and table.file_format == "text":
        separators = [mapping.separator]
    else:
        separators = table.list_candidate_separators()
    for separator in separators:
        try:
            return separator, detect_layout(table.iter_head_rows(separator), dataset, mapping)
        except HeaderNotFoundError as failure:
            failures.append(failure)
    # With a wrong separator, a fragment of the header may match by chance.
    if failures[0].score:
        raise failures[0]
    raise max(failures, key=lambda failure: failure.score)


def detect_layout(sample: Iterator[TextRow], dataset: Dataset, mapping: ExportMapping) -> TableLayout:
    """Return the layout of `sample`, or raise `HeaderNotFoundError`.

    A mapping may name headers that span two or three rows without setting `header_rows`.
    """
    if mapping.header_rows == 0:
        return _bind_by_position(list(itertools.islice(sample, 50)), dataset, mapping)
    names = [str(column_ref) for source in mapping.columns.values() for column_ref in source.column_refs]
    may_be_multirow = mapping.header_rows is None and any(" " in name for name in names)
    header_row_counts = [1, 2, 3] if may_be_multirow else [mapping.header_rows or 1]
    failures = []
    for header_row_count, rows in zip(header_row_counts, itertools.tee(sample, len(header_row_counts)), strict=True):
        try:
            return _search_header_row(rows, header_row_count, dataset, mapping)
        except HeaderNotFoundError as failure:
            failures.append(failure)
    raise failures[0]


def _search_header_row(
    sample: Iterator[TextRow], header_row_count: int, dataset: Dataset, mapping: ExportMapping
) -> TableLayout:
    rows = list(itertools.islice(sample, 6))
    best: tuple[int, TableLayout, TextRow] | None = None
    for row_index, row in enumerate(rows):
        rows += itertools.islice(sample, 1)
        if not any(re.search(r"[^\W\d]", cell) for cell in row.cells):
            continue
        if (
            row_index > 50
            and has_data_cell(row.cells)
            and sum(map(has_data_cell, zip(row.cells))) * 2 >= len(row.cells)
        ):
            continue
        headers, extra_row_count = parse_headers(rows, row_index, header_row_count)
        try:
            layout = bind_columns(headers, dataset, mapping, row.line)
        except InputError:
            # A recorder names each channel twice on a line of its preamble.
            if is_channel_label_row(row) and row_index + 1 < len(rows):
                continue
            raise
        if not _list_missing_columns(layout, dataset, mapping):
            if not _is_header_row(
                layout, row, rows[row_index + extra_row_count], rows[row_index + extra_row_count + 1 :]
            ):
                continue
            layout.line = (
                rows[row_index + extra_row_count].line + rows[row_index + extra_row_count].continuation_line_count
            )
            layout.preamble_rows = [preamble_row.cells for preamble_row in rows[: row_index + extra_row_count + 1]]
            layout.title_rows = rows[:row_index]
            return layout
        score = (
            len(layout.get_bindings("text", "number", "date", "instant"))
            + len(layout.unbound_reasons)
            + len(layout.missing_operands)
        )
        if best is None or (score, min(len(headers), 2)) > (best[0], min(len(best[2].cells), 2)):
            best = score, layout, row
    if best is None:
        message = f"Its first line should name the columns of {dataset.name}, unless its mapping has header_rows = 0."
        raise HeaderNotFoundError(f"has no header line. {message}", None, 0)
    score, layout, row = best
    header_list = format_truncated_list((quote_value(cell, 200) for cell in row.cells if cell), max_items=12)
    raise HeaderNotFoundError(
        f"has no column for {'; '.join(_list_missing_columns(layout, dataset, mapping))}. Its headers are "
        f"{header_list}. {' '.join([*layout.unbound_reasons, ''])}"
        "Name the columns in an [[exports]] mapping; `kilnledger check` prints one to start from.",
        row.line,
        score,
    )


def _list_missing_columns(layout: TableLayout, dataset: Dataset, mapping: ExportMapping) -> list[str]:
    if layout.missing_operands:
        return layout.missing_operands
    if dataset.list_missing_columns(set(layout.bindings)):
        alternative_columns = [name for form in dataset.column_sets for name in form]
    else:
        alternative_columns = []
    missing_mapped = [
        f"{name} ({quote_value(' + '.join(map(str, source.column_refs)))} in the mapping)"
        for name, source in mapping.columns.items()
        if name not in layout.bindings and name in (*dataset.required_columns, *alternative_columns)
    ]
    if mapping.long and not layout.tag_header:
        missing_mapped.append(f"the tag ({quote_value(mapping.long.tag)} in the mapping)")
    return missing_mapped or dataset.list_missing_columns(set(layout.bindings))


def _bind_by_position(rows: list[TextRow], dataset: Dataset, mapping: ExportMapping) -> TableLayout:
    widths = Counter(len(row.cells) for row in [row for row in rows if has_data_cell(row.cells)] or rows)
    # A logger may write several kinds of line to one file, of which a filter takes one.
    width = max(widths, key=None if mapping.keep or mapping.drop else widths.__getitem__, default=0)
    layout = bind_columns(attach_samples([Header(index, "") for index in range(width)], rows), dataset, mapping, 0)
    missing_columns = _list_missing_columns(layout, dataset, mapping)
    if missing_columns:
        raise HeaderNotFoundError(
            f"has no column for {'; '.join(missing_columns)}. Its lines have {width} cells, and with "
            "header_rows = 0 its mapping must give each column's position, as from = 1.",
            None,
            len(layout.bindings),
        )
    return layout


def _is_header_row(layout: TableLayout, row: TextRow, last_header_row: TextRow, following_rows: list[TextRow]) -> bool:
    """Return whether `row` is a header. Positions match any line, so it must have no date and be followed by data."""
    bindings = layout.get_bindings("date", "instant", "number")
    if not any(isinstance(column_ref, int) for binding in bindings for column_ref in binding.source.column_refs):
        return True
    date_headers = (layout.date_binding or bindings[0]).headers
    if sum(map(bool, row.cells)) < 2 or has_data_cell([header.text for header in date_headers]):
        return False
    indices = {header.index for binding in bindings for header in binding.headers}

    def is_data_row(line: TextRow) -> bool:
        cells = [cell for index, cell in enumerate(line.cells) if index in indices]
        return has_data_cell(cells) or any(re.match(r"#[A-Z]\S*[!?]$|#N/A$", cell) for cell in cells)

    # Hours are valid headers, but only if the date column has a name.
    if is_data_row(last_header_row) and any(
        re.search(r"\d|^#", "".join(last_header_row.cells[date_header.index : date_header.index + 1]))
        for date_header in date_headers
    ):
        return False
    next_rows = [next_row for next_row in following_rows if any(map(normalize_name, next_row.cells))][:1]
    return all(map(is_data_row, next_rows))
