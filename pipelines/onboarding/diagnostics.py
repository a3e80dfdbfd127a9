"""`kilnledger check`: a project's current state, and every task that remains before a clean result."""

import copy
import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from kilnledger.pipelines.config.calendars import DateRange
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.onboarding import checklist, coverage, dry_run, mapping_workspace
from kilnledger.pipelines.onboarding.checklist import ChecklistTask
from kilnledger.pipelines.onboarding.coverage import CoverageGrid, SignalTrace
from kilnledger.pipelines.onboarding.drafting.file_drafter import FileDraft, list_drafts_with_dataset
from kilnledger.pipelines.onboarding.drafting.row_summaries import RowSummary
from kilnledger.pipelines.onboarding.mapping_workspace import MappingWorkspace
from kilnledger.pipelines.orchestration.previews import Preview, preview_projects
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.reports import check_page
from kilnledger.validation.schemas.results.source_files import collect_unused_columns


@dataclass
class ProjectDiagnostics(Preview):
    """A preview of one project, with its tasks and data coverage."""

    tasks: list[ChecklistTask] = field(default_factory=list)
    grids: list[CoverageGrid] = field(default_factory=list)
    extracts: list[RowSummary] = field(default_factory=list)
    traces: list[SignalTrace] = field(default_factory=list)
    drafted: list[str] = field(default_factory=list)
    """The files that the grids, extracts and traces show as their draft mappings would read them."""

    @property
    def blocked(self) -> bool:
        """Whether any year has a blocking finding."""
        by_year = dry_run.get_findings_by_year(self).values()
        return any(finding["severity"] == "block" for findings in by_year for finding in findings)


def diagnose_projects(
    store: ObjectStore, projects: Mapping[str, Sequence[InputFile]], years: Collection[int] | None, *, for_page: bool
) -> list[ProjectDiagnostics]:
    """Return the diagnostics of each of `projects`. `for_page` adds the extracts and traces of the HTML page."""
    all_diagnostics = []
    for actual_preview in preview_projects(store, projects, years):
        with MappingWorkspace.from_files(
            actual_preview.project_id, projects[actual_preview.project_id], store
        ) as workspace:
            all_diagnostics.append(_diagnose_project(workspace, actual_preview, years, for_page=for_page))
    return all_diagnostics


def write_check_page(output_directory: Path, all_diagnostics: Sequence[ProjectDiagnostics]) -> Path:
    """Write check.html to `output_directory`, and return its path."""
    page_data = [
        dataclasses.asdict(replace(project_diagnostics, years={}, periods={}))
        | {"statuses": {year: period_result["status"] for year, period_result in project_diagnostics.years.items()}}
        | {"unused_columns": collect_unused_columns(project_diagnostics.files)}
        for project_diagnostics in all_diagnostics
    ]
    output_directory.mkdir(parents=True, exist_ok=True)
    (output_directory / "check.html").write_bytes(check_page.render_check_page(page_data))
    return output_directory / "check.html"


