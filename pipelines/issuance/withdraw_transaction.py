"""The `withdraw` transaction, which cancels an issuance or a registry record by appending an entry."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.errors import UsageError
from kilnledger.pipelines.issuance.transactions import open_ledger_transaction
from kilnledger.pipelines.ledger import entry_builders
from kilnledger.pipelines.ledger.entry_builders import Attribution
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.storage.entry_schema import sum_entry_quantity
from kilnledger.pipelines.storage.ledger_replica import LedgerReplica
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.text import YearOrPeriodEnd


@dataclass(frozen=True)
class WithdrawResult:
    """The result of `withdraw`."""

    revision: int
    first_day: str
    last_day: str
    credits: int
    kind: str = "issuance"
    """The kind of the cancelled entry: "issuance" or "record"."""
    warnings: Sequence[str] = ()


def withdraw_entry(
    portfolio: Portfolio,
    project_id: str,
    period_key: YearOrPeriodEnd,
    reason: str,
    by: str | None,
    hash_prefix: str | None = None,
) -> WithdrawResult:
    """Append a withdrawal for `period_key`. The project's directory need not exist."""
    if not reason.strip():
        raise UsageError("An entry is withdrawn with a reason, which the ledger shows. Give one.")
    if not (ObjectStore(portfolio.output_directory).root.exists() or LedgerReplica(portfolio.root).path.exists()):
        raise UsageError(f"Nothing has been issued into {portfolio.output_directory}.")
    with open_ledger_transaction(portfolio, "withdraw", "Nothing was withdrawn.", allow_conflicts=True) as transaction:
        ledger = Ledger.from_state(transaction.state)
        active_entry = ledger.select_for_withdrawal(project_id, period_key, hash_prefix)
        cancelled_entry = entry_builders.select_entry_to_cancel(ledger, active_entry)
        attribution = Attribution(str(dt.datetime.now(dt.UTC).date()), by, reason.strip())
        transaction.add_entries(
            [entry_builders.build_withdrawal_entry(ledger, cancelled_entry, attribution)], "The withdrawal was made."
        )
        transaction.refresh_outputs([ledger.get_display_project(active_entry)])
    credits = sum_entry_quantity(cancelled_entry)
    if "registry" in cancelled_entry:
        credits = cancelled_entry["registry"]["quantity"]
    first_day, last_day = cancelled_entry["first_day"], cancelled_entry["last_day"]
    return WithdrawResult(
        cancelled_entry["revision"], first_day, last_day, credits, cancelled_entry["kind"], transaction.warnings
    )
