"""Profiling of one column of an unknown table, from its header and cells."""

import datetime as dt
import itertools
import re
import statistics
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property, lru_cache

from kilnledger.pipelines.ingest.columns import header_units, lexicon, units, vocabulary
from kilnledger.pipelines.ingest.columns.header_parser import Header
from kilnledger.pipelines.ingest.parsers import period_parser
from kilnledger.pipelines.ingest.parsers.date_parser import DateByOrder, parse_date_candidates
from kilnledger.pipelines.ingest.parsers.number_parser import NULL_TOKENS
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS

MIN_COUNTER_STEPS = 6
MIN_SERIAL_DATE, MAX_SERIAL_DATE = 32_874, 73_051
"""The years 1990 and 2100, as a spreadsheet counts days."""
DATE_KINDS = ("date", "instant", "month", "period")
_TIME_PATTERN = re.compile(r"(?i)(?<![\d:])(\d{1,2})[:h](\d{2})(?:[:.](\d{2}))?(?:[.,]\d+)?\s*(?:([ap])\.? ?m\b)?")
_NUMBER_PATTERN = re.compile(r"([+-]?(?:\d[\d.,'\s]*|[.,]\d+))(e[+-]?\d+)?\s*(\D{1,6}3?)?", re.IGNORECASE)
MERIDIEM_PATTERN = re.compile(
    "|".join(rf"(?<![^\W\d]){re.escape(word)}(?![^\W\d])" for pair in vocabulary.AM_PM for word in pair)
)
_UNIT_REFERENCE_COLUMNS = [
    EXPORT_DATASETS[dataset].columns[name]
    for dataset, names in (
        ("flare", ("flow_nm3_h", "temperature_c", "gas_pressure_kpa", "ch4_pct")),
        ("electricity", ("consumed_kwh",)),
        ("fuel", ("quantity",)),
        ("trucks", ("distance_km",)),
    )
    for name in names
]


def strip_time(cell: str) -> str:
    """Return the date part of `cell`."""
    cell = MERIDIEM_PATTERN.sub("", cell)
    time_match = _TIME_PATTERN.search(cell)
    if time_match:
        return cell[: time_match.start()].rstrip(" T_,-")
    return cell


def parse_cell_dates(cell: str) -> DateByOrder | None:
    """Return the date in `cell` under each order, in the Gregorian or Buddhist calendar."""
    return parse_date_candidates(strip_time(cell)) or parse_date_candidates(strip_time(cell), True)


def parse_cell_time(cell: str) -> dt.timedelta:
    """Return the time of day in `cell`, or zero."""
    time_match = _TIME_PATTERN.search(cell)
    if not time_match:
        return dt.timedelta()
    hour = int(time_match[1])
    if time_match[4]:
        hour = hour % 12 + {"a": 0, "p": 12}[time_match[4].lower()]
    return dt.timedelta(hours=hour, minutes=int(time_match[2]), seconds=int(time_match[3] or 0))


def estimate_cell_number(cell: str) -> float | None:
    """Parse `cell` well enough to judge its magnitude. Ingest resolves ambiguous decimal marks."""
    if not (match := _NUMBER_PATTERN.fullmatch(cell)) or (match[3] and not units.find_unit(match[3])):
        return None
    digits = re.sub(r"['\s]", "", match[1])
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}((,\d{3})+|(\.\d{3}){2,})", digits):
        digits = re.sub("[.,]", "", digits)
    try:
        return float(re.sub(r"[.,](?=.*[.,])", "", digits).replace(",", ".") + (match[2] or ""))
    except ValueError:
        return None


@lru_cache(maxsize=16384)
def classify_cell(cell: str) -> str:
    """Return one of `DATE_KINDS`, or clock, number, text or empty."""
    if cell.lower() in NULL_TOKENS:
        return "empty"
    if len(cell) > 60 or not re.search(r"\d", cell):
        return "text"
    has_time = bool(_TIME_PATTERN.search(cell))
    if has_time and re.fullmatch(r"|1899-12-3.|1900-01-0.", strip_time(cell)):
        return "clock"
    if not strip_time(cell).isdigit() and parse_cell_dates(cell):
        return "instant" if has_time else "date"
    if estimate_cell_number(cell) is not None:
        return "number"
    if has_time and parse_cell_dates(cell):
        return "instant"
    if period_parser.parse_date_range(cell):
        return "period"
    if period_parser.parse_month_range(cell):
        return "month"
    return "text"


