"""Stable identifiers of findings, derived from the code, the period and the subject."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from kilnledger.validation.finding_model import OBSERVATION_KEYS, encode_context
from kilnledger.validation.schemas.results.stored_findings import StoredFinding

ID_LENGTH = 10
"""Hexadecimal digits. With 1,000 findings in a project, the probability of a collision is under one in a million."""


def assign_finding_ids(subperiod_findings: Iterable[tuple[str | None, Iterable[StoredFinding]]]) -> None:
    """Set `finding_id` on the findings of one monitoring period, given as (first day, findings) per subperiod in order.

    A finding that several subperiods repeat has one id, derived from the first of them, so no later subperiod changes
    it. No id depends on the order of findings, so a resolution cannot pass from one finding to another.
    """
    ids: dict[object, str] = {}
    for first_day, findings in subperiod_findings:
        findings_by_subject: dict[str, list[StoredFinding]] = defaultdict(list)
        for finding in findings:
            findings_by_subject[_encode_subject(finding)].append(finding)
        for subject, same_subject in findings_by_subject.items():
            for finding in same_subject:
                identity = get_identity(finding)
                # Findings that share a subject differ by their line or their observations.
                qualifier = identity if len(same_subject) > 1 else 0
                finding["finding_id"] = ids.setdefault(identity, _hash_to_id([first_day, subject, qualifier]))


def get_identity(finding: StoredFinding) -> tuple[str, str, int, str]:
    """Return the structured fields that distinguish and order findings: code, file, line and context."""
    return finding["code"], finding["file"] or "", finding["line"] or 0, encode_context(finding.get("context", {}))


def _encode_subject(finding: StoredFinding) -> str:
    """Encode what the finding is about. The line is excluded, because a later year's rows or settings can shift it."""
    context = finding.get("context", {})
    if "instances" in context:
        # The finding's own file is that of the instance with the most tonnes, so it changes when tonnes move.
        return json.dumps([finding["code"], sorted(map(_encode_without_observations, context["instances"]))])
    return json.dumps([finding["code"], finding["file"], _encode_without_observations(context)])


def _encode_without_observations(context: Mapping[str, Any]) -> str:
    return encode_context({key: value for key, value in context.items() if key not in OBSERVATION_KEYS})


def _hash_to_id(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:ID_LENGTH]
