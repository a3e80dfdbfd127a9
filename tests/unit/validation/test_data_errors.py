"""Ordinary mistakes in parameters, records and trials. support/plant.py works out the plant's figures."""

import datetime as dt

import pytest
from pytest import approx

from support import trials, valid_plants
from support.calculations import validate_year, validate_years
from support.finding_queries import get_impact_tco2e, list_days_from, list_review_codes
from support.plant import ER, Plant, create_biomass_plant, join_lines

CALIBRATIONS = "dataset,column,instrument_id,due,done,max_error_pct,found_error_pct"


def add_source(value):
    return {"value": value, "source": "Approved by the Board"}


@pytest.mark.parametrize(
    ("settings", "code"),
    [
        ({"baseline.methane_t_per_t": add_source(0.047)}, "baseline_factor_implausible"),
        ({"baseline.legal_methane_t_per_t": 0.000001}, "legal_methane_implausible"),
        ({"kilns.methane_t_per_t": 0.0009}, "kiln_factor_implausible"),
        ({"electricity.co2_t_per_mwh": 0.0005}, "grid_factor_implausible"),
        ({"transport.co2_t_per_km": 0.00005}, "truck_factor_implausible"),
        ({"transport.baseline_charcoal_km": 100_000}, "baseline_distance_implausible"),
        ({"fuels.diesel.ncv_gj_per_t": 4.33}, "fuel_constant_implausible"),
        ({"fuels.biodiesel.density_kg_per_l": 0.088}, "fuel_density_implausible"),
        ({"fuels.natural_gas.density_kg_per_l": 0.00007}, "fuel_constant_implausible"),
        ({"registry.registered": dt.date(2021, 3, 2)}, "credited_before_registration"),
    ],
)
def test_parameter_out_of_range_gives_one_review(plant, settings, code):
    plant.files["fuel.csv"] += "2021-03-01,F8,biodiesel,100,l\n2021-03-01,F9,natural_gas,100,m3\n"
    plant.set(
        {
            "fuels.biodiesel": {"carbon_fraction": 0.7, "density_kg_per_l": 0.88},
            "fuels.natural_gas.density_kg_per_l": 0.00072,
        }
    )
    assert list_review_codes(validate_year(plant.set(settings))) == [code]


def test_baseline_factor_above_range_names_likely_cause(plant):
    year = validate_year(plant.set({"baseline.methane_t_per_t": 0.047}))
    assert "per tonne of charcoal" in year.message("baseline_factor_implausible")


def test_methane_imbalance_follows_from_implausible_kiln_factor(plant):
    findings = {
        finding["code"]: finding
        for finding in validate_year(plant.set({"kilns.methane_t_per_t": 0.0009})).record["findings"]
    }
    assert findings["methane_implausible"]["follows"] == findings["kiln_factor_implausible"]["finding_id"]


def create_plant_at_limits(portfolio):
    """2020 has 250 t: 131.25 − 2.625 − 0.15 − 1.5 − 1.61942 = 125.35558, which is 109.96% of its estimate of 114."""
    plant = Plant(portfolio, days=("2020-12-31", "2021-01-01")).unlogged()
    plant.set({"crediting_end": dt.date(2041, 12, 30), "raw_material_basis": "delivered"})
    plant.set({"electricity.co2_t_per_mwh": 1.5, "years.2020.estimate_tco2e": 114})
    plant.set({"years.2020.opening_stock_dry_t": 150, "years.2020.closing_stock_dry_t": 100})
    return plant.set({"years.2021.opening_stock_dry_t": 100, "years.2021.closing_stock_dry_t": 100})


def test_parameters_at_their_limits_are_accepted(tmp_path):
    assert [year.status for year in validate_years(create_plant_at_limits(tmp_path)).values()] == ["ok", "ok"]


@pytest.mark.parametrize(
    ("settings", "year", "code"),
    [
        ({"years.2020.estimate_tco2e": 113.9}, 2020, "above_estimate"),
        ({"crediting_end": dt.date(2041, 12, 31)}, 2020, "crediting_period_long"),
        ({"years.2020.opening_stock_dry_t": 151}, 2020, "stock_change_large"),
        ({"years.2021.opening_stock_dry_t": 110}, 2021, "stock_discontinuous"),
    ],
)
def test_parameter_beyond_its_limit_is_reviewed(tmp_path, settings, year, code):
    assert list_review_codes(validate_years(create_plant_at_limits(tmp_path).set(settings))[year]) == [code]


def validate_biomass_override(portfolio, overrides):
    project = create_biomass_plant(portfolio).set({"biomass.legal_methane_t": 10})
    return validate_year(project.set({"years.2021.biomass": overrides}))


