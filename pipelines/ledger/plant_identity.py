"""Ownership of entries. Credits belong to a plant and a day, whatever the project's directory is named."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from kilnledger.pipelines.config.calendars import DateRange
from kilnledger.pipelines.ledger.balances import Support
from kilnledger.pipelines.storage.entry_schema import LedgerEntry, get_covered_range
from kilnledger.pipelines.text import normalize_name, quote_value

_NEW_PROJECT_ADVICE = "A split or a merger starts a new project, with a crediting_start on the day that it happens."


@dataclass(frozen=True)
class KnownProject:
    """The current facts about a project that the ledger needs."""

    id: str
    has_directory: bool = True
    renamed_from: Sequence[str] = ()
    reference: str = ""
    """The registry reference, normalized."""
    matched_entries: frozenset[str] = frozenset()
    """The hashes of other projects' entries that were issued on its weighings."""
    support: Mapping[DateRange, Support] = field(default_factory=dict)
    """The credits that the current files give for each subperiod that has ended and is not blocked."""


@dataclass(frozen=True)
class NameResolution:
    """The outcome of resolving every `renamed_from`."""

    owners: dict[str, str]
    """For each current or former name, the project that now owns its history."""
    refusals: dict[str, str]
    """By project, the reason why its `renamed_from` is refused."""


def resolve_project_names(active_entries: Sequence[LedgerEntry], projects: Sequence[KnownProject]) -> NameResolution:
    """Resolve each name to its current project, refusing renames that are ambiguous or would merge two plants."""
    existing_projects = [project for project in projects if project.has_directory]
    refusals = {}
    for project in existing_projects:
        reason = _find_name_conflict(project, existing_projects)
        if reason:
            refusals[project.id] = reason
    owners = _map_names_to_owners(active_entries, existing_projects, refusals)
    for project in existing_projects:
        if project.renamed_from and project.id not in refusals:
            inherited_entries = [entry for entry in active_entries if owners[entry["project_id"]] == project.id]
            reason = _find_merged_plants(inherited_entries)
            if reason:
                refusals[project.id] = reason
    refusals = _find_reused_names(active_entries, existing_projects, owners) | refusals
    return NameResolution(_map_names_to_owners(active_entries, existing_projects, refusals), refusals)


def explain_same_plant(project: KnownProject, entry: LedgerEntry, issuer_reference: str) -> str | None:
    """Return the reason why `entry` is of the same plant as `project`, or None.

    `issuer_reference` is the current registry reference of the entry's own project.
    """
    entry_names = {entry["project_id"], entry["plant"], *entry["summary"]["renamed_from"]}
    shared_names = entry_names & {project.id, *project.renamed_from}
    if shared_names:
        return f"both have had the name {quote_value(min(shared_names))}"
    issued_reference = normalize_name(entry["summary"]["reference"] or "")
    if project.reference and project.reference in (issued_reference, issuer_reference):
        return "both give the same registry reference"
    if entry["hash"] in project.matched_entries:
        return "it was issued on weighings with the same dates and masses"
    return None


def _map_names_to_owners(
    active_entries: Sequence[LedgerEntry], existing_projects: Sequence[KnownProject], refusals: Mapping[str, str]
) -> dict[str, str]:
    owners = {project.id: project.id for project in existing_projects}
    for project in existing_projects:
        if project.id not in refusals:
            owners = dict.fromkeys(project.renamed_from, project.id) | owners
    # Each entry stores its project's former names, and later entries have the more recent ones.
    for entry in reversed(active_entries):
        owner = owners.setdefault(entry["project_id"], entry["project_id"])
        for name in entry["summary"]["renamed_from"]:
            owners.setdefault(name, owner)
    return owners


def _find_name_conflict(project: KnownProject, existing_projects: Sequence[KnownProject]) -> str | None:
    for name, other in itertools.product(project.renamed_from, existing_projects):
        if other.id == project.id or name == project.id:
            continue
        if name == other.id:
            return (
                f"renamed_from names {quote_value(name)}, but that project's directory still exists. If it is this "
                "plant's old directory, move it out of projects/. If it is another plant, remove the name. "
                f"{_NEW_PROJECT_ADVICE}"
            )
        if name in other.renamed_from:
            return (
                f"renamed_from names {quote_value(name)}, and so does the project {quote_value(other.id)}. Only one "
                "project can take over a plant's history, so remove the name from at least one of them. "
                f"{_NEW_PROJECT_ADVICE}"
            )
    return None


def _find_reused_names(
    active_entries: Sequence[LedgerEntry], existing_projects: Sequence[KnownProject], owners: Mapping[str, str]
) -> dict[str, str]:
    """Return a refusal for each new directory that would inherit issuances through a renamed plant's former name."""
    existing_ids = {project.id for project in existing_projects}
    issued_ids = existing_ids & {entry["project_id"] for entry in active_entries}
    refusals = {}
    for entry in active_entries:
        owner_id = owners[entry["project_id"]]
        for name in entry["summary"]["renamed_from"]:
            if owner_id in existing_ids and name != owner_id and name in issued_ids:
                refusals[name] = (
                    f"The plant {quote_value(owner_id)} was once issued under the name {quote_value(name)}. Give this "
                    "directory another name."
                )
    return refusals


def _find_merged_plants(inherited_entries: Sequence[LedgerEntry]) -> str | None:
    for first, second in itertools.combinations(inherited_entries, 2):
        if first["project_id"] != second["project_id"] and get_covered_range(first).overlaps_range(
            get_covered_range(second)
        ):
            return (
                f"renamed_from joins {quote_value(first['project_id'])} and {quote_value(second['project_id'])}, which "
                f"were both issued for days of {get_covered_range(first)}. It is only for one plant that had other "
                f"names, so remove it. {_NEW_PROJECT_ADVICE} If one plant was issued twice, withdraw one of the two "
                "issuances."
            )
    return None
