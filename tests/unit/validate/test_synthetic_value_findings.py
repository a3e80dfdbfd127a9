"""Synthetic value detection from files to findings: codes, lines, impacts and charts. See support/plant.py."""

import datetime as dt

import numpy as np
import pytest
from pytest import approx

from kilnledger.pipelines.emissions.methodologies import METHODOLOGIES
from kilnledger.pipelines.emissions.scenarios import ScenarioEngine
from kilnledger.pipelines.emissions.step_outputs import SubperiodAnomaly
from kilnledger.pipelines.validate.synthetic_values import synthetic_detection
from kilnledger.validation.replacements import ExcludeRows, LogGap, can_exclude
from support.calculations import calculate_figures, validate_year
from support.finding_queries import list_days_from, list_review_codes, list_subperiods
from support.plant import LOG_HEADER, Plant, create_biomass_plant, join_lines

DAYS = list_days_from("2021-01-01", 60)
REDUCTION_PER_T = 1.1805
"""The ER of a tonne of biomass, with AMS-III.E's defaults."""
REDUCTION_PER_DRY_T = (0.025 - 0.1 * 0.005) * 21
"""The test plant's baseline less its fugitive emissions."""


def generate_masses(size=60):
    return np.random.default_rng(3).uniform(80, 110, size).round(2)


def create_plant_with_masses(tmp_path, rows):
    project = create_biomass_plant(tmp_path)
    lines = (f"{day},T{index},{mass_t}" for index, (day, mass_t) in enumerate(rows))
    project.files["biomass.csv"] = join_lines("date,ticket,mass_t", *lines)
    return project


def detect_anomalies(project):
    """Return the detectors' anomalies by code."""
    outputs = synthetic_detection.detect_synthetic_values(calculate_figures(project).calculation)
    return {output.anomaly.code: output.anomaly for output in outputs if isinstance(output, SubperiodAnomaly)}


def compute_impact(project, code):
    """Return the ER that `project` loses with the replacement of its anomaly `code`."""
    calculation = calculate_figures(project).calculation
    engine = ScenarioEngine(calculation, METHODOLOGIES[project.config["methodology"]])
    return sum(engine.compute_impacts(detect_anomalies(project)[code].replacement, calculation.subperiods).values())


@pytest.fixture
def copied_periods(tmp_path):
    """Two monitoring periods. The second repeats ten masses of the first."""
    masses_t = generate_masses()
    masses_t[40:50] = masses_t[5:15]
    project = create_plant_with_masses(tmp_path, zip(DAYS, masses_t, strict=True))
    return list_subperiods(validate_year(project.set({"period_ends": [dt.date(2021, 1, 31)]})))


def test_copy_from_earlier_period_is_reviewed_in_later_period_only(copied_periods):
    assert ["masses_repeated" in list_review_codes(period) for period in copied_periods] == [False, True]


def test_copy_finding_has_location_impact_and_chart(copied_periods):
    (finding,) = (finding for finding in copied_periods[1].record["findings"] if finding["code"] == "masses_repeated")
    assert finding["file"] == "exports/biomass.csv"
    assert finding["line"] == 42
    assert "exports/biomass.csv line 7 (2021-01-06)" in finding["message"]
    assert finding["tonnes_at_stake"] == approx(generate_masses()[5:15].sum() * REDUCTION_PER_T)
    assert finding["chart"]["doubted"] == [["2021-02-10", "2021-02-19"]]


def test_daily_totals_among_shift_rows_are_excluded(tmp_path):
    shifts = generate_masses(120).reshape(60, 2)
    rows = [(day, round(t, 2)) for day, pair in zip(DAYS, shifts, strict=True) for t in (*pair, pair.sum())]
    project = create_plant_with_masses(tmp_path, rows)
    assert compute_impact(project, "total_among_rows") == approx(shifts.sum() * REDUCTION_PER_T)


def test_overlapping_files_exclude_the_file_with_more_tonnes(tmp_path):
    project = create_biomass_plant(tmp_path)
    project.files["biomass.csv"] = join_lines("date,mass_t", "2021-03-01,70", "2021-03-02,81", "2021-03-03,64")
    project.files["biomass_b.csv"] = join_lines("date,mass_t", "2021-03-01,100", "2021-03-03,100")
    replacement = detect_anomalies(project)["files_overlap"].replacement
    assert replacement == (ExcludeRows("biomass", "exports/biomass.csv", (2, 3, 4)),)


def test_stuck_scale_is_detected_from_gross_mass(tmp_path):
    gross_t, tare_t, project = generate_masses(), generate_masses(120)[60:] / 8, create_biomass_plant(tmp_path)
    gross_t[20:30] = 103.47
    rows = (f"{day},{gross},{tare:.2f}" for day, gross, tare in zip(DAYS, gross_t, tare_t, strict=True))
    project.files["biomass.csv"] = join_lines("date,gross_t,tare_t", *rows)
    replacement = detect_anomalies(project)["value_held"].replacement
    assert replacement == (ExcludeRows("biomass", "exports/biomass.csv", tuple(range(22, 32))),)