def test_biomass_override_that_lowers_reductions_is_accepted(tmp_path):
    assert (
        validate_biomass_override(tmp_path, {"mcf": 0.3, "legal_methane_t": 20, "energy_tj_per_t": 0.012}).status
        == "ok"
    )


def test_biomass_override_without_source_has_impact_of_registered_value(tmp_path):
    year = validate_biomass_override(tmp_path, {"mcf": 0.8, "legal_methane_t": 0})
    assert get_impact_tco2e(year, "fixed_value_overridden") == approx([210, 12_936])


@pytest.mark.parametrize(
    ("overrides", "code"),
    [
        ({"doc": add_source(0.77)}, "decay_parameter_implausible"),
        ({"n2o_kg_per_tj": 0.4}, "nitrous_factor_implausible"),
        ({"energy_tj_per_t": 0.0015}, "energy_content_implausible"),
    ],
)
def test_biomass_parameter_out_of_range_gives_one_review(tmp_path, overrides, code):
    assert list_review_codes(validate_biomass_override(tmp_path, overrides)) == [code]


def test_weighing_and_load_ten_times_too_heavy_give_one_review(tmp_path):
    plant = Plant(tmp_path, days=list_days_from("2021-03-01", 5)).unlogged()
    for file, old in (("raw_material.csv", "B3,eucalyptus,260"), ("trucks.csv", "R3,raw_material,62,260")):
        plant.files[file] = plant.files[file].replace(old, f"{old}0")
    year = validate_year(plant)
    assert list_review_codes(year) == ["row_too_heavy"]
    assert "raw_material.csv line 4 has 2,600 t" in year.message("row_too_heavy")
    assert "trucks.csv line 6 has 2,600 t" in year.message("row_too_heavy")
    # The five days' true ER is 5 × 100.63058.
    assert 0 < year.credits <= 503


def test_moisture_sample_drier_than_wood_is_replaced_by_other_samples(plant):
    plant.files["moisture.csv"] = plant.files["moisture.csv"].replace("B2,30", "B2,4")
    year = validate_year(plant)
    assert "moisture.csv line 4" in year.message("wood_too_dry")
    assert get_impact_tco2e(year, "wood_too_dry") == approx([year.reduction_tco2e - ER], abs=1e-3)


def test_summary_beside_rows_gives_one_review(tmp_path):
    project = valid_plants.create_daily_biomass_plant(tmp_path)
    project.files["biomass_months.csv"] = join_lines(
        "date,mass_t", *(f"2021-{m:02}-01,{2800 + m}" for m in range(1, 13))
    )
    assert list_review_codes(validate_year(project)) == ["files_overlap"]


def test_files_of_two_scales_for_same_days_are_accepted(tmp_path):
    project = create_biomass_plant(tmp_path)
    del project.files["biomass.csv"]
    for scale, mass_t in (("north", 20), ("south", 30)):
        rows = (f"2021-06-0{day},{scale},{mass_t + day}" for day in (1, 2, 3))
        project.files[f"biomass_{scale}.csv"] = join_lines("date,scale_id,mass_t", *rows)
    assert validate_year(project).status == "ok"


def test_registered_value_overridden_favourably_requires_source(tmp_path):
    plant = Plant(tmp_path, days=("2020-12-31", "2021-01-01"))
    plant.set({"crediting_end": dt.date(2021, 1, 1), "baseline.methane_t_per_t": 0.02, "gas.flare": "open"})
    plant.set({"baseline.legal_methane_t_per_t": 0.001, "kilns.methane_t_per_t": 0.006})
    changes = {
        "baseline.methane_t_per_t": 0.025,
        "baseline.legal_methane_t_per_t": 0,
        "kilns.methane_t_per_t": 0.005,
        "kilns.capture_efficiency": 0.95,
        "gas.flare": "enclosed",
        "transport.baseline_raw_material_km": 22,
        "transport.baseline_charcoal_km": 120,
    }
    plant.files["evidence/approval.txt"] = "Synthetic"
    for key, value in changes.items():
        plant.set(
            {f"years.2020.{key}": {"value": value, "source": "evidence/approval.txt"}, f"years.2021.{key}": value}
        )
    years = validate_years(plant)
    assert years[2020].status == "ok"
    assert list_review_codes(years[2021]) == ["fixed_value_overridden"] * 7
    # Distances, SMG_p at 5% fugitive, capture, M_d, the flare (859.2 kg × 0.4 × 21) and SMG_b.
    assert get_impact_tco2e(years[2021], "fixed_value_overridden") == approx([0.01, 0.02, 0.21, 1.05, 4.2, 7.217, 21])


@pytest.mark.parametrize(
    ("material", "pct", "found"), [("eucalyptus", 6, True), ("wood pellets", 6, False), ("briquete", 2, True)]
)
def test_moisture_of_briquettes_and_pellets_may_be_below_wood_range(plant, material, pct, found):
    for file, old, new in (("raw_material.csv", "eucalyptus", material), ("moisture.csv", ",30", f",{pct}")):
        plant.files[file] = plant.files[file].replace(old, new)
    assert list_review_codes(validate_year(plant.unlogged().set({"feedstock": [material]}))) == ["wood_too_dry"] * found


