"""Synchronization of OUT/reports with the state: missing reports are rendered and outdated ones removed."""

import contextlib
import datetime as dt
import importlib
import itertools
import json
import os
import re
import shutil
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import quote

from kilnledger.pipelines.credits import published_view
from kilnledger.pipelines.credits.period_states import PortfolioView
from kilnledger.pipelines.credits.published_view import PublishedPeriod
from kilnledger.pipelines.errors import KilnledgerError, TransientError, report_internal_error, translate_system_errors
from kilnledger.pipelines.forecast import operator_alerts
from kilnledger.pipelines.ledger.acceptances import find_acceptance
from kilnledger.pipelines.progress import ProgressMessage, log_duration
from kilnledger.pipelines.publish import dashboard_data
from kilnledger.pipelines.storage import code_fingerprints
from kilnledger.pipelines.storage.object_store import TEMPORARY_PREFIX, ObjectStore, hash_json, write_file_atomically
from kilnledger.pipelines.storage.period_results import PeriodResult
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.text import format_truncated_list
from kilnledger.pipelines.warehouse.ledger_export import format_ledger_csv, summarize_issuance
from kilnledger.pipelines.workers import WorkerPool
from kilnledger.validation.schemas.results.period_state import PeriodState

STAMP_FILE_NAME = ".rendered"
RENDER_BATCH_SIZE = 5
"""Reports per batch. Batching is faster, but larger batches would leave a worker idle at the end."""
MIN_BATCHES_PER_WORKER = 4
"""Fewer batches finish before a new process has imported its libraries."""
RESTATEMENT_DIRECTORY = "restatement"
_GENERATED_FILE_PATTERN = re.compile(
    rf"report\.(html|pdf)|calculation\.xlsx|result\.json|study-.*\.(html|pdf)|{re.escape(TEMPORARY_PREFIX)}.*"
)
_PORTFOLIO_FILES = ("index.html", "validation.html", "validation.json", "issuances.csv")
_INCOMPLETE_MARKER = "some reports are missing"

ReportId = tuple[str, str]
"""A project id, and a year or a period's last day."""
FileContents = Mapping[str, bytes]


@dataclass(frozen=True)
class ReportPlan:
    """What one report is rendered from."""

    published: PublishedPeriod
    state: PeriodState

    @property
    def report_id(self) -> ReportId:
        """The project and the key."""
        return self.published.project_id, self.published.key

    @property
    def cache_key(self) -> str:
        """The hash of all inputs. Results are content-addressed, so an unchanged year keeps its key."""
        published = self.published
        ledger_inputs = [published.issuance, published.restatement, _build_report_context(self)]
        return hash_json([code_fingerprints.get_rendering_fingerprint(), published.summary["record"], *ledger_inputs])

    def get_directory(self, store: ObjectStore) -> Path:
        """Return the directory of the report's files."""
        return store.output_directory.joinpath("reports", *self.report_id)

    def is_rendered(self, store: ObjectStore) -> bool:
        """Return whether the files on disk are complete and current."""
        return _has_stamp(self.get_directory(store), self.cache_key)


@dataclass(frozen=True)
class RenderAttempt:
    """The outcome of rendering one report."""

    project_id: str
    key: str
    failure: str | None = None
    is_transient: bool = False
    """Whether the failure comes from the environment, so that a retry may succeed."""


@dataclass(frozen=True)
class RenderResult:
    """The path of the index, and the reports that failed."""

    index: Path
    failed_attempts: Sequence[RenderAttempt]

    def raise_on_failure(self) -> None:
        """Raise an error that lists the failed reports, if there are any."""
        if self.failed_attempts:
            error_type = (
                TransientError if all(attempt.is_transient for attempt in self.failed_attempts) else KilnledgerError
            )
            details = "".join(f"\n  {attempt.project_id}: {attempt.failure}" for attempt in self.failed_attempts[:10])
            raise error_type(f"The index and the other reports are written, but not these:{details}")


