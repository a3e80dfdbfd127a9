"""Bulk parsing of delimited text into blocks with the columns `line`, c0, c1 and so on."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from kilnledger.pipelines.config import limits
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.readers.line_parser import (
    build_length_error,
    build_width_error,
    find_last_record_end,
    iter_records,
)

MAX_BLOCK_CELLS = 8_000_000
_MAX_CELL_BYTES = pl.max_horizontal(pl.col(pl.String).str.len_bytes(), 0)


@dataclass(frozen=True)
class TextChunk:
    """Complete lines of UTF-8, numbered from `first_line`."""

    data: bytes
    first_line: int
    line_count: int
    separator: str

    @classmethod
    def from_bytes(cls, data: bytes, first_line: int, separator: str) -> TextChunk:
        """Build a chunk, counting its lines in cache-sized slices, which is three times as fast as `bytes.count`."""
        codes = np.frombuffer(data, np.uint8)
        line_count = sum(
            int(np.count_nonzero(codes[offset : offset + 2**17] == ord("\n"))) for offset in range(0, len(codes), 2**17)
        )
        return cls(data, first_line, line_count, separator)

    def overlaps_lines(self, first_line: int, last_line: int) -> bool:
        """Return whether any line from `first_line` to `last_line` is in this chunk."""
        return self.first_line <= last_line and first_line < self.first_line + self.line_count

    def split_first_lines(self, line_count: int) -> list[list[str]]:
        """Return the cells of the first `line_count` lines, or no rows if a cell is too long."""
        text = self.data[: self._find_line_end(min(line_count, self.line_count))].decode()
        try:
            return list(csv.reader(text.split("\n")[:-1], delimiter=self.separator))
        except csv.Error:
            return []

    def skip_through_line(self, line: int) -> TextChunk:
        """Return the lines after `line`."""
        skipped_count = min(max(0, line + 1 - self.first_line), self.line_count)
        return TextChunk(
            self.data[self._find_line_end(skipped_count) :],
            self.first_line + skipped_count,
            self.line_count - skipped_count,
            self.separator,
        )

    def iter_text_blocks(self, width: int) -> Iterator[pl.DataFrame]:
        """Yield blocks of string cells, with `width` cell columns unless some line has more."""
        if self.line_count * width > MAX_BLOCK_CELLS and self.line_count > 1:
            split_offset = find_last_record_end(self.data[: len(self.data) // 2]) or self.data.find(b"\n") + 1
            first_half = TextChunk.from_bytes(self.data[:split_offset], self.first_line, self.separator)
            yield from first_half.iter_text_blocks(width)
            yield from TextChunk.from_bytes(
                self.data[split_offset:], self.first_line + first_half.line_count, self.separator
            ).iter_text_blocks(width)
        elif (block := self.parse_typed_block(width, {})) is not None:
            yield block
        else:
            yield from self._iter_repaired_blocks(width)

    def parse_typed_block(
        self, width: int, dtypes: Mapping[str, pl.DataType], decimal_mark: str = "."
    ) -> pl.DataFrame | None:
        """Parse one block with `dtypes`, or return None if a cell does not fit or a line is malformed."""
        has_padded_quotes = b'"' in self.data and f'{self.separator} "'.encode() in self.data
        if has_padded_quotes:
            return None
        return self._parse_csv(width, dtypes, decimal_mark)

    def _may_have_long_line(self) -> bool:
        """Return whether some window has no line end, which any line over the cell limit would cause."""
        window_bytes = limits.MAX_CELL_CHARACTERS // 2
        return any(
            self.data.find(b"\n", offset, offset + window_bytes) < 0
            for offset in range(0, len(self.data), window_bytes)
        )

    def _find_line_end(self, line_count: int) -> int:
        end = 0
        for _ in range(line_count):
            end = self.data.index(b"\n", end) + 1
        return end

    def _iter_repaired_blocks(self, width: int) -> Iterator[pl.DataFrame]:
        text = pl.Series(self.data.decode().split("\n")[:-1])
        if (text.str.len_bytes() > limits.MAX_LINE_BYTES).any():
            raise build_length_error(self.first_line + int(text.str.len_bytes().arg_max() or 0))
        data, max_width = _repair_quotes(text, self.separator)
        if max_width > limits.MAX_COLUMNS:
            raise build_width_error(None)
        repaired = TextChunk(data, self.first_line, self.line_count, self.separator)
        if max_width > width and self.line_count * max_width > MAX_BLOCK_CELLS:
            yield from repaired.iter_text_blocks(max_width)
        elif (block := repaired._parse_csv(max(width, max_width), {}, ".")) is not None:
            yield block
        else:
            raise InputError("has quotes that do not pair up. Export it again.", line=self.first_line)

    def _parse_csv(self, width: int, dtypes: Mapping[str, pl.DataType], decimal_mark: str) -> pl.DataFrame | None:
        try:
            frame = pl.read_csv(
                self.data,
                has_header=False,
                separator=self.separator,
                quote_char='"' if b'"' in self.data else None,
                schema={f"c{index}": dtypes.get(f"c{index}", pl.String()) for index in range(width)},
                decimal_comma=decimal_mark == ",",
                missing_columns="insert",
                raise_if_empty=False,
            )
        except pl.exceptions.PolarsError:
            return None
        if frame.height != self.line_count:
            return None
        block = frame.rechunk().with_row_index("line", self.first_line)
        if self._may_have_long_line():
            oversized_mask = block.select(_MAX_CELL_BYTES > limits.MAX_CELL_CHARACTERS).to_series()
            if oversized_mask.any():
                raise build_length_error(self.first_line + oversized_mask.arg_true()[0])
        if block["c0"].has_nulls():
            return block.filter(
                pl.any_horizontal(_MAX_CELL_BYTES > 0, *(pl.col(name).is_not_null() for name in dtypes))
            )
        return block


def _repair_quotes(text: pl.Series, separator: str) -> tuple[bytes, int]:
    """Rewrite only the lines with malformed quoting, preserving line numbers. Return the data and the maximum width."""
    escaped_separator = re.escape(separator).replace("\\\t", "\t")
    cell_pattern = f'(?:"(?:[^"]|"")*"|[^"{escaped_separator}]*)'
    malformed_indexes = (
        (~text.str.contains(f"^{cell_pattern}(?:{escaped_separator}{cell_pattern})*$")).arg_true().to_list()
    )
    lines, next_index = text.to_list(), 0
    for index in malformed_indexes:
        if index < next_index:
            continue
        remaining_lines = ((line_index, lines[line_index]) for line_index in range(index, len(lines)))
        row, *next_rows = itertools.islice(iter_records(remaining_lines, separator), 2)
        next_index = next_rows[0].line if next_rows else len(lines)
        rewritten = io.StringIO()
        csv.writer(rewritten, delimiter=separator, lineterminator="").writerow(row.cells)
        lines[index:next_index] = [rewritten.getvalue()] + [""] * (next_index - index - 1)
    unquoted_lines = pl.Series(lines, dtype=pl.String).str.replace_all('"[^"]*"', "")
    max_width = unquoted_lines.str.count_matches(separator, literal=True).sort().last()
    return "\n".join([*lines, ""]).encode(), int(str(max_width or 0)) + 1
