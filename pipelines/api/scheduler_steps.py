"""Public functions for a scheduler that runs each project's stages as separate tasks."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from kilnledger.pipelines.config.portfolios import PathLike, Portfolio
from kilnledger.pipelines.errors import translate_system_errors
from kilnledger.pipelines.orchestration import stage_tasks
from kilnledger.pipelines.orchestration.project_task import ComputedProject
from kilnledger.pipelines.orchestration.stage_tasks import StageReport


@translate_system_errors()
def list_projects_with_sources(
    portfolio: PathLike, *, projects: Iterable[str] | None = None, out: PathLike | None = None
) -> list[str]:
    """Return the projects whose project.toml is readable and has a [[sources]] table."""
    from kilnledger.pipelines.fetch.stage import has_sources

    resolved_portfolio = Portfolio.from_path(portfolio, out)
    project_ids = resolved_portfolio.list_project_ids(projects)
    return [project for project in project_ids if has_sources(resolved_portfolio.get_project_directory(project))]


@translate_system_errors()
def ingest_project(
    portfolio: PathLike, project: str, *, years: Collection[int] | None = None, out: PathLike | None = None
) -> StageReport:
    """Parse the files of `project` into the cache that `compute_project` uses, and report what blocks `years`."""
    resolved_portfolio = Portfolio.from_path(portfolio, out)
    return stage_tasks.run_ingest_task(resolved_portfolio, resolved_portfolio.list_project_ids([project])[0], years)


@translate_system_errors()
def describe_outcome(portfolio: PathLike, outcome: Mapping[str, Any], *, out: PathLike | None = None) -> StageReport:
    """Report the emission reductions in the `outcome` of `compute_project`, and what prevented calculating them."""
    return stage_tasks.report_calculation(Portfolio.from_path(portfolio, out), ComputedProject(**outcome))


@translate_system_errors()
def validate_outcome(portfolio: PathLike, outcome: Mapping[str, Any], *, out: PathLike | None = None) -> StageReport:
    """Report the open findings, credits and withheld credits of the `outcome` of `compute_project`."""
    return stage_tasks.report_validation(Portfolio.from_path(portfolio, out), ComputedProject(**outcome))
