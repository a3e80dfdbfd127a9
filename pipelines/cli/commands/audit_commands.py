"""Commands that verify an issuance."""

from typing import TYPE_CHECKING

import click

from kilnledger.pipelines import api
from kilnledger.pipelines.api.pack_checks import DEFAULT_SAMPLE_SIZE
from kilnledger.pipelines.cli import console, parameters
from kilnledger.pipelines.cli.command import Subcommand
from kilnledger.pipelines.cli.console import format_tonnes, print_diagnostic, print_line
from kilnledger.pipelines.cli.run_diff_output import print_run_diff
from kilnledger.pipelines.text import YearOrPeriodEnd

if TYPE_CHECKING:
    from kilnledger.pipelines.api.result_types import IssuanceDiff, Verification

MAX_PRINTED_DIFFERENCES = 60


@click.command("diff", cls=Subcommand)
@parameters.portfolio_argument
@parameters.project_argument
@parameters.period_argument
@parameters.output_option
def diff_issuance(portfolio: str, project: str, period: YearOrPeriodEnd, output_directory: str | None) -> int:
    """Show what moved since the issuance or the previous run, by cause."""
    from kilnledger.pipelines.api.result_types import RunDiff

    difference = api.diff(portfolio, project, period, out=output_directory)
    if isinstance(difference, RunDiff):
        print_run_diff(f"{project} {period}", difference)
        return int(difference.latest.status == "blocked")
    issued_withheld = difference.issued["result"].get("withheld_credits") or 0
    current_withheld = difference.now["result"]["withheld_credits"] or 0
    issued, current = difference.figures_before_withholding
    changed_figures = difference.changed_figures
    is_blocked = difference.now["status"] == "blocked"
    outcome = "no figure has moved"
    if changed_figures:
        outcome = "restated"
    print_line(f"{project} {period} against revision {difference.revision}: {outcome}")
    if is_blocked:
        console.print_findings({0: console.filter_findings(difference.now["findings"], "block")})
    elif changed_figures:
        rows = []
        for name in changed_figures:
            change = (current[name] or 0) - (issued[name] or 0)
            rows.append((name, format_tonnes(issued[name], 3), format_tonnes(current[name], 3), f"{change:+,.3f}"))
        print_line()
        console.print_table(("figure", "issued", "now", "change"), rows, right_aligned=(1, 2, 3))
    if not is_blocked and (issued_withheld or current_withheld):
        print_line(
            f"Withheld for open findings: {issued_withheld:,} credits as issued, and {current_withheld:,} now. "
            "The figures above are before withholding."
        )
    cause_rows = _format_cause_rows(difference)
    if cause_rows:
        print_line()
        console.print_table(("ER, tCO2e", "cause, applied in this order"), cause_rows, right_aligned=(0,))
    return int(is_blocked)


def _format_cause_rows(difference: IssuanceDiff) -> list[tuple[str, str]]:
    rows = []
    for cause, change_tco2e in difference.causes:
        if change_tco2e is None:
            rows.append(("blocks it", cause))
        else:
            rows.append((f"{change_tco2e:+,.3f}", cause))
    if difference.deficit_decrease_tco2e:
        cause = "the deficit brought forward from earlier years (moves credits, not ER)"
        rows.append((f"{difference.deficit_decrease_tco2e:+,.3f}", cause))
    return rows


@click.command("verify", cls=Subcommand)
@parameters.pack_argument
@click.argument(
    "earlier_packs", metavar="[EARLIER]...", nargs=-1, help="Earlier packs, to verify the amounts brought forward."
)
@click.option("--signers", metavar="FILE", help="An OpenSSH allowed-signers file. One of them must have signed.")
@click.option("--signed-at", metavar="TIME", help="Check the signer's key as of this date or time (UTC), not now.")
@click.option("--revoked", metavar="FILE", help="Revoked keys: an OpenSSH revocation list, or public keys.")
@click.option(
    "--write",
    "report_directory",
    metavar="DIRECTORY",
    help="Regenerate the report and workbook from the verified pack.",
)
def verify_pack(
    pack: str,
    earlier_packs: tuple[str, ...],
    signers: str | None,
    signed_at: str | None,
    revoked: str | None,
    report_directory: str | None,
) -> int:
    """Recalculate an issuance from its evidence pack alone."""
    verification = api.verify(
        pack, signers=signers, earlier=earlier_packs, signed_at=signed_at, revoked=revoked, write=report_directory
    )
    for earlier_verification in verification.others:
        _print_verification(earlier_verification)
        print_line()
    _print_verification(verification)
    if not verification.ok and not verification.differences:
        print_line("But a pack that was given with it does not verify.")
    if report_directory and not verification.written:
        print_line(f"Nothing was written to {report_directory}.")
    return int(not verification.ok)


def _print_verification(verification: Verification) -> None:
    lines = list(verification.notes)
    lines += [f"DIFFERS: {difference}" for difference in verification.differences[:MAX_PRINTED_DIFFERENCES]]
    if len(verification.differences) > MAX_PRINTED_DIFFERENCES:
        lines.append(f"And {len(verification.differences) - MAX_PRINTED_DIFFERENCES:,} more differences.")
    if verification.written:
        lines.append(f"The documents were regenerated: {verification.written}")
    if verification.differences:
        lines.append("The pack does not verify.")
    else:
        lines.append(f"Verified {verification.summary}")
    lines.append(f"Digest, to compare with the ledger's: {verification.digest}")
    if verification.at_risk_credits is not None:
        lines.append(f"Today's rules would withhold {verification.at_risk_credits:,} of its credits for open findings.")
    for line in lines:
        # A line break in text from the pack could forge a line of this output.
        print_line(" ".join(line.splitlines()))


@click.command("sample", cls=Subcommand)
@parameters.pack_argument
@click.option("--seed", metavar="N", type=int, required=True, help="The random seed, chosen by the verifier.")
@click.option(
    "--size",
    "sample_size",
    metavar="N",
    type=parameters.POSITIVE_INTEGER,
    default=DEFAULT_SAMPLE_SIZE,
    help=f"The number of rows to draw (default: {DEFAULT_SAMPLE_SIZE}).",
)
def sample_pack(pack: str, seed: int, sample_size: int) -> int:
    """Draw an acceptance sample to check against source documents."""
    sample = api.sample(pack, seed=seed, size=sample_size)
    print_line(sample.csv.removesuffix("\n"))
    print_diagnostic(sample.plan)
    return 0
