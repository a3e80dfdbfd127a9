"""Declares which values are measurements, the patterns to detect in each, and the figures they affect."""

from dataclasses import dataclass, replace
from typing import Literal

import polars as pl

Pattern = Literal["constant", "near_constant", "counter", "line", "saturation", "near_duplicates", "totals", "repeats"]
SHAPE_PATTERNS: tuple[Pattern, ...] = ("constant", "line")
COPY_PATTERNS: tuple[Pattern, ...] = ("near_duplicates", "totals", "repeats", "counter")


@dataclass(frozen=True)
class Measurement:
    """A measured value of a dataset, and how to test it."""

    dataset: str
    label: str
    """`{}` is replaced by the series' value of `group_columns`."""
    unit: str
    value: pl.Expr
    """Its output name is the column that takes a substitute."""
    patterns: tuple[Pattern, ...]
    figures: tuple[str, ...]
    """The figures that depend on the values. A series with negligible figures gets a shorter search."""
    is_credited: bool = False
    """Whether each row earns credits, so that an anomalous row is excluded. Other values are substituted."""
    is_additive: bool = False
    """Whether the value is an amount, which can have a running total, and not a ratio."""
    is_divisor: bool = False
    """Whether a lower value is the conservative one."""
    group_columns: tuple[str, ...] = ()
    """The columns that identify one series within the dataset."""
    may_be_nominal: bool = False
    may_be_prorated: bool = False
    """A month's total may have been divided evenly among its days."""
    is_mass: bool = False


_BASELINE_FIGURES, _TRANSPORT_FIGURES = ("baseline_tco2e",), ("pe_transport_tco2e",)
_METHANE_FIGURES = ("pe_fugitive_tco2e", "pe_flaring_tco2e")
_WET, _DRY, _WET_BASIS = pl.col("wet_mass_g"), pl.col("dry_mass_g"), pl.col("moisture_wet_basis_pct")


def _declare_weighings(
    dataset: str, label: str, column: str, figures: tuple[str, ...], *, is_credited: bool
) -> list[Measurement]:
    """Declare the net and gross mass. A tare may be a stored value, so a stuck scale shows only in the gross mass."""
    net_mass = Measurement(
        dataset,
        f"mass of {label}",
        "t",
        pl.col(column),
        (*SHAPE_PATTERNS, *COPY_PATTERNS),
        figures,
        is_credited=is_credited,
        is_additive=True,
        may_be_nominal=True,
        may_be_prorated=True,
        is_mass=True,
    )
    return [
        net_mass,
        replace(net_mass, label=f"gross mass of {label}", value=pl.col("gross_t"), patterns=("constant",)),
    ]


MEASUREMENTS = (
    *_declare_weighings("raw_material", "raw material", "wet_mass_t", _BASELINE_FIGURES, is_credited=True),
    *_declare_weighings("biomass", "biomass", "mass_t", _BASELINE_FIGURES, is_credited=True),
    *_declare_weighings("charcoal", "charcoal", "mass_t", ("charcoal_transport_tco2e",), is_credited=False),
    Measurement(
        "moisture",
        "moisture",
        "% of dry mass",
        pl.coalesce(100 * (_WET - _DRY) / _DRY, "moisture_dry_basis_pct", 100 * _WET_BASIS / (100 - _WET_BASIS)).alias(
            "moisture_dry_basis_pct"
        ),
        (*SHAPE_PATTERNS, "saturation", "repeats", "counter"),
        _BASELINE_FIGURES,
        is_mass=True,
    ),
    Measurement(
        "trucks",
        "load of {}",
        "t",
        pl.coalesce("load_t", pl.col("gross_t") - pl.col("tare_t")),
        ("constant", "near_duplicates", "repeats"),
        _TRANSPORT_FIGURES,
        group_columns=("cargo",),
        is_divisor=True,
        may_be_nominal=True,
        is_mass=True,
    ),
    # A fixed route repeats its distance, so only shape patterns are tested.
    Measurement(
        "trucks",
        "distance of {}",
        "km",
        pl.col("distance_km"),
        ("counter", "line"),
        _TRANSPORT_FIGURES,
        is_additive=True,
        group_columns=("cargo",),
    ),
    Measurement(
        "fuel",
        "quantity of {}",
        "",
        pl.col("quantity"),
        (*SHAPE_PATTERNS, "near_duplicates", "repeats", "counter"),
        ("plant_fuel_tco2e", "support_fuel_tco2e"),
        is_additive=True,
        group_columns=("fuel", "unit"),
        may_be_nominal=True,
        may_be_prorated=True,
    ),
    Measurement(
        "electricity",
        "daily electricity {}",
        "kWh",
        pl.col("consumed_kwh"),
        (*SHAPE_PATTERNS, "saturation", "repeats", "counter"),
        ("grid_tco2e",),
        is_additive=True,
        group_columns=("meter_id",),
        may_be_prorated=True,
    ),
    Measurement(
        "methane_samples",
        "sampled methane {}",
        "%",
        pl.col("ch4_pct"),
        (*SHAPE_PATTERNS, "saturation", "near_duplicates", "repeats", "counter"),
        _METHANE_FIGURES,
        group_columns=("flare_id",),
    ),
)


@dataclass(frozen=True)
class Signal:
    """A column of the flare log."""

    unit: str
    patterns: tuple[Pattern, ...]
    determines_flame_state: bool = False
    """Whether an anomaly means that the flare may have been off. Any other signal may have been too low."""
    may_be_constant: bool = False
    may_be_shared: bool = False
    """One instrument may serve all the flares on a gas line."""


_GAS_PATTERNS: tuple[Pattern, ...] = (*SHAPE_PATTERNS, "counter", "near_constant", "saturation", "repeats")
FLARE_SIGNALS = {
    "temperature_c": Signal("°C", _GAS_PATTERNS, determines_flame_state=True),
    "flow_nm3_h": Signal("Nm³/h", _GAS_PATTERNS),
    "flow_m3_h": Signal("m³/h", _GAS_PATTERNS),
    "ch4_pct": Signal("%", _GAS_PATTERNS, may_be_shared=True),
    "gas_temperature_c": Signal("°C", ("constant", "line"), may_be_constant=True),
    "gas_pressure_kpa": Signal("kPa", ("constant", "line"), may_be_constant=True),
}
