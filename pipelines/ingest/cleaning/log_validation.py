"""Validation of a log's readings. An invalid cell becomes null, an undated row is dropped, and neither blocks.

pandera's time hardly depends on the row count, so the values of many files are validated together.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from kilnledger.pipelines.config.calendars import ONE_DAY
from kilnledger.pipelines.ingest.cleaning import forward_fill, log_series, thermocouple_burnout
from kilnledger.pipelines.ingest.cleaning.corrections import Correction
from kilnledger.pipelines.ingest.cleaning.table_tally import TableTally
from kilnledger.pipelines.ingest.parsers import local_time
from kilnledger.pipelines.ingest.parsers.cell_parsing import CellParser
from kilnledger.pipelines.ingest.parsers.file_reports import (
    SPREADSHEET_ERROR_REASON,
    DateBounds,
    build_row_errors,
    get_row_remedy,
    summarize_row_errors,
)
from kilnledger.validation import pandera_runner
from kilnledger.validation.replacements import LogGap, Replacement
from kilnledger.validation.schemas.dataset_spec import Dataset
from kilnledger.validation.schemas.export_datasets import SIGNAL_BITS

_MISSING_TIMESTAMP_REASON = "the row has no time"


@dataclass(frozen=True)
class LogRun:
    """One flare's readings for one year from one file, in time order."""

    year: int
    flare: str | None
    frames: list[pl.DataFrame]
    spacing_s: float | None
    signal_mask: int
    """The bits of SIGNALS for which the file has any value for this flare."""


@dataclass(frozen=True)
class LogTable:
    """One table's readings. `validate_logs` changes them, and adds to the findings of `tally`."""

    runs: list[LogRun]
    tally: TableTally
    is_long_format: bool

    @property
    def row_count(self) -> int:
        """The number of readings."""
        return sum(frame.height for run in self.runs for frame in run.frames)


def accept_readings(
    frames: list[pl.DataFrame],
    cell_parser: CellParser,
    tally: TableTally,
    corrections: Sequence[Correction],
) -> LogTable:
    """Consume `frames`, and return the dated readings by flare and year."""
    dataset, mapping = cell_parser.dataset, cell_parser.mapping
    frames_by_flare = log_series.partition_by_flare(frames)
    drop_errors, dropped_rows = _drop_unassignable_rows(frames_by_flare, tally)
    log_runs: list[LogRun] = []
    outside_days: list[pl.DataFrame] = []
    for flare in [flare for flare, flare_frames in frames_by_flare.items() if flare_frames]:
        flare_frames = local_time.resolve_repeated_hour(frames_by_flare.pop(flare), ["_tag"] if mapping.long else [])
        flare_frames = log_series.sort_by_time(flare_frames)
        if mapping.long:
            flare_frames = [log_series.pivot_tags(pl.concat(flare_frames, how="diagonal"), dataset)]
        thermocouple_burnout.nullify_burnout_values(flare_frames, tally.row_errors)
        spacing = log_series.compute_median_interval_us(flare_frames)
        signal_mask = sum(
            bit for name, bit in SIGNAL_BITS.items() if any(_has_values(frame, name) for frame in flare_frames)
        )
        shift_us = 0
        if spacing and cell_parser.timestamps_mark_interval_end:
            shift_us = round(spacing)
        for year, year_frames in _split_by_year(
            _iter_shifted_frames(flare_frames, shift_us), tally, outside_days
        ).items():
            log_runs.append(LogRun(year, flare, year_frames, spacing and spacing / 1e6, signal_mask))
    tally.report.years = sorted({run.year for run in log_runs})
    bounds_us = [log_series.get_timestamps_us(run.frames[index])[index] for run in log_runs for index in (0, -1)]
    tally.days = _get_local_date_bounds(pl.Series(bounds_us, dtype=pl.Int64), tally)
    if outside_days:
        tally.report_outside_dates(pl.concat(outside_days), dataset)
    for correction, run in itertools.product(corrections, log_runs):
        if any((frame["source_line"] == correction.line).any() for frame in run.frames):
            correction.years.add(run.year)
    for error_group in drop_errors.partition_by("column", "why") if drop_errors.height else ():
        lacks_dates = (
            error_group.height > 1 and error_group["why"][0] == _MISSING_TIMESTAMP_REASON and not mapping.fill_down
        )
        remedy = get_row_remedy(error_group) + (forward_fill.format_fill_down_hint("timestamp") if lacks_dates else "")
        line, message = summarize_row_errors(error_group, f"That time counts as a gap. {remedy}")
        timestamps = dropped_rows.join(error_group, on="source_line", how="semi")["timestamp"]
        tally.add_finding(
            line,
            "review",
            "reading_dropped",
            message,
            None if timestamps.has_nulls() else _get_local_date_bounds(timestamps, tally),
            context={"column": error_group["column"][0], "row_count": error_group.height},
        )
    return LogTable(log_runs, tally, bool(mapping.long))


