"""Commands that issue credits and maintain the ledger."""

import datetime as dt
from collections.abc import Iterable
from typing import TYPE_CHECKING

import click

from kilnledger.pipelines import api
from kilnledger.pipelines.api.ledger_operations import AuditError
from kilnledger.pipelines.cli import parameters
from kilnledger.pipelines.cli.command import Subcommand
from kilnledger.pipelines.cli.console import print_diagnostic, print_line
from kilnledger.pipelines.text import YearOrPeriodEnd, format_count

if TYPE_CHECKING:
    from kilnledger.pipelines.api.result_types import IssueResult


@click.command("issue", cls=Subcommand)
@parameters.portfolio_argument
@parameters.project_argument
@parameters.period_argument
@parameters.output_option
@click.option(
    "--accept",
    "acceptances",
    nargs=2,
    multiple=True,
    metavar="CODE REASON",
    help="Issue despite a review finding. Its credits stay withheld. Repeatable.",
)
@click.option("--accept-all", metavar="REASON", help="Accept every other review finding.")
@click.option("--by", "author", metavar="NAME", help="The person who issues, and accepts the findings.")
@click.option("--reason", metavar="TEXT", help="The reason to record in the ledger.")
@click.option("--sign", "signing_key", metavar="KEY", help="Sign with this OpenSSH private key, and write PACK.sig.")
@click.option("--dry-run", is_flag=True, help="Show the quantity, over-issuance and findings, and write nothing.")
def issue_credits(
    portfolio: str,
    project: str,
    period: YearOrPeriodEnd,
    output_directory: str | None,
    acceptances: tuple[tuple[str, str], ...],
    accept_all: str | None,
    author: str | None,
    reason: str | None,
    signing_key: str | None,
    dry_run: bool,
) -> int:
    """Freeze a year or monitoring period, and write its evidence pack."""
    result = api.issue(
        portfolio,
        project,
        period,
        accept=dict(acceptances),
        accept_all=accept_all,
        out=output_directory,
        by=author,
        reason=reason,
        sign=signing_key,
        dry_run=dry_run,
    )
    _print_warnings(result.warnings)
    for issuance in (*result.before, result):
        _print_issuance(issuance, project, dry_run=dry_run)
        if dry_run:
            continue
        if signing_key:
            print_line(f"Signature: {issuance.pack.name}.sig, beside the pack. Send both files.")
        print_line(f"Digest: {issuance.digest}\n{issuance.pack}")
    if dry_run:
        print_line("This was a dry run. Nothing was written.")
    return 0


def _print_issuance(issuance: IssueResult, project: str, *, dry_run: bool) -> None:
    accept_action, issue_action = "Accepted", "Issued"
    if dry_run:
        accept_action, issue_action = "Would accept", "Would issue"
    if not issuance.new:
        issue_action = "Nothing has changed since the issue of"
    for description in issuance.accepted_descriptions:
        print_line(f"{accept_action} {description}")
    for finding in issuance.unaccepted:
        print_line(f"Needs --accept: {finding}")
    for name in issuance.packed_files:
        print_line(f"Would pack {name}")
    for name, reason in issuance.excluded_files.items():
        print_line(f"Would exclude {name}, and pack only its name, hash, size and reason: {reason}")
    for line in issuance.debt:
        print_line(line)
    print_line(f"{issue_action} {project} {issuance.key}, revision {issuance.revision}: {issuance.credits:,} credits")
    if issuance.new and not dry_run:
        print_line("State: claimed. Enter the registry's decision with `kilnledger record`.")
    if issuance.withheld_credits:
        print_line(
            f"Withheld for open findings: {issuance.withheld_credits:,} credits. To claim them, correct the data or "
            "run `kilnledger resolve`, and issue again."
        )
    if issuance.at_risk_credits:
        print_line(f"At risk: open findings would now withhold {issuance.at_risk_credits:,} of the issued credits.")


