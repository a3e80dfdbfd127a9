"""Public functions for onboarding a project. Heavy libraries load on first call."""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from kilnledger.pipelines.config.portfolios import PathLike, Portfolio
from kilnledger.pipelines.errors import translate_system_errors
from kilnledger.pipelines.storage import overlay
from kilnledger.pipelines.storage.object_store import ObjectStore

if TYPE_CHECKING:
    from kilnledger.pipelines.onboarding.diagnostics import ProjectDiagnostics
    from kilnledger.pipelines.onboarding.map_command import MappingResult, PromptHandler
    from kilnledger.pipelines.orchestration.previews import Preview


@translate_system_errors()
def draft_mapping(
    portfolio: PathLike,
    project: str,
    file: str | Sequence[str] = (),
    *,
    dataset: str | None = None,
    write: bool = False,
    out: PathLike | None = None,
    choose: PromptHandler | None = None,
) -> MappingResult:
    """Draft the [[exports]] tables for `file`, under the project's exports/, and test them by reading it.

    `file` may be several names. Without it, every file that cannot be read yet is drafted.
    `dataset` names the dataset that the file holds. `write` appends the tables to project.toml, unless the file is
    already mapped there. `choose` receives each open question, and returns the index of an option or None to leave it
    open.
    """
    from kilnledger.pipelines.onboarding import map_command

    resolved_portfolio = Portfolio.from_path(portfolio, out)
    project_directory = resolved_portfolio.get_project_directory(resolved_portfolio.list_project_ids([project])[0])
    with overlay.open_overlay_store(ObjectStore(resolved_portfolio.output_directory)) as store:
        names = [file] if isinstance(file, str) else file
        return map_command.draft_mappings(project, project_directory, names, store, dataset, write=write, choose=choose)


@translate_system_errors()
def checklist(
    portfolio: PathLike,
    *,
    years: Collection[int] | None = None,
    projects: Iterable[str] | None = None,
    out: PathLike | None = None,
    for_page: bool = True,
) -> list[ProjectDiagnostics]:
    """Run `check`, and also return each project's to-do list and the days that each dataset covers.

    `for_page` adds each file's first rows and each log's plots, which `checklist_page` shows.
    """
    from kilnledger.pipelines.onboarding import diagnostics
    from kilnledger.pipelines.orchestration.previews import scan_portfolio_files

    resolved_portfolio = Portfolio.from_path(portfolio, out)
    with overlay.open_overlay_store(ObjectStore(resolved_portfolio.output_directory)) as store:
        return diagnostics.diagnose_projects(
            store, scan_portfolio_files(resolved_portfolio, store, projects), years, for_page=for_page
        )


@translate_system_errors()
def checklist_page(portfolio: PathLike, checkups: Sequence[ProjectDiagnostics], *, out: PathLike | None = None) -> Path:
    """Write the result of `checklist` to check.html in the output directory, and return its path."""
    from kilnledger.pipelines.onboarding import diagnostics

    return diagnostics.write_check_page(Portfolio.from_path(portfolio, out).output_directory, checkups)


@translate_system_errors()
def check(
    portfolio: PathLike,
    *,
    years: Collection[int] | None = None,
    projects: Iterable[str] | None = None,
    out: PathLike | None = None,
) -> list[Preview]:
    """Ingest and validate all files, reusing the cache in the output directory. Write nothing."""
    from kilnledger.pipelines.onboarding.mapping_workspace import suggest_mappings
    from kilnledger.pipelines.orchestration.previews import preview_projects, scan_portfolio_files

    resolved_portfolio = Portfolio.from_path(portfolio, out)
    with overlay.open_overlay_store(ObjectStore(resolved_portfolio.output_directory)) as store:
        files = scan_portfolio_files(resolved_portfolio, store, projects)
        previews = preview_projects(store, files, years)
        for project in previews:
            suggest_mappings(project.project_id, files[project.project_id], store, project.files)
    return previews