def validate_logs(tables: Sequence[LogTable], dataset: Dataset) -> None:
    """Replace the invalid values of `tables` with null, and report each table's invalid cells."""
    frames_by_columns: dict[tuple[object, ...], list[_FrameSlot]] = defaultdict(list)
    for table in tables:
        known_errors = table.tally.collect_row_errors()
        for run in table.runs:
            for index, frame in enumerate(run.frames):
                slot = _FrameSlot(run.frames, index, table.tally, known_errors)
                frames_by_columns[*frame.columns, *frame.dtypes].append(slot)
    for slots in frames_by_columns.values():
        frames = [slot.frames[slot.index] for slot in slots]
        offsets = list(itertools.accumulate(map(len, frames), initial=0))
        for failure in list(pandera_runner.find_row_failures(dataset, pl.concat(frames))):
            bounds = np.searchsorted(failure.rows.to_numpy(), offsets).tolist()
            for slot, offset, (start, end) in zip(slots, offsets, itertools.pairwise(bounds), strict=False):
                if start < end:
                    slot.apply_failure(replace(failure, rows=failure.rows[start:end] - offset))
    for table in tables:
        _report_invalid_cells(table.runs, table.tally, is_long_format=table.is_long_format)


@dataclass(frozen=True)
class _FrameSlot:
    """The frame at `index` of a run's `frames`."""

    frames: list[pl.DataFrame]
    index: int
    tally: TableTally
    known_errors: pl.DataFrame

    def apply_failure(self, failure: pandera_runner.RowFailure) -> None:
        """Record `failure`, and replace its cells with null."""
        frame = self.frames[self.index]
        self.tally.add_failure(failure, frame, self.known_errors, ["source_line", "column"])
        if failure.column:
            self.frames[self.index] = frame.with_columns(frame[failure.column].clone().scatter(failure.rows, None))


def _has_values(frame: pl.DataFrame, name: str) -> bool:
    return name in frame.columns and frame[name].null_count() < frame.height


def _get_local_date_bounds(timestamps: pl.Series, tally: TableTally) -> DateBounds | None:
    epoch_us = timestamps.to_numpy().view(np.int64)
    if len(epoch_us):
        return (tally.calendar.to_local_date(int(epoch_us.min())), tally.calendar.to_local_date(int(epoch_us.max())))
    return None