def test_charcoal_moisture_labelled_as_wood_is_reviewed(plant):
    plant.files["moisture_charcoal.csv"] = join_lines("date,moisture_dry_basis_pct", "2021-03-01,4", "2021-03-02,5")
    year = validate_year(plant)
    assert list_review_codes(year) == ["file_named_twice", "moisture_imprecise"]
    assert "wood_too_dry" in year.codes("note")


def test_energy_scaled_by_one_thousand_is_detected(tmp_path):
    plant = Plant(tmp_path, days=("2020-10-01", "2020-11-01", "2020-12-01", "2021-01-01")).unlogged()
    plant.set({"electricity.co2_t_per_mwh": 1})
    for file, old, new in (
        ("electricity.csv", "2021-01-01,1000", "2021-01-01,1"),
        ("fuel.csv", "F4,diesel,0.5,t", "F4,diesel,0.5,kg"),
    ):
        plant.files[file] = plant.files[file].replace(old, new)
    years = validate_years(plant)
    assert list_review_codes(years[2021]) == ["electricity_implausible", "fuel_implausible"]


@pytest.mark.parametrize(("rows", "among_others", "found"), [(3, False, 0), (10, False, 1), (14, True, 1)])
def test_masses_pasted_are_detected(tmp_path, rows, among_others, found):
    project = valid_plants.create_daily_biomass_plant(tmp_path)
    header, *data_rows = project.files["biomass.csv"].splitlines()
    pasted = [
        target_row[:11] + source_row[11:]
        for source_row, target_row in zip(data_rows[20 : 20 + rows], data_rows[200:], strict=False)
    ]
    original_rows = data_rows if among_others else data_rows[:200] + data_rows[200 + rows :]
    project.files["biomass.csv"] = join_lines(header, *sorted(original_rows + pasted))
    year = validate_year(project)
    assert list_review_codes(year) == ["masses_repeated"] * found
    if found:
        assert f"{rows} values of the mass of biomass from 2021-07-20" in year.message("masses_repeated")
        assert "in exports/biomass.csv line 22" in year.message("masses_repeated")


@pytest.fixture
def two_boilers(tmp_path):
    return [valid_plants.create_daily_biomass_plant(tmp_path, seed) for seed in (1, 2)]


def test_projects_with_same_nominal_masses_and_reference_share_only_the_reference(two_boilers):
    days = list_days_from("2021-01-01", 300)
    for day_offset, project in enumerate(two_boilers):
        rows = (f"{day},{20 + index % 12}" for index, day in enumerate(days[day_offset:]))
        project.files["biomass_nominal.csv"] = join_lines("date,mass_t", *rows)
        del project.files["biomass.csv"]
    first, second = two_boilers
    first.set({"registry.reference": "CDM 1051"}).write()
    assert list_review_codes(second.set({"registry.reference": "cdm-1051"}).year()) == ["reference_shared"]


def test_projects_with_ten_copied_weighings_raise_masses_shared(two_boilers):
    first, second = two_boilers
    source_rows, target_rows = (project.files["biomass.csv"].splitlines() for project in two_boilers)
    target_rows[50:60] = [
        target[:11] + source[11:] for source, target in zip(source_rows[5:15], target_rows[50:60], strict=True)
    ]
    first.files = {"biomass.csv": join_lines(*source_rows)}
    second.files = {"biomass.csv": join_lines(*target_rows)}
    first.write()
    assert "also in boiler-1" in second.year().message("masses_shared")


@pytest.fixture(scope="module")
def miscalibrated_year(tmp_path_factory):
    """A year with an overdue flow meter and a scale that failed its calibration."""
    plant = Plant(tmp_path_factory.mktemp("miscalibrated"))
    plant.files["calibrations.csv"] = join_lines(
        CALIBRATIONS,
        # The log names its flare and not its meter, so the record is taken to be that flare's.
        "flare,flow_nm3_h,FT-101,2019-03-01,2019-03-01,2,",
        "raw_material,wet_mass_t,,2020-03-02,2020-03-02,1,0.5",
        "raw_material,wet_mass_t,,2021-03-02,2021-03-01,1,-4",
    )
    return validate_year(plant)


def test_calibration_overdue_or_failed_is_reviewed(miscalibrated_year):
    assert list_review_codes(miscalibrated_year) == ["calibration_failed", "calibration_overdue"]


def test_calibration_overdue_names_instrument_and_days(miscalibrated_year):
    assert "flare.flow_nm3_h" in miscalibrated_year.message("calibration_overdue")
    assert "on 1 day from 2021-03-02" in miscalibrated_year.message("calibration_overdue")


