"""The merge of each file's stored readings into one log per year. A year from a single file needs none."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.ingest import typed_cache
from kilnledger.pipelines.ingest.cleaning import log_series, log_storage, reading_deduplication
from kilnledger.pipelines.ingest.cleaning.log_storage import LOG_BATCH_ROWS, LogSegment
from kilnledger.pipelines.ingest.parsers.file_reports import FileReport, build_file_finding
from kilnledger.pipelines.storage.parquet_objects import RowChunk
from kilnledger.pipelines.storage.project_cache import ProjectCache
from kilnledger.pipelines.text import format_count
from kilnledger.validation.finding_model import Finding

MERGE_WINDOW_ROWS = 1_000_000
"""The approximate number of readings from overlapping files that are in memory at once."""


@dataclass(frozen=True)
class StoredLog:
    """One project-year's readings, sorted by flare and time. They stay on disk to bound memory use."""

    object_name: str
    """The name of the content-addressed Parquet object."""
    last_us: int
    """The latest reading's instant."""


@dataclass
class MergedLog:
    """The cacheable result of merging one year's segments."""

    object_name: str = ""
    removed_counts: list[tuple[int, bool, int]] = field(default_factory=list)
    """Tuples of segment index, whether the rows are duplicates rather than conflicts, and row count."""
    findings: list[Finding] = field(default_factory=list)


