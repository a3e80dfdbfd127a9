"""Entries that contradict each other: each was valid in its own replica, and a merge joined the replicas."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from kilnledger.pipelines.ledger import entry_status, weighing_similarity
from kilnledger.pipelines.storage.entry_schema import LedgerEntry, get_covered_range, sum_entry_quantity
from kilnledger.pipelines.storage.ledger_replica import Weighing
from kilnledger.pipelines.text import normalize_name

type WeighingsReader = Callable[[LedgerEntry], Sequence[Weighing] | None]


@dataclass(frozen=True)
class Conflicts:
    """The contradictions in a ledger."""

    messages: list[str]
    """One message for each conflict, with the command that resolves it."""
    duplicate_hashes: list[str]
    """The later of each two active entries for the same days of one plant. No sum counts them."""


def find_conflicts(ledger_entries: Sequence[LedgerEntry], read_weighings: WeighingsReader) -> Conflicts:
    """Return the conflicts in `ledger_entries`."""
    overlaps = [*find_overlaps(ledger_entries), *_find_overlaps_by_weighings(ledger_entries, read_weighings)]
    messages = []
    for first, second in overlaps:
        messages.append(
            f"{_describe_entry(first)} and {_describe_entry(second)} are both active for the same days of one plant. "
            f"Cancel the wrong one: `kilnledger withdraw PORTFOLIO {second['project_id']} {second['key']} "
            "--entry HASH --reason TEXT`."
        )
    for response in entry_status.find_orphaned_responses(ledger_entries):
        messages.append(
            f"{_describe_entry(response)} answers a claim that another copy of the ledger withdrew or lost. "
            f"{_describe_record_command(response)}"
        )
    for revision in entry_status.find_disputed_revisions(ledger_entries):
        messages.append(
            f"{_describe_entry(revision)} claims less than the registry had issued for these days, so it does not "
            f"apply. {_describe_record_command(revision)}"
        )
    latest_responses = entry_status.index_registry_responses(ledger_entries)
    for response in entry_status.list_active_responses(ledger_entries):
        latest = latest_responses[str(entry_status.get_answered_hash(response))]
        if response["registry"]["quantity"] != latest["registry"]["quantity"]:
            messages.append(
                f"{_describe_entry(response)} and {_describe_entry(latest)} answer the same claim. "
                f"{_describe_record_command(response)}"
            )
    return Conflicts(messages, sorted({second["hash"] for _, second in overlaps}))


def find_overlaps(ledger_entries: Sequence[LedgerEntry]) -> list[tuple[LedgerEntry, LedgerEntry]]:
    """Return the pairs of active entries that share a day, and a project name or a registry reference."""
    by_identifier: dict[tuple[str, str], list[LedgerEntry]] = defaultdict(list)
    pairs = {}
    for entry in entry_status.list_active_entries(ledger_entries):
        for identifier in _list_plant_identifiers(entry):
            for earlier in by_identifier[identifier]:
                # Format 1 could issue a day twice within one ledger. The plant's balance carries that as a debt.
                is_debt = "format" not in earlier and "format" not in entry
                if get_covered_range(earlier).overlaps_range(get_covered_range(entry)) and not is_debt:
                    pairs[earlier["hash"], entry["hash"]] = (earlier, entry)
            by_identifier[identifier].append(entry)
    return list(pairs.values())


def list_countable_entries(
    ledger_entries: Sequence[LedgerEntry], duplicate_hashes: Collection[str]
) -> list[LedgerEntry]:
    """Return the active entries, less the `duplicate_hashes` that the audit found."""
    active_entries = entry_status.list_active_entries(ledger_entries)
    return [entry for entry in active_entries if entry["hash"] not in duplicate_hashes]


def list_overridden_hashes(ledger_entries: Sequence[LedgerEntry], record: LedgerEntry) -> list[str]:
    """Return the hashes of the entries that the new `record` overrides, as the latest statement about its days."""
    answered_hash = entry_status.get_answered_hash(record)
    by_hash = {entry["hash"]: entry for entry in ledger_entries}
    claim_hashes = {answered_hash}
    overridden = []
    for disputed in entry_status.find_disputed_revisions(ledger_entries):
        if answered_hash in {revision["hash"] for revision in entry_status.iter_revisions(disputed, by_hash)}:
            overridden.append(disputed)
            claim_hashes.add(disputed["hash"])
    for response in entry_status.list_active_responses(ledger_entries):
        if entry_status.get_answered_hash(response) in claim_hashes:
            overridden.append(response)
    for response in entry_status.find_orphaned_responses(ledger_entries):
        if (response["project_id"], get_covered_range(response)) == (record["project_id"], get_covered_range(record)):
            overridden += entry_status.find_disputed_withdrawals(ledger_entries, [response]) or [response]
    return sorted({entry["hash"] for entry in overridden if entry["hash"] != record["registry"]["corrects"]})


def _list_plant_identifiers(entry: LedgerEntry) -> list[tuple[str, str]]:
    identifiers = {("name", name) for name in (entry["project_id"], *entry["summary"]["renamed_from"])}
    reference = normalize_name(entry["summary"]["reference"] or "")
    if reference:
        identifiers.add(("reference", reference))
    return sorted(identifiers)


def _find_overlaps_by_weighings(
    ledger_entries: Sequence[LedgerEntry], read_weighings: WeighingsReader
) -> list[tuple[LedgerEntry, LedgerEntry]]:
    """Compare only across branches of the hash chain, because `issue` compared each entry with its ancestors."""
    branch_by_hash = _assign_branches(ledger_entries)
    if len(set(branch_by_hash.values())) < 2:
        return []
    pairs = []
    for first, second in itertools.combinations(entry_status.list_active_entries(ledger_entries), 2):
        if branch_by_hash[first["hash"]] == branch_by_hash[second["hash"]] or not get_covered_range(
            first
        ).overlaps_range(get_covered_range(second)):
            continue
        if not set(_list_plant_identifiers(first)).isdisjoint(_list_plant_identifiers(second)):
            continue
        first_rows = _select_rows_within(read_weighings(first), second)
        second_rows = _select_rows_within(read_weighings(second), first)
        if weighing_similarity.is_same_plant(first_rows, second_rows):
            pairs.append((first, second))
    return pairs


def _assign_branches(ledger_entries: Sequence[LedgerEntry]) -> dict[str, str]:
    """Return a branch id for each entry's hash. An entry continues its parent's branch if it is the first child."""
    branch_by_hash: dict[str, str] = {}
    continued = set()
    for entry in ledger_entries:
        parent = entry["previous"]
        if parent in branch_by_hash and parent not in continued:
            branch_by_hash[entry["hash"]] = branch_by_hash[parent]
            continued.add(parent)
        else:
            branch_by_hash[entry["hash"]] = entry["hash"]
    return branch_by_hash


def _select_rows_within(weighings: Sequence[Weighing] | None, entry: LedgerEntry) -> list[Weighing]:
    return [row for row in weighings or () if entry["first_day"] <= row.date <= entry["last_day"]]


def _describe_entry(entry: LedgerEntry) -> str:
    credits = sum_entry_quantity(entry)
    if "registry" in entry:
        credits = entry["registry"]["quantity"]
    return (
        f"{entry['project_id']} {entry['key']} ({entry['kind']} of {entry['issued_on']}, {credits:,} credits, "
        f"entry {entry['hash'][:12]})"
    )


def _describe_record_command(entry: LedgerEntry) -> str:
    return (
        f"Enter the registry's total, or 0 if it issued nothing: `kilnledger record PORTFOLIO {entry['project_id']} "
        f"{entry['key']} --quantity N`."
    )
