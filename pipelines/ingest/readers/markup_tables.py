"""Conversion of HTML and Excel 2003 XML tables, which web systems often save as ".xls"."""

import csv
import html
import re
from collections.abc import Iterable, Mapping
from typing import IO, Any

from lxml import etree

from kilnledger.pipelines.config import limits
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.readers.line_parser import build_width_error
from kilnledger.pipelines.ingest.readers.sheet_metadata import format_percentage, is_percent_format

_ROW_TAGS = ("tr", "row")
_CELL_TAGS = ("td", "th", "cell")
_FLAG_PATTERNS = {
    "hidden": re.compile(r"(?i)display\s*:\s*none|visibility\s*:\s*(hidden|collapse)"),
    "struck": re.compile(r"""(?i)line-through|StrikeThrough=["']1"""),
}
_NUMBER_FORMAT_PATTERN = re.compile(r'ss:Format="([^"]*)"')


def convert_markup(chunks: Iterable[bytes], target: IO[str]) -> MarkupTableWriter:
    """Write the table rows in the UTF-8 `chunks` to `target` as CSV, and return the writer with their metadata."""
    writer = MarkupTableWriter(target)
    parser: Any = etree.HTMLParser(target=writer, encoding="utf-8", huge_tree=True)  # type: ignore[call-overload]
    for chunk in chunks:
        parser.feed(chunk)
    parser.close()
    # lxml stops at a fatal error without raising, which would drop the remaining rows.
    for error in parser.feed_error_log.filter_from_fatals():
        raise InputError(f"is HTML that cannot be parsed ({error.message}). Save it again as CSV.", line=error.line)
    return writer


class StyleSheet:
    """Resolves the formatting flags of an element, from its attributes and the styles that it names."""

    def __init__(self) -> None:
        self._flags_by_style: dict[str, set[str]] = {}

    def add_styles(self, text: str, style_id: str | None) -> None:
        """Register the content of a <style>: CSS rules, or the Excel XML style `style_id`."""
        if style_id:
            self._flags_by_style[style_id] = _find_flags(text)
            return
        for rule in text.split("}"):
            selectors, _, declarations = rule.rpartition("{")
            for name in re.findall(r"\.([\w-]+)", selectors):
                self._flags_by_style.setdefault(name, set()).update(_find_flags(declarations))

    def resolve_flags(self, tag: str, attributes: Mapping[str, str]) -> set[str]:
        """Return which of "hidden", "struck" and "percent" apply to the element."""
        flags = set()
        if "style" in attributes:
            flags = _find_flags(attributes["style"])
        for name in (attributes.get("class") or attributes.get("ss:styleid") or "").split():
            flags |= self._flags_by_style.get(name, set())
        has_zero_height = tag == "row" and re.fullmatch(r"[0.]+", attributes.get("ss:height", ""))
        if "hidden" in attributes or attributes.get("ss:hidden") == "1" or has_zero_height:
            flags.add("hidden")
        if tag in ("s", "strike", "del"):
            flags.add("struck")
        return flags


def _find_flags(style: str) -> set[str]:
    flags = {flag for flag, pattern in _FLAG_PATTERNS.items() if pattern.search(style)}
    number_format = _NUMBER_FORMAT_PATTERN.search(style)
    if number_format and (number_format[1] == "Percent" or is_percent_format(html.unescape(number_format[1]))):
        flags.add("percent")
    return flags


