"""Serialization of ingest dataclasses to and from the cache."""

from collections.abc import Sequence
from typing import Any

from pydantic import TypeAdapter

from kilnledger.pipelines.storage import code_fingerprints
from kilnledger.pipelines.storage.project_cache import ProjectCache

_ADAPTERS: dict[type, TypeAdapter[Any]] = {}


def read_value[T](cache: ProjectCache, key: Sequence[object], value_type: type[T]) -> T | None:
    """Return the cached instance of `value_type` for `key`, or None."""
    value = cache.get_value(_build_versioned_key(key))
    if value is None:
        return None
    instance: T = _get_type_adapter(value_type).validate_python(value)
    return instance


def write_value(cache: ProjectCache, key: Sequence[object], value: object, object_names: Sequence[str] = ()) -> None:
    """Cache `value` under `key`, along with the `object_names` that it references."""
    cache.put_value(
        _build_versioned_key(key), _get_type_adapter(type(value)).dump_python(value, mode="json"), object_names
    )


def _build_versioned_key(key: Sequence[object]) -> list[object]:
    return [code_fingerprints.get_ingest_fingerprint(), *key]


def _get_type_adapter(value_type: type) -> TypeAdapter[Any]:
    if value_type not in _ADAPTERS:
        _ADAPTERS[value_type] = TypeAdapter(value_type)
    return _ADAPTERS[value_type]
