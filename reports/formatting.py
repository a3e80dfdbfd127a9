"""Display formatting of numbers, units and symbols. Rounding here never affects a result."""

import datetime as dt
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from kilnledger.validation.schemas.results.public_result import Figure

JsonMapping = Mapping[str, Any]
TextToken = dict[str, str]
"""A text fragment with the key `text`. A symbol adds `sub` (may be empty), emphasis adds `tone`, a link adds `href`."""

KG_PER_T = 1000
"""Methane factors are stored in t/t, and displayed in kg/t."""
_UNIT_LABELS = {"CO2": "CO₂", "CH4": "CH₄", "N2O": "N₂O", "Nm3": "Nm³"}
_OPERATOR_LABELS = {"*": " × ", "/": " / ", "+": " + ", "-": " − ", ",": ", ", "least": "min", "greatest": "max"}
EQUATION_TOKEN_PATTERN = re.compile(r"[a-z]\w*|\d+(?:\.\d+)?|\S")


def format_fixed(value: float | None, decimals: int = 2) -> str:
    """Format `value` with thousands separators and `decimals` decimal places, or as a dash if it is None."""
    if value is None:
        return "–"
    return f"{round(value, decimals) + 0:,.{decimals}f}".replace("-", "−")


def format_significant(value: float | None, digits: int = 7) -> str:
    """Format `value` to `digits` significant digits, without an exponent or trailing zeros.

    The default is enough to reproduce an equation by hand.
    """
    if value is None:
        return "–"
    if abs(value) < 1e-12:
        return "0"
    text = format_fixed(value, max(0, digits - 1 - math.floor(math.log10(abs(value)))))
    if "." in text:
        return text.rstrip("0").removesuffix(".")
    return text


def format_unit(text: str) -> str:
    """Format a unit with subscripts and superscripts. A fraction has no unit."""
    if text == "fraction":
        return ""
    return re.sub("|".join(_UNIT_LABELS), lambda match: _UNIT_LABELS[match[0]], text)


def format_quantity(figure: Figure) -> str:
    """Format the value of `figure` with its unit."""
    return f"{format_significant(figure['value'])} {format_unit(figure['unit'])}".strip()


def format_date(iso_date: str | None) -> str:
    """Format `iso_date` like "3 March 2024", or as a dash if it is None."""
    if not iso_date:
        return "–"
    date = dt.date.fromisoformat(iso_date)
    return f"{date.day} {date:%B %Y}"


def pluralize_noun(count: int, noun: str) -> str:
    """Return `noun`, adding "s" unless `count` is 1."""
    if count == 1:
        return noun
    return f"{noun}s"


def pluralize_count(count: int, noun: str) -> str:
    """Format `count` followed by the singular or plural of `noun`."""
    return f"{count:,} {pluralize_noun(count, noun)}"


def format_file_names(files: Sequence[str]) -> str:
    """Join two names of `files` at most, and count the others."""
    if len(files) <= 2:
        return ", ".join(files)
    return f"{files[0]} and {len(files) - 1:,} more like it"


def format_line_ranges(ranges: Sequence[Sequence[int]]) -> str:
    """Format pairs of a first and a last line like "line 4" or "lines 2–40, 52"."""
    texts = ["–".join(dict.fromkeys(map(str, bounds))) for bounds in ranges]
    if len(ranges) == 1 and ranges[0][0] == ranges[0][1]:
        return f"line {texts[0]}"
    return f"lines {', '.join(texts)}"


def replace_control_characters(text: str) -> str:
    """Replace the characters of `text` that XML forbids with spaces."""
    return re.sub("[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff\ufffe\uffff]", " ", text)


def tokenize_symbol(figure: Figure) -> TextToken:
    """Split the symbol of `figure` into its base text and subscript."""
    text, _, subscript = figure["symbol"].partition("_")
    return {"text": text, "sub": subscript}


def tokenize_equation(equation: str, figures: Mapping[str, Figure]) -> list[TextToken]:
    """Tokenize `equation` for display, replacing each figure name with its symbol."""
    return [
        tokenize_symbol(figures[token]) if token in figures else {"text": _OPERATOR_LABELS.get(token, token)}
        for token in EQUATION_TOKEN_PATTERN.findall(equation)
    ]


def substitute_values(equation: str, figures: Mapping[str, Figure]) -> str:
    """Format `equation` with each figure name replaced by its value."""

    def format_operand(name: str) -> str:
        value = figures[name]["value"]
        return f"({format_significant(value)})" if value < 0 else format_significant(value)

    operators = _OPERATOR_LABELS | {",": "; "}
    return "".join(
        format_operand(token) if token in figures else operators.get(token, token)
        for token in EQUATION_TOKEN_PATTERN.findall(equation)
    )


def join_tokens(tokens: list[TextToken]) -> str:
    """Join `tokens` into plain text, writing each subscript after an underscore."""
    return "".join(token["text"] + (f"_{token['sub']}" if token.get("sub") else "") for token in tokens)
