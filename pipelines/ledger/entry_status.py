"""Resolution of which entries are active, and of what a registry issued for each issuance."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from kilnledger.pipelines.storage.entry_schema import LedgerEntry, sum_entry_quantity


@dataclass(frozen=True)
class RegistryGrant:
    """What a registry issued against one revision."""

    quantity: int = 0
    """At most the claimed quantity, since a registry's figure may include credits of another methodology."""
    debt_paid: int = 0
    refused: int = 0
    """The remainder of the claim, which cannot be claimed again."""


@dataclass(frozen=True)
class Claim:
    """An active issuance, with the registry's response."""

    entry: LedgerEntry
    registry_quantity: int | None
    """The quantity that the registry issued against this revision: 0 for a rejection, None if it has not responded."""
    grant: RegistryGrant
    """The grant of the latest revision, this one or an earlier one, for which the registry issued anything."""

    @property
    def is_rejected(self) -> bool:
        """Whether the registry rejected this revision."""
        return self.registry_quantity == 0

    @property
    def issued_quantity(self) -> int:
        """The quantity that counts towards a debt."""
        if self.registry_quantity is None:
            return sum_entry_quantity(self.entry)
        return self.grant.quantity

    @property
    def debt_paid(self) -> int:
        """The debt that this issuance paid. A rejected claim has paid nothing."""
        if self.registry_quantity is None:
            return _sum_debt_deducted(self.entry)
        return self.grant.debt_paid

    @property
    def counted_credits(self) -> int:
        """The credits that the files must support."""
        return self.issued_quantity + self.debt_paid


def list_active_entries(entries: Sequence[LedgerEntry]) -> list[LedgerEntry]:
    """Return the entries that cover days: active issuances, and historical registry records."""
    return [entry for entry in _list_effective_entries(entries) if not get_answered_hash(entry)]


def index_registry_responses(entries: Sequence[LedgerEntry]) -> dict[str, LedgerEntry]:
    """Return the record of the registry's response to each issuance, by issuance hash."""
    return _index_responses(_list_effective_entries(entries))


def get_answered_hash(entry: LedgerEntry) -> str | None:
    """Return the hash of the issuance that `entry` responds to, or None if it is not a registry response."""
    if "registry" not in entry:
        return None
    return entry["registry"]["answers"]


def build_claims(entries: Sequence[LedgerEntry]) -> dict[str, Claim]:
    """Return the claim of each active issuance, by hash."""
    by_hash = {entry["hash"]: entry for entry in entries}
    effective = _list_effective_entries(entries)
    registry_quantities = _index_registry_quantities(effective)
    claims = {}
    for entry in effective:
        if entry["kind"] == "issuance":
            grant = _find_latest_grant(iter_revisions(entry, by_hash), registry_quantities)
            claims[entry["hash"]] = Claim(entry, registry_quantities.get(entry["hash"]), grant)
    return claims


def _index_responses(effective: Sequence[LedgerEntry]) -> dict[str, LedgerEntry]:
    responses = {}
    for entry in effective:
        answered_hash = get_answered_hash(entry)
        if answered_hash:
            responses[answered_hash] = entry
    return responses


def _index_registry_quantities(effective: Sequence[LedgerEntry]) -> dict[str, int]:
    responses = _index_responses(effective)
    return {issuance_hash: response["registry"]["quantity"] for issuance_hash, response in responses.items()}


def iter_revisions(entry: LedgerEntry, by_hash: Mapping[str, LedgerEntry]) -> Iterator[LedgerEntry]:
    """Yield `entry`, then the entry that it replaced, and so on."""
    revision: LedgerEntry | None = entry
    while revision:
        yield revision
        revision = by_hash.get(revision["replaces"] or "")


def _find_latest_grant(revision_chain: Iterable[LedgerEntry], registry_quantities: Mapping[str, int]) -> RegistryGrant:
    for revision in revision_chain:
        registry_quantity = registry_quantities.get(revision["hash"])
        if registry_quantity:
            claimed = sum(subperiod["credits"] for subperiod in revision["parts"]) - _sum_debt_deducted(revision)
            issued = min(registry_quantity, claimed)
            return RegistryGrant(issued, _sum_debt_deducted(revision), claimed - issued)
    return RegistryGrant()


