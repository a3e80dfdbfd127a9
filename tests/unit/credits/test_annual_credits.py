"""Leakage, the cap, deficits, rounding and late calibration."""

import datetime as dt

import pytest
from pytest import approx

from support.plant import DECADE_CREDITS, ER, Plant, create_ten_year_plant, join_lines

CALIBRATIONS = "dataset,column,due,done,max_error_pct,found_error_pct"


def test_leakage_missing_with_transferred_equipment_blocks(plant):
    assert plant.set({"equipment_transferred": True}).year().codes("block") == {"leakage_missing"}


def test_leakage_stated_is_deducted(plant):
    plant.set({"equipment_transferred": True})
    assert plant.set({"years.2021.leakage_tco2e": 50}).year().reduction_tco2e == approx(ER - 50)


def test_cap_partial_year_is_prorated(plant):
    year = plant.set({"baseline.methane_t_per_t": 0.05}).year()
    assert year.credits + year.withheld_credits == 328
    assert year.excess_tco2e == approx(407.65252 - 328.767123)
    assert "baseline_factor_implausible" in year.message("cap_exceeded")


def test_cap_exceeded_by_large_plant_requires_review(plant):
    for name in ("raw_material.csv", "charcoal.csv", "trucks.csv"):
        plant.files[name] = plant.files[name].replace(",260", ",780").replace(",60", ",180")
    year = plant.year()
    assert year.credits == 328
    assert "cap_exceeded" in year.codes("review")


@pytest.fixture(scope="module")
def ten_years(tmp_path_factory):
    return create_ten_year_plant(tmp_path_factory.mktemp("decade")).years()


def test_cap_full_leap_year_is_not_prorated(ten_years):
    assert ten_years[2020].cap_tco2e == 60_000


def test_cap_set_to_missing_estimate_blocks(plant):
    assert plant.set({"cap": "estimate"}).year().codes("block") == {"parameter_missing"}


def test_cap_set_to_estimate_limits_credits(plant):
    plant.set({"cap": "estimate"})
    year = plant.set({"years.2021.estimate_tco2e": 190}).year()
    assert year.credits == 190


def test_cap_estimate_above_methodology_limit_uses_limit(plant):
    plant.set({"cap": "estimate"})
    year = plant.set({"years.2021.estimate_tco2e": 900, "baseline.methane_t_per_t": 0.05}).year()
    assert year.credits + year.withheld_credits == 328


def test_deficit_carried_forward_is_repaid_before_credits(ten_years):
    assert [year.credits for year in ten_years.values()] == DECADE_CREDITS
    assert ten_years[2016].deficit_in_tco2e == approx(48.73884)


def test_deficit_after_blocked_year_is_unknown(tmp_path):
    plant = Plant(tmp_path, days=[f"{year}-06-01" for year in range(2018, 2022)]).unlogged()
    plant.set({"crediting_start": dt.date(2018, 1, 1), "crediting_end": dt.date(2021, 12, 31)})
    plant.files["fuel.csv"] += "2019-07-01,F99,diesel,#VALUE!,t\n"
    years = plant.years()
    assert [years[year].status for year in (2018, 2019, 2020)] == ["ok", "blocked", "review"]
    assert "2019" in years[2021].message("deficit_unknown")


@pytest.mark.parametrize(
    ("row", "figure", "value"),
    [
        ("raw_material,wet_mass_t,2021-03-02,2021-04-01,4,1", "raw_material_dry_t", 392),
        ("raw_material,wet_mass_t,2021-02-01,,5,-2", "raw_material_dry_t", 380),
        ("raw_material,wet_mass_t,2021-03-02,2021-03-02,4,1", "raw_material_dry_t", 400),
        ("moisture,moisture_dry_basis_pct,2021-02-01,2021-04-01,10,", "moisture_mean", 0.33),
        ("electricity,consumed_kwh,2021-03-02,2021-04-01,10,", "electricity_mwh", 2.1),
        ("flare,flow_nm3_h,2021-03-02,2021-04-01,10,", "methane_on_t", 1.80432),
        ("flare,temperature_c,2021-03-02,2021-04-01,40,", "methane_off_t", 0.8592),
    ],
)
def test_late_calibration_adjusts_readings_conservatively(plant, row, figure, value):
    plant.files["calibrations.csv"] = join_lines(CALIBRATIONS, row)
    year = plant.year()
    assert getattr(year, figure) == approx(value)
    assert year.reduction_tco2e + year.what_if.get("late_calibration", 0) == approx(ER)


def test_late_calibration_unknown_column_suggests_closest_column(plant):
    plant.files["calibrations.csv"] = join_lines(CALIBRATIONS, "raw_material,wet_mass,2021-03-01,,1,")
    assert "raw_material.wet_mass_t" in plant.year().message("calibration_unmatched")


def test_row_near_year_boundary_belongs_to_year_of_its_date(tmp_path):
    plant = Plant(tmp_path, days=["2012-06-01", "2013-06-01", "2014-06-01"]).unlogged()
    plant.set({"year_starts": "07-01", "crediting_start": dt.date(2012, 7, 1), "years.2014": None})
    plant.files["raw_material.csv"] += "2013-06-30,X1,B2,eucalyptus,13\n2013-07-01,X2,B3,eucalyptus,26\n"
    years = plant.years()
    assert [years[year].raw_material_dry_t for year in (2012, 2013)] == approx([210, 220])
