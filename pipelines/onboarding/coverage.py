"""The days that each dataset covers, and downsampled traces of each log."""

import datetime as dt
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import polars as pl

from kilnledger.pipelines.config.calendars import ONE_DAY, Calendar
from kilnledger.pipelines.ingest.parsers import local_time
from kilnledger.pipelines.onboarding.drafting.row_summaries import RowSummary, summarize_by_file, to_local_time
from kilnledger.pipelines.onboarding.drafting.trial_ingester import TrialIngester

MONTHLY_DATASETS = ("raw_material", "moisture", "charcoal", "trucks", "electricity", "fuel", "flare", "biomass")
MAX_TRACE_POINTS = 280
CLOSE_UP_DURATION = dt.timedelta(days=2)
_TRACED_SIGNALS = ("temperature_c", "flow_nm3_h", "flow_m3_h", "ch4_pct")


@dataclass(frozen=True)
class CoverageGrid:
    """One year's coverage by dataset and month."""

    year: int
    months: list[dt.date]
    days: dict[str, list[int]]
    """The number of days with a record in each month, by dataset."""


@dataclass(frozen=True)
class SignalTrace:
    """One signal of one flare, downsampled, in the plant's local time."""

    year: int
    flare: str
    signal: str
    unit: str
    close_up: bool
    start: dt.datetime
    end: dt.datetime
    steps: int
    points: list[tuple[int, float, float]]
    """The index, minimum and maximum of each non-empty bucket among `steps` equal ones."""
    downtime: list[tuple[dt.datetime, dt.datetime]]


@dataclass(frozen=True)
class DataCoverage:
    """The coverage grids, row extracts and signal traces of one project."""

    grids: list[CoverageGrid]
    extracts: list[RowSummary]
    traces: list[SignalTrace]


def compute_coverage(
    ingester: TrialIngester, years: Collection[int], unused_datasets: Collection[str], *, for_page: bool
) -> DataCoverage:
    """Compute the coverage of `years`. Extracts and traces require reading whole logs, so only if `for_page`."""
    calendar, file_summaries, traces = ingester.calendar, list[RowSummary](), list[SignalTrace]()
    days = {
        name: set[dt.date]() for name in ingester.datasets if name in MONTHLY_DATASETS and name not in unused_datasets
    }
    for name in ingester.frames:
        rows = ingester.get_rows(name)
        if name in MONTHLY_DATASETS:
            days[name] = _list_covered_days(rows)
        if for_page:
            file_summaries += summarize_by_file(rows, ingester.datasets[name], calendar.timezone)
    for year in sorted(ingester.logs.keys() & set(years)):
        # Every zone's midnight falls on a quarter of an hour.
        quarters = ingester.read_log(year, "timestamp")["timestamp"].dt.truncate("15m").unique()
        days.setdefault("flare", set()).update(local_time.to_local_dates(quarters, calendar.timezone).unique())
        if for_page:
            log = ingester.read_log(year)
            file_summaries += summarize_by_file(log, ingester.datasets["flare"], calendar.timezone)
            traces += _iter_traces(to_local_time(log, calendar.timezone), year, ingester)
    grids = []
    if any(days.values()):
        grids = [_build_grid(year, calendar, days) for year in sorted(years)]
    return DataCoverage([grid for grid in grids if grid.months], file_summaries, traces)


def _list_covered_days(rows: pl.DataFrame) -> set[dt.date]:
    """Return the dates in `rows`, including every day of each bill."""
    bills = []
    if "start" in rows.columns:
        bills = rows.select("start", "end").drop_nulls().unique().rows()
    billed_days = (start + offset * ONE_DAY for start, end in bills for offset in range((end - start).days + 1))
    return {*rows["date"].drop_nulls().unique(), *billed_days}


def _build_grid(year: int, calendar: Calendar, days: dict[str, set[dt.date]]) -> CoverageGrid:
    date_range = calendar.get_year_range(year)
    elapsed_days = range((min(date_range.end, calendar.get_today()) - date_range.start).days + 1)
    months = sorted({(date_range.start + offset * ONE_DAY).replace(day=1) for offset in elapsed_days})
    counts = {
        name: Counter(day.replace(day=1) for day in dates if date_range.start <= day <= date_range.end)
        for name, dates in days.items()
    }
    return CoverageGrid(year, months, {name: [counter[month] for month in months] for name, counter in counts.items()})


def _iter_traces(log: pl.DataFrame, year: int, ingester: TrialIngester) -> Iterator[SignalTrace]:
    downtimes = (
        to_local_time(ingester.get_rows("downtime"), ingester.calendar.timezone)
        .select("start", "end")
        .sort("start")
        .rows()
    )
    for (flare,), readings in log.partition_by("flare_id", as_dict=True).items():
        first_time, last_time = readings.select(first=pl.col("timestamp").min(), last=pl.col("timestamp").max()).row(0)
        # A clock offset of hours is easiest to see around a declared downtime.
        first_downtime = next((start for start, _ in downtimes if first_time <= start <= last_time), first_time)
        close_up_start = max(first_time, first_downtime - CLOSE_UP_DURATION / 4)
        views = [(signal, first_time, last_time) for signal in _TRACED_SIGNALS]
        if last_time - first_time > 2 * CLOSE_UP_DURATION:
            views.append(("temperature_c", close_up_start, close_up_start + CLOSE_UP_DURATION))
        for view_index, (signal, start, end) in enumerate(views):
            window = (
                readings.filter(pl.col("timestamp").is_between(start, end)).select("timestamp", signal).drop_nulls()
            )
            if window.height > 1 and end > start:
                steps = max(1, min(MAX_TRACE_POINTS, window.height // 2))
                step = ((pl.col("timestamp") - start) / (end - start) * steps).cast(pl.Int32).clip(0, steps - 1)
                points = window.group_by(step=step).agg(low=pl.min(signal), high=pl.max(signal)).sort("step").rows()
                visible_downtimes = [
                    (max(downtime_start, start), min(downtime_end, end))
                    for downtime_start, downtime_end in downtimes
                    if downtime_start < end and downtime_end > start
                ]
                unit = ingester.datasets["flare"].columns[signal].unit or ""
                yield SignalTrace(
                    year,
                    str(flare),
                    signal,
                    unit,
                    view_index == len(_TRACED_SIGNALS),
                    start,
                    end,
                    steps,
                    points,
                    visible_downtimes,
                )
