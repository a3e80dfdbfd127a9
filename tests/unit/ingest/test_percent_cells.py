"""A percent-formatted cell means what it shows, in each format that has number formats."""

import io

import openpyxl
import pytest
import xlwt
from odf import opendocument, table

from support.binary_workbooks import build_xlsb
from support.plant import join_lines
from support.reading import IngestedFiles

HEADER = ["date", "moisture_wet_basis_pct"]
ROWS = [HEADER, ["2021-03-01", 31.5], ["2021-03-02", 0.32125]]
"""The last value has a percent format."""


def make_xlsx(number_format="0%", rows=ROWS):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append([None, *row])
    book.active.cell(len(rows), 3).number_format = number_format
    book.save(content)
    return content.getvalue()


def make_xls():
    book, content = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Sheet1")
    for row_index, (day, value) in enumerate(ROWS):
        sheet.write(row_index, 0, day)
        sheet.write(row_index, 1, value, xlwt.easyxf(num_format_str="0.0%" if row_index == 2 else "General"))
    book.save(content)
    return content.getvalue()


def make_ods():
    book, sheet, content = opendocument.OpenDocumentSpreadsheet(), table.Table(name="Sheet1"), io.BytesIO()
    for (day, value), value_type in zip(ROWS, ("string", "float", "percentage"), strict=True):
        row = table.TableRow()
        row.addElement(table.TableCell(valuetype="string", stringvalue=day))
        attribute = "stringvalue" if value_type == "string" else "value"
        row.addElement(table.TableCell(valuetype=value_type, **{attribute: value}))
        sheet.addElement(row)
    book.spreadsheet.addElement(sheet)
    book.write(content)
    return content.getvalue()


def make_xml():
    rows = (
        f'<Row><Cell><Data>{day}</Data></Cell><Cell ss:StyleID="{style}">'
        f'<Data ss:Type="Number">{value}</Data></Cell></Row>'
        for (day, value), style in zip(ROWS, ("", "", "s1"), strict=True)
    )
    styles = '<Styles><Style ss:ID="s1"><NumberFormat ss:Format="0.0%"/></Style></Styles>'
    return f"<Workbook>{styles}<Table>{''.join(rows)}</Table></Workbook>"


WORKBOOK_FACTORIES = {
    "xlsx": make_xlsx,
    "xlsx with a custom format": lambda: make_xlsx("[Blue]0.000%"),
    "xlsx with a quoted sign": lambda: make_xlsx('0.0"%"', [*ROWS[:2], ["2021-03-02", 32.125]]),
    "xls": make_xls,
    "xlsb": lambda: build_xlsb(ROWS, percent=[2]),
    "ods": make_ods,
    "xml": make_xml,
}


def get_moistures(read):
    return [value for (value,) in read.clean("moisture", "moisture_wet_basis_pct")]


@pytest.mark.parametrize("form", WORKBOOK_FACTORIES)
def test_percent_cell_among_plain_numbers_is_read_as_displayed(tmp_path, form):
    assert get_moistures(IngestedFiles(tmp_path, {"moisture.xls": WORKBOOK_FACTORIES[form]()})) == [31.5, 32.125]


def make_fractions():
    return {"moisture.xlsx": make_xlsx(rows=[HEADER, ["2021-03-01", 0.315], ROWS[2]])}


def test_percent_cell_among_fractions_without_unit_blocks(tmp_path):
    assert list(IngestedFiles(tmp_path, make_fractions()).blocks) == ["unit_unknown"]


def test_percent_cell_with_fraction_unit_is_converted_once(tmp_path):
    mapping = {"dataset": "moisture", "columns": {"moisture_wet_basis_pct": {"unit": "fraction"}}}
    assert get_moistures(IngestedFiles(tmp_path, make_fractions(), mapping)) == [31.5, 32.125]


@pytest.mark.parametrize("was", ["32.125%", "0.32125"])
def test_correction_of_percent_cell_as_shown_or_stored_is_applied(tmp_path, was):
    corrections = join_lines(
        "file,line,column,was,becomes,reason,approved_by", f"moisture.xlsx,3,{HEADER[1]},{was},33,Retested,Laboratory"
    )
    read = IngestedFiles(tmp_path, {"moisture.xlsx": make_xlsx(), "corrections.csv": corrections})
    assert get_moistures(read) == [31.5, 33]
