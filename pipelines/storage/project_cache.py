"""A cache of intermediate results. An entry is valid only if its checksum and every object it refers to are intact."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from kilnledger.pipelines.storage.object_store import ObjectStore, hash_json


@dataclass
class ProjectCache:
    """The cache entries of one project."""

    store: ObjectStore
    project_id: str
    used_keys: set[str] = field(default_factory=set)
    """The entries that this calculation read or wrote, which `prune` keeps."""

    def get_value(self, key: Sequence[object]) -> Any:
        """Return the cached value as decoded JSON, or None.

        `key` must cover all its dependencies, including the code.
        """
        key_hash = hash_json(key)
        entry = self.store.read_cache(self.project_id, f"cache/{key_hash}")
        if entry.get("check") != hash_json([key_hash, entry.get("value"), entry.get("objects")]):
            return None
        if not all(self.store.is_intact(self.project_id, object_name) for object_name in entry["objects"]):
            return None
        self.used_keys.add(key_hash)
        return entry["value"]

    def put_value(self, key: Sequence[object], value: Any, objects: Sequence[str] = ()) -> None:
        """Store `value` under `key`, with the names of the `objects` that it refers to."""
        key_hash = hash_json(key)
        entry = {"value": value, "objects": objects, "check": hash_json([key_hash, value, objects])}
        self.store.write_cache(self.project_id, f"cache/{key_hash}", entry)
        self.used_keys.add(key_hash)
