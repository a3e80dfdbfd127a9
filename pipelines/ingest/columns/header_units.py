"""Extraction of the unit from any position in a header or tag."""

import re

from kilnledger.pipelines.ingest.columns import units, vocabulary
from kilnledger.pipelines.ingest.columns.header_parser import Header
from kilnledger.pipelines.text import normalize_name, slugify
from kilnledger.validation.schemas.dataset_spec import Column

_FLOW_DIMENSIONS = {"normal flow", "actual flow", "mass flow", "gas volume", "volume"}
CONFUSABLE_DIMENSIONS = {
    "energy": {"power", "apparent or reactive power"},
    "normal flow": _FLOW_DIMENSIONS,
    "actual flow": _FLOW_DIMENSIONS,
    "mass": {"volume", "mass flow"},
    "share": {"concentration"},
}
"""For each column dimension, the other dimensions whose units are recognized in its header."""
_SUFFIX_ONLY_UNITS = {"mt", "lt", "ml", "mi", "pa", "bar", "mm", "cm", "t", "g", "l", "m", "f", "c", "k"} | {
    "tn",
    "tm",
    "gr",
    "lit",
    "hl",
    "tj",
    "kj",
    "т",
    "л",
}
"""Unit symbols that are also initials or parts of names."""
_NON_UNIT_WORDS = {"in", "of", "oc", "OF", "OC", "Of", "In", "IN", "G", "M", "MA", "MV", "Ma", "ma"}
_UNSUPPORTED_FLOW_UNITS = {"scfd", "mscfd", "mmscfd", "mcfd", "cfh", "gpm", "lpm", "slpm"}
_UNSUPPORTED_UNITS = {
    "mass": {"quintal", "quintals", "quintales", "qtl", "cwt", "arroba", "arrobas"},
    "normal flow": _UNSUPPORTED_FLOW_UNITS,
    "actual flow": _UNSUPPORTED_FLOW_UNITS,
}
"""Units, by dimension, that are not converted and must not be ignored as ordinary words."""
_WORD_BOUNDARY_PATTERN = re.compile(
    r"[\s_.,:()\[\]-]+|(?=°)|(?<=[a-z]{3})(?=[FC]$)|(?<=[a-z]{2})(?=(?:K[Gg]|L[Bb][Ss]?|Deg[FC]|[kM]Wh?)$)"
)
_MOISTURE_BASIS_PATTERNS = {
    "moisture_wet_basis_pct": re.compile(r"wet_basis|base_h?um[ie]d[ae]|basis_basah|(^|_)(wb|w_b|bu|b_u)$"),
    "moisture_dry_basis_pct": re.compile(r"dry_basis|base_sec(a|he)|basis_kering|(^|_)(db|d_b|bs|b_s)$"),
}


def extract_header_unit(header: Header, column: Column) -> str | None:
    """Return the unit text of `header`. Text in brackets or in a units row counts even if it is no known unit."""
    delimited_text = header.unit_suffix or header.units_row_text
    if delimited_text and units.find_unit(delimited_text):
        return delimited_text
    units_row_text = header.units_row_text if units.find_unit(header.units_row_text) else None
    unit_text = (
        units_row_text
        or find_unit_in_text(header.clean_text, column)
        or (None if _is_annotation(delimited_text, column) else delimited_text)
    )
    cell_unit = units.find_unit(header.sample_unit)
    if not unit_text and cell_unit and cell_unit.dimension in (*units.get_allowed_dimensions(column.unit), "power"):
        is_canonical_name = column.unit and header.key == normalize_name(column.name)
        if is_canonical_name:
            return None
        return header.sample_unit
    return unit_text or None


def detect_moisture_basis(text: str) -> str | None:
    """Return the moisture column whose basis `text` names, if any."""
    return next((name for name, pattern in _MOISTURE_BASIS_PATTERNS.items() if pattern.search(slugify(text))), None)


def _is_annotation(text: str, column: Column) -> bool:
    """Return whether `text` is no unit, as in `Flame (TC1)` or `Moisture (wet basis)`.

    Other quantities have too many units to tell.
    """
    if units.get_allowed_dimensions(column.unit) == ["temperature"]:
        return bool(re.match(r"[a-z]{2}", slugify(text))) and not re.search(
            r"deg|gra[du]|fahr|rank|tenth|10|°|º", text.lower()
        )
    return detect_moisture_basis(text) == column.name


def find_unit_in_text(text: str, column: Column) -> str | None:
    """Return the last unit in `text` with the column's dimension or a confusable one, as in `Temp F`."""
    dimensions = set(units.get_allowed_dimensions(column.unit))
    confusable_dimensions = {"signal"}.union(*(CONFUSABLE_DIMENSIONS.get(dimension, ()) for dimension in dimensions))
    words = [word for word in _WORD_BOUNDARY_PATTERN.split(text) if word and word.lower() != "per"]
    bracketed = re.findall(r"[(\[]\s*(\w+)\s*[)\]]", text)
    while words and normalize_name(words[-1]) in vocabulary.get_words("statistics") - {"min"}:
        words.pop()
    for end in range(len(words), 0, -1):
        for start in range(max(0, end - 3), end):
            phrase = " ".join(words[start:end])
            unit = units.find_unit(phrase)
            is_delimited = end == len(words) or phrase in bracketed
            if any(phrase.lower() in _UNSUPPORTED_UNITS.get(dimension, ()) for dimension in dimensions):
                return phrase
            if (
                unit
                and unit.dimension in dimensions | confusable_dimensions
                and _is_unit_in_context(phrase, words[:start], is_delimited)
            ):
                if unit.dimension in dimensions or phrase.lower() not in _SUFFIX_ONLY_UNITS:
                    return phrase
            elif not unit and (rate := _extract_ratio_unit(phrase, dimensions)):
                return rate
    return None


def _is_unit_in_context(phrase: str, preceding_words: list[str], is_delimited: bool) -> bool:
    """Return whether `phrase` denotes a unit here. `is_delimited` means that it ends the header or is bracketed."""
    follows_temperature = bool(preceding_words) and (
        preceding_words[-1] == "T" or preceding_words[-1].lower().startswith(("temp", "°"))
    )
    if phrase == "F" and follows_temperature:
        return True
    if normalize_name(phrase) == "w":
        return phrase == "W" and is_delimited
    if phrase in _NON_UNIT_WORDS or (phrase.lower() in _SUFFIX_ONLY_UNITS and not (is_delimited and preceding_words)):
        return False
    # A lone K is more often a thermocouple's type.
    return phrase.lower() != "k" or follows_temperature


def _extract_ratio_unit(phrase: str, dimensions: set[str]) -> str | None:
    """Return `kg` for `kg/load` or `Net/kg`. A flow such as `lb/day` is returned whole, as an unknown unit."""
    numerator, slash, denominator = phrase.partition("/")
    unit = None
    if slash and len(numerator) > 1 and " " not in phrase:
        unit = units.find_unit(numerator)
    if unit and dimensions & {"normal flow", "actual flow"}:
        return phrase
    if not units.find_unit(numerator) and len(denominator) > 1 and " " not in phrase:
        denominator_unit = units.find_unit(denominator)
        if denominator_unit:
            numerator, unit = denominator, denominator_unit
    if unit and unit.dimension in dimensions and numerator not in _NON_UNIT_WORDS:
        return numerator
    return None
