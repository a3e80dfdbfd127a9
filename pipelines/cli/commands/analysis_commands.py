"""Commands that show how a figure is derived, or what it would be under other assumptions."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from kilnledger.pipelines import api
from kilnledger.pipelines.cli import console, parameters
from kilnledger.pipelines.cli.command import DEFAULT_WORKER_COUNT, Subcommand
from kilnledger.pipelines.cli.console import filter_findings, format_tonnes, print_line
from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.text import YearOrPeriodEnd

if TYPE_CHECKING:
    from kilnledger.pipelines.api.result_types import Comparison, FigureDifference

ESTIMATE_COLUMNS = {
    "baseline_tco2e": "BE, tCO2e",
    "project_tco2e": "PE",
    "leakage_tco2e": "leakage",
    "reduction_tco2e": "ER",
    "cap_tco2e": "cap",
}


@click.command("study", cls=Subcommand)
@parameters.portfolio_argument
@parameters.project_argument
@click.argument("name", help="The name of a directory under the project's studies/.")
@parameters.output_option
def evaluate_study(portfolio: str, project: str, name: str, output_directory: str | None) -> int:
    """Calculate a kiln trial's emission factor, and write its report."""
    trials = api.study(portfolio, project, name, out=output_directory)
    for trial in trials:
        symbol = "SMG_p"
        if trial["role"] == "baseline":
            symbol = "SMG_b"
        print_line(f"{trial['name']}, as {symbol} under version {trial['version']}: {_format_emission_factor(trial)}")
        console.print_findings({0: trial["findings"]})
        print_line(f"Report: {trial['report']}")
    return int(any(trial["status"] == "blocked" for trial in trials))


def _format_emission_factor(trial: Mapping[str, Any]) -> str:
    factor = trial["factor_t_per_t"]
    if trial["status"] == "blocked":
        return "blocked"
    if factor is None:
        return "read from the line, batch by batch"
    return f"{factor:.8f} tCH4/t ({factor * 1000:.4f} kg/t)"


@click.command("estimate", cls=Subcommand)
@parameters.portfolio_argument
@parameters.project_argument
@parameters.output_option
@parameters.json_option
def estimate_reductions(portfolio: str, project: str, output_directory: str | None, as_json: bool) -> int:
    """Show the ex ante emission reductions of the planned production."""
    years = api.estimate(portfolio, project)
    if as_json:
        print_line(json.dumps(years, indent=1))
    else:
        _print_estimate(years)
    return int(not all(year["figures"] for year in years))


def _print_estimate(years: Sequence[Mapping[str, Any]]) -> None:
    rows = []
    defaults: dict[str, Mapping[str, Any]] = {}
    for year in years:
        figures = year["figures"]
        if figures:
            cells = [format_tonnes(figures.get(name, {}).get("value")) for name in ESTIMATE_COLUMNS]
            rows.append((year["year"], *cells))
        defaults |= {figure["label"]: figure for figure in figures.values() if figure["origin"] == "default"}
    if rows:
        console.print_table(("year", *ESTIMATE_COLUMNS.values()), rows, right_aligned=range(1, 6))
    for label, figure in defaults.items():
        print_line(f"default: {label} = {figure['value']:g} {figure['unit']} ({figure['source']})")
    console.print_findings({year["year"]: year["findings"] for year in years}, indent="")


@click.command("explain", cls=Subcommand)
@parameters.portfolio_argument
@parameters.project_argument
@parameters.period_argument
@click.argument("figure", default="credits", help="A figure's name or symbol (default: credits).")
@parameters.output_option
def explain_figure(
    portfolio: str, project: str, period: YearOrPeriodEnd, figure: str, output_directory: str | None
) -> int:
    """Trace a figure to its equations, sources and input lines."""
    explanation = api.explain(portfolio, project, period, figure, out=output_directory)
    for line in explanation.lines:
        print_line(line)
    if explanation.blocking_findings:
        console.print_findings({0: explanation.blocking_findings}, indent="")
        raise KilnledgerError(f"{project} {period} is blocked, so it has no figures.")
    return 0


@click.command("compare", cls=Subcommand)
@parameters.portfolio_argument
@parameters.project_argument
@parameters.period_argument
@parameters.output_option
@click.option(
    "--set",
    "settings",
    metavar="KEY=VALUE",
    type=parameters.parse_setting,
    multiple=True,
    required=True,
    help="Override a key of project.toml, such as version=05 or gas.flare=enclosed. Repeatable.",
)
@parameters.json_option
def compare_settings(
    portfolio: str,
    project: str,
    period: YearOrPeriodEnd,
    output_directory: str | None,
    settings: tuple[tuple[str, Any], ...],
    as_json: bool,
) -> int:
    """Recalculate a year under other settings, as a what-if scenario."""
    comparison = api.compare(
        portfolio, project, period, dict(settings), out=output_directory, workers=DEFAULT_WORKER_COUNT
    )
    before, after = comparison.before, comparison.after
    if as_json:
        print_line(json.dumps(dataclasses.asdict(comparison), indent=1, default=str))
    else:
        print_line(f"{project}, {before['period_start']} to {before['period_end']}, from today's files")
        _print_comparison_tables(comparison)
        _print_comparison_findings(comparison)
    return int("blocked" in (before["status"], after["status"]))


def _print_comparison_tables(comparison: Comparison) -> None:
    term_rows = [_format_term_row(term) for term in comparison.terms]
    term_rows.append(("Status", comparison.before["status"], comparison.after["status"], ""))
    console.print_table(("", "as it is", "changed", "difference"), term_rows, right_aligned=(1, 2, 3))
    if comparison.parameters:
        parameter_rows = [
            (parameter.name, _format_parameter(parameter.before), _format_parameter(parameter.after))
            for parameter in comparison.parameters
        ]
        print_line()
        console.print_table(("parameter", "as it is", "changed"), parameter_rows, right_aligned=(1, 2))
    for key in comparison.overriding:
        print_line(f"project.toml sets {key} on its own, so that keeps its value. Change it with another --set.")


def _print_comparison_findings(comparison: Comparison) -> None:
    before, after = comparison.before, comparison.after
    if before["status"] == "blocked":
        print_line("As it stands:")
        console.print_findings({0: filter_findings(before["findings"], "block")})
    findings: Sequence[Mapping[str, Any]] = comparison.findings
    if not findings and (before["status"], after["status"]) == ("ok", "review"):
        findings = filter_findings(after["findings"], "review")
    if findings:
        print_line("With the other settings:")
        console.print_findings({0: findings})
    if any(finding["code"] == "parameter_missing" for finding in comparison.findings):
        print_line("To try a value for a missing key, add --set KEY=VALUE.")


def _format_term_row(term: FigureDifference) -> tuple[str, str, str, str]:
    decimals = 2
    if term.unit == "credits":
        decimals = 0
    change = ""
    if term.change and round(term.change, decimals):
        change = f"{term.change:+,.{decimals}f}"
    label = f"{term.label}, {term.unit}".removesuffix(", credits")
    return label, format_tonnes(term.before, decimals), format_tonnes(term.after, decimals), change


def _format_parameter(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.7g}"
