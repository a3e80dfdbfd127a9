"""Projects whose directories no longer exist. An unmounted share looks the same, and must not cause data loss."""

import contextlib
import tomllib
from collections.abc import Iterator

from kilnledger.pipelines.config import file_inventory
from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.encoding import decode_text
from kilnledger.pipelines.errors import UsageError
from kilnledger.pipelines.storage.object_store import CorruptObjectError, ObjectStore
from kilnledger.pipelines.storage.period_results import list_subperiods
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.text import format_truncated_list


def require_any_project(portfolio: Portfolio) -> None:
    """Raise UsageError if `portfolio` has no project."""
    if portfolio.list_project_ids():
        return
    projects_directory = portfolio.root / "projects"
    published_projects = _get_published_projects(State.load(ObjectStore(portfolio.output_directory)))
    if published_projects:
        raise UsageError(
            f"{projects_directory} is empty, but {portfolio.output_directory} holds results for "
            f"{format_truncated_list(sorted(published_projects))}. If it is a share, mount it. Nothing was changed."
        )
    raise UsageError(f"{projects_directory} holds no project. Start one with `kilnledger init`.")


def list_missing_projects(portfolio: Portfolio, state: State) -> list[str]:
    """Return the published projects that have no directory."""
    return sorted(_get_published_projects(state) - set(portfolio.list_project_ids()))


def select_projects_to_remove(
    portfolio: Portfolio, store: ObjectStore, state: State, *, allow_majority: bool = False
) -> list[str]:
    """Return the missing projects whose results should be removed.

    Raise UsageError if all are missing or, unless `allow_majority` is set, more than half. A renamed project does not
    count as missing.
    """
    require_any_project(portfolio)
    missing_ids = list_missing_projects(portfolio, state)
    published_projects = _get_published_projects(state)
    if not allow_majority and 2 * len(missing_ids) > len(published_projects):
        identity_markers = {
            marker
            for project_id in set(portfolio.list_project_ids()) - published_projects
            for marker in _iter_identity_markers(portfolio, project_id)
        }
        unmatched_ids = [
            project_id
            for project_id in missing_ids
            if identity_markers.isdisjoint(_iter_stored_markers(store, state, project_id))
        ]
        if 2 * len(unmatched_ids) > len(published_projects):
            raise UsageError(
                f"{len(unmatched_ids)} of the {len(published_projects)} published projects have no directory in "
                f"{portfolio.root / 'projects'}: {format_truncated_list(unmatched_ids)}. "
                "If a share is not mounted, mount it. "
                "To remove their results, use `kilnledger run --withdraw-missing`. Nothing was changed."
            )
    return missing_ids


def collect_former_names(portfolio: Portfolio, state: State) -> dict[str, list[str]]:
    """Return the `renamed_from` list of each existing project. An unparsable project.toml keeps its previous list."""
    names = {project_id: _read_renamed_from(portfolio, project_id) for project_id in portfolio.list_project_ids()}
    former_names = {}
    for project_id, configured_names in names.items():
        if configured_names is None:
            former_names[project_id] = state.former_names.get(project_id, [])
        else:
            former_names[project_id] = configured_names
    return former_names


def format_removal_notice(project_id: str) -> str:
    """Return the message that reports the removal of `project_id`."""
    return f"{project_id} is removed, since its directory is gone. What was issued for it stays in force."


def _get_published_projects(state: State) -> set[str]:
    return {*state.heads, *state.problems, *state.years_so_far}


def _iter_identity_markers(portfolio: Portfolio, project_id: str) -> Iterator[str]:
    """Yield the values that match a new directory to an old project: its file hashes and its former names."""
    yield from (
        file.sha256
        for file in file_inventory.list_input_files(portfolio.get_project_directory(project_id))
        if file.size_bytes
    )
    yield from _read_renamed_from(portfolio, project_id) or ()


def _read_renamed_from(portfolio: Portfolio, project_id: str) -> list[str] | None:
    """Return `renamed_from`, or None if project.toml cannot be parsed. A full load would import the heavy libraries."""
    path = portfolio.get_project_directory(project_id) / "project.toml"
    with contextlib.suppress(OSError, ValueError, RecursionError):
        content = path.read_bytes() if path.is_file() else b""
        text = decode_text(content)
        if "renamed_from" in text:
            names = tomllib.loads(text).get("renamed_from", [])
        else:
            names = []
        return list(map(str, names)) if isinstance(names, list) else None
    return None


def _iter_stored_markers(store: ObjectStore, state: State, project_id: str) -> Iterator[str]:
    yield project_id
    for head in state.heads.get(project_id, {}).values():
        with contextlib.suppress(CorruptObjectError):
            for subperiod in list_subperiods(store.get_json(project_id, head["computed"])):
                yield subperiod["about"].get("config_sha256", project_id)
                yield from (file["sha256"] for file in subperiod["files"] if file["rows_read"])
