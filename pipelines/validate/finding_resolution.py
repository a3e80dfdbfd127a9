"""Applies a project's resolutions to its findings: which are closed, which are excluded, and which have lapsed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from kilnledger.pipelines.config.calendars import DateRange
from kilnledger.pipelines.config.file_inventory import RESOLUTIONS_FILE_NAME
from kilnledger.pipelines.config.resolutions import Resolution
from kilnledger.pipelines.emissions.interface import IngestResult
from kilnledger.pipelines.emissions.subperiods import Subperiod
from kilnledger.pipelines.storage.finding_ids import assign_finding_ids, get_identity
from kilnledger.pipelines.storage.period_results import (
    PeriodResult,
    StoredFinding,
    is_open_review,
    serialize_findings,
    serialize_with_ids,
)
from kilnledger.pipelines.validate.custom_suites import CUSTOM_SUITE_CODE
from kilnledger.pipelines.validate.evidence_digests import compute_evidence_digest, compute_summary_digest
from kilnledger.pipelines.validate.suspect_data import locate_suspect_data
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.replacements import Change, Replacement, can_exclude


@dataclass(frozen=True)
class ResolvedPeriod:
    """The findings of one monitoring period, after its resolutions have been applied."""

    findings: list[list[StoredFinding]]
    """The findings of each subperiod."""
    excluded_changes: Replacement
    """The replacements that `exclude` resolutions put into the calculation."""
    open_replacements: list[Replacement]
    """The replacement of each open review that lowers ER."""
    unmatched_resolutions: list[Resolution]
    """Those that closed nothing here. A finding that compares years or projects may still match one."""


def resolve_period(
    subperiods: Sequence[Subperiod[Any]],
    findings_by_subperiod: Sequence[Sequence[Finding]],
    inputs: IngestResult,
    is_calculable: Callable[[Replacement], bool],
) -> ResolvedPeriod:
    """Identify the findings of one period's `subperiods`, and apply the project's resolutions to them.

    An exclusion is not applied unless `is_calculable` accepts it together with the earlier ones.
    """
    period = subperiods[0].period
    stored_by_subperiod = [serialize_findings(findings) for findings in findings_by_subperiod]
    assign_finding_ids(
        (str(subperiod.full_range.start), stored)
        for subperiod, stored in zip(subperiods, stored_by_subperiod, strict=True)
    )
    unmatched = {resolution.finding_id: resolution for resolution in inputs.resolutions}
    excluded_changes: list[Change] = []
    open_replacements = []
    for finding_id, (finding, copies) in _pair_by_id(findings_by_subperiod, stored_by_subperiod).items():
        resolution = unmatched.get(finding_id)
        if finding.severity == "block" or (finding.severity == "note" and resolution is None):
            continue
        lowers_reduction = bool(finding.replacement) and (finding.impact_tco2e or 0) > 0
        digest = compute_evidence_digest(finding, period, inputs)
        is_excludable = lowers_reduction and can_exclude(finding.replacement)
        if is_excludable and resolution and resolution.action == "exclude":
            is_excludable = is_calculable((*excluded_changes, *finding.replacement))
        for stored in copies:
            stored["evidence_digest"], stored["can_exclude"] = digest, is_excludable
            stored["withholds"] = lowers_reduction
            stored["suspect_data"] = locate_suspect_data(finding, inputs.project.calendar.timezone)
        if resolution and _is_applicable(resolution, copies[0]):
            del unmatched[finding_id]
            for stored in copies:
                _close_finding(stored, resolution)
            if resolution.action == "exclude":
                excluded_changes += finding.replacement
        elif lowers_reduction and finding.severity == "review" and finding.code != CUSTOM_SUITE_CODE:
            open_replacements.append(finding.replacement)
    for findings, stored_findings in zip(findings_by_subperiod, stored_by_subperiod, strict=True):
        _link_causes(findings, stored_findings)
    return ResolvedPeriod(
        stored_by_subperiod,
        tuple(excluded_changes),
        open_replacements,
        [item for item in unmatched.values() if period.contains_range(DateRange(item.period_start, item.period_start))],
    )


def resolve_cross_checks(period: Sequence[PeriodResult]) -> list[list[StoredFinding]]:
    """Return the findings of each subperiod of `period`, with ids and with the remaining resolutions applied.

    Those that `resolve_period` left unmatched can confirm the findings that compare years or projects. Each one
    that matches nothing becomes a note.
    """
    resolutions = {
        fields["finding_id"]: Resolution.model_validate(fields)
        for subperiod in period
        for fields in subperiod.get("unmatched_resolutions", ())
    }
    unmatched = dict(resolutions)
    findings_by_subperiod = [[finding.copy() for finding in subperiod["findings"]] for subperiod in period]
    first_days = [subperiod["period_start"] or str(subperiod["year"]) for subperiod in period]
    assign_finding_ids(zip(first_days, findings_by_subperiod, strict=True))
    for findings in findings_by_subperiod:
        for finding in filter(is_open_review, findings):
            if "evidence_digest" in finding:
                continue
            finding["evidence_digest"], finding["can_exclude"] = compute_summary_digest(finding), False
            resolution = resolutions.get(finding["finding_id"])
            if resolution and _is_applicable(resolution, finding):
                _close_finding(finding, resolution)
                unmatched.pop(resolution.finding_id, None)
    notes = serialize_with_ids(map(_build_lapse_note, unmatched.values()), period[0]["period_start"])
    findings_by_subperiod[0] = serialize_findings((), [*findings_by_subperiod[0], *notes])
    return findings_by_subperiod


def _is_applicable(resolution: Resolution, finding: StoredFinding) -> bool:
    if resolution.evidence_digest != finding["evidence_digest"]:
        return False
    return resolution.action == "confirm" or finding["can_exclude"]


def _close_finding(finding: StoredFinding, resolution: Resolution) -> None:
    finding["resolution"] = resolution.action
    finding["resolved_by"] = resolution.by
    finding["resolution_reason"] = resolution.reason


def _build_lapse_note(resolution: Resolution) -> Finding:
    message = (
        f"The resolution of {resolution.code} {resolution.finding_id} by {resolution.by} ({resolution.action}) is not "
        "applied. The rows or settings behind the finding have changed, the finding is gone, or it cannot be "
        "excluded. If the finding is open, review it and resolve it again. Otherwise delete the resolution."
    )
    context = {"finding_id": resolution.finding_id}
    return Finding("note", "resolution_lapsed", message, RESOLUTIONS_FILE_NAME, context=context)


def _pair_by_id(
    findings_by_subperiod: Sequence[Sequence[Finding]], stored_by_subperiod: Sequence[Sequence[StoredFinding]]
) -> dict[str, tuple[Finding, list[StoredFinding]]]:
    """Return, by id, each finding with its stored copies. It is a review if it is one in any subperiod."""
    pairs: dict[str, tuple[Finding, list[StoredFinding]]] = {}
    for findings, stored_findings in zip(findings_by_subperiod, stored_by_subperiod, strict=True):
        findings_by_key = {finding.identity: finding for finding in findings}
        for stored in stored_findings:
            finding = findings_by_key[get_identity(stored)]
            first, copies = pairs.get(stored["finding_id"], (finding, []))
            pairs[stored["finding_id"]] = (finding if finding.severity == "review" else first), [*copies, stored]
    return pairs


def _link_causes(findings: Sequence[Finding], stored_findings: Sequence[StoredFinding]) -> None:
    """Give each note that follows from a review the id of the root cause, and that cause's resolution."""
    findings_by_key = {finding.identity: finding for finding in findings}
    cause_codes = {finding.code: finding.caused_by for finding in findings if finding.caused_by}
    # The stored findings are sorted by impact, so the largest review of each code comes last here.
    reviews = {stored["code"]: stored for stored in reversed(stored_findings) if stored["severity"] == "review"}
    for stored in stored_findings:
        code, seen_codes = findings_by_key[get_identity(stored)].caused_by, set()
        while code and code not in reviews and code not in seen_codes:
            seen_codes.add(code)
            code = cause_codes.get(code)
        if stored["severity"] != "note" or code not in reviews:
            continue
        follow_cause(stored, reviews[code])


def follow_cause(finding: StoredFinding, cause: StoredFinding) -> None:
    """Give `finding` the id of `cause`, and its resolution unless `finding` has one."""
    finding["follows"] = cause["finding_id"]
    if cause.get("resolution") and not finding.get("resolution"):
        finding["resolution"] = cause["resolution"]
        finding["resolved_by"], finding["resolution_reason"] = cause["resolved_by"], cause["resolution_reason"]
