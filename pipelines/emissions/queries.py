"""Runs a query from sql/ in isolation, on only the frames and parameters passed to it."""

import threading
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import duckdb
import polars as pl

from kilnledger import sql

_QUERY_LOCK = threading.Lock()
_EXECUTE_CALL = compile("_connection.execute(_statement, _parameters)", __file__, "eval")
_RESULTS_WITHOUT_ROWS: dict[Hashable, pl.DataFrame] = {}
"""The result of each query whose tables were all empty, such as a flare query of a plant that has no flare."""


@dataclass(frozen=True)
class Subquery:
    """A table defined by another query, whose own tables are passed after it."""

    query: str


@dataclass(frozen=True)
class LargeTable:
    """A table of many rows. Constant or all-null columns are passed as parameters, to avoid materializing them."""

    rows: pl.DataFrame
    constants: Mapping[str, float | bool | None]


@dataclass(frozen=True)
class ArrowStream:
    """Exposes only the Arrow stream of `frame`. Given the frame itself, DuckDB would convert it through PyArrow."""

    frame: pl.DataFrame

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.frame.__arrow_c_stream__(requested_schema)


@cache
def _get_connection(use_optimizer: bool) -> duckdb.DuckDBPyConnection:
    # A single thread sums in a fixed order, which makes the figures bit-for-bit reproducible.
    db = duckdb.connect(config={"threads": 1, "temp_directory": "", "autoinstall_known_extensions": False})
    if not use_optimizer:
        # `pragma disable_optimizer` would also make every window quadratic.
        ((optimizer_names,),) = db.execute("select string_agg(name) from duckdb_optimizers()").fetchall()
        db.execute(f"set disabled_optimizers = '{optimizer_names}'")
    return db


@cache
def _parse_statement(text: str) -> duckdb.Statement:
    return _get_connection(False).extract_statements(text)[0]


def fetch_frame(query: str, /, **bindings: Any) -> pl.DataFrame:
    """Run `query` and return its result.

    In `bindings`, a DataFrame, LargeTable or Subquery is a table. Anything else is a $parameter.
    """
    text, tables = sql.read_query(query), {}
    parameters: dict[str, Any] = {}
    for name, binding in bindings.items():
        if isinstance(binding, Subquery):
            text = f"with {name} as ({sql.read_query(binding.query)}) from ({text})"
        elif isinstance(binding, LargeTable):
            constants = (
                f"${name}_{key}::{'boolean' if isinstance(v, bool) else 'double'} as {key}"
                for key, v in binding.constants.items()
            )
            text = f"with {name} as (select {', '.join(['*', *constants])} from {name}_rows) from ({text})"
            tables[f"{name}_rows"] = binding.rows
            parameters |= {f"{name}_{key}": value for key, value in binding.constants.items()}
        elif isinstance(binding, pl.DataFrame):
            tables[name] = binding
        else:
            parameters[name] = binding
    # The optimizer costs more time than it saves, except on a large table.
    use_optimizer = any(isinstance(binding, LargeTable) for binding in bindings.values())
    if parameters or any(table.height for table in tables.values()):
        return _execute_query(text, tables, parameters, use_optimizer)
    key = text, tuple((name, *table.columns, *table.dtypes) for name, table in tables.items())
    if key not in _RESULTS_WITHOUT_ROWS:
        _RESULTS_WITHOUT_ROWS[key] = _execute_query(text, tables, parameters, use_optimizer)
    return _RESULTS_WITHOUT_ROWS[key].clone()


def _execute_query(
    text: str, tables: Mapping[str, pl.DataFrame], parameters: Mapping[str, Any], use_optimizer: bool
) -> pl.DataFrame:
    # DuckDB looks a table up among its caller's variables, so the call gets a namespace with only these tables.
    # Registering them as views instead would double the time of a small query.
    namespace: dict[str, Any] = {name: ArrowStream(table) for name, table in tables.items()}
    with _QUERY_LOCK, warnings.catch_warnings():
        # A result is small, so copying it costs less than binding its query twice, as `db.sql` would.
        warnings.filterwarnings("ignore", "Arrow output on a DB-API result")
        namespace |= {
            "_connection": _get_connection(use_optimizer),
            "_statement": _parse_statement(text),
            "_parameters": parameters,
        }
        return pl.DataFrame(eval(_EXECUTE_CALL, namespace).to_arrow_table())


def fetch_row(query: str, /, **bindings: Any) -> dict[str, Any]:
    """Run `query` and return its first row as a dictionary."""
    return fetch_frame(query, **bindings).row(0, named=True)