def _drop_unassignable_rows(
    frames_by_flare: dict[str | None, list[pl.DataFrame]], tally: TableTally
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Drop rows with no timestamp, no flare or shifted cells. Return their errors and their timestamps."""
    for frame in frames_by_flare.get(None, ()) if len(frames_by_flare) > 1 else ():
        tally.row_errors.append(
            build_row_errors(frame["source_line"], "the row does not say which of the file's flares it is for")
        )
    for frame in itertools.chain(*frames_by_flare.values()):
        if frame["timestamp"].has_nulls():
            lines = frame["source_line"].filter(frame["timestamp"].is_null())
            tally.row_errors.append(build_row_errors(lines, _MISSING_TIMESTAMP_REASON))
    known_errors = tally.collect_row_errors()
    if known_errors.is_empty():
        return known_errors, known_errors
    fatal_errors = known_errors.filter(pl.col("column").is_null() | pl.col("column").is_in(["timestamp", "flare_id"]))
    if fatal_errors.is_empty():
        return fatal_errors, fatal_errors
    tally.row_errors[:] = [known_errors.join(fatal_errors, on="source_line", how="anti", maintain_order="left")]
    is_dropped = pl.col("source_line").is_in(fatal_errors["source_line"].implode())
    dropped_rows = []
    for frames in frames_by_flare.values():
        for frame_index, frame in enumerate(frames):
            dropped_rows.append(frame.select("source_line", "timestamp").filter(is_dropped))
            frames[frame_index] = frame.filter(~is_dropped) if dropped_rows[-1].height else frame
        frames[:] = [frame for frame in frames if frame.height]
    tally.add_row_counts(sum(map(len, dropped_rows)), 0)
    return fatal_errors.unique("source_line", keep="first", maintain_order=True), pl.concat(dropped_rows)


def _iter_shifted_frames(frames: list[pl.DataFrame], shift_us: int) -> Iterator[pl.DataFrame]:
    """Consume `frames`, shifting their timestamps to the interval start."""
    while frames:
        frame = frames.pop(0)
        if shift_us:
            frame = frame.with_columns(pl.col("timestamp") - pl.duration(microseconds=shift_us))
        yield frame


def _split_by_year(
    frames: Iterator[pl.DataFrame], tally: TableTally, outside_days: list[pl.DataFrame]
) -> dict[int, list[pl.DataFrame]]:
    """Split and count the rows by year. Append the dates outside the crediting period to `outside_days`."""
    calendar = tally.calendar
    boundaries_us = [
        calendar.get_midnight_us(day)
        for day in (
            *(calendar.get_year_range(project_year).start for project_year in calendar.years),
            calendar.end + ONE_DAY,
        )
    ]
    frames_by_year: dict[int, list[pl.DataFrame]] = {}
    for frame in frames:
        split_indexes = [0, *np.searchsorted(log_series.get_timestamps_us(frame), boundaries_us).tolist(), frame.height]
        for year, (start, end) in zip((None, *calendar.years, None), itertools.pairwise(split_indexes), strict=True):
            if start == end:
                continue
            year_rows = frame.slice(start, end - start)
            tally.add_row_counts(year_rows.height, year_rows.height if year else 0)
            if year:
                frames_by_year.setdefault(year, []).append(year_rows)
            else:
                tally.report.rows_outside += year_rows.height
                dated = year_rows.select(
                    "source_line", first=local_time.to_local_dates(year_rows["timestamp"], calendar.timezone)
                )
                outside_days.append(
                    dated.group_by("first", maintain_order=True).agg(pl.first("source_line"), rows=pl.len())
                )
    return frames_by_year


def _open_gaps(log_runs: list[LogRun], year: int, signal: str) -> Replacement:
    """Return the replacement that makes `signal` unreadable in all of the table's readings of `year`."""
    gaps = []
    for run in log_runs:
        if run.year == year:
            first_us, last_us = (int(log_series.get_timestamps_us(run.frames[index])[index]) for index in (0, -1))
            gaps.append(LogGap(run.flare, ((first_us, last_us + 1),), (signal,)))
    return tuple(gaps)


def _report_invalid_cells(log_runs: list[LogRun], tally: TableTally, *, is_long_format: bool) -> None:
    cell_errors = tally.collect_row_errors()
    if cell_errors.is_empty() or not log_runs:
        return
    # A pivoted reading retains only its first tag's line, so match each cell to the nearest line.
    if is_long_format:
        is_candidate = pl.lit(True)
    else:
        is_candidate = pl.col("source_line").is_in(cell_errors["source_line"].implode())
    row_times = pl.concat(
        frame.select("source_line", "timestamp").filter(is_candidate).with_columns(_year=run.year)
        for run in log_runs
        for frame in run.frames
    ).sort("source_line")
    cell_errors = cell_errors.join_asof(
        row_times, on="source_line", strategy="nearest", tolerance=None if is_long_format else 0
    )
    for error_group in cell_errors.drop_nulls("_year").partition_by("column", "why", "_year"):
        if error_group["column"][0] == "temperature_c":
            effect = "the flare counts as off"
        else:
            effect = "methane flows as in a gap"
        line, message = summarize_row_errors(error_group, f"For each, {effect}.")
        days = _get_local_date_bounds(error_group["timestamp"], tally)
        if error_group["why"][0] == SPREADSHEET_ERROR_REASON and tally.report.form != "text":
            # The readings were computed by formulas, so even the valid-looking ones may not be the logger's.
            tally.add_finding(
                line,
                "review",
                "formula_failed",
                f"{message} Fix the workbook's formulas.",
                days,
                context={"column": error_group["column"][0], "row_count": error_group.height},
                replacement=_open_gaps(log_runs, error_group["_year"][0], error_group["column"][0]),
            )
        else:
            tally.add_finding(line, "note", "reading_unreadable", message, days)
