"""Project-years, monitoring periods, and the subperiods formed by their intersection."""

import datetime as dt
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from kilnledger.pipelines.config.timezones import load_timezone

ONE_DAY = dt.timedelta(days=1)


@dataclass(frozen=True)
class DateRange:
    """An inclusive range of local dates."""

    start: dt.date
    end: dt.date

    @classmethod
    def from_iso(cls, start: object, end: object) -> DateRange:
        """Build a range from two ISO dates, as they are serialized."""
        return cls(dt.date.fromisoformat(str(start)), dt.date.fromisoformat(str(end)))

    @property
    def day_count(self) -> int:
        """The number of days, including `start` and `end`."""
        return (self.end - self.start).days + 1

    def overlaps_range(self, other: DateRange) -> bool:
        """Return whether the two ranges share a day."""
        return self.start <= other.end and other.start <= self.end

    def contains_range(self, other: DateRange) -> bool:
        """Return whether `other` lies entirely within this range."""
        return self.start <= other.start and other.end <= self.end

    def __str__(self) -> str:
        return f"{self.start} to {self.end}"


def is_partitioned_by(outer_range: DateRange, date_ranges: Iterable[DateRange]) -> bool:
    """Return whether the disjoint `date_ranges` cover exactly the days of `outer_range`."""
    overlapping_ranges = [date_range for date_range in date_ranges if date_range.overlaps_range(outer_range)]
    return (
        all(map(outer_range.contains_range, overlapping_ranges))
        and sum(date_range.day_count for date_range in overlapping_ranges) == outer_range.day_count
    )


@dataclass(frozen=True)
class Calendar:
    """A project's crediting period, year boundaries, time zone and monitoring periods."""

    start: dt.date
    end: dt.date
    year_starts: str
    timezone: str
    period_ends: tuple[dt.date, ...] | None = None
    """None where each project-year is its own monitoring period."""

    @classmethod
    def from_project_info(cls, project_info: Mapping[str, Any]) -> Calendar:
        """Build a calendar from the project.toml values in a stored result."""
        crediting_period = DateRange.from_iso(project_info["crediting_start"], project_info["crediting_end"])
        if "period_ends" in project_info:
            period_ends = tuple(map(dt.date.fromisoformat, project_info["period_ends"]))
        else:
            period_ends = None
        return cls(
            crediting_period.start,
            crediting_period.end,
            project_info["year_starts"],
            project_info["timezone"],
            period_ends,
        )

    def get_year_start(self, year: int) -> dt.date:
        """Return the first day of project-year `year`, ignoring the crediting period."""
        return dt.date.fromisoformat(f"{year:04}-{self.year_starts}")

    def get_project_year(self, day: dt.date) -> int:
        """Return the project-year that contains `day`."""
        return day.year - (day < self.get_year_start(day.year))

    @property
    def years(self) -> range:
        """The project-years that overlap the crediting period."""
        return range(self.get_project_year(self.start), self.get_project_year(self.end) + 1)

    def get_years_between(self, first_day: dt.date, last_day: dt.date) -> frozenset[int]:
        """Return the project-years with a crediting day from `first_day` to `last_day`."""
        first_day, last_day = max(first_day, self.start), min(last_day, self.end)
        if first_day > last_day:
            return frozenset()
        return frozenset(range(self.get_project_year(first_day), self.get_project_year(last_day) + 1))

    def get_year_range(self, year: int) -> DateRange:
        """Return the dates of project-year `year`, clipped to the crediting period."""
        return DateRange(
            max(self.get_year_start(year), self.start), min(self.get_year_start(year + 1) - ONE_DAY, self.end)
        )

    def count_days_in_full_year(self, year: int) -> int:
        """Return the number of days in project-year `year`, ignoring the crediting period."""
        return (self.get_year_start(year + 1) - self.get_year_start(year)).days

    @cached_property
    def periods(self) -> tuple[DateRange, ...]:
        """The monitoring periods, in chronological order."""
        if self.period_ends is None:
            return tuple(map(self.get_year_range, self.years))
        return self._split_range(DateRange(self.start, self.end), {end + ONE_DAY for end in self.period_ends})

    def get_period(self, day: dt.date) -> DateRange:
        """Return the monitoring period that contains `day`."""
        return next(period for period in self.periods if day <= period.end)

    def get_subperiods(self, year: int) -> tuple[DateRange, ...]:
        """Split project-year `year` after each period's last day and on 1 January."""
        if self.period_ends is None:
            return (self.get_year_range(year),)
        return self._split_range(
            self.get_year_range(year), {dt.date(year + 1, 1, 1), *(period.start for period in self.periods)}
        )

    def get_years_sharing_period(self, year: int) -> frozenset[int]:
        """Return the project-years that share a monitoring period with `year`."""
        date_range = self.get_year_range(year)
        return self.get_years_between(self.get_period(date_range.start).start, self.get_period(date_range.end).end)

    def get_last_completed_year(self, as_of: dt.date) -> int:
        """Return the latest twelve-month year that ended before `as_of`. It may lie outside the crediting period."""
        return self.get_project_year(as_of) - 1

    def get_today(self) -> dt.date:
        """Return the current date in the project's time zone."""
        return dt.datetime.now(load_timezone(self.timezone)).date()

    def get_midnight_us(self, day: dt.date) -> int:
        """Return the start of `day` in epoch microseconds. A midnight skipped by daylight saving becomes 01:00."""
        return self.to_epoch_us(day, dt.time())

    def to_epoch_us(self, day: dt.date, time: dt.time) -> int:
        """Convert a local `day` and `time` to epoch microseconds."""
        return int(dt.datetime.combine(day, time, load_timezone(self.timezone)).timestamp()) * 1_000_000

    def to_local_date(self, epoch_us: int) -> dt.date:
        """Convert `epoch_us` to a date in the project's time zone."""
        return dt.datetime.fromtimestamp(epoch_us // 1_000_000, load_timezone(self.timezone)).date()

    @staticmethod
    def _split_range(date_range: DateRange, split_days: set[dt.date]) -> tuple[DateRange, ...]:
        boundaries = sorted(
            {
                date_range.start,
                date_range.end + ONE_DAY,
                *(day for day in split_days if date_range.start < day <= date_range.end),
            }
        )
        return tuple(DateRange(start, next_start - ONE_DAY) for start, next_start in itertools.pairwise(boundaries))