def guess_header_unit(text: str) -> units.Unit | None:
    """Return the unit in `text`, without knowing the column's dimension."""
    text = re.sub(r"(?i)(?<![a-z])t[°º](?![cf]\b)", "temp ", text)
    spaced = re.sub(r"(?i)(?<=[a-z]{3})(kwh|mwh|kg)$", r" \1", text).replace("%", " % ")
    if any(
        all(map(units.find_unit, pair)) and not units.find_unit("/".join(pair))
        for pair in re.findall(r"(\w+)/(\w+)", text)
    ):
        return None
    detected_units = (
        units.find_unit(header_units.find_unit_in_text(spaced, column) or "") for column in _UNIT_REFERENCE_COLUMNS
    )
    return next(filter(None, detected_units), None)


@dataclass(eq=False)
class ColumnProfile:
    """The header and sampled cells of one source column."""

    header: Header
    column_ref: str | int
    """How a mapping refers to the column: by header, or by position if the header is ambiguous."""
    cells: list[str]
    """One cell per sampled row."""

    @property
    def text(self) -> str:
        """The header text, without serial numbers and time zone."""
        return self.header.clean_text

    @property
    def label(self) -> str:
        """The column's name in messages."""
        return self.header.text or f"column {self.column_ref}"

    @property
    def header_text(self) -> str:
        """The header text with its units-row cell."""
        return " ".join(filter(None, (self.text, self.header.units_row_text)))

    @cached_property
    def concepts(self) -> frozenset[str]:
        """The concepts that the header and its aliases denote."""
        return lexicon.find_concepts(" ".join((self.header_text, *self.header.aliases)))

    def has_only_concepts(self, *concepts: str) -> bool:
        """Return whether there is a header, and its words denote only `concepts`."""
        other_words = [
            word
            for word in lexicon.find_unmatched_words(self.header_text, concepts)
            if not lexicon.find_ambiguous_units(word)
        ]
        return bool(self.text) and not other_words

    def has_concept(self, *concepts: str) -> bool:
        """Return whether the header denotes one of `concepts`."""
        return not self.concepts.isdisjoint(concepts)

    @cached_property
    def non_empty_cells(self) -> list[str]:
        """The cells that are not null tokens."""
        return [cell for cell in self.cells if cell.lower() not in NULL_TOKENS]

    @cached_property
    def distinct_values(self) -> list[str]:
        """The distinct non-empty cells, in order of appearance."""
        return list(dict.fromkeys(self.non_empty_cells))

    @cached_property
    def sampled_cells(self) -> list[str]:
        """At most about 300 evenly spaced non-empty cells."""
        return self.non_empty_cells[:: len(self.non_empty_cells) // 300 + 1]

    @cached_property
    def kind(self) -> str:
        """The predominant cell kind, allowing for serial dates."""
        kinds = Counter(map(classify_cell, self.sampled_cells))
        kind = max(kinds, key=kinds.__getitem__, default="empty")
        if kind == "number" and self.has_concept("date", "time") and not self.unit:
            if all(cell[:5].isdigit() and parse_cell_dates(cell[:8]) for cell in self.sampled_cells[:9]):
                return "date"
            if MIN_SERIAL_DATE < self.median_value < MAX_SERIAL_DATE:
                return "instant"
        if kind == "date" and kinds["instant"]:
            return "instant"
        return kind

    @cached_property
    def numbers(self) -> list[float]:
        """The numeric values of `sampled_cells`."""
        return [number for number in map(estimate_cell_number, self.sampled_cells) if number is not None]

    @cached_property
    def deltas(self) -> list[float]:
        """The non-zero differences between the first rows, reversed if the file is in descending order."""
        values = list(filter(None, map(estimate_cell_number, self.non_empty_cells[:400])))
        if values and values[0] > values[-1]:
            values.reverse()
        return [later - earlier for earlier, later in itertools.pairwise(values) if later != earlier]

    @property
    def is_monotonic(self) -> bool:
        """Whether the values only increase, except for rare resets."""
        return bool(self.deltas) and sum(delta < 0 for delta in self.deltas) <= len(self.deltas) // 20

    @property
    def is_counter(self) -> bool:
        """Whether the values increase for longer than chance would explain."""
        return self.is_monotonic and len(self.deltas) >= MIN_COUNTER_STEPS

    @cached_property
    def median_value(self) -> float:
        """The median of the positive values."""
        return statistics.median([number for number in self.numbers if number > 0] or [0])

    @cached_property
    def p90_value(self) -> float:
        """The 90th percentile, as a maximum that ignores outliers."""
        return sorted(self.numbers)[len(self.numbers) * 9 // 10] if self.numbers else 0

    def has_integers_between(self, min_value: float, max_value: float) -> bool:
        """Return whether every value is an integer from `min_value` to `max_value`."""
        return self.kind == "number" and all(
            number.is_integer() and min_value <= number <= max_value for number in self.numbers
        )

    @cached_property
    def unit(self) -> units.Unit | None:
        """The unit from the header, the units row or the cells."""
        delimited_units = (
            units.find_unit(text)
            for text in (self.header.units_row_text, self.header.unit_suffix)
            if text.lower() != "in"
        )
        whole_header_unit = units.find_unit(self.text) if len(self.text) > 1 or self.text in ("L", "%") else None
        suffixes = {match[3] or "" for cell in self.sampled_cells if (match := _NUMBER_PATTERN.fullmatch(cell))}
        cell_unit = units.find_unit(suffixes.pop()) if len(suffixes) == 1 else None
        return (
            next(filter(None, delimited_units), None) or whole_header_unit or guess_header_unit(self.text) or cell_unit
        )

    def has_dimension(self, *dimensions: str) -> bool:
        """Return whether the column's unit has one of `dimensions`."""
        return bool(self.unit and self.unit.dimension in dimensions)

    def is_mostly(self, predicate: Callable[[str], object]) -> bool:
        """Return whether at least half of the sampled cells satisfy `predicate`."""
        return len(list(filter(predicate, self.sampled_cells))) * 2 >= len(self.sampled_cells)


class ColumnList(list[ColumnProfile]):
    """Column profiles, with the filters from which drafting rules are composed."""

    @property
    def first(self) -> ColumnProfile | None:
        """The leftmost column, if there is one."""
        return next(iter(self), None)

    @property
    def refs(self) -> list[str | int]:
        """Each column's reference in a mapping."""
        return [column.column_ref for column in self]

    def select_matching(self, predicate: Callable[[ColumnProfile], object]) -> ColumnList:
        """Return the columns that satisfy `predicate`."""
        return ColumnList(filter(predicate, self))

    def select_concepts(self, *concepts: str) -> ColumnList:
        """Return the columns whose header denotes one of `concepts`."""
        return self.select_matching(lambda column: column.has_concept(*concepts))

    def reject_concepts(self, *concepts: str) -> ColumnList:
        """Return the columns whose header denotes none of `concepts`."""
        return self.select_matching(lambda column: not column.has_concept(*concepts))

    def reject_columns(self, others: Collection[ColumnProfile]) -> ColumnList:
        """Return the columns that are not among `others`."""
        return self.select_matching(lambda column: column not in others)

    def prefer_concepts(self, *concepts: str) -> ColumnList:
        """Return the columns that denote one of `concepts`, or all columns if none does."""
        return self.select_concepts(*concepts) or self

    def avoid_concepts(self, *concepts: str) -> ColumnList:
        """Return the columns that denote none of `concepts`, or all columns if each does."""
        return self.reject_concepts(*concepts) or self

    def narrow_to(self, predicate: Callable[[ColumnProfile], object]) -> ColumnList:
        """Return the columns that satisfy `predicate`, or all columns if none does."""
        return self.select_matching(predicate) or self
