"""Extraction of the sheet metadata of an .xlsx workbook with openpyxl.

`load_workbook` is not used: its read-only mode omits row visibility, and its default mode holds every cell in memory
and needs two passes to see both a formula and its stored value. Its row parser gives all three in one streaming pass.
"""

import io
import re
import zipfile
from collections import defaultdict
from dataclasses import dataclass
from typing import IO, Any
from xml.etree import ElementTree

from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.stylesheet import Stylesheet
from openpyxl.worksheet._reader import FORMULA_TAG, ROW_TAG, VALUE_TAG, WorkSheetParser

from kilnledger.pipelines.ingest.readers.sheet_metadata import (
    PERCENT_PATTERN,
    STRIKE_PATTERN,
    SheetMetadata,
    find_part,
    find_percent_format_ids,
    search_part,
)

_STRICT_NAMESPACE = re.compile(rb"purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument)")


@dataclass(frozen=True)
class _WorkbookContext:
    """The workbook-level data that a sheet's cells refer to."""

    needs_recalculation: bool
    """Libraries that write workbooks set fullCalcOnLoad, and store 0 as the value of each formula."""
    struck_style_ids: set[int]
    percent_style_ids: set[int]
    shared_strings: Any


def read_xlsx_metadata(source: zipfile.ZipFile) -> dict[str, SheetMetadata]:
    """Return the metadata of each sheet, by sheet name."""
    reader = ExcelReader(_open_as_transitional(source), keep_links=False, rich_text=True)
    reader.read_manifest()
    reader.read_workbook()
    archive = reader.archive
    struck_style_ids, percent_style_ids = _find_style_ids(archive)
    context = _WorkbookContext(
        # openpyxl reports an absent fullCalcOnLoad attribute as True.
        needs_recalculation=search_part(archive, "xl/workbook.xml", rb"""fullCalcOnLoad=["'][1t]"""),
        struck_style_ids=struck_style_ids,
        percent_style_ids=percent_style_ids,
        shared_strings=_read_shared_strings(reader),
    )
    sheets = {}
    for sheet, relationship in reader.parser.find_sheets():
        part = find_part(archive, relationship.target.lower())
        if part:
            with archive.open(part) as stream:
                sheets[sheet.name] = _scan_sheet(stream, context)
    return sheets


def _open_as_transitional(source: zipfile.ZipFile) -> IO[bytes]:
    """Return the workbook's bytes, with Strict Open XML namespaces replaced by those that openpyxl knows."""
    if not search_part(source, "xl/workbook.xml", _STRICT_NAMESPACE.pattern):
        assert source.fp is not None
        return source.fp
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as target:
        for name in source.namelist():
            target.writestr(name, _STRICT_NAMESPACE.sub(rb"schemas.openxmlformats.org/\1/2006", source.read(name)))
    return content


def _find_style_ids(archive: zipfile.ZipFile) -> tuple[set[int], set[int]]:
    """Return the ids of the struck-through cell styles, and of those with a percent format."""
    part = find_part(archive, "xl/styles.xml")
    if not part or not search_part(archive, part, STRIKE_PATTERN, PERCENT_PATTERN):
        return set(), set()
    root: Any = ElementTree.fromstring(archive.read(part))
    stylesheet: Any = Stylesheet.from_tree(root)
    font_ids = {index for index, font in enumerate(stylesheet.fonts) if font.strike}
    format_ids = find_percent_format_ids(stylesheet.custom_formats)
    styles = list(enumerate(stylesheet.cellXfs.xf))
    return (
        {index for index, style in styles if style.fontId in font_ids},
        {index for index, style in styles if style.numFmtId in format_ids},
    )


def _read_shared_strings(reader: ExcelReader) -> Any:
    """Return the shared strings by index. Only their formatting is used, so without strikethrough none is parsed."""
    part = find_part(reader.archive, "xl/sharedstrings.xml")
    if not part or not search_part(reader.archive, part, STRIKE_PATTERN):
        return defaultdict(str)
    reader.read_strings()
    return reader.shared_strings


def _scan_sheet(stream: IO[bytes], context: _WorkbookContext) -> SheetMetadata:
    metadata = SheetMetadata()
    parser: Any = WorkSheetParser(stream, context.shared_strings, data_only=True, rich_text=True)
    for _, row in ElementTree.iterparse(stream):
        if row.tag != ROW_TAG:
            continue
        row_number, cells = parser.parse_row(row)
        row_index = row_number - 1
        dimensions = parser.row_dimensions.pop(str(row_number), {})
        if dimensions.get("hidden") in ("1", "true") or float(dimensions.get("ht", 1)) == 0:
            metadata.hidden_rows.add(row_index)
        for element, cell in zip(row, cells, strict=True):
            column_index = cell["column"] - 1
            if cell["data_type"] == "e":
                metadata.errors.setdefault(row_index, {})[column_index] = cell["value"] or "#N/A"
            elif element.find(FORMULA_TAG) is not None and _is_uncalculated(element, cell["value"], context):
                metadata.uncalculated.append((row_index, column_index))
            if cell["value"] is not None and _is_struck(cell, context):
                metadata.struck_rows.add(row_index)
            if cell["style_id"] in context.percent_style_ids:
                metadata.percent_cells.add((row_index, column_index))
        row.clear()
    return metadata


def _is_uncalculated(element: ElementTree.Element, value: object, context: _WorkbookContext) -> bool:
    """Return whether a formula cell has no stored result. `value` is None for an empty string too."""
    if context.needs_recalculation:
        return value in (None, 0, "0")
    is_empty_string = element.get("t") == "str" and element.find(VALUE_TAG) is not None
    return value is None and not is_empty_string


def _is_struck(cell: dict[str, Any], context: _WorkbookContext) -> bool:
    """Return whether the cell's style, or every run of its rich text, is struck through."""
    if cell["style_id"] in context.struck_style_ids:
        return True
    if not isinstance(cell["value"], CellRichText):
        return False
    return all(isinstance(run, TextBlock) and run.font.strike for run in cell["value"])
