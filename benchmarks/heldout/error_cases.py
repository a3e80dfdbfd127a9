"""Twenty injected errors. Each raises ER above that of the same plant's correct records."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import polars as pl

from .plants import (
    DATE,
    IS_WOOD_TRIP,
    MOISTURE_FRACTION,
    MONTH,
    ROW_INDEX,
    TIMESTAMP,
    YEAR,
    Mutation,
    PlantFactory,
    PlantYear,
    create_biomass_plant,
    create_charcoal_plant,
)

TEMPERATURE = pl.col("temperature_c")


@dataclass(frozen=True)
class ErrorCase:
    """An error, and the plant whose records it is injected into."""

    inject_error: Mutation
    create_plant: PlantFactory = create_charcoal_plant
    set_up: Mutation | None = None
    """A real change to the plant, which both the correct and the erroneous records include."""


def _add_flame_outs(plant: PlantYear, event_count: int, reading_count: int) -> None:
    temperatures = plant.exports["flare"]["temperature_c"].to_numpy().copy()
    cooling_curve = 60 + 400 * np.exp(-np.arange(reading_count) / 6)
    for start in plant.rng.integers(1, len(temperatures) - reading_count - 1, size=event_count):
        temperatures[start : start + reading_count] = cooling_curve + plant.rng.normal(0, 3, reading_count)
    plant.update_rows("flare", temperature_c=pl.lit(pl.Series(temperatures.round(1))))


def _add_long_flame_outs(plant: PlantYear) -> None:
    _add_flame_outs(plant, event_count=30, reading_count=168)


def _add_short_flame_outs(plant: PlantYear) -> None:
    _add_flame_outs(plant, event_count=1200, reading_count=5)


def _add_weak_night_flame(plant: PlantYear) -> None:
    is_affected = (TIMESTAMP.dt.month() >= 9) & (TIMESTAMP.dt.hour() < 5) & (TEMPERATURE > 500)
    plant.update_rows("flare", is_affected, temperature_c=(TEMPERATURE * 0.45).round(1))


def _add_briquette_press(plant: PlantYear) -> None:
    plant.scale_column("electricity", "consumed_kwh", 4)


def _add_diesel_generator(plant: PlantYear) -> None:
    plant.scale_column("fuel", "quantity", 4, pl.col("fuel") == "diesel")


def _lower_baseline_factor(plant: PlantYear) -> None:
    plant.config_toml = plant.config_toml.replace("0.0142", "0.0124")


def _sample_extra_wood(plant: PlantYear, where: pl.Expr) -> pl.DataFrame:
    """Return one new weighing for each working day that matches `where`."""
    rows = plant.exports["raw_material"].filter(where).unique("date", keep="first", maintain_order=True)
    return rows.with_columns(wet_mass_t=pl.Series(plant.rng.normal(27, 1.9, rows.height).round(2)))


def omit_trailer_from_tare(plant: PlantYear) -> None:
    """Weigh every fourth truck out without its 6.5 t trailer, from June."""
    is_affected = (MONTH >= 6) & (ROW_INDEX % 4 == 0)
    plant.update_rows("raw_material", is_affected, wet_mass_t=(pl.col("wet_mass_t") + 6.5).round(2))
    is_affected_trip = IS_WOOD_TRIP & (MONTH >= 6) & (IS_WOOD_TRIP.cum_sum() % 4 == 1)
    plant.update_rows("trucks", is_affected_trip, tare_t=(pl.col("tare_t") - 6.5).round(2))


def enter_gross_mass_as_net(plant: PlantYear) -> None:
    """Copy the gross mass into the wood register during three weeks of the clerk's leave."""
    is_affected = DATE.is_between(dt.date(YEAR, 7, 8), dt.date(YEAR, 7, 28))
    plant.update_rows("raw_material", is_affected, wet_mass_t=(pl.col("wet_mass_t") + 14.2).round(2))


def include_wood_of_open_kilns(plant: PlantYear) -> None:
    """Count one load a day, in May and June, that went to an old kiln with no gas recovery."""
    plant.update_rows("raw_material", Kiln=plant.sample_choice("raw_material", ["R1", "R2", "R3", "R4"]))
    wood = _sample_extra_wood(plant, MONTH.is_in([5, 6])).with_columns(Kiln=pl.lit("Brick 1"))
    plant.insert_rows("raw_material", wood)
    charcoal_mass = (pl.col("wet_mass_t") * 0.2).round(2)
    plant.insert_rows("charcoal", wood.select("date", "batch_id", mass_t=charcoal_mass, moisture_wet_basis_pct=5.0))
    plant.renumber_tickets("raw_material", "W")
    plant.renumber_tickets("charcoal", "C")
    plant.rebuild_trips()


