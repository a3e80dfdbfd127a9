"""The demo portfolio of six synthetic projects. Five are identical on every machine; the sixth ends near today."""

import datetime as dt
import math
import re
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from kilnledger.pipelines import api
from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.demo import synthetic_documents
from kilnledger.pipelines.demo.synthetic_plant import SyntheticPlant, create_rng, write_calibration_log
from kilnledger.pipelines.errors import UsageError

MARKER_FILE_NAME = "SYNTHETIC.txt"
SOURCE_TOML = 'source = "Design document, B.6.2 (synthetic)"'


def write_demo(directory: Path, output_directory: str | None = None) -> None:
    """Write the demo portfolio to `directory`. Existing demo projects are kept, with any edits."""
    is_occupied = directory.exists() and (directory.is_file() or any(directory.iterdir()))
    if is_occupied and not (directory / MARKER_FILE_NAME).exists():
        raise UsageError(f"{directory} is not empty, and is not an earlier demo. Choose another directory.")
    directory.mkdir(parents=True, exist_ok=True)
    (directory / MARKER_FILE_NAME).write_text(
        "Everything in this portfolio is synthetic. `kilnledger demo` wrote it.\n"
    )
    writers = {
        "serra-verde": _write_serra_verde,
        "rio-claro": _write_rio_claro,
        "mata-alta": _write_mata_alta,
        "coconut-coast": _write_coconut_coast,
        "rice-husk": _write_rice_husk,
        "boa-vista": _write_boa_vista,
    }
    ledger_histories = {"mata-alta": _record_registry_history, "rice-husk": _create_over_issuance}
    for project_id, write_project in writers.items():
        project_directory = directory / "projects" / project_id
        if (project_directory / "project.toml").exists():
            continue
        config = write_project(project_directory)
        (project_directory / "project.toml").write_text(config, "utf-8")
        if project_id in ledger_histories:
            ledger_histories[project_id](project_directory, directory, output_directory)


def _build_calendar(first_year: int, last_year: int, timezone: str, start_month: int = 1) -> Calendar:
    return Calendar(
        dt.date(first_year, start_month, 1),
        dt.date(last_year + 1, start_month, 1) - dt.timedelta(1),
        f"{start_month:02}-01",
        timezone,
    )


def _write_exports(plant: SyntheticPlant, project_directory: Path, *years: int) -> SyntheticPlant:
    for year in years or plant.calendar.years:
        plant.write_year(project_directory / "exports", year)
    return plant


def _write_serra_verde(project_directory: Path) -> str:
    """Write a version 05 project with a metered flare, clean years, a plan, cited documents and a custom suite."""
    plant = _write_exports(
        SyntheticPlant(project_directory.name, _build_calendar(2019, 2021, "America/Sao_Paulo"), loads_per_day=6),
        project_directory,
    )
    synthetic_documents.write_evidence(project_directory, plant.calendar.years)
    synthetic_documents.write_custom_suite(project_directory)
    toml_tables = f"""country = "BR"

[baseline]
methane_t_per_t = {{ value = 0.0142, source = "{synthetic_documents.DESIGN_DOCUMENT_PATH}#page=2" }}

[kilns]
methane_t_per_t = {{ value = 0.009, source = "{synthetic_documents.DESIGN_DOCUMENT_PATH}#page=3" }}

[gas]
use = "flare"
flare = "enclosed"
method = "flow"
max_methane_kg_h = {{ value = 70, source = "Flare's data plate (synthetic)" }}

[plan]
raw_material_dry_t = 45000
moisture_dry_basis_pct = 33
charcoal_t = 14000
raw_material_load_t = 27
raw_material_km = 38
charcoal_load_t = 20
charcoal_km = 175
electricity_mwh = 650
fuel_t = {{ diesel = 50, lpg = 10 }}
flare_on_fraction = 0.98

{synthetic_documents.render_monitoring_tables()}"""
    estimates = dict.fromkeys(plant.calendar.years, f"estimate_tco2e = {{ value = 11000, {SOURCE_TOML} }}\n")
    config = plant.render_config("Serra Verde", "05", toml_tables, estimates)
    return re.sub(
        r"Survey of the district's kilns, (\d+) \(synthetic\)",
        synthetic_documents.SURVEY_PATH_TEMPLATE.format(r"\1"),
        config,
    )


