"""The public function that closes review findings. Heavy libraries load on first call."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal

from kilnledger.pipelines.config.portfolios import PathLike, Portfolio
from kilnledger.pipelines.errors import UsageError, translate_system_errors

if TYPE_CHECKING:
    from kilnledger.pipelines.orchestration.resolution_task import ResolveResult
    from kilnledger.pipelines.orchestration.resolution_task import YearOutcome as YearOutcome


@translate_system_errors()
def resolve(
    portfolio: PathLike,
    project: str,
    finding_ids: str | Iterable[str],
    action: Literal["confirm", "exclude"],
    *,
    reason: str,
    by: str,
    out: PathLike | None = None,
) -> ResolveResult:
    """Close the review findings `finding_ids` in the project's resolutions.toml: all of them, or none.

    `confirm` states that the data is right. `exclude` puts the conservative replacement into the calculation. The
    output directory `out` is only read, so the next run publishes the change.
    """
    from kilnledger.pipelines.orchestration import resolution_task

    if action not in ("confirm", "exclude"):
        raise UsageError(f'action must be "confirm" or "exclude", not {action!r}.')
    if isinstance(finding_ids, str):
        finding_ids = [finding_ids]
    return resolution_task.resolve_findings(
        Portfolio.from_path(portfolio, out), project, list(finding_ids), action, reason, by
    )