class MarkupTableWriter:
    """An lxml parser target that writes each table row as CSV. lxml calls `start`, `end`, `data` and `close`."""

    def __init__(self, target: IO[str]) -> None:
        self.row_count = 0
        self.merged: list[tuple[int, int]] = []
        self.uncalculated: list[tuple[int, int]] = []
        self.hidden_rows: set[int] = set()
        self.struck_rows: set[int] = set()
        self._writer = csv.writer(target, lineterminator="\n")
        self._row: list[str] | None = None
        self._cell_text: list[str] | None = None
        self._column_span = 1
        self._is_number = False
        self._lacks_formula_value = False
        self._span_end_by_column: dict[int, int] = {}
        self._last_value_by_column: dict[int, str] = {}
        self._styles = StyleSheet()
        self._style_text: list[str] | None = None
        self._style_id: str | None = None
        self._group_flags: set[str] = set()
        self._row_flags: set[str] = set()
        self._cell_flags: set[str] = set()

    def start(self, tag: str, attrib: Mapping[str, str]) -> None:
        """Handle a start tag."""
        attributes = dict(attrib)
        flags = self._styles.resolve_flags(tag, attributes)
        if tag in _ROW_TAGS:
            self._end_row()
            self._row, self._row_flags = [], self._group_flags | flags
        elif tag in _CELL_TAGS:
            self._start_cell(attributes, flags)
        elif tag == "data":
            self._is_number = attributes.get("ss:type") == "Number"
            self._lacks_formula_value = False
        elif tag == "br":
            self.data(" ")
        elif tag == "style":
            self._style_text, self._style_id = [], attributes.get("ss:id")
        elif tag in ("table", "tbody"):
            self._group_flags = flags
        else:
            self._cell_flags |= flags

    def end(self, tag: str) -> None:
        """Handle an end tag, explicit or implied."""
        if tag in _CELL_TAGS:
            self._end_cell()
        elif tag in (*_ROW_TAGS, "table"):
            self._end_row()
        elif tag == "style" and self._style_text is not None:
            self._styles.add_styles("".join(self._style_text), self._style_id)
            self._style_text = None

    def data(self, data: str) -> None:
        """Handle a text node."""
        if self._style_text is not None:
            self._style_text.append(data)
        elif self._cell_text is not None:
            self._cell_text.append(data)
            if data.strip() and "hidden" in self._row_flags:
                self.hidden_rows.add(self.row_count + 1)
            if data.strip() and "struck" in self._row_flags | self._cell_flags:
                self.struck_rows.add(self.row_count + 1)

    def close(self) -> None:
        """Finish parsing, and write the last row."""
        self._end_row()

    def _start_cell(self, attributes: Mapping[str, str], flags: set[str]) -> None:
        if self._row is None:
            return
        self._end_cell()
        self._pad_row(self._row, _parse_count(attributes.get("ss:index"), 0) - 1)
        self._cell_text, self._is_number, self._cell_flags = [], False, flags
        self._lacks_formula_value = "ss:formula" in attributes
        merge_across = attributes.get("ss:mergeacross")
        merge_down = attributes.get("ss:mergedown")
        self._column_span = _parse_count(attributes.get("colspan"), 1) + _parse_count(merge_across, 0)
        row_span = _parse_count(attributes.get("rowspan"), 1) + _parse_count(merge_down, 0)
        for column in range(len(self._row), len(self._row) + self._column_span):
            self._span_end_by_column[column] = self.row_count + row_span

    def _pad_row(self, row: list[str], min_length: int) -> None:
        """Extend `row` to `min_length` with empty cells, and past each column that a row span from above covers."""
        while True:
            column = len(row)
            if self._span_end_by_column.get(column, 0) > self.row_count:
                self.merged.append((self.row_count + 1, column))
                row.append(self._last_value_by_column.get(column, ""))
            elif column < min_length:
                row.append("")
            else:
                return

    def _end_cell(self) -> None:
        if self._cell_text is None or self._row is None:
            return
        text = " ".join("".join(self._cell_text).split())
        if self._is_number and "percent" in self._cell_flags and re.fullmatch(r"-?\d*\.?\d+([eE]-\d+)?", text):
            text = format_percentage(float(text))
        elif self._is_number and "." in text and "e" not in text.lower():
            text += "e0"
        if self._lacks_formula_value and not text:
            self.uncalculated.append((self.row_count + 1, len(self._row)))
        cells = [text] + [""] * (self._column_span - 1)
        self._last_value_by_column |= dict(enumerate(cells, len(self._row)))
        self._row += cells
        self._cell_text = None
        if len(self._row) > limits.MAX_COLUMNS:
            raise build_width_error(None)

    def _end_row(self) -> None:
        self._end_cell()
        if self._row is not None:
            spanned = (column for column, end in self._span_end_by_column.items() if end > self.row_count)
            self._pad_row(self._row, max(spanned, default=0))
            self._writer.writerow(self._row)
            self.row_count += 1
        self._row = None


def _parse_count(text: str | None, default: int) -> int:
    if text and text.isdecimal():
        return min(int(text[:6]), limits.MAX_COLUMNS)
    return default