def create_plant_with_daily_values(tmp_path, file, header, values):
    """Return a plant of 60 days, in which only `file` can have an anomaly. `{}` in a value is the day's number."""
    plant = Plant(tmp_path, days=DAYS).unlogged()
    plant.files["electricity.csv"] = join_lines("start,end,consumed_kwh", f"{DAYS[0]},{DAYS[-1]},60000")
    rows = (f"{day},{row.format(n)}" for n, day in enumerate(DAYS, 1) for row in values[n - 1].split("|"))
    plant.files[file] = join_lines(header, *rows)
    return plant


@pytest.mark.parametrize("copy_count", [1, 2], ids=["one sample a batch", "restated beside each load"])
def test_constant_moisture_takes_90th_percentile_of_other_values(tmp_path, copy_count):
    moisture_pct = np.random.default_rng(3).uniform(26, 38, 60).round(1)
    moisture_pct[:6], moisture_pct[40:] = [39, 39.1, 40, 39.2, 39.3, 39.4], 25
    values = ["|".join([f"B{{0}},{value}"] * copy_count) for value in moisture_pct]
    plant = create_plant_with_daily_values(tmp_path, "moisture.csv", "date,batch_id,moisture_dry_basis_pct", values)
    # The 90th percentile of 40 values is the fifth highest, 39.1. Twenty loads of 260 t lose dry mass.
    assert compute_impact(plant, "value_held") == approx(20 * (260 / 1.25 - 260 / 1.391) * REDUCTION_PER_DRY_T)


def test_constant_moisture_throughout_forfeits_the_period(tmp_path):
    plant = create_plant_with_daily_values(tmp_path, "moisture.csv", "date,moisture_dry_basis_pct", ["30"] * 60)
    assert not can_exclude(detect_anomalies(plant)["value_held"].replacement)
    assert compute_impact(plant, "value_held") == approx(calculate_figures(plant).reduction_tco2e)


def test_constant_electricity_takes_90th_percentile_of_other_days(tmp_path):
    consumed_kwh = np.random.default_rng(3).uniform(1000, 1400, 60).round(1)
    consumed_kwh[:6], consumed_kwh[40:] = [1490, 1500, 1530, 1510, 1570, 1520], 900
    plant = create_plant_with_daily_values(tmp_path, "electricity.csv", "date,consumed_kwh", consumed_kwh.astype(str))
    assert compute_impact(plant, "value_held") == approx(20 * (1.5 - 0.9) * 0.5)


def test_fuel_counter_is_replaced_by_its_increments(tmp_path):
    daily_t = np.random.default_rng(3).uniform(0.4, 0.6, 60).round(3)
    values = [f"diesel,{total:.3f},t" for total in daily_t.cumsum()]
    plant = create_plant_with_daily_values(tmp_path, "fuel.csv", "date,fuel,quantity,unit", values)
    excess_t = daily_t.cumsum().sum() - daily_t.sum()
    assert compute_impact(plant, "counter_as_rate") == approx(-excess_t * 43.3 * 74.8 / 1000)


def test_constant_negligible_electricity_is_not_reviewed(tmp_path):
    assert "value_held" not in validate_year(Plant(tmp_path, days=DAYS[:12]).unlogged()).codes("review")


def build_readings(temperatures, flows=None, minute=0, flare=None):
    """Return two days of five-minute readings."""
    random = np.random.default_rng(minute)
    if flows is None:
        flows = random.uniform(900, 1100, 576).round(1)
    timestamps = (dt.datetime(2021, 3, 1) + dt.timedelta(minutes=minute + 5 * n) for n in range(576))
    rows = zip(timestamps, temperatures, flows, random.uniform(4.5, 5.5, 576).round(2), strict=True)
    return [",".join(str(cell) for cell in (*row, flare) if cell is not None) for row in rows]


def generate_temperatures(seed=0):
    return np.random.default_rng(seed + 10).normal(850, 30, 576).round(1)


@pytest.mark.parametrize(
    ("code", "values"),
    [
        ("values_at_the_top", generate_temperatures(5)[:144] / 15 + 1043),
        ("values_on_a_line", np.linspace(800, 900, 144)),
        ("sensor_flatline", np.full(144, 1100)),
    ],
)
def test_suspect_quarter_of_flame_readings_counts_as_off(plant, code, values):
    temperatures = generate_temperatures()
    temperatures[300:444] = values.round(1)
    plant.set({"gas.method": "time"}).files["flare.csv"] = join_lines(LOG_HEADER, *build_readings(temperatures))
    (anomaly,) = detect_anomalies(plant).values()
    assert anomaly.code == code
    assert anomaly.line == 302
    assert anomaly.chart["doubted"] == [["2021-03-02", "2021-03-02"]]
    # A quarter of 2 t of methane, at a GWP of 21, is no longer 90% destroyed.
    assert compute_impact(plant, code) == approx(9.45)


