"""Selection of the projects and years that a scheduled run should compute."""

import datetime as dt
from collections.abc import Collection

from kilnledger.pipelines.config import file_inventory
from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.errors import translate_system_errors
from kilnledger.pipelines.orchestration import missing_projects, project_task
from kilnledger.pipelines.orchestration.project_task import ComputedProject
from kilnledger.pipelines.publish import report_sync
from kilnledger.pipelines.storage.object_store import WAREHOUSE_FILE_NAME, ObjectStore
from kilnledger.pipelines.storage.published_state import State


def select_due_years(
    portfolio: Portfolio, projects: list[str], run_date: dt.date, years: Collection[int] | None
) -> dict[str, list[int]]:
    """Return the years to calculate by project: `years`, or else the latest ended year and any later ended period."""
    by_project = {}
    for project_id in projects:
        calendar = _load_calendar(portfolio, project_id)
        candidate_years = set(years or [calendar.get_last_completed_year(run_date) if calendar else run_date.year - 1])
        if calendar and calendar.period_ends is not None and not years:
            ended_years = (
                calendar.get_project_year(period.end) for period in calendar.periods if period.end < run_date
            )
            candidate_years |= {year for year in ended_years if year > calendar.get_last_completed_year(run_date)}
        by_project[project_id] = [
            year for year in sorted(candidate_years) if calendar is None or year in calendar.years
        ]
    return {project_id: due_years for project_id, due_years in by_project.items() if due_years}


def find_outdated_projects(portfolio: Portfolio, run_date: dt.date) -> tuple[list[str], bool]:
    """Return the projects whose published results are outdated, and whether any work is pending."""
    store = ObjectStore(portfolio.output_directory).ensure_initialized()
    state, projects = State.load(store), portfolio.list_project_ids()
    removed_projects = missing_projects.select_projects_to_remove(portfolio, store, state)
    changed = [
        project_id for project_id in projects if not _is_project_current(portfolio, store, state, project_id, run_date)
    ]
    has_stale_outputs = bool(state.run) and not (
        report_sync.are_reports_current(store, state) and (store.output_directory / WAREHOUSE_FILE_NAME).exists()
    )
    return changed, bool(changed or removed_projects or has_stale_outputs)


@translate_system_errors()
def refresh_project_years(portfolio: Portfolio, project_id: str, run_date: dt.date) -> ComputedProject:
    """Compute the project's published years, and its years with data that had begun by `run_date`."""
    default_outcome = project_task.run_project_task(portfolio, project_id, None)
    years = _select_refresh_years(
        portfolio, State.load(ObjectStore(portfolio.output_directory)), project_id, default_outcome.years, run_date
    )
    return project_task.run_project_task(portfolio, project_id, years)


def _is_project_current(
    portfolio: Portfolio, store: ObjectStore, state: State, project_id: str, run_date: dt.date
) -> bool:
    _, fingerprint = project_task.scan_project_inputs(portfolio, store, project_id)
    heads = state.heads.get(project_id, {})
    calculation = project_task.read_cached_calculation(store, project_id, fingerprint)
    if any(head["fingerprint"] != fingerprint for head in heads.values()) or not (calculation or heads):
        return False
    if not calculation:
        # Either the project cannot be loaded, or a subperiod has ended since it was calculated.
        return not store.read_cache(project_id, f"computed/{fingerprint}")
    if any(head["computed"] != calculation["years"].get(year, [head["computed"]])[0] for year, head in heads.items()):
        return False
    published_year_to_date = None
    if project_id in state.years_so_far:
        published_year_to_date = state.years_so_far[project_id]["source"]
    if calculation.get("year_so_far") != published_year_to_date:
        return False
    unpublished = [str(year) for year in calculation["natural"] if str(year) not in heads]
    return not unpublished or _select_refresh_years(portfolio, state, project_id, unpublished, run_date) <= set(
        map(int, heads)
    )


def _select_refresh_years(
    portfolio: Portfolio, state: State, project_id: str, default_years: Collection[str], run_date: dt.date
) -> set[int]:
    """Return the published years and the started years with data, so that each period is published as it ends."""
    calendar = _load_calendar(portfolio, project_id)
    started_years = {
        year for year in map(int, default_years) if calendar is None or calendar.get_year_range(year).start < run_date
    }
    return started_years | set(map(int, state.heads.get(project_id, ())))


def _load_calendar(portfolio: Portfolio, project_id: str) -> Calendar | None:
    from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME, load_project
    from kilnledger.pipelines.config.toml_document import ConfigError

    try:
        return load_project(
            project_id,
            file_inventory.list_input_files(
                portfolio.get_project_directory(project_id), entry_names=(PROJECT_FILE_NAME,)
            ),
        ).calendar
    except ConfigError:
        return None
