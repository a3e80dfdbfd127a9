"""The local Airflow's processes share one SQLite file."""

import contextlib
import sqlite3

import pytest
import sqlalchemy

from kilnledger.pipelines.cli.airflow_sqlite import serialize_sqlite_writes


def read_then_write(path, prepare):
    """As a backfill does, while another process tries to write in between. Gives the rows that stand."""
    with contextlib.closing(sqlite3.connect(path, timeout=0, isolation_level=None)) as scheduler:
        scheduler.executescript("pragma journal_mode = wal; create table runs (name text)")
        prepare(engine := sqlalchemy.create_engine(f"sqlite:///{path}", poolclass=sqlalchemy.NullPool))
        with engine.begin() as backfill, backfill.begin_nested():
            backfill.exec_driver_sql("select * from runs").all()
            with contextlib.suppress(sqlite3.OperationalError):
                scheduler.execute("insert into runs values ('in between')")
            backfill.exec_driver_sql("insert into runs values ('backfill')")
        scheduler.execute("insert into runs values ('afterwards')")
        return [name for (name,) in scheduler.execute("select name from runs")]


def test_savepoint_with_concurrent_writer_blocks_it_without_error(tmp_path):
    with pytest.raises(sqlalchemy.exc.OperationalError, match="database is locked"):
        read_then_write(tmp_path / "plain.db", lambda engine: None)
    assert read_then_write(tmp_path / "turns.db", serialize_sqlite_writes) == ["backfill", "afterwards"]
