"""A plant's issuances compared with the current files: its over-issuance debt, and what a revision can claim."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from kilnledger.pipelines.config.calendars import DateRange, is_partitioned_by
from kilnledger.pipelines.ledger import quantities
from kilnledger.pipelines.ledger.entry_status import Claim
from kilnledger.pipelines.storage.entry_schema import LedgerEntry, get_covered_range, sum_entry_quantity
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.schemas.results.issuance_rows import Debt


@dataclass(frozen=True)
class Support:
    """The credits that the files give for some days."""

    credits: int
    """After withholding."""
    withheld_credits: int = 0

    @property
    def before_withholding(self) -> int:
        """The credits that the files give if every open finding is confirmed."""
        return self.credits + self.withheld_credits

    def __add__(self, other: Support) -> Support:
        return Support(self.credits + other.credits, self.withheld_credits + other.withheld_credits)


@dataclass(frozen=True)
class IssuancePosition:
    """One issuance, with the credits that the current files support for it."""

    claim: Claim
    supported_credits: int
    """The credits that a debt is measured against: those before withholding, or the last known ones."""
    issuable_credits: int | None
    """The credits after withholding. None if the days cannot be calculated."""
    may_revise: bool = True

    @property
    def debt(self) -> int:
        """The credits counted beyond what the files support."""
        return max(self.claim.counted_credits - self.supported_credits, 0)

    @property
    def at_risk(self) -> int:
        """The counted credits that open findings withhold, and that are not already a debt."""
        if self.issuable_credits is None:
            return 0
        return max(self.claim.counted_credits - self.debt - self.issuable_credits, 0)

    @property
    def revisable_credits(self) -> int:
        """The credits that a revision could be based on, or 0 if no revision could claim more."""
        if self.issuable_credits is None or not self.may_revise or self.claim.is_rejected:
            return 0
        return self.issuable_credits

    @property
    def gain(self) -> int:
        """The additional credits that a revision could claim."""
        return max(self.revisable_credits - self.claim.grant.refused - self.claim.counted_credits, 0)

    @property
    def refundable(self) -> int:
        """The part of its debt deduction that a revision would recover if the debt no longer existed."""
        return min(self.claim.debt_paid, max(self.revisable_credits - self.claim.issued_quantity, 0))


def sum_range_support(date_range: DateRange, support_by_range: Mapping[DateRange, Support]) -> Support | None:
    """Sum the support within `date_range`, or return None unless the subperiods cover it exactly."""
    if not is_partitioned_by(date_range, support_by_range):
        return None
    total = Support(0)
    for subperiod_range, support in support_by_range.items():
        if date_range.contains_range(subperiod_range):
            total += support
    return total


@dataclass(frozen=True)
class Balance:
    """A plant's positions. Gains are not netted against debts, because only a revision issues a gain."""

    positions: Sequence[IssuancePosition] = ()

    @property
    def debts(self) -> list[Debt]:
        """The over-issuance of each position that has one."""
        return [_to_debt(position) for position in self.positions if position.debt]

    @property
    def paid(self) -> int:
        """The total debt that issuances have deducted."""
        return sum(position.claim.debt_paid for position in self.positions)

    @property
    def owed(self) -> int:
        """The debt that remains unpaid."""
        return quantities.compute_outstanding_debt(self.debts, self.paid)

    @property
    def overpaid(self) -> int:
        """The deductions that are no longer owed, and that a revision can recover."""
        surplus = max(self.paid - quantities.sum_debts(self.debts), 0)
        return min(surplus, sum(position.refundable for position in self.positions))

    @property
    def claimable(self) -> int:
        """The credits that revisions could claim after withholding: the gains and the overpaid debt."""
        return sum(position.gain for position in self.positions) + self.overpaid

    @property
    def at_risk(self) -> int:
        """The issued credits that open findings would withhold. They are not a debt."""
        return sum(position.at_risk for position in self.positions)

    @property
    def to_revise(self) -> list[LedgerEntry]:
        """The issuances to revise in order to claim `claimable`."""
        overpaid = self.overpaid
        return [
            position.claim.entry for position in self.positions if position.gain or (overpaid and position.refundable)
        ]

    @property
    def uncomputable_entries(self) -> list[LedgerEntry]:
        """The issuances whose days can no longer be calculated, so that more may be owed."""
        uncomputable = [position.claim for position in self.positions if position.issuable_credits is None]
        return [claim.entry for claim in uncomputable if claim.counted_credits]


def build_debt_unknown_finding(entry: LedgerEntry, blocking_message: str | None = None) -> Finding:
    """Build the review finding for an issuance whose days can no longer be calculated."""
    quantity = sum_entry_quantity(entry)
    remedy = "Restore its files, or give period_ends that cut at its first and last days."
    if blocking_message:
        remedy = f"It is blocked: {blocking_message}"
    message = (
        f"A debt may be missing: {get_covered_range(entry)} was issued with {quantity:,} credits, as "
        f"{entry['project_id']} {entry['key']}, and can no longer be calculated. {remedy}"
    )
    return Finding("review", "debt_unknown", message, impact_tco2e=quantity, context={"entry_hash": entry["hash"]})


def _to_debt(position: IssuancePosition) -> Debt:
    claim = position.claim
    debt = Debt(
        first_day=claim.entry["first_day"],
        last_day=claim.entry["last_day"],
        digest=claim.entry["digest"],
        credits=claim.counted_credits,
        supported=position.supported_credits,
    )
    if claim.registry_quantity is not None:
        debt["registry_quantity"] = claim.registry_quantity
    return debt
