"""Serialization of writes by the local Airflow's processes to their shared SQLite file.

Airflow creates a backfill's runs inside savepoints, each of which reads and then writes. If the scheduler writes in
between, SQLite fails with "database is locked" immediately, regardless of the busy timeout. So a savepoint that begins
a transaction acquires the write lock first.
"""

import sqlite3
from typing import Any

from sqlalchemy import Connection, Engine, event

BUSY_TIMEOUT_MS = 60_000


def serialize_sqlite_writes(engine: Engine | type[Engine] = Engine) -> None:
    """Register the listeners that set the busy timeout and acquire the write lock on `engine`."""
    event.listen(engine, "connect", _set_busy_timeout)
    event.listen(engine, "savepoint", _begin_immediate)


def _set_busy_timeout(dbapi_connection: Any, _: object) -> None:
    if isinstance(dbapi_connection, sqlite3.Connection):
        dbapi_connection.execute(f"pragma busy_timeout = {BUSY_TIMEOUT_MS}")


def _begin_immediate(connection: Connection, _: object) -> None:
    dbapi_connection = connection.connection.dbapi_connection
    if isinstance(dbapi_connection, sqlite3.Connection) and not dbapi_connection.in_transaction:
        dbapi_connection.execute("begin immediate")