def render_missing_reports(store: ObjectStore, workers: WorkerPool, progress: Callable[[str], None]) -> RenderResult:
    """Render every missing or outdated report, and the index. One failure stops neither the others nor the index."""
    with store.acquire_lock():
        state = State.load(store)
        remove_stale_reports(store, state)
        missing = [plan for plan in _list_report_plans(state) if not plan.is_rendered(store)]
        calls = [
            (store.output_directory, batch) for batch in itertools.batched(missing, RENDER_BATCH_SIZE, strict=False)
        ]
        attempts_by_batch = workers.map_with_parent(_try_render_batch, calls, MIN_BATCHES_PER_WORKER)
        failed = []
        for number, attempt in enumerate(itertools.chain.from_iterable(attempts_by_batch), 1):
            subject = f"report for {attempt.project_id} {attempt.key}"
            progress(ProgressMessage("Writing reports", number, len(missing), subject))
            if attempt.failure:
                failed.append(attempt)
        if failed or not are_reports_current(store, state):
            _write_index(store, state, is_complete=not failed)
    return RenderResult(store.output_directory / "reports/index.html", failed)


def render_selected_reports(
    store: ObjectStore, state: State, requested: Mapping[ReportId, FileContents | None]
) -> None:
    """Render the `requested` reports and the index. The caller must hold the store's lock.

    A value of `requested` holds the files of the report's pack, if they are already rendered.
    """
    plans, failed = _list_report_plans(state), []
    for plan in plans:
        if plan.report_id not in requested or plan.is_rendered(store):
            continue
        pack_files = requested[plan.report_id]
        if pack_files and json.loads(pack_files["result.json"]).get("state") == plan.state:
            _write_report(store, plan, pack_files)
        else:
            failed += [attempt for attempt in _try_render_batch(store.output_directory, [plan]) if attempt.failure]
    if not are_reports_current(store, state):
        _write_index(store, state, is_complete=all(plan.is_rendered(store) for plan in plans))
    RenderResult(store.output_directory / "reports/index.html", failed).raise_on_failure()


def _list_report_plans(state: State) -> list[ReportPlan]:
    view = PortfolioView.from_state(state)
    return [ReportPlan(published, view.derive_state(published)) for published in (*view.years, *view.periods)]


def list_rendered_reports(store: ObjectStore, project_id: str) -> list[ReportId]:
    """Return the reports of `project_id` that exist on disk, whether or not they are outdated."""
    return [
        (project_id, stamp.parent.name)
        for stamp in (store.output_directory / "reports" / project_id).glob(f"*/{STAMP_FILE_NAME}")
    ]


def list_reports(store: ObjectStore) -> list[str]:
    """Return a label for the dashboard and for each report that is on disk, whether or not it is outdated."""
    root = store.output_directory / "reports"
    labels = sorted(" ".join(stamp.parent.relative_to(root).parts) for stamp in root.glob(f"*/*/{STAMP_FILE_NAME}"))
    if (root / STAMP_FILE_NAME).exists():
        labels.insert(0, "the dashboard")
    return labels


def describe_removal(store: ObjectStore, previous_labels: Sequence[str]) -> str | None:
    """Return a message that names the reports in `previous_labels` that are no longer on disk, if there are any."""
    remaining_labels = set(list_reports(store))
    removed_labels = [label for label in previous_labels if label not in remaining_labels]
    if not removed_labels:
        return None
    return (
        f"Removed from {store.output_directory / 'reports'}, because this run outdated them and rendered no reports: "
        f"{format_truncated_list(removed_labels, max_items=10)}. Run `kilnledger publish` to render them again."
    )


def preload_renderers() -> None:
    """Import the rendering libraries ahead of their first use."""
    importlib.import_module("kilnledger.pipelines.publish.report_rendering")


def get_report_url(store: ObjectStore, project_id: str | None = None, years: Collection[int] | None = None) -> str:
    """Return the URL of the index, or of the first blocked (or else latest) of `years` of `project_id`.

    `years` defaults to the project's published years.
    """
    root = os.environ.get("KILNLEDGER_REPORTS_URL", "").rstrip("/") or (store.output_directory / "reports").as_uri()
    if project_id:
        heads = State.load(store).heads.get(project_id, {})
        candidates = sorted(map(str, years or heads))
        blocked_years = [year for year in candidates if year in heads and heads[year]["summary"]["status"] == "blocked"]
        for year in blocked_years or reversed(candidates):
            return f"{root}/{quote(project_id, safe='')}/{year}/report.html"
    return f"{root}/index.html"


