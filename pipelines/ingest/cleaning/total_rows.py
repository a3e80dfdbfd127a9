"""Detection of total rows, by their label or their arithmetic, and reconciliation with the rows that they sum."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.ingest.columns import units, vocabulary
from kilnledger.pipelines.ingest.columns.table_layout import TableLayout
from kilnledger.pipelines.ingest.parsers.file_reports import SPREADSHEET_ERROR_PATTERN, SPREADSHEET_ERROR_REASON
from kilnledger.pipelines.ingest.parsers.number_parser import strip_native_marker
from kilnledger.pipelines.text import normalize_name, slugify
from kilnledger.validation.schemas.dataset_spec import Dataset

type TotalKind = Literal["labelled", "undated", "dated"]
"""A labelled line is always a total. An undated or a dated candidate is one only if it equals a sum of rows."""

ADDITIVE_COLUMN_SUFFIXES = ("_t", "_kg", "_g", "_km", "consumed_kwh", "generated_kwh", "quantity")
CATEGORY_COLUMNS = ("unit", "fuel", "cargo", "material", "meter_id")
"""A file may have a subtotal for each value of these columns."""
EXCLUSION_COLUMNS = ("_filtered", "_mapping_filtered", "_invalid")
"""Optional masks of the rows that are not counted, that the mapping leaves out, and that are void or cancelled."""
MAX_SUBTOTALS = 40
"""The number of subtotals that one total may span, unless it spans the whole table."""
SUM_TOLERANCE = 0.005
"""The absolute difference up to which an unlabelled row equals a sum."""
_TOTAL_WORDS = vocabulary.get_words("totals")
SUMMARY_WORD_PATTERN = f"(?i)(^|[^a-z])({'|'.join(sorted(_TOTAL_WORDS))}|average|mean|m[eé]dia)([^a-z]|$)"
_UNAMBIGUOUS_LABEL_PATTERN = re.compile(r"subtota\w+|(daily|monthly|grand)total|total(d[eou]\w+|geral|general|harian)")
_GROUPING_WORDS = {
    *("day", "daily", "week", "weekly", "month", "monthly", "shift", "batch", "lot"),
    *("dia", "mes", "lote", "jour"),
}
"""Words for the group that a total covers."""
_STOP_WORDS = {"for", "of", "the", "de", "do", "del", "du"}


def has_total_word(cell: str) -> bool:
    """Return whether any word of `cell` means total."""
    return not _TOTAL_WORDS.isdisjoint(slugify(cell).split("_"))


def parse_total_label(cell: str) -> set[str]:
    """Return the words of a label such as `Day total` or `Total B12`, or an empty set for `Total Energies`."""
    if not has_total_word(cell):
        return set()
    words = set(slugify(cell).split("_"))
    for word in words - _TOTAL_WORDS - _GROUPING_WORDS - _STOP_WORDS - vocabulary.MONTHS.keys():
        is_code = len(word) < 2 or re.search(r"\d", word)
        if not (is_code or units.find_unit(word)):
            return set()
    return words


def is_explicit_total(cells: Sequence[str], bound_text_cells: Sequence[str]) -> bool:
    """Return whether a dated line has a label such as `Subtotal`, or a bare `Total` in a mapped text column."""
    if any(normalize_name(cell) in _TOTAL_WORDS for cell in bound_text_cells):
        return True
    return any(_UNAMBIGUOUS_LABEL_PATTERN.fullmatch(normalize_name(cell)) for cell in cells)


def classify_ambiguous_label(
    cells: Sequence[str], layout: TableLayout, dataset: Dataset, mapping: ExportMapping
) -> TotalKind | None:
    """Classify a dated line whose non-empty `cells` may have a label such as `Day total`."""
    label_words = next(filter(None, map(parse_total_label, cells)), None)
    if not label_words:
        return None
    if dataset.is_credited or (not layout.date_binding and parse_total_label(cells[0])):
        return "labelled"
    # Total is also a fuel company.
    may_be_supplier = dataset.name == "fuel" and not label_words & _GROUPING_WORDS
    if may_be_supplier or mapping.keep or mapping.drop:
        return None
    return "dated"


def find_labelled_lines(block: pl.DataFrame, dataset: Dataset) -> pl.Series:
    """Return a mask of the lines with a label such as `Total`, `Day total` or `Average`."""
    label_mask = pl.repeat(False, block.height, eager=True)
    for cells in block.drop("line"):
        candidate_cells = cells.filter(cells.str.contains(SUMMARY_WORD_PATTERN)).unique()
        labels = [cell for cell in candidate_cells if _is_summary_label(cell, dataset)]
        if labels:
            label_mask |= cells.is_in(labels).fill_null(False)
    return label_mask


def _is_summary_label(cell: str, dataset: Dataset) -> bool:
    # Where an extra row would earn credits, any cell that starts with a total word counts, such as `Total north yard`.
    if dataset.is_credited and slugify(cell).split("_")[0] in _TOTAL_WORDS:
        return True
    if parse_total_label(cell) or _UNAMBIGUOUS_LABEL_PATTERN.fullmatch(normalize_name(cell)):
        return True
    return normalize_name(cell) in vocabulary.get_words("statistics")


def find_summing_rows(amounts: pl.Series, candidate_mask: pl.Series, group_keys: Sequence[pl.Series] = ()) -> pl.Series:
    """Return a mask of the candidates whose amount is the sum of two or more other rows.

    Those are the rows since the previous candidate, all the rows above, or the other rows with the same value in one
    of `group_keys`.
    """
    rows = pl.DataFrame({"amount": amounts, "is_candidate": candidate_mask})
    amount, is_candidate = pl.col("amount"), pl.col("is_candidate")
    sums_group = ((amount.sum() - 2 * amount).abs() < SUM_TOLERANCE) & (amount.count() > 2)
    data_amount = pl.when(~is_candidate).then(amount)
    is_total = sums_group.over(is_candidate.cum_sum().shift(fill_value=0))
    for summed_amount in (data_amount.fill_null(0).cum_sum(), amount.cum_sum() - amount):
        is_total |= ((summed_amount - amount).abs() < SUM_TOLERANCE) & (amount.cum_count() > 2)
    for index, keys in enumerate(group_keys):
        rows = rows.with_columns(keys.alias(f"key_{index}"))
        is_total |= sums_group.over(f"key_{index}")
    return rows.select((is_candidate & is_total & (amount > 0)).fill_null(False)).to_series()


@dataclass(frozen=True, eq=False)
class TotalRow:
    """A line that is, or may be, a total."""

    line: int
    kind: TotalKind
    block: pl.DataFrame
    """The block of raw cells that contains the line."""
    layout: TableLayout

    @property
    def is_labelled(self) -> bool:
        """Whether the line is a total whatever its value."""
        return self.kind == "labelled"

    @property
    def row(self) -> pl.DataFrame:
        """The line's raw cells, as a one-row frame."""
        return self.block.slice(self.block["line"].search_sorted(self.line), 1)

    def get_additive_texts(self) -> dict[str, str]:
        """Return the text of each non-empty cell that may be a sum, by column."""
        cells = self.row.row(0, named=True)
        texts = {}
        for binding in self.layout.get_bindings("number"):
            text = (cells[binding.block_column] or "").strip()
            if text and binding.column.name.endswith(ADDITIVE_COLUMN_SUFFIXES):
                texts[binding.column.name] = text
        return texts

    def has_category(self) -> bool:
        """Return whether the line has a value in one of `CATEGORY_COLUMNS`."""
        bound = (binding for binding in self.layout.get_bindings("text") if binding.column.name in CATEGORY_COLUMNS)
        return any((self.row[binding.block_column][0] or "").strip() for binding in bound)

    def find_matching_line_groups(self) -> list[set[int]]:
        """Return the lines that share a word with this one, such as `KG` in `Total KG`, by column and in all."""
        number_columns = [binding.block_column for binding in self.layout.get_bindings("number")]
        texts = self.block.drop("line", *number_columns).select(pl.col(pl.String))
        if not texts.width:
            return []
        own_cells = {slugify(cell) for cell in self.row.select(texts.columns).row(0) if cell}
        words = own_cells.union(*(cell.split("_") for cell in own_cells)) - {""}
        groups = []
        for cells in texts:
            matching_cells = [cell for cell in cells.drop_nulls().unique() if slugify(cell) in words]
            lines = set(self.block["line"].filter(cells.is_in(matching_cells))) - {self.line}
            if lines:
                groups.append(lines)
        if len(groups) > 1:
            groups.append(set.intersection(*groups))
        return groups


