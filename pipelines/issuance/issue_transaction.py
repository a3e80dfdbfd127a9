"""The `issue` transaction, which issues a year or monitoring period atomically: all of its periods, or none."""

import contextlib
import dataclasses
import datetime as dt
import filecmp
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from kilnledger.pipelines.audit import pack_writer, signatures
from kilnledger.pipelines.audit.pack_models import IssuanceTerms
from kilnledger.pipelines.config import file_inventory
from kilnledger.pipelines.config.calendars import ONE_DAY, DateRange
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.config.project_loader import Project, load_project
from kilnledger.pipelines.errors import KilnledgerError, TransientError, UsageError
from kilnledger.pipelines.issuance import period_resolution
from kilnledger.pipelines.issuance.transactions import LedgerTransaction, open_ledger_transaction, validate_entry
from kilnledger.pipelines.ledger import claim_rules, entry_builders, plant_matching, quantities, weighing_similarity
from kilnledger.pipelines.ledger.acceptances import AcceptanceReasons, ReviewOutcome, describe_finding, has_new_findings
from kilnledger.pipelines.ledger.balances import build_debt_unknown_finding
from kilnledger.pipelines.ledger.claim_rules import EarnedPeriod, IssuanceProposal
from kilnledger.pipelines.ledger.entry_builders import Attribution, EntrySubject
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.orchestration import ledger_integrity, project_task
from kilnledger.pipelines.progress import log_duration
from kilnledger.pipelines.storage import issued_results, overlay, pack_directory
from kilnledger.pipelines.storage.entry_schema import LedgerEntry, chain_entry, get_covered_range, sum_entry_quantity
from kilnledger.pipelines.storage.ledger_replica import LedgerReplica
from kilnledger.pipelines.storage.object_store import ObjectStore, replace_file_durably, use_temporary_sibling
from kilnledger.pipelines.storage.period_results import (
    PeriodResult,
    derive_result_status,
    list_subperiods,
    merge_findings,
    serialize_with_ids,
)
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.storage.result_summaries import collect_source_hashes, find_restated_figures, summarize_result
from kilnledger.pipelines.text import YearOrPeriodEnd
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.schemas.results.issuance_rows import Acceptance

NOTHING_ISSUED_MESSAGE = "Nothing was issued."


@dataclass(frozen=True)
class IssueResult:
    """The result of `issue`."""

    pack: Path
    """The path of the audit pack. After a dry run, the path that it would have."""
    digest: str
    revision: int
    credits: int
    """The quantity issued, after any debt."""
    new: bool
    """False if the active revision already has exactly these inputs and this result."""
    key: str = ""
    withheld_credits: int = 0
    """The credits that open findings withheld from this revision. A later revision can claim them."""
    at_risk_credits: int = 0
    """If the revision is not new, the number of its credits that open findings would now withhold."""
    accepted: Sequence[Acceptance] = ()
    debt: Sequence[str] = ()
    """Sentences that explain the debt arithmetic."""
    before: Sequence[IssueResult] = ()
    """The results of the earlier periods, if the year consists of several."""
    unaccepted: Sequence[str] = ()
    """After a dry run, the findings that still need a reason."""
    warnings: Sequence[str] = ()
    packed_files: Sequence[str] = ()
    """After a dry run, the names of the project's files that a new pack would hold."""
    excluded_files: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """After a dry run, by name, the `ignore` reason of each file whose content a new pack would omit."""

    @property
    def accepted_descriptions(self) -> list[str]:
        """The code, impact and message of each of `accepted`."""
        return [describe_finding(acceptance) for acceptance in self.accepted]


@dataclass(frozen=True)
class IssueRequest:
    """The operator's options for `issue`."""

    acceptance_reasons: AcceptanceReasons
    reason: str | None = None
    signing_key: Path | None = None


@dataclass(frozen=True)
class IssueCandidate:
    """A period that may be issued, with its result and its reviewed findings."""

    key: str
    period_result: PeriodResult
    review: ReviewOutcome
    earned_period: EarnedPeriod


@dataclass(frozen=True)
class PreparedIssue:
    """The up-to-date inputs of an issuance."""

    project_id: str
    files: list[InputFile]
    fingerprint: str
    ledger: Ledger
    candidates: dict[DateRange, IssueCandidate]
    warnings: list[str]

    @property
    def earned_periods(self) -> list[EarnedPeriod]:
        """The earned credits of each candidate, in date order."""
        return [candidate.earned_period for candidate in self.candidates.values()]


