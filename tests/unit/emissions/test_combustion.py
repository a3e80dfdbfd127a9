"""AMS-III.E."""

import datetime as dt

from pytest import approx

from support.calculations import calculate_figures, validate_year
from support.plant import create_biomass_plant


def test_combustion_default_parameters_match_hand_calculation(tmp_path):
    year = validate_year(create_biomass_plant(tmp_path))
    assert year.baseline_tco2e == approx(12_936)
    assert year.pe_combustion_tco2e == approx(1_131)
    assert year.credits == approx(11_805)
    assert year.raw_material_dry_t is None
    assert year.cap_tco2e is None
    assert year.status == "ok"


def test_degradable_carbon_given_composition_is_weighted_sum(tmp_path):
    shares = {"paper_textiles": 0.1, "garden": 0.2, "food": 0.3, "wood_straw": 0.4}
    assert calculate_figures(create_biomass_plant(tmp_path).set({"biomass.composition": shares})).doc == approx(0.239)


def test_legal_methane_partial_year_is_deducted_in_full(tmp_path):
    project = create_biomass_plant(tmp_path).set(
        {"biomass.legal_methane_t": 100, "crediting_start": dt.date(2021, 5, 1)}
    )
    assert calculate_figures(project).baseline_tco2e == approx(10_836)


def test_project_emissions_stated_factors_follow_gwp_set(tmp_path):
    project = create_biomass_plant(tmp_path).set(
        {"gwp": "AR5", "biomass.ch4_kg_per_tj": 30, "biomass.n2o_kg_per_tj": 2}
    )
    assert calculate_figures(project).project_tco2e == approx(205.5)
    assert calculate_figures(project.set({"gwp": "CDM"})).project_tco2e == approx(174)


def test_project_emissions_below_limit_leave_credits_uncapped(tmp_path):
    project = create_biomass_plant(tmp_path)
    project.files["biomass.csv"] += "2021-07-01,A,61000\n2021-07-01,B,61000\n"
    year = validate_year(project)
    assert year.status == "ok"
    assert year.credits == 155_826


def test_project_emissions_over_limit_require_review(tmp_path):
    project = create_biomass_plant(tmp_path)
    project.files["biomass.csv"] += "2021-07-01,A,61000\n2021-07-01,B,61000\n"
    project.files["biomass.csv"] += "2021-07-02,C,1000\n"
    assert validate_year(project).codes("review") == {"project_emissions_over_limit"}
