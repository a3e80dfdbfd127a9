"""Builds a project's year to date: its forecast, recent flare losses and the latest date of each dataset."""

import datetime as dt
from collections.abc import Iterator, Sequence
from typing import cast

import polars as pl

from kilnledger.pipelines.config.calendars import ONE_DAY, DateRange
from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.interface import IngestResult
from kilnledger.pipelines.forecast.missing_weighings import find_years_without_weighings
from kilnledger.pipelines.storage.parquet_objects import get_frame
from kilnledger.pipelines.storage.period_results import PeriodResult
from kilnledger.pipelines.storage.year_to_date_schema import (
    AVAILABILITY_WINDOW_DAYS,
    DATA_GAP,
    PLANT_STOPPED,
    RECENT_WINDOW_DAYS,
    NextCalibration,
    YearToDate,
    YearToDateFigures,
)
from kilnledger.pipelines.text import format_count, normalize_instrument_id, slugify
from kilnledger.validation.frames import collect_distinct

COPIED_SETTING_KEYS = {
    "name",
    "country",
    "methodology",
    "version",
    "timezone",
    "crediting_start",
    "crediting_end",
    "registry",
}
EVENT_DATASETS = ("downtime", "calibrations", "corrections")
"""Datasets with irregular rows, whose latest date says nothing about freshness."""


def build_empty_year_to_date(
    inputs: IngestResult, reason: str | None, visible_until: dt.date = dt.date.max
) -> YearToDate:
    """Return a year to date with no figures, only what the records show up to `visible_until`."""
    project, calendar = inputs.project, inputs.project.calendar
    idle_ranges = (calendar.get_year_range(year) for year in calendar.years if project.get_settings(year).idle)
    return YearToDate(
        about=project.base_settings.model_dump(mode="json", include=COPIED_SETTING_KEYS, exclude_none=True),
        year=None,
        last_day=None,
        as_of=None,
        figures={},
        blocked=False,
        reason=reason,
        latest={name: str(day) for name, day in _find_latest_dates(inputs, visible_until) if day},
        idle=[[str(date_range.start), str(date_range.end)] for date_range in idle_ranges],
        calibrations=_list_next_calibrations(inputs.rows.tables["calibrations"], visible_until),
        availability=[],
        unweighed=find_years_without_weighings(inputs),
    )


def build_year_to_date(
    inputs: IngestResult, period_results: Sequence[PeriodResult], as_of: dt.date, visible_until: dt.date = dt.date.max
) -> YearToDate:
    """Return the year to date from `period_results`, which count no day after `as_of`.

    Results of earlier years supply the recent days that precede this year.
    """
    calendar, year_to_date = inputs.project.calendar, build_empty_year_to_date(inputs, None, visible_until)
    year = calendar.get_project_year(as_of)
    full_range = calendar.get_year_range(year)
    started = [period_result for period_result in period_results if _get_counted_range(period_result).day_count]
    year_results = [period_result for period_result in started if period_result["year"] == year]
    year_to_date["year"], year_to_date["last_day"], year_to_date["as_of"] = year, str(full_range.end), str(as_of)
    days = _load_intermediate_table(inputs, started, "flare_days", as_of - ONE_DAY * (AVAILABILITY_WINDOW_DAYS - 1))
    if days is not None:
        year_to_date["availability"] = _list_daily_availability(days, as_of)
        last_logged_day = max(days.filter(pl.col("readings") > 0)["date"], default=None)
        if last_logged_day and visible_until < dt.date.max:
            year_to_date["latest"]["flare"] = str(last_logged_day)
    for period_result in year_results:
        for finding in period_result["findings"]:
            if finding["severity"] == "block":
                year_to_date["blocked"], year_to_date["reason"] = True, finding["message"]
                return year_to_date
    figures = queries.fetch_row(
        "forecast/projection", parts=_tabulate_totals(year_results), year_days=full_range.day_count
    )
    figures["forecast_method"] = _describe_forecast_method(DateRange(full_range.start, as_of), full_range)
    first_day = as_of - ONE_DAY * (RECENT_WINDOW_DAYS - 1)
    episodes = _load_intermediate_table(inputs, started, "episodes", first_day)
    if episodes is not None or days is not None:
        schema = {"kind": pl.String, "start": pl.String, "end": pl.String, "tco2e": pl.Float64}
        figures |= queries.fetch_row(
            "forecast/recent_losses",
            episodes=pl.DataFrame(schema=schema) if episodes is None else episodes.select(*schema),
            parts=_tabulate_totals(
                [period_result for period_result in started if _get_counted_range(period_result).end >= first_day]
            ),
            first_day=first_day,
            recent_days=RECENT_WINDOW_DAYS,
        )
    year_to_date["figures"] = cast(YearToDateFigures, figures)
    return year_to_date


