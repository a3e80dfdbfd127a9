"""Finds the days on which an instrument was used past its calibration."""

import datetime as dt
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

MIN_REGULAR_INTERVAL_COUNT, MIN_REGULAR_TIME_SHARE = 2, 1 / 3
"""A schedule is regular if this many intervals between calibrations agree, and span this share of its history."""
INTERVAL_TOLERANCE = 0.1
"""Intervals agree within this fraction. A calibration may be late by as much, because its due date is only inferred."""


@dataclass(frozen=True)
class CalibrationRecord:
    """One row of the calibration log."""

    instrument_key: str | None
    due: dt.date
    done: dt.date | None
    max_error_pct: float
    found_error_pct: float | None


@dataclass(frozen=True)
class Schedule:
    """The calibration dates of one instrument, in order, and its regular interval if it has one."""

    done_days: Sequence[dt.date]
    interval_days: int | None

    def count_days_since_calibration(self, day: dt.date) -> int | None:
        """Return the age of the latest calibration on `day`, or None if there had been none."""
        earlier_days = [done for done in self.done_days if done <= day]
        if not earlier_days:
            return None
        return (day - earlier_days[-1]).days


def find_regular_interval(done_days: Sequence[dt.date]) -> int | None:
    """Return the regular interval between the sorted `done_days`, in days, or None if they have none."""
    intervals = [(later - earlier).days for earlier, later in itertools.pairwise(done_days)]
    regular: list[int] = []
    for candidate in intervals:
        similar = [interval for interval in intervals if abs(interval - candidate) <= INTERVAL_TOLERANCE * candidate]
        if len(similar) >= MIN_REGULAR_INTERVAL_COUNT and sum(similar) > sum(regular):
            regular = similar
    if not regular or sum(regular) < MIN_REGULAR_TIME_SHARE * sum(intervals):
        return None
    return max(regular)


def find_days_past_interval(
    used_days: Sequence[dt.date], records: Sequence[CalibrationRecord], last_day: dt.date
) -> list[dt.date]:
    """Return the `used_days` that lie past the regular interval, from the calibrations done up to `last_day`.

    `records` may name several instruments if the readings name none. Any one of them then covers a day.
    """
    schedules = []
    for instrument_key in {record.instrument_key for record in records}:
        own_records = [record for record in records if record.instrument_key in (instrument_key, None)]
        done_days = sorted({record.done for record in own_records if record.done and record.done <= last_day})
        schedules.append(Schedule(done_days, find_regular_interval(done_days)))
    if not any(schedule.interval_days for schedule in schedules):
        return []
    return [day for day in used_days if _is_past_every_interval(schedules, day, last_day)]


def _is_past_every_interval(schedules: Sequence[Schedule], day: dt.date, last_day: dt.date) -> bool:
    is_past = False
    for schedule in schedules:
        age_days = schedule.count_days_since_calibration(day)
        if age_days is None:
            continue
        if schedule.interval_days is None:
            return False
        next_day = next((done for done in schedule.done_days if done > day), last_day)
        lapse_days = age_days + (next_day - day).days
        if age_days <= schedule.interval_days or lapse_days <= schedule.interval_days * (1 + INTERVAL_TOLERANCE):
            return False
        is_past = True
    return is_past


def is_corrected(day: dt.date, records: Sequence[CalibrationRecord]) -> bool:
    """Return whether a late or failed calibration in `records` already corrects the readings of `day`."""
    for record in records:
        if record.done is None and record.due <= day:
            return True
        if record.done and record.due < record.done and record.due <= day <= record.done:
            return True
    later_records = [record for record in records if record.done and record.done >= day]
    if not later_records:
        return False
    next_record = min(later_records, key=lambda record: record.done or day)
    return abs(next_record.found_error_pct or 0) > next_record.max_error_pct


def get_last_stated_error_pct(day: dt.date, records: Sequence[CalibrationRecord]) -> float:
    """Return the maximum permissible error of the last record that was due by `day`, or else of the first."""
    ordered = sorted(records, key=lambda record: (record.due, record.max_error_pct))
    earlier = [record for record in ordered if record.due <= day]
    if earlier:
        return earlier[-1].max_error_pct
    return ordered[0].max_error_pct
