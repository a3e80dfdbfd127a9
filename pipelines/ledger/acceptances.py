"""Acceptance of open review findings, which allows an issuance but releases no withheld credit.

Each finding needs a reason, and a new one if the finding changes or its impact rises.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from kilnledger.pipelines.errors import UsageError
from kilnledger.pipelines.storage.entry_schema import LedgerEntry
from kilnledger.pipelines.storage.migrations import matches_finding_without_id
from kilnledger.pipelines.storage.period_results import StoredFinding, is_open_review
from kilnledger.pipelines.text import format_suggestion
from kilnledger.validation.schemas.results.issuance_rows import Acceptance, is_acceptance_of

FIRST_FORMAT_WITH_WITHHOLDING = 4
_INHERITED_CODES = ("debt_unknown", "deficit_withheld")
"""These findings say nothing about the issued days themselves."""


@dataclass(frozen=True)
class ReviewOutcome:
    """The review findings of one period, split into accepted and unaccepted."""

    accepted: list[Acceptance]
    unaccepted: list[str]
    """A description of each finding that still needs a reason."""


@dataclass(frozen=True)
class AcceptanceReasons:
    """The reasons that the operator gave with --accept and --accept-all."""

    by_code: Mapping[str, str]
    default_reason: str | None
    accepted_by: str | None

    def __post_init__(self) -> None:
        for reason in (*self.by_code.values(), self.default_reason):
            if reason is not None and not reason.strip():
                raise UsageError("A finding is accepted with a reason, which the report shows. Give one.")

    def list_unknown_code_warnings(self, findings: Sequence[StoredFinding]) -> list[str]:
        """Return a warning for each accepted code that none of `findings` has."""
        present_codes = sorted({finding["code"] for finding in findings})
        warnings = []
        for code in sorted(self.by_code.keys() - present_codes):
            suggestion = format_suggestion(code, present_codes)
            warnings.append(f"There is no finding {code} to accept, so its reason is not used.{suggestion}")
        return warnings

    def review_findings(self, findings: Sequence[StoredFinding], replaced_entry: LedgerEntry | None) -> ReviewOutcome:
        """Accept each open review finding with its new reason, or with the reason that `replaced_entry` gave."""
        outcome = ReviewOutcome([], [])
        for finding in findings:
            if not is_open_review(finding):
                continue
            code = finding["code"]
            previous_acceptance = replaced_entry and find_acceptance(replaced_entry, finding)
            reason = self.by_code.get(code, self.default_reason)
            if previous_acceptance and code not in self.by_code:
                outcome.accepted.append(
                    _build_acceptance(finding, previous_acceptance["reason"], previous_acceptance["by"])
                )
            elif reason:
                outcome.accepted.append(_build_acceptance(finding, reason, self.accepted_by))
            elif replaced_entry and any(acceptance["code"] == code for acceptance in replaced_entry["acceptances"]):
                outcome.unaccepted.append(
                    f"{describe_finding(finding)} It is not the finding that was accepted before."
                )
            else:
                outcome.unaccepted.append(describe_finding(finding))
        return outcome


def find_acceptance(entry: LedgerEntry, finding: StoredFinding) -> Acceptance | None:
    """Return the acceptance in `entry` that covers today's `finding`, if there is one."""
    for acceptance in entry["acceptances"]:
        for issued in entry["summary"]["attention"]:
            if is_acceptance_of(acceptance, issued) and is_finding_covered(issued, finding):
                return acceptance
    return None


def has_new_findings(entry: LedgerEntry, findings: Sequence[StoredFinding]) -> bool:
    """Return whether `findings` has an open review that the issuance `entry` did not have, or had with less impact.

    An issuance before format 4 has none: its release made fewer checks, so a difference does not show changed data.
    """
    if entry.get("format", 1) < FIRST_FORMAT_WITH_WITHHOLDING:
        return False
    issued_findings = list(filter(is_open_review, entry["summary"]["attention"]))
    for finding in filter(is_open_review, findings):
        is_covered = any(is_finding_covered(issued_finding, finding) for issued_finding in issued_findings)
        if not is_covered and finding["code"] not in _INHERITED_CODES:
            return True
    return False


def is_finding_covered(issued_finding: StoredFinding, finding: StoredFinding) -> bool:
    """Return whether the current `finding` is `issued_finding`, with no larger impact."""
    if "finding_id" not in issued_finding:
        # Impacts before format 4 were estimates, so they cannot be compared with the current upper bounds.
        return matches_finding_without_id(issued_finding, finding)
    if issued_finding["finding_id"] != finding.get("finding_id"):
        return False
    issued_impact_tco2e, impact_tco2e = issued_finding.get("tonnes_at_stake"), finding.get("tonnes_at_stake")
    if impact_tco2e is None:
        # Without an impact, only the observed values show whether the finding has grown.
        return issued_impact_tco2e is None and issued_finding["context"] == finding["context"]
    return impact_tco2e <= (issued_impact_tco2e or 0)


def describe_finding(finding: StoredFinding | Acceptance) -> str:
    """Format `finding` as its code, its impact and its message."""
    impact_tco2e = finding.get("tonnes_at_stake")
    if impact_tco2e is None:
        return f"{finding['code']}: {finding['message']}"
    return f"{finding['code']} (impact {impact_tco2e:,.1f} tCO2e): {finding['message']}"


def _build_acceptance(finding: StoredFinding, reason: str, accepted_by: str | None) -> Acceptance:
    impact_tco2e = finding.get("tonnes_at_stake")
    return Acceptance(
        code=finding["code"],
        message=finding["message"],
        tonnes_at_stake=impact_tco2e,
        reason=reason.strip(),
        by=accepted_by,
        finding_id=finding["finding_id"],
    )
