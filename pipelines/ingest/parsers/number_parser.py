"""Locale-independent number parsing. The decimal mark is inferred per column from its cells."""

import itertools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import polars as pl

from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.text import quote_value
from kilnledger.validation.pandera_runner import compute_min_max

SENTINELS = [-99999.0, -32768.0, -32767.0, -9999.0, -7999.0, -6999.0, -999.0, 999999999.0]
LOGGER_SENTINELS = [*SENTINELS, 32767.0, 65535.0, 99999.0, 999999.0, -999999999.0]
SAMPLE_CELL_COUNT = 100
OVERRANGE_THRESHOLD = 1e15
_MAX_NEGATIVE_SENTINEL = max(code for code in LOGGER_SENTINELS if code < 0)
_MIN_POSITIVE_SENTINEL = min(code for code in LOGGER_SENTINELS if code > 0)
NULL_TOKENS = ["", "-", "--", "–", "—", "n/a", "na", "n.a.", "null", "none", "nan", "s/n"]

AMBIGUOUS_NUMBER_PATTERN = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_TYPOGRAPHIC_REPLACEMENTS = dict(
    zip("\u2212\u00a0\u202f\u2009\u2019０１２３４５６７８９．，", "-   '0123456789.,", strict=True)
)
_SCIENTIFIC_PATTERN = r"^[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)[eE][+-]?[0-9]+$"


def build_number_pattern(decimal_mark: str) -> str:
    """Return a regex for a number with `decimal_mark` and one thousands separator, in Western or Indian grouping."""
    group_separators = [f"[{mark}]" for mark in ".,' " if mark != decimal_mark]
    grouped = "|".join(
        f"[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+|[1-9][0-9]?(?:{separator}[0-9]{{2}})+{separator}[0-9]{{3}}"
        for separator in group_separators
    )
    return f"^[+-]?(?:(?:[0-9]+|{grouped})(?:[{decimal_mark}][0-9]*)?|[{decimal_mark}][0-9]+)$"


def try_parse_float(text: str) -> float | None:
    """Parse `text` with either decimal mark, or return None. Used to compare a cell with a configured value."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None


def strip_native_marker(text: str) -> str:
    """Remove the `e0` suffix that marks a workbook's native number."""
    return re.sub(r"^(-?\d+\.\d+)e0(%?)$", r"\1\2", text)


