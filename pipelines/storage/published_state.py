"""The state that lists the published results. A run commits by atomically replacing OUT/store/state.json."""

import dataclasses
import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypedDict, cast

from kilnledger.pipelines.storage import code_fingerprints, migrations
from kilnledger.pipelines.storage.entry_schema import LedgerEntry
from kilnledger.pipelines.storage.format_version import FORMAT
from kilnledger.pipelines.storage.ledger_replica import LedgerReplica
from kilnledger.pipelines.storage.object_store import ObjectStore, encode_json, hash_json, write_file_atomically
from kilnledger.pipelines.storage.period_results import StoredFinding
from kilnledger.pipelines.storage.result_summaries import ResultSummary
from kilnledger.pipelines.storage.run_history import YearChange
from kilnledger.pipelines.storage.year_to_date_schema import YearToDate


class PublishedHead(TypedDict):
    """The reference to the current result of one project-year."""

    fingerprint: str
    """The fingerprint of the input files and the calculation code."""
    computed: str
    """The object name of the result before credit allocation."""
    summary: ResultSummary


class RunLog(TypedDict):
    """The content of OUT/store/runs/<run_id>.json."""

    format: int
    run_id: int
    finished_at: str
    cause: str
    software: str
    calculation: str
    changes: list[YearChange]
    ledger: tuple[int, str]
    """The number of ledger entries and the hash of the last one. Absent in format 1."""


def read_run_log(store: ObjectStore, run_id: int) -> RunLog:
    """Read the log of the run `run_id`."""
    return cast(RunLog, store.read_versioned_json(store.root / "runs" / f"{run_id:06}.json"))


class LedgerCheck(TypedDict):
    """The result of the last ledger audit."""

    expected: list[str]
    """The hash of every entry that this output directory has seen."""
    unrestored: list[LedgerEntry]
    """The entries that only the portfolio's replica has."""
    records: dict[str, str]
    """The object name of each active issuance's result that this output directory has, by entry hash."""
    faults: list[str]
    is_complete: bool
    """False if an entry may be missing from both replicas."""
    duplicates: list[str]
    """The hashes of the entries that a merge left active for days that an earlier entry of the plant covers."""


def create_empty_ledger_check() -> LedgerCheck:
    """Create the audit result of a ledger that has not been audited yet."""
    return LedgerCheck(expected=[], unrestored=[], records={}, faults=[], is_complete=True, duplicates=[])


