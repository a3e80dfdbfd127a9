"""The properties of a worksheet that calamine does not report."""

import re
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field

STRIKE_PATTERN = rb"""strike(?:\s*/?>| val=["'][1t])"""
"""Matches a strikethrough font in the XML of an .xlsx workbook."""
PERCENT_PATTERN = rb"""numFmtId=["'](?:9|10)["']|%"""
"""Matches the styles of an .xlsx workbook that may have a percent format."""
_BUILTIN_PERCENT_FORMATS = {9: "0%", 10: "0.00%"}
_FORMAT_LITERAL_PATTERN = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')


@dataclass
class SheetMetadata:
    """Error cells, formulas without a stored value, merges and formatting. Indexes start at 0."""

    errors: dict[int, dict[int, str]] = field(default_factory=dict)
    """The displayed error text, by row index and column index."""
    uncalculated: list[tuple[int, int]] = field(default_factory=list)
    merges: list[tuple[int, int, int]] = field(default_factory=list)
    """The top row, the bottom row and the left column."""
    hidden_rows: set[int] = field(default_factory=set)
    struck_rows: set[int] = field(default_factory=set)
    """The rows in which the text of a non-empty cell is struck through."""
    percent_cells: set[tuple[int, int]] = field(default_factory=set)
    """The row and column of each cell whose number format shows it as a percentage."""


def is_percent_format(format_code: str) -> bool:
    """Return whether the number format `format_code` multiplies by 100. A quoted or escaped % is only a label."""
    return "%" in _FORMAT_LITERAL_PATTERN.sub("", format_code)


def find_percent_format_ids(custom_formats: Mapping[int, str]) -> set[int]:
    """Return the ids of Excel's percent formats: the built-in ones, and those among `custom_formats`."""
    formats = {**_BUILTIN_PERCENT_FORMATS, **custom_formats}
    return {format_id for format_id, format_code in formats.items() if is_percent_format(format_code)}


def format_percentage(fraction: float) -> str:
    """Return `fraction` as a percentage that is marked as a native number: 0.052 gives 5.2e0%."""
    whole, _, decimals = f"{fraction * 100:.12f}".partition(".")
    return f"{whole}.{decimals.rstrip('0') or 0}e0%"


def find_part(archive: zipfile.ZipFile, name: str) -> str | None:
    """Return the member of `archive` whose lowercase name is `name`, or None."""
    return next((part for part in archive.namelist() if part.lower() == name), None)


def search_part(archive: zipfile.ZipFile, part: str, *patterns: bytes) -> bool:
    """Return whether the member `part` matches any of `patterns`. This is far faster than parsing its XML."""
    with archive.open(part) as stream:
        window = b""
        for chunk in iter(lambda: stream.read(2**20), b""):
            window = window[-40:] + chunk
            if any(re.search(pattern, window) for pattern in patterns):
                return True
    return False
