"""Sheets of intermediate tables. Subperiods are stacked, and each one's formulas refer only to its own rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl
from xlsxwriter.utility import xl_col_to_name

from kilnledger.reports.formatting import JsonMapping
from kilnledger.reports.result_access import SubperiodTables
from kilnledger.reports.workbook import sheet_writer
from kilnledger.reports.workbook.sheet_writer import FIRST_DATA_ROW, ROW_NUMBER, ExcelWorkbook, format_range_reference

CellReferences = dict[str, str]
"""The cell or range reference of each figure and table column of one subperiod."""
_PLACEHOLDER = re.compile(r"(\{[^{}]+\}|\[\w+\])")
_KEYED_PLACEHOLDER = re.compile(r"\{(\w+\.)\[(\w+)\](\.\w+)\}")
_FACTOR_SUFFIX = "__factor"
_NULL_FORMULA = pl.lit(None, pl.String)


@dataclass(frozen=True)
class TableSheet:
    """An intermediate table's sheet name, layout specification and visible columns."""

    name: str
    spec: JsonMapping
    columns: list[str]


def plan_table_sheets(
    layout: JsonMapping, subperiod_tables: Sequence[SubperiodTables], cells: Sequence[CellReferences]
) -> list[TableSheet]:
    """Plan one sheet per table, and add each column's range to its subperiod's `cells`.

    A table stored by an earlier release may lack some columns.
    """
    planned_sheets = []
    for name, spec in layout["sheets"].items():
        tables = [
            (tables_by_name[name], subperiod_cells)
            for tables_by_name, subperiod_cells in zip(subperiod_tables, cells, strict=True)
            if name in tables_by_name
        ]
        columns = [
            column for column in spec["columns"] if any(_is_column_visible(table, column, spec) for table, _ in tables)
        ]
        if len(subperiod_tables) > 1:
            columns.append("part")
        first_row = FIRST_DATA_ROW
        for table, subperiod_cells in tables:
            last_row = first_row + table.height - 1
            if last_row <= sheet_writer.MAX_ROW:
                subperiod_cells |= {
                    f"{name}.{c}": format_range_reference(name, index, first_row, last_row)
                    for index, c in enumerate(columns)
                    if c in table
                }
            first_row = last_row + 1
        if tables:
            planned_sheets.append(TableSheet(name, spec, columns))
    return planned_sheets


def write_table_sheet(
    workbook: ExcelWorkbook,
    table_sheet: TableSheet,
    subperiod_tables: Sequence[SubperiodTables],
    cells: Sequence[CellReferences],
) -> None:
    """Write the rows and formulas of every subperiod to the sheet that `table_sheet` describes."""
    sheet = workbook.add_sheet(
        table_sheet.name, table_sheet.spec["title"], table_sheet.spec["note"], table_sheet.columns
    )
    column_letters = {column: xl_col_to_name(index) for index, column in enumerate(table_sheet.columns)}
    for number, (tables, subperiod_cells) in enumerate(zip(subperiod_tables, cells, strict=True), 1):
        table = tables.get(table_sheet.name)
        if table is None:
            continue
        templates = table_sheet.spec.get("formulas", {})
        formulas = {
            c: _build_row_formulas(text, table, column_letters, subperiod_cells)
            for c, text in templates.items()
            if c in table
        }
        for column in (column for column in table_sheet.columns if column + _FACTOR_SUFFIX in table):
            formulas[column] = _apply_calibration_factor(column, formulas.get(column, _NULL_FORMULA))
        workbook.append_rows(
            sheet,
            table.with_columns(part=number),
            table_sheet.columns,
            None if table_sheet.spec.get("listed") else formulas,
        )


def _is_column_visible(table: pl.DataFrame, column: str, spec: JsonMapping) -> bool:
    if column not in table or column not in spec.get("optional", ()):
        return column in table
    return any(value is not None and value is not False for value in table[column].unique())


def _apply_calibration_factor(column: str, formula: pl.Expr) -> pl.Expr:
    """Return a formula that shows the raw reading and its calibration factor as separate operands."""
    factor = pl.col(column + _FACTOR_SUFFIX)
    reading = pl.coalesce(formula, (pl.col(column) / factor).round_sig_figs(13).cast(pl.String))
    adjusted_formula = pl.concat_str(pl.lit("("), reading, pl.lit(")*"), factor.round_sig_figs(13))
    return pl.when(factor != 1).then(adjusted_formula).otherwise(formula)


def _build_row_formulas(
    template: str | JsonMapping, table: pl.DataFrame, column_letters: dict[str, str], cells: CellReferences
) -> pl.Expr:
    """Return each row's formula, or null if it has none or refers to something that the subperiod lacks."""
    if not isinstance(template, str):
        choices = {
            key: _build_row_formulas(text, table, column_letters, cells)
            for key, text in template.items()
            if key != "by"
        }
        empty, selected = choices.pop("empty", _NULL_FORMULA), choices.pop("other", _NULL_FORMULA)
        if template["by"] not in table:
            return empty
        for key, formula in choices.items():
            selected = pl.when(pl.col(template["by"]) == key).then(formula).otherwise(selected)
        return pl.when(pl.col(template["by"]).is_null()).then(empty).otherwise(selected)
    keyed_match = _KEYED_PLACEHOLDER.fullmatch(template)
    if keyed_match:
        references_by_key = {
            key: cells.get(f"{keyed_match[1]}{key}{keyed_match[3]}")
            for key in table[keyed_match[2]].drop_nulls().unique()
        }
        if not references_by_key:
            return _NULL_FORMULA
        return pl.col(keyed_match[2]).replace_strict(references_by_key, default=None, return_dtype=pl.String)
    operands = []
    for piece in _PLACEHOLDER.split(template):
        name = piece[1:-1]
        if not _PLACEHOLDER.fullmatch(piece):
            operands.append(pl.lit(piece))
        elif piece.startswith("{") and name in cells:
            operands.append(pl.lit(cells[name]))
        elif piece.startswith("[") and name in column_letters:
            operands += [pl.lit(column_letters[name]), ROW_NUMBER]
        else:
            return _NULL_FORMULA
    return pl.concat_str(operands)
