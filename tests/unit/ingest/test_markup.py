"""HTML and Excel 2003 XML, including the malformed markup that web systems write."""

import pytest

from kilnledger.pipelines.ingest.readers.format_detection import read_tables

TWO_ROWS = ["São,1", "b,2"]
ROW_1, ROW_2 = "<tr><td>São</td><td>1</td></tr>", "<tr><td>b</td><td>2</td></tr>"
DOCUMENTS = {
    "implied end tags": "<table><tr><td>S&atilde;o<td>1<tr><td>b<td>2",
    "wrong declared encoding": f'<html><meta charset="windows-1252"><table>{ROW_1}{ROW_2}</table>',
    "concatenated documents": f"<html><body><table>{ROW_1}</table></body></html><html><table>{ROW_2}</table></html>",
    "form inside a row": f"<table><tr><form><td><p>São</td><td><div>1</td></form></tr>{ROW_2}</table>",
    "deep nesting": f"<table>{ROW_1}</table>{'<div>' * 3000}<table>{ROW_2}</table>",
    "Excel XML": '<?xml version="1.0"?><Workbook><Styles><Style ss:ID="a"/></Styles><Table><Column/>'
    "<Row><Cell><Data>São</Data></Cell><Cell><Data>1</Data></Cell></Row>"
    "<Row><Cell><Data>b</Data></Cell><Cell><Data>2</Data></Cell></Row></Table></Workbook>",
}


def convert_document(tmp_path, document):
    (path := tmp_path / "book.xls").write_text(document, "utf-8")
    (table,) = read_tables("book.xls", path, tmp_path, None)
    return table


@pytest.mark.parametrize("name", DOCUMENTS)
def test_markup_irregular_document_keeps_every_row(tmp_path, name):
    assert convert_document(tmp_path, DOCUMENTS[name]).path.read_text("utf-8").splitlines() == TWO_ROWS


def test_excel_xml_formula_without_data_is_uncalculated(tmp_path):
    row = '<Row><Cell/><Cell ss:Formula="=1+1"/><Cell ss:Formula="=2"><Data>2</Data></Cell></Row>'
    assert convert_document(tmp_path, f"<Workbook><Table>{row}</Table></Workbook>").uncalculated == [(1, 1)]
