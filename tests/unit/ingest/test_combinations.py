"""A mapping's keys together, and on datasets other than their first. A table's lines are separated by ` / `."""

import datetime as dt

import pytest

from kilnledger.pipelines.ingest.columns import header_units
from kilnledger.pipelines.ingest.columns.header_parser import Header
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS
from support.plant import join_lines
from support.reading import IngestedFiles, build_xlsx

POWER = "electricity date consumed_kwh"
BILLS = "electricity start end consumed_kwh"
LOG = "flare timestamp temperature_c"
WOOD = "raw_material wet_mass_t"
LONG = {"long": {"tag": "Tag", "value": "Value"}}
DIESEL = {"constants": {"fuel": "diesel"}}


def map_columns(**sources):
    return {"columns": sources}


def make_formatted_source(source, pattern):
    return {"from": source, "format": pattern}


def map_summed_columns(*sources, **options):
    return map_columns(consumed_kwh={"sum": list(sources), **options})


def read_tables(directory, tables, mapping, selection):
    tables = tables if isinstance(tables, list) else [tables]
    files = {
        f"{n}.csv": join_lines(*table.split(" / ")) if isinstance(table, str) else table
        for n, table in enumerate(tables)
    }
    return IngestedFiles(directory, files, {"dataset": selection.split()[0], **mapping})


def format_rows(result, selection):
    def format_value(value):
        if isinstance(value, dt.date):
            return f"{value:%m-%d %H:%M}" if isinstance(value, dt.datetime) else f"{value:%m-%d}"
        return f"{value:g}"

    return "; ".join(" ".join(map(format_value, row)) for row in result.clean(*selection.split()))


