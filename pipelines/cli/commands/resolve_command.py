"""The command that closes review findings."""

from typing import TYPE_CHECKING, Literal

import click

from kilnledger.pipelines import api
from kilnledger.pipelines.cli import parameters
from kilnledger.pipelines.cli.command import Subcommand
from kilnledger.pipelines.cli.console import print_line
from kilnledger.pipelines.errors import UsageError

if TYPE_CHECKING:
    from kilnledger.pipelines.api.finding_resolution import YearOutcome


@click.command("resolve", cls=Subcommand)
@parameters.portfolio_argument
@parameters.project_argument
@click.argument("finding_ids", metavar="FINDING_ID...", nargs=-1, required=True, help="The ids in the report.")
@parameters.output_option
@click.option("--confirm", is_flag=True, help="The data is right. Release the withheld credits.")
@click.option("--exclude", is_flag=True, help="The data is wrong. Calculate with its conservative replacement.")
@click.option("--reason", metavar="TEXT", required=True, help="The justification, which the report prints.")
@click.option("--by", "author", metavar="NAME", required=True, help="The person who decides.")
def resolve_findings(
    portfolio: str,
    project: str,
    finding_ids: tuple[str, ...],
    output_directory: str | None,
    confirm: bool,
    exclude: bool,
    reason: str,
    author: str,
) -> int:
    """Close review findings, by confirming or excluding the suspect data."""
    if confirm == exclude:
        raise UsageError("Give either --confirm or --exclude.")
    action: Literal["confirm", "exclude"] = "confirm" if confirm else "exclude"
    result = api.resolve(portfolio, project, finding_ids, action, reason=reason, by=author, out=output_directory)
    for finding in result.findings:
        print_line(f"{'Confirmed' if confirm else 'Excluded'} {finding['finding_id']} ({finding['code']})")
    for year, (before, after) in result.changes.items():
        print_line(f"{project} {year}\n  before: {_format_outcome(before)}\n  after:  {_format_outcome(after)}")
    print_line(f"Wrote {result.path}. `kilnledger run` updates the reports and the warehouse.")
    return 0


def _format_outcome(outcome: YearOutcome) -> str:
    parts = [outcome.status]
    if outcome.reduction_tco2e is not None:
        parts.append(f"ER {outcome.reduction_tco2e:,.1f} tCO2e")
    if outcome.credits is not None:
        parts.append(f"{outcome.credits:,} credits, {outcome.withheld_credits:,} withheld")
    return ", ".join(parts)
