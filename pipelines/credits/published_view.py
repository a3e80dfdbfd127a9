"""The published view of each year and monitoring period: as issued if it is, and otherwise from the current files."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

from kilnledger.pipelines.errors import UsageError
from kilnledger.pipelines.ledger.acceptances import has_new_findings
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.storage import aggregation, migrations
from kilnledger.pipelines.storage.entry_schema import LedgerEntry, get_covered_range
from kilnledger.pipelines.storage.object_store import ObjectStore, hash_json
from kilnledger.pipelines.storage.period_results import PeriodResult, list_subperiods
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.storage.result_summaries import ResultSummary, SubperiodSummary, find_restated_figures
from kilnledger.pipelines.text import YearOrPeriodEnd, parse_year_or_period_end
from kilnledger.validation.schemas.results.issuance_rows import PriorIssuance


@dataclass(frozen=True)
class IssuedSnapshot:
    """An active issuance whose stored result is present in this output directory."""

    entry: LedgerEntry
    result_name: str


@dataclass(frozen=True)
class PublishedSubperiod:
    """One subperiod of a published year or period, with its ledger entries and storage location."""

    summary: SubperiodSummary
    issuance: LedgerEntry | None
    """The issuance whose figures are published."""
    covering_entry: LedgerEntry | None
    """The ledger entry that covers its days. It may also be a registry record, or an issuance that is not restored."""
    storage_project_id: str
    """The project under which its result and objects are stored, which may be a former name."""
    result_name: str


@dataclass(frozen=True)
class PublishedPeriod:
    """A year or monitoring period, combining its issued and its current results."""

    project_id: str
    key: str
    """A year, or a period's last day."""
    current: ResultSummary | None
    snapshots: Sequence[IssuedSnapshot]
    """The issued results. A year's subperiods may be spread over several issuances."""
    covering_entries: Sequence[LedgerEntry] = ()
    """The project's active ledger entries that overlap it."""
    prior_issuances: Sequence[PriorIssuance] = ()
    """The plant's issuances for earlier days. Once it is issued, its own ledger entry holds them."""

    @property
    def issuances(self) -> list[LedgerEntry]:
        """The ledger entries of `snapshots`."""
        return [snapshot.entry for snapshot in self.snapshots]

    @property
    def is_year(self) -> bool:
        """Whether this is a year rather than a monitoring period."""
        return self.key.isdecimal()

    @property
    def year(self) -> int:
        """The project-year of the first subperiod."""
        return self.subperiods[0].summary["year"]

    @cached_property
    def subperiods(self) -> list[PublishedSubperiod]:
        """The subperiods in date order: the issued ones, and the current ones that do not overlap them."""
        subperiods = self._list_issued_subperiods()
        issued_ranges = [get_covered_range(subperiod.summary) for subperiod in subperiods]
        if self.current and not any(entry["key"] == self.key for entry in self.issuances):
            for summary in self.current["parts"]:
                if summary["first_day"] and any(map(get_covered_range(summary).overlaps_range, issued_ranges)):
                    continue
                subperiod = PublishedSubperiod(
                    summary,
                    issuance=None,
                    covering_entry=self._find_covering_entry(summary),
                    storage_project_id=self.project_id,
                    result_name=self.current["record"],
                )
                subperiods.append(subperiod)
        return sorted(subperiods, key=lambda subperiod: subperiod.summary["first_day"] or "")

    @property
    def is_issued(self) -> bool:
        """Whether ledger entries cover all its days."""
        return all(subperiod.covering_entry for subperiod in self.subperiods)

    @property
    def issuance(self) -> LedgerEntry | None:
        """The single issuance that covers exactly these subperiods, or None."""
        entry = self.subperiods[0].issuance
        if entry is None or len(entry["parts"]) != len(self.subperiods):
            return None
        if any(subperiod.issuance is not entry for subperiod in self.subperiods):
            return None
        return entry

    @cached_property
    def summary(self) -> ResultSummary:
        """The published summary.

        If issued and unissued subperiods are mixed, its `record` names no stored object: `load_published_result`
        combines them.
        """
        if self.issuance:
            summary = migrations.migrate_summary(self.issuance["summary"])
            summary["record"] = self.subperiods[0].result_name
            return summary
        summary = (self.current or self.issuances[0]["summary"]).copy()
        if self.snapshots:
            parts = [subperiod.summary for subperiod in self.subperiods]
            sources = [(subperiod.result_name, subperiod.summary["first_day"]) for subperiod in self.subperiods]
            summary["record"] = hash_json(sources)
            summary["status"] = aggregation.combine_statuses(part["status"] for part in parts)
            summary["result"] = aggregation.sum_result_figures(parts)
            summary["parts"] = parts
            summary["first_day"], summary["last_day"] = parts[0]["first_day"], parts[-1]["last_day"]
        return summary

    @property
    def restatement(self) -> ResultSummary | None:
        """The current summary of an issued period, if a figure before withholding or an open finding has changed."""
        entry = self.issuance
        if not (entry and self.current):
            return None
        if find_restated_figures(entry["summary"]["result"], self.current["result"]):
            return self.current
        if has_new_findings(entry, self.current["attention"]):
            return self.current
        return None

    def _find_covering_entry(self, subperiod: SubperiodSummary) -> LedgerEntry | None:
        if not subperiod["first_day"]:
            return None
        for entry in self.covering_entries:
            if get_covered_range(entry).contains_range(get_covered_range(subperiod)):
                return entry
        return None

    def _list_issued_subperiods(self) -> list[PublishedSubperiod]:
        subperiods = []
        for snapshot in self.snapshots:
            entry = snapshot.entry
            for summary in migrations.migrate_summary(entry["summary"])["parts"]:
                if not self.is_year or summary["year"] == int(self.key):
                    subperiods.append(
                        PublishedSubperiod(summary, entry, entry, entry["project_id"], snapshot.result_name)
                    )
        return subperiods


