import datetime as dt

from pytest import approx

from kilnledger.pipelines import api
from support.calculations import validate_year
from support.plant import ER, create_biomass_plant

# A year of the test plant's days.
PLAN = {
    "raw_material_dry_t": 73_000,
    "moisture_dry_basis_pct": 30,
    "charcoal_t": 21_900,
    "raw_material_load_t": 260,
    "raw_material_km": 62,
    "charcoal_load_t": 60,
    "charcoal_km": 200,
    "electricity_mwh": 365,
    "fuel_t": {"diesel": 182.5},
    "flare_on_fraction": 1,
}


def get_estimates(project, figure="reduction_tco2e"):
    return [year["figures"][figure]["value"] for year in api.estimate(project.write().portfolio, project.name)]


def test_estimate_for_partial_year_is_prorated_by_days(plant):
    plant.set({"plan": PLAN, "crediting_start": dt.date(2021, 12, 22), "crediting_end": dt.date(2022, 12, 31)})
    # A day: 105 − 0.15 − 2.11942 − 2.1, and 2.1 of flaring by equation 7.
    assert get_estimates(plant) == approx([985.3058, 35_963.6617])


def test_estimate_without_kiln_factor_uses_default(plant):
    plant.set({"plan": PLAN, "kilns.methane_t_per_t": None})
    assert get_estimates(plant, "methane_t") == approx([1.8])


def test_year_without_kiln_factor_is_blocked(plant):
    plant.set({"plan": PLAN, "kilns.methane_t_per_t": None})
    assert validate_year(plant).status == "blocked"


def test_estimate_above_limit_reports_plan_over_limit(plant):
    plant.set({"plan": PLAN | {"raw_material_dry_t": 140_000}}).write()
    assert [finding["code"] for finding in api.estimate(plant.portfolio, "plant")[0]["findings"]] == ["plan_over_limit"]


def test_year_without_registered_estimate_is_compared_with_plan(plant):
    assert validate_year(plant.set({"plan": PLAN})).above_estimate_tco2e == approx(ER - 197.06116)


def test_year_with_registered_estimate_is_compared_with_it(plant):
    assert validate_year(plant.set({"plan": PLAN, "years.2021.estimate_tco2e": 400})).of_estimate_pct == approx(ER / 4)


def test_estimate_for_combustion_uses_planned_biomass(tmp_path):
    assert get_estimates(create_biomass_plant(tmp_path).set({"plan.biomass_t": 20_000})) == approx([23_610])
