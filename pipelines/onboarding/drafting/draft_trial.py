"""Trial ingestion of files with their drafts, to preview the rows and discover further choices."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.ingest.parsers.file_reports import FileReport
from kilnledger.pipelines.ingest.stage import UNBOUNDED_CALENDAR
from kilnledger.pipelines.ingest.unmapped.table_analysis import build_review_finding, find_dismissal_reason
from kilnledger.pipelines.onboarding.drafting.file_drafter import EXPORTS_PREFIX, FileDraft
from kilnledger.pipelines.onboarding.drafting.mapping_draft import (
    REASON_PLACEHOLDER,
    DraftContext,
    MappingDraft,
    MappingKeys,
)
from kilnledger.pipelines.onboarding.drafting.row_summaries import RowSummary, summarize_rows
from kilnledger.pipelines.onboarding.drafting.trial_ingester import TrialIngester
from kilnledger.pipelines.storage.project_cache import ProjectCache
from kilnledger.pipelines.text import quote_value
from kilnledger.pipelines.validate.unmapped_data.relevance import select_unexplained
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.finding_codes import get_finding_code
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.replacements import ExcludeRows

_SELF_BLOCKING_KEYS = {"columns.material"}
"""A material that is not the feedstock blocks the year regardless."""
_CHOICES_BY_FINDING_CODE = {
    "date_order_ambiguous": ("date_order", "In which order are the day, the month and the year of {}?"),
    "decimal_ambiguous": ("decimal", "Which mark is the decimal one, in numbers such as {}?"),
}


@dataclass(frozen=True)
class TrialResult:
    """The row summaries and findings from reading files with their drafts."""

    extracts: list[RowSummary]
    findings: list[Finding]
    outside: int
    """Rows outside the crediting period."""
    left_out: list[str]


def _defer_if_unsafe(draft: MappingDraft, inferred_columns: set[tuple[str | None, str]]) -> MappingDraft:
    """Defer the whole draft if ingest would otherwise use a column or time zone that is still in question."""
    for choice in draft.open_choices:
        keys = {key for option in choice.options for key in option} - _SELF_BLOCKING_KEYS
        if "timezone" in keys or any((draft.dataset, key) in inferred_columns for key in keys):
            return draft.defer_to_choice(" ".join(each.question for each in draft.open_choices))
    return draft


def make_unbounded_calendar(calendar: Calendar) -> Calendar:
    """Return an unbounded calendar in the time zone of `calendar`."""
    return replace(UNBOUNDED_CALENDAR, timezone=calendar.timezone)


def run_draft_trial(
    file_draft: FileDraft,
    files: Sequence[InputFile],
    context: DraftContext,
    scratch_directory: Path,
    cache: ProjectCache,
) -> TrialResult:
    """Read `files` with the most likely answers, and add to the drafts any choices that this reveals."""
    drafted_files = [file for file in files if any(table.startswith(file.name) for table in file_draft.tables)]

    def ingest_with_drafts(calendar: Calendar, *, assume_defaults: bool = True) -> TrialIngester:
        mappings = [mapping for mapping in context.mappings if not (mapping.dataset or mapping.ignore)]
        mappings += [draft.to_mapping(assume_defaults=assume_defaults) for draft in file_draft.drafts]
        return TrialIngester(
            EXPORTS_PREFIX, context.datasets, mappings, calendar, scratch_directory, {}, cache
        ).ingest_files(drafted_files)

    calendar, ingester = context.calendar, ingest_with_drafts(context.calendar)
    outside_count = sum(report.rows_outside for report in _select_reports(ingester, file_draft))
    if outside_count and not any(report.rows_accepted for report in _select_reports(ingester, file_draft)):
        # The crediting period is not configured yet, so it cannot resolve the date order.
        calendar = make_unbounded_calendar(calendar)
        ingester = ingest_with_drafts(calendar)
    for code, (key, question) in _CHOICES_BY_FINDING_CODE.items():
        ambiguity = next(
            (
                finding.context
                for finding in ingester.findings
                if finding.code == code and finding.file in file_draft.tables
            ),
            None,
        )
        if ambiguity and "options" in ambiguity:
            example = quote_value(ambiguity["example"])
            for draft in file_draft.drafts:
                draft.add_choice(question.format(example), [{key: option} for option in ambiguity["options"]])
            ingester = ingest_with_drafts(calendar)
    if _apply_anomalies(file_draft, ingester, context):
        ingester = ingest_with_drafts(calendar)
    if any(draft.dataset and draft.open_choices for draft in file_draft.drafts):
        unanswered = _select_reports(ingest_with_drafts(calendar, assume_defaults=False), file_draft)
        inferred_columns = {
            (file_report.dataset, f"columns.{name}")
            for file_report in unanswered
            if file_report.rows_accepted
            for name in file_report.columns
        }
        file_draft.drafts = [_defer_if_unsafe(draft, inferred_columns) for draft in file_draft.drafts]
    filtered_counts: Counter[str] = Counter()
    for report in _select_reports(ingester, file_draft):
        filtered_counts.update({f"of {report.dataset} where {reason}": rows for reason, rows in report.filters.items()})
    suppressed_codes = ("file_unknown", "date_outside")
    findings = [
        finding
        for finding in ingester.findings
        if finding.file in file_draft.tables and finding.code not in suppressed_codes
    ]
    findings += map(build_review_finding, _list_open_anomalies(ingester, context))
    return TrialResult(
        list(_iter_row_summaries(ingester, file_draft)),
        findings,
        outside_count,
        [f"{row_count:,} {reason}" for reason, row_count in filtered_counts.items()],
    )


def _select_reports(ingester: TrialIngester, file_draft: FileDraft) -> list[FileReport]:
    return [report for report in ingester.reports.values() if report.file in file_draft.tables]


def _iter_row_summaries(ingester: TrialIngester, file_draft: FileDraft) -> Iterator[RowSummary]:
    """Yield one summary per dataset."""
    for name in dict.fromkeys(report.dataset for report in _select_reports(ingester, file_draft) if report.dataset):
        dataset = ingester.datasets[name]
        frames = [ingester.read_log(year) for year in ingester.logs] if dataset.is_log else [ingester.get_rows(name)]
        rows = [frame.filter(pl.col("source_file").cast(pl.String).is_in(file_draft.tables)) for frame in frames]
        if any(frame.height for frame in rows):
            yield summarize_rows(pl.concat(rows), dataset, ingester.calendar.timezone)


def _list_open_anomalies(ingester: TrialIngester, context: DraftContext) -> list[Anomaly]:
    """Return the undismissed anomalies in data that the drafts do not map."""
    reports = list(ingester.reports.values())
    anomalies = select_unexplained(ingester.list_unmapped_anomalies(), reports, context.project_name, context.feedstock)
    return [anomaly for anomaly in anomalies if not find_dismissal_reason(anomaly, reports)]


def _apply_anomalies(file_draft: FileDraft, ingester: TrialIngester, context: DraftContext) -> bool:
    """Drop void rows and turn other anomalies into choices. Return whether there was any anomaly."""
    anomalies = _list_open_anomalies(ingester, context)
    for draft in file_draft.drafts:
        by_column: dict[tuple[str, ...], list[Anomaly]] = {}
        for anomaly in anomalies:
            if anomaly.context["dataset"] == draft.dataset:
                by_column.setdefault((anomaly.code, *anomaly.context["headers"]), []).append(anomaly)
        for (code, *headers), instances in by_column.items():
            drop = _list_drop_options(draft, instances)
            if drop and code == "rows_marked_void":
                draft.keys |= drop[0]
            elif headers and code != "rows_marked_void":
                unused_keys: MappingKeys = {f"unused.{header}": REASON_PLACEHOLDER for header in headers}
                draft.add_choice(f"{instances[0].detail}. What is right?", [*drop, unused_keys])
            else:
                draft.add_choice(f"{instances[0].detail}. {get_finding_code(code).advice}", [])
    return bool(anomalies)


def _list_drop_options(draft: MappingDraft, instances: list[Anomaly]) -> list[MappingKeys]:
    """Return the `drop` key for the values that mark the rows of `instances`, if leaving them out is conservative."""
    first = instances[0]
    values = {value for anomaly in instances for value in anomaly.context.get("example", ())}
    if not values or not any(isinstance(change, ExcludeRows) for change in first.replacement):
        return []
    key = f"drop.{''.join(first.context['headers']).removeprefix('column ')}"
    existing_values = draft.keys.get(key)
    if isinstance(existing_values, list):
        values.update(existing_values)
    return [{key: sorted(values)}]
