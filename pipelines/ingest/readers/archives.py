"""Extraction of .zip and .gz files to a scratch directory. Member names are never used as file system paths."""

import gzip
import itertools
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from compression import zstd
from dataclasses import dataclass, field
from io import BufferedReader
from pathlib import Path

from kilnledger.pipelines.config import limits
from kilnledger.pipelines.config.file_inventory import IGNORED_NAME_PATTERN
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.readers import zip_members
from kilnledger.pipelines.ingest.readers.size_checks import ExtractionBudget, RowCounter, check_compression_ratio
from kilnledger.pipelines.text import quote_value

CORRUPTION_ERRORS = (
    zipfile.BadZipFile,
    gzip.BadGzipFile,
    zlib.error,
    lzma.LZMAError,
    zstd.ZstdError,
    EOFError,
    NotImplementedError,
    ValueError,
)
WORKBOOK_PARTS = {"xl/workbook.xml": "xlsx", "xl/workbook.bin": "xlsb", "content.xml": "ods"}
OFFICE_PART = "[Content_Types].xml"
_GZIP_MAGIC = b"\x1f\x8b"
_BINARY_MAGICS = (_GZIP_MAGIC, b"PK", b"PAR1", b"\xd0\xcf\x11\xe0")
HEAD_BYTES = 16 * 2**20
"""The number of bytes extracted from a text that no dataset reads, which suffices to draft a mapping."""

type LimitLookup = Callable[[str], limits.DatasetLimit | None]
"""Returns the limit of the dataset that reads the named member, or None if no dataset does."""


def extract_files(
    name: str,
    path: Path,
    scratch_directory: Path,
    get_limit: LimitLookup = lambda _: None,
    encodings: Sequence[str] = (),
) -> list[tuple[str, Path]]:
    """Return the name and path of each plain file in `path`, which is `path` itself unless it is an archive."""
    try:
        return list(
            ArchiveExtractor(
                scratch_directory, ExtractionBudget.from_packed_size(path.stat().st_size), get_limit, encodings
            ).iter_members(name, path, 0)
        )
    except NotImplementedError:
        raise InputError("is packed by a method that cannot be read here. Unpack it, or zip it again.") from None
    except (*CORRUPTION_ERRORS, OSError) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise InputError(f"is a damaged archive or workbook ({error}). Send it again.") from None


def is_archive(path: Path) -> bool:
    """Return whether `path` starts with a gzip or zip signature."""
    with path.open("rb") as stream:
        return stream.read(4).startswith((_GZIP_MAGIC, b"PK\x03\x04", b"PK\x05\x06"))


def detect_workbook_format(archive: zipfile.ZipFile) -> str | None:
    """Return "xlsx", "xlsb" or "ods", or None if `archive` is no workbook."""
    names = set(archive.namelist())
    return next((kind for part, kind in WORKBOOK_PARTS.items() if part in names), None)


def escapes_directory(member: str) -> bool:
    """Return whether the path `member` is absolute or has a `..` component."""
    parts = member.replace("\\", "/").split("/")
    return parts[0] == "" or parts[0][1:2] == ":" or ".." in parts


@dataclass
class ArchiveExtractor:
    """Extracts nested archives within one budget."""

    scratch_directory: Path
    budget: ExtractionBudget
    get_limit: LimitLookup
    encodings: Sequence[str]
    """The encodings that the mappings configure, which also apply to member names."""
    _counters: dict[limits.DatasetLimit, RowCounter] = field(default_factory=dict)
    """All members of one dataset share its limit."""

    def iter_members(self, name: str, path: Path, depth: int) -> Iterator[tuple[str, Path]]:
        """Yield the name and the extracted path of each file, recursing into nested archives."""
        if not is_archive(path) or _is_office_document(path):
            yield name, path
            return
        if depth == limits.MAX_ARCHIVE_DEPTH:
            raise InputError(f"nests archives past the limit of {depth} deep. Unpack it first.", "limit_exceeded")
        with path.open("rb") as packed:
            for member_name, chunks in self._iter_entries(name, packed):
                yield from self.iter_members(member_name, self._write_member(member_name, chunks), depth + 1)

    def _iter_entries(self, name: str, packed: BufferedReader) -> Iterator[tuple[str, Iterator[bytes]]]:
        if packed.peek(2).startswith(_GZIP_MAGIC):
            with gzip.open(packed) as stream:
                yield name, self.budget.iter_chunks(stream, packed)
            return
        with zipfile.ZipFile(packed) as archive:
            self.budget.require_bytes(sum(member.file_size for member in archive.infolist()))
            for member in archive.infolist():
                check_compression_ratio(member.file_size, member.compress_size)
            for member_name, member in list_zip_members(
                archive, lambda member_name: bool(self.get_limit(f"{name}/{member_name}")), self.encodings
            ):
                # zipfile decompresses LZMA input without an output limit, so read 4 KiB at a time.
                chunk_bytes = 4096 if member.compress_type == zipfile.ZIP_LZMA else 2**20
                with zip_members.open_member(archive, member) as stream:
                    yield f"{name}/{member_name}", self.budget.iter_chunks(stream, packed, chunk_bytes)

    def _write_member(self, name: str, chunks: Iterator[bytes]) -> Path:
        """Write `chunks` to a scratch file. The row limit applies to text here, and to a workbook later."""
        limit, first = self.get_limit(name), next(chunks, b"")
        is_text = not first.startswith(_BINARY_MAGICS)
        with tempfile.NamedTemporaryFile(dir=self.scratch_directory, delete=False) as target:
            for chunk in itertools.chain([first], chunks):
                if is_text and limit:
                    self._counters.setdefault(limit, RowCounter(limit)).add_text(chunk)
                elif is_text and target.tell() >= HEAD_BYTES:
                    target.write(chunk[: chunk.rfind(b"\n") + 1])
                    break
                target.write(chunk)
        return Path(target.name)


def _is_office_document(path: Path) -> bool:
    """Return whether `path` is a workbook or another zip-based Office file."""
    with path.open("rb") as stream:
        if stream.read(2) == _GZIP_MAGIC:
            return False
        with zipfile.ZipFile(stream) as archive:
            return bool(detect_workbook_format(archive)) or OFFICE_PART in archive.namelist()


def list_zip_members(
    archive: zipfile.ZipFile, is_mapped: Callable[[str], bool] = lambda _: False, encodings: Sequence[str] = ()
) -> list[tuple[str, zipfile.ZipInfo]]:
    """Return the validated files of `archive` by name. `is_mapped` helps to choose the code page of a name."""
    files: dict[str, zipfile.ZipInfo] = {}
    for member in archive.infolist():
        member_name = zip_members.decode_member_name(member, encodings, is_mapped).replace("\\", "/").removeprefix("./")
        if member_name.endswith("/") or any(IGNORED_NAME_PATTERN.fullmatch(part) for part in member_name.split("/")):
            continue
        if escapes_directory(member_name) or (member.external_attr >> 28) == 0o12:
            raise InputError(
                f"holds {quote_value(member_name)}, a link or a path that leads out of it. Pack plain files only."
            )
        if member.flag_bits & 1:
            raise InputError("is protected by a password. Pack it again without one.")
        if member_name in files:
            raise InputError(f"holds two files named {quote_value(member_name)}. Pack it again with one name for each.")
        files[member_name] = member
    return sorted(files.items())
