"""The answer of `explain`: a figure's derivation tree, with what the reader must know about its period."""

from collections.abc import Sequence
from dataclasses import dataclass

from kilnledger.pipelines.errors import UsageError
from kilnledger.pipelines.text import format_suggestion, normalize_name
from kilnledger.reports import derivation
from kilnledger.validation.schemas.results.report_input import Report
from kilnledger.validation.schemas.results.stored_findings import StoredFinding

_TOTAL_FIGURES = {"credits", "reduction_tco2e", "project_tco2e"}


@dataclass(frozen=True)
class Explanation:
    """The result of `explain`."""

    lines: Sequence[str] = ()
    blocking_findings: Sequence[StoredFinding] = ()
    """If not empty, the figure does not exist, because these findings block its period."""


def explain_figure(report: Report, period_name: str, figure: str) -> Explanation:
    """Return the derivation of `figure`, a name or a symbol. `period_name` identifies `report` in messages."""
    figures, lines = derivation.collect_figures(report), []
    if report["status"] == "provisional":
        coverage = "No day of it counts yet"
        if report.get("as_of"):
            coverage = f"Its figures are up to {report['as_of']}"
        lines.append(f"{period_name} has not ended, and is provisional. {coverage}.")
        if not figures:
            return Explanation(lines)
        if report["result"]["credits"] is None and normalize_name(figure) in ("credits", "cer"):
            lines.append("It has no credits, so these are its reductions.")
            figure = "reduction_tco2e"
    names = derivation.find_figure_names(report, figure)
    if report["status"] == "blocked" and (not names or _TOTAL_FIGURES.intersection(names)):
        return Explanation(lines, [finding for finding in report["findings"] if finding["severity"] == "block"])
    if names:
        lines.append("\n\n".join(derivation.format_derivation_tree(report, name) for name in names))
    elif figure in report["result"]:
        lines.append(_describe_absent_term(report, figure))
    else:
        suggestion = format_suggestion(figure, figures)
        raise UsageError(f"There is no figure {figure}.{suggestion} There are: {', '.join(figures)}.")
    return Explanation(lines)


def _describe_absent_term(report: Report, figure: str) -> str:
    value = "0"
    if report["result"][figure] is None:
        value = "-"
    return f"{figure} = {value}: {report['methodology']} version {report['version']} has no such term."
