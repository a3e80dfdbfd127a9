"""Injects one random error into a valid project, with a name such as `block fuel.quantity /10`.

An error has a location, an extent and a mutation. The seed selects all three, and the affected rows and days.
"""

import copy
import datetime as dt
import io
import re
import tomllib
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import polars as pl
import tomli_w

from kilnledger.pipelines.demo.synthetic_plant import create_rng
from support import valid_plants
from support.plant import Project

FACTORS = {f"{sign}{n}": n if sign == "x" else 1 / n for sign in "x/" for n in (10, 100, 1000)}
UNITS = {
    "*mass_t": {"short tons": lambda t: t * 1.1023, "pounds": lambda t: t * 2.2046, "gross": lambda t: t + 14.2},
    "*_kg": {"pounds": lambda kg: kg * 2.2046},
    "*_g": {"ounces": lambda g: g / 28.35},
    "*_km": {"miles": lambda km: km / 1.609, "one way": lambda km: km / 2},
    "*_c": {"Fahrenheit": lambda c: c * 1.8 + 32, "kelvin": lambda c: c + 273.15},
    "*_kwh": {"MJ": lambda kwh: kwh * 3.6, "kW": lambda kwh: kwh / 24, "one tariff": lambda kwh: kwh * 0.6},
    "quantity": {"gallons": lambda litres: litres / 3.785},
    "*_nm3_h": {"l/min": lambda flow: flow / 0.06, "scfm": lambda flow: flow * 0.622, "a minute": lambda f: f / 60},
    "*_atm": {"kPa": lambda atm: atm * 101.325},
    "moisture_dry_basis_pct": {"wet basis": lambda pct: 100 * pct / (100 + pct)},
}
"""Unit conversions by column pattern. Conversions by a power of ten are in FACTORS."""
EARNS_WHEN_HIGH = "mass_t|gross_t|^temperature_c|dry_mass_g"
TIMES = ("date", "timestamp", "start", "end")
STATED = {"years.2021.leakage_tco2e": 40, "baseline.legal_methane_t_per_t": 0.001, "electricity.loss_fraction": 0.1}
STOCKS = {
    "raw_material_basis": "delivered",
    "years.2021.opening_stock_dry_t": 90,
    "years.2021.closing_stock_dry_t": 120,
}
DECAY = {f"biomass.{key}": value for key, value in (("mcf", 0.4), ("doc", 0.3), ("doc_f", 0.77), ("n2o_kg_per_tj", 4))}


def create_unlogged_plant(portfolio, name, days=12):
    project = valid_plants.create_charcoal_plant(portfolio, name, days=days)
    del project.files["flare.csv"]
    return project.set({"gas": {"use": "energy"}, "years.2021.operation_evidence": "Synthetic"})


BASES = {
    "records": (
        lambda directory: create_unlogged_plant(directory, "records", 120).set(STATED),
        "project|raw|moisture|trucks|electricity|fuel",
    ),
    "flow": (lambda directory: valid_plants.create_charcoal_plant(directory, "flow", days=20), "flare"),
    "time": (
        lambda directory: valid_plants.create_charcoal_plant(directory, "time", days=20, metered=False),
        "flare|downtime",
    ),
    "v04": (
        lambda directory: valid_plants.create_charcoal_plant(directory, "v04", days=20, version="04").set(STOCKS),
        "flare|project|raw",
    ),
    "biomass": (
        lambda directory: valid_plants.create_daily_biomass_plant(directory).set(
            DECAY | {"biomass.legal_methane_t": 50}
        ),
        "",
    ),
    "annex-1": (
        lambda directory: valid_plants.add_valid_trial(create_unlogged_plant(directory, "annex-1"), 1),
        "studies",
    ),
    "annex-2": (
        lambda directory: valid_plants.add_valid_trial(create_unlogged_plant(directory, "annex-2"), 2),
        "studies",
    ),
    "annex-3": (
        lambda directory: valid_plants.add_valid_trial(create_unlogged_plant(directory, "annex-3"), 3),
        "studies",
    ),
}
"""By name, the factory of a valid project and a regular expression for the files that may be mutated."""


