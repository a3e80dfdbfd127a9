"""A constant or `not_used` in place of data that the plant has. support/plant.py works out the figures."""

import datetime as dt

import pytest
from pytest import approx

from support.calculations import calculate_figures, calculate_subperiod_figures, validate_year
from support.finding_queries import list_review_codes
from support.plant import ER, LOG_HEADER, Plant, join_lines

DIESEL_TCO2_PER_T = 43.3 * 74.8 / 1000


def add_column(plant, file, header, *cells):
    """Append a column to `file`, repeating `cells` down its rows."""
    first_row, *rows = plant.files[file].splitlines()
    rows = [f"{row},{cells[index % len(cells)]}" for index, row in enumerate(rows)]
    plant.files[file] = join_lines(f"{first_row},{header}", *rows)


def replace_distances(plant, header, distance_km, **mapping_keys):
    plant.files["trucks.csv"] = plant.files["trucks.csv"].replace("distance_km", header)
    mapping = {"files": "trucks.csv", "constants": {"distance_km": distance_km}, **mapping_keys}
    return plant.set({"exports": [mapping]})


@pytest.mark.parametrize("header", ["distance_km", "Distance (km)", "Distância", "Total km"])
def test_constant_over_distance_column_has_the_impact_of_the_column(plant, header):
    figures = calculate_figures(replace_distances(plant.unlogged(), header, 12))
    assert figures.anomaly_impacts == approx({"constant_replaces_column": 0.3})


def test_constant_that_earns_less_than_its_column_is_only_listed(plant):
    figures = calculate_figures(replace_distances(plant.unlogged(), "Distance (km)", 200))
    assert figures.list_statement_impacts("constant") == approx([-2 * 0.138])
    assert figures.anomaly_impacts == {}


def test_constant_over_column_listed_as_unused_is_only_listed(plant):
    figures = calculate_figures(replace_distances(plant.unlogged(), "Distance", 12, unused={"Distance": "To the port"}))
    assert figures.list_statement_impacts("constant") == approx([0.3])
    assert figures.anomaly_impacts == {}


@pytest.mark.parametrize("header", ["Price per km", "Odometer (km)", "Driver"])
def test_constant_beside_another_quantity_is_no_statement(plant, header):
    assert calculate_figures(replace_distances(plant.unlogged(), header, 12)).list_statement_impacts("constant") == []


def test_constant_over_log_column_has_the_impact_of_the_column(plant):
    plant.files["flare.csv"] = plant.files["flare.csv"].replace(
        LOG_HEADER, "timestamp,temperature_c,flow_nm3_h,CH4 (%)"
    )
    figures = calculate_figures(plant.set({"exports": [{"files": "flare.csv", "columns": {"ch4_pct": {"value": 1}}}]}))
    assert figures.anomaly_impacts == approx({"constant_replaces_column": figures.reduction_tco2e - ER})


def map_distance(plant, **source):
    columns = {"distance_km": {"from": "distance_km", **source}}
    return plant.set({"exports": [{"files": "trucks.csv", "columns": columns}]})


def test_multiplier_that_raises_er_has_the_impact_of_the_exported_column(plant):
    baseline_tco2e = calculate_figures(plant).reduction_tco2e
    figures = calculate_figures(map_distance(plant, multiplier=0.5))
    assert figures.anomaly_impacts == approx({"arithmetic_raises_reductions": figures.reduction_tco2e - baseline_tco2e})


@pytest.mark.parametrize("multiplier", [2, 0.1])
def test_multiplier_that_lowers_er_or_converts_units_is_no_anomaly(plant, multiplier):
    assert calculate_figures(map_distance(plant, multiplier=multiplier)).anomaly_impacts == {}


@pytest.mark.parametrize(("header", "codes"), [("Paved", ["arithmetic_raises_reductions"]), ("Start", [])])
def test_subtraction_is_an_anomaly_unless_it_takes_an_earlier_reading(plant, header, codes):
    add_column(plant, "trucks.csv", header, 20)
    assert list(calculate_figures(map_distance(plant, subtract=header)).anomaly_impacts) == codes


def declare_not_used(plant, dataset):
    del plant.files[f"{dataset}.csv"]
    return plant.set({"not_used": [dataset]})


def test_trucks_not_used_with_distances_among_weighings_adds_the_trips(plant):
    add_column(plant, "raw_material.csv", "Distance (km)", 62)
    add_column(plant, "charcoal.csv", "Distance (km)", 200)
    assert calculate_figures(declare_not_used(plant, "trucks")).anomaly_impacts == approx(
        {"not_used_contradicted": 0.3}
    )


@pytest.mark.parametrize(("header", "cell"), [("Vehicle", "KA-01"), ("Distance (km)", 62)])
def test_trucks_not_used_without_every_distance_withholds_everything(plant, header, cell):
    add_column(plant, "raw_material.csv", header, cell)
    year = validate_year(declare_not_used(plant, "trucks").set({"raw_material_basis": "charged"}))
    assert "not_used_contradicted" in list_review_codes(year)
    assert year.credits == 0


@pytest.mark.parametrize(
    ("dataset", "header", "cell", "expected_impacts"),
    [
        ("fuel", "Diesel (kg)", 500, {"not_used_contradicted": DIESEL_TCO2_PER_T}),
        ("fuel", "Diesel (kg)", 0, {}),
        ("fuel", "Diesel price", 5, {}),
        ("electricity", "Electricity (kWh)", 1000, {"not_used_contradicted": 1}),
        ("electricity", "Generated (kWh)", 1000, {}),
        ("electricity", "Total", 1000, {}),
    ],
)
def test_not_used_with_consumption_column_adds_its_rows(plant, dataset, header, cell, expected_impacts):
    add_column(plant, "charcoal.csv", header, cell)
    assert calculate_figures(declare_not_used(plant.unlogged(), dataset)).anomaly_impacts == approx(expected_impacts)


def test_charcoal_not_used_with_charcoal_trips_adds_their_loads(plant):
    assert calculate_figures(declare_not_used(plant, "charcoal")).anomaly_impacts == approx(
        {"not_used_contradicted": 0.2}
    )


def create_plant_without_one_year(tmp_path, dataset, year):
    """Return a plant with one day's records in 2020 and in 2021, except those of `dataset` in `year`."""
    plant = Plant(tmp_path, days=("2020-06-01", "2021-06-01")).unlogged()
    rows = plant.files[f"{dataset}.csv"].splitlines()
    plant.files[f"{dataset}.csv"] = join_lines(*(row for row in rows if not row.startswith(str(year))))
    return plant.set({"crediting_start": dt.date(2020, 1, 1), "crediting_end": dt.date(2021, 12, 31)})


@pytest.mark.parametrize("year", [2020, 2021])
@pytest.mark.parametrize(
    ("dataset", "impact_tco2e"), [("fuel", DIESEL_TCO2_PER_T / 2), ("electricity", 0.5), ("trucks", 0.15)]
)
def test_not_used_for_one_year_takes_the_other_years_rate(tmp_path, dataset, impact_tco2e, year):
    plant = create_plant_without_one_year(tmp_path, dataset, year).set({f"years.{year}.not_used": [dataset]})
    figures = calculate_subperiod_figures(plant)[year - 2020]
    assert figures.anomaly_impacts == approx({"not_used_contradicted": impact_tco2e})


def test_not_used_until_equipment_is_acquired_is_no_anomaly(tmp_path):
    plant = create_plant_without_one_year(tmp_path, "fuel", 2020)
    plant.set({"not_used": ["fuel"], "years.2021.not_used": []})
    assert calculate_subperiod_figures(plant)[0].anomaly_impacts == {}
