"""The ledger as rows and as CSV, with one row per subperiod of each entry."""

import csv
import io
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypedDict

from kilnledger.pipelines.ledger import conflicts, entry_status
from kilnledger.pipelines.ledger.quantities import apportion_integer
from kilnledger.pipelines.storage.entry_schema import LedgerEntry

NOT_GIVEN_TEXT = "none given"
LEADING_CSV_COLUMNS = {
    "project": "project_id",
    "vintage": "vintage",
    "quantity": "quantity",
    "date": "issued_on",
    "adaptation_share": "adaptation_share",
    "revision": "revision",
    "digest": "digest",
}
TRAILING_CSV_COLUMNS = (
    "calendar_year",
    "first_day",
    "last_day",
    "debt_deducted",
    "change",
    "reason",
    "issued_by",
    "mitigation_share",
    "kind",
    "entry_hash",
    "registry_quantity",
    "serials",
    "withheld_credits",
)
ISSUANCE_SUMMARY_KEYS = (
    "revision",
    "issued_on",
    "accepted",
    "acceptances",
    "by",
    "reason",
    "parts",
    "debts",
    "debt_paid_before",
    "earlier",
)


class LedgerRow(TypedDict):
    """One row of the warehouse's `issuances` table, whose column comments describe the keys."""

    project_id: str
    vintage: int
    calendar_year: int
    first_day: str
    last_day: str
    kind: str
    revision: int
    issued_on: str
    issued_by: str
    reason: str
    quantity: int
    withheld_credits: int
    debt_deducted: int
    change: int
    adaptation_share: float
    mitigation_share: float
    superseded: bool
    pack: str | None
    digest: str | None
    entry_hash: str
    registry_quantity: int | None
    serials: str | None


def summarize_issuance(issuance: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of the ledger entry `issuance` that a report shows."""
    return {key: issuance[key] for key in ISSUANCE_SUMMARY_KEYS}


def build_ledger_rows(ledger_entries: Sequence[LedgerEntry], duplicate_hashes: Collection[str]) -> list[LedgerRow]:
    """Return the rows of all entries.

    Withdrawals and registry responses are also marked `superseded`, so the remaining rows are the active ones. So is
    the later of two entries that a merge left for the same days, so that no sum counts a day twice.
    """
    active_hashes, registry_responses = (
        {entry["hash"] for entry in conflicts.list_countable_entries(ledger_entries, duplicate_hashes)},
        entry_status.index_registry_responses(ledger_entries),
    )
    return [
        row
        for entry in ledger_entries
        for row in _iter_entry_rows(
            entry, registry_responses.get(entry["hash"], entry), superseded=entry["hash"] not in active_hashes
        )
    ]


def format_ledger_csv(
    ledger_entries: Sequence[LedgerEntry], duplicate_hashes: Collection[str], *, all_revisions: bool = False
) -> str:
    """Format the ledger as CSV. Unless `all_revisions` is set, only active rows are included, so quantities sum."""
    columns = dict(LEADING_CSV_COLUMNS)
    if all_revisions:
        columns["superseded"] = "superseded"
    columns |= {name: name for name in TRAILING_CSV_COLUMNS}
    rows: list[Mapping[str, object]] = [
        row for row in build_ledger_rows(ledger_entries, duplicate_hashes) if all_revisions or not row["superseded"]
    ]
    return format_csv(columns, ([_format_levy_cell(row[key]) for key in columns.values()] for row in rows))


def format_csv(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    """Format `header` and `rows` as CSV, escaping cells that a spreadsheet would run as formulas."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([header, *(map(_escape_formula, row) for row in rows)])
    return buffer.getvalue()


def _iter_entry_rows(entry: LedgerEntry, registry_response: LedgerEntry, *, superseded: bool) -> Iterator[LedgerRow]:
    """Yield the rows of `entry`. The registry's quantity is apportioned across subperiods, so its column sums too."""
    registry, subperiods = registry_response.get("registry"), entry["parts"]
    shares = (
        apportion_integer(registry["quantity"], [subperiod["quantity"] for subperiod in subperiods]) if registry else []
    )
    for index, subperiod in enumerate(subperiods):
        yield LedgerRow(
            project_id=entry["project_id"],
            vintage=subperiod["year"],
            calendar_year=int(subperiod["first_day"][:4]),
            first_day=subperiod["first_day"],
            last_day=subperiod["last_day"],
            kind=entry["kind"],
            revision=entry["revision"],
            issued_on=entry["issued_on"],
            issued_by=entry["by"] or NOT_GIVEN_TEXT,
            reason=entry["reason"] or NOT_GIVEN_TEXT,
            quantity=subperiod["quantity"],
            withheld_credits=subperiod.get("withheld_credits", 0),
            debt_deducted=subperiod["debt_deducted"],
            change=subperiod["change"],
            adaptation_share=subperiod["adaptation_share"],
            mitigation_share=subperiod["mitigation_share"],
            superseded=superseded,
            pack=entry["pack"] or None,
            digest=entry["digest"] or None,
            entry_hash=entry["hash"],
            registry_quantity=shares[index] if registry else None,
            serials=registry["serials"] if registry else None,
        )


def _format_levy_cell(cell: object) -> object:
    """Format a float to two decimals. Only the levies of earlier releases are fractional."""
    return f"{cell:.2f}" if isinstance(cell, float) else cell


def _escape_formula(cell: object) -> object:
    """Prevent CSV injection: a spreadsheet evaluates text that starts like a formula."""
    if not isinstance(cell, str):
        return cell
    cell = " ".join(cell.replace("\t", " ").splitlines())
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
