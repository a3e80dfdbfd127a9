"""Worksheets with a title, a header and rows of values or formulas, written with XlsxWriter."""

import math
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import polars as pl
from xlsxwriter.utility import xl_col_to_name

FIRST_DATA_ROW = 4
"""One-based number of the first data row, after the title, the note and the header."""
MAX_ROW = 1_048_576
"""Excel's row limit."""
ROW_NUMBER = pl.col("__row")
"""Expression for the current row number as text, for use in formulas."""
MAX_TEXT_LENGTH = 32_767
"""Excel does not open a workbook with a longer cell."""
_FORBIDDEN_IN_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]")
_UNIX_EPOCH_SERIAL = 25_569
_COLUMN_WIDTHS = {"source_file": 30, "start": 17, "end": 17, "code": 30, "name": 36, "label": 60, "message": 120}


@cache
def load_layout(name: str) -> dict[str, Any]:
    """Load the workbook layout `name`.toml from this package."""
    return tomllib.loads(Path(__file__).with_name(f"{name}.toml").read_text("utf-8"))


def format_range_reference(sheet: str, column: int, first_row: int, last_row: int) -> str:
    """Return the absolute reference to rows `first_row` to `last_row` of the zero-based `column`."""
    letter = xl_col_to_name(column)
    if last_row > first_row:
        return f"{sheet}!${letter}${first_row}:${letter}${last_row}"
    return f"{sheet}!${letter}${first_row}"


@dataclass
class ExcelSheet:
    """A worksheet, and the position at which rows are appended to it."""

    worksheet: Any
    next_row: int = FIRST_DATA_ROW
    omitted_row_count: int = 0


class ExcelWorkbook:
    """An XlsxWriter workbook with the shared cell styles."""

    def __init__(self, book: Any) -> None:
        self._book = book
        self.style = {
            "title": book.add_format({"bold": True, "font_size": 14}),
            "note": book.add_format({"font_color": "#59626b"}),
            "header": book.add_format({"bold": True, "bottom": 1, "bg_color": "#eef0f2"}),
            "input": book.add_format({"font_color": "#1a4fa0"}),
            "date": book.add_format({"num_format": "yyyy-mm-dd"}),
            "key": book.add_format({"bold": True}),
        }

    def add_sheet(self, name: str, title: str, note: str, headers: Sequence[str]) -> ExcelSheet:
        """Add a worksheet with `title`, `note` and a frozen row of `headers`."""
        sheet = self._book.add_worksheet(name)
        sheet.write_string(0, 0, title, self.style["title"])
        sheet.write_string(1, 0, note, self.style["note"])
        for column, header in enumerate(headers):
            sheet.write_string(2, column, header, self.style["header"])
            sheet.set_column(column, column, _COLUMN_WIDTHS.get(header.lower(), max(12, len(header) + 2)))
        sheet.freeze_panes(FIRST_DATA_ROW - 1, 0)
        return ExcelSheet(sheet)

    def append_rows(
        self,
        sheet: ExcelSheet,
        rows: pl.DataFrame,
        columns: Sequence[str],
        formulas: Mapping[str, pl.Expr] | None = None,
    ) -> None:
        """Append `columns` of `rows` to `sheet`, up to Excel's row limit.

        A value whose formula is null is styled as an input. If `formulas` is None, no value is.
        """
        fitting_rows = rows.head(MAX_ROW + 1 - sheet.next_row)
        row_numbers = pl.int_range(sheet.next_row, sheet.next_row + fitting_rows.height, eager=True)
        fitting_rows = fitting_rows.with_columns(__row=row_numbers.cast(pl.String))
        formula_texts = fitting_rows.with_columns(**(formulas or {})).select(list(formulas or ()))
        for column_index, name in enumerate(columns):
            if name in fitting_rows:
                column_formulas = formula_texts.get_column(name, default=None)
                self._write_column(sheet, column_index, fitting_rows[name], column_formulas, formulas is not None)
        sheet.next_row += fitting_rows.height
        if fitting_rows.height < rows.height:
            sheet.omitted_row_count += rows.height - fitting_rows.height
            note = (
                f"The last {sheet.omitted_row_count:,} rows are left out, because Excel has no room for them. The "
                "figures count every row, so a sum over these rows is a value here and not a formula. "
                "The warehouse has all the rows."
            )
            sheet.worksheet.write_string(1, 0, note, self.style["key"])

    def _write_column(
        self, sheet: ExcelSheet, column_index: int, values: pl.Series, formulas: pl.Series | None, marks_inputs: bool
    ) -> None:
        """Write `values` downwards from `sheet.next_row`. A value with a formula becomes its cached result."""
        write_cell, cell_format = self._select_cell_writer(sheet, values.dtype, marks_inputs)
        formula_texts = [None] * len(values)
        if formulas is not None and values.dtype.is_numeric():
            formula_texts = formulas.to_list()
        cells = zip(_list_cell_values(values), formula_texts, strict=True)
        for row_index, (value, formula) in enumerate(cells, sheet.next_row - 1):
            if value is None:
                continue
            if formula is None:
                write_cell(row_index, column_index, value, cell_format)
            else:
                sheet.worksheet.write_formula(row_index, column_index, formula, None, value)

    def _select_cell_writer(
        self, sheet: ExcelSheet, dtype: pl.DataType, marks_inputs: bool
    ) -> tuple[Callable[..., object], Any]:
        """Return the typed write method and the format for `dtype`, so that text is never taken for a formula."""
        if dtype == pl.Date:
            return sheet.worksheet.write_number, self.style["date"]
        if dtype == pl.Boolean:
            return sheet.worksheet.write_boolean, None
        if not dtype.is_numeric():
            return sheet.worksheet.write_string, None
        if dtype.is_float() and marks_inputs:
            return sheet.worksheet.write_number, self.style["input"]
        return sheet.worksheet.write_number, None


def _list_cell_values(values: pl.Series) -> list[Any]:
    """Return `values` as Excel can hold them. A date is its serial number, and an undefined number is None."""
    if values.dtype == pl.Date:
        return (values.cast(pl.Int32) + _UNIX_EPOCH_SERIAL).to_list()
    if values.dtype.is_float():
        return [value if value is not None and math.isfinite(value) else None for value in values.to_list()]
    if values.dtype.is_numeric() or values.dtype == pl.Boolean:
        return values.to_list()
    texts = values.cast(pl.String).to_list()
    cleaned = {text: text and _FORBIDDEN_IN_XML.sub(" ", text[:MAX_TEXT_LENGTH]) for text in set(texts)}
    return [cleaned[text] for text in texts]
