"""Files that would be silently misread. Each cause is one finding, with the days that it concerns."""

import datetime as dt
import io
import struct

import pytest
import xlsxwriter

from support.plant import join_lines
from support.reading import CLEAN, HEADER, ROWS, WEIGHINGS, IngestedFiles, build_xlsx

CELLS = [HEADER.split(","), ["2021-03-01", "A1", 25.38], ["2021-03-14", "A2", 1436.2]]
POWER = ["date,consumed_kwh,generated_kwh,note", "2021-03-01,1061.2,,", "2021-03-02,1217.6,,"]
DBASE = struct.pack("<4BIHH20x", 3, 121, 3, 14, 0, 65, 9) + b"Date".ljust(11, b"\0") + b"D" + bytes(20) + b"\r"


def parse_month_day(text):
    return dt.date.fromisoformat(f"2021-{text}")


def make_formula_workbook(result):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([*CELLS, ["Total"]]):
            sheet.write_row(number, 0, row)
        sheet.write_formula("C3", "=1436.2*1", value=result)
        sheet.write_formula("C4", "=SUM(C2:C3)")
    return content.getvalue()


INVALID_FILES = {
    "raw_material_errors.xlsx": (build_xlsx({"S": [*CELLS, ["#REF!"] * 3]}), "row_unreadable", 4, "03-01 03-14"),
    "raw_material_zero.xlsx": (make_formula_workbook(0), "formula_uncalculated", 3, "03-14 03-14"),
    "raw_material_empty.xlsx": (
        build_xlsx({"S": [*CELLS, ["2021-11-02", "A3", "=2*3"]]}),
        "formula_uncalculated",
        4,
        "11-02 11-02",
    ),
    "raw_material_hidden.xlsx": (
        build_xlsx({"A": CELLS[:2], "B": CELLS[::2]}, hidden="B"),
        "sheet_hidden",
        None,
        "03-14 03-14",
    ),
    "raw_material_merged.xlsx": (build_xlsx({"S": CELLS}, merged=["C2:C3"]), "mass_merged", 3, "03-14 03-14"),
    "raw_material_bad.csv": (f"{CLEAN}2021-11-02,A3,x\n", "row_unreadable", 4, "11-02 11-02"),
    "raw_material_tare.csv": (
        join_lines("date,gross_t,tare_t", "2021-11-02,14,15"),
        "row_unreadable",
        2,
        "11-02 11-02",
    ),
    "raw_material_ticket.csv": (f"{CLEAN}2021-03-02,A1,9.5\n", "ticket_conflict", 4, "03-01 03-02"),
    "raw_material_marks.csv": (
        join_lines("date;wet_mass_t", "2021-11-02;1,436"),
        "decimal_ambiguous",
        2,
        "11-02 11-02",
    ),
    "raw_material_1251.csv": (
        join_lines("date,wet_mass_t,material", "2021-03-01,5,берёза").encode("cp1251"),
        "encoding_doubtful",
        None,
        "03-01 03-01",
    ),
    "fuel_949.csv": (
        join_lines("date,fuel,quantity,unit", "2021-03-01,경유,5,l").encode("cp949"),
        "encoding_doubtful",
        None,
        "03-01 03-01",
    ),
    "electricity_longer.csv": (join_lines(*POWER, "2021-03-03,1,296.6,,"), "cells_shifted", 4, "03-03 03-03"),
    "electricity_as_long.csv": (join_lines(*POWER, "2021-03-03,1,296.6,"), "cells_shifted", 4, "03-03 03-03"),
    "electricity_decimal.csv": (join_lines(*POWER, "2021-03-03,1296,6,,"), "cells_shifted", 4, "03-03 03-03"),
    "electricity_all.csv": (
        join_lines(POWER[0], "2021-03-03,1,296.6,,", "2021-03-04,1,061,,"),
        "cells_shifted",
        2,
        "03-03 03-04",
    ),
    "electricity_cut.csv": (
        "date,kWh\n2021-03-01,1061\n2021-03-02,987\n2021-03-03,12",
        "last_line_short",
        4,
        "03-03 03-03",
    ),
    "moisture_charcoal.csv": (
        join_lines("date,moisture_dry_basis_pct", "2021-03-01,4"),
        "file_named_twice",
        None,
        "03-01 03-01",
    ),
    "flare.csv": (
        join_lines("timestamp,temperature_c,Quality", "2021-03-01 00:00,800,87"),
        "quality_doubtful",
        1,
        "03-01 03-01",
    ),
}


@pytest.mark.parametrize("name", INVALID_FILES)
def test_invalid_file_reports_one_finding_with_line_and_days(tmp_path, name):
    content, code, line, days = INVALID_FILES[name]
    finding = IngestedFiles(tmp_path, {name: content}).only
    assert finding.code == code
    assert finding.line == line
    assert finding.days == tuple(map(parse_month_day, days.split()))


