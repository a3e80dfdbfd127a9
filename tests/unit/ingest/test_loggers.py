"""Synthetic files in each logger's layout, read with the very mappings that docs/reference/inputs.md shows."""

import tomllib

import pytest

from support.documentation import list_code_blocks
from support.plant import join_lines
from support.reading import IngestedFiles, build_xlsx

COLUMNS = ("temperature_c", "flow_nm3_h", "ch4_pct")


def read_with_documented_mappings(directory, name, content):
    mappings = (mapping for block in list_code_blocks("inputs", "toml") for mapping in tomllib.loads(block)["exports"])
    return IngestedFiles(directory, {name: content}, *mappings)


def test_campbell_toa5_with_documented_mapping_is_read(tmp_path):
    content = join_lines(
        '"TOA5","Kilns","CR1000","1234","CR1000.Std.32","CPU:flare.CR1","5678","Min5"',
        '"TIMESTAMP","RECORD","Flame_Avg","Flow_Avg","CH4_Avg"',
        '"TS","RN","Deg C","Nm3/h","%"',
        '"","","Avg","Avg","Avg"',
        '"2021-03-14 00:05:00",0,812.5,410.2,5.1',
        '"2021-03-14 00:10:00",1,"NAN",411,-6999',
    )
    log = read_with_documented_mappings(tmp_path, "CR1000_Min5.dat", content).log(*COLUMNS)
    assert log == [("03-14 00:00:00", 812.5, 410.2, 5.1), ("03-14 00:05:00", None, 411, None)]


def test_campbell_mixed_arrays_with_documented_mapping_are_read(tmp_path):
    content = join_lines(
        "101,2021,73,2355,812.5,410.2,5.1", "101,2021,73,2400,813,411,5.2", "224,2021,73,2400,12.6,0,0,1,1"
    )
    log = read_with_documented_mappings(tmp_path, "CR10X_1.dat", content).log(*COLUMNS)
    assert log == [("03-14 23:50:00", 812.5, 410.2, 5.1), ("03-14 23:55:00", 813, 411, 5.2)]


def test_two_header_rows_with_documented_mapping_are_read(tmp_path):
    content = join_lines("Date,Slip,Weight (kg),", ",,Gross,Tare", "2021-03-14,7,39580,14200")
    assert read_with_documented_mappings(tmp_path, "weighbridge.csv", content).clean("raw_material", "wet_mass_t") == [
        (25.38,)
    ]


def test_monthly_sheet_with_documented_mapping_is_read(tmp_path):
    book = build_xlsx({"Mar-2021": [["Day", "Peak kWh", "Off-peak kWh"], [14, 20, 1374.2]]})
    assert read_with_documented_mappings(tmp_path, "MIS.xlsx", book).clean("electricity", "consumed_kwh") == [(1394.2,)]


def test_hobo_with_documented_mapping_is_read(tmp_path):
    serial = "(LGR S/N: 1, SEN S/N: 1)"
    content = join_lines(
        '"Plot Title: Flare"',
        f'"#","Date Time, GMT-03:00","Temp, °F {serial}","Coupler Attached (LGR S/N: 1)","End Of File (LGR S/N: 1)"',
        "1,03/14/21 09:00:00 PM,932.000,,",
        "2,03/14/21 09:02:17 PM,,Logged,",
        "3,03/14/21 09:05:00 PM,1472.000,,Logged",
    )
    log = read_with_documented_mappings(tmp_path, "hobo_1.csv", content.encode("utf-8-sig")).log("temperature_c")
    assert log == [("03-15 00:00:00", 500), ("03-15 00:05:00", 800)]


