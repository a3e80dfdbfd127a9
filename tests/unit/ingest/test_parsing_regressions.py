"""Regression tests for table layouts, each with its expected values."""

import pytest

from support.plant import join_lines
from support.reading import IngestedFiles

TAGS = {"dataset": "flare", "long": {"tag": "Tag", "value": "Value"}, "columns": {"temperature_c": "TT1[°F]"}}
CASES = {
    "header_unit": (
        {"tags.csv": join_lines("timestamp,Tag,Value", "2021-03-14 00:00,TT1[°F],932")},
        [TAGS],
        ("flare", "temperature_c"),
        [500],
    ),
    "date_column": (
        {"flare.csv": join_lines("Date,Start Time,temperature_c", "2021-03-14,06:00,800", "2021-03-14,06:05,801")},
        [],
        ("flare", "temperature_c"),
        [800, 801],
    ),
    "column_recognised": (
        {"flare.csv": join_lines("timestamp,temperature_c,Flow (Nm3/d)", "2021-03-14 00:00,800,2400")},
        [],
        ("flare", "flow_nm3_h"),
        [100],
    ),
    "meter_clock": (
        {"electricity.csv": join_lines("Date,Time,consumed_kwh", "2021-12-31,12:00,5", "2021-12-31,23:00,7")},
        [{"timezone": "-03:00"}],
        ("electricity", "consumed_kwh"),
        [5],
    ),
    "merged_cells": (
        {
            "raw_material.xls": "<table><tr><td>date<td>batch_id<td>wet_mass_t"
            "<tr><td>2021-03-14<td rowspan=2>B1<td>20<tr><td>2021-03-15<td>30</table>"
        },
        [],
        ("raw_material", "batch_id"),
        ["B1", "B1"],
    ),
    "not_a_total": (
        {"raw_material.csv": join_lines("date,ticket,wet_mass_t,note", "2021-03-14,1,20,", "2021-03-15,2,20,Subtotal")},
        [],
        ("raw_material", "ticket"),
        ["1", "2"],
    ),
    "dated_totals": (
        {
            "raw_material.csv": join_lines(
                "date,Truck,wet_mass_t", "2021-03-14,a,5", "2021-03-14,b,6", "2021-03-14,Total,11"
            )
        },
        [],
        ("raw_material", "wet_mass_t"),
        [5, 6],
    ),
    "shorter_copy": (
        {"raw_material.csv": join_lines("date,ticket,batch_id,wet_mass_t", "2021-03-14,1,,5", "2021-03-14,1,B1,5")},
        [],
        ("raw_material", "batch_id"),
        ["B1"],
    ),
    "slower_tags": (
        {
            "tags.csv": join_lines(
                "timestamp,Tag,Value",
                *(f"2021-03-14 00:0{minute},TT,800" for minute in range(7)),
                *(f"2021-03-14 00:0{minute},FT,5{minute}" for minute in (0, 2, 4)),
            )
        },
        [TAGS | {"columns": {"temperature_c": "TT", "flow_nm3_h": "FT"}}],
        ("flare", "flow_nm3_h"),
        [50, 50, 52, 52, 54, 54, None],
    ),
    "logger_events": (
        {
            "flare.csv": join_lines(
                "timestamp,temperature_c,Event", "2021-03-14 00:00,800,", "2021-03-14 00:02, ,Logged"
            )
        },
        [],
        ("flare", "temperature_c"),
        [800],
    ),
    "name_respelt": (
        {"electricity.csv": join_lines("date,meter_id,consumed_kwh", "2021-03-14,7.0,5", "2021-03-15,07,5")},
        [],
        ("electricity", "meter_id"),
        ["7", "7"],
    ),
    "error_cells": (
        {"raw_material.csv": join_lines("date,batch_id,wet_mass_t", "2021-03-14,Err:502,20")},
        [],
        ("raw_material", "batch_id"),
        [],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_irregular_layout_gives_expected_values(tmp_path, case):
    files, mappings, column, expected = CASES[case]
    assert [value for (value,) in IngestedFiles(tmp_path, files, *mappings).rows(*column)] == expected


def test_equal_values_in_two_mapped_columns_are_two_records(tmp_path):
    files = {"site.csv": join_lines("date,Kilns,Office", "2021-03-14,5,5")}
    mappings = [{"dataset": "electricity", "columns": {"consumed_kwh": name}} for name in ("Kilns", "Office", 3)]
    assert IngestedFiles(tmp_path, files, *mappings).clean("electricity", "consumed_kwh") == [(5,), (5,)]


def test_meter_ids_with_different_digit_groups_stay_distinct(tmp_path):
    files = {"electricity.csv": join_lines("date,meter_id,consumed_kwh", "2021-03-14,1-11,5", "2021-03-14,11-1,6")}
    assert IngestedFiles(tmp_path, files).clean("electricity", "meter_id") == [("1-11",), ("11-1",)]


def test_mapping_with_dataset_and_ignore_skips_file(tmp_path):
    files = {"trial.csv": join_lines("date,wet_mass_t", "2021-03-14,20")}
    read = IngestedFiles(tmp_path, files, {"dataset": "raw_material", "ignore": "Test weighings"})
    assert read.weighings == []
    assert read.reports[0].outcome == "ignored"
