"""Extraction of the sheet metadata of Excel's binary formats, .xls and .xlsb."""

import io
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import xlrd  # type: ignore[import-untyped]

from kilnledger.pipelines.ingest.readers.sheet_metadata import SheetMetadata, find_part, find_percent_format_ids

# The record types of an .xlsb, from Microsoft's [MS-XLSB], section 2.3.2.
_ROW = 0
_ERROR = 3
_FORMULA_ERROR = 11
_FONT = 43
_NUMBER_FORMAT = 44
_FORMAT = 47
_SHEET = 156
_MERGE = 176
_CELL_FORMATS = 617
_FILLED_CELLS = range(2, 12)


def read_xls_metadata(workbook: Path, names: list[str]) -> dict[str, SheetMetadata]:
    """Return the metadata by sheet name. `names` are matched by index, since old workbooks declare no encoding."""
    options = {"on_demand": True, "ragged_rows": True, "ignore_workbook_corruption": True, "formatting_info": True}
    book = xlrd.open_workbook(workbook, logfile=io.StringIO(), encoding_override="latin-1", **options)
    fonts = {index for index, font in enumerate(book.font_list) if font.struck_out}
    struck_styles = {index for index, style in enumerate(book.xf_list) if style.font_index in fonts}
    format_ids = find_percent_format_ids(
        {key: entry.format_str for key, entry in book.format_map.items() if entry.format_str}
    )
    percent_styles = {index for index, style in enumerate(book.xf_list) if style.format_key in format_ids}
    sheets = {name: SheetMetadata() for name in names}
    for index, name in zip(range(book.nsheets), names, strict=True):
        sheet, metadata = book.sheet_by_index(index), sheets[name]
        for row, info in sheet.rowinfo_map.items():
            has_zero_custom_height = info.height_mismatch and info.height == 0
            if info.hidden or has_zero_custom_height:
                metadata.hidden_rows.add(row)
        for row in range(sheet.nrows):
            for column, type_code in enumerate(sheet.row_types(row)):
                if type_code == xlrd.XL_CELL_ERROR:
                    metadata.errors.setdefault(row, {})[column] = _format_error(sheet.cell_value(row, column))
                if (
                    struck_styles
                    and sheet.cell_value(row, column) != ""
                    and sheet.cell_xf_index(row, column) in struck_styles
                ):
                    metadata.struck_rows.add(row)
                if type_code == xlrd.XL_CELL_NUMBER and sheet.cell_xf_index(row, column) in percent_styles:
                    metadata.percent_cells.add((row, column))
        book.unload_sheet(index)
    return sheets


def read_xlsb_metadata(archive: zipfile.ZipFile) -> dict[str, SheetMetadata]:
    """Return the metadata of each sheet of an .xlsb workbook, by sheet name."""
    parts = _read_relationships(archive, "workbook.bin")
    struck_styles, percent_styles = _find_style_ids(archive)
    sheets: dict[str, SheetMetadata] = {}
    for sheet in (data for type_code, data in _iter_records(archive.read("xl/workbook.bin")) if type_code == _SHEET):
        # After eight bytes come its link and its name, each as a count of characters and then UTF-16.
        link_end = 12 + 2 * int.from_bytes(sheet[8:12], "little")
        part = parts.get(sheet[12:link_end].decode("utf-16-le"))
        metadata = sheets.setdefault(sheet[link_end + 4 :].decode("utf-16-le"), SheetMetadata())
        row = 0
        for type_code, data in _iter_records(archive.read(part) if part else b""):
            if type_code == _ROW:
                row = int.from_bytes(data[:4], "little")
                has_zero_custom_height = data[11] & 0x20 and data[8:10] == bytes(2)
                if data[11] & 0x10 or has_zero_custom_height:
                    metadata.hidden_rows.add(row)
            elif type_code in (_ERROR, _FORMULA_ERROR):
                metadata.errors.setdefault(row, {})[int.from_bytes(data[:4], "little")] = _format_error(data[8])
            elif type_code == _MERGE:
                metadata.merges.append(struct.unpack_from("<III", data))
            if type_code in _FILLED_CELLS and int.from_bytes(data[4:7], "little") in struck_styles:
                metadata.struck_rows.add(row)
            if type_code in _FILLED_CELLS and int.from_bytes(data[4:7], "little") in percent_styles:
                metadata.percent_cells.add((row, int.from_bytes(data[:4], "little")))
    return sheets


def _find_style_ids(archive: zipfile.ZipFile) -> tuple[set[int], set[int]]:
    """Return the ids of the struck-through cell styles, and of those with a percent format."""
    part = find_part(archive, "xl/styles.bin")
    struck_fonts: list[bool] = []
    custom_formats: dict[int, str] = {}
    styles: list[tuple[int, int]] = []
    for type_code, data in _iter_records(archive.read(part) if part else b""):
        if type_code == _FONT:
            struck_fonts.append(bool(data[2] & 0x08))
        elif type_code == _NUMBER_FORMAT:
            custom_formats[int.from_bytes(data[:2], "little")] = data[6:].decode("utf-16-le", "replace")
        elif type_code == _CELL_FORMATS:
            # The formats before this record are those of named styles, which no cell refers to.
            styles = []
        elif type_code == _FORMAT:
            styles.append(struct.unpack_from("<HH", data, 2))
    format_ids = find_percent_format_ids(custom_formats)
    return (
        {index for index, (_, font_id) in enumerate(styles) if any(struck_fonts[font_id : font_id + 1])},
        {index for index, (format_id, _) in enumerate(styles) if format_id in format_ids},
    )


def _iter_records(part: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the data of each record. Its type and its size are variable-length integers."""
    stream = io.BytesIO(part)

    def read_varint(shift: int = 0) -> int:
        (byte,) = stream.read(1)
        return (byte & 127) << shift | (read_varint(shift + 7) if byte > 127 and shift < 21 else 0)

    while stream.tell() < len(part):
        yield read_varint(), stream.read(read_varint())


def _format_error(code: int) -> str:
    return str(xlrd.error_text_from_code.get(code, "#N/A"))


def _read_relationships(archive: zipfile.ZipFile, book: str) -> dict[str | None, str | None]:
    parts = {name.lower(): name for name in archive.namelist()}
    return {
        link.get("Id"): parts.get("xl/" + link.get("Target", "").lower().lstrip("/").removeprefix("xl/"))
        for link in ElementTree.fromstring(archive.read(f"xl/_rels/{book}.rels"))
    }
