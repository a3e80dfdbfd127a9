"""Errors in a synthetic plant's series earn no credit, and valid changes of the plant need no review."""

import datetime as dt
import io

import numpy as np
import polars as pl
import pytest

from support import valid_plants
from support.calculations import calculate_figures, validate_year

MONTH = pl.col("date").dt.month()
ROW = pl.int_range(pl.len())
LAST_ROW = pl.len() - 1 == ROW
DIESEL = pl.col("fuel") == "diesel"


def edit_rows(project, dataset, edit):
    """Replace the file of `dataset` by what `edit` makes of its rows."""
    rows = pl.read_csv(io.StringIO(project.files[f"{dataset}.csv"]), try_parse_dates=True, infer_schema_length=None)
    project.files[f"{dataset}.csv"] = edit(rows).write_csv(datetime_format="%Y-%m-%d %H:%M:%S")
    return project


def scale_column(project, dataset, column, factor, is_selected):
    scaled = pl.when(is_selected).then((pl.col(column) * factor).round(3)).otherwise(column)
    return edit_rows(project, dataset, lambda rows: rows.with_columns(scaled.alias(column)))


def aggregate_bills(rows, offset_days=0):
    bill = (pl.col("date") - dt.timedelta(offset_days)).dt.truncate("1mo").alias("bill")
    totals = {"consumed_kwh": pl.col("consumed_kwh").sum().round(), "start": pl.min("date"), "end": pl.max("date")}
    return rows.group_by(bill, maintain_order=True).agg(**totals).drop("bill")


def create_plant(portfolio):
    """Return a plant of 120 days without a flare log. Its grid and its fuel each emit about 6% of ER."""
    project = valid_plants.create_charcoal_plant(portfolio, first="2021-01-01", days=120)
    del project.files["flare.csv"], project.files["downtime.csv"]
    project.set({"gas": {"use": "energy"}, "years.2021.operation_evidence": "Synthetic"})
    edit_rows(project, "fuel", lambda rows: rows.with_columns(ticket="F" + ROW.cast(pl.String)))
    return scale_column(project.set({"electricity.co2_t_per_mwh": 1.0}), "fuel", "quantity", 4, True)


def create_billed_plant(portfolio):
    return edit_rows(create_plant(portfolio), "electricity", aggregate_bills)


def create_ticketed_plant(portfolio):
    """Return a plant whose trips of wood have the tickets of its weighings."""
    ticket = pl.col("cargo").replace({"raw_material": "W", "charcoal": "C"}) + (ROW.over("cargo") + 1001).cast(
        pl.String
    )
    return edit_rows(create_plant(portfolio), "trucks", lambda rows: rows.with_columns(ticket=ticket))


def create_logged_plant(portfolio):
    return valid_plants.create_charcoal_plant(portfolio, days=20, version="04")


def create_generating_plant(portfolio):
    project = edit_rows(create_plant(portfolio), "electricity", lambda rows: rows.with_columns(generated_kwh=800))
    return scale_column(project, "electricity", "consumed_kwh", 0.02, True)


def create_stopped_plant(portfolio):
    """Return a plant without trucks that stops from 1 to 6 February."""
    project, is_stopped = create_plant(portfolio), pl.col("date").is_between(dt.date(2021, 2, 1), dt.date(2021, 2, 6))
    del project.files["trucks.csv"]
    for dataset in ("raw_material", "charcoal"):
        edit_rows(project, dataset, lambda rows: rows.remove(is_stopped))
    return scale_column(project.set({"not_used": ["trucks"]}), "electricity", "consumed_kwh", 0.06, is_stopped)


def create_biomass_plant(portfolio):
    """Return an AMS-III.E plant with four loads a day."""
    days = np.repeat(np.arange("2021-01-01", "2022-01-01", dtype="datetime64[D]"), 4)
    loads = pl.DataFrame({"date": days, "mass_t": np.random.default_rng(0).uniform(20, 28, days.size).round(2)})
    return edit_rows(valid_plants.create_daily_biomass_plant(portfolio), "biomass", lambda _: loads)


def add_rows(project, dataset, is_source, *, is_sorted=True, **columns):
    """Add the rows that `is_source` selects again, with other masses and with `columns`."""

    def append_copies(rows):
        mass, copies = pl.col("^.*mass_t$"), rows.filter(is_source)
        noise = pl.Series(np.random.default_rng(1).uniform(0.9, 1.1, copies.height))
        all_rows = pl.concat([rows, copies.with_columns((mass * noise).round(2), **columns)])
        if is_sorted:
            return all_rows.sort("date", maintain_order=True)
        return all_rows

    return edit_rows(project, dataset, append_copies)


def remove_fuel(project):
    del project.files["fuel.csv"]
    project.set({"not_used": ["fuel"]})


def delay_last_bill(rows):
    return rows.with_columns(end=pl.when(LAST_ROW).then(pl.col("end").dt.offset_by("1y")).otherwise("end"))


