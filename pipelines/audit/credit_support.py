"""The second stage of `verify`: whether the pack's files support its credits under the current rules.

A pack that declares other rules need not match in every figure, but its credits must still be supported. So a false
release claim gains at most the credits that open findings withhold, and `verify` reports those.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field

from kilnledger.pipelines.audit import result_comparison, rules_versions
from kilnledger.pipelines.audit.pack_archive import RESULT_MEMBER, Pack
from kilnledger.pipelines.audit.pack_models import IssuanceTerms
from kilnledger.pipelines.audit.recomputation import RecomputedResult
from kilnledger.pipelines.audit.result_comparison import FigureMismatch
from kilnledger.pipelines.ledger.acceptances import describe_finding
from kilnledger.pipelines.storage import code_fingerprints
from kilnledger.pipelines.storage.period_results import (
    PeriodResult,
    get_figure_value,
    list_open_reviews,
    list_subperiods,
)
from kilnledger.pipelines.text import format_count

MAX_BLOCKING_MESSAGES = 5


@dataclass(frozen=True)
class SupportResult:
    """The outcome of checking a pack's credits against its files."""

    differences: list[str] = field(default_factory=list)
    """Empty if the credits are supported."""
    notes: list[str] = field(default_factory=list)
    unsupported_credits: int = 0
    at_risk_credits: int | None = None
    """For a pack that predates withholding: how many of its supported credits the current rules would withhold."""


def check_credit_support(pack: Pack, recomputed: RecomputedResult) -> SupportResult:
    """Check an internally consistent `pack` against `recomputed`, which its files give."""
    terms, compared_result = pack.terms, recomputed.compared_result
    if compared_result["status"] == "blocked":
        return build_blocked_result(terms, list_blocking_messages(compared_result))
    if compared_result["year"] != terms.year:
        return SupportResult(
            [f"The pack calls its year {terms.year}, but those days are in {compared_result['year']}."]
        )
    supported_credits = min(terms.credits, int(get_figure_value(compared_result, "credits")))
    unsupported_credits = terms.credits - supported_credits
    if terms.effective_rules_version == rules_versions.RULES:
        return _check_current_rules(pack, compared_result, unsupported_credits)
    support_result = _check_other_rules(pack, compared_result, unsupported_credits)
    if not terms.predates_withholding:
        return support_result
    issuable_credits = int(get_figure_value(recomputed.period_result, "credits"))
    return dataclasses.replace(support_result, at_risk_credits=max(supported_credits - issuable_credits, 0))


def build_blocked_result(terms: IssuanceTerms, reasons: Sequence[str]) -> SupportResult:
    """Return the outcome for a pack whose period is blocked for `reasons` under the current rules."""
    messages = format_blocking_reasons(reasons)
    if terms.effective_rules_version == rules_versions.RULES:
        return SupportResult(messages, unsupported_credits=terms.credits)
    verdict = (
        f"The pack is intact, but today's rules block these days, so its {terms.credits:,} credits are not supported. "
        f"{rules_versions.get_install_instructions(terms.effective_rules_version)}"
    )
    return SupportResult([*messages, verdict], [_describe_pack_release(terms)], terms.credits)


def list_blocking_messages(recomputed_result: PeriodResult) -> list[str]:
    """Return the messages of the blocking findings of `recomputed_result`."""
    return [finding["message"] for finding in recomputed_result["findings"] if finding["severity"] == "block"]


def format_blocking_reasons(reasons: Sequence[str]) -> list[str]:
    """Format at most `MAX_BLOCKING_MESSAGES` of `reasons` as verification faults."""
    return [f"Recomputed, it is blocked: {reason}" for reason in reasons[:MAX_BLOCKING_MESSAGES]]


def describe_figure_mismatches(pack: Pack, recomputed_result: PeriodResult) -> list[str]:
    """Return a message for each figure of result.json that differs in `recomputed_result`."""
    mismatches = result_comparison.find_figure_mismatches(pack.result, recomputed_result)
    return [
        f"{figure.name} is {figure.issued} in result.json, but recomputes as {figure.recomputed}."
        for figure in mismatches
    ]


