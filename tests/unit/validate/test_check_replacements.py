"""The impact and the credits that each failed check of the methodology leaves. See support/plant.py for the figures."""

import datetime as dt

import pytest
from pytest import approx

from support import trials
from support.calculations import validate_year, validate_years
from support.finding_queries import get_impact_tco2e
from support.plant import ER, Plant, create_biomass_plant, join_lines

DRY_TONNE_ER = 0.025 * 21 - 0.005 * 0.1 * 21 - 0.05 / 200
"""The baseline of one dry tonne, less its fugitive methane and its transport."""


def replace_text(plant, file, old, new):
    plant.files[file] = plant.files[file].replace(old, new)
    return plant


@pytest.mark.parametrize(
    "settings",
    [
        {"baseline.methane_t_per_t": 0.047},
        {"kilns.methane_t_per_t": 0.0009},
        {"electricity.co2_t_per_mwh": 0.0005},
        {"transport.baseline_charcoal_km": 100_000},
        {"fuels.diesel.ncv_gj_per_t": 4.33},
        {"years.2021.estimate_tco2e": 100},
    ],
    ids=str,
)
def test_implausible_parameter_that_raises_reductions_withholds_all_credits(plant, settings):
    assert validate_year(plant.unlogged().set(settings)).credits == 0


@pytest.mark.parametrize(
    "settings",
    [
        {"electricity.co2_t_per_mwh": 4},
        {"fuels.diesel.ncv_gj_per_t": 140},
        {"years.2021.baseline_evidence": None},
        {"declarations": None},
    ],
    ids=str,
)
def test_review_that_cannot_inflate_reductions_withholds_nothing(plant, settings):
    year = validate_year(plant.set(settings))
    assert year.status == "review"
    assert year.credits == int(year.reduction_tco2e)


def test_biomass_under_five_gigajoules_withholds_all_credits(tmp_path):
    assert validate_year(create_biomass_plant(tmp_path).set({"biomass.energy_tj_per_t": 0.0049})).credits == 0


def test_weighings_above_truck_loads_are_replaced_by_loads(plant):
    year = validate_year(replace_text(plant, "trucks.csv", "62,260", "62,130"))
    # Half of the 400 dry tonnes. Trucks of half the size double the transport of each.
    assert get_impact_tco2e(year, "raw_material_loads_differ") == approx([200 * (DRY_TONNE_ER - 0.05 / 200)])


def test_low_yield_is_replaced_by_wood_of_highest_yield(plant):
    for file, old, new in (("charcoal.csv", ",60,", ",18,"), ("trucks.csv", "200,60", "200,18")):
        replace_text(plant, file, old, new)
    # 36 t of charcoal at a yield of 45% need 80 of the 400 dry tonnes.
    assert get_impact_tco2e(validate_year(plant), "yield_implausible") == approx([320 * DRY_TONNE_ER])


def test_unmetered_methane_is_charged_as_vented(plant):
    year = validate_year(plant.set({"kilns.methane_t_per_t": 0.01}))
    # 400 t × 0.01 × 0.9 is 3.6 t, and the meter saw 48 h × 35.8 kg/h.
    assert get_impact_tco2e(year, "methane_implausible") == approx([(3.6 - 1.7184) * 21], abs=1e-3)


def test_methane_above_expected_raises_fugitive_emissions(plant):
    year = validate_year(plant.set({"kilns.methane_t_per_t": 0.002}))
    # 1.7184 t were captured, so 1.7184 / 0.9 t were generated instead of 0.8 t. A tenth is fugitive.
    assert get_impact_tco2e(year, "methane_implausible") == approx([(1.7184 / 0.9 - 0.8) * 2.1], abs=1e-3)


def test_single_moisture_sample_is_replaced_by_green_wood(plant):
    plant.files["moisture.csv"] = join_lines("date,moisture_dry_basis_pct", "2021-03-01,30")
    # 520 t of wet wood are 260 dry tonnes instead of 400. Their transport is unchanged.
    assert get_impact_tco2e(validate_year(plant), "moisture_too_few") == approx([140 * (DRY_TONNE_ER + 0.05 / 200)])


def test_electricity_in_wrong_unit_is_multiplied_by_one_thousand(plant):
    year = validate_year(replace_text(plant, "electricity.csv", ",1000", ",4"))
    # 999 × 8 kWh at 0.5 t/MWh.
    assert get_impact_tco2e(year, "electricity_implausible") == approx([3.996])


def test_opening_stock_above_last_closing_stock_is_replaced_by_it(tmp_path):
    plant = Plant(tmp_path, days=("2020-12-31", "2021-01-01")).unlogged().set({"raw_material_basis": "delivered"})
    for year, stock_t in ((2020, 100), (2021, 110)):
        plant.set({f"years.{year}.opening_stock_dry_t": stock_t, f"years.{year}.closing_stock_dry_t": stock_t})
    assert get_impact_tco2e(validate_years(plant)[2021], "stock_discontinuous") == approx([10 * DRY_TONNE_ER], abs=0.01)


def test_days_before_registration_are_withheld(plant):
    assert validate_year(plant.set({"registry.registered": dt.date(2021, 3, 2)})).credits == int(ER / 2)


def test_gas_samples_of_air_are_replaced_by_high_samples(plant):
    plant.set({"version": "04", "gas.method": None, "kilns": None, "baseline.methane_t_per_t": 0.008})
    plant.files["flare.csv"] = join_lines(*(line.rpartition(",")[0] for line in plant.files["flare.csv"].splitlines()))

    def validate_with_samples(*values):
        rows = (f"2021-03-01 {hour:02}:00,{value}" for hour, value in enumerate(values))
        plant.files["methane_samples.csv"] = join_lines("timestamp,ch4_pct", *rows)
        return validate_year(plant)

    gas_samples = [5, 5.1, 4.9, 5.2, 5.3, 4.8, 5.3, 4.7, 5.05, 4.95, 5.15, 5.3]
    year = validate_with_samples(*gas_samples, *[0] * 10)
    expected_tco2e = year.reduction_tco2e - validate_with_samples(*gas_samples, *[5.3] * 10).reduction_tco2e
    assert get_impact_tco2e(year, "methane_samples_low") == approx([expected_tco2e], abs=1e-3)


def test_trial_with_entry_error_withholds_all_credits(plant):
    trials.add_regression_study(plant)
    assert validate_year(replace_text(plant, "studies/trial/field.csv", "K0,1,500", "K0,1,901").unlogged()).credits == 0
