"""Public functions that run a portfolio and query its results. Heavy libraries load on first call."""

import dataclasses
import datetime as dt
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kilnledger.pipelines.api.failure_notices import notify_on_failure
from kilnledger.pipelines.config.portfolios import PathLike, Portfolio
from kilnledger.pipelines.credits import published_view
from kilnledger.pipelines.credits.period_states import PortfolioView
from kilnledger.pipelines.credits.published_view import PublishedPeriod
from kilnledger.pipelines.errors import TransientError, UsageError, translate_system_errors
from kilnledger.pipelines.forecast import operator_alerts
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.orchestration import (
    ledger_integrity,
    missing_projects,
    portfolio_tasks,
    project_task,
    publish_task,
    scheduling,
    status_report,
)
from kilnledger.pipelines.orchestration.project_task import ComputedProject
from kilnledger.pipelines.publish import notifications, report_sync
from kilnledger.pipelines.storage.object_store import WAREHOUSE_FILE_NAME, ObjectStore
from kilnledger.pipelines.storage.period_results import PeriodResult, StoredFinding
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.storage.result_summaries import ResultSummary
from kilnledger.pipelines.text import YearOrPeriodEnd, format_truncated_list
from kilnledger.pipelines.workers import PreloadedWorker, WorkerPool
from kilnledger.validation.schemas.results.period_state import StateName

ProgressCallback = Callable[[str], None]


def _ignore_progress(_message: str) -> None:
    return None


@dataclass(frozen=True)
class YearResult:
    """The result of a project-year from the current files. If it is issued, the warehouse shows `issued_credits`."""

    project_id: str
    year: int
    status: str
    reduction_tco2e: float | None
    credits: int | None
    findings: list[StoredFinding]
    """The findings that block or need review."""
    issued_credits: int | None = None
    restated: bool = False
    as_of: str | None = None
    """For a year that has not ended: the last day that its figures include."""
    is_rejected: bool = False
    """Whether the registry rejected every issuance that covers the year."""
    withheld_credits: int | None = None
    state: StateName = "calculated"
    quantity: int | None = None
    """The credits in that `state`: ready after any over-issuance, or claimed, or issued by the registry."""


@dataclass
class RunResult:
    """The outcome of `run` or `publish`."""

    warehouse: Path
    years: list[YearResult] = field(default_factory=list)
    problems: dict[str, list[str]] = field(default_factory=dict)
    """By project, the errors that prevented a result or a report in this run."""
    index: Path | None = None
    withdrawn: list[str] = field(default_factory=list)
    """The projects whose directories no longer exist, and whose results this run removed."""
    ledger_faults: list[str] = field(default_factory=list)
    """The reasons why the ledger fails its audit, if it does."""

    @property
    def ok(self) -> bool:
        """Whether the run had no problem and no blocked year."""
        return not self.problems and all(year.status != "blocked" for year in self.years)

    @property
    def audit_failure(self) -> str | None:
        """`ledger_faults` as one message with the remedy, or None if the ledger passes its audit."""
        if not self.ledger_faults:
            return None
        return ledger_integrity.format_audit_failure(self.ledger_faults)


@notify_on_failure("run")
@translate_system_errors()
def run(
    portfolio: PathLike,
    *,
    years: Collection[int] | None = None,
    projects: Iterable[str] | None = None,
    out: PathLike | None = None,
    reports: bool = True,
    workers: int = 1,
    progress: ProgressCallback = _ignore_progress,
    withdraw_missing: bool = False,
) -> RunResult:
    """Compute, publish, render reports and send notifications."""
    resolved_portfolio = Portfolio.from_path(portfolio, out)
    missing_projects.require_any_project(resolved_portfolio)
    project_ids = resolved_portfolio.list_project_ids(projects)
    store = ObjectStore(resolved_portfolio.output_directory).ensure_initialized()
    sweep = years is None and not projects
    removed_projects = []
    if sweep:
        removed_projects = missing_projects.select_projects_to_remove(
            resolved_portfolio, store, State.load(store), allow_majority=withdraw_missing
        )
    with WorkerPool(workers) as pool, PreloadedWorker() as suite_worker:
        outcomes = portfolio_tasks.compute_projects(
            resolved_portfolio, project_ids, years, pool, progress, suite_worker=suite_worker, reports=reports
        )
        if years and not any(outcome.years or outcome.fault or outcome.problems for outcome in outcomes):
            requested_years = " or ".join(map(str, sorted(years)[:3]))
            raise UsageError(f"No chosen project has {requested_years} in its crediting period.")
        previous_reports = report_sync.list_reports(store)
        state = publish_task.publish_outcomes(
            resolved_portfolio,
            outcomes,
            "run",
            sweep=sweep,
            withdraw_missing=withdraw_missing,
            call_suites=suite_worker.call_function,
        )
        suite_worker.stop_process()
        result = _build_run_result(resolved_portfolio, state, outcomes, removed_projects)
        for project in removed_projects:
            progress(missing_projects.format_removal_notice(project))
        if result.audit_failure:
            progress(result.audit_failure)
        try:
            if reports:
                render_result = report_sync.render_missing_reports(store, pool, progress)
                result.index = render_result.index
                for attempt in render_result.failed_attempts:
                    result.problems.setdefault(attempt.project_id, []).append(str(attempt.failure))
            else:
                removal_message = report_sync.describe_removal(store, previous_reports)
                if removal_message:
                    progress(removal_message)
        finally:
            notify(portfolio, out=out, progress=progress)
    return result


