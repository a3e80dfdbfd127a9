"""Titles, headers, units, totals and ragged lines."""

import pytest

from support.plant import join_lines
from support.reading import HEADER, ROWS, WEIGHINGS, IngestedFiles

A, B = ROWS


@pytest.mark.parametrize(
    "rows",
    [
        ["Weighbridge report", "Printed 05/01/2022, page 1", "", HEADER, A, B],
        [HEADER, A, *[",,"] * 200_000, B, "", " "],
        [HEADER, A, HEADER, B],
        [HEADER, ",,-", A, "-----,-----,=====", B],
        ["Weighbridge", HEADER, A, "Weighbridge", HEADER, B],
        [HEADER, A, "Subtotal,,25.38", B, "Subtotal,,1436.2", "TOTAL,,1461.58"],
        [HEADER, A, B, ",,1461.58"],
        [HEADER, A, "date,driver,wet_mass_t,ticket", "2021-03-14,X,1436.2,A2"],
        [" DATE , Ticket , Wet Mass T", A, B],
        ["Date,Ticket,Wet mass (kg)", "2021-03-01,A1,25380", "2021-03-14,A2,1436200"],
        ["Date,Ticket,Wet mass", ",,kg", "2021-03-01,A1,25380", "2021-03-14,A2,1436200"],
        ["Data,Tíquete,Peso líquido (t)", A, B],
        ["Fecha,Boleto,Peso neto [t]", A, B],
        ["Date,Ticket,Poids net (tonnes)", A, B],
        ["Tanggal,No Tiket,Berat bersih (ton)", A, B],
        [f"{HEADER},note", f'{A},"two', 'lines, with a comma"', f'{B},a 5" log'],
        [f"{HEADER},", f"{A},", f"{B},"],
    ],
    ids=lambda rows: "|".join(rows[:3])[:50],
)
def test_table_with_non_data_rows_gives_only_data_rows(tmp_path, rows):
    assert IngestedFiles(tmp_path, {"raw_material.csv": join_lines(*rows)}).weighings == WEIGHINGS


@pytest.mark.parametrize(
    ("text", "code", "expected_text"),
    [
        (join_lines(HEADER, A, B, "Total,,1500.00"), "total_disagrees", "line 4"),
        (join_lines(HEADER, A, B) + "2021-03-15,A", "row_unreadable", "line 4"),
        (join_lines(HEADER, A, A.replace("A1", "A2")) + "2021-03-15,A3,2", "last_line_short", "line 4"),
        (join_lines(HEADER, A, "2021-03-15,A3,25,38", B), "row_unreadable", "more cells"),
        (join_lines(HEADER, "2021-02-01,A0,1.25", f"{A},X", f"{B},Y"), "column_added", "line 3"),
        (join_lines("date,wet_mass_t,wet_mass_t", "2021-03-01,1,2"), "columns_ambiguous", "wet_mass_t"),
        (join_lines("date,Wet mass", "2021-03-01,1"), "columns_missing", "gives no unit"),
        (join_lines(HEADER, ",,kg", A), "unit_unknown", "kg"),
        (join_lines(A, HEADER, B), "columns_missing", "above its header"),
        ("", "columns_missing", "no header"),
    ],
)
def test_table_with_suspect_layout_reports_expected_code(tmp_path, text, code, expected_text):
    assert expected_text in IngestedFiles(tmp_path, {"raw_material.csv": text}).problems[code]


def test_category_in_any_language_or_case_is_normalized(tmp_path):
    cargoes = ["Raw Material", " MADEIRA", "Carvão", "charbon de bois", "Arang"]
    rows = (f"2021-03-0{n},{cargo},10,20" for n, cargo in enumerate(cargoes, 1))
    read = IngestedFiles(tmp_path, {"trucks.csv": join_lines("date,cargo,distance_km,load_t", *rows)})
    assert read.clean("trucks", "cargo") == [("raw_material",)] * 2 + [("charcoal",)] * 3


def test_many_invalid_rows_in_one_file_give_one_finding(tmp_path):
    read = IngestedFiles(
        tmp_path, {"raw_material.csv": join_lines(HEADER, A, *(f"2021-03-02,B{n},x{n}" for n in range(10_000)))}
    )
    assert [finding.message for finding in read.ingester.findings] == [
        'exports/raw_material.csv line 3: wet_mass_t is "x0", not a number. 10,000 rows in all, also on lines '
        "4, 5, 6, 7, 8 and 9,994 more. Export it again, or add a correction."
    ]
    assert read.reports[0].rows_accepted == 1
    assert read.reports[0].rows_rejected == 10_000
