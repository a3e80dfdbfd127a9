"""The error sources of one subperiod, with their magnitudes: parameters, instruments and sampled quantities."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import polars as pl

from kilnledger.pipelines.emissions import queries
from kilnledger.reports.result_access import find_source_study
from kilnledger.validation.distributions import compute_t_critical_value
from kilnledger.validation.schemas.results.public_result import Figure, PublicResult
from kilnledger.validation.schemas.results.study_result import Study

IntermediateTables = Mapping[str, pl.DataFrame]
DEFAULT_ERROR_PCT = 1.0
CONFIDENCE_PCT = 95
_DIFFERENCED_COLUMNS = {
    **{f"raw_material.{column}": "raw_material.wet_mass_t" for column in ("gross_t", "tare_t")},
    **{f"{name}.{column}": f"{name}.mass_t" for name in ("charcoal", "biomass") for column in ("gross_t", "tare_t")},
    "electricity.reading_kwh": "electricity.consumed_kwh",
}
"""Columns read on one instrument, mapped to the difference that the calculation uses."""
_THERMOCOUPLE_COLUMN = "flare.temperature_c"
_SAMPLE_SOURCE_PATTERN = re.compile(r"(\d+) methane_samples, .* deviation ([\d.]+)%")


@dataclass(frozen=True)
class ErrorScenario:
    """The parameter, instrument or sampled quantity that one scenario perturbs."""

    kind: Literal["parameter", "instrument", "sampling"]
    name: str
    instrument_id: str | None = None


@dataclass(frozen=True)
class ErrorSource:
    """In `scenario`, `cause` is off by `error_pct` × `multiplier`. sql/uncertainty/weighings.sql defines causes."""

    scenario: ErrorScenario
    cause: str
    error_pct: float
    multiplier: float = 1.0
    is_stated: bool = False


def iter_parameter_errors(subperiod: PublicResult, causes: set[str]) -> Iterator[ErrorSource]:
    """Yield the default error for each parameter in `causes`, since project.toml states no accuracies.

    Day counts and the zeros of absent items are not parameters.
    """
    for name, figure in subperiod["figures"].items():
        is_parameter = figure["origin"] in ("stated", "default", "study") or name.endswith(".efficiency")
        if is_parameter and name in causes:
            yield ErrorSource(ErrorScenario("parameter", name), name, DEFAULT_ERROR_PCT)


def iter_instrument_errors(subperiod: PublicResult) -> Iterator[ErrorSource]:
    """Yield the error of each instrument.

    The intermediate tables identify meters and flares but not scales, so a dataset's scales are perturbed together.
    """
    accuracies_by_scenario: dict[ErrorScenario, list[float]] = {}
    for instrument in subperiod["details"].get("instruments", ()):
        name = f"{instrument['dataset']}.{instrument['column']}"
        if instrument["dataset"] in ("electricity", "flare", "methane_samples"):
            instrument_id = instrument["instrument_id"]
        else:
            instrument_id = None
        accuracies = accuracies_by_scenario.setdefault(
            ErrorScenario("instrument", _DIFFERENCED_COLUMNS.get(name, name), instrument_id), []
        )
        accuracy = instrument.get("max_error_pct")
        if accuracy is not None:
            accuracies.append(accuracy)
    for scenario, accuracies in accuracies_by_scenario.items():
        causes = [scenario.name]
        error_pct = max(accuracies, default=DEFAULT_ERROR_PCT)
        multiplier = 1.0
        if scenario.name == _THERMOCOUPLE_COLUMN:
            causes = ["flare.time_on"]
            multiplier = error_pct and 100 * _get_marginal_flame_share(subperiod, scenario, error_pct) / error_pct
        elif scenario.name.startswith("flare."):
            causes = ["flare.methane"]
        elif scenario.name.startswith("methane_samples."):
            causes = list(_get_sampled_methane_figures(subperiod)) or causes
        for cause in causes:
            yield ErrorSource(scenario, cause, error_pct, multiplier, is_stated=bool(accuracies))


def _get_marginal_flame_share(subperiod: PublicResult, thermocouple: ErrorScenario, error_pct: float) -> float:
    """Return the share of on time that `error_pct` could turn off, from the next larger stored error, or else 1."""
    rows = (row for row in subperiod["details"].get("barely_on", ()) if row["flare_id"] == thermocouple.instrument_id)
    return min((float(row["share"]) for row in rows if row["error_pct"] >= error_pct), default=1.0)


def iter_sampling_errors(subperiod: PublicResult, tables: IntermediateTables) -> Iterator[ErrorSource]:
    """Yield the standard error and Student's t quantile of moisture, kiln trials and methane samples."""
    figures, sampled_errors = subperiod["figures"], []
    if "moisture_sd" in figures:
        # The sensitivity of this cause is already one standard error.
        sampled_errors.append(
            ("Moisture", "moisture", {"error_pct": 100, "freedom": figures["moisture_samples"]["value"] - 1})
        )
    for name, figure in figures.items():
        study = find_source_study(subperiod, figure)
        if not study:
            continue
        error = _compute_study_error(study, name, tables)
        if error:
            sampled_errors.append((f"Kiln trial {study['name']}", name, error))
    for name, figure in _get_sampled_methane_figures(subperiod).items():
        match = _SAMPLE_SOURCE_PATTERN.match(figure["source"] or "")
        if match:
            query_inputs = {"samples": int(match[1]), "sd_pct": float(match[2]), "applied_pct": figure["value"]}
            sampled_errors.append(
                ("Methane samples", name, queries.fetch_row("uncertainty/error_of_samples", **query_inputs))
            )
    for source, cause, error in sampled_errors:
        if error["error_pct"] is not None:
            quantile = compute_t_critical_value(CONFIDENCE_PCT / 100, error["freedom"] + 1)
            yield ErrorSource(ErrorScenario("sampling", source), cause, error["error_pct"], quantile)


def _get_sampled_methane_figures(subperiod: PublicResult) -> dict[str, Figure]:
    return {name: figure for name, figure in subperiod["figures"].items() if name.endswith(".sampled_ch4_pct")}


def _compute_study_error(study: Study, name: str, tables: IntermediateTables) -> dict[str, Any] | None:
    if study["annex"] != 1:
        families = pl.DataFrame(study["families"]).drop("counted_runs")
        return queries.fetch_row("uncertainty/error_of_runs", families=families)
    is_sample = "field_kilns" in study
    if is_sample:
        temperatures = pl.DataFrame(study["field_kilns"]).select("temperature_c", weight=1.0)
    elif "charges" in tables:
        design = name.removeprefix("designs.").rpartition(".")[0]
        temperatures = tables["charges"].filter(design=design).select("temperature_c", weight="dry_mass_t")
    else:
        return None
    fit = pl.DataFrame([study["fit"]])
    return queries.fetch_row("uncertainty/error_of_line", fit=fit, temperatures=temperatures, is_sample=is_sample)
