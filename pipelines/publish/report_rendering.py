"""Rendering of the files of one year or monitoring period, from its result and its intermediate tables."""

import functools
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from kilnledger.pipelines.credits.period_states import derive_pack_state
from kilnledger.pipelines.emissions import queries, uncertainty
from kilnledger.pipelines.publish import issuance_totals
from kilnledger.pipelines.publish.finding_evidence import collect_finding_evidence
from kilnledger.pipelines.storage.evidence import stored_documents
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.parquet_objects import KEY_COLUMNS, get_frame
from kilnledger.pipelines.storage.period_results import PeriodResult, list_subperiods
from kilnledger.pipelines.text import slugify
from kilnledger.reports import report_bundle
from kilnledger.reports.result_access import SubperiodTables

_DERIVED_KEYS = (
    "materiality",
    "uncertainty",
    "issued",
    "cumulative",
    "fonts",
    "evidence",
    "state",
    "finding_evidence",
    "fuel_totals",
)
"""Keys of result.json that are not in a stored result. They are never taken from a pack's result.json."""


@dataclass(frozen=True)
class RenderRequest:
    """The inputs for rendering the files of one result."""

    period_result: PeriodResult
    get_storage_project: Callable[[PeriodResult], str]
    """Returns the project id under which a subperiod's objects are stored."""
    context: Mapping[str, Any]
    """Extra keys for the report input."""
    inputs_path: str | None = None
    """Relative path from the report to the project's files, as in a pack. If None, cited documents are copied."""


def render_result_files(
    store: ObjectStore,
    get_storage_project: Callable[[PeriodResult], str],
    period_result: PeriodResult,
    *,
    inputs_path: str | None = None,
    **context: Any,
) -> dict[str, bytes]:
    """Render the files of `period_result`, by file name. `RenderRequest` describes the parameters."""
    return render_result_batch(store, [RenderRequest(period_result, get_storage_project, context, inputs_path)])[0]


def render_result_batch(store: ObjectStore, requests: Sequence[RenderRequest]) -> list[dict[str, bytes]]:
    """Render the files of each of `requests`. A batch is faster, because it shares the materiality queries."""
    loaded = [_load_report_input(store, request) for request in requests]
    assessments = uncertainty.assess_uncertainty(loaded)
    rendered = []
    for request, (report, subperiod_tables), assessment in zip(requests, loaded, assessments, strict=True):
        period_result = request.period_result
        report |= assessment | issuance_totals.build_issuance_keys(report)
        report.setdefault("state", derive_pack_state(report))
        report["fuel_totals"] = _sum_fuels(subperiod_tables)
        load_dataset = functools.partial(_load_dataset, store, request)
        report["finding_evidence"] = collect_finding_evidence(report, load_dataset, subperiod_tables)
        cited_documents = stored_documents.list_cited_documents(period_result, request.inputs_path or "")
        if cited_documents:
            report["evidence"] = cited_documents
        layout_name = period_result["methodology"] and slugify(period_result["methodology"])
        files = report_bundle.render_report_bundle(report, subperiod_tables, layout_name)
        if request.inputs_path is None:
            files |= stored_documents.read_cited_documents(store, request.get_storage_project, period_result)
        rendered.append(files)
    return rendered


def _load_report_input(store: ObjectStore, request: RenderRequest) -> tuple[Any, list[dict[str, pl.DataFrame]]]:
    """Return the result after a JSON round trip, so that result.json reproduces the files, and its tables."""
    public_result = strip_object_names(request.period_result)
    fields = {key: value for key, value in public_result.items() if key not in _DERIVED_KEYS}
    fields |= request.context
    report = json.loads(json.dumps(fields, ensure_ascii=False, default=str).encode(errors="replace"))
    return report, [
        load_intermediate_tables(store, request.get_storage_project(subperiod), subperiod)
        for subperiod in list_subperiods(request.period_result)
    ]


def _load_dataset(store: ObjectStore, request: RenderRequest, dataset: str) -> pl.DataFrame | None:
    """Return the rows of `dataset` in all subperiods, or None if it has none. Subperiods share their year's log."""
    objects = {}
    for subperiod in list_subperiods(request.period_result):
        if dataset in subperiod["datasets"]:
            objects[subperiod["datasets"][dataset]] = request.get_storage_project(subperiod)
    if not objects:
        return None
    return pl.concat(
        [get_frame(store, project_id, name) for name, project_id in objects.items()], how="diagonal_relaxed"
    )


def _sum_fuels(subperiod_tables: Sequence[SubperiodTables]) -> list[dict[str, Any]]:
    totals = []
    for number, tables in enumerate(subperiod_tables, 1):
        if "burns" in tables:
            rows = queries.fetch_frame("ams_iii_k/fuel_totals", burns=tables["burns"])
            totals += rows.with_columns(part=number).to_dicts()
    return totals


def strip_object_names(period_result: PeriodResult) -> dict[str, Any]:
    """Return `period_result` without the names of its stored objects."""
    public_result = {key: value for key, value in period_result.items() if key not in ("datasets", "workings")}
    if "parts" in period_result:
        public_result["parts"] = [strip_object_names(subperiod) for subperiod in period_result["parts"]]
    return public_result


def load_intermediate_tables(store: ObjectStore, project_id: str, subperiod: PeriodResult) -> dict[str, pl.DataFrame]:
    """Load the intermediate tables of `subperiod` from `store`. A blocked subperiod has none."""
    if subperiod["status"] == "blocked":
        return {}
    return {
        table: get_frame(store, project_id, name).drop(KEY_COLUMNS, strict=False)
        for table, name in subperiod["workings"].items()
        if not table.endswith("_runs")
    }
