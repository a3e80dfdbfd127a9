"""Compares each configured parameter with its support: the default, its source, and the project's studies."""

import fnmatch
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel

from kilnledger.pipelines.config.models.ams_iii_e import CombustionSettings
from kilnledger.pipelines.config.models.ams_iii_k import CharcoalSettings
from kilnledger.pipelines.config.models.field_types import SourcedNumber
from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME
from kilnledger.pipelines.emissions.ams_iii_e import combustion_parameters
from kilnledger.pipelines.emissions.ams_iii_k import kiln_studies
from kilnledger.pipelines.emissions.ams_iii_k.charcoal_calculation import CharcoalCalculation
from kilnledger.pipelines.emissions.interface import Calculation
from kilnledger.pipelines.emissions.parameter_checks import Direction, earns_more
from kilnledger.pipelines.emissions.step_outputs import StepOutput, find_term
from kilnledger.pipelines.emissions.subperiods import Subperiod
from kilnledger.pipelines.storage.evidence.citation_resolver import cites_document
from kilnledger.pipelines.text import quote_value
from kilnledger.validation.anomalies.source_quantities import UnitScales, find_stated_quantities
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.replacements import OverrideSetting

ROUNDING_TOLERANCE = 0.005
"""A parameter may differ from its support by this fraction, as when it is rounded to three digits."""
STUDY_MATCH_RATIO = 1.1
"""A study that no setting names is the study of a factor if its result is within this ratio of the factor."""

_FRACTION: UnitScales = {"%": 0.01}
_METHANE_FACTOR: UnitScales = {"kg/t|g/kg": 1e-3, "t/t|kg/kg": 1}
_PER_TJ: UnitScales = {"kg/tj|g/gj": 1, "t/tj": 1e3}
_TONNES: UnitScales = {r"t(?![a-z])": 1}


@dataclass(frozen=True)
class ParameterSpec:
    """How a parameter moves ER, and the units in which a source may state it."""

    raises_er_when: Direction
    units: UnitScales


PARAMETER_SPECS = {
    "baseline.methane_t_per_t": ParameterSpec("high", _METHANE_FACTOR),
    "baseline.legal_methane_t_per_t": ParameterSpec("low", _METHANE_FACTOR),
    "kilns*.methane_t_per_t": ParameterSpec("low", _METHANE_FACTOR),
    "kilns.capture_efficiency": ParameterSpec("high", _FRACTION),
    "gas*.max_methane_kg_h": ParameterSpec("low", {"kg/h": 1}),
    "transport.co2_t_per_km": ParameterSpec("low", {"g/km": 1e-6, "kg/km": 1e-3, "t/km": 1}),
    "transport.baseline_*_km": ParameterSpec("high", {"km|kilomet": 1}),
    "electricity.co2_t_per_mwh": ParameterSpec("low", {"t/mwh|kg/kwh": 1, "g/kwh|kg/mwh|t/gwh": 1e-3}),
    "electricity.loss_fraction": ParameterSpec("low", _FRACTION),
    "fuels.*.ncv_gj_per_t": ParameterSpec("low", {"gj/t|mj/kg|tj/gg|tj/kt": 1, "kj/kg|mj/t": 1e-3, "tj/t": 1e3}),
    "fuels.*.co2_t_per_tj": ParameterSpec("low", {"t/tj|kg/gj|g/mj": 1, "kg/tj": 1e-3, "t/gj": 1e3}),
    "fuels.*.carbon_fraction": ParameterSpec("low", _FRACTION),
    "fuels.*.density_kg_per_l": ParameterSpec("low", {"kg/l|t/m[3³]|g/cm[3³]|g/ml": 1, "kg/m[3³]|g/l": 1e-3}),
    "leakage_tco2e": ParameterSpec("low", _TONNES),
    "opening_stock_dry_t": ParameterSpec("high", _TONNES),
    "closing_stock_dry_t": ParameterSpec("low", _TONNES),
    "biomass.energy_tj_per_t": ParameterSpec("low", {"tj/t": 1, "gj/t|mj/kg|tj/gg": 1e-3, "kj/kg": 1e-6}),
    "biomass.mcf": ParameterSpec("high", _FRACTION),
    "biomass.doc": ParameterSpec("high", _FRACTION),
    "biomass.doc_f": ParameterSpec("high", _FRACTION),
    "biomass.methane_fraction": ParameterSpec("high", _FRACTION),
    "biomass.legal_methane_t": ParameterSpec("low", _TONNES),
    "biomass.ch4_kg_per_tj": ParameterSpec("low", _PER_TJ),
    "biomass.n2o_kg_per_tj": ParameterSpec("low", _PER_TJ),
}
"""By the pattern of their dotted keys."""


