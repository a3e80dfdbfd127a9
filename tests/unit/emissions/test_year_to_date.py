"""The queries behind the year so far."""

import datetime as dt

import polars as pl
from pytest import approx

from kilnledger.pipelines.emissions import queries


def test_flare_status_long_outage_counts_last_30_days():
    episodes = [
        ("flame_out", "2021-03-03 00:00", "2021-07-01 00:00", 1200.0),
        ("gap", "2021-02-01 00:00", "2021-02-02 00:00", 50.0),
        ("gap", "2021-06-01 00:00", "2021-06-01 00:00", 6.0),
        ("downtime", "2021-06-05 00:00", "2021-06-06 00:00", 70.0),
    ]
    lost = queries.fetch_row(
        "forecast/recent_losses",
        episodes=pl.DataFrame(episodes, ["kind", "start", "end", "tco2e"], orient="row"),
        parts=pl.DataFrame({"days": [181.0], "baseline_tco2e": [181 * 34.0]}),
        first_day=dt.date(2021, 6, 1),
        recent_days=30,
    )
    assert lost == approx({"flame_outs_30d_tco2e": 300, "gaps_30d_tco2e": 6, "lost_30d_pct": 30})


def test_next_calibration_is_recorded_date_or_24_months_after_last():
    rows = [
        ("a", "2019-01-10", "2019-01-10"),
        ("a", "2020-02-01", "2020-02-03"),
        ("b", "2020-05-01", "2020-05-01"),
        ("b", "2021-05-01", None),
        ("c", "2021-08-01", "2021-07-30"),
    ]
    frame = pl.DataFrame(rows, ["instrument_id", "due", "done"], orient="row").with_columns(
        pl.col("due", "done").str.to_date(), dataset=pl.lit("flare"), column=pl.lit("x"), instrument_key="instrument_id"
    )
    due = queries.fetch_frame("forecast/next_calibrations", calibrations=frame, day=dt.date(2021, 6, 30))
    assert due.select("instrument_id", "next_due").rows() == [
        ("b", "2021-05-01"),
        ("c", "2021-08-01"),
        ("a", "2022-02-03"),
    ]


def test_daily_availability_is_minimum_unless_flares_share_line():
    rows = [(1, 24, 0, 0, None, None), (1, 12, 3, 1, None, None), (2, 0, 0, 0, None, None), (3, 0, 24, 0, 24, 24)]
    columns = ["date", "on_h", "off_h", "gap_h", "plant_on_h", "plant_running_h"]
    found = queries.fetch_frame("forecast/availability", flare_days=pl.DataFrame(rows, columns, orient="row"))
    assert dict(found.select("date", "on_pct").rows()) == {1: 75, 2: None, 3: 100}
