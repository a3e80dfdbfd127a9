"""The state of a year or monitoring period, which every page, command and table shows."""

from typing import Literal, TypedDict

type StateName = Literal[
    "blocked",
    "restated",
    "review",
    "provisional",
    "ready",
    "rejected",
    "claimed",
    "partly_issued",
    "issued",
    "calculated",
]

STATE_LABELS: dict[StateName, str] = {
    "blocked": "Blocked",
    "restated": "Restated",
    "review": "In review",
    "provisional": "Provisional",
    "ready": "Ready to issue",
    "rejected": "Rejected",
    "claimed": "Claimed",
    "partly_issued": "Issued in part",
    "issued": "Issued",
    "calculated": "Recalculated",
}
"""In order of precedence. `calculated` is only for documents that are rendered without a ledger, by `verify`."""


class PeriodState(TypedDict):
    """A state with its quantities. If the subperiods differ, the quantities are of those in the state `name`."""

    name: StateName
    quantity: int | None
    """What could be claimed after any over-issuance, or what was claimed, or what the registry issued."""
    debt_deducted: int
    claimed_quantity: int | None
    """None unless `issue` has claimed these days."""
    registry_quantity: int | None
    """None until a registry's decision is recorded."""
    remark: str
    parts: list[StateName]
    """The state of each subperiod."""