def _write_rio_claro(project_directory: Path) -> str:
    """Write a version 05 project that uses gas for energy, with a unit error in 2019, and 2020 above the cap."""
    calendar = _build_calendar(2019, 2020, "America/Sao_Paulo")
    _write_exports(
        SyntheticPlant(project_directory.name, calendar, loads_per_day=12, load_t=38, metered=False),
        project_directory,
        2019,
    )
    plant = _write_exports(
        SyntheticPlant(project_directory.name, calendar, loads_per_day=15, load_t=38, metered=False),
        project_directory,
        2020,
    )
    write_calibration_log(project_directory / "exports", calendar.years)
    path = project_directory / "exports/2019/raw_material_2019.csv"
    plant.write_export(
        pl.read_csv(path).with_columns(pl.col("wet_mass_t") * pl.when(ticket="W2500").then(100).otherwise(1)), path
    )
    toml_tables = f"""country = "BR"
gwp = "CDM"

[baseline]
methane_t_per_t = {{ value = 0.0185, {SOURCE_TOML} }}

[kilns]
methane_t_per_t = {{ value = 0.009, {SOURCE_TOML} }}

[gas]
use = "energy"
"""
    return plant.render_config("Rio Claro", "05", toml_tables)


def _write_mata_alta(project_directory: Path) -> str:
    """Write a version 04 project with a helium-tracing study, Brazilian CSV format, and a year to review."""
    calendar = _build_calendar(2017, 2019, "America/Sao_Paulo")
    _write_exports(SyntheticPlant(project_directory.name, calendar, continental=True), project_directory, 2017, 2018)
    plant = _write_exports(
        SyntheticPlant(project_directory.name, calendar, continental=True, gap_days=24), project_directory, 2019
    )
    (project_directory / "exports/calibrations.csv").write_text(
        "dataset,column,due,done,max_error_pct,found_error_pct\n"
        "raw_material,wet_mass_t,2016-12-01,2016-11-28,0.5,0.1\nraw_material,wet_mass_t,2018-08-01,2018-07-30,0.5,0.2\n"
    )
    rng, runs, analyses = create_rng("helium"), [], []
    for family, spread in (("brick", 0.06), ("hot-tail", 0.17)):
        for number in range(1, 9):
            run, methane_scale = f"{family}-{number}", 1 + spread * (number * 3 % 8 - 3.5) / 2.45
            runs.append((run, family, round(rng.normal(10_000, 80)), round(rng.normal(32, 1), 1), 0.12, 99.995, 720))
            for minute in range(0, 721, 15):
                ch4 = methane_scale * (1 + 3.2 * math.sin(math.pi * minute / 720)) * rng.normal(1, 0.03)
                analyses.append((run, minute, round(rng.normal(305, 6)), round(ch4, 2)))
    study_directory = project_directory / "studies/baseline-kilns"
    columns = [
        "run",
        "family",
        "wood_kg",
        "moisture_dry_basis_pct",
        "helium_nm3_h",
        "helium_purity_pct",
        "duration_min",
    ]
    _write_csv(study_directory / "runs.csv", runs, columns)
    _write_csv(study_directory / "analyses.csv", analyses, ["run", "elapsed_min", "helium_ppm", "ch4_pct"])
    (study_directory / "study.toml").write_text(
        'annex = 3\nruns = 16\ndescription = "A synthetic trial."\n\n[families]\nbrick = 3600\nhot-tail = 1500\n'
    )
    toml_tables = """country = "BR"

[baseline]
study = "baseline-kilns"

[gas]
use = "flare"
flare = "enclosed"
max_methane_kg_h = { value = 35, source = "Flare's data plate (synthetic)" }
"""
    return plant.render_config("Mata Alta", "04", toml_tables)


def _write_coconut_coast(project_directory: Path) -> str:
    """Write a version 02 project with an open flare, a regression study, April year starts and monitoring periods."""
    calendar = _build_calendar(2018, 2019, "Asia/Colombo", start_month=4)
    plant = _write_exports(
        SyntheticPlant(project_directory.name, calendar, "coconut shell", loads_per_day=5, load_t=9), project_directory
    )
    write_calibration_log(project_directory / "exports", range(2018, 2021))
    rng, study_directory = create_rng("regression"), project_directory / "studies/open-pits"
    lab_rows = [
        (
            temperature_c,
            round(0.048 * temperature_c - 12.4 + rng.normal(0, 0.7), 2),
            round(54 - 0.04 * temperature_c + rng.normal(0, 0.5), 1),
        )
        for temperature_c in range(400, 701, 50)
        for _ in range(3)
    ]
    field_rows = [
        (f"Pit {pit}", point, round(rng.normal(545, 22)), 31 + pit / 2) for pit in range(1, 5) for point in range(1, 7)
    ]
    _write_csv(study_directory / "lab.csv", lab_rows, ["temperature_c", "ch4_kg_per_t", "yield_pct"])
    _write_csv(study_directory / "field.csv", field_rows, ["kiln", "location", "temperature_c", "yield_pct"])
    (study_directory / "study.toml").write_text('annex = 1\ndescription = "A synthetic trial."\n')
    toml_tables = """country = "LK"
period_ends = [2018-09-30]

[baseline]
study = "open-pits"

[gas]
use = "flare"
flare = "open"
max_methane_kg_h = { value = 20, source = "Flare's data plate (synthetic)" }
"""
    return plant.render_config("Coconut Coast", "02", toml_tables)


