"""The seeded, synthetic portfolios of the benchmark."""

import datetime as dt
import re
from pathlib import Path

import polars as pl

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.demo.benchmark_portfolio import write_benchmark_portfolio, write_benchmark_projects

PROJECT_ID = "plant-000"
FIRST_DAY = dt.date(2021, 1, 1)
TIMEZONE = "America/Sao_Paulo"
PERIOD_DAYS = 9


def write_plants(directory: Path, project_count: int, day_count: int, interval_s: int) -> None:
    """Write `project_count` plants, each with `day_count` days of records and a reading every `interval_s`."""
    calendar = Calendar(FIRST_DAY, FIRST_DAY + dt.timedelta(day_count - 1), "01-01", TIMEZONE)
    write_benchmark_projects(directory, calendar, project_count, interval_s, use_continental_format=False)


def write_full_years(
    directory: Path, project_count: int, year_count: int, interval_s: int = 60, *, use_continental_format: bool = False
) -> None:
    """Write `project_count` plants with `year_count` calendar years each."""
    write_benchmark_portfolio(str(directory), project_count, year_count, interval_s, use_continental_format)


def write_daily_logs(directory: Path) -> None:
    """Write one plant with a year of one-minute readings, in one file per day."""
    write_plants(directory, project_count=1, day_count=365, interval_s=60)
    (log_path,) = directory.glob("projects/*/exports/*/flare_*.csv")
    for (date,), readings in pl.read_csv(log_path, infer_schema=False).group_by(pl.col("timestamp").str.head(10)):
        readings.write_csv(log_path.with_name(f"flare_{date}.csv"))
    log_path.unlink()


def write_workbook_log(directory: Path) -> None:
    """Write one plant with a year of five-minute readings in an .xlsx file."""
    write_plants(directory, project_count=1, day_count=365, interval_s=300)
    (log_path,) = directory.glob("projects/*/exports/*/flare_*.csv")
    pl.read_csv(log_path, try_parse_dates=True).write_excel(log_path.with_suffix(".xlsx"))
    log_path.unlink()


def write_short_periods(directory: Path, period_count: int) -> None:
    """Write one plant whose only year has `period_count` monitoring periods of `PERIOD_DAYS` each."""
    write_plants(directory, project_count=1, day_count=period_count * PERIOD_DAYS, interval_s=300)
    period_ends = [str(FIRST_DAY + dt.timedelta(PERIOD_DAYS * number - 1)) for number in range(1, period_count + 1)]
    config_path = directory / "projects" / PROJECT_ID / "project.toml"
    config_path.write_text(f"period_ends = [{', '.join(period_ends)}]\n{config_path.read_text('utf-8')}", "utf-8")


def write_plants_without_logs(directory: Path, project_count: int) -> None:
    """Write `project_count` plants of 90 days and about 900 rows, which burn their gas for energy and log nothing."""
    write_plants(directory, project_count, day_count=90, interval_s=3600)
    for dataset in ("flare", "downtime"):
        for path in directory.glob(f"projects/*/exports/*/{dataset}_*.csv"):
            path.unlink()
    for config_path in directory.glob("projects/*/project.toml"):
        text = re.sub(r'use = "flare"\n(.+\n)+', 'use = "energy"\n', config_path.read_text("utf-8"))
        text = text.replace("baseline_evidence", 'operation_evidence = "Boiler log (synthetic)"\nbaseline_evidence')
        config_path.write_text(text, "utf-8")
