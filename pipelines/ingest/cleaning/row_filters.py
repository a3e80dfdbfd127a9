"""A mapping's `keep` and `drop` filters, which exclude rows that do not belong to the dataset."""

import difflib
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.columns.table_layout import TableLayout
from kilnledger.pipelines.ingest.parsers.file_reports import SPREADSHEET_ERROR_PATTERN
from kilnledger.pipelines.ingest.parsers.number_parser import strip_native_marker, try_parse_float
from kilnledger.pipelines.text import quote_value, slugify

MAX_REPORTED_VALUES = 1_000
FilterKey = Literal["keep", "drop"]


@dataclass(frozen=True)
class FilteredRows:
    """The rows of one table that `keep` or `drop` excluded because of one value."""

    file: str
    dataset: str
    key: FilterKey
    header: str
    """As spelled in the mapping."""
    value: str
    row_count: int


@dataclass
class RowFilters:
    """Applies the `keep` and `drop` filters of one table."""

    mapping: ExportMapping
    counts: Counter[str] = field(default_factory=Counter)
    """The number of excluded rows, by the reason that the report prints."""
    suspect_exclusions: list[tuple[int, str]] = field(default_factory=list)
    """Lines excluded for an empty value, a spreadsheet error, or a near match of a `keep` value."""
    _counts_by_value: Counter[tuple[FilterKey, str, str]] = field(default_factory=Counter)

    def find_excluded_rows(self, block: pl.DataFrame, layout: TableLayout, prior_mask: pl.Series) -> pl.Series:
        """Return a mask of the rows that the filters exclude, other than those in `prior_mask`."""
        excluded_mask = prior_mask
        for name, filter_values in self.mapping.drop.items():
            excluded_mask |= self._apply_filter("drop", name, filter_values, block, layout, excluded_mask)
        for name, filter_values in self.mapping.keep.items():
            excluded_mask |= self._apply_filter("keep", name, filter_values, block, layout, excluded_mask)
        return excluded_mask & ~prior_mask

    def summarize_exclusions(self, file: str) -> list[FilteredRows]:
        """Return the excluded row counts by value, most frequent first."""
        dataset = str(self.mapping.dataset)
        return [
            FilteredRows(file, dataset, *reason, row_count)
            for reason, row_count in self._counts_by_value.most_common(MAX_REPORTED_VALUES)
        ]

    def _apply_filter(
        self,
        key: FilterKey,
        name: str,
        filter_values: list[str],
        block: pl.DataFrame,
        layout: TableLayout,
        prior_mask: pl.Series,
    ) -> pl.Series:
        header = layout.find_header(name)
        if header is None:
            message = f"has no column {quote_value(name)} to filter on. Correct `{key}` in its mapping."
            raise InputError(message, "columns_missing", layout.line)
        cells = block[f"c{header.index}"].fill_null("").str.strip_chars()
        distinct_cells = cells.unique()
        if key == "drop":
            excluded_values = [cell for cell in distinct_cells if _matches_any_value(cell, filter_values)]
        else:
            excluded_values = [cell for cell in distinct_cells if not _matches_any_value(cell, filter_values)]
        excluded_mask = cells.is_in(excluded_values) & ~prior_mask
        for cell, row_count in cells.filter(excluded_mask).value_counts().sort(cells.name).iter_rows():
            self.counts[f"{header.text} = {quote_value(strip_native_marker(cell), 30)}"] += row_count
            self._counts_by_value[key, name, strip_native_marker(cell)] += row_count
            if key == "keep" and _is_probable_typo(cell, filter_values):
                self.suspect_exclusions.append((block["line"].filter(excluded_mask & (cells == cell))[0], cell))
        return excluded_mask


def _matches_any_value(cell: str, filter_values: list[str]) -> bool:
    number = try_parse_float(cell)
    if number is not None:
        return number in map(try_parse_float, filter_values)
    return slugify(cell) in map(slugify, filter_values)


def _is_probable_typo(cell: str, filter_values: list[str]) -> bool:
    is_missing = not slugify(cell) or re.match(SPREADSHEET_ERROR_PATTERN, cell)
    return bool(is_missing or difflib.get_close_matches(slugify(cell), map(slugify, filter_values), 1, 0.8))
