"""Storage of parsed readings, as one Parquet object for each year of a batch of tables."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from kilnledger.pipelines.ingest.cleaning import log_series
from kilnledger.pipelines.ingest.cleaning.log_validation import LogRun, LogTable
from kilnledger.pipelines.storage.parquet_objects import RowChunk, build_keyed_schema_frame, put_chunks
from kilnledger.pipelines.storage.project_cache import ProjectCache
from kilnledger.validation.schemas.dataset_spec import create_empty_frame
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS, SIGNAL_BITS

DEFAULT_FLARE_ID = "flare"
LOG_BATCH_ROWS = 2**17
"""Small files, such as daily ones, are validated, stored and merged together up to about this many readings."""


@dataclass(frozen=True)
class LogSegment:
    """Metadata of one flare's stored readings from one file and year."""

    year: int
    object_name: str
    """The stored object, which also holds the file's other flares."""
    first_row: int
    """The index of its first reading in that object."""
    shares_object: bool
    """Whether the object also holds other tables."""
    file: str
    flare_id: str
    """The id as it is stored."""
    has_explicit_flare_id: bool
    first_us: int
    last_us: int
    row_count: int
    has_duplicate_timestamps: bool
    has_temperature: bool
    signal_mask: int


@dataclass(frozen=True)
class _NamedRun:
    """A run with its table and its stored flare id."""

    table_index: int
    file: str
    flare_id: str
    run: LogRun


def store_log_tables(
    tables: Sequence[LogTable], declared_flares: Mapping[int, list[str]], cache: ProjectCache
) -> list[list[LogSegment]]:
    """Store the readings of `tables`, and return for each table a segment per flare and year."""
    segments: list[list[LogSegment]] = [[] for _ in tables]
    for year in sorted({run.year for table in tables for run in table.runs}):
        default_flare_id = infer_flare_id(set(declared_flares.get(year, ())))
        named_runs = []
        for table_index, table in enumerate(tables):
            runs_by_flare = {run.flare or default_flare_id: run for run in table.runs if run.year == year}
            for flare_id in sorted(runs_by_flare):
                named_runs.append(_NamedRun(table_index, table.tally.report.file, flare_id, runs_by_flare[flare_id]))
        chunks = [(frame, _list_constants(named)) for named in named_runs for frame in named.run.frames]
        object_name = write_log_object(chunks, year, cache)
        shares_object = len({named.table_index for named in named_runs}) > 1
        first_row = 0
        for named in named_runs:
            segment = _describe_segment(named, object_name, first_row, shares_object)
            segments[named.table_index].append(segment)
            first_row += segment.row_count
    return segments


def _list_constants(named: _NamedRun) -> dict[str, object]:
    return {
        "flare_id": named.flare_id,
        "source_file": named.file,
        "spacing_s": named.run.spacing_s,
        "signals": named.run.signal_mask,
        "has_analyser": bool(named.run.signal_mask & SIGNAL_BITS["ch4_pct"]),
    }


def _describe_segment(named: _NamedRun, object_name: str, first_row: int, shares_object: bool) -> LogSegment:
    frames = named.run.frames
    return LogSegment(
        year=named.run.year,
        object_name=object_name,
        first_row=first_row,
        shares_object=shares_object,
        file=named.file,
        flare_id=named.flare_id,
        has_explicit_flare_id=bool(named.run.flare),
        first_us=int(log_series.get_timestamps_us(frames[0])[0]),
        last_us=int(log_series.get_timestamps_us(frames[-1])[-1]),
        row_count=sum(map(len, frames)),
        has_duplicate_timestamps=not all(deltas.all() for deltas in log_series.iter_time_deltas(frames)),
        has_temperature=any("temperature_c" in frame.columns for frame in frames),
        signal_mask=named.run.signal_mask,
    )


def infer_flare_id(flares: set[str]) -> str:
    """Return the flare id for a file that names none, where the year has `flares`."""
    if len(flares) == 1:
        return next(iter(flares))
    return DEFAULT_FLARE_ID


def write_log_object(chunks: Iterable[RowChunk], year: int, cache: ProjectCache) -> str:
    """Store `chunks` as the readings of `year`, and return the object's name."""
    keys = {"project_id": cache.project_id, "year": year}
    return put_chunks(
        cache.store,
        cache.project_id,
        build_keyed_schema_frame(create_empty_frame(EXPORT_DATASETS["flare"])),
        ((frame, {**constants, **keys}) for frame, constants in chunks),
        (*SIGNAL_BITS, "spacing_s"),
    )
