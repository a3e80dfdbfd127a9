"""Conversion of an issuance's credits to its quantity: debt is deducted first, by subperiod, and levies follow."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from kilnledger.pipelines.ledger import levies
from kilnledger.pipelines.ledger.levies import LevyRates
from kilnledger.pipelines.storage.entry_schema import LedgerEntry
from kilnledger.pipelines.storage.period_results import PeriodResult, get_figure_value, list_subperiods
from kilnledger.pipelines.storage.result_summaries import find_changed_keys
from kilnledger.validation.schemas.results.issuance_rows import Debt, IssuedSubperiod


@dataclass(frozen=True)
class EarnedSubperiod:
    """The credits that the files give for one subperiod."""

    year: int
    first_day: str
    last_day: str
    credits: int
    withheld_credits: int = 0
    """What open findings withhold. `credits` does not include them."""


def list_earned_subperiods(period_result: PeriodResult) -> list[EarnedSubperiod]:
    """Return the credits of each subperiod of `period_result`."""
    return [
        EarnedSubperiod(
            year=subperiod["year"],
            first_day=str(subperiod["period_start"]),
            last_day=str(subperiod["period_end"]),
            credits=int(subperiod["figures"]["credits"]["value"]),
            withheld_credits=int(get_figure_value(subperiod, "withheld_credits")),
        )
        for subperiod in list_subperiods(period_result)
    ]


def get_levy_rates(period_result: PeriodResult) -> LevyRates:
    """Return the levy rates of `period_result`."""
    figures = list_subperiods(period_result)[0]["figures"]
    if "mitigation_rate" in figures:
        return LevyRates(figures["adaptation_rate"]["value"], figures["mitigation_rate"]["value"])
    return LevyRates(figures["adaptation_rate"]["value"])


def sum_debts(debts: Sequence[Debt]) -> int:
    """Return the total over-issuance of `debts`."""
    return sum(debt["credits"] - debt["supported"] for debt in debts)


def compute_outstanding_debt(debts: Sequence[Debt], paid: int) -> int:
    """Return the total of `debts` less `paid`, but not below zero."""
    return max(sum_debts(debts) - paid, 0)


def build_issued_subperiods(
    earned: Sequence[EarnedSubperiod],
    rates: LevyRates,
    debt_to_pay: int,
    refused_credits: int = 0,
    replaced_subperiods: Sequence[IssuedSubperiod] = (),
) -> list[IssuedSubperiod]:
    """Deduct `refused_credits` and `debt_to_pay` from `earned`, and apply the levies to the remainder.

    `refused_credits` is what a registry refused of the previous revision, whose subperiods are `replaced_subperiods`.
    """
    credits = [subperiod.credits for subperiod in earned]
    refused = _deduct_in_order(refused_credits, credits)
    available = _subtract_pairwise(credits, refused)
    deducted = _deduct_in_order(debt_to_pay, available)
    quantities = _subtract_pairwise(available, deducted)
    shares = levies.apportion_levies(quantities, rates)
    previous_quantities = {
        (subperiod["first_day"], subperiod["last_day"]): subperiod["quantity"] for subperiod in replaced_subperiods
    }
    subperiods = []
    for index, subperiod in enumerate(earned):
        issued_subperiod = IssuedSubperiod(
            year=subperiod.year,
            first_day=subperiod.first_day,
            last_day=subperiod.last_day,
            credits=subperiod.credits,
            withheld_credits=subperiod.withheld_credits,
            debt_deducted=deducted[index],
            quantity=quantities[index],
            change=quantities[index] - previous_quantities.pop((subperiod.first_day, subperiod.last_day), 0),
            adaptation_share=shares[index].adaptation,
            mitigation_share=shares[index].mitigation,
        )
        if refused[index]:
            issued_subperiod["withheld"] = refused[index]
        subperiods.append(issued_subperiod)
    # The replaced revision may have split the same days into different subperiods.
    subperiods[0]["change"] -= sum(previous_quantities.values())
    return subperiods


def build_unlevied_subperiod(dated_item: LedgerEntry | IssuedSubperiod, quantity: int, change: int) -> IssuedSubperiod:
    """Build a subperiod with the days of `dated_item`, for an entry that makes no claim: a record or a withdrawal."""
    return IssuedSubperiod(
        year=dated_item["year"],
        first_day=dated_item["first_day"],
        last_day=dated_item["last_day"],
        credits=quantity,
        debt_deducted=0,
        quantity=quantity,
        change=change,
        adaptation_share=0,
        mitigation_share=0,
    )


def apportion_integer(total: int, weights: Sequence[int]) -> list[int]:
    """Split `total` into integers that are proportional to `weights` and sum to `total`."""
    if not any(weights):
        weights = [1] * len(weights)
    shares: list[int] = []
    for prefix_length in range(1, len(weights) + 1):
        shares.append(total * sum(weights[:prefix_length]) // sum(weights) - sum(shares))
    return shares


def check_issuance_arithmetic(
    subperiods: Sequence[Any], debts: Sequence[Any], debt_paid_before: int, period_result: Any, *, whole_levies: bool
) -> list[str]:
    """Return a message for each value of `subperiods` that does not follow from `period_result` and `debts`.

    `whole_levies` is False before format 3, when levies were fractional.
    """
    earned, rates = list_earned_subperiods(period_result), get_levy_rates(period_result)
    if len(subperiods) != len(earned):
        return [f"The issuance states {len(subperiods)} parts, but its result has {len(earned)}."]
    refused_credits = sum(max(subperiod.get("withheld") or 0, 0) for subperiod in subperiods)
    debt_to_pay = compute_outstanding_debt(debts, debt_paid_before)
    expected_subperiods = build_issued_subperiods(earned, rates, debt_to_pay, refused_credits)
    faults = []
    for stated_subperiod, expected_subperiod in zip(subperiods, expected_subperiods, strict=True):
        if not whole_levies:
            expected_subperiod["adaptation_share"] = expected_subperiod["quantity"] * rates.adaptation
            expected_subperiod["mitigation_share"] = expected_subperiod["quantity"] * (rates.mitigation or 0)
        expected = {name: value for name, value in expected_subperiod.items() if name != "change"}
        stated = {"withheld_credits": 0, **stated_subperiod}
        for name in find_changed_keys({name: stated.get(name) for name in expected}, expected):
            faults.append(
                f"{name} from {expected_subperiod['first_day']} is {stated.get(name)} in issuance.json, but "
                f"recalculates as {expected[name]}."
            )
    return faults


def sum_withheld_credits(subperiods: Sequence[IssuedSubperiod]) -> int:
    """Return the credits that open findings withheld from the issued `subperiods`."""
    return sum(subperiod.get("withheld_credits", 0) for subperiod in subperiods)


def explain_deductions(subperiods: Sequence[Any], debts: Sequence[Any], paid: int) -> list[str]:
    """Return sentences that explain why the quantity is below the credits, or none if nothing is deducted."""
    lines = []
    credits = sum(subperiod["credits"] for subperiod in subperiods)
    refused = sum(subperiod.get("withheld") or 0 for subperiod in subperiods)
    if refused:
        lines.append(
            f"The registry refused {refused:,} credits of an earlier revision, and they cannot be claimed again: "
            f"{credits:,} − {refused:,} = {credits - refused:,}."
        )
        credits -= refused
    for debt in debts:
        lines.append(
            f"Debt: {debt['first_day']} to {debt['last_day']} was counted at {debt['credits']:,} credits, and the "
            f"files supported {debt['supported']:,}: {debt['credits'] - debt['supported']:,} too many."
        )
    if debts:
        deducted = sum(subperiod["debt_deducted"] for subperiod in subperiods)
        lines.append(
            f"{credits:,} credits − {deducted:,} deducted = {credits - deducted:,} issued. Other issuances had paid "
            f"{paid:,}, and {compute_outstanding_debt(debts, paid + deducted):,} is still owed."
        )
    return lines


def _deduct_in_order(amount: int, available: Sequence[int]) -> list[int]:
    """Split `amount` across `available`, exhausting the earliest first."""
    deductions = []
    for credits in available:
        deductions.append(min(credits, amount))
        amount -= deductions[-1]
    return deductions


def _subtract_pairwise(amounts: Sequence[int], deductions: Sequence[int]) -> list[int]:
    return [amount - deduction for amount, deduction in zip(amounts, deductions, strict=True)]