def _check_current_rules(pack: Pack, recomputed_result: PeriodResult, unsupported_credits: int) -> SupportResult:
    terms = pack.terms
    faults = describe_figure_mismatches(pack, recomputed_result)
    if faults:
        if unsupported_credits:
            faults.append(f"Of its {terms.credits:,} credits, {unsupported_credits:,} are not supported by its files.")
        return SupportResult(faults, unsupported_credits=unsupported_credits)

    unverified_keys = []
    same_build = terms.rendering == code_fingerprints.get_rendering_fingerprint()
    raw_result = pack.read_raw_json(RESULT_MEMBER)
    for name in result_comparison.find_content_mismatches(raw_result, recomputed_result, compare_text=same_build):
        if name in terms.on_trust and result_comparison.is_external_content(name):
            unverified_keys.append(name)
        else:
            faults.append(f"`{name}` in result.json is not what the pack's files give.")
    for name in result_comparison.list_unaccepted_reviews(recomputed_result, terms.accepted):
        if name not in terms.on_trust:
            faults.append(f"The review finding {name.removeprefix('findings.')} was never accepted.")
    origin = "from the pack's files alone, without the project's other years"
    notes = _list_advisory_findings(recomputed_result, terms, origin)
    if unverified_keys:
        notes.append(_format_unverified_note(unverified_keys))
    return SupportResult(faults, notes)


def _format_unverified_note(names: Sequence[str]) -> str:
    labels = [name for name in names if not name.startswith("measures.")]
    metric_count = len(names) - len(labels)
    if metric_count:
        labels.append(format_count(metric_count, "measure"))
    return (
        "Taken on trust: what result.json has from other years, other projects or the project's own suites "
        f"({', '.join(labels)}). No figure depends on these."
    )


def _check_other_rules(pack: Pack, recomputed_result: PeriodResult, unsupported_credits: int) -> SupportResult:
    terms = pack.terms
    # An intermediate figure that only one of the two releases stores is not a mismatch.
    mismatches = [
        mismatch
        for mismatch in result_comparison.find_figure_mismatches(pack.result, recomputed_result)
        if mismatch.issued is not None and mismatch.recomputed is not None
    ]
    notes = [_describe_pack_release(terms)]
    if mismatches:
        notes += ["By today's rules, these figures move:", *map(_format_mismatch, mismatches)]
    else:
        notes.append("By today's rules, no figure moves.")
    notes += _list_advisory_findings(recomputed_result, terms, "from a check that the pack's release did not make")

    faults = []
    for rate in ("adaptation_rate", "mitigation_rate"):
        stated = min(subperiod.figure_values.get(rate, 0.0) for subperiod in pack.result.subperiods)
        expected = min(get_figure_value(subperiod, rate) for subperiod in list_subperiods(recomputed_result))
        if stated < expected:
            faults.append(f"{rate} is {stated} in result.json, but the pack's project.toml gives {expected}.")
    if unsupported_credits:
        faults.append(
            f"The pack is intact, but {unsupported_credits:,} of its {terms.credits:,} credits are not supported: by "
            f"today's rules, its files give {terms.credits - unsupported_credits:,}. "
            f"{rules_versions.get_install_instructions(terms.effective_rules_version)}"
        )
    return SupportResult(faults, notes, unsupported_credits)


def _describe_pack_release(terms: IssuanceTerms) -> str:
    version = terms.effective_rules_version
    release = rules_versions.describe_release(version)
    return f"The pack says that {release} wrote it. {rules_versions.get_changelog_hint(version)}"


def _format_mismatch(figure: FigureMismatch) -> str:
    issued_text, recomputed_text = (
        f"{value:,.6f}".rstrip("0").removesuffix(".") for value in (figure.issued, figure.recomputed)
    )
    return f"  {figure.name}: {issued_text} as issued, {recomputed_text} today"


def _list_advisory_findings(recomputed_result: PeriodResult, terms: IssuanceTerms, origin: str) -> list[str]:
    unaccepted = [finding for finding in list_open_reviews(recomputed_result) if finding["code"] not in terms.accepted]
    return [f"Advice, {origin}: {describe_finding(finding)}" for finding in unaccepted]
