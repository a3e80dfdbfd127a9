"""The project tasks of one run: unchanged projects are reused and the rest computed, while later stages preload."""

import importlib
import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.orchestration import project_task
from kilnledger.pipelines.orchestration.project_task import ComputedProject
from kilnledger.pipelines.progress import ProgressMessage
from kilnledger.pipelines.publish import report_sync
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.workers import PreloadedWorker, WorkerPool, count_available_cpus
from kilnledger.validation import builtin_suites


def compute_projects(
    portfolio: Portfolio,
    projects: Sequence[str],
    years: Collection[int] | None,
    pool: WorkerPool,
    progress: Callable[[str], None],
    *,
    suite_worker: PreloadedWorker | None = None,
    reports: bool = False,
) -> list[ComputedProject]:
    """Return the outcome of each of `projects`, computing in `pool` those that are not cached.

    A caller that will publish passes its `suite_worker`.
    """
    store = ObjectStore(portfolio.output_directory)

    def is_cached(project_id: str) -> bool:
        # A new project is fingerprinted by its worker, so that its files are read from disk only once.
        if not (store.get_project_directory(project_id) / "computed").exists():
            return False
        return bool(
            project_task.read_cached_calculation(
                store, project_id, project_task.scan_project_inputs(portfolio, store, project_id)[1]
            )
        )

    def iter_computed_outcomes(project_ids: Sequence[str]) -> Iterator[ComputedProject]:
        calls = [(portfolio, project_id, years) for project_id in project_ids]
        # Great Expectations loads in a process that would be idle: another for one project, and this one for several.
        if suite_worker and len(calls) == 1 and pool.max_workers > 1:
            suite_worker.start_preloading(builtin_suites.preload_suites)
            # A change to one year changes a chart in every later report, and a worker can take some of those.
            if reports and len(State.load(store).heads.get(project_ids[0], ())) > report_sync.RENDER_BATCH_SIZE:
                pool.warm_up_workers(report_sync.preload_renderers)
        preload = None
        if suite_worker:
            preload = partial(_preload_publish_stage, pool, reports)
        for number, outcome in enumerate(pool.map_unordered(project_task.try_run_project_task, calls, preload), 1):
            for notice in outcome.notices:
                progress(notice)
            progress(ProgressMessage("Calculating projects", number, len(calls), outcome.project_id))
            yield outcome

    with ThreadPoolExecutor(count_available_cpus()) as threads:
        cached_projects = list(itertools.compress(projects, threads.map(is_cached, projects)))
        if cached_projects:
            progress(f"{len(cached_projects)} of {len(projects)} projects unchanged")
        # The stored objects of cached projects are verified while the other projects are computed.
        reused = threads.map(
            lambda project_id: project_task.load_cached_outcome(portfolio, project_id, years), cached_projects
        )
        computed_outcomes = list(
            iter_computed_outcomes([project_id for project_id in projects if project_id not in cached_projects])
        )
        cached_outcomes = dict(zip(cached_projects, reused, strict=True))
    return [
        *computed_outcomes,
        *filter(None, cached_outcomes.values()),
        *iter_computed_outcomes(
            [cached_project_id for cached_project_id, outcome in cached_outcomes.items() if not outcome]
        ),
    ]


def _preload_publish_stage(pool: WorkerPool, reports: bool) -> None:
    if reports:
        pool.warm_up_workers(report_sync.preload_renderers)
    for module in ("credits.credit_allocation", "warehouse.table_loader"):
        importlib.import_module(f"kilnledger.pipelines.{module}")
    builtin_suites.preload_suites()
