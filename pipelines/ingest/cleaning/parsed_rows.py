"""The parsed rows of one table, and the conservative replacements for a selection of them."""

import datetime as dt
import sys
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from kilnledger.pipelines.ingest.cleaning.fuel_rows import normalize_fuel_units
from kilnledger.pipelines.ingest.parsers import local_time
from kilnledger.validation.frames import filter_rows
from kilnledger.validation.replacements import (
    Change,
    ExcludeRows,
    ForfeitDays,
    LogGap,
    Reingest,
    Replacement,
    ReplaceValues,
    forfeit_days,
)
from kilnledger.validation.schemas.dataset_spec import Dataset

DRY_BASIS_COLUMN, WET_BASIS_COLUMN = "moisture_dry_basis_pct", "moisture_wet_basis_pct"
SERIES_KEYS = ("fuel", "unit", "meter_id", "cargo", "flare_id")
"""Rows that differ in one of these columns belong to different series."""
SUBSTITUTION_QUANTILE = 0.9
_SUBSTITUTED_COLUMNS = {
    "fuel": "quantity",
    "electricity": "consumed_kwh",
    "charcoal": "mass_t",
    "trucks": "distance_km",
    "moisture": DRY_BASIS_COLUMN,
    "methane_samples": "ch4_pct",
}
"""The datasets in which leaving out a row may raise ER, each with the column in which a low value does."""
_COLUMNS_RAISING_ER = {
    *(("raw_material", "wet_mass_t"), ("raw_material", "gross_t"), ("biomass", "mass_t"), ("biomass", "gross_t")),
    *(("trucks", "load_t"), ("trucks", "gross_t"), ("charcoal", "tare_t"), ("moisture", "dry_mass_g")),
    *(("flare", "temperature_c"), ("flare", "gas_temperature_c")),
}
"""The columns in which a higher value raises ER. In the others, a lower value does."""
_DEFAULT_LOG_INTERVAL_US = 300_000_000


def compute_dry_basis_pct(wet_mass: pl.Series, dry_mass: pl.Series) -> pl.Series:
    """Return the moisture on the dry basis, or null where the masses are impossible."""
    is_impossible = ((dry_mass <= 0) | (wet_mass < dry_mass)).fill_null(False)
    return (100 * (wet_mass - dry_mass) / dry_mass).set(is_impossible, None)


def convert_wet_basis_pct(wet_basis_pct: pl.Series) -> pl.Series:
    """Convert a moisture from the wet basis to the dry basis."""
    return compute_dry_basis_pct(wet_basis_pct * 0 + 100, 100 - wet_basis_pct)