def list_published_years(state: State, ledger: Ledger | None = None) -> list[PublishedPeriod]:
    """Return all published years, sorted by project and year."""
    ledger = ledger or Ledger.from_state(state)
    snapshots_by_key: dict[tuple[str, str], list[IssuedSnapshot]] = defaultdict(list)
    for project_id, snapshot in _iter_issued_snapshots(state, ledger):
        for year in {subperiod["year"] for subperiod in snapshot.entry["parts"]}:
            snapshots_by_key[project_id, str(year)].append(snapshot)
    current = {
        (head_project_id, year): head["summary"]
        for head_project_id, heads in state.heads.items()
        for year, head in heads.items()
    }
    return [
        _build_published_period(ledger, *key, current.get(key), snapshots_by_key.get(key, []))
        for key in sorted({*current, *snapshots_by_key})
    ]


def list_published_periods(state: State, ledger: Ledger | None = None) -> list[PublishedPeriod]:
    """Return all published monitoring periods, sorted by project and last day."""
    ledger = ledger or Ledger.from_state(state)
    current = {
        (head_project_id, end): summary
        for head_project_id, by_end in state.periods.items()
        for end, summary in by_end.items()
    }
    snapshots_by_key = {}
    for project_id, snapshot in _iter_issued_snapshots(state, ledger):
        entry = snapshot.entry
        same_end = current.get((project_id, entry["last_day"]))
        if not entry["key"].isdecimal() or (same_end and same_end["first_day"] == entry["first_day"]):
            snapshots_by_key[project_id, entry["last_day"]] = [snapshot]
    return [
        _build_published_period(ledger, *key, current.get(key), snapshots_by_key.get(key, []))
        for key in sorted({*current, *snapshots_by_key})
    ]


def list_all_published(state: State, ledger: Ledger | None = None) -> list[PublishedPeriod]:
    """Return all published years, followed by all published monitoring periods."""
    ledger = ledger or Ledger.from_state(state)
    return [*list_published_years(state, ledger), *list_published_periods(state, ledger)]


def find_published_period(state: State, project_id: str, period_key: YearOrPeriodEnd) -> PublishedPeriod | None:
    """Return the year or period that `period_key` identifies, or None.

    Without `period_ends`, a year's last day identifies that year.
    """
    key = str(parse_year_or_period_end(period_key))
    candidates = [published for published in list_all_published(state) if published.project_id == project_id]
    key_matches = (published for published in candidates if published.key == key)
    end_matches = (
        published
        for published in candidates
        if published.summary["last_day"] == key and project_id not in state.periods
    )
    return next(key_matches, None) or next(end_matches, None)


def require_active_issuance(state: State, project_id: str, period_key: YearOrPeriodEnd) -> LedgerEntry:
    """Return the active issuance for `period_key`, including one made under a former project name.

    Raise UsageError if there is none, or if the entry is a registry record.
    """
    ledger = Ledger.from_state(state)
    entry = ledger.require_entry(project_id, period_key)
    if entry["kind"] == "record":
        raise UsageError(f"{project_id} {period_key} has no pack. {describe_registry_difference(ledger, entry)}")
    return entry