def _write_rice_husk(project_directory: Path) -> str:
    """Write an AMS-III.E project."""
    rng, start = create_rng("husk"), dt.date(2018, 1, 1)
    rows = [
        (
            start + dt.timedelta(day_index),
            f"H{day_index + 1}",
            round(60 + 18 * math.cos(day_index / 58.1) + rng.normal(0, 4), 2),
        )
        for day_index in range(730)
    ]
    _write_csv(project_directory / "exports/biomass.csv", rows, ["date", "ticket", "mass_t"])
    write_calibration_log(project_directory / "exports", (2018, 2019), "biomass,mass_t")
    return f"""# Synthetic: this plant, its records and its documents do not exist.
name = "Rice Husk Boiler"
methodology = "AMS-III.E"
version = "early"
country = "TH"
timezone = "Asia/Bangkok"
crediting_start = 2018-01-01
crediting_end = 2019-12-31

[description]
summary = "A synthetic boiler, made to show kilnledger. It burns husk that would have been left to decay."

[biomass]
energy_tj_per_t = {{ value = 0.0138, {SOURCE_TOML} }}

[plan]
biomass_t = 22000

[years.2018]
baseline_evidence = "Survey of the mills' dumps, 2018 (synthetic)"

[years.2019]
baseline_evidence = "Survey of the mills' dumps, 2019 (synthetic)"
"""


def _create_over_issuance(project_directory: Path, directory: Path, output_directory: str | None) -> None:
    """Issue 2018, then void three of its loads, so that the next issuance is reduced."""
    api.issue(
        directory,
        project_directory.name,
        2018,
        out=output_directory,
        by="Synthetic operator",
        reason="First monitoring period",
    )
    rows = [
        ("biomass.csv", load_number + 1, "row", f"H{load_number}", "void", "Sold on, not burnt", "Synthetic operator")
        for load_number in (40, 41, 42)
    ]
    _write_csv(
        project_directory / "exports/corrections.csv",
        rows,
        ["file", "line", "column", "was", "becomes", "reason", "approved_by"],
    )


def _record_registry_history(project_directory: Path, directory: Path, output_directory: str | None) -> None:
    """Record a registry issuance of 2017 that predates kilnledger, then log the late calibration of 2019."""
    serials = "SYNTHETIC-1 to SYNTHETIC-5490"
    api.record(
        directory,
        project_directory.name,
        2017,
        quantity=5490,
        serials=serials,
        on=dt.date(2018, 9, 14),
        out=output_directory,
    )
    with (project_directory / "exports/calibrations.csv").open("a") as calibration_log:
        calibration_log.write("raw_material,wet_mass_t,2019-08-01,2019-10-14,0.5,0.3\n")


def _write_boa_vista(project_directory: Path) -> str:
    """Write a year in progress, with a flame-out over its last six days and a scale calibration due soon."""
    today = dt.date.today()
    start, last_data_day = (today - dt.timedelta(170)).replace(day=1), today - dt.timedelta(4)
    plant = _write_exports(
        SyntheticPlant(
            project_directory.name, Calendar(start, last_data_day, f"{start:%m-%d}", "America/Bahia"), loads_per_day=5
        ),
        project_directory,
    )
    path = project_directory / f"exports/{start.year}/flare_{start.year}.csv"
    is_flame_out = pl.col("timestamp") >= str(last_data_day - dt.timedelta(5))
    plant.write_export(
        pl.read_csv(path).with_columns(
            (pl.col("temperature_c") / pl.when(is_flame_out).then(20).otherwise(1)).round(1)
        ),
        path,
    )
    due_date, last_calibration_date = today + dt.timedelta(20), start - dt.timedelta(150)
    rows = [
        ("raw_material", "wet_mass_t", last_calibration_date, last_calibration_date, 0.5, 0.1),
        ("raw_material", "wet_mass_t", due_date, None, 0.5, None),
    ]
    _write_csv(
        project_directory / "exports/calibrations.csv",
        rows,
        ["dataset", "column", "due", "done", "max_error_pct", "found_error_pct"],
    )
    toml_tables = f"""country = "BR"

[baseline]
methane_t_per_t = {{ value = 0.0138, {SOURCE_TOML} }}

[kilns]
methane_t_per_t = {{ value = 0.009, {SOURCE_TOML} }}

[gas]
use = "flare"
flare = "enclosed"
method = "flow"
max_methane_kg_h = {{ value = 65, source = "Flare's data plate (synthetic)" }}
"""
    config = plant.render_config(
        "Boa Vista", "05", toml_tables, {start.year: f"estimate_tco2e = {{ value = 9500, {SOURCE_TOML} }}\n"}
    )
    return config.replace(
        f"crediting_end = {last_data_day}", f"crediting_end = {start.replace(year=start.year + 7) - dt.timedelta(1)}"
    )


def _write_csv(path: Path, rows: Sequence[tuple[object, ...]], columns: list[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    pl.DataFrame(rows, columns, orient="row").write_csv(path)
