"""Assigns the anomalies that ingest found in unmapped data to monitoring periods, with one anomaly for each cause."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from kilnledger.pipelines.config.calendars import ONE_DAY, DateRange
from kilnledger.pipelines.config.models.common import Settings
from kilnledger.pipelines.emissions import changed_inputs
from kilnledger.pipelines.emissions.interface import Calculation, IngestResult, Methodology
from kilnledger.pipelines.emissions.scenarios import ScenarioEngine
from kilnledger.pipelines.emissions.stage import EmissionsResult, calculate_emissions
from kilnledger.pipelines.emissions.step_outputs import StepOutput, SubperiodAnomaly
from kilnledger.pipelines.emissions.subperiods import Subperiods
from kilnledger.pipelines.ingest.cleaning.year_assignment import compute_row_dates
from kilnledger.pipelines.ingest.unmapped.invalid_rows import build_invalid_rows_note
from kilnledger.pipelines.ingest.unmapped.table_analysis import find_dismissal_reason
from kilnledger.pipelines.text import format_count
from kilnledger.pipelines.validate.unmapped_data.relevance import select_unexplained
from kilnledger.validation.anomaly_model import MAX_DETAIL_COUNT, Anomaly
from kilnledger.validation.finding_model import OBSERVATION_KEYS, encode_context, format_location
from kilnledger.validation.replacements import (
    Change,
    ExcludeRows,
    ForfeitDays,
    LogGap,
    Replacement,
    ReplaceValues,
    list_lines,
)
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS

US_PER_HOUR = 3_600_000_000


@dataclass(frozen=True)
class UnmappedDataResult:
    """The anomalies in unmapped data, and those that mappings dismiss."""

    step_outputs: list[StepOutput] = field(default_factory=list)
    dismissed: list[SubperiodAnomaly] = field(default_factory=list)
    """Each has its impact in that subperiod, and the reason from the mapping's `unused` as its detail."""


def exclude_invalid_rows(emissions: EmissionsResult) -> EmissionsResult:
    """Return `emissions` without the void or struck rows that raise ER, and with a note that lists them.

    Ingest has already left out those that can only raise it, such as weighings.
    """
    inputs = emissions.inputs
    invalid = [anomaly for anomaly in inputs.rows.unmapped_anomalies if anomaly.context.get("marker") == "invalid"]
    if not invalid or emissions.calculation is None:
        return emissions
    engine = ScenarioEngine(emissions.calculation, emissions.methodology)
    changes: list[Change] = []
    notes = []
    for members, date_range in _iter_periods(emissions.calculation.subperiods):
        for anomaly in _restrict_anomalies(invalid, date_range, inputs):
            impacts = engine.compute_impacts(anomaly.replacement, members)
            if sum(impact or 0 for impact in impacts.values()) > 0:
                changes += anomaly.replacement
                note = build_invalid_rows_note(
                    str(anomaly.file), anomaly.context["dataset"], anomaly.detail, list_lines(anomaly.replacement)
                )
                notes.append(dataclasses.replace(note, days=(date_range.start, date_range.end)))
    if not changes:
        return emissions
    inputs = changed_inputs.apply_row_changes(inputs, changes)
    rows = dataclasses.replace(inputs.rows, findings=[*inputs.rows.findings, *notes])
    return calculate_emissions(dataclasses.replace(inputs, rows=rows), emissions.subperiods)


def detect_unmapped_data(calculation: Calculation, methodology: Methodology) -> UnmappedDataResult:
    """Return each period's anomalies in unmapped data, once for each of its subperiods."""
    result, engine = UnmappedDataResult(), ScenarioEngine(calculation, methodology)
    for members, date_range in _iter_periods(calculation.subperiods):
        # Columns that lead to the same replacement have one cause.
        open_anomalies: dict[Replacement, Anomaly] = {}
        for anomaly, reason in _iter_period_anomalies(members.members[0].settings, date_range, calculation.inputs):
            if reason is None:
                open_anomalies.setdefault(anomaly.replacement, anomaly)
                continue
            for subperiod_id, impact_tco2e in engine.compute_impacts(anomaly.replacement, members).items():
                dismissed = dataclasses.replace(anomaly, detail=reason, impact_tco2e=impact_tco2e)
                result.dismissed.append(SubperiodAnomaly(subperiod_id, dismissed))
        for anomaly in open_anomalies.values():
            result.step_outputs.extend(subperiod.report_anomaly(anomaly) for subperiod in members)
    return result


def _iter_period_anomalies(
    settings: Settings, date_range: DateRange, inputs: IngestResult
) -> Iterator[tuple[Anomaly, str | None]]:
    """Yield each unexplained anomaly of `date_range`, with the reason for which a mapping dismisses it, if any."""
    reports = inputs.rows.file_reports
    anomalies = _restrict_anomalies(inputs.rows.unmapped_anomalies, date_range, inputs)
    anomalies = select_unexplained(anomalies, reports, settings.name, getattr(settings, "feedstock", None) or ())
    # Twelve monthly files with the same column are one anomaly.
    instances_by_cause: dict[tuple[str, str, str | None], list[Anomaly]] = defaultdict(list)
    for anomaly in sorted(anomalies, key=lambda anomaly: str(anomaly.file)):
        subject = {key: value for key, value in anomaly.context.items() if key not in OBSERVATION_KEYS}
        cause = anomaly.code, encode_context(subject), find_dismissal_reason(anomaly, reports)
        instances_by_cause[cause].append(anomaly)
    for (_, _, reason), instances in instances_by_cause.items():
        yield _merge_anomalies(instances, inputs), reason


