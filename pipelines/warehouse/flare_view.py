"""The `flare` view, which exposes the store's Parquet logs as one table in SQL that DuckDB 1.0 also runs."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import duckdb
import pyarrow.parquet as pq

from kilnledger.pipelines.config.calendars import ONE_DAY, Calendar
from kilnledger.pipelines.credits.published_view import PublishedPeriod, PublishedSubperiod
from kilnledger.pipelines.storage.object_store import WAREHOUSE_FILE_NAME, ObjectStore
from kilnledger.pipelines.storage.period_results import PeriodResult, get_result_range
from kilnledger.pipelines.warehouse.relation_catalog import load_relations
from kilnledger.pipelines.warehouse.sql_quoting import escape_glob, quote_literal

_PATH_SEPARATOR, _DIRECTORY_PLACEHOLDER = "\x1e", "\x1f"
_LOG_GROUPS_QUERY = """
select case when folder <> project_id then project_id end, timezone, stored_columns, starts_us, ends_us, folder, log
from flare_logs order by project_id, year, starts_us
"""


def iter_flare_log_rows(
    store: ObjectStore, year: PublishedPeriod, subperiod_results: Sequence[tuple[PublishedSubperiod, PeriodResult]]
) -> Iterator[Mapping[str, Any]]:
    """Yield the `flare_logs` rows of `year`.

    A log holds a whole year, so if the subperiods use different logs, each is restricted to its subperiod.
    """
    logs = {(subperiod.storage_project_id, result["datasets"].get("flare")) for subperiod, result in subperiod_results}
    is_single_log = len(logs) == 1 and (year.current or "period_ends" not in subperiod_results[0][1]["about"])
    if is_single_log:
        subperiod_results = subperiod_results[:1]
    for subperiod, period_result in subperiod_results:
        log = period_result["datasets"].get("flare")
        if not log:
            continue
        calendar, date_range = Calendar.from_project_info(period_result["about"]), get_result_range(period_result)
        row: dict[str, Any] = {"folder": subperiod.storage_project_id, "log": log, "timezone": calendar.timezone}
        with store.get_object_path(subperiod.storage_project_id, log).open("rb") as stream:
            row["stored_columns"] = pq.read_schema(stream).names
        if not is_single_log:
            row["starts_us"] = calendar.get_midnight_us(date_range.start)
            row["ends_us"] = calendar.get_midnight_us(date_range.end + ONE_DAY)
        yield row


class _LogGroup(NamedTuple):
    """What the logs that one SELECT reads have in common."""

    current_project_id: str | None
    """None unless the logs are stored under a former project name."""
    timezone: str
    stored_columns: tuple[str, ...]
    starts_us: int | None
    ends_us: int | None


def build_flare_view_sql(connection: duckdb.DuckDBPyConnection, store: ObjectStore) -> str:
    """Build the view's SQL, with one SELECT per group of logs with the same schema.

    There is no join, so filters still prune files.
    """
    paths_by_group = defaultdict(list)
    for project_id, timezone, columns, starts_us, ends_us, *log in connection.execute(_LOG_GROUPS_QUERY).fetchall():
        group = _LogGroup(project_id, timezone, tuple(columns), starts_us, ends_us)
        paths_by_group[group].append(store.get_object_path(*log).relative_to(store.output_directory))
    if not paths_by_group:
        return load_relations()["flare"].create_sql
    selects = [_build_group_select(store, group, paths) for group, paths in paths_by_group.items()]
    return f"create view flare as {_build_balanced_union(selects)}"


def _build_group_select(store: ObjectStore, group: _LogGroup, paths: Sequence[Path]) -> str:
    values = {name: f'"{name}"' for name in group.stored_columns}
    values["local_time"] = f'timezone({quote_literal(group.timezone)}, "timestamp")'
    if group.current_project_id:
        values["project_id"] = quote_literal(group.current_project_id)
    columns = ", ".join(
        f'{values.get(name, "null")}::{sql_type} as "{name}"'
        for name, (sql_type, _) in load_relations()["flare"].columns.items()
    )
    joined_paths = _PATH_SEPARATOR.join(_DIRECTORY_PLACEHOLDER + escape_glob(path.as_posix()) for path in paths)
    directory = _build_output_directory_sql(store)
    absolute_paths = f"replace({quote_literal(joined_paths)}, '{_DIRECTORY_PLACEHOLDER}', {directory})"
    files = f"string_split({absolute_paths}, '{_PATH_SEPARATOR}')"
    select = f"select {columns} from read_parquet({files}, hive_partitioning = false)"
    if group.ends_us:
        select += f' where epoch_us("timestamp") between {group.starts_us} and {group.ends_us - 1}'
    return select


def _build_balanced_union(selects: Sequence[str]) -> str:
    """Build a balanced UNION ALL tree, because a chain of hundreds would exceed DuckDB's expression depth limit."""
    if len(selects) == 1:
        return selects[0]
    midpoint = len(selects) // 2
    return f"({_build_balanced_union(selects[:midpoint])}) union all ({_build_balanced_union(selects[midpoint:])})"


def _build_output_directory_sql(store: ObjectStore) -> str:
    """Return a SQL expression for the output directory.

    A view cannot use a path relative to its own file. DuckDB names its default temporary directory after the opened
    file, so the view derives the directory from that and survives a move. When attached to another database, it falls
    back to the path at the last publish.
    """
    setting, suffix = "current_setting('temp_directory')", f"{WAREHOUSE_FILE_NAME}.tmp"
    is_opened_directly = f"regexp_matches({setting}, '(^|[/\\\\]){suffix}$')"
    last_directory = quote_literal(f"{store.output_directory}/")
    directory_sql = f"case when {is_opened_directly} then left({setting}, -{len(suffix)}) else {last_directory} end"
    return rf"regexp_replace({directory_sql}, '([*?\[])', '[\1]', 'g')"
