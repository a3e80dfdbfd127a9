"""Numbers, dates and times."""

import datetime as dt

import numpy as np
import pytest

from kilnledger.pipelines.config.timezones import load_timezone
from kilnledger.pipelines.ingest.parsers.local_time import ZoneTransitions
from support.plant import join_lines
from support.reading import WEIGHINGS, IngestedFiles


def read_masses(directory, cells, *mappings):
    rows = (f"2021-03-{day:02};{cell}" for day, cell in enumerate(cells, 1))
    return IngestedFiles(directory, {"raw_material.csv": join_lines("date;wet_mass_t", *rows)}, *mappings)


def read_dates(directory, cells, *mappings, **calendar):
    rows = (f"{cell};{mass}" for cell, (_, mass) in zip(cells, WEIGHINGS, strict=False))
    return IngestedFiles(directory, {"raw_material.csv": join_lines("date;wet_mass_t", *rows)}, *mappings, **calendar)


def read_timestamps(directory, cells, *mappings, header="timestamp", zone="UTC"):
    rows = (f"{cell};{800 + n}" for n, cell in enumerate(cells))
    return IngestedFiles(directory, {"flare.csv": join_lines(f"{header};temperature_c", *rows)}, *mappings, zone=zone)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.436,20", "25,38"], [1436.2, 25.38]),
        (["1,436.20", "25.38"], [1436.2, 25.38]),
        (["1,43,620", "2,500"], [143_620, 2500]),
        (["1 436,2", "1\u202f500"], [1436.2, 1500]),
        (["1 436,200"], [1436.2]),
        (["３７．７"], [37.7]),
        (["1'436.2", "1.5E+02"], [1436.2, 150]),
        (["100,000", "2,5"], [100, 2.5]),
        (["100,000", "2.5"], [100_000, 2.5]),
        (["1.436", "0.125"], [1.436, 0.125]),
        (["25.38 t", " 7 "], [25.38, 7]),
    ],
)
def test_number_format_with_column_evidence_is_inferred(tmp_path, cells, values):
    assert [mass for _, mass in read_masses(tmp_path, cells).weighings] == values


def test_ambiguous_number_without_decimal_key_blocks(tmp_path):
    assert 'decimal = ","' in read_masses(tmp_path, ["100,000", "7"]).blocks["decimal_ambiguous"]


def test_ambiguous_number_with_decimal_key_is_parsed(tmp_path):
    assert read_masses(tmp_path, ["100,000"], {"decimal": ","}).weighings[0][1] == 100
    assert read_masses(tmp_path, ["100,000"], {"decimal": "."}).weighings[0][1] == 100_000


@pytest.mark.parametrize("cell", ["-9999", "999999999", "inf", "NaN", "1,2,3", "12..5", "1O", "5 kg", "(5)", ""])
def test_invalid_mass_blocks(tmp_path, cell):
    finding = read_masses(tmp_path, ["25.38", cell]).only
    assert finding.severity == "block"
    assert finding.code == "row_unreadable"
    assert finding.line == 3


@pytest.mark.parametrize(
    "cells",
    [
        ["01/03/2021", "14/03/2021"],
        ["3/1/2021", "3/14/2021"],
        ["2021/03/01", "2021/3/14"],
        ["01.03.21", "14.03.21"],
        ["21-03-01", "21-03-14"],
        ["1-Mar-21", "14-MAR-2021"],
        ["March 1, 2021", "Sunday, March 14th, 2021"],
        ["1 de março de 2021", "14 Maret 2021"],
        ["44256", "44269.75"],
        ["20210301", "20210314"],
        ["2021-03-01 23:59:59", "14/03/2021 8:05 PM"],
    ],
    ids=lambda cells: cells[1],
)
def test_date_in_supported_format_is_parsed(tmp_path, cells):
    assert read_dates(tmp_path, cells).weighings == WEIGHINGS


def test_ambiguous_date_without_date_order_blocks(tmp_path):
    assert "date_order" in read_dates(tmp_path, ["01/03/2021"]).blocks["date_order_ambiguous"]


def test_ambiguous_date_with_one_order_in_period_is_parsed(tmp_path):
    assert read_dates(tmp_path, ["01/03/2021"], start=dt.date(2021, 2, 1)).weighings == WEIGHINGS[:1]


