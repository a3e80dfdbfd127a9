"""Inference of the columns that date a table's rows, and of its sampling interval."""

import datetime as dt
import itertools
import re
import statistics
from dataclasses import dataclass, field

from kilnledger.pipelines.config.models.export_mapping import SHEET_NAME_REF
from kilnledger.pipelines.ingest.columns import vocabulary
from kilnledger.pipelines.ingest.columns.vocabulary import MONTHS
from kilnledger.pipelines.ingest.parsers import period_parser
from kilnledger.pipelines.ingest.parsers.date_parser import DATE_ORDERS, parse_date_candidates
from kilnledger.pipelines.onboarding.drafting.column_profiles import (
    MERIDIEM_PATTERN,
    ColumnList,
    ColumnProfile,
    estimate_cell_number,
    parse_cell_dates,
    parse_cell_time,
    strip_time,
)
from kilnledger.pipelines.onboarding.drafting.column_selection import build_column_source
from kilnledger.pipelines.onboarding.drafting.mapping_draft import MappingDraft, MappingKeys, TomlValue
from kilnledger.pipelines.onboarding.drafting.table_profiles import HEAD_ROW_COUNT, TableProfile
from kilnledger.pipelines.text import quote_value, slugify

_UNIX_EPOCH = dt.datetime(1970, 1, 1)
_SERIAL_EPOCH = dt.datetime(1899, 12, 30)


@dataclass(frozen=True)
class TimeSource:
    """The columns that date a table's rows, as mapping values."""

    date_source: TomlValue
    """The source for a column that needs only the date."""
    timestamp_source: TomlValue
    timestamps: list[dt.datetime]
    """The wall-clock times in the file, under the most likely date order."""
    columns: list[ColumnProfile]
    options: MappingKeys = field(default_factory=dict)
    has_undated_rows: bool = False

    @property
    def interval_minutes(self) -> float:
        """The median interval between rows."""
        steps = [
            (later - earlier).total_seconds() / 60
            for earlier, later in itertools.pairwise(sorted(set(self.timestamps[:HEAD_ROW_COUNT])))
        ]
        return statistics.median_low(steps) if steps else 1440

    def start_draft(self, dataset: str, column: str = "date", *, with_time: bool = False) -> MappingDraft:
        """Start a draft of `dataset` with its date `column` mapped, including the time of day if `with_time`."""
        options = {key: value for key, value in self.options.items() if with_time or key != "timezone"}
        draft = MappingDraft(
            {
                "dataset": dataset,
                **options,
                f"columns.{column}": self.timestamp_source if with_time else self.date_source,
            }
        )
        date_column = self.columns[0]
        if self.has_undated_rows:
            draft.add_choice(
                f"Does an empty {quote_value(date_column.label)} repeat the one above it?", [{"fill_down": [column]}]
            )
        return draft


def infer_time_source(profile: TableProfile) -> TimeSource | None:
    """Return the most likely source of each row's date, or None."""
    columns = profile.get_columns("date", "instant")
    columns = columns.narrow_to(lambda column: len(column.non_empty_cells) * 2 > len(column.cells))
    columns = columns.avoid_concepts("other_date", "previous").narrow_to(lambda column: len(column.distinct_values) > 1)
    date_column = columns.prefer_concepts("main_date").avoid_concepts("end").prefer_concepts("date").first
    if date_column:
        return build_time_source(profile, date_column)
    return _infer_epoch_source(profile) or _infer_split_date_source(profile)


def build_time_source(profile: TableProfile, date_column: ColumnProfile) -> TimeSource:
    """Build a time source from `date_column` and any time-of-day column."""
    columns = [date_column]
    timestamp_source = build_column_source(date_column)
    clock_columns = profile.get_columns("clock").narrow_to(
        lambda column: column.header.index > date_column.header.index
    )
    if clock_columns and not any(map(parse_cell_time, date_column.sampled_cells)):
        columns.append(clock_columns[0])
        timestamp_source = {"from": [date_column.column_ref, clock_columns[0].column_ref]}

    texts = list(dict.fromkeys(map(strip_time, date_column.distinct_values)))
    dates = list(filter(None, map(parse_cell_dates, texts)))
    order_indexes = [index for index in range(len(DATE_ORDERS)) if all(by_order[index] for by_order in dates)]
    options: MappingKeys = {}
    if len(order_indexes) == 1:
        options["date_order"] = DATE_ORDERS[order_indexes[0]]
    if dates and not any(map(parse_date_candidates, texts)):
        options["calendar"] = "buddhist"
    meridiem_words = set(MERIDIEM_PATTERN.findall(" ".join(columns[-1].sampled_cells)))
    for pair in vocabulary.AM_PM:
        if meridiem_words.intersection(pair):
            options.setdefault("am_pm", pair)
    options |= _infer_timezone_keys(columns)

    timestamps = []
    for cell, time in zip(date_column.cells, columns[-1].cells, strict=True):
        by_order = parse_cell_dates(cell)
        day = by_order and by_order[min(order_indexes, default=0)]
        if day:
            timestamps.append(dt.datetime.combine(day, dt.time()) + parse_cell_time(time))
    if not timestamps:
        timestamps = [
            _SERIAL_EPOCH + dt.timedelta(serial) for serial in _parse_column_numbers(date_column) if 0 < serial < 1e5
        ]
    # In a daily journal, only the first row of each day has a date.
    rows = zip(date_column.cells, *(number.cells for number in profile.get_columns("number")), strict=True)
    is_undated = [not day for day, *numbers in rows if sum(map(bool, numbers)) * 2 > len(numbers)]
    has_undated_rows = sum(is_undated) * 5 > len(is_undated) and not is_undated[0]
    date_source = build_column_source(date_column)
    return TimeSource(date_source, timestamp_source, timestamps, columns, options, has_undated_rows)


