"""Console output. Control characters are stripped, so that text from a user's file cannot drive the terminal."""

import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TextIO

from kilnledger.pipelines.cli.terminal import PROGRESS_BAR, colourize_status
from kilnledger.pipelines.progress import ProgressMessage
from kilnledger.validation.finding_model import SEVERITIES
from kilnledger.validation.resolve_command import list_resolve_commands
from kilnledger.validation.schemas.results.period_state import STATE_LABELS, StateName

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def print_line(text: str = "", stream: TextIO | None = None) -> None:
    """Print `text` to `stream` (default: standard output)."""
    _write_line(_strip_control_characters(text), stream or sys.stdout)


def print_diagnostic(text: str) -> None:
    """Print `text` to standard error. In a terminal, a progress count updates the progress bar instead."""
    if isinstance(text, ProgressMessage) and PROGRESS_BAR.is_available:
        PROGRESS_BAR.update(text)
    else:
        print_line(text, sys.stderr)


def format_tonnes(value: float | None, decimals: int = 1) -> str:
    """Format `value` with thousands separators, or as a dash if it is None."""
    if value is None:
        return "-"
    return f"{value:,.{decimals}f}"


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], right_aligned: Sequence[int] = ()) -> None:
    """Print a table, right-aligning the column indexes in `right_aligned`. A column named "status" is coloured."""
    lines = [list(headers), *([_strip_control_characters(str(cell)) for cell in row] for row in rows)]
    widths = [max(len(line[column]) for line in lines) for column in range(len(headers))]
    for line in lines:
        cells = []
        for column, (cell, width) in enumerate(zip(line, widths, strict=True)):
            aligned = cell.rjust(width) if column in right_aligned else cell.ljust(width)
            cells.append(colourize_status(aligned) if headers[column] == "status" else aligned)
        _write_line("  ".join(cells).rstrip(), sys.stdout)


def format_impact(value: float | None) -> str:
    """Format a finding's impact in tCO2e as a suffix, which is empty if the impact rounds to zero."""
    if not value or value < 0.05:
        return ""
    decimals = 1
    if value >= 10:
        decimals = 0
    return f" (impact {format_tonnes(value, decimals)} t)"


def filter_findings(findings: Iterable[Mapping[str, Any]], severity: str) -> list[Mapping[str, Any]]:
    """Return the findings that have `severity`."""
    return [finding for finding in findings if finding["severity"] == severity]


def print_findings(
    by_year: Mapping[int, Sequence[Mapping[str, Any]]], indent: str = "  ", target: ResolveTarget | None = None
) -> None:
    """Print each distinct finding with its years, ordered by severity and then by total impact.

    With `target`, each open review is followed by the commands that resolve it.
    """
    groups: dict[tuple[Any, str, str], dict[int, Mapping[str, Any]]] = {}
    for year, year_findings in by_year.items():
        for finding in year_findings:
            groups.setdefault((finding["severity"], finding["code"], finding["message"]), {})[year] = finding
    impacts = {key: sum(finding.get("tonnes_at_stake") or 0 for finding in groups[key].values()) for key in groups}
    for key in sorted(groups, key=lambda key: (SEVERITIES.index(key[0]), -impacts[key])):
        severity, code, message = key
        text = f"{_format_years(list(groups[key]))} [{code}] {message}{format_impact(impacts[key])}"
        _write_line(f"{indent}{colourize_status(severity)} {_strip_control_characters(text.lstrip())}", sys.stdout)
        for finding in groups[key].values():
            for line in _list_remedy_lines(finding, target):
                print_line(f"{indent}  {line}")


def _list_remedy_lines(finding: Mapping[str, Any], target: ResolveTarget | None) -> list[str]:
    if finding.get("resolution"):
        return [f"Resolved with --{finding['resolution']} by {finding['resolved_by']}: {finding['resolution_reason']}"]
    if target:
        return target.list_commands(finding)
    return []


def _format_years(years: list[int]) -> str:
    """Format `years` as a range or a list. Year 0 marks a finding without a year, and is omitted."""
    if len(years) > 2 and years == list(range(years[0], years[-1] + 1)):
        return f"{years[0]}-{years[-1]}"
    return ", ".join(str(year) for year in years if year)


def _strip_control_characters(text: str) -> str:
    return _CONTROL_CHARACTERS.sub(" ", text)


def _write_line(text: str, stream: TextIO) -> None:
    PROGRESS_BAR.hide()
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        # The pipe's reader, such as `head`, has exited. Discard further output, and let the command finish.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def format_state(name: StateName) -> str:
    """Format the state of a year or period."""
    return STATE_LABELS[name].lower()


@dataclass(frozen=True)
class ResolveTarget:
    """The arguments of `kilnledger resolve` that identify a project."""

    portfolio: str
    project_id: str
    output_directory: str | None

    def list_commands(self, finding: Mapping[str, Any]) -> list[str]:
        """Return the commands that can close `finding`."""
        options = []
        if self.output_directory:
            options = [f"--out={self.output_directory}"]
        return list_resolve_commands(finding, self.project_id, self.portfolio, options)
