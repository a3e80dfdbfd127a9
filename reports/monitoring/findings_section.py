"""The findings that follow the cover: each with its location, its rows or chart, its impact and its remedy."""

from collections.abc import Sequence
from typing import Any

from kilnledger.reports import charts
from kilnledger.reports.document_model import MAX_INLINE_ROWS, ReportDocument
from kilnledger.reports.finding_display import build_finding_entry
from kilnledger.reports.formatting import pluralize_count
from kilnledger.reports.result_access import get_period_label
from kilnledger.validation.schemas.results.issuance_rows import is_acceptance_of
from kilnledger.validation.schemas.results.report_input import Report
from kilnledger.validation.schemas.results.stored_findings import StoredFinding


def add_findings_section(document: ReportDocument, report: Report) -> None:
    """Add the blocking findings, the open reviews and the resolved findings to `document`."""
    period_label = get_period_label(report)
    blocking_findings = [finding for finding in report["findings"] if finding["severity"] == "block"]
    if blocking_findings:
        document.add_heading("", "What to fix")
        document.add_text(
            f"This {period_label} has no figures and earns no credits. Fix each problem below, and run it again."
        )
        _add_finding_list(document, "Further blocking findings", build_finding_entries(report, blocking_findings))
    open_reviews = list_open_reviews(report)
    if open_reviews:
        entries = build_finding_entries(report, open_reviews)
        _introduce_open_reviews(document, report)
        if any(entry["commands"] for entry in entries):
            document.add_note(
                "Run a command in the portfolio's directory, with your reason and your name. Confirming states that "
                "the data is right. Excluding makes the conservative substitution part of the calculation."
            )
        _add_finding_list(document, "Further findings", entries)
    resolved_findings = [finding for finding in report["findings"] if finding.get("resolution")]
    if resolved_findings:
        document.add_heading("", "Resolved findings")
        _add_finding_list(document, "Further resolved findings", build_finding_entries(report, resolved_findings))


def list_open_reviews(report: Report) -> list[StoredFinding]:
    """Return the review findings of `report` that have no resolution."""
    return [
        finding for finding in report["findings"] if finding["severity"] == "review" and not finding.get("resolution")
    ]


def build_finding_entries(report: Report, findings: Sequence[StoredFinding]) -> list[dict[str, Any]]:
    """Return the display form of each of `findings`, with its chart, its rows and its acceptance."""
    entries = []
    for finding in findings:
        entry = build_finding_entry(finding, report["project_id"])
        entry["accepted"] = _describe_acceptance(report, finding)
        entry["table"] = report.get("finding_evidence", {}).get(finding.get("finding_id", ""))
        series = finding.get("chart") or (entry["table"] or {}).get("chart")
        if series:
            entry["chart"] = charts.render_anomaly_chart(series)
        entries.append(entry)
    return entries


def _introduce_open_reviews(document: ReportDocument, report: Report) -> None:
    if report.get("issuance"):
        document.add_heading("", "Findings accepted at issue")
    elif report["state"]["name"] in ("review", "provisional", "blocked") or report.get("restates"):
        document.add_heading("", "Findings to review")
        document.add_text("Correct the data, or resolve each finding. Accepting one at issue releases no credits.")
    else:
        document.add_heading("", "Open findings")
    withheld_credits = int(report["result"].get("withheld_credits") or 0)
    if withheld_credits:
        document.add_text(
            f"Together these findings withhold {pluralize_count(withheld_credits, 'credit')}. "
            "Section E.7 has the calculation. Impacts can overlap, so they need not add up to that."
        )


def _describe_acceptance(report: Report, finding: StoredFinding) -> str | None:
    if "issuance" not in report:
        return None
    for acceptance in report["issuance"]["acceptances"]:
        if is_acceptance_of(acceptance, finding):
            return f"{acceptance['reason']} ({acceptance['by'] or 'no name was given'})"
    return None


def _add_finding_list(document: ReportDocument, title: str, entries: list[dict[str, Any]]) -> None:
    document.add_findings(entries[:MAX_INLINE_ROWS])
    annex_entries = entries[MAX_INLINE_ROWS:]
    if annex_entries:
        document.add_annex(title, f"{len(annex_entries):,} more").add_findings(annex_entries)
