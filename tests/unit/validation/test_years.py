"""The conditions that a verifier checks. Each case injects one error into the valid plant."""

import datetime as dt
import re

import pytest

from support.calculations import validate_year, validate_years
from support.finding_queries import get_impact_tco2e, list_days_from
from support.plant import Plant, join_lines


@pytest.mark.parametrize(
    ("settings", "code"),
    [
        ({"years.2021.baseline_evidence": " "}, "baseline_evidence_missing"),
        ({"declarations.gas_basis": None}, "declaration_missing"),
        ({"not_used": ["fuel"]}, "unused_dataset_sent"),
        ({"kilns.methane_t_per_t": 0.01}, "methane_implausible"),
        ({"kilns.methane_t_per_t": 0.002}, "methane_implausible"),
        ({"years.2021.closing_stock_dry_t": 5}, "stocks_unused"),
        ({"programme": {"units_installed": 4, "units_scrapped": 5}}, "scrapping_mismatch"),
    ],
)
def test_settings_suspect_raise_expected_findings(plant, settings, code):
    assert validate_year(plant.set(settings)).codes("review") == {code}


@pytest.mark.parametrize(
    ("settings", "code"),
    [
        ({"feedstock": ["pine"]}, "feedstock_changed"),
        ({"regulation": None}, "parameter_missing"),
        ({"regulation": "not_enforced", "years.2021.compliance_fraction": 0.1}, "parameter_missing"),
        ({"kilns.methane_t_per_t": None}, "parameter_missing"),
        ({"programme": {"units_installed": 4, "units_scrapped": 3}}, "leakage_missing"),
    ],
)
def test_settings_invalid_block(plant, settings, code):
    assert validate_year(plant.set(settings)).codes("block") == {code}


@pytest.mark.parametrize(("compliance", "status"), [(0.49, "ok"), (0.5, "blocked")])
def test_regulation_compliance_below_half_is_unenforced(plant, compliance, status):
    plant.set({"regulation": "not_enforced", "baseline.legal_methane_t_per_t": 0})
    assert validate_year(plant.set({"years.2021.compliance_fraction": compliance})).status == status


@pytest.mark.parametrize(
    ("file", "old", "new", "codes"),
    [
        ("trucks.csv", "62,260", "62,240", {"raw_material_loads_differ"}),
        ("moisture.csv", ",30", ",100", set()),
        ("charcoal.csv", ",60,", ",28,", {"yield_implausible"}),
        ("charcoal.csv", ",60,5", ",60,", {"charcoal_moisture_missing"}),
        ("raw_material.csv", "eucalyptus", "", {"material_missing"}),
        ("flare.csv", ",801,", ",800,", {"sensor_flatline"}),
        ("flare.csv", "03-01 06:00:00,800,1000", "03-01 06:00:00,800,0", set()),
    ],
)
def test_records_suspect_raise_expected_findings(plant, file, old, new, codes):
    plant.files[file] = plant.files[file].replace(old, new)
    assert validate_year(plant).codes("review") == codes


@pytest.mark.parametrize("dataset", ["raw_material", "moisture", "charcoal", "trucks", "electricity", "fuel", "flare"])
def test_missing_data_is_never_zero(plant, dataset):
    del plant.files[f"{dataset}.csv"]
    year = validate_year(plant)
    assert dataset in year.message("dataset_missing")
    assert set(year.record["result"].values()) == {None}


def test_missing_dataset_is_zero_only_if_declared_not_used(plant):
    del plant.files["fuel.csv"]
    year = validate_year(plant.set({"not_used": ["fuel"]}))
    assert year.status == "ok"
    assert year.pe_power_tco2e == 1


@pytest.mark.parametrize(("until", "status"), [("03-01 02:20", "ok"), ("03-01 02:25", "review")])
def test_gaps_over_five_percent_raise_finding(plant, until, status):
    assert validate_year(plant.log("03-01 00:00", until, None)).status == status


@pytest.mark.parametrize("flow", ["0", "0.0000000000000000004", "4"])
def test_hot_flare_with_negligible_flow_raises_finding(plant, flow):
    plant.files["flare.csv"] = re.sub(r"(03-02 .{8},\d+),\d+", rf"\1,{flow}", plant.files["flare.csv"])
    year = validate_year(plant)
    # Half of the period's methane is missing too, which would be far more if it was vented.
    assert year.codes("review") == {"hot_without_flow", "methane_implausible"}
    # 24 hours at the rated 100 kg/h, of which the flare leaves a tenth unburnt.
    assert get_impact_tco2e(year, "hot_without_flow") == pytest.approx([5.04], abs=0.01)


def test_anomaly_with_small_or_negative_impact_is_note(plant):
    plant.files["charcoal.csv"] = plant.files["charcoal.csv"].replace(",60,", ",95,")
    year = validate_year(plant)
    assert year.status == "ok"
    assert year.codes("note") >= {"charcoal_loads_differ", "yield_implausible"}


def test_year_differing_from_previous_year_raises_finding(tmp_path):
    days = list_days_from("2020-12-27", 10)
    plant = Plant(tmp_path, days=days).set({"years.2021.version": "04", "electricity.co2_t_per_mwh": 1.2})
    rows = [f"{day},{meter},1000" for day in days for meter in "AB" if meter == "A" or day < "2021"]
    plant.files["electricity.csv"] = join_lines("date,meter_id,consumed_kwh", *rows)
    year = validate_years(plant)[2021]
    assert year.codes("review") == {"instrument_lost", "version_reverted"}
    assert "meter B" in year.message("instrument_lost")
    assert get_impact_tco2e(year, "instrument_lost") == pytest.approx([6])


def test_year_comparison_skips_idle_year(tmp_path):
    plant = Plant(tmp_path, days=(*list_days_from("2019-12-26", 6), *list_days_from("2021-01-01", 6))).unlogged()
    plant.files["fuel.csv"] = re.sub(r"(?m)^(2021.*),0\.5,", r"\1,0.1,", plant.files["fuel.csv"])
    year = validate_years(plant.set({"years.2020.idle": "No market"}))[2021]
    assert "diesel is 0.5 kg per dry tonne. In the earlier periods it was 2.5" in year.message("intensity_changed")


@pytest.fixture
def copied_plant(tmp_path):
    """The second of two projects with identical exports."""
    days = [str(dt.date(2021, 3, day)) for day in range(1, 5)]
    Plant(tmp_path, "first", days).unlogged().write()
    return Plant(tmp_path, "second", days).unlogged()


def prepend_title(plant):
    """Give each export of `plant` a title line, which changes its hash and none of its rows."""
    plant.files = {name: f"Second plant\n{text}" for name, text in plant.files.items()}


def test_projects_with_identical_files_raise_file_shared(copied_plant):
    assert copied_plant.year().codes("review") == {"file_shared"}


def test_projects_with_same_tickets_and_masses_raise_tickets_shared(copied_plant):
    prepend_title(copied_plant)
    assert "also in first" in copied_plant.year().message("tickets_shared")


def test_projects_with_same_tickets_and_other_masses_are_accepted(copied_plant):
    prepend_title(copied_plant)
    copied_plant.files["raw_material.csv"] = copied_plant.files["raw_material.csv"].replace(",260", ",261")
    assert copied_plant.year().status == "ok"
