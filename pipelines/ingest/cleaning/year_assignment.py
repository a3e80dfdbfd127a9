"""Assignment of dates and project-years to rows, and detection of outlying dates."""

import datetime as dt

import polars as pl

from kilnledger.pipelines.config.calendars import ONE_DAY, Calendar
from kilnledger.pipelines.ingest.parsers.file_reports import DateBounds
from kilnledger.pipelines.ingest.parsers.local_time import to_local_dates
from kilnledger.validation.frames import collect_distinct
from kilnledger.validation.schemas.dataset_spec import Dataset

MAX_DATE_STEP_DAYS = 45
"""A date outside the crediting period is no outlier if other dates lead to it in steps of at most this."""
MAX_REGISTER_STEP_DAYS = 100
"""The same limit for a register, which may be read only quarterly."""
MAX_OUTSIDE_DAYS = 366


def compute_row_dates(frame: pl.DataFrame, dataset: Dataset, calendar: Calendar) -> pl.DataFrame:
    """Return the columns `first` and `last`, the local dates that each row covers."""
    days = {name: frame[name] for name in dataset.list_columns("date")} or {
        name: to_local_dates(frame[name], calendar.timezone) for name in dataset.list_columns("instant")
    }
    if "_end" in frame.columns:
        return frame.select(first="date", last=pl.coalesce("_end", "date"))
    if len(days) == 1:
        return pl.DataFrame(dict.fromkeys(("first", "last"), *days.values()))
    first_day = pl.coalesce(sorted(days, key=lambda name: name != "start"))
    last_day = pl.coalesce(sorted(days, key=lambda name: name not in ("end", "done")))
    if "done" in days:
        last_day = pl.max_horizontal(first_day, pl.col("done").fill_null(calendar.end))
    return pl.DataFrame(days).select(first=first_day, last=last_day)


def assign_project_years(days: pl.DataFrame, calendar: Calendar) -> pl.Series:
    """Return each row's first project-year, or null outside the crediting period."""
    bounds = None if days["first"].has_nulls() else get_date_bounds(days)
    if bounds and calendar.start <= bounds[0] and bounds[1] <= calendar.end:
        years = calendar.get_years_between(*bounds)
        if len(years) == 1:
            return pl.Series("_year", list(years), pl.Int16).new_from_index(0, days.height)
    year_boundaries = pl.Series(
        [*(calendar.get_year_range(year).start for year in calendar.years), calendar.end + ONE_DAY]
    )
    straddles_start = (pl.col("first") < calendar.start) & (pl.col("last") >= calendar.start)
    effective_dates = days.select(pl.when(straddles_start).then(calendar.start).otherwise("first")).to_series()
    project_years = pl.Series("_year", [None, *calendar.years, None], pl.Int16).gather(
        year_boundaries.search_sorted(effective_dates, "right")
    )
    if effective_dates.has_nulls():
        return project_years.set(effective_dates.is_null(), None)
    return project_years


def get_overlapped_years(days: pl.DataFrame, years: pl.Series, dataset: Dataset, calendar: Calendar) -> frozenset[int]:
    """Return every project-year that any row overlaps."""
    assigned_years = frozenset(collect_distinct(years))
    if not dataset.spans_years and days["first"].equals(days["last"]):
        return assigned_years
    row_bounds = days.filter(pl.col("first") != pl.col("last")).select("first", "last").iter_rows()
    return assigned_years.union(*(calendar.get_years_between(min(bounds), max(bounds)) for bounds in row_bounds))


def get_date_bounds(days: pl.DataFrame) -> DateBounds | None:
    """Return the earliest and latest date in `days`, or None."""
    bounds = (days["first"].min(), days["first"].max(), days["last"].min(), days["last"].max())
    dates = [day for day in bounds if isinstance(day, dt.date)]
    if dates:
        return (min(dates), max(dates))
    return None


def get_affected_dates(days: pl.DataFrame, dataset: Dataset) -> DateBounds | None:
    """Return the date bounds for a finding. None for calibrations, which also affect earlier days."""
    if dataset.name == "calibrations":
        return None
    return get_date_bounds(days)


def find_outlier_dates(outside_dates: pl.Series, calendar: Calendar, step_days: int) -> set[dt.date]:
    """Return the `outside_dates` that are more likely mistyped than merely early or late."""
    days, outliers = set(outside_dates.drop_nulls()), set()
    for boundary, direction in ((calendar.start, -1), (calendar.end, 1)):
        chained_distance = 0
        for distance, day in sorted(((day - boundary).days * direction, day) for day in days):
            if distance > 0 and (distance - chained_distance > step_days or distance > MAX_OUTSIDE_DAYS):
                outliers.add(day)
            else:
                chained_distance = max(chained_distance, distance)
    return outliers
