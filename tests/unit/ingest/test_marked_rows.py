"""Hidden and struck-through rows, in each format that can show them. Line 3 is hidden, and line 4 is struck through."""

import io
import re
import zipfile

import openpyxl
import pytest
from odf import opendocument, style, table, text
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.styles import Font

from kilnledger.pipelines.ingest.readers.format_detection import read_tables
from support import binary_workbooks, reading
from support.reading import build_zip

ROWS = [["date", "wet_mass_t"], *([f"2021-03-1{day}", 20.0 + day] for day in range(4))]


def make_xlsx(*, by_letter):
    book, content = openpyxl.Workbook(), io.BytesIO()
    sheet = book.active
    for row in ROWS:
        sheet.append(row)
    sheet.row_dimensions[3].hidden = sheet.row_dimensions[9].hidden = True
    sheet["C2"].font, sheet["A5"].font = Font(strike=True), Font(strike=False)
    if by_letter:
        sheet["A4"] = CellRichText(TextBlock(InlineFont(strike=True), ROWS[3][0]))
    else:
        sheet["B4"].font = Font(strike=True)
    book.save(content)
    return content.getvalue()


def make_ods():
    book, sheet, content = opendocument.OpenDocumentSpreadsheet(), table.Table(name="Sheet1"), io.BytesIO()
    book.automaticstyles.addElement(strikethrough_style := style.Style(name="ce1", family="table-cell"))
    strikethrough_style.addElement(style.TextProperties(textlinethroughstyle="solid"))
    for line, cells in enumerate(ROWS, 1):
        sheet.addElement(row := table.TableRow(visibility="collapse" if line == 3 else "visible"))
        for value in cells:
            row.addElement(cell := table.TableCell(valuetype="string", **({"stylename": "ce1"} if line == 4 else {})))
            cell.addElement(text.P(text=str(value)))
    book.spreadsheet.addElement(sheet)
    book.write(content)
    return content.getvalue()


def make_markup(head, *rows):
    plain = "<tr><td>2021-03-14</td><td>20</td></tr>"
    return f"{head}<table>{plain * 2}{''.join(rows)}{plain}</table>".encode()


WORKBOOK_FACTORIES = {
    "xlsx": lambda: make_xlsx(by_letter=False),
    "xlsx, letter by letter": lambda: make_xlsx(by_letter=True),
    "xls": lambda: binary_workbooks.build_xls(ROWS, hidden=[2], struck=[3]),
    "xlsb": lambda: binary_workbooks.build_xlsb(ROWS, hidden=[2], struck=[3]),
    "ods": make_ods,
    "html": lambda: make_markup("", '<tr style="display: none"><td>1<td>2', "<tr><td>1<td><del>2</del>"),
    "html with classes": lambda: make_markup(
        "<style>tr.a{display:none} .b, .c {color:red; text-decoration:line-through}</style>",
        '<tr class="a"><td>1<td>2',
        '<tr><td class="c">1<td>2',
    ),
    "xml": lambda: make_markup(
        '<Workbook><Styles><Style ss:ID="s1"><Font ss:StrikeThrough="1"/></Style></Styles>',
        '<Row ss:Hidden="1"><Cell><Data>1</Data></Cell></Row>',
        '<Row><Cell ss:StyleID="s1"><Data>1</Data></Cell></Row>',
    ),
}


@pytest.mark.parametrize("form", WORKBOOK_FACTORIES)
def test_hidden_and_struck_rows_in_any_format_are_detected(tmp_path, form):
    (path := tmp_path / "book").write_bytes(WORKBOOK_FACTORIES[form]())
    (sheet,) = read_tables("book", path, tmp_path, None)
    assert sheet.hidden_rows == [3]
    assert sheet.struck_rows == [4]


def convert_workbook(tmp_path, content):
    (path := tmp_path / "book").write_bytes(content)
    (sheet,) = read_tables("book", path, tmp_path, None)
    return sheet


def edit_members(content, replacements):
    """Return the zip `content` with each regular expression of `replacements` substituted in every member."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    for pattern, replacement in replacements.items():
        members = {name: re.sub(pattern, replacement, member) for name, member in members.items()}
    return build_zip(members)


def make_xlsx_with_row(row_xml, replacements=None):
    """Return a calculated workbook whose line 2 is `row_xml`."""
    edits = {'<row r="2".*?</row>': row_xml, ' fullCalcOnLoad="1"': "", **(replacements or {})}
    return edit_members(reading.build_xlsx({"S": ROWS}), edits)


@pytest.mark.parametrize(("height", "expected"), [("0", [2]), ("0.0", [2]), ("0.00", [2]), ("0.75", []), ("15", [])])
def test_xlsx_row_with_zero_height_is_hidden(tmp_path, height, expected):
    content = make_xlsx_with_row(f'<row r="2" ht="{height}" customHeight="1"><c r="B2"><v>5</v></c></row>')
    assert convert_workbook(tmp_path, content).hidden_rows == expected


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ('<c r="B2"><f>1+1</f></c>', [(2, 1)]),
        ('<c r="B2" t="n"><f>1+1</f><v/></c>', [(2, 1)]),
        ('<c r="B2" t="str"><f>1+1</f></c>', [(2, 1)]),
        ('<c r="B2" t="str"><f>""</f><v></v></c>', []),
        ('<c r="B2"><f>1-1</f><v>0</v></c>', []),
    ],
)
def test_xlsx_formula_without_stored_value_is_uncalculated(tmp_path, cell, expected):
    assert convert_workbook(tmp_path, make_xlsx_with_row(f'<row r="2">{cell}</row>')).uncalculated == expected


def test_ods_formula_without_stored_value_is_uncalculated(tmp_path):
    formula = {"<table:table-cell [^>]*><text:p>20.0</text:p>": '<table:table-cell table:formula="of:=1+1">'}
    assert convert_workbook(tmp_path, edit_members(make_ods(), formula)).uncalculated == [(2, 1)]


STRICT_NAMESPACES = {
    "schemas.openxmlformats.org/spreadsheetml/2006": "purl.oclc.org/ooxml/spreadsheetml",
    "schemas.openxmlformats.org/officeDocument/2006": "purl.oclc.org/ooxml/officeDocument",
}


@pytest.mark.parametrize("replacements", [STRICT_NAMESPACES, {'<family val="2"': '<family val="34"'}])
def test_xlsx_error_cell_in_nonstandard_workbook_keeps_its_text(tmp_path, replacements):
    content = make_xlsx_with_row('<row r="2"><c r="B2" t="e"><v>#REF!</v></c></row>', replacements)
    assert convert_workbook(tmp_path, content).path.read_text().splitlines()[1] == ",#REF!"
