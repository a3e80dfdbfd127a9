"""Conversion between wall-clock time and UTC, using the offset transitions in the tzdata package."""

import bisect
import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kilnledger.pipelines.config import timezones
from kilnledger.pipelines.config.models.export_mapping import UTC_OFFSET_PATTERN

UTC_DTYPE = pl.Datetime("us", "UTC")
DAY_US = 86_400_000_000
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)

MicrosecondArray = NDArray[np.int64]
"""Microseconds since 1970, in UTC or wall-clock time."""


def parse_utc_offset(zone: str) -> int | None:
    """Return the minutes of a fixed offset such as `UTC-3`, or None for any other `zone`."""
    match = UTC_OFFSET_PATTERN.fullmatch(zone)
    if match:
        return (int(match[2]) * 60 + int(match[3] or 0)) * (-1 if match[1] == "-" else 1)
    return None


@dataclass(frozen=True)
class ZoneTransitions:
    """The UTC offset transitions of one time zone over a range of time."""

    transitions_us: MicrosecondArray
    offsets_us: MicrosecondArray
    """The offset before the first transition, and after each one."""

    @classmethod
    def from_zone(cls, zone: str | int, times_us: MicrosecondArray) -> ZoneTransitions:
        """Load the transitions that cover `times_us`. `zone` is an IANA name or an offset in minutes."""
        if isinstance(zone, int) or not len(times_us):
            return cls(np.zeros(0, np.int64), np.array([zone * 60_000_000 if isinstance(zone, int) else 0]))
        first_s = (int(times_us.min()) - 2 * DAY_US) // 10**6
        last_s = (int(times_us.max()) + 2 * DAY_US) // 10**6
        years = range(_to_datetime(first_s).year, _to_datetime(last_s).year + 1)
        transitions = [
            epoch_s for year in years for epoch_s in _find_transitions(zone, year) if first_s < epoch_s <= last_s
        ]
        offsets = [_get_utc_offset_s(zone, epoch_s) for epoch_s in (first_s, *transitions)]
        return cls(np.array(transitions, np.int64) * 10**6, np.array(offsets, np.int64) * 10**6)

    def to_wall_time(self, instants: MicrosecondArray) -> MicrosecondArray:
        """Convert UTC `instants` to wall-clock time."""
        return instants + self.offsets_us[np.searchsorted(self.transitions_us, instants, "right")]

    def to_instants(self, wall_us: MicrosecondArray) -> tuple[MicrosecondArray, MicrosecondArray | None]:
        """Convert `wall_us` to UTC with the pre-transition offset and, if any result differs, the post-transition one.

        The first result is the earlier in a repeated hour, and the later in a skipped hour.
        """
        if not len(self.transitions_us):
            return wall_us - self.offsets_us[0], None
        before, after = (
            wall_us
            - self.offsets_us[
                np.searchsorted(
                    self.transitions_us + extremum(self.offsets_us[:-1], self.offsets_us[1:]), wall_us, "right"
                )
            ]
            for extremum in (np.maximum, np.minimum)
        )
        return before, None if np.array_equal(before, after) else after


def to_local_dates(instants: pl.Series, zone: str) -> pl.Series:
    """Convert `instants` to dates in `zone`, preserving nulls."""
    filled_us = instants.to_physical().fill_null(strategy="min").fill_null(0).to_numpy()
    days = pl.Series(instants.name, ZoneTransitions.from_zone(zone, filled_us).to_wall_time(filled_us) // DAY_US).cast(
        pl.Int32
    )
    return (days.set(instants.is_null(), None) if instants.has_nulls() else days).cast(pl.Date)


def _to_datetime(epoch_s: int) -> dt.datetime:
    return _EPOCH + dt.timedelta(seconds=epoch_s)


def _get_utc_offset_s(zone: str, epoch_s: int) -> int:
    return int(
        (_to_datetime(epoch_s).astimezone(timezones.load_timezone(zone)).utcoffset() or dt.timedelta()).total_seconds()
    )


@cache
def _find_transitions(zone: str, year: int) -> tuple[int, ...]:
    """Return the epoch seconds of each offset change. zoneinfo has no such list, so sample daily and bisect."""
    start, end = (
        int((_EPOCH.replace(year=boundary_year) - _EPOCH).total_seconds()) for boundary_year in (year, year + 1)
    )
    days = range(start, end + 1, 86_400)
    offsets = [_get_utc_offset_s(zone, day) for day in days]

    def bisect_transition(day: int, offset: int) -> int:
        return day + bisect.bisect_left(
            range(day, day + 86_400), True, key=lambda epoch_s: _get_utc_offset_s(zone, epoch_s) != offset
        )

    return tuple(
        bisect_transition(days[index], offsets[index])
        for index in range(len(days) - 1)
        if offsets[index] != offsets[index + 1]
    )


def resolve_repeated_hour(
    frames: Sequence[pl.DataFrame], series_columns: list[str], *, may_be_hourly: bool = False
) -> list[pl.DataFrame]:
    """Disambiguate timestamps in a daylight saving repeated hour by row order.

    `_after` holds the later instant of each ambiguous timestamp, and `series_columns` identify each series. If
    `may_be_hourly`, the second of two equal consecutive timestamps is also the later instant.
    """
    timestamp = pl.col("timestamp")
    ambiguous_frames = [frame.drop_nulls("_after") for frame in frames if "_after" in frame.columns]
    if not ambiguous_frames:
        return list(frames)
    steps = frames[0]["timestamp"].head(1000).drop_nulls().diff()
    newest_first = (steps < dt.timedelta()).sum() > (steps > dt.timedelta()).sum()
    repeated = pl.concat(ambiguous_frames, how="diagonal").sort("source_line", descending=newest_first)
    bounds = pl.concat(frame.select(first=timestamp.min(), last=timestamp.max()) for frame in frames)
    group = [*series_columns, timestamp.dt.year()]
    is_backward_step = timestamp.diff() < dt.timedelta()
    if may_be_hourly:
        is_backward_step |= (timestamp.n_unique() == 1) & (timestamp.diff() == dt.timedelta())
    backward_step_count = is_backward_step.fill_null(False).cum_sum().over(group)
    # A file that starts in the repeated hour and traverses it once starts in the second pass.
    starts_in_repeated_hour = (timestamp.min().over(group) == bounds["first"].min()) & (
        backward_step_count.max().over(group) == 0
    )
    continues_after = pl.col("_after").max().over(group) < bounds["last"].max()
    second_pass_lines = repeated.filter((backward_step_count > 0) | (starts_in_repeated_hour & continues_after))[
        "source_line"
    ]
    resolved = pl.when(pl.col("source_line").is_in(second_pass_lines.implode())).then("_after").otherwise(timestamp)
    return [
        block.with_columns(timestamp=resolved).drop("_after") if "_after" in block.columns else block
        for block in frames
    ]
