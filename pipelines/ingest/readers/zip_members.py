"""Workarounds for zipfile: member names in legacy encodings, and further compression methods."""

import bz2
import copy
import io
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from compression import zstd
from typing import IO

from kilnledger.pipelines.encoding import detect_encoding

DEFLATE64 = 9
_UTF8_FLAG = 0x800
_NAME_ENCODINGS = ("cp850", "cp1252")
"""Windows Explorer writes member names in the OEM code page, and some other programs in the ANSI one."""

type Stream = IO[bytes] | io.BufferedIOBase
_DECOMPRESSORS: dict[int, Callable[[IO[bytes]], Stream]] = {
    zipfile.ZIP_BZIP2: bz2.BZ2File,
    zipfile.ZIP_ZSTANDARD: zstd.ZstdFile,
}


def decode_member_name(member: zipfile.ZipInfo, encodings: Sequence[str], is_mapped: Callable[[str], bool]) -> str:
    """Return the member's name. An undeclared encoding is detected, unless one of `encodings` gives a mapped name."""
    # zipfile replaces `filename` when the member has a Unicode path field.
    if member.flag_bits & _UTF8_FLAG or member.orig_filename.isascii() or member.filename != member.orig_filename:
        return member.filename
    raw_name = member.orig_filename.encode("cp437")
    detected = raw_name.decode(detect_encoding(raw_name, _NAME_ENCODINGS) or "cp850")
    configured = [raw_name.decode(encoding, "replace") for encoding in encodings]
    return next(filter(is_mapped, [detected, *configured]), detected)


def open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Stream:
    """Open `member` as a stream of decompressed bytes.

    zipfile cannot read Deflate64, and does not limit the output of one read of bzip2 or Zstandard input.
    """
    if member.compress_type not in (*_DECOMPRESSORS, DEFLATE64):
        return archive.open(member)
    stored = copy.copy(member)
    stored.compress_type = zipfile.ZIP_STORED
    stored.file_size = member.compress_size
    del stored.CRC
    compressed = archive.open(stored)
    if member.compress_type == DEFLATE64:
        return _ChunkReader(_verify_crc(_inflate64(compressed), member))
    stream = _DECOMPRESSORS[member.compress_type](compressed)
    return _ChunkReader(_verify_crc(iter(lambda: stream.read(2**20), b""), member))


def _inflate64(compressed: IO[bytes]) -> Iterator[bytes]:
    """Decompress Deflate64, which Windows uses for large files. 2 KiB of input yields at most 60 MB."""
    import inflate64  # noqa: PLC0415

    inflater = inflate64.Inflater()
    for chunk in iter(lambda: compressed.read(2048), b""):
        yield inflater.inflate(chunk)


def _verify_crc(chunks: Iterator[bytes], member: zipfile.ZipInfo) -> Iterator[bytes]:
    """Yield `chunks`, then raise BadZipFile if their CRC-32 differs from the one stored for `member`."""
    checksum = 0
    for chunk in chunks:
        checksum = zlib.crc32(chunk, checksum)
        yield chunk
    if checksum != member.CRC:
        raise zipfile.BadZipFile(f"Bad CRC-32 for file {member.filename!r}")


class _ChunkReader(io.BufferedIOBase):
    """A readable stream over an iterator of byte chunks."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._buffer = bytearray()

    def read(self, size: int | None = -1) -> bytes:
        """Return `size` bytes, or all remaining bytes if there are fewer or `size` is negative."""
        if size is None or size < 0:
            size = sys.maxsize
        while len(self._buffer) < size:
            chunk = next(self._chunks, None)
            if chunk is None:
                break
            self._buffer += chunk
        data = bytes(self._buffer[:size])
        del self._buffer[:size]
        return data
