"""Incremental loading of the warehouse's tables from the store. Only changed project-years are rewritten."""

import datetime as dt
import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import duckdb
import polars as pl

from kilnledger.pipelines.credits import published_view
from kilnledger.pipelines.credits.period_states import PortfolioView
from kilnledger.pipelines.credits.published_view import PublishedPeriod, PublishedSubperiod
from kilnledger.pipelines.storage.format_version import FORMAT
from kilnledger.pipelines.storage.object_store import ObjectStore, hash_json
from kilnledger.pipelines.storage.period_results import PeriodResult
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.warehouse import flare_view, outage_loader, row_builders
from kilnledger.pipelines.warehouse.relation_catalog import ORIGINAL_RELATION_NAMES, Relation, load_relations
from kilnledger.pipelines.warehouse.row_builders import Row
from kilnledger.pipelines.warehouse.sql_quoting import escape_glob, quote_literal

APPEND_ONLY_TABLES = ("runs", "result_history", "file_history", "parameter_history")
"""Tables whose rows are never rewritten."""
FULL_REFRESH_TABLES = (
    "projects",
    "outlook",
    "latest_records",
    "next_calibrations",
    "ready_to_issue",
    "period_states",
    "issuances",
    "acceptances",
    "restatements",
    "kilnledger_format",
)
"""Tables that are rewritten on every load. All other tables are updated by project and year."""
LOAD_BATCH_SIZE = 50
OWNERSHIP_MARKER = " Written by kilnledger."
_POLARS_TYPES: dict[str, Any] = {
    "double": pl.Float64,
    "integer": pl.Int64,
    "bigint": pl.Int64,
    "boolean": pl.Boolean,
    "varchar[]": pl.List(pl.String),
}

logger = logging.getLogger("kilnledger")


def load_tables(
    connection: duckdb.DuckDBPyConnection, store: ObjectStore, state: State, stamp: tuple[str, str], *, recreate: bool
) -> None:
    """Update all tables to match `state`. With `recreate`, drop and create them first."""
    if recreate or not _has_expected_schema(connection):
        _create_relations(connection)
    connection.execute("begin")
    view = PortfolioView.from_state(state)
    expected_years = {(year.project_id, year.year, _compute_year_fingerprint(view, year)): year for year in view.years}
    loaded_keys = set(connection.execute("select project_id, year, fingerprint from published_years").fetchall())
    _delete_outdated_rows(connection, [key[:2] for key in loaded_keys - expected_years.keys()])
    pending_years = [year for key, year in expected_years.items() if key not in loaded_keys]
    for start in range(0, len(pending_years), LOAD_BATCH_SIZE):
        _insert_years(connection, store, view, pending_years[start : start + LOAD_BATCH_SIZE])
        # The file is not visible until it is complete, so an early commit only frees memory.
        connection.execute("commit; begin")
    _insert_rows(connection, row_builders.iter_portfolio_rows(store, state, view))
    _insert_rows(
        connection,
        row_builders.iter_history_rows(
            state.iter_run_logs(store, after_run_id=_get_last_loaded_run(connection, store, state))
        ),
    )
    _insert_rows(connection, [("kilnledger_format", {"format_version": FORMAT, "layout": stamp[0], "state": stamp[1]})])
    connection.execute("drop view flare")
    connection.execute(flare_view.build_flare_view_sql(connection, store))
    connection.execute(_build_comment_sql(load_relations()["flare"]))
    connection.execute("commit")


def _compute_year_fingerprint(view: PortfolioView, year: PublishedPeriod) -> str:
    entry_hashes = [subperiod.covering_entry["hash"] for subperiod in year.subperiods if subperiod.covering_entry]
    return hash_json([year.summary["record"], entry_hashes, view.derive_subperiod_states(year), bool(year.current)])


def _has_expected_schema(connection: duckdb.DuckDBPyConnection) -> bool:
    """Return False if one of kilnledger's tables has been dropped or altered."""
    query = (
        "select table_name, list(column_name order by column_index) from duckdb_columns() "
        "where database_name = current_database() and schema_name = 'main' group by all"
    )
    columns = dict(connection.execute(query).fetchall())
    return all(columns.get(name) == list(relation.columns) for name, relation in load_relations().items())


def _create_relations(connection: duckdb.DuckDBPyConnection) -> None:
    connection.execute("begin")
    _rename_conflicting_relations(connection)
    for relation in sorted(load_relations().values(), key=lambda relation: relation.kind):
        connection.execute(f"drop {relation.kind} if exists {relation.name}; {relation.create_sql}")
        connection.execute(_build_comment_sql(relation))
    connection.execute("commit")


def _rename_conflicting_relations(connection: duckdb.DuckDBPyConnection) -> None:
    """Rename analysts' relations whose names a later release uses. Ours have `OWNERSHIP_MARKER` in their comment."""
    catalog_query = (
        "select 'table', table_name, comment, database_name, schema_name from duckdb_tables() union all "
        "select 'view', view_name, comment, database_name, schema_name from duckdb_views()"
    )
    query = f"from ({catalog_query}) where database_name = current_database() and schema_name = 'main'"
    existing = {name.lower(): (kind, comment) for kind, name, comment, *_ in connection.execute(query).fetchall()}
    for name in sorted(load_relations().keys() & existing.keys() - ORIGINAL_RELATION_NAMES):
        kind, comment = existing[name]
        if (comment or "").endswith(OWNERSHIP_MARKER):
            continue
        new_name = name
        while new_name in existing:
            new_name += "_yours"
        connection.execute(f"alter {kind} {name} rename to {new_name}")
        logger.warning(f"kilnledger now has its own `{name}` in the warehouse. Yours is kept, as `{new_name}`.")


