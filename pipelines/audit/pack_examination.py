"""Verification of one pack: its integrity, the support for its credits, and its documents."""

import contextlib
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from kilnledger.pipelines.audit import (
    credit_support,
    document_comparison,
    integrity,
    recomputation,
    rules_versions,
)
from kilnledger.pipelines.audit.examination_result import Examination
from kilnledger.pipelines.audit.pack_archive import Pack, PackError
from kilnledger.pipelines.audit.pack_chain import ChainLink, PlantIdentity
from kilnledger.pipelines.audit.pack_models import IssuanceTerms, StatedFinding, StatedSubperiod
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.toml_document import ConfigError
from kilnledger.pipelines.errors import KilnledgerError, TransientError
from kilnledger.pipelines.ledger import plant_matching, quantities
from kilnledger.pipelines.storage.object_store import ObjectStore, write_file_atomically
from kilnledger.pipelines.storage.period_results import PeriodResult, get_figure_value, list_subperiods
from kilnledger.pipelines.text import format_truncated_list, normalize_name

NOT_GIVEN_TEXT = "none given"
PRINTED_DECIMALS = {
    "baseline_tco2e": 3,
    "project_tco2e": 3,
    "leakage_tco2e": 3,
    "reduction_tco2e": 3,
    "credits": 0,
    "withheld_credits": 0,
}


def examine_pack(
    path: Path, temporary_directory: Path, render_directory: Path | None = None, other_packs: Sequence[Path] = ()
) -> Examination:
    """Verify the pack at `path`. A TransientError propagates, because it is not evidence about the pack."""
    examination = Examination()
    try:
        pack = Pack.unpack(path, temporary_directory)
        examination.differences += integrity.find_integrity_faults(pack)
        examination.intact = not examination.differences
        if examination.intact:
            _add_issuance_notes(examination, pack)
            _verify_by_recomputation(
                examination, pack, ObjectStore(temporary_directory / "out"), render_directory, other_packs
            )
        else:
            examination.differences += _describe_alteration_impact(pack, ObjectStore(temporary_directory / "out"))
    except TransientError:
        raise
    except KilnledgerError as error:
        examination.differences.append(str(error))
    return examination


def _verify_by_recomputation(
    examination: Examination, pack: Pack, store: ObjectStore, render_directory: Path | None, other_packs: Sequence[Path]
) -> None:
    try:
        recomputed = _recompute_pack(pack, store)
        if _may_overstate_deficit(pack.terms, recomputed.period_result):
            supplied = _find_omitted_files(pack.terms.omitted, other_packs, store.output_directory.parent)
            examination.notes.append(_describe_supplied_files(supplied))
            if supplied:
                recomputed = _recompute_pack(pack, store, supplied)
    except ConfigError as error:
        reasons = [finding.message for finding in error.findings]
        _add_support_result(examination, credit_support.build_blocked_result(pack.terms, reasons))
        return
    period_result = recomputed.period_result
    if examination.link:
        examination.link.deficit_is_known = recomputed.deficit_is_known
        examination.link.plant = _identify_plant(pack.terms.project_id, period_result, store)
    examination.notes += _describe_resolutions(pack, period_result)
    _add_support_result(examination, credit_support.check_credit_support(pack, recomputed))
    if examination.differences:
        return
    examination.summary = _format_summary(pack, period_result)
    comparison = document_comparison.compare_documents(pack, period_result, store)
    examination.differences += comparison.differences
    if comparison.skipped_reason:
        examination.limits = [*_format_verified_figures(period_result), comparison.skipped_reason]
    if render_directory and not examination.differences:
        documents = document_comparison.render_verified_documents(pack, period_result, store, comparison)
        for name, content in documents.items():
            write_file_atomically(render_directory / name, content)