@dataclass(frozen=True)
class Parameter:
    """A number that one subperiod's settings configure."""

    key: tuple[str, ...]
    number: SourcedNumber
    spec: ParameterSpec

    @property
    def name(self) -> str:
        """The dotted key."""
        return ".".join(self.key)

    def exceeds_reference(self, reference: float, rounding: float = 0) -> bool:
        """Return whether the parameter earns more than `reference`, by more than rounding explains."""
        if abs(self.number.value - reference) <= max(rounding, ROUNDING_TOLERANCE * abs(reference)):
            return False
        return earns_more(self.number.value, reference, self.spec.raises_er_when)


@dataclass(frozen=True)
class Excess:
    """A parameter that earns more than the value that supports it."""

    code: str
    parameter: Parameter
    supported_value: float
    support: str
    """What gives `supported_value`, for the message."""
    study_name: str | None = None


def check_parameter_sources(calculation: Calculation) -> Iterator[StepOutput]:
    """Yield an anomaly for each parameter that earns more than its support. The replacement is the supported value."""
    for subperiod in calculation.operating_subperiods:
        parameters = list(_iter_parameters(subperiod.settings))
        excesses = [excess for parameter in parameters for excess in _compare_with_source(parameter)]
        yield subperiod.record_checks("parameter_contradicts_source")
        if isinstance(subperiod.settings, CombustionSettings):
            yield subperiod.record_checks("parameter_above_default")
            excesses += _compare_with_defaults(parameters, calculation)
            yield from map(subperiod.report_anomaly, _compare_composition_with_default(subperiod, calculation))
        if isinstance(calculation, CharcoalCalculation):
            for study_name, role in _list_unused_studies(calculation, subperiod):
                yield subperiod.record_checks("parameter_contradicts_study")
                excesses += _compare_with_study(parameters, calculation, subperiod, study_name, role)
        for excess in excesses:
            yield subperiod.report_anomaly(_build_anomaly(excess, subperiod, calculation))


def _iter_parameters(value: Any, key: tuple[str, ...] = ()) -> Iterator[Parameter]:
    if isinstance(value, SourcedNumber):
        for pattern, spec in PARAMETER_SPECS.items():
            if fnmatch.fnmatchcase(".".join(key), pattern):
                yield Parameter(key, value, spec)
    elif isinstance(value, BaseModel | dict):
        for name, member in dict(value).items():
            yield from _iter_parameters(member, (*key, str(name)))


def _build_anomaly(excess: Excess, subperiod: Subperiod[Any], calculation: Calculation) -> Anomaly:
    parameter, document = excess.parameter, calculation.inputs.project.document
    year_table: Any = document.data.get("years", {}).get(str(subperiod.year), {})
    for name in parameter.key:
        year_table = year_table.get(name, {})
    path = parameter.key
    if year_table != {}:
        path = ("years", str(subperiod.year), *parameter.key)
    return Anomaly(
        excess.code,
        f"{parameter.name} is {parameter.number.value:g}, but {excess.support} gives {excess.supported_value:g}",
        PROJECT_FILE_NAME,
        document.find_key_line(path),
        context={"keys": [parameter.name], "study": excess.study_name},
        value=excess.supported_value,
        replacement=(OverrideSetting(subperiod.year, parameter.key, excess.supported_value),),
    )


def _compare_with_source(parameter: Parameter) -> Iterator[Excess]:
    """Yield an excess if `parameter` earns more than every quantity that its source states."""
    source = parameter.number.source or ""
    quantities = find_stated_quantities(source, parameter.spec.units, parameter.number.value)
    if quantities and all(parameter.exceeds_reference(quantity.value, quantity.rounding) for quantity in quantities):
        values = [quantity.value for quantity in quantities]
        supported_value = min(values) if parameter.spec.raises_er_when == "high" else max(values)
        yield Excess(
            "parameter_contradicts_source", parameter, supported_value, f"its source, {quote_value(source, 200)},"
        )


