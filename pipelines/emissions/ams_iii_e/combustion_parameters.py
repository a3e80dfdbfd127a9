"""The parameters that project.toml configures under AMS-III.E, and their defaults."""

from dataclasses import dataclass

from kilnledger.pipelines.config.models.ams_iii_e import CombustionSettings, Composition
from kilnledger.pipelines.emissions import common_terms, gwp
from kilnledger.pipelines.emissions.figures import evaluate_equation
from kilnledger.pipelines.emissions.step_outputs import Constant, StepOutputs, Term
from kilnledger.pipelines.emissions.subperiods import Subperiods

DOC_DEFAULT = Constant(0.3, "AMS-III.E paragraph 3")
DEFAULTS = {
    "mcf": Constant(0.4, "AMS-III.E paragraph 3: IPCC default for shallow, unmanaged sites"),
    "doc": DOC_DEFAULT,
    "doc_f": Constant(0.77, "AMS-III.E paragraph 3"),
    "methane_fraction": Constant(0.5, "AMS-III.E paragraph 3"),
    "legal_methane_t": Constant(0, "No legal requirement is stated"),
    "energy_tj_per_t": None,
    "ch4_kg_per_tj": Constant(300, "AMS-III.E paragraph 5"),
    "n2o_kg_per_tj": Constant(4, "AMS-III.E paragraph 5"),
}


@dataclass(frozen=True)
class CombustionParameters:
    """The AMS-III.E parameters of each subperiod."""

    gwp_terms: gwp.GwpTerms
    mcf: Term
    doc: Term
    doc_f: Term
    methane_fraction: Term
    legal_methane_t: Term
    energy_tj_per_t: Term
    ch4_kg_per_tj: Term
    n2o_kg_per_tj: Term
    project_limit_tco2e: Term
    step_outputs: StepOutputs


def resolve_parameters(subperiods: Subperiods[CombustionSettings]) -> CombustionParameters:
    """Return each subperiod's parameters, from project.toml or the defaults."""

    def resolve_setting(name: str, selected: Subperiods[CombustionSettings] = subperiods) -> Term:
        return selected.make_configured_term(
            name, lambda settings: getattr(settings.biomass, name), f"biomass.{name}", DEFAULTS[name]
        )

    def resolve_composition_share(name: str) -> Term:
        absent = Constant(0, "Not in the stated composition")
        return with_composition.make_configured_term(
            name, lambda settings: getattr(settings.biomass.composition, name), f"biomass.composition.{name}", absent
        )

    with_composition = subperiods.filter_by(lambda subperiod: subperiod.settings.biomass.composition)
    gwp_terms = gwp.select_gwp(subperiods, with_n2o=True)
    shares = {name: resolve_composition_share(name) for name in Composition.model_fields}
    (doc,) = evaluate_equation(with_composition.ids, "ams_iii_e/composition", **shares)
    doc = doc.with_fallback(resolve_setting("doc", subperiods.filter_by(lambda subperiod: subperiod.id not in doc)))
    name = "legal_methane_t"
    legal = common_terms.prorate_by_days(
        subperiods, name, lambda settings: settings.biomass.legal_methane_t, f"biomass.{name}", DEFAULTS[name]
    )
    mcf = resolve_setting("mcf")
    doc_f = resolve_setting("doc_f")
    fraction = resolve_setting("methane_fraction")
    energy = resolve_setting("energy_tj_per_t")
    ch4 = resolve_setting("ch4_kg_per_tj")
    n2o = resolve_setting("n2o_kg_per_tj")
    limit = subperiods.make_constant_term("project_limit_tco2e", 15_000, "AMS-III.E paragraph 6")
    step_outputs = (
        *gwp_terms.step_outputs,
        *common_terms.prorate_registered_estimate(subperiods).step_outputs,
        *(mcf, *shares.values(), doc, doc_f, fraction, *legal.step_outputs, energy, ch4, n2o),
        subperiods.make_constant_term("leakage_tco2e", 0, "AMS-III.E paragraph 4: no leakage is calculated"),
        limit,
        *subperiods.cite_interpretation("iii_e_equations"),
        *subperiods.filter_by(lambda subperiod: legal.term[subperiod.id]).cite_interpretation("iii_e_legal"),
    )
    return CombustionParameters(gwp_terms, mcf, doc, doc_f, fraction, legal.term, energy, ch4, n2o, limit, step_outputs)
