"""Units that follow the number within a cell, as in 561 Nm³/h."""

import polars as pl

from kilnledger.pipelines.ingest.columns import column_inference, units
from kilnledger.pipelines.ingest.columns.table_layout import ColumnBinding

_UNIT_SUFFIX_PATTERN = r"^[^\p{L}°%]*[0-9](?:e0)?\s*([\p{L}°%℃℉].{0,11}?)\s*$"


def split_unit_suffix(cells: pl.Series, binding: ColumnBinding) -> tuple[pl.Series, pl.Series | None]:
    """Return `cells` without their units, and each cell's unit name if any cell has one."""
    if cells.dtype != pl.String or not column_inference.is_measured(binding.column):
        return cells, None
    if not cells.str.contains(r"[[^\x00-\x7f]%a-df-zA-DF-Z]").any():
        return cells, None
    suffixes = cells.str.extract(_UNIT_SUFFIX_PATTERN)
    names = {}
    for text in suffixes.drop_nulls().unique():
        unit = units.find_unit(text)
        if unit:
            names[text] = unit.name
    if not names:
        return cells, None
    unit_names = suffixes.replace_strict(names, default=None, return_dtype=pl.String)
    number_texts = cells.str.strip_chars().str.strip_suffix(suffixes).str.strip_chars()
    return number_texts.zip_with(unit_names.is_not_null(), cells), unit_names


def get_column_unit_name(binding: ColumnBinding) -> str | None:
    """Return the unit that the source column is read in. For power it is "kW", not "kW over 15 min"."""
    if binding.unit:
        return binding.unit.name.split()[0]
    return binding.column.unit


def is_compatible_unit(unit_name: str, binding: ColumnBinding) -> bool:
    """Return whether a cell in `unit_name` may be read in its column's unit."""
    cell_unit = units.find_unit(unit_name)
    column_unit = units.find_unit(get_column_unit_name(binding) or "")
    if cell_unit is None or column_unit is None or cell_unit == column_unit:
        return True
    return (
        bool(binding.source.unit)
        and column_unit.dimension != "share"
        and not units.is_contradictory(column_unit, cell_unit)
    )


def convert_percent_cells(
    values: pl.Series, suffix_units: pl.Series, binding: ColumnBinding
) -> tuple[pl.Series, pl.Series]:
    """Convert each cell in % to its column's unit, such as `fraction`. Return the values and the remaining units."""
    column_unit = units.find_unit(get_column_unit_name(binding) or "")
    if column_unit is None or column_unit.dimension != "share":
        return values, suffix_units
    is_percent = suffix_units.eq_missing("%")
    converted = pl.select(units.convert_values(pl.lit(values), units.UNITS["pct"], column_unit.name, None)).to_series()
    return converted.zip_with(is_percent, values), suffix_units.set(is_percent, None)
