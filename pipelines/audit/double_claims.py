"""Detection of packs that claim the same plant and day, among those supplied to one `verify` call."""

from collections.abc import Iterator, Mapping

from kilnledger.pipelines.audit.pack_chain import ChainLink
from kilnledger.pipelines.config.calendars import DateRange
from kilnledger.pipelines.ledger import weighing_similarity
from kilnledger.pipelines.storage.ledger_replica import Weighing

FIRST_FORMAT_WITH_SUPERSEDED = 4


def find_double_claims(digest: str, links: Mapping[str, ChainLink]) -> Iterator[str]:
    """Yield a fault for each pack in `links` that claims the plant and a day of the pack `digest`."""
    link = links[digest]
    for other_digest, other in links.items():
        if other_digest == digest or _is_superseding(link, other, other_digest) or _is_superseding(other, link, digest):
            continue
        reason = _explain_same_plant(link, other)
        if reason:
            yield (
                f"This pack and {other.terms.title}, revision {other.terms.revision} ({other_digest}), both claim "
                f"{_get_shared_range(link, other)} for one plant: {reason}. Neither says that it revises the other or "
                "follows its withdrawal. Check in the ledger which one is active, and verify without the other."
            )


def describe_superseded(digest: str, links: Mapping[str, ChainLink]) -> Iterator[str]:
    """Yield a note for each pack in `links` that supersedes the pack `digest`."""
    link = links[digest]
    for other in links.values():
        if _is_superseding(other, link, digest) and _explain_same_plant(link, other):
            yield (
                f"Taken on trust: this pack was revised or withdrawn before {other.terms.title}, revision "
                f"{other.terms.revision}, was issued. Do not add their credits together."
            )


def _is_superseding(later: ChainLink, earlier: ChainLink, earlier_digest: str) -> bool:
    """Return whether `later` says that it revises `earlier` or follows its withdrawal."""
    if max(later.terms.format, earlier.terms.format) >= FIRST_FORMAT_WITH_SUPERSEDED:
        return earlier_digest in later.terms.superseded
    # Earlier formats have only a revision number, which also rises after a withdrawal.
    is_same_project = earlier.terms.project_id in later.plant.names
    is_same_period = later.date_range == earlier.date_range or later.terms.title == earlier.terms.title
    return is_same_project and is_same_period and later.terms.revision > earlier.terms.revision


def _explain_same_plant(link: ChainLink, other: ChainLink) -> str | None:
    """Return why two packs are of one plant on their shared days, or None if they are not or share no day."""
    if not link.date_range.overlaps_range(other.date_range):
        return None
    if not set(link.plant.names).isdisjoint(other.plant.names):
        return "they have the same project id, directly or through renamed_from"
    if link.plant.reference and link.plant.reference == other.plant.reference:
        return "they have the same registry reference"
    shared_range = _get_shared_range(link, other)
    if weighing_similarity.is_same_plant(_select_weighings(link, shared_range), _select_weighings(other, shared_range)):
        return "they count the same weighings"
    return None


def _get_shared_range(link: ChainLink, other: ChainLink) -> DateRange:
    return DateRange(max(link.first_day, other.first_day), min(link.last_day, other.last_day))


def _select_weighings(link: ChainLink, date_range: DateRange) -> list[Weighing]:
    return [
        weighing for weighing in link.plant.weighings if str(date_range.start) <= weighing.date <= str(date_range.end)
    ]