@dataclass
class NumberColumnParser:
    """Parses one column by blocks. An ambiguous cell such as 1,436 is resolved after the last block."""

    name: str
    configured_mark: str | None
    proven_marks: set[str] = field(default_factory=set)
    ambiguous_cells: dict[str, tuple[int, str]] = field(default_factory=dict)
    """The first ambiguous line and cell for each mark."""

    def parse_cells(self, cells: pl.Series, lines: pl.Series) -> tuple[pl.Series, pl.Series | None]:
        """Return the values with any ambiguous mark read as decimal, and that mark per cell if there is any."""
        if cells.dtype.is_numeric():
            return cells.cast(pl.Float64), None
        fast_values = self._try_fast_cast(cells)
        if fast_values is not None:
            return fast_values, None
        distinct = self._classify_cells(cells.drop_nulls().unique())
        self.proven_marks.update(distinct["proven_mark"].drop_nulls().unique())
        values = cells.replace_strict(distinct["cell"], distinct["value"], default=None, return_dtype=pl.Float64)
        ambiguous = distinct.drop_nulls("ambiguous_mark")
        if ambiguous.is_empty():
            return values, None
        marks = cells.replace_strict(
            ambiguous["cell"], ambiguous["ambiguous_mark"], default=None, return_dtype=pl.String
        )
        for mark in ambiguous["ambiguous_mark"].unique():
            index = (marks == mark).arg_true()[0]
            self.ambiguous_cells.setdefault(mark, (lines[index], cells[index]))
        return values, marks

    def resolve_decimal_mark(self, sibling_marks: set[str], separator: str) -> str | None:
        """Return the column's decimal mark, or raise `InputError` if it is ambiguous.

        `sibling_marks` or a comma `separator` can show that a mark is decimal, but never that it is not.
        """
        if self.configured_mark or len(self.proven_marks) == 1:
            return self.configured_mark or next(iter(self.proven_marks))
        if not self.ambiguous_cells:
            return None
        hinted_marks = sibling_marks or ({"."} if separator == "," else set())
        if not self.proven_marks and len(hinted_marks) == 1 and set(self.ambiguous_cells) == hinted_marks:
            return next(iter(hinted_marks))
        line, cell = min(self.ambiguous_cells.values())
        normalized_cell = "".join(_TYPOGRAPHIC_REPLACEMENTS.get(character, character) for character in cell)
        digits = int(re.findall(r"\d{4,6}", re.sub("[.,]", "", normalized_cell))[0])
        raise InputError(
            f"{self.name} is {quote_value(cell)}, which is {digits / 1000:g} or {digits}, "
            "and the column does not show which. "
            'State decimal = "," or decimal = "." in an [[exports]] mapping.',
            "decimal_ambiguous",
            line,
            context={"example": cell, "options": [",", "."]},
            has_subject=True,
        )

    def infer_mark(self, sample: Iterable[str | None]) -> str | None:
        """Return the decimal mark that earlier blocks or `sample` prove, unless something contradicts it."""
        unambiguous_cells = (
            cell
            for cell in sample
            if cell and re.fullmatch(r"\s*-?\d+[.,]\d+", cell) and not re.match(AMBIGUOUS_NUMBER_PATTERN, cell.strip())
        )
        marks = self.proven_marks or {
            "," if "," in unambiguous_cell else "." for unambiguous_cell in itertools.islice(unambiguous_cells, 1)
        }
        if len(marks) == 1 and self.configured_mark in (None, *marks):
            return next(iter(marks))
        return None

    def _try_fast_cast(self, cells: pl.Series) -> pl.Series | None:
        """Parse `cells` with one cast, or return None if the mark is unproven or a cell needs cleaning."""
        mark = self.infer_mark(cells.head(SAMPLE_CELL_COUNT).to_list())
        if mark == "," and cells.str.contains(".", literal=True).any():
            return None
        normalized = cells.str.replace(",", ".", literal=True) if mark == "," else cells
        dtype = pl.Float64 if mark else pl.Int64
        values = normalized.cast(dtype, strict=False)
        if values.null_count() > cells.null_count() and cells.filter(values.is_null()).str.contains(r"\d").any():
            values = normalized.str.strip_chars().cast(dtype, strict=False)
            if cells.filter(values.is_null()).str.contains(r"\d").any():
                return None
        self.proven_marks.update(mark or ())
        return values.cast(pl.Float64)

    def _classify_cells(self, distinct: pl.Series) -> pl.DataFrame:
        text = pl.col("text")
        cleaned = (
            pl.col("cell")
            .str.replace_many(_TYPOGRAPHIC_REPLACEMENTS)
            .str.strip_chars()
            .str.replace(r'^(?:=?"(.*)"|\'(.*))$', "${1}${2}")
        )

        def parse_with_mark(decimal_mark: str) -> pl.Expr:
            if self.configured_mark not in (None, decimal_mark):
                return pl.lit(None, pl.Float64)
            digits = text.str.replace_all("[, ']" if decimal_mark == "." else "[. ']", "").str.replace(",", ".")
            return pl.when(text.str.contains(build_number_pattern(decimal_mark))).then(
                digits.cast(pl.Float64, strict=False)
            )

        dot, comma = pl.col("dot"), pl.col("comma")
        exponent = pl.when(text.str.contains(_SCIENTIFIC_PATTERN)).then(
            text.str.replace(",", ".").cast(pl.Float64, strict=False)
        )
        frame = (
            distinct.to_frame("cell")
            .with_columns(text=cleaned)
            .with_columns(dot=parse_with_mark("."), comma=parse_with_mark(","))
        )
        return frame.select(
            "cell",
            value=pl.coalesce(
                exponent,
                pl.when(text.str.contains(AMBIGUOUS_NUMBER_PATTERN) & (dot.abs() > comma.abs())).then(comma),
                dot,
                comma,
            ),
            ambiguous_mark=pl.when(dot != comma).then(text.str.extract("([.,])")),
            proven_mark=pl.when(dot.is_null() != comma.is_null()).then(
                pl.when(dot.is_null()).then(pl.lit(",")).otherwise(pl.lit("."))
            ),
        )


def apply_thousands_separator(values: pl.Expr, marks: pl.Expr, decimal_mark: str | None) -> pl.Expr:
    """Multiply by 1,000 each ambiguous value whose mark is not `decimal_mark`."""
    return pl.when(marks != (decimal_mark or "")).then((values * 1000).round(0)).otherwise(values)


def find_sentinels(values: pl.Series, *, is_log: bool) -> pl.Series | None:
    """Return a mask of the sentinel `values`, or None if their range excludes all sentinels."""
    if all(_MAX_NEGATIVE_SENTINEL < bound < _MIN_POSITIVE_SENTINEL for bound in compute_min_max(values) or ()):
        return None
    return pl.select(~is_measurement(pl.lit(values), is_log=is_log)).to_series().fill_null(False)


def is_measurement(values: pl.Expr, *, is_log: bool) -> pl.Expr:
    """Return an expression that is true where `values` are neither sentinels nor overrange."""
    return (values.abs() < OVERRANGE_THRESHOLD) & ~values.is_in(LOGGER_SENTINELS if is_log else SENTINELS)


def normalize_number_text(text: str) -> str | float:
    """Return a key under which a cell equals a key of `values`: its number, or its text without case and spaces."""
    number = try_parse_float(text)
    if number is not None and math.isfinite(number):
        return number
    return "".join(text.casefold().split())
