"""Loading of the `outages` table from the flare episodes that each subperiod stores."""

from collections.abc import Sequence

import duckdb
import polars as pl

from kilnledger import sql
from kilnledger.pipelines.credits.published_view import PublishedSubperiod
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.period_results import PeriodResult
from kilnledger.pipelines.warehouse.sql_quoting import escape_glob

_EPISODE_KINDS_BY_CAUSE = {"gaps": "gap", "flame_outs": "flame_out", "downtime": "downtime"}
_TOTALS_SCHEMA = pl.Schema(
    {"year": pl.Int32(), "total_tco2e": pl.Float64()}
    | dict.fromkeys(("project_id", "first_day", "last_day", "object_name", "cause", "kind"), pl.String())
)
_EPISODES_SCHEMA = pl.Schema(
    {"hours": pl.Float64(), "tco2e": pl.Float64()}
    | dict.fromkeys(("object_name", "flare_id", "kind", "start", "end"), pl.String())
)


def insert_outages(
    connection: duckdb.DuckDBPyConnection,
    store: ObjectStore,
    subperiod_results: Sequence[tuple[str, PublishedSubperiod, PeriodResult]],
) -> None:
    """Insert the outages of `subperiod_results`, each of which starts with its current project id."""
    totals, paths = [], set()
    for project_id, subperiod, period_result in subperiod_results:
        object_name = period_result["workings"].get("episodes")
        if object_name:
            paths.add(escape_glob(str(store.get_verified_path(subperiod.storage_project_id, object_name))))
        key_columns = {
            "project_id": project_id,
            "year": period_result["year"],
            "first_day": period_result["period_start"],
            "last_day": period_result["period_end"],
            "object_name": object_name,
        }
        for cause, kind in _EPISODE_KINDS_BY_CAUSE.items():
            totals.append(
                {**key_columns, "cause": cause, "kind": kind, "total_tco2e": _get_total(period_result, cause)}
            )
    episodes = _EPISODES_SCHEMA.to_frame().to_arrow()
    if paths:
        query = (
            "select *, parse_filename(filename) as object_name "
            "from read_parquet(?, filename = true, hive_partitioning = false, union_by_name = true)"
        )
        episodes = connection.sql(query, params=[sorted(paths)]).to_arrow_table()
    connection.register("stored_episodes", episodes)
    connection.register("outage_totals", pl.DataFrame(totals, _TOTALS_SCHEMA).to_arrow())
    connection.execute(sql.read_query("warehouse/load_outages"))


def _get_total(period_result: PeriodResult, cause: str) -> float | None:
    """Return the tCO2e of `cause`, or None if `period_result` was blocked before its losses were calculated."""
    for loss in period_result["details"].get("what_if", ()):
        if loss["name"] == cause:
            return loss["tco2e"]
    if period_result["status"] == "blocked":
        return None
    return 0.0
