"""Conversion of each subperiod's capped reductions to credits: deficits, withholding, rounding and levies.

A subperiod's id here is its index in the list of subperiods.
"""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from kilnledger import sql
from kilnledger.pipelines.config.calendars import DateRange
from kilnledger.pipelines.credits.deficits import (
    NO_DEFICIT,
    CreditBasis,
    DeficitTransfers,
    compute_deficit_transfers,
    compute_whole_credits,
    get_monitoring_period,
    make_constant_value,
)
from kilnledger.pipelines.emissions.figures import build_figure, evaluate_equation, figures_to_term
from kilnledger.pipelines.emissions.methodologies import METHODOLOGIES
from kilnledger.pipelines.emissions.step_outputs import Constant, FigureValue, Term
from kilnledger.pipelines.storage.period_results import Figure, PeriodResult

NOTHING_WITHHELD = Constant(0, "No open finding withholds credits")
EXEMPT_RATE = Constant(0, "A least developed country pays no share of proceeds")
ADAPTATION_RATES = {
    "cdm": Constant(0.02, "Share of proceeds for adaptation under the CDM"),
    "article-6.4": Constant(0.05, "Share of proceeds for adaptation under Article 6.4 (decision 3/CMA.3)"),
    "none": Constant(0, 'registry.rules is "none"'),
}
MITIGATION_RATE = Constant(0.02, "Cancelled for overall mitigation under Article 6.4 (decision 3/CMA.3)")


@dataclass(frozen=True)
class ExternalWithholding:
    """What other years and other projects withhold from a subperiod. Each field can only lower its credits."""

    disputed: Constant | None = None
    """The reductions, in tCO2e, that another project or a custom suite contradicts."""
    min_deficit: Constant | None = None
    """A lower bound of the conservative deficit brought forward, in tCO2e."""
    forfeit_reason: str | None = None
    """If set, why all credits are withheld."""


@dataclass(frozen=True)
class SubperiodCredits:
    """The deficit, credit and levy figures of one subperiod, and the interpretations that they applied."""

    figures: Mapping[str, Figure]
    interpretations: Mapping[str, str]


def calculate_credits(
    subperiods: Sequence[PeriodResult],
    external_withholding: Sequence[ExternalWithholding],
    opening_deficit: Constant = NO_DEFICIT,
    *,
    applies_withholding: bool = True,
) -> list[SubperiodCredits]:
    """Return the credits of each of `subperiods`, which have one item of `external_withholding` each.

    The subperiods must have ended, must not be blocked, and must be sorted by project and date.
    """
    basis = CreditBasis(_get_figure_term(subperiods, "allowed_tco2e"), opening_deficit)
    deficits = compute_deficit_transfers(subperiods, basis)
    conservative_values = {}
    if applies_withholding:
        conservative_values = _calculate_conservative_values(subperiods, external_withholding, basis, deficits)
    credit_terms = _withhold_credits(compute_whole_credits(basis, deficits), conservative_values)
    levy_terms = _compute_levies(subperiods, credit_terms.credits)

    results = []
    for subperiod_id, subperiod in enumerate(subperiods):
        values = [*deficits.list_values(subperiod_id), *conservative_values.get(subperiod_id, ())]
        for term in (credit_terms.before_withholding, credit_terms.credits, credit_terms.withheld, *levy_terms):
            if subperiod_id in term:
                values.append(term.values[subperiod_id])
        results.append(_build_subperiod_credits(subperiod, values))
    return results


@dataclass(frozen=True)
class _CreditTerms:
    before_withholding: Term
    """Only for the subperiods that have a conservative calculation."""
    credits: Term
    withheld: Term


def _get_figure_term(subperiods: Sequence[PeriodResult], name: str) -> Term:
    """Return the figure `name` of each subperiod, or its ER if it has no such figure."""
    figures = {}
    for subperiod_id, subperiod in enumerate(subperiods):
        figures[subperiod_id] = subperiod["figures"].get(name) or subperiod["figures"]["reduction_tco2e"]
    return figures_to_term(figures)


def _calculate_conservative_values(
    subperiods: Sequence[PeriodResult],
    external_withholding: Sequence[ExternalWithholding],
    reported_basis: CreditBasis,
    reported_deficits: DeficitTransfers,
) -> dict[int, list[FigureValue]]:
    """Calculate the credits again, as if every open finding were a real error.

    Return the figures of each subperiod in which that changes anything, ending with `conservative_credits`.
    """
    reductions = _get_figure_term(subperiods, "conservative_reduction_tco2e")
    has_lower_reductions = any(reductions[index] < reported_basis.allowed[index] for index in reductions.values)
    if not has_lower_reductions and set(external_withholding) <= {ExternalWithholding()}:
        return {}

    disputed, min_deficits = {}, {}
    for subperiod_id, withholding in enumerate(external_withholding):
        if withholding.disputed:
            disputed[subperiod_id] = make_constant_value("disputed_tco2e", withholding.disputed)
        if withholding.min_deficit:
            min_deficits[subperiod_id] = withholding.min_deficit
    allowed = _compute_conservative_allowed(reductions, Term(disputed), reported_basis.allowed)
    basis = CreditBasis(allowed, reported_basis.opening_deficit, min_deficits, name_prefix="conservative_")
    deficits = compute_deficit_transfers(subperiods, basis)
    credits = compute_whole_credits(basis, deficits)

    values_by_id: dict[int, list[FigureValue]] = defaultdict(list)
    for subperiod_id, withholding in enumerate(external_withholding):
        values = [allowed.values[subperiod_id], *deficits.list_values(subperiod_id)]
        reported_values = [reported_basis.allowed.values[subperiod_id], *reported_deficits.list_values(subperiod_id)]
        is_unchanged = [value.value for value in values] == [value.value for value in reported_values]
        if is_unchanged and not withholding.forfeit_reason:
            continue
        if subperiod_id in disputed:
            values_by_id[subperiod_id].append(disputed[subperiod_id])
        credit_value = credits.values[subperiod_id]
        if withholding.forfeit_reason:
            credit_value = make_constant_value(credit_value.name, Constant(0, withholding.forfeit_reason))
        values_by_id[subperiod_id] += [*values, credit_value]
    return dict(values_by_id)


