"""In-memory migration of data from earlier releases to the current format. Objects and packs are never rewritten."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.storage import entry_schema
from kilnledger.pipelines.storage.entry_schema import LedgerEntry
from kilnledger.pipelines.storage.object_store import CorruptObjectError, ObjectStore
from kilnledger.pipelines.storage.period_results import PeriodResult, StoredFinding, complete_result_figures
from kilnledger.pipelines.storage.result_summaries import ResultSummary, summarize_result
from kilnledger.validation.schemas.results.issuance_rows import Acceptance, IssuedSubperiod

StateJson = dict[str, Any]
"""The content of state.json in any format."""
_QUOTED_CONTEXT_KEYS = (
    "flare_id",
    "flare_ids",
    "fuel",
    "meter_id",
    "keys",
    "declarations",
    "path",
    "first_day",
    "row_count",
)
"""The context values that a message of format 1 to 3 quotes, where its finding has them today."""


def migrate_state(state: StateJson, store: ObjectStore) -> StateJson:
    """Return `state` in the current format."""
    if state["format"] == 1:
        state = _migrate_from_1(state, store)
    if state["format"] == 2:
        state = _migrate_from_2(state)
    if state["format"] == 3:
        state = _migrate_from_3(state)
    return state


def migrate_result(period_result: PeriodResult) -> PeriodResult:
    """Add `withheld_credits`, and the last days that format 1, which had only years, omitted from `history`."""
    for result in (period_result, *period_result.get("parts", ())):
        result["result"] = complete_result_figures(result["result"])
    if period_result["format"] == 1 and period_result["period_start"]:
        calendar = Calendar.from_project_info(period_result["about"])
        for history_entry in period_result.get("history", ()):
            history_entry.setdefault("last_day", str(calendar.get_year_range(history_entry["year"]).end))
    return period_result


def migrate_summary(summary: ResultSummary) -> ResultSummary:
    """Return a copy of `summary` that has `withheld_credits`."""
    migrated = summary.copy()
    migrated["result"] = complete_result_figures(summary["result"])
    migrated["parts"] = [{**part, "result": complete_result_figures(part["result"])} for part in summary["parts"]]
    return migrated


def _migrate_from_3(state: StateJson) -> StateJson:
    """Add `withheld_credits` to the current summaries. Ledger entries stay as they are."""
    for years in (*state["heads"].values(), *state.get("unpublished", {}).values()):
        for head in years.values():
            head["summary"] = migrate_summary(head["summary"])
    for periods in state.get("periods", {}).values():
        for last_day, summary in periods.items():
            periods[last_day] = migrate_summary(summary)
    return state | {"format": 4}


def _migrate_from_2(state: StateJson) -> StateJson:
    """Move the ledger out of the state into its own directory, with every entry and hash unchanged."""
    entries, heads = state.pop("issuances"), state["heads"]
    year_to_date_by_project = state.pop("outlooks", {})
    former_names = {
        project_id: sorted({name for head in years.values() for name in head["summary"]["renamed_from"]})
        for project_id, years in heads.items()
    }
    result_names = {entry.get("hash"): entry.get("summary", {}).get("record") for entry in entries}
    check = {"expected": [], "unrestored": [], "records": result_names, "faults": [], "is_complete": True}
    new_keys = {
        "unwritten": entries,
        "years_so_far": year_to_date_by_project,
        "folders": former_names,
        "ledger_check": check,
    }
    return state | new_keys | {"format": 3}


def _migrate_from_1(state: StateJson, store: ObjectStore) -> StateJson:
    """Add dates to summaries, and convert the issuances to a hash chain with the hashes that 0.2.0 computed."""
    heads: dict[str, StateJson] = {}
    for project_id, years in state["heads"].items():
        for year, head in years.items():
            # A year whose result is lost is recomputed by the next run.
            with contextlib.suppress(CorruptObjectError):
                name = head["summary"]["record"]
                heads.setdefault(project_id, {})[year] = head | {
                    "summary": summarize_result(store.get_json(project_id, name), name)
                }
    entries: list[LedgerEntry] = []
    for issuance in state["issuances"]:
        entry = _build_format_1_entry(
            issuance, store.get_json(issuance["project_id"], issuance["summary"]["record"]), entries
        )
        entries.append(entry_schema.chain_entry(entry, entries[-1]["hash"] if entries else ""))
    return state | {"format": 2, "heads": heads, "issuances": entries}


def build_format_1_subperiod(
    period_result: PeriodResult, adaptation_share: float, replaced: LedgerEntry | None
) -> IssuedSubperiod:
    """Build the issued subperiod of a format 1 issuance, which covered a whole year and had no debt."""
    credits = int(period_result["result"]["credits"] or 0)
    return IssuedSubperiod(
        year=period_result["year"],
        first_day=str(period_result["period_start"]),
        last_day=str(period_result["period_end"]),
        credits=credits,
        debt_deducted=0,
        quantity=credits,
        change=credits - (entry_schema.sum_entry_quantity(replaced) if replaced else 0),
        adaptation_share=adaptation_share,
        mitigation_share=0.0,
    )


def build_format_1_acceptances(period_result: PeriodResult, reasons_by_code: Mapping[str, str]) -> list[Acceptance]:
    """Build the acceptances of a format 1 issuance, which stored only one reason per finding code."""
    return [
        Acceptance(
            code=finding["code"],
            message=finding["message"],
            tonnes_at_stake=None,
            reason=reasons_by_code[finding["code"]],
            by=None,
        )
        for finding in period_result["findings"]
        if finding["severity"] == "review" and finding["code"] in reasons_by_code
    ]


def matches_finding_without_id(issued: StoredFinding, finding: StoredFinding) -> bool:
    """Return whether today's `finding` has the subject of one that was `issued` before format 4, with no context.

    Only the stored message is searched, and its text can no longer change. Today's message is not read.
    """
    if (issued["code"], issued["file"]) != (finding["code"], finding["file"]):
        return False
    if issued.get("tonnes_at_stake") and issued["tonnes_at_stake"] == finding.get("tonnes_at_stake"):
        return True
    if issued["line"] != finding["line"] and finding["file"] != "project.toml":
        return False
    context = finding.get("context", {})
    for instance in context.get("instances", [context]):
        for text in _list_quoted_values(instance):
            if not re.search(rf"(?<![\w-]){re.escape(text)}(?![\w-])", issued["message"]):
                return False
    return True


def _list_quoted_values(context: Mapping[str, Any]) -> Iterator[str]:
    for key in _QUOTED_CONTEXT_KEYS:
        value = context.get(key)
        if isinstance(value, list):
            yield from value
        elif isinstance(value, int) and value > 1:
            yield f"{value:,}"
        elif isinstance(value, str) and value:
            yield value


def _build_format_1_entry(issuance: StateJson, period_result: PeriodResult, entries: list[LedgerEntry]) -> LedgerEntry:
    project_id, year = issuance["project_id"], issuance["year"]
    replaced = next(
        (
            candidate
            for candidate in reversed(entries)
            if (candidate["project_id"], candidate["year"]) == (project_id, year)
        ),
        None,
    )
    return LedgerEntry(
        kind="issuance",
        project_id=project_id,
        plant=project_id,
        key=str(year),
        year=year,
        first_day=str(period_result["period_start"]),
        last_day=str(period_result["period_end"]),
        revision=issuance["revision"],
        issued_on=issuance["issued_on"],
        by=None,
        reason=None,
        accepted=issuance["accepted"],
        acceptances=build_format_1_acceptances(period_result, issuance["accepted"]),
        parts=[build_format_1_subperiod(period_result, issuance["adaptation_share"], replaced)],
        debts=[],
        debt_paid_before=0,
        earlier=[],
        pack=issuance["pack"],
        digest=issuance["digest"],
        summary=summarize_result(period_result, issuance["summary"]["record"]),
        replaces=replaced["hash"] if replaced else None,
        previous="",
        hash="",
    )
