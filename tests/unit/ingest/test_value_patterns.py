"""Unmapped columns that matter by their values, under headers that mean nothing. All rows are synthetic."""

import datetime as dt

import numpy as np
import pytest

from kilnledger.validation.replacements import list_lines
from support.plant import join_lines
from support.reading import IngestedFiles

ROW_COUNT = 60
INDEXES = np.arange(ROW_COUNT)
RANDOM = np.random.default_rng(1)
MASSES_T = RANDOM.normal(25, 0.8, ROW_COUNT).round(2)
DEDUCTIONS_T = RANDOM.uniform(0.3, 2, ROW_COUNT).round(2)
DAYS = [dt.date(2021, 3, 1) + dt.timedelta(days=int(index)) for index in INDEXES]
TIMESTAMPS = [dt.datetime(2021, 3, 1) + dt.timedelta(minutes=5 * int(index)) for index in INDEXES]
IS_FLAGGED = (INDEXES >= 20) & (INDEXES < 26)
IS_LATER = INDEXES >= 30


def detect_anomalies(directory, dataset, columns):
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    read = IngestedFiles(directory, {f"{dataset}.csv": join_lines(",".join(columns), *rows)})
    assert read.problems == {}
    return read.ingester.list_unmapped_anomalies()


def detect_in_weighings(directory, columns):
    return detect_anomalies(directory, "biomass", {"date": DAYS, "mass_t": MASSES_T} | columns)


def detect_in_log(directory, columns):
    return detect_anomalies(directory, "flare", {"timestamp": TIMESTAMPS, "temperature_c": 800 + INDEXES % 7} | columns)


@pytest.mark.parametrize(
    "columns",
    [
        {"Abzug": DEDUCTIONS_T, "Anerkannt": (MASSES_T - DEDUCTIONS_T).round(2)},
        {"Abzug %": (100 * DEDUCTIONS_T / MASSES_T).round(2), "Anerkannt": (MASSES_T - DEDUCTIONS_T).round(2)},
        {"Anerkannt (t)": (MASSES_T - DEDUCTIONS_T).round(2)},
        {"Deduction (t)": DEDUCTIONS_T},
        {"Foreign matter (%)": (100 * DEDUCTIONS_T / MASSES_T).round(6)},
    ],
)
def test_column_equal_to_mass_less_deduction_replaces_mass(tmp_path, columns):
    (anomaly,) = detect_in_weighings(tmp_path, columns)
    assert anomaly.replacement[0].values == pytest.approx(MASSES_T - DEDUCTIONS_T)


def test_column_equal_to_dry_mass_less_container_raises_moisture(tmp_path):
    dry_g = (40 * MASSES_T).round()
    columns = {"date": DAYS, "wet_mass_g": 1.2 * dry_g + 60, "dry_mass_g": dry_g + 60 * 1.0}
    columns |= {"Schale": [60] * ROW_COUNT, "Probe": dry_g}
    (anomaly,) = detect_anomalies(tmp_path, "moisture", columns)
    assert anomaly.replacement[0].values == pytest.approx([20] * ROW_COUNT)


@pytest.mark.parametrize(
    "cells",
    [
        np.where(IS_FLAGGED, "AUF", "ZU"),
        IS_FLAGGED.astype(int),
        np.where(IS_FLAGGED, 40 + INDEXES, 0),
        np.where(IS_FLAGGED, 0, 40 + INDEXES / 10),
        np.where(IS_FLAGGED, INDEXES / 100, 40 + INDEXES / 10),
    ],
)
def test_rare_state_while_flare_is_on_opens_gap(tmp_path, cells):
    (anomaly,) = detect_in_log(tmp_path, {"XV 204": cells})
    ((start_us, end_us),) = anomaly.replacement[0].intervals
    assert anomaly.code == "column_state_rare"
    assert end_us - start_us == 30 * 60_000_000


def test_rare_state_while_flare_is_off_is_not_anomaly(tmp_path):
    columns = {"temperature_c": np.where(IS_FLAGGED, 90, 800), "XV 204": IS_FLAGGED.astype(int)}
    assert detect_in_log(tmp_path, columns) == []


