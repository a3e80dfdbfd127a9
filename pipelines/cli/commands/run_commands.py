"""Commands that run a portfolio and maintain its output."""

import dataclasses
import itertools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import click

from kilnledger.pipelines import api
from kilnledger.pipelines.cli import console, parameters
from kilnledger.pipelines.cli.command import DEFAULT_WORKER_COUNT, Subcommand
from kilnledger.pipelines.cli.console import format_tonnes, print_diagnostic, print_line
from kilnledger.pipelines.text import format_count

MAX_CODES_IN_REMARK = 2


@click.command("run", cls=Subcommand)
@parameters.portfolio_argument
@parameters.output_option
@parameters.years_option
@parameters.projects_option
@click.option("--no-reports", is_flag=True, help="Publish the warehouse only.")
@parameters.workers_option
@parameters.json_option
@click.option(
    "--withdraw-missing", is_flag=True, help="Continue even if over half of the project directories are gone."
)
def run_portfolio(
    portfolio: str,
    output_directory: str | None,
    years: list[int] | None,
    projects: list[str] | None,
    no_reports: bool,
    worker_count: int | None,
    as_json: bool,
    withdraw_missing: bool,
) -> int:
    """Calculate emission reductions; write the warehouse and reports."""
    result = api.run(
        portfolio,
        years=years,
        projects=projects,
        out=output_directory,
        reports=not no_reports,
        workers=worker_count or DEFAULT_WORKER_COUNT,
        progress=print_diagnostic,
        withdraw_missing=withdraw_missing,
    )
    if as_json:
        print_line(json.dumps(dataclasses.asdict(result), indent=1, default=str))
    else:
        print_run_result(result, portfolio, output_directory)
    return int(not result.ok)


def print_run_result(result: api.RunResult, portfolio: str, output_directory: str | None) -> None:
    """Print the findings that block or withhold credits, a table of project-years, and the output paths."""
    for project, years in itertools.groupby(result.years, lambda year: year.project_id):
        findings_by_year = {year.year: _select_printed_findings(year) for year in years}
        if any(findings_by_year.values()):
            print_line(f"\n{project}")
            console.print_findings(findings_by_year, target=console.ResolveTarget(portfolio, project, output_directory))
    for project, messages in result.problems.items():
        print_line(f"\n{project} has a problem:\n  " + "\n  ".join(messages))
    print_line()
    if result.years:
        headers = ("project", "year", "ER, tCO2e", "credits", "withheld", "status", "state", "")
        console.print_table(headers, map(_format_year_row, result.years), right_aligned=(2, 3, 4))
    else:
        print_line("No project-year was run. A year needs weighings in the crediting period, or a [years.N] table.")
    if result.withdrawn:
        print_line(f"\nRemoved, since their directories are gone: {', '.join(result.withdrawn)}")
    print_line(f"\nWarehouse: {result.warehouse}")
    if result.index:
        print_line(f"Reports:   {result.index}")


def _select_printed_findings(year: api.YearResult) -> Sequence[Mapping[str, Any]]:
    """Return the blocking findings, or else the open reviews of a year that has withheld credits or is restated."""
    if year.status == "blocked":
        return console.filter_findings(year.findings, "block")
    if year.withheld_credits or year.restated:
        return [finding for finding in year.findings if not finding.get("resolution")]
    return []


def _format_year_row(year: api.YearResult) -> tuple[object, ...]:
    state = console.format_state(year.state)
    if year.quantity is not None and year.quantity != year.credits:
        state += f": {year.quantity:,}"
    return (
        year.project_id,
        year.year,
        format_tonnes(year.reduction_tco2e),
        format_tonnes(year.credits, 0),
        format_tonnes(year.withheld_credits, 0),
        year.status,
        state,
        _format_remark(year),
    )


def _format_remark(year: api.YearResult) -> str:
    """Return the year's most severe open finding codes, by impact."""
    open_findings = [finding for finding in year.findings if not finding.get("resolution")]
    impact_by_code: dict[str, float] = {}
    for finding in open_findings:
        if finding["severity"] == open_findings[0]["severity"]:
            impact_tco2e = finding.get("tonnes_at_stake") or 0
            impact_by_code[finding["code"]] = impact_by_code.get(finding["code"], 0) + impact_tco2e
    codes = sorted(impact_by_code, key=lambda code: -impact_by_code[code])
    remarks = [f"{code}{console.format_impact(impact_by_code[code])}" for code in codes[:MAX_CODES_IN_REMARK]]
    if len(codes) > MAX_CODES_IN_REMARK:
        remarks.append(f"+{len(codes) - MAX_CODES_IN_REMARK}")
    if year.as_of:
        remarks.insert(0, f"up to {year.as_of}")
    return ", ".join(remarks)


@click.command("publish", cls=Subcommand)
@parameters.portfolio_argument
@parameters.output_option
@click.option("--rebuild", is_flag=True, help="Recreate kilnledger's warehouse tables.")
def publish_results(portfolio: str, output_directory: str | None, rebuild: bool) -> int:
    """Publish the stored results of an interrupted run."""
    result = api.publish(portfolio, out=output_directory, rebuild=rebuild)
    if result.audit_failure:
        print_diagnostic(result.audit_failure)
    index_path = api.render_reports(
        portfolio, out=output_directory, workers=DEFAULT_WORKER_COUNT, progress=print_diagnostic
    )
    api.notify(portfolio, out=output_directory, progress=print_diagnostic)
    print_line(f"Warehouse: {result.warehouse}\nReports:   {index_path}")
    return 0


@click.command("prune", cls=Subcommand)
@parameters.portfolio_argument
@parameters.output_option
@click.option("--dry-run", is_flag=True, help="Report how much would be deleted, and delete nothing.")
def prune_store(portfolio: str, output_directory: str | None, dry_run: bool) -> int:
    """Delete stored files that no result references."""
    file_count, byte_count = api.prune(portfolio, out=output_directory, dry_run=dry_run)
    action = "Deleted"
    if dry_run:
        action = "Would delete"
    print_line(f"{action} {format_count(file_count, 'file')}, {byte_count / 1e6:,.1f} MB.")
    return 0


@click.command("airflow", cls=Subcommand)
@parameters.portfolio_argument
@parameters.output_option
@click.option(
    "--port", metavar="PORT", type=click.IntRange(1, 65535), default=8080, help="The port on 127.0.0.1 (default: 8080)."
)
def start_airflow(portfolio: str, output_directory: str | None, port: int) -> int:
    """Start a local Airflow with the DAGs loaded."""
    from kilnledger.pipelines.cli.local_airflow import serve_airflow

    return serve_airflow(portfolio, output_directory, port)
