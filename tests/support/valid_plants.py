"""Valid synthetic plants with various operating profiles, and valid trials, for tests that need noisy data."""

import datetime as dt
import tempfile
import tomllib
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from kilnledger.pipelines.config.calendars import ONE_DAY, Calendar
from kilnledger.pipelines.demo import synthetic_plant
from kilnledger.pipelines.demo.synthetic_plant import create_rng
from support.plant import Project, build_calibration_log, create_biomass_plant, join_lines
from support.trials import add_study

TABLES = """
[baseline]
methane_t_per_t = 0.0142
[kilns]
methane_t_per_t = 0.009
[gas]
use = "flare"
flare = "enclosed"
"""
CLOSED = {
    "never": lambda day: False,
    "weekends": lambda day: day.weekday() > 4,
    "rains": lambda day: dt.date(day.year, 1, 1) <= day <= dt.date(day.year, 3, 29),
}
LOAD_PATTERNS = {
    "weighed": lambda mass: mass.round(2),
    "whole tonnes": lambda mass: mass.round(0),
    "nominal": lambda mass: pl.repeat(mass.mean().round(0), pl.len()),
    "a rota of nominal loads": lambda mass: mass.mean().round(0) + (pl.int_range(pl.len()) % 9 - 4) / 2,
    "big and small": lambda mass: (mass * pl.when(pl.int_range(pl.len()) % 3 == 0).then(1.9).otherwise(0.55)).round(2),
}


@dataclass(frozen=True)
class OperatingProfile(synthetic_plant.SyntheticPlant):
    """Closed days are logged, with a cold flare and no flow."""

    closed: str = "never"
    load_pattern: str = "weighed"
    moisture_factor: float = 1
    """Multiplier of the default moisture of 33%."""
    decimals: int = 1
    """Decimal places of the thermocouple readings."""

    def _generate_datasets(self, working_days, days, random):
        datasets = super()._generate_datasets(
            [day for day in working_days if not CLOSED[self.closed](day)], days, random
        )
        wet, dry = pl.col("wet_mass_g"), pl.col("dry_mass_g")
        wood = datasets["raw_material"].with_columns(wet_mass_t=LOAD_PATTERNS[self.load_pattern](pl.col("wet_mass_t")))
        charcoal = datasets["charcoal"].with_columns((pl.col("mass_t") * self._dry_mass_ratio).round(2))
        trips = datasets["trucks"].sort("cargo", maintain_order=True)
        trips = trips.with_columns(gross_t=(pl.concat([charcoal["mass_t"], wood["wet_mass_t"]]) + 14.2).round(2))
        samples = datasets["moisture"].with_columns(wet_mass_g=(dry + (wet - dry) * self.moisture_factor).round(1))
        return datasets | {
            "raw_material": wood,
            "charcoal": charcoal,
            "trucks": trips.sort("ticket"),
            "moisture": samples,
        }

    def _generate_flare_log(self, year, stops, methane_kg_h, random):
        span = self.calendar.get_year_range(year)
        closed_days = [day for n in range(span.day_count) if CLOSED[self.closed](day := span.start + ONE_DAY * n)]
        log = super()._generate_flare_log(
            year, stops, methane_kg_h * self._dry_mass_ratio / (1 - len(closed_days) / span.day_count), random
        )
        is_open, temperature = ~pl.col("timestamp").dt.date().is_in(closed_days), pl.col("temperature_c")
        log = log.with_columns(
            temperature_c=pl.when(is_open).then(temperature).otherwise(temperature / 40).round(self.decimals)
        )
        return log.with_columns(pl.col("flow_nm3_h") * is_open) if self.metered else log

    @property
    def _dry_mass_ratio(self):
        return 1.33 / (1 + 0.33 * self.moisture_factor)


def create_charcoal_plant(
    portfolio, name="sound", first="2021-03-01", days=75, version="05", zone="UTC", **profile_options
):
    start = dt.date.fromisoformat(first)
    profile = OperatingProfile(
        name, Calendar(start, start + ONE_DAY * (days - 1), f"{start:%m-%d}", zone), **profile_options
    )
    with tempfile.TemporaryDirectory() as directory:
        for year in profile.calendar.years:
            profile.write_year(Path(directory), year)
        paths = sorted(Path(directory).rglob("*.csv"))
        files = {
            (p.name if len(profile.calendar.years) > 1 else f"{p.stem[:-5]}.csv"): p.read_text("utf-8") for p in paths
        }
    files["calibrations.csv"] = build_calibration_log("raw_material,wet_mass_t", start.year, profile.calendar.end.year)
    project = Project(portfolio, name, tomllib.loads(profile.render_config(name, version, TABLES)), files)
    method = ("flow" if profile.metered else "time") if version == "05" else None
    return project.set({"gas.method": method, "gas.max_methane_kg_h": profile.loads_per_day * profile.load_t * 0.8})


