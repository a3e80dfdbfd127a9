"""Matching of the traces of lost entries with the entries that `restore` rebuilt from packs."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from kilnledger.pipelines.issuance import period_resolution
from kilnledger.pipelines.issuance.transactions import LedgerTransaction
from kilnledger.pipelines.ledger import weighing_similarity
from kilnledger.pipelines.orchestration import ledger_integrity
from kilnledger.pipelines.orchestration.ledger_integrity import LedgerAudit
from kilnledger.pipelines.storage.entry_schema import LedgerEntry
from kilnledger.pipelines.storage.ledger_replica import Weighing


@dataclass
class LostEntry:
    """What is known about an entry that no replica of the ledger has."""

    entry_hash: str
    weighings: Sequence[Weighing]
    corrupt_text: str = ""
    location: str = ""

    def format_description(self) -> str:
        """Return a message that helps the operator to identify the entry."""
        message = f"Entry {self.entry_hash[:12]} is lost."
        if self.location:
            message += f" {self.location} has been edited or is damaged. Undo the edit, if there was one."
        if self.weighings:
            dates = [str(row.date) for row in self.weighings]
            message += f" It covered {len(dates):,} weighings from {min(dates)} to {max(dates)}."
        return message


@dataclass
class TraceMatches:
    """The lost entries that rebuilt entries replace, and those that remain unmatched."""

    replacements: dict[str, str] = field(default_factory=dict)
    """By the hash of a lost entry, the hash of the rebuilt entry that replaces it."""
    unmatched: list[LostEntry] = field(default_factory=list)


def match_lost_entries(
    transaction: LedgerTransaction, audit: LedgerAudit, rebuilt: Sequence[LedgerEntry]
) -> TraceMatches:
    """Pair each lost entry with one of the `rebuilt` entries. A rebuilt entry replaces at most one lost entry."""
    issued_weighings = period_resolution.open_issued_weighings(transaction)
    lost_entries = _collect_lost_entries(transaction, audit)
    lost_hashes = {lost.entry_hash for lost in lost_entries}
    rebuilt_hashes = {entry["hash"] for entry in rebuilt}
    available = [entry for entry in rebuilt if entry["kind"] == "issuance" and entry["hash"] not in lost_hashes]
    matches = TraceMatches()
    # Match the most specific traces first.
    for lost in sorted(lost_entries, key=lambda lost: (not lost.corrupt_text, not lost.weighings)):
        if lost.entry_hash in rebuilt_hashes:
            continue
        candidates = [
            entry for entry in available if _is_consistent(lost, entry, issued_weighings.get_weighings(entry) or ())
        ]
        if candidates:
            available.remove(candidates[0])
            matches.replacements[lost.entry_hash] = candidates[0]["hash"]
        else:
            matches.unmatched.append(lost)
    return matches


def describe_unreadable_files(audit: LedgerAudit, rebuilt: Sequence[LedgerEntry]) -> list[str]:
    """Return a message for each file with lines that name no entry, unless an intact copy or a pack replaces it."""
    if rebuilt or audit.has_intact_replica:
        return []
    paths = (line.path for line in audit.corrupt_lines if line.recorded_hash is None and not line.is_merge_marker)
    return [f"{path} has unreadable lines, which may have been entries." for path in dict.fromkeys(paths)]


def _collect_lost_entries(transaction: LedgerTransaction, audit: LedgerAudit) -> list[LostEntry]:
    replicas = ledger_integrity.list_replicas(transaction.portfolio)
    known_hashes = {entry["hash"] for entry in audit.entries}
    lines = {line.recorded_hash: line for line in audit.corrupt_lines if line.recorded_hash}
    lost_entries = []
    for entry_hash in sorted({*audit.missing_hashes, *lines} - known_hashes):
        lost = LostEntry(entry_hash, ledger_integrity.read_replicated_weighings(replicas, entry_hash) or ())
        if entry_hash in lines:
            line = lines[entry_hash]
            lost.corrupt_text, lost.location = line.text, f"{line.path} line {line.line_number}"
        lost_entries.append(lost)
    return lost_entries


def _is_consistent(lost: LostEntry, rebuilt: LedgerEntry, rebuilt_weighings: Sequence[Weighing]) -> bool:
    """Return whether nothing that is known of `lost` contradicts its being `rebuilt`."""
    if '"kind": "record"' in lost.corrupt_text or '"kind": "withdrawal"' in lost.corrupt_text:
        return False
    # `replaces` follows the pack's digest in a line, so a line that has that key was not truncated before the digest.
    if '"replaces"' in lost.corrupt_text and f'"digest": "{rebuilt["digest"]}"' not in lost.corrupt_text:
        return False
    is_within_days = all(rebuilt["first_day"] <= str(row.date) <= rebuilt["last_day"] for row in lost.weighings)
    return is_within_days and weighing_similarity.is_related_revision(rebuilt_weighings, lost.weighings)
