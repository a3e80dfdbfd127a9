"""Extracts the quantities that a parameter's `source` text states, and skips its pages, years and section numbers.

A number counts if a unit of the parameter follows it. A number without a unit counts only if it reads as a value:
it is a decimal fraction or follows ":" or "=", no reference word precedes it, and it is of the parameter's magnitude.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

type UnitScales = Mapping[str, float]
"""For each unit, as a regular expression, the factor that converts it to the parameter's own unit."""

MAX_MAGNITUDE_RATIO = 10
"""A number with no unit, or a percentage, describes a parameter only within this factor of the parameter's value."""
_NUMBER = r"\d+(?:[.,]\d+)?(?:[eE]-\d+)?"
_QUANTITY_PATTERN = re.compile(rf"(?<![\w.,/#-])(?:({_NUMBER})\s*(?:-|–|to)\s*)?({_NUMBER})(?![.,/-]?\d)")
_REFERENCE_PATTERN = re.compile(
    r"(?:\b(?:pp?|pages?|tables?|fig(?:ure)?|sec(?:tion)?|para(?:graph)?|chapter|vol(?:ume)?|annex|appendix|v|ver(?:sion)?"
    r"|rev(?:ision)?|no|nr|ref|eq(?:uation)?|weight(?:s|ed)?|r2|r²|cv|sd)\b\.?:?|[§±<>]|\+/-)\s*=?\s*$",
    re.IGNORECASE,
)
_GAS_NAME_PATTERN = re.compile(r"(?:of\s+)?(?:CH[4₄]|CO[2₂](?:eq?)?|N[2₂]O|methane)", re.IGNORECASE)
_OTHER_UNIT_PATTERN = re.compile(
    r"[%‰°]|\w+/|(?:[kmgt]|k[gmw]h?|m[gmw3³]h?|[mgt]j|lb?|h|ha|bar|kpa|ppm)\b", re.IGNORECASE
)
_OTHER_SUBJECT_PATTERN = re.compile(
    r"(?:of)?(?:charcoal|confidence|ci\b|precision|uncertainty|error|accuracy|moisture|one.?way|eachway)", re.IGNORECASE
)
"""Words after a unit which show that the quantity is not the parameter. Spaces have been removed."""


@dataclass(frozen=True)
class StatedQuantity:
    """A quantity in a source text, in the parameter's own unit."""

    value: float
    rounding: float
    """Half a unit of its last digit."""


def find_stated_quantities(source: str, units: UnitScales, parameter_value: float) -> list[StatedQuantity]:
    """Return the quantities in `source` that could state a parameter whose configured value is `parameter_value`."""
    quantities: list[StatedQuantity] = []
    for match in _QUANTITY_PATTERN.finditer(source):
        prefix = source[: match.start()]
        if _REFERENCE_PATTERN.search(prefix):
            continue
        suffix = _GAS_NAME_PATTERN.sub("", source[match.end() :]).strip()
        scale = _match_unit(suffix, units)
        numbers = [_parse_number(text) for text in match.groups() if text]
        if scale is None:
            if _OTHER_UNIT_PATTERN.match(_normalize_unit(suffix)) or _OTHER_UNIT_PATTERN.match(suffix):
                continue
            if not (re.match(r"0[.,]", match[0]) or (re.search(r"[:=]\s*$", prefix) and not suffix[:1].isalpha())):
                continue
        for number in numbers:
            quantity = StatedQuantity(number.value * (scale or 1), number.rounding * (scale or 1))
            is_unambiguous = scale is not None and not suffix.startswith("%")
            if is_unambiguous or _is_same_magnitude(quantity.value, parameter_value):
                quantities.append(quantity)
    return quantities


def _normalize_unit(text: str) -> str:
    """Return `text` in lower case without spaces, with "per" as "/" and mass units abbreviated."""
    text = re.sub(r"\bper\s*cent\b", "%", text.lower())
    text = re.sub(r"\b(?:tonnes?|tons?)\b", "t", re.sub(r"\bper\b", "/", text))
    return re.sub(r"\b(?:dry|of)\b|\s", "", text)


def _match_unit(suffix: str, units: UnitScales) -> float | None:
    """Return the scale of the unit with which `suffix` starts, or None if it is not a unit of the parameter."""
    normalized = _normalize_unit(suffix)
    for pattern, scale in units.items():
        match = re.match(rf"(?:{pattern})(?![/·-])", normalized)
        if match and not _OTHER_SUBJECT_PATTERN.match(normalized[match.end() :]):
            return scale
    return None


def _parse_number(text: str) -> StatedQuantity:
    """Return the value of `text`. A comma before exactly three digits separates thousands, except after a zero."""
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        text = text.replace(",", "")
    mantissa, _, exponent = text.lower().replace(",", ".").partition("e")
    decimal_count = len(mantissa.partition(".")[2]) - int(exponent or 0)
    return StatedQuantity(float(f"{mantissa}e{exponent or 0}"), 0.5 * 10.0**-decimal_count)


def _is_same_magnitude(value: float, other: float) -> bool:
    return other / MAX_MAGNITUDE_RATIO <= value <= other * MAX_MAGNITUDE_RATIO
