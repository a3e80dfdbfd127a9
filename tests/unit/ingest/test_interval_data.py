"""Mean power at a varying interval, counters that reset, and production days."""

import datetime as dt
import itertools
import random
from collections import Counter

import pytest
from pytest import approx

from support.plant import join_lines
from support.reading import IngestedFiles

START = dt.datetime(2021, 3, 1)


def list_times(step_minutes, count, start=START):
    return [start + dt.timedelta(minutes=step_minutes * index) for index in range(count)]


def read_electricity(directory, header, rows, **mapping):
    text = join_lines(header, *(",".join(map(str, row)) for row in rows))
    return IngestedFiles(directory, {"electricity.csv": text}, {"dataset": "electricity", **mapping})


def get_daily_kwh(read):
    days = Counter()
    for day, kwh in read.clean("electricity", "date", "consumed_kwh"):
        days[day.day] += kwh
    return approx(dict(days))


def get_row_kwh(read):
    return [kwh for _, kwh in sorted(read.clean("electricity", "source_line", "consumed_kwh"))]


def read_mean_power(directory, times, **mapping):
    rows = [(time, 10) for time in times]
    return read_electricity(directory, "date,kW", rows, interval_minutes=30, columns={"consumed_kwh": "kW"}, **mapping)


@pytest.mark.parametrize("stamps", ["start", "end"])
@pytest.mark.parametrize("steps", [(30, 60, 30), (60, 30, 30), (30, 30, 60), (30, 15, 30), (60, 60, 60)], ids=str)
def test_mean_power_with_varying_interval_uses_each_rows_interval(tmp_path, steps, stamps):
    times = []
    for day_index, step in enumerate(steps):
        first_time = START + dt.timedelta(day_index, minutes=step if stamps == "end" else 0)
        times += list_times(step, 1440 // step, first_time)
    read = read_mean_power(tmp_path, times, stamps=stamps)
    assert get_daily_kwh(read) == {1: 240, 2: 240, 3: 240}
    assert [finding.code for finding in read.findings] == ["interval_varies"]


def test_mean_power_with_data_gap_keeps_configured_interval(tmp_path):
    times = list_times(30, 48)
    assert get_daily_kwh(read_mean_power(tmp_path, times[:10] + times[14:])) == {1: 220}


def accumulate_by_period(times, amounts, get_period):
    rows = []
    for _, group in itertools.groupby(zip(times, amounts, strict=True), lambda pair: get_period(pair[0])):
        period_times, period_amounts = zip(*group, strict=True)
        rows += zip(period_times, itertools.accumulate(period_amounts), strict=True)
    return rows


def draw_amounts(count):
    generator = random.Random(0)
    return [generator.randint(40, 70) for _ in range(count)]


@pytest.mark.parametrize("column", ["consumed_kwh", "reading_kwh"])
@pytest.mark.parametrize(
    ("step_minutes", "get_period"),
    [
        (60, lambda time: time.date()),
        (60, lambda time: (time - dt.timedelta(hours=6)).date()),
        (30, lambda time: (time.date(), time.hour // 8)),
        (1440, lambda time: time.isocalendar().week),
        (1440, lambda time: time.month),
    ],
    ids=["midnight", "06:00", "shift", "week", "month"],
)
def test_counter_with_periodic_reset_is_differenced(tmp_path, step_minutes, get_period, column):
    amounts = draw_amounts(96)
    rows = accumulate_by_period(list_times(step_minutes, 96), amounts, get_period)
    read = read_electricity(tmp_path, f"date,{column}", rows)
    assert get_row_kwh(read) == amounts
    assert [finding.code for finding in read.findings] == ["counter_differenced"]


def test_counter_read_just_after_reset_estimates_hidden_interval(tmp_path):
    rows = [(time, 50 * time.hour) for time in list_times(60, 72)]
    assert get_daily_kwh(read_electricity(tmp_path, "date,consumed_kwh", rows)) == {1: 1150, 2: 1200, 3: 1200}


@pytest.mark.parametrize("amounts", [draw_amounts(96), [100 + hour for hour in range(24)] * 4], ids=["noise", "ramp"])
def test_interval_consumption_without_counter_is_unchanged(tmp_path, amounts):
    read = read_electricity(tmp_path, "date,consumed_kwh", zip(list_times(60, 96), amounts, strict=True))
    assert get_row_kwh(read) == amounts


def read_shift_log(directory, times, start_hour, **mapping):
    rows = (f"{time - dt.timedelta(hours=start_hour):%Y-%m-%d},{time:%H:%M},800" for time in times)
    return IngestedFiles(directory, {"flare.csv": join_lines("Date,Time,temperature_c", *rows)}, mapping)


def get_log_times(read):
    return [timestamp.replace(tzinfo=None) for (timestamp,) in read.clean("flare", "timestamp")]


@pytest.mark.parametrize("start_hour", [6, 22])
def test_day_starts_with_night_hours_moves_them_to_next_day(tmp_path, start_hour):
    times = list_times(60, 72)
    assert get_log_times(read_shift_log(tmp_path, times, start_hour, day_starts=f"{start_hour}:00")) == times


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize("start_hour", [6, 7.5])
def test_production_day_without_mapping_is_inferred(tmp_path, start_hour, order):
    times = list_times(30, 144)
    read = read_shift_log(tmp_path, times[::order], start_hour)
    assert get_log_times(read) == times
    assert [finding.code for finding in read.findings] == ["production_day_inferred"]


def test_production_day_starting_after_noon_without_mapping_blocks(tmp_path):
    assert list(read_shift_log(tmp_path, list_times(60, 72), 22).blocks) == ["date_order_ambiguous"]


def test_log_with_one_row_out_of_order_keeps_calendar_dates(tmp_path):
    times = list_times(60, 240)
    assert get_log_times(read_shift_log(tmp_path, [*times[1:24], times[0], *times[24:]], 0)) == times


def test_day_starts_with_end_stamps_gives_boundary_to_previous_day(tmp_path):
    rows = [("2021-03-01 07:00", 1), ("2021-03-01 06:00", 2)]
    read = read_electricity(tmp_path, "date,consumed_kwh", rows, day_starts="06:00", stamps="end")
    assert get_daily_kwh(read) == {1: 1, 2: 2}


def test_day_starts_without_times_blocks(tmp_path):
    read = read_electricity(tmp_path, "date,consumed_kwh", [("2021-03-01", 1)], day_starts="06:00")
    assert list(read.blocks) == ["columns_missing"]
