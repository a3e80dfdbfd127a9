"""The sequences of commands that the benchmark times. Each takes the kilnledger executable and a portfolio."""

import shutil
import sys
import tempfile
from pathlib import Path

import duckdb

from benchmarks.portfolios import PROJECT_ID
from benchmarks.timing import Timing, Timings, time_process

BENCHMARK_DIRECTORY = Path(__file__).parent


def get_first_year(directory: Path) -> str:
    """Return the earliest year that has exports of `PROJECT_ID`."""
    return min(path.name for path in directory.glob(f"projects/{PROJECT_ID}/exports/*/"))


def time_cold_run(executable: Path, directory: Path, *flags: str) -> Timing:
    """Time `run` with no output and no ledger, from a warm page cache."""
    for name in ("output", "ledger"):
        shutil.rmtree(directory / name, ignore_errors=True)
    for path in directory.glob("projects/*/exports/*/*"):
        path.read_bytes()
    return time_process(executable, "run", directory, *flags)


def time_incremental_run(executable: Path, directory: Path) -> Timing:
    """Time `run` with one new fuel row in the first year, which also changes a chart in each later report."""
    fuel_path = min(directory.glob("projects/*/exports/*/fuel*"))
    original_content = fuel_path.read_bytes()
    fuel_path.write_bytes(original_content + f"{fuel_path.parent.name}-12-31,diesel,500.5,l,plant\n".encode())
    try:
        return time_process(executable, "run", directory)
    finally:
        fuel_path.write_bytes(original_content)


def time_issue(executable: Path, directory: Path) -> Timing:
    """Time `issue` of the first year of `PROJECT_ID`."""
    return time_process(executable, "issue", directory, PROJECT_ID, get_first_year(directory), "--accept-all", "Test")


def time_run_without_reports(executable: Path, directory: Path) -> Timings:
    """Yield the timing of a first run without reports."""
    yield "`run --no-reports`", time_cold_run(executable, directory, "--no-reports")


def time_both_runs(executable: Path, directory: Path) -> Timings:
    """Yield the timings of a first run without reports, and of one with reports."""
    yield from time_run_without_reports(executable, directory)
    yield "`run`", time_cold_run(executable, directory)


def time_issuance(executable: Path, directory: Path) -> Timings:
    """Yield the timings of the commands from a first run to a verified pack."""
    yield "`run`", time_cold_run(executable, directory)
    yield "`check`, nothing changed", time_process(executable, "check", directory)
    yield "`issue`", time_issue(executable, directory)
    yield "`verify`", time_process(executable, "verify", max(directory.glob("output/issued/**/*.zip")))


def time_main_commands(executable: Path, directory: Path) -> Timings:
    """Yield the timings of two reference scripts and of the main commands. A command uses the previous one's output."""
    yield from time_run_without_reports(executable, directory)
    yield "Polars parse", time_process(sys.executable, BENCHMARK_DIRECTORY / "polars_floor.py", directory)
    yield "pandas script", time_process(sys.executable, BENCHMARK_DIRECTORY / "pandas_script.py", directory)
    yield "`check` of one project", time_process(executable, "check", directory, "--project", PROJECT_ID)
    compare_arguments = (directory, PROJECT_ID, get_first_year(directory), "--set", "gwp=AR4")
    yield "`compare`", time_process(executable, "compare", *compare_arguments)
    yield "`issue`", time_issue(executable, directory)
    yield "`run`", time_cold_run(executable, directory)
    yield "`run`, nothing changed", time_process(executable, "run", directory)
    yield "`run`, one row added", time_incremental_run(executable, directory)
    yield "`--help`", time_process(executable, "--help")


def time_other_commands(executable: Path, directory: Path) -> Timings:
    """Yield the timings of the remaining commands, and of a first run through the API, on a copy of the portfolio."""
    with tempfile.TemporaryDirectory(prefix="kilnledger-bench-") as scratch_directory:
        portfolio = Path(scratch_directory)
        shutil.copytree(directory / "projects", portfolio / "projects")
        year = get_first_year(portfolio)
        _move_exports_to_source(portfolio / "projects" / PROJECT_ID, portfolio / "source")
        yield "`fetch`", time_process(executable, "fetch", portfolio)
        yield "`fetch`, nothing changed", time_process(executable, "fetch", portfolio)
        api_call = f"from kilnledger.pipelines import api; api.run({str(portfolio)!r}, reports=False)"
        yield "`api.run`, no reports", time_process(executable.with_name("python"), "-c", api_call)
        yield "`status`", time_process(executable, "status", portfolio)
        yield "`explain`", time_process(executable, "explain", portfolio, PROJECT_ID, year)
        yield "`export`", time_process(executable, "export", portfolio, portfolio / "tables")
        resolution = (_get_finding_id(portfolio, year), "--confirm", "--reason", "Test", "--by", "Benchmark")
        yield "`resolve`", time_process(executable, "resolve", portfolio, PROJECT_ID, *resolution)
        time_issue(executable, portfolio)
        pack_path = max(portfolio.glob("output/issued/**/*.zip"))
        yield "`verify`", time_process(executable, "verify", pack_path)
        yield "`sample`", time_process(executable, "sample", pack_path, "--seed", 1)
        yield "`diff`", time_process(executable, "diff", portfolio, PROJECT_ID, year)
        yield "`ledger`", time_process(executable, "ledger", portfolio)
        yield "`withdraw`", time_process(executable, "withdraw", portfolio, PROJECT_ID, year, "--reason", "Test")
        yield "`record`", time_process(executable, "record", portfolio, PROJECT_ID, year, "--quantity", 1)
        yield "`prune`", time_process(executable, "prune", portfolio)


def _move_exports_to_source(project_directory: Path, source_directory: Path) -> None:
    """Make the project fetch its exports. It gets no calibration log, so that it has a finding to resolve."""
    (project_directory / "exports").rename(source_directory)
    (source_directory / "calibrations.csv").unlink()
    with (project_directory / "project.toml").open("a", encoding="utf-8") as config:
        config.write(f'\n[[sources]]\nurl = "{source_directory.as_uri()}/"\n')


def _get_finding_id(portfolio: Path, year: str) -> str:
    query = "select finding_id from findings where project_id = ? and year = ? and code = 'calibration_log_missing'"
    with duckdb.connect(portfolio / "output/warehouse.duckdb", read_only=True) as connection:
        return str(connection.execute(query, [PROJECT_ID, year]).fetchall()[0][0])
