"""Construction of the entries that `issue`, `record` and `withdraw` append.

Each is hash-chained once it is complete.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.ledger import claim_rules, conflicts, entry_status
from kilnledger.pipelines.ledger.claim_rules import IssuanceProposal
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.ledger.quantities import build_unlevied_subperiod
from kilnledger.pipelines.storage.entry_schema import (
    LedgerEntry,
    RegistryRecord,
    chain_entry,
    get_covered_range,
    sum_entry_quantity,
)
from kilnledger.pipelines.storage.format_version import FORMAT
from kilnledger.pipelines.storage.result_summaries import ResultSummary
from kilnledger.pipelines.text import slugify
from kilnledger.validation.schemas.results.issuance_rows import Acceptance


@dataclass(frozen=True)
class Attribution:
    """The date, author and reason of an entry."""

    entry_date: str
    author: str | None = None
    reason: str | None = None


@dataclass(frozen=True)
class EntrySubject:
    """The project and period that an entry covers."""

    project_id: str
    key: str
    summary: ResultSummary


def build_issuance_entry(
    ledger: Ledger,
    subject: EntrySubject,
    proposal: IssuanceProposal,
    acceptances: Sequence[Acceptance],
    attribution: Attribution,
) -> LedgerEntry:
    """Build an issuance entry. The caller adds the pack's digest and then chains it."""
    project_id, key, replaced = subject.project_id, subject.key, proposal.replaced_entry
    same_key_entries = [entry for entry in ledger.entries if (entry["project_id"], entry["key"]) == (project_id, key)]
    entry = _create_base_entry(ledger, subject, attribution)
    entry["revision"] = 1 + max((other["revision"] for other in (*same_key_entries, replaced) if other), default=0)
    entry["accepted"] = {acceptance["code"]: acceptance["reason"] for acceptance in acceptances}
    entry["acceptances"] = list(acceptances)
    entry["parts"], entry["earlier"] = proposal.subperiods, proposal.prior_issuances
    entry["debts"], entry["debt_paid_before"] = proposal.debts, proposal.debt_paid_before
    entry["replaces"] = replaced["hash"] if replaced else None
    entry["pack"] = build_pack_path(project_id, key, entry["revision"])
    return entry


def build_pack_path(project_id: str, key: str, revision: int) -> str:
    """Return the path of a pack, relative to the output directory."""
    return f"issued/{project_id}/{key}/{slugify(project_id).replace('_', '-') or 'project'}-{key}-r{revision}.zip"


def build_history_entry(
    ledger: Ledger, subject: EntrySubject, registry_quantity: int, serials: str | None, attribution: Attribution
) -> LedgerEntry:
    """Build the record of what a registry issued for days that kilnledger has not issued."""
    date_range = get_covered_range(subject.summary)
    for other in ledger.find_overlapping_entries(subject.project_id, date_range):
        raise KilnledgerError(
            f"{subject.project_id} cannot be recorded for {date_range}, since no day is issued twice. "
            f"{claim_rules.describe_overlap(ledger, subject.project_id, other)}"
        )
    entry = _create_base_entry(ledger, subject, attribution)
    entry["kind"] = "record"
    entry["parts"] = [build_unlevied_subperiod(entry, quantity=registry_quantity, change=registry_quantity)]
    entry["registry"] = RegistryRecord(quantity=registry_quantity, serials=serials, answers=None, corrects=None)
    return _chain_record(ledger, entry)


