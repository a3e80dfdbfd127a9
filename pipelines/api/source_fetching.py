"""The public function that fetches exports. fsspec loads on first call."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from kilnledger.pipelines.config.portfolios import PathLike, Portfolio
from kilnledger.pipelines.errors import translate_system_errors
from kilnledger.pipelines.fetch.credentials import CredentialsProvider

if TYPE_CHECKING:
    from kilnledger.pipelines.fetch.stage import FetchResult


@translate_system_errors()
def fetch(
    portfolio: PathLike,
    *,
    projects: Iterable[str] | None = None,
    out: PathLike | None = None,
    credentials: CredentialsProvider | None = None,
) -> list[FetchResult]:
    """Copy new and changed files from each project's [[sources]] into its exports/, and return a result for each.

    `credentials` returns the `Credentials` of a named connection. Without it, each library uses its default ones.
    A source that fails is reported in its project's `errors`, and does not stop the others.
    """
    from kilnledger.pipelines.fetch.stage import fetch_project

    resolved_portfolio = Portfolio.from_path(portfolio, out)
    return [
        fetch_project(project_id, resolved_portfolio.get_project_directory(project_id), credentials)
        for project_id in resolved_portfolio.list_project_ids(projects)
    ]