def issue_period(
    portfolio: Portfolio, project_id: str, period_key: YearOrPeriodEnd, request: IssueRequest
) -> IssueResult:
    """Update the project, write a pack for each period of `period_key`, and commit their ledger entries."""
    portfolio.list_project_ids([project_id])
    with open_ledger_transaction(portfolio, "issue", NOTHING_ISSUED_MESSAGE) as transaction:
        initial_run_id = transaction.state.run
        try:
            prepared = _prepare_issue(transaction, project_id, period_key, request)
            for candidate in prepared.candidates.values():
                # An unchanged issuance needs acceptances only if it is revised, to claim more.
                if not candidate.earned_period.is_unchanged:
                    _require_findings_accepted(prepared, candidate)
            entries = _write_packs(transaction.store, prepared, request)
        except KilnledgerError:
            # The project was updated, and its reports may explain why the issuance was refused.
            with contextlib.suppress(KilnledgerError, OSError):
                pack_directory.promote_pending_packs(transaction.store, transaction.state.entries)
                if transaction.state.run != initial_run_id:
                    transaction.refresh_outputs([project_id])
            raise
        new_entry_list = [entry for entry in entries if entry not in prepared.ledger.entries]
        pack_paths = ", ".join(str(pack_directory.get_pack_path(transaction.store, entry)) for entry in entries)
        transaction.add_entries(new_entry_list, f"The issuance was made, and is active. Its pack is {pack_paths}.")
        reports = {
            (project_id, entry["key"]): _read_reusable_reports(transaction.store, entry, prepared) for entry in entries
        }
        transaction.refresh_outputs([project_id], reports)
    return _build_issue_result(transaction.store, prepared, entries, transaction.warnings)


def simulate_issue(
    portfolio: Portfolio, project_id: str, period_key: YearOrPeriodEnd, request: IssueRequest
) -> IssueResult:
    """Return what `issue_period` would do, using an overlay store. Unaccepted findings are listed instead of raised."""
    portfolio.list_project_ids([project_id])
    store = ObjectStore(portfolio.output_directory)
    ledger_integrity.audit_ledger(portfolio, State.load(store)).raise_on_faults()
    previews: dict[str, IssuanceTerms] = {}

    def build_entry_without_pack(ledger: Ledger, period: EarnedPeriod, proposal: IssuanceProposal) -> LedgerEntry:
        entry = _build_entry(ledger, project_id, prepared.candidates[period.date_range], "", proposal, request)
        with log_duration(f"Selecting the files of {project_id} {entry['key']}"):
            previews[entry["key"]] = pack_writer.preview_terms(
                overlay_store, _build_pack_source(overlay_store, ledger, prepared, entry), workspace
            )
        return chain_entry(entry, ledger.head_hash)

    with overlay.open_overlay_store(store) as overlay_store, pack_writer.open_workspace() as workspace:
        transaction = LedgerTransaction(
            dataclasses.replace(portfolio, output_directory=overlay_store.output_directory),
            overlay_store,
            "issue",
            State.load(overlay_store),
        )
        prepared = _prepare_issue(transaction, project_id, period_key, request)
        entries = claim_rules.claim_periods(
            prepared.ledger, project_id, prepared.earned_periods, build_entry_without_pack
        )
    result = _build_issue_result(store, prepared, entries, ())
    before = [_add_file_lists(issued, previews) for issued in result.before]
    return dataclasses.replace(_add_file_lists(result, previews), before=before)


def _add_file_lists(issued: IssueResult, previews: Mapping[str, IssuanceTerms]) -> IssueResult:
    """Return `issued` with the files of its pack. `previews` has the terms of each new pack, by key."""
    if issued.key not in previews:
        return issued
    terms = previews[issued.key]
    excluded_files = {name: file.reason for name, file in terms.excluded.items()}
    return dataclasses.replace(issued, packed_files=list(terms.inputs), excluded_files=excluded_files)


