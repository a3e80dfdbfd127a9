"""Public functions that read and change the ledger. Heavy libraries load on first call."""

import dataclasses
import datetime as dt
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from kilnledger.pipelines.api.pipeline_runs import notify
from kilnledger.pipelines.audit import signatures
from kilnledger.pipelines.config.portfolios import PathLike, Portfolio
from kilnledger.pipelines.errors import KilnledgerError, UsageError, translate_system_errors
from kilnledger.pipelines.ledger.acceptances import AcceptanceReasons
from kilnledger.pipelines.ledger.entry_builders import Attribution
from kilnledger.pipelines.orchestration import ledger_integrity
from kilnledger.pipelines.orchestration.publish_task import finish_pending_commit, replicate_ledger
from kilnledger.pipelines.storage import pack_directory
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.text import YearOrPeriodEnd, parse_year_or_period_end
from kilnledger.pipelines.warehouse.ledger_export import format_ledger_csv

if TYPE_CHECKING:
    from kilnledger.pipelines.issuance.issue_transaction import IssueResult
    from kilnledger.pipelines.issuance.record_transaction import RecordResult
    from kilnledger.pipelines.issuance.restore_transaction import RestoreResult
    from kilnledger.pipelines.issuance.withdraw_transaction import WithdrawResult


class AuditError(KilnledgerError):
    """The ledger fails its audit. `csv` holds its rows if all entries are known."""

    csv: str | None = None


@translate_system_errors()
def issue(
    portfolio: PathLike,
    project: str,
    year: YearOrPeriodEnd,
    *,
    accept: Mapping[str, str] | None = None,
    accept_all: str | None = None,
    out: PathLike | None = None,
    by: str | None = None,
    reason: str | None = None,
    sign: PathLike | None = None,
    dry_run: bool = False,
) -> IssueResult:
    """Update `project`, issue the year or the period that ends on a date, and write its audit pack.

    With `dry_run`, return the quantity, the debt and the findings, and write nothing.
    """
    from kilnledger.pipelines.issuance import issue_transaction

    signing_key = signatures.require_file(Path(sign), "an OpenSSH private key") if sign is not None else None
    request = issue_transaction.IssueRequest(
        AcceptanceReasons(accept or {}, accept_all, _strip_or_none(by)), _strip_or_none(reason), signing_key
    )
    if dry_run:
        return issue_transaction.simulate_issue(
            Portfolio.from_path(portfolio, out), project, parse_year_or_period_end(year), request
        )
    issued = issue_transaction.issue_period(
        Portfolio.from_path(portfolio, out), project, parse_year_or_period_end(year), request
    )
    return dataclasses.replace(issued, warnings=[*issued.warnings, *_send_ledger_notifications(portfolio, out)])


@translate_system_errors()
def withdraw(
    portfolio: PathLike,
    project: str,
    year: YearOrPeriodEnd,
    *,
    reason: str,
    by: str | None = None,
    out: PathLike | None = None,
    entry: str | None = None,
) -> WithdrawResult:
    """Append an entry that cancels the latest registry record of `year` or, if it has none, its issuance.

    `entry` is a prefix of an entry's hash. It selects among entries that a merge left active for the same days.
    """
    from kilnledger.pipelines.issuance import withdraw_transaction

    withdrawal = withdraw_transaction.withdraw_entry(
        Portfolio.from_path(portfolio, out),
        project,
        parse_year_or_period_end(year),
        reason,
        _strip_or_none(by),
        _strip_or_none(entry),
    )
    return dataclasses.replace(withdrawal, warnings=[*withdrawal.warnings, *_send_ledger_notifications(portfolio, out)])


@translate_system_errors()
def record(
    portfolio: PathLike,
    project: str,
    year: YearOrPeriodEnd,
    *,
    quantity: int,
    serials: str | None = None,
    on: dt.date | None = None,
    by: str | None = None,
    out: PathLike | None = None,
) -> RecordResult:
    """Record what a registry issued: its response to an issuance (0 is a rejection), or earlier history."""
    from kilnledger.pipelines.issuance import record_transaction

    today = dt.datetime.now(dt.UTC).date()
    if type(quantity) is not int or not 0 <= quantity < 10**12:
        raise UsageError(f"The quantity is {quantity}. Give a whole number of credits, or 0 for a rejection.")
    # The registry's local date may be one day ahead of UTC.
    if on and (on - today).days > 1:
        raise UsageError(f"{on} has not come yet. Give the day on which the registry decided.")
    attribution = Attribution(str(on or today), _strip_or_none(by))
    resolved_portfolio = Portfolio.from_path(portfolio, out)
    recorded = record_transaction.record_registry_quantity(
        resolved_portfolio, project, parse_year_or_period_end(year), quantity, _strip_or_none(serials), attribution
    )
    return dataclasses.replace(recorded, warnings=[*recorded.warnings, *_send_ledger_notifications(portfolio, out)])


@translate_system_errors()
def restore(
    portfolio: PathLike, packs: Iterable[PathLike] = (), *, out: PathLike | None = None, accept_loss: str | None = None
) -> RestoreResult:
    """Rebuild the ledger and the issued years from the portfolio's replica and `packs`, which may be directories.

    `accept_loss` is the reason for dropping the traces of entries that no replica and no pack can restore.
    """
    from kilnledger.pipelines.issuance import restore_transaction

    return restore_transaction.restore_ledger(
        Portfolio.from_path(portfolio, out), [Path(pack).absolute() for pack in packs], accept_loss
    )


@translate_system_errors()
def ledger(portfolio: PathLike, *, out: PathLike | None = None, all_revisions: bool = False) -> str:
    """Return the ledger as CSV. Raise KilnledgerError if it fails its audit."""
    resolved_portfolio = Portfolio.from_path(portfolio, out)
    store = ObjectStore(resolved_portfolio.output_directory)
    if pack_directory.has_pending_packs(store):
        with store.acquire_lock():
            finish_pending_commit(resolved_portfolio)
            state = State.load(store)
            replicate_ledger(resolved_portfolio, state)
            pack_directory.promote_pending_packs(store, state.entries)
    audit = ledger_integrity.audit_ledger(resolved_portfolio, State.load(store))
    csv = format_ledger_csv(audit.entries, audit.duplicate_hashes, all_revisions=all_revisions)
    if audit.faults:
        error = AuditError(ledger_integrity.format_audit_failure(audit.faults))
        error.csv = csv if audit.is_complete else None
        raise error
    return csv


def _send_ledger_notifications(portfolio: PathLike, out: PathLike | None) -> list[str]:
    """Send notifications, and return the delivery failures."""
    failures: list[str] = []
    notify(portfolio, out=out, progress=failures.append)
    return failures


def _strip_or_none(text: str | None) -> str | None:
    return (text or "").strip() or None
