"""Conversion of parsed blocks to canonical values, once the file's date order and decimal marks are known."""

import datetime as dt
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kilnledger.pipelines.ingest.columns import units
from kilnledger.pipelines.ingest.columns.table_layout import ColumnBinding, TableLayout
from kilnledger.pipelines.ingest.parsers import number_parser
from kilnledger.pipelines.ingest.parsers.cell_parsing import CellParser
from kilnledger.pipelines.ingest.parsers.file_reports import build_row_errors
from kilnledger.pipelines.ingest.parsers.local_time import (
    DAY_US,
    UTC_DTYPE,
    MicrosecondArray,
    ZoneTransitions,
    parse_utc_offset,
)
from kilnledger.pipelines.ingest.parsers.timestamp_parser import TIME_OF_DAY_BITS
from kilnledger.validation.frames import set_columns

_EPOCH_ORDINAL = dt.date(1970, 1, 1).toordinal()

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class WallTimes:
    """One column's wall-clock times. Entries under `null_mask` hold an arbitrary valid time."""

    wall_us: MicrosecondArray
    time_of_day_us: MicrosecondArray
    null_mask: Mask
    offset_min: pl.Series | None

    def to_instants(self, zone: str | int) -> tuple[MicrosecondArray, MicrosecondArray | None]:
        """Convert to UTC as `ZoneTransitions.to_instants` does. A cell's own offset takes precedence over `zone`."""
        pre_transition_us, post_transition_us = ZoneTransitions.from_zone(zone, self.wall_us).to_instants(self.wall_us)
        if self.offset_min is None:
            return pre_transition_us, post_transition_us
        has_offset = self.offset_min.is_not_null().to_numpy()
        offset_instants_us = self.wall_us - self.offset_min.fill_null(0).to_numpy().astype(np.int64) * 60_000_000
        if post_transition_us is not None:
            post_transition_us = np.where(has_offset, offset_instants_us, post_transition_us)
        return np.where(has_offset, offset_instants_us, pre_transition_us), post_transition_us