@dataclass(frozen=True)
class TotalMismatch:
    """How a total differs from its rows."""

    line: int
    description: str
    column: str | None = None
    difference: float = 0
    """The total less the sum of its rows, in the unit of `column`."""
    summed_lines: Sequence[int] = ()


@dataclass
class Reconciliation:
    """The outcome of comparing a table's totals with its rows."""

    mismatches: list[TotalMismatch] = field(default_factory=list)
    """The labelled totals that equal no sum."""
    data_rows: list[TotalRow] = field(default_factory=list)
    """The unlabelled candidates that equal no sum, and are therefore data rows."""


def reconcile_totals(
    totals: Sequence[TotalRow], frames: Sequence[pl.DataFrame], unchecked_lines: Collection[int]
) -> Reconciliation:
    """Compare each of `totals` with the rows that it may sum, except for those on `unchecked_lines`.

    `frames` hold both rows and totals. A total may leave out the rows that `EXCLUSION_COLUMNS` mark.
    """
    reconciliation = Reconciliation()
    total_lines = [total.line for total in totals]
    for total in totals:
        if total.line in unchecked_lines:
            continue
        frame = next(frame for frame in frames if total.line in frame["source_line"])
        mismatch = _find_mismatch(total, frame, total_lines)
        if mismatch and total.is_labelled:
            reconciliation.mismatches.append(mismatch)
        elif mismatch:
            total_lines.remove(total.line)
            reconciliation.data_rows.append(total)
    return reconciliation


