"""What every subcommand has in common: process setup, `--verbose`, and the conversion of errors to exit statuses."""

import os
import re
from typing import Any, override

import click

from kilnledger.pipelines import progress, workers
from kilnledger.pipelines.cli.console import print_diagnostic
from kilnledger.pipelines.cli.terminal import PROGRESS_BAR
from kilnledger.pipelines.errors import KilnledgerError, report_internal_error, translate_system_errors

DEFAULT_WORKER_COUNT = min(workers.count_available_cpus(), workers.MAX_DEFAULT_WORKER_COUNT)
INTERRUPTED_EXIT_STATUS = 130
_OPTION_PATTERN = re.compile(r"--?[A-Za-z][\w-]*(=.*)?")


def _set_verbose(_context: click.Context, _option: click.Parameter, is_verbose: bool) -> None:
    if is_verbose:
        os.environ[progress.VERBOSE_ENV_VAR] = "1"


verbose_option = click.option(
    "--verbose", is_flag=True, expose_value=False, callback=_set_verbose, help="Log each step and its duration."
)


class Subcommand(click.Command):
    """A command whose callback returns the exit status."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        verbose_option(self)

    @override
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Parse `args`, and reject an option that was consumed as the value of another.

        Click alone would read `--accept CODE --dry-run` as an acceptance with the reason "--dry-run", and issue.
        """
        option_words = [word for word in args if _OPTION_PATTERN.fullmatch(word)]
        remaining_args = super().parse_args(ctx, args)
        for parameter in self.params:
            if not isinstance(parameter, click.Option):
                continue
            for value in _flatten_values(ctx.params.get(parameter.name or "")):
                if value in option_words:
                    raise click.BadParameter(f"expected a value, but found the option {value}", ctx, parameter)
        return remaining_args

    @override
    def invoke(self, ctx: click.Context) -> int:
        """Run the callback and return its exit status. An error is printed as a message, without a traceback."""
        try:
            with translate_system_errors():
                return self._run_callback(ctx)
        except KilnledgerError as error:
            print_diagnostic(f"kilnledger: {error}")
            return error.exit_status
        except KeyboardInterrupt:
            print_diagnostic("kilnledger: stopped. Run the same command again to finish.")
            return INTERRUPTED_EXIT_STATUS
        except Exception as error:
            print_diagnostic(f"kilnledger: {report_internal_error(error)}")
            return 1
        finally:
            PROGRESS_BAR.hide()

    def _run_callback(self, context: click.Context) -> int:
        workers.configure_process()
        progress.configure_verbose_logging()
        # A progress bar would overwrite a prompt: the questions of `map`, or the passphrase of a signing key.
        may_prompt = self.name == "map" or context.params.get("signing_key")
        if PROGRESS_BAR.is_available and not may_prompt:
            PROGRESS_BAR.start("Working")
        with progress.log_duration(f"The command {self.name}"):
            exit_status: int = super().invoke(context)
        return exit_status


def _flatten_values(value: object) -> list[object]:
    if isinstance(value, tuple | list):
        return [leaf for item in value for leaf in _flatten_values(item)]
    return [value]
