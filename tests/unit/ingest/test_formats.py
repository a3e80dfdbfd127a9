"""Containers, encodings and separators."""

import datetime as dt
import gzip
import io

import polars as pl
import pytest
import xlwt
from odf import opendocument, table, text

from support import binary_workbooks
from support.reading import CLEAN, WEIGHINGS, IngestedFiles, build_xlsx, build_zip

CELLS = [["date", "ticket", "wet_mass_t"], [dt.date(2021, 3, 1), "A1", 25.38], [dt.date(2021, 3, 14), "A2", 1436.2]]
COVER = [["Weighbridge report"], ["Printed", dt.date(2022, 1, 5)]]


def make_xls():
    book, content = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Sheet1")
    for row, cells in enumerate(CELLS):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, xlwt.easyxf(num_format_str="DD/MM/YYYY" if column == 0 else "General"))
    book.save(content)
    return content.getvalue()


def make_ods():
    book, sheet, content = opendocument.OpenDocumentSpreadsheet(), table.Table(name="Sheet1"), io.BytesIO()
    for cells in CELLS:
        sheet.addElement(row := table.TableRow())
        for cell in cells:
            kinds = {dt.date: {"valuetype": "date", "datevalue": cell}, float: {"valuetype": "float", "value": cell}}
            row.addElement(cell_element := table.TableCell(**kinds.get(type(cell), {"valuetype": "string"})))
            cell_element.addElement(text.P(text=str(cell)))
    book.spreadsheet.addElement(sheet)
    book.write(content)
    return content.getvalue()