@dataclass
class State:
    """The published state of an output directory, as state.json stores it."""

    format: int = FORMAT
    run: int = 0
    calculation: str = ""
    heads: dict[str, dict[str, PublishedHead]] = field(default_factory=dict)
    """By project, then year."""
    unpublished: dict[str, dict[str, PublishedHead]] = field(default_factory=dict)
    """The years that no run has requested. They take part in allocation, since they may carry a deficit."""
    problems: dict[str, list[StoredFinding]] = field(default_factory=dict)
    """The findings of projects that have no year at all, by project."""
    periods: dict[str, dict[str, ResultSummary]] = field(default_factory=dict)
    """By project, then last day, for the projects that set `period_ends`."""
    years_so_far: dict[str, YearToDate] = field(default_factory=dict)
    """The year-to-date data, by project."""
    former_names: dict[str, list[str]] = field(default_factory=dict)
    """The `renamed_from` list of each project that has a directory."""
    matched_entries: dict[str, list[str]] = field(default_factory=dict)
    """By project, the hashes of other projects' entries that were issued on its weighings."""
    supported: dict[str, int] = field(default_factory=dict)
    """By the hash of an active issuance, the credits that the files gave when its days could last be computed."""
    known_deficits: dict[str, dict[str, float]] = field(default_factory=dict)
    """By project and then date range, the deficit that a subperiod left when it was last calculated."""
    ledger_conditions: list[str] = field(default_factory=list)
    """The ledger conditions that produced findings at the last allocation."""
    ledger_check: LedgerCheck = field(default_factory=create_empty_ledger_check)
    entries: list[LedgerEntry] = field(default_factory=list)
    """The ledger entries, which are read from the ledger directory and not saved in state.json."""
    unwritten: list[LedgerEntry] = field(default_factory=list)
    """The entries that an earlier release kept in state.json. The next save moves them to the ledger directory."""

    @classmethod
    def load(cls, store: ObjectStore) -> State:
        """Load and migrate the state of `store` with its ledger entries, or return an empty state."""
        path = store.root / "state.json"
        state = cls()
        if path.exists():
            state = cls._deserialize_state(migrations.migrate_state(store.read_versioned_json(path), store))
        state.entries = LedgerReplica(store.output_directory).read_entries(state.unwritten).entries
        loaded_hashes = {entry["hash"] for entry in state.entries}
        state.entries += [entry for entry in state.ledger_check["unrestored"] if entry["hash"] not in loaded_hashes]
        return state

    def get_all_heads(self, project_id: str) -> dict[str, PublishedHead]:
        """Return the heads of the published and unpublished years of `project_id`, sorted by year."""
        return dict(sorted((self.heads.get(project_id, {}) | self.unpublished.get(project_id, {})).items()))

    @property
    def content_hash(self) -> str:
        """The SHA-256 of the saved fields and the ledger's entry hashes."""
        return hash_json([self._serialize_state(), [entry["hash"] for entry in self.entries]])

    def save(self, store: ObjectStore, cause: str, changes: list[YearChange]) -> State:
        """Write the run log, then replace state.json, and return the new state.

        If the state is never written, the next run overwrites the log.
        """
        state = dataclasses.replace(self, run=self.run + 1, unwritten=[])
        run_log = RunLog(
            format=FORMAT,
            run_id=state.run,
            finished_at=dt.datetime.now(dt.UTC).isoformat(timespec="seconds"),
            cause=cause,
            software=code_fingerprints.get_library_versions()["kilnledger"],
            calculation=state.calculation,
            changes=changes,
            ledger=(len(state.entries), state.entries[-1]["hash"] if state.entries else ""),
        )
        store.write_format_stamp()
        LedgerReplica(store.output_directory).append_entries(self.unwritten)
        write_file_atomically(store.root / "runs" / f"{state.run:06}.json", encode_json(run_log), durable=True)
        write_file_atomically(store.root / "state.json", encode_json(state._serialize_state()), durable=True)
        return state

    def iter_run_logs(self, store: ObjectStore, after_run_id: int = 0) -> Iterator[RunLog]:
        """Yield the logs of the runs after `after_run_id`, up to this state's run."""
        for run_id in range(after_run_id + 1, self.run + 1):
            yield read_run_log(store, run_id)

    def iter_latest_run_logs(self, store: ObjectStore) -> Iterator[RunLog]:
        """Yield this state's run log and any later ones, which exist if state.json was deleted or rolled back."""
        for path in sorted(store.root.glob("runs/[0-9]*.json")):
            if path.stem.isdecimal() and int(path.stem) >= self.run:
                yield cast(RunLog, store.read_versioned_json(path))

    def _serialize_state(self) -> dict[str, Any]:
        """Return the content of state.json. Its keys are the storage format, whatever the fields are called."""
        return {
            "format": self.format,
            "run": self.run,
            "calculation": self.calculation,
            "heads": self.heads,
            "unpublished": self.unpublished,
            "problems": self.problems,
            "periods": self.periods,
            "years_so_far": self.years_so_far,
            "folders": self.former_names,
            "same_rows": self.matched_entries,
            "supported": self.supported,
            "known_deficits": self.known_deficits,
            "ledger_doubts": self.ledger_conditions,
            "ledger_check": self.ledger_check,
        }

    @classmethod
    def _deserialize_state(cls, stored: dict[str, Any]) -> State:
        """Build the state from a migrated state.json, which lacks the keys that its release did not have."""
        return cls(
            format=stored["format"],
            run=stored["run"],
            calculation=stored.get("calculation", ""),
            heads=stored["heads"],
            unpublished=stored.get("unpublished", {}),
            problems=stored.get("problems", {}),
            periods=stored.get("periods", {}),
            years_so_far=stored.get("years_so_far", {}),
            former_names=stored.get("folders", {}),
            matched_entries=stored.get("same_rows", {}),
            supported=stored.get("supported", {}),
            known_deficits=stored.get("known_deficits", {}),
            ledger_conditions=stored.get("ledger_doubts", []),
            ledger_check=create_empty_ledger_check() | stored.get("ledger_check", {}),
            unwritten=stored.get("unwritten", []),
        )
