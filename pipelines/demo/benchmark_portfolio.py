"""Benchmark portfolios: identically configured plants, with a separate log and daily records for each year."""

import datetime as dt
from pathlib import Path

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.demo.synthetic_plant import SyntheticPlant, write_calibration_log

BENCHMARK_TOML_TABLES = """
[baseline]
methane_t_per_t = 0.0142

[kilns]
methane_t_per_t = 0.009

[gas]
use = "flare"
flare = "enclosed"
method = "flow"
max_methane_kg_h = 40
"""


def write_benchmark_portfolio(
    directory: str, project_count: int, year_count: int, interval_s: int, use_continental_format: bool
) -> None:
    """Write `project_count` synthetic projects with `year_count` years each to `directory`."""
    calendar = Calendar(dt.date(2022 - year_count, 1, 1), dt.date(2021, 12, 31), "01-01", "America/Sao_Paulo")
    write_benchmark_projects(Path(directory), calendar, project_count, interval_s, use_continental_format)


def write_benchmark_projects(
    directory: Path, calendar: Calendar, project_count: int, interval_s: int, use_continental_format: bool
) -> None:
    """Write `project_count` synthetic projects to `directory`, with records for every day of `calendar`."""
    for number in range(project_count):
        plant = SyntheticPlant(
            f"plant-{number:03}", calendar, interval_s=interval_s, continental=use_continental_format
        )
        project_directory = directory / "projects" / plant.id
        for year in calendar.years:
            plant.write_year(project_directory / "exports", year)
        write_calibration_log(project_directory / "exports", calendar.years)
        (project_directory / "project.toml").write_text(
            plant.render_config(f"Plant {number}", "05", BENCHMARK_TOML_TABLES), "utf-8"
        )
