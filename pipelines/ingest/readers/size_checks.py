"""Enforcement of the limits on rows, bytes and compression ratio, before a file is parsed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from kilnledger.pipelines.config import limits
from kilnledger.pipelines.config.limits import DatasetLimit
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.readers.zip_members import Stream

SCAN_CHUNK_BYTES = 2**18
"""Small enough to stay in the processor's cache."""
_ROW_TAG = re.compile(rb"(?i)<(?:tr|row)[\s>]")


@dataclass
class RowCounter:
    """Running totals of rows and bytes, checked against `limit`."""

    limit: DatasetLimit
    row_count: int = 0
    byte_count: int = 0

    def add_counts(self, row_count: int, byte_count: int = 0) -> None:
        """Add to the totals, and raise `InputError` if either exceeds the limit."""
        self.row_count += row_count
        self.byte_count += byte_count
        if self.row_count > self.limit.max_rows or self.byte_count > self.limit.max_bytes:
            raise InputError(self.limit.format_error(), "limit_exceeded")

    def add_text(self, chunk: bytes) -> None:
        """Add the lines and bytes of `chunk`."""
        self.add_counts(count_line_ends(chunk), len(chunk))


def count_line_ends(chunk: bytes) -> int:
    """Count the LF bytes in `chunk`, or the CR bytes if it has no LF."""
    return int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n" if b"\n" in chunk else "\r")))


def enforce_dataset_limit(path: Path, limit: DatasetLimit, *, is_markup: bool = False) -> None:
    """Raise `InputError` if the text file exceeds `limit`. If `is_markup`, count row tags instead of lines."""
    counter, size_bytes = RowCounter(limit), path.stat().st_size
    counter.add_counts(0, size_bytes)
    if size_bytes <= limit.max_rows:
        return
    with path.open("rb") as stream:
        while chunk := stream.read(SCAN_CHUNK_BYTES):
            counter.add_counts(len(_ROW_TAG.findall(chunk)) if is_markup else count_line_ends(chunk))


@dataclass
class ExtractionBudget:
    """The bytes and members that one archive, including nested archives, may still extract."""

    remaining_bytes: int
    remaining_members: int = limits.MAX_ARCHIVE_MEMBERS

    @classmethod
    def from_packed_size(cls, packed_bytes: int) -> ExtractionBudget:
        """Build the budget for an archive of `packed_bytes`."""
        return cls(
            min(limits.MAX_UNPACKED_BYTES, max(limits.RATIO_FLOOR_BYTES, packed_bytes * limits.MAX_COMPRESSION_RATIO))
        )

    def require_bytes(self, byte_count: int) -> None:
        """Raise `InputError` if `byte_count` exceeds the remaining budget."""
        if byte_count > self.remaining_bytes:
            raise _create_limit_error()

    def copy_stream(self, source: Stream, target: IO[bytes]) -> None:
        """Copy `source` to `target`, charging the budget."""
        target.writelines(self.iter_chunks(source))

    def iter_chunks(self, source: Stream, packed: Stream | None = None, chunk_bytes: int = 2**20) -> Iterator[bytes]:
        """Yield `source` in chunks. The compression ratio to `packed` is checked throughout, to stop a bomb early."""
        self.remaining_members -= 1
        if self.remaining_members < 0:
            raise InputError(
                f"holds over the limit of {limits.MAX_ARCHIVE_MEMBERS:,} files. Split it.", "limit_exceeded"
            )
        start, unpacked = packed.tell() if packed else 0, 0
        while chunk := source.read(chunk_bytes):
            self.require_bytes(len(chunk))
            self.remaining_bytes -= len(chunk)
            yield chunk
            unpacked += len(chunk)
            if packed and unpacked > limits.RATIO_FLOOR_BYTES:
                check_compression_ratio(unpacked, packed.tell() - start)
                start, unpacked = packed.tell(), 0


def check_compression_ratio(unpacked_bytes: int, packed_bytes: int) -> None:
    """Raise `InputError` if `unpacked_bytes` exceeds the allowed multiple of `packed_bytes`."""
    if unpacked_bytes > max(limits.RATIO_FLOOR_BYTES, packed_bytes * limits.MAX_COMPRESSION_RATIO):
        raise _create_limit_error()


def _create_limit_error() -> InputError:
    return InputError(
        f"unpacks to more than the limit of {limits.MAX_UNPACKED_BYTES // limits.GIB} GiB, or of "
        f"{limits.MAX_COMPRESSION_RATIO} times its own size. Unpack it, and put the exports themselves here.",
        "limit_exceeded",
    )
