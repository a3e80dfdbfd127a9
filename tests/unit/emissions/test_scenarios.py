"""The scenario engine on the synthetic plant, whose daily figures support/plant.py works out."""

import datetime as dt

import pytest

from kilnledger.pipelines.emissions.ams_iii_k.flare import log_changes, log_readings
from kilnledger.pipelines.emissions.methodologies import METHODOLOGIES
from kilnledger.pipelines.emissions.scenarios import ScenarioEngine
from kilnledger.validation.replacements import (
    AddRows,
    ExcludeRows,
    ForfeitDays,
    LogGap,
    OverrideSetting,
    Reingest,
    ReplaceValues,
)
from support.calculations import calculate_subperiod_figures
from support.plant import DAY_ER, ER, Plant, create_biomass_plant, create_ten_year_plant, join_lines

FIRST_DAY, SECOND_DAY = dt.date(2021, 3, 1), dt.date(2021, 3, 2)
WEIGHINGS, FUEL = "exports/raw_material.csv", "exports/fuel.csv"
WEIGHING_ER = 105 - 2.1 - 0.05
"""A day's weighing earns its baseline, less its fugitive methane and its transport."""
DIESEL_TCO2E_PER_T = 43.3 * 74.8 / 1000
GAP_TCO2E_PER_H = (100 - 35.8 * 0.1) * 21 / 1000
"""In a gap, 100 kg/h is vented instead of a tenth of 35.8 kg/h."""


@pytest.fixture
def plant(tmp_path):
    return Plant(tmp_path)


def to_epoch_us(hour):
    return (int(dt.datetime(2021, 3, 1, tzinfo=dt.UTC).timestamp()) + hour * 3600) * 1_000_000


def build_log_gap(first_hour, last_hour, *signals):
    return LogGap(None, ((to_epoch_us(first_hour), to_epoch_us(last_hour)),), signals)


def create_engine(project):
    calculation = calculate_subperiod_figures(project)[0].calculation
    return ScenarioEngine(calculation, METHODOLOGIES[project.config["methodology"]])


def compute_impact(project, *changes):
    engine = create_engine(project)
    (impact_tco2e,) = engine.compute_impacts(changes, engine.calculation.subperiods).values()
    return impact_tco2e


def calculate_reduction(project):
    return calculate_subperiod_figures(project)[0].reduction_tco2e


@pytest.mark.parametrize(
    ("change", "expected_tco2e"),
    [
        (ExcludeRows("raw_material", WEIGHINGS, (2,)), WEIGHING_ER),
        (ReplaceValues("raw_material", "wet_mass_t", WEIGHINGS, (3,), (130.0,)), WEIGHING_ER / 2),
        (ExcludeRows("fuel", FUEL, (2,)), -0.5 * DIESEL_TCO2E_PER_T),
        (AddRows("fuel", ({"date": FIRST_DAY, "fuel": "diesel", "quantity": 2, "unit": "t"},)), 2 * DIESEL_TCO2E_PER_T),
        (AddRows("electricity", ({"date": SECOND_DAY, "consumed_kwh": 4000},)), 2),
        (build_log_gap(6, 16), 10 * GAP_TCO2E_PER_H),
        (build_log_gap(0, 48), 48 * GAP_TCO2E_PER_H),
        (build_log_gap(6, 16, "temperature_c"), 10 * 0.0358 * 0.9 * 21),
        (build_log_gap(0, 48, "ch4_pct"), 48 * (0.1 - 0.0358) * 0.1 * 21),
        (ExcludeRows("flare", "exports/flare.csv", tuple(range(2, 14))), GAP_TCO2E_PER_H),
        (OverrideSetting(2021, ("gas", "flare"), "open"), 48 * 0.0358 * 0.4 * 21),
        (OverrideSetting(2020, ("gas", "flare"), "open"), 0),
        (ForfeitDays(FIRST_DAY, FIRST_DAY), DAY_ER),
        (ForfeitDays(dt.date(2021, 1, 1), dt.date(2021, 12, 31)), ER),
    ],
)
def test_compute_impacts_single_change_matches_hand_calculation(plant, change, expected_tco2e):
    assert compute_impact(plant, change) == pytest.approx(expected_tco2e)


def test_compute_impacts_no_change_is_zero(plant):
    assert compute_impact(plant) == 0


