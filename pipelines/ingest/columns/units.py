"""The one table of units for headers, cells and mappings, and conversion of values to a column's unit."""

import re
from dataclasses import dataclass

import polars as pl

from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.text import normalize_name, quote_value

_CUBIC_FOOT_M3 = 0.028316846592
_PSI_KPA = 6.894757293168
_JOULE_WH = 1 / 3600
_BTU_WH = 1055.05585262 * _JOULE_WH
_RATE_WORDS = {"per": "", "hour": "h", "hours": "h", "minute": "min"}
_RATE_WORD_PATTERN = re.compile(rf"(?<![a-z])(?:{'|'.join(_RATE_WORDS)})(?![a-z])")


@dataclass(frozen=True)
class Unit:
    """A value in the dimension's base unit is (value + offset) × scale."""

    name: str
    dimension: str
    scale: float
    offset: float = 0.0
    gauge: bool = False
    interval_minutes: float | None = None
    """For a mean power that is read as energy, the interval that `scale` includes."""


def _define_units(
    dimension: str, scales: dict[str, float], offset: float = 0.0, gauge: bool = False
) -> dict[str, Unit]:
    return {
        normalize_unit_key(spelling): Unit(spellings.split()[0], dimension, scale, offset, gauge)
        for spellings, scale in scales.items()
        for spelling in spellings.split()
    }


def normalize_unit_key(text: str) -> str:
    """Normalize `text` for lookup, with `%` spelled as `pct`."""
    return normalize_name(text.replace("%", " pct "))


_PRESSURE_SCALES_KPA = {
    "kPa": 1,
    "Pa": 0.001,
    "hPa": 0.1,
    "mbar": 0.1,
    "bar": 100,
    "MPa": 1000,
    "psi": _PSI_KPA,
    "mmHg": 0.133322387,
    "inHg": 3.386388640,
    "mmH2O": 0.00980665,
    "inH2O": 0.24908891,
    "kgf/cm2": 98.0665,
}
UNITS: dict[str, Unit] = {
    **_define_units(
        "mass",
        {
            "g gr grs gram grams gramas gramos grammes": 1,
            "kg kgs kilo kilos kilogram kilograms quilos quilogramas kilogramos kilogrammes кг 公斤 千克 กก": 1e3,
            "t tn tns tm tne т 吨 ton tonne tonnes tonelada toneladas mt metric_ton metric_tons": 1e6,
            "lb lbs pound pounds": 453.59237,
            "short_ton short_tons": 907_184.74,
            "long_ton long_tons": 1_016_046.9088,
        },
    ),
    **_define_units(
        "volume",
        {
            "l lt ltr ltrs lit л 升 ลิตร lts litre litres liter liters litro litros": 1,
            "ml": 0.001,
            "hl": 100,
            "bbl barrel barrels": 158.987294928,
            "m3 cubic_metre cubic_metres cubic_meter cubic_meters kl": 1000,
            "us_gal gal_us us_gallon us_gallons": 3.785411784,
            "imp_gal uk_gal imperial_gallon imperial_gallons": 4.54609,
            "ft3": _CUBIC_FOOT_M3 * 1000,
        },
    ),
    **_define_units(
        "energy",
        {
            "Wh watt_h": 1,
            "kWh kWhs kWhr kWhrs kilowatt_h квтч": 1e3,
            "MWh MWhr megawatt_h": 1e6,
            "GWh": 1e9,
            "kJ": 1e3 * _JOULE_WH,
            "MJ": 1e6 * _JOULE_WH,
            "GJ": 1e9 * _JOULE_WH,
            "TJ": 1e12 * _JOULE_WH,
            "kcal": 4186.8 * _JOULE_WH,
            "Gcal": 4186.8e6 * _JOULE_WH,
            # MBtu is absent, because it means a thousand Btu to some and a million to others.
            "Btu Btus": _BTU_WH,
            "kBtu kBtus": 1e3 * _BTU_WH,
            "therm therms": 1e5 * _BTU_WH,
            "MMBtu": 1e6 * _BTU_WH,
        },
    ),
    **_define_units(
        "length",
        {
            "mm": 1,
            "cm": 10,
            "m metres meters": 1e3,
            "km kms kilometre kilometres kilometer kilometers": 1e6,
            "in inch inches": 25.4,
            "mi mile miles": 1_609_344,
        },
    ),
    **_define_units("temperature", {"°C ºC degC deg_celsius celsius": 1}),
    **_define_units("temperature", {"°F ºF degF fahrenheit": 5 / 9}, offset=-32),
    **_define_units("temperature", {"K degK kelvin": 1}, offset=-273.15),
    **_define_units(
        "pressure", {f"{n} {n}a {n}_abs": scale for n, scale in _PRESSURE_SCALES_KPA.items()} | {"atm": 101.325}
    ),
    **_define_units("pressure", {f"{n}g {n}_gauge": scale for n, scale in _PRESSURE_SCALES_KPA.items()}, gauge=True),
    **_define_units(
        "normal flow",
        {
            "Nm3/h Nm3/hr Nm3ph": 1,
            "Nm3/min": 60,
            "Nm3/s": 3600,
            "Nm3/d Nm3/day": 1 / 24,
            "Nl/min": 0.06,
            "Nl/h": 0.001,
            # Standard cubic feet are at 60 °F, standard cubic metres at 15 °C.
            "scfm": 60 * _CUBIC_FOOT_M3 * 273.15 / 288.7056,
            "scfh": _CUBIC_FOOT_M3 * 273.15 / 288.7056,
            "Sm3/h Sm3/hr": 273.15 / 288.15,
            "Sm3/min": 60 * 273.15 / 288.15,
            "Sm3/d Sm3/day": 273.15 / 288.15 / 24,
        },
    ),
    **_define_units(
        "actual flow",
        {
            "m3/h m3/hr Am3/h": 1,
            "m3/min": 60,
            "m3/s": 3600,
            "m3/d m3/day": 1 / 24,
            "l/min": 0.06,
            "l/s": 3.6,
            "acfm cfm": 60 * _CUBIC_FOOT_M3,
        },
    ),
    **_define_units("share", {"ppm ppmv": 1, "% percent %vol vol% %v/v %CH4": 1e4, "fraction": 1e6}),
    **_define_units("time", {"s sec seconds": 1, "min minutes": 60, "h hr hours": 3600}),
    **_define_units(
        "power",
        {
            "W watt watts": 1,
            "kW kilowatt kilowatts": 1e3,
            "MW megawatt megawatts": 1e6,
            "Btu/h Btu/hr": _BTU_WH,
            "kBtu/h kBtu/hr": 1e3 * _BTU_WH,
        },
    ),
    # No column has these dimensions. They are defined so that they can be rejected.
    **_define_units("apparent or reactive power", {"kVA MVA kvar Mvar kVAh MVAh kvarh Mvarh": 1}),
    **_define_units("mass flow", {"kg/h kg/hr kg/min lb/h lb/hr lbs/h lbs/hr lb/min t/h t/hr g/s": 1}),
    **_define_units("gas volume", {"Nm3 Sm3 scf": 1}),
    **_define_units("concentration", {"%LEL LEL mg/m3 mg/Nm3 g/m3": 1}),
    **_define_units("signal", {"mA mV": 1}),
    **_define_units("specific mass", {"kg/t g/kg": 1, "t/t kg/kg": 1000}),
}


