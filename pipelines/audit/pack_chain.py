"""Verification of what a pack brings forward, against the earlier packs that the verifier supplies."""

import math
from collections.abc import Iterator, Mapping

from kilnledger.pipelines.audit.pack_models import DatedModel, IssuanceTerms, PackedPriorIssuance, StrictModel
from kilnledger.pipelines.config.calendars import ONE_DAY
from kilnledger.pipelines.config.file_inventory import is_calculation_input
from kilnledger.pipelines.storage.ledger_replica import Weighing

FIRST_RULES_TO_PROVE_LOWER_DEFICIT = 4
"""From this version of the rules, a pack whose deficit has fallen holds the files of all the earlier days."""


class PlantIdentity(StrictModel):
    """The identifiers that show whether two packs are of one plant."""

    names: list[str]
    """The project id, and those in `renamed_from`."""
    reference: str = ""
    """The registry reference, normalized."""
    weighings: list[Weighing] = []


class ChainLink(DatedModel):
    """The facts about one pack that chain verification needs."""

    terms: IssuanceTerms
    plant: PlantIdentity
    deficit_left_tco2e: float
    withheld_deficit_in_tco2e: float = 0.0
    withheld_deficit_out_tco2e: float = 0.0
    """The amounts by which open findings would raise the deficits brought forward and carried forward."""
    deficit_is_known: bool = False
    """Whether the deficit brought forward was calculated from the pack's own files."""

    def has_prior_digest(self, digest: str) -> bool:
        """Return whether this pack lists the pack with `digest` as a prior issuance."""
        return any(prior.digest == digest for prior in self.terms.earlier)


LinksByDigest = Mapping[str, ChainLink]
"""The other supplied packs, by digest."""


def find_chain_faults(link: ChainLink, other_links: LinksByDigest) -> list[str]:
    """Return a message for each statement of `link` that `other_links` contradict."""
    faults = [fault for prior in link.terms.earlier for fault in _check_prior_issuance(prior, link, other_links)]
    return [*faults, *_check_debts(link, other_links), *_check_deficit(link, other_links)]


def list_unverified_claims(link: ChainLink, other_links: LinksByDigest) -> list[str]:
    """Return a note for each statement of `link` that `other_links` cannot confirm."""
    notes = []
    for prior in link.terms.earlier:
        if prior.digest not in other_links:
            source_text = f"in the pack {prior.digest}" if prior.digest else "as recorded from a registry"
            notes.append(f"Taken on trust: {prior.quantity} credits for {prior.date_range}, {source_text}.")
        if prior.digest and prior.registry_quantity is not None:
            notes.append(f"Taken on trust: the registry issued {prior.registry_quantity} for {prior.date_range}.")
    if link.terms.earlier or link.terms.debts:
        notes.append(
            "Taken on trust: what the files still supported of the earlier issuances, and so any debt. "
            "Ask for `kilnledger diff` of each."
        )
    for digest, other in other_links.items():
        if other.last_day < link.first_day and link.terms.format > 1 and not link.has_prior_digest(digest):
            notes.append(f"This pack does not name {other.terms.title} as active. Check that against the ledger.")
    return [*notes, _describe_deficit_check(link, other_links), *_describe_released_deficit(link, other_links)]


def _describe_released_deficit(link: ChainLink, other_links: LinksByDigest) -> Iterator[str]:
    """Yield a note if `link` withholds for less deficit than the open findings of the previous pack left."""
    digest = _find_previous_digest(link, other_links)
    if digest is None or link.deficit_is_known:
        return
    previous_link = other_links[digest]
    if previous_link.withheld_deficit_out_tco2e > link.withheld_deficit_in_tco2e + 1e-6:
        yield (
            f"Taken on trust: the open findings of {previous_link.terms.title} left a further deficit of "
            f"{previous_link.withheld_deficit_out_tco2e:,.3f} tCO2e, and this pack withholds for "
            f"{link.withheld_deficit_in_tco2e:,.3f}. Ask how they were resolved."
        )


def _check_prior_issuance(prior: PackedPriorIssuance, link: ChainLink, other_links: LinksByDigest) -> Iterator[str]:
    other = other_links.get(prior.digest or "")
    if other is None:
        if prior.digest and any(_is_substitute(prior, candidate, link) for candidate in other_links.values()):
            yield f"The pack given for {prior.date_range} is not the one that this pack names, {prior.digest}."
        return
    value_pairs = {
        "days": (prior.date_range, other.date_range),
        "revision": (prior.revision, other.terms.revision),
        "issued_on": (prior.issued_on, other.terms.issued_on),
        "quantity": (prior.quantity, other.terms.issued_quantity),
    }
    for key, (stated, actual) in value_pairs.items():
        if stated != actual:
            yield f"The pack misstates `{key}` of the earlier issuance for {other.date_range}: {stated}, not {actual}."


