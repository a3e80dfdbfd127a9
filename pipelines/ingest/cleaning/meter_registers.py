"""Conversion of sub-daily register readings to daily consumption.

Each reading is assigned the consumption since the previous one. A step across midnight is prorated by time, so that a
day's rows sum to the difference between its two midnights.
"""

import datetime as dt

import polars as pl

from kilnledger.pipelines.config.calendars import ONE_DAY, Calendar
from kilnledger.pipelines.ingest.cleaning import year_assignment
from kilnledger.pipelines.ingest.parsers.file_reports import build_file_finding
from kilnledger.pipelines.ingest.parsers.local_time import UTC_DTYPE, to_local_dates
from kilnledger.pipelines.text import format_count
from kilnledger.validation.finding_model import Finding

MAX_SUBDAILY_STEP = dt.timedelta(hours=18)
"""A meter with a longer median step is treated as daily, unless some day has two readings."""


def convert_subdaily_registers(frame: pl.DataFrame, calendar: Calendar) -> tuple[pl.DataFrame, list[Finding]]:
    """Return the electricity `frame` with only its sub-daily register readings converted, and any findings."""
    if frame["timestamp"].null_count() == frame.height or frame["reading_kwh"].null_count() == frame.height:
        return frame, []
    is_register_reading = pl.col("reading_kwh").is_not_null() & pl.col("consumed_kwh").is_null()
    result_frames, findings = [frame.filter(~is_register_reading)], []
    for meter_rows in frame.filter(is_register_reading).partition_by("meter_id"):
        timestamped_rows = meter_rows.drop_nulls("timestamp")
        if not _is_subdaily(timestamped_rows):
            result_frames.append(meter_rows)
            continue
        # On other days, treat an untimed reading as midnight, so that no step between two files is lost.
        is_untimed_on_timed_day = pl.col("timestamp").is_null() & pl.col("date").is_in(
            timestamped_rows["date"].implode()
        )
        result_frames.append(meter_rows.filter(is_untimed_on_timed_day))
        meter_rows = _fill_midnight_timestamps(meter_rows.filter(~is_untimed_on_timed_day), calendar)
        steps = _compute_register_steps(meter_rows)
        findings += _build_reset_findings(steps.filter("_reset"), calendar)
        result_frames.append(_prorate_by_day(steps, calendar).select(frame.columns))
    return pl.concat(result_frames).sort(
        "date", "start", "meter_id", "timestamp", maintain_order=True, nulls_last=True
    ), findings


def join_multiplied_registers(frame: pl.DataFrame) -> pl.DataFrame:
    """Make each multiplied register continuous across its rollovers and changes of multiplier, and drop `_multiplier`.

    A rollover shows only in the dial's own digits. Where the multiplier changes, the higher one applies to that step.
    """
    rows = frame.with_row_index("index").drop_nulls(["_multiplier", "reading_kwh"])
    multiplier, dial, previous_dial = pl.col("_multiplier"), pl.col("dial"), pl.col("dial").shift()
    rollover_value, rolls_over = _detect_rollover(dial, previous_dial)
    dial_step = (
        pl.when(dial >= previous_dial)
        .then(dial - previous_dial)
        .when(rolls_over)
        .then(rollover_value - previous_dial + dial)
    )
    step_kwh = dial_step * pl.max_horizontal(multiplier, multiplier.shift())
    for meter_rows in rows.partition_by("meter_id"):
        ordered = meter_rows.sort("date", "timestamp").with_columns(dial=(pl.col("reading_kwh") / multiplier).round(9))
        ordered = ordered.with_columns(step_kwh=step_kwh)
        # The first reading, and each one after a reset, has no step and starts a new run.
        run = pl.col("step_kwh").is_null().cum_sum()
        readings = ordered.select(pl.coalesce("step_kwh", "reading_kwh").cum_sum().over(run).round(6)).to_series()
        frame = frame.with_columns(frame["reading_kwh"].clone().scatter(ordered["index"], readings))
    return frame.drop("_multiplier")


def _detect_rollover(reading: pl.Expr, previous_reading: pl.Expr) -> tuple[pl.Expr, pl.Expr]:
    """Return the power of ten above `previous_reading`, and whether the register passed it to reach `reading`."""
    digit_count = previous_reading.cast(pl.Int64, strict=False).cast(pl.String).str.len_bytes()
    rollover_value = 10.0 ** digit_count.cast(pl.Float64)
    return rollover_value, (previous_reading >= 0.8 * rollover_value) & (reading < 0.2 * rollover_value)


