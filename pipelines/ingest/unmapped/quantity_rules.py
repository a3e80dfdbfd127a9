"""Loading of quantity_rules.toml, which documents each field."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class QuantityRule:
    """How the headers of unmapped columns relate to one measured quantity."""

    name: str
    columns: Sequence[str]
    is_not: Sequence[str]
    named_by: Sequence[str] = ()
    beside: Sequence[str] = ()
    difference: Sequence[Sequence[str]] = ()
    less: Sequence[str] = ()
    times: Sequence[str] = ()
    plus: Sequence[str] = ()
    apart: Sequence[str] = ()


@dataclass(frozen=True)
class ConfusableQuantity:
    """A quantity that may be mapped in place of the intended one by mistake."""

    name: str
    unless: Sequence[str] = ()
    unless_unit: bool = False
    rises: bool = False


_RULES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
MARKERS_BY_DATASET: dict[str, list[str]] = _RULES["marks"]
QUANTITY_RULES = {
    column: QuantityRule(**table) for table in _RULES["quantities"].values() for column in table["columns"]
}
CONFUSABLE_QUANTITIES = {meaning: ConfusableQuantity(**table) for meaning, table in _RULES["others"].items()}


def get_quantity_rule(dataset: str, column: str) -> QuantityRule | None:
    """Return the rule for `column` of `dataset`, if there is one."""
    return QUANTITY_RULES.get(f"{dataset}.{column}") or QUANTITY_RULES.get(column)
