"""Truck weighings may be deliveries, so they need `raw_material_basis`."""

import pytest

from support.calculations import validate_year
from support.finding_queries import list_review_codes
from support.plant import join_lines

TRUCK_WEIGHINGS = {
    "tare": ("gross_t,tare_t", "275,15", "W"),
    "vehicle_column": ("wet_mass_t,Vehicle", "260,KA-01", "W"),
    "ticket_in_truck_log": ("wet_mass_t", "260", "R"),
}


def replace_weighings(plant, columns, cells, ticket_prefix):
    rows = (f"2021-03-0{day},{ticket_prefix}{day},eucalyptus,{cells}" for day in (1, 2))
    plant.files["raw_material.csv"] = join_lines(f"date,ticket,material,{columns}", *rows)
    return plant


@pytest.mark.parametrize("kind", TRUCK_WEIGHINGS)
def test_truck_weighings_without_basis_earn_no_credits(plant, kind):
    year = validate_year(replace_weighings(plant, *TRUCK_WEIGHINGS[kind]).set({"raw_material_basis": None}))
    assert list_review_codes(year) == ["raw_material_basis_missing"]
    assert year.credits == 0


def test_truck_weighings_with_basis_are_accepted(plant):
    assert validate_year(replace_weighings(plant, *TRUCK_WEIGHINGS["tare"])).status == "ok"


def test_weighings_of_charges_need_no_basis(plant):
    assert validate_year(plant.set({"raw_material_basis": None})).status == "ok"