def _prepare_issue(
    transaction: LedgerTransaction, project_id: str, period_key: YearOrPeriodEnd, request: IssueRequest
) -> PreparedIssue:
    files, fingerprint = project_task.scan_project_inputs(
        transaction.portfolio, transaction.store.ensure_initialized(), project_id
    )
    _reject_key_in_inputs(request.signing_key, files)
    project = load_project(project_id, files)
    requested_periods = period_resolution.resolve_periods(project, period_key)
    with log_duration(f"Bringing {project_id} up to date"):
        ledger = period_resolution.update_project(transaction, project, requested_periods, include_empty_years=True)
    if any(head["fingerprint"] != fingerprint for head in transaction.state.heads[project_id].values()):
        raise TransientError(f"The files of {project_id} changed while it was being issued. Issue it again.")
    candidates = {
        period: _build_candidate(transaction, ledger, project, period, request.acceptance_reasons)
        for period in requested_periods
    }
    findings = [finding for candidate in candidates.values() for finding in candidate.period_result["findings"]]
    return PreparedIssue(
        project_id,
        files,
        fingerprint,
        ledger,
        candidates,
        request.acceptance_reasons.list_unknown_code_warnings(findings),
    )


def _build_candidate(
    transaction: LedgerTransaction, ledger: Ledger, project: Project, period: DateRange, reasons: AcceptanceReasons
) -> IssueCandidate:
    key = period_resolution.get_period_key(project, period)
    replaced_entry = claim_rules.find_revised_entry(ledger, project.id, period)
    period_result = _load_issuable_result(transaction, project, key)
    # Allocation matches a plant by name only. Matching by weighings may have found further issuances.
    ledger_findings = [
        build_debt_unknown_finding(entry)
        for entry in ledger.compute_balance(project.id).uncomputable_entries
        if entry is not replaced_entry
    ]
    if replaced_entry and replaced_entry["kind"] == "issuance":
        ledger_findings += _check_revision_related(transaction, period_result, replaced_entry)
    ledger_findings += _iter_unknown_plant_findings(transaction, ledger, project.id, period)
    if ledger_findings:
        added = serialize_with_ids(ledger_findings, period_result["period_start"])
        period_result["findings"] = merge_findings([*period_result["findings"], *added])
        period_result["status"] = derive_result_status(period_result)
    earned_period = EarnedPeriod(
        date_range=period,
        subperiods=quantities.list_earned_subperiods(period_result),
        rates=quantities.get_levy_rates(period_result),
        is_unchanged=_is_unchanged_since_issue(transaction.store, replaced_entry, period_result),
    )
    review = reasons.review_findings(period_result["findings"], replaced_entry)
    return IssueCandidate(key, period_result, review, earned_period)


def _load_issuable_result(transaction: LedgerTransaction, project: Project, key: str) -> PeriodResult:
    """Load the current result of the period `key`. Raise if there is none, or if it is blocked."""
    summary = period_resolution.get_period_summary(transaction.state, project, key)
    if not summary:
        raise KilnledgerError(f"{project.id} {key} cannot be calculated. `kilnledger check` says why.")
    period_result: PeriodResult = transaction.store.get_json(project.id, summary["record"])
    if period_result["status"] == "blocked":
        blocking_findings = [finding for finding in period_result["findings"] if finding["severity"] == "block"]
        blocking_lines = "".join(f"\n  {describe_finding(finding)}" for finding in blocking_findings)
        raise KilnledgerError(f"{project.id} {key} is blocked, and cannot be issued:{blocking_lines}")
    return period_result


def _check_revision_related(
    transaction: LedgerTransaction, period_result: PeriodResult, replaced_entry: LedgerEntry
) -> list[Finding]:
    current_weighings = plant_matching.extract_weighings(transaction.store, period_result["project_id"], period_result)
    issued_weighings = period_resolution.open_issued_weighings(transaction).get_weighings(replaced_entry)
    if weighing_similarity.is_related_revision(current_weighings, issued_weighings or ()):
        return []
    message = (
        f"These weighings share neither tickets nor masses with those of {replaced_entry['project_id']} "
        f"{replaced_entry['key']}, revision {replaced_entry['revision']}, which this would replace. Check that the "
        "directory holds this plant's files."
    )
    return [Finding("review", "revision_unrelated", message, impact_tco2e=period_result["result"]["credits"])]