def _build_comment_sql(relation: Relation) -> str:
    columns = (
        f'column {relation.name}."{name}" is {quote_literal(text)}' for name, (_, text) in relation.columns.items()
    )
    relation_comment = f"{relation.kind} {relation.name} is {quote_literal(relation.comment + OWNERSHIP_MARKER)}"
    return "".join(f"comment on {target};" for target in (relation_comment, *columns))


def _delete_outdated_rows(connection: duckdb.DuckDBPyConnection, years: Sequence[tuple[str, int]]) -> None:
    """Delete the rows of `years`, and all rows that are rewritten on every load."""
    year_keys = ", ".join(quote_literal(f"{project}/{year}") for project, year in years)
    for table in load_relations().values():
        if table.name in FULL_REFRESH_TABLES:
            connection.execute(f"delete from {table.name}")
        elif table.kind == "table" and years and table.name not in APPEND_ONLY_TABLES:
            connection.execute(f"delete from {table.name} where project_id || '/' || year in ({year_keys})")
    connection.execute("delete from findings where year is null or code in ('restated', 'registry_differs')")


def _get_last_loaded_run(connection: duckdb.DuckDBPyConnection, store: ObjectStore, state: State) -> int:
    """Return the id of the last run in the history tables.

    If they do not match the store's history, as after a restore from backup, clear them and return 0.
    """
    for run, finished_s in connection.execute(
        "select run_id, epoch(finished_at) from runs order by 1 desc limit 1"
    ).fetchall():
        run_log = next(state.iter_run_logs(store, after_run_id=run - 1), None)
        if run_log and dt.datetime.fromisoformat(run_log["finished_at"]).timestamp() == finished_s:
            return int(run)
    connection.execute("".join(f"delete from {table};" for table in APPEND_ONLY_TABLES))
    return 0


def _insert_years(
    connection: duckdb.DuckDBPyConnection, store: ObjectStore, view: PortfolioView, years: Sequence[PublishedPeriod]
) -> None:
    parquet_paths: dict[tuple[str, str | None], list[str]] = defaultdict(list)
    table_rows: list[tuple[str, Row]] = []
    all_subperiod_results = []
    for year in years:
        subperiod_results = published_view.load_subperiod_results(store, year)
        all_subperiod_results += [(year.project_id, *pair) for pair in subperiod_results]
        for table, storage_project_id, name in _list_year_objects(subperiod_results):
            new_project_id = None
            if storage_project_id != year.project_id:
                new_project_id = year.project_id
            path = store.get_verified_path(storage_project_id, name)
            parquet_paths[table, new_project_id].append(escape_glob(str(path)))
        published = {"record": year.summary["record"], "fingerprint": _compute_year_fingerprint(view, year)}
        year_rows = list(row_builders.iter_year_rows(view, year, subperiod_results))
        for log_row in flare_view.iter_flare_log_rows(store, year, subperiod_results):
            year_rows.append(("flare_logs", log_row))
            published |= {"flare": log_row["log"], "folder": log_row["folder"]}
        for table, row in (("published_years", published), *year_rows):
            table_rows.append((table, {**row, "project_id": year.project_id, "year": year.year}))
    for (table, new_project_id), paths in parquet_paths.items():
        _insert_parquet_files(connection, table, paths, new_project_id)
    _insert_rows(connection, table_rows)
    outage_loader.insert_outages(connection, store, all_subperiod_results)


def _insert_parquet_files(
    connection: duckdb.DuckDBPyConnection, table: str, paths: Sequence[str], new_project_id: str | None
) -> None:
    """Insert the files `paths` into `table`. `new_project_id` replaces a former project name in them."""
    project_id = "project_id"
    if new_project_id:
        project_id = quote_literal(new_project_id)
    # An issued year was stored by an earlier release, and may lack newer columns.
    known_columns = ", ".join(quote_literal(name) for name in load_relations()[table].columns if name != "project_id")
    connection.execute(
        f"insert into {table} by name "
        f"select {project_id} as project_id, columns(lambda name: name in ({known_columns})) "
        f"from read_parquet([{', '.join(map(quote_literal, paths))}], hive_partitioning = false, union_by_name = true)"
    )


def _list_year_objects(
    subperiod_results: Sequence[tuple[PublishedSubperiod, PeriodResult]],
) -> list[tuple[str, str, str]]:
    """Return the table, the storage project and the name of each Parquet object to load for one year.

    Flare readings stay behind a view, so publish time does not grow with them. Only their daily sums are loaded.
    """
    objects, corrections = [], []
    for subperiod, period_result in subperiod_results:
        names = {table: name for table, name in period_result["datasets"].items() if table != "flare"}
        for table, name in period_result["workings"].items():
            if table in ("flare_days", "electricity_days") or (
                table == "weighings" and period_result["status"] != "blocked"
            ):
                names[table] = name
        # Every subperiod stores all corrections of its year, so only the last copy is loaded.
        if "corrections" in names:
            corrections = [("corrections", subperiod.storage_project_id, names.pop("corrections"))]
        objects += [(table, subperiod.storage_project_id, name) for table, name in names.items()]
    return [*dict.fromkeys(objects), *corrections]


def _insert_rows(connection: duckdb.DuckDBPyConnection, table_rows: Iterable[tuple[str, Row]]) -> None:
    by_table = defaultdict(list)
    for table, row in table_rows:
        by_table[table].append(list(map(row.get, load_relations()[table].columns)))
    for table, values in by_table.items():
        schema = {
            name: _POLARS_TYPES.get(type_, pl.String) for name, (type_, _) in load_relations()[table].columns.items()
        }
        connection.register("new_rows", pl.DataFrame(values, schema, orient="row").to_arrow())
        connection.execute(f"insert into {table} by name select * from new_rows")