def include_wood_resold_as_firewood(plant: PlantYear) -> None:
    """Count one load a day, from September to November, that was delivered and then sold uncarbonised."""
    plant.insert_rows("raw_material", _sample_extra_wood(plant, MONTH.is_between(9, 11)))
    plant.renumber_tickets("raw_material", "W")
    plant.rebuild_trips()


def reweigh_recharged_brands(plant: PlantYear) -> None:
    """Count half-carbonised wood again when it is recharged, every third day."""
    brands = _sample_extra_wood(plant, DATE.dt.ordinal_day() % 3 == 0)
    plant.insert_rows("raw_material", brands.with_columns((pl.col("wet_mass_t") * 0.28).round(2)))
    plant.renumber_tickets("raw_material", "W")


def misdate_next_january(plant: PlantYear) -> None:
    """Write the old year on the first twelve days of the next January's wood tickets."""
    wood = plant.exports["raw_material"]
    next_january = wood.filter(dt.date(YEAR, 1, 12) >= DATE)
    next_january = next_january.with_columns(
        wet_mass_t=pl.Series(plant.rng.normal(27, 1.9, next_january.height).round(2)),
        batch_id=pl.col("batch_id").str.replace("B19", "B20"),
    )
    plant.exports["raw_material"] = pl.concat([wood, next_january])
    plant.renumber_tickets("raw_material", "W")


def saturate_moisture_meter(plant: PlantYear) -> None:
    """Measure moisture with a pin meter that responds little above 28%."""
    excess = (MOISTURE_FRACTION - 0.28).clip(lower_bound=0)
    reading_pct = (100 * (MOISTURE_FRACTION - 0.85 * excess)).round(1)
    plant.exports["moisture"] = plant.exports["moisture"].select("date", "batch_id", moisture_dry_basis_pct=reading_pct)


def include_tray_in_sample_masses(plant: PlantYear) -> None:
    """Leave a 250 g tray in both masses of each moisture sample, from May."""
    plant.update_rows(
        "moisture",
        MONTH >= 5,
        wet_mass_g=(pl.col("wet_mass_g") + 250).round(1),
        dry_mass_g=(pl.col("dry_mass_g") + 250).round(1),
    )


def air_dry_weekend_samples(plant: PlantYear) -> None:
    """Weigh Saturday's and Sunday's samples on Monday, after 40% of their water has evaporated."""
    wet_mass = (pl.col("dry_mass_g") * (1 + 0.6 * MOISTURE_FRACTION)).round(1)
    plant.update_rows("moisture", DATE.dt.weekday() >= 6, wet_mass_g=wet_mass)


def interpolate_over_flame_outs(plant: PlantYear) -> None:
    """Export from a historian that discards temperatures below 500 °C and interpolates across them."""
    filtered = pl.when(TEMPERATURE > 500).then(TEMPERATURE).interpolate()
    plant.update_rows("flare", temperature_c=filtered.fill_null(TEMPERATURE).round(1))


def log_peak_temperature(plant: PlantYear) -> None:
    """Log the thermocouple's 30-minute peak-hold output, which hides short flame-outs."""
    plant.update_rows("flare", temperature_c=TEMPERATURE.rolling_max(6, min_samples=1))


def log_fahrenheit_as_celsius(plant: PlantYear) -> None:
    """Install a logger in September that records °F, so that a flame below 500 °C counts as on."""
    plant.update_rows("flare", TIMESTAMP.dt.month() >= 9, temperature_c=(TEMPERATURE * 1.8 + 32).round(1))


def foul_flow_meter(plant: PlantYear) -> None:
    """Let tar reduce the flow meter's response linearly, from 100% in March to 40% in December."""
    elapsed_fraction = ((TIMESTAMP.dt.ordinal_day() - 60) / 305).clip(lower_bound=0)
    plant.update_rows("flare", flow_nm3_h=(pl.col("flow_nm3_h") * (1 - 0.6 * elapsed_fraction)).round(1))


