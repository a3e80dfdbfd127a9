"""Parsing of date-time cells into a date id, a time of day and an optional UTC offset."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kilnledger.pipelines.ingest.parsers.date_parser import DateIndex
from kilnledger.pipelines.ingest.parsers.local_time import DAY_US, MicrosecondArray

TIME_OF_DAY_BITS = 37
_DATE_WITH_TIME_PATTERN = re.compile(r"(.*?)[\sT_,]+[0-9]{1,2}:[0-9]{2}")
_TIME_PATTERN = (
    r"(?i)^(?:1899-12-3[01]|1900-01-0[01])?[\sT_,]*(?P<h>[0-9]{1,2}[:h]|[0-9]{2}\.)(?P<m>[0-9]{2})"
    r"(?:[:.](?P<s>[0-9]{2}(?:[.,][0-9]+)?))?\s*(?:(?P<half>[ap])\.?\s?m\.?)?"
    r"\s*(?P<utc>Z|UTC|GMT)?\s*(?:(?P<sign>[+-])(?P<oh>[0-9]{1,2})(?::?(?P<om>[0-9]{2}))?)?\s*$"
)


@dataclass(frozen=True)
class PackedTimestamps:
    """Timestamps whose date order is not yet resolved."""

    packed: pl.Series
    """The date id shifted left by TIME_OF_DAY_BITS, plus the time of day in microseconds. Null if unparseable."""
    offset_min: pl.Series | None = None


def parse_timestamps(cells: pl.Series, time_cells: pl.Series | None, date_index: DateIndex) -> PackedTimestamps:
    """Parse `cells`, taking the time of day from `time_cells` if it has its own column."""
    fixed_width_result = _parse_fixed_width(cells, time_cells, date_index)
    if fixed_width_result is not None:
        return PackedTimestamps(pl.Series(fixed_width_result))
    cells = date_index.time_range_parser.replace_ranges_with_starts(cells)
    if time_cells is not None:
        time_cells = date_index.time_range_parser.replace_ranges_with_starts(time_cells)
    components = _parse_variable_width(cells, time_cells, date_index)
    offsets = components["offset_min"]
    packed = components["day"].cast(pl.Int64) * 2**TIME_OF_DAY_BITS + components["us"]
    return PackedTimestamps(packed, offsets if offsets.null_count() < len(offsets) else None)


def _parse_fixed_width(
    cells: pl.Series, time_cells: pl.Series | None, date_index: DateIndex
) -> MicrosecondArray | None:
    """Parse equal-width timestamps as a byte matrix. Return None unless every cell is valid."""
    byte_matrix = _to_byte_matrix(cells)
    if byte_matrix is None:
        return None
    time_match = re.search(rb"[ T](\d\d:\d\d(?::\d\d)?)$", byte_matrix[:, 0].tobytes())
    time_us: MicrosecondArray | int | None = 0
    if time_match and time_cells is None:
        if (byte_matrix[time_match.start()] == time_match[0][0]).all():
            time_us = _parse_time_matrix(byte_matrix[time_match.start(1) :])
        else:
            time_us = None
        byte_matrix = byte_matrix[: time_match.start()]
    elif time_cells is not None:
        digits = _to_byte_matrix(time_cells)
        if digits is None:
            return None
        time_us = _parse_time_matrix(digits)
    if time_us is None or not len(byte_matrix) or ord(":") in byte_matrix[:, 0]:
        return None
    run_starts = np.flatnonzero(np.append(True, (byte_matrix[:, 1:] != byte_matrix[:, :-1]).any(axis=0)))
    texts = np.ascontiguousarray(byte_matrix[:, run_starts].T).view(f"S{len(byte_matrix)}").ravel().tolist()
    date_ids = []
    for text in texts:
        if b":" in text:
            return None
        date_id = date_index.intern_date(text.decode(errors="replace"))
        if date_id is None:
            return None
        date_ids.append(date_id)
    packed: MicrosecondArray = np.repeat(
        np.array(date_ids, np.int64) << TIME_OF_DAY_BITS, np.diff(run_starts, append=len(cells))
    )
    packed += time_us
    return packed


def _to_byte_matrix(cells: pl.Series) -> NDArray[np.uint8] | None:
    """Return a matrix whose row n holds byte n of every cell, or None if the lengths differ."""
    if cells.is_empty() or cells.has_nulls():
        return None
    _, offset_buffer, data = cells.rechunk().to_arrow().buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, len(cells) + 1)
    width = int(offsets[1] - offsets[0])
    if not 0 < width < 64 or (np.diff(offsets) != width).any():
        return None
    return np.ascontiguousarray(np.frombuffer(data, np.uint8, width * len(cells), int(offsets[0])).reshape(-1, width).T)


def _parse_time_matrix(byte_matrix: NDArray[np.uint8]) -> MicrosecondArray | None:
    """Parse HH:MM or HH:MM:SS into microseconds."""
    if len(byte_matrix) not in (5, 8):
        return None
    digits = byte_matrix - np.frombuffer(b"00:00:00", np.uint8, len(byte_matrix))[:, None]
    if (digits.max(axis=1) > (2, 9, 0, 5, 9, 0, 5, 9)[: len(byte_matrix)]).any():
        return None
    seconds = np.zeros(byte_matrix.shape[1], np.int32)
    for offset, scale in zip(range(0, len(byte_matrix), 3), (3600, 60, 1), strict=False):
        seconds += (digits[offset] * 10 + digits[offset + 1]) * np.int32(scale)
    if seconds.max() <= 86_400:
        return seconds * np.int64(1_000_000)
    return None


def _parse_variable_width(cells: pl.Series, time_cells: pl.Series | None, date_index: DateIndex) -> pl.DataFrame:
    """Return the columns `day`, `us` and `offset_min`. `day` is null where the cell is not a date."""
    first_cell = next((cell for cell in cells.head(50).to_list() if cell and cell[:1].isdigit()), "")
    time_match = _DATE_WITH_TIME_PATTERN.match(first_cell)
    if time_match:
        # Slicing is much cheaper than a regex, which is used only for dates of another width.
        width = len(time_match[1])
        components = _parse_components(cells.str.slice(0, width), cells.str.slice(width), date_index, is_sliced=True)
    else:
        components = _parse_components(cells, None, date_index)
    if components["day"].null_count() > cells.null_count():
        retry_indexes = (components["day"].is_null() & cells.is_not_null()).arg_true()
        matched = _parse_with_regex(cells.gather(retry_indexes), date_index)
        components = pl.DataFrame(
            [components[name].clone().scatter(retry_indexes, matched[name]) for name in components.columns]
        )
    if time_cells is None:
        return components
    separate_times = _parse_times_of_day(time_cells, is_separate_column=True)
    # A cell's own time of day takes precedence, since the adjacent column may hold another time.
    has_own_time = components["us"].fill_null(0) > 0
    time_us = components["us"].zip_with(has_own_time, separate_times["us"])
    offset = components["offset_min"].zip_with(has_own_time, separate_times["offset_min"])
    return pl.DataFrame({"day": components["day"].set(time_us.is_null(), None), "us": time_us, "offset_min": offset})


def _parse_with_regex(cells: pl.Series, date_index: DateIndex) -> pl.DataFrame:
    is_serial = cells.str.contains(r"^\s*[0-9]{5}[.,][0-9]+(e0)?\s*$")
    text = cells.str.strip_chars()
    time_text = text.str.extract(r"([\sT_,]+(?:[0-9]{1,2}[:h][0-9]{2}.*|[0-9]{2}\.[0-9]{2}(?:\.[0-9]{2})?))$")
    time_text = text.str.slice(5).zip_with(is_serial, time_text).fill_null("")
    return _parse_components(text.str.strip_suffix(time_text), time_text, date_index)


def _parse_components(
    date_cells: pl.Series, time_cells: pl.Series | None, date_index: DateIndex, *, is_sliced: bool = False
) -> pl.DataFrame:
    if time_cells is None:
        times = pl.select(us=pl.repeat(0, len(date_cells), dtype=pl.Int64), offset_min=pl.lit(None, pl.Int16))
    else:
        times = _parse_times_of_day(time_cells, is_sliced=is_sliced)
        if times["us"].has_nulls():
            date_cells = date_cells.set(times["us"].is_null(), None)
    runs = date_cells.rle().struct.unnest()
    distinct = runs["value"].drop_nulls().unique(maintain_order=True)
    distinct = distinct.filter(distinct.str.contains(r"^[^:]*[0-9][^:]*$"))
    date_ids = pl.Series([date_index.intern_date(text) for text in distinct], dtype=pl.UInt32)
    per_run = runs["value"].replace_strict(distinct, date_ids, default=None, return_dtype=pl.UInt32)
    day = per_run.gather(np.repeat(np.arange(len(runs), dtype=np.uint32), runs["len"].to_numpy()))
    return times.insert_column(0, day.alias("day"))


def _parse_times_of_day(
    time_cells: pl.Series, *, is_separate_column: bool = False, is_sliced: bool = False
) -> pl.DataFrame:
    """Parse `time_cells`. If `is_separate_column`, an empty cell is null instead of midnight."""
    distinct = time_cells.drop_nulls().unique()
    text, part = pl.col("text"), pl.col("part").struct.field
    hour = part("h").str.head(-1).cast(pl.Int64)
    minute = part("m").cast(pl.Int64)
    second = part("s").str.replace(",", ".").cast(pl.Float64).fill_null(0)
    meridiem = part("half").str.to_lowercase()
    hour24 = pl.when(meridiem.is_null()).then(hour).when(hour <= 12).then(hour % 12 + (meridiem == "p") * 12)
    time_us = (hour24 * 60 + minute) * 60_000_000 + (second * 1e6).round(0).cast(pl.Int64)
    fraction = text.str.replace(",", ".").cast(pl.Float64, strict=False)
    is_fraction = text.str.contains(r"^(0?[.,][0-9]+(e0)?|0|[0-9.]+e-[0-9]+)$") & (not is_sliced)
    offset = (part("oh").cast(pl.Int16) * 60 + part("om").cast(pl.Int16).fill_null(0)) * (1 - 2 * (part("sign") == "-"))
    is_offset = offset.is_between(-12 * 60, 14 * 60) & (offset % 15 == 0)
    has_boundary = text.str.contains(r"^[\sT_,]") | (not is_sliced)
    parsed = (
        distinct.to_frame("text")
        .with_columns(part=text.str.extract_groups(_TIME_PATTERN))
        .select(
            us=pl.when((text == "") & (not is_separate_column))
            .then(0)
            .when(is_fraction)
            .then((fraction * 86_400).round(0).cast(pl.Int64, strict=False) * 1_000_000)
            .when(has_boundary & (minute < 60) & (second < 60) & (time_us <= DAY_US) & is_offset.fill_null(True))
            .then(time_us),
            offset_min=pl.coalesce(offset, pl.when(part("utc").is_not_null()).then(0)).cast(pl.Int16),
        )
    )
    distinct_indexes = time_cells.cast(pl.Enum(distinct)).to_physical()
    times = parsed["us"].cast(pl.Int64).gather(distinct_indexes).to_frame()
    if parsed["offset_min"].null_count() == len(parsed):
        return times.with_columns(offset_min=pl.lit(None, pl.Int16))
    return times.with_columns(parsed["offset_min"].gather(distinct_indexes))
