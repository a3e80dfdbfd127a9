"""Lookup of header synonyms and category values in vocabulary.toml."""

import tomllib
from functools import cache
from pathlib import Path

from kilnledger.pipelines.ingest.columns import units
from kilnledger.pipelines.text import normalize_name, slugify
from kilnledger.validation.schemas.dataset_spec import Column

VOCABULARY = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
_CATEGORY_INDEX: dict[str, dict[str, str]] = {
    column: {normalize_name(word): value for value, words in table.items() for word in (value, *words.split())}
    for column, table in VOCABULARY["values"].items()
}
AM_PM: list[list[str]] = VOCABULARY["clock"]["am_pm"]
MONTHS = {word: number for number, words in enumerate(VOCABULARY["words"]["months"], 1) for word in words.split()}


@cache
def get_words(kind: str) -> frozenset[str]:
    """Return the normalized word list named `kind`."""
    return frozenset(map(normalize_name, VOCABULARY["words"][kind].split()))


@cache
def get_time_header_names(column: str) -> list[str]:
    """Return the normalized headers of a time-of-day column that accompanies `column`."""
    return [normalize_name(word) for word in VOCABULARY["clocks"].get(column, "").split()]


def get_date_header_names() -> set[str]:
    """Return the normalized headers that denote a date in any dataset."""
    return {"date", *map(normalize_name, VOCABULARY["columns"]["any"]["date"].split())}


@cache
def get_column_stems(dataset: str, column: Column) -> tuple[str, ...]:
    """Return the unit-less names of `column`, best first."""
    canonical_stem = normalize_name(column.name)
    if column.unit:
        canonical_stem = canonical_stem.removesuffix(units.normalize_unit_key(column.unit)).removesuffix("kgpert")
    synonyms = [VOCABULARY["columns"].get(scope, {}).get(column.name, "") for scope in ("any", dataset)]
    return (canonical_stem, *map(normalize_name, " ".join(synonyms).split()))


@cache
def get_header_spellings(dataset: str, column: Column) -> dict[str, str]:
    """Map each header that names `column` with a unit to that unit's key."""
    return _combine_with_units(get_column_stems(dataset, column), column)


@cache
def get_generic_header_spellings(column: Column) -> dict[str, str]:
    """Map each generic header, such as `Weight (kg)` or `kWh`, to its unit's key."""
    unit_by_header = _combine_with_units(tuple(get_words("amounts")), column)
    dimensions = units.get_allowed_dimensions(column.unit)
    unit_keys = [key for key, unit in units.UNITS.items() if unit.dimension in dimensions]
    return unit_by_header | {key: key for key in unit_keys if len(key) > 2 or key == "kg"}


def _combine_with_units(names: tuple[str, ...], column: Column) -> dict[str, str]:
    dimensions = units.get_allowed_dimensions(column.unit)
    unit_by_header: dict[str, str] = {}
    for unit_key, unit in units.UNITS.items():
        if unit.dimension in dimensions:
            for stem in names:
                unit_by_header |= {f"{stem}{connector}{unit_key}": unit_key for connector in ("", "in", "em", "en")}
                if unit_key == "pct":
                    unit_by_header[f"pct{stem}"] = unit_key
    return unit_by_header


def normalize_category(column: str, value: str) -> str:
    """Return the canonical spelling of a cargo, fuel, purpose or material. Other columns are unchanged."""
    if column in _CATEGORY_INDEX:
        return _CATEGORY_INDEX[column].get(normalize_name(value), slugify(value) or value)
    return value