def make_html():
    rows = "".join("<tr>" + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>" for cells in CELLS)
    return f"<html><body><table>{rows}</table></body></html>"


FILES_BY_NAME = {
    "raw_material.tsv": CLEAN.replace(",", "\t"),
    "raw_material.txt": CLEAN.replace(",", "|"),
    "raw_material.dat": CLEAN.replace(",", ";"),
    "Raw Material (sep).CSV": "sep=;\r\n" + CLEAN.replace(",", ";"),
    "raw_material_cr.csv": CLEAN.replace("\n", "\r"),
    "raw_material_unterminated.csv": CLEAN.strip(),
    "raw_material_quoted.csv": '"' + CLEAN.strip().replace(",", '","').replace("\n", '"\r\n"') + '"\r\n',
    "raw_material_bom.csv": CLEAN.encode("utf-8-sig"),
    "raw_material_16.csv": CLEAN.encode("utf-16"),
    "raw_material_16be.csv": CLEAN.encode("utf-16-be"),
    "raw_material_1252.csv": CLEAN.replace("wet_mass_t", "Peso líquido (t)").encode("cp1252"),
    "raw_material.xlsx": build_xlsx({"Cover": COVER, "March": CELLS}),
    "raw_material_sheets.xlsx": build_xlsx({"Early": CELLS[:2], "Late": CELLS[::2]}),
    "records.xlsx": build_xlsx({"Cover": COVER, "raw_material": CELLS}),
    "raw_material.xls": make_xls(),
    "raw_material_html.xls": make_html(),
    "raw_material_text.xls": CLEAN.replace(",", "\t"),
    "raw_material.ods": make_ods(),
    "raw_material.parquet": lambda path: pl.DataFrame(CELLS[1:], CELLS[0], orient="row").write_parquet(path),
    "raw_material.csv.gz": gzip.compress(CLEAN.encode()),
    "2021.zip": build_zip({"a/raw_material.xlsx": build_xlsx({"S": CELLS}), "__MACOSX/._raw_material.xlsx": "x"}),
    "nested.zip": build_zip({"raw_material.csv.gz": gzip.compress(CLEAN.encode())}),
}


@pytest.mark.parametrize("name", FILES_BY_NAME)
def test_export_in_any_format_gives_same_rows(tmp_path, name):
    assert IngestedFiles(tmp_path, {name: FILES_BY_NAME[name]}).weighings == WEIGHINGS


def test_text_with_mapped_encoding_is_decoded(tmp_path):
    content = "date,wet_mass_t,batch_id\n2021-03-01,5,Łódź\n".encode("cp1250")
    read = IngestedFiles(tmp_path, {"raw_material.csv": content}, {"encoding": "cp1250"})
    assert read.clean("raw_material", "batch_id") == [("Łódź",)]


def test_text_with_mixed_encodings_raises_encoding_finding(tmp_path):
    content = "date,wet_mass_t,batch_id\n2021-03-01,5,São\n".encode() + "2021-03-02,5,Itá\n".encode("cp1252")
    assert IngestedFiles(tmp_path, {"raw_material.csv": content}).only.code == "encoding_doubtful"


def test_garbled_file_with_filter_has_conservative_replacement(tmp_path):
    content = "date,wet_mass_t,site\n2021-03-01,5,São\n".encode() + "2021-03-02,5,Itá\n".encode("cp1252")
    finding = IngestedFiles(tmp_path, {"raw_material.csv": content}, {"drop": {"site": ["São"]}}).only
    assert finding.code == "encoding_doubtful"
    assert finding.replacement


def test_cp1252_text_dense_with_accents_is_decoded(tmp_path):
    content = "date,wet_mass_t,batch_id\n" + "".join(f"2021-03-01,{mass},maçã\n" for mass in range(1, 200))
    read = IngestedFiles(tmp_path, {"raw_material.csv": content.encode("cp1252")})
    assert set(read.rows("raw_material", "batch_id")) == {("maçã",)}


def test_text_with_nul_padding_is_not_decoded_as_utf16(tmp_path):
    assert IngestedFiles(tmp_path, {"raw_material.csv": CLEAN.encode() + bytes(4001)}).weighings == WEIGHINGS


def test_sheet_with_leading_empty_rows_keeps_row_numbers(tmp_path):
    read = IngestedFiles(
        tmp_path, {"raw_material.xlsx": build_xlsx({"S": [[], [], *([None, *cells] for cells in CELLS)]})}
    )
    assert read.clean("raw_material", "source_file", "source_line") == [
        ("exports/raw_material.xlsx#S", n) for n in (4, 5)
    ]


def test_workbook_with_numeric_cells_and_mixed_dates_is_read(tmp_path):
    rows = [CELLS[0], [dt.datetime(2021, 3, 1), "A1", 1.436], ["14/03/2021", "A2", 2.5]]
    assert [mass for _, mass in IngestedFiles(tmp_path, {"raw_material.xlsx": build_xlsx({"S": rows})}).weighings] == [
        1.436,
        2.5,
    ]


@pytest.mark.parametrize("cells", [["11/007/2021", "A3", 5], [dt.date(2021, 3, 2), "A3", "#VALUE!"]])
def test_workbook_with_invalid_cell_blocks(tmp_path, cells):
    read = IngestedFiles(tmp_path, {"raw_material.xlsx": build_xlsx({"S": [*CELLS, cells]})})
    finding = read.only
    assert finding.severity == "block"
    assert finding.code == "row_unreadable"
    assert finding.line == 4
    assert "raw_material.xlsx#S" in finding.message


def test_system_files_in_exports_are_ignored(tmp_path):
    system_files = dict.fromkeys(["~$raw_material.xlsx", ".~lock.fuel.ods#", "Thumbs.db", ".DS_Store"], b"\x05\x00")
    assert IngestedFiles(tmp_path, {"raw_material.csv": CLEAN, **system_files}).weighings == WEIGHINGS


def test_unknown_file_without_mapping_reports_file_unknown(tmp_path):
    files = {"raw_material.csv": CLEAN, "invoice.pdf": b"%PDF-1.4"}
    assert list(IngestedFiles(tmp_path, files).problems) == ["file_unknown"]


def test_unknown_file_with_ignore_mapping_reports_nothing(tmp_path):
    assert (
        IngestedFiles(
            tmp_path, {"raw_material.csv": CLEAN, "invoice.pdf": b"%PDF-1.4"}, {"files": "*.pdf", "ignore": "Scans"}
        ).problems
        == {}
    )


@pytest.mark.parametrize("name", ["raw_material.xlsx", "raw_material.xls", "raw_material.csv.gz", "2021.zip"])
def test_truncated_file_in_any_format_blocks(tmp_path, name):
    assert name in IngestedFiles(tmp_path, {name: FILES_BY_NAME[name][:-30][:700]}).blocks["file_unreadable"]


def make_merged_ods():
    book, sheet, content = opendocument.OpenDocumentSpreadsheet(), table.Table(name="Sheet1"), io.BytesIO()
    for cells in (["date", "wet_mass_t"], ["2021-03-01", "5"], [None, "6"]):
        sheet.addElement(row := table.TableRow())
        for cell in cells:
            span = {"numberrowsspanned": 2} if cell == "2021-03-01" else {}
            row.addElement(
                cell_element := table.TableCell(valuetype="string", **span) if cell else table.CoveredTableCell()
            )
            cell_element.addElement(text.P(text=cell or ""))
    book.spreadsheet.addElement(sheet)
    book.write(content)
    return content.getvalue()


MERGED = {
    "raw_material.xlsx": build_xlsx(
        {"S": [[None, "date", "wet_mass_t"], [], [None, "2021-03-01", 5], [None, None, 6]]}, ["B1:B2", "C1:C2", "B3:B9"]
    ),
    "raw_material.ods": make_merged_ods(),
    "raw_material.xls": "<table><tr><td>wet_mass_t<td>date<tr><td>5<td rowspan=2>2021-03-01<tr><td>6</table>",
}


@pytest.mark.parametrize("name", MERGED)
def test_merged_cell_over_several_rows_fills_each_row(tmp_path, name):
    assert IngestedFiles(tmp_path, {name: MERGED[name]}).weighings == [
        (dt.date(2021, 3, 1), 5),
        (dt.date(2021, 3, 1), 6),
    ]


def test_merged_cell_in_xlsb_fills_each_row(tmp_path):
    book = binary_workbooks.build_xlsb([["wet_mass_t", "date"], [5, "2021-03-01"], [6]], [(1, 2, 1, 1)])
    assert IngestedFiles(tmp_path, {"raw_material.xlsb": book}).weighings == [
        (dt.date(2021, 3, 1), 5),
        (dt.date(2021, 3, 1), 6),
    ]


@pytest.mark.parametrize("kind", ["xls", "xlsb"])
def test_error_cell_in_binary_workbook_blocks(tmp_path, kind):
    rows = [["date", "consumed_kwh"], ["2021-03-01", 5], ["2021-03-02", "#DIV/0!"], ["#REF!", "#REF!"]]
    read = IngestedFiles(tmp_path, {f"electricity.{kind}": getattr(binary_workbooks, f"build_{kind}")(rows)})
    assert sorted(finding.message.split(". ")[0] for finding in read.findings if finding.severity == "block") == [
        f'exports/electricity.{kind}#Março line 3: consumed_kwh is "#DIV/0!", a spreadsheet\'s error',
        f'exports/electricity.{kind}#Março line 4: date is "#REF!", a spreadsheet\'s error',
    ]
