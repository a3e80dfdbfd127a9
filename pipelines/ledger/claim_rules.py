"""Rules for a claim: no day is issued twice, debt is deducted, and no revision is below the registry's quantity."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from kilnledger.pipelines.config.calendars import DateRange
from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.ledger import quantities
from kilnledger.pipelines.ledger.entry_status import Claim, RegistryGrant
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.ledger.levies import LevyRates
from kilnledger.pipelines.ledger.quantities import EarnedSubperiod
from kilnledger.pipelines.storage.entry_schema import LedgerEntry, get_covered_range, sum_entry_quantity
from kilnledger.validation.schemas.results.issuance_rows import Debt, IssuedSubperiod, PriorIssuance


@dataclass(frozen=True)
class EarnedPeriod:
    """The credits that the current files give for a monitoring period."""

    date_range: DateRange
    subperiods: Sequence[EarnedSubperiod]
    rates: LevyRates
    is_unchanged: bool = False
    """Whether the active issuance already has exactly these files and findings."""

    @property
    def credits(self) -> int:
        """The total credits of the subperiods."""
        return sum(subperiod.credits for subperiod in self.subperiods)


@dataclass(frozen=True)
class IssuanceProposal:
    """The quantities and debts that a period would be issued with."""

    subperiods: list[IssuedSubperiod]
    debts: list[Debt]
    debt_paid_before: int
    prior_issuances: list[PriorIssuance]
    replaced_entry: LedgerEntry | None

    @property
    def quantity(self) -> int:
        """The total quantity of the subperiods."""
        return sum(subperiod["quantity"] for subperiod in self.subperiods)


EntryFactory = Callable[[Ledger, EarnedPeriod, IssuanceProposal], LedgerEntry]


def claim_periods(
    ledger: Ledger, project_id: str, periods: Sequence[EarnedPeriod], make_entry: EntryFactory
) -> list[LedgerEntry]:
    """Return each period's new entry, or its active entry if nothing has changed. Raise if any claim is refused."""
    replaced_entries = [find_revised_entry(ledger, project_id, period.date_range) for period in periods]
    # This command revises each period whose credits changed, so no other period may also pay its debt.
    revised_hashes = []
    for period, entry in zip(periods, replaced_entries, strict=True):
        if entry and _have_credits_changed(period, entry):
            revised_hashes.append(entry["hash"])
    claimed_entries = []
    for period, entry in zip(periods, replaced_entries, strict=True):
        proposal = _build_proposal(ledger, project_id, period, entry, revised_hashes)
        if entry and entry["hash"] in ledger.claims:
            previous_claim = ledger.claims[entry["hash"]]
            has_more_to_claim = previous_claim.is_rejected or proposal.quantity > previous_claim.issued_quantity
            if period.is_unchanged and not has_more_to_claim:
                claimed_entries.append(entry)
                continue
            _require_registry_covered(project_id, previous_claim, proposal)
        claimed_entries.append(make_entry(ledger, period, proposal))
        ledger = ledger.with_entry(claimed_entries[-1])
    return claimed_entries


def _have_credits_changed(period: EarnedPeriod, entry: LedgerEntry) -> bool:
    """Return whether `period` has other credits than `entry`. More withholding alone is no change."""
    issued_credits = sum(subperiod["credits"] for subperiod in entry["parts"])
    if period.is_unchanged:
        return period.credits > issued_credits
    return period.credits != issued_credits


def find_revised_entry(ledger: Ledger, project_id: str, date_range: DateRange) -> LedgerEntry | None:
    """Return the entry that an issuance of `date_range` would revise, or None. Raise if any other entry overlaps it."""
    refusal = ledger.name_resolution.refusals.get(project_id)
    if refusal:
        raise KilnledgerError(f"{project_id} cannot be issued. {refusal}")
    revised_entry = None
    for entry in ledger.find_overlapping_entries(project_id, date_range):
        if revised_entry or not _is_revisable(ledger, project_id, date_range, entry):
            raise KilnledgerError(
                f"{project_id} cannot be issued for {date_range}, since no day is issued twice. "
                f"{describe_overlap(ledger, project_id, entry)}"
            )
        revised_entry = entry
    return revised_entry


