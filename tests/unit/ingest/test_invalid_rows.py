"""Rows that are void, cancelled or struck through, and totals that leave them out. All rows are synthetic."""

import io

import openpyxl
import pytest

from support.plant import join_lines
from support.reading import IngestedFiles


def ingest_weighings(directory, header, cells):
    rows = [f"2021-03-0{day},{20 + day},{cell}" for day, cell in enumerate(cells.split("|"), 1)]
    return IngestedFiles(directory, {"biomass.csv": join_lines(f"date,mass_t,{header}", *rows)})


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Situação", "OK|Cancelada|OK"),
        ("Ticket status", "Completed|Void - wrong truck|Completed"),
        ("Voided", "0|1|0"),
        ("Cancelled by", "|AB|"),
        ("Valid", "Y|N|Y"),
        ("ticket", "1|2 VOID|3"),
    ],
)
def test_weighing_with_void_status_is_not_counted(tmp_path, header, cells):
    assert ingest_weighings(tmp_path, header, cells).clean("biomass", "mass_t") == [(21,), (23,)]


@pytest.mark.parametrize(
    ("header", "cells"), [("Remarks", "|cancelled|"), ("Status", "OK|not cancelled|OK"), ("Status", "F|V|F")]
)
def test_weighing_without_explicit_void_status_is_counted(tmp_path, header, cells):
    assert len(ingest_weighings(tmp_path, header, cells).rows("biomass", "mass_t")) == 3


def test_invalid_rows_note_lists_their_lines(tmp_path):
    read = ingest_weighings(tmp_path, "Status", "Void|Void|OK|Void")
    assert read.message("rows_invalid").endswith("lines 2-3, 5.")


@pytest.mark.parametrize(
    ("reissued_rows", "other_row", "expected_lines"),
    [
        ([], "2021-03-02,t-02,22", [(2,)]),
        ([], "2021-03-03,T2,23", []),
        (["2021-03-02,T2,22,OK"], "2021-03-02,T2,22", []),
    ],
)
def test_ticket_cancelled_in_other_file_is_withheld(tmp_path, reissued_rows, other_row, expected_lines):
    rows = ["2021-03-01,T1,21,OK", "2021-03-02,T2,22,Cancelled", *reissued_rows]
    files = {
        "biomass_month.csv": join_lines("date,ticket,mass_t,Status", *rows),
        "biomass_day.csv": join_lines("date,ticket,mass_t", other_row),
    }
    findings = [finding for finding in IngestedFiles(tmp_path, files).findings if finding.code == "rows_marked_void"]
    assert [change.lines for finding in findings for change in finding.replacement] == expected_lines


def test_struck_weighing_is_not_counted(tmp_path):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in [("date", "mass_t"), ("2021-03-01", 21), ("2021-03-02", 22)]:
        book.active.append(row)
    book.active["B3"].font = openpyxl.styles.Font(strike=True)
    book.save(content)
    assert IngestedFiles(tmp_path, {"biomass.xlsx": content.getvalue()}).clean("biomass", "mass_t") == [(21,)]


def test_invalid_reading_is_not_counted(tmp_path):
    log = join_lines("timestamp,temperature_c,Status", "2021-03-01 00:00,800,OK", "2021-03-01 00:05,810,Invalid")
    assert IngestedFiles(tmp_path, {"flare.csv": log}).clean("flare", "temperature_c") == [(800,)]


@pytest.mark.parametrize("cancelled_cells", ["T2,raw_material,40,", "T1,raw_material,40,25"])
def test_cancelled_trip_without_load_or_with_reissued_ticket_does_not_block(tmp_path, cancelled_cells):
    trips = join_lines(
        "date,ticket,cargo,distance_km,load_t,Status",
        f"2021-03-01,{cancelled_cells},Cancelled",
        "2021-03-01,T1,raw_material,40,26,OK",
    )
    assert IngestedFiles(tmp_path, {"trucks.csv": trips}).clean("trucks", "load_t") == [(26,)]


@pytest.mark.parametrize("total", [30, 70])
@pytest.mark.parametrize(("dataset", "column"), [("biomass", "mass_t"), ("charcoal", "mass_t")])
def test_total_with_or_without_cancelled_rows_agrees(tmp_path, dataset, column, total):
    rows = ["2021-03-01,10,OK", "2021-03-02,40,Cancelled", "2021-03-03,20,OK", f"Total,{total},"]
    assert IngestedFiles(tmp_path, {f"{dataset}.csv": join_lines(f"date,{column},Status", *rows)}).problems == {}