def find_disputed_revisions(entries: Sequence[LedgerEntry]) -> list[LedgerEntry]:
    """Return the revisions that claim less than the registry had issued. They were made without that record."""
    entries = _drop_disputed_withdrawals(entries)
    disputed: list[LedgerEntry] = []
    while True:
        newly_disputed = _find_revisions_below_grant(entries)
        if not newly_disputed:
            return disputed
        disputed += newly_disputed
        entries = _drop_entries(entries, newly_disputed)


def _find_revisions_below_grant(entries: Sequence[LedgerEntry]) -> list[LedgerEntry]:
    """Return the active issuances that are below a grant which one of their revisions fell below."""
    effective = _apply_cancellations(entries)
    registry_quantities = _index_registry_quantities(effective)
    by_hash = {entry["hash"]: entry for entry in entries}
    below_grant = []
    for entry in effective:
        if entry["kind"] != "issuance" or not entry["replaces"]:
            continue
        revisions = list(iter_revisions(entry, by_hash))
        for index, revision in enumerate(revisions):
            granted = _find_latest_grant(revisions[index + 1 :], registry_quantities).quantity
            if max(sum_entry_quantity(revision), sum_entry_quantity(entry)) < granted:
                below_grant.append(entry)
                break
    return below_grant


def _sum_debt_deducted(entry: LedgerEntry) -> int:
    return sum(subperiod["debt_deducted"] for subperiod in entry["parts"])


def list_active_responses(entries: Sequence[LedgerEntry]) -> list[LedgerEntry]:
    """Return every registry response that applies. Only a merge can leave two for one issuance."""
    return [entry for entry in _list_effective_entries(entries) if get_answered_hash(entry)]


def find_orphaned_responses(entries: Sequence[LedgerEntry]) -> list[LedgerEntry]:
    """Return the registry responses that issued credits against a withdrawn or lost issuance."""
    active = _apply_cancellations(entries)
    by_hash = {entry["hash"]: entry for entry in entries}
    active_hashes: set[str] = set()
    for entry in active:
        active_hashes.update(revision["hash"] for revision in iter_revisions(entry, by_hash))
    return [
        entry
        for entry in active
        if get_answered_hash(entry) and entry["registry"]["quantity"] and get_answered_hash(entry) not in active_hashes
    ]


def find_disputed_withdrawals(
    entries: Sequence[LedgerEntry], orphaned_responses: Sequence[LedgerEntry]
) -> list[LedgerEntry]:
    """Return the withdrawals that were made in another replica, without knowledge of `orphaned_responses`."""
    answered_hashes = {get_answered_hash(response) for response in orphaned_responses}
    by_hash = {entry["hash"]: entry for entry in entries}
    return [
        entry
        for entry in entries
        if entry["kind"] == "withdrawal"
        and any(revision["hash"] in answered_hashes for revision in iter_revisions(entry, by_hash))
    ]


def _list_effective_entries(entries: Sequence[LedgerEntry]) -> list[LedgerEntry]:
    """Return the entries that apply. No withdrawal and no lower revision cancels credits that a registry has issued."""
    return _apply_cancellations(_drop_entries(_drop_disputed_withdrawals(entries), find_disputed_revisions(entries)))


def _drop_disputed_withdrawals(entries: Sequence[LedgerEntry]) -> Sequence[LedgerEntry]:
    orphaned_responses = find_orphaned_responses(entries)
    if not orphaned_responses:
        return entries
    return _drop_entries(entries, find_disputed_withdrawals(entries, orphaned_responses))


def _drop_entries(entries: Sequence[LedgerEntry], dropped: Sequence[LedgerEntry]) -> list[LedgerEntry]:
    dropped_hashes = {entry["hash"] for entry in dropped}
    return [entry for entry in entries if entry["hash"] not in dropped_hashes]


def _apply_cancellations(entries: Sequence[LedgerEntry]) -> list[LedgerEntry]:
    """Return `entries` without withdrawals, and without what has been revised, withdrawn, corrected or overridden."""
    overridden = {entry_hash for entry in entries for entry_hash in entry.get("overrides", ())}
    effective = [entry for entry in entries if entry["hash"] not in overridden]
    withdrawn = {entry["replaces"] for entry in effective if entry["kind"] == "withdrawal"}
    cancelled = {entry["replaces"] for entry in effective}
    for entry in entries:
        if "registry" in entry and entry["hash"] not in withdrawn:
            cancelled.add(entry["registry"]["corrects"])
    return [entry for entry in effective if entry["kind"] != "withdrawal" and entry["hash"] not in cancelled]
