"""The onboarding checklist: everything that is missing or invalid, in order of priority."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from kilnledger.pipelines.config.calendars import DateRange
from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME, find_project_file
from kilnledger.pipelines.config.toml_document import check_config_encoding
from kilnledger.pipelines.forecast.missing_weighings import ACTIVITY_DATASETS
from kilnledger.pipelines.onboarding import required_keys
from kilnledger.pipelines.onboarding.drafting.file_drafter import FileDraft
from kilnledger.pipelines.onboarding.drafting.trial_ingester import TrialIngester
from kilnledger.pipelines.onboarding.dry_run import DryRunResult
from kilnledger.pipelines.onboarding.mapping_workspace import MappingWorkspace
from kilnledger.pipelines.onboarding.partial_settings import PartialSettings
from kilnledger.pipelines.storage.period_results import StoredFinding
from kilnledger.pipelines.storage.year_to_date_schema import UnweighedYear, describe_unweighed_year
from kilnledger.pipelines.text import format_truncated_list
from kilnledger.reports.finding_display import describe_resolution
from kilnledger.validation.finding_model import SEVERITIES, Finding, format_location

SETTINGS_GROUP, FILES_GROUP, RECORDS_GROUP, EVIDENCE_GROUP, REVIEW_GROUP, NOTES_GROUP = GROUPS = (
    "In project.toml",
    "Files to map or fix",
    "Records to send",
    "Evidence to state",
    "What a verifier will ask",
    "Notes",
)


@dataclass(frozen=True)
class ChecklistTask:
    """One item of the checklist."""

    group: str
    severity: str
    code: str
    """The code of the finding that the task resolves. Empty if no run would report it."""
    text: str
    years: str = ""
    paste: str = ""
    """Lines for project.toml."""


def sort_tasks(*tasks: ChecklistTask) -> list[ChecklistTask]:
    """Deduplicate `tasks`, and sort them by group and severity."""
    return sorted(dict.fromkeys(tasks), key=lambda task: (GROUPS.index(task.group), SEVERITIES.index(task.severity)))


def build_settings_tasks(
    settings: PartialSettings, recorded_range: DateRange | None, empty_years: Sequence[str]
) -> Iterator[ChecklistTask]:
    """Yield tasks for errors in project.toml. `recorded_range` is set if no record is in the crediting period."""
    calendar = settings.project.calendar

    def locate_key(*key: str) -> str:
        return format_location(PROJECT_FILE_NAME, settings.document.find_key_line(key))

    for problem in sorted(settings.problems, key=lambda problem: problem.line or 0):
        yield ChecklistTask(SETTINGS_GROUP, "block", problem.code, problem.message)
    if recorded_range and settings.has_dates:
        text = (
            f"{locate_key('crediting_start')}: the crediting period is {calendar.start} to {calendar.end}, but the "
            f"records run from {recorded_range}. Enter the registered crediting_start and crediting_end."
        )
        yield ChecklistTask(SETTINGS_GROUP, "block", "", text)
    if re.search(r'(?m)^timezone = "UTC" +# the plant\'s', settings.document.text):
        text = (
            f"{locate_key('timezone')}: timezone is still the template's UTC. Enter the plant's time zone or, "
            "if that is UTC, remove the comment."
        )
        yield ChecklistTask(SETTINGS_GROUP, "review", "", text)
    for year in empty_years:
        text = (
            f"{locate_key('years', year)}: {year} has no weighings. Remove [years.{year}] and its lines, or send them."
        )
        yield ChecklistTask(SETTINGS_GROUP, "block", "", text)


def build_encoding_tasks(workspace: MappingWorkspace) -> Iterator[ChecklistTask]:
    """Yield a task if project.toml is in an unsupported encoding."""
    if workspace.settings.document.text:
        for finding in check_config_encoding(find_project_file(workspace.files).path, PROJECT_FILE_NAME):
            yield ChecklistTask(SETTINGS_GROUP, finding.severity, finding.code, finding.message)


def build_missing_key_tasks(dry_run_result: DryRunResult, settings: PartialSettings) -> Iterator[ChecklistTask]:
    """Yield tasks for missing keys, except those already reported as misspelled or invalid."""
    document, lines = settings.document, settings.document.text.split("\n")

    def is_already_reported(key: str) -> bool:
        table, _, name = key.rpartition(".")
        for problem in (problem for problem in settings.problems if problem.line):
            line = lines[(problem.line or 1) - 1]
            table_heading = next(
                (text for text in reversed(lines[: problem.line]) if text.lstrip().startswith("[")), ""
            )
            suggested_key = problem.context.get("suggested_key")
            names_key = re.match(rf"\s*{re.escape(name)}\s*=", line) or suggested_key == name
            if (names_key and table in table_heading) or suggested_key == table:
                return True
        return False

    missing_keys = {
        key: finding for key, finding in dry_run_result.missing_keys.items() if not is_already_reported(key)
    }
    for group in (SETTINGS_GROUP, EVIDENCE_GROUP):
        in_group = [
            key
            for key in missing_keys
            if ("example" in required_keys.get_key_description(key)) == (group == SETTINGS_GROUP)
        ]
        keys_by_table: dict[str, list[str]] = {}
        for key in required_keys.sort_keys(in_group):
            existing_table = ""
            if required_keys.find_existing_key_line(key, document):
                existing_table = key.rpartition(".")[0]
            keys_by_table.setdefault(existing_table, []).append(key)
        for table, keys in keys_by_table.items():
            most_severe = min(
                (missing_keys[key] for key in keys), key=lambda finding: SEVERITIES.index(finding["severity"])
            )
            if table:
                names = ", ".join(key.rpartition(".")[2] for key in keys)
                location = format_location(PROJECT_FILE_NAME, required_keys.find_existing_key_line(keys[0], document))
                text = f"{location}: under [{table}], fill in {names}."
                yield ChecklistTask(group, most_severe["severity"], most_severe["code"], text)
            else:
                text = f"{PROJECT_FILE_NAME} has no {', '.join(keys)}. Paste these lines, and fill them in:"
                paste = required_keys.format_key_snippet(keys, document, dry_run_result.suggested_values)
                yield ChecklistTask(group, most_severe["severity"], most_severe["code"], text, paste=paste)


def build_draft_tasks(
    workspace: MappingWorkspace, file_drafts: Sequence[FileDraft], findings: Sequence[Finding]
) -> Iterator[ChecklistTask]:
    """Yield a task, with the mapping to paste, for each of `file_drafts`."""
    for file_draft in file_drafts:
        verb = "belong" if len(file_draft.tables) > 1 else "belongs"
        names = format_truncated_list(file_draft.tables, max_items=3)
        text = f"{names} {verb} to no dataset, so nothing there is counted."
        severity, code = "block", ""
        file_findings = [f for f in findings if f.file in file_draft.tables and f.severity != "note"]
        if file_findings:
            most_severe = min(file_findings, key=lambda finding: SEVERITIES.index(finding.severity))
            severity, code = most_severe.severity, most_severe.code
            if code != "file_unknown":
                text = most_severe.message
        existing_tables = workspace.find_existing_mappings(file_draft.tables[0])
        if existing_tables:
            location = format_location(PROJECT_FILE_NAME, existing_tables[0].line)
            text += f" Fix its table at {location}, or replace it with this"
        else:
            text += f" Paste this at the end of {PROJECT_FILE_NAME}"
        if any(draft.open_choices for draft in file_draft.drafts):
            text += " and answer each CHOOSE"
        yield ChecklistTask(FILES_GROUP, severity, code, f"{text}:", paste=file_draft.to_toml())


def _format_years(years: Sequence[int]) -> str:
    """Return `years` as a range if they are three or more in a row. Year 0 stands for the whole project."""
    if len(years) > 2 and list(years) == list(range(years[0], years[-1] + 1)):
        return f"{years[0]}-{years[-1]}"
    return ", ".join(str(year) for year in years if year)


def build_unweighed_year_tasks(
    workspace: MappingWorkspace,
    ingester: TrialIngester,
    computed_years: Collection[int | str],
    requested_years: Collection[int] | None,
) -> Iterator[ChecklistTask]:
    """Yield a task for each ended year that has a log or bills but no weighings, since no run computes it."""
    calendar = workspace.calendar
    for year in sorted(set(calendar.years) - set(map(int, computed_years))):
        datasets, last_day = (
            [name for name in ACTIVITY_DATASETS if year in ingester.get_years_with_rows(name)],
            calendar.get_year_range(year).end,
        )
        if datasets and last_day < calendar.get_today() and not requested_years:
            text = describe_unweighed_year(UnweighedYear(year=year, last_day=str(last_day), datasets=datasets))
            yield ChecklistTask(RECORDS_GROUP, "review", "", text, str(year))


def build_finding_tasks(
    findings: Mapping[int, Sequence[StoredFinding]], file_drafts: Sequence[FileDraft]
) -> Iterator[ChecklistTask]:
    """Yield a task for each distinct finding that no draft resolves."""
    undecided_drafts = [
        file_draft for file_draft in file_drafts if not all(draft.dataset for draft in file_draft.drafts)
    ]
    pending_datasets = {
        name for file_draft in file_drafts for draft in file_draft.drafts for name in draft.possible_datasets
    }
    drafted_tables = {table for file_draft in file_drafts for table in file_draft.tables}
    years: dict[tuple[str, str, str, str], list[int]] = {}
    for year, year_findings in findings.items():
        for finding in year_findings:
            code, message, severity = finding["code"], finding["message"], finding["severity"]
            is_rejection = code == "file_unknown" or any(
                finding["file"] in file_draft.tables for file_draft in undecided_drafts
            )
            is_pending = code == "dataset_missing" and finding["context"].get("dataset") in pending_datasets
            resolution = describe_resolution(finding)
            if resolution:
                years.setdefault((NOTES_GROUP, "note", code, f"{message} {resolution}"), []).append(year)
            elif not ((is_rejection and finding["file"] in drafted_tables) or (is_pending and undecided_drafts)):
                years.setdefault((_select_group(finding), severity, code, message), []).append(year)
    for key, finding_years in years.items():
        yield ChecklistTask(*key, years=_format_years(finding_years))


def _select_group(finding: StoredFinding) -> str:
    if finding["severity"] == "note":
        return NOTES_GROUP
    if finding["code"] == "dataset_missing":
        return RECORDS_GROUP
    if finding["severity"] == "block" or finding["code"] == "file_unknown":
        return SETTINGS_GROUP if finding["file"] in (PROJECT_FILE_NAME, None) else FILES_GROUP
    return REVIEW_GROUP
