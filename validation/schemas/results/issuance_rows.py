"""The ledger data in result.json. Ledger entries store the same rows."""

from typing import NotRequired, TypedDict

from kilnledger.validation.schemas.results.stored_findings import StoredFinding


class IssuedSubperiod(TypedDict):
    """The quantities issued for one subperiod.

    `quantity` is `credits` less `withheld` and `debt_deducted`. In a withdrawal it is 0, and `change` reverses the
    earlier quantity.
    """

    year: int
    first_day: str
    last_day: str
    credits: int
    debt_deducted: int
    quantity: int
    change: int
    adaptation_share: float
    mitigation_share: float
    """Both levies are integers from format 3 on."""
    withheld: NotRequired[int]
    """The credits of an earlier revision that a registry refused."""
    withheld_credits: NotRequired[int]
    """The credits that open findings withheld. `credits` does not include them. Absent before format 4."""


class Acceptance(TypedDict):
    """A review finding as it was when accepted, with the reason and the approver."""

    code: str
    message: str
    tonnes_at_stake: float | None
    reason: str
    by: str | None
    finding_id: NotRequired[str]
    """Absent before format 4."""


def is_acceptance_of(acceptance: Acceptance, finding: StoredFinding) -> bool:
    """Return whether `acceptance` names `finding`. Both must be of one issuance."""
    if "finding_id" in acceptance:
        return acceptance["finding_id"] == finding.get("finding_id")
    # Before format 4 the message was the link. Both copies are stored, so no rewording affects it.
    return (acceptance["code"], acceptance["message"]) == (finding["code"], finding["message"])


class Debt(TypedDict):
    """An over-issuance: an active issuance that counted more credits than the current files support."""

    first_day: str
    last_day: str
    digest: str
    credits: int
    supported: int
    registry_quantity: NotRequired[int]
    """The quantity that the registry issued. `credits` is then that quantity plus the debt that the issuance paid."""


class PriorIssuance(TypedDict):
    """Another ledger entry of the plant that was active at the time of issuance."""

    first_day: str
    last_day: str
    revision: int
    issued_on: str
    quantity: int
    estimate_tco2e: float | None
    digest: str | None
    """None for an issuance that predates kilnledger and so has no pack."""
    registry_quantity: NotRequired[int]


class IssuanceSummary(TypedDict):
    """The `issuance` key: the fields of its own ledger entry that a report shows."""

    revision: int
    issued_on: str
    accepted: dict[str, str]
    acceptances: list[Acceptance]
    by: str | None
    reason: str | None
    parts: list[IssuedSubperiod]
    debts: list[Debt]
    debt_paid_before: int
    earlier: list[PriorIssuance]


class IssuedTotals(TypedDict):
    """The `issued` key: the totals over the issuance's subperiods, and its debt."""

    credits: int
    debt_deducted: int
    quantity: int
    adaptation_share: float
    mitigation_share: float
    net: float
    debts: list[int]
    debt: int
    debt_owed: int
    debt_left: int
    withheld: NotRequired[int]


class CumulativeIssuance(PriorIssuance):
    """A row of the `cumulative` key. The totals use the registry's quantity where one is recorded."""

    total_quantity: int
    total_estimate_tco2e: float | None
    of_estimate_pct: float | None
