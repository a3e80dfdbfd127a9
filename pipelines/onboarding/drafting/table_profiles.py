"""Profiling of an unknown table: header detection from cell types, and a sample of each column."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.ingest.cleaning.total_rows import has_total_word
from kilnledger.pipelines.ingest.columns import lexicon
from kilnledger.pipelines.ingest.columns.header_parser import Header, parse_headers
from kilnledger.pipelines.ingest.columns.table_layout import match_headers
from kilnledger.pipelines.ingest.readers.delimited import TextTable
from kilnledger.pipelines.ingest.readers.line_parser import TextRow, split_cells
from kilnledger.pipelines.onboarding.drafting.column_profiles import (
    DATE_KINDS,
    ColumnList,
    ColumnProfile,
    classify_cell,
)

HEAD_ROW_COUNT = 400
SAMPLED_BYTES = 1_000_000
"""A larger table is sampled at evenly spaced lines."""


@dataclass(frozen=True)
class TableProfile:
    """The profiled columns and preamble of one table."""

    table: TextTable
    columns: ColumnList
    header_rows: int
    preamble: str
    has_adjacent_table: bool = False
    """Whether another table shares its lines, so that some lines have no cells of this one."""

    @property
    def path(self) -> str:
        """The file path without its extension, and the sheet name."""
        return f"{self.table.file.removeprefix('exports/').rpartition('.')[0]}/{self.table.sheet or ''}"

    @property
    def context_text(self) -> str:
        """The path, and the lines above the header."""
        return f"{self.path} {self.preamble}"

    def has_context_concept(self, *concepts: str) -> bool:
        """Return whether the path or preamble denotes one of `concepts`."""
        return not lexicon.find_concepts(self.context_text).isdisjoint(concepts)

    def get_columns(self, *kinds: str) -> ColumnList:
        """Return the columns of any of `kinds`."""
        return self.columns.select_matching(lambda column: column.kind in kinds)

    @property
    def amount_columns(self) -> ColumnList:
        """The numeric columns that may be physical quantities, excluding money, stocks and rates."""
        return self.get_columns("number").reject_concepts("other", "stock").select_matching(_is_physical_amount)

    def split_adjacent_tables(self) -> list[TableProfile]:
        """Split into side-by-side tables, each starting with the same date header."""
        starts = [
            index for index, column in enumerate(self.columns) if column.text and column.text == self.columns[0].text
        ]
        if self.columns[0].kind not in DATE_KINDS or len(starts) < 2:
            return [self]
        return [
            replace(self, columns=ColumnList(self.columns[index:end]), has_adjacent_table=True)
            for index, end in itertools.pairwise([*starts, len(self.columns)])
        ]

    def has_header_concept(self, *concepts: str) -> bool:
        """Return whether any header denotes one of `concepts`."""
        return any(column.has_concept(*concepts) for column in self.columns)

    def find_label_column(self, *concepts: str) -> ColumnProfile | None:
        """Return the name or identifier column for the first of `concepts` that has one."""
        labels = self.get_columns("text", "number").reject_concepts("mass", "money", "date", "time")
        labels = labels.select_matching(lambda column: not column.unit)
        return next((column for concept in concepts for column in labels.select_concepts(concept)), None)

    def exclude_columns(self, column_refs: Sequence[str | int]) -> TableProfile:
        """Return a copy without the columns in `column_refs`."""
        return replace(self, columns=self.columns.select_matching(lambda column: column.column_ref not in column_refs))


def _is_physical_amount(column: ColumnProfile) -> bool:
    """Return true for `Amount (kg)` and `Value (kWh)`, and false for `Price per litre` and `R$/kWh`."""
    is_flow = column.has_dimension("normal flow", "actual flow") or column.has_concept("flow")
    if lexicon.is_rate(column.label) and not is_flow:
        return False
    if not column.has_concept("money"):
        return True
    words = set(lexicon.tokenize(column.text))
    if words & {"per", "por", "par", "unit"} or "/" in column.text or column.has_concept("price"):
        return False
    is_quantity = column.unit or column.has_concept("quantity") or column.has_only_concepts("value")
    return bool(is_quantity and words & {"amount", "value", "valor", "rate"})


def profile_table(table: TextTable, options: ExportMapping) -> TableProfile | None:
    """Profile `table`, or return None if it has no rows of numbers or dates."""
    if options.separator and table.file_format == "text":
        separators = [options.separator]
    else:
        separators = table.list_candidate_separators()
    for separator in separators:
        rows = list(itertools.islice(table.iter_head_rows(separator), HEAD_ROW_COUNT))
        width = _find_table_width(rows)
        rows = [replace(row, cells=row.cells[:width]) for row in rows if any(row.cells[:width])]
        type_signature = _infer_type_signature(rows)
        first_data_index = next(
            (index for index, row in enumerate(rows) if _matches_signature(row, type_signature)), None
        )
        if first_data_index is None or max(len(row.cells) for row in rows[first_data_index:]) < 2:
            continue
        headers, header_index, header_row_count = _detect_header(rows, first_data_index, type_signature)
        body = [row.cells for row in rows[first_data_index:]] + _sample_remaining_rows(
            table, rows[-1].line + rows[-1].continuation_line_count, separator
        )
        names = [header.text for header in headers]
        body = [cells for cells in body if cells != names and not _is_non_data_row(cells, type_signature)]
        columns = [
            ColumnProfile(
                header,
                _choose_column_ref(header, headers),
                [cells[column_index] if column_index < len(cells) else "" for cells in body],
            )
            for column_index, header in enumerate(headers)
            if not (header.extremum and header.text in names[:column_index])
        ]
        preamble = " ".join(cell for row in rows[:header_index][:20] for cell in row.cells)
        return TableProfile(
            table, ColumnList(columns), header_row_count, preamble, has_adjacent_table=width is not None
        )
    return None


def _find_table_width(rows: Sequence[TextRow]) -> int | None:
    """Return the index of a blank column that separates the table from an undated list with its own lines."""
    used_indexes = {index for row in rows for index, cell in enumerate(row.cells) if cell}
    date_indexes = [index for index, kind in _infer_type_signature(rows) if kind == "date"]
    if not date_indexes:
        return None
    blank_index = min(set(range(max(date_indexes), max(used_indexes))) - used_indexes, default=None)
    if blank_index and sum(not any(row.cells[:blank_index]) for row in rows) > 1:
        return blank_index
    return None


def _classify_cells(cells: Sequence[str]) -> set[tuple[int, str]]:
    kinds = ((column_index, classify_cell(cell)) for column_index, cell in enumerate(cells))
    return {
        (column_index, "date" if kind in DATE_KINDS else kind)
        for column_index, kind in kinds
        if kind not in ("text", "empty")
    }


def _infer_type_signature(rows: Sequence[TextRow]) -> set[tuple[int, str]]:
    """Return the positions at which most of the later rows hold a date, a time or a number."""
    sampled_rows = rows[len(rows) // 3 :][-60:]
    classified_rows = (_classify_cells(row.cells) for row in sampled_rows)
    row_signatures = [kinds for kinds in classified_rows if kinds]
    counts = Counter(typed_position for kinds in row_signatures for typed_position in kinds)
    return {typed_position for typed_position, count in counts.items() if count * 2 >= len(row_signatures)}


def _matches_signature(row: TextRow, type_signature: set[tuple[int, str]]) -> bool:
    matching = _classify_cells(row.cells) & type_signature
    has_date = any(kind == "date" for _, kind in matching) or all(kind != "date" for _, kind in type_signature)
    return has_date and len(matching) * 2 > len(type_signature)


def _is_non_data_row(cells: Sequence[str], type_signature: set[tuple[int, str]]) -> bool:
    if any(
        cells[column_index][:1].isdigit()
        for column_index, kind in type_signature
        if kind == "date" and column_index < len(cells)
    ):
        return False
    has_total_label = any(map(has_total_word, cells))
    return has_total_label or not _classify_cells(cells) & type_signature


def _detect_header(
    rows: list[TextRow], first_data_index: int, type_signature: set[tuple[int, str]]
) -> tuple[list[Header], int, int]:
    """Return the headers, the index of their first row, and the mapping's `header_rows`."""
    data_indexes = {column_index for column_index, _ in type_signature}

    def count_named_columns(headers: list[Header]) -> int:
        return len({header.index for header in headers if header.text} & data_indexes)

    def has_date_header(row: TextRow) -> bool:
        return any(lexicon.find_concepts(cell) & {"date", "time"} for cell in row.cells)

    candidate_indexes = [
        index
        for index in range(max(0, first_data_index - 5), first_data_index)
        if len(set(filter(None, rows[index].cells))) > 1
    ]
    for index in candidate_indexes:
        headers, extra_row_count = parse_headers(rows, index)
        # A header such as "Date, kWh" looks like a row of units below a title.
        if (
            extra_row_count
            and count_named_columns(headers) * 2 > len(data_indexes)
            and (has_date_header(rows[index]) or not has_date_header(rows[index + 1]))
        ):
            if index - 1 in candidate_indexes and _is_upper_header_row(
                rows[index - 1], rows[index], headers, data_indexes
            ):
                return parse_headers(rows, index - 1, 2)[0], index - 1, 2
            return headers, index, 1
    for index in reversed(candidate_indexes):
        headers, _ = parse_headers(rows, index)
        if (
            index - 1 in candidate_indexes
            and count_named_columns(headers)
            and _is_upper_header_row(rows[index - 1], rows[index], headers, data_indexes)
        ):
            return parse_headers(rows, index - 1, 2)[0], index - 1, 2
        if count_named_columns(headers) * 2 > len(data_indexes):
            return headers, index, 1
    return [Header(column_index, "") for column_index in range(len(rows[first_data_index].cells))], first_data_index, 0


