"""Ranges of times, intervals that were sent twice, and several readings with one timestamp."""

import datetime as dt

import pytest

from support.plant import LOG_HEADER, join_lines
from support.reading import IngestedFiles

RANGES = [
    "{h:02}:00-{h:02}:59",
    "{h:02}:00-{next:02}:00",
    "{h}:00 - {next}:00",
    "{h:02}:00 -{next:02}:00",
    "{h:02}:00–{next:02}:00",
    "{h:02}:00 — {h:02}:59",
    "{h:02}:00:00-{h:02}:59:59",
    "{h:02}h00 às {next:02}h00",
    "{h:02}.00-{next:02}.00",
    "{h}:00 AM to {next}:00 AM",
    "{h:02}:00 - 2021-03-14 {next:02}:00",
]


def format_ranges(pattern):
    return [pattern.format(h=hour, next=hour + 1) for hour in (7, 8)]


def get_timestamps(read):
    return [f"{timestamp:%d %H:%M}" for (timestamp,) in read.clean("electricity", "timestamp")]


@pytest.mark.parametrize("pattern", RANGES)
def test_time_range_in_any_notation_uses_its_start(tmp_path, pattern):
    files = {
        "flare.csv": join_lines(
            "timestamp,temperature_c", *(f"2021-03-14 {span},800" for span in format_ranges(pattern))
        ),
        "electricity.csv": join_lines(
            "Date,Slot,consumed_kwh", *(f"2021-03-14,{span},5" for span in format_ranges(pattern))
        ),
    }
    read = IngestedFiles(tmp_path, files, {"stamps": "end"}, zone="America/Sao_Paulo")
    assert read.log() == [("03-14 10:00:00",), ("03-14 11:00:00",)]
    assert get_timestamps(read) == ["14 10:00", "14 11:00"]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["07:00-03:00", "07:05-03:00"], ["10:00", "10:05"]),
        (["02:00-03:00", "02:30-03:00"], ["05:00", "05:30"]),
        (["07:00:00-08:00"], ["15:00"]),
        (["00:00-03:00"], ["03:00"]),
        (["07:00-08:00"], ["07:00"]),
        (["00:00-06:00", "06:00-12:00"], ["00:00", "06:00"]),
        (["11:00-12:00 PM", "1:00-2:00 PM"], ["11:00", "13:00"]),
        (["23:00-24:00"], ["23:00"]),
        (["23:00-00:00"], ["23:00"]),
        (["07:00-08:00 +02:00"], ["05:00"]),
    ],
)
def test_time_suffix_as_offset_or_range_is_distinguished(tmp_path, cells, expected):
    log = join_lines("timestamp,temperature_c", *(f"2021-03-14 {cell},800" for cell in cells))
    assert IngestedFiles(tmp_path, {"flare.csv": log}).log() == [(f"03-14 {time}:00",) for time in expected]


def test_time_range_in_two_columns_or_period_uses_its_start(tmp_path):
    files = {
        "meter.csv": join_lines("Day,From,To,consumed_kwh", "2021-03-14,07:00,07:59,5"),
        "electricity.csv": join_lines(
            "Period,consumed_kwh", "15.03.2021 00:00 - 15.03.2021 01:00,5", "15.03.2021 23:00 - 16.03.2021 00:00,6"
        ),
    }
    mapping = {"files": "meter.csv", "dataset": "electricity", "columns": {"date": ["Day", "From", "To"]}}
    assert get_timestamps(IngestedFiles(tmp_path, files, mapping)) == ["14 07:00", "15 00:00", "15 23:00"]


def test_from_and_to_columns_without_mapping_are_read(tmp_path):
    log = join_lines("Date,From,To,temperature_c", "2021-03-14,07:00,07:05,800", "2021-03-14,07:05,07:10,801")
    assert IngestedFiles(tmp_path, {"flare.csv": log}).log() == [("03-14 07:00:00",), ("03-14 07:05:00",)]


def make_hourly_rows(number, kwh=lambda _: 10):
    return [f"2021-03-{number} {hour:02}:00,{kwh(hour)}" for hour in range(24)]


def sum_consumed_kwh(read):
    return sum(kwh for (kwh,) in read.rows("electricity", "consumed_kwh"))


def make_meter_csv(*rows):
    return join_lines("timestamp,consumed_kwh", *rows)


