"""The entry point of the command line. It imports none of the heavy libraries, so that --help is quick."""

import os
import sys
from collections.abc import Sequence
from typing import override

import click

from kilnledger.pipelines.cli.command import INTERRUPTED_EXIT_STATUS, verbose_option
from kilnledger.pipelines.cli.commands import (
    analysis_commands,
    audit_commands,
    ledger_commands,
    resolve_command,
    run_commands,
    setup_commands,
    status_command,
    transfer_commands,
)

COMMAND_SECTIONS = {
    "Set up a project": [
        setup_commands.run_demo,
        setup_commands.init_project,
        setup_commands.map_export,
        setup_commands.check_portfolio,
    ],
    "Run a portfolio": [
        transfer_commands.fetch_sources,
        run_commands.run_portfolio,
        run_commands.publish_results,
        run_commands.prune_store,
        run_commands.start_airflow,
        status_command.show_status,
        transfer_commands.export_tables,
    ],
    "Understand a figure": [
        analysis_commands.evaluate_study,
        analysis_commands.estimate_reductions,
        analysis_commands.explain_figure,
        analysis_commands.compare_settings,
    ],
    "Issue credits": [
        resolve_command.resolve_findings,
        ledger_commands.issue_credits,
        ledger_commands.withdraw_issuance,
        ledger_commands.record_registry_decision,
        ledger_commands.restore_ledger,
        ledger_commands.export_ledger,
    ],
    "Verify an issuance": [audit_commands.diff_issuance, audit_commands.verify_pack, audit_commands.sample_pack],
}
EXIT_STATUSES = {
    "0": "Success.",
    "1": "A year is blocked, a pack fails verification, or an error occurred.",
    "2": "Usage error.",
}


class SectionedGroup(click.Group):
    """A group whose help lists the commands by section, and then the exit statuses."""

    @override
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in COMMAND_SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(f"{command.name:<8}", command.help or "") for command in commands])
        with formatter.section("Exit status"):
            formatter.write_dl(list(EXIT_STATUSES.items()))


@click.group(
    "kilnledger",
    cls=SectionedGroup,
    commands=[command for commands in COMMAND_SECTIONS.values() for command in commands],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="kilnledger", message="kilnledger %(version)s")
@verbose_option
def root_command() -> None:
    """Calculate carbon credits under AMS-III.K and AMS-III.E, from a plant's exports to a reproducible report.

    `kilnledger COMMAND --help` describes one command.
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command in `arguments` (default: `sys.argv`), and return its exit status."""
    if arguments is None:
        _restart_in_utf8_mode()
    try:
        exit_status: int = root_command.main(arguments, prog_name="kilnledger", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except click.Abort:
        return INTERRUPTED_EXIT_STATUS
    return exit_status


def _restart_in_utf8_mode() -> None:
    """Re-execute in UTF-8 mode, so that a project id (a directory name) decodes identically in every locale."""
    if sys.getfilesystemencoding() != "utf-8" and os.environ.get("PYTHONUTF8") != "1":
        command = [sys.executable, "-P", "-X", "utf8", "-m", "kilnledger.pipelines", *sys.argv[1:]]
        os.execve(sys.executable, command, os.environ | {"PYTHONUTF8": "1"})
