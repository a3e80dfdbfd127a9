"""Plausibility metrics of the AMS-III.K parameters, and unsourced yearly overrides of the registered ones."""

from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from kilnledger.pipelines.config.models.ams_iii_k import CharcoalSettings, DeviceSettings, FactorSettings
from kilnledger.pipelines.emissions import common_terms, parameter_checks
from kilnledger.pipelines.emissions.ams_iii_k import methane_factors, versions
from kilnledger.pipelines.emissions.ams_iii_k.flare import flare_devices
from kilnledger.pipelines.emissions.ams_iii_k.kiln_studies import StudyEvaluator
from kilnledger.pipelines.emissions.ams_iii_k.reductions import FixedInputs, ReductionResult
from kilnledger.pipelines.emissions.ams_iii_k.versions import CharcoalSubperiod, CharcoalSubperiods, get_version
from kilnledger.pipelines.emissions.parameter_checks import Override, detect_numeric_override, measure_parameter
from kilnledger.pipelines.emissions.step_outputs import StepOutput
from kilnledger.validation.frames import filter_equal

NATURAL_GAS_KG_PER_L = 0.00072
TRIAL_ENTRY_ERROR_CODES = (
    "study_helium_flow",
    "study_cell_slipped",
    "study_yield_implausible",
    "study_condensate_low",
    "study_gases_short",
)


def measure_parameters(
    subperiods: CharcoalSubperiods, fixed_inputs: FixedInputs, result: ReductionResult, studies: StudyEvaluator
) -> Iterator[StepOutput]:
    """Yield the plausibility metrics and the overrides of each subperiod's parameters."""
    project = fixed_inputs.inputs.project
    assert isinstance(project.base_settings, CharcoalSettings)
    for subperiod in subperiods:
        yield from _measure_methane_factors(subperiod, fixed_inputs, result, studies)
        yield from _measure_transport_and_grid_factors(subperiod, fixed_inputs)
        burns = filter_equal(result.plant.power.burns, part=subperiod.id)
        for factors in filter_equal(fixed_inputs.configured.fuel_factors, part=subperiod.id).iter_rows(named=True):
            yield from _measure_fuel_constants(subperiod, factors, burns.filter(fuel=factors["fuel"]))
        if not subperiod.is_idle:
            overrides = _detect_overrides(subperiod, project.base_settings, studies)
            yield from parameter_checks.report_overrides(subperiod, project, overrides)


def _measure_methane_factors(
    subperiod: CharcoalSubperiod, fixed_inputs: FixedInputs, result: ReductionResult, studies: StudyEvaluator
) -> Iterator[StepOutput]:
    configured, settings = fixed_inputs.configured, subperiod.settings
    if subperiod.id in configured.baseline_t_per_t:
        cause = _find_study_entry_error(subperiod, settings.baseline, "baseline", studies)
        smg_b = configured.baseline_t_per_t[subperiod.id]
        yield measure_parameter(subperiod, "baseline_t_per_t", smg_b, "baseline.methane_t_per_t", "high", follows=cause)
    designs = filter_equal(fixed_inputs.kilns.designs, part=subperiod.id).drop_nulls("kiln_t_per_t")
    factors_by_key = {
        f"kilns.designs.{design}.methane_t_per_t": factor
        for design, factor in designs.select("design", "kiln_t_per_t").rows()
        if design
    }
    mean_factor = result.plant.kiln_t_per_t.get_value(subperiod.id)
    if mean_factor is not None and mean_factor not in factors_by_key.values():
        factors_by_key["kilns.methane_t_per_t"] = mean_factor
    for key, smg_p in factors_by_key.items():
        cause = _find_study_entry_error(subperiod, settings.kilns, "kilns", studies)
        yield measure_parameter(subperiod, "kiln_t_per_t", smg_p, key, "low", follows=cause)
    legal_t_per_t = configured.legal_t_per_t.get_value(subperiod.id)
    if legal_t_per_t:
        yield measure_parameter(subperiod, "legal_t_per_t", legal_t_per_t, "baseline.legal_methane_t_per_t", "low")


def _find_study_entry_error(
    subperiod: CharcoalSubperiod, factor: FactorSettings, role: str, studies: StudyEvaluator
) -> str | None:
    """Return the code of an entry error in the factor's study, which would explain an out-of-range factor."""
    if not factor.study:
        return None
    for finding in studies.evaluate_study(factor.study, role, subperiod.settings.version)["findings"]:
        if finding["code"] in TRIAL_ENTRY_ERROR_CODES:
            return str(finding["code"])
    return None


def _measure_transport_and_grid_factors(
    subperiod: CharcoalSubperiod, fixed_inputs: FixedInputs
) -> Iterator[StepOutput]:
    configured = fixed_inputs.configured
    for distance in (configured.baseline_raw_material_km, configured.baseline_charcoal_km):
        if subperiod.id in distance:
            key = f"transport.{distance.values[subperiod.id].name}"
            yield measure_parameter(subperiod, "baseline_km", distance[subperiod.id], key, "high")
    for factor, key in (
        (configured.grid_co2_t_per_mwh, "electricity.co2_t_per_mwh"),
        (configured.truck_co2_t_per_km, "transport.co2_t_per_km"),
    ):
        if subperiod.id in factor:
            yield measure_parameter(subperiod, factor.values[subperiod.id].name, factor[subperiod.id], key, "low")


