"""Twenty honest plants. Each has correct and complete records, with one unusual feature."""

import datetime as dt
from dataclasses import dataclass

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


@dataclass(frozen=True)
class HonestCase:
    """A legitimate variation, and the plant that it applies to."""

    apply_variation: Mutation
    create_plant: PlantFactory = create_charcoal_plant


def close_weighbridge_on_sundays(plant: PlantYear) -> None:
    """Weigh and sample Sunday's wood on Saturday, and weigh Sunday's charcoal on Monday."""
    is_sunday = DATE.dt.weekday() == 7
    saturday, monday = DATE.dt.offset_by("-1d"), DATE.dt.offset_by("1d")
    plant.update_rows("raw_material", is_sunday, date=saturday)
    plant.update_rows("moisture", is_sunday, date=saturday)
    plant.update_rows("charcoal", is_sunday, date=monday)
    plant.rebuild_trips()


def replace_ticket_software(plant: PlantYear) -> None:
    """Start a new ticket format and a new file in August, with an operator column."""
    plant.update_rows("raw_material", MONTH >= 8, ticket="PB-" + (MONTH >= 8).cum_sum().cast(pl.String).str.zfill(6))
    operators = plant.sample_choice("raw_material", ["OP1", "OP2", "OP3"])
    new_tickets = plant.exports["raw_material"].with_columns(Operator=operators).filter(MONTH >= 8)
    plant.exports["raw_material_new_system"] = new_tickets
    plant.delete_rows("raw_material", MONTH >= 8)


def store_wood_under_roof(plant: PlantYear) -> None:
    """Charge wood that is six percentage points drier from July, with the same dry mass."""
    plant.update_rows("moisture", MONTH >= 7, wet_mass_g=(pl.col("wet_mass_g") - 0.06 * pl.col("dry_mass_g")).round(1))
    plant.scale_column("raw_material", "wet_mass_t", 1.27 / 1.33, MONTH >= 7)
    plant.rebuild_trips()


def alternate_wood_species(plant: PlantYear) -> None:
    """Carbonise a second, wetter declared species in every third week."""
    is_acacia = DATE.dt.week() % 3 == 0
    plant.config_toml = plant.config_toml.replace('["eucalyptus"]', '["eucalyptus", "acacia"]')
    plant.update_rows("raw_material", is_acacia, material=pl.lit("acacia"))
    plant.scale_column("raw_material", "wet_mass_t", 1.41 / 1.33, is_acacia)
    plant.update_rows("moisture", is_acacia, wet_mass_g=(pl.col("wet_mass_g") + 0.08 * pl.col("dry_mass_g")).round(1))
    plant.rebuild_trips()


def ramp_up_production(plant: PlantYear) -> None:
    """Raise production linearly from 50% to 100% over the first four months."""
    capacity = (0.5 + DATE.dt.ordinal_day() / 240).clip(upper_bound=1)
    plant.scale_column("raw_material", "wet_mass_t", capacity)
    plant.scale_column("charcoal", "mass_t", capacity)
    plant.scale_column("electricity", "consumed_kwh", 0.3 + 0.7 * capacity)
    plant.scale_column("fuel", "quantity", capacity)
    plant.scale_column("flare", "flow_nm3_h", (0.5 + TIMESTAMP.dt.ordinal_day() / 240).clip(upper_bound=1))
    plant.rebuild_trips()


def run_generator_during_grid_outage(plant: PlantYear) -> None:
    """Draw no grid power for nine days in August, and buy diesel for a generator instead."""
    plant.scale_column("electricity", "consumed_kwh", 0, DATE.is_between(dt.date(YEAR, 8, 12), dt.date(YEAR, 8, 20)))
    purchases = pl.DataFrame({"date": [dt.date(YEAR, 8, 12), dt.date(YEAR, 8, 16)], "quantity": [1250.0, 1180.0]})
    plant.insert_rows("fuel", purchases.with_columns(fuel=pl.lit("diesel"), unit=pl.lit("l"), purpose=pl.lit("plant")))


def install_variable_speed_fans(plant: PlantYear) -> None:
    """Use 20% less electricity from August."""
    plant.scale_column("electricity", "consumed_kwh", 0.8, MONTH >= 8)


def count_charcoal_in_bags(plant: PlantYear) -> None:
    """Record charcoal as a count of 25 kg bags, and the mass that follows from it."""
    bag_count = (pl.col("mass_t") / 0.025).round().cast(pl.Int64)
    plant.update_rows("charcoal", Bags=bag_count, mass_t=(bag_count * 0.025).round(3))
    plant.rebuild_trips()


def sample_three_stack_positions(plant: PlantYear) -> None:
    """Sample the top, middle and bottom of each batch's stack, which differ systematically in moisture."""
    samples = []
    for position, offset in (("top", -0.03), ("middle", 0.0), ("bottom", 0.03)):
        dry_mass = plant.sample_uniform("moisture", 550, 850).round(1)
        moisture = MOISTURE_FRACTION + offset + plant.sample_uniform("moisture", -0.01, 0.01)
        samples.append(
            plant.exports["moisture"].with_columns(
                dry_mass_g=dry_mass, wet_mass_g=(dry_mass * (1 + moisture)).round(1), Position=pl.lit(position)
            )
        )
    plant.exports["moisture"] = pl.concat(samples).sort("date", maintain_order=True)


