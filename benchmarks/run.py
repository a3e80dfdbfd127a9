"""Time whole kilnledger processes on seeded, synthetic portfolios, and print a Markdown table."""

import argparse
import datetime as dt
import os
import platform
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import psutil

from benchmarks import commands, dag_run, portfolios
from benchmarks.timing import Timing, Timings

CURRENT_EXECUTABLE = Path(sys.executable).with_name("kilnledger")


@dataclass(frozen=True)
class Scenario:
    """A portfolio, and the commands to time on it."""

    write_portfolio: Callable[[Path], None]
    time_commands: Callable[[Path, Path], Timings]
    """Called with the kilnledger executable and the portfolio directory."""
    is_default: bool = True


_write_small_plant = partial(portfolios.write_plants, project_count=1, day_count=60, interval_s=300)
_write_ten_years = partial(portfolios.write_full_years, year_count=10)
SCENARIOS = {
    "small-plant": Scenario(_write_small_plant, commands.time_issuance),
    "daily-files": Scenario(portfolios.write_daily_logs, commands.time_run_without_reports),
    "workbook-log": Scenario(portfolios.write_workbook_log, commands.time_run_without_reports),
    "hundred-plants": Scenario(
        partial(portfolios.write_plants_without_logs, project_count=100), commands.time_run_without_reports
    ),
    "dag-run": Scenario(
        partial(portfolios.write_plants, project_count=2, day_count=365, interval_s=300), dag_run.time_dag_run
    ),
    "small-commands": Scenario(_write_small_plant, commands.time_other_commands),
    "forty-periods": Scenario(
        partial(portfolios.write_short_periods, period_count=40), commands.time_issuance, is_default=False
    ),
    "large": Scenario(partial(_write_ten_years, project_count=10), commands.time_main_commands, is_default=False),
    "large-commands": Scenario(
        partial(_write_ten_years, project_count=2), commands.time_other_commands, is_default=False
    ),
    "large-continental": Scenario(
        partial(_write_ten_years, project_count=10, use_continental_format=True),
        commands.time_run_without_reports,
        is_default=False,
    ),
    "large-tenfold": Scenario(
        partial(_write_ten_years, project_count=100), commands.time_run_without_reports, is_default=False
    ),
    "one-second-log": Scenario(
        partial(portfolios.write_full_years, project_count=1, year_count=1, interval_s=1),
        commands.time_run_without_reports,
        is_default=False,
    ),
}


def run_scenario(
    scenario: Scenario, directory: Path, executables: Sequence[Path], round_count: int
) -> Iterator[tuple[str, list[Timing]]]:
    """Yield each command's label, and its timing with the median wall time for each of `executables`."""
    if not directory.exists():
        scenario.write_portfolio(directory)
    samples: dict[str, list[list[Timing]]] = {}
    for _ in range(round_count):
        # The executables alternate, because a machine's speed drifts.
        for index, executable in enumerate(executables):
            for label, timing in scenario.time_commands(executable, directory):
                samples.setdefault(label, [[] for _ in executables])[index].append(timing)
    for label, timings_by_executable in samples.items():
        yield label, [select_median(timings) for timings in timings_by_executable]


def select_median(timings: Sequence[Timing]) -> Timing:
    """Return the one of `timings` with the median wall time."""
    return sorted(timings, key=lambda timing: timing.wall_s)[len(timings) // 2]


def parse_arguments() -> argparse.Namespace:
    """Parse the command line."""
    default_names = [name for name, scenario in SCENARIOS.items() if scenario.is_default]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", choices=SCENARIOS, help=f"default: {' '.join(default_names)}")
    parser.add_argument("--rounds", type=int, default=3, help="the number of repetitions, of which the median counts")
    parser.add_argument("--against", type=Path, metavar="EXECUTABLE", help="another checkout's .venv/bin/kilnledger")
    parser.add_argument("--keep", type=Path, metavar="DIRECTORY", help="where to keep and reuse the portfolios")
    arguments = parser.parse_args()
    arguments.scenarios = arguments.scenarios or default_names
    return arguments


def print_row(*cells: object) -> None:
    """Print `cells` as a row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    """Run the selected scenarios and print one row per command."""
    arguments = parse_arguments()
    executables, headers = [CURRENT_EXECUTABLE], ["scenario", "command", "this checkout"]
    if arguments.against:
        executables.append(arguments.against.resolve())
        headers += ["other checkout", "ratio"]
    memory_gib = psutil.virtual_memory().total / 2**30
    print(f"{dt.date.today()}, {os.cpu_count()} cores, {memory_gib:.0f} GiB, Python {platform.python_version()}\n")
    print_row(*headers)
    print_row(*("---" for _ in headers))
    with tempfile.TemporaryDirectory(prefix="kilnledger-bench-") as scratch_directory:
        root_directory = arguments.keep or Path(scratch_directory)
        for name in arguments.scenarios:
            for label, timings in run_scenario(SCENARIOS[name], root_directory / name, executables, arguments.rounds):
                ratios = [f"{timings[0].wall_s / other.wall_s:.2f}" for other in timings[1:]]
                print_row(name, label, *timings, *ratios)


if __name__ == "__main__":
    main()
