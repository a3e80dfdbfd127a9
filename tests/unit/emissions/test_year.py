"""Mass, transport, power and the versions. support/plant.py works out the figures that these start from."""

import datetime as dt

import pytest
from pytest import approx

from kilnledger.pipelines.emissions.step_outputs import collect_findings
from support.calculations import calculate_figures, calculate_subperiod_figures, validate_year, validate_years
from support.plant import ER, Plant, join_lines


def test_year_reference_plant_matches_hand_calculation(plant):
    year = validate_year(plant)
    assert year.record["findings"] == []
    assert year.record["result"] == approx(
        {
            "raw_material_dry_t": 400,
            "baseline_tco2e": 210,
            "pe_transport_tco2e": 0.3,
            "pe_power_tco2e": 4.23884,
            "pe_support_tco2e": 0,
            "pe_fugitive_tco2e": 4.2,
            "pe_flaring_tco2e": 3.60864,
            "pe_combustion_tco2e": 0,
            "project_tco2e": 12.34748,
            "leakage_tco2e": 0,
            "reduction_tco2e": ER,
            "cap_tco2e": 328.767123,
            "credits": 197,
            "withheld_credits": 0,
        }
    )


@pytest.mark.parametrize(("columns", "cells"), [("wet_mass_g,dry_mass_g", "500,400"), ("moisture_wet_basis_pct", "20")])
def test_moisture_each_form_converts_to_dry_basis(plant, columns, cells):
    plant.files["moisture.csv"] = join_lines(f"date,{columns}", f"2021-03-01,{cells}", f"2021-03-02,{cells}")
    assert calculate_figures(plant).raw_material_dry_t == approx(416)


def test_moisture_lookup_falls_back_from_batch_to_month_to_year(tmp_path):
    plant = Plant(tmp_path, days=("2021-03-30", "2021-03-31", "2021-04-01", "2021-05-01")).unlogged()
    samples = ("2021-03-30,B1,25", "2021-03-31,Y,35", "2021-04-20,Z,60")
    plant.files["moisture.csv"] = join_lines("date,batch_id,moisture_dry_basis_pct", *samples)
    # Its batch: 25%. March: 30%. April: 60%. May has none, and the year's mean is 40%.
    assert calculate_figures(plant).raw_material_dry_t == approx(208 + 200 + 162.5 + 185.714286)


def test_sampling_precision_uses_students_t(plant):
    plant.files["moisture.csv"] = join_lines(
        "date,moisture_dry_basis_pct", "2021-03-01,27", "2021-03-01,30", "2021-03-02,33"
    )
    year = validate_year(plant)
    # t is 2.919986 for two degrees of freedom, and the standard error is √3.
    assert year.moisture_precision_pct == approx(16.85854)
    assert year.codes("review") == {"moisture_imprecise"}


def test_moisture_without_basis_is_rejected(plant):
    plant.files["moisture.csv"] = join_lines("date,moisture_pct", "2021-03-01,30")
    assert "basis" in calculate_figures(plant).blocks["columns_missing"]


def test_deliveries_without_closing_stock_block(plant):
    plant.set({"raw_material_basis": "delivered", "years.2021.opening_stock_dry_t": 30})
    assert "closing_stock_dry_t" in calculate_figures(plant).blocks["parameter_missing"]


def test_deliveries_with_stocks_are_adjusted(plant):
    plant.set({"raw_material_basis": "delivered", "years.2021.opening_stock_dry_t": 30})
    assert calculate_figures(plant.set({"years.2021.closing_stock_dry_t": 70})).baseline_tco2e == approx(189)


def test_closing_stock_below_available_mass_is_accepted(plant):
    plant.set({"raw_material_basis": "delivered", "years.2021.opening_stock_dry_t": 30})
    assert calculate_figures(plant.set({"years.2021.closing_stock_dry_t": 429})).raw_material_dry_t == approx(1)


def test_closing_stock_above_available_mass_blocks(plant):
    plant.set({"raw_material_basis": "delivered", "years.2021.opening_stock_dry_t": 30})
    blocks = calculate_figures(plant.set({"years.2021.closing_stock_dry_t": 431})).blocks
    assert "30.0 t" in blocks["stock_impossible"]
    assert "400.0 t" in blocks["stock_impossible"]


def test_study_configured_but_missing_is_rejected(plant):
    assert "retorts" in calculate_figures(plant.set({"kilns": {"study": "retorts"}})).blocks["study_missing"]


