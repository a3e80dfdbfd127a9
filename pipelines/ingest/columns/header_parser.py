"""Parsing of a table's one to four header lines into one `Header` per column."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from kilnledger.pipelines.ingest.columns import factor_patterns, units, vocabulary
from kilnledger.pipelines.ingest.readers.line_parser import TextRow
from kilnledger.pipelines.text import normalize_name

UNIT_COLUMN_KEYS = {"unit", "units", "unidade", "unidad", "unite", "satuan"}
_LOGGER_SERIAL_PATTERN = re.compile(
    r"[\s,]*[(\[]?(?:(?:LGR|SEN) S/N|#\d{5}).*|\s*\(\d{6,}\)$|\s+c:\d[\d ]*$|^Ch: ?\d+ - "
)
"""The serial numbers or channel that a HOBO logger adds to a column name."""
_FULLWIDTH_PUNCTUATION = str.maketrans("（）［］【】，％", "()[][],%")
_UTC_OFFSET_PATTERN = re.compile(
    r"[\s,(\[]*\b(?:GMT|UTC)\s*(?:([+-])\s*(\d{1,2})(?::?(\d{2}))?)?[)\]]?\s*$", re.IGNORECASE
)
_UNIT_SUFFIX_PATTERN = re.compile(r"(.+?)\s*(?:[(\[](.+)[)\]]|,\s*(\S.*))$")
_EXTREMUM_PATTERN = re.compile(r"(.+?)[\s_.(\[-]+(min|max)\b[)\]]?(.*)", re.IGNORECASE)
_EXTREMUM_ALIASES = {"min": "min", "minimum": "min", "max": "max", "maximum": "max"}
_CHANNEL_LABELS = ("tag", "tagno", "tagid", "tagcomment", "tagname", "ch", "chid", "channel")
_TIME_OF_DAY_PATTERN = re.compile(r"(1899-12-3. )?[0-9]{1,2}[:h][0-9]{2}")
_TIME = r"[0-9]{1,2}(?:[:h][0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?|\.[0-9]{2})"
_MERIDIEM = r"[ap]\.? ?m\.?"
TIME_RANGE_PATTERN = (
    rf"(?P<start>{_TIME})\s*?(?P<start_half>{_MERIDIEM})?"
    r"(?P<dash>\s*(?:[-‐‑‒–—―−－~〜～/]+|\.\.+)\s*|\s+(?:(?:to|until|a|à|às|as|até|ate|hasta|bis|s/d)\s+)?)"
    rf"(?P<end_day>[0-9]+[-/. ]\w+[-/. ][0-9]+[\sT,]+)?(?P<end>{_TIME})\s*(?P<end_half>{_MERIDIEM})?"
)
_NUMBER_WITH_UNIT_PATTERN = re.compile(r"\s*[+-]?[\d.,' ]*\d(?:e0)?\s*([^\d\s.,].{0,11}?)\s*")
_DATA_CELL_PATTERN = re.compile(r"[+-]?[\d.,]*\d[\d.,]*(e[+-]?\d+%?)?$|\d+[-/.]\w+[-/.]\d+", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    """The header of one source column."""

    index: int
    text: str
    units_row_text: str = ""
    """This column's cell in the units row."""
    extremum: str | None = None
    """min or max, where a recorder logs both."""
    aliases: tuple[str, ...] = ()
    sample: str = field(default="", compare=False)
    """The first non-empty cell below the header."""
    raw_units_text: str = ""
    """The cell in the units row, with any factor."""

    @cached_property
    def clean_text(self) -> str:
        """The text without a logger's serial numbers, a time zone and a factor."""
        text = _UTC_OFFSET_PATTERN.sub("", _LOGGER_SERIAL_PATTERN.sub("", self.text.translate(_FULLWIDTH_PUNCTUATION)))
        return _remove_factor(text) or self.text

    @cached_property
    def text_without_seconds(self) -> str:
        """The text without the seconds that a workbook appends to a time of day."""
        return re.sub(r"(?<=\d\d:\d\d):00$", "", self.text)

    @cached_property
    def key(self) -> str:
        """The normalized text, for comparison."""
        return units.normalize_unit_key(self.clean_text)

    @cached_property
    def stem(self) -> str:
        """The normalized text without its unit suffix."""
        match = _UNIT_SUFFIX_PATTERN.fullmatch(self.clean_text)
        if match:
            return units.normalize_unit_key(match[1])
        return self.key

    @cached_property
    def unit_suffix(self) -> str:
        """The text in trailing brackets or after a comma, unless it names a statistic."""
        match = _UNIT_SUFFIX_PATTERN.fullmatch(self.clean_text)
        text = (match[2] or match[3]) if match else ""
        if normalize_name(text) in vocabulary.get_words("statistics"):
            return ""
        return text

    @property
    def offset_minutes(self) -> int | None:
        """The UTC offset in the header or units row, if any."""
        offset = _UTC_OFFSET_PATTERN.search(_LOGGER_SERIAL_PATTERN.sub("", self.text)) or _UTC_OFFSET_PATTERN.search(
            self.units_row_text
        )
        if not offset:
            return None
        return (int(offset[2] or 0) * 60 + int(offset[3] or 0)) * (-1 if offset[1] == "-" else 1)

    @property
    def has_time_values(self) -> bool:
        """Whether its cells are times of day, without a date."""
        return bool(_TIME_OF_DAY_PATTERN.match(self.sample)) or self.has_time_range_values

    @property
    def has_time_range_values(self) -> bool:
        """Whether its cells are ranges of times, such as 07:00-07:59, without a date."""
        times = re.fullmatch(TIME_RANGE_PATTERN, self.sample, re.IGNORECASE)
        return bool(times and times["dash"].strip())

    @property
    def sample_unit(self) -> str:
        """The unit that the first cell gives after its number, as in 561 Nm³/h."""
        match = _NUMBER_WITH_UNIT_PATTERN.fullmatch(self.sample)
        if match and units.find_unit(match[1]):
            return match[1]
        return ""

    @property
    def has_date_values(self) -> bool:
        """Whether its cells are dates, and not numbers such as 1.200.500 or 1.20.500."""
        return bool(re.match(r"\d+[-/. ](\d\d?|[^\W\d]+)[-/. ](\d{4}|\d\d?)(?!\d)", self.sample))

    @property
    def has_date_range_values(self) -> bool:
        """Whether its cells hold two dates."""
        return len(re.findall(r"\d+[-/. ]\w+[-/. ]\d+", self.sample)) == 2

    @property
    def has_interval_values(self) -> bool:
        """Whether its cells hold a date with a range of times on that same date."""
        if not self.has_date_values:
            return False
        times = re.search(rf"[\sT,]+{TIME_RANGE_PATTERN}", self.sample, re.IGNORECASE)
        return bool(times and ":" in times["start"] and self.sample.startswith((times["end_day"] or "").strip("T, ")))

    def score_match(self, name: str) -> int:
        """Score how well a mapping's `name` matches this header, from 0 (no match) to 3 (exact)."""
        name_key = units.normalize_unit_key(name)
        extremum_match = _EXTREMUM_PATTERN.fullmatch(self.clean_text)
        loose_keys = [
            self.stem,
            *map(units.normalize_unit_key, (self.text_without_seconds, *self.aliases)),
            units.normalize_unit_key(extremum_match[1]) if extremum_match else "",
        ]
        if name.strip() == self.text:
            return 3
        if not name_key:
            return 0
        if name_key in (units.normalize_unit_key(self.text), self.key):
            return 2
        return int(name_key in loose_keys)