def test_siemens_wincc_with_documented_mapping_is_read(tmp_path):
    content = join_lines(
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"',
        '"TT_101";"14.03.2021 00:00:00";812,5;1;44269000000',
        '"FT_101";"14.03.2021 00:00:00";410,2;1;44269000000',
        '"AT_101";"14.03.2021 00:00:01";5,1;1;44269000011,6',
        '"PT_900";"14.03.2021 00:00:01";7;1;44269000011,6',
        '"TT_101";"14.03.2021 00:05:00";815,5;0;44269003472,2',
        '"FT_101";"14.03.2021 00:05:00";411;1;44269003472,2',
        '"AT_101";"14.03.2021 00:05:00";5,2;1;44269003472,2',
        '"$RT_OFF$";"14.03.2021 00:07:12";0;2;44269005000',
        '"$RT_COUNT$";9;;;',
    )
    log = read_with_documented_mappings(tmp_path, "archive0.csv", content).log(*COLUMNS)
    assert log == [("03-14 00:00:00", 812.5, 410.2, 5.1), ("03-14 00:05:00", None, 411, 5.2)]


def test_yokogawa_min_and_max_columns_use_conservative_value(tmp_path):
    content = join_lines(
        "YREC",
        *(f"Setting {n}\t{n}" for n in range(60)),
        "Ch\t\t0001\t0001\t0002\t0002\t0003\t0003",
        "Tag\t\tFLAME\tFLAME\tFLOW\tFLOW\tCH4\tCH4",
        "Unit\t\t°C\t°C\tNm3/h\tNm3/h\t%\t%",
        "Date\tTime\tMIN\tMAX\tMIN\tMAX\tMIN\tMAX",
        "2021/03/14\t00:00:00\t480.5\t820.0\t400.0\t410.2\t4.9\t5.1",
        "2021/03/14\t00:05:00\t790.0\t+OVER\t401.0\t+OVER\t5.0\t5.2",
    )
    log = read_with_documented_mappings(tmp_path, "GX20_0314.txt", content).log(*COLUMNS)
    assert log == [("03-14 00:00:00", 480.5, 410.2, 5.1), ("03-14 00:05:00", 790, None, 5.2)]


def make_yokogawa_export(channels, *rows):
    """As the manual has it: a last column that counts messages, and the messages below the readings."""
    names, units = ("\t".join(cell[n] for cell in channels) for n in (0, 1))
    return join_lines(
        "YREC",
        "Measure Data\tVersion 1.00.00",
        "Sampling Interval\t5\tmin",
        "\t".join(["Ch", *(f"{n:04}" for n in range(len(channels))), "Message"]),
        f"Tag\t{names}",
        f"Unit\t{units}",
        "\t".join(["Type", *["Meas"] * len(channels), "Message"]),
        "\t".join(["Kind", *(cell[2] for cell in channels), "Count"]),
        "Sampling Data",
        *rows,
    )


def test_yokogawa_message_rows_are_skipped(tmp_path):
    tags = (("FLAME", "˚C"), ("FLOW", "Nm3/h"), ("CH4", "%"))
    content = make_yokogawa_export(
        [(*tag, side) for tag in tags for side in ("Min", "Max")],
        "2021/03/14 00:00:00\t480.5\t820.0\t400.0\t410.2\t4.9\t5.1\t1",
        "2021/03/14 00:05:00\t790.0\t810.0\t-999999999\t-999999999\t5.0\t99999\t0",
        "Message Data",
        "2021/03/14 00:00:00\tKiln 3 lit\tKey\tOperator",
    )
    log = read_with_documented_mappings(tmp_path, "GX20_0314.txt", content).log(*COLUMNS)
    assert log == [("03-14 00:00:00", 480.5, 410.2, 5.1), ("03-14 00:05:00", 790, None, None)]


def test_yokogawa_message_count_column_is_ignored(tmp_path):
    content = make_yokogawa_export([("FLOW", "Nm3/h", "Inst")], "2021/03/14 00:00:00\t410.2\t0")
    read = IngestedFiles(tmp_path, {"flow.txt": content}, {"dataset": "flare", "columns": {"flow_nm3_h": "FLOW"}})
    assert read.rows("flare", "flow_nm3_h") == [(410.2,)]


