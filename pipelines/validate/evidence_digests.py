"""The digest of the rows and settings behind a finding. A resolution holds only while it is unchanged.

A digest covers values, not file names, line numbers or empty columns. So it survives a new export of the same records
and a release that adds an optional column. Changing what it covers makes stored resolutions lapse.
"""

import datetime as dt
import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from kilnledger.pipelines.config.calendars import ONE_DAY, DateRange
from kilnledger.pipelines.emissions.ams_iii_k.flare.log_aggregation import scan_log
from kilnledger.pipelines.emissions.ams_iii_k.flare.log_changes import match_intervals
from kilnledger.pipelines.emissions.ams_iii_k.flare.log_readings import SIGNALS
from kilnledger.pipelines.emissions.changed_inputs import match_rows
from kilnledger.pipelines.emissions.interface import IngestResult
from kilnledger.pipelines.storage.period_results import StoredFinding
from kilnledger.validation.finding_model import Context, Finding
from kilnledger.validation.replacements import (
    AddRows,
    CancelDowntime,
    Change,
    ExcludeRows,
    ForfeitDays,
    LogGap,
    OverrideSetting,
    Reingest,
    ReplaceValues,
)

DIGEST_LENGTH = 16
_LOCATION_COLUMNS = ("source_file", "source_line", "year")


def compute_evidence_digest(finding: Finding, period: DateRange, inputs: IngestResult) -> str:
    """Return the digest of the rows that the replacement of `finding` changes, and of the settings that it names."""
    years = sorted(inputs.project.calendar.get_years_between(period.start, period.end))
    evidence: list[object] = []
    for context in _list_contexts(finding):
        for key in (*context.get("keys", ()), *filter(None, [context.get("setting")])):
            evidence += [_get_setting(inputs, year, key.removeprefix(f"years.{year}.").split(".")) for year in years]
    for change in finding.replacement:
        evidence += _iter_change_evidence(change, finding, period, years, inputs)
    if finding.file and finding.file.startswith("studies/"):
        study_prefix = "/".join(finding.file.split("/")[:2]) + "/"
        evidence += [file.sha256 for file in inputs.files if file.name.startswith(study_prefix)]
    if not finding.replacement:
        evidence.append(finding.context)
        is_cited = (pl.col("source_file") == (finding.file or "")) & (pl.col("source_line") == (finding.line or 0))
        for dataset in _list_file_datasets(finding, inputs):
            evidence.append(_read_rows(dataset, is_cited, years, inputs))
    return _hash_evidence([finding.code, sorted({_hash_evidence(item) for item in evidence})])


def compute_summary_digest(finding: StoredFinding) -> str:
    """Return the digest of a finding that compares years or projects, for which only its observations are at hand."""
    return _hash_evidence([finding["code"], finding.get("context", {}), round(finding.get("tonnes_at_stake") or 0)])


def _iter_change_evidence(
    change: Change, finding: Finding, period: DateRange, years: Sequence[int], inputs: IngestResult
) -> Iterator[object]:
    match change:
        case ExcludeRows() | ReplaceValues():
            yield _read_rows(change.dataset, match_rows(change), years, inputs)
            # Values that come from an unmapped column are in no table.
            if isinstance(change, ReplaceValues) and "headers" in finding.context:
                yield sorted(f"{value:.6g}" for value in change.values if value is not None)
        case AddRows():
            days = [day for row in change.rows for day in row.values() if type(day) is dt.date]
            if days:
                yield _read_days(change.dataset, DateRange(min(days), max(days)), years, inputs)
            else:
                yield change.rows
            # A row that comes from an export, but that a mapping leaves out, is in no table.
            yield from (_encode_row(row) for row in change.rows if "source_file" in row)
        case LogGap():
            in_gap = match_intervals(change.intervals)
            if change.flare_id is not None:
                in_gap &= pl.col("flare_id") == change.flare_id
            yield _hash_readings(in_gap, change.signals or SIGNALS, years, inputs)
        case CancelDowntime():
            in_downtime = match_intervals(change.intervals) & (pl.col("flare_id") == change.flare_id)
            yield [change.intervals, _hash_readings(in_downtime, SIGNALS, years, inputs)]
        case OverrideSetting():
            yield _get_setting(inputs, change.year, change.key)
        case Reingest():
            yield from _iter_reingest_evidence(change, finding, years, inputs)
        case ForfeitDays():
            yield finding.context
            datasets = {context["dataset"] for context in _list_contexts(finding) if context.get("dataset")}
            for dataset in sorted(datasets.union(_list_file_datasets(finding, inputs))):
                date_range = DateRange(max(change.first_day, period.start), min(change.last_day, period.end))
                yield _read_days(dataset, date_range, years, inputs)


