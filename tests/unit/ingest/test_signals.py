"""A flare's readings from several files."""

import datetime as dt

import pytest

from kilnledger.pipelines.ingest.cleaning import log_merge
from support.plant import join_lines
from support.reading import IngestedFiles

COLUMNS = ("temperature_c", "flow_nm3_h", "signals", "spacing_s")


def make_log(header, *rows):
    return join_lines(f"timestamp,{header}", *(f"2021-03-14 00:{row}" for row in rows))


TEMPERATURE_LOG = make_log("temperature_c", "00,800", "01,801", "02,802")


@pytest.mark.parametrize("at_once", [1_000_000, 2])
def test_merged_logs_keep_own_signals_and_spacing(tmp_path, monkeypatch, at_once):
    monkeypatch.setattr(log_merge, "MERGE_WINDOW_ROWS", at_once)
    read = IngestedFiles(
        tmp_path,
        {"flare_a.csv": TEMPERATURE_LOG, "flare_b.csv": make_log("flow_nm3_h,ch4_pct", "00,400,5", "02,402,5")},
    )
    assert read.log(*COLUMNS) == [
        ("03-14 00:00:00", 800, None, 1, 60),
        ("03-14 00:00:00", None, 400, 6, 120),
        ("03-14 00:01:00", 801, None, 1, 60),
        ("03-14 00:02:00", 802, None, 1, 60),
        ("03-14 00:02:00", None, 402, 6, 120),
    ]


def test_log_with_duplicate_column_subset_adds_no_rows(tmp_path):
    full_log = make_log("temperature_c,flow_nm3_h", "00,800,400", "01,801,401", "02,802,402")
    read = IngestedFiles(tmp_path, {"flare_a.csv": TEMPERATURE_LOG, "flare_b.csv": full_log})
    assert read.clean("flare", "temperature_c", "flow_nm3_h") == [(800, 400), (801, 401), (802, 402)]
    assert [report.rows_duplicate for report in read.reports] == [3, 0]


@pytest.mark.parametrize("other", ["999", "Bad"])
def test_conflicting_readings_nullify_only_shared_signals(tmp_path, other):
    gas = make_log("flow_nm3_h,ch4_pct", "00,400,5", f"00,{other},5", "01,401,5")
    read = IngestedFiles(tmp_path, {"flare_a.csv": TEMPERATURE_LOG, "flare_b.csv": gas})
    assert read.rows("flare", "temperature_c", "flow_nm3_h", "ch4_pct", "signals")[:2] == [
        (800, None, None, 1),
        (None, None, None, 6),
    ]
    assert read.only.code == "readings_conflict"
    assert read.only.days == (dt.date(2021, 3, 14),) * 2


def test_logs_without_temperature_column_block(tmp_path):
    read = IngestedFiles(tmp_path, {"flare.csv": make_log("TT101,flow_nm3_h", "00,800,400")})
    assert "temperature_c" in read.blocks["columns_missing"]


def test_flare_ids_across_files_are_normalized_and_sorted(tmp_path):
    files = {
        "flare_a.csv": make_log("flare_id,temperature_c", "05,North 2,805", "00,North 2,800", "00,A,700"),
        "flare_b.csv": make_log("flare_id,temperature_c", "10,north-2,810"),
        "downtime_of_the_year.csv": join_lines("start,end,flare_id", "2021-03-01,2021-03-02,NORTH2"),
    }
    read = IngestedFiles(tmp_path, files)
    assert read.clean("flare", "flare_id", "temperature_c") == [("A", 700), *(("North 2", t) for t in (800, 805, 810))]
    assert read.rows("downtime", "flare_id") == [("North 2",)]