def describe_overlap(ledger: Ledger, project_id: str, entry: LedgerEntry) -> str:
    """Describe the `entry` that already covers the days, and the remedy."""
    title = f"{entry['project_id']} {entry['key']}"
    date_range, quantity = get_covered_range(entry), sum_entry_quantity(entry)
    withdraw_command = f"`kilnledger withdraw PORTFOLIO {title} --reason ...`"
    if entry["kind"] == "record":
        description = f"A registry issued {quantity:,} credits for {date_range}, which are recorded as {title}."
        remedy = f"If that record is wrong, use {withdraw_command}."
    else:
        description = (
            f"{title}, revision {entry['revision']}, is active for {date_range} with {quantity:,} credits "
            f"(digest {entry['digest'][:12]})."
        )
        remedy = (
            "A revision covers exactly the same days, so put year_starts and period_ends back as they were. To cut "
            f"the days differently, first use {withdraw_command}."
        )
    if ledger.get_owner(entry) == project_id:
        return f"{description} {remedy}"
    return (
        f"{description} The two projects are one plant: {ledger.explain_plant_match(project_id, entry)}. If the "
        f'directory was renamed, add to project.toml renamed_from = ["{entry["project_id"]}"]. If the plant was split '
        "or merged, start the new project on the day that this happened. If that entry is wrong, use "
        f"{withdraw_command}."
    )


def _is_revisable(ledger: Ledger, project_id: str, date_range: DateRange, entry: LedgerEntry) -> bool:
    """Return whether `entry` can be revised. A historical record can be only if the registry issued nothing."""
    is_open = entry["kind"] == "issuance" or sum_entry_quantity(entry) == 0
    return is_open and ledger.get_owner(entry) == project_id and get_covered_range(entry) == date_range


def _build_proposal(
    ledger: Ledger,
    project_id: str,
    period: EarnedPeriod,
    replaced_entry: LedgerEntry | None,
    revised_hashes: Collection[str],
) -> IssuanceProposal:
    excluded_hashes = set(revised_hashes)
    refused_credits = 0
    replaced_subperiods = []
    if replaced_entry:
        excluded_hashes.add(replaced_entry["hash"])
        replaced_subperiods = replaced_entry["parts"]
        if replaced_entry["hash"] in ledger.claims:
            refused_credits = _compute_refused_credits(period.credits, ledger.claims[replaced_entry["hash"]].grant)
    balance = ledger.compute_balance(project_id, excluded_hashes=excluded_hashes)
    subperiods = quantities.build_issued_subperiods(
        period.subperiods, period.rates, balance.owed, refused_credits, replaced_subperiods
    )
    prior_issuances = [
        ledger.to_prior_issuance(entry)
        for entry in ledger.get_project_entries(project_id)
        if entry["hash"] not in excluded_hashes
    ]
    return IssuanceProposal(subperiods, balance.debts, balance.paid, prior_issuances, replaced_entry)


def _compute_refused_credits(credits: int, grant: RegistryGrant) -> int:
    """Return the credits that the registry refused, up to what the files still give."""
    return min(grant.refused, max(credits - grant.quantity - grant.debt_paid, 0))


def _require_registry_covered(project_id: str, previous_claim: Claim, proposal: IssuanceProposal) -> None:
    """Refuse a revision below the registry's quantity, which would erase a debt for credits that exist."""
    if proposal.quantity >= previous_claim.grant.quantity:
        return
    message = (
        f"{project_id} {previous_claim.entry['key']} cannot be revised to {proposal.quantity:,} credits, because the "
        f"registry has issued {previous_claim.grant.quantity:,} for these days. What the files no longer support is a "
        "debt, which the next issuances pay. If the registry has changed its quantity, enter the new one with "
        "`kilnledger record`."
    )
    withheld_credits = quantities.sum_withheld_credits(proposal.subperiods)
    if withheld_credits:
        message += f" Open findings withhold {withheld_credits:,} credits, which are not a debt. Resolve them first."
    raise KilnledgerError(message)
