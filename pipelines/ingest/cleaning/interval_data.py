"""Electricity in intervals: mean power at a varying interval, and counters that reset periodically."""

import datetime as dt

import polars as pl

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.ingest.cleaning import year_assignment
from kilnledger.pipelines.ingest.parsers.file_reports import build_file_finding
from kilnledger.pipelines.ingest.parsers.local_time import ZoneTransitions
from kilnledger.validation.finding_model import Finding

MIN_EQUAL_STEPS = 3
"""This many equal steps in a row are a sampling interval. Fewer are data gaps."""
MAX_INTERVAL_MINUTES = 1500
"""The longest day, when daylight saving time ends."""
RESET_PERIODS = {"8h": "8 hours", "12h": "12 hours", "1d": "day", "1w": "week", "1mo": "month", "1y": "year"}
MIN_RISE_COUNT = 20
MIN_RISES_PER_RESET = 4
MAX_UNEXPLAINED_FRACTION = 0.1
"""The fraction of the drops that may lie within a period, and of the periods that may start without a drop."""
MAX_RESTART_RATIO = 3
"""After a reset, a counter's median value is at most this multiple of its median rise."""


def measure_intervals(frame: pl.DataFrame, configured_minutes: float, *, is_stamped_at_end: bool) -> pl.Series:
    """Return each row's interval in minutes: its meter's sampling interval there, or else `configured_minutes`."""
    meter = pl.col("meter_id") if "meter_id" in frame.columns else pl.lit("")
    rows = frame.select("timestamp", meter=meter.fill_null(""))
    # Order the rows so that the next one is at the other end of each interval.
    stamps = rows.drop_nulls().unique().sort("meter", "timestamp", descending=[False, is_stamped_at_end])
    step_s = pl.col("timestamp").diff(-1).dt.total_seconds().abs().over("meter")
    stamps = stamps.with_columns(minutes=(step_s / 60).round())
    minutes = pl.col("minutes")
    is_sustained = pl.len().over(pl.struct("meter", "minutes").rle_id()) >= MIN_EQUAL_STEPS
    # Rounding to minutes absorbs clock jitter, and must not change a configured interval such as 7.5.
    is_other_interval = minutes.is_between(1, MAX_INTERVAL_MINUTES) & ((minutes - configured_minutes).abs() >= 1)
    stamps = stamps.with_columns(minutes=pl.when(is_sustained & is_other_interval).then(minutes))
    # The last row before a data gap has no step of its own.
    stamps = stamps.with_columns(step_s=step_s)
    previous_minutes = minutes.shift().over("meter")
    ends_run = pl.col("step_s").is_null() | (
        pl.col("step_s") / 60 > pl.max_horizontal(previous_minutes, configured_minutes) + 1
    )
    stamps = stamps.with_columns(minutes=pl.coalesce(minutes, pl.when(ends_run).then(previous_minutes)))
    joined = rows.join(stamps, on=["meter", "timestamp"], how="left", maintain_order="left")
    return joined["minutes"].fill_null(configured_minutes)


def convert_resetting_counters(frame: pl.DataFrame, calendar: Calendar) -> tuple[pl.DataFrame, list[Finding]]:
    """Replace the values of each counter that resets every shift, day, week, month or year with their differences."""
    findings = []
    for name in ("consumed_kwh", "reading_kwh"):
        if frame[name].count() <= MIN_RISE_COUNT:
            continue
        rows = frame.with_row_index("index").filter(pl.coalesce("consumed_kwh", "reading_kwh") == pl.col(name))
        for meter_rows in rows.drop_nulls("date").partition_by("meter_id"):
            readings = _sort_readings(meter_rows, name, calendar)
            for period, period_name in RESET_PERIODS.items() if _is_mostly_rising(readings) else ():
                consumption = _difference_counter(readings, period)
                if consumption is not None:
                    frame = frame.with_columns(
                        frame["consumed_kwh"].clone().scatter(readings["index"], consumption),
                        frame["reading_kwh"].clone().scatter(readings["index"], None),
                    )
                    findings.append(_build_counter_finding(readings, name, period_name, calendar))
                    break
    return frame, findings