def test_factorytalk_text_with_documented_mapping_is_read(tmp_path):
    content = join_lines(
        ";Tagname,TTagIndex,TagType,TagDataTyp",
        *(f"Flare\\{tag},    {n},2, 1," for n, tag in enumerate(("TT", "FT", "AT"))),
        ";Date,Time,Millitm,TagIndex,Value,Status,Marker,Internal",
        "03/14/2021,00:00:01,120,    0,     812.50000000, ,B,         0,",
        "03/14/2021,00:00:01,120,    1,     410.20000000,E,B,         1,",
        "03/14/2021,00:00:01,130,    2,       5.10000000, ,B,         2,",
        "03/14/2021,00:05:01,120,    1,     411.00000000, , ,         3,",
    )
    log = read_with_documented_mappings(tmp_path, "datalog_1.csv", content).log(*COLUMNS)
    assert log == [("03-14 00:00:01", 812.5, None, 5.1), ("03-14 00:05:01", None, 411, None)]


@pytest.mark.parametrize(
    "cells",
    [f"{bad},Good" for bad in ("Bad", "I/O Timeout", "Calc Failed", "5E+30", -9999, -6999, -32768, 999999999)]
    + ["411.5,Questionable", "411.5,"],
)
def test_historian_value_with_bad_quality_is_null(tmp_path, cells):
    content = join_lines(
        "Time,FLR.TI101.PV,FLR.AI101.PV,FLR.FI101.PV,Status",
        "14-Mar-21 00:00:00,812.5,5.1,410.2,Good",
        f"14-Mar-21 00:05:00,812.5,5.1,{cells}",
    )
    assert read_with_documented_mappings(tmp_path, "historian.csv", content).log("flow_nm3_h")[1] == (
        "03-14 00:05:00",
        None,
    )


def test_quality_column_without_mapping_is_applied(tmp_path):
    content = join_lines("timestamp,temperature_c,Quality", "2021-03-14 00:00,812,Good", "2021-03-14 00:05,813,Bad")
    assert IngestedFiles(tmp_path, {"flare.csv": content}).clean("flare", "temperature_c") == [(812,), (None,)]


def test_weighbridge_pending_tickets_are_filtered(tmp_path):
    content = join_lines(
        "Data;Ticket;Produto;Peso líquido;Situação",
        "14/03/2021;1;EUC;25.380;Fechado",
        "14/03/2021;2;EUC;0;Pendente",
        "15/03/2021;3;EUC;;Pendente",
    )
    read = read_with_documented_mappings(tmp_path, "balanca_03.csv", content)
    assert read.clean("raw_material", "wet_mass_t", "material") == [(25.38, "eucalyptus")]
    assert read.reports[0].filters == {'Situação = "Pendente"': 2}


FUEL_LOG = join_lines(
    "Date,Type,Product,Litres",
    "2021-03-14,Receipt,Diesel S10,15000",
    "2021-03-14,Issue,Diesel S10,120.5",
    "2021-03-15,Issue,Urea,20",
)


def test_fuel_log_receipts_and_urea_are_filtered(tmp_path):
    read = read_with_documented_mappings(tmp_path, "tank_2021.csv", FUEL_LOG)
    assert read.clean("fuel", "fuel", "quantity", "unit") == [("diesel", 120.5, "l")]
    assert read.reports[0].rows_filtered == 2


def test_fuel_log_with_misspelt_type_reports_filter_doubtful(tmp_path):
    content = f"{FUEL_LOG}2021-03-16,Isue,Diesel S10,90\n"
    assert "filter_doubtful" in read_with_documented_mappings(tmp_path, "tank_2021.csv", content).problems


@pytest.mark.parametrize(
    "header",
    [
        "#;Date Time, GMT-03:00;Temp, °F (LGR S/N: 1, SEN S/N: 1, LBL: Flame);Stopped (LGR S/N: 1)",
        "#;Date;Time, GMT-03:00;Temp, °F (LGR S/N: 1, SEN S/N: 1)",
    ],
)
def test_hobo_with_semicolons_and_unquoted_commas_is_read(tmp_path, header):
    separator = ";" if ";Time" in header else " "
    rows = (f"{n};03/14/21{separator}09:0{n}:00 PM;932,{n}" for n in (0, 1))
    content = join_lines("Plot Title: Flare, north", "Kilns, yard 2", header, *rows)
    assert read_with_documented_mappings(tmp_path, "hobo_1.csv", content).log("temperature_c")[0] == (
        "03-15 00:00:00",
        500,
    )
