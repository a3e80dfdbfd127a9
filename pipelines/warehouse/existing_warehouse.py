"""Access to the existing warehouse file: its format stamp, and a read lock that excludes writers."""

import contextlib
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kilnledger.pipelines.errors import KilnledgerError, TransientError
from kilnledger.pipelines.storage.object_store import get_file_timeout_s, require_supported_format
from kilnledger.pipelines.warehouse.sql_quoting import quote_literal

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

_LOCK_ERROR_PATTERN = re.compile("set lock|already open|another process|file handle conflict", re.IGNORECASE)
DUCKDB_CONFIG: dict[str, Any] = {"autoinstall_known_extensions": False}


@dataclass(frozen=True)
class LockedWarehouse:
    """The existing warehouse, attached read-only."""

    path: Path
    connection: DuckDBPyConnection
    """The connection on which it is attached as `in_place`."""
    stamp: tuple[str, str]
    """Its layout hash and state hash, which are empty if it has none."""

    @property
    def storage_version(self) -> str:
        """The DuckDB storage version of the file."""
        query = "select tags from duckdb_databases() where database_name = 'in_place'"
        return str(self.connection.execute(query).fetchall()[0][0].get("storage_version"))


def get_wal_path(path: Path) -> Path:
    """Return the path of the write-ahead log of the database at `path`."""
    return path.with_name(f"{path.name}.wal")


def require_supported_file_format(path: Path) -> None:
    """Raise an error if the warehouse at `path` has a newer format. Call this before changing the store.

    A file that cannot be opened now is handled when it is replaced.
    """
    import duckdb

    if not path.exists():
        return
    with contextlib.suppress(duckdb.Error), duckdb.connect(config=DUCKDB_CONFIG) as connection:
        connection.execute(f"attach {quote_literal(path)} as in_place (read_only)")
        _read_stamp(connection, path)


@contextlib.contextmanager
def lock_warehouse(path: Path) -> Iterator[LockedWarehouse | None]:
    """Attach the warehouse at `path` read-only, which excludes writers. Yield None if it does not exist."""
    import duckdb

    if not path.exists():
        yield None
        return
    with duckdb.connect(config=DUCKDB_CONFIG) as connection:
        if get_wal_path(path).exists():
            # An analyst's session crashed. Replay its write-ahead log first, so that its changes are always in one of
            # the files.
            with contextlib.suppress(duckdb.Error):
                connection.execute(f"attach {quote_literal(path)} as interrupted")
                connection.execute("detach interrupted")
        _attach_with_retry(connection, path)
        yield LockedWarehouse(path, connection, _read_stamp(connection, path))


def _read_stamp(connection: DuckDBPyConnection, path: Path) -> tuple[str, str]:
    """Return the layout hash and the state hash, or raise an error for a newer format."""
    import duckdb

    def select_format_columns(columns: str) -> list[tuple[Any, ...]]:
        try:
            return connection.execute(f"select {columns} from in_place.kilnledger_format").fetchall()
        except duckdb.CatalogException, duckdb.BinderException:
            return []

    # Queried separately, because a newer format may lack the other columns.
    for (version,) in select_format_columns("format_version"):
        require_supported_format(version, path)
    layout, state = next(iter(select_format_columns("layout, state")), ("", ""))
    return layout, state


def _attach_with_retry(connection: DuckDBPyConnection, path: Path) -> None:
    import duckdb

    deadline = time.monotonic() + get_file_timeout_s()
    while True:
        try:
            connection.execute(f"attach {quote_literal(path)} as in_place (read_only)")
            return
        except duckdb.Error as error:
            if not _LOCK_ERROR_PATTERN.search(str(error)):
                raise KilnledgerError(
                    f"{path} cannot be opened ({str(error)[:200]}). Move it aside, and `kilnledger publish` finishes "
                    "the work by rebuilding it from the store. Tables that analysts made in it need a backup."
                ) from None
            if time.monotonic() >= deadline:
                holder = re.search(r"held in (.*?\(PID \d+\))", str(error))
                raise TransientError(
                    f"{path} is open for writing in {holder[1] if holder else f'this or another process ({error})'}, "
                    f"and stayed so for {get_file_timeout_s():g} s. Close that connection, or open it read-only."
                ) from None
            time.sleep(0.2)