@click.command("withdraw", cls=Subcommand)
@parameters.portfolio_argument
@parameters.project_argument
@parameters.period_argument
@parameters.output_option
@click.option("--reason", metavar="TEXT", required=True, help="The reason to record in the ledger.")
@click.option("--by", "author", metavar="NAME", help="The person who withdraws it.")
@click.option("--entry", "entry_hash", metavar="HASH", help="The entry to cancel, if a merge left several active.")
def withdraw_issuance(
    portfolio: str,
    project: str,
    period: YearOrPeriodEnd,
    output_directory: str | None,
    reason: str,
    author: str | None,
    entry_hash: str | None,
) -> int:
    """Cancel an issuance or a registry record, with a new ledger entry."""
    withdrawal = api.withdraw(
        portfolio, project, period, reason=reason, by=author, out=output_directory, entry=entry_hash
    )
    _print_warnings(withdrawal.warnings)
    quantity = f"{withdrawal.credits:,} credits for {withdrawal.first_day} to {withdrawal.last_day}"
    if withdrawal.kind == "record":
        print_line(
            f"Withdrew the record that a registry issued {quantity}. "
            "Any earlier record or issuance of these days stays."
        )
    else:
        print_line(
            f"Withdrew {project} {period}, revision {withdrawal.revision}: {quantity}. Its pack and its entry stay. "
            "If a registry has issued them, tell it too."
        )
    return 0


@click.command("record", cls=Subcommand)
@parameters.portfolio_argument
@parameters.project_argument
@parameters.period_argument
@parameters.output_option
@click.option(
    "--quantity",
    metavar="N",
    type=int,
    required=True,
    help="Credits before the share of proceeds and other levies. 0 records a rejection.",
)
@click.option("--serials", metavar="TEXT", help="The registry's serial numbers.")
@click.option(
    "--on",
    "decision_date",
    metavar="DATE",
    type=parameters.parse_date,
    help="The date of the registry's decision (default: today).",
)
@click.option("--by", "author", metavar="NAME", help="The person who records it.")
def record_registry_decision(
    portfolio: str,
    project: str,
    period: YearOrPeriodEnd,
    output_directory: str | None,
    quantity: int,
    serials: str | None,
    decision_date: dt.date | None,
    author: str | None,
) -> int:
    """Record the quantity that a registry issued."""
    result = api.record(
        portfolio,
        project,
        period,
        quantity=quantity,
        serials=serials,
        on=decision_date,
        by=author,
        out=output_directory,
    )
    _print_warnings(result.warnings)
    print_line(f"Recorded {project} {period}. {result.comparison}")
    return 0


@click.command("restore", cls=Subcommand)
@parameters.portfolio_argument
@click.argument("packs", metavar="[PACK]...", nargs=-1, help="Evidence packs, or directories of them.")
@parameters.output_option
@click.option("--accept-loss", metavar="REASON", help="Drop the entries that no copy and no pack can restore.")
def restore_ledger(
    portfolio: str, packs: tuple[str, ...], output_directory: str | None, accept_loss: str | None
) -> int:
    """Rebuild the ledger and issued years of a lost or outdated output."""
    result = api.restore(portfolio, packs, out=output_directory, accept_loss=accept_loss)
    _print_warnings(result.warnings)
    _print_warnings(
        f"The pack {pack} is lost. Its entry still counts. If you find the pack, name it to `kilnledger restore`."
        for pack in result.lost
    )
    print_line(f"Restored {format_count(result.entries, 'entry', 'entries')} and {format_count(result.packs, 'pack')}.")
    if result.entries:
        print_line("Now run `kilnledger run`, which calculates the years that are not issued.")
    return 0


@click.command("ledger", cls=Subcommand)
@parameters.portfolio_argument
@parameters.output_option
@click.option("--all-revisions", is_flag=True, help="Include superseded revisions and withdrawals.")
def export_ledger(portfolio: str, output_directory: str | None, all_revisions: bool) -> int:
    """Audit the ledger, and print the active issuances as CSV."""
    try:
        print_line(api.ledger(portfolio, out=output_directory, all_revisions=all_revisions).removesuffix("\n"))
    except AuditError as error:
        if error.csv:
            print_line(error.csv.removesuffix("\n"))
        raise
    return 0


def _print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print_diagnostic(f"Warning: {warning}")
