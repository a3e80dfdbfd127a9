"""The ledger joined with the current projects. All queries about issued days, debts and claims go through it."""

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from kilnledger.pipelines.config.calendars import DateRange, is_partitioned_by
from kilnledger.pipelines.errors import UsageError
from kilnledger.pipelines.ledger import entry_status, plant_identity
from kilnledger.pipelines.ledger.balances import Balance, IssuancePosition, Support, sum_range_support
from kilnledger.pipelines.ledger.entry_status import Claim
from kilnledger.pipelines.ledger.plant_identity import KnownProject
from kilnledger.pipelines.ledger.quantities import apportion_integer
from kilnledger.pipelines.storage.entry_schema import LedgerEntry, get_covered_range, sum_entry_quantity
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.text import YearOrPeriodEnd, format_truncated_list, normalize_name
from kilnledger.validation.schemas.results.issuance_rows import PriorIssuance


@dataclass(frozen=True)
class Ledger:
    """An immutable view of the ledger's entries and the projects that they belong to."""

    entries: Sequence[LedgerEntry]
    projects: Mapping[str, KnownProject]
    last_supported: Mapping[str, int] = field(default_factory=dict)
    """By issuance hash, the credits that the files gave when its days could last be computed."""
    is_complete: bool = True
    """False if an entry may be missing, in which case no day is known to be unissued."""
    duplicate_hashes: Collection[str] = ()
    """The entries that a merge left active for days that an earlier entry of the plant covers."""

    @classmethod
    def from_state(cls, state: State) -> Ledger:
        """Build the ledger view of `state`."""
        projects = {}
        for project_id in sorted({*state.former_names, *state.heads}):
            projects[project_id] = _build_known_project(state, project_id)
        check = state.ledger_check
        has_expected_entries = {entry["hash"] for entry in state.entries}.issuperset(check["expected"])
        return cls(
            state.entries,
            projects,
            last_supported=state.supported,
            is_complete=check["is_complete"] and has_expected_entries,
            duplicate_hashes=check["duplicates"],
        )

    def with_entry(self, entry: LedgerEntry) -> Ledger:
        """Return a copy with `entry` appended."""
        return dataclasses.replace(self, entries=[*self.entries, entry])

    def with_matched_entries(self, project_id: str, hashes: Collection[str]) -> Ledger:
        """Return a copy in which the entries with `hashes` match the weighings of `project_id`."""
        project = self.projects[project_id]
        matched = dataclasses.replace(project, matched_entries=project.matched_entries.union(hashes))
        return dataclasses.replace(self, projects={**self.projects, project_id: matched})

    @property
    def head_hash(self) -> str:
        """The hash of the last entry, or an empty string."""
        if not self.entries:
            return ""
        return self.entries[-1]["hash"]

    @cached_property
    def active_entries(self) -> list[LedgerEntry]:
        """The issuances and historical records that currently cover days."""
        return entry_status.list_active_entries(self.entries)

    @cached_property
    def claims(self) -> dict[str, Claim]:
        """The active issuances, by hash."""
        return entry_status.build_claims(self.entries)

    @cached_property
    def name_resolution(self) -> plant_identity.NameResolution:
        """The current project of each former name, and the refused renames."""
        return plant_identity.resolve_project_names(self.active_entries, list(self.projects.values()))

    def get_owner(self, entry: LedgerEntry) -> str:
        """Return the project that may revise `entry`: its issuer, or the project that has taken over that name."""
        return self.name_resolution.owners.get(entry["project_id"], entry["project_id"])

    def get_display_project(self, entry: LedgerEntry) -> str:
        """Return the project under which `entry` is published."""
        covering_projects = self._covering_projects[entry["hash"]]
        if len(covering_projects) == 1:
            return covering_projects[0]
        return self.get_owner(entry)

    def get_project_entries(self, project_id: str) -> list[LedgerEntry]:
        """Return the active entries that `project_id` is responsible for, in date order."""
        return self._entries_by_project.get(project_id, [])

    def explain_plant_match(self, project_id: str, entry: LedgerEntry) -> str | None:
        """Return the reason why `entry` is of the same plant as `project_id`, or None if it is not."""
        owner_id = self.get_owner(entry)
        if owner_id == project_id:
            return "it is the same project"
        project = self.projects.get(project_id) or KnownProject(project_id)
        issuer = self.projects.get(owner_id) or KnownProject(owner_id)
        return plant_identity.explain_same_plant(project, entry, issuer.reference)

    def find_overlapping_entries(self, project_id: str, date_range: DateRange) -> list[LedgerEntry]:
        """Return the plant's active entries that overlap `date_range`, under any project."""
        if project_id not in self._plant_entry_cache:
            self._plant_entry_cache[project_id] = [
                entry for entry in self.active_entries if self.explain_plant_match(project_id, entry)
            ]
        return [
            entry
            for entry in self._plant_entry_cache[project_id]
            if get_covered_range(entry).overlaps_range(date_range)
        ]

    def is_unissued(self, project_id: str, date_range: DateRange) -> bool:
        """Return whether no day of `date_range` has been issued for the plant."""
        return self.is_complete and not self.find_overlapping_entries(project_id, date_range)

    def get_issued_quantity(self, entry: LedgerEntry) -> int:
        """Return the quantity of the active `entry`, or the registry's quantity if one is recorded."""
        if entry["hash"] in self.claims:
            return self.claims[entry["hash"]].issued_quantity
        return sum_entry_quantity(entry)

    def apportion_issued_quantity(self, entry: LedgerEntry) -> list[tuple[DateRange, int]]:
        """Split the issued quantity of `entry` across its subperiods. A historical record is split by days."""
        if entry["kind"] == "issuance":
            date_ranges = list(map(get_covered_range, entry["parts"]))
            weights = [subperiod["quantity"] for subperiod in entry["parts"]]
        else:
            date_ranges = list(map(get_covered_range, entry["summary"]["parts"]))
            weights = [date_range.day_count for date_range in date_ranges]
        return list(zip(date_ranges, apportion_integer(self.get_issued_quantity(entry), weights), strict=True))

    def is_rejected(self, entry: LedgerEntry) -> bool:
        """Return whether the registry issued nothing for `entry`."""
        if entry["hash"] in self.claims:
            return self.claims[entry["hash"]].is_rejected
        return not sum_entry_quantity(entry)

    def find_uncovered_issuances(self, project_id: str, computed_ranges: Sequence[DateRange]) -> list[LedgerEntry]:
        """Return the project's issuances that `computed_ranges` do not cover exactly."""
        uncovered = []
        for claim in self.claims.values():
            is_counted = claim.counted_credits and self.get_owner(claim.entry) == project_id
            if is_counted and not is_partitioned_by(get_covered_range(claim.entry), computed_ranges):
                uncovered.append(claim.entry)
        return uncovered

    def to_prior_issuance(self, entry: LedgerEntry) -> PriorIssuance:
        """Return the active `entry` in the form that a later issuance lists."""
        prior_issuance = PriorIssuance(
            first_day=entry["first_day"],
            last_day=entry["last_day"],
            revision=entry["revision"],
            issued_on=entry["issued_on"],
            quantity=sum_entry_quantity(entry),
            estimate_tco2e=entry["summary"]["estimate_tco2e"],
            digest=entry["digest"] or None,
        )
        claim = self.claims.get(entry["hash"])
        if claim and claim.registry_quantity is not None:
            prior_issuance["registry_quantity"] = claim.registry_quantity
        return prior_issuance

    def compute_current_credits(self, entry: LedgerEntry) -> int | None:
        """Return the credits before withholding for the days of `entry`, or None if they cannot be calculated."""
        support = self.compute_current_support(entry)
        if support is None:
            return None
        return support.before_withholding

    def compute_current_support(self, entry: LedgerEntry) -> Support | None:
        """Return what the current files give for the days of `entry`, or None if they cannot be calculated."""
        total = Support(0)
        for project_id in self._covering_projects[entry["hash"]]:
            support = sum_range_support(get_covered_range(entry), self._get_project_support(project_id))
            if support is None:
                return None
            total += support
        return total

    def compute_balance(self, project_id: str, excluded_hashes: Collection[str] = ()) -> Balance:
        """Compute the balance of `project_id`. Historical records never create a debt.

        `excluded_hashes` are the issuances that are about to be revised.
        """
        positions = []
        counted_ranges: set[DateRange] = set()
        for entry in self.get_project_entries(project_id):
            if entry["kind"] != "issuance" or entry["hash"] in excluded_hashes:
                continue
            claim = self.claims[entry["hash"]]
            support = self.compute_current_support(entry)
            if support is None:
                positions.append(IssuancePosition(claim, self._get_last_supported(claim), issuable_credits=None))
                continue
            # Release 0.1.0 could issue a day twice. The files support that day only once.
            repeated = Support(0)
            for subperiod_range, subperiod_support in self._get_project_support(project_id).items():
                if get_covered_range(entry).contains_range(subperiod_range):
                    if subperiod_range in counted_ranges:
                        repeated += subperiod_support
                    counted_ranges.add(subperiod_range)
            position = IssuancePosition(
                claim,
                supported_credits=max(self._get_debt_basis(claim, support) - repeated.before_withholding, 0),
                issuable_credits=support.credits - repeated.credits,
                may_revise=self.get_owner(entry) == project_id,
            )
            positions.append(position)
        return Balance(positions)

    def compute_supported_credits(self) -> dict[str, int]:
        """Return the next value of `last_supported`."""
        supported_by_hash = {}
        for entry_hash, claim in self.claims.items():
            support = self.compute_current_support(claim.entry)
            if support is not None:
                supported_by_hash[entry_hash] = self._get_debt_basis(claim, support)
            elif entry_hash in self.last_supported:
                supported_by_hash[entry_hash] = self.last_supported[entry_hash]
        return supported_by_hash

    def _get_debt_basis(self, claim: Claim, support: Support) -> int:
        """Return the credits before withholding. While any are withheld, the known debt of `claim` cannot fall."""
        if not support.withheld_credits:
            return support.before_withholding
        last_supported = self._get_last_supported(claim)
        if last_supported < claim.counted_credits:
            return min(support.before_withholding, last_supported)
        return support.before_withholding

    def _get_project_support(self, project_id: str) -> Mapping[DateRange, Support]:
        if project_id not in self.projects:
            return {}
        return self.projects[project_id].support

    def find_entry(self, project_id: str, period_key: YearOrPeriodEnd) -> LedgerEntry | None:
        """Return the active entry for `period_key` under any name of `project_id`, or None."""
        year_matches = []
        for entry in reversed(self._list_entries_by_name(project_id)):
            if str(period_key) in (entry["key"], entry["last_day"]):
                return entry
            if {subperiod["year"] for subperiod in entry["summary"]["parts"]} == {period_key}:
                year_matches.append(entry)
        if len(year_matches) == 1:
            return year_matches[0]
        return None

    def require_entry(self, project_id: str, period_key: YearOrPeriodEnd) -> LedgerEntry:
        """Return the result of `find_entry`, or raise UsageError if there is none."""
        entry = self.find_entry(project_id, period_key)
        if entry:
            return entry
        keys = format_truncated_list((active["key"] for active in self._list_entries_by_name(project_id)), max_items=12)
        raise UsageError(
            f"{project_id} {period_key} has not been issued as one entry, or has been withdrawn. Name a period by its "
            f"last day. Active entries: {keys or 'none'}."
        )

    def _find_successors(self, entry: LedgerEntry, covered_ranges: Mapping[str, list[DateRange]]) -> list[str]:
        """Return the projects of the same plant that have no entry for the days of `entry`, if its owner is gone."""
        owner = self.projects.get(self.get_owner(entry))
        if owner and owner.has_directory:
            return []
        successors = []
        for project in self.projects.values():
            if not project.has_directory or project.id in self.name_resolution.refusals:
                continue
            is_covered = any(map(get_covered_range(entry).overlaps_range, covered_ranges[project.id]))
            if not is_covered and self.explain_plant_match(project.id, entry):
                successors.append(project.id)
        return successors

    def select_for_withdrawal(
        self, project_id: str, period_key: YearOrPeriodEnd, hash_prefix: str | None
    ) -> LedgerEntry:
        """Return the active entry for `period_key` whose hash starts with `hash_prefix`.

        Without `hash_prefix`, return the latest for which no registry has issued credits, or else the latest.
        """
        named_entry = self.require_entry(project_id, period_key)
        candidates = [entry for entry in self._list_entries_by_name(project_id) if entry["key"] == named_entry["key"]]
        if hash_prefix is None:
            unanswered = [
                candidate
                for candidate in candidates
                if candidate["hash"] in self.claims and not self.claims[candidate["hash"]].registry_quantity
            ]
            return (unanswered or [named_entry])[-1]
        matches = [entry for entry in candidates if entry["hash"].startswith(hash_prefix)]
        if len(matches) != 1:
            hashes = ", ".join(entry["hash"][:12] for entry in candidates)
            raise UsageError(
                f"--entry {hash_prefix} must match one active entry for {project_id} {period_key}: {hashes}."
            )
        return matches[0]

    def _list_entries_by_name(self, project_id: str) -> list[LedgerEntry]:
        return [
            candidate
            for candidate in self.active_entries
            if project_id in (candidate["project_id"], self.get_owner(candidate), self.get_display_project(candidate))
        ]

    def _get_last_supported(self, claim: Claim) -> int:
        """Return the support that the last run found or, if that output is lost, that the last issuance stated."""
        if claim.entry["hash"] in self.last_supported:
            return self.last_supported[claim.entry["hash"]]
        digest = claim.entry["digest"]
        for entry in reversed(self.entries):
            if any(prior_issuance["digest"] == digest for prior_issuance in entry["earlier"]):
                supported_by_digest = {debt["digest"]: debt["supported"] for debt in entry["debts"]}
                return supported_by_digest.get(digest, claim.counted_credits)
        return claim.counted_credits

    @cached_property
    def _plant_entry_cache(self) -> dict[str, list[LedgerEntry]]:
        """The plant's active entries by project, filled on demand."""
        return {}

    @cached_property
    def _covering_projects(self) -> dict[str, list[str]]:
        """By entry hash, the projects whose files cover its days: its owner, unless the owner's directory is gone."""
        covered_ranges: dict[str, list[DateRange]] = defaultdict(list)
        for entry in self.active_entries:
            covered_ranges[self.get_owner(entry)].append(get_covered_range(entry))
        projects_by_hash = {}
        for entry in self.active_entries:
            successors = self._find_successors(entry, covered_ranges)
            for project_id in successors:
                covered_ranges[project_id].append(get_covered_range(entry))
            projects_by_hash[entry["hash"]] = successors or [self.get_owner(entry)]
        return projects_by_hash

    @cached_property
    def _entries_by_project(self) -> dict[str, list[LedgerEntry]]:
        """The active entries by project. If several projects cover an entry's days, the first is responsible."""
        by_project = defaultdict(list)
        for entry in sorted(self.active_entries, key=lambda entry: entry["first_day"]):
            by_project[self._covering_projects[entry["hash"]][0]].append(entry)
        return by_project


def _build_known_project(state: State, project_id: str) -> KnownProject:
    reference, support_by_range = "", {}
    for head in state.get_all_heads(project_id).values():
        reference = reference or head["summary"]["reference"] or ""
        for subperiod in head["summary"]["parts"]:
            credits, withheld_credits = subperiod["result"]["credits"], subperiod["result"].get("withheld_credits")
            if credits is not None:
                support_by_range[get_covered_range(subperiod)] = Support(int(credits), int(withheld_credits or 0))
    return KnownProject(
        project_id,
        has_directory=project_id in state.former_names,
        renamed_from=state.former_names.get(project_id, ()),
        reference=normalize_name(reference),
        matched_entries=frozenset(state.matched_entries.get(project_id, ())),
        support=support_by_range,
    )
