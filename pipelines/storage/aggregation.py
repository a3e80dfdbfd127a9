"""Aggregation of subperiods into a year or monitoring period."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from kilnledger.pipelines.storage import period_results
from kilnledger.pipelines.storage.period_results import CREDIT_COUNTS, RESULT_FIGURES, Figure, PeriodResult

ADDITIVE_FIGURES = (
    *RESULT_FIGURES,
    "biomass_t",
    "charcoal_t",
    "methane_t",
    "estimate_tco2e",
    "planned_tco2e",
    "allowed_tco2e",
    "excess_tco2e",
    "adaptation_share_tco2e",
    "mitigation_share_tco2e",
    "net_credits",
)
_CREDIT_FIGURES = (*CREDIT_COUNTS, "adaptation_share_tco2e", "mitigation_share_tco2e", "net_credits")
_STATUS_PRECEDENCE = ("blocked", "provisional", "review", "ok")


def combine_statuses(statuses: Iterable[str]) -> str:
    """Return the most severe of `statuses`."""
    return min(statuses, key=_STATUS_PRECEDENCE.index)


def sum_result_figures(subperiods: Sequence[Mapping[str, Any]]) -> dict[str, float | None]:
    """Sum the `result` of `subperiods`, each of which also has `status` and `period_ended`.

    While any is provisional, only ended periods contribute credits.
    """
    status = combine_statuses(subperiod["status"] for subperiod in subperiods)
    if status == "blocked":
        return dict.fromkeys(RESULT_FIGURES)
    values_by_name = defaultdict(list)
    for subperiod in subperiods:
        has_credits = status != "provisional" or subperiod["period_ended"]
        for name, value in period_results.complete_result_figures(subperiod["result"]).items():
            if value is not None and (has_credits or name not in CREDIT_COUNTS):
                values_by_name[name].append(value)
    return dict.fromkeys(RESULT_FIGURES) | {name: sum(values) for name, values in values_by_name.items()}


def combine_subperiods(subperiods: Sequence[PeriodResult]) -> PeriodResult:
    """Combine allocated `subperiods`, in date order, into one result. A single subperiod is copied."""
    if len(subperiods) == 1:
        return subperiods[0].copy()
    first, last = subperiods[0], subperiods[-1]
    combined = period_results.create_empty_result(first["project_id"], first["year"], ())
    for key in ("name", "methodology", "version", "period_start", "about"):
        combined[key] = first[key]
    combined["period_end"] = last["period_end"]
    findings, files, studies = [], {}, {}
    for subperiod in subperiods:
        findings += subperiod["findings"]
        combined["readings"].update(subperiod["readings"])
        for file in subperiod["files"]:
            files[file["file"], file["dataset"]] = file
        for study in subperiod["details"].get("studies", ()):
            studies[study["name"], study["role"], study["version"]] = study
    combined["findings"] = period_results.merge_findings(findings)
    combined["files"] = sorted(files.values(), key=lambda file: file["file"])
    if studies:
        combined["details"]["studies"] = list(studies.values())
    combined["status"] = combine_statuses(subperiod["status"] for subperiod in subperiods)
    combined["result"] = sum_result_figures(subperiods)
    if any("as_of" in subperiod for subperiod in subperiods):
        last_days = (subperiod.get("as_of", subperiod["period_end"]) for subperiod in subperiods)
        combined["as_of"] = max(filter(None, last_days), default=None)
    if combined["status"] != "blocked":
        combined["figures"] = _sum_figures(subperiods, combined["status"])
    combined["parts"] = list(subperiods)
    return combined


def _sum_figures(subperiods: Sequence[PeriodResult], status: str) -> dict[str, Figure]:
    """Return the total of each additive figure. While `status` is provisional, only ended periods have credits."""
    credited = [subperiod for subperiod in subperiods if status != "provisional" or subperiod["period_ended"]]
    totals = {}
    for name in ADDITIVE_FIGURES:
        included = credited if name in _CREDIT_FIGURES else subperiods
        figures = [subperiod["figures"][name] for subperiod in included if name in subperiod["figures"]]
        if figures:
            total = figures[0].copy()
            total["value"] = sum(figure["value"] for figure in figures)
            total["origin"], total["source"] = "derived", "Sum of the parts"
            total["equation"], total["inputs"], total["rows"] = None, [], []
            totals[name] = total
    return totals