def inject_error(project, file_pattern, seed):
    """Return the name of a random error, and a copy of `project` that contains it."""
    random = create_rng("slip", project.name, seed)
    mutated = Project(project.portfolio, project.name, copy.deepcopy(project.config), dict(project.files))
    file = choose_item(random, [name for name in ("project.toml", *project.files) if re.search(file_pattern, name)])
    if file == "project.toml":
        return _inject_into_numbers(random, "project", mutated.config), mutated
    if file.endswith(".toml"):
        settings = tomllib.loads(project.files[file])
        name = _inject_into_numbers(random, "study", settings)
        mutated.files[file] = tomli_w.dumps(settings)
        return name, mutated
    rows = pl.read_csv(io.StringIO(project.files[file]), try_parse_dates=True, infer_schema_length=None)
    extent, chosen = _choose_extent(random, rows)
    change = _inject_into_values if random.random() < 0.7 and _list_numeric_columns(rows) else _inject_into_rows
    column_suffix, mutation, rows = change(random, rows, chosen)
    mutated.files[file] = rows.write_csv(datetime_format="%Y-%m-%d %H:%M:%S", float_scientific=False)
    if rows.is_empty():
        del mutated.files[file]
    return f"{extent} {Path(file).stem}{column_suffix} {mutation}", mutated


def choose_item(random, choices):
    return list(choices)[random.integers(len(choices))]


def _inject_into_numbers(random, file, settings):
    path, table = choose_item(random, list(_list_numeric_settings(settings)))
    mutation = choose_item(random, FACTORS)
    table[path[-1]] *= FACTORS[mutation]
    return f"number {'.'.join((file, *path)).removesuffix('.value')} {mutation}"


def _list_numeric_settings(table, path=()):
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _list_numeric_settings(value, (*path, key))
        elif type(value) in (int, float):
            yield (*path, key), table


def _choose_extent(random, rows):
    relative_position = np.arange(rows.height) / rows.height
    first, length = random.uniform(0.15, 0.75), random.uniform(0.03, 0.25)
    extents = {
        "cell": np.arange(rows.height) == random.integers(rows.height),
        "scattered": random.random(rows.height) < length,
        "block": (relative_position >= first) & (relative_position < first + length),
        "since": relative_position >= first,
        "until": relative_position < first,
        "all": relative_position >= 0,
    }
    extent = choose_item(random, extents)
    return extent, pl.Series(extents[extent])


def _list_numeric_columns(rows):
    return [name for name, kind in rows.schema.items() if kind.is_numeric() and name != "location"]


def _inject_into_values(random, rows, chosen):
    name = choose_item(random, _list_numeric_columns(rows))
    value = pl.col(name)
    # Nine in ten errors raise ER, because only those can cause over-issuance.
    is_raised = bool(re.search(EARNS_WHEN_HIGH, name)) == (random.random() < 0.9)
    factor = choose_item(random, [mutation for mutation in FACTORS if (FACTORS[mutation] > 1) == is_raised])
    changes = {factor: {name: value * FACTORS[factor]}} | ({} if is_raised else {"zero": {name: value * 0}})
    for pattern, units in UNITS.items():
        changes |= {unit: {name: convert(value)} for unit, convert in units.items() if fnmatch(name, pattern)}
    if (others := [other for other in _list_numeric_columns(rows) if other != name]) and random.random() < 0.3:
        other = choose_item(random, others)
        changes[f"swapped with {other}"] = {name: pl.col(other), other: value}
    mutation = choose_item(random, changes)
    columns = (
        pl.when(chosen).then(new).otherwise(column).round(7).alias(column) for column, new in changes[mutation].items()
    )
    return f".{name}", mutation, rows.with_columns(columns)


def _inject_into_rows(random, rows, chosen):
    block, other_rows, times = rows.filter(chosen), rows.filter(~chosen), [name for name in TIMES if name in rows]
    mutations = {"lost": [other_rows], "doubled": [rows, block]}
    if times:
        later = block.with_columns(pl.col(times) + dt.timedelta(days=int(random.integers(3, 22))))
        reticketed = later.with_columns(pl.col("ticket") + "b") if "ticket" in rows else later
        mutations |= {"shifted": [other_rows, later], "pasted forward": [rows, reticketed]}
    mutation = choose_item(random, mutations)
    return "", mutation, pl.concat(mutations[mutation]).sort(times[:1] or pl.int_range(pl.len()), maintain_order=True)
