"""Conversion of each sheet of a workbook to comma-separated text, one line per row.

This runs in a subprocess with a memory limit: one stray cell far from the table makes calamine allocate the whole
rectangle, and calamine aborts its process when the allocation fails.
"""

import csv
import datetime as dt
import itertools
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from kilnledger.pipelines.ingest.readers.binary_metadata import read_xls_metadata, read_xlsb_metadata
from kilnledger.pipelines.ingest.readers.ods_metadata import read_ods_metadata
from kilnledger.pipelines.ingest.readers.sheet_metadata import (
    PERCENT_PATTERN,
    STRIKE_PATTERN,
    SheetMetadata,
    format_percentage,
    search_part,
)

_XLSX_ROW_MARKERS = (rb"""t=["']e["']""", rb"<f[ >/]", rb":f[ >/]", rb"""hidden=["'][1t]""", rb""" ht=["'][0.]+["']""")
"""Match an error cell, a formula, a hidden row and a zero row height. Separate searches are faster than one."""


def format_cell(cell: object) -> str:
    """Return `cell` as text. A fraction gets an exponent, so the point of 1.436 is never a thousands separator."""
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e16:
            return str(int(cell))
        text = repr(cell)
        if "e" in text:
            return text
        return f"{text}e0"
    if isinstance(cell, str):
        return " ".join(cell.splitlines())
    if isinstance(cell, dt.datetime):
        if not cell.microsecond:
            return str(cell)
        # A binary day fraction is up to a few milliseconds from the intended second.
        rounded = cell + dt.timedelta(milliseconds=5)
        return str(rounded.replace(microsecond=0) if rounded.microsecond <= 10_000 else cell)
    if isinstance(cell, dt.time):
        return format_cell(dt.datetime.combine(dt.date(2000, 1, 1), cell))[11:]
    if isinstance(cell, dt.timedelta):
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return str(cell)


def iter_text_rows(sheet: CalamineSheet, metadata: SheetMetadata, merged: list[tuple[int, int]]) -> Iterator[list[str]]:
    """Yield the rows from A1, with error texts and merged values filled in. Append each filled cell to `merged`."""
    merges_by_top_row: dict[int, list[tuple[int, int]]] = {}
    for top, bottom, column in metadata.merges:
        if bottom > top:
            merges_by_top_row.setdefault(top, []).append((bottom, column))
    open_merges: list[tuple[int, int, str]] = []
    rows, sheet_width = (sheet.iter_rows(), sheet.end[1] + 1) if sheet.end else (iter(()), 0)
    width = max([sheet_width, *(column + 1 for errors in metadata.errors.values() for column in errors)])
    for row_index, row in enumerate(itertools.chain(rows, itertools.repeat(None))):
        if row is None and row_index > max(metadata.errors, default=-1):
            break
        cells = list(map(format_cell, row or ()))
        first_column = sheet_width - len(cells)
        for index, cell in enumerate(row if row and metadata.percent_cells else ()):
            if type(cell) in (int, float) and (row_index, first_column + index) in metadata.percent_cells:
                cells[index] = format_percentage(float(str(cell)))
        cells[:0] = [""] * first_column
        cells += [""] * (width - len(cells))
        if row_index in metadata.errors:
            for column, error in metadata.errors[row_index].items():
                cells[column] = error
        if not open_merges and row_index not in merges_by_top_row:
            yield cells
            continue
        open_merges = [merge for merge in open_merges if merge[0] >= row_index]
        # A blank row stays blank, even inside a merged range.
        for _, column, value in open_merges if any(cells) else ():
            cells[column] = value
            merged.append((row_index + 1, column))
        open_merges += [
            (bottom, column, cells[column])
            for bottom, column in merges_by_top_row.get(row_index, ())
            if column < len(cells) and cells[column]
        ]
        yield cells


def dump_workbook(workbook: Path, output_directory: Path, file_format: str) -> list[dict[str, Any]]:
    """Write each sheet to `output_directory` under its index, and return its TextTable fields."""
    with workbook.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
    worksheets = [info for info in book.sheets_metadata if info.typ == SheetTypeEnum.WorkSheet]
    metadata_by_sheet = _read_metadata(workbook, file_format, [info.name for info in worksheets])
    sheets = []
    for index, info in enumerate(worksheets):
        sheet = _load_sheet(book, info.name)
        metadata = metadata_by_sheet.get(info.name, SheetMetadata())
        if file_format in ("xls", "xlsx"):  # calamine raises MergedCellsNotSupported for the other formats.
            metadata.merges += [(start[0], end[0], start[1]) for start, end in sheet.merged_cell_ranges or ()]
        fields = _write_sheet(sheet, metadata, output_directory / str(index))
        sheets.append({"sheet": info.name, "hidden": info.visible != SheetVisibleEnum.Visible, **fields})
    return sheets


def _write_sheet(sheet: CalamineSheet, metadata: SheetMetadata, path: Path) -> dict[str, Any]:
    """Write `sheet` to `path`, and return its metadata with line numbers that start at 1."""
    merged: list[tuple[int, int]] = []
    hidden_lines = []
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        for row_index, cells in enumerate(iter_text_rows(sheet, metadata, merged)):
            writer.writerow(cells)
            if row_index in metadata.hidden_rows and any(cells):
                hidden_lines.append(row_index + 1)
    return {
        "uncalculated": [(row_index + 1, column) for row_index, column in metadata.uncalculated],
        "merged": merged,
        "hidden_rows": hidden_lines,
        "struck_rows": sorted(row_index + 1 for row_index in metadata.struck_rows),
    }


def _read_metadata(workbook: Path, file_format: str, sheet_names: list[str]) -> dict[str, SheetMetadata]:
    if file_format == "xls":
        return read_xls_metadata(workbook, sheet_names)
    with zipfile.ZipFile(workbook) as archive:
        if file_format == "ods":
            return read_ods_metadata(archive)
        if file_format == "xlsb":
            return read_xlsb_metadata(archive)
        if not _may_have_xlsx_metadata(archive):
            return {}
        from kilnledger.pipelines.ingest.readers.xlsx_metadata import read_xlsx_metadata  # noqa: PLC0415

        return read_xlsx_metadata(archive)


def _may_have_xlsx_metadata(archive: zipfile.ZipFile) -> bool:
    """Return False for a workbook of plain values, which spares importing openpyxl and parsing every cell again."""
    for part in archive.namelist():
        if not part.lower().endswith(".xml") or part == "xl/workbook.xml":
            continue
        if search_part(archive, part, STRIKE_PATTERN, *_XLSX_ROW_MARKERS):
            return True
        if part.lower() == "xl/styles.xml" and search_part(archive, part, PERCENT_PATTERN):
            return True
    return False


def _load_sheet(book: CalamineWorkbook, name: str) -> CalamineSheet:
    """Return the sheet `name`. Raise `MemoryError` if calamine refuses to allocate its rectangle of cells."""
    try:
        return book.get_sheet_by_name(name)
    except CalamineError as error:
        if "limit exceeded" in str(error):
            raise MemoryError from None
        raise