def find_unit(text: str) -> Unit | None:
    """Return the unit that `text` names, or None. A rate may be spelled out, as in `Nm3 per hour`."""
    unit = UNITS.get(normalize_unit_key(text))
    if unit or not _RATE_WORD_PATTERN.search(text.lower(), 1):
        return unit
    return UNITS.get(normalize_unit_key(_RATE_WORD_PATTERN.sub(lambda word: _RATE_WORDS[word[0]], text.lower())))


def _format_unit_names(dimensions: list[str]) -> str:
    return ", ".join(dict.fromkeys(unit.name for unit in UNITS.values() if unit.dimension in dimensions))


def get_allowed_dimensions(unit: str | None) -> list[str]:
    """Return the dimensions convertible to `unit`. A fuel quantity has no unit, and may be a mass or a volume."""
    if unit:
        return [UNITS[normalize_unit_key(unit)].dimension]
    return ["mass", "volume"]


def require_unit(text: str, target_unit: str | None, column: str, interval_minutes: float | None = None) -> Unit:
    """Return the unit that `text` names, or raise `InputError` if it is not convertible to `target_unit`.

    A mean power is converted to energy over `interval_minutes`.
    """
    unit, dimensions = find_unit(text), get_allowed_dimensions(target_unit)
    if unit and unit.dimension in dimensions:
        return unit
    if unit and unit.dimension == "power" and dimensions == ["energy"]:
        if interval_minutes:
            name, scale = f"{unit.name} over {interval_minutes:g} min", unit.scale * interval_minutes / 60
            return Unit(name, "energy", scale, interval_minutes=interval_minutes)
        raise InputError(
            f"gives {column} in {unit.name}, which is power, not energy. If each row is the mean over an interval, "
            "state its length as `interval_minutes` in an [[exports]] mapping; otherwise map the meter's kWh.",
            "unit_unknown",
        )
    known_names = _format_unit_names(dimensions)
    if dimensions == ["energy"] and column != "reading_kwh":
        known_names += f"; or, for a mean power with `interval_minutes`, {_format_unit_names(['power'])}"
    expected_dimensions = " or ".join(dimensions)
    if unit:
        reason = f"a unit of {unit.dimension}, not of {expected_dimensions}. "
        reason += "Map another column or, if the header is wrong, state"
    else:
        reason = f"not a unit of {expected_dimensions} that can be told for certain. State"
    message = (
        f"gives {column} in {quote_value(text)}, which is {reason} one of these as `unit` in an [[exports]] mapping"
    )
    raise InputError(f"{message}: {known_names}.", "unit_unknown")


def is_contradictory(configured_unit: Unit, observed_unit: Unit) -> bool:
    """Return whether the two units conflict.

    A mapping may refine which ton, flow reference conditions or pressure datum a header means, unless it says so.
    """
    if observed_unit.name in ("short_ton", "long_ton"):
        return configured_unit.name != observed_unit.name
    dimensions = {configured_unit.dimension, observed_unit.dimension}
    if dimensions == {"normal flow", "actual flow"} or dimensions == {"share"}:
        return False
    return (
        len(dimensions) > 1
        or configured_unit.offset != observed_unit.offset
        or not 0.85 < configured_unit.scale / observed_unit.scale < 1.15
    )


def convert_values(values: pl.Expr, source_unit: Unit, target_name: str, atmosphere_kpa: float | None) -> pl.Expr:
    """Convert `values` from `source_unit` to `target_name`, adding `atmosphere_kpa` to a gauge pressure."""
    target_unit = UNITS[normalize_unit_key(target_name)]
    if source_unit == target_unit:
        return values
    base_values = (values + source_unit.offset) * source_unit.scale
    if source_unit.gauge:
        base_values += atmosphere_kpa or 101.325
    # Round off floating-point error, so that 932 °F is exactly 500 °C and 25,380 kg equals 25.38 t.
    return (base_values / target_unit.scale).round_sig_figs(14)
