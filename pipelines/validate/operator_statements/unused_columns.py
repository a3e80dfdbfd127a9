"""Finds the unused columns of a file that hold a dataset's quantity, and reads them on trial."""

import glob
from collections.abc import Mapping

import polars as pl

from kilnledger.pipelines.config.models.export_mapping import ColumnSource, ExportMapping
from kilnledger.pipelines.emissions.interface import Calculation
from kilnledger.pipelines.ingest.columns import dataset_matching, header_units, lexicon, vocabulary
from kilnledger.pipelines.ingest.parsers.file_reports import FileReport
from kilnledger.pipelines.ingest.unmapped.quantity_rules import get_quantity_rule
from kilnledger.pipelines.text import normalize_name
from kilnledger.pipelines.validate.operator_statements.statement_context import StatementContext
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS

_QUALIFYING_CONCEPTS = ("total", "average", "truck", "load", "kiln", "origin", "site", "machine")
"""A header may have these beside the quantity's own, as "Total trip distance" does."""


def find_quantity_headers(report: FileReport, dataset: str, column_name: str) -> list[str]:
    """Return the unused headers of `report` that name the quantity of a dataset's column, and no other thing."""
    column = EXPORT_DATASETS[dataset].columns[column_name]
    known_names = {*vocabulary.get_header_spellings(dataset, column), *vocabulary.get_column_stems(dataset, column)}
    naming_concepts: tuple[str, ...] = ()
    allowed_concepts: tuple[str, ...] = _QUALIFYING_CONCEPTS
    rule = get_quantity_rule(dataset, column_name)
    if rule:
        naming_concepts = tuple(rule.named_by)
        allowed_concepts += (*rule.named_by, *rule.beside)
    if "moisture" in column_name:
        naming_concepts = ("moisture",)
        allowed_concepts += ("moisture", "content", "wet_basis", "dry_basis")
    headers = []
    for header in report.unused_columns:
        # For an amount, the unit alone names the quantity, as in "Trip (km)".
        has_own_unit = column.unit in ("km", "kWh") and bool(header_units.find_unit_in_text(header, column))
        is_named = has_own_unit or lexicon.has_concept(header, *naming_concepts)
        is_qualified = bool(lexicon.find_unmatched_words(header, allowed_concepts)) or lexicon.is_rate(header)
        if normalize_name(header) in known_names or (is_named and not is_qualified):
            headers.append(header)
    return headers


def find_mapping(context: StatementContext[Calculation], report: FileReport) -> ExportMapping | None:
    """Return the mapping with which the table of `report` was read, restricted to that table."""
    path, _, sheet = report.file.removeprefix("exports/").partition("#")
    mappings = context.calculation.inputs.project.base_settings.exports
    for mapping in dataset_matching.resolve_mappings(path, sheet or None, mappings, context.methodology.datasets):
        if mapping.dataset == report.dataset:
            return mapping.model_copy(update={"files": glob.escape(path), "sheet": sheet or None})
    return None


def read_as_dataset(
    context: StatementContext[Calculation], report: FileReport, dataset: str, sources: Mapping[str, ColumnSource]
) -> pl.DataFrame | None:
    """Return the readable rows of the table of `report` as rows of `dataset`, or None if the table is refused.

    The rows keep their dates, and take the other columns from `sources`.
    """
    mapping = find_mapping(context, report)
    if mapping is None or "date" not in report.columns:
        return None
    date_source = mapping.columns.get("date") or ColumnSource.model_validate(report.columns["date"].split(" + "))
    update = {"dataset": dataset, "columns": {"date": date_source, **sources}, "constants": {}, "fill_down": []}
    if "date" in mapping.fill_down:
        update["fill_down"] = ["date"]
    ingested = context.reread_exports(tables=[report.file], mappings=[mapping.model_copy(update=update)])
    if any(other.file == report.file and other.outcome == "refused" for other in ingested.file_reports):
        return None
    return ingested.tables[dataset].filter(source_file=report.file)
