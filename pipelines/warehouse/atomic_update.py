"""Atomic replacement of warehouse.duckdb: copy it, update the copy, and rename the copy over the original.

An open reader keeps its file, analysts' tables are preserved in the copy, and a crash leaves the last valid file in
place.
"""

import contextlib
import logging
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from kilnledger.pipelines.errors import TransientError
from kilnledger.pipelines.progress import log_duration
from kilnledger.pipelines.storage import code_fingerprints
from kilnledger.pipelines.storage.object_store import (
    TEMPORARY_PREFIX,
    WAREHOUSE_FILE_NAME,
    FileInUseError,
    ObjectStore,
    get_file_timeout_s,
    hash_json,
    replace_file_durably,
    use_temporary_sibling,
)
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.warehouse import existing_warehouse
from kilnledger.pipelines.warehouse.existing_warehouse import DUCKDB_CONFIG, LockedWarehouse, get_wal_path
from kilnledger.pipelines.warehouse.sql_quoting import quote_literal

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

STORAGE_VERSION = "v1.0.0"
"""Most analysts' tools embed DuckDB 1.x, which cannot open the default storage format of DuckDB 2."""

logger = logging.getLogger("kilnledger")


def list_referenced_logs(store: ObjectStore) -> set[Path]:
    """Return the paths of the stored logs that the `flare` view of the existing warehouse reads."""
    import duckdb

    log_paths = set()
    with existing_warehouse.lock_warehouse(store.output_directory / WAREHOUSE_FILE_NAME) as existing:
        # A format 1 warehouse has no flare_logs table.
        for columns in ("folder, log from in_place.flare_logs", "project_id, flare from in_place.published_years"):
            with contextlib.suppress(duckdb.CatalogException, duckdb.BinderException):
                rows = existing.connection.execute(f"select {columns}").fetchall() if existing else ()
                log_paths |= {store.get_object_path(project_id, name) for project_id, name in rows if name}
    return log_paths


def require_supported_warehouse(store: ObjectStore) -> None:
    """Raise an error if the warehouse of `store` has a newer format than this release supports."""
    existing_warehouse.require_supported_file_format(store.output_directory / WAREHOUSE_FILE_NAME)


@log_duration("Updating the warehouse")
def update_warehouse(store: ObjectStore, state: State, *, rebuild: bool = False) -> None:
    """Bring the warehouse up to date with `state`. With `rebuild`, recreate kilnledger's tables."""
    import duckdb

    path, stamp = store.output_directory / WAREHOUSE_FILE_NAME, _compute_stamp(store, state)
    for stale_path in store.output_directory.glob(f"{TEMPORARY_PREFIX}*"):
        if stale_path.is_dir():
            shutil.rmtree(stale_path)
        else:
            stale_path.unlink()
    with contextlib.ExitStack() as exit_stack:
        existing = exit_stack.enter_context(existing_warehouse.lock_warehouse(path))
        if existing and existing.stamp == stamp and not rebuild:
            return
        from kilnledger.pipelines.warehouse import table_loader

        with use_temporary_sibling(path) as staging_path:
            with _use_build_path(staging_path) as copy_path:
                if existing:
                    _copy_warehouse(existing, copy_path, exit_stack)
                with duckdb.connect(config=DUCKDB_CONFIG) as connection:
                    _attach_copy(connection, copy_path)
                    connection.execute("use new_copy")
                    table_loader.load_tables(
                        connection,
                        store,
                        state,
                        stamp,
                        recreate=rebuild or not existing or existing.stamp[0] != stamp[0],
                    )
                    connection.execute("checkpoint new_copy")
            _replace_warehouse(staging_path, path, exit_stack)


@contextlib.contextmanager
def _use_build_path(staging_path: Path) -> Iterator[Path]:
    """Yield the path to build the file at.

    DuckDB cannot write under a path with "?", so that case uses a temporary one.
    """
    if "?" not in str(staging_path):
        try:
            yield staging_path
        finally:
            get_wal_path(staging_path).unlink(missing_ok=True)
        return
    with tempfile.TemporaryDirectory(prefix="kilnledger-") as directory:
        yield Path(directory) / WAREHOUSE_FILE_NAME
        shutil.move(Path(directory) / WAREHOUSE_FILE_NAME, staging_path)


def _compute_stamp(store: ObjectStore, state: State) -> tuple[str, str]:
    """Return the layout and state hashes. The `flare` view embeds the output path, so the state hash includes it."""
    return code_fingerprints.get_publish_fingerprint(), hash_json([state.content_hash, str(store.output_directory)])


def _attach_copy(connection: DuckDBPyConnection, copy_path: Path) -> None:
    statement = f"attach {quote_literal(copy_path)} as new_copy"
    if not copy_path.exists():
        statement += f" (storage_version '{STORAGE_VERSION}')"
    connection.execute(statement)


def _copy_warehouse(existing: LockedWarehouse, copy_path: Path, exit_stack: contextlib.ExitStack) -> None:
    if existing.storage_version.startswith(STORAGE_VERSION) or not _try_convert_storage(existing, copy_path):
        # Closing any handle on a file releases the process's POSIX lock, so this one stays open as long as the lock.
        with copy_path.open("wb") as target:
            shutil.copyfileobj(exit_stack.enter_context(existing.path.open("rb")), target, 2**20)
        if get_wal_path(existing.path).exists():
            shutil.copyfile(get_wal_path(existing.path), get_wal_path(copy_path))
    shutil.copymode(existing.path, copy_path)


def _try_convert_storage(existing: LockedWarehouse, copy_path: Path) -> bool:
    """Copy the database, with analysts' objects, to `STORAGE_VERSION`. Return False if one needs the newer version."""
    import duckdb

    try:
        _attach_copy(existing.connection, copy_path)
        existing.connection.execute("copy from database in_place to new_copy; detach new_copy")
    except duckdb.IOException:
        raise
    except duckdb.Error as error:
        existing.connection.execute("detach database if exists new_copy")
        get_wal_path(copy_path).unlink(missing_ok=True)
        logger.warning(
            f"{existing.path} stays in storage version {existing.storage_version}, which older DuckDB clients cannot "
            f"open, because of something that was added to it: {str(error).splitlines()[0][:200]}. "
            "Move that to a file of its own, then run `kilnledger publish --rebuild`."
        )
        return False
    return True


def _replace_warehouse(copy_path: Path, path: Path, exit_stack: contextlib.ExitStack) -> None:
    """Rename `copy_path` to `path`. The old write-ahead log is deleted, and restored if the rename fails."""
    wal_content = get_wal_path(path).read_bytes() if get_wal_path(path).exists() else None
    get_wal_path(path).unlink(missing_ok=True)
    try:
        try:
            replace_file_durably(copy_path, path, timeout_s=0)
        except FileInUseError:
            # On Windows our own connection also blocks the rename. Once it is closed, another process may write while
            # we wait.
            signature = _get_file_signature(path)
            exit_stack.close()
            replace_file_durably(
                copy_path,
                path,
                timeout_s=get_file_timeout_s(),
                before_attempt=lambda: _require_unmodified(path, signature),
            )
    except TransientError, OSError:
        if wal_content is not None and copy_path.exists() and not get_wal_path(path).exists():
            get_wal_path(path).write_bytes(wal_content)
        raise


def _get_file_signature(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None


def _require_unmodified(path: Path, expected_signature: tuple[int, int] | None) -> None:
    if _get_file_signature(path) != expected_signature or get_wal_path(path).exists():
        raise TransientError(f"{path} was written to while it was being replaced, and has been left as it is.")