def _sort_readings(rows: pl.DataFrame, name: str, calendar: Calendar) -> pl.DataFrame:
    """Return `rows` in time order, with the local `time`, the `value` of column `name` and its `rise`."""
    local_times = rows["date"].cast(pl.Datetime("us"))
    if not rows["timestamp"].has_nulls():
        instants_us = rows["timestamp"].to_physical().to_numpy()
        wall_us = ZoneTransitions.from_zone(calendar.timezone, instants_us).to_wall_time(instants_us)
        local_times = pl.Series(wall_us).cast(pl.Datetime("us"))
    rows = rows.with_columns(time=local_times, value=pl.col(name)).sort("date", "timestamp")
    return rows.with_columns(rise=pl.col("value").diff())


def _is_mostly_rising(readings: pl.DataFrame) -> bool:
    rise_count, drop_count = (readings["rise"] > 0).sum(), (readings["rise"] < 0).sum()
    if not drop_count or rise_count < max(MIN_RISE_COUNT, MIN_RISES_PER_RESET * drop_count):
        return False
    # The rows of one time are sorted by value, which is no evidence of a counter.
    return not readings.select("date", "timestamp").is_duplicated().any()


def _difference_counter(readings: pl.DataFrame, period: str) -> pl.Series | None:
    """Return the consumption of each of `readings`, or None unless they reset to about zero once every `period`."""
    time, value, rise = pl.col("time"), pl.col("value"), pl.col("rise")
    reset_offset: dt.timedelta = readings.filter(rise < 0).select((time - time.dt.truncate(period)).mode().min()).item()
    period_start = (time - reset_offset).dt.truncate(period)
    readings = readings.with_columns(starts_period=period_start != period_start.shift())
    starts_period = pl.col("starts_period")
    is_reset = starts_period | (rise < 0)
    has_counted = value.shift() > 0
    unexplained_drops, missed_resets, restart_ratio = readings.select(
        unexplained_drops=(~starts_period).filter(rise < 0).mean(),
        missed_resets=(rise >= 0).filter(starts_period & has_counted).mean(),
        restart_ratio=value.filter(rise < 0).median() / rise.filter(rise > 0).median(),
    ).row(0)
    if missed_resets is None or max(unexplained_drops, missed_resets) > MAX_UNEXPLAINED_FRACTION:
        return None
    if restart_ratio > MAX_RESTART_RATIO:
        return None
    # A value at or above the last one of the period before may or may not follow a reset. Count all of it.
    consumption = pl.when(is_reset.fill_null(True)).then(value).otherwise(rise)
    readings = readings.with_columns(consumption=consumption)
    # A counter that is read just after its reset hides the period's last interval. Take the higher neighbour for it.
    neighbour = pl.max_horizontal(pl.col("consumption").shift(1), pl.col("consumption").shift(-1))
    hides_interval = is_reset & has_counted & (restart_ratio < 1 / MAX_RESTART_RATIO)
    estimate = pl.when(hides_interval).then(pl.max_horizontal(neighbour, "consumption")).otherwise("consumption")
    return readings.select(estimate.round(9)).to_series()


def _build_counter_finding(readings: pl.DataFrame, name: str, period_name: str, calendar: Calendar) -> Finding:
    first_reset = readings.filter(pl.col("rise") < 0).row(0, named=True)
    message = (
        f"{name} only rises, and drops to about zero every {period_name}. It is read as a counter: the consumption of "
        "each row is its rise since the row before."
    )
    days = year_assignment.get_date_bounds(readings.select(first="date", last="date"))
    years = days and calendar.get_years_between(*days)
    file, line = first_reset["source_file"], first_reset["source_line"]
    return build_file_finding(file, line, "note", "counter_differenced", message, years, days)