@dataclass
class ParsedRows:
    """The rows of `frames` from `first_line` to `last_line`. Each `mask` has one element for each of `rows`."""

    file: str
    dataset: Dataset
    frames: Sequence[pl.DataFrame]
    timezone: str
    timestamps_mark_interval_end: bool = False
    first_line: int = 0
    last_line: int = sys.maxsize

    @cached_property
    def rows(self) -> pl.DataFrame:
        """The rows, with their local date as `_day`."""
        rows = pl.concat(self.frames, how="diagonal_relaxed")
        lines = rows["source_line"].to_numpy()
        rows = filter_rows(rows, pl.Series((lines >= self.first_line) & (lines <= self.last_line)))
        date_column = next((name for name in ("date", "start", "timestamp", "due") if name in rows.columns), None)
        if date_column is None or rows.is_empty():
            return rows.with_columns(_day=pl.lit(None, pl.Date))
        if rows.schema[date_column] == pl.Date:
            return rows.hstack([rows[date_column].alias("_day")])
        return rows.with_columns(_day=local_time.to_local_dates(rows[date_column], self.timezone))

    @property
    def series_keys(self) -> list[str]:
        """Those of `SERIES_KEYS` that the rows have."""
        return [name for name in SERIES_KEYS if name in self.rows.columns]

    def select_all(self) -> pl.Series:
        """Return a mask that is true for every row."""
        return pl.repeat(True, self.rows.height, eager=True)

    def select_lines(self, lines: Collection[int]) -> pl.Series:
        """Return a mask of the rows on `lines`."""
        return self.rows["source_line"].is_in(list(lines))

    def get_values(self, column: str) -> pl.Series:
        """Return the values of `column`. A sample's dry-basis moisture is derived as the calculation derives it."""
        nulls = pl.repeat(None, self.rows.height, dtype=pl.Float64, eager=True)
        values = self.rows.get_column(column, default=nulls)
        if (self.dataset.name, column) != ("moisture", DRY_BASIS_COLUMN):
            return values
        from_masses = compute_dry_basis_pct(self.get_values("wet_mass_g"), self.get_values("dry_mass_g"))
        return from_masses.fill_null(values).fill_null(convert_wet_basis_pct(self.get_values(WET_BASIS_COLUMN)))

    def raises_er_when_higher(self, column: str) -> bool:
        """Return whether a higher value of `column` raises ER."""
        return (self.dataset.name, column) in _COLUMNS_RAISING_ER

    def select_lower_earning(self, column: str, values: pl.Series) -> pl.Series:
        """Return a mask of the rows that would earn less with `values` in `column`."""
        if self.raises_er_when_higher(column):
            return (values < self.get_values(column)).fill_null(False)
        return (values > self.get_values(column)).fill_null(False)

    def exclude_rows(self, mask: pl.Series) -> Replacement:
        """Return the replacement that leaves out the rows of `mask`. In a log, they become data gaps."""
        if not mask.any():
            return ()
        if self.dataset.is_log:
            return self.open_gaps(mask)
        lines = tuple(self.rows["source_line"].filter(mask))
        if self.dataset.name == "corrections":
            return (Reingest(skipped_corrections=tuple((self.file, line) for line in lines)),)
        return (ExcludeRows(self.dataset.name, self.file, lines),)

    def substitute_rows(self, mask: pl.Series) -> Replacement:
        """Return the replacement for rows whose true values are unknown.

        They are left out. Where that could raise ER, they take at least the 90th percentile of the other rows.
        """
        column = _SUBSTITUTED_COLUMNS.get(self.dataset.name)
        if column is None:
            return self.exclude_rows(mask)
        values = self.get_values(column)
        others = self.rows.with_columns(_other=values.set(mask, None), _all=True)
        percentile = pl.col("_other").quantile(SUBSTITUTION_QUANTILE, "linear").over("_all", *self.series_keys)
        percentiles = others.select(percentile).to_series()
        if percentiles.filter(mask).has_nulls():
            return self.forfeit_rows(mask)
        return self.replace_values(mask, column, pl.select(pl.max_horizontal(values, percentiles)).to_series())

    def replace_conservatively(self, mask: pl.Series, column: str, values: pl.Series) -> Replacement:
        """Return the replacement that takes `values` in those rows of `mask` where they earn less.

        If they earn less in none, it takes them in all, so that the impact shows how far the anomaly lowers ER.
        """
        lower_earning_mask = mask & self.select_lower_earning(column, values)
        if lower_earning_mask.any():
            return self.replace_values(lower_earning_mask, column, values)
        if self.dataset.is_log:
            return ()
        return self.replace_values(mask, column, values)

    def replace_values(self, mask: pl.Series, column: str, values: pl.Series) -> Replacement:
        """Return the replacement that sets `column` to `values` in the rows of `mask`. In a log, it is unreadable."""
        if self.dataset.is_log:
            return self.open_gaps(mask, (column,))
        if column == "reading_kwh":
            # A register reading is meaningful only relative to others, so it cannot be replaced row by row.
            return self.forfeit_rows(self.select_all())
        if column == "quantity" and "unit" in self.rows.columns:
            values = normalize_fuel_units(self.rows.with_columns(quantity=values))[column]
        mask = (mask & values.is_finite()).fill_null(False)
        if not mask.any():
            return ()
        lines = tuple(self.rows["source_line"].filter(mask))
        return (ReplaceValues(self.dataset.name, column, self.file, lines, tuple(values.filter(mask).round(9))),)

    def forfeit_rows(self, mask: pl.Series) -> Replacement:
        """Return the replacement for rows that nothing bounds: it forfeits all the days that they cover."""
        days = self.rows["_day"].filter(mask).drop_nulls().unique().sort()
        if days.is_empty():
            return ()
        if not mask.all() or self.dataset.is_log:
            return forfeit_days(days)
        # Sparse records, such as bills, also cover the days between and around them.
        max_step = max(days.diff().drop_nulls(), default=dt.timedelta(days=366))
        margin = max_step - dt.timedelta(days=1)
        return (ForfeitDays(days[0] - margin, days[-1] + margin),)

    def open_gaps(self, mask: pl.Series, signals: tuple[str, ...] = ()) -> Replacement:
        """Return the replacement that makes `signals`, or all signals, unreadable in the readings of `mask`."""
        flare_ids = self.rows.get_column("flare_id", default=None)
        readings = self.rows.select(
            pl.col("timestamp").to_physical(), flare_id=pl.lit(flare_ids).cast(pl.String), is_selected=mask
        )
        changes: list[Change] = []
        for flare_readings in readings.drop_nulls("timestamp").partition_by("flare_id"):
            starts_us = np.unique(flare_readings.filter("is_selected")["timestamp"].to_numpy())
            if not starts_us.size:
                continue
            steps_us = np.diff(np.unique(flare_readings["timestamp"].to_numpy()))
            interval_us = int(np.median(steps_us)) if steps_us.size else _DEFAULT_LOG_INTERVAL_US
            if self.timestamps_mark_interval_end:
                starts_us = starts_us - interval_us
            runs = np.split(starts_us, np.flatnonzero(np.diff(starts_us) > 1.5 * interval_us) + 1)
            intervals = tuple((int(run[0]), int(run[-1]) + interval_us) for run in runs)
            changes.append(LogGap(flare_readings["flare_id"][0], intervals, signals))
        return tuple(changes)
