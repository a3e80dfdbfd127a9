"""Withholding across years and projects: unknown deficits, inherited deficits and shared records."""

import copy
import datetime as dt

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.credits.credit_allocation import AllocationContext, allocate_credits
from kilnledger.pipelines.storage import period_results
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.validation.finding_model import Finding
from support.issuing import create_monthly_biomass_plant
from support.plant import Plant

ABOUT = {"crediting_start": "2019-01-01", "crediting_end": "2022-12-31", "year_starts": "01-01", "timezone": "UTC"}
KNOWN_DEFICIT = AllocationContext(known_deficits={"plant": {"2019-01-01 to 2019-12-31": 130.0}})


def make_year(year, reduction_tco2e=None, conservative_tco2e=None):
    """Return a calculated year. It is blocked without `reduction_tco2e`."""
    values, findings = {"reduction_tco2e": reduction_tco2e}, []
    if reduction_tco2e is None:
        values, findings = {}, [Finding("block", "dataset_missing", "No fuel.")]
    if conservative_tco2e is not None:
        values["conservative_reduction_tco2e"] = conservative_tco2e
        findings = [Finding("review", "weighing_outlier", "Heavy.", impact_tco2e=reduction_tco2e - conservative_tco2e)]
    return period_results.create_empty_result("plant", year, findings) | {
        "methodology": "AMS-III.K",
        "about": ABOUT,
        "period_start": f"{year}-01-01",
        "period_end": f"{year}-12-31",
        "figures": {name: {"name": name, "value": value, "origin": "derived"} for name, value in values.items()},
    }


@pytest.fixture
def allocate(tmp_path):
    return lambda years, context=None: allocate_credits(years, ObjectStore(tmp_path), context).years


def list_withheld(years):
    return [year["result"]["withheld_credits"] for year in years]


def test_allocation_with_any_years_modifies_no_input(allocate):
    years = [make_year(2019, 100, -30), make_year(2020), make_year(2021, 100)]
    original = copy.deepcopy(years)
    allocate(years)
    assert years == original


def test_unknown_deficit_never_calculated_withholds_all_credits(allocate):
    assert list_withheld(allocate([make_year(2019), make_year(2020, 100), make_year(2021, 80)])) == [None, 100, 80]


def test_unknown_deficit_calculated_before_is_withheld_once(allocate):
    years = [make_year(2019), make_year(2020, 100), make_year(2021, 80), make_year(2022, 80)]
    assert list_withheld(allocate(years, KNOWN_DEFICIT)) == [None, 100, 30, 0]


def test_unknown_deficit_of_unrequested_year_is_only_deducted(allocate):
    years = allocate([make_year(2019, -30), make_year(2020, 100)], AllocationContext(never_run={("plant", 2019)}))
    assert years[1]["result"]["credits"] == 70


def test_inherited_deficit_review_follows_first_finding(allocate):
    first, second = allocate([make_year(2019, 100, -30), make_year(2020, 100)])
    (finding,) = second["findings"]
    assert finding["code"] == "deficit_withheld"
    assert finding["follows"] == first["findings"][0]["finding_id"]
    assert finding["tonnes_at_stake"] == 30


def test_inherited_deficit_once_repaid_leaves_later_year_ok(allocate):
    years = allocate([make_year(2019, 100, -30), make_year(2020, 100), make_year(2021, 100)])
    assert [year["status"] for year in years] == ["review", "review", "ok"]


def test_last_known_deficit_after_year_is_blocked_is_withheld(tmp_path):
    plant = Plant(tmp_path, days=["2020-06-01", "2021-06-01"]).unlogged()
    plant.set({"crediting_start": dt.date(2020, 1, 1), "crediting_end": dt.date(2021, 12, 31)})
    plant.set({"years.2020.leakage_tco2e": 150}).write()
    api.run(tmp_path, reports=False)
    expected = api.result(tmp_path, plant.name, 2021)["result"]["credits"]
    plant.files["fuel.csv"] += "2020-07-01,F99,diesel,#VALUE!,t\n"
    plant.write()
    api.run(tmp_path, reports=False)
    result = api.result(tmp_path, plant.name, 2021)["result"]
    assert result["withheld_credits"] > 0
    assert result["credits"] == expected > 0


def test_shared_records_in_two_projects_earn_no_credit(tmp_path):
    for project_id in "ab":
        create_monthly_biomass_plant(tmp_path, project_id).write()
    api.run(tmp_path, reports=False)
    assert [api.result(tmp_path, project_id, 2021)["result"]["credits"] for project_id in "ab"] == [0, 0]
