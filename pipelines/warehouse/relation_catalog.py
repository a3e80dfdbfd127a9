"""The warehouse's tables and views with their comments, derived from sql/warehouse/ and the pandera models."""

import itertools
from dataclasses import dataclass
from functools import cache

import duckdb

from kilnledger import sql
from kilnledger.pipelines.warehouse.existing_warehouse import DUCKDB_CONFIG
from kilnledger.validation.schemas.dataset_spec import Dataset
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS, SIGNAL_BITS

_SCHEMA_FILES = ("schema", "year_so_far", "history", "analysis")
_SQL_TYPES = {"text": "varchar", "number": "double", "date": "date", "instant": "timestamptz"}
ORIGINAL_RELATION_NAMES = {
    *("raw_material", "moisture", "charcoal", "trucks", "electricity", "fuel", "flare", "downtime"),
    *("methane_samples", "batches", "calibrations", "corrections", "biomass"),
    *("emission_reductions", "findings", "figures", "parameters", "year_files", "files", "flare_days"),
    *("study_factors", "study_runs", "runs", "result_history", "file_history", "issuances", "restatements"),
    *("published_years", "kilnledger_format"),
}
"""The relation names that kilnledger has used since its first release."""


@dataclass(frozen=True)
class Relation:
    """A table or view, with its comments and its CREATE statement."""

    name: str
    kind: str
    comment: str
    columns: dict[str, tuple[str, str]]
    """The SQL type and the comment of each column, by name."""
    create_sql: str


@cache
def load_relations() -> dict[str, Relation]:
    """Return all relations of the warehouse, by name."""
    dataset_relations = [_build_dataset_relation(dataset) for dataset in EXPORT_DATASETS.values()]
    declared_relations = []
    with duckdb.connect(config=DUCKDB_CONFIG) as connection:
        # The declared views select from the dataset tables.
        for relation in dataset_relations:
            connection.execute(relation.create_sql)
        for file_name in _SCHEMA_FILES:
            for statement in connection.extract_statements(sql.read_query(f"warehouse/{file_name}")):
                declared_relations.append(_create_declared_relation(connection, statement.query))
    return {relation.name: relation for relation in (*declared_relations, *dataset_relations)}


def _create_declared_relation(connection: duckdb.DuckDBPyConnection, create_sql: str) -> Relation:
    """Execute `create_sql`, and pair the columns in DuckDB's catalog with the statement's comments.

    The last comment before the statement describes the relation. Each comment inside it describes one column.
    """
    leading_comments, column_comments, words = [], [], list[str]()
    token_offsets = [*duckdb.tokenize(create_sql), (len(create_sql), None)]
    for (start, token_type), (end, _) in itertools.pairwise(token_offsets):
        token = create_sql[start:end].removeprefix("--").strip()
        if token_type != duckdb.token_type.comment:
            words.append(token)
        elif words:
            column_comments.append(token)
        else:
            leading_comments.append(token)
    _, kind, name = words[:3]
    connection.execute(create_sql)
    catalog_columns = connection.table(name)
    columns = {}
    for column, sql_type, comment in zip(catalog_columns.columns, catalog_columns.types, column_comments, strict=True):
        columns[column] = str(sql_type).lower(), comment
    return Relation(name, kind, leading_comments[-1], columns, create_sql)


def _build_dataset_relation(dataset: Dataset) -> Relation:
    columns = {"project_id": ("varchar", "The project's directory name"), "year": ("integer", "The project-year")}
    for name, column in dataset.columns.items():
        description = column.description
        if column.unit:
            description += f", in {column.unit}"
        columns[name] = _SQL_TYPES[column.kind], description
    source_columns = {
        "source_file": ("varchar", "The file that the row came from; a sheet follows a #"),
        "source_line": ("bigint", "Its line in that file, or its row in that sheet"),
    }
    if not dataset.is_log:
        columns |= source_columns
        definitions = ", ".join(f'"{name}" {sql_type}' for name, (sql_type, _) in columns.items())
        comment = f"{dataset.description}. The rows that count, after corrections."
        return Relation(dataset.name, "table", comment, columns, f"create table {dataset.name} ({definitions})")
    bits = ", ".join(f"{bit} {name}" for name, bit in SIGNAL_BITS.items())
    columns |= {
        "spacing_s": ("double", "Median spacing of this flare's readings in the file, in seconds"),
        "has_analyser": ("boolean", "Whether the file gives methane content"),
        **source_columns,
        "signals": ("integer", f"What its logger measures, as a sum of {bits}; null if stored without"),
        "local_time": ("timestamp", "The timestamp on the project's own clock"),
    }
    null_columns = ", ".join(f'null::{sql_type} as "{name}"' for name, (sql_type, _) in columns.items())
    comment = f"{dataset.description}. A view of the store's Parquet files."
    create_sql = f"create view {dataset.name} as select {null_columns} limit 0"
    return Relation(dataset.name, "view", comment, columns, create_sql)