def _iter_periods(subperiods: Subperiods[Any]) -> Iterator[tuple[Subperiods[Any], DateRange]]:
    """Yield the subperiods of each monitoring period, and its days so far."""
    for period, group in itertools.groupby(subperiods, key=lambda subperiod: subperiod.period):
        members = list(group)
        last_day = members[-1].date_range.end if members[-1].provisional else period.end
        yield subperiods.filter_by(members.__contains__), DateRange(period.start, last_day)


def _restrict_anomalies(anomalies: Sequence[Anomaly], date_range: DateRange, inputs: IngestResult) -> list[Anomaly]:
    """Return the `anomalies` that concern `date_range`, each with only that part of its replacement."""
    restricted = []
    for anomaly in anomalies:
        # A period never depends on a later day's records.
        if anomaly.context.get("step_day", "") > date_range.end.isoformat():
            continue
        changes = (_restrict_change(change, date_range, inputs) for change in anomaly.replacement)
        replacement = tuple(change for change in changes if change is not None)
        if replacement:
            line = min(list_lines(replacement), default=anomaly.line)
            restricted.append(dataclasses.replace(anomaly, replacement=replacement, line=line))
    return restricted


def _restrict_change(change: Change, date_range: DateRange, inputs: IngestResult) -> Change | None:
    """Return the part of `change` that concerns `date_range`, or None if no part does."""
    if isinstance(change, ForfeitDays):
        first_day, last_day = max(change.first_day, date_range.start), min(change.last_day, date_range.end)
        if first_day > last_day:
            return None
        return ForfeitDays(first_day, last_day)
    if isinstance(change, LogGap):
        start_us, end_us = map(inputs.project.calendar.get_midnight_us, (date_range.start, date_range.end + ONE_DAY))
        clipped = ((max(start, start_us), min(end, end_us)) for start, end in change.intervals)
        intervals = tuple((start, end) for start, end in clipped if start < end)
        if not intervals:
            return None
        return dataclasses.replace(change, intervals=intervals)
    if not isinstance(change, ExcludeRows | ReplaceValues):
        return change
    lines = _list_counted_lines(change, date_range, inputs)
    if not lines:
        return None
    if isinstance(change, ExcludeRows):
        return dataclasses.replace(change, lines=lines)
    values_by_line = dict(zip(change.lines, change.values, strict=True))
    return dataclasses.replace(change, lines=lines, values=tuple(values_by_line[line] for line in lines))


def _list_counted_lines(
    change: ExcludeRows | ReplaceValues, date_range: DateRange, inputs: IngestResult
) -> tuple[int, ...]:
    rows = inputs.rows.tables[change.dataset].filter(changed_inputs.match_rows(change))
    # A calibration also affects the days before and after its own.
    if change.dataset != "calibrations":
        days = compute_row_dates(rows, EXPORT_DATASETS[change.dataset], inputs.project.calendar)
        rows = rows.filter((days["first"] <= date_range.end) & (days["last"] >= date_range.start))
    return tuple(rows["source_line"].unique().sort())


def _merge_anomalies(instances: Sequence[Anomaly], inputs: IngestResult) -> Anomaly:
    """Return one anomaly with the replacements of all `instances`, and with their location and extent in its detail."""
    first = instances[0]
    replacement = tuple(change for anomaly in instances for change in anomaly.replacement)
    details = list(dict.fromkeys(anomaly.detail for anomaly in instances))[:MAX_DETAIL_COUNT]
    sentences = [f"{format_location(str(first.file), first.line)}: {'; '.join(details)}"]
    if isinstance(replacement[0], ReplaceValues):
        sentences.append(_describe_first_value(replacement[0], inputs))
    row_count = sum(len(list_lines(anomaly.replacement)) for anomaly in instances)
    gaps = [change for change in replacement if isinstance(change, LogGap)]
    file_count = len({anomaly.file for anomaly in instances})
    if gaps:
        hours = sum(end - start for gap in gaps for start, end in gap.intervals) / US_PER_HOUR
        first_day = inputs.project.calendar.to_local_date(min(gap.intervals[0][0] for gap in gaps))
        sentences.append(f"This concerns {hours:,.1f} hours of readings, the first on {first_day}")
    elif row_count > 1:
        sentences.append(f"This concerns {row_count:,} rows in {format_count(file_count, 'file')}")
    context = {**first.context, "row_count": row_count}
    return dataclasses.replace(first, detail=". ".join(sentences), replacement=replacement, context=context)


def _describe_first_value(change: ReplaceValues, inputs: IngestResult) -> str:
    is_first = changed_inputs.match_rows(change) & (pl.col("source_line") == change.lines[0])
    counted_value = inputs.rows.tables[change.dataset].filter(is_first)[change.column][0]
    sentence = f"On this line, {change.column} may be {change.values[0]:,.6g}"
    if counted_value is None:
        return sentence
    return f"{sentence}, not {counted_value:,.6g}"