@dataclass
class BlockConverter:
    """Applies a table's date order, decimal marks, units and time zone to its blocks."""

    cell_parser: CellParser
    date_order: str | None
    decimal_marks: dict[str, str | None]
    project_timezone: str
    day_start_us: int = 0
    """A time of day before this belongs to the day after its date."""

    def resolve_timezone(self, binding: ColumnBinding) -> str | int:
        """Return the time zone or offset in minutes from the mapping, else the header, else the project."""
        configured_zone = self.cell_parser.mapping.timezone
        if configured_zone:
            offset = parse_utc_offset(configured_zone)
            if offset is None:
                return configured_zone
            return offset
        header_offsets = (header.offset_minutes for header in (binding.header, binding.time_header) if header)
        return next((minutes for minutes in header_offsets if minutes is not None), self.project_timezone)

    def convert_block(self, block: pl.DataFrame, layout: TableLayout) -> pl.DataFrame:
        """Return `block` with canonical numbers, dates and instants, and without its intermediate columns."""
        columns: list[pl.Expr | pl.Series] = []
        for name, binding in layout.bindings.items():
            if binding.column.kind == "number":
                numbers = self._convert_numbers(block, name, binding)
                if not numbers.meta.eq(pl.col(name)):
                    columns.append(numbers.alias(name))
            elif binding.column.kind == "date":
                columns += self._convert_dates(self._unpack_wall_times(block, name), name, layout)
            elif binding.column.kind == "instant":
                columns += self._convert_instants(
                    self._unpack_wall_times(block, name), name, binding, block["source_line"]
                )
        if "reading_kwh" in layout.bindings:
            multiplier = self._get_multiplier(block, layout.bindings["reading_kwh"])
            if multiplier is not None:
                columns.append(multiplier.alias("_multiplier"))
        block = set_columns(block, columns)
        block = block[[name for name in block.columns if "." not in name]]
        net = self.cell_parser.dataset.net_mass_column
        if net and "gross_t" in block.columns and "tare_t" in block.columns:
            # Clip at 0, so that a gross mass at or below the tare is not also reported as a negative load.
            difference = (pl.col("gross_t") - pl.col("tare_t")).round(9).clip(0)
            block = block.with_columns(
                (pl.coalesce(net, difference) if net in block.columns else difference).alias(net)
            )
        return block

    def _convert_numbers(self, block: pl.DataFrame, name: str, binding: ColumnBinding) -> pl.Expr:
        """Return (the value or sum − `subtract`) × `multiplier`, in the canonical unit."""
        values = self._resolve_marks(block, name, name)
        if binding.summed_headers:
            addends = [
                self._resolve_marks(block, f"{name}.{index}", name) for index in range(len(binding.summed_headers))
            ]
            has_addend = pl.any_horizontal(addend.is_not_null() for addend in addends)
            total = pl.sum_horizontal(addends, ignore_nulls=not self.cell_parser.dataset.is_log)
            values = pl.when(has_addend).then(total.round_sig_figs(14))
        if "subtract" in binding.operands:
            values = (values - self._resolve_marks(block, f"{name}.subtract", f"{name}.subtract")).round(10)
        multiplier = self._get_multiplier(block, binding)
        if multiplier is not None:
            values = (values * multiplier).round_sig_figs(14)
        return self._convert_unit(values, binding)

    def _get_multiplier(self, block: pl.DataFrame, binding: ColumnBinding) -> pl.Expr | None:
        if "multiplier" in binding.operands:
            name = binding.operands["multiplier"].column.name
            return self._resolve_marks(block, name, name)
        if binding.factor:
            return pl.lit(binding.factor)
        return None

    def _resolve_marks(self, block: pl.DataFrame, block_column: str, parser_name: str) -> pl.Expr:
        """Return `block_column`, with its ambiguous numbers resolved by the decimal mark of `parser_name`."""
        if f"{block_column}.mark" not in block.columns:
            return pl.col(block_column)
        values = number_parser.apply_thousands_separator(
            pl.col(block_column), pl.col(f"{block_column}.mark"), self.decimal_marks[parser_name]
        )
        return pl.when(number_parser.is_measurement(values, is_log=self.cell_parser.dataset.is_log)).then(values)

    @staticmethod
    def _convert_unit(values: pl.Expr, binding: ColumnBinding) -> pl.Expr:
        if binding.unit and binding.column.unit:
            return units.convert_values(values, binding.unit, binding.column.unit, binding.source.atmosphere_kpa)
        return values

    @cached_property
    def _midnights_by_date_id(self) -> tuple[MicrosecondArray, Mask]:
        """The wall-clock midnight of each date id, and a mask of those invalid in the file's date order."""
        dates = self.cell_parser.date_index.resolve_dates(self.date_order) or [None]
        placeholder_date = next(filter(None, dates), dt.date(2000, 1, 1))
        days = np.array([(day or placeholder_date).toordinal() - _EPOCH_ORDINAL for day in dates], np.int64)
        return days * DAY_US, np.array([day is None for day in dates])

    def _unpack_wall_times(self, block: pl.DataFrame, name: str) -> WallTimes:
        stamps = block[f"{name}.at"]
        midnights, invalid_dates = self._midnights_by_date_id
        null_mask = np.zeros(len(stamps), bool)
        if stamps.has_nulls():
            null_mask, stamps = stamps.is_null().to_numpy(), stamps.fill_null(0)
        packed = stamps.to_numpy()
        date_ids, time_of_day = packed >> TIME_OF_DAY_BITS, packed & (2**TIME_OF_DAY_BITS - 1)
        if invalid_dates.any():
            invalid_mask = invalid_dates[date_ids] & ~null_mask
            if invalid_mask.any():
                texts = pl.Series(list(self.cell_parser.date_index.ids_by_text)).gather(date_ids[invalid_mask])
                lines = block["source_line"].filter(pl.Series(invalid_mask))
                self.cell_parser.row_errors.append(build_row_errors(lines, f"no {self.date_order} date", name, texts))
                null_mask = null_mask | invalid_mask
        offset_min = block.get_column(f"{name}.offset_min", default=None)
        wall_us = midnights[date_ids] + time_of_day
        if self.day_start_us:
            wall_us += (time_of_day < self.day_start_us) * DAY_US
        return WallTimes(wall_us, time_of_day, null_mask, offset_min)

    def _convert_dates(self, times: WallTimes, name: str, layout: TableLayout) -> list[pl.Series]:
        """Convert `times` to dates in the project's time zone. A date without a time of day is unchanged."""
        zone, has_times = self.resolve_timezone(layout.bindings[name]), bool(times.time_of_day_us.any())
        # If the dataset has timestamps and other rows have times, midnight is a real time of day too.
        has_timestamp_column = "timestamp" in self.cell_parser.dataset.columns
        keeps_time = name == "date" and has_timestamp_column
        is_timed = (times.time_of_day_us > 0) | (keeps_time and has_times)
        needs_zone_conversion = is_timed & (zone != self.project_timezone)
        if times.offset_min is not None:
            needs_zone_conversion |= times.offset_min.is_not_null().to_numpy()
        is_register = "reading_kwh" in self.cell_parser.number_parsers
        wall_us, end_shift_us = times.wall_us - times.time_of_day_us, 0
        if keeps_time and self.cell_parser.timestamps_mark_interval_end and not is_register:
            # An interval that ends at midnight belongs to the day before.
            wall_us, end_shift_us = times.wall_us - 1, 1
        if needs_zone_conversion.any():
            instants = times.to_instants(zone)[0] - end_shift_us
            local_us = ZoneTransitions.from_zone(self.project_timezone, instants).to_wall_time(instants)
            wall_us = np.where(needs_zone_conversion, local_us, wall_us)
        columns = [_build_masked_series(name, (wall_us // DAY_US).astype(np.int32), times.null_mask, pl.Date())]
        provides_timestamp = has_timestamp_column and name == ("date" if "date" in layout.bindings else "start")
        if provides_timestamp and (has_times or times.offset_min is not None):
            pre_transition_us, post_transition_us = times.to_instants(zone)
            columns.append(_build_masked_series("timestamp", pre_transition_us, times.null_mask, UTC_DTYPE))
            if post_transition_us is not None:
                is_unambiguous = times.null_mask | (post_transition_us <= pre_transition_us)
                columns.append(_build_masked_series("_after", post_transition_us, is_unambiguous, UTC_DTYPE))
        return columns

    def _convert_instants(
        self, times: WallTimes, name: str, binding: ColumnBinding, lines: pl.Series
    ) -> list[pl.Series]:
        pre_transition_us, post_transition_us = times.to_instants(self.resolve_timezone(binding))
        if post_transition_us is None:
            return [_build_masked_series(name, pre_transition_us, times.null_mask, UTC_DTYPE)]
        if not self.cell_parser.dataset.is_log:
            # For an ambiguous local time, choose the instant that minimizes the declared downtime.
            return [
                _build_masked_series(
                    name,
                    (np.maximum if name == "start" else np.minimum)(pre_transition_us, post_transition_us),
                    times.null_mask,
                    UTC_DTYPE,
                )
            ]
        nonexistent_mask = (pre_transition_us > post_transition_us) & ~times.null_mask
        if nonexistent_mask.any():
            reason = (
                f"the time lies in the hour that clocks in {self.resolve_timezone(binding)} skip; "
                "if the logger keeps one offset all year, state it as `timezone` in a mapping"
            )
            self.cell_parser.row_errors.append(build_row_errors(lines.filter(pl.Series(nonexistent_mask)), reason))
        return [
            _build_masked_series(name, pre_transition_us, times.null_mask | nonexistent_mask, UTC_DTYPE),
            _build_masked_series(
                "_after", post_transition_us, times.null_mask | (post_transition_us <= pre_transition_us), UTC_DTYPE
            ),
        ]


def _build_masked_series(name: str, values: NDArray[np.integer], null_mask: Mask, dtype: pl.DataType) -> pl.Series:
    series = pl.Series(name, values)
    return (series.set(pl.Series(null_mask), None) if null_mask.any() else series).cast(dtype)
