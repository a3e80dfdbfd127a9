"""The schema of ledger entries. An entry is immutable, and holds the hash of the previous entry.

The rules that interpret entries are in pipelines/ledger/.
"""

import hashlib
import json
from collections.abc import Mapping
from functools import cache
from typing import Any, Literal, NotRequired, TypedDict, cast

from kilnledger.pipelines.config.calendars import DateRange
from kilnledger.pipelines.storage.result_summaries import ResultSummary, SubperiodSummary
from kilnledger.validation.schemas.results.issuance_rows import Acceptance, Debt, IssuedSubperiod, PriorIssuance

_parse_date_range = cache(DateRange.from_iso)

CANONICAL_HASH_FORMAT = 4
"""From this format on, an entry's hash covers its JSON with sorted keys. Earlier hashes cover the stored key order."""

# A format 1 issuance has no stored hash. Its hash is recomputed at each migration, from these keys in this order.
_FORMAT_1_KEYS = {
    "summary": (
        "record name methodology version status result headroom_tco2e excess_tco2e attention first_day last_day as_of "
        "estimate_tco2e renamed_from reference parts"
    ),
    "summary_part": "year first_day last_day status period_ended result",
    "part": "year first_day last_day credits debt_deducted quantity change adaptation_share mitigation_share",
    "acceptance": "code message tonnes_at_stake reason by",
}


class RegistryRecord(TypedDict):
    """The quantity that a registry issued, as `record` entered it."""

    quantity: int
    serials: str | None
    answers: str | None
    """The hash of the issuance that the registry responded to. None for days that kilnledger has not issued."""
    corrects: str | None
    """The hash of an earlier record of the same days, which becomes active again if this one is withdrawn."""


class LedgerEntry(TypedDict):
    """One issuance, withdrawal or registry record."""

    kind: Literal["issuance", "withdrawal", "record"]
    project_id: str
    plant: str
    """The project id under which this plant was first issued."""
    key: str
    """The period key that the operator gave: a year, or a monitoring period's last day."""
    year: int
    first_day: str
    last_day: str
    revision: int
    """0 for days that only a registry has issued."""
    issued_on: str
    by: str | None
    reason: str | None
    accepted: dict[str, str]
    acceptances: list[Acceptance]
    parts: list[IssuedSubperiod]
    debts: list[Debt]
    """The plant's debts on the day of issue. Other issuances had paid `debt_paid_before` of them."""
    debt_paid_before: int
    earlier: list[PriorIssuance]
    pack: str
    digest: str
    """`pack` is the pack's path under the output directory, and `digest` its SHA-256. Both are empty for a record."""
    summary: ResultSummary
    replaces: str | None
    """The hash of the entry that this revises or withdraws."""
    previous: str
    hash: str
    format: NotRequired[int]
    """From format 3 on."""
    registry: NotRequired[RegistryRecord]
    """Only in a record."""
    overrides: NotRequired[list[str]]
    """The hashes of the withdrawals and records that contradicted this record after a merge. They no longer apply."""
    stored_line: NotRequired[str]
    """In memory only: the line that `hash` covers, if the entry's text had to be repaired when it was read."""


def get_covered_range(dated_item: LedgerEntry | IssuedSubperiod | ResultSummary | SubperiodSummary) -> DateRange:
    """Return the date range from the `first_day` to the `last_day` of `dated_item`."""
    return _parse_date_range(dated_item["first_day"], dated_item["last_day"])


def sum_entry_quantity(entry: LedgerEntry) -> int:
    """Return the total quantity of the subperiods of `entry`."""
    return sum(subperiod["quantity"] for subperiod in entry["parts"])


def chain_entry(entry: LedgerEntry, previous_hash: str) -> LedgerEntry:
    """Return a copy of `entry` that links to `previous_hash` and has its own hash set."""
    chained_entry = entry.copy()
    if "format" not in chained_entry:
        chained_entry = _apply_format_1_key_order(chained_entry)
    chained_entry["previous"] = previous_hash
    chained_entry["hash"] = compute_entry_hash(chained_entry)
    return chained_entry


def compute_entry_hash(entry: LedgerEntry) -> str:
    """Return the SHA-256 of `entry` without its `hash` key, by the rule of the entry's own format."""
    fields = sorted((key, value) for key, value in entry.items() if key != "hash")
    sort_keys = entry.get("format", 1) >= CANONICAL_HASH_FORMAT
    serialized = json.dumps(fields, separators=(",", ":"), default=str, sort_keys=sort_keys)
    return hashlib.sha256(serialized.encode()).hexdigest()


def _apply_format_1_key_order(entry: LedgerEntry) -> LedgerEntry:
    def select_keys(value: Mapping[str, Any], shape: str) -> dict[str, Any]:
        return {key: value[key] for key in _FORMAT_1_KEYS[shape].split()}

    summary = select_keys(entry["summary"], "summary")
    summary["parts"] = [select_keys(part, "summary_part") for part in summary["parts"]]
    parts = [select_keys(part, "part") for part in entry["parts"]]
    acceptances = [select_keys(acceptance, "acceptance") for acceptance in entry["acceptances"]]
    return cast(LedgerEntry, {**entry, "summary": summary, "parts": parts, "acceptances": acceptances})
