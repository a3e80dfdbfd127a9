"""The charcoal's moisture may come in a laboratory's own file."""

import pytest

from support.plant import ER, join_lines


@pytest.fixture
def sampled_plant(plant):
    plant.files["charcoal.csv"] = plant.files["charcoal.csv"].replace(",60,5", ",60,")
    plant.files["Charcoal moisture 2021.csv"] = join_lines("date,wet_mass_g,dry_mass_g", "2021-03-01,200,190")
    return plant


def test_charcoal_moisture_file_satisfies_monitoring_requirement(sampled_plant):
    year = sampled_plant.year()
    assert year.status == "ok"
    assert year.reduction_tco2e == pytest.approx(ER)


def test_charcoal_moisture_file_is_loaded_into_warehouse(sampled_plant):
    sampled_plant.run()
    assert sampled_plant.query("select wet_mass_g, dry_mass_g from charcoal_moisture") == [(200, 190)]