@pytest.mark.parametrize(
    ("rows", "noise_c"), [(slice(300, 444), 8), (slice(1, None, 4), 2)], ids=["burnt out", "loose"]
)
def test_thermocouple_burnout_values_count_as_off_without_an_anomaly(plant, rows, noise_c):
    temperatures = generate_temperatures()
    temperatures[rows] = np.random.default_rng(2).normal(1370, noise_c, 144).round(1)
    plant.set({"gas.method": "time"}).files["flare.csv"] = join_lines(LOG_HEADER, *build_readings(temperatures))
    assert calculate_figures(plant).on_fraction == approx(0.75)
    assert detect_anomalies(plant) == {}


@pytest.fixture
def clipped_plant(plant):
    flows = np.random.default_rng(1).uniform(700, 1200, 576).round(1).clip(0, 1000)
    plant.files["flare.csv"] = join_lines(LOG_HEADER, *build_readings(generate_temperatures(), flows))
    return plant


def test_clipped_flow_is_reviewed(clipped_plant):
    assert list_review_codes(validate_year(clipped_plant)) == ["values_at_the_top"]


def test_clipped_flow_has_no_impact_under_time_method(clipped_plant):
    assert compute_impact(clipped_plant.set({"gas.method": "time"}), "values_at_the_top") == 0


@pytest.mark.parametrize(("rated_kg_h", "signals"), [(100, ("flow_nm3_h",)), (None, ())])
def test_clipped_flow_without_rated_capacity_is_a_gap_of_all_signals(clipped_plant, rated_kg_h, signals):
    (change,) = detect_anomalies(clipped_plant.set({"gas.max_methane_kg_h": rated_kg_h}))[
        "values_at_the_top"
    ].replacement
    assert isinstance(change, LogGap)
    assert change.signals == signals


def test_flow_constant_at_its_maximum_without_rated_capacity_is_a_gap_of_all_signals(plant):
    flows = np.random.default_rng(1).uniform(700, 999, 576).round(1)
    flows[300:444] = 1000
    plant.files["flare.csv"] = join_lines(LOG_HEADER, *build_readings(generate_temperatures(), flows))
    (change,) = detect_anomalies(plant.set({"gas.max_methane_kg_h": None}))["sensor_flatline"].replacement
    assert change.signals == ()


@pytest.mark.parametrize(
    ("temperatures", "codes"),
    [
        (generate_temperatures(), ["day_repeated"]),
        (generate_temperatures() + 25, ["day_repeated"]),
        (generate_temperatures() + generate_temperatures(1) / 5 - 170, []),
    ],
    ids=["equal", "with an offset", "correlated"],
)
def test_second_flare_may_correlate_but_not_duplicate_first(plant, temperatures, codes):
    first = build_readings(generate_temperatures(), flare="A")
    second = build_readings(temperatures.round(1), generate_temperatures(7), flare="B")
    plant.files["flare.csv"] = join_lines(f"{LOG_HEADER},flare_id", *first, *second)
    assert list(detect_anomalies(plant)) == codes


FIRST_LOG, SECOND_LOG = build_readings(generate_temperatures()), build_readings(generate_temperatures(1), minute=2)


def test_two_logs_of_one_flare_are_reviewed(plant):
    plant.files["flare.csv"] = join_lines(LOG_HEADER, *FIRST_LOG)
    plant.files["flare_b.csv"] = join_lines(LOG_HEADER, *SECOND_LOG)
    year = validate_year(plant)
    assert list_review_codes(year) == ["logs_overlap"]
    assert "exports/flare.csv line 2 and exports/flare_b.csv line 2" in year.message("logs_overlap")


@pytest.mark.parametrize("order", [list, sorted], ids=["one below the other", "sorted by time"])
def test_two_logs_in_one_file_count_as_off(plant, order):
    plant.set({"gas.method": "time"}).files["flare.csv"] = join_lines(LOG_HEADER, *order(FIRST_LOG + SECOND_LOG))
    assert list(detect_anomalies(plant)) == ["logs_overlap"]
    assert compute_impact(plant, "logs_overlap") == approx(42 * 0.9 * calculate_figures(plant).on_fraction)


def test_second_log_that_fills_gaps_is_no_overlap(plant):
    plant.files["flare.csv"] = join_lines(LOG_HEADER, *(row for n, row in enumerate(FIRST_LOG) if n % 9))
    plant.files["flare_b.csv"] = join_lines(LOG_HEADER, *FIRST_LOG[::9])
    assert detect_anomalies(plant) == {}


def test_flame_signal_shared_with_other_project_is_detected(tmp_path):
    for name, header in (("north", LOG_HEADER), ("south", LOG_HEADER.upper())):
        plant = Plant(tmp_path, name)
        plant.files["flare.csv"] = join_lines(header, *FIRST_LOG)
        if name == "south":
            # Equal files would be reported as such.
            plant.files = {file: f"{text}\n" for file, text in plant.files.items()}
        plant.write()
    assert "flare, also in north" in plant.year().message("masses_shared")
