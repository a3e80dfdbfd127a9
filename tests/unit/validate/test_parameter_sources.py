"""Parameters against the default, their own source and the project's studies. See support/plant.py for the figures."""

import pytest
from pytest import approx

from support import trials
from support.calculations import validate_year
from support.finding_queries import get_impact_tco2e, list_review_codes
from support.plant import create_biomass_plant

REPORT = "evidence/report.txt"


@pytest.mark.parametrize("source", [None, "x", "Site report 2021"])
def test_mcf_above_default_without_document_earns_credits_of_default(tmp_path, source):
    mcf = 0.8 if source is None else {"value": 0.8, "source": source}
    year = validate_year(create_biomass_plant(tmp_path).set({"biomass.mcf": mcf}))
    assert list_review_codes(year) == ["parameter_above_default"]
    assert year.credits == 11_805


@pytest.mark.parametrize(("content", "expected_codes"), [("Synthetic", []), ("", ["parameter_above_default"])])
def test_mcf_above_default_is_accepted_only_with_nonempty_document(tmp_path, content, expected_codes):
    project = create_biomass_plant(tmp_path).set({"biomass.mcf": {"value": 0.8, "source": REPORT}})
    project.files[REPORT] = content
    assert list_review_codes(validate_year(project)) == expected_codes


def test_mcf_citing_missing_document_is_still_withheld(tmp_path):
    project = create_biomass_plant(tmp_path).set({"biomass.mcf": {"value": 0.8, "source": REPORT}})
    assert validate_year(project).credits == 11_805


def test_composition_above_default_doc_without_document_earns_credits_of_default(tmp_path):
    composition = {"paper_textiles": 0.4, "wood_straw": 0.6}
    assert validate_year(create_biomass_plant(tmp_path).set({"biomass.composition": composition})).credits == 11_805


def test_combustion_factor_below_default_has_impact_of_default(tmp_path):
    year = validate_year(create_biomass_plant(tmp_path).set({"biomass.ch4_kg_per_tj": 100}))
    # 150 TJ × 200 kg/TJ × 21.
    assert get_impact_tco2e(year, "parameter_above_default") == approx([630])


def test_parameter_earning_less_than_default_is_accepted(tmp_path):
    assert validate_year(create_biomass_plant(tmp_path).set({"biomass.mcf": 0.3})).status == "ok"


def test_parameter_earning_more_than_its_source_has_impact_of_source_value(plant):
    year = validate_year(plant.set({"baseline.methane_t_per_t": {"value": 0.021, "source": "PDD p. 28: 12 kg/t"}}))
    # 400 t × (0.021 − 0.012) × 21.
    assert get_impact_tco2e(year, "parameter_contradicts_source") == approx([75.6])


@pytest.mark.parametrize(
    ("value", "source"),
    [(0.0124, "PDD: 12 kg/t"), (0.011, "PDD: 12 kg/t"), (0.013, "Two trials: 12.0 kg/t and 14.0 kg/t")],
)
def test_parameter_within_rounding_or_range_of_its_source_is_accepted(plant, value, source):
    year = validate_year(plant.set({"baseline.methane_t_per_t": {"value": value, "source": source}}))
    assert [finding["code"] for finding in year.record["findings"]] == []


def add_unused_study(plant, factor_kg_per_t, stated_factors):
    trials.add_helium_study(plant, {"brick": [factor_kg_per_t / 1.1] * 8})
    return plant.unlogged().set({"baseline.study": None, **stated_factors})


def test_stated_baseline_factor_above_unused_study_is_replaced_by_study(plant):
    year = validate_year(add_unused_study(plant, 11, {"baseline.methane_t_per_t": 0.02}))
    # 400 t × (0.02 − 0.011) × 21.
    assert get_impact_tco2e(year, "parameter_contradicts_study") == approx([75.6], rel=0.01)


@pytest.mark.parametrize(
    "stated_factors",
    [
        {"baseline.methane_t_per_t": 0.011},
        {"baseline.methane_t_per_t": 0.009},
        {"baseline.methane_t_per_t": 0.02, "kilns.methane_t_per_t": 0.0112},
    ],
)
def test_stated_factors_that_unused_study_supports_are_accepted(plant, stated_factors):
    assert validate_year(add_unused_study(plant, 11, stated_factors)).status == "ok"