def create_random_charcoal_plant(portfolio, seed):
    """Return a valid plant whose size, climate, season, version and operating profile depend on `seed`."""
    random = create_rng("any", seed)

    def choose_option(*choices):
        return choices[random.integers(len(choices))]

    closed, version = choose_option("never", "never", "weekends", "rains"), choose_option("02", "04", "05", "05", "05")
    days = choose_option(200, 365) if closed == "rains" else choose_option(12, 30, 75, 75, 200, 365)
    profile_options = {
        "loads_per_day": choose_option(1, 3, 3, 6),
        "load_t": choose_option(8, 27, 35),
        "load_pattern": choose_option(*LOAD_PATTERNS),
        "moisture_factor": choose_option(0.45, 1, 2.2),
        "decimals": choose_option(0, 1),
        "metered": version != "05" or choose_option(True, False),
        "interval_s": 300 if days > 30 else choose_option(60, 300),
        "continental": days > 30 and choose_option(True, False),
    }
    zone = choose_option("UTC", "America/Sao_Paulo", "Europe/Lisbon", "Asia/Manila")
    first = dt.date(2017, 1, 1) + ONE_DAY * int(random.integers(365))
    project = create_charcoal_plant(
        portfolio, f"sound-{seed}", str(first), days, version, zone, closed=closed, **profile_options
    )
    project.profile_options = {
        "first": str(first),
        "days": days,
        "version": version,
        "zone": zone,
        "closed": closed,
        **profile_options,
    }
    return project


def create_daily_biomass_plant(portfolio, seed=0, tonnes=95, decimals=2, closed="never"):
    """AMS-III.E, with a row a day."""
    random, days = create_rng("burning", seed), [dt.date(2021, 1, 1) + ONE_DAY * n for n in range(365)]
    rows = (f"{day},{random.normal(tonnes, tonnes / 9):.{decimals}f}" for day in days if not CLOSED[closed](day))
    project = create_biomass_plant(portfolio, f"boiler-{seed}")
    project.files["biomass.csv"] = join_lines("date,mass_t", *rows)
    return project


def create_random_biomass_plant(portfolio, seed):
    return create_daily_biomass_plant(
        portfolio, seed, (5, 95, 300)[seed % 3], (0, 2)[seed % 2], list(CLOSED)[seed // 6 % 3]
    )


def add_valid_trial(project, annex, role="baseline"):
    """About 12 kg/t, from two families under Annexes II and III."""
    random = create_rng("trial", annex)

    def draw_near_mean(*means):
        return ",".join(f"{mean * random.normal(1, 0.03):.4g}" for mean in means)

    if annex == 1:
        lab = [f"{t},{draw_near_mean(t / 20 - 13, 54 - t / 25)}" for t in range(400, 701, 50) for _ in range(3)]
        field = [f"K{kiln},{point},{draw_near_mean(500, 33)}" for kiln in range(3) for point in range(6)]
        files = {
            "lab": join_lines("temperature_c,ch4_kg_per_t,yield_pct", *lab),
            "field": join_lines("kiln,location,temperature_c,yield_pct", *field),
        }
        return add_study(project, {"annex": 1}, role=role, **files)
    runs = [(f"{family}{n}", family, size) for family, size in (("A", 1.1), ("B", 0.9)) for n in range(8)]
    settings = {"annex": annex, "runs": 16, "families": {"A": 3000, "B": 1500}}
    header = "run,family,wood_kg,moisture_dry_basis_pct"
    if annex == 2:
        gases = "condensate_kg,gas_m3,gas_temperature_c,gas_pressure_atm,co2_pct,co_pct,o2_pct,h2_pct,n2_pct,ch4_pct"
        files = {
            "runs": join_lines(
                f"{header},charcoal_kg,brands_kg,wood_nitrogen_pct,charcoal_nitrogen_pct,duration_min",
                *(f"{run},{family},{draw_near_mean(10_000, 32, 2300, 150)},0.2,0.45,2880" for run, family, _ in runs),
            ),
            "intervals": join_lines(
                f"run,{gases}",
                *(
                    f"{run},{draw_near_mean(0.06, 0.084, 26, 0.93, 17, 10, 3, 4, 53, 4.5 * size)}"
                    for run, _, size in runs * 8
                ),
            ),
        }
        return add_study(project, settings | {"balance": "printed"}, role=role, **files)
    files = {
        "runs": join_lines(
            f"{header},helium_nm3_h,helium_purity_pct,duration_min",
            *(f"{run},{family},{draw_near_mean(10_000, 32)},0.12,99.995,720" for run, family, _ in runs),
        ),
        "analyses": join_lines(
            "run,elapsed_min,helium_ppm,ch4_pct",
            *(
                f"{run},{minute},{draw_near_mean(305, 2.5 * size)}"
                for run, _, size in runs
                for minute in range(0, 721, 15)
            ),
        ),
    }
    return add_study(project, settings, role=role, **files)