def _is_substitute(prior: PackedPriorIssuance, candidate: ChainLink, link: ChainLink) -> bool:
    """Return whether `candidate` covers the days of `prior`. If it lists this pack's days, it is a later revision."""
    is_later = any(listed_prior.first_day == link.first_day for listed_prior in candidate.terms.earlier)
    return candidate.first_day == prior.first_day and not is_later


def _check_debts(link: ChainLink, other_links: LinksByDigest) -> Iterator[str]:
    terms = link.terms
    for debt in terms.debts:
        other = other_links.get(debt.digest)
        # If a registry has responded, the debt is based on its quantity, which no pack holds.
        if (
            other
            and debt.registry_quantity is None
            and (debt.date_range, debt.credits) != (other.date_range, other.terms.credits)
        ):
            yield f"The pack misstates the days or the `credits` of the earlier issuance for {other.date_range}."
    priors_with_pack = [prior for prior in terms.earlier if prior.digest]
    # A rejected claim has paid nothing, but the revision before it may have.
    paying_priors = [prior for prior in priors_with_pack if prior.registry_quantity != 0 or prior.revision > 1]
    if all(prior.digest in other_links and prior.registry_quantity != 0 for prior in paying_priors):
        paid = sum(
            subperiod.debt_deducted
            for prior in paying_priors
            for subperiod in other_links[str(prior.digest)].terms.parts
        )
        if paid != terms.debt_paid_before:
            yield f"The earlier issuances paid {paid} of debt, not {terms.debt_paid_before}."


def _check_deficit(link: ChainLink, other_links: LinksByDigest) -> Iterator[str]:
    digest = _find_previous_digest(link, other_links)
    if digest is None:
        return
    terms, previous_link = link.terms, other_links[digest]
    carried_deficit = previous_link.deficit_left_tco2e
    is_misstated = link.has_prior_digest(digest) and not _is_close(carried_deficit, terms.deficit_as_issued_tco2e)
    has_decreased = terms.deficit_brought_forward_tco2e < carried_deficit and not _is_close(
        carried_deficit, terms.deficit_brought_forward_tco2e
    )
    if is_misstated or (has_decreased and not _supports_lower_deficit(link, previous_link)):
        title = previous_link.terms.title
        yield f"{title} carried a deficit of {carried_deficit:,.3f} tCO2e forward, which this pack misstates."


def _supports_lower_deficit(link: ChainLink, previous_link: ChainLink) -> bool:
    """Return whether `link` may bring forward less than the deficit that `previous_link` was issued with."""
    if (
        max(link.terms.effective_rules_version, previous_link.terms.effective_rules_version)
        >= FIRST_RULES_TO_PROVE_LOWER_DEFICIT
    ):
        return link.deficit_is_known
    # Earlier releases did not pack the earlier days' files. They show only that the files or the rules have changed.
    return (
        _get_data_file_hashes(link.terms) != _get_data_file_hashes(previous_link.terms)
        or link.terms.effective_rules_version != previous_link.terms.effective_rules_version
    )


def _describe_deficit_check(link: ChainLink, other_links: LinksByDigest) -> str:
    deficit = f"{link.terms.deficit_brought_forward_tco2e:,.3f} tCO2e"
    if link.deficit_is_known:
        return "The deficit brought forward was calculated from the pack's own files."
    digest = _find_previous_digest(link, other_links)
    if digest is None:
        return f"Taken on trust: a deficit of {deficit} brought forward. Name the earlier packs to check it."
    previous_link = other_links[digest]
    if _is_close(previous_link.deficit_left_tco2e, link.terms.deficit_brought_forward_tco2e):
        return f"The deficit brought forward, {deficit}, is what {previous_link.terms.title} carried."
    return (
        f"Taken on trust: a deficit of {deficit} brought forward. {previous_link.terms.title} was issued with "
        f"{previous_link.deficit_left_tco2e:,.3f}. Ask for `kilnledger diff` of it, to see what has changed since."
    )


def _find_previous_digest(link: ChainLink, other_links: LinksByDigest) -> str | None:
    """Return the digest of the pack that ends on the day before `link` starts, preferring one that `link` lists."""
    digests = [digest for digest, other in other_links.items() if other.last_day + ONE_DAY == link.first_day]
    return max(digests, key=link.has_prior_digest, default=None)


def _get_data_file_hashes(terms: IssuanceTerms) -> dict[str, str]:
    """Return the hash of each file that can affect a figure, whether or not the pack holds it."""
    return {name: sha256 for name, sha256 in (terms.inputs | terms.omitted).items() if is_calculation_input(name)}


def _is_close(value_tco2e: float, other: float | None) -> bool:
    return other is not None and math.isclose(value_tco2e, other, abs_tol=1e-6)