def _is_subdaily(timestamped_rows: pl.DataFrame) -> bool:
    timestamps = timestamped_rows["timestamp"].unique().sort()
    short_step_count = (timestamps.diff().drop_nulls() <= MAX_SUBDAILY_STEP).sum()
    return len(timestamps) > timestamped_rows["date"].n_unique() or (
        len(timestamps) > 2 and short_step_count * 2 > len(timestamps) - 1
    )


def _fill_midnight_timestamps(meter_rows: pl.DataFrame, calendar: Calendar) -> pl.DataFrame:
    midnights = {day: calendar.get_midnight_us(day) for day in meter_rows["date"].unique()}
    timestamps = pl.col("date").replace_strict(midnights, return_dtype=pl.Int64).cast(UTC_DTYPE)
    return meter_rows.with_columns(timestamp=pl.coalesce("timestamp", timestamps))


def _compute_register_steps(meter_rows: pl.DataFrame) -> pl.DataFrame:
    """Add `_from` and `_to`, in microseconds, and the consumption between them."""
    reading = pl.col("reading_kwh")
    previous_reading = pl.col("reading_kwh").shift()
    time_us = pl.col("timestamp").to_physical()
    duration_us = time_us - time_us.shift()
    rollover_value, rolls_over = _detect_rollover(reading, previous_reading)
    max_rate = ((reading - previous_reading) / duration_us).filter(duration_us > 0).max()
    # Consumption across a reset is unknown, so conservatively assume the meter's maximum observed rate.
    reset_estimate = pl.when(duration_us > 0).then(pl.max_horizontal(reading, max_rate * duration_us)).otherwise(0)
    consumption = (
        pl.when(reading >= previous_reading)
        .then(reading - previous_reading)
        .when(rolls_over)
        .then(rollover_value - previous_reading + reading)
    )
    ordered = meter_rows.sort("timestamp", "reading_kwh", descending=[False, True], maintain_order=True)
    return ordered.with_columns(
        _from=time_us.shift().fill_null(time_us),
        _to=time_us,
        _before=previous_reading,
        _reset=((reading < previous_reading) & ~rolls_over).fill_null(False),
        consumed_kwh=consumption.otherwise(reset_estimate).round(9),
    )


def _prorate_by_day(steps: pl.DataFrame, calendar: Calendar) -> pl.DataFrame:
    last_us = pl.max_horizontal("_from", pl.col("_to") - 1)
    ends = [to_local_dates(steps.select(end).to_series(), calendar.timezone) for end in (pl.col("_from"), last_us)]
    rows = steps.with_columns(date=pl.date_ranges(ends[0], ends[1])).explode("date")
    days = rows["date"].unique()
    day_start_us, day_end_us = (
        pl.col("date").replace_strict(
            days, [calendar.get_midnight_us(day + shift) for day in days], return_dtype=pl.Int64
        )
        for shift in (dt.timedelta(), ONE_DAY)
    )
    overlap_us = pl.min_horizontal("_to", day_end_us) - pl.max_horizontal("_from", day_start_us)
    share = pl.when(pl.col("_to") > pl.col("_from")).then(overlap_us / (pl.col("_to") - pl.col("_from"))).otherwise(1)
    rows = rows.with_columns(pl.col("consumed_kwh", "generated_kwh") * share)
    # A zero-length step, such as a repeated reading, gives no information about its day.
    rows = rows.filter((pl.col("_to") > pl.col("_from")) | (pl.col("consumed_kwh") > 0))
    return rows.with_columns(year_assignment.assign_project_years(rows.select(first="date", last="date"), calendar))


def _build_reset_findings(rows: pl.DataFrame, calendar: Calendar) -> list[Finding]:
    findings = []
    days = rows.with_columns(first=to_local_dates(rows["_from"], calendar.timezone), last=pl.col("date"))
    for year_rows in days.drop_nulls("_year").partition_by("_year"):
        message = (
            f"the register's reading drops from {year_rows['_before'][0]:,.10g} "
            f"to {year_rows['reading_kwh'][0]:,.10g} kWh "
            f"without rolling over ({format_count(year_rows.height, 'such reading')}). "
            "If the meter was replaced, give the new meter its own meter_id. "
            "If the number is mistyped, add a correction."
        )
        bounds = year_assignment.get_date_bounds(year_rows)
        location = (year_rows["source_file"][0], year_rows["source_line"][0])
        years = bounds and calendar.get_years_between(*bounds)
        findings.append(build_file_finding(*location, "review", "register_reset", message, years, bounds))
    return findings