def has_data_cell(cells: Sequence[str]) -> bool:
    """Return whether any of `cells` is a number or a date."""
    return any(_DATA_CELL_PATTERN.match(cell) for cell in cells)


def is_channel_label_row(row: TextRow) -> bool:
    """Return whether `row` is a recorder's preamble line of channel names."""
    return normalize_name(next(filter(None, row.cells), "")) in _CHANNEL_LABELS


def parse_headers(rows: Sequence[TextRow], row_index: int, header_row_count: int = 1) -> tuple[list[Header], int]:
    """Parse the header that starts at `row_index`, and return it with the number of further rows that it spans."""
    headers, extra_row_count = _parse_header_rows(rows, row_index, header_row_count)
    return attach_samples(
        headers, rows[row_index + extra_row_count + 1 : row_index + extra_row_count + 4]
    ), extra_row_count


def attach_samples(headers: list[Header], rows: Sequence[TextRow]) -> list[Header]:
    """Return `headers`, each with its first non-empty cell in `rows` as the sample."""
    cells = {index: cell for row in reversed(rows) for index, cell in enumerate(row.cells) if cell}
    return [replace(header, sample=cells.get(header.index, "")) for header in headers]


def _merge_header_rows(rows: Sequence[TextRow]) -> list[Header]:
    """Join header rows. A blank upper cell repeats its left neighbour, and a cell merged over two rows counts once."""
    headers: list[Header] = []
    upper = [""] * len(rows)
    for index, cells in enumerate(itertools.zip_longest(*(row.cells for row in rows), fillvalue="")):
        upper = [
            cell or (left if any(cells[level:]) else "")
            for level, (cell, left) in enumerate(zip(cells, upper, strict=True))
        ]
        text = " ".join(dict.fromkeys(filter(None, upper)))
        headers.append(Header(index, text, extremum=_parse_extremum(text), aliases=(cells[-1], " ".join(upper))))
    return headers


