"""Synchronization of OUT/issued with the ledger.

A pack stays in the pending directory until its entry is written, so every visible pack has a ledger entry.
"""

import os
from collections.abc import Sequence
from pathlib import Path

from kilnledger.pipelines.storage.entry_schema import LedgerEntry
from kilnledger.pipelines.storage.object_store import ObjectStore, replace_file_durably, write_file_atomically

SIGNATURE_SUFFIX = ".sig"


def get_pack_path(store: ObjectStore, entry: LedgerEntry) -> Path:
    """Return the final path of the pack of `entry`. The name is UTF-8 on disk in any locale."""
    return store.output_directory / os.fsdecode(entry["pack"].encode(errors="surrogateescape"))


def list_pack_files(output_directory: Path) -> list[Path]:
    """Return the files in OUT/issued whose names match the pack pattern."""
    candidates = output_directory.glob("issued/*/*/*-r[0-9]*.zip")
    return sorted(path for path in candidates if path.stem.rpartition("-r")[2].isdecimal())


def get_pending_path(store: ObjectStore, pack_digest: str) -> Path:
    """Return the path of the pack with `pack_digest` while it awaits its ledger entry."""
    return store.root / "pending" / f"{pack_digest}.zip"


def get_signature_path(pack_path: Path) -> Path:
    """Return the path of the detached signature of `pack_path`."""
    return pack_path.with_name(pack_path.name + SIGNATURE_SUFFIX)


def mark_pending(store: ObjectStore, entries: Sequence[LedgerEntry]) -> None:
    """Record that this output is about to commit `entries`, so that the next command can finish the commit."""
    for entry in entries:
        write_file_atomically(store.root / "pending" / f"{entry['hash']}.entry", b"", durable=True)


def list_pending_hashes(store: ObjectStore) -> set[str]:
    """Return the hashes that `mark_pending` recorded and `promote_pending_packs` has not cleared."""
    return {path.stem for path in store.root.glob("pending/*.entry")}


def has_pending_packs(store: ObjectStore) -> bool:
    """Return whether the pending directory holds any file."""
    return any(store.root.glob("pending/*"))


def promote_pending_packs(store: ObjectStore, entries: Sequence[LedgerEntry]) -> None:
    """Move each pending pack that has an entry into OUT/issued, and delete the rest. The caller must hold the lock."""
    if not has_pending_packs(store):
        return
    for entry in (entry for entry in entries if entry["kind"] == "issuance"):
        pending_path, target = get_pending_path(store, entry["digest"]), get_pack_path(store, entry)
        for source, path in ((get_signature_path(pending_path), get_signature_path(target)), (pending_path, target)):
            if source.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                replace_file_durably(source, path)
    for orphan_path in store.root.glob("pending/*"):
        orphan_path.unlink()
