"""Chunked reading of delimited text in any encoding and line ending, preserving line numbers."""

import codecs
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

from kilnledger.pipelines.config import limits
from kilnledger.pipelines.encoding import BYTE_ENCODINGS, detect_encoding
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.readers.encoding_detection import ENCODING_REMEDY, is_mojibake_as_cp1252
from kilnledger.pipelines.ingest.readers.line_parser import (
    TextRow,
    build_length_error,
    find_last_record_end,
    iter_records,
    split_cells,
)
from kilnledger.pipelines.ingest.readers.text_chunks import TextChunk

SEPARATOR_NAMES = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar"}
CHUNK_BYTES = 6 * 2**20
_NON_BLANK_LINE_PATTERN = re.compile(rb'(?m)^[ \t,;|"]*+[^\s,;|"].*')
_SEP_DIRECTIVE_PATTERN = re.compile(rb'\s*"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
CellPosition = tuple[int, int]
"""A 1-based line and a 0-based column."""


@dataclass
class TextTable:
    """One table as a delimited text file, with metadata from its original format."""

    file: str
    path: Path
    file_format: str = "text"
    """The original format. Any but `text` has been converted to comma-separated UTF-8."""
    sheet: str | None = None
    encoding: str | None = None
    """The configured encoding, or a wide one. If None, each chunk is UTF-8 or cp1252."""
    has_cp1252: bool = False
    is_garbled: bool = False
    """Whether it was decoded as Windows-1252 but is evidently in another code page."""
    hidden: bool = False
    uncalculated: list[CellPosition] = field(default_factory=list)
    """A workbook's formulas that have no result."""
    merged: list[CellPosition] = field(default_factory=list)
    """Cells that were filled from a merged cell above."""
    hidden_rows: list[int] = field(default_factory=list)
    """The non-empty lines that a spreadsheet or browser hides."""
    struck_rows: list[int] = field(default_factory=list)
    """The lines on which the text of any cell is struck through."""
    may_be_cover: bool = False
    """Whether it is one of several sheets, and is not named for a dataset."""
    unterminated_row: TextRow | None = field(default=None, init=False)
    """The last line, if it has no line ending. Set once the chunks have been read."""

    @property
    def name(self) -> str:
        """The file name, followed by `#sheet` for a worksheet."""
        if self.sheet:
            return f"{self.file}#{self.sheet}"
        return self.file

    @property
    def encoding_used(self) -> str:
        """The encoding with which the text was decoded."""
        return self.encoding or ("cp1252" if self.has_cp1252 else "utf-8")

    def list_candidate_separators(self) -> list[str]:
        """Return the separators to try, most likely first."""
        if self.file_format != "text":
            return [","]
        directive = _SEP_DIRECTIVE_PATTERN.match(self._head_text)
        if directive:
            if directive[1].isascii():
                return [directive[1].decode("latin-1")]
            return [","]
        lines = [line for _, line in itertools.islice(self._iter_nonblank_lines(), 50)]
        # Titles, names and decimals contain commas too, so prefer another separator that is on nearly as many lines.
        line_counts = {separator: sum(separator in line for line in lines) for separator in SEPARATOR_NAMES}
        line_counts[","] -= 1 + len(lines) // 3
        return sorted(
            (candidate for candidate in line_counts if candidate.encode() in self._head_text),
            key=lambda candidate: (not line_counts[candidate] and candidate != ",", -line_counts[candidate]),
        ) or [","]

    def iter_head_rows(self, separator: str) -> Iterator[TextRow]:
        """Return an iterator over the first non-blank rows."""
        return iter_records(itertools.islice(self._iter_nonblank_lines(), limits.MAX_PREAMBLE_LINES), separator)

    def iter_chunks_after(self, line: int, separator: str) -> Iterator[TextChunk]:
        """Yield chunks of the lines after `line`."""
        first_line = 1
        for data in self.iter_byte_chunks():
            if not data.endswith(b"\n"):
                split_offset = data.rfind(b"\n") + 1
                self.unterminated_row = TextRow(
                    first_line + data.count(b"\n"), split_cells(data[split_offset:].decode(), separator)
                )
                data += b"\n"
            chunk = TextChunk.from_bytes(data, first_line, separator)
            first_line += chunk.line_count
            chunk = chunk.skip_through_line(line)
            if chunk.line_count:
                yield chunk

    def iter_byte_chunks(self, *, allow_long_lines: bool = False) -> Iterator[bytes]:
        """Return an iterator of UTF-8 chunks with LF line endings, split between lines."""
        size = self.path.stat().st_size
        if size <= CHUNK_BYTES:
            return iter([self._full_text])
        return self._iter_normalized_chunks(allow_long_lines, CHUNK_BYTES)

    def release_memory(self) -> None:
        """Discard the text that is cached in memory."""
        self.__dict__.pop("_full_text", None)
        self.__dict__.pop("_head_text", None)

    @cached_property
    def _full_text(self) -> bytes:
        return b"".join(self._iter_normalized_chunks(True, CHUNK_BYTES))

    @cached_property
    def _head_text(self) -> bytes:
        """The start of the text, long enough for any preamble and the first rows."""
        size = self.path.stat().st_size
        if size <= CHUNK_BYTES:
            return self._full_text
        return next(self._iter_normalized_chunks(False, 2 * limits.MAX_LINE_BYTES))

    def _iter_nonblank_lines(self) -> Iterator[tuple[int, str]]:
        line_number, position = 1, 0
        for line in _NON_BLANK_LINE_PATTERN.finditer(self._head_text):
            line_number += self._head_text.count(b"\n", position, line.start())
            position = line.start()
            if line.end() - position > limits.MAX_LINE_BYTES:
                raise build_length_error(line_number)
            yield line_number, line[0].decode()

    def _iter_normalized_chunks(self, allow_long_lines: bool, chunk_bytes: int) -> Iterator[bytes]:
        needs_decoding = self.encoding is not None
        decoder = codecs.getincrementaldecoder(self.encoding or "utf-8")("replace")
        remainder, remaining_bytes = b"", self.path.stat().st_size
        with self.path.open("rb") as stream:
            while remaining_bytes > 0 and (raw := _read_block(stream, chunk_bytes, remaining_bytes)):
                remaining_bytes -= len(raw)
                data = remainder + (decoder.decode(raw, final=not remaining_bytes).encode() if needs_decoding else raw)
                split_offset = find_last_record_end(data) if remaining_bytes else len(data)
                if len(data) - split_offset > limits.MAX_LINE_BYTES:
                    if not allow_long_lines:
                        raise build_length_error(None)
                    split_offset = data.rfind(b">") + 1 or len(data)
                remainder = data[split_offset:]
                yield self._normalize_chunk(data[:split_offset])

    def _convert_to_utf8(self, data: bytes) -> bytes:
        """Return a non-ASCII chunk as UTF-8. A chunk in a configured encoding has already been converted."""
        if self.encoding:
            self.is_garbled = self.is_garbled or "\ufffd".encode() in data
            return data
        encoding = detect_encoding(data, BYTE_ENCODINGS)
        if encoding is None:
            raise InputError(f"cannot be decoded. {ENCODING_REMEDY}")
        if encoding == "utf-8":
            return data
        self.has_cp1252 = True
        self.is_garbled = self.is_garbled or is_mojibake_as_cp1252(data)
        return data.decode(encoding).encode()

    def _normalize_chunk(self, data: bytes) -> bytes:
        """Return `data` as UTF-8 with LF line ends, and without byte order marks or NUL padding."""
        if not data.isascii():
            data = self._convert_to_utf8(data.replace(codecs.BOM_UTF8, b""))
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if b"\0" in data:
            # Strip NUL padding left by a power failure. A NUL within a line may have replaced digits, so make it
            # visible.
            data = re.sub(rb"\0+", b"\0", data).replace(b"\n\0", b"\n").replace(b"\0", "\ufffd".encode())
        return data.removesuffix(b"\x1a")


def _read_block(stream: BinaryIO, size: int, remaining_bytes: int) -> bytes:
    """Read about `size` bytes, up to a nearby line end, so that the caller need not copy them to split lines."""
    start = stream.tell()
    stream.seek(start + size)
    size += len(stream.readline(4096))
    stream.seek(start)
    return stream.read(min(size, remaining_bytes))