def _diagnose_project(
    workspace: MappingWorkspace, actual_preview: Preview, years: Collection[int] | None, *, for_page: bool
) -> ProjectDiagnostics:
    settings, primary_dataset = workspace.settings, next(iter(workspace.datasets))
    ingester = initial_ingester = workspace.ingest_all_files()
    reports = actual_preview.files or [report.to_record() for report in initial_ingester.reports.values()]
    file_drafts = workspace.draft_tables(mapping_workspace.list_unread_tables(reports))
    recorded_range = None
    if not (settings.has_dates and initial_ingester.get_years_with_rows(primary_dataset)):
        recorded_range = _find_recorded_range(workspace, file_drafts)
    if recorded_range:
        workspace.calendar = replace(
            workspace.calendar, start=recorded_range.start, end=recorded_range.end, period_ends=None
        )
    file_drafts = [
        file_draft
        for file_draft in file_drafts
        if workspace.trial_draft(file_draft).extracts or any(draft.open_choices for draft in file_draft.drafts)
    ]
    mapping_workspace.attach_suggestions(reports, file_drafts)
    new_drafts = [
        file_draft
        for file_draft in file_drafts
        if not any("dataset" in table.keys for table in workspace.find_existing_mappings(file_draft.tables[0]))
    ]
    tables = [draft.to_table(assume_defaults=True) for draft in list_drafts_with_dataset(new_drafts)]
    if tables or recorded_range:
        ingester = workspace.ingest_all_files([ExportMapping.model_validate(table) for table in tables])
    data, empty_years = _build_projected_config(
        workspace, tables, recorded_range, ingester.get_years_with_rows(primary_dataset)
    )
    is_unchanged = data == settings.document.data and bool(actual_preview.years or years)
    requested_years = years or None
    if not (years or ingester.get_years_with_rows(primary_dataset) or data.get("years")):
        requested_years = [workspace.calendar.years[0]]
    dry_run_result = dry_run.perform_dry_run(
        workspace, data, ingester, requested_years, actual_preview if is_unchanged else None
    )
    if actual_preview.years and not settings.problems:
        _merge_actual_findings(
            dry_run_result,
            actual_preview,
            set(mapping_workspace.list_unread_tables(reports)),
            same_records=not (tables or recorded_range),
        )
    tasks = checklist.sort_tasks(
        *checklist.build_settings_tasks(settings, recorded_range, empty_years),
        *checklist.build_encoding_tasks(workspace),
        *checklist.build_missing_key_tasks(dry_run_result, settings),
        *checklist.build_draft_tasks(workspace, file_drafts, initial_ingester.findings),
        *checklist.build_unweighed_year_tasks(
            workspace, ingester, {*dry_run_result.findings, *data.get("years", ())}, years
        ),
        *checklist.build_finding_tasks(dry_run_result.findings, file_drafts),
    )
    reported_years = dry_run_result.findings.keys() & set(workspace.calendar.years)
    data_coverage = coverage.compute_coverage(
        ingester, reported_years, getattr(settings.project.base_settings, "not_used", ()), for_page=for_page
    )
    drafted_tables = [table for file_draft in new_drafts if file_draft.drafts[0].dataset for table in file_draft.tables]
    fields: dict[str, Any] = vars(actual_preview) | vars(data_coverage) | {"files": reports}
    return ProjectDiagnostics(**fields, tasks=tasks, drafted=drafted_tables)


def _find_recorded_range(workspace: MappingWorkspace, file_drafts: Sequence[FileDraft]) -> DateRange | None:
    """Return the date range of the weighings, or else of any records, unless it overlaps the crediting period."""
    mappings = [draft.to_mapping(assume_defaults=True) for draft in list_drafts_with_dataset(file_drafts)]
    records = workspace.ingest_non_log_files(mappings)
    date_columns = (
        records.get_rows(name)["date"].drop_nulls()
        for name in workspace.datasets
        if name in coverage.MONTHLY_DATASETS and name != "flare"
    )
    days = next((sorted(dates.unique()) for dates in date_columns if len(dates)), None)
    if not days or (
        workspace.settings.has_dates and any(workspace.calendar.start <= day <= workspace.calendar.end for day in days)
    ):
        return None
    return DateRange(days[0], days[-1])


def _build_projected_config(
    workspace: MappingWorkspace, tables: list[dict[str, Any]], recorded_range: DateRange | None, weighed_years: set[int]
) -> tuple[dict[str, Any], list[str]]:
    """Return project.toml's data with the drafts applied, and the years dropped for having no settings or weighings."""
    data = copy.deepcopy(workspace.settings.project.document.data)
    if tables:
        data["exports"] = [*data.get("exports", ()), *tables]
    if recorded_range:
        data |= {"crediting_start": recorded_range.start, "crediting_end": recorded_range.end}
        data.pop("period_ends", None)
    year_tables = data.get("years", {})
    empty_years = [
        year
        for year, keys in year_tables.items()
        if weighed_years and int(year) not in weighed_years and not any(keys.values())
    ]
    for year in empty_years:
        del year_tables[year]
    return data, empty_years


def _merge_actual_findings(
    dry_run_result: dry_run.DryRunResult, actual_preview: Preview, unread_tables: set[str], *, same_records: bool
) -> None:
    """Add the findings that only the real portfolio shows, such as a file that two projects share."""
    for year, findings in dry_run.get_findings_by_year(actual_preview).items():
        year_findings = dry_run_result.findings.get(year)
        if year_findings is not None and same_records:
            known_keys = set(map(dry_run.get_comparison_key, year_findings))
            codes = {finding["code"] for finding in dry_run_result.missing_keys.values()}
            year_findings += [
                finding
                for finding in findings
                if dry_run.get_comparison_key(finding) not in known_keys and finding["code"] not in codes
            ]
        elif year_findings is not None:
            year_findings += [
                finding
                for finding in findings
                if finding["code"].endswith("_shared") and finding["file"] not in unread_tables
            ]