def _measure_fuel_constants(
    subperiod: CharcoalSubperiod, factors: Mapping[str, Any], burns: pl.DataFrame
) -> Iterator[StepOutput]:
    """Yield the metrics of one fuel. `factors` is its row of constants, and `burns` are its records."""
    fuel, density = factors["fuel"], factors["density_kg_per_l"]
    defaults = {}
    if fuel in versions.DEFAULT_FUEL_FACTORS:
        ncv, co2 = versions.DEFAULT_FUEL_FACTORS[fuel]
        defaults = {"ncv_gj_per_t": ncv, "co2_t_per_tj": co2, "carbon_fraction": ncv * co2 / 1000 * 12 / 44}
    if density and fuel == "natural_gas":
        # Compressed or liquefied gas is far denser, so only a low density is compared.
        if density < NATURAL_GAS_KG_PER_L:
            defaults["density_kg_per_l"] = NATURAL_GAS_KG_PER_L
    elif density and (defaults or "l" in burns["unit"]):
        yield measure_parameter(subperiod, "liquid_density_kg_per_l", density, f"fuels.{fuel}.density_kg_per_l", "low")
    for name, default in defaults.items():
        key, constant = f"fuels.{fuel}.{name}", factors[name]
        if constant is not None:
            detail = f"{key} is {constant:g}, where the default gives {default:.3g}"
            yield measure_parameter(subperiod, "fuel_constant_ratio", constant / default, key, "low", detail=detail)


def _detect_overrides(
    subperiod: CharcoalSubperiod, base: CharcoalSettings, studies: StudyEvaluator
) -> Iterator[Override]:
    """Yield the overrides of the year of `subperiod`, against the registered settings `base`."""
    year = subperiod.settings

    def resolve_factor(settings: FactorSettings, role: str) -> float | None:
        return methane_factors.resolve_methane_factor(subperiod, "", settings, role, studies).term.get_value(
            subperiod.id
        )

    smg_b = resolve_factor(base.baseline, "baseline")
    yield from detect_numeric_override(("baseline", "methane_t_per_t"), smg_b, year.baseline.methane_t_per_t, "high")
    yield from detect_numeric_override(
        ("baseline", "legal_methane_t_per_t"),
        base.baseline.legal_methane_t_per_t,
        year.baseline.legal_methane_t_per_t,
        "low",
    )
    device_kinds = {_get_device_kind(base, flare) or "" for flare in base.gas.flares or [""]}
    capture = (
        base.kilns.capture_efficiency or flare_devices.get_default_capture_efficiency(subperiod, device_kinds).value
    )
    yield from detect_numeric_override(("kilns", "capture_efficiency"), capture, year.kilns.capture_efficiency, "high")
    for name in ("baseline_raw_material_km", "baseline_charcoal_km"):
        yield from detect_numeric_override(
            ("transport", name), getattr(base.transport, name), getattr(year.transport, name), "high"
        )
    if not get_version(subperiod).meters_methane:
        smg_p = resolve_factor(base.kilns, "kilns")
        yield from detect_numeric_override(("kilns", "methane_t_per_t"), smg_p, year.kilns.methane_t_per_t, "low")
        for name, design in year.kilns.designs.items():
            smg_p = resolve_factor(base.kilns.designs.get(name, base.kilns), "kilns")
            yield from detect_numeric_override(
                ("kilns", "designs", name, "methane_t_per_t"), smg_p, design.methane_t_per_t, "low"
            )
    for flare in ("", *year.gas.flares):
        yield from _detect_flare_upgrade(base, year, flare)


def _get_device_kind(settings: CharcoalSettings, flare: str) -> str | None:
    return flare_devices.get_device_kind(flare_devices.resolve_device_settings(settings, flare))


def _detect_flare_upgrade(base: CharcoalSettings, year: CharcoalSettings, flare: str) -> Iterator[Override]:
    """Yield an override if `year` gives `flare`, or with "" every flare, a more efficient kind and no source."""
    registered_kind, yearly_kind = _get_device_kind(base, flare), _get_device_kind(year, flare)
    if not (registered_kind and yearly_kind):
        return
    efficiency = versions.DESTRUCTION_EFFICIENCY
    if efficiency[yearly_kind].value <= efficiency[registered_kind].value:
        return
    if flare and year.gas.flares[flare] == base.gas.flares.get(flare, DeviceSettings()):
        return  # The change is under [gas], and is reported there.
    source = flare_devices.resolve_device_settings(year, flare).flare_source
    if common_terms.has_text(source) and source != flare_devices.resolve_device_settings(base, flare).flare_source:
        return
    table = ("gas", "flares", flare) if flare else ("gas",)
    key, description = (*table, "flare"), f"{yearly_kind} instead of {registered_kind}"
    if yearly_kind == "burner":
        if common_terms.has_text(year.operation_evidence):
            return
        key, description = (*table, "use"), f"{description} (the year's operation_evidence would serve as its source)"
    yield Override(key, description, {(*table, "use"): "flare", (*table, "flare"): registered_kind})
