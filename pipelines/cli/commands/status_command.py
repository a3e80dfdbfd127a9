"""The command that shows year-to-date figures."""

import datetime as dt
import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import click

from kilnledger.pipelines import api
from kilnledger.pipelines.cli import console, parameters
from kilnledger.pipelines.cli.command import DEFAULT_WORKER_COUNT, Subcommand
from kilnledger.pipelines.cli.console import format_tonnes, print_line
from kilnledger.pipelines.cli.terminal import PROGRESS_BAR
from kilnledger.pipelines.progress import ProgressMessage
from kilnledger.pipelines.text import format_count, format_truncated_list

type ProjectStatus = Mapping[str, Any]
type LabelledLine = tuple[str, str]


@click.command("status", cls=Subcommand)
@parameters.portfolio_argument
@parameters.output_option
@click.option(
    "--as-of", metavar="DATE", type=parameters.parse_date, help="The last day to include (default: the latest records)."
)
@parameters.projects_option
@parameters.workers_option
@parameters.json_option
def show_status(
    portfolio: str,
    output_directory: str | None,
    as_of: dt.date | None,
    projects: list[str] | None,
    worker_count: int | None,
    as_json: bool,
) -> int:
    """Show each project's year-to-date reductions and forecast."""
    statuses = api.status(
        portfolio,
        as_of=as_of,
        projects=projects,
        out=output_directory,
        workers=worker_count or DEFAULT_WORKER_COUNT,
        progress=_report_progress,
    )
    if as_json:
        print_line(json.dumps(statuses, indent=1))
    else:
        for status in statuses:
            _print_project_status(status)
        headers = ("project", "year", "up to", "ER so far, tCO2e", "forecast", "")
        console.print_table(headers, map(_format_summary_row, statuses), right_aligned=(3, 4))
        print_line("\nThe figures of a year that has not ended are provisional. It earns no credits yet.")
    return int(any(status["blocked"] for status in statuses))


def _report_progress(text: str) -> None:
    """Print warnings always, and progress counts only in a terminal."""
    if PROGRESS_BAR.is_available or not isinstance(text, ProgressMessage):
        console.print_diagnostic(text)


def _print_project_status(status: ProjectStatus) -> None:
    heading = status["project_id"]
    if status["as_of"]:
        heading += f": {status['year']}, up to {status['as_of']}"
    print_line(heading)
    for label, text in (*_describe_figures(status), *_describe_monitoring(status), *_describe_credits(status)):
        print_line(f"  {label:<16}{text}")
    print_line()


def _describe_figures(status: ProjectStatus) -> Iterator[LabelledLine]:
    if status["reason"]:
        if status["blocked"]:
            yield "Blocked", status["reason"]
        else:
            yield "No figures", status["reason"]
        return
    yield "ER so far", f"{format_tonnes(status['reduction_tco2e'])} tCO2e"
    yield "Forecast", f"{format_tonnes(status['forecast_tco2e'])} tCO2e. {status['forecast_method']}"
    for limit_name in ("cap", "estimate"):
        headroom_tco2e = status[f"{limit_name}_headroom_tco2e"]
        if headroom_tco2e is None:
            continue
        direction = "under"
        if headroom_tco2e < 0:
            direction = "over"
        limit, distance = format_tonnes(status[f"{limit_name}_tco2e"], 0), format_tonnes(abs(headroom_tco2e), 0)
        yield limit_name.title(), f"{limit}; the forecast is {distance} {direction} it"
    if status["gaps_30d_tco2e"] is not None:
        flame_out_loss = format_tonnes(status["flame_outs_30d_tco2e"])
        data_gap_loss = format_tonnes(status["gaps_30d_tco2e"])
        yield "Last 30 days", f"{flame_out_loss} tCO2e lost to flame-outs, and {data_gap_loss} to data gaps"


def _describe_monitoring(status: ProjectStatus) -> Iterator[LabelledLine]:
    """Yield the freshness of each dataset, and the calibrations that are due."""
    datasets_by_age: dict[tuple[int, str, bool], list[str]] = {}
    for dataset in status["datasets"]:
        age = dataset["days_old"], dataset["last_day"], dataset["stale"]
        datasets_by_age.setdefault(age, []).append(dataset["dataset"])
    for (age_days, last_day, is_stale), names in sorted(datasets_by_age.items()):
        label = "Records"
        if is_stale:
            label = "Stale"
        yield label, f"to {last_day}, {format_count(age_days, 'day')} old: {', '.join(names)}"
    for calibration in status["calibrations_due"]:
        verb = "is"
        if calibration["overdue"]:
            verb = "was"
        yield "Calibration", f"{calibration['instrument']} {verb} due on {calibration['due']}"


def _describe_credits(status: ProjectStatus) -> Iterator[LabelledLine]:
    periods_by_state = defaultdict(list)
    for period in status["periods"]:
        if period["state"] != "provisional":
            periods_by_state[period["state"]].append(_format_period(period))
    for state, periods in periods_by_state.items():
        yield console.format_state(state).capitalize(), format_truncated_list(periods, max_items=12)
    if status["owed"]:
        yield "Owes", f"{format_count(status['owed'], 'credit')}, from its next issuances"
    if status["at_risk"]:
        yield "At risk", f"{format_count(status['at_risk'], 'claimed credit')}, which open findings would withhold"
    if status["claimable"]:
        yield "Can claim", f"{format_count(status['claimable'], 'credit')}, by a revision"


def _format_period(period: Mapping[str, Any]) -> str:
    if period["quantity"] is None:
        return str(period["key"])
    amounts = format_count(period["quantity"], "credit")
    if period["withheld_credits"]:
        amounts += f", {period['withheld_credits']:,} withheld"
    return f"{period['key']} ({amounts})"


def _format_summary_row(status: ProjectStatus) -> tuple[object, ...]:
    flags = {
        "blocked": status["blocked"],
        "stale": any(dataset["stale"] for dataset in status["datasets"]),
        "calibration due": status["calibrations_due"],
    }
    reduction, forecast = format_tonnes(status["reduction_tco2e"]), format_tonnes(status["forecast_tco2e"])
    remark = ", ".join(flag for flag, is_set in flags.items() if is_set)
    return status["project_id"], status["year"] or "-", status["as_of"] or "-", reduction, forecast, remark
