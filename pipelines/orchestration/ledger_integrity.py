"""Integrity audit of an output's ledger: its entries are unmodified, match the portfolio's replica, and have packs.

While any trace of an issuance is unaccounted for, the audit fails and no day is issued. A trace is a line in any
version of the ledger's file, a hash that any file names, or a pack. It is accounted for once the output's ledger holds
its entry and no other entry contradicts it, or once `restore` has stored a resolution for it.
"""

import contextlib
import functools
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from kilnledger.pipelines.config.file_inventory import hash_file
from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.ledger.conflicts import find_conflicts
from kilnledger.pipelines.ledger.entry_status import build_claims
from kilnledger.pipelines.storage import issued_results, pack_directory
from kilnledger.pipelines.storage.entry_schema import LedgerEntry
from kilnledger.pipelines.storage.ledger_replica import CorruptLine, LedgerReplica, ParsedLedger, Weighing
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.published_state import LedgerCheck, State
from kilnledger.pipelines.text import format_count, format_truncated_list

MAX_LISTED_FAULTS = 10


@dataclass(frozen=True)
class LedgerAudit:
    """The result of auditing both replicas of the ledger."""

    output_directory: Path
    entries: list[LedgerEntry]
    """Every valid entry of any replica."""
    unrestored_entries: list[LedgerEntry]
    """The entries that the output's own replica lacks."""
    corrupt_lines: list[CorruptLine]
    missing_hashes: list[str]
    """The hashes that an entry, a file name or an earlier run refers to, and that no replica has."""
    orphan_packs: list[Path]
    """The packs in OUT/issued that have no entry."""
    entries_without_pack: list[LedgerEntry]
    entries_without_result: list[LedgerEntry]
    result_names: dict[str, str]
    conflicts: list[str]
    """One message for each pair of entries that contradict each other."""
    duplicate_hashes: list[str]
    """The later of each two active entries for the same days of one plant."""
    has_intact_replica: bool
    """Whether some version of the ledger's file has entries and no corrupt line."""

    @property
    def is_complete(self) -> bool:
        """Whether every issuance is known, and none is disputed."""
        return not (self.corrupt_lines or self.missing_hashes or self.orphan_packs or self.conflicts)

    @property
    def faults(self) -> list[str]:
        """A message for each storage fault and each conflict."""
        return [*self.storage_faults, *self.conflicts]

    @property
    def storage_faults(self) -> list[str]:
        """The faults that `restore` repairs."""
        faults = [f"{line.path} line {line.line_number} has been edited, or is damaged." for line in self.corrupt_lines]
        if self.missing_hashes:
            faults.append(f"The ledger is missing {_format_entry_count(len(self.missing_hashes))} that it once had.")
        if self.unrestored_entries:
            entry_names = format_truncated_list(
                dict.fromkeys(f"{entry['project_id']} {entry['key']}" for entry in self.unrestored_entries)
            )
            faults.append(
                f"The portfolio remembers {_format_entry_count(len(self.unrestored_entries))} "
                f"that {self.output_directory} lacks: {entry_names}."
            )
        faults += [f"{pack} has no entry in the ledger. Keep the file." for pack in self.orphan_packs]
        faults += [
            f"The pack {self.output_directory / entry['pack']} is missing or damaged."
            for entry in self.entries_without_pack
        ]
        faults += [
            f"The stored figures of {entry['project_id']} {entry['key']}, as issued, are missing."
            for entry in self.entries_without_result
        ]
        return faults

    def to_ledger_check(self) -> LedgerCheck:
        """Return the audit in the form that state.json stores."""
        return LedgerCheck(
            expected=[*(entry["hash"] for entry in self.entries), *self.missing_hashes],
            unrestored=self.unrestored_entries,
            records=self.result_names,
            faults=self.faults,
            is_complete=self.is_complete,
            duplicates=self.duplicate_hashes,
        )

    def raise_on_faults(self, *, allow_conflicts: bool = False) -> None:
        """Raise KilnledgerError on any fault. `allow_conflicts` is for the commands that resolve a conflict."""
        if self.storage_faults or (self.conflicts and not allow_conflicts):
            raise KilnledgerError(format_audit_failure(self.faults))


def audit_ledger(portfolio: Portfolio, state: State, *, verify_digests: bool = True) -> LedgerAudit:
    """Audit the ledger without changing it.

    Unless `verify_digests` is set, packs are only opened, which detects a missing or truncated one.
    """
    store = ObjectStore(portfolio.output_directory)
    replicas = list_replicas(portfolio)
    # Traces are written after their entries, so reading them first shows none as lost during a concurrent `issue`.
    packs = [pack for replica in replicas for pack in pack_directory.list_pack_files(replica.root.parent)]
    traced_hashes = {entry_hash for replica in replicas for entry_hash in replica.list_traced_hashes()}
    output_lines = LedgerReplica(store.output_directory).read_entries(state.unwritten)
    versions = [output_lines, *_read_other_versions(portfolio, replicas)]
    by_hash: dict[str, LedgerEntry] = {}
    for version in versions:
        for entry in version.entries:
            by_hash.setdefault(entry["hash"], entry)
    entries = list(by_hash.values())
    lost_hashes = LedgerReplica(store.output_directory).read_lost_hashes()
    accounted_for = {*by_hash, *lost_hashes, *_list_resolved_hashes(replicas, entries)}
    known_packs = {pack_directory.get_pack_path(store, entry).parts[-3:] for entry in entries if entry["pack"]}
    entries_with_pack = [
        entry for entry in output_lines.entries if entry["kind"] == "issuance" and entry["digest"] not in lost_hashes
    ]
    active_claims = build_claims(entries)
    result_names = {}
    for issuance_hash, claim in active_claims.items():
        name = issued_results.get_issued_result_name(store, claim.entry)
        if name:
            result_names[issuance_hash] = name
    read_cached_weighings = functools.cache(functools.partial(read_replicated_weighings, replicas))
    conflicts = find_conflicts(entries, lambda entry: read_cached_weighings(entry["hash"]))
    return LedgerAudit(
        output_directory=store.output_directory,
        entries=entries,
        unrestored_entries=entries[len(output_lines.entries) :],
        corrupt_lines=list(dict.fromkeys(line for version in versions for line in version.corrupt_lines)),
        missing_hashes=sorted((traced_hashes | _list_referenced_hashes(store, state, entries)) - accounted_for),
        orphan_packs=[pack for pack in packs if pack.parts[-3:] not in known_packs],
        entries_without_pack=[
            entry for entry in entries_with_pack if not has_valid_pack(store, entry, verify_digests=verify_digests)
        ],
        entries_without_result=[
            entry for entry in entries_with_pack if entry["hash"] in active_claims.keys() - result_names.keys()
        ],
        result_names=result_names,
        conflicts=conflicts.messages,
        duplicate_hashes=conflicts.duplicate_hashes,
        has_intact_replica=any(version.entries and not version.corrupt_lines for version in versions),
    )


