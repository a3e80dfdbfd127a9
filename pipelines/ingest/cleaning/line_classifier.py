"""Classification of the lines that are not data rows: repeated headers, titles, blank lines and totals."""

import itertools
import re
from dataclasses import dataclass, field

import polars as pl

from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.cleaning import total_rows
from kilnledger.pipelines.ingest.columns import vocabulary
from kilnledger.pipelines.ingest.columns.header_parser import has_data_cell
from kilnledger.pipelines.ingest.columns.header_search import HeaderNotFoundError, detect_layout
from kilnledger.pipelines.ingest.columns.table_layout import TableLayout
from kilnledger.pipelines.ingest.readers.line_parser import TextRow
from kilnledger.pipelines.text import normalize_name, slugify
from kilnledger.validation.schemas.dataset_spec import Dataset

MAX_CLASSIFIED_LINES = 50_000
"""Per block. Beyond this the file is malformed, and the remaining lines are reported as unreadable rows."""
MAX_UNLABELLED_TOTALS = 20
FREE_TEXT_COLUMNS = {"reason", "was", "becomes", "approved_by", "file"}
_BLANK_PATTERN = r"^[\s\-–—=_]*$"


@dataclass
class LineClassification:
    """The non-data lines of one block, by kind."""

    skipped_lines: list[int] = field(default_factory=list)
    text_rows: list[TextRow] = field(default_factory=list)
    """Lines of prose among the data. They are skipped and reported."""
    totals: dict[int, total_rows.TotalKind] = field(default_factory=dict)
    """The lines that are, or may be, totals."""
    next_layout: TableLayout | None = None
    next_header_line: int = 0


def classify_lines(
    block: pl.DataFrame, undated_mask: pl.Series, layout: TableLayout, dataset: Dataset, mapping: ExportMapping
) -> LineClassification:
    """Classify the non-data lines of `block`, up to the first header that differs from `layout`.

    `undated_mask` marks the lines without a parseable date.
    """
    classification = LineClassification()
    if dataset.is_log and not undated_mask.any():
        return classification
    cells, candidate_mask = pl.exclude("line", "is_undated", "row_index"), undated_mask
    if not dataset.is_log:
        has_summary_word = pl.any_horizontal(cells.str.contains(total_rows.SUMMARY_WORD_PATTERN)).fill_null(False)
        candidate_mask = undated_mask | block.select_seq(has_summary_word).to_series()
    if not candidate_mask.any():
        return classification
    lines = block.with_columns(is_undated=undated_mask).with_row_index("row_index").filter(candidate_mask)
    blank_mask = lines.select(pl.all_horizontal(cells.str.contains(_BLANK_PATTERN).fill_null(True))).to_series()
    classification.skipped_lines = lines["line"].filter(blank_mask).to_list()
    dated_line_count = int((~undated_mask).sum())
    is_category = _is_summary_word_a_category(int((~lines["is_undated"]).sum()), dated_line_count, mapping)
    header_end_line, layout_cache = 0, {}
    for row_index, line, *raw_cells, is_undated in lines.filter(~blank_mask).head(MAX_CLASSIFIED_LINES).iter_rows():
        row = _build_row(line, raw_cells)
        if line <= header_end_line:
            classification.skipped_lines.append(line)
        elif is_undated and _resembles_header(row, layout):
            candidate_rows = [_build_row(number, rest) for number, *rest in block.slice(row_index, 5).iter_rows()]
            candidate_rows = [other for other in candidate_rows if any(other.cells)]
            key = tuple(() if has_data_cell(other.cells) else tuple(other.cells) for other in candidate_rows)
            if key not in layout_cache:
                layout_cache[key] = _parse_repeated_header(candidate_rows, layout, dataset, mapping)
            header_layout = layout_cache[key]
            if header_layout and _get_header_signature(header_layout) != _get_header_signature(layout):
                classification.next_layout, classification.next_header_line = header_layout, line
                break
            if header_layout:
                header_end_line = candidate_rows[len(header_layout.preamble_rows) - 1].line
            classification.skipped_lines.append(line)
        elif is_undated:
            _classify_undated_line(row, layout, classification)
        else:
            _classify_dated_line(row, layout, dataset, None if is_category else mapping, classification)
    undated_lines = [line for line, kind in classification.totals.items() if kind == "undated"]
    if dataset.is_log or len(undated_lines) > max(MAX_UNLABELLED_TOTALS, dated_line_count / 2):
        # A log has no totals, and a total sums at least two rows, so these are data rows without a date.
        for line in undated_lines:
            del classification.totals[line]
    return classification


def _is_summary_word_a_category(summary_line_count: int, dated_line_count: int, mapping: ExportMapping) -> bool:
    """Return whether a word such as Total is in most dated lines, or may be a tag or a filter's value."""
    if summary_line_count * 2 > dated_line_count or mapping.long:
        return True
    filter_values = itertools.chain(*mapping.keep.values(), *mapping.drop.values())
    return any(map(total_rows.parse_total_label, filter_values))


def _build_row(line: int, cells: list[str | None]) -> TextRow:
    return TextRow(line, [(cell or "").strip() for cell in cells])


def _get_header_signature(layout: TableLayout) -> list[tuple[int, str, str]]:
    return [(header.index, header.text, header.units_row_text) for header in layout.headers if header.text]