VALID_CASES = {
    "PM before the time, in a format": (
        "t,temperature_c / 2021-03-09 오후 1:05,800",
        {"am_pm": ["오전", "오후"], **map_columns(timestamp=make_formatted_source("t", "%Y-%m-%d %p %I:%M"))},
        LOG,
        "03-09 13:05 800",
    ),
    "a format for the day, beside a time": (
        "Day,Time,temperature_c / 09/03/2021,12:05,800",
        map_columns(timestamp=make_formatted_source("Day", "%d/%m/%Y")),
        LOG,
        "03-09 12:05 800",
    ),
    "a packed date without its first zero": (
        "d,kWh / 1032021,5",
        map_columns(date=make_formatted_source("d", "%d%m%Y")),
        POWER,
        "03-01 5",
    ),
    "real dates under a format": (
        build_xlsx(
            {"S": [["t", "temperature_c"], [dt.datetime(2021, 3, 9), 800], [dt.datetime(2021, 3, 9, 0, 5), 810]]}
        ),
        map_columns(timestamp=make_formatted_source("t", "%d/%m/%Y %H:%M")),
        LOG,
        "03-09 00:00 800; 03-09 00:05 810",
    ),
    "a real time beside the sheet's name": (
        build_xlsx({"09.03.2021": [["Time", "temperature_c"], [dt.time(23, 55), 800]]}),
        map_columns(timestamp=make_formatted_source(["@sheet", "Time"], "%d.%m.%Y %H:%M")),
        LOG,
        "03-09 23:55 800",
    ),
    "February on a form of 31 days, with real hours as headers": (
        build_xlsx({"Feb-2021": [["Day", dt.time(1), dt.time(2)], [28, 5, 6], [29], [30], [31]]}),
        map_columns(
            date=make_formatted_source(["@sheet", "Day"], "%b-%Y %d"), consumed_kwh={"sum": ["01:00", "?2:00"]}
        ),
        POWER,
        "02-28 11",
    ),
    "a day's sheet with its total": (
        build_xlsx({"2021-03-09": [["Truck", "wet_mass_t"], ["a", 5], ["b", 6], ["Total", 11]]}),
        map_columns(date="@sheet"),
        WOOD,
        "5; 6",
    ),
    "a month under date": ("date,kWh / Mar 2021,5", {}, BILLS, "03-01 03-31 5"),
    "a period of months": ("period,kWh / Mar 2021 - Apr 2021,5", {}, BILLS, "03-01 04-30 5"),
    "a period in a format": (
        "P,kWh / 01.03.21 - 02.04.21,5",
        map_columns(period=make_formatted_source("P", "%d.%m.%y")),
        BILLS,
        "03-01 04-02 5",
    ),
    "a glob beside other columns": (
        "date,a_kwh,b_kwh,generated_kwh / 2021-03-09,1,2,7",
        map_summed_columns("*"),
        POWER,
        "03-09 3",
    ),
    "a glob over names that mean something else": (
        "Fecha,Meter,Day (kWh) / 2021-03-09,1,2",
        map_summed_columns("*"),
        POWER,
        "03-09 3",
    ),
    "a small hour before a large one": (
        "date,h1,h2,h3 / 2021-03-09,1,1200.5,2 / 2021-03-10,1,5,850",
        map_summed_columns("h*"),
        POWER,
        "03-09 1203.5; 03-10 856",
    ),
    "a glob with a unit in brackets": (
        "date,A [MWh],B [MWh] / 2021-03-09,1,2",
        map_summed_columns("* [MWh]"),
        POWER,
        "03-09 3000",
    ),
    "a day's power in columns": (
        "date,AM,PM / 2021-03-09,1,2 / 2021-03-10,1,3",
        map_summed_columns("AM", "PM", unit="kW", interval_minutes=720),
        POWER,
        "03-09 36; 03-10 48",
    ),
    "ends in a column with any name": ("Day,Ending,kWh / 2021-03-09,12:00,5", {"stamps": "end"}, POWER, "03-09 5"),
    "a register that is read more often in one file": (
        [
            "date,reading_kwh / 2021-03-08,40",
            "timestamp,reading_kwh / 2021-03-09 00:00,100 / 2021-03-09 08:00,110",
            "timestamp,reading_kwh / 2021-03-10 00:00,150",
        ],
        {},
        POWER,
        "03-08 60; 03-09 10; 03-09 40",
    ),
    "long, without a header": (
        "Archive / Site A / 2021-03-09 00:05,TT,800,192",
        {"header_rows": 0, "long": {"tag": 2, "value": 3}, "quality": {"from": 4, "good": [192]}}
        | map_columns(timestamp=1, temperature_c="TT"),
        LOG,
        "03-09 00:05 800",
    ),
    "long, with the unit over its values": (
        "timestamp,Tag,Value (°F) / 2021-03-09 00:05,TT,932",
        LONG | map_columns(temperature_c="TT"),
        LOG,
        "03-09 00:05 500",
    ),
    "long, for electricity": (
        "timestamp,Tag,Value / 2021-03-09 00:05,TT,800 / 2021-03-09 00:05,EM,5",
        LONG | map_columns(consumed_kwh="EM"),
        POWER,
        "03-09 5",
    ),
    "a dated total of tariffs": (
        "date,Tariff,kWh / 2021-03-09,A,5 / 2021-03-09,B,6 / 2021-03-09,Total,11",
        {},
        POWER,
        "03-09 5; 03-09 6",
    ),
    "a supplier of power called Total": (
        "date,Supplier,kWh / 2021-03-09,A,5 / 2021-03-10,A,6 / 2021-03-11,Total,7",
        {},
        "electricity consumed_kwh",
        "5; 6; 7",
    ),
    "a supplier of fuel called Total": (
        "date,Supplier,Litres / 2021-03-09,A,5 / 2021-03-10,A,5 / 2021-03-11,Total,10",
        DIESEL,
        "fuel quantity",
        "5; 5; 10",
    ),
    "a dated average": (
        "date,batch_id,moisture_dry_basis_pct / 2021-03-09,B1,30 / 2021-03-09,B1,40 / 2021-03-09,Average,35",
        {},
        "moisture moisture_dry_basis_pct",
        "30; 40",
    ),
    "a total of pounds": ("date,quantity,unit / 2021-03-09,100,lb / Total,100,", DIESEL, "fuel quantity", "45.3592"),
    "a trip sent again with gross and tare": (
        ["date,ticket,load_t / 2021-03-09,1,20.1", "date,ticket,gross_t,tare_t / 2021-03-09,1,34.3,14.2"],
        {"constants": {"cargo": "charcoal", "distance_km": 40}},
        "trucks distance_km",
        "40",
    ),
    "a scale respelt": ("date,ticket,scale_id,wet_mass_t / 2021-03-09,7,1,5 / 2021-03-09,7,1.0,5", {}, WOOD, "5"),
}


@pytest.mark.parametrize("case", VALID_CASES)
def test_mapping_with_valid_table_returns_expected_rows(tmp_path, case):
    tables, mapping, selection, expected = VALID_CASES[case]
    assert format_rows(read_tables(tmp_path, tables, mapping, selection), selection) == expected


