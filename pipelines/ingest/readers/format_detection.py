"""Format detection by content, and conversion of workbooks, HTML and Parquet to delimited text.

All later stages read only text, so every format takes the same code path.
"""

import codecs
import re
import tempfile
import zipfile
from pathlib import Path

from kilnledger.pipelines.config import limits
from kilnledger.pipelines.encoding import detect_encoding, may_be_wide
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.readers import size_checks
from kilnledger.pipelines.ingest.readers.archives import detect_workbook_format
from kilnledger.pipelines.ingest.readers.delimited import TextTable
from kilnledger.pipelines.ingest.readers.markup_tables import convert_markup
from kilnledger.pipelines.ingest.readers.workbook_dump import dump_workbook
from kilnledger.pipelines.workers import WorkerCrashError, run_isolated

_CONTROL_CHARACTER_PATTERN = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1f]")
_MARKUP_PATTERN = re.compile(r"\s*<(\?xml|!doctype|!--|html|table|meta|head|body|style|div|workbook)", re.IGNORECASE)
_DBASE_PATTERN = re.compile(rb"(?s)[\x02-\x05\x30-\x32\x83\x8b\xf5].[\x00-\x0c][\x00-\x1f].{28}[^\0].{9}\0[A-Z@+]")
_SAVE_AS_CSV = "Save it again as CSV, and put that here instead."


class NoTableError(InputError):
    """The file is a document or an image, and may not be an export at all."""


def read_tables(
    name: str,
    path: Path,
    scratch_directory: Path,
    encoding: str | None,
    limit: limits.DatasetLimit | None = None,
) -> list[TextTable]:
    """Return the tables of the file at `path`. `encoding` is the mapping's, and `limit` the reading dataset's."""
    with path.open("rb") as stream:
        head = stream.read(8192)
    if _DBASE_PATTERN.match(head):
        raise NoTableError(
            "is not a table of text: it is a binary dBase file, as FactoryTalk View's data log writes. "
            "Export it as text (CSV) with the logger's own software, and put that here instead."
        )
    if head.startswith(b"PAR1"):
        from kilnledger.pipelines.ingest.readers.parquet_conversion import convert_parquet

        return [convert_parquet(name, path, scratch_directory, limit)]
    if head.startswith(b"PK"):
        return _convert_workbook(name, path, scratch_directory, _detect_zipped_format(path))
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return _convert_workbook(name, path, scratch_directory, "xls")
    encoding = _choose_encoding(head, encoding)
    text = head.decode(encoding or "utf-8", "replace")
    if head.startswith(b"%PDF") or len(_CONTROL_CHARACTER_PATTERN.findall(text)) * 50 > len(text):
        raise NoTableError("is not a table: it is not text, a workbook or Parquet. Export the records as CSV.")
    table = TextTable(name, path, encoding=encoding)
    is_markup = bool(_MARKUP_PATTERN.match(text.lstrip(codecs.BOM_UTF8.decode())))
    if limit:
        size_checks.enforce_dataset_limit(path, limit, is_markup=is_markup)
    return [_convert_markup_table(table, scratch_directory) if is_markup else table]


def _choose_encoding(head: bytes, configured: str | None) -> str | None:
    """Return the encoding of the whole file, or None to detect it per chunk. Unicode markers override `configured`."""
    if head.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    if may_be_wide(head):
        return detect_encoding(head) or configured
    return configured


def _detect_zipped_format(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            file_format = detect_workbook_format(archive)
            size = sum(member.file_size for member in archive.infolist())
    except zipfile.BadZipFile:
        file_format = None
    if not file_format:
        raise NoTableError("is not a table: it is a document, not a workbook. Export the records as CSV.")
    if size > limits.MAX_WORKBOOK_UNPACKED_BYTES:
        raise InputError(limits.format_size_error("unpacks to", limits.MAX_WORKBOOK_UNPACKED_BYTES), "limit_exceeded")
    size_checks.check_compression_ratio(size, path.stat().st_size)
    return file_format


def _convert_workbook(name: str, path: Path, scratch_directory: Path, file_format: str) -> list[TextTable]:
    output_directory = Path(tempfile.mkdtemp(dir=scratch_directory))
    try:
        sheets = run_isolated(
            dump_workbook,
            path,
            output_directory,
            file_format,
            memory_limit_bytes=limits.MAX_WORKBOOK_MEMORY_BYTES,
            timeout_s=limits.WORKBOOK_TIMEOUT_S,
        )
    except TimeoutError:
        raise InputError(
            f"takes over {limits.WORKBOOK_TIMEOUT_S} s to open. {_SAVE_AS_CSV}", "limit_exceeded"
        ) from None
    except MemoryError:
        raise InputError(
            f"needs over the limit of {limits.MAX_WORKBOOK_MEMORY_BYTES // limits.GIB} GiB of memory to open; a stray "
            f"cell far from the table can do that. {_SAVE_AS_CSV}",
            "limit_exceeded",
        ) from None
    except WorkerCrashError as error:
        reason = str(error)[:120]
        raise InputError(f"cannot be opened as a workbook ({reason}). {_SAVE_AS_CSV}") from None
    return [TextTable(name, output_directory / str(index), file_format, **sheet) for index, sheet in enumerate(sheets)]


def _convert_markup_table(source: TextTable, scratch_directory: Path) -> TextTable:
    if source.path.stat().st_size > limits.MAX_WORKBOOK_UNPACKED_BYTES:
        raise InputError(limits.format_size_error("is HTML", limits.MAX_WORKBOOK_UNPACKED_BYTES), "limit_exceeded")
    with tempfile.NamedTemporaryFile("w", dir=scratch_directory, delete=False, encoding="utf-8", newline="") as target:
        writer = convert_markup(source.iter_byte_chunks(allow_long_lines=True), target)
    if not writer.row_count:
        raise InputError(f"is really HTML or XML, and holds no table. {_SAVE_AS_CSV}")
    return TextTable(
        source.file,
        Path(target.name),
        file_format="html",
        merged=writer.merged,
        uncalculated=writer.uncalculated,
        hidden_rows=sorted(writer.hidden_rows),
        struck_rows=sorted(writer.struck_rows),
    )
