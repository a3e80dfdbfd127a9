"""A dry run of a project with its draft mappings applied and placeholders for its missing keys.

Only its findings are used. Its figures depend on the placeholders, and are never shown.
"""

import copy
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from kilnledger.pipelines.config.file_inventory import InputFile, list_input_files
from kilnledger.pipelines.config.models.ams_iii_k import CharcoalSettings
from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME
from kilnledger.pipelines.emissions.ams_iii_k.versions import VERSIONS
from kilnledger.pipelines.onboarding import required_keys
from kilnledger.pipelines.onboarding.drafting.mapping_draft import format_toml_value
from kilnledger.pipelines.onboarding.drafting.trial_ingester import TrialIngester
from kilnledger.pipelines.onboarding.mapping_workspace import MappingWorkspace
from kilnledger.pipelines.orchestration.previews import Preview, preview_projects
from kilnledger.pipelines.storage.finding_ids import get_identity
from kilnledger.pipelines.storage.period_results import StoredFinding
from kilnledger.validation.finding_model import format_location

MAX_PASSES = 3
PLACEHOLDER_DEPENDENT_CODES = {
    "above_capacity",
    "above_estimate",
    "cap_exceeded",
    "deficit_unknown",
    "intensity_changed",
    "methane_implausible",
    "project_emissions_over_limit",
    "stock_change_large",
    "stock_discontinuous",
}
"""The codes of findings that depend on the placeholder values."""
_KEY_BY_FINDING_CODE = {
    "capacity_missing": "gas.max_methane_kg_h",
    "raw_material_basis_missing": "raw_material_basis",
    "leakage_missing": "years.{}.leakage_tco2e",
    "baseline_evidence_missing": "years.{}.baseline_evidence",
    "operation_evidence_missing": "years.{}.operation_evidence",
}


@dataclass
class DryRunResult:
    """The findings and missing keys of a dry run."""

    findings: dict[int, list[StoredFinding]] = field(default_factory=dict)
    """By year, excluding those that report a missing key."""
    missing_keys: dict[str, StoredFinding] = field(default_factory=dict)
    """Each missing key, with the finding that reports it."""
    suggested_values: dict[str, Any] = field(default_factory=dict)
    """Values for keys, as the records suggest them."""


def get_findings_by_year(result: Preview) -> dict[int, list[StoredFinding]]:
    """Return the findings of `result` by year, or its project-level problems under year 0."""
    return {year: period_result["findings"] for year, period_result in result.years.items()} or {0: result.problems}


def get_comparison_key(finding: StoredFinding) -> tuple[str, str, int, str]:
    """Return a key that is equal for the same finding of two calculations, whose project.toml lines may differ."""
    if finding["file"] == PROJECT_FILE_NAME:
        return get_identity({**finding, "line": None})
    return get_identity(finding)


def perform_dry_run(
    workspace: MappingWorkspace,
    data: dict[str, Any],
    ingester: TrialIngester | None,
    years: Collection[int] | None,
    actual_preview: Preview | None,
) -> DryRunResult:
    """Calculate the project from `data`, filling missing keys with placeholders over several passes.

    `actual_preview`, if given, serves as the first pass.
    """
    data, outcome = copy.deepcopy(data), DryRunResult(suggested_values=_suggest_values(ingester) if ingester else {})
    result, filled_keys = actual_preview or _preview_with_config(workspace, data, years), set[str]()
    for pass_number in range(1, MAX_PASSES + 1):
        outcome.findings = {}
        for year, findings in get_findings_by_year(result).items():
            key_findings = [(key, finding) for finding in findings for key in _get_missing_keys(finding, year)]
            outcome.missing_keys |= {key: finding for key, finding in key_findings if key not in outcome.missing_keys}
            others = (
                finding for finding in findings if not any(finding is key_finding for _, key_finding in key_findings)
            )
            outcome.findings[year] = [
                finding for finding in others if not (filled_keys and finding["code"] in PLACEHOLDER_DEPENDENT_CODES)
            ]
        blocking = {key for key, finding in outcome.missing_keys.items() if finding["severity"] == "block"}
        examples = {
            key: outcome.suggested_values.get(key, required_keys.get_key_description(key).get("example"))
            for key in blocking - filled_keys
        }
        examples = {key: value for key, value in examples.items() if value is not None}
        if not examples or pass_number == MAX_PASSES:
            break
        for key, value in examples.items():
            _set_nested_key(data, key.split("."), value)
        filled_keys |= examples.keys()
        result = _preview_with_config(workspace, data, years)
    if ingester and not ingester.logs:
        missing_key_finding = StoredFinding(
            severity="block", code="parameter_missing", message="", file=PROJECT_FILE_NAME, line=None
        )
        outcome.missing_keys |= dict.fromkeys(_iter_flare_keys(workspace), missing_key_finding)
    return outcome


