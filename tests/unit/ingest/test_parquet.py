"""Parquet column types and values that Polars does not support."""

import datetime as dt
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from support.reading import IngestedFiles

DATES = [dt.date(2021, 3, 1), dt.date(2021, 3, 14)]


def make_parquet_writer(**columns):
    return lambda path: pq.write_table(pa.table(columns), path)


def test_parquet_with_decimal256_column_is_read(tmp_path):
    masses = pa.array([Decimal("25.380"), Decimal("1.436")], pa.decimal256(50, 3))
    read = IngestedFiles(tmp_path, {"raw_material.parquet": make_parquet_writer(date=DATES, wet_mass_t=masses)})
    assert read.weighings == [(DATES[0], 25.38), (DATES[1], 1.436)]


@pytest.mark.parametrize(
    "dates", [pa.array([2**31 - 1], pa.date32()), pa.array([2**62], pa.timestamp("ms"))], ids=["date", "timestamp"]
)
def test_parquet_with_out_of_range_date_blocks(tmp_path, dates):
    read = IngestedFiles(tmp_path, {"raw_material.parquet": make_parquet_writer(date=dates, wet_mass_t=[5.0])})
    assert list(read.blocks) == ["file_unreadable"]


@pytest.mark.parametrize("zone", ["+05:30", "-03:00", "Asia/Kolkata", "UTC"])
def test_parquet_with_time_zone_keeps_the_instant(tmp_path, zone):
    timestamps = pa.array([dt.datetime(2021, 3, 1, 20, tzinfo=dt.UTC)], pa.timestamp("us", zone))
    read = IngestedFiles(tmp_path, {"flare.parquet": make_parquet_writer(timestamp=timestamps, temperature_c=[800.0])})
    assert read.log() == [("03-01 20:00:00",)]


@pytest.mark.parametrize("zone", ["+05:30", "Asia/Kolkata"])
def test_parquet_with_time_zone_keeps_the_local_date(tmp_path, zone):
    timestamps = pa.array([dt.datetime(2021, 2, 28, 20, tzinfo=dt.UTC)], pa.timestamp("us", zone))
    files = {"raw_material.parquet": make_parquet_writer(date=timestamps, wet_mass_t=[5.0])}
    assert IngestedFiles(tmp_path, files, zone="Asia/Kolkata").weighings == [(DATES[0], 5)]