def are_reports_current(store: ObjectStore, state: State) -> bool:
    """Return whether all reports match `state`. The index is written last, so its stamp decides."""
    return _has_stamp(store.output_directory / "reports", _compute_portfolio_key(state))


def remove_stale_reports(store: ObjectStore, state: State) -> None:
    """Delete the reports and portfolio pages whose stamps do not match `state`."""
    root, portfolio_key = store.output_directory / "reports", _compute_portfolio_key(state)
    if not (_has_stamp(root, portfolio_key) or _has_stamp(root, portfolio_key + _INCOMPLETE_MARKER)):
        paths = [root / name for name in (STAMP_FILE_NAME, *_PORTFOLIO_FILES)]
        for path in (*paths, *root.glob("expectations/*.json")):
            path.unlink(missing_ok=True)
    cache_keys = {plan.get_directory(store): plan.cache_key for plan in _list_report_plans(state)}
    for directory in list(root.glob("*/[0-9][0-9][0-9][0-9]*")):
        if directory.is_dir() and not _has_stamp(directory, cache_keys.get(directory)):
            _remove_report(directory)


def _remove_report(directory: Path) -> None:
    """Delete the generated files in `directory`, keeping any that a user added."""
    (directory / STAMP_FILE_NAME).unlink(missing_ok=True)
    for parent in (directory / RESTATEMENT_DIRECTORY, directory):
        shutil.rmtree(parent / "evidence", ignore_errors=True)
        for path in list(parent.glob("*")):
            if _GENERATED_FILE_PATTERN.fullmatch(path.name) and path.is_file():
                path.unlink()
    for candidate in (directory / RESTATEMENT_DIRECTORY, directory, directory.parent):
        with contextlib.suppress(OSError):
            candidate.rmdir()


def _collect_subperiod_issuances(year: PublishedPeriod) -> dict[str | None, dict[str, object]]:
    """Return the issuance of each issued subperiod by its first day, for a year that is issued by periods."""
    issuances: dict[str | None, dict[str, object]] = {}
    for subperiod in year.subperiods:
        entry = subperiod.issuance
        if entry and not year.issuance:
            reference = {"key": entry["key"], "revision": entry["revision"], "issued_on": entry["issued_on"]}
            issuances[subperiod.summary["first_day"]] = reference
    return issuances


def _write_report(store: ObjectStore, plan: ReportPlan, files: FileContents) -> None:
    """Write `files` to the report's directory, with a link from each page back to the dashboard."""
    from kilnledger.reports.typesetting import add_dashboard_link

    linked_files = dict(files)
    for name, content in files.items():
        path = PurePosixPath(name)
        if path.suffix == ".html" and _GENERATED_FILE_PATTERN.fullmatch(name.removeprefix(f"{RESTATEMENT_DIRECTORY}/")):
            linked_files[name] = add_dashboard_link(content, plan.published.project_id, depth=len(path.parts) + 1)
    _write_stamped_files(plan.get_directory(store), linked_files, plan.cache_key)


def _compute_portfolio_key(state: State) -> str:
    """Hash the inputs of the index.

    It shows dates rather than ages, so a new day changes it only if an alert is due.
    """
    return hash_json(
        [
            code_fingerprints.get_rendering_fingerprint(),
            state.content_hash,
            list(operator_alerts.iter_date_alerts(state, dt.date.today())),
        ]
    )


def _has_stamp(directory: Path, key: str | None) -> bool:
    try:
        stamp = json.loads((directory / STAMP_FILE_NAME).read_bytes())
        sizes = ((directory / name).stat().st_size == size for name, size in stamp["files"].items())
        return stamp["key"] == key and all(sizes)
    except OSError, ValueError:
        return False


def _write_stamped_files(directory: Path, files: FileContents, key: str) -> None:
    for name, content in files.items():
        write_file_atomically(directory / name, content)
    write_file_atomically(
        directory / STAMP_FILE_NAME,
        json.dumps({"key": key, "files": {name: len(file_content) for name, file_content in files.items()}}).encode(),
    )