BY_INDEX = map_columns(date=1, consumed_kwh=2)
FINDING_CASES = {
    "a first row taken for a header": ("9 Mar 2021,5 / 10 Mar 2021,6", BY_INDEX, POWER, "columns_missing"),
    "a first row of errors": ("a,b / #REF!,#REF! / 2021-03-09,5", BY_INDEX, POWER, "row_unreadable"),
    "an error where a filter looks": (
        "date,Use,kWh / #REF!,#REF!,#REF!",
        {"keep": {"Use": ["Kiln"]}},
        POWER,
        "filter_doubtful",
    ),
    "an error for a tag": (
        "date,Tag,Value / 2021-03-09,#REF!,5",
        LONG | map_columns(consumed_kwh="EM"),
        POWER,
        "row_unreadable",
    ),
    "a tag that is not there": (
        "date,Tag,Value / 2021-03-09,EM1,5",
        LONG | map_columns(consumed_kwh="EM"),
        POWER,
        "mapping_unmatched",
    ),
    "a tag respelt": (
        "date,Tag,Value / 2021-03-09,EM,5 / 2021-03-10,EM.,5",
        LONG | map_columns(consumed_kwh="EM"),
        POWER,
        "filter_doubtful",
    ),
    "an error for a total": ("date,kWh / 2021-03-09,5 / Total,#REF!", {}, POWER, "total_disagrees"),
    "an error in a workbook's log": (
        build_xlsx({"S": [["timestamp", "temperature_c"], ["2021-03-09 00:05", "#DIV/0!"]]}),
        {},
        LOG,
        "formula_failed",
    ),
    "real dates among text under a format": (
        build_xlsx({"S": [["d", "kWh"], [dt.date(2021, 9, 3), 5], ["14/03/2021", 6]]}),
        map_columns(date=make_formatted_source("d", "%d/%m/%Y")),
        POWER,
        "row_unreadable",
    ),
    "an export netted off in a sum": (
        "date,A,B / 2021-03-09,10,-4",
        map_summed_columns("A", "B"),
        POWER,
        "row_unreadable",
    ),
    "a comma in a sum's second column": (
        "date,A,B,Note / 2021-03-09,900.5,1200.5, / 2021-03-10,910.5,1,296.6",
        map_summed_columns("A", "B"),
        POWER,
        "cells_shifted",
    ),
    "an interval with no unit": (
        "date,P / 2021-03-09,40",
        {"interval_minutes": 120, **map_columns(consumed_kwh="P")},
        POWER,
        "unit_doubtful",
    ),
    "another unit beside a tag": (
        "timestamp,Tag,Value,Unit / 2021-03-09 00:05,TT,932,degF",
        LONG | map_columns(temperature_c="TT"),
        LOG,
        "unit_doubtful",
    ),
    "two units for fuel": ("date,Qty (m3),unit / 2021-03-09,5,l", DIESEL, "fuel", "unit_doubtful"),
    "moisture on the other basis": (
        "date,MC % (wet basis) / 2021-03-09,30",
        map_columns(moisture_dry_basis_pct="MC % (wet basis)"),
        "moisture",
        "unit_doubtful",
    ),
    "a total with a date and no label": (
        "date,ticket,wet_mass_t / 2021-03-09,1,5 / 2021-03-09,2,6 / 2021-03-09,,11",
        {},
        WOOD,
        "total_unlabelled",
    ),
}


@pytest.mark.parametrize("case", FINDING_CASES)
def test_mapping_with_suspect_table_reports_expected_code(tmp_path, case):
    *arguments, code = FINDING_CASES[case]
    assert read_tables(tmp_path, *arguments).only.code == code


def test_grand_total_with_wrong_sum_reports_sum_of_all_rows(tmp_path):
    table = "date,kWh / 2021-03-09,5 / Subtotal,5 / 2021-03-10,6 / Subtotal,6 / Total,22"
    assert "as 22, but its rows add up to 11" in read_tables(tmp_path, table, {}, POWER).only.message


def test_mapping_without_dataset_infers_it_from_file_name(tmp_path):
    files = {"flare.csv": join_lines("timestamp,T", "2021-03-09 00:05,800")}
    assert (
        format_rows(IngestedFiles(tmp_path, files, {"files": "flare*", **map_columns(temperature_c="T")}), LOG)
        == "03-09 00:05 800"
    )


def test_correction_with_reformatted_month_is_applied(tmp_path):
    files = {
        "electricity.csv": join_lines("month,kWh", "Mar 2021,5"),
        "corrections.csv": join_lines(
            "file,line,column,was,becomes,reason,approved_by", "electricity.csv,2,month,Mar-21,Apr-21,Bill,Manager"
        ),
    }
    assert format_rows(IngestedFiles(tmp_path, files), BILLS) == "04-01 04-30 5"


@pytest.mark.parametrize(
    ("column", "headers"),
    [
        (
            "flare temperature_c",
            {"Temp (F) Stack": "F", "TT101°F": "°F", "Temp F 2": "F", "Flare F 2": None, "Flame (TC1)": None},
        ),
        ("flare flow_nm3_h", {"Flow MMSCFD": "MMSCFD", "Flow Nm3 per min": "Nm3 min"}),
        ("raw_material wet_mass_t", {"NetKG": "KG", "Net/kg": "kg", "Net quintals": "quintals", "Weight (G) 1": None}),
        ("trucks distance_km", {"Trip (mi) one way": "mi"}),
        ("electricity consumed_kwh", {"Power W": "W"}),
        ("moisture moisture_wet_basis_pct", {"Moisture (wet basis)": None}),
    ],
)
def test_header_unit_at_any_position_is_detected(column, headers):
    dataset, name = column.split()
    assert {
        format_value: header_units.extract_header_unit(Header(0, format_value), EXPORT_DATASETS[dataset].columns[name])
        for format_value in headers
    } == headers