def test_baseline_legal_requirement_is_deducted(plant):
    assert calculate_figures(plant.set({"baseline.legal_methane_t_per_t": 0.01})).baseline_tco2e == approx(126)


def test_baseline_legal_requirement_above_baseline_factor_blocks(plant):
    assert "SMG_b" in calculate_figures(plant.set({"baseline.legal_methane_t_per_t": 0.06})).blocks["config_invalid"]


def test_transport_uses_mean_loads_and_is_nonnegative(plant):
    plant.files["trucks.csv"] = join_lines(
        "date,cargo,distance_km,gross_t,tare_t",
        "2021-03-01,raw_material,22,35,15",
        "2021-03-02,raw_material,42,47,15",
        "2021-03-02,charcoal,60,45,15",
    )
    # Twenty loads of 26 t, each 20 km further. Charcoal travels less far than before.
    assert calculate_figures(plant).pe_transport_tco2e == approx(0.4)
    assert calculate_figures(plant.set({"transport.mass": "dry"})).pe_transport_tco2e == approx(0.3076923)


def test_electricity_includes_losses_and_excludes_generation(plant):
    plant.files["electricity.csv"] = join_lines(
        "date,consumed_kwh,generated_kwh", "2021-03-01,1000,9000", "2021-03-02,1000,0"
    )
    year = calculate_figures(plant.set({"electricity.loss_fraction": 0.2}))
    assert year.grid_tco2e == approx(1.2)
    assert year.generated_mwh == approx(9)


@pytest.mark.parametrize(
    ("row", "settings", "tonnes"),
    [
        ("gasoline,1,t", {}, 3.2704),
        ("lpg,1000,kg", {}, 3.42432),
        ("natural_gas,1,t", {}, 2.93832),
        ("fuel_oil,1,t", {}, 3.28596),
        ("kerosene,1,t", {}, 3.33124),
        ("diesel,1250,l", {"density_kg_per_l": 0.8}, 3.23884),
        ("diesel,2.5,m3", {"density_kg_per_l": 0.8, "ncv_gj_per_t": 40, "co2_t_per_tj": 75}, 6),
        ("coal,2,t", {"carbon_fraction": 0.75}, 5.5),
    ],
)
def test_fuel_emissions_match_hand_calculation(plant, row, settings, tonnes):
    plant.files["fuel.csv"] = join_lines("date,fuel,quantity,unit", f"2021-03-01,{row}")
    assert calculate_figures(plant.set({f"fuels.{row.split(',')[0]}": settings})).plant_fuel_tco2e == approx(tonnes)


def test_fuel_emissions_match_bergama_monitoring_report(plant):
    """The VCS monitoring report of the Bergama waste plant gives 35.651 tCO2. The exact product is 35.6518."""
    plant.files["fuel.csv"] = join_lines("date,fuel,quantity,unit", "2021-03-01,diesel,12950.1,l")
    year = calculate_figures(plant.set({"fuels.diesel.density_kg_per_l": 0.85}))
    assert year.plant_fuel_tco2e == approx(35.651, abs=0.001)


def test_grid_emissions_match_odemis_design_document(plant):
    """The draft design document of the Ödemiş waste plant gives 2,168.48 tCO2."""
    plant.files["electricity.csv"] = join_lines("date,consumed_kwh", "2021-03-01,3792000")
    year = calculate_figures(plant.set({"electricity.co2_t_per_mwh": 0.5552, "electricity.loss_fraction": 0.03}))
    assert year.grid_tco2e == approx(2168.48, abs=0.005)


@pytest.mark.parametrize(("row", "key"), [("diesel,900,l", "density_kg_per_l"), ("peat,1,t", "ncv_gj_per_t")])
def test_fuel_without_factors_blocks(plant, row, key):
    plant.files["fuel.csv"] += f"2021-03-01,F9,{row}\n"
    messages = [note.finding.message for note in collect_findings(calculate_figures(plant).calculation.step_outputs)]
    assert any(key in message and "fuel.csv line 4" in message for message in messages)


@pytest.mark.parametrize(
    ("version", "power", "support", "fugitive"),
    [("02", 7.66316, 0, 3.60864), ("04", 4.23884, 3.42432, 3.60864), ("05", 7.66316, 0, 4.2)],
)
def test_support_fuel_and_methane_each_version_use_its_terms(plant, version, power, support, fugitive):
    plant.files["fuel_pilot.csv"] = join_lines("date,fuel,quantity,unit,purpose", "2021-03-01,lpg,1,t,flare_support")
    year = calculate_figures(plant.set({"version": version}))
    assert year.pe_power_tco2e == approx(power)
    assert year.values.get("pe_support_tco2e", 0) == approx(support)
    assert year.pe_fugitive_tco2e == approx(fugitive)
    assert ("pe_flaring_tco2e" not in year.values) == (version != "05")