def build_response_entry(
    ledger: Ledger, active_entry: LedgerEntry, registry_quantity: int, serials: str | None, attribution: Attribution
) -> LedgerEntry:
    """Build a record for the days of `active_entry`: a response to an issuance, or a correction of history."""
    registry = RegistryRecord(quantity=registry_quantity, serials=serials, answers=None, corrects=None)
    if active_entry["kind"] == "issuance":
        quantity = change = 0
        registry["answers"] = active_entry["hash"]
        previous_response = entry_status.index_registry_responses(ledger.entries).get(active_entry["hash"])
        if previous_response:
            registry["corrects"] = previous_response["hash"]
    else:
        quantity, change = registry_quantity, registry_quantity - sum_entry_quantity(active_entry)
        registry["corrects"] = active_entry["hash"]
    entry = _create_related_entry(ledger, active_entry, attribution)
    entry["kind"], entry["pack"], entry["digest"] = "record", "", ""
    entry["parts"] = [build_unlevied_subperiod(active_entry, quantity, change)]
    entry["registry"] = registry
    return _chain_record(ledger, entry)


def _chain_record(ledger: Ledger, record: LedgerEntry) -> LedgerEntry:
    overridden = conflicts.list_overridden_hashes(ledger.entries, record)
    if overridden:
        record["overrides"] = overridden
    return chain_entry(record, ledger.head_hash)


def select_entry_to_cancel(ledger: Ledger, active_entry: LedgerEntry) -> LedgerEntry:
    """Return the latest registry record for the days of `active_entry`, or else `active_entry` itself."""
    responses = entry_status.index_registry_responses(ledger.entries)
    by_hash = {entry["hash"]: entry for entry in ledger.entries}
    # After a merge, two revisions may replace the same one. Its response stays with the remaining revision.
    others = (entry for entry in ledger.active_entries if entry["hash"] != active_entry["hash"])
    shared_hashes = {revision["hash"] for other in others for revision in entry_status.iter_revisions(other, by_hash)}
    for revision in entry_status.iter_revisions(active_entry, by_hash):
        if revision["hash"] in shared_hashes:
            break
        response = responses.get(revision["hash"])
        # The rejection of an earlier revision no longer affects these days.
        if response and (revision is active_entry or response["registry"]["quantity"]):
            return response
    return active_entry


def build_withdrawal_entry(ledger: Ledger, cancelled_entry: LedgerEntry, attribution: Attribution) -> LedgerEntry:
    """Build the entry that cancels `cancelled_entry`."""
    entry = _create_related_entry(ledger, cancelled_entry, attribution)
    entry["kind"], entry["replaces"] = "withdrawal", cancelled_entry["hash"]
    for subperiod in cancelled_entry["parts"]:
        reversed_quantity = subperiod["quantity"]
        if cancelled_entry["kind"] == "record":
            reversed_quantity = subperiod["change"]
        entry["parts"].append(build_unlevied_subperiod(subperiod, quantity=0, change=-reversed_quantity))
    return chain_entry(entry, ledger.head_hash)


def _create_related_entry(ledger: Ledger, other: LedgerEntry, attribution: Attribution) -> LedgerEntry:
    """Create an entry for the same days as `other`."""
    entry = _create_base_entry(ledger, EntrySubject(other["project_id"], other["key"], other["summary"]), attribution)
    entry["plant"], entry["revision"] = other["plant"], other["revision"]
    entry["pack"], entry["digest"] = other["pack"], other["digest"]
    return entry


def _create_base_entry(ledger: Ledger, subject: EntrySubject, attribution: Attribution) -> LedgerEntry:
    project_entries = ledger.get_project_entries(subject.project_id)
    return LedgerEntry(
        kind="issuance",
        project_id=subject.project_id,
        plant=project_entries[0]["plant"] if project_entries else subject.project_id,
        key=subject.key,
        year=subject.summary["parts"][0]["year"],
        first_day=str(subject.summary["first_day"]),
        last_day=str(subject.summary["last_day"]),
        revision=0,
        issued_on=attribution.entry_date,
        by=attribution.author,
        reason=attribution.reason,
        accepted={},
        acceptances=[],
        parts=[],
        debts=[],
        debt_paid_before=0,
        earlier=[],
        pack="",
        digest="",
        summary=subject.summary,
        replaces=None,
        previous="",
        hash="",
        format=FORMAT,
    )
