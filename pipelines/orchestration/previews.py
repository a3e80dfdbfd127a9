"""Calculation and credit allocation in a temporary store, for commands that must write nothing."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.credits import credit_allocation
from kilnledger.pipelines.orchestration import project_task
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.period_results import PeriodResult, StoredFinding
from kilnledger.validation.schemas.results.source_files import FileRecord


@dataclass
class Preview:
    """The files, problems and results of one project, as `check` returns them."""

    project_id: str
    files: list[FileRecord]
    problems: list[StoredFinding]
    years: dict[int, PeriodResult] = field(default_factory=dict)
    periods: dict[str, PeriodResult] = field(default_factory=dict)
    """The results by last day, if the project sets `period_ends`."""


def scan_portfolio_files(
    portfolio: Portfolio, store: ObjectStore, projects: Iterable[str] | None
) -> dict[str, list[InputFile]]:
    """Return the input files of each project. A file that is unchanged since a run hashed it is not opened."""
    return {
        project_id: project_task.scan_project_inputs(portfolio, store, project_id)[0]
        for project_id in sorted(portfolio.list_project_ids(projects))
    }


def preview_projects(
    store: ObjectStore,
    projects: Mapping[str, Sequence[InputFile]],
    years: Collection[int] | None = None,
) -> list[Preview]:
    """Calculate `projects` in `store`, allocate their credits, and return a preview of each."""
    preview_by_project, year_results = {}, []
    requested_years: set[tuple[str, int]] = set()
    for project_id, files in projects.items():
        calculation = project_task.load_or_calculate(project_id, files, store, years or ())
        outcome = project_task.build_project_outcome(project_id, "", calculation, years)
        # The other years take part in the allocation, because they may leave a deficit.
        names = outcome.years | outcome.other_years
        year_results += [store.get_json(project_id, names[year]) for year in sorted(names)]
        requested_years.update((project_id, int(year)) for year in outcome.years)
        preview_by_project[project_id] = Preview(project_id, calculation["files"], outcome.problems)
    allocation = credit_allocation.allocate_credits(year_results, store)
    for year in allocation.years:
        if (year["project_id"], year["year"]) in requested_years:
            preview_by_project[year["project_id"]].years[year["year"]] = year
    for period in allocation.periods:
        if (period["project_id"], period["year"]) in requested_years:
            preview_by_project[period["project_id"]].periods[str(period["period_end"])] = period
    return list(preview_by_project.values())