NEW_TICKET = "X" + pl.col("ticket")
INJECTED_ERRORS = {
    "diesel in drums": (
        create_plant,
        "fuel_low",
        lambda p: scale_column(p, "fuel", "quantity", 1 / 200, DIESEL & (MONTH == 2)),
    ),
    "zeros for unread days": (
        create_plant,
        "days_without_electricity",
        lambda p: scale_column(p, "electricity", "consumed_kwh", 0, ROW * ROW % 7 == 2),
    ),
    "a bill that ends a year late": (
        create_billed_plant,
        "electricity_low_in_month",
        lambda p: edit_rows(p, "electricity", delay_last_bill),
    ),
    "one day in MWh": (
        create_plant,
        "unit_error",
        lambda p: scale_column(p, "electricity", "consumed_kwh", 0.001, ROW == 9),
    ),
    "lost vouchers": (
        create_plant,
        "ticket_numbers_missing",
        lambda p: edit_rows(p, "fuel", lambda rows: rows.remove(ROW % 8 == 2)),
    ),
    "no fuel for the generator": (create_generating_plant, "generation_without_fuel", remove_fuel),
    "dry samples": (
        create_plant,
        "moisture_low",
        lambda p: scale_column(p, "moisture", "wet_mass_g", 0.83, ROW % 19 == 4),
    ),
    "weighings above their trips": (
        create_ticketed_plant,
        "weighing_exceeds_trip",
        lambda p: scale_column(p, "raw_material", "wet_mass_t", 1.15, ROW % 9 == 2),
    ),
    "weighings without trips": (
        create_ticketed_plant,
        "weighing_without_trip",
        lambda p: add_rows(p, "raw_material", ROW % 65 == 9, ticket=NEW_TICKET),
    ),
    "charges in a shutdown": (
        create_stopped_plant,
        "production_during_shutdown",
        lambda p: add_rows(
            p,
            "raw_material",
            pl.col("date") < dt.date(2021, 1, 7),
            date=pl.col("date") + dt.timedelta(31),
            ticket=NEW_TICKET,
        ),
    ),
    "an analyser that draws air": (
        create_logged_plant,
        "analyser_dropout",
        lambda p: scale_column(p, "flare", "ch4_pct", 0.05, pl.col("timestamp").dt.hour() < 4),
    ),
    "a creeping scale": (
        create_biomass_plant,
        "loads_high",
        lambda p: scale_column(p, "biomass", "mass_t", 1 + 0.15 * ROW / pl.len(), True),
    ),
    "another site's loads for a month": (
        create_biomass_plant,
        "loads_high",
        lambda p: add_rows(p, "biomass", MONTH == 5),
    ),
    "rows pasted at the end": (
        create_biomass_plant,
        "rows_out_of_order",
        lambda p: add_rows(p, "biomass", ROW % 40 == 3, is_sorted=False),
    ),
    "tripled loads": (
        create_biomass_plant,
        "mass_outlier",
        lambda p: scale_column(p, "biomass", "mass_t", 3, (ROW % 60 == 30) & (ROW < 600)),
    ),
}


@pytest.mark.parametrize("name", INJECTED_ERRORS)
def test_injected_error_is_reviewed_and_earns_no_credit(tmp_path, name):
    create_project, expected_code, inject_error = INJECTED_ERRORS[name]
    project = create_project(tmp_path)
    true_tco2e = calculate_figures(project).reduction_tco2e
    inject_error(project)
    year = validate_year(project)
    assert expected_code in year.codes("review")
    assert year.credits <= 1.01 * true_tco2e
    assert year.credits >= 0.9 * true_tco2e


def test_shift_lowering_reductions_is_note_with_its_size(tmp_path):
    project = create_plant(tmp_path)
    true_tco2e = calculate_figures(project).reduction_tco2e
    year = validate_year(scale_column(project, "electricity", "consumed_kwh", 5, ROW.is_between(50, 59)))
    (finding,) = (finding for finding in year.record["findings"] if finding["code"] == "departure_lowers_reductions")
    assert finding["severity"] == "note"
    assert finding["tonnes_at_stake"] == pytest.approx(true_tco2e - year.reduction_tco2e, rel=0.05)


def test_short_trips_within_baseline_distance_have_no_impact(tmp_path):
    project = create_plant(tmp_path).set({"transport.baseline_raw_material_km": 60})
    is_selected = (MONTH >= 3) & (pl.col("cargo") == "raw_material")
    year = validate_year(scale_column(project, "trucks", "distance_km", 0.5, is_selected))
    (finding,) = (finding for finding in year.record["findings"] if finding["code"] == "distances_short")
    assert finding["tonnes_at_stake"] == 0


def test_new_supplier_with_larger_trucks_needs_no_review(tmp_path):
    project = scale_column(create_biomass_plant(tmp_path), "biomass", "mass_t", 1.7, (MONTH >= 6) & (ROW % 4 == 0))
    edit_rows(project, "biomass", lambda rows: rows.with_columns(ticket=ROW + 1000))
    assert validate_year(project).codes("review") == set()


def test_bills_that_straddle_new_year_need_no_review(tmp_path):
    def extend_and_aggregate(rows):
        december = rows.head(17).with_columns(pl.col("date") - dt.timedelta(17))
        return aggregate_bills(pl.concat([december, rows]), offset_days=14)

    assert validate_year(edit_rows(create_plant(tmp_path), "electricity", extend_and_aggregate)).status == "ok"
