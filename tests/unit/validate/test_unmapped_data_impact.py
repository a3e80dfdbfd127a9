"""Unmapped data in a whole calculation: impacts, invalid rows, `unused`, and the report's lists."""

import pytest

from kilnledger.reports.document_model import ReportDocument
from kilnledger.reports.monitoring import unmapped_data_section
from support.plant import ER, create_biomass_plant, join_lines

ER_PER_TONNE = 1.1805
"""With the defaults, 10,000 t at 0.015 TJ/t gives an ER of 11,805."""


def list_findings(year, code):
    return [finding for finding in year.record["findings"] if finding["code"] == code]


def test_void_remark_requires_review_only_if_material_and_in_its_year(tmp_path):
    project = create_biomass_plant(tmp_path, years=(2019, 2020, 2021))
    rows = [f"{year}-{month:02}-01,{800 + month * 7 % 11},OK" for year in (2019, 2020, 2021) for month in range(1, 13)]
    project.files["biomass.csv"] = join_lines("date,mass_t,Remarks", *rows, "2020-06-02,20,Void", "2021-06-02,700,Void")
    years = project.years()
    severities = {
        year: [(f["severity"], f["line"]) for f in list_findings(years[year], "rows_marked_void")] for year in years
    }
    assert severities == {2019: [], 2020: [("note", 38)], 2021: [("review", 39)]}
    assert list_findings(years[2021], "rows_marked_void")[0]["tonnes_at_stake"] == pytest.approx(
        700 * ER_PER_TONNE, 1e-3
    )


def test_unused_site_column_resolves_finding_and_is_reported(tmp_path):
    project = create_biomass_plant(tmp_path)
    rows = [f"2021-{month:02}-01,{800 + month * 7 % 11},{'AAB'[month % 3]},Ana,{month}" for month in range(1, 13)]
    project.files["biomass.csv"] = join_lines("date,mass_t,Site,Driver,Month", *rows)
    mapping = {"files": "biomass.csv", "unused": {"Site": "Two gates of one plant"}, "drop": {"Month": ["12"]}}
    year = project.set({"exports": [mapping]}).year()
    assert list_findings(year, "rows_marked_other") == []
    report = ReportDocument("", "", "", "")
    unmapped_data_section.add_unmapped_data_tables(report, year.record["files"])
    assert [block["rows"] for block in report.blocks] == [
        [["biomass.csv", "Site", "Two gates of one plant"], ["biomass.csv", "Driver", "–"]],
        [["biomass.csv", "biomass", 'Month = "12"', "1"]],
    ]


def test_unmapped_tariff_and_faulty_log_have_separate_impacts(plant):
    del plant.files["electricity.csv"]
    plant.files["bill.csv"] = join_lines("date,Peak kWh,Off-peak kWh", "2021-03-01,1000,3000", "2021-03-02,1000,5000")
    header, *readings = plant.files["flare.csv"].splitlines()
    marked = [f"{row},{'Sensor fault' if number < 72 else 'OK'}" for number, row in enumerate(readings)]
    plant.files["flare.csv"] = join_lines(f"{header},Status", *marked)
    mapping = {"files": "bill.csv", "dataset": "electricity", "columns": {"consumed_kwh": "Peak kWh"}}
    year = plant.set({"exports": [mapping]}).year()
    # 8 MWh at 0.5 t each; and six hours at the rated 100 kg/h unburnt, instead of 10% of 35.8 kg/h.
    impacts = [list_findings(year, code)[0]["tonnes_at_stake"] for code in ("column_left_out", "rows_marked_void")]
    assert impacts == pytest.approx([4, 6 * (0.1 - 0.00358) * 21], abs=1e-3)


def add_cancelled_trip(plant, distance_km):
    header, *trips = plant.files["trucks.csv"].splitlines()
    cancelled_trip = f"2021-03-01,R9,raw_material,{distance_km},260,Cancelled"
    plant.files["trucks.csv"] = join_lines(f"{header},Status", *(f"{trip},OK" for trip in trips), cancelled_trip)
    return plant


def test_cancelled_trip_that_raises_er_is_left_out_without_review(plant):
    year = add_cancelled_trip(plant, 32).year()
    assert year.reduction_tco2e == pytest.approx(ER)
    assert year.status == "ok"
    assert [finding["line"] for finding in list_findings(year, "rows_invalid")] == [6]


def test_cancelled_trip_that_lowers_er_is_counted_with_note(plant):
    year = add_cancelled_trip(plant, 92).year()
    # The mean of the three trips is 10 km longer, for two loads at 0.001 t/km.
    assert year.reduction_tco2e == pytest.approx(ER - 0.02)
    assert [finding["severity"] for finding in list_findings(year, "rows_marked_void")] == ["note"]


def test_unknown_table_withholds_all_credits(plant):
    plant.files["generator.csv"] = join_lines("date,litres", "2021-03-01,100")
    assert plant.year().credits == 0


def test_total_below_its_weighings_has_difference_as_impact(tmp_path):
    project = create_biomass_plant(tmp_path)
    project.files["biomass.csv"] = join_lines("date,mass_t", "2021-03-01,600", "2021-03-02,500", "Total,1000")
    (finding,) = list_findings(project.year(), "total_disagrees")
    assert finding["tonnes_at_stake"] == pytest.approx(100 * ER_PER_TONNE, 1e-3)


def test_fuel_with_stray_date_has_its_emissions_as_impact(plant):
    plant.files["fuel.csv"] += "2012-03-02,F9,diesel,0.5,t\n"
    (finding,) = list_findings(plant.year(), "date_far_outside")
    assert finding["tonnes_at_stake"] == pytest.approx(0.5 * 43.3 * 74.8 / 1000, abs=1e-3)


def test_gross_mapped_beside_net_and_tare_is_one_finding(tmp_path):
    project = create_biomass_plant(tmp_path)
    rows = [f"2021-{month:02}-01,{914.3 + month * 7 % 11},14.1,{900.2 + month * 7 % 11}" for month in range(1, 13)]
    project.files["biomass.csv"] = join_lines("date,Gross (t),Vehicle (t),Net (t)", *rows)
    year = project.set({"exports": [{"files": "biomass.csv", "columns": {"mass_t": "Gross (t)"}}]}).year()
    assert year.codes("review") == {"header_other_quantity"}