def _describe_resolutions(pack: Pack, recomputed_result: PeriodResult) -> list[str]:
    """Return a line for each resolved finding. Those that the pack's files give are taken from the recomputation."""
    findings = [StatedFinding.model_validate(finding) for finding in recomputed_result["findings"]]
    recomputed_ids = {finding.finding_id for finding in findings if finding.resolution}
    # A finding about other years or projects is only in result.json.
    findings += [finding for finding in pack.result.findings if finding.finding_id not in recomputed_ids]
    resolved_ids = {finding.finding_id for finding in findings if finding.resolution and finding.finding_id}
    lines = []
    for finding in findings:
        if not finding.resolution or finding.follows in resolved_ids:
            continue
        impact_text = "an unknown amount"
        if finding.tonnes_at_stake is not None:
            impact_text = f"{finding.tonnes_at_stake:,.1f} tCO2e"
        decision = f"Confirmed {finding.code}: {impact_text} rest on the confirmation by"
        if finding.resolution == "exclude":
            decision = f"Excluded {finding.code}: {impact_text} were removed by"
        author, reason = finding.resolved_by or NOT_GIVEN_TEXT, finding.resolution_reason or NOT_GIVEN_TEXT
        lines.append(f"{decision} {author}. Reason: {reason}")
    return lines


def _recompute_pack(
    pack: Pack, store: ObjectStore, supplied: Sequence[InputFile] = ()
) -> recomputation.RecomputedResult:
    """Recompute the pack from its own files. The omitted files in `supplied` count only for the earlier days."""
    inputs = recomputation.ingest_pack_files(store, pack.inputs, pack.terms.excluded)
    earlier_inputs = None
    if supplied:
        files = {file.name: file for file in (*supplied, *pack.inputs)}
        earlier_inputs = recomputation.ingest_pack_files(store, list(files.values()), pack.terms.excluded)
    calculator = recomputation.SubperiodCalculator(inputs)
    return recomputation.recompute_result(calculator, pack.result, pack.terms, earlier_inputs)


def _may_overstate_deficit(terms: IssuanceTerms, period_result: PeriodResult) -> bool:
    """Return whether the higher deficit of `period_result` may come from an earlier year that is only partly packed.

    Today's `issue` never writes such a pack.
    """
    if terms.effective_rules_version == rules_versions.RULES or not terms.omitted:
        return False
    deficit = get_figure_value(list_subperiods(period_result)[0], "deficit_in_tco2e")
    stated_deficit = terms.deficit_brought_forward_tco2e
    return deficit > stated_deficit and not integrity.is_approximately_equal(deficit, stated_deficit)


def _describe_supplied_files(supplied: Sequence[InputFile]) -> str:
    finding = "The pack's own files give a higher deficit than it brings forward, but it omits some files."
    if not supplied:
        return f"{finding} Name the earlier packs that hold them, and they are counted too."
    return f"{finding} These were read from the other packs: {format_truncated_list(file.name for file in supplied)}."


def _identify_plant(project_id: str, period_result: PeriodResult, store: ObjectStore) -> PlantIdentity:
    """Return the identifiers of the plant of `period_result`, which was recomputed from the pack's files."""
    about = period_result["about"]
    return PlantIdentity(
        names=[project_id, *about.get("renamed_from", ())],
        reference=normalize_name(about.get("registry", {}).get("reference") or ""),
        weighings=plant_matching.extract_weighings(store, recomputation.PLACEHOLDER_PROJECT_ID, period_result),
    )


def _describe_alteration_impact(pack: Pack, store: ObjectStore) -> list[str]:
    """Return how the figures of a pack that has already failed differ from what its files give."""
    recomputed_result = _recompute_pack(pack, store).compared_result
    if recomputed_result["status"] == "blocked":
        return credit_support.format_blocking_reasons(credit_support.list_blocking_messages(recomputed_result))
    return credit_support.describe_figure_mismatches(pack, recomputed_result)


def _add_support_result(examination: Examination, support_result: credit_support.SupportResult) -> None:
    examination.differences += support_result.differences
    examination.notes += support_result.notes
    examination.unsupported_credits = support_result.unsupported_credits
    examination.at_risk_credits = support_result.at_risk_credits


