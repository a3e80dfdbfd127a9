"""Global warming potentials (GWP), by named set and by the CDM's date ranges."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from kilnledger.pipelines.config.models.common import Settings
from kilnledger.pipelines.emissions.step_outputs import StepOutput, StepOutputs, Term
from kilnledger.pipelines.emissions.subperiods import Subperiod, Subperiods
from kilnledger.pipelines.storage.period_results import FigureOrigin


class GwpSet(NamedTuple):
    """The GWPs of CH4 and N2O, with their source."""

    ch4: float
    n2o: float
    source: str


GWP_SETS = {
    "SAR": GwpSet(21, 310, "IPCC Second Assessment Report, as the methodology prints"),
    "AR4": GwpSet(25, 298, "IPCC Fourth Assessment Report"),
    "AR5": GwpSet(28, 265, "IPCC Fifth Assessment Report"),
}


def get_cdm_gwp_set(year: int) -> GwpSet:
    """Return the GWPs that the CDM requires in calendar `year`."""
    if year <= 2012:
        return GwpSet(21, 310, "CDM, to 2012: IPCC Second Assessment Report")
    if year <= 2020:
        return GwpSet(25, 298, "CDM, 2013 to 2020: IPCC Fourth Assessment Report (EB 69, annex 3)")
    return GwpSet(21, 265, "CDM, from 2021: the lowest of three IPCC reports (EB 108)")


@dataclass(frozen=True)
class GwpTerms:
    """The selected GWPs of each subperiod."""

    ch4: Term
    n2o: Term
    step_outputs: StepOutputs


def select_gwp[S: Settings](subperiods: Subperiods[S], *, with_n2o: bool = False) -> GwpTerms:
    """Select each subperiod's GWPs. Across a change in the CDM's values, each gas takes the conservative one."""
    ch4, n2o = Term(), Term()
    step_outputs: list[StepOutput] = []
    for subperiod in subperiods:
        configured = subperiod.settings.gwp
        gwp_sets = _list_applicable_gwp_sets(subperiod)
        methane = min(gwp_sets, key=lambda gwp_set: gwp_set.ch4)
        nitrous = max(gwp_sets, key=lambda gwp_set: gwp_set.n2o)
        origin: FigureOrigin = "stated" if configured else "default"
        citation = ""
        if configured and configured.has_source:
            citation = f". Source: {configured.source}"
        ch4 = ch4.with_fallback(subperiod.make_term("gwp_ch4", methane.ch4, origin, methane.source + citation))
        if with_n2o:
            n2o = n2o.with_fallback(subperiod.make_term("gwp_n2o", nitrous.n2o, origin, nitrous.source + citation))
        if methane.ch4 != GWP_SETS["SAR"].ch4 or (with_n2o and nitrous.n2o != GWP_SETS["SAR"].n2o):
            step_outputs.append(subperiod.cite_interpretation("gwp_departure"))
        step_outputs += _check_gwp_against_cdm(subperiod, methane.ch4)
    return GwpTerms(ch4, n2o, (ch4, n2o, *step_outputs))


def get_applied_ch4_gwp(subperiod: Subperiod[Settings]) -> float:
    """Return the methane GWP that is applied to `subperiod`."""
    return min(gwp_set.ch4 for gwp_set in _list_applicable_gwp_sets(subperiod))


def get_cdm_ch4_gwp(subperiod: Subperiod[Settings]) -> float:
    """Return the CDM's methane GWP for the dates of `subperiod`."""
    return min(gwp_set.ch4 for gwp_set in _list_cdm_gwp_sets(subperiod))


def _list_cdm_gwp_sets(subperiod: Subperiod[Settings]) -> list[GwpSet]:
    return [get_cdm_gwp_set(subperiod.date_range.start.year), get_cdm_gwp_set(subperiod.date_range.end.year)]


def _list_applicable_gwp_sets(subperiod: Subperiod[Settings]) -> list[GwpSet]:
    name = subperiod.settings.gwp.value if subperiod.settings.gwp else "SAR"
    return _list_cdm_gwp_sets(subperiod) if name == "CDM" else [GWP_SETS[name]]


def _check_gwp_against_cdm(subperiod: Subperiod[Settings], ch4: float) -> Iterator[StepOutput]:
    """Report a GWP boundary or a GWP below the CDM's. A higher GWP is evaluated as an operator statement."""
    if len(set(_list_applicable_gwp_sets(subperiod))) > 1:
        message = f"The CDM's GWP for methane changes during the year. The whole year takes the lower value, {ch4:g}."
        yield subperiod.cite_interpretation("gwp_boundary")
        yield subperiod.make_finding("note", "gwp_boundary", message)
    elif ch4 < get_cdm_ch4_gwp(subperiod):
        message = (
            f"Methane's GWP is taken as {ch4:g}, but the CDM's value for these dates is "
            f"{get_cdm_ch4_gwp(subperiod):g}. "
            'Check which value the registry requires. With gwp = "CDM", the value follows the dates.'
        )
        yield subperiod.make_finding("note", "gwp_out_of_date", message, "project.toml")
