"""Identification of a plant by its weighings, which are stored with each ledger entry and sought in other projects."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from kilnledger.pipelines.config.calendars import DateRange
from kilnledger.pipelines.ledger import weighing_similarity
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.storage import issued_results
from kilnledger.pipelines.storage.entry_schema import LedgerEntry, get_covered_range
from kilnledger.pipelines.storage.ledger_replica import LedgerReplica, Weighing
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.parquet_objects import get_frame
from kilnledger.pipelines.storage.period_results import PeriodResult, list_subperiods
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.text import normalize_name

MASS_COLUMNS = {"raw_material": "wet_mass_t", "biomass": "mass_t"}


class IssuedWeighings:
    """A cached lookup of each entry's weighings, from either ledger replica or else from the store."""

    def __init__(self, store: ObjectStore, replicas: Sequence[LedgerReplica]) -> None:
        self._store, self._replicas = store, replicas
        self._weighings_by_hash: dict[str, list[Weighing] | None] = {}

    def get_weighings(self, entry: LedgerEntry) -> list[Weighing] | None:
        """Return the weighings of `entry`, or None if they are unavailable."""
        if entry["hash"] not in self._weighings_by_hash:
            self._weighings_by_hash[entry["hash"]] = self._load_weighings(entry)
        return self._weighings_by_hash[entry["hash"]]

    def write_missing_weighings(self, replica: LedgerReplica, state: State) -> None:
        """Write the weighings that `replica` lacks.

        A registry record takes those of its project, once there are any.
        """
        ledger = Ledger.from_state(state)
        for entry in ledger.active_entries:
            if replica.has_weighings(entry):
                continue
            weighings = self.get_weighings(entry)
            if weighings is None and entry["kind"] == "record":
                weighings = self._find_history_weighings(state, ledger, entry) or None
            if weighings is not None:
                replica.write_weighings(entry, weighings)
                self._weighings_by_hash[entry["hash"]] = weighings

    def _find_history_weighings(self, state: State, ledger: Ledger, entry: LedgerEntry) -> list[Weighing]:
        for corrected_entry in state.entries:
            if corrected_entry["hash"] == entry["registry"]["corrects"]:
                weighings = self.get_weighings(corrected_entry)
                if weighings:
                    return weighings
        current_weighings = _load_current_weighings(self._store, state, ledger.get_owner(entry), [entry])
        return _filter_by_date(current_weighings, [get_covered_range(entry)])

    def _load_weighings(self, entry: LedgerEntry) -> list[Weighing] | None:
        for replica in self._replicas:
            weighings = replica.read_entry_weighings(entry)
            if weighings is not None:
                return weighings
        period_result = issued_results.load_complete_issued_result(self._store, entry)
        if period_result is None:
            return None
        return extract_weighings(self._store, entry["project_id"], period_result)


def extract_weighings(store: ObjectStore, project_id: str, period_result: PeriodResult) -> list[Weighing]:
    """Return the accepted weighings of `period_result`, sorted."""
    weighings = []
    for subperiod in list_subperiods(period_result):
        for dataset in MASS_COLUMNS.keys() & subperiod["datasets"].keys():
            rows = get_frame(store, project_id, subperiod["datasets"][dataset]).select(
                "date", MASS_COLUMNS[dataset], "ticket"
            )
            for day, mass_t, ticket in rows.rows():
                if day is not None and mass_t:
                    weighings.append(Weighing(str(day), round(mass_t * 1000), normalize_name(ticket or "").lstrip("0")))
    return sorted(weighings)


def find_matching_entries(
    store: ObjectStore,
    state: State,
    ledger: Ledger,
    issued_weighings: IssuedWeighings,
    project_id: str,
    date_ranges: Sequence[DateRange],
) -> list[str]:
    """Return the hashes of other projects' entries that overlap `date_ranges` and match the project's weighings."""
    by_plant = defaultdict(list)
    for entry in ledger.active_entries:
        if ledger.get_owner(entry) != project_id and any(map(get_covered_range(entry).overlaps_range, date_ranges)):
            by_plant[entry["plant"]].append(entry)
    if not by_plant:
        return []
    project_weighings = _load_current_weighings(
        store, state, project_id, [entry for plant_entries in by_plant.values() for entry in plant_entries]
    )
    matched_hashes = []
    for entries_of_plant in by_plant.values():
        pairs = [
            (
                _filter_by_date(project_weighings, [get_covered_range(entry)]),
                _filter_by_date(issued_weighings.get_weighings(entry) or (), date_ranges),
            )
            for entry in entries_of_plant
        ]
        pairs = [(_filter_by_date(project_rows, date_ranges), issued_rows) for project_rows, issued_rows in pairs]
        if len(pairs) > 1:
            # Each short period may have too few rows on its own, so also compare them pooled.
            pairs.append(([row for rows, _ in pairs for row in rows], [row for _, rows in pairs for row in rows]))
        if any(weighing_similarity.is_same_plant(*pair) for pair in pairs):
            matched_hashes += [entry["hash"] for entry in entries_of_plant]
    return matched_hashes


def match_entries_by_project(
    store: ObjectStore, state: State, issued_weighings: IssuedWeighings
) -> dict[str, list[str]]:
    """Return the matching entries of each project, checking only the days that it has not issued itself."""
    ledger, hashes_by_project = Ledger.from_state(state), {}
    for project_id in state.heads:
        date_ranges = _list_unissued_ranges(state, ledger, project_id)
        hashes = find_matching_entries(store, state, ledger, issued_weighings, project_id, date_ranges)
        if hashes:
            hashes_by_project[project_id] = hashes
    return hashes_by_project


def _list_unissued_ranges(state: State, ledger: Ledger, project_id: str) -> list[DateRange]:
    own_entries = [entry for entry in ledger.active_entries if ledger.get_owner(entry) == project_id]
    issued_ranges = list(map(get_covered_range, own_entries))
    unissued_ranges = []
    for head in state.get_all_heads(project_id).values():
        for subperiod in head["summary"]["parts"]:
            if subperiod["first_day"] and not any(map(get_covered_range(subperiod).overlaps_range, issued_ranges)):
                unissued_ranges.append(get_covered_range(subperiod))
    return unissued_ranges


def _load_current_weighings(
    store: ObjectStore, state: State, project_id: str, overlapping_entries: Sequence[LedgerEntry]
) -> list[Weighing]:
    weighings = []
    for head in state.get_all_heads(project_id).values():
        summary = head["summary"]
        if summary["first_day"] and any(
            get_covered_range(entry).overlaps_range(get_covered_range(summary)) for entry in overlapping_entries
        ):
            weighings += extract_weighings(store, project_id, store.get_json(project_id, summary["record"]))
    return weighings


def _filter_by_date(weighings: Iterable[Weighing], date_ranges: Sequence[DateRange]) -> list[Weighing]:
    bounds = [(str(date_range.start), str(date_range.end)) for date_range in date_ranges]
    return [row for row in weighings if any(first_day <= row.date <= last_day for first_day, last_day in bounds)]