def _add_issuance_notes(examination: Examination, pack: Pack) -> None:
    terms, result = pack.terms, pack.result
    raw_terms = terms.model_dump(mode="json")
    examination.notes += [
        f"Issued on {terms.issued_on}, for {result.date_range}. By: {terms.by or NOT_GIVEN_TEXT}. "
        f"Reason: {terms.reason or NOT_GIVEN_TEXT}.",
        *_format_acceptances(terms),
        *quantities.explain_deductions(raw_terms["parts"], raw_terms["debts"], terms.debt_paid_before),
    ]
    if any(subperiod.details.own_suites for subperiod in result.subperiods):
        examination.notes.append("The project's own suites of expectations are in the pack. They were not run.")
    for name, file in terms.excluded.items():
        examination.notes.append(
            f"Taken on trust: {name} holds no monitoring records. It is ignored and not in the pack: {file.reason}"
        )
    deficit_left = result.subperiods[-1].figure_values["deficit_out_tco2e"]
    examination.link = ChainLink(
        terms=terms,
        first_day=result.period_start,
        last_day=result.period_end,
        deficit_left_tco2e=deficit_left,
        withheld_deficit_in_tco2e=_get_conservative_increase(result.subperiods[0], "deficit_in_tco2e"),
        withheld_deficit_out_tco2e=_get_conservative_increase(result.subperiods[-1], "deficit_out_tco2e"),
        plant=PlantIdentity(names=[terms.project_id]),
    )


def _get_conservative_increase(subperiod: StatedSubperiod, name: str) -> float:
    values = subperiod.figure_values
    return values.get(f"conservative_{name}", values[name]) - values[name]


def _format_summary(pack: Pack, recomputed_result: PeriodResult) -> str:
    terms = pack.terms
    issued_tco2e = pack.result.figure_values["reduction_tco2e"]
    reduction_tco2e = get_figure_value(recomputed_result, "reduction_tco2e")
    summary = f"{terms.title}, revision {terms.revision}: ER {reduction_tco2e:,.3f} tCO2e"
    if not integrity.is_approximately_equal(issued_tco2e, reduction_tco2e):
        summary += f" today ({issued_tco2e:,.3f} as issued)"
    summary += f", {terms.issued_quantity:,} credits"
    if terms.withheld_credits:
        summary += f", and {terms.withheld_credits:,} withheld"
    return summary


def _format_acceptances(terms: IssuanceTerms) -> list[str]:
    lines = []
    for acceptance in terms.acceptances:
        line = f"Accepted {acceptance.code}: {acceptance.reason}"
        if acceptance.by:
            line += f" ({acceptance.by})"
        lines.append(line)
    detailed_codes = {acceptance.code for acceptance in terms.acceptances}
    for code, reason in terms.accepted.items():
        if code not in detailed_codes:
            lines.append(f"Accepted {code}: {reason}")
    return lines


def _format_verified_figures(recomputed_result: PeriodResult) -> list[str]:
    lines = ["The pack's files give, by today's rules:"]
    for name, decimals in PRINTED_DECIMALS.items():
        value = recomputed_result["result"][name]
        if value is not None:
            lines.append(f"  {name}: {value:,.{decimals}f}")
    return lines


def _find_omitted_files(
    omitted: Mapping[str, str], pack_paths: Sequence[Path], temporary_directory: Path
) -> list[InputFile]:
    """Unpack `pack_paths` under `temporary_directory`, and return the files whose name and hash are in `omitted`."""
    found: dict[str, InputFile] = {}
    for path in pack_paths:
        # A damaged pack fails its own examination.
        with contextlib.suppress(PackError):
            for file in Pack.unpack(path, Path(tempfile.mkdtemp(dir=temporary_directory))).inputs:
                if omitted.get(file.name) == file.sha256:
                    found[file.name] = file
    return list(found.values())
