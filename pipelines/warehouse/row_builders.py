"""Construction of the rows of the warehouse's result tables, from stored results and the state."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from kilnledger.pipelines.credits import published_view
from kilnledger.pipelines.credits.period_states import PortfolioView
from kilnledger.pipelines.credits.published_view import PublishedPeriod, PublishedSubperiod
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.storage import aggregation
from kilnledger.pipelines.storage.entry_schema import LedgerEntry
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.period_results import PeriodResult, StoredFinding, serialize_with_ids
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.storage.run_history import YearChange
from kilnledger.pipelines.warehouse.ledger_export import NOT_GIVEN_TEXT, build_ledger_rows
from kilnledger.validation.finding_model import Finding, encode_context

Row = Mapping[str, Any]
TableRows = Iterator[tuple[str, Row]]
"""Pairs of (table name, row). Keys that are not columns of the table are ignored."""


def iter_year_rows(
    view: PortfolioView, year: PublishedPeriod, subperiod_results: Sequence[tuple[PublishedSubperiod, PeriodResult]]
) -> TableRows:
    """Yield the rows of all tables that are keyed by project and year."""
    year_result = aggregation.combine_subperiods([period_result for _, period_result in subperiod_results])
    year_row = {**year_result, **year_result["result"], "issued": year.is_issued}
    year_row["state"] = view.derive_state(year)["name"]
    if year.is_issued:
        entries = filter(None, (subperiod.covering_entry for subperiod in year.subperiods))
        year_row["issued_on"] = max(entry["issued_on"] for entry in entries)
    yield "emission_reductions", year_row
    yield from (("findings", _build_finding_row(finding)) for finding in year_result["findings"])
    yield from (("year_files", file) for file in year_result["files"])
    for (published, subperiod), state in zip(subperiod_results, view.derive_subperiod_states(year), strict=True):
        date_columns = {"first_day": subperiod["period_start"], "last_day": subperiod["period_end"]}
        vintage_row = {**subperiod, **subperiod["result"], **date_columns, "state": state["name"]}
        if subperiod["period_start"]:
            vintage_row["vintage"] = int(subperiod["period_start"][:4])
        yield "vintages", vintage_row | _get_issuance_columns(view.ledger, published)
        yield from (("figures", {**figure, **date_columns}) for figure in subperiod["figures"].values())
        for loss in subperiod["details"].get("what_if", ()):
            if loss["name"] != "downtime":
                yield "losses", {**loss, **date_columns, "cause": loss["name"]}
    for study in year_result["details"].get("studies", ()):
        yield from _iter_study_rows(study)


def iter_portfolio_rows(store: ObjectStore, state: State, view: PortfolioView) -> TableRows:
    """Yield the rows that are rewritten on every publish."""
    for project_id, findings in state.problems.items():
        yield from (("findings", {**_build_finding_row(finding), "project_id": project_id}) for finding in findings)
    yield from _iter_project_rows(store, state, view.ledger, view.years)
    yield from _iter_ledger_rows(state, view.ledger)
    yield from _iter_restatement_rows(view)
    for published in itertools.chain(*view.units_by_project.values()):
        yield "period_states", _build_period_row(view, published)
    for issuable in view.issuable_periods:
        yield "ready_to_issue", _build_period_row(view, issuable.published)
    for project_id, year_to_date in state.years_so_far.items():
        key = {"project_id": project_id}
        yield "outlook", {**year_to_date, **year_to_date["figures"], **key}
        yield from (("next_calibrations", {**calibration, **key}) for calibration in year_to_date["calibrations"])
        for dataset, last_day in year_to_date["latest"].items():
            yield "latest_records", {"dataset": dataset, "last_day": last_day, **key}


def _build_period_row(view: PortfolioView, published: PublishedPeriod) -> Row:
    summary, state = published.summary, view.derive_state(published)
    key_columns = {"project_id": published.project_id, "key": published.key}
    return {**summary, **summary["result"], **state, **key_columns, "state": state["name"]}


def iter_history_rows(run_logs: Iterable[Row]) -> TableRows:
    """Yield the rows of the append-only history tables for `run_logs`."""
    for run_log in run_logs:
        yield "runs", run_log
        for change in run_log["changes"]:
            row = {"run_id": run_log["run_id"], **change, **change["result"]}
            yield "result_history", row
            yield from _iter_parameter_history_rows(run_log["run_id"], change)
            yield from (
                ("file_history", row | {"file": file, "sha256": sha256}) for file, sha256 in change["files"].items()
            )


def _iter_parameter_history_rows(run_id: int, change: YearChange) -> TableRows:
    for subperiod in change.get("parts", ()):
        key_columns = {
            "run_id": run_id,
            "project_id": change["project_id"],
            "year": change["year"],
            "first_day": subperiod["first_day"],
            "last_day": subperiod["last_day"],
        }
        for name, (unit, origin, source) in subperiod["parameters"].items():
            row = {"name": name, "value": subperiod["values"][name], "unit": unit, "origin": origin, "source": source}
            yield "parameter_history", key_columns | row


def _get_issuance_columns(ledger: Ledger, subperiod: PublishedSubperiod) -> dict[str, Any]:
    entry = subperiod.covering_entry
    if not entry:
        return {}
    issued_quantity = published_view.get_issued_share(ledger, subperiod)
    return {"issued_on": entry["issued_on"], "revision": entry["revision"], "issued_quantity": issued_quantity}


def _iter_study_rows(study: Row) -> TableRows:
    key_columns = {"study": study["name"], "role": study["role"]}
    yield "study_factors", {**study, **key_columns}
    yield from (("year_files", file) for file in study.get("files", ()))
    families = {family["family"]: family for family in study.get("families", ())}
    for run in study.get("runs", ()):
        family = families[run["family"]]
        treatment_columns = {"counted": run["run"] in family["counted_runs"], "family_case": family["case_no"]}
        yield "study_runs", run | key_columns | treatment_columns | {"family_factor_t_per_t": family["factor_t_per_t"]}
    for run in study.get("data", {}).get("lab", ()):
        lab_columns = {"run": str(run["source_line"]), "factor_t_per_t": run["ch4_kg_per_t"] / 1000, "counted": True}
        yield "study_runs", run | key_columns | lab_columns


def _iter_project_rows(store: ObjectStore, state: State, ledger: Ledger, years: Sequence[PublishedPeriod]) -> TableRows:
    latest = {year.project_id: year for year in years}
    for project_id in sorted({*latest, *state.years_so_far, *state.problems}):
        about: Row = {}
        if project_id in state.years_so_far:
            about = state.years_so_far[project_id]["about"]
        elif project_id in latest:
            _, subperiod = published_view.load_subperiod_results(store, latest[project_id])[-1]
            about = {**subperiod, **subperiod["about"]}
        registry = {f"registry_{key}": value for key, value in about.get("registry", {}).items()}
        balance = ledger.compute_balance(project_id)
        is_unknown = bool(balance.uncomputable_entries) and project_id in state.heads
        amounts = {
            "owed": balance.owed,
            "debt_unknown": is_unknown,
            "claimable": balance.claimable,
            "at_risk": balance.at_risk,
        }
        yield "projects", {**about, **registry, **amounts, "project_id": project_id}


def _iter_ledger_rows(state: State, ledger: Ledger) -> TableRows:
    yield from (("issuances", row) for row in build_ledger_rows(ledger.entries, ledger.duplicate_hashes))
    for entry in state.entries:
        key_columns = {"superseded": entry["hash"] not in ledger.claims, "entry_hash": entry["hash"]}
        for acceptance in entry["acceptances"]:
            yield (
                "acceptances",
                {**entry, **acceptance, **key_columns, "accepted_by": acceptance["by"] or NOT_GIVEN_TEXT},
            )


def _iter_restatement_rows(view: PortfolioView) -> TableRows:
    """Yield rows for the issuances whose result differs with the current files."""
    for published in view.claimed_periods:
        entry, current = published.issuance, published.restatement
        if entry and current:
            key = _get_entry_key_columns(published.project_id, entry)
            issued_columns = {f"issued_{name}": value for name, value in published.summary["result"].items()}
            yield "restatements", {**key, **issued_columns, **current["result"], "status": current["status"]}
            message = (
                "It is in force as claimed, but its result would now differ. See `restatements` and `kilnledger diff`."
            )
            yield "findings", {**key, **_build_ledger_note(entry, "restated", message)}
    ledger = view.ledger
    for record in ledger.active_entries:
        issued_credits, credits = ledger.get_issued_quantity(record), ledger.compute_current_credits(record)
        if record["kind"] == "record" and credits not in (None, issued_credits):
            key = _get_entry_key_columns(ledger.get_display_project(record), record)
            yield "restatements", {**key, "issued_credits": issued_credits, "credits": credits}
            message = published_view.describe_registry_difference(ledger, record)
            yield "findings", {**key, **_build_ledger_note(record, "registry_differs", message)}


def _build_finding_row(finding: StoredFinding) -> Row:
    return {**finding, "context": encode_context(finding.get("context", {}))}


def _build_ledger_note(entry: LedgerEntry, code: str, message: str) -> Row:
    (note,) = serialize_with_ids([Finding("note", code, message)], entry["first_day"])
    return _build_finding_row(note)


def _get_entry_key_columns(project_id: str, entry: LedgerEntry) -> Row:
    date_columns = {"first_day": entry["first_day"], "last_day": entry["last_day"]}
    return {"project_id": project_id, "year": entry["year"], "revision": entry["revision"], **date_columns}
