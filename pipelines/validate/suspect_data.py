"""The location of a finding's suspect data, taken from its replacement and stored so that reports can show it."""

import datetime as dt
import itertools

from kilnledger.pipelines.config.timezones import load_timezone
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.replacements import AddRows, ExcludeRows, ForfeitDays, LogGap, ReplaceValues
from kilnledger.validation.schemas.results.source_files import group_line_ranges
from kilnledger.validation.schemas.results.stored_findings import SuspectData, SuspectLines

MAX_LOCATION_COUNT = 5
"""The most files, and the most line ranges of a file, that are stored. Findings are copied into the ledger."""


def locate_suspect_data(finding: Finding, timezone: str) -> SuspectData:
    """Return the lines, the log interval and the days that the replacement of `finding` changes."""
    suspect_data = SuspectData(lines=[], days=[], log_interval=[])
    days = list(finding.days or ())
    intervals: list[tuple[int, int]] = []
    lines_by_source: dict[tuple[str, str], set[int]] = {}
    for change in finding.replacement:
        match change:
            case ExcludeRows() | ReplaceValues():
                lines_by_source.setdefault((change.dataset, change.file), set()).update(change.lines)
            case ForfeitDays():
                days += [change.first_day, change.last_day]
            case AddRows():
                days += [date for date in (row.get("date") for row in change.rows) if isinstance(date, dt.date)]
            case LogGap():
                intervals += change.intervals
    for (dataset, file), lines in itertools.islice(lines_by_source.items(), MAX_LOCATION_COUNT):
        ranges = group_line_ranges(lines)[:MAX_LOCATION_COUNT]
        suspect_data["lines"].append(SuspectLines(dataset=dataset, file=file, ranges=ranges, row_count=len(lines)))
    if intervals:
        suspect_data["log_interval"] = list(min(intervals))
        for instant_us in (min(intervals)[0], max(end_us for _, end_us in intervals) - 1):
            days.append(dt.datetime.fromtimestamp(instant_us // 1_000_000, load_timezone(timezone)).date())
    if days:
        suspect_data["days"] = [str(min(days)), str(max(days))]
    return suspect_data
