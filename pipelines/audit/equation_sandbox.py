"""Evaluation of a stored equation on its stored inputs. The equation is untrusted, so only arithmetic is executed."""

import math
import re
from collections.abc import Mapping
from functools import cache

import duckdb

_ALLOWED_KEYWORDS = {
    "abs",
    "ceil",
    "floor",
    "greatest",
    "least",
    "round",
    "sqrt",
    "case",
    "when",
    "then",
    "else",
    "end",
}
_ALLOWED_OPERATORS = {"+", "-", "*", "/", "(", ")", ",", "<", ">", "=", "<=", ">="}
_NUMBER_PATTERN = r"[0-9]+(?:\.[0-9]+)?(?:e-?[0-9]+)?"


def evaluate_equation(equation: str, inputs: Mapping[str, float]) -> float | None:
    """Evaluate `equation`, or return None if it is anything but arithmetic on `inputs`."""
    # A figure's name may contain user text, such as a fuel's name, so names are matched first, longest first.
    # DuckDB's tokenizer cannot delimit such a name, and it would have to be given the untrusted text.
    name_patterns = [rf"{re.escape(name)}(?!\w)" for name in sorted(inputs, key=len, reverse=True) if name]
    tokens, values = [], []
    for token in re.findall("|".join([*name_patterns, _NUMBER_PATTERN, r"\w+", "[<>]=", r"\S"]), equation):
        if token in inputs:
            tokens.append("?::double")
            values.append(inputs[token])
        elif token in _ALLOWED_KEYWORDS or token in _ALLOWED_OPERATORS or re.fullmatch(_NUMBER_PATTERN, token):
            tokens.append(token)
        else:
            return None
    try:
        ((value,),) = _get_sandbox_connection().execute(f"select ({' '.join(tokens)})::double", values).fetchall()
    except duckdb.DataError, duckdb.ProgrammingError, ValueError:
        return None
    return value if isinstance(value, float) and math.isfinite(value) else None


@cache
def _get_sandbox_connection() -> duckdb.DuckDBPyConnection:
    return duckdb.connect(config={"threads": 1, "enable_external_access": False})
