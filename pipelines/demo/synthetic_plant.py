"""Simulation of a charcoal plant's year: batch cycles, seasons, downtime, flame-outs and logger gaps."""

import datetime as dt
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from kilnledger.pipelines.config.calendars import ONE_DAY, Calendar

RandomGenerator = np.random.Generator


def create_rng(*seed_components: object) -> RandomGenerator:
    """Return a random generator that is seeded deterministically from `seed_components`."""
    return np.random.default_rng(zlib.crc32(repr(seed_components).encode()))


@dataclass(frozen=True)
class SyntheticPlant:
    """The parameters of a simulated plant."""

    id: str
    calendar: Calendar
    material: str = "eucalyptus"
    loads_per_day: float = 3
    load_t: float = 27
    methane_t_per_t: float = 0.008
    """Methane that reaches the flare, per tonne of dry wood."""
    interval_s: int = 300
    metered: bool = True
    gap_days: float = 0.5
    """Duration of the logger's data gap in each year."""
    continental: bool = False
    """Whether files use semicolons, decimal commas and day-first dates."""

    def write_year(self, directory: Path, year: int) -> None:
        """Write one CSV file per dataset for `year` under `directory`."""
        rng, period = create_rng(self.id, year), self.calendar.get_year_range(year)
        downtime_starts = [
            period.start + ONE_DAY * int(period.day_count * share + rng.integers(9))
            for share in (0.3, 0.75)
            if period.day_count > 60
        ]
        days = [period.start + ONE_DAY * day_index for day_index in range(period.day_count)]
        datasets = self._generate_datasets(
            [
                day
                for day in days
                if not any(downtime_start <= day < downtime_start + 2 * ONE_DAY for downtime_start in downtime_starts)
            ],
            days,
            rng,
        )
        midnights = [dt.datetime.combine(downtime_start, dt.time()) for downtime_start in downtime_starts]
        datasets["downtime"] = pl.DataFrame(
            {
                "start": midnights,
                "end": [midnight + 2 * ONE_DAY for midnight in midnights],
                "reason": "Planned maintenance",
            }
        )
        methane_kg_h = (
            float(datasets["raw_material"]["wet_mass_t"].sum())
            / 1.33
            * self.methane_t_per_t
            * 1000
            / period.day_count
            / 24
        )
        datasets["flare"] = self._generate_flare_log(year, downtime_starts, methane_kg_h, rng)
        for name, frame in datasets.items():
            if frame.height:
                self.write_export(frame, directory / str(year) / f"{name}_{year}.csv")

    def write_export(self, frame: pl.DataFrame, path: Path) -> None:
        """Write `frame` to `path` in the plant's CSV format."""
        path.parent.mkdir(parents=True, exist_ok=True)
        date_format = "%d/%m/%Y" if self.continental else "%Y-%m-%d"
        separator = ";" if self.continental else ","
        frame.write_csv(
            path,
            separator=separator,
            decimal_comma=self.continental,
            date_format=date_format,
            datetime_format=f"{date_format} %H:%M:%S",
        )

    def _generate_datasets(
        self, working_days: list[dt.date], days: list[dt.date], rng: RandomGenerator
    ) -> dict[str, pl.DataFrame]:
        def sample_clipped_normal(mean: float, spread: float, size: int) -> pl.Series:
            return pl.Series(rng.normal(mean, spread, size)).clip(mean - 3 * spread, mean + 3 * spread)

        def build_ticket_numbers(prefix: str) -> pl.Expr:
            return prefix + (pl.int_range(pl.len()) + 1001).cast(pl.String)

        daily = pl.DataFrame({"date": working_days}).with_columns(
            rains=(pl.col("date").dt.ordinal_day() * 2 * np.pi / 365).cos(),
            batch_id=pl.col("date").dt.strftime("B%y%j"),
        )
        loads = (
            (self.loads_per_day * (1 - 0.15 * daily["rains"]) + sample_clipped_normal(0, 0.3, daily.height))
            .round()
            .clip(1)
            .cast(pl.UInt32)
        )
        daily = daily.with_columns(
            loads=loads, water=0.33 + 0.06 * pl.col("rains") + sample_clipped_normal(0, 0.015, daily.height)
        )
        wood = daily[np.repeat(np.arange(daily.height), loads.to_numpy())]
        wood = wood.with_columns(
            wet_mass_t=sample_clipped_normal(self.load_t, self.load_t / 14, wood.height).round(2),
            ticket=build_ticket_numbers("W"),
        )
        samples = daily.with_columns(dry_mass_g=sample_clipped_normal(700, 90, daily.height).round(1))
        batches = wood.group_by("date", "batch_id", maintain_order=True).agg(
            dry=(pl.col("wet_mass_t") / (1 + pl.col("water"))).sum()
        )
        batches = batches.with_columns(trucks=(pl.col("dry") * 0.31 / 22).ceil().cast(pl.UInt32))
        charcoal = batches[np.repeat(np.arange(batches.height), batches["trucks"].to_numpy())]
        charcoal = charcoal.select(
            "date",
            "batch_id",
            ticket=build_ticket_numbers("C"),
            mass_t=(pl.col("dry") / pl.col("trucks") * sample_clipped_normal(0.31, 0.01, charcoal.height)).round(2),
            moisture_wet_basis_pct=sample_clipped_normal(5, 0.7, charcoal.height).round(1),
        )
        legs = [
            rows.select(
                "date",
                cargo=pl.lit(cargo),
                load=mass,
                distance_km=sample_clipped_normal(km, km / 6, rows.height).round(1),
            )
            for rows, cargo, mass, km in (
                (wood, "raw_material", "wet_mass_t", 38),
                (charcoal, "charcoal", "mass_t", 175),
            )
        ]
        trips = (
            pl.concat(legs)
            .sort("date", maintain_order=True)
            .with_columns(ticket=build_ticket_numbers("T"), tare_t=14.2)
        )
        size, weekly = self.loads_per_day * self.load_t / 81, pl.DataFrame({"date": working_days[::5]})
        fuels = [
            weekly.with_columns(
                fuel=pl.lit(fuel),
                quantity=sample_clipped_normal(size * mean, size * mean / 8, weekly.height).round(1),
                unit=pl.lit(unit),
                purpose=pl.lit(purpose),
            )
            for fuel, mean, unit, purpose in (("diesel", 420, "l", "plant"), ("lpg", 70, "kg", "flare_support"))
        ]
        return {
            "raw_material": wood.select(
                "date", "ticket", "batch_id", material=pl.lit(self.material), wet_mass_t="wet_mass_t"
            ),
            "moisture": samples.select(
                "date", "batch_id", "dry_mass_g", wet_mass_g=(pl.col("dry_mass_g") * (1 + pl.col("water"))).round(1)
            ),
            "charcoal": charcoal,
            "trucks": trips.select(
                "date", "ticket", "cargo", "distance_km", "tare_t", gross_t=(pl.col("load") + 14.2).round(2)
            ),
            "electricity": pl.DataFrame(
                {"date": days, "consumed_kwh": sample_clipped_normal(size * 900, size * 80, len(days)).round(1)}
            ),
            "fuel": pl.concat(fuels).sort("date", maintain_order=True),
        }

    def _generate_flare_log(
        self, year: int, downtime_starts: list[dt.date], methane_kg_h: float, rng: RandomGenerator
    ) -> pl.DataFrame:
        period, midnight = self.calendar.get_year_range(year), self.calendar.get_midnight_us
        timestamps_us = np.arange(midnight(period.start), midnight(period.end + ONE_DAY), self.interval_s * 1_000_000)
        reading_count, readings_per_hour = len(timestamps_us), 3600 / self.interval_s
        cycle = np.sin(np.arange(reading_count) * (2 * np.pi / 84 / readings_per_hour))
        temperature = 850 + 70 * cycle + rng.normal(0, 25, reading_count)
        for start in rng.integers(reading_count, size=period.day_count // 9 + 1):
            flame_out = temperature[start : start + int(rng.exponential(3) * readings_per_hour) + 1]
            flame_out[:] = (
                60 + 400 * np.exp(-np.arange(len(flame_out)) / readings_per_hour * 2) + rng.normal(0, 3, len(flame_out))
            )
        is_logged = np.ones(reading_count, bool)
        gap_reading_count = int(self.gap_days * 24 * readings_per_hour * period.day_count / 365)
        gap_start = int(reading_count * 0.45)
        is_logged[gap_start : gap_start + gap_reading_count] = False
        for downtime_start in downtime_starts:
            is_logged &= (timestamps_us < midnight(downtime_start)) | (
                timestamps_us >= midnight(downtime_start + 2 * ONE_DAY)
            )
        local_times = (
            pl.Series(timestamps_us).cast(pl.Datetime("us", "UTC")).dt.convert_time_zone(self.calendar.timezone)
        )
        log = pl.DataFrame(
            {
                "timestamp": local_times.dt.replace_time_zone(None),
                "flare_id": "F1",
                "temperature_c": temperature.round(1),
            }
        )
        if self.metered:
            flow = methane_kg_h / 0.716 / 0.05 * (1 + 0.15 * cycle + rng.uniform(-0.05, 0.05, reading_count))
            log = log.with_columns(
                flow_nm3_h=flow.round(1), ch4_pct=(5 + 0.6 * cycle + rng.uniform(-0.3, 0.3, reading_count)).round(2)
            )
        return log.filter(pl.Series(is_logged))

    def render_config(
        self, name: str, version: str, toml_tables: str, extra_by_year: dict[int, str] | None = None
    ) -> str:
        """Return the text of project.toml.

        `toml_tables` holds any extra top-level keys, then [baseline], [kilns] and [gas].
        """
        calendar = self.calendar
        year_tables = (
            f"[years.{year}]\nbaseline_evidence = \"Survey of the district's kilns, "
            f'{year} (synthetic)"\n{(extra_by_year or {}).get(year, "")}\n'
            for year in calendar.years
        )
        return f"""# Synthetic: this plant, its records and its documents do not exist.
name = "{name}"
methodology = "AMS-III.K"
version = "{version}"
timezone = "{calendar.timezone}"
crediting_start = {calendar.start}
crediting_end = {calendar.end}
year_starts = "{calendar.year_starts}"
feedstock = ["{self.material}"]
regulation = "none"
raw_material_basis = "charged"
{toml_tables}
{SHARED_TABLES}
{"".join(year_tables)}"""


def write_calibration_log(
    exports_directory: Path, years: Iterable[int], instrument: str = "raw_material,wet_mass_t"
) -> None:
    """Write a log in which `instrument`, given as "dataset,column", is calibrated on time before each of `years`."""
    rows = [f"{instrument},{year}-01-01,{year - 1}-12-28,0.5,0.1\n" for year in years]
    (exports_directory / "calibrations.csv").write_text(
        "".join(["dataset,column,due,done,max_error_pct,found_error_pct\n", *rows])
    )


SHARED_TABLES = """[transport]
co2_t_per_km = { value = 0.00095, source = "Fleet fuel records (synthetic)" }
baseline_raw_material_km = { value = 12, source = "Design document, B.6.2 (synthetic)" }
baseline_charcoal_km = { value = 140, source = "Design document, B.6.2 (synthetic)" }

[electricity]
co2_t_per_mwh = { value = 0.42, source = "Grid operator's combined margin (synthetic)" }

[fuels.diesel]
density_kg_per_l = { value = 0.84, source = "Supplier's data sheet (synthetic)" }

[description]
summary = "A synthetic plant, made to show kilnledger. Its sealed kilns burn the gas that open ones vented."
monitoring = "Each load crosses a weighbridge, each batch is sampled for moisture, and a logger records the flame."

[registry]
name = "None: the project is synthetic"

[declarations]
no_other_gases = "Stack survey at commissioning (synthetic)"
feedstock_source = "The same suppliers as before the project, by contract (synthetic)"
double_counting = "No supplier or buyer takes part in another project (synthetic)"
equipment_transfer = "The kilns are new, and the old ones were demolished (synthetic)"
scrapping = "Not part of a programme of activities"
baseline_kilns = "Open kilns with no gas recovery, as surveyed (synthetic)"
independent_trials = "Trials by an outside laboratory (synthetic)"
gas_basis = "Flow and methane content are both measured dry (synthetic)"
"""
