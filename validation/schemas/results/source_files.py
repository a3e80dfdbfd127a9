"""Provenance of a result: the source files and lines that it was calculated from."""

from collections.abc import Iterable, Sequence
from typing import NotRequired, TypedDict


class FileRecord(TypedDict):
    """One file or sheet: its detected format, its column mapping and its row counts by outcome."""

    file: str
    sha256: str
    size_bytes: int
    dataset: str | None
    outcome: str
    form: str | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    date_order: str | None
    timezone: str | None
    columns: dict[str, str]
    units: dict[str, str]
    filters: dict[str, int]
    rows_read: int
    rows_accepted: int
    rows_duplicate: int
    rows_rejected: int
    rows_filtered: int
    rows_outside: int
    years: list[int]
    suggestion: str | None
    unused_columns: NotRequired[dict[str, str]]
    """Each unused header, with the mapping's reason or an empty string."""
    constants: NotRequired[dict[str, str]]
    """The value of each column that the mapping states instead of reading it."""


class CountedLines(TypedDict):
    """The lines of one file that enter the calculation, such as "2–40, 52"."""

    file: str
    rows: int
    lines: str


class SourceLocation(TypedDict):
    """The file and line that a row was read from."""

    source_file: str
    source_line: int


def collect_unused_columns(files: Sequence[FileRecord]) -> dict[str, dict[str, str]]:
    """Return, by file, the headers that none of its mappings uses, each with the configured reason or ""."""
    by_file: dict[str, dict[str, str]] = {}
    for file in files:
        if file["outcome"] == "read":
            unused = file.get("unused_columns", {})
            accumulated = by_file.get(file["file"], unused)
            by_file[file["file"]] = {
                name: reason or unused[name] for name, reason in accumulated.items() if name in unused
            }
    return by_file


def count_unused_rows(file: FileRecord) -> dict[str, int]:
    """Return the number of excluded rows of `file`, by reason."""
    unreadable_count = file["rows_rejected"] - file["rows_filtered"] - file["rows_outside"]
    counts_by_reason = {
        **file["filters"],
        "left out for other values": file["rows_filtered"] - sum(file["filters"].values()),
        "outside the crediting period": file["rows_outside"],
        "repeats of rows that count": file["rows_duplicate"],
        "unreadable or in conflict": unreadable_count,
    }
    return {reason: row_count for reason, row_count in counts_by_reason.items() if row_count > 0}


def group_line_ranges(lines: Iterable[int]) -> list[list[int]]:
    """Return the first and the last of each run of consecutive `lines`, in ascending order."""
    ranges: list[list[int]] = []
    for line in sorted(set(lines)):
        if ranges and ranges[-1][1] == line - 1:
            ranges[-1][1] = line
        else:
            ranges.append([line, line])
    return ranges