def test_ambiguous_date_with_date_order_is_parsed(tmp_path):
    assert read_dates(tmp_path, ["03/01/2021"], {"date_order": "MDY"}).weighings == WEIGHINGS[:1]


def test_dates_in_mixed_orders_block(tmp_path):
    assert "mixes date orders" in read_dates(tmp_path, ["14/03/2021", "03/15/2021"]).blocks["date_order_ambiguous"]


@pytest.mark.parametrize("cell", ["11/007/2021", "2021-02-30", "2021-03-14 25:00", "soon", ""])
def test_invalid_date_blocks(tmp_path, cell):
    finding = read_dates(tmp_path, ["2021-03-01", cell]).only
    assert finding.severity == "block"
    assert finding.code == "row_unreadable"
    assert finding.line == 3


def test_date_far_outside_period_is_reported(tmp_path):
    assert list(read_dates(tmp_path, ["2021-03-01", "2012-03-14"]).problems) == ["date_far_outside"]


def test_date_just_outside_period_is_skipped(tmp_path):
    assert read_dates(tmp_path, ["2021-03-01", "2020-12-30"]).weighings == WEIGHINGS[:1]


@pytest.mark.parametrize(
    ("cells", "header"),
    [
        (["03/14/2021 12:00:00 PM", "03/15/2021 12:00:00 AM"], "timestamp"),
        (["14/03/2021 12:00", "14/03/2021 24:00"], "timestamp"),
        (["14/03/2021;12:00", "15/03/2021;00:00"], "Date;Time"),
        (["2021-03-14T09:00:00-03:00", "2021-03-15T05:30:00+0530"], "timestamp"),
        (["2021-03-14T12:00:00.000Z", "2021-03-15T00:00:00.000Z"], "timestamp"),
        (["44269.5", "44270"], "timestamp"),
        (["2021-03-15 00:00", "2021-03-14 12:00"], "timestamp"),
        (["2021-03-14 19:00", "2021-03-15 07:00"], "Date Time, GMT+07:00"),
    ],
)
def test_timestamp_in_supported_format_is_parsed(tmp_path, cells, header):
    assert read_timestamps(tmp_path, cells, header=header).log() == [("03-14 12:00:00",), ("03-15 00:00:00",)]


def test_timestamp_without_mapped_timezone_uses_project_timezone(tmp_path):
    assert read_timestamps(tmp_path, ["2021-03-14 12:00"], zone="America/Sao_Paulo").log() == [("03-14 15:00:00",)]


def test_timestamp_with_mapped_timezone_uses_it(tmp_path):
    assert read_timestamps(tmp_path, ["2021-03-14 12:00"], {"timezone": "UTC"}, zone="America/Sao_Paulo").log() == [
        ("03-14 12:00:00",)
    ]