def test_calibration_failed_corrects_earlier_weighings(miscalibrated_year):
    # The first day alone loses 4%: 8 t, at 0.025 × 21 less 0.005 × 0.1 × 21.
    assert miscalibrated_year.raw_material_dry_t == approx(392)
    assert get_impact_tco2e(miscalibrated_year, "calibration_failed") == approx([4.116], abs=0.01)
    assert "failed_calibration" in miscalibrated_year.record["readings"]


def test_version_or_gwp_inconsistent_with_date_gives_note(tmp_path):
    plant = Plant(tmp_path, days=[f"{year}-06-01" for year in (2011, 2012, 2013)]).unlogged()
    notes = [year.codes("note") for year in validate_years(plant).values()]
    assert notes == [{"version_out_of_date"}, set(), {"gwp_out_of_date"}]


@pytest.mark.parametrize(
    ("file", "old", "new", "code", "says"),
    [
        ("runs", ",1,100,60", ",16.7,100,60", "study_helium_flow", "l/min"),
        ("analyses", "brick3,30,1005,", "brick3,30,10005,", "study_cell_slipped", "analyses.csv line 19"),
        ("field", "K0,1,500", "K0,1,901", "study_field_too_hot", "field.csv line 3 is 201 °C above"),
        ("intervals", ",0,1,20,", ",0,9,20,", "study_condensate_low", "too little condensate"),
        ("intervals", ",5,50,10", ",5,5,10", "study_gases_short", "add up to under 85%"),
        ("runs", ",300,50,", ",30,50,", "study_yield_implausible", "R0"),
    ],
)
def test_study_with_injected_error_raises_finding(plant, file, old, new, code, says):
    if file == "field":
        trials.add_regression_study(plant)
    elif code in ("study_condensate_low", "study_gases_short", "study_yield_implausible"):
        trials.add_mass_balance_study(plant, "printed", "1250,25,300,50,0.2,0.5", "14.2,22.4,0,1,20,10,0,5,50,10")
    else:
        trials.add_helium_study(plant, {"brick": [12] * 8})
    plant.files[f"studies/trial/{file}.csv"] = plant.files[f"studies/trial/{file}.csv"].replace(old, new)
    year = validate_year(plant.unlogged())
    assert list_review_codes(year) == [code]
    assert says in year.message(code)


def test_family_production_in_mixed_units_is_detected(plant):
    trials.add_helium_study(plant, {"brick": [10] * 8, "pit": [14] * 8}, {"brick": 3000, "pit": 2_000_000})
    assert "brick has under 0.2%" in validate_year(plant.unlogged()).message("study_family_tiny")


@pytest.mark.parametrize(("one", "other"), [("S1", "s-1"), ("1", "1.0"), ("1", "01")])
def test_failed_scale_is_corrected_for_any_name_spelling(plant, one, other):
    plant.files["raw_material.csv"] = join_lines(
        "date,ticket,batch_id,scale_id,wet_mass_t", f"2021-03-01,W1,B1,{one},260", f"2021-03-02,W2,B2,{other},260"
    )
    plant.files["calibrations.csv"] = join_lines(
        CALIBRATIONS, f"raw_material,wet_mass_t,{one},2021-03-03,2021-03-03,1,3"
    )
    assert validate_year(plant).raw_material_dry_t == approx(400 * 0.97)


def test_flare_ids_1_and_1_point_0_are_one_flare(plant):
    header, *rows = plant.files["flare.csv"].splitlines()
    named = [f"{'1' if row < '2021-03-02' else '1.0'},{row}" for row in rows]
    plant.files["flare.csv"] = join_lines(f"flare_id,{header}", *named)
    year = validate_year(plant)
    assert year.status == "ok"
    assert year.reduction_tco2e == approx(ER)


def test_register_with_respelled_meter_id_keeps_all_increments(plant):
    plant.files["electricity.csv"] = join_lines(
        "date,meter_id,reading_kwh", "2021-03-01,M1,5000", "2021-03-02,M1,6000", "2021-03-03,m 1,7000"
    )
    year = validate_year(plant)
    assert year.status == "ok"
    assert year.reduction_tco2e == approx(ER)


def test_batch_id_saved_as_decimal_keeps_its_moisture(plant):
    plant.files["raw_material.csv"] = join_lines(
        "date,ticket,batch_id,wet_mass_t", "2021-03-01,W1,7.0,420", "2021-03-02,W2,8.0,120"
    )
    plant.files["moisture.csv"] = join_lines(
        "date,batch_id,moisture_dry_basis_pct", "2021-03-01,7,40", "2021-03-02,8,20"
    )
    assert validate_year(plant).raw_material_dry_t == approx(300 + 100)
