"""The data of the `status` command. Projects run in an overlay store, so it is current and publishes nothing."""

import dataclasses
import datetime as dt
from collections.abc import Callable, Sequence
from typing import Any

from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.credits.period_states import PortfolioView
from kilnledger.pipelines.errors import UsageError
from kilnledger.pipelines.forecast import operator_alerts
from kilnledger.pipelines.orchestration import ledger_integrity, portfolio_tasks, project_task, publish_task
from kilnledger.pipelines.orchestration.project_task import ComputedProject
from kilnledger.pipelines.progress import ProgressMessage
from kilnledger.pipelines.storage import overlay
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.storage.year_to_date_schema import NO_FIGURES, YearToDate
from kilnledger.pipelines.workers import WorkerPool


def build_status_rows(
    portfolio: Portfolio,
    projects: Sequence[str],
    as_of: dt.date | None,
    pool: WorkerPool,
    progress: Callable[[str], None],
) -> list[dict[str, Any]]:
    """Return one row per project, as `status --json` prints it."""
    # A plant's local date may be one day ahead of the host's.
    if as_of and (as_of - dt.date.today()).days > 1:
        raise UsageError(f"{as_of} has not come yet, and its days would count as gaps. Give an earlier day, or none.")
    previous_state = State.load(ObjectStore(portfolio.output_directory))
    audit = ledger_integrity.audit_ledger(portfolio, previous_state, verify_digests=False)
    if audit.faults:
        progress(ledger_integrity.format_audit_failure(audit.faults))

    def forward_progress_counts(text: str) -> None:
        if isinstance(text, ProgressMessage):
            progress(text)

    with overlay.open_overlay_store(ObjectStore(portfolio.output_directory)) as store:
        overlay_portfolio = dataclasses.replace(portfolio, output_directory=store.output_directory)
        outcomes = portfolio_tasks.compute_projects(overlay_portfolio, projects, None, pool, forward_progress_counts)
        if as_of:
            outcomes = list(
                pool.map_unordered(_recompute_as_of, [(overlay_portfolio, outcome, as_of) for outcome in outcomes])
            )
        state = publish_task.commit_results(
            overlay_portfolio, previous_state, audit, outcomes, "status", call_suites=None
        )
    blocking_messages = operator_alerts.collect_blocking_messages(state)
    errors = {
        blocked_project_id: reasons[0]
        for blocked_project_id, reasons in blocking_messages.items()
        if blocked_project_id in state.problems or blocked_project_id not in state.years_so_far
    }
    errors |= {outcome.project_id: outcome.fault for outcome in outcomes if outcome.fault}
    reference_day, view, rows = as_of or dt.date.today(), PortfolioView.from_state(state), []
    for project_id in projects:
        if project_id in errors:
            row = _build_blocked_row(errors[project_id])
        else:
            row = _build_status_row(state.years_so_far[project_id], reference_day)
        rows.append({"project_id": project_id, **row, **_describe_credits(view, project_id, reference_day)})
    return rows


def _recompute_as_of(portfolio: Portfolio, outcome: ComputedProject, as_of: dt.date) -> ComputedProject:
    from kilnledger.pipelines.config.project_loader import load_project
    from kilnledger.pipelines.emissions import project_inputs
    from kilnledger.pipelines.forecast import cutoff

    if not outcome.year_so_far:
        return outcome
    store, project_id = ObjectStore(portfolio.output_directory), outcome.project_id
    files, _ = project_task.scan_project_inputs(portfolio, store, project_id)
    year_to_date = cutoff.calculate_year_to_date(
        project_inputs.ingest_project(load_project(project_id, files), files, store), as_of
    )
    return dataclasses.replace(outcome, year_so_far=store.put_json(project_id, year_to_date))


def _build_blocked_row(reason: str | None) -> dict[str, Any]:
    null_fields = dict.fromkeys(("name", "year", "as_of"))
    return {**null_fields, **NO_FIGURES, "blocked": True, "reason": reason, "datasets": [], "calibrations_due": []}


def _build_status_row(year_to_date: YearToDate, reference_day: dt.date) -> dict[str, Any]:
    stale_datasets = operator_alerts.find_stale_datasets(year_to_date, reference_day)
    return {
        "name": year_to_date["about"]["name"],
        "year": year_to_date["year"],
        "as_of": year_to_date["as_of"],
        **NO_FIGURES,
        **year_to_date["figures"],
        "blocked": year_to_date["blocked"],
        "reason": year_to_date["reason"],
        "datasets": [
            {
                "dataset": name,
                "last_day": last_day,
                "days_old": max((reference_day - dt.date.fromisoformat(last_day)).days, 0),
                "stale": name in stale_datasets,
            }
            for name, last_day in year_to_date["latest"].items()
        ],
        "calibrations_due": [
            {
                **calibration,
                "instrument": operator_alerts.describe_instrument(calibration),
                "overdue": calibration["due"] < str(reference_day),
            }
            for calibration in operator_alerts.find_due_calibrations(year_to_date, reference_day)
        ],
    }


def _describe_credits(view: PortfolioView, project_id: str, reference_day: dt.date) -> dict[str, Any]:
    """Return the project's balance, and the state of each year or period that had ended by `reference_day`."""
    periods = []
    for published in view.units_by_project[project_id]:
        summary, state = published.summary, view.derive_state(published)
        if str(summary["last_day"] or "") <= str(reference_day):
            periods.append(
                {
                    "key": published.key,
                    "first_day": summary["first_day"],
                    "last_day": summary["last_day"],
                    "credits": summary["result"]["credits"],
                    "withheld_credits": summary["result"]["withheld_credits"],
                    "status": summary["status"],
                    "state": state["name"],
                    "quantity": state["quantity"],
                }
            )
    issuable_keys = {
        issuable.published.key for issuable in view.issuable_periods if issuable.published.project_id == project_id
    }
    balance = view.ledger.compute_balance(project_id)
    return {
        "periods": periods,
        "ready_to_issue": [period for period in periods if period["key"] in issuable_keys],
        "owed": balance.owed,
        "at_risk": balance.at_risk,
        "claimable": balance.claimable,
    }
