"""Selects the year-to-date cutoff day, and calculates the year's subperiods up to it."""

import datetime as dt
from collections.abc import Collection, Sequence

from kilnledger.pipelines.config.calendars import ONE_DAY
from kilnledger.pipelines.emissions.interface import IngestResult
from kilnledger.pipelines.emissions.project_inputs import (
    find_data_cutoff,
    list_default_years,
)
from kilnledger.pipelines.emissions.subperiods import split_into_subperiods
from kilnledger.pipelines.forecast import projection
from kilnledger.pipelines.storage.period_results import PeriodResult
from kilnledger.pipelines.storage.year_to_date_schema import RECENT_WINDOW_DAYS, YearToDate
from kilnledger.pipelines.validate.period_calculation import calculate_period_results


def calculate_year_to_date(inputs: IngestResult, as_of: dt.date) -> YearToDate:
    """Return the year to date as it was on `as_of`, ignoring later data."""
    calendar = inputs.project.calendar
    if not calendar.start <= as_of <= calendar.end:
        reason = f"{as_of} is outside the crediting period, {calendar.start} to {calendar.end}."
        return projection.build_empty_year_to_date(inputs, reason, as_of)
    recent_years = calendar.get_years_between(as_of - ONE_DAY * (RECENT_WINDOW_DAYS - 1), as_of) & set(
        list_default_years(inputs)
    )
    return projection.build_year_to_date(inputs, _calculate_results_until(inputs, as_of, recent_years), as_of, as_of)


def calculate_latest_year_to_date(inputs: IngestResult, period_results: Sequence[PeriodResult]) -> YearToDate:
    """Return the year to date of the latest year with data, even if it has ended.

    `period_results` are the project's results as of today.
    """
    project, calendar = inputs.project, inputs.project.calendar
    data_cutoff, today = find_data_cutoff(inputs), calendar.get_today()
    as_of = None
    if data_cutoff is not None:
        as_of = min(data_cutoff, today, calendar.end)
    if as_of is None or as_of < calendar.start:
        return projection.build_empty_year_to_date(inputs, "No day of the crediting period has all its records yet.")
    year = calendar.get_project_year(as_of)
    counted_ranges = (
        [period_result.date_range for period_result in split_into_subperiods(project, [year], day, as_of)]
        for day in (today, as_of + ONE_DAY)
    )
    year_results = [period_result for period_result in period_results if period_result["year"] == year]
    if not year_results or next(counted_ranges) != next(counted_ranges):
        year_results = [
            period_result for period_result in _calculate_results_until(inputs, as_of) if period_result["year"] == year
        ]
    return projection.build_year_to_date(
        inputs,
        [*(period_result for period_result in period_results if period_result["year"] < year), *year_results],
        as_of,
    )


def _calculate_results_until(
    inputs: IngestResult, as_of: dt.date, extra_years: Collection[int] = ()
) -> list[PeriodResult]:
    calendar = inputs.project.calendar
    year = calendar.get_project_year(as_of)
    earlier_years = (
        other for other in calendar.get_years_sharing_period(year) & set(list_default_years(inputs)) if other < year
    )
    return calculate_period_results(inputs, {year, *earlier_years, *extra_years}, as_of + ONE_DAY, as_of)
