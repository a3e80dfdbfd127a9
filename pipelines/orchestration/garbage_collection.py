"""Deletion of store objects that no published or issued year refers to. The history of figures and files is kept.

It writes nothing, so it works on a full disk.
"""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path
from typing import cast

from kilnledger.pipelines.config import file_inventory
from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.orchestration import ledger_integrity, project_task
from kilnledger.pipelines.storage import issued_results
from kilnledger.pipelines.storage.object_store import TEMPORARY_PREFIX, ObjectStore
from kilnledger.pipelines.storage.period_results import ProjectCalculation, list_referenced_objects
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.warehouse import atomic_update

TEMPORARY_FILE_MAX_AGE_S = 3600


def prune_store(portfolio: Portfolio, *, dry_run: bool) -> tuple[int, int]:
    """Delete unreferenced files, and return the file count and the byte count."""
    store = ObjectStore(portfolio.output_directory)
    sizes = []
    with store.acquire_lock() if store.root.exists() else contextlib.nullcontext():
        state = State.load(store)
        ledger_integrity.audit_ledger(portfolio, state).raise_on_faults()
        # A warehouse that is older than the state still reads the older logs.
        warehouse_logs = atomic_update.list_referenced_logs(store)
        for project_directory in sorted(store.root.glob("projects/*/")):
            # A project that is being computed has objects that are not yet referenced.
            with store.acquire_lock(project_directory.name):
                referenced_paths = (
                    _collect_referenced_paths(portfolio, store, state, project_directory.name) | warehouse_logs
                )
                files = (
                    path for kind in ("computed", "objects", "cache") for path in project_directory.glob(f"{kind}/*")
                )
                sizes += _delete_files([path for path in files if path not in referenced_paths], dry_run=dry_run)
        sizes += _delete_files(
            [path for path in store.output_directory.glob(f"{TEMPORARY_PREFIX}*") if path.is_file()], dry_run=dry_run
        )
    return len(sizes), sum(sizes)


def _delete_files(paths: list[Path], *, dry_run: bool) -> list[int]:
    """Delete `paths` and return their sizes. A recent temporary file is skipped, since a run may be writing it."""
    sizes, cutoff = [], time.time() - TEMPORARY_FILE_MAX_AGE_S
    for path in paths:
        file_stat = path.stat()
        if not path.name.startswith(TEMPORARY_PREFIX) or file_stat.st_mtime < cutoff:
            sizes.append(file_stat.st_size)
            if not dry_run:
                path.unlink(missing_ok=True)
    return sizes


def _collect_referenced_paths(portfolio: Portfolio, store: ObjectStore, state: State, project_id: str) -> set[Path]:
    heads = state.get_all_heads(project_id).values()
    result_names = {name for head in heads for name in (head["computed"], head["summary"]["record"])}
    result_names.update(summary["record"] for summary in state.periods.get(project_id, {}).values())
    for entry in state.entries:
        if entry["project_id"] != project_id:
            continue
        issued_name = issued_results.get_issued_result_name(store, entry)
        if issued_name:
            result_names.add(issued_name)
    names = set(result_names)
    for result_name in result_names:
        names.update(list_referenced_objects(store.get_json(project_id, result_name)))
    # The last computed results, and those of the current files, may be about to be published.
    latest = store.read_cache(project_id, project_task.LATEST_CACHE_KEY)
    names.update(latest.get("records", ()))
    fingerprints = {latest.get("fingerprint", ""), *(head["fingerprint"] for head in heads)}
    if project_id in portfolio.list_project_ids():
        files = file_inventory.list_input_files(
            portfolio.get_project_directory(project_id), store.read_cache(project_id, "seen")
        )
        fingerprints.add(project_task.compute_input_fingerprint(files))
    referenced_paths = {store.get_object_path(project_id, name) for name in names}
    for fingerprint in fingerprints:
        referenced_paths.update(_iter_calculation_paths(store, project_id, fingerprint))
    return referenced_paths


def _iter_calculation_paths(store: ObjectStore, project_id: str, fingerprint: str) -> Iterator[Path]:
    calculation = cast(ProjectCalculation, store.read_cache(project_id, f"computed/{fingerprint}"))
    if not calculation:
        return
    yield store.get_project_directory(project_id) / "computed" / f"{fingerprint}.json"
    yield store.get_object_path(project_id, calculation.get("year_so_far") or "")
    yield from (store.get_object_path(project_id, name) for names in calculation["years"].values() for name in names)
    for cache_key in calculation.get("cache", ()):
        yield store.get_project_directory(project_id) / "cache" / f"{cache_key}.json"
        yield from (
            store.get_object_path(project_id, name)
            for name in store.read_cache(project_id, f"cache/{cache_key}").get("objects", ())
        )