def _compute_conservative_allowed(reductions: Term, disputed: Term, reported_allowed: Term) -> Term:
    subperiod_ids = list(reductions.values)
    inputs = {"conservative_reduction_tco2e": reductions, "allowed_tco2e": reported_allowed}
    (allowed_less_disputed,) = evaluate_equation(
        subperiod_ids, "common/conservative_allowed_less_disputed", disputed_tco2e=disputed, **inputs
    )
    (allowed,) = evaluate_equation(subperiod_ids, "common/conservative_allowed", **inputs)
    return allowed_less_disputed.with_fallback(allowed)


def _withhold_credits(reported: Term, conservative_values: Mapping[int, Sequence[FigureValue]]) -> _CreditTerms:
    """Return the lower of the reported and the conservative credits, and their difference."""
    before_withholding, conservative = {}, {}
    for subperiod_id, values in conservative_values.items():
        reported_value = reported.values[subperiod_id]
        before_withholding[subperiod_id] = dataclasses.replace(reported_value, name="credits_before_withholding")
        conservative[subperiod_id] = values[-1]
    credits, withheld = evaluate_equation(
        list(conservative),
        "common/withholding",
        credits_before_withholding=Term(before_withholding),
        conservative_credits=Term(conservative),
    )
    nothing_withheld = Term(dict.fromkeys(reported.values, make_constant_value("withheld_credits", NOTHING_WITHHELD)))
    return _CreditTerms(
        Term(before_withholding), credits.with_fallback(reported), withheld.with_fallback(nothing_withheld)
    )


def _compute_levies(subperiods: Sequence[PeriodResult], credits: Term) -> list[Term]:
    """Return the rates and the levies. Levies apply to a period's total credits and are split across its subperiods."""
    adaptation, mitigation = _get_levy_rates(subperiods)
    earlier_credits = _sum_earlier_credits(subperiods, credits)
    terms = [adaptation, mitigation, earlier_credits]
    for query, has_mitigation, is_later in (
        ("common/levy", False, False),
        ("common/levy_of_later_part", False, True),
        ("common/levies", True, False),
        ("common/levies_of_later_part", True, True),
    ):
        inputs = {"credits": credits, "adaptation_rate": adaptation}
        if has_mitigation:
            inputs["mitigation_rate"] = mitigation
        if is_later:
            inputs["earlier_credits"] = earlier_credits
        subperiod_ids = []
        for subperiod_id in range(len(subperiods)):
            if (subperiod_id in mitigation, subperiod_id in earlier_credits) == (has_mitigation, is_later):
                subperiod_ids.append(subperiod_id)
        terms += evaluate_equation(subperiod_ids, query, **inputs)
    return terms


def _get_levy_rates(subperiods: Sequence[PeriodResult]) -> tuple[Term, Term]:
    adaptation, mitigation = {}, {}
    for subperiod_id, subperiod in enumerate(subperiods):
        rules = subperiod["about"].get("registry", {}).get("rules", "cdm")
        adaptation_rate = ADAPTATION_RATES[rules]
        if subperiod["about"].get("least_developed_country"):
            adaptation_rate = EXEMPT_RATE
        adaptation[subperiod_id] = make_constant_value("adaptation_rate", adaptation_rate)
        if rules == "article-6.4":
            mitigation[subperiod_id] = make_constant_value("mitigation_rate", MITIGATION_RATE)
    return Term(adaptation), Term(mitigation)


def _sum_earlier_credits(subperiods: Sequence[PeriodResult], credits: Term) -> Term:
    """Return the credits earned earlier in the same period, for each subperiod that has any."""
    running_totals: Counter[tuple[str, DateRange]] = Counter()
    earlier_credits = {}
    for subperiod_id, subperiod in enumerate(subperiods):
        if "period_ends" not in subperiod["about"]:
            continue
        period = get_monitoring_period(subperiod)
        key = subperiod["project_id"], period
        if running_totals[key]:
            total = Constant(running_totals[key], f"The earlier parts of the period {period}")
            earlier_credits[subperiod_id] = make_constant_value("earlier_credits", total)
        running_totals[key] += int(credits[subperiod_id])
    return Term(earlier_credits)


def _build_subperiod_credits(subperiod: PeriodResult, values: Sequence[FigureValue]) -> SubperiodCredits:
    sql_directory = METHODOLOGIES[str(subperiod["methodology"])].directory_name
    figures = {value.name: build_figure(value, sql_directory, {}, ()) for value in values}
    applied = []
    if figures["deficit_in_tco2e"]["value"] or figures["deficit_out_tco2e"]["value"]:
        applied.append("deficit")
    if "taken_back_tco2e" in figures or "given_back_tco2e" in figures:
        applied.append("period_deficit")
    if "conservative_credits" in figures:
        applied.append("withholding")
    if "mitigation_rate" in figures:
        applied.append("whole_levies")
    interpretations = sql.load_catalog(sql_directory)["interpretations"]
    return SubperiodCredits(figures, {name: interpretations[name] for name in applied})