@pytest.mark.parametrize("step", [1, -1], ids=["oldest first", "newest first"])
def test_timestamps_in_repeated_dst_hour_stay_distinct(tmp_path, step):
    cells = [f"2021-10-31 {time}" for time in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")][::step]
    log = read_timestamps(tmp_path, cells, zone="Europe/Paris").log("temperature_c")
    assert [stamp[6:11] for stamp, _ in log] == ["23:30", "00:00", "00:30", "01:00", "01:30", "02:00"]
    assert [value for _, value in log] == list(range(800, 806))[::step]


def test_timestamps_across_half_hour_dst_change_are_converted(tmp_path):
    read = read_timestamps(tmp_path, ["2021-10-03 01:45", "2021-10-03 02:45"], zone="Australia/Lord_Howe")
    assert read.log() == [("10-02 15:15:00",), ("10-02 15:45:00",)]


def test_timestamp_in_skipped_dst_hour_suggests_timezone_key(tmp_path):
    read = read_timestamps(tmp_path, ["2021-03-28 01:30", "2021-03-28 02:30"], zone="Europe/Paris")
    assert "`timezone`" in read.problems["reading_dropped"]


def test_timestamps_marking_interval_end_shift_to_start(tmp_path):
    read = read_timestamps(tmp_path, ["2021-03-14 00:05", "2021-03-14 00:10"], {"stamps": "end"})
    assert read.log() == [("03-14 00:00:00",), ("03-14 00:05:00",)]


@pytest.mark.parametrize(
    ("cells", "source", "options"),
    [
        (["1615723200", "1615766400"], {"format": "epoch_s"}, {"timezone": "+05:00"}),
        (["1615723200000", "1.6157664E+12"], {"format": "epoch_ms"}, {}),
        (["2021;73;1200", "2021;73;2400"], {"from": [1, 2, 3], "format": "%Y %j %H%M"}, {}),
        (["2021;73;1200", "2021;74;0"], {"from": [1, 2, 3], "format": "%Y %j %H%M"}, {}),
        (["2021.0;73.0;1200.0", "2021.0;74.0;0.0"], {"from": [1, 2, 3], "format": "%Y %j %H%M"}, {}),
        (["20210314120000", "20210315000000"], {"format": "%Y%m%d%H%M%S"}, {}),
        (["14 mar 64 12.00 PM", "15 mar 64 12.00 AM"], {"format": "%d %b %y %I.%M %p"}, {"calendar": "buddhist"}),
        (["14.03.2021 12:00:00 odp.", "15.03.2021 12:00:00 dop."], {}, {"am_pm": ["dop.", "odp."]}),
        (["2021/3/14 下午12:00", "2021/3/15 上午 12:00"], {}, {"am_pm": ["上午", "下午"]}),
        (["2021-03-14;12:00 CH", "2021-03-15;12:00 SA"], {"from": [1, 2]}, {"am_pm": ["SA", "CH"]}),
    ],
)
def test_timestamp_with_mapped_format_is_parsed(tmp_path, cells, source, options):
    columns = {"timestamp": {"from": 1, **source}, "temperature_c": cells[0].count(";") + 2}
    mapping = {"dataset": "flare", "header_rows": 0, "columns": columns, **options}
    read = IngestedFiles(tmp_path, {"x.dat": join_lines(*(f"{cell};800" for cell in cells))}, mapping)
    assert read.log() == [("03-14 12:00:00",), ("03-15 00:00:00",)]


@pytest.mark.parametrize(
    ("rows", "hours"),
    [
        (["start,end", "2021-03-28,2021-03-28"], [23]),
        (["start,end", "2021-03-01,2021-03-03"], [48]),
        (["Date,Start Time,End Time", "2021-03-01,08:00,11:00"], [3]),
        (["start,end", "2021-03-01 00:00,2021-03-01 00:00"], []),
    ],
)
def test_downtime_in_any_notation_has_expected_duration(tmp_path, rows, hours):
    stops = IngestedFiles(tmp_path, {"downtime.csv": join_lines(*rows)}, zone="Europe/Paris").rows(
        "downtime", "start", "end"
    )
    assert [(end - start).total_seconds() / 3600 for start, end in stops] == hours


def test_calibration_error_with_plus_minus_sign_is_parsed(tmp_path):
    rows = join_lines("dataset,column,due,max_error_pct,found_error_pct", "fuel,quantity,2021-03-01,±0.5,+/- 0.2%")
    assert IngestedFiles(tmp_path, {"calibrations.csv": rows}).clean(
        "calibrations", "max_error_pct", "found_error_pct"
    ) == [(0.5, 0.2)]


@pytest.mark.parametrize("name", ["Africa/Casablanca", "America/Sao_Paulo", "Australia/Lord_Howe", "Pacific/Apia"])
def test_clock_conversion_over_one_year_matches_tzdata(name):
    times = [dt.datetime(2011, 1, 1) + dt.timedelta(minutes=30 * n) for n in range(365 * 48)]
    wall = np.array(times, "datetime64[us]").astype(np.int64)
    clock = ZoneTransitions.from_zone(name, wall)
    for fold, instants in enumerate(clock.to_instants(wall)):
        assert (instants // 10**6).tolist() == [
            t.replace(tzinfo=load_timezone(name), fold=fold).timestamp() for t in times
        ]
    local = [time.replace(tzinfo=dt.UTC).astimezone(load_timezone(name)).replace(tzinfo=None) for time in times]
    assert clock.to_wall_time(wall).astype("datetime64[us]").tolist() == local


def test_negative_flow_is_kept_unless_sentinel(tmp_path):
    rows = join_lines("timestamp,temperature_c,flow_nm3_h", "2021-03-14 00:00,20,-0.4", "2021-03-14 00:05,20,-9999")
    assert IngestedFiles(tmp_path, {"flare.csv": rows}).clean("flare", "flow_nm3_h") == [(-0.4,), (None,)]