def _try_render_batch(output_directory: Path, batch: Sequence[ReportPlan]) -> list[RenderAttempt]:
    names = ", ".join(" ".join(plan.report_id) for plan in batch)
    try:
        with translate_system_errors(), log_duration(f"The reports for {names}"):
            _render_batch(ObjectStore(output_directory), batch)
    except Exception as error:
        if len(batch) > 1:
            return [attempt for plan in batch for attempt in _try_render_batch(output_directory, [plan])]
        reason = str(error)
        if not isinstance(error, KilnledgerError):
            reason = report_internal_error(error)
        project_id, key = batch[0].report_id
        failure = f"The report for {key} could not be written. {reason}"
        return [RenderAttempt(project_id, key, failure, is_transient=isinstance(error, TransientError))]
    return [RenderAttempt(*plan.report_id) for plan in batch]


def _render_batch(store: ObjectStore, batch: Sequence[ReportPlan]) -> None:
    from kilnledger.pipelines.publish.report_rendering import RenderRequest, render_result_batch, render_result_files

    requests = [
        RenderRequest(
            published_view.load_published_result(store, plan.published),
            _make_storage_lookup(plan.published),
            _build_report_context(plan),
        )
        for plan in batch
    ]
    for plan, files in zip(batch, render_result_batch(store, requests), strict=True):
        published = plan.published
        if published.restatement and published.issuance:
            state = plan.state.copy()
            state["parts"] = [state["name"] for _ in published.restatement["parts"]]
            restatement = render_result_files(
                store,
                lambda subperiod: subperiod["project_id"],
                store.get_json(published.project_id, published.restatement["record"]),
                key=published.key,
                state=state,
                restates={**summarize_issuance(published.issuance), **published.summary["result"]},
            )
            files |= {f"{RESTATEMENT_DIRECTORY}/{name}": content for name, content in restatement.items()}
        _write_report(store, plan, files)


def _make_storage_lookup(published: PublishedPeriod) -> Callable[[PeriodResult], str]:
    project_by_first_day = {
        subperiod.summary["first_day"]: subperiod.storage_project_id for subperiod in published.subperiods
    }
    return lambda subperiod: project_by_first_day[subperiod["period_start"]]


def _build_report_context(plan: ReportPlan) -> dict[str, Any]:
    """Return the keys that a report shows in addition to its result."""
    published = plan.published
    context: dict[str, Any] = {"key": published.key, "state": plan.state}
    if published.issuance:
        context["issuance"] = summarize_issuance(published.issuance)
    elif published.prior_issuances:
        context["earlier"] = published.prior_issuances
    subperiod_issuances = _collect_subperiod_issuances(published)
    if subperiod_issuances:
        context["part_issuances"] = subperiod_issuances
    current = published.restatement
    if current:
        context["restatement"] = {"status": current["status"], **current["result"]}
        for finding in current["attention"]:
            is_accepted = any(find_acceptance(entry, finding) for entry in published.issuances)
            if not (is_accepted or finding.get("resolution")):
                context["restatement"].setdefault("new_finding", finding["message"])
    return context


def _write_index(store: ObjectStore, state: State, *, is_complete: bool) -> None:
    from kilnledger.reports import portfolio_pages

    validation_path = store.root / "validation.json"
    validation: dict[str, Any] = {"results": [], "rows": []}
    if validation_path.exists():
        validation = store.read_versioned_json(validation_path)
    run_log, run_finished_at = next(state.iter_latest_run_logs(store), None), None
    if run_log:
        run_finished_at = dt.datetime.fromisoformat(run_log["finished_at"])
    dashboard = dashboard_data.build_dashboard(state, dt.date.today(), run_finished_at)
    pages = portfolio_pages.render_portfolio_pages(dashboard, validation)
    pages["issuances.csv"] = format_ledger_csv(state.entries, state.ledger_check["duplicates"]).encode(errors="replace")
    key = _compute_portfolio_key(state)
    if not is_complete:
        key += _INCOMPLETE_MARKER
    _write_stamped_files(store.output_directory / "reports", pages, key)
