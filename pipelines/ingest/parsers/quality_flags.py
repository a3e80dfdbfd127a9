"""A logger's quality flag for each reading, from a Validity or Quality column."""

import itertools
import re
from dataclasses import dataclass, field

import polars as pl

from kilnledger.pipelines.config.models.export_mapping import QUALITY_DISABLED, QualityFilter
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.columns import vocabulary
from kilnledger.pipelines.ingest.columns.header_parser import Header
from kilnledger.pipelines.ingest.columns.table_layout import ColumnBinding, TableLayout
from kilnledger.pipelines.text import normalize_name, quote_value

_FLAG_HEADER_WORDS = ("validity", "quality")


@dataclass
class QualityFlagReader:
    """Applies the quality columns of one table."""

    dataset: str
    configured_filter: QualityFilter | None
    _bad_values_by_header: dict[str, set[str]] = field(default_factory=dict)
    _headers_with_good_values: set[str] = field(default_factory=set)

    def find_flagged_rows(self, block: pl.DataFrame, binding: ColumnBinding, layout: TableLayout) -> pl.Series | None:
        """Return a mask of the rows flagged bad for `binding`, or None if it has no quality column."""
        flagged_mask = None
        for header, good_values in self.find_quality_columns(binding, layout):
            cells = block[f"c{header.index}"].fill_null("")
            distinct = set(cells.unique())
            bad_values = [cell for cell in distinct if _normalize_flag(cell) not in good_values]
            self._bad_values_by_header.setdefault(header.text, set()).update(sorted(bad_values)[:100])
            if any(cell.strip() for cell in distinct.difference(bad_values)):
                self._headers_with_good_values.add(header.text)
            has_bad_value = cells.is_in(bad_values)
            if flagged_mask is None:
                flagged_mask = has_bad_value
            else:
                flagged_mask = flagged_mask | has_bad_value
        return flagged_mask

    def find_suspect_column(self) -> tuple[str, str] | None:
        """Return an inferred quality column that has no good value, with one of its unrecognized values."""
        if self.configured_filter is not None:
            return None
        known_bad_values = vocabulary.get_words("bad_quality") | {""}
        for name in sorted(self._bad_values_by_header.keys() - self._headers_with_good_values):
            for cell in sorted(self._bad_values_by_header[name]):
                flag = _normalize_flag(cell)
                if flag not in known_bad_values and "bad" not in flag:
                    return name, cell
        return None

    def find_quality_columns(self, binding: ColumnBinding, layout: TableLayout) -> list[tuple[Header, frozenset[str]]]:
        """Return each quality column that applies to `binding`, with the values that mean good."""
        if self.configured_filter == QUALITY_DISABLED:
            return []
        if self.configured_filter:
            header = layout.find_header(str(self.configured_filter.header))
            if header:
                return [(header, frozenset(map(_normalize_flag, self.configured_filter.good)))]
            raise InputError(
                f"has no column {quote_value(self.configured_filter.header)}. Correct `quality` in its mapping."
            )
        header_stems = ("", binding.header.key, binding.header.stem) if binding.header else ()
        stems = (*header_stems, *vocabulary.get_column_stems(self.dataset, binding.column))
        flag_columns = []
        for header, flag in itertools.product(layout.headers, _FLAG_HEADER_WORDS):
            if flag not in header.key or header.key.replace(flag, "", 1) not in stems:
                continue
            if flag == "quality":
                flag_columns.append((header, vocabulary.get_words("good_quality") | {""}))
            else:
                flag_columns.append((header, frozenset("1")))
        return flag_columns


def _normalize_flag(cell: str) -> str:
    flag = normalize_name(re.sub(r"(?<=\d)[.,]0+$", "", cell.strip()))
    if cell.strip().startswith("-"):
        return f"{flag}-"
    return flag
