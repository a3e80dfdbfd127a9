"""The `restore` transaction, which rebuilds an output's ledger and issued years from replicas and packs."""

import contextlib
import itertools
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from kilnledger.pipelines.audit import result_extraction
from kilnledger.pipelines.audit.pack_archive import PackError
from kilnledger.pipelines.config.file_inventory import hash_file
from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.errors import KilnledgerError, UsageError
from kilnledger.pipelines.issuance import lost_entries, pack_entries
from kilnledger.pipelines.issuance.transactions import LedgerTransaction, open_ledger_transaction
from kilnledger.pipelines.ledger import entry_status
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.orchestration import ledger_integrity
from kilnledger.pipelines.orchestration.ledger_integrity import LedgerAudit
from kilnledger.pipelines.storage import issued_results, pack_directory
from kilnledger.pipelines.storage.entry_schema import LedgerEntry
from kilnledger.pipelines.storage.ledger_replica import LedgerReplica, Resolution
from kilnledger.pipelines.storage.object_store import ObjectStore, replace_file_durably, use_temporary_sibling

_PARTIAL_RESTORE_WARNING = (
    "The ledger once had entries that neither copy has now. A pack brings back its issuance, but not a withdrawal or "
    "a registry's record. Compare `kilnledger ledger` with the registry, and enter what is missing with "
    "`kilnledger record` or `kilnledger withdraw`."
)


@dataclass(frozen=True)
class RestoreResult:
    """The result of `restore`."""

    entries: int
    """The number of entries that the output's ledger lacked."""
    packs: int
    """The number of packs that were copied to OUT/issued."""
    lost: Sequence[Path]
    """The packs that are still missing. Their issuances remain active."""
    warnings: Sequence[str] = ()


def restore_ledger(portfolio: Portfolio, pack_paths: Sequence[Path], loss_reason: str | None = None) -> RestoreResult:
    """Restore from every replica and from `pack_paths`. Raise if a trace of a lost entry is unaccounted for.

    With `loss_reason`, such traces are resolved as lost, and their days can be issued again.
    """
    if loss_reason is not None and not loss_reason.strip():
        raise UsageError("--accept-loss requires a reason, which is stored beside the ledger.")
    packs = {hash_file(path): path for path in _expand_pack_paths(pack_paths)}
    with open_ledger_transaction(portfolio, "restore", "Nothing was restored.", require_audit=False) as transaction:
        store = transaction.store.ensure_initialized()
        if transaction.state.unwritten:
            transaction.commit_outcomes()
        audit = ledger_integrity.audit_ledger(portfolio, transaction.state)
        if not (audit.entries or audit.faults or packs):
            return RestoreResult(0, 0, [])
        readable_orphans, unreadable_orphans = _read_orphan_packs(transaction, audit)
        packs = readable_orphans | packs
        rebuilt_entries = pack_entries.rebuild_entries_from_packs(transaction, audit.entries, packs)
        ledger_entries = [*audit.entries, *rebuilt_entries]
        _resolve_traces(transaction, audit, rebuilt_entries, unreadable_orphans, loss_reason)
        _rewrite_corrupt_replicas(transaction, audit, ledger_entries)
        issuances = [entry for entry in ledger_entries if entry["kind"] == "issuance"]
        restored_pack_count = sum(_restore_pack(store, entry, packs, issuances) for entry in issuances)
        entries_without_pack = [entry for entry in issuances if not ledger_integrity.has_valid_pack(store, entry)]
        _restore_results(transaction, ledger_entries, entries_without_pack)
        _record_lost_packs(transaction, audit, entries_without_pack)
        if audit.missing_hashes or rebuilt_entries:
            transaction.warnings.append(_PARTIAL_RESTORE_WARNING)
        transaction.commit_entries(ledger_entries, "The ledger was restored.")
        ledger = Ledger.from_state(transaction.state)
        transaction.warnings += transaction.state.ledger_check["faults"]
        transaction.refresh_outputs(
            (),
            {(ledger.get_display_project(claim.entry), claim.entry["key"]): None for claim in ledger.claims.values()},
        )
    lost_packs = [pack_directory.get_pack_path(store, entry) for entry in entries_without_pack]
    return RestoreResult(
        len(audit.unrestored_entries) + len(rebuilt_entries), restored_pack_count, lost_packs, transaction.warnings
    )


def _expand_pack_paths(pack_paths: Sequence[Path]) -> list[Path]:
    files = []
    for path in pack_paths:
        if not path.exists():
            raise UsageError(f"There is no pack {path}. Nothing was restored.")
        files += sorted(path.rglob("*-r[0-9]*.zip")) if path.is_dir() else [path]
    return files


def _read_orphan_packs(transaction: LedgerTransaction, audit: LedgerAudit) -> tuple[dict[str, Path], dict[Path, str]]:
    """Return the packs without an entry: the readable ones by digest, and the error of each other one by path."""
    known = {entry["digest"] for entry in audit.entries}
    readable, unreadable = {}, {}
    for path in audit.orphan_packs:
        digest = hash_file(path)
        try:
            if digest not in known:
                result_extraction.load_pack_result(path, transaction.store)
            readable[digest] = path
        except KilnledgerError as error:
            unreadable[path] = f"{path} has no entry, and cannot be read: {error}"
    return readable, unreadable


