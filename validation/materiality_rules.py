"""Decides which anomalies need review: the material ones, and only one for each cause."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

from kilnledger.validation.check_registry import load_checks
from kilnledger.validation.finding_codes import load_declared_codes
from kilnledger.validation.finding_model import Finding, FindingIdentity
from kilnledger.validation.replacements import can_exclude

MATERIALITY_THRESHOLD_PCT = 0.5
"""An anomaly whose impact exceeds this percentage of a monitoring period's |ER| is reviewed."""
AGGREGATE_THRESHOLD_PCT = 1.0
"""If the immaterial anomalies together exceed this percentage, the largest of them is reviewed."""
UNDERSTATEMENT_THRESHOLD_PCT = 10.0
"""An anomaly that lowers ER by more than this percentage is reviewed."""
MIN_EXPLAINED_SHARE = 0.5
"""A review follows from its causes only if their impacts reach this share of its own. Both are upper bounds."""


@dataclass(frozen=True)
class MaterialityResult:
    """A monitoring period's findings, after the materiality rules have set their severities."""

    findings: list[list[Finding]]
    """The findings of each subperiod. `caused_by` is set only on a note that follows from a review of that code."""
    has_immaterial_anomalies: bool


def apply_materiality(
    findings_by_subperiod: Sequence[Sequence[Finding]], reduction_tco2e: float | None
) -> MaterialityResult:
    """Downgrade the immaterial and consequential reviews of one monitoring period to notes.

    `reduction_tco2e` is the period's ER, or None if it is unknown.
    """
    reviews = []
    for findings in findings_by_subperiod:
        reviews += [finding for finding in findings if finding.severity == "review"]
    immaterial = _find_immaterial_anomalies(reviews, reduction_tco2e)
    independent = _select_independent_anomalies(reviews, immaterial)
    largest_key = None
    if sum(independent.values()) > abs(reduction_tco2e or 0) * AGGREGATE_THRESHOLD_PCT / 100:
        largest_key = max(sorted(independent), key=independent.__getitem__)

    evaluated_by_subperiod = []
    for findings in findings_by_subperiod:
        causes = _find_causes(finding for finding in findings if finding.identity not in immaterial)
        evaluated = []
        for finding in findings:
            key, severity, message = finding.identity, finding.severity, finding.message
            if key == largest_key:
                message += (
                    f" This is the largest of {len(independent)} immaterial anomalies, "
                    f"whose impacts together exceed {AGGREGATE_THRESHOLD_PCT:g}% of ER."
                )
            elif key in immaterial:
                severity = "note"
            elif key in causes:
                severity, message = "note", f"Likely a result of {causes[key]}. {message}"
            evaluated.append(
                dataclasses.replace(finding, severity=severity, message=message, caused_by=causes.get(key))
            )
        evaluated_by_subperiod.append(evaluated)
    return MaterialityResult(evaluated_by_subperiod, has_immaterial_anomalies=bool(immaterial))


def _find_immaterial_anomalies(
    reviews: Sequence[Finding], reduction_tco2e: float | None
) -> dict[FindingIdentity, float]:
    """Return the tonnes by which each anomaly that is immaterial on its own may raise ER."""
    impacts_by_key: dict[FindingIdentity, set[float]] = defaultdict(set)
    always_reviewed = set()
    for finding in reviews:
        if finding.only_if_material and finding.impact_tco2e is not None:
            # Each subperiod repeats an anomaly about its whole period, so an equal impact counts once.
            impacts_by_key[finding.identity].add(finding.impact_tco2e)
        else:
            always_reviewed.add(finding.identity)
    immaterial = {}
    for key, impacts in impacts_by_key.items():
        overstated_tco2e = sum(impact for impact in impacts if impact > 0)
        understated_tco2e = -sum(impact for impact in impacts if impact < 0)
        if key not in always_reviewed and not _is_material(overstated_tco2e, understated_tco2e, reduction_tco2e):
            immaterial[key] = overstated_tco2e
    return immaterial


def _is_material(overstated_tco2e: float, understated_tco2e: float, reduction_tco2e: float | None) -> bool:
    if reduction_tco2e is None:
        return overstated_tco2e > 0
    if overstated_tco2e > abs(reduction_tco2e) * MATERIALITY_THRESHOLD_PCT / 100:
        return True
    return understated_tco2e > abs(reduction_tco2e) * UNDERSTATEMENT_THRESHOLD_PCT / 100


def _select_independent_anomalies(
    reviews: Sequence[Finding], immaterial: Mapping[FindingIdentity, float]
) -> dict[FindingIdentity, float]:
    """Return the immaterial anomalies that are not caused by a reviewed or a larger one."""
    reviewed_codes = {finding.code for finding in reviews if finding.identity not in immaterial}
    independent = {}
    for finding in reviews:
        impact_tco2e = immaterial.get(finding.identity, 0)
        larger_codes = {key[0] for key, other_tco2e in immaterial.items() if other_tco2e > impact_tco2e}
        if impact_tco2e and not _list_cause_codes(finding) & (reviewed_codes | larger_codes):
            independent[finding.identity] = impact_tco2e
    return independent


def _find_causes(findings: Iterable[Finding]) -> dict[FindingIdentity, str]:
    """Return the code of the cause of each review that follows from another. The root of a chain has none."""
    reviews = [finding for finding in findings if finding.severity == "review"]
    all_codes = {finding.code for finding in reviews}
    reached = [finding for finding in reviews if not _list_cause_codes(finding) & all_codes]
    causes: dict[FindingIdentity, str] = {}
    while True:
        pending = [finding for finding in reviews if finding not in reached]
        newly_reached = []
        for finding in pending:
            candidates = [cause for cause in reached if cause.code in _list_cause_codes(finding)]
            if candidates:
                newly_reached.append(finding)
                if _account_for(candidates, finding):
                    causes[finding.identity] = max(candidates, key=_get_withheld_tco2e).code
        if not newly_reached:
            return causes
        reached += newly_reached


def _account_for(causes: Sequence[Finding], effect: Finding) -> bool:
    """Return whether `causes` withhold enough to explain `effect`, which then withholds nothing of its own."""
    effect_tco2e = _get_withheld_tco2e(effect)
    cause_tco2e = sum(map(_get_withheld_tco2e, causes))
    if not effect_tco2e:
        return True
    if not can_exclude(effect.replacement):
        # The impact of an unbounded effect says nothing about its size.
        return cause_tco2e > 0
    return cause_tco2e >= MIN_EXPLAINED_SHARE * effect_tco2e


def _get_withheld_tco2e(finding: Finding) -> float:
    if not finding.replacement:
        return 0
    return max(finding.impact_tco2e or 0, 0)


def _list_cause_codes(finding: Finding) -> set[str]:
    """Return the codes of the findings that may have caused `finding`."""
    causes = set(load_declared_causes().get(finding.code, ()))
    if finding.caused_by:
        causes.add(finding.caused_by)
    return causes - {finding.code}


@cache
def load_declared_causes() -> dict[str, set[str]]:
    """Return the possible causes of each code, from the `explains` and `follows` of every declaration."""
    causes: dict[str, set[str]] = defaultdict(set)
    declarations = [(check.code, check.follows, check.explains) for check in load_checks()]
    declarations += [(code.name, code.follows, code.explains) for code in load_declared_codes()]
    for code, cause_codes, effect_codes in declarations:
        causes[code].update(cause_codes)
        for effect_code in effect_codes:
            causes[effect_code].add(code)
    return dict(causes)