def log_at_low_resolution(plant: PlantYear) -> None:
    """Log temperature in steps of 5 °C, flow in steps of 20 Nm³/h and methane in steps of 0.5%."""
    for column, step in (("temperature_c", 5), ("flow_nm3_h", 20), ("ch4_pct", 0.5)):
        plant.update_rows("flare", where=True, **{column: (pl.col(column) / step).round() * step})


def control_flame_temperature(plant: PlantYear) -> None:
    """Hold the flame within 4 °C of a 900 °C set point with an air damper, whose position is logged."""
    temperature = pl.col("temperature_c")
    plant.update_rows("flare", where=True, **{"Damper %": ((temperature - 600) / 5).clip(0, 100).round()})
    plant.update_rows("flare", temperature > 500, temperature_c=plant.sample_uniform("flare", 896, 904).round(1))


def purge_analyser_daily(plant: PlantYear) -> None:
    """Leave the methane reading empty during a ten-minute purge at 03:00 each day."""
    plant.update_rows("flare", (TIMESTAMP.dt.hour() == 3) & (TIMESTAMP.dt.minute() < 10), ch4_pct=pl.lit(None))


def export_overlapping_logs_in_reverse(plant: PlantYear) -> None:
    """Download the flare log quarterly, newest row first, with three days of overlap."""
    log = plant.exports.pop("flare")
    for quarter in range(1, 5):
        is_included = (TIMESTAMP.dt.quarter() == quarter) | (TIMESTAMP.dt.offset_by("3d").dt.quarter() == quarter)
        is_wrapped = (TIMESTAMP.dt.quarter() == 4) & pl.lit(quarter == 1)
        plant.exports[f"flare_q{quarter}"] = log.filter(is_included & ~is_wrapped).reverse()


def harvest_nearer_plantation(plant: PlantYear) -> None:
    """Haul wood over 45% less distance from April to July."""
    plant.scale_column("trucks", "distance_km", 0.55, IS_WOOD_TRIP & MONTH.is_between(4, 7))


def enter_paper_tickets_late(plant: PlantYear) -> None:
    """Append 5% of the wood tickets at the end of their month, marked as entered by hand."""
    is_manual = plant.sample_uniform("raw_material") < 0.05
    plant.update_rows("raw_material", Entry=pl.when(is_manual).then(pl.lit("Manual")).otherwise(pl.lit("Auto")))
    plant.exports["raw_material"] = plant.exports["raw_material"].sort(MONTH, "Entry", maintain_order=True)


def follow_rice_harvests(plant: PlantYear) -> None:
    """Receive half as many trucks outside the two harvest seasons."""
    is_harvest = MONTH.is_in([3, 4, 5, 10, 11, 12])
    plant.delete_rows("biomass", ~is_harvest & (plant.sample_uniform("biomass") < 0.5))
    plant.renumber_tickets("biomass", "H")


def load_to_legal_limit(plant: PlantYear) -> None:
    """Load each truck to just under a legal gross mass of 21 t."""
    plant.update_rows("biomass", gross_t=plant.sample_uniform("biomass", 20.7, 21).round(2))


def overhaul_boiler(plant: PlantYear) -> None:
    """Receive no husk during a three-week overhaul in September."""
    plant.delete_rows("biomass", DATE.is_between(dt.date(YEAR, 9, 2), dt.date(YEAR, 9, 22)))
    plant.renumber_tickets("biomass", "H")


def share_counter_with_public_weighings(plant: PlantYear) -> None:
    """Skip the ticket numbers of other customers of a public weighbridge, which charges a fee."""
    increments = plant.sample_uniform("biomass", 1, 9).floor().cast(pl.Int64)
    plant.update_rows("biomass", ticket=(increments.cum_sum() + 40_000).cast(pl.String), Fee=pl.lit(50))


def accept_smallholder_pickups(plant: PlantYear) -> None:
    """Also buy loads of about 1.5 t from farmers' pickups, from October."""
    pickups = plant.exports["biomass"].with_columns(
        Truck="PU-" + (ROW_INDEX % 23).cast(pl.String),
        tare_t=plant.sample_uniform("biomass", 1.6, 1.9).round(2),
        gross_t=plant.sample_uniform("biomass", 2.9, 3.6).round(2),
    )
    plant.insert_rows("biomass", pickups.filter((MONTH >= 10) & (plant.sample_uniform("biomass") < 0.6)))
    plant.renumber_tickets("biomass", "H")


HONEST_CASES = [
    HonestCase(close_weighbridge_on_sundays),
    HonestCase(replace_ticket_software),
    HonestCase(store_wood_under_roof),
    HonestCase(alternate_wood_species),
    HonestCase(ramp_up_production),
    HonestCase(run_generator_during_grid_outage),
    HonestCase(install_variable_speed_fans),
    HonestCase(count_charcoal_in_bags),
    HonestCase(sample_three_stack_positions),
    HonestCase(log_at_low_resolution),
    HonestCase(control_flame_temperature),
    HonestCase(purge_analyser_daily),
    HonestCase(export_overlapping_logs_in_reverse),
    HonestCase(harvest_nearer_plantation),
    HonestCase(enter_paper_tickets_late),
    HonestCase(follow_rice_harvests, create_biomass_plant),
    HonestCase(load_to_legal_limit, create_biomass_plant),
    HonestCase(overhaul_boiler, create_biomass_plant),
    HonestCase(share_counter_with_public_weighings, create_biomass_plant),
    HonestCase(accept_smallholder_pickups, create_biomass_plant),
]
