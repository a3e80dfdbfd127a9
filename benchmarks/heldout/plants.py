"""The two synthetic base plants, as data frames that a case modifies before they are written."""

import datetime as dt
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.demo.synthetic_plant import SyntheticPlant, create_rng, write_calibration_log

YEAR = 2019
CALENDAR = Calendar(dt.date(YEAR, 1, 1), dt.date(YEAR, 12, 31), "01-01", "America/Bahia")
CHARCOAL_TABLES = """
[baseline]
methane_t_per_t = { value = 0.0142, source = "Kiln trials (synthetic)" }

[kilns]
methane_t_per_t = { value = 0.009, source = "Kiln trials (synthetic)" }

[gas]
use = "flare"
flare = "enclosed"
method = "flow"
max_methane_kg_h = { value = 45, source = "Flare's data plate (synthetic)" }
"""
BIOMASS_CONFIG = f"""# Synthetic: this plant, its records and its documents do not exist.
name = "Husk boiler"
methodology = "AMS-III.E"
version = "early"
timezone = "Asia/Bangkok"
crediting_start = {CALENDAR.start}
crediting_end = {CALENDAR.end}

[biomass]
energy_tj_per_t = {{ value = 0.0138, source = "Laboratory analysis (synthetic)" }}

[years.{YEAR}]
baseline_evidence = "Survey of the mills' dumps (synthetic)"
"""
DATE = pl.col("date")
MONTH = DATE.dt.month()
TIMESTAMP = pl.col("timestamp")
ROW_INDEX = pl.int_range(pl.len())
IS_WOOD_TRIP = pl.col("cargo") == "raw_material"
MOISTURE_FRACTION = pl.col("wet_mass_g") / pl.col("dry_mass_g") - 1


@dataclass
class PlantYear:
    """One year of a plant's exports, with its configuration."""

    exports: dict[str, pl.DataFrame]
    """By file name, without the .csv suffix."""
    config_toml: str
    calibrated_instrument: str
    """The "dataset,column" of the calibration log."""
    rng: np.random.Generator

    def update_rows(self, export: str, where: pl.Expr | bool = True, **columns: pl.Expr) -> None:
        """Assign `columns` in the rows that match `where`. A new column is null in the other rows."""
        frame = self.exports[export]
        assignments = []
        for name, value in columns.items():
            previous_value = pl.lit(None)
            if name in frame:
                previous_value = pl.col(name)
            assignments.append(pl.when(where).then(value).otherwise(previous_value).alias(name))
        self.exports[export] = frame.with_columns(assignments)

    def scale_column(self, export: str, column: str, factor: pl.Expr | float, where: pl.Expr | bool = True) -> None:
        """Multiply `column` by `factor` in the rows that match `where`, and round to two decimals."""
        self.update_rows(export, where, **{column: (pl.col(column) * factor).round(2)})

    def delete_rows(self, export: str, where: pl.Expr) -> None:
        """Delete the rows that match `where`."""
        self.exports[export] = self.exports[export].filter(~where)

    def insert_rows(self, export: str, rows: pl.DataFrame) -> None:
        """Insert `rows` in date order, after the existing rows of the same date."""
        combined = pl.concat([self.exports[export], rows], how="diagonal_relaxed")
        self.exports[export] = combined.sort("date", maintain_order=True)

    def renumber_tickets(self, export: str, prefix: str) -> None:
        """Assign consecutive ticket numbers in row order."""
        self.update_rows(export, ticket=prefix + (ROW_INDEX + 1001).cast(pl.String))

    def sample_uniform(self, export: str, low: float = 0, high: float = 1) -> pl.Expr:
        """Return one uniform random number from `low` to `high` for each current row of `export`."""
        return pl.lit(pl.Series(self.rng.uniform(low, high, self.exports[export].height)))

    def sample_choice(self, export: str, values: list[str]) -> pl.Expr:
        """Return one random element of `values` for each current row of `export`."""
        return pl.lit(pl.Series(self.rng.choice(values, self.exports[export].height)))

    def rebuild_trips(self) -> None:
        """Replace the truck log with one trip for each weighing of wood or charcoal."""
        legs = []
        for cargo, mass_column, distance_km in (("raw_material", "wet_mass_t", 38), ("charcoal", "mass_t", 175)):
            legs.append(
                self.exports[cargo].select(
                    "date",
                    cargo=pl.lit(cargo),
                    distance_km=(distance_km * self.sample_uniform(cargo, 0.7, 1.3)).round(1),
                    tare_t=14.2,
                    gross_t=(pl.col(mass_column) + 14.2).round(2),
                )
            )
        self.exports["trucks"] = pl.concat(legs).sort("date", maintain_order=True)
        self.renumber_tickets("trucks", "T")

    def write_project(self, project_directory: Path) -> None:
        """Write project.toml, the calibration log and the exports into `project_directory`."""
        exports_directory = project_directory / "exports"
        exports_directory.mkdir(parents=True)
        (project_directory / "project.toml").write_text(self.config_toml, "utf-8")
        write_calibration_log(exports_directory, [YEAR], self.calibrated_instrument)
        for name, frame in self.exports.items():
            frame.write_csv(exports_directory / f"{name}.csv", datetime_format="%Y-%m-%d %H:%M:%S")


type PlantFactory = Callable[[str], PlantYear]
type Mutation = Callable[[PlantYear], None]


def create_charcoal_plant(seed: str) -> PlantYear:
    """Return an AMS-III.K version 05 year with an enclosed, metered flare and a five-minute log."""
    simulation = SyntheticPlant(seed, CALENDAR)
    exports = {}
    with tempfile.TemporaryDirectory(prefix="kilnledger-") as directory:
        simulation.write_year(Path(directory), YEAR)
        for path in sorted(Path(directory).rglob("*.csv")):
            exports[path.stem.removesuffix(f"_{YEAR}")] = pl.read_csv(path, try_parse_dates=True)
    config_toml = simulation.render_config("Charcoal plant", "05", CHARCOAL_TABLES)
    return PlantYear(exports, config_toml, "raw_material,wet_mass_t", create_rng(seed, "mutations"))


def create_biomass_plant(seed: str) -> PlantYear:
    """Return an AMS-III.E year with one weighbridge ticket for each truck, about five a day."""
    rng = create_rng(seed, "biomass")
    days = pl.date_range(CALENDAR.start, CALENDAR.end, eager=True)
    dates = days.gather(np.repeat(np.arange(len(days)), rng.integers(4, 7, len(days))))
    truck_indices = rng.integers(8, size=len(dates))
    tare_t = rng.uniform(8, 10, 8)[truck_indices] + rng.normal(0, 0.05, len(dates))
    tickets = pl.DataFrame(
        {
            "date": dates,
            "Truck": [f"TR-{index + 1}" for index in truck_indices],
            "gross_t": (tare_t + rng.normal(12, 0.9, len(dates))).round(2),
            "tare_t": tare_t.round(2),
        }
    )
    plant = PlantYear({"biomass": tickets}, BIOMASS_CONFIG, "biomass,mass_t", rng)
    plant.renumber_tickets("biomass", "H")
    return plant
