"""Compact summaries of results after credit allocation."""

import math
from collections.abc import Mapping
from typing import Any, TypedDict

from kilnledger.pipelines.storage.period_results import PeriodResult, StoredFinding, list_subperiods


class SubperiodSummary(TypedDict):
    """The dates, status and headline figures of one subperiod."""

    year: int
    first_day: str | None
    last_day: str | None
    status: str
    period_ended: bool
    result: dict[str, float | None]


class ResultSummary(TypedDict):
    """The subset of a result that the CLI table, the dashboard, the history and the ledger need.

    The hash of a format 1 issuance is computed from its summary, so the keys and their order must not change.
    """

    record: str
    name: str
    methodology: str | None
    version: str | None
    status: str
    result: dict[str, float | None]
    headroom_tco2e: float | None
    excess_tco2e: float | None
    attention: list[StoredFinding]
    first_day: str | None
    last_day: str | None
    as_of: str | None
    estimate_tco2e: float | None
    renamed_from: list[str]
    reference: str | None
    parts: list[SubperiodSummary]


def summarize_subperiod(subperiod: PeriodResult) -> SubperiodSummary:
    """Return the summary of `subperiod`."""
    return SubperiodSummary(
        year=subperiod["year"],
        first_day=subperiod["period_start"],
        last_day=subperiod["period_end"],
        status=subperiod["status"],
        period_ended=subperiod.get("period_ended", True),
        result=subperiod["result"],
    )


def summarize_result(period_result: PeriodResult, object_name: str) -> ResultSummary:
    """Return the summary of `period_result`, which is stored as `object_name`."""
    figure_values = {key: figure["value"] for key, figure in period_result["figures"].items()}
    return ResultSummary(
        record=object_name,
        name=period_result["name"],
        methodology=period_result["methodology"],
        version=period_result["version"],
        status=period_result["status"],
        result=period_result["result"],
        headroom_tco2e=figure_values.get("headroom_tco2e"),
        excess_tco2e=figure_values.get("excess_tco2e"),
        attention=[_strip_chart(finding) for finding in period_result["findings"] if finding["severity"] != "note"],
        first_day=period_result["period_start"],
        last_day=period_result["period_end"],
        as_of=period_result.get("as_of"),
        estimate_tco2e=figure_values.get("estimate_tco2e"),
        renamed_from=period_result["about"].get("renamed_from", []),
        reference=period_result["about"].get("registry", {}).get("reference"),
        parts=list(map(summarize_subperiod, list_subperiods(period_result))),
    )


def _strip_chart(finding: StoredFinding) -> StoredFinding:
    stripped = finding.copy()
    stripped.pop("chart", None)
    return stripped


def collect_source_hashes(period_result: Mapping[str, Any]) -> dict[str, str]:
    """Return the SHA-256 of each file that `period_result` was computed from or cites, by file name."""
    hashes = {}
    if "config_sha256" in period_result["about"]:
        hashes["project.toml"] = period_result["about"]["config_sha256"]
    hashes |= {file["file"]: file["sha256"] for file in period_result["files"]}
    for study in period_result["details"].get("studies", ()):
        hashes[f"studies/{study['name']}/study.toml"] = study.get("sha256", "")
        hashes |= {file["file"]: file["sha256"] for file in study.get("files", ())}
    for subperiod in period_result.get("parts") or [period_result]:
        for citation in (*subperiod["details"].get("evidence", ()), *subperiod["details"].get("own_suites", ())):
            if citation["sha256"]:
                hashes[citation["file"]] = citation["sha256"]
    return hashes


def find_restated_figures(issued: Mapping[str, float | None], current: Mapping[str, float | None]) -> list[str]:
    """Return the names of the result figures that differ between `issued` and `current`, before withholding."""
    return find_changed_keys(undo_withholding(issued), undo_withholding(current))


def undo_withholding(result: Mapping[str, float | None]) -> dict[str, float | None]:
    """Return `result` with `withheld_credits` added back to `credits`."""
    figures = dict(result)
    withheld_credits = figures.pop("withheld_credits", None)
    if withheld_credits:
        figures["credits"] = (figures["credits"] or 0) + withheld_credits
    return figures


def find_changed_keys(before: Mapping[str, object], after: Mapping[str, object]) -> list[str]:
    """Return the keys whose values differ by more than floating-point variation between machines."""

    def is_close(old_value: object, new_value: object) -> bool:
        if isinstance(old_value, int | float) and isinstance(new_value, int | float):
            return math.isclose(old_value, new_value, rel_tol=1e-11, abs_tol=1e-9)
        return old_value == new_value

    return [name for name in {**before, **after} if not is_close(before.get(name), after.get(name))]
