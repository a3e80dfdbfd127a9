"""Line-by-line parsing of delimited text."""

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from kilnledger.pipelines.config import limits
from kilnledger.pipelines.errors import InputError


@dataclass(frozen=True)
class TextRow:
    """The cells of one record, and the line on which it starts."""

    line: int
    cells: list[str]
    continuation_line_count: int = 0
    """The number of further lines that its quoted cells span."""


def find_last_record_end(data: bytes) -> int:
    """Return the offset after the last line end in `data` that is not inside a quoted cell."""
    split_offset = data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
    if b'"' in data and data.count(b'"', 0, split_offset) % 2:
        quoted_line_start = data.rfind(b"\n", 0, data.rfind(b'"', 0, split_offset)) + 1
        if split_offset - quoted_line_start < limits.MAX_CELL_CHARACTERS:
            return quoted_line_start
        return split_offset
    return split_offset


def build_length_error(line: int | None) -> InputError:
    """Build the error for a cell or line over its length limit."""
    return InputError(
        f"has a cell over the limit of {limits.MAX_CELL_CHARACTERS:,} characters, or a line over "
        f"{limits.MAX_LINE_BYTES // 2**20} MiB. Export it again as a plain table.",
        "limit_exceeded",
        line,
    )


def split_cells(text: str, separator: str) -> list[str]:
    """Split one line of `text` into cells."""
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        raise build_length_error(None) from None


def iter_records(lines: Iterator[tuple[int, str]], separator: str) -> Iterator[TextRow]:
    """Yield rows, joining the lines of a quoted cell. An unmatched quote never consumes the following rows."""
    lookahead: list[tuple[int, str]] = []
    while current := (lookahead.pop(0) if lookahead else next(lines, None)):
        line_number, text = current
        last_line = line_number
        if text.count('"') % 2 and len(split_cells(f"{text}{separator}x", separator)) == len(
            split_cells(text, separator)
        ):
            lookahead += itertools.islice(lines, 50 - len(lookahead))
            closing_index = next((index for index, (_, line) in enumerate(lookahead) if line.count('"') % 2), None)
            continuation_lines = [line for _, line in lookahead[: 0 if closing_index is None else closing_index + 1]]
            if continuation_lines and not any(
                _resembles_data_row(line, text, separator) for line in continuation_lines
            ):
                text, last_line = " ".join([text, *continuation_lines]), lookahead[len(continuation_lines) - 1][0]
                del lookahead[: len(continuation_lines)]
        cells = split_cells(text, separator)
        if len(cells) > limits.MAX_COLUMNS:
            raise build_width_error(line_number)
        yield TextRow(line_number, [cell.strip() for cell in cells], last_line - line_number)


def _resembles_data_row(line: str, first_line: str, separator: str) -> bool:
    cells = [cell.strip(' "') for cell in line.split(separator)]
    has_date = any(re.match(r"\d+[-/.]\w+[-/.]\d+", cell) for cell in cells)
    return len(cells) > 1 and (has_date or (len(cells) > first_line.count(separator) and cells[0][:1].isdigit()))


def build_width_error(line: int | None) -> InputError:
    """Build the error for a row over the column limit."""
    message = f"has over the limit of {limits.MAX_COLUMNS:,} columns. Export only those that are needed."
    return InputError(message, "limit_exceeded", line)