def _find_mismatch(total: TotalRow, frame: pl.DataFrame, total_lines: list[int]) -> TotalMismatch | None:
    line = pl.col("source_line")
    values = frame.filter(line == total.line).row(0, named=True)
    rows = frame.filter(~line.is_in(total_lines))
    texts = total.get_additive_texts()
    for column, text in texts.items():
        total_value = values.get(column)
        if re.match(SPREADSHEET_ERROR_PATTERN, text) and text.strip("#"):
            return TotalMismatch(total.line, f"gives {column} as {text}, {SPREADSHEET_ERROR_REASON}")
        if total_value is None or (total_value == 0 and not total.is_labelled and not total.has_category()):
            continue
        if any(
            _matches_aggregate(total, total_value, text, subset[column].drop_nulls(), min_row_count)
            for subset, min_row_count in _iter_candidate_subsets(rows, total, total_lines)
        ):
            continue
        summed_rows = rows.filter(_list_line_ranges(rows, total.line, total_lines)[0])
        if not summed_rows[column].sum():
            # A grand total has no rows between it and the last subtotal.
            summed_rows = rows.filter(line < total.line)
        row_sum = summed_rows[column].sum()
        description = f"gives {column} as {total_value:,.10g}, but its rows add up to {row_sum:,.10g}"
        return TotalMismatch(
            total.line, description, column, total_value - row_sum, summed_rows["source_line"].to_list()
        )
    if total.is_labelled or any(values.get(column) is not None for column in texts):
        return None
    return TotalMismatch(total.line, "has no number")


def _matches_aggregate(total: TotalRow, total_value: float, text: str, values: pl.Series, min_row_count: int) -> bool:
    """Compare `total_value` with the sum of `values`. A labelled total may also be a row count or a mean distance."""
    if total.is_labelled and total_value == len(values):
        return True
    if not total.is_labelled and len(values) < min_row_count:
        return False
    aggregates = [float(values.sum())]
    if total.is_labelled and values.name.endswith("_km"):
        aggregates.append(aggregates[0] / max(1, len(values)))
    tolerance = _compute_tolerance(total_value, text, len(values))
    return any(abs(aggregate - total_value) <= tolerance for aggregate in aggregates)


def _list_line_ranges(rows: pl.DataFrame, total_line: int, total_lines: list[int]) -> list[pl.Expr]:
    """Return a predicate back to each earlier total, nearest first. A total above all rows spans them all."""
    line = pl.col("source_line")
    if rows.filter(line < total_line).is_empty():
        return [line > total_line]
    earlier_lines = [other for other in reversed(total_lines) if other < total_line]
    return [line.is_between(start, total_line) for start in (*earlier_lines[:MAX_SUBTOTALS], 0)]


def _iter_candidate_subsets(
    rows: pl.DataFrame, total: TotalRow, total_lines: list[int]
) -> Iterator[tuple[pl.DataFrame, int]]:
    """Yield each subset that `total` may sum, with the minimum row count for an unlabelled total."""
    line_ranges = _list_line_ranges(rows, total.line, total_lines)
    # An unlabelled line that names a fuel or a unit may be a data row with a missing date.
    may_be_undated_row = total.kind == "undated" and total.has_category()
    if may_be_undated_row:
        line_ranges = line_ranges[-1:]
    else:
        for line_range in line_ranges:
            for subset in _iter_range_subsets(rows.filter(line_range)):
                yield subset, 2
    # Among totals for each unit, one unit may have only one row.
    min_row_count = 1 if len(total_lines) > 1 else 2
    for group in total.find_matching_line_groups():
        group_rows = rows.filter(pl.col("source_line").is_in(list(group)))
        if may_be_undated_row and (group_rows["source_line"] > total.line).any():
            continue
        for line_range in line_ranges:
            yield group_rows.filter(line_range), min_row_count


def _iter_range_subsets(rows: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """Yield `rows`, those on each side of each exclusion, and those of each category."""
    yield rows
    exclusions = [pl.col(name).fill_null(False) for name in EXCLUSION_COLUMNS if name in rows.columns]
    if len(exclusions) > 1:
        exclusions.append(pl.any_horizontal(exclusions))
    for is_excluded in exclusions:
        yield from rows.with_columns(_is_excluded=is_excluded).partition_by("_is_excluded")
    for category in sorted(set(CATEGORY_COLUMNS) & set(rows.columns)):
        yield from rows.partition_by(category)


def _compute_tolerance(total_value: float, text: str, row_count: int) -> float:
    """Return half of the total's last digit, plus the error from rounding each row to two or more decimals."""
    text = strip_native_marker(text)
    digits = int(re.sub(r"[^0-9]", "", text)[:15] or 0)
    error_in_last_digits = 0.5
    if re.search(r"[.,]\d\d$", text):
        error_in_last_digits += math.sqrt(row_count) / 2
    return abs(total_value) * max(error_in_last_digits / max(digits, 1), 1e-9) + 1e-9
