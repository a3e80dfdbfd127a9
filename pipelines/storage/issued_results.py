"""The result that a ledger entry issued: the object that the entry names, or one restored from its pack."""

from kilnledger.pipelines.storage.entry_schema import LedgerEntry
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.period_results import PeriodResult, list_referenced_objects


def get_issued_result_name(store: ObjectStore, entry: LedgerEntry) -> str | None:
    """Return the object name of the result of `entry`, or None if this output directory lacks it."""
    name = store.read_cache(entry["project_id"], f"restored/{entry['hash']}").get("record", entry["summary"]["record"])
    return name if name and store.get_object_path(entry["project_id"], name).exists() else None


def load_issued_result(store: ObjectStore, entry: LedgerEntry) -> PeriodResult | None:
    """Load the result of `entry`, or return None if it is missing or corrupt."""
    name = get_issued_result_name(store, entry)
    if name is None or not store.is_intact(entry["project_id"], name):
        return None
    period_result: PeriodResult = store.get_json(entry["project_id"], name)
    return period_result


def load_complete_issued_result(store: ObjectStore, entry: LedgerEntry) -> PeriodResult | None:
    """Load the result of `entry`, or return None unless all objects that it refers to are intact too."""
    period_result = load_issued_result(store, entry)
    if period_result and all(
        store.is_intact(entry["project_id"], name) for name in list_referenced_objects(period_result)
    ):
        return period_result
    return None


def store_result_durably(store: ObjectStore, project_id: str, period_result: PeriodResult) -> str:
    """Store `period_result`, fsync it and its objects, and return its object name."""
    name = store.put_json(project_id, period_result)
    store.fsync_objects(project_id, [name, *list_referenced_objects(period_result)])
    return name


def restore_issued_result(store: ObjectStore, entry: LedgerEntry, period_result: PeriodResult) -> None:
    """Store `period_result`, and register it as the result of `entry`."""
    name = store_result_durably(store, entry["project_id"], period_result)
    store.write_cache(entry["project_id"], f"restored/{entry['hash']}", {"record": name})


def mark_result_unavailable(store: ObjectStore, entry: LedgerEntry) -> None:
    """Mark the result of `entry` as corrupt or incomplete, so that its days are published from the current files."""
    if get_issued_result_name(store, entry):
        store.write_cache(entry["project_id"], f"restored/{entry['hash']}", {"record": None})