@dataclass
class LogMerger:
    """Merges the segments of one year. `reports` holds each segment's file report."""

    segments: list[LogSegment]
    reports: list[FileReport]
    calendar: Calendar
    cache: ProjectCache

    def merge_segments(
        self, declared_flares: Sequence[str], spellings: Mapping[str, str]
    ) -> tuple[StoredLog, list[Finding]]:
        """Assign missing flare ids, and leave one reading of each signal per flare and instant."""
        known_flares = {
            *declared_flares,
            *(spellings[segment.flare_id] for segment in self.segments if segment.has_explicit_flare_id),
        }
        flares = []
        for segment in self.segments:
            if segment.has_explicit_flare_id:
                flares.append(spellings[segment.flare_id])
            else:
                flares.append(log_storage.infer_flare_id(known_flares))
        merged = MergedLog(self.segments[0].object_name)
        is_single_object = all(
            stored_segment.object_name == merged.object_name and stored_segment.flare_id == flare_id
            for stored_segment, flare_id in zip(self.segments, flares, strict=True)
        )
        if (
            not is_single_object
            or self.segments[0].shares_object
            or len(set(flares)) < len(flares)
            or any(segment.has_duplicate_timestamps for segment in self.segments)
        ):
            key = ["log", flares, [vars(segment) for segment in self.segments], self.calendar.timezone]
            merged = typed_cache.read_value(self.cache, key, MergedLog) or self._write_merged_log(flares, key)
        for segment_index, is_duplicate, row_count in merged.removed_counts:
            self.reports[segment_index].retract_rows(row_count, is_duplicate=is_duplicate)
        log = StoredLog(merged.object_name, max(segment.last_us for segment in self.segments))
        return log, merged.findings + list(self._check_temperature_coverage(flares))

    def _write_merged_log(self, flares: list[str], key: Sequence[object]) -> MergedLog:
        removed_counts: Counter[tuple[int, bool]] = Counter()
        merged = MergedLog()

        def iter_row_groups() -> Iterator[RowChunk]:
            for flare in sorted(set(flares)):
                conflicts = []
                for frame in self._iter_time_windows([index for index, name in enumerate(flares) if name == flare]):
                    deduplicated, conflicting = reading_deduplication.deduplicate_readings(frame, removed_counts)
                    conflicts.append(conflicting.select("timestamp", "source_file", "source_line"))
                    yield deduplicated, {"flare_id": flare}
                in_conflict = pl.concat(conflicts)
                if in_conflict.height:
                    merged.findings.append(self._build_conflict_finding(in_conflict, flare))

        merged.object_name = log_storage.write_log_object(iter_row_groups(), self.segments[0].year, self.cache)
        merged.removed_counts = sorted((*removal_key, row_count) for removal_key, row_count in removed_counts.items())
        typed_cache.write_value(self.cache, key, merged, [merged.object_name])
        return merged

    def _iter_time_windows(self, segment_indexes: list[int]) -> Iterator[pl.DataFrame]:
        """Yield one flare's readings in time order, in disjoint windows, with each row's `_segment_index`."""
        for group in self._group_segments(segment_indexes):
            first_us = self.segments[group[0]].first_us
            end_us = max(self.segments[index].last_us for index in group) + 1
            window_count = math.ceil(sum(self.segments[index].row_count for index in group) / MERGE_WINDOW_ROWS)
            window_us = math.ceil((end_us - first_us) / window_count)
            for start_us in range(first_us, end_us, window_us):
                overlapping = [
                    index
                    for index in group
                    if self.segments[index].first_us < start_us + window_us and self.segments[index].last_us >= start_us
                ]
                if overlapping:
                    yield self._load_window(overlapping, start_us, start_us + window_us)

    def _group_segments(self, segment_indexes: list[int]) -> list[list[int]]:
        """Group the segments in time order. Overlapping ones share a group, and so do consecutive small ones."""
        groups: list[list[int]] = []
        group_end_us, group_row_count = -math.inf, math.inf
        for index in sorted(segment_indexes, key=lambda index: self.segments[index].first_us):
            segment = self.segments[index]
            if segment.first_us > group_end_us and group_row_count + segment.row_count > LOG_BATCH_ROWS:
                groups.append([])
                group_row_count = 0
            groups[-1].append(index)
            group_end_us = max(group_end_us, segment.last_us)
            group_row_count += segment.row_count
        return groups

    def _load_window(self, segment_indexes: list[int], start_us: int, end_us: int) -> pl.DataFrame:
        """Return the segments' readings from `start_us` until `end_us`. At one instant, they keep the given order."""
        bounds = (pl.lit(us).cast(pl.Datetime("us", "UTC")) for us in (start_us, end_us))
        in_window = pl.col("timestamp").is_between(next(bounds), next(bounds), closed="left")
        indexes_by_object = defaultdict(list)
        for index in segment_indexes:
            indexes_by_object[self.segments[index].object_name].append(index)
        frames = {}
        for object_name, indexes in indexes_by_object.items():
            path = self.cache.store.get_object_path(self.cache.project_id, object_name)
            row_bounds = [
                (self.segments[index].first_row, self.segments[index].first_row + self.segments[index].row_count)
                for index in indexes
            ]
            is_needed = pl.col("_row").is_between(min(row_bounds)[0], max(row_bounds)[1], closed="left")
            stored = pl.scan_parquet(path, glob=False, hive_partitioning=False, row_index_name="_row")
            rows = stored.filter(in_window, is_needed).drop("flare_id", "project_id", "year").collect()
            row_numbers = rows.drop_in_place("_row").to_numpy()
            for index, (start, end) in zip(indexes, np.searchsorted(row_numbers, row_bounds).tolist(), strict=True):
                frames[index] = rows.slice(start, end - start)
        ordered_frames = [frames[index] for index in segment_indexes]
        row_segments = np.repeat(np.array(segment_indexes, np.uint32), list(map(len, ordered_frames)))
        frame = pl.concat(ordered_frames, rechunk=True).with_columns(_segment_index=row_segments)
        if frame["timestamp"].is_sorted():
            return frame
        return frame.sort("timestamp", maintain_order=True)

    def _build_conflict_finding(self, conflicts: pl.DataFrame, flare: str) -> Finding:
        earlier, other = conflicts.drop("timestamp").head(2).rows()
        message = (
            f"the reading of {flare} has the same time as {earlier[0]} line {earlier[1]}, but differs from it by over "
            f"{reading_deduplication.RELATIVE_TOLERANCE:.0%} "
            f"({format_count(conflicts['timestamp'].n_unique(), 'such instant')}). Both count as "
            "unreadable. If they are two flares, give each a flare_id. If the export cut off the seconds, export the "
            "log again with them."
        )
        first_day, last_day = (
            self.calendar.to_local_date(int(log_series.get_timestamps_us(conflicts)[index])) for index in (0, -1)
        )
        years = frozenset({self.segments[0].year})
        return build_file_finding(
            other[0], other[1], "review", "readings_conflict", message, years, (first_day, last_day)
        )

    def _check_temperature_coverage(self, flares: list[str]) -> Iterator[Finding]:
        """Block each segment without a temperature column, unless another logger's file overlaps it with one."""
        segment_flares = list(zip(self.segments, flares, strict=True))
        for segment, flare in segment_flares:
            others = (other for other, other_flare in segment_flares if other_flare == flare and other.has_temperature)
            if not segment.has_temperature and not any(
                candidate.first_us <= segment.last_us and segment.first_us <= candidate.last_us for candidate in others
            ):
                message = (
                    f"has no column for temperature_c, and no other file gives the temperature of {flare} on its days. "
                    "Name the column in an [[exports]] mapping, or add the other logger's file with the same flare_id."
                )
                days = self.calendar.to_local_date(segment.first_us), self.calendar.to_local_date(segment.last_us)
                yield build_file_finding(
                    segment.file, None, "block", "columns_missing", message, frozenset({segment.year}), days
                )