def _compare_with_defaults(parameters: Sequence[Parameter], calculation: Calculation) -> Iterator[Excess]:
    """Yield the excesses over the defaults of AMS-III.E. AMS-III.K's capture efficiency is an operator statement."""
    for parameter in parameters:
        default = combustion_parameters.DEFAULTS.get(parameter.key[-1])
        if (
            default
            and parameter.exceeds_reference(default.value)
            and not cites_document(parameter.number.source, calculation.inputs.files)
        ):
            yield Excess("parameter_above_default", parameter, default.value, "the methodology's default")


def _compare_composition_with_default(subperiod: Subperiod[Any], calculation: Calculation) -> Iterator[Anomaly]:
    """Yield an anomaly if `biomass.composition` gives a DOC above the default, and no share cites a document."""
    composition, default = subperiod.settings.biomass.composition, combustion_parameters.DOC_DEFAULT.value
    doc = find_term(calculation.step_outputs, "doc").get_value(subperiod.id)
    if composition is None or doc is None or doc <= default * (1 + ROUNDING_TOLERANCE):
        return
    if any(share and cites_document(share.source, calculation.inputs.files) for share in dict(composition).values()):
        return
    key = ("biomass", "composition")
    yield Anomaly(
        "parameter_above_default",
        f"biomass.composition gives a DOC of {doc:g}, but the methodology's default gives {default:g}",
        PROJECT_FILE_NAME,
        calculation.inputs.project.document.find_key_line(key),
        context={"keys": [".".join(key)], "study": None},
        value=default,
        replacement=(OverrideSetting(subperiod.year, key, None),),
    )


def _list_unused_studies(
    calculation: CharcoalCalculation, subperiod: Subperiod[Any]
) -> Iterator[tuple[str, str | None]]:
    """Yield each study that `subperiod` does not use, with its registered role if it has one.

    A study that only other years use, as after a renewal, says nothing about this one.
    """
    project = calculation.inputs.project
    assert isinstance(project.base_settings, CharcoalSettings)
    registered_roles = dict(kiln_studies.list_study_uses(project.base_settings))
    used_names = set(dict(kiln_studies.list_study_uses(subperiod.settings)))
    for settings in project.settings_by_year.values():
        assert isinstance(settings, CharcoalSettings)
        used_names |= dict(kiln_studies.list_study_uses(settings)).keys() - registered_roles.keys()
    for file in calculation.inputs.files:
        match file.name.split("/"):
            case ["studies", name, "study.toml"] if name not in used_names:
                yield name, registered_roles.get(name)


def _compare_with_study(
    parameters: Sequence[Parameter],
    calculation: CharcoalCalculation,
    subperiod: Subperiod[Any],
    study_name: str,
    role: str | None,
) -> Iterator[Excess]:
    """Yield an excess if SMG_b or SMG_p is stated as a number that earns more than the study `study_name` gives."""
    results = {}
    for candidate_role in ("baseline", "kilns"):
        study = calculation.studies.evaluate_study(study_name, candidate_role, subperiod.settings.version)
        if study["factor_t_per_t"] is not None:
            results[candidate_role] = study["factor_t_per_t"]
    applied = {
        "baseline": calculation.fixed_inputs.configured.baseline_t_per_t.get_value(subperiod.id),
        "kilns": calculation.result.plant.kiln_t_per_t.get_value(subperiod.id),
    }
    factors = {parameter.key[0]: parameter for parameter in parameters if parameter.key[1:] == ("methane_t_per_t",)}
    for factor_role, parameter in factors.items():
        if (
            role is None
            and study_name.casefold() in (parameter.number.source or "").casefold().replace("/", " ").split()
        ):
            role = factor_role
    role = role or _infer_study_role(results, applied)
    if role in factors and role in results and factors[role].exceeds_reference(results[role]):
        yield Excess(
            "parameter_contradicts_study",
            factors[role],
            results[role],
            f"the study {quote_value(study_name)}",
            study_name,
        )


def _infer_study_role(results: dict[str, float], applied: dict[str, float | None]) -> str:
    """Return the factor that a study measures, from its `results` in each role and the factors that are `applied`."""
    distances = {}
    for role, result in results.items():
        factor = applied[role]
        if factor and result > 0:
            distances[role] = abs(math.log(factor / result))
    nearest_role = min(distances, key=distances.__getitem__, default="baseline")
    if distances.get(nearest_role, 0) <= math.log(STUDY_MATCH_RATIO):
        return nearest_role
    # It matches neither. SMG_b moves ER most, so it is the conservative reading wherever it earns more.
    if (applied["baseline"] or 0) > results.get("baseline", math.inf):
        return "baseline"
    return nearest_role