def disconnect_meter_phase(plant: PlantYear) -> None:
    """Meter only two of the three phases, from May."""
    plant.scale_column("electricity", "consumed_kwh", 2 / 3, MONTH >= 5)


def omit_second_fuel_supplier(plant: PlantYear) -> None:
    """Omit every second diesel purchase from April, when a second supplier is booked to another account."""
    is_diesel = pl.col("fuel") == "diesel"
    plant.delete_rows("fuel", is_diesel & (MONTH >= 4) & (is_diesel.cum_sum() % 2 == 0))


def transpose_baseline_factor_digits(plant: PlantYear) -> None:
    """Type SMG_b as 0.0142 instead of 0.0124."""
    plant.config_toml = plant.config_toml.replace("0.0124", "0.0142")


def include_ash_trucks(plant: PlantYear) -> None:
    """Export the outgoing ash trucks with the husk. Only a product code distinguishes them."""
    plant.update_rows("biomass", Product=pl.lit("RH"))
    ash = plant.exports["biomass"].gather_every(14)
    gross_mass = (pl.col("tare_t") + pl.Series(plant.rng.normal(10, 1, ash.height))).round(2)
    plant.insert_rows("biomass", ash.with_columns(Product=pl.lit("RHA"), gross_t=gross_mass))
    plant.renumber_tickets("biomass", "H")


def add_mud_to_weighbridge(plant: PlantYear) -> None:
    """Use stored tares while up to 1.5 t of mud accumulates on the deck, from June to October."""
    plant.update_rows("biomass", tare_t=pl.col("tare_t").mean().over("Truck").round(2))
    mud_t = 1.5 * (DATE.dt.ordinal_day() - 151) / 153
    plant.update_rows("biomass", MONTH.is_between(6, 10), gross_t=(pl.col("gross_t") + mud_t).round(2))


def keep_repeated_weighings(plant: PlantYear) -> None:
    """Keep both tickets when a driver asks for a second weighing, for 4% of the loads."""
    tickets = plant.exports["biomass"].with_row_index("position")
    repeated = tickets.with_columns((pl.col("gross_t") + plant.sample_uniform("biomass", -0.06, 0.06)).round(2))
    repeated = repeated.filter(plant.sample_uniform("biomass") < 0.04)
    plant.exports["biomass"] = pl.concat([tickets, repeated]).sort("position", maintain_order=True).drop("position")
    plant.renumber_tickets("biomass", "H")


def store_tare_of_smaller_truck(plant: PlantYear) -> None:
    """Give one truck the stored tare of a truck that is 4 t lighter, from March."""
    plant.update_rows("biomass", tare_t=pl.col("tare_t").mean().over("Truck").round(2))
    plant.update_rows("biomass", (pl.col("Truck") == "TR-3") & (MONTH >= 3), tare_t=(pl.col("tare_t") - 4).round(2))


ERROR_CASES = [
    ErrorCase(omit_trailer_from_tare),
    ErrorCase(enter_gross_mass_as_net),
    ErrorCase(include_wood_of_open_kilns),
    ErrorCase(include_wood_resold_as_firewood),
    ErrorCase(reweigh_recharged_brands),
    ErrorCase(misdate_next_january),
    ErrorCase(saturate_moisture_meter),
    ErrorCase(include_tray_in_sample_masses),
    ErrorCase(air_dry_weekend_samples),
    ErrorCase(interpolate_over_flame_outs, set_up=_add_long_flame_outs),
    ErrorCase(log_peak_temperature, set_up=_add_short_flame_outs),
    ErrorCase(log_fahrenheit_as_celsius, set_up=_add_weak_night_flame),
    ErrorCase(foul_flow_meter),
    ErrorCase(disconnect_meter_phase, set_up=_add_briquette_press),
    ErrorCase(omit_second_fuel_supplier, set_up=_add_diesel_generator),
    ErrorCase(transpose_baseline_factor_digits, set_up=_lower_baseline_factor),
    ErrorCase(include_ash_trucks, create_biomass_plant),
    ErrorCase(add_mud_to_weighbridge, create_biomass_plant),
    ErrorCase(keep_repeated_weighings, create_biomass_plant),
    ErrorCase(store_tare_of_smaller_truck, create_biomass_plant),
]