def _is_upper_header_row(upper: TextRow, lower: TextRow, headers: list[Header], data_indexes: set[int]) -> bool:
    """Return whether `upper` names a column whose lower cell is blank, merged with it, or a duplicate."""
    if [header.text for header in headers] != lower.cells:
        return False
    pairs = enumerate(itertools.zip_longest(upper.cells, lower.cells, fillvalue=""))
    header_pairs = (
        (top, below)
        for column_index, (top, below) in pairs
        if column_index in data_indexes and classify_cell(top) == "text"
    )
    return any(
        below in ("", top) or (lower.cells.count(below) > 1 and not upper.cells[0]) for top, below in header_pairs
    )


def _sample_remaining_rows(table: TextTable, last_line: int, separator: str) -> list[list[str]]:
    step = (table.path.stat().st_size // SAMPLED_BYTES) | 1
    lines = (
        line
        for chunk in table.iter_chunks_after(last_line, separator)
        for line in chunk.data.split(b"\n")[:-1][::-step][::-1]
    )
    return [[cell.strip() for cell in split_cells(line.decode(), separator)] for line in lines if line]


def _choose_column_ref(header: Header, headers: list[Header]) -> str | int:
    if header.text:
        matches = match_headers(headers, header.text)
        if matches == [header] or (matches and all(other.extremum for other in matches)):
            return header.text
    return header.index + 1
