"""Production days, whose hours after midnight carry the date on which the day started."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.parsers.cell_parsing import CellParser
from kilnledger.pipelines.ingest.parsers.local_time import DAY_US, MicrosecondArray
from kilnledger.pipelines.ingest.parsers.timestamp_parser import TIME_OF_DAY_BITS
from kilnledger.validation.frames import drop_null_rows

MIN_WRAP_US = DAY_US // 4
"""Under one date, a step back in time of at least this is a passage through midnight, and no clock adjustment."""
MAX_INFERRED_START_US = DAY_US // 2
"""A day that starts later than this may be named for the date on which it ends, so its start is not inferred."""
MIN_ROW_COUNT = 12
MIN_WRAPPED_FRACTION = 0.25
"""If fewer of the dates pass through midnight, and they contradict the others, the rows are merely out of order."""
_MINUTE_US = 60_000_000
_TIME_MASK = 2**TIME_OF_DAY_BITS - 1


@dataclass(frozen=True)
class DayStart:
    """The time of day at which the dates of a table change."""

    time_us: int = 0
    """A time of day before this belongs to the day after its date."""
    is_inferred: bool = False

    def __str__(self) -> str:
        hours, minutes = divmod(self.time_us // _MINUTE_US, 60)
        return f"{hours:02}:{minutes:02}"


def resolve_day_start(blocks: Sequence[pl.DataFrame], cell_parser: CellParser) -> DayStart:
    """Return the mapping's `day_starts`, or else the one that the row order of a log or a meter's file shows."""
    configured_time, dataset = cell_parser.mapping.day_starts, cell_parser.dataset
    if configured_time is not None:
        _require_times_of_day(blocks)
        time_us = (configured_time.hour * 60 + configured_time.minute) * _MINUTE_US
        if cell_parser.timestamps_mark_interval_end and time_us:
            # The interval that ends at the start of a day is the last of the day before.
            time_us += 1
        return DayStart(time_us)
    if not (dataset.is_log or dataset.name == "electricity"):
        return DayStart()
    name = "timestamp.at" if dataset.is_log else "date.at"
    stamps = [drop_null_rows(block[[name]], name)[name] for block in blocks if name in block.columns]
    if sum(map(len, stamps)) < MIN_ROW_COUNT or all(packed.is_sorted() for packed in stamps):
        return DayStart()
    # A last row that has 00:00 for 24:00 already gives its consumption to the right day.
    is_consumption = "consumed_kwh" in cell_parser.number_parsers and not cell_parser.timestamps_mark_interval_end
    dates = _summarize_dates([packed.to_numpy() for packed in stamps if len(packed)])
    return _infer_day_start(dates, shifts_midnight=not is_consumption)


def _require_times_of_day(blocks: Sequence[pl.DataFrame]) -> None:
    columns = [column for block in blocks for column in block if column.name.endswith(".at") and column.count()]
    if columns and not any((column & _TIME_MASK).max() for column in columns):
        raise InputError(
            "has no times of day, so `day_starts` in its mapping has no effect. Remove the key, or map the date and "
            'the time together, as from = ["Date", "Time"].',
            "columns_missing",
        )


def _summarize_dates(stamps: list[MicrosecondArray]) -> pl.DataFrame:
    """Return the `first` and `last` time and the `wrap_count` of each run of rows with one date, oldest row first."""
    steps = np.diff(max(stamps, key=len))
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        stamps = [packed[::-1] for packed in reversed(stamps)]
    # Only the rows beside a large step matter, so that the summary of a long log is small.
    boundaries = []
    for packed in stamps:
        is_large_step = np.abs(np.diff(packed)) >= MIN_WRAP_US
        boundaries.append(packed[np.append(True, is_large_step) | np.append(is_large_step, True)])
    rows = pl.DataFrame({"packed": np.concatenate(boundaries)})
    time_us = pl.col("packed") & _TIME_MASK
    return rows.group_by((pl.col("packed") // (_TIME_MASK + 1)).rle_id().alias("run")).agg(
        first=time_us.first(), last=time_us.last(), wrap_count=(time_us.diff() <= -MIN_WRAP_US).sum()
    )


def _infer_day_start(dates: pl.DataFrame, *, shifts_midnight: bool) -> DayStart:
    """Return the start that puts all of `dates` in order. Raise `InputError` if many wrap but no start is certain."""
    first, last = pl.col("first"), pl.col("last")
    wrapped_dates = dates.filter(pl.col("wrap_count") == 1, last < first)
    if wrapped_dates.is_empty():
        return DayStart()
    start_us, latest_end_us = wrapped_dates.select(first.min(), last.max()).row(0)
    if latest_end_us == 0 and not shifts_midnight:
        return DayStart()
    day_start = DayStart(start_us, is_inferred=True)
    calendar_dates = dates.filter(first < start_us, last >= start_us)
    if latest_end_us < start_us <= MAX_INFERRED_START_US and calendar_dates.is_empty():
        return day_start
    if wrapped_dates.height < MIN_WRAPPED_FRACTION * dates.height:
        return DayStart()
    raise InputError(
        f"has times that pass midnight while the date stays the same, as for a production day from {day_start}. "
        f'If each date is the day on which it starts, state day_starts = "{day_start}" in an [[exports]] mapping. '
        'If the dates are calendar dates, state day_starts = "00:00". Otherwise export it with calendar dates.',
        "date_order_ambiguous",
    )
