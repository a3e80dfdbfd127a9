"""Synthetic daily series and rows for the pure time series detectors. The plant chars 60 dry tonnes a day."""

import datetime as dt

import numpy as np
import polars as pl

from kilnledger.validation.anomalies.time_series.daily_series import DailySeries, Timeline

DAY = np.arange(365)
WOOD = np.full(365, 60.0)
JULY = DAY >= 181
FIRST_DAY = dt.date(2021, 1, 1)


def build_timeline(day_count=365):
    """Return a timeline from 2021 on, in which each calendar year is a period."""
    dates = pl.DataFrame({"date": [FIRST_DAY + dt.timedelta(day) for day in range(day_count)]})
    return Timeline(dates.with_columns(part=pl.col("date").dt.year(), period=pl.col("date").dt.year()))


def add_noise(level, seed=0, spread=0.15):
    return level * np.random.default_rng(seed).uniform(1 - spread, 1 + spread, np.size(level))


def mark_days(start, stop):
    return (start <= DAY) & (stop > DAY)


def build_series(kind, amount, units=WOOD, **fields):
    fields = {"is_recorded": amount > 0} | fields
    return DailySeries(kind, "X", amount.astype(float), units.astype(float), **fields)


def build_rows(rows_per_day=4, **columns):
    """Return rows of rows.csv from line 2 on, with `rows_per_day` for each day."""
    rows = pl.DataFrame(columns).with_row_index("source_line", 2)
    defaults = {
        "date": pl.lit(FIRST_DAY) + pl.duration(days=pl.int_range(pl.len()) // rows_per_day),
        "source_file": pl.lit("rows.csv"),
        "period": pl.lit(2021),
        "tare_t": pl.lit(None, pl.Float64),
        **dict.fromkeys(("ticket", "scale_id", "truck_id"), pl.lit(None, pl.String)),
    }
    return rows.with_columns(**{name: value for name, value in defaults.items() if name not in columns})