def _parse_header_rows(rows: Sequence[TextRow], row_index: int, header_row_count: int) -> tuple[list[Header], int]:
    if header_row_count == 1:
        recorder_headers = _parse_recorder_headers(rows, row_index)
        if recorder_headers:
            return recorder_headers, 0
    header_rows = rows[row_index : row_index + header_row_count]
    headers = _merge_header_rows(header_rows)
    extra_row_count = len(header_rows) - 1
    for next_row in rows[row_index + header_row_count : row_index + header_row_count + 3]:
        # Ignore a name that is repeated because its cell is merged over the header rows.
        row = replace(
            next_row,
            cells=[
                "" if header_rows[-1].cells[index : index + 1] == [lower_cell] else lower_cell
                for index, lower_cell in enumerate(next_row.cells)
            ],
        )
        keys = [normalize_name(cell) for cell in row.cells]
        if has_data_cell(row.cells):
            break
        if any(keys) and all(key in vocabulary.get_words("statistics") for key in keys if key):
            headers = _attach_extrema(headers, keys)
        elif _is_units_row(row.cells, headers) and not any(header.units_row_text for header in headers):
            padded = row.cells + [""] * len(headers)
            headers = [
                replace(
                    upper_header,
                    units_row_text=_remove_factor(padded[upper_header.index]).strip("()[] -"),
                    raw_units_text=padded[upper_header.index],
                )
                for upper_header in headers
            ]
        else:
            break
        extra_row_count += 1
    return headers, extra_row_count


def _parse_extremum(text: str) -> str | None:
    match = _EXTREMUM_PATTERN.fullmatch(text)
    if match:
        return match[2].lower()
    return None


def _is_units_row(cells: Sequence[str], headers: Sequence[Header]) -> bool:
    pairs = zip(cells, headers, strict=False)
    return any(
        (units.find_unit(_remove_factor(cell)) or cell == "TS") and header.key not in UNIT_COLUMN_KEYS
        for cell, header in pairs
    )


def _attach_extrema(headers: list[Header], keys: list[str]) -> list[Header]:
    updated_headers: list[Header] = []
    for index in range(max(len(headers), len(keys))):
        header = headers[index] if index < len(headers) else Header(index, "")
        extremum = _EXTREMUM_ALIASES.get(keys[index]) if index < len(keys) else None
        if extremum and not header.text and updated_headers:
            header = replace(updated_headers[-1], index=index)
        updated_headers.append(replace(header, extremum=extremum or header.extremum))
    return updated_headers