@pytest.mark.parametrize(
    "columns",
    [
        {"Hour": INDEXES % 24},
        {"Ambient (C)": np.where(IS_FLAGGED, 0, 3)},
        {"Rain (mm)": np.where(IS_FLAGGED, 2.5, 0)},
        {"Shift": np.where(IS_FLAGGED, "B", "A")},
        {"Build": np.where(INDEXES > 50, "v2b", "v1a")},
        {"PT 9": np.where(IS_FLAGGED, 102, 101)},
    ],
)
def test_incidental_log_column_is_not_anomaly(tmp_path, columns):
    assert detect_in_log(tmp_path, columns) == []


@pytest.mark.parametrize("cells", [np.where(IS_FLAGGED, 0, 80 + INDEXES % 5), np.where(IS_FLAGGED, 7, 1)])
def test_zero_or_rare_code_on_weighings_excludes_them(tmp_path, cells):
    (anomaly,) = detect_in_weighings(tmp_path, {"Dampf": cells})
    assert list_lines(anomaly.replacement) == list(range(22, 28))


@pytest.mark.parametrize(("factor", "first_line"), [(1.2, 32), (0.8, 2)])
def test_mass_that_steps_with_category_scales_higher_side(tmp_path, factor, first_line):
    masses_t = (MASSES_T * np.where(IS_LATER, factor, 1)).round(2)
    (anomaly,) = detect_in_weighings(tmp_path, {"mass_t": masses_t, "Bereich": np.where(IS_LATER, "R2", "R1")})
    assert list_lines(anomaly.replacement) == list(range(first_line, first_line + 30))
    assert np.mean(anomaly.replacement[0].values) == pytest.approx(25 * min(factor, 1), rel=0.03)


@pytest.mark.parametrize(
    "columns",
    [
        {"Bereich": np.where(IS_LATER, "R2", "R1")},
        {"mass_t": (MASSES_T * np.where(IS_LATER, 1.3, 1)).round(2), "Supplier": np.where(IS_LATER, "Bo", "Al")},
        {"Dry mass (t)": (MASSES_T - DEDUCTIONS_T).round(2), "Water (t)": DEDUCTIONS_T},
        {"Supplier net (t)": (MASSES_T + DEDUCTIONS_T - 1).round(2)},
        {"Driver": np.where(IS_FLAGGED, "Bo", "Al")},
        {"Price": np.where(IS_FLAGGED, 0, 40)},
        {"Covered": np.where(IS_FLAGGED, "No", "Yes")},
        {"Price": [40] * ROW_COUNT, "Amount": (40 * MASSES_T).round(2)},
        {"Moisture deduction (t)": DEDUCTIONS_T},
    ],
)
def test_incidental_weighing_column_is_not_anomaly(tmp_path, columns):
    assert detect_in_weighings(tmp_path, columns) == []


def test_mass_above_cost_over_price_is_replaced(tmp_path):
    columns = {"mass_t": MASSES_T + 10 * IS_FLAGGED, "Price": [40] * ROW_COUNT, "Amount": (40 * MASSES_T).round(2)}
    (anomaly,) = detect_in_weighings(tmp_path, columns)
    assert anomaly.replacement[0].values == pytest.approx(MASSES_T[IS_FLAGGED])


