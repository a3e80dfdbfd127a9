"""Ledger totals for a report: the quantity issued, its debt, and the cumulative quantity."""

from collections.abc import Sequence

from kilnledger.pipelines.ledger import quantities
from kilnledger.reports.formatting import JsonMapping
from kilnledger.validation.schemas.results.issuance_rows import (
    CumulativeIssuance,
    IssuanceSummary,
    IssuedTotals,
    PriorIssuance,
)


def build_issuance_keys(report: JsonMapping) -> dict[str, object]:
    """Return the `issued` and `cumulative` keys of result.json for `report`, a result with its context."""
    issuance = report.get("issuance")
    if not issuance:
        if report.get("earlier"):
            return {"cumulative": _accumulate_issuances(report["earlier"])}
        return {}
    issued, estimate = _sum_issuance(issuance), report["figures"].get("estimate_tco2e")
    is_estimated = all("estimate_tco2e" in subperiod["figures"] for subperiod in report.get("parts", ()))
    current_issuance = PriorIssuance(
        first_day=report["period_start"],
        last_day=report["period_end"],
        revision=issuance["revision"],
        issued_on=issuance["issued_on"],
        quantity=issued["quantity"],
        estimate_tco2e=estimate["value"] if estimate and is_estimated else None,
        digest=None,
    )
    return {"issued": issued, "cumulative": _accumulate_issuances([*issuance["earlier"], current_issuance])}


def _sum_issuance(issuance: IssuanceSummary) -> IssuedTotals:
    subperiods, debts, paid = issuance["parts"], issuance["debts"], issuance["debt_paid_before"]
    quantity, deducted = (
        sum(subperiod["quantity"] for subperiod in subperiods),
        sum(subperiod["debt_deducted"] for subperiod in subperiods),
    )
    adaptation = sum(subperiod["adaptation_share"] for subperiod in subperiods)
    mitigation = sum(subperiod["mitigation_share"] for subperiod in subperiods)
    issued = IssuedTotals(
        credits=sum(subperiod["credits"] for subperiod in subperiods),
        debt_deducted=deducted,
        quantity=quantity,
        adaptation_share=adaptation,
        mitigation_share=mitigation,
        net=quantity - adaptation - mitigation,
        debts=[quantities.sum_debts([debt]) for debt in debts],
        debt=quantities.sum_debts(debts),
        debt_owed=quantities.compute_outstanding_debt(debts, paid),
        debt_left=quantities.compute_outstanding_debt(debts, paid + deducted),
    )
    withheld = sum(subperiod.get("withheld", 0) for subperiod in subperiods)
    if withheld:
        issued["withheld"] = withheld
    return issued


def _accumulate_issuances(issuances: Sequence[PriorIssuance]) -> list[CumulativeIssuance]:
    """Return running totals. The estimate's total is None from the first issuance without an estimate."""
    rows: list[CumulativeIssuance] = []
    total = 0
    estimate: float | None = 0
    for issuance in sorted(issuances, key=lambda issuance: issuance["first_day"]):
        total += issuance.get("registry_quantity", issuance["quantity"])
        issuance_estimate = issuance["estimate_tco2e"]
        if estimate is None or issuance_estimate is None:
            estimate = None
        else:
            estimate += issuance_estimate
        share_pct = 100 * total / estimate if estimate else None
        rows.append(
            {**issuance, "total_quantity": total, "total_estimate_tco2e": estimate, "of_estimate_pct": share_pct}
        )
    return rows