def _infer_timezone_keys(columns: list[ColumnProfile]) -> MappingKeys:
    """Return a `timezone` key, unless ingest detects the offset itself, as in `Time, GMT-03:00`."""
    utc_columns = [column for column in columns if column.has_concept("utc")]
    if not utc_columns or any(column.header.offset_minutes is not None for column in columns):
        return {}
    offset = re.search(r"(?i)(?:UTC|GMT)[ _]?([+-]\d\d?(?::?[0-5]\d)?)", utc_columns[0].label.replace("\u2212", "-"))
    return {"timezone": f"UTC{offset[1]}" if offset else "UTC"}


def find_date_part_column(profile: TableProfile, concept: str, min_value: int, max_value: int) -> ColumnProfile | None:
    """Return the unit-less integer column that denotes `concept`, with values from `min_value` to `max_value`."""
    columns = profile.columns.select_concepts(concept)
    return columns.select_matching(
        lambda column: not column.unit and column.has_integers_between(min_value, max_value)
    ).first


def find_year_month_columns(profile: TableProfile) -> tuple[ColumnList, str] | None:
    """Return the year and month columns, and their date format."""
    year = find_date_part_column(profile, "year", 1990, 2100)
    month_number = find_date_part_column(profile, "month", 1, 12)
    month_names = profile.get_columns("text").select_matching(
        lambda column: MONTHS.keys() >= set(map(slugify, column.sampled_cells))
    )
    if year and month_number:
        return ColumnList([year, month_number]), "%Y %m"
    if year and month_names:
        return ColumnList([year, month_names[0]]), "%Y %b"
    return None


def _parse_column_numbers(column: ColumnProfile) -> list[float]:
    return [estimate_cell_number(cell) or 0 for cell in column.cells]


def _infer_epoch_source(profile: TableProfile) -> TimeSource | None:
    for column in profile.get_columns("number").select_concepts("date", "time"):
        for date_format, scale in (("epoch_s", 1), ("epoch_ms", 1000)):
            if all(9e8 < number / scale < 4e9 for number in column.numbers):
                seconds = [number / scale for number in _parse_column_numbers(column)]
                timestamps = [_UNIX_EPOCH + dt.timedelta(seconds=value) for value in seconds if 0 < value < 4e9]
                source = build_column_source(column, format=date_format)
                return TimeSource(source, source, timestamps, [column])
    return None


def _infer_split_date_source(profile: TableProfile) -> TimeSource | None:
    """Infer dates from a day-of-month column, with the month in other columns or in the sheet name."""
    day, sheet = find_date_part_column(profile, "day", 1, 31), (profile.table.sheet or "").strip()
    if day and (year_month := find_year_month_columns(profile)):
        year_month_columns, date_format = year_month
        columns, column_refs = list(year_month_columns), year_month_columns.refs
        months = [
            f"{year}-{MONTHS.get(slugify(month), month)}"
            for year, month in zip(columns[0].cells, columns[1].cells, strict=True)
        ]
    elif day and (month_bounds := period_parser.parse_month_range(sheet)):
        date_format = re.sub(r"[^\W\d_]+\.?|\d+", lambda match: _choose_directive(match[0], sheet), sheet)
        columns, column_refs, months = [], [SHEET_NAME_REF], [month_bounds[0][:7]] * len(day.cells)
    else:
        return None
    days = (parse_date_candidates(f"{month}-{cell}") for month, cell in zip(months, day.cells, strict=True))
    timestamps = [dt.datetime.combine(by_order[0], dt.time()) for by_order in days if by_order and by_order[0]]
    columns, column_refs, date_format = [*columns, day], [*column_refs, day.column_ref], f"{date_format} %d"
    time_column = next(iter(profile.get_columns("clock")), None)
    if time_column and len(timestamps) == len(time_column.cells):
        timestamps = [
            timestamp + parse_cell_time(cell) for timestamp, cell in zip(timestamps, time_column.cells, strict=True)
        ]
        date_format += " %H:%M:%S" if time_column.non_empty_cells[0].count(":") == 2 else " %H:%M"
        columns, column_refs = [*columns, time_column], [*column_refs, time_column.column_ref]
    source: TomlValue = {"from": column_refs, "format": date_format}
    return TimeSource(source, source, timestamps, columns)


def _choose_directive(token: str, sheet_name: str) -> str:
    if not token.isdigit():
        return "%b"
    return {4: "%Y", 6: "%Y%m"}.get(len(token), "%y" if re.search(r"[^\W\d_]", sheet_name) else "%m")
