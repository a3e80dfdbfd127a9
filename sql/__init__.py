"""Every equation, one query per file.

A query that selects only from `figures` is an equation between named figures, with one row per subperiod. Its text is
stored in each figure's derivation, so the report, `explain` and the workbook all show what was executed.
"""

import itertools
import tomllib
from functools import cache
from pathlib import Path
from typing import Any

import duckdb

SQL_DIRECTORY = Path(__file__).parent


@cache
def read_query(name: str) -> str:
    """Return the text of the query `name`, a path under sql/ without its extension."""
    return (SQL_DIRECTORY / f"{name}.sql").read_text("utf-8")


@cache
def parse_equations(name: str) -> dict[str, tuple[str, ...]]:
    """Return each output's expression in the query `name`, as DuckDB tokens with their trailing space."""
    text = read_query(name)
    token_offsets = [*duckdb.tokenize(text), (len(text), None)]
    expressions, tokens, depth = {}, [], 0
    for (start, kind), (end, _) in itertools.pairwise(token_offsets):
        token = text[start:end].rstrip()
        if kind == duckdb.token_type.comment or token == "select":
            continue
        depth += (token == "(") - (token == ")")
        if depth or token not in (",", "from"):
            tokens.append(token + " " * (end - start > len(token)))
            continue
        if len(tokens) > 2:
            expressions[tokens[-1].strip()] = tuple(tokens[:-2])
        tokens = []
    return expressions


@cache
def load_catalog(directory_name: str) -> dict[str, Any]:
    """Return the `terms` and `interpretations` of one methodology, merged with the common ones."""
    common, specific = (
        tomllib.loads((SQL_DIRECTORY / name / "terms.toml").read_text("utf-8")) for name in ("common", directory_name)
    )
    return {section: common[section] | specific[section] for section in ("terms", "interpretations")}