@pytest.mark.parametrize(("factor", "expected_row_count"), [(1.12, 30), (1, 0), (3, 0)])
def test_scale_that_reads_higher_on_the_same_days_is_scaled(tmp_path, factor, expected_row_count):
    is_second = INDEXES % 2 == 1
    columns = {"date": [DAYS[index // 2] for index in INDEXES], "Platform": np.where(is_second, "B", "A")}
    anomalies = detect_in_weighings(tmp_path, columns | {"mass_t": MASSES_T * np.where(is_second, factor, 1)})
    assert sum(len(list_lines(anomaly.replacement)) for anomaly in anomalies) == expected_row_count


@pytest.mark.parametrize(("added_t", "expected_masses_t"), [(2, MASSES_T[31::2]), (0, [])])
def test_vehicle_with_lighter_tare_and_heavier_load_is_deducted(tmp_path, added_t, expected_masses_t):
    is_light = IS_LATER & (INDEXES % 2 == 1)
    columns = {"Vehicle": np.where(INDEXES % 2, "AB-1", "AB-2"), "Tare (t)": 14 - 2 * is_light}
    anomalies = detect_in_weighings(tmp_path, columns | {"mass_t": MASSES_T + added_t * is_light})
    masses_t = [value for anomaly in anomalies for value in anomaly.replacement[0].values]
    assert masses_t == pytest.approx(list(expected_masses_t))


@pytest.mark.parametrize(
    "columns", [{"Unloaded at": ("Poultry farm", "Bunker")}, {"Remarks": ("sent back to mill", "")}]
)
def test_weighing_that_went_elsewhere_is_marked(tmp_path, columns):
    anomalies = detect_in_weighings(tmp_path, {name: np.where(IS_FLAGGED, *cells) for name, cells in columns.items()})
    assert list(range(22, 28)) in [list_lines(anomaly.replacement) for anomaly in anomalies]


def test_oven_number_is_no_second_dry_mass(tmp_path):
    columns = {"date": DAYS, "wet_mass_g": 50 * MASSES_T, "dry_mass_g": 40 * MASSES_T, "Oven": 1 + INDEXES % 2}
    assert detect_anomalies(tmp_path, "moisture", columns) == []


def test_current_transformer_ratio_multiplies_consumption(tmp_path):
    columns = {"date": DAYS, "consumed_kwh": MASSES_T, "CT": [40] * ROW_COUNT}
    (anomaly,) = detect_anomalies(tmp_path, "electricity", columns)
    assert anomaly.replacement[0].values == pytest.approx(40 * MASSES_T)


def test_weighing_with_empty_unmapped_tare_has_the_reference_tare_deducted(tmp_path):
    columns = {"mass_t": MASSES_T + 14 * IS_FLAGGED, "Truck tare weight (t)": np.where(IS_FLAGGED, "", "14")}
    (anomaly,) = detect_in_weighings(tmp_path, columns)
    assert anomaly.replacement[0].values == pytest.approx(MASSES_T[IS_FLAGGED])


def test_biomass_above_the_mass_burnt_is_replaced(tmp_path):
    (anomaly,) = detect_in_weighings(tmp_path, {"Fired (t)": (MASSES_T - 3 * IS_FLAGGED + 3 * IS_LATER).round(2)})
    assert anomaly.replacement[0].values == pytest.approx(MASSES_T[IS_FLAGGED] - 3)


@pytest.mark.parametrize(("subtracted", "anomaly_count"), [(DEDUCTIONS_T, 1), (np.cumsum(MASSES_T).round(2), 0)])
def test_consumption_that_is_a_difference_is_anomaly_unless_of_a_register(tmp_path, subtracted, anomaly_count):
    columns = {"date": DAYS, "consumed_kwh": MASSES_T, "Bezug": (MASSES_T + subtracted).round(2), "Abgabe": subtracted}
    assert len(detect_anomalies(tmp_path, "electricity", columns)) == anomaly_count


@pytest.mark.parametrize(("skipped_count", "expected_litres"), [(2, [150]), (0, [])])
def test_numbers_missing_from_unmapped_fuel_counter_add_fuel(tmp_path, skipped_count, expected_litres):
    columns = {"date": DAYS, "fuel": ["diesel"] * ROW_COUNT, "quantity": [50] * ROW_COUNT, "unit": ["l"] * ROW_COUNT}
    anomalies = detect_anomalies(tmp_path, "fuel", columns | {"Requisition": 400 + INDEXES + skipped_count * IS_LATER})
    assert [value for anomaly in anomalies for value in anomaly.replacement[0].values] == expected_litres


def test_total_of_import_and_solar_power_is_not_added(tmp_path):
    columns = {"date": DAYS, "consumed_kwh": MASSES_T, "Solar kWh": DEDUCTIONS_T}
    assert detect_anomalies(tmp_path, "electricity", columns | {"Site kWh": (MASSES_T + DEDUCTIONS_T).round(2)}) == []


def test_biomass_unloaded_at_the_boiler_is_at_the_plant(tmp_path):
    anomalies = detect_in_weighings(tmp_path, {"Unloaded at": np.where(IS_FLAGGED, "Boiler hopper", "Shed 1")})
    assert {anomaly.context["site"] for anomaly in anomalies} <= {""}


def test_error_as_found_is_read_from_calibration_log(tmp_path):
    header = "dataset,column,due,done,max_error_pct,As found error (%)"
    read = IngestedFiles(tmp_path, {"calibrations.csv": join_lines(header, "biomass,mass_t,2021-03-01,2021-03-01,1,4")})
    assert read.rows("calibrations", "found_error_pct") == [(4,)]