def _parse_recorder_headers(rows: Sequence[TextRow], row_index: int) -> list[Header] | None:
    """Parse a paperless recorder's channel names from the labelled lines (Ch, Tag, Unit) above the last header line."""
    keys = [normalize_name(cell) for cell in rows[row_index].cells]
    has_marker = keys[:1] == ["samplingdata"]
    if not (
        has_marker or ("min" in keys and "max" in keys) or keys[:3] == ["date", "time", "sec"]
    ) or row_index + 1 >= len(rows):
        return None
    rows_by_label = {}
    for row in rows[max(0, row_index - 15) : row_index]:
        start = next((index for index, cell in enumerate(row.cells) if cell), 0)
        rows_by_label[normalize_name(row.cells[start])] = row.cells[start + 1 :], start + 1
    labels = [label for label in _CHANNEL_LABELS if label in rows_by_label]
    if not labels or not has_data_cell(rows[row_index + 1].cells):
        return None
    first_data_cells = rows[row_index + 1].cells
    time_column_count = 2 if has_marker and len(first_data_cells) > 1 and ":" in first_data_cells[1] else 1
    if not has_marker:
        time_column_count = next(
            (index for index, key in enumerate(keys) if key in _EXTREMUM_ALIASES or not key), len(keys)
        )
    value_column_count = max(index for index, cell in enumerate(first_data_cells) if cell) + 1 - time_column_count
    lines = {
        label: _align_channel_cells(*rows_by_label[label], time_column_count, value_column_count)
        for label in rows_by_label
        if label in (*labels, "unit")
    }
    kinds = [normalize_name(cell) for cell in rows_by_label.get("kind", ([], 0))[0]]
    if "count" in kinds and time_column_count == 1:
        # With a last column that counts messages, each line has a cell for every column.
        lines = {label: (rows_by_label[label][0] + [""] * value_column_count)[:value_column_count] for label in lines}
        keys = keys[:1] + kinds if has_marker else keys
    names = [
        tuple(lines[label][index] for label in labels if lines[label][index]) for index in range(value_column_count)
    ]
    time_headers = ["Date", "Time"][:time_column_count] if has_marker else rows[row_index].cells[:time_column_count]
    headers = [
        Header(index, text, aliases=("timestamp", "Sampling Data")[: 2 * (index == 0)])
        for index, text in enumerate(time_headers)
    ]
    for index, name in enumerate(names):
        if time_column_count + index < len(keys):
            explicit_extremum = _EXTREMUM_ALIASES.get(keys[time_column_count + index])
        else:
            explicit_extremum = None
        positional_extremum = None
        if names[index - 1 : index] == [name]:
            positional_extremum = "max"
        elif names[index + 1 : index + 2] == [name]:
            positional_extremum = "min"
        unit = lines["unit"][index] if "unit" in lines else ""
        headers.append(
            Header(
                time_column_count + index,
                name[0] if name else "",
                unit,
                explicit_extremum or positional_extremum,
                name[1:],
            )
        )
    return headers


def _align_channel_cells(cells: list[str], start: int, time_column_count: int, value_column_count: int) -> list[str]:
    """Return one entry per value column, from a line that may name a channel once for both its min and its max."""
    non_empty_cells = [cell for cell in cells if cell]
    if len(non_empty_cells) * 2 == value_column_count:
        return [cell for cell in non_empty_cells for _ in range(2)]
    if len(non_empty_cells) == value_column_count:
        aligned = non_empty_cells
    else:
        aligned = cells[max(0, time_column_count - start) :]
    return (aligned + [""] * value_column_count)[:value_column_count]


def _remove_factor(text: str) -> str:
    factor_match = factor_patterns.find_factor(text)
    if factor_match:
        return factor_match.remaining_text
    return text