def compute_project(
    portfolio: PathLike, project: str, *, years: Collection[int] | None = None, out: PathLike | None = None
) -> dict[str, Any]:
    """Ingest, calculate and validate `project` into the store. Pass the return value to `publish`."""
    resolved_portfolio = Portfolio.from_path(portfolio, out)
    return dataclasses.asdict(
        project_task.run_project_task(resolved_portfolio, resolved_portfolio.list_project_ids([project])[0], years)
    )


@translate_system_errors()
def publish(
    portfolio: PathLike,
    outcomes: Iterable[Mapping[str, Any]] = (),
    *,
    out: PathLike | None = None,
    cause: str = "publish",
    sweep: bool = False,
    rebuild: bool = False,
    withdraw_missing: bool = False,
) -> RunResult:
    """Allocate credits and replace the warehouse. Without `outcomes`, publish what the store already holds.

    `sweep` removes projects whose directory no longer exists; removing more than half of them requires
    `withdraw_missing`. `rebuild` recreates kilnledger's tables from the store.
    """
    resolved_portfolio = Portfolio.from_path(portfolio, out)
    computed_projects = [ComputedProject(**outcome) for outcome in outcomes]
    previous_state = State.load(ObjectStore(resolved_portfolio.output_directory))
    if not (computed_projects or sweep or previous_state.run):
        raise UsageError(
            f"Nothing has been run into {resolved_portfolio.output_directory}. Run `kilnledger run` first."
        )
    state = publish_task.publish_outcomes(
        resolved_portfolio, computed_projects, cause, sweep=sweep, rebuild=rebuild, withdraw_missing=withdraw_missing
    )
    return _build_run_result(
        resolved_portfolio,
        state,
        computed_projects,
        missing_projects.list_missing_projects(resolved_portfolio, previous_state) if sweep else [],
    )


@translate_system_errors()
def render_reports(
    portfolio: PathLike, *, out: PathLike | None = None, workers: int = 1, progress: ProgressCallback = _ignore_progress
) -> Path:
    """Render every missing or outdated report, and return the path of the index.

    If a report fails, raise after all other reports are written.
    """
    with WorkerPool(workers) as pool:
        render_result = report_sync.render_missing_reports(
            ObjectStore(Portfolio.from_path(portfolio, out).output_directory), pool, progress
        )
    render_result.raise_on_failure()
    return render_result.index


def notify(portfolio: PathLike, *, out: PathLike | None = None, progress: ProgressCallback = _ignore_progress) -> bool:
    """Send new events to the addresses in KILNLEDGER_NOTIFY. On failure, call `progress` and return False."""
    store = ObjectStore(Portfolio.from_path(portfolio, out).output_directory)
    try:
        with translate_system_errors():
            failures = notifications.send_notifications(store, dt.date.today())
    except TransientError as error:
        failures = [f"Notifications are incomplete. {error}"]
    for failure in failures:
        progress(failure)
    return not failures


@translate_system_errors()
def status(
    portfolio: PathLike,
    *,
    as_of: dt.date | None = None,
    projects: Iterable[str] | None = None,
    out: PathLike | None = None,
    workers: int = 1,
    progress: ProgressCallback = _ignore_progress,
) -> list[dict[str, Any]]:
    """Return each project's year-to-date figures, up to `as_of` or its latest data. Write nothing."""
    resolved_portfolio = Portfolio.from_path(portfolio, out)
    missing_projects.require_any_project(resolved_portfolio)
    with WorkerPool(workers) as pool:
        return status_report.build_status_rows(
            resolved_portfolio, sorted(resolved_portfolio.list_project_ids(projects)), as_of, pool, progress
        )


@translate_system_errors()
def blocked(portfolio: PathLike, *, out: PathLike | None = None) -> dict[str, list[str]]:
    """Return, for each existing project, the findings that block its published years, from any run."""
    resolved_portfolio = Portfolio.from_path(portfolio, out)
    reasons = operator_alerts.collect_blocking_messages(State.load(ObjectStore(resolved_portfolio.output_directory)))
    return {project: reasons[project] for project in resolved_portfolio.list_project_ids() if project in reasons}