VALID_FILES = {
    "raw_material_formulas.xlsx": make_formula_workbook(1436.2),
    "raw_material_times.csv": join_lines("date,time,wet_mass_t", "2021-03-01,08:00,25", "2021-03-01,11:00,25"),
    "raw_material_counted.csv": join_lines(HEADER, *ROWS, "Total,,2", "Total amount due,,5120.50"),
    "raw_material_note.csv": join_lines(f"{HEADER},note", f"{ROWS[0]},Subtotal", f"{ROWS[1]},"),
    "raw_material_net.csv": join_lines("date,Gross (kg),Tare (kg),Net (kg)", "2021-03-01,0,0,25380"),
    "raw_material_1252.csv": join_lines(f"{HEADER},material", f"{ROWS[0]},maçã").encode("cp1252"),
    "trucks_charcoal.csv": join_lines(
        "date,cargo,load_t,distance_km", "2021-03-01,charcoal,25,140,", "2021-03-02,charcoal,24,150,"
    ),
    "electricity.csv": join_lines(POWER[0], "2021-03-01,900,120,", "2021-03-02,5,0,Stopped", "2021-03-03,950.5,130,"),
    "flare.csv": join_lines("timestamp,temperature_c,Quality", "2021-03-01 00:00,800,Bad"),
}


@pytest.mark.parametrize("name", VALID_FILES)
def test_valid_file_reports_no_finding(tmp_path, name):
    read = IngestedFiles(tmp_path, {name: VALID_FILES[name]})
    assert read.problems == {}
    assert read.reports[0].rows_rejected == 0
    assert read.reports[0].rows_accepted > 0


@pytest.mark.parametrize("name", ["flare.dbf", "2021 03 14 0000 (Float).DAT"])
def test_dbase_log_is_reported_as_dbase(tmp_path, name):
    assert "dBase" in IngestedFiles(tmp_path, {name: DBASE}).only.message


@pytest.mark.parametrize(("page", "word"), [("cp1251", "Масса"), ("gbk", "净重"), ("cp932", "正味重量")])
def test_other_code_page_without_encoding_asks_for_it(tmp_path, page, word):
    files = {"raw_material.csv": CLEAN.replace("wet_mass_t", word).encode(page)}
    mapping = {"dataset": "raw_material", "columns": {"wet_mass_t": word}}
    assert "`encoding`" in IngestedFiles(tmp_path, files, mapping).only.message


@pytest.mark.parametrize(("page", "word"), [("cp1251", "Масса"), ("gbk", "净重"), ("cp932", "正味重量")])
def test_other_code_page_with_encoding_is_read(tmp_path, page, word):
    files = {"raw_material.csv": CLEAN.replace("wet_mass_t", word).encode(page)}
    mapping = {"dataset": "raw_material", "columns": {"wet_mass_t": word}}
    assert IngestedFiles(tmp_path, files, mapping | {"encoding": page}).weighings == WEIGHINGS


@pytest.mark.parametrize(
    ("duplicate_csv", "codes"),
    [
        (join_lines(HEADER, "2021-03-01,a-001,25.38"), []),
        (join_lines(HEADER, "2021-03-01,A1.0,25.38"), []),
        (join_lines(f"{HEADER},scale_id", f"{ROWS[0]},north"), []),
        (join_lines("date,ticket,gross_t,tare_t", "2021-03-01,A1,39.58,14.2"), []),
        (join_lines("date,wet_mass_t,material", "2021-03-01,25.38,pine"), ["rows_identical"]),
    ],
)
def test_duplicate_weighing_in_second_file_counts_once(tmp_path, duplicate_csv, codes):
    read = IngestedFiles(tmp_path, {"raw_material.csv": CLEAN, "raw_material_again.csv": duplicate_csv})
    assert read.rows("raw_material", "date", "wet_mass_t") == WEIGHINGS
    assert list(read.problems) == codes


@pytest.mark.parametrize(
    ("row", "correction"),
    [
        ("2021-03-13,A2,1436.2", "date;3/13/2021;3/14/2021"),
        ("2021-04-03,A2,1436.2", "date;03/04/21;14/03/21"),
        ("2021-03-14,A2,1463.20", "wet_mass_t;1.463,2;1.436,20"),
        ("2021-03-14,A2,143.620", "wet_mass_t;143,62;1436,2"),
        (f"2021-03-15,0077,5\n{ROWS[1]}", "row;77;void"),
    ],
)
def test_correction_reformatted_by_spreadsheet_is_applied(tmp_path, row, correction):
    corrections = join_lines(
        "file;line;column;was;becomes;reason;approved_by", f"raw_material.csv;3,00;{correction};Subtotal;X"
    )
    assert (
        IngestedFiles(
            tmp_path, {"raw_material.csv": join_lines(HEADER, ROWS[0], row), "corrections.csv": corrections}
        ).weighings
        == WEIGHINGS
    )