def list_replicas(portfolio: Portfolio) -> list[LedgerReplica]:
    """Return the ledger directories of the output, the portfolio and the portfolio's default output, each once."""
    by_resolved_path: dict[Path, LedgerReplica] = {}
    for directory in (portfolio.output_directory, portfolio.root, Portfolio.from_path(portfolio.root).output_directory):
        by_resolved_path.setdefault(directory.resolve(), LedgerReplica(directory))
    return list(by_resolved_path.values())


def read_replicated_weighings(replicas: Sequence[LedgerReplica], entry_hash: str) -> list[Weighing] | None:
    """Return the weighings for `entry_hash` from the first of `replicas` that has them."""
    for replica in replicas:
        weighings = replica.read_weighings(entry_hash)
        if weighings is not None:
            return weighings
    return None


def format_audit_failure(faults: Sequence[str]) -> str:
    """Format `faults` as an error message with the remedy."""
    fault_lines = "".join(f"\n  {fault}" for fault in faults[:MAX_LISTED_FAULTS])
    overflow_line = ""
    if len(faults) > MAX_LISTED_FAULTS:
        overflow_line = f"\n  And {len(faults) - MAX_LISTED_FAULTS} more."
    return (
        f"The ledger fails its audit.{fault_lines}{overflow_line}\n"
        "Unless a fault names another command, run `kilnledger restore PORTFOLIO [PACK]...` "
        "for this output directory, with any copies of the packs that you have. Nothing is "
        "issued or pruned until the audit passes."
    )


def has_valid_pack(store: ObjectStore, entry: LedgerEntry, *, verify_digests: bool = True) -> bool:
    """Return whether the pack of `entry` is in OUT/issued or in the pending directory."""
    for path in (pack_directory.get_pending_path(store, entry["digest"]), pack_directory.get_pack_path(store, entry)):
        try:
            if verify_digests and hash_file(path) == entry["digest"]:
                return True
            if not verify_digests and zipfile.is_zipfile(path):
                return True
        except FileNotFoundError:
            continue
    return False


def _read_other_versions(portfolio: Portfolio, replicas: Sequence[LedgerReplica]) -> list[ParsedLedger]:
    """Return the lines of every version of the ledger's file, except the output's own entries.jsonl."""
    versions = [replica.read_entries() for replica in replicas[1:]]
    versions.append(ParsedLedger(entries=list(_load_unmigrated_entries(portfolio))))
    for replica in replicas:
        versions += replica.read_conflict_copies().values()
    return versions


def _load_unmigrated_entries(portfolio: Portfolio) -> Sequence[LedgerEntry]:
    """Return the entries that an earlier release kept only in the default output directory's state."""
    default_directory = Portfolio.from_path(portfolio.root).output_directory
    if default_directory.resolve() == portfolio.output_directory.resolve():
        return ()
    with contextlib.suppress(KilnledgerError, OSError):
        return State.load(ObjectStore(default_directory)).unwritten
    return ()


def _list_referenced_hashes(store: ObjectStore, state: State, entries: Sequence[LedgerEntry]) -> set[str]:
    """Return every referenced entry hash. A hash chain cannot detect its truncation, but the state and run logs can."""
    referenced: set[str | None] = set(state.ledger_check["expected"])
    referenced.update(run_log["ledger"][1] for run_log in state.iter_latest_run_logs(store) if "ledger" in run_log)
    for entry in entries:
        referenced.update([entry["previous"], entry["replaces"]])
        if "registry" in entry:
            referenced.update([entry["registry"]["answers"], entry["registry"]["corrects"]])
    return {entry_hash for entry_hash in referenced if entry_hash}


def _list_resolved_hashes(replicas: Sequence[LedgerReplica], entries: Sequence[LedgerEntry]) -> set[str]:
    """Return the hashes of the lost entries whose loss was accepted, or whose replacement is accounted for."""
    resolutions = [item for replica in replicas for item in replica.read_resolutions().items()]
    resolved = {entry["hash"] for entry in entries}
    while True:
        newly_resolved = {
            entry_hash
            for entry_hash, resolution in resolutions
            if entry_hash not in resolved and (resolution["reason"] or resolution["replaced_by"] in resolved)
        }
        if not newly_resolved:
            return resolved
        resolved |= newly_resolved


def _format_entry_count(entry_count: int) -> str:
    return format_count(entry_count, "entry", "entries")
