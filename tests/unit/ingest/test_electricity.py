"""Every way of stating electricity arrives as days, bills or a register's readings."""

import datetime as dt
from collections import Counter

import pytest
from pytest import approx

from support.plant import join_lines
from support.reading import IngestedFiles, build_xlsx


def read_electricity(directory, rows, *mappings, **calendar):
    mappings = [{"dataset": "electricity", **mapping} for mapping in mappings]
    return IngestedFiles(directory, {"electricity.csv": join_lines(*rows)}, *mappings, **calendar)


def get_daily_kwh(read):
    days = Counter()
    for day, kwh in read.rows("electricity", "date", "consumed_kwh"):
        days[day.day] += kwh
    return approx(dict(days))


@pytest.mark.parametrize(
    "rows",
    [
        *(["month;consumed_kwh", f"{cell};9"] for cell in ("Feb 2021", "2021-02", "02/2021", "fev/21", "2021-02-01")),
        ["Período;kWh", "01/02/2021 a 28/02/2021;9"],
        ["period;consumed_kwh", "2021-02-01-2021-02-28;9"],
        ["date;period;consumed_kwh", "2021-03-05;1 Feb 2021 to 28 Feb 2021;9"],
    ],
    ids=lambda rows: rows[1],
)
def test_bill_period_in_one_cell_gives_start_and_end(tmp_path, rows):
    bills = read_electricity(tmp_path, rows).clean("electricity", "date", "start", "end", "consumed_kwh")
    assert bills == [(None, dt.date(2021, 2, 1), dt.date(2021, 2, 28), 9)]


def test_month_without_year_reports_one_finding(tmp_path):
    assert (
        "not a month with its year"
        in read_electricity(tmp_path, ["month,consumed_kwh", "Feb 2021,9", "Mar,8"]).only.message
    )


def test_register_with_intraday_readings_gives_midnight_differences(tmp_path):
    first = ["01 00:00,99900", "01 12:00,99950", "01 18:00,99990", "02 06:00,30"]
    second = ["02 06:00,30", "02 12:00,60", "03 00:00,100"]
    files = {
        f"electricity_{number}.csv": join_lines("timestamp,reading_kwh", *(f"2021-03-{row}" for row in rows))
        for number, rows in enumerate((first, second))
    }
    read = IngestedFiles(tmp_path, files, zone="America/Sao_Paulo")
    assert get_daily_kwh(read) == {1: 110, 2: 90}
    assert read.problems == {}


def test_register_in_repeated_dst_hour_accumulates(tmp_path):
    times = ("00:00", "02:00", "02:30", "02:00", "02:30", "24:00")
    rows = (f"2021-10-31 {time},{500 + 10 * n}" for n, time in enumerate(times))
    read = read_electricity(tmp_path, ["timestamp,reading_kwh", *rows], zone="Europe/Paris")
    assert get_daily_kwh(read) == {31: 50}
    assert read.problems == {}


def test_register_after_reset_uses_maximum_rate(tmp_path):
    rows = ["timestamp,reading_kwh", "2021-03-01 00:00,500", "2021-03-01 06:00,560", "2021-03-01 18:00,3"]
    read = read_electricity(tmp_path, rows)
    assert get_daily_kwh(read) == {1: 180}
    assert read.only.code == "register_reset"
    assert read.only.line == 4


def test_register_with_daily_readings_keeps_readings(tmp_path):
    read = read_electricity(tmp_path, ["timestamp,reading_kwh", *(f"2021-03-0{n} 08:00,{n}00" for n in (1, 2, 3))])
    assert read.clean("electricity", "reading_kwh", "consumed_kwh") == [(100, None), (200, None), (300, None)]