def test_compute_impacts_overlapping_gaps_count_once(plant):
    assert compute_impact(plant, build_log_gap(0, 8), build_log_gap(4, 10)) == pytest.approx(10 * GAP_TCO2E_PER_H)


def test_compute_impacts_changes_of_different_kinds_add_up(plant):
    changes = ExcludeRows("raw_material", WEIGHINGS, (2,)), build_log_gap(0, 2)
    assert compute_impact(plant, *changes) == pytest.approx(WEIGHING_ER + 2 * GAP_TCO2E_PER_H)


@pytest.mark.parametrize("order", [1, -1])
def test_compute_impacts_two_masses_for_one_weighing_takes_the_lower(plant, order):
    changes = [ReplaceValues("raw_material", "wet_mass_t", WEIGHINGS, (2,), (mass,)) for mass in (130.0, 200.0)]
    assert compute_impact(plant, *changes[::order]) == pytest.approx(WEIGHING_ER / 2)


@pytest.mark.parametrize("order", [1, -1])
def test_compute_impacts_two_quantities_for_one_fuel_row_takes_the_higher(plant, order):
    changes = [ReplaceValues("fuel", "quantity", FUEL, (2,), (quantity,)) for quantity in (1.0, 2.5)]
    assert compute_impact(plant, *changes[::order]) == pytest.approx(2 * DIESEL_TCO2E_PER_T)


def test_compute_impacts_fuel_row_excluded_and_raised_is_raised(plant):
    changes = ExcludeRows("fuel", FUEL, (2,)), ReplaceValues("fuel", "quantity", FUEL, (2,), (1.5,))
    assert compute_impact(plant, *changes) == pytest.approx(DIESEL_TCO2E_PER_T)


def test_compute_impacts_two_values_for_one_setting_takes_the_one_that_earns_less(plant):
    changes = [OverrideSetting(2021, ("kilns", "capture_efficiency"), value) for value in (0.8, 0.5, 0.7)]
    assert compute_impact(plant, *changes) == pytest.approx(0.4 * 2 * 21)


def test_compute_impacts_moisture_percentage_overrides_sample_masses(plant):
    plant.files["moisture.csv"] = join_lines("date,wet_mass_g,dry_mass_g", "2021-03-01,130,100")
    change = ReplaceValues("moisture", "moisture_dry_basis_pct", "exports/moisture.csv", (2,), (160.0,))
    assert compute_impact(plant, change) == pytest.approx(105 - 2.1)


def test_compute_impacts_raised_tare_lowers_net_mass(plant):
    plant.files["raw_material.csv"] = join_lines("date,material,gross_t,tare_t", "2021-03-01,eucalyptus,280,20")
    change = ReplaceValues("raw_material", "tare_t", WEIGHINGS, (2,), (150.0,))
    assert compute_impact(plant, change) == pytest.approx(WEIGHING_ER / 2)


def test_compute_impacts_skipped_correction_restores_the_exported_value(plant):
    plant.files["corrections.csv"] = join_lines(
        "file,line,column,was,becomes,reason,approved_by", "raw_material.csv,2,wet_mass_t,260,520,Misread,A"
    )
    change = Reingest(skipped_corrections=(("exports/corrections.csv", 2),))
    assert compute_impact(plant, change) == pytest.approx(WEIGHING_ER)


def test_compute_impacts_removed_filter_restores_its_rows(plant):
    plant.config["exports"] = [{"files": "fuel.csv", "dataset": "fuel", "drop": {"ticket": ["F1"]}}]
    change = Reingest(removed_mapping_keys=((0, "drop"),))
    assert compute_impact(plant, change) == pytest.approx(0.5 * DIESEL_TCO2E_PER_T)


def test_compute_impacts_scenario_that_blocks_is_unknown(plant):
    assert compute_impact(plant, ExcludeRows("fuel", FUEL, (2, 3))) is None


def test_compute_impacts_forfeited_day_with_log_gap_takes_half_of_the_rest(plant):
    gap_tco2e = 2 * GAP_TCO2E_PER_H
    changes = (ForfeitDays(FIRST_DAY, FIRST_DAY), build_log_gap(30, 32))
    assert compute_impact(plant, *changes) == pytest.approx(gap_tco2e + (ER - gap_tco2e) / 2)