def _iter_unknown_plant_findings(
    transaction: LedgerTransaction, ledger: Ledger, project_id: str, period: DateRange
) -> Iterator[Finding]:
    """Yield a finding for each overlapping issuance whose plant is unknown: its directory and weighings are lost."""
    weighings = period_resolution.open_issued_weighings(transaction)
    for claim in ledger.claims.values():
        entry = claim.entry
        owner = ledger.projects.get(ledger.get_owner(entry))
        if (owner and owner.has_directory) or not get_covered_range(entry).overlaps_range(period):
            continue
        if weighings.get_weighings(entry) is None:
            message = (
                f"{entry['project_id']} {entry['key']} was issued for {get_covered_range(entry)}. Its directory and "
                f"its weighings are lost, so it may be the same plant as {project_id}. Restore its pack, or check "
                "manually."
            )
            context = {"entry_hash": entry["hash"]}
            yield Finding("review", "plant_unknown", message, impact_tco2e=sum_entry_quantity(entry), context=context)


def _is_unchanged_since_issue(store: ObjectStore, entry: LedgerEntry | None, period_result: PeriodResult) -> bool:
    """Return whether `entry` issued the same files, with the same figures before withholding, and has its pack."""
    if entry is None or entry["kind"] != "issuance" or entry["project_id"] != period_result["project_id"]:
        return False
    issued_result = issued_results.load_issued_result(store, entry)
    if issued_result is None or find_restated_figures(issued_result["result"], period_result["result"]):
        return False
    if collect_source_hashes(issued_result) != collect_source_hashes(period_result):
        return False
    if has_new_findings(entry, period_result["findings"]):
        return False
    return entry["digest"] not in LedgerReplica(store.output_directory).read_lost_hashes()


def _require_findings_accepted(prepared: PreparedIssue, candidate: IssueCandidate) -> None:
    if not candidate.review.unaccepted:
        return
    lines = [
        f"{prepared.project_id} {candidate.key} has findings to review. Correct the data, or close each with "
        "`kilnledger resolve`. To issue now, without the credits that they withhold, give --accept CODE REASON:",
        *(f"  {finding}" for finding in candidate.review.unaccepted),
        *prepared.warnings,
    ]
    raise KilnledgerError("\n".join(lines))


def _write_packs(store: ObjectStore, prepared: PreparedIssue, request: IssueRequest) -> list[LedgerEntry]:
    """Return each period's entry. A new entry's pack stays in the pending directory until the entry is committed."""
    project_id = prepared.project_id

    def build_entry_with_pack(ledger: Ledger, period: EarnedPeriod, proposal: IssuanceProposal) -> LedgerEntry:
        candidate = prepared.candidates[period.date_range]
        _require_findings_accepted(prepared, candidate)
        result_name = issued_results.store_result_durably(store, project_id, candidate.period_result)
        entry = _build_entry(ledger, project_id, candidate, result_name, proposal, request)
        source = _build_pack_source(store, ledger, prepared, entry)
        with (
            log_duration(f"Writing the pack of {project_id} {candidate.key}"),
            use_temporary_sibling(pack_directory.get_pending_path(store, "new")) as path,
        ):
            entry["digest"] = pack_writer.write_verified_pack(path, store, source, workspace)
            pending_path = pack_directory.get_pending_path(store, entry["digest"])
            if request.signing_key:
                signatures.sign_pack(path, request.signing_key, pending_path)
            replace_file_durably(path, pending_path)
        return chain_entry(entry, ledger.head_hash)

    with pack_writer.open_workspace() as workspace:
        entries = claim_rules.claim_periods(prepared.ledger, project_id, prepared.earned_periods, build_entry_with_pack)
    file_inventory.verify_files_unchanged(prepared.files)
    for entry in entries:
        if request.signing_key and entry in prepared.ledger.entries:
            signatures.sign_pack(pack_directory.get_pack_path(store, entry), request.signing_key)
    return entries


def _build_entry(
    ledger: Ledger,
    project_id: str,
    candidate: IssueCandidate,
    result_name: str,
    proposal: IssuanceProposal,
    request: IssueRequest,
) -> LedgerEntry:
    subject = EntrySubject(project_id, candidate.key, summarize_result(candidate.period_result, result_name))
    attribution = Attribution(
        str(dt.datetime.now(dt.UTC).date()), request.acceptance_reasons.accepted_by, request.reason
    )
    entry = entry_builders.build_issuance_entry(ledger, subject, proposal, candidate.review.accepted, attribution)
    validate_entry(entry)
    return entry


