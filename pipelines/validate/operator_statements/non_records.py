"""A mapping's row filter, and rules that identify excluded rows which are not records."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import polars as pl

from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.emissions.interface import IngestResult
from kilnledger.pipelines.ingest.columns import lexicon
from kilnledger.pipelines.ingest.stage import FilteredRows
from kilnledger.pipelines.text import slugify

SOLID_FUELS = frozenset({"coal", "coke", "coque", "lignite", "peat", "hulla", "houille", "batubara"})
NON_RECORD_TERMS = {
    "electricity": ("export", "generation", "reactive", "demand", "other_utility"),
    "moisture": ("discarded",),
    "flare": ("fault", "bad_signal"),
    "trucks": ("other_product",),
    "charcoal": ("other_product",),
}
"""Entries of vocabulary.toml, by dataset. Cancelled rows, totals and tests are non-records in every dataset."""


@dataclass(frozen=True)
class RowFilter:
    """One `keep` or `drop` rule of a mapping."""

    key: Literal["keep", "drop"]
    header: str
    values: tuple[str, ...]

    def relax_rules(
        self, mapping: ExportMapping, included_values: Collection[str], excluded_values: Collection[str]
    ) -> dict[str, list[str]]:
        """Return the mapping's `keep` or `drop`, changed to admit `included_values` but not `excluded_values`."""
        if self.key == "keep":
            return mapping.keep | {self.header: [*self.values, *sorted(included_values)]}
        return mapping.drop | {self.header: sorted(excluded_values)}


def is_non_record(rows: FilteredRows, rule: RowFilter, inputs: IngestResult) -> bool:
    """Return whether the value that excluded `rows` shows that they are not records."""
    if any(lexicon.asserts_concept(rows.value, meaning) for meaning in ("void", "summary")):
        return True
    if lexicon.has_only_concept(rows.value, "no_record", "record", "ticket", "weighing", "load", "scale"):
        return True
    if rows.dataset == "fuel":
        return _is_not_fuel_consumption(rows.value, rule, inputs)
    return any(lexicon.asserts_concept(rows.value, meaning) for meaning in NON_RECORD_TERMS.get(rows.dataset, ()))


def drop_non_records(dataset: str, rows: pl.DataFrame, counted: pl.DataFrame) -> pl.DataFrame:
    """Return the `rows` of ignored files, except those whose file name or fuel name marks a non-record."""

    def match_file_names(*terms: str) -> pl.Expr:
        files = [file for file in rows["source_file"].unique() if lexicon.has_concept(file.rpartition("/")[2], *terms)]
        return pl.col("source_file").is_in(files)

    if dataset == "electricity":
        return rows.filter(~match_file_names("void", "export", "generation", "reactive"))
    if dataset == "fuel":
        non_fuels = [name for name in rows["fuel"].unique() if lexicon.has_concept(name, "not_fuel")]
        is_tank_receipt = match_file_names("inbound", "stock") & pl.col("fuel").is_in(counted["fuel"].implode())
        return rows.filter(~(match_file_names("void", "not_fuel") | pl.col("fuel").is_in(non_fuels) | is_tank_receipt))
    return rows.filter(~match_file_names("void"))


def _is_not_fuel_consumption(value: str, rule: RowFilter, inputs: IngestResult) -> bool:
    if lexicon.has_concept(value, "not_fuel"):
        return True
    if lexicon.has_concept(value, "inbound", "stock") and not lexicon.has_concept(value, "machine", "kiln", "burner"):
        return True
    if rule.key == "drop" or not value:
        return False
    if all(lexicon.has_concept(kept_value, "inbound") for kept_value in rule.values):
        # Where a tank's receipts are counted, its issues are the same fuel again.
        return lexicon.has_concept(value, "outbound", "consumption")
    # In a column that names fuels, anything else is one of the store's other goods.
    return all(_is_fuel(kept_value, inputs) for kept_value in rule.values) and not _is_fuel(value, inputs)


def _is_fuel(name: str, inputs: IngestResult) -> bool:
    """Return whether `name` is a known fuel, or one that the project declares under [fuels]."""
    declared = map(slugify, getattr(inputs.project.base_settings, "fuels", ()))
    return (
        bool(lexicon.find_fuel_or_grade(name))
        or slugify(name) in declared
        or not SOLID_FUELS.isdisjoint(lexicon.tokenize(name))
    )
