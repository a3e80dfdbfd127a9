"""Deficit transfers between subperiods, and the whole credits that remain.

A subperiod's id here is its index in the list of subperiods, which is sorted by project and date.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from kilnledger.pipelines.config.calendars import Calendar, DateRange
from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.figures import evaluate_equation
from kilnledger.pipelines.emissions.step_outputs import Constant, FigureValue, Term
from kilnledger.pipelines.storage.period_results import PeriodResult, get_result_range

NO_DEFICIT = Constant(0, "No earlier year left a deficit")


@dataclass(frozen=True)
class CreditBasis:
    """The inputs of one calculation of credits: the reported one, or the conservative one."""

    allowed: Term
    """The reductions within the cap."""
    opening_deficit: Constant = NO_DEFICIT
    min_deficits: Mapping[int, Constant] = field(default_factory=dict)
    """By subperiod id, a lower bound of the deficit brought forward."""
    name_prefix: str = ""
    """The prefix of each calculated figure's name."""


@dataclass
class DeficitTransfers:
    """The deficit amounts of each subperiod, by subperiod id."""

    brought_forward: dict[int, FigureValue] = field(default_factory=dict)
    taken_back: dict[int, FigureValue] = field(default_factory=dict)
    """The amount that a subperiod pays towards the deficit at the end of its monitoring period."""
    given_back: dict[int, FigureValue] = field(default_factory=dict)
    """For a period's last subperiod, the total that its earlier subperiods paid."""
    carried_forward: dict[int, FigureValue] = field(default_factory=dict)

    def list_values(self, subperiod_id: int) -> list[FigureValue]:
        """Return the amounts that `subperiod_id` has."""
        transfers = (self.brought_forward, self.taken_back, self.given_back, self.carried_forward)
        return [values[subperiod_id] for values in transfers if subperiod_id in values]


def compute_deficit_transfers(subperiods: Sequence[PeriodResult], basis: CreditBasis) -> DeficitTransfers:
    """Compute the deficits sequentially, since each depends on the previous one.

    Each query covers the subperiod at the same position in every project.
    """
    ids_by_project = []
    for _, project_ids in itertools.groupby(range(len(subperiods)), lambda index: subperiods[index]["project_id"]):
        ids_by_project.append(list(project_ids))
    deficits = DeficitTransfers()
    for position in range(max(map(len, ids_by_project), default=0)):
        subperiod_ids = [ids[position] for ids in ids_by_project if position < len(ids)]
        for subperiod_id in subperiod_ids:
            incoming_deficit = basis.opening_deficit
            if position:
                incoming_deficit = _get_carried_deficit(subperiods, subperiod_id - 1, deficits)
            min_deficit = basis.min_deficits.get(subperiod_id, NO_DEFICIT)
            if min_deficit.value > incoming_deficit.value:
                incoming_deficit = min_deficit
            name = f"{basis.name_prefix}deficit_in_tco2e"
            deficits.brought_forward[subperiod_id] = make_constant_value(name, incoming_deficit)
        _carry_forward(subperiods, subperiod_ids, basis, deficits)
    return deficits


def compute_whole_credits(basis: CreditBasis, deficits: DeficitTransfers) -> Term:
    """Return each subperiod's reductions less its deficits, rounded down."""
    subperiod_ids = list(basis.allowed.values)
    name = f"{basis.name_prefix}credits"
    inputs = {"deficit_in_tco2e": Term(deficits.brought_forward), "allowed_tco2e": basis.allowed}
    (credits_after_later_deficit,) = evaluate_equation(
        subperiod_ids, "common/credits_after_later_deficit", name, taken_back_tco2e=Term(deficits.taken_back), **inputs
    )
    (credits,) = evaluate_equation(subperiod_ids, "common/credits", name, **inputs)
    return credits_after_later_deficit.with_fallback(credits)


def make_constant_value(name: str, constant: Constant) -> FigureValue:
    """Return `constant` as the value of the figure `name`."""
    return FigureValue(name, float(constant.value), "constant", constant.source)


def get_monitoring_period(subperiod: PeriodResult) -> DateRange:
    """Return the monitoring period that contains `subperiod`."""
    return Calendar.from_project_info(subperiod["about"]).get_period(get_result_range(subperiod).start)


def get_subperiod_label(subperiod: PeriodResult) -> str:
    """Return the subperiod's dates if its project has monitoring periods, and otherwise its year."""
    if "period_ends" in subperiod["about"]:
        return str(get_result_range(subperiod))
    return str(subperiod["year"])


def _get_carried_deficit(subperiods: Sequence[PeriodResult], subperiod_id: int, deficits: DeficitTransfers) -> Constant:
    deficit_tco2e = deficits.carried_forward[subperiod_id].value
    if not deficit_tco2e:
        return NO_DEFICIT
    return Constant(deficit_tco2e, f"Carried forward from {get_subperiod_label(subperiods[subperiod_id])}")


def _carry_forward(
    subperiods: Sequence[PeriodResult], subperiod_ids: Sequence[int], basis: CreditBasis, deficits: DeficitTransfers
) -> None:
    """Add to `deficits` what each of `subperiod_ids` leaves."""
    name = f"{basis.name_prefix}deficit_out_tco2e"
    inputs = {"deficit_in_tco2e": Term(deficits.brought_forward), "allowed_tco2e": basis.allowed}
    (remaining,) = evaluate_equation(subperiod_ids, "common/deficit", name, **inputs)
    for subperiod_id in subperiod_ids:
        if remaining[subperiod_id]:
            _recover_period_deficit(subperiods, subperiod_id, remaining[subperiod_id], basis, deficits)
    (remaining_at_period_end,) = evaluate_equation(
        subperiod_ids, "common/deficit_at_periods_end", name, given_back_tco2e=Term(deficits.given_back), **inputs
    )
    deficits.carried_forward.update(remaining_at_period_end.with_fallback(remaining).values)


def _recover_period_deficit(
    subperiods: Sequence[PeriodResult], last_id: int, deficit: float, basis: CreditBasis, deficits: DeficitTransfers
) -> None:
    """If the subperiod `last_id` ends its period, charge `deficit` to the period's earlier subperiods, latest first."""
    project_id = subperiods[last_id]["project_id"]
    period = get_monitoring_period(subperiods[last_id])
    if get_result_range(subperiods[last_id]).end != period.end:
        return
    earlier_ids = []
    for subperiod_id, subperiod in enumerate(subperiods[:last_id]):
        if subperiod["project_id"] == project_id and period.contains_range(get_result_range(subperiod)):
            earlier_ids.append(subperiod_id)
    if not earlier_ids:
        return
    period_parts = pl.DataFrame(
        {
            "part": earlier_ids,
            "allowed_tco2e": [basis.allowed[subperiod_id] for subperiod_id in earlier_ids],
            "deficit_in_tco2e": [deficits.brought_forward[subperiod_id].value for subperiod_id in earlier_ids],
        }
    )
    source = f"The period {period} ends with a deficit of {deficit:,.6f} tCO2e, which its parts pay, latest first"
    for row in queries.fetch_frame("common/taken_back", period_parts=period_parts, deficit_tco2e=deficit).to_dicts():
        if row["taken_back_tco2e"] > 0:
            deficits.taken_back[row["part"]] = make_constant_value(
                f"{basis.name_prefix}taken_back_tco2e", Constant(row["taken_back_tco2e"], source)
            )
            deficits.given_back[last_id] = make_constant_value(
                f"{basis.name_prefix}given_back_tco2e", Constant(row["given_back_tco2e"], source)
            )
