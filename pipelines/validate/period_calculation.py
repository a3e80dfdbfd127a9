"""Runs the emissions and validate stages on ingested rows, and serializes their results.

Every command that calculates a project calls `calculate_period_results`.
"""

import datetime as dt
from collections.abc import Collection, Mapping
from typing import cast

import polars as pl

from kilnledger import sql
from kilnledger.pipelines.config.project_loader import find_project_file
from kilnledger.pipelines.emissions import lineage
from kilnledger.pipelines.emissions.figures import build_figure
from kilnledger.pipelines.emissions.interface import IngestResult
from kilnledger.pipelines.emissions.stage import EmissionsResult, calculate_emissions
from kilnledger.pipelines.emissions.step_outputs import FigureValue
from kilnledger.pipelines.emissions.subperiods import Subperiods, split_into_subperiods
from kilnledger.pipelines.storage.format_version import FORMAT
from kilnledger.pipelines.storage.parquet_objects import put_keyed_frame
from kilnledger.pipelines.storage.period_results import Figure, PeriodResult
from kilnledger.pipelines.validate.stage import ValidatedSubperiod, validate_project
from kilnledger.validation import metric_model
from kilnledger.validation.schemas.results.public_result import ProjectMetadata

COPIED_SETTING_KEYS = {
    "country",
    "timezone",
    "crediting_start",
    "crediting_end",
    "year_starts",
    "period_ends",
    "renamed_from",
    "least_developed_country",
    "declarations",
    "description",
    "monitoring",
    "instruments",
    "registry",
    "baseline_evidence",
    "operation_evidence",
    "idle",
    "feedstock",
    "regulation",
}
"""The keys of project.toml that a period result copies."""


def calculate_period_results(
    inputs: IngestResult, years: Collection[int], today: dt.date, as_of: dt.date | None
) -> list[PeriodResult]:
    """Return a result for each subperiod of `years`. One that had not ended before `today` counts up to `as_of`."""
    subperiods = Subperiods.from_members(split_into_subperiods(inputs.project, years, today, as_of))
    emissions = calculate_emissions(inputs, subperiods)
    validation = validate_project(emissions)
    return [serialize_subperiod(emissions, validated) for validated in validation.subperiods]


def serialize_subperiod(emissions: EmissionsResult, validated: ValidatedSubperiod) -> PeriodResult:
    """Store the rows and intermediate tables of `validated`, and return it in the stored format."""
    inputs, result = emissions.inputs, validated.result
    subperiod = result.subperiod
    settings = subperiod.settings
    about = settings.model_dump(mode="json", include=COPIED_SETTING_KEYS, exclude_none=True)
    about["config_sha256"] = find_project_file(inputs.files).sha256
    interpretation_texts = sql.load_catalog(emissions.methodology.directory_name)["interpretations"]
    interpretations = list(result.interpretations)
    if validated.has_immaterial_anomalies:
        interpretations.append("small_amounts")
    metrics = metric_model.serialize_metrics(result.metrics)
    dataset_names = _store_tables(result.datasets, subperiod.year, inputs)
    if subperiod.year in inputs.rows.logs:
        dataset_names["flare"] = inputs.rows.logs[subperiod.year].object_name
    period_result = PeriodResult(
        format=FORMAT,
        project_id=inputs.project.id,
        year=subperiod.year,
        name=settings.name,
        methodology=settings.methodology,
        version=settings.version,
        period_start=str(subperiod.full_range.start),
        period_end=str(subperiod.full_range.end),
        about=cast(ProjectMetadata, about),
        figures=_collect_figures(validated, emissions.methodology.directory_name),
        findings=list(validated.findings),
        measures=metric_model.flatten_metrics(metrics),
        intensities={name: value for values in result.comparison_values for name, value in values.intensities.items()},
        instruments=[name for values in result.comparison_values for name in values.instruments],
        readings={name: interpretation_texts[name] for name in interpretations},
        files=lineage.select_source_files(inputs.rows.file_reports, subperiod.year, result.lines),
        lines=dict(result.lines),
        datasets=dataset_names,
        workings=_store_tables(result.intermediate_tables, subperiod.year, inputs),
        details=result.details,
        period_ended=subperiod.period_ended,
        measured=metrics,
    )
    if result.check_outcomes:
        period_result["checks"] = list(result.check_outcomes)
    if validated.unmatched_resolutions:
        period_result["unmatched_resolutions"] = [
            resolution.model_dump(mode="json") for resolution in validated.unmatched_resolutions
        ]
    if subperiod.provisional:
        period_result["as_of"] = str(subperiod.date_range.end) if subperiod.date_range.day_count else None
    return period_result


def _collect_figures(validated: ValidatedSubperiod, sql_directory: str) -> dict[str, Figure]:
    figures = dict(validated.result.figures)
    if validated.conservative_reduction_tco2e is not None:
        source = "The same equations, with the conservative replacements of all open findings"
        value = FigureValue("conservative_reduction_tco2e", validated.conservative_reduction_tco2e, "constant", source)
        figures[value.name] = build_figure(value, sql_directory, {}, ())
    return figures


def _store_tables(frames: Mapping[str, pl.DataFrame], year: int, inputs: IngestResult) -> dict[str, str]:
    return {name: put_keyed_frame(inputs.cache.store, inputs.project.id, year, rows) for name, rows in frames.items()}
