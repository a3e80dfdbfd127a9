"""The figures that a run log keeps for each year that it changed. `prune` never deletes run logs."""

from collections.abc import Collection
from typing import NotRequired, TypedDict

from kilnledger.pipelines.storage.period_results import PeriodResult, list_subperiods
from kilnledger.pipelines.storage.result_summaries import SubperiodSummary, collect_source_hashes, summarize_subperiod

CALCULATED_ORIGINS: Collection[str] = ("monitored", "derived")
"""A figure of any other origin is a parameter."""


class SubperiodSnapshot(SubperiodSummary):
    """One subperiod's figures in one run."""

    values: dict[str, float]
    """The value of every figure, by name."""
    parameters: dict[str, tuple[str, str, str | None]]
    """The unit, origin and source of each parameter, by name."""


class YearChange(TypedDict):
    """A change to a published year, as a run log records it."""

    project_id: str
    year: int
    status: str
    result: dict[str, float | None]
    files: dict[str, str]
    parts: NotRequired[list[SubperiodSnapshot]]
    """Absent before format 4, and for a removed year."""


def build_year_change(period_result: PeriodResult) -> YearChange:
    """Build the run log's record of the allocated year `period_result`."""
    return YearChange(
        project_id=period_result["project_id"],
        year=period_result["year"],
        status=period_result["status"],
        result=period_result["result"],
        files=collect_source_hashes(period_result),
        parts=list(map(_build_snapshot, list_subperiods(period_result))),
    )


def _build_snapshot(subperiod: PeriodResult) -> SubperiodSnapshot:
    values, parameters = {}, {}
    for name, figure in subperiod["figures"].items():
        values[name] = figure["value"]
        if figure["origin"] not in CALCULATED_ORIGINS:
            parameters[name] = figure["unit"], str(figure["origin"]), figure["source"]
    return {**summarize_subperiod(subperiod), "values": values, "parameters": parameters}
