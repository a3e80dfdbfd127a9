"""Escaping of text for SQL."""


def quote_literal(text: object) -> str:
    """Quote `text` as a SQL string literal, for statements that accept no bound parameters."""
    return "'" + str(text).replace("'", "''") + "'"


def escape_glob(path: str) -> str:
    """Escape the glob characters in `path`, which DuckDB would read as a pattern."""
    return "".join(f"[{character}]" if character in "*?[" else character for character in path)
