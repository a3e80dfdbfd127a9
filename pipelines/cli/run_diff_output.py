"""The output of `diff` for days that are not issued."""

from typing import TYPE_CHECKING

from kilnledger.pipelines.cli import console
from kilnledger.pipelines.cli.console import format_tonnes, print_line

if TYPE_CHECKING:
    from kilnledger.pipelines.api.result_types import RunDiff, RunSnapshot


def print_run_diff(title: str, difference: RunDiff) -> None:
    """Print the figures that moved between two runs, with their causes and the changed files."""
    previous, latest = difference.previous, difference.latest
    print_line(f"{title} is not issued. Latest change: {_describe_run(latest)}")
    if previous:
        print_line(f"Compared with {_describe_run(previous)}")
        _print_changes(previous, difference)
    else:
        print_line("No earlier run published anything different.")
    if latest.status == "blocked":
        console.print_findings({0: console.filter_findings(difference.now["findings"], "block")})
    if difference.is_outdated:
        print_line()
        print_line("Its files or kilnledger have changed since the last run. Run `kilnledger run` to include that.")


def _describe_run(run: RunSnapshot) -> str:
    return f"run {run.run_id} ({run.finished_at}, kilnledger {run.software}), {run.status}"


def _print_changes(previous: RunSnapshot, difference: RunDiff) -> None:
    rows = []
    for name in difference.changed_figures:
        before, after = previous.result.get(name), difference.latest.result.get(name)
        change = "-"
        if before is not None and after is not None:
            change = f"{after - before:+,.3f}"
        rows.append((name, format_tonnes(before, 3), format_tonnes(after, 3), change))
    print_line()
    if rows:
        console.print_table(("figure", "before", "now", "change"), rows, right_aligned=(1, 2, 3))
    else:
        print_line("No figure has moved.")
    if difference.causes:
        cause_rows = [(f"{effect_tco2e:+,.3f}", cause) for cause, effect_tco2e in difference.causes]
        print_line()
        console.print_table(("ER, tCO2e", "cause, applied in this order"), cause_rows, right_aligned=(0,))
    if difference.changed_files:
        print_line()
        console.print_table(("input files",), [(change,) for change in difference.changed_files])
