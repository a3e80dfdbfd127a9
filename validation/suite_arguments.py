"""Converts a custom suite's JSON arguments to the types of the columns that they are compared with.

JSON has no dates, and pandas finds a date column unequal to any text, without an error.
"""

import ast
import datetime as dt
import io
import re
import tokenize
from dataclasses import dataclass
from typing import Any, override

import polars as pl

from kilnledger.validation import gx_runner

_VALUE_ARGUMENTS = ("min_value", "max_value", "value", "value_set")
_BOOLEAN_OPERATORS = {"&": "and", "|": "or"}


def convert_arguments(expectation: Any, schema: pl.Schema) -> Any:
    """Return a copy of `expectation` with typed arguments. Raise ValueError if one does not fit its column."""
    changes: dict[str, object] = {}
    for name in _VALUE_ARGUMENTS:
        argument = getattr(expectation, name, None)
        if argument is not None:
            changes[name] = _convert_dates(argument, getattr(expectation, "column", ""), schema)
    if getattr(expectation, "value_pairs_set", None):
        changes["value_pairs_set"] = [
            (_convert_dates(first, expectation.column_A, schema), _convert_dates(second, expectation.column_B, schema))
            for first, second in expectation.value_pairs_set
        ]
    if getattr(expectation, "quantile_ranges", None):
        value_ranges = _convert_dates(expectation.quantile_ranges["value_ranges"], expectation.column, schema)
        changes["quantile_ranges"] = {**expectation.quantile_ranges, "value_ranges": value_ranges}
    if getattr(expectation, "row_condition", None):
        changes["row_condition"] = _convert_condition(expectation.row_condition, schema)
    return expectation.copy(update=changes)


def _convert_dates(value: Any, column: str, schema: pl.Schema) -> Any:
    """Convert each date in `value` to a timestamp, if `column` is temporal. A number may be a count, and is kept."""
    import pandas as pd  # noqa: PLC0415  It loads with the library, and only where a suite runs.

    dtype = schema.get(column)
    if dtype not in (pl.Date, pl.Datetime):
        return value
    if isinstance(value, list | tuple | set):
        return [_convert_dates(member, column, schema) for member in value]
    if not isinstance(value, str | dt.date):
        return value
    try:
        timestamp = pd.Timestamp(dt.datetime.fromisoformat(str(value)))
    except ValueError:
        raise ValueError(f'{column} is compared with "{value}", which is not a date such as "2021-03-01"') from None
    if dtype == pl.Date:
        return timestamp.tz_localize(None)
    return pd.to_datetime(timestamp, utc=True)


def _convert_condition(condition: Any, schema: pl.Schema) -> Any:
    """Return the row condition as a pandas query in which every date is compared as a date."""
    gx = gx_runner.import_great_expectations()
    if condition.type == "pass_through":
        query = condition.pass_through_filter
    else:
        query = gx.execution_engine.PandasExecutionEngine().condition_to_filter_clause(condition)
    converted = _ComparisonConverter(schema).visit(_parse_query(query))
    return gx.expectations.row_conditions.PassThroughCondition(pass_through_filter=ast.unparse(converted))


def _parse_query(query: str) -> ast.Expression:
    """Parse as pandas does: a column may be in backticks, and `&` and `|` have the precedence of `and` and `or`."""
    source = re.sub(r"`(\w+)`", r"\1", query.strip())
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    return ast.parse(" ".join(_BOOLEAN_OPERATORS.get(token.string, token.string) for token in tokens), mode="eval")


@dataclass
class _ComparisonConverter(ast.NodeTransformer):
    """Rewrites the comparisons of a pandas query. pandas parses a date in `<` and in `eq`, but not in `==` or `in`."""

    schema: pl.Schema

    @override
    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        operands = [self.visit(operand) for operand in (node.left, *node.comparators)]
        comparisons = map(self._convert_comparison, operands[:-1], node.ops, operands[1:], strict=True)
        return ast.BoolOp(ast.And(), list(comparisons))

    @override
    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Attribute(column, "isin"), [values]) if self._is_column(column):
                return self._convert_comparison(column, ast.In(), values)
        return self.generic_visit(node)

    def _is_column(self, node: ast.expr) -> bool:
        return ast.unparse(node) in self.schema

    def _convert_comparison(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> ast.expr:
        unchanged = ast.Compare(left, [operator], [right])
        column, operand = ast.unparse(left), right
        if self._is_column(right):
            column, operand = ast.unparse(right), left
        try:
            literal = ast.literal_eval(operand)
        except ValueError:
            return unchanged
        if column not in self.schema:
            return unchanged
        values = list(literal) if isinstance(literal, list | tuple | set) else [literal]
        for value in values:
            _require_comparable(value, column, self.schema[column])
        if not (values and self.schema[column] in (pl.Date, pl.Datetime)):
            return unchanged
        dates = [str(timestamp) for timestamp in _convert_dates(values, column, self.schema)]
        if isinstance(operator, ast.Eq | ast.In | ast.NotEq | ast.NotIn):
            query = " or ".join(f"{column}.eq({date!r})" for date in dates)
            if isinstance(operator, ast.NotEq | ast.NotIn):
                query = f"not ({query})"
            return ast.parse(query, mode="eval").body
        if operand is left:
            return ast.Compare(ast.Constant(dates[0]), [operator], [right])
        return ast.Compare(left, [operator], [ast.Constant(dates[0])])


def _require_comparable(value: object, column: str, dtype: pl.DataType) -> None:
    """Raise ValueError for an operand of another type than `column`, which would select no row or every row."""
    if isinstance(value, str) and (dtype.is_numeric() or dtype == pl.Boolean):
        raise ValueError(f'a row condition compares {column} with the text "{value}". Remove the quotes')
    if isinstance(value, int | float) and dtype in (pl.String, pl.Date, pl.Datetime):
        raise ValueError(f"a row condition compares {column} with the number {value}. Write it as text, in quotes")