def describe_registry_difference(ledger: Ledger, entry: LedgerEntry) -> str:
    """Describe how the registry record `entry` compares with the credits that the current files give."""
    recorded_credits, current_credits = ledger.get_issued_quantity(entry), ledger.compute_current_credits(entry)
    prefix = f"A registry issued {recorded_credits:,} credits for {get_covered_range(entry)}"
    if current_credits is None:
        return f"{prefix}. These days cannot be calculated from today's files."
    if current_credits == recorded_credits:
        return f"{prefix}, and today's files give the same."
    difference = f"{current_credits - recorded_credits:,} more"
    if current_credits < recorded_credits:
        difference = f"{recorded_credits - current_credits:,} fewer"
    return (
        f"{prefix}, and today's files give {current_credits:,}: {difference}. "
        "The difference is neither owed nor claimable, because the registry's figure may include another methodology."
    )


def get_issued_share(ledger: Ledger, subperiod: PublishedSubperiod) -> int | None:
    """Return the subperiod's share of the issued quantity, or None if it is unissued or had other boundaries then."""
    entry = subperiod.covering_entry
    if entry is None:
        return None
    if entry["hash"] in ledger.duplicate_hashes:
        return 0
    return dict(ledger.apportion_issued_quantity(entry)).get(get_covered_range(subperiod.summary))


def load_subperiod_results(
    store: ObjectStore, published: PublishedPeriod
) -> list[tuple[PublishedSubperiod, PeriodResult]]:
    """Load the stored result of each subperiod of `published`, paired with that subperiod."""

    @cache
    def load_by_first_day(project_id: str, result_name: str) -> dict[str | None, PeriodResult]:
        period_result = migrations.migrate_result(store.get_json(project_id, result_name))
        return {subperiod["period_start"]: subperiod for subperiod in list_subperiods(period_result)}

    pairs = []
    for subperiod in published.subperiods:
        results = load_by_first_day(subperiod.storage_project_id, subperiod.result_name)
        pairs.append((subperiod, results[subperiod.summary["first_day"]]))
    return pairs


def load_published_result(store: ObjectStore, published: PublishedPeriod) -> PeriodResult:
    """Load the result of `published`, combining issued and current subperiods if it has both."""
    if published.issuance or not published.snapshots:
        first = published.subperiods[0]
        return migrations.migrate_result(store.get_json(first.storage_project_id, first.result_name))
    subperiod_results = [period_result for _, period_result in load_subperiod_results(store, published)]
    combined = aggregation.combine_subperiods(subperiod_results)
    combined["history"] = []
    if published.current:
        combined["history"] = store.get_json(published.project_id, published.current["record"])["history"]
    return combined


def _build_published_period(
    ledger: Ledger, project_id: str, key: str, current: ResultSummary | None, snapshots: list[IssuedSnapshot]
) -> PublishedPeriod:
    if not (current and current["first_day"]):
        return PublishedPeriod(project_id, key, current, snapshots)
    entries, date_range = ledger.get_project_entries(project_id), get_covered_range(current)
    covering_entries = [entry for entry in entries if get_covered_range(entry).overlaps_range(date_range)]
    prior_entries = [entry for entry in entries if get_covered_range(entry).end < date_range.start]
    is_one_issuance = len(snapshots) == 1 and get_covered_range(snapshots[0].entry) == date_range
    prior_issuances = []
    if not is_one_issuance:
        prior_issuances = [ledger.to_prior_issuance(entry) for entry in prior_entries]
    return PublishedPeriod(project_id, key, current, snapshots, covering_entries, prior_issuances)


def _iter_issued_snapshots(state: State, ledger: Ledger) -> Iterator[tuple[str, IssuedSnapshot]]:
    """Yield each restorable issuance with its project. Of two for the same days, yield the one that is counted."""
    snapshots = {}
    for entry_hash, claim in ledger.claims.items():
        result_name = state.ledger_check["records"].get(entry_hash)
        key = ledger.get_display_project(claim.entry), claim.entry["key"]
        if result_name and not (key in snapshots and entry_hash in ledger.duplicate_hashes):
            snapshots[key] = IssuedSnapshot(claim.entry, result_name)
    for (project_id, _), snapshot in snapshots.items():
        yield project_id, snapshot