def _resolve_traces(
    transaction: LedgerTransaction,
    audit: LedgerAudit,
    rebuilt: Sequence[LedgerEntry],
    unreadable_packs: Mapping[Path, str],
    reason: str | None,
) -> None:
    """Store how each lost entry is accounted for. Dropping a trace frees its days, so that requires a `reason`."""
    matches = lost_entries.match_lost_entries(transaction, audit, rebuilt)
    rebuilt_names = {pack_directory.get_pack_path(transaction.store, entry).parts[-3:] for entry in rebuilt}
    unaccounted = [lost.format_description() for lost in matches.unmatched]
    unaccounted += lost_entries.describe_unreadable_files(audit, rebuilt)
    unaccounted += [error for path, error in unreadable_packs.items() if path.parts[-3:] not in rebuilt_names]
    if unaccounted and reason is None:
        trace_lines = "".join(f"\n  {message}" for message in unaccounted)
        raise KilnledgerError(
            f"No copy of the ledger and no pack accounts for these traces:{trace_lines}\nName the missing packs, or "
            "put entries.jsonl back from a backup. If neither exists, run `kilnledger restore PORTFOLIO [PACK]... "
            "--accept-loss REASON`, and then enter what the registry issued with `kilnledger record`."
        )
    transaction.warnings += [f"Accepted as lost: {message}" for message in unaccounted]
    resolutions = {lost.entry_hash: Resolution(replaced_by=None, reason=reason) for lost in matches.unmatched}
    for lost_hash, rebuilt_hash in matches.replacements.items():
        resolutions[lost_hash] = Resolution(replaced_by=rebuilt_hash, reason=None)
    LedgerReplica(transaction.store.output_directory).write_resolutions(resolutions)
    # A read-only portfolio gets its warning when the entries are committed.
    with contextlib.suppress(OSError):
        LedgerReplica(transaction.portfolio.root).write_resolutions(resolutions)
    for path in unreadable_packs:
        transaction.warnings.append(f"{path} is damaged, and is kept as {_quarantine_pack(path).name}.")


def _rewrite_corrupt_replicas(
    transaction: LedgerTransaction, audit: LedgerAudit, ledger_entries: Sequence[LedgerEntry]
) -> None:
    for path in dict.fromkeys(line.path for line in audit.corrupt_lines):
        backup_path = LedgerReplica(path.parent.parent).replace_corrupt_file(path, ledger_entries)
        transaction.warnings.append(
            f"{path} was damaged, and has been replaced. The damaged file is kept as {backup_path}."
        )


def _restore_pack(
    store: ObjectStore, entry: LedgerEntry, packs: Mapping[str, Path], issuances: Sequence[LedgerEntry]
) -> bool:
    """Copy the pack of `entry` and its signature from `packs` to OUT/issued if it is missing. Return whether it was."""
    source, target = packs.get(entry["digest"]), pack_directory.get_pack_path(store, entry)
    if source is None or ledger_integrity.has_valid_pack(store, entry):
        return False
    if target.exists():
        # Two disconnected outputs may have given different packs the same name.
        if hash_file(target) in {other["digest"] for other in issuances}:
            return False
        _quarantine_pack(target)
    for original, destination in (
        (pack_directory.get_signature_path(source), pack_directory.get_signature_path(target)),
        (source, target),
    ):
        if original.exists():
            with use_temporary_sibling(destination) as temporary_path:
                shutil.copyfile(original, temporary_path)
                replace_file_durably(temporary_path, destination)
    return True


def _quarantine_pack(pack: Path) -> Path:
    candidate_paths = (pack.with_name(f"{pack.name}.damaged-{number}") for number in itertools.count(1))
    return pack.rename(next(candidate_path for candidate_path in candidate_paths if not candidate_path.exists()))


def _restore_results(
    transaction: LedgerTransaction, ledger_entries: Sequence[LedgerEntry], entries_without_pack: Sequence[LedgerEntry]
) -> None:
    store = transaction.store
    for claim in entry_status.build_claims(ledger_entries).values():
        entry = claim.entry
        if issued_results.load_complete_issued_result(store, entry):
            continue
        issued_results.mark_result_unavailable(store, entry)
        if entry not in entries_without_pack:
            # The digest proves that this is the issued pack. If it cannot be read, the entry remains active.
            with contextlib.suppress(PackError):
                issued_results.restore_issued_result(
                    store,
                    entry,
                    result_extraction.load_pack_result(pack_directory.get_pack_path(store, entry), store)[1],
                )


def _record_lost_packs(
    transaction: LedgerTransaction, audit: LedgerAudit, entries_without_pack: Sequence[LedgerEntry]
) -> None:
    """Record the packs that could not be found, so that the audit stops reporting them."""
    output_replica = LedgerReplica(transaction.store.output_directory)
    digests = {entry["digest"] for entry in audit.entries}
    output_replica.write_lost_hashes(
        {*(output_replica.read_lost_hashes() - digests), *(entry["digest"] for entry in entries_without_pack)}
    )