@pytest.mark.parametrize(
    ("name", "days", "baseline"),
    [
        ("AR4", ("2021-03-01", "2021-03-02"), 250),
        ("AR5", ("2021-03-01", "2021-03-02"), 280),
        ("CDM", ("2012-12-30", "2012-12-31"), 210),
        ("CDM", ("2013-01-01", "2013-01-02"), 250),
        ("CDM", ("2020-12-30", "2020-12-31"), 250),
        ("CDM", ("2021-01-01", "2021-01-02"), 210),
    ],
)
def test_gwp_each_set_gives_expected_value(tmp_path, name, days, baseline):
    year = calculate_figures(Plant(tmp_path, days=days).unlogged().set({"gwp": name}))
    assert year.baseline_tco2e == approx(baseline)
    assert ("gwp_departure" in year.interpretations) == (baseline != 210)


def test_gwp_changing_within_year_uses_lower_value(tmp_path):
    plant = Plant(tmp_path, days=("2020-12-31", "2021-01-01"))
    year = validate_year(plant.set({"gwp": "CDM", "year_starts": "04-01", "years.2021": None}))
    assert year.record["year"] == 2020
    assert year.gwp_ch4 == 21
    assert year.codes("note") == {"gwp_boundary"}


def test_version_after_renewal_changes_for_that_year(tmp_path):
    plant = Plant(tmp_path, days=("2020-12-31", "2021-01-01"))
    years = validate_years(
        plant.set({"version": "04", "years.2021.version": "05", "years.2021.electricity.co2_t_per_mwh": 1})
    )
    assert [(y.pe_flaring_tco2e, y.grid_tco2e) for y in years.values()] == [(0, 0.5), (approx(1.80432), 1)]


def test_kiln_factor_several_designs_is_applied_per_design(plant):
    plant.set({"kilns": {"designs": {"retort": {"methane_t_per_t": 0.004}, "brick": {"methane_t_per_t": 0.012}}}})
    rows = (
        "date,material,kiln_design,wet_mass_t",
        "2021-03-01,eucalyptus,Retort,195",
        "2021-03-02,eucalyptus,brick,65",
    )
    plant.files["raw_material.csv"] = join_lines(*rows)
    assert calculate_figures(plant).methane_t == approx(1.2)
    plant.files["raw_material.csv"] += "2021-03-02,eucalyptus,pit,10\n"
    assert "raw_material.csv line 4" in calculate_figures(plant).blocks["kiln_factor_unknown"]


@pytest.mark.parametrize(
    ("rows", "megawatt_hours"),
    [
        (["start,end,consumed_kwh", "2020-12-22,2021-01-10,2000"], [0.2, 0.3]),
        (["start,end,consumed_kwh", "2020-12-22,2021-01-01,1000", "2021-01-01,2021-01-11,4000"], [0.2, 1.2]),
        (["date,reading_kwh", "2020-12-30,1000", "2021-01-04,1500"], [0.2, 0.3]),
        (["date,reading_kwh", "2020-12-30,99800", "2021-01-04,300"], [0.2, 0.3]),
        (
            ["date,meter_id,reading_kwh", "2020-12-30,A,500", "2021-01-02,A,800", "2021-01-02,B,0", "2021-01-04,B,700"],
            [0.2, 0.8],
        ),
    ],
    ids=["bill", "bills that meet", "register", "rollover", "replaced"],
)
def test_electricity_across_year_end_is_prorated(tmp_path, rows, megawatt_hours):
    plant = Plant(tmp_path, days=[str(dt.date(2020, 12, 30) + dt.timedelta(n)) for n in range(5)]).unlogged()
    plant.files["electricity.csv"] = join_lines(*rows)
    assert [year.electricity_mwh for year in calculate_subperiod_figures(plant)] == approx(megawatt_hours)


def test_meter_register_decrease_uses_maximum_daily_consumption(plant):
    plant.files["electricity.csv"] = join_lines(
        "date,reading_kwh", "2021-03-01,40000", "2021-03-02,41000", "2021-03-03,20"
    )
    year = validate_year(plant)
    assert year.electricity_mwh == 2
    assert year.codes("review") == {"register_reset"}
