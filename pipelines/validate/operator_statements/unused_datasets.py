"""Evaluates `not_used`: the statement that the plant has no records of a dataset, so that it counts as zero."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from kilnledger.pipelines.config.models.export_mapping import ColumnSource
from kilnledger.pipelines.emissions.ams_iii_k.applicability import OPTIONAL_DATASETS
from kilnledger.pipelines.emissions.ams_iii_k.charcoal_calculation import CharcoalCalculation
from kilnledger.pipelines.emissions.subperiods import Subperiods
from kilnledger.pipelines.ingest.columns import lexicon
from kilnledger.pipelines.ingest.parsers.file_reports import FileReport
from kilnledger.pipelines.text import format_truncated_list, quote_value
from kilnledger.pipelines.validate.operator_statements import missing_rows, unused_columns
from kilnledger.pipelines.validate.operator_statements.statement_context import (
    OperatorStatement,
    StatementContext,
    split_by_period,
)
from kilnledger.validation.replacements import AddRows, Replacement

CharcoalContext = StatementContext[CharcoalCalculation]
WEIGHING_DATASETS = ("raw_material", "charcoal")
_FUEL_HEADER_CONCEPTS = ("fuel", "quantity", "consumption", "total", "mass", "volume", "machine", "kiln", "burner")


@dataclass(frozen=True)
class Evidence:
    """Shows that a plant does have a dataset."""

    description: str
    rows: pl.DataFrame | None
    """Rows of the dataset that bound the missing ones. None if nothing bounds them."""


def evaluate_unused_datasets(context: CharcoalContext) -> Iterator[OperatorStatement]:
    """Yield a statement for each `not_used` dataset, with an anomaly if the files or other years contradict it."""
    for dataset in OPTIONAL_DATASETS:
        for period_members in split_by_period(context.calculation.operating_subperiods):
            subperiods = period_members.filter_by(lambda subperiod: dataset in subperiod.settings.not_used)  # noqa: B023
            if subperiods:
                yield from _evaluate_dataset(context, dataset, subperiods)


def _evaluate_dataset(
    context: CharcoalContext, dataset: str, subperiods: Subperiods[Any]
) -> Iterator[OperatorStatement]:
    text = f"The plant has no {dataset} records (not_used)"
    if subperiods.select_rows(context.calculation.tables[dataset]).height:
        # Existing records count in spite of the statement.
        yield from (OperatorStatement(subperiod, text, 0) for subperiod in subperiods)
        return
    evidence = _find_evidence(context, dataset, subperiods)
    if evidence is None:
        # Without the statement, the missing dataset would block the year.
        yield from (OperatorStatement(subperiod, text, None) for subperiod in subperiods)
        return
    impacts: dict[int, float | None] = {}
    replacement: Replacement = tuple(change for subperiod in subperiods for change in subperiod.forfeit_all_days())
    if evidence.rows is not None:
        replacement = (AddRows(dataset, tuple(evidence.rows.to_dicts())),)
        impacts = context.compute_impacts(replacement, subperiods)
    detail = f"not_used lists {dataset}, but {evidence.description}"
    anomaly = context.make_key_anomaly(
        "not_used_contradicted", detail, subperiods.members[0], ["not_used"], replacement
    )
    anomaly = replace(anomaly, context={**anomaly.context, "dataset": dataset})
    for subperiod in subperiods:
        yield OperatorStatement(subperiod, text, impacts.get(subperiod.id), anomaly=anomaly)


def _find_evidence(context: CharcoalContext, dataset: str, subperiods: Subperiods[Any]) -> Evidence | None:
    """Return the evidence that bounds the missing rows or, failing that, any that they exist."""
    years = {subperiod.year for subperiod in subperiods}
    reports = [
        report
        for report in context.calculation.inputs.rows.file_reports
        if report.rows_accepted and years.intersection(report.years)
    ]
    if dataset == "trucks":
        file_evidence = _find_trips(context, subperiods, reports)
    elif dataset == "charcoal":
        file_evidence = _find_charcoal_loads(context, subperiods)
    else:
        file_evidence = _find_consumption(context, dataset, subperiods, reports)
    if file_evidence and file_evidence.rows is not None:
        return file_evidence
    reference_years = _list_reference_years(context, dataset, subperiods)
    if reference_years:
        rows = missing_rows.estimate_from_other_years(context.calculation, dataset, subperiods, reference_years)
        if rows is not None:
            return Evidence(f"there are {dataset} records for {format_truncated_list(reference_years)}", rows)
    return file_evidence


def _list_reference_years(context: CharcoalContext, dataset: str, subperiods: Subperiods[Any]) -> list[int]:
    """Return the other years that have `dataset`.

    A plant may acquire equipment, so a later year is evidence only against an exception in a [years.N] table.
    """
    inputs = context.calculation.inputs
    own_years = {subperiod.year for subperiod in subperiods}
    years = inputs.rows.get_years_with_rows(dataset).intersection(inputs.project.calendar.years) - own_years
    if dataset in getattr(inputs.project.base_settings, "not_used", ()):
        years = {year for year in years if year < min(own_years)}
    return sorted(years)


def _find_charcoal_loads(context: CharcoalContext, subperiods: Subperiods[Any]) -> Evidence | None:
    trips = subperiods.select_rows(context.calculation.tables["trucks"]).filter(cargo="charcoal")
    if trips.is_empty():
        return None
    rows = trips.select("date", mass_t=pl.coalesce("load_t", pl.col("gross_t") - pl.col("tare_t")))
    return Evidence(f"{trips['source_file'][0]} has trips that carry charcoal", rows)


def _find_trips(context: CharcoalContext, subperiods: Subperiods[Any], reports: list[FileReport]) -> Evidence | None:
    """Look for distances or vehicles among the weighings. Only the distances of every weighed cargo are a bound."""
    descriptions, trips = [], []
    for report in reports:
        if report.dataset not in WEIGHING_DATASETS:
            continue
        distance_headers = unused_columns.find_quantity_headers(report, "trucks", "distance_km")
        vehicle_headers = [
            header for header in report.unused_columns if lexicon.has_only_concept(header, "truck", "ticket")
        ]
        for header in (*distance_headers, *vehicle_headers):
            if not report.unused_columns[header]:
                descriptions.append(_describe_column(report, header))
        for header in distance_headers[:1]:
            trips.append(_read_trips(context, subperiods, report, header))
    if not descriptions:
        return None
    tables = context.calculation.tables
    cargoes = {cargo for cargo in WEIGHING_DATASETS if subperiods.select_rows(tables[cargo]).height}
    if cargoes - {cargo for rows in trips for cargo in rows["cargo"]}:
        return Evidence(descriptions[0], None)
    return Evidence(descriptions[0], pl.concat(trips))


def _read_trips(context: CharcoalContext, subperiods: Subperiods[Any], report: FileReport, header: str) -> pl.DataFrame:
    """Return a trip for each counted weighing of `report` that has a readable distance under `header`."""
    cargo, location = str(report.dataset), ["source_file", "source_line"]
    sources = {
        "distance_km": ColumnSource.model_validate(header),
        "cargo": ColumnSource(value=cargo),
        "load_t": ColumnSource(value=1),
    }
    trial_rows = unused_columns.read_as_dataset(context, report, "trucks", sources)
    if trial_rows is None:
        trial_rows = context.calculation.inputs.rows.tables["trucks"].clear()
    net_mass = pl.col(str(context.methodology.datasets[cargo].net_mass_column))
    loads = subperiods.select_rows(context.calculation.tables[cargo]).select(*location, "date", load_t=net_mass)
    distances = trial_rows.select(*location, "cargo", "distance_km")
    return loads.filter(pl.col("load_t") > 0).join(distances, on=location, maintain_order="left")


def _find_consumption(
    context: CharcoalContext, dataset: str, subperiods: Subperiods[Any], reports: list[FileReport]
) -> Evidence | None:
    """Look for columns of fuel or electricity in the files of other datasets. Trucks' fuel is not the plant's."""
    descriptions, frames = [], []
    for report in reports:
        if report.dataset == "trucks":
            continue
        for header, sources in _list_consumption_columns(report, dataset).items():
            if report.unused_columns[header]:
                continue
            rows = unused_columns.read_as_dataset(context, report, dataset, sources)
            if rows is None:
                return Evidence(_describe_column(report, header), None)
            amount = pl.col(str(context.methodology.datasets[dataset].amount_column))
            rows = rows.filter(amount > 0, pl.col("date").is_in(subperiods.days["date"].implode()))
            if rows.height:
                descriptions.append(_describe_column(report, header))
                frames.append(rows)
    if not frames:
        return None
    return Evidence(descriptions[0], pl.concat(frames))


def _list_consumption_columns(report: FileReport, dataset: str) -> dict[str, dict[str, ColumnSource]]:
    """Return each unused header of `report` that names a consumption, with the sources that read it as `dataset`."""
    columns = {}
    if dataset == "electricity":
        for header in unused_columns.find_quantity_headers(report, dataset, "consumed_kwh"):
            if lexicon.has_concept(header, "electricity") or "wh" in header.casefold():
                columns[header] = {"consumed_kwh": ColumnSource.model_validate(header)}
        return columns
    for header in report.unused_columns:
        fuel = lexicon.find_fuel(header)
        if fuel and not lexicon.find_unmatched_words(header, _FUEL_HEADER_CONCEPTS):
            columns[header] = {"quantity": ColumnSource.model_validate(header), "fuel": ColumnSource(value=fuel)}
    return columns


def _describe_column(report: FileReport, header: str) -> str:
    return f"{report.file} has the column {quote_value(header)}"