def _iter_reingest_evidence(
    change: Reingest, finding: Finding, years: Sequence[int], inputs: IngestResult
) -> Iterator[object]:
    for year in years:
        corrections = inputs.rows.corrections[year]
        for row in corrections.iter_rows(named=True):
            if (row["source_file"], row["source_line"]) in change.skipped_corrections:
                yield [row["column"], row["was"], row["becomes"]]
    replaced_keys = [(index, key) for index, key, _ in change.replaced_mapping_keys]
    for index, key in (*change.removed_mapping_keys, *replaced_keys):
        yield _get_setting(inputs, years[0], ("exports", str(index), key))
        # The rows that a mapping leaves out are in no table, so their tonnes stand for them.
        yield round(finding.impact_tco2e or 0, 1)


def _list_contexts(finding: Finding) -> Sequence[Context]:
    contexts: Sequence[Context] = finding.context.get("instances", [finding.context])
    return contexts


def _list_file_datasets(finding: Finding, inputs: IngestResult) -> list[str]:
    reports = inputs.rows.file_reports
    return sorted({report.dataset for report in reports if report.dataset and report.file == finding.file})


def _get_setting(inputs: IngestResult, year: int, key: Sequence[str]) -> object:
    value: Any = inputs.project.get_raw_settings(year)
    for name in key:
        if isinstance(value, list):
            value = {str(index): item for index, item in enumerate(value)}
        if not isinstance(value, Mapping):
            break
        value = value.get(name)
    return [key[-1], value]


def _read_days(dataset: str, date_range: DateRange, years: Sequence[int], inputs: IngestResult) -> object:
    """Return the rows of `dataset` that touch `date_range`."""
    calendar = inputs.project.calendar
    interval = calendar.get_midnight_us(date_range.start), calendar.get_midnight_us(date_range.end + ONE_DAY)
    if dataset == "flare":
        return _hash_readings(match_intervals([interval]), SIGNALS, years, inputs)
    schema = inputs.rows.tables[dataset].schema if dataset in inputs.rows.tables else {}
    is_selected = pl.lit(False)
    for first, last in (("date", "date"), ("timestamp", "timestamp"), ("start", "end"), ("due", "due")):
        if schema.get(first) == pl.Date:
            is_selected |= (pl.col(first) <= date_range.end) & (pl.col(last) >= date_range.start)
        elif first in schema:
            is_selected |= (pl.col(first).to_physical() < interval[1]) & (pl.col(last).to_physical() >= interval[0])
    return [str(date_range), _read_rows(dataset, is_selected, years, inputs)]


def _read_rows(dataset: str, is_selected: pl.Expr, years: Sequence[int], inputs: IngestResult) -> object:
    if dataset == "flare":
        return _hash_readings(is_selected, SIGNALS, years, inputs)
    if dataset not in inputs.rows.tables:
        return None
    # A later year's rows in the same file must not make a resolution lapse.
    in_years = pl.col("year").is_in(years).fill_null(True)
    return sorted(map(_encode_row, inputs.rows.tables[dataset].filter(is_selected, in_years).iter_rows(named=True)))


def _encode_row(row: Mapping[str, object]) -> str:
    return _encode_value(
        {name: value for name, value in row.items() if value is not None and name not in _LOCATION_COLUMNS}
    )


def _hash_readings(is_selected: pl.Expr, signals: Sequence[str], years: Sequence[int], inputs: IngestResult) -> str:
    hasher = hashlib.sha256()
    for year in years:
        if year not in inputs.rows.logs:
            continue
        readings = scan_log(inputs, year).filter(is_selected).select(pl.col("timestamp").to_physical(), *signals)
        for column in readings.collect().iter_columns():
            if column.null_count() < column.len():
                hasher.update(column.name.encode() + column.fill_null(-1).to_numpy().astype("<f8").tobytes())
    return hasher.hexdigest()


def _encode_value(value: object) -> str:
    return json.dumps(value, sort_keys=True, default=str)


def _hash_evidence(value: object) -> str:
    return hashlib.sha256(_encode_value(value).encode()).hexdigest()[:DIGEST_LENGTH]