@pytest.mark.parametrize(
    ("rows", "mapping", "days"),
    [
        (["timestamp,kWh", "2021-03-01 12:00,1", "2021-03-02 00:00,2"], {"stamps": "end"}, {1: 3}),
        (["Date,Time,kWh", "2021-03-01,24:00,1", "2021-03-02,00:15,2"], {"stamps": "end"}, {1: 1, 2: 2}),
        (["Date,Start Time,End Time,kWh", "2021-03-01,23:45,00:00,1", "2021-03-02,00:00,00:15,2"], {}, {1: 1, 2: 2}),
        (["timestamp,kWh", "2021-03-01 12:00,1", "2021-03-02 00:00,2"], {"timezone": "+03:00"}, {1: 3}),
        (
            ["At,Mean kW", "2021-03-01 00:00,40", "2021-03-01 00:15,80"],
            {"interval_minutes": 15, "columns": {"timestamp": "At", "consumed_kwh": "Mean kW"}},
            {1: 30},
        ),
        (
            ["date,P", "2021-03-01,10"],
            {"columns": {"consumed_kwh": {"from": "P", "unit": "kW", "interval_minutes": 1440}}},
            {1: 240},
        ),
        (
            ["date;H1;H2;H total", "2021-03-01;1,500;2,5;4", "2021-03-02;1;2;3"],
            {"columns": {"consumed_kwh": {"sum": "H*", "unit": "MWh"}}},
            {1: 4000, 2: 3000},
        ),
        (["Day,1,2", "2021-03-01,4,5"], {"columns": {"date": 1, "consumed_kwh": {"sum": [2, 3]}}}, {1: 9}),
    ],
)
def test_interval_data_with_mapping_gives_daily_energy(tmp_path, rows, mapping, days):
    read = read_electricity(tmp_path, rows, mapping)
    assert get_daily_kwh(read) == days
    assert read.problems == {}


@pytest.mark.parametrize(
    ("rows", "source", "code", "expected_text"),
    [
        (["date,Average kW", "2021-03-01,40"], "Average kW", "unit_unknown", "interval_minutes"),
        (["date,kVAh", "2021-03-01,40"], "kVAh", "unit_unknown", "not of energy"),
        (["date,Average kW", "2021-03-01,40"], {"from": 2, "unit": "kWh"}, "unit_doubtful", "power"),
        (["date,kW", "2021-03-01,4", "2021-03-02,5"], {"from": 2, "interval_minutes": 15}, "unit_doubtful", "apart"),
        (["date,Import MWh", "2021-03-01,40"], {"from": 2, "unit": "kWh"}, "unit_doubtful", "MWh"),
        (["date,A,B", "2021-03-01,4,"], {"sum": ["A", "B"]}, "sum_incomplete", "to 0 only if"),
        (["date,A,B", "2021-03-01,4,x"], {"sum": ["A", "B"]}, "row_unreadable", '"x"'),
        (["date,A", "2021-03-01,4"], {"sum": ["A", "B"]}, "columns_missing", "A + B"),
        (["date,A kWh,B MWh", "2021-03-01,4,1"], {"sum": "* ?Wh"}, "unit_unknown", "different units"),
    ],
)
def test_energy_column_with_invalid_source_reports_expected_code(tmp_path, rows, source, code, expected_text):
    finding = read_electricity(tmp_path, rows, {"columns": {"consumed_kwh": source}}).only
    assert finding.code == code, finding
    assert expected_text in finding.message, finding


def test_identical_sheets_dated_by_name_are_not_duplicates(tmp_path):
    sheet = [["Day", "kWh"], [1, 10], [2, 20], ["Total", 30]]
    date = {"from": ["@sheet", "Day"], "format": "%b-%Y %d"}
    mapping = {"dataset": "electricity", "columns": {"date": date}}
    read = IngestedFiles(tmp_path, {"MIS.xlsx": build_xlsx({"Mar-2021": sheet, "Apr-2021": sheet})}, mapping)
    assert [f"{day:%m-%d}" for (day,) in read.clean("electricity", "date")] == ["03-01", "03-02", "04-01", "04-02"]
