"""Normalization of fuel units, and allocation of fuel that is dated by month or period.

The day of combustion is unknown, so if a year, monitoring period or crediting period ends within the range, the full
quantity counts on each side.
"""

import polars as pl

from kilnledger.pipelines.config.calendars import Calendar, DateRange
from kilnledger.pipelines.ingest.columns import units
from kilnledger.pipelines.ingest.parsers.file_reports import build_file_finding
from kilnledger.pipelines.text import format_count
from kilnledger.validation.finding_model import Finding

FUEL_UNITS = ("l", "m3", "kg", "t")


def allocate_fuel_to_subperiods(frame: pl.DataFrame, calendar: Calendar) -> tuple[pl.DataFrame, list[Finding]]:
    """Repeat each row that has an `_end` for every subperiod it overlaps, dated by its first day there."""
    if frame["_end"].null_count() == frame.height:
        return frame.drop("_end"), []
    date, end = pl.col("date"), pl.col("_end")
    allocated, findings = [frame.filter(end.is_null())], []
    subperiods = [(year, subperiod) for year in calendar.years for subperiod in calendar.get_subperiods(year)]
    for year, subperiod in subperiods:
        overlapping = frame.filter(date <= subperiod.end, end >= subperiod.start)
        allocated.append(overlapping.with_columns(date=date.clip(subperiod.start), _year=pl.lit(year, pl.Int16)))
        straddling = overlapping.filter((date < subperiod.start) | (end > subperiod.end))
        if straddling.height:
            findings.append(_build_full_quantity_finding(straddling, year, subperiod))
    return pl.concat(allocated).drop("_end").sort("date", maintain_order=True), findings


def _build_full_quantity_finding(rows: pl.DataFrame, year: int, subperiod: DateRange) -> Finding:
    row = rows.row(0, named=True)
    message = (
        f"the fuel of {row['date']} to {row['_end']} counts in full for {subperiod}, though only some of its days lie "
        f"there ({format_count(rows.height, 'such row')}). To count less, give it by the day."
    )
    location = (row["source_file"], row["source_line"])
    days = (subperiod.start, subperiod.end)
    return build_file_finding(*location, "note", "fuel_counted_whole", message, frozenset({year}), days)


def normalize_fuel_units(frame: pl.DataFrame) -> pl.DataFrame:
    """Convert other volumes to litres and other masses to kilograms. `FUEL_UNITS` are unchanged."""
    for name in frame["unit"].drop_nulls().unique():
        unit = units.find_unit(name)
        if name not in FUEL_UNITS and unit and unit.dimension in ("mass", "volume"):
            target_unit = "kg" if unit.dimension == "mass" else "l"
            unit_mask = pl.col("unit") == name
            frame = frame.with_columns(
                quantity=pl.when(unit_mask)
                .then(units.convert_values(pl.col("quantity"), unit, target_unit, None))
                .otherwise("quantity"),
                unit=pl.when(unit_mask).then(pl.lit(target_unit)).otherwise("unit"),
            )
    return frame
