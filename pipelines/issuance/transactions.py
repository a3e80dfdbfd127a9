"""The exclusive, audited and atomic transaction in which a command changes the ledger."""

import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from kilnledger.pipelines.audit.pack_models import Day
from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.errors import KilnledgerError, TransientError, UsageError, translate_system_errors
from kilnledger.pipelines.orchestration import ledger_integrity, publish_task
from kilnledger.pipelines.orchestration.project_task import ComputedProject
from kilnledger.pipelines.progress import log_duration
from kilnledger.pipelines.publish import report_sync
from kilnledger.pipelines.publish.report_sync import FileContents, ReportId
from kilnledger.pipelines.storage import pack_directory
from kilnledger.pipelines.storage.entry_schema import LedgerEntry
from kilnledger.pipelines.storage.ledger_replica import LedgerReplica, find_invalid_text
from kilnledger.pipelines.storage.object_store import ObjectStore, hold_file_lock
from kilnledger.pipelines.storage.published_state import State


@dataclass
class LedgerTransaction:
    """One command's work on a portfolio, while it holds the ledger's locks."""

    portfolio: Portfolio
    store: ObjectStore
    cause: str
    state: State
    warnings: list[str] = field(default_factory=list)
    commit_message: str | None = None
    """A description of what was committed. None until the ledger holds it."""

    def commit_outcomes(self, outcomes: Sequence[ComputedProject] = ()) -> State:
        """Commit `outcomes` and the ledger to the state. `refresh_outputs` updates the warehouse later."""
        audit = ledger_integrity.audit_ledger(self.portfolio, self.state, verify_digests=False)
        self.state = publish_task.commit_results(self.portfolio, self.state, audit, outcomes, self.cause)
        return self.state

    def add_entries(self, entries: Sequence[LedgerEntry], commit_message: str) -> None:
        """Validate the new `entries`, and commit them. Raise if other output directories could not see their days."""
        for entry in entries:
            validate_entry(entry)
        default_directory = Portfolio.from_path(self.portfolio.root).output_directory
        # Every output directory reads the replicas of the portfolio and of the default output directory, and no other.
        is_default_output = self.store.output_directory.resolve() == default_directory.resolve()
        covers_days = any(entry["kind"] != "withdrawal" for entry in entries)
        self.commit_entries(entries, commit_message, require_portfolio_replica=covers_days and not is_default_output)

    def commit_entries(
        self, entries: Sequence[LedgerEntry], commit_message: str, *, require_portfolio_replica: bool = False
    ) -> None:
        """Write `entries` to the portfolio's replica, which every output reads, and then to the output's replica.

        Unless `require_portfolio_replica` is set, a read-only portfolio gives only a warning.
        """
        self.store.write_format_stamp()
        pack_directory.mark_pending(self.store, entries)
        try:
            with translate_system_errors():
                publish_task.append_to_portfolio(self.portfolio, [*self.state.entries, *self._exclude_known(entries)])
            self.commit_message = commit_message
        except TransientError as error:
            portfolio_replica = LedgerReplica(self.portfolio.root)
            if require_portfolio_replica and not portfolio_replica.has_entries(entries):
                pack_directory.promote_pending_packs(self.store, self.state.entries)
                raise TransientError(
                    f"The portfolio's copy of the ledger, {portfolio_replica.root}, could not be written: "
                    f"{error.__cause__ or error}. Without it, another output directory could issue the same days "
                    "again. Make that directory writable. The rest of the portfolio may stay read-only."
                ) from error
        LedgerReplica(self.store.output_directory).append_entries([*self.state.unwritten, *entries])
        self.commit_message = commit_message
        self.state = State.load(self.store)
        warning = publish_task.replicate_ledger(self.portfolio, self.state)
        if warning:
            self.warnings.append(warning)
        pack_directory.promote_pending_packs(self.store, self.state.entries)
        self.commit_outcomes()
        if not warning:
            # Only now does the output have the new entries' weighings.
            warning = publish_task.replicate_ledger(self.portfolio, self.state)
            if warning:
                self.warnings.append(warning)

    def _exclude_known(self, entries: Sequence[LedgerEntry]) -> list[LedgerEntry]:
        known = {entry["hash"] for entry in self.state.entries}
        return [entry for entry in entries if entry["hash"] not in known]

    def refresh_outputs(
        self, projects: Collection[str], extra_reports: Mapping[ReportId, FileContents | None] | None = None
    ) -> None:
        """Update the warehouse, the index, the existing reports of `projects`, and `extra_reports`."""
        existing_reports = [
            name for project_id in projects for name in report_sync.list_rendered_reports(self.store, project_id)
        ]
        publish_task.refresh_outputs(self.store, self.state)
        report_sync.render_selected_reports(
            self.store, self.state, {**dict.fromkeys(existing_reports), **(extra_reports or {})}
        )


@contextlib.contextmanager
def open_ledger_transaction(
    portfolio: Portfolio, cause: str, abort_message: str, *, require_audit: bool = True, allow_conflicts: bool = False
) -> Iterator[LedgerTransaction]:
    """Lock and audit the ledger, and yield a transaction.

    Any error raised inside it states whether the ledger was changed: with `abort_message` if it was not.
    """
    transaction = None
    try:
        with translate_system_errors(), contextlib.ExitStack() as exit_stack:
            store = ObjectStore(portfolio.output_directory)
            exit_stack.enter_context(store.acquire_lock())
            _lock_if_writable(exit_stack, LedgerReplica(portfolio.root).lock_path)
            publish_task.finish_pending_commit(portfolio)
            transaction = LedgerTransaction(portfolio, store, cause, State.load(store))
            if require_audit:
                with log_duration("Auditing the ledger"):
                    ledger_integrity.audit_ledger(portfolio, transaction.state).raise_on_faults(
                        allow_conflicts=allow_conflicts
                    )
            pack_directory.promote_pending_packs(store, transaction.state.entries)
            yield transaction
    except KilnledgerError as error:
        if transaction and transaction.commit_message:
            raise type(error)(
                "\n".join([transaction.commit_message, *transaction.warnings, f"But then: {error}"])
            ) from error
        error.args = (f"{error}\n{abort_message}",)
        raise
    except Exception as error:
        if transaction and transaction.commit_message:
            failure = f"But then kilnledger failed ({type(error).__name__}: {error}). Run `kilnledger publish`."
            raise KilnledgerError(f"{transaction.commit_message}\n{failure}") from error
        error.add_note(abort_message)
        raise


def _lock_if_writable(exit_stack: contextlib.ExitStack, lock_path: Path) -> None:
    """Exclude commands that write to another output directory. A read-only portfolio cannot be locked."""
    with contextlib.suppress(OSError):
        exit_stack.enter_context(hold_file_lock(lock_path))


def validate_entry(entry: LedgerEntry) -> None:
    """Raise UsageError if the ledger's reader would have to repair `entry`, or a pack could not hold its date."""
    for mapping, key in find_invalid_text(entry):
        raise UsageError(
            f"The value of `{key}`, {mapping[key]!a}, contains bytes that are not UTF-8. Set the terminal's encoding "
            "to UTF-8, and enter it again."
        )
    try:
        TypeAdapter(Day).validate_strings(entry["issued_on"], strict=True)
    except ValidationError as error:
        raise UsageError(
            f"The entry's date, {entry['issued_on']}, is invalid. {error.errors()[0]['msg']}. Check --on and the "
            "system clock."
        ) from None