def test_compute_impacts_forfeited_day_with_all_weighings_takes_all(plant):
    plant.files["raw_material.csv"] = join_lines("date,material,wet_mass_t", "2021-03-01,eucalyptus,520")
    assert compute_impact(plant, ForfeitDays(FIRST_DAY, FIRST_DAY)) == pytest.approx(ER)


@pytest.mark.parametrize("settings", [{"gas.method": "time"}, {"version": "04"}, {"version": "02"}])
def test_compute_impacts_log_gap_equals_deleted_readings(plant, settings):
    plant.set(settings)
    expected_tco2e = calculate_reduction(plant)
    impact_tco2e = compute_impact(plant, build_log_gap(6, 16))
    expected_tco2e -= calculate_reduction(plant.log("03-01 06:00", "03-01 16:00", None))
    assert impact_tco2e == pytest.approx(expected_tco2e)


def test_compute_impacts_excluded_downtime_reuses_the_log_sums(plant, monkeypatch):
    plant.log("03-01 06:00", "03-01 16:00", None)
    plant.files["downtime.csv"] = join_lines("start,end", "2021-03-01 06:00,2021-03-01 16:00")
    engine = create_engine(plant)
    monkeypatch.delattr(log_readings, "aggregate_intervals")
    changes = [ExcludeRows("downtime", "exports/downtime.csv", (2,))]
    (impact_tco2e,) = engine.compute_impacts(changes, engine.calculation.subperiods).values()
    assert impact_tco2e == pytest.approx(10 * 0.1 * 21)


def test_compute_impacts_excluded_biomass_loses_its_reductions(tmp_path):
    project = create_biomass_plant(tmp_path)
    project.files["biomass.csv"] += "2021-07-01,second,10000\n"
    assert compute_impact(project, ExcludeRows("biomass", "exports/biomass.csv", (3,))) == pytest.approx(11_805)


def test_run_scenario_one_year_recalculates_only_that_year(tmp_path):
    engine = create_engine(create_ten_year_plant(tmp_path))
    year = engine.calculation.subperiods.filter_by(lambda subperiod: subperiod.year == 2015)
    scenario = engine.run_scenario([OverrideSetting(2015, ("leakage_tco2e",), 10)], year)
    assert scenario.reductions == {year.ids[0]: pytest.approx(90.63058)}


@pytest.mark.parametrize("calibrated", ["raw_material,wet_mass_t", "flare,flow_nm3_h"])
@pytest.mark.parametrize(("key", "value"), [("gas.flare", "open"), ("gwp", "AR5"), ("kilns.methane_t_per_t", 0.01)])
def test_compute_impacts_with_late_calibration_equals_a_fresh_calculation(plant, calibrated, key, value):
    plant.files["calibrations.csv"] = join_lines(
        "dataset,column,due,done,max_error_pct", f"{calibrated},2021-02-01,2021-04-01,2"
    )
    expected_tco2e = calculate_reduction(plant)
    impact_tco2e = compute_impact(plant, OverrideSetting(2021, tuple(key.split(".")), value))
    expected_tco2e -= calculate_reduction(plant.set({key: value}))
    assert impact_tco2e == pytest.approx(expected_tco2e)


def test_compute_impacts_reingest_keeps_earlier_exclusions(plant):
    engine = create_engine(plant)
    scenario = engine.run_scenario([ExcludeRows("raw_material", WEIGHINGS, (2,))], engine.calculation.subperiods)
    calculation = engine.methodology.calculate(scenario.subperiods, scenario.inputs)
    impacts = ScenarioEngine(calculation, engine.methodology).compute_impacts([Reingest()], scenario.subperiods)
    assert list(impacts.values()) == [0]


def test_compute_impacts_gap_in_log_that_stays_on_disk_gives_the_same_impact(plant, monkeypatch):
    monkeypatch.setattr(log_readings, "MAX_IN_MEMORY_ROWS", 100)
    monkeypatch.setattr(log_changes, "MAX_IN_MEMORY_ROWS", 100)
    monkeypatch.setattr(log_readings, "BATCH_ROWS", 100)
    assert compute_impact(plant, build_log_gap(5, 12)) == pytest.approx(7 * GAP_TCO2E_PER_H)