def _resembles_header(row: TextRow, layout: TableLayout) -> bool:
    if not layout.preamble_rows or has_data_cell([cell for cell in row.cells if cell not in layout.preamble_rows[-1]]):
        return False
    names = {normalize_name(header.text) for header in layout.headers} | set(map(normalize_name, layout.bindings))
    return sum(normalize_name(cell) in names for cell in row.cells if normalize_name(cell)) >= 2


def _parse_repeated_header(
    rows: list[TextRow], layout: TableLayout, dataset: Dataset, mapping: ExportMapping
) -> TableLayout | None:
    try:
        return detect_layout(iter(rows), dataset, mapping)
    except HeaderNotFoundError as error:
        if any(_drop_empty_cells(rows[0].cells) == _drop_empty_cells(cells) for cells in layout.preamble_rows):
            return None
        raise InputError(f"has a new header that {error}", error.code, rows[0].line) from None


def _drop_empty_cells(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _get_bound_cells(row: TextRow, layout: TableLayout, *kinds: str) -> list[str]:
    bound = [binding for binding in layout.get_bindings(*kinds) if binding.column.name not in FREE_TEXT_COLUMNS]
    return _drop_empty_cells(
        [
            row.cells[binding.header.index]
            for binding in bound
            if binding.header and binding.header.index < len(row.cells)
        ]
    )


def _get_category_cells(row: TextRow, layout: TableLayout) -> list[str]:
    bound = (binding for binding in layout.get_bindings("text") if binding.column.name in total_rows.CATEGORY_COLUMNS)
    return _drop_empty_cells([row.cells[binding.headers[0].index] for binding in bound])


def _classify_dated_line(
    row: TextRow,
    layout: TableLayout,
    dataset: Dataset,
    mapping: ExportMapping | None,
    classification: LineClassification,
) -> None:
    """Classify a line that may be a total dated by a merged cell or sheet name.

    Without `mapping`, only explicit labels count.
    """
    cells = _drop_empty_cells(row.cells)
    has_number = any(has_data_cell([cell]) for cell in _get_bound_cells(row, layout, "number"))
    # A correction, or a row with a ticket number, is a data row regardless of any label.
    ticket = layout.bindings.get("ticket")
    has_ticket = ticket and ticket.header and re.search(r"\d", row.cells[ticket.header.index])
    is_record = has_ticket or dataset.name == "corrections"
    if has_number and total_rows.is_explicit_total(cells, _get_bound_cells(row, layout, "text")):
        if not is_record:
            classification.totals[row.line] = "labelled"
    elif not layout.date_binding and normalize_name(cells[0]) in vocabulary.get_words("statistics"):
        classification.skipped_lines.append(row.line)
    elif has_number and mapping and not is_record:
        kind = total_rows.classify_ambiguous_label(cells, layout, dataset, mapping)
        is_average = any(normalize_name(cell) in ("average", "mean") for cell in cells)
        if kind:
            classification.totals[row.line] = kind
        elif is_average and (dataset.is_credited or dataset.name == "moisture"):
            classification.skipped_lines.append(row.line)


def _classify_undated_line(row: TextRow, layout: TableLayout, classification: LineClassification) -> None:
    cells = _drop_empty_cells(row.cells)
    has_number = any(has_data_cell([cell]) for cell in _get_bound_cells(row, layout, "number"))
    identifying_cells = _get_bound_cells(row, layout, "text", "date", "instant")
    label = next((cell for cell in cells if re.search(r"[^\W\d]{3}", cell)), "")
    # "Total trips" and "Total cost" sum something other than a mapped column.
    names_other_sum = not vocabulary.get_words("other_sums").isdisjoint(slugify(label).split("_"))
    if total_rows.has_total_word(label) and not names_other_sum:
        classification.totals[row.line] = "labelled"
    elif (
        total_rows.has_total_word(label)
        or normalize_name(label) in vocabulary.get_words("statistics")
        or _is_layout_line(row, layout, has_number=has_number)
    ):
        classification.skipped_lines.append(row.line)
    elif has_number and len(identifying_cells) == len(_get_category_cells(row, layout)):
        classification.totals[row.line] = "undated"
    elif not has_number and len(cells) <= 3 and _is_prose(cells[0]) and len(identifying_cells) <= 2:
        classification.skipped_lines.append(row.line)
        classification.text_rows.append(row)


def _is_layout_line(row: TextRow, layout: TableLayout, *, has_number: bool) -> bool:
    """Return whether `row` has no mapped cell, repeats a title, or is an unused line of a form."""
    cells = _drop_empty_cells(row.cells)
    if cells[0] == "TOA5" or not _get_bound_cells(row, layout, "text", "date", "instant", "number"):
        return True
    titles = [preamble_cells[0] for preamble_cells in map(_drop_empty_cells, layout.preamble_rows) if preamble_cells]
    if cells[0] in titles and not has_number:
        return True
    # A 31-line monthly form has unused lines in shorter months.
    is_dated_by_sheet = layout.date_binding is not None and None in layout.date_binding.joined_headers
    return is_dated_by_sheet and cells in (["29"], ["30"], ["31"])


def _is_prose(cell: str) -> bool:
    if re.search(r"[;|\t]|,\S.*,\S|^\d+[-/.]\w+[-/.]\d", cell):
        return False
    words = slugify(cell).split("_")
    has_several_words = len(words) > 1 and " " in cell and bool(re.search(r"[^\W\d]{3}", cell))
    return has_several_words or cell.endswith(":") or words[0] in vocabulary.MONTHS