def _get_counted_range(period_result: PeriodResult) -> DateRange:
    full_range = DateRange.from_iso(period_result["period_start"], period_result["period_end"])
    if "as_of" not in period_result:
        return full_range
    return DateRange.from_iso(full_range.start, period_result["as_of"] or full_range.start - ONE_DAY)


def _tabulate_totals(period_results: Sequence[PeriodResult]) -> pl.DataFrame:
    def get_figure_value(period_result: PeriodResult, *names: str) -> float | None:
        return next(
            (period_result["figures"][name]["value"] for name in names if name in period_result["figures"]), None
        )

    figure_names = ("reduction_tco2e", "baseline_tco2e", "cap_tco2e")
    rows = [
        (
            _get_counted_range(period_result).day_count,
            *(get_figure_value(period_result, name) for name in figure_names),
            get_figure_value(period_result, "estimate_tco2e", "planned_tco2e"),
        )
        for period_result in period_results
    ]
    return pl.DataFrame(rows, dict.fromkeys(("days", *figure_names, "estimate_tco2e"), pl.Float64), orient="row")


def _describe_forecast_method(elapsed_range: DateRange, full_range: DateRange) -> str:
    if elapsed_range == full_range:
        return "The records cover the whole year, so nothing is forecast"
    elapsed_days = format_count(elapsed_range.day_count, "day")
    remaining_day_count = full_range.day_count - elapsed_range.day_count
    return f"The mean of the {elapsed_days} so far, continued for the {remaining_day_count} that remain"


def _load_intermediate_table(
    inputs: IngestResult, period_results: Sequence[PeriodResult], name: str, since: dt.date
) -> pl.DataFrame | None:
    object_names = (
        period_result["workings"][name]
        for period_result in period_results
        if name in period_result["workings"] and _get_counted_range(period_result).end >= since
    )
    frames = [get_frame(inputs.cache.store, inputs.project.id, table).drop("project_id") for table in object_names]
    return pl.concat(frames, how="diagonal_relaxed") if frames else None


def _list_daily_availability(flare_days: pl.DataFrame, as_of: dt.date) -> list[int | None]:
    days = queries.fetch_frame("forecast/availability", flare_days=flare_days)
    availability = pl.when("is_data_gap").then(DATA_GAP).otherwise("on_pct").fill_null(PLANT_STOPPED)
    availability_by_day = dict(days.select("date", availability).rows())
    return [
        availability_by_day.get(as_of - ONE_DAY * days_ago) for days_ago in reversed(range(AVAILABILITY_WINDOW_DAYS))
    ]


def _find_latest_dates(inputs: IngestResult, visible_until: dt.date) -> Iterator[tuple[str, dt.date | None]]:
    calendar = inputs.project.calendar
    for name, rows in inputs.rows.tables.items():
        if name not in EVENT_DATASETS:
            days = {day for column in ("date", "end") if column in rows for day in collect_distinct(rows[column])}
            if "date" not in rows:
                days = {calendar.to_local_date(us) for us in rows["timestamp"].drop_nulls().to_physical()}
            yield name, max((day for day in days if day <= visible_until), default=None)
    ends = (calendar.to_local_date(log.last_us) for log in inputs.rows.logs.values())
    yield "flare", max((day for day in ends if day <= visible_until), default=None)


def _list_next_calibrations(records: pl.DataFrame, visible_until: dt.date) -> list[NextCalibration]:
    if records.is_empty():
        return []
    keyed = records.with_columns(
        *(records[name].map_elements(slugify, pl.String) for name in ("dataset", "column")),
        instrument_key=records["instrument_id"].map_elements(normalize_instrument_id, pl.String),
    )
    return [
        NextCalibration(dataset=dataset, column=column, instrument_id=instrument, due=due)
        for dataset, column, instrument, due in queries.fetch_frame(
            "forecast/next_calibrations", calibrations=keyed, day=visible_until
        ).rows()
    ]