def _get_missing_keys(finding: StoredFinding, year: int) -> list[str]:
    if finding["code"] == "parameter_missing":
        return [key for key in finding["context"]["keys"] if required_keys.get_key_description(key)]
    if finding["code"] == "declaration_missing":
        candidate_keys = (f"declarations.{name}" for name in finding["context"]["declarations"])
        return [key for key in candidate_keys if required_keys.get_key_description(key)]
    if finding["code"] in _KEY_BY_FINDING_CODE:
        return [_KEY_BY_FINDING_CODE[finding["code"]].format(year)]
    return []


def _iter_flare_keys(workspace: MappingWorkspace) -> Iterator[str]:
    """Yield the missing flare keys, which the calculation reports only once a log exists."""
    settings = workspace.settings.project.base_settings
    if isinstance(settings, CharcoalSettings) and settings.gas.use != "energy" and not settings.gas.flares:
        gas, meters_methane = settings.gas, VERSIONS[settings.version].meters_methane
        required_by_key = {
            "flare": not (meters_methane and settings.kilns.capture_efficiency),
            "method": not meters_methane,
            "max_methane_kg_h": meters_methane or gas.method != "time",
        }
        yield from (
            f"gas.{key}" for key, is_required in required_by_key.items() if is_required and not getattr(gas, key)
        )


def _suggest_values(ingester: TrialIngester) -> dict[str, Any]:
    suggestions: dict[str, Any] = {}
    if "raw_material" in ingester.frames:
        materials = sorted(ingester.get_rows("raw_material")["material"].drop_nulls().unique())
        if materials:
            suggestions["feedstock"] = materials[:20]
    logged_columns = {
        name for report in ingester.reports.values() if report.dataset == "flare" for name in report.columns
    }
    if ingester.logs and not logged_columns & {"flow_nm3_h", "flow_m3_h"}:
        suggestions["gas.method"] = "time"
    return suggestions


def _set_nested_key(table: dict[str, Any], path: Sequence[str], value: Any) -> None:
    for segment in path[:-1]:
        table = table.setdefault(segment, {})
    table[path[-1]] = value


def _preview_with_config(
    workspace: MappingWorkspace, data: Mapping[str, Any], years: Collection[int] | None
) -> Preview:
    (workspace.scratch_directory / PROJECT_FILE_NAME).write_text(
        "".join(f"{format_toml_value(key)} = {format_toml_value(value)}\n" for key, value in data.items()), "utf-8"
    )
    files: list[InputFile] = [
        *list_input_files(workspace.scratch_directory, entry_names=(PROJECT_FILE_NAME,)),
        *(file for file in workspace.files if file.name != PROJECT_FILE_NAME),
    ]
    (result,) = preview_projects(workspace.cache.store, {workspace.cache.project_id: files}, years)
    for findings in get_findings_by_year(result).values():
        for finding in (finding for finding in findings if finding["file"] == PROJECT_FILE_NAME):
            # The line is one of the scratch copy, which the user never sees.
            finding["message"] = finding["message"].replace(
                format_location(PROJECT_FILE_NAME, finding["line"]), PROJECT_FILE_NAME, 1
            )
            finding["line"] = None
    return result