@pytest.mark.parametrize(
    "files",
    [
        {
            "electricity.csv": make_meter_csv(
                *make_hourly_rows(13), *make_hourly_rows(14), *make_hourly_rows(14), *make_hourly_rows(15)
            )
        },
        {
            "electricity_1.csv": make_meter_csv(*make_hourly_rows(13), *make_hourly_rows(14)),
            "electricity_2.csv": make_meter_csv(*make_hourly_rows(14), *make_hourly_rows(15)),
        },
        {
            "electricity_1.csv": make_meter_csv(*make_hourly_rows(13), make_hourly_rows(14)[0]),
            "electricity_2.csv": make_meter_csv(*make_hourly_rows(14), *make_hourly_rows(15)),
        },
        {
            "electricity.csv": join_lines(
                "start,end,consumed_kwh",
                *(f"2021-03-{d} {h:02}:00,2021-03-{d} {h:02}:59,10" for d in (13, 14, 14, 15) for h in range(24)),
            )
        },
    ],
)
def test_duplicate_intervals_with_timestamps_count_once(tmp_path, files):
    read = IngestedFiles(tmp_path, files)
    assert sum_consumed_kwh(read) == 720
    assert read.problems == {}
    assert "intervals_repeated" in {finding.code for finding in read.findings}


def test_duplicate_intervals_with_sequence_numbers_count_once(tmp_path):
    rows = [f"2021-03-{d},{hour},10" for d in (13, 14, 14, 15) for hour in range(24)]
    assert (
        sum_consumed_kwh(IngestedFiles(tmp_path, {"electricity.csv": join_lines("date,No,consumed_kwh", *rows)})) == 720
    )


def test_identical_rows_without_time_all_count(tmp_path):
    rows = [f"2021-03-14,{kwh}" for kwh in (5, 5, 6, 6, 7)]
    assert sum_consumed_kwh(IngestedFiles(tmp_path, {"electricity.csv": join_lines("date,consumed_kwh", *rows)})) == 29


def test_unnamed_meters_with_some_equal_values_both_count(tmp_path):
    read = IngestedFiles(
        tmp_path,
        {
            "electricity.csv": make_meter_csv(
                *make_hourly_rows(13),
                *make_hourly_rows(14),
                *make_hourly_rows(14, lambda hour: 10 + hour % 2),
                *make_hourly_rows(15),
            )
        },
    )
    assert sum_consumed_kwh(read) == 972
    assert read.problems == {}


def test_constant_load_always_duplicated_counts_twice_with_finding(tmp_path):
    read = IngestedFiles(
        tmp_path, {"electricity.csv": make_meter_csv(*make_hourly_rows(13) * 2, *make_hourly_rows(14) * 2)}
    )
    assert sum_consumed_kwh(read) == 960
    assert read.only.code == "rows_identical"


def test_intervals_in_repeated_dst_hour_both_count(tmp_path):
    rows = [f"2021-10-{d} {hour:02}:00,10" for d, hour in [(29, 1), (30, 1), (31, 1), (31, 2), (31, 2), (31, 3)]]
    assert (
        sum_consumed_kwh(IngestedFiles(tmp_path, {"electricity.csv": make_meter_csv(*rows)}, zone="Europe/Paris")) == 60
    )


def test_register_reading_after_period_is_reported_as_used(tmp_path):
    files = {"electricity.csv": join_lines("date,reading_kwh", "2021-01-01,100", "2022-03-01,900")}
    message = IngestedFiles(tmp_path, files).message("date_outside")
    assert "nearest reading on each side is used" in message
    assert "not counted" not in message


def test_duplicate_readings_within_tolerance_use_conservative_values(tmp_path):
    rows = ["505,500,5.05", "499,508,5.0", "503,501,5.06"]
    read = IngestedFiles(tmp_path, {"flare.csv": join_lines(LOG_HEADER, *(f"2021-03-14 00:00,{row}" for row in rows))})
    assert read.log("temperature_c", "flow_nm3_h", "ch4_pct") == [("03-14 00:00:00", 499, 508, 5.0)]
    assert read.reports[0].rows_duplicate == 2


def test_duplicate_readings_beyond_tolerance_report_conflict(tmp_path):
    read = IngestedFiles(
        tmp_path, {"flare.csv": join_lines(LOG_HEADER, "2021-03-14 00:00,800,500,5", "2021-03-14 00:00,817,500,5")}
    )
    assert read.rows("flare", "temperature_c") == [(None,)]
    assert read.only.code == "readings_conflict"


def test_duplicate_tag_values_within_tolerance_use_conservative_values(tmp_path):
    rows = [f"{dt.datetime(2021, 3, 14)},{cells}" for cells in ("TT,801", "TT,800", "FT,500", "FT,505")]
    mapping = {
        "dataset": "flare",
        "long": {"tag": 2, "value": 3},
        "columns": {"temperature_c": "TT", "flow_nm3_h": "FT"},
    }
    read = IngestedFiles(tmp_path, {"tags.csv": join_lines("timestamp,Tag,Value", *rows)}, mapping)
    assert read.log("temperature_c", "flow_nm3_h") == [("03-14 00:00:00", 800, 505)]