def _build_pack_source(
    store: ObjectStore, ledger: Ledger, prepared: PreparedIssue, entry: LedgerEntry
) -> pack_writer.PackSource:
    period = get_covered_range(entry)
    return pack_writer.PackSource(
        period_result=prepared.candidates[period].period_result,
        entry=entry,
        files=prepared.files,
        calculation=project_task.read_cached_calculation(store, prepared.project_id, prepared.fingerprint),
        deficit_as_issued_tco2e=_get_issued_deficit(store, ledger, prepared.project_id, period),
        superseded=_list_superseded_digests(ledger, entry),
    )


def _list_superseded_digests(ledger: Ledger, new_entry: LedgerEntry) -> list[str]:
    """Return the digests of the packs that share days with `new_entry`, and are not active once it is added."""
    active_hashes = {entry["hash"] for entry in ledger.active_entries} - {new_entry["replaces"]}
    return [
        entry["digest"]
        for entry in ledger.entries
        if entry["kind"] == "issuance"
        and entry["hash"] not in active_hashes
        and get_covered_range(entry).overlaps_range(get_covered_range(new_entry))
    ]


def _get_issued_deficit(store: ObjectStore, ledger: Ledger, project_id: str, period: DateRange) -> float | None:
    """Return the deficit carried forward by the issuance that ends on the day before `period`, if there is one."""
    for entry in ledger.get_project_entries(project_id):
        if entry["kind"] == "issuance" and get_covered_range(entry).end + ONE_DAY == period.start:
            period_result = issued_results.load_issued_result(store, entry)
            if period_result:
                return list_subperiods(period_result)[-1]["figures"]["deficit_out_tco2e"]["value"]
    return None


def _read_reusable_reports(store: ObjectStore, entry: LedgerEntry, prepared: PreparedIssue) -> dict[str, bytes] | None:
    """Return the reports in a new pack, or None if they link to evidence, whose paths differ inside a pack."""
    period_result = prepared.candidates[get_covered_range(entry)].period_result
    if entry in prepared.ledger.entries or any(
        subperiod["details"].get("evidence") for subperiod in list_subperiods(period_result)
    ):
        return None
    with zipfile.ZipFile(pack_directory.get_pack_path(store, entry)) as pack:
        return {
            member_name.removeprefix("reports/"): pack.read(member_name)
            for member_name in pack.namelist()
            if member_name.startswith("reports/")
        }


def _reject_key_in_inputs(signing_key: Path | None, files: Sequence[InputFile]) -> None:
    if signing_key is None:
        return
    for file in files:
        if (
            not file.problem
            and file.size_bytes == signing_key.stat().st_size
            and filecmp.cmp(signing_key, file.path, shallow=False)
        ):
            raise UsageError(
                f"The signing key is among the project's files, as {file.name}, and would be packed. Move it out."
            )


def _build_issue_result(
    store: ObjectStore, prepared: PreparedIssue, entries: Sequence[LedgerEntry], warnings: Sequence[str]
) -> IssueResult:
    results = []
    for entry in entries:
        candidate = prepared.candidates[get_covered_range(entry)]
        result = IssueResult(
            pack=pack_directory.get_pack_path(store, entry),
            digest=entry["digest"],
            revision=entry["revision"],
            credits=sum_entry_quantity(entry),
            new=entry not in prepared.ledger.entries,
            key=entry["key"],
            withheld_credits=quantities.sum_withheld_credits(entry["parts"]),
            accepted=entry["acceptances"],
            debt=quantities.explain_deductions(entry["parts"], entry["debts"], entry["debt_paid_before"]),
            unaccepted=candidate.review.unaccepted,
        )
        if not result.new:
            positions = prepared.ledger.compute_balance(prepared.project_id).positions
            at_risk_credits = sum(position.at_risk for position in positions if position.claim.entry == entry)
            result = dataclasses.replace(result, at_risk_credits=at_risk_credits, unaccepted=())
        results.append(result)
    return dataclasses.replace(results[-1], before=results[:-1], warnings=[*prepared.warnings, *warnings])
