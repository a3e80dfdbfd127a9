"""A logger file as one time-ordered series per flare.

A series is a list of frames, one per block. They are concatenated only if out of order, so that a year of one-second
readings is held in memory only once.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from kilnledger.pipelines.ingest.cleaning import reading_deduplication
from kilnledger.pipelines.ingest.parsers.local_time import MicrosecondArray
from kilnledger.validation.frames import drop_columns
from kilnledger.validation.schemas.dataset_spec import Dataset

MAX_JITTER_US = 2_000_000
"""Tags that a historian writes within this time belong to one reading."""
MAX_FORWARD_FILL_US = 300_000_000
"""The longest time for which the methodology lets a reading stand."""


def get_timestamps_us(frame: pl.DataFrame) -> MicrosecondArray:
    """Return the timestamps of `frame` in epoch microseconds. They must have no nulls."""
    return frame["timestamp"].to_numpy().view(np.int64)


def partition_by_flare(frames: list[pl.DataFrame]) -> dict[str | None, list[pl.DataFrame]]:
    """Consume `frames` and group them by flare. Rows without an id belong to the file's flare if it has only one."""
    frames_by_flare: dict[str | None, list[pl.DataFrame]] = {}
    while frames:
        frame = frames.pop(0)
        if frame.is_empty():
            continue
        partitions: dict[tuple[Any, ...], pl.DataFrame]
        flare_ids = frame.get_column("flare_id", default=None)
        if flare_ids is None:
            partitions = {(None,): frame}
        elif not flare_ids.has_nulls() and (flare_ids == flare_ids.head(1)).all():
            partitions = {(flare_ids[0],): frame}
        else:
            partitions = frame.partition_by("flare_id", as_dict=True)
        for key, partition in partitions.items():
            frames_by_flare.setdefault(key[0], []).append(drop_columns(partition, "flare_id"))
    if None in frames_by_flare and len(frames_by_flare) == 2:
        unnamed = frames_by_flare.pop(None)
        next(iter(frames_by_flare.values())).extend(unnamed)
    return frames_by_flare


def sort_by_time(frames: list[pl.DataFrame]) -> list[pl.DataFrame]:
    """Consume `frames` and return them in time order. Readings at one instant retain their file order."""
    ordered = []
    while frames:
        frame = frames.pop(0)
        if not frame["timestamp"].is_sorted():
            frame = frame.sort("timestamp", "source_line")
        ordered.append(frame)
    ordered.sort(key=lambda frame: int(get_timestamps_us(frame)[0]))
    if all(_get_last_sort_key(earlier) < _get_first_sort_key(later) for earlier, later in itertools.pairwise(ordered)):
        return ordered
    return [pl.concat(ordered, how="diagonal").sort("timestamp", "source_line")]


def _get_first_sort_key(frame: pl.DataFrame) -> tuple[int, int]:
    return get_timestamps_us(frame)[0], frame["source_line"][0]


def _get_last_sort_key(frame: pl.DataFrame) -> tuple[int, int]:
    return get_timestamps_us(frame)[-1], frame["source_line"][-1]


def iter_time_deltas(frames: Sequence[pl.DataFrame]) -> Iterator[MicrosecondArray]:
    """Yield arrays of the differences between consecutive timestamps, across frame boundaries too."""
    previous: MicrosecondArray = np.zeros(0, np.int64)
    for frame in frames:
        timestamps_us = get_timestamps_us(frame)
        yield np.diff(np.concatenate([previous, timestamps_us[:1]]))
        yield np.diff(timestamps_us)
        previous = timestamps_us[-1:]


def compute_median_interval_us(frames: Sequence[pl.DataFrame]) -> float | None:
    """Return the median non-zero sampling interval, or None if there is none."""
    histograms = []
    for deltas in filter(len, iter_time_deltas(frames)):
        # Nearly all deltas are equal, so only the others need sorting.
        common_delta = deltas[len(deltas) // 2]
        other_deltas = deltas[deltas != common_delta]
        histograms += [
            np.array([[common_delta], [len(deltas) - len(other_deltas)]]),
            np.array(np.unique(other_deltas, return_counts=True)),
        ]
    lengths, counts = np.concatenate([np.zeros((2, 0), np.int64), *histograms], axis=1)
    order = np.argsort(lengths)[np.count_nonzero(lengths == 0) :]
    if not len(order):
        return None
    cumulative_counts = np.cumsum(counts[order])
    median_indexes = np.searchsorted(
        cumulative_counts, [(cumulative_counts[-1] - 1) // 2, cumulative_counts[-1] // 2], "right"
    )
    return float(lengths[order][median_indexes].mean())


def pivot_tags(frame: pl.DataFrame, dataset: Dataset) -> pl.DataFrame:
    """Pivot one flare's time-ordered `frame` from one row per tag and instant to one row per instant."""
    value_columns = [name for name in dataset.list_columns("number") if name in frame.columns]
    tag_frames = frame.partition_by("_tag")
    spacings = [compute_median_interval_us([tag_frame]) for tag_frame in tag_frames]
    jitter = min([MAX_JITTER_US, *(spacing / 4 for spacing in spacings if spacing)])
    reading_id = (pl.col("timestamp").to_physical().diff() > jitter).fill_null(True).cum_sum()
    is_invalid = pl.all_horizontal(pl.col(value_columns).is_null())
    conflict = pl.any_horizontal(map(reading_deduplication.has_conflicting_values, value_columns))
    # A tag that is written twice is invalid if either value is.
    has_invalid_repeat = (
        pl.col("_tag").filter(is_invalid).n_unique() + pl.col("_tag").filter(~is_invalid).n_unique()
    ) > pl.col("_tag").n_unique()
    other_columns = pl.exclude(*value_columns, "_tag", "_reading")
    wide = frame.group_by(_reading=reading_id, maintain_order=True).agg(
        other_columns.first(),
        *map(reading_deduplication.select_conservative_value, value_columns),
        _conflict=conflict | has_invalid_repeat,
    )
    wide = wide.with_columns(pl.when(~pl.col("_conflict")).then(pl.col(value_columns)).name.keep())
    interval_us = compute_median_interval_us([wide])
    for tag_frame, spacing in zip(tag_frames, spacings, strict=True):
        if interval_us and spacing and spacing > 1.5 * interval_us:
            signals = [name for name in value_columns if tag_frame[name].null_count() < tag_frame.height]
            wide = _forward_fill_slow_tag(
                wide, get_timestamps_us(tag_frame), signals, min(spacing, MAX_FORWARD_FILL_US) - interval_us + jitter
            )
    return wide.drop("_reading", "_conflict")


def _forward_fill_slow_tag(
    wide: pl.DataFrame, tag_timestamps_us: MicrosecondArray, names: list[str], max_age_us: float
) -> pl.DataFrame:
    """Forward-fill a less frequently sampled tag over its own interval, as for a separate logger."""
    timestamps_us = get_timestamps_us(wide)
    rows = np.searchsorted(timestamps_us, tag_timestamps_us, "right") - 1
    latest = np.full(len(timestamps_us), -1)
    latest[rows] = rows
    latest, positions = np.maximum.accumulate(latest), np.arange(len(timestamps_us))
    source_indexes = np.where((latest >= 0) & (timestamps_us - timestamps_us[latest] <= max_age_us), latest, positions)
    if (source_indexes == positions).all() or not names:
        return wide
    return wide.with_columns(pl.when(~pl.col("_conflict")).then(pl.col(names).gather(source_indexes)).name.keep())