@translate_system_errors()
def report_link(
    portfolio: PathLike,
    project: str | None = None,
    *,
    years: Collection[int] | None = None,
    out: PathLike | None = None,
) -> str:
    """Return the URL of the index, or of the report of the first blocked (or else latest) year of `project`.

    `years` limits the choice, and need not be published yet.
    """
    return report_sync.get_report_url(ObjectStore(Portfolio.from_path(portfolio, out).output_directory), project, years)


@translate_system_errors()
def due(
    portfolio: PathLike, on: dt.date, *, years: Collection[int] | None = None, projects: Iterable[str] | None = None
) -> dict[str, list[int]]:
    """Return the years that a yearly run should calculate, by project.

    These are `years` if set, or else the latest year and any later period that has ended by `on`.
    """
    resolved_portfolio = Portfolio.from_path(portfolio)
    missing_projects.require_any_project(resolved_portfolio)
    return scheduling.select_due_years(resolved_portfolio, resolved_portfolio.list_project_ids(projects), on, years)


@translate_system_errors()
def outdated(portfolio: PathLike, on: dt.date, *, out: PathLike | None = None) -> tuple[list[str], bool]:
    """Return the projects whose published years no longer match their files, and whether any work is pending."""
    return scheduling.find_outdated_projects(Portfolio.from_path(portfolio, out), on)


def refresh_project(portfolio: PathLike, project: str, on: dt.date, *, out: PathLike | None = None) -> dict[str, Any]:
    """Run `compute_project` for the published years, and for the years with data that had begun by `on`."""
    return dataclasses.asdict(scheduling.refresh_project_years(Portfolio.from_path(portfolio, out), project, on))


@translate_system_errors()
def result(portfolio: PathLike, project: str, year: YearOrPeriodEnd, *, out: PathLike | None = None) -> PeriodResult:
    """Return the published result of a year, or of the period that ends on a date, with every derivation.

    An issued result is returned as it was issued.
    """
    resolved_portfolio = Portfolio.from_path(portfolio, out)
    store = ObjectStore(resolved_portfolio.output_directory)
    state = State.load(store)
    published = published_view.find_published_period(state, project, year)
    if published is None:
        resolved_portfolio.list_project_ids([project])
        period_ends = format_truncated_list(state.periods.get(project, ()), max_items=12)
        message = f"{project} {year} has not been run into {store.output_directory}. Run `kilnledger run` first."
        if period_ends and not isinstance(year, int):
            message += f" Its published periods end on {period_ends}."
        raise UsageError(message)
    return published_view.load_published_result(store, published)


@translate_system_errors()
def prune(portfolio: PathLike, *, out: PathLike | None = None, dry_run: bool = False) -> tuple[int, int]:
    """Delete unreferenced files from the store, and return the file count and the byte count."""
    from kilnledger.pipelines.orchestration import garbage_collection

    return garbage_collection.prune_store(Portfolio.from_path(portfolio, out), dry_run=dry_run)


def _get_issued_credits(ledger: Ledger, year: PublishedPeriod) -> float | None:
    if year.issuance:
        return year.summary["result"]["credits"]
    if year.is_issued and not year.snapshots:
        return sum(published_view.get_issued_share(ledger, subperiod) or 0 for subperiod in year.subperiods)
    return None


def _build_run_result(
    portfolio: Portfolio, state: State, outcomes: list[ComputedProject], removed_projects: list[str]
) -> RunResult:
    computed_years = {(outcome.project_id, int(year)) for outcome in outcomes for year in outcome.years}
    result = RunResult(
        portfolio.output_directory / WAREHOUSE_FILE_NAME,
        withdrawn=removed_projects,
        ledger_faults=state.ledger_check["faults"],
    )
    view = PortfolioView.from_state(state)
    for year in view.years:
        if year.current and (year.project_id, year.year) in computed_years:
            result.years.append(_build_year_result(view, year, year.current))
    for outcome in sorted(outcomes, key=lambda outcome: outcome.project_id):
        blocking_messages = [finding["message"] for finding in outcome.problems if finding["severity"] == "block"]
        if outcome.fault:
            result.problems[outcome.project_id] = [outcome.fault]
        elif blocking_messages:
            result.problems[outcome.project_id] = blocking_messages
    return result


def _build_year_result(view: PortfolioView, year: PublishedPeriod, current: ResultSummary) -> YearResult:
    state = view.derive_state(year)
    return YearResult(
        project_id=year.project_id,
        year=year.year,
        status=current["status"],
        reduction_tco2e=current["result"]["reduction_tco2e"],
        credits=_to_integer(current["result"]["credits"]),
        findings=current["attention"],
        issued_credits=_to_integer(_get_issued_credits(view.ledger, year)),
        restated=state["name"] == "restated" or bool(year.restatement),
        as_of=current["as_of"],
        is_rejected=state["name"] == "rejected",
        withheld_credits=_to_integer(current["result"]["withheld_credits"]),
        state=state["name"],
        quantity=state["quantity"],
    )


def _to_integer(value: float | None) -> int | None:
    if value is None:
        return None
    return int(value)
