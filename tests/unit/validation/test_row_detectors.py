"""Outliers, sequences and cross-checks in synthetic rows. Row 0 is line 2, and a day has four rows."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from pytest import approx

from kilnledger.pipelines.validate.time_series import row_checks
from kilnledger.validation.anomalies.time_series import cross_checks, row_outliers, row_sequences, tares
from kilnledger.validation.anomalies.time_series.analyser_dropouts import (
    MINUTE_US,
    GasSamples,
    detect_analyser_dropouts,
)
from kilnledger.validation.anomalies.time_series.row_outliers import WeighedRows
from kilnledger.validation.replacements import LogGap
from support.daily_series import FIRST_DAY, WOOD, add_noise, build_rows, build_timeline, mark_days

ROW = np.arange(1460)
LOADS = add_noise(np.full(1460, 25.0)).round(2)
TIMELINE = build_timeline()


def list_changed_rows(*detections):
    return sorted(line - 2 for detection in detections for change in detection.replacement for line in change.lines)


def build_biomass(**columns):
    return WeighedRows("biomass", build_rows(**columns), np.ones(365))


@pytest.mark.parametrize(
    ("heavy_t", "is_heavy"),
    [(12, (ROW % 20 == 0) & (ROW < 200)), (120, ROW % 146 == 0)],
    ids=["trucks in one season", "totals all year"],
)
def test_heavy_rows_among_cart_loads_are_excluded(heavy_t, is_heavy):
    metric = row_outliers.measure_heavy_rows(build_biomass(mass_t=np.where(is_heavy, heavy_t, 1.0)), TIMELINE)
    assert list_changed_rows(metric) == ROW[is_heavy].tolist()


def test_heavy_rows_recurring_all_year_are_accepted():
    assert row_outliers.measure_heavy_rows(build_biomass(mass_t=np.where(ROW % 20, 1.0, 12)), TIMELINE).value == 1


def test_heavy_rows_with_heavier_tare_are_accepted():
    is_truck = (ROW % 20 == 0) & (ROW < 200)
    biomass = build_biomass(mass_t=np.where(is_truck, 12, 1.0), tare_t=np.where(is_truck, 7, 0.4))
    assert row_outliers.measure_heavy_rows(biomass, TIMELINE).value == 1


def test_mass_with_vehicle_included_is_outlier():
    anomalies = row_outliers.detect_mass_outliers(build_biomass(mass_t=LOADS + 18 * np.isin(ROW, [7, 900])), TIMELINE)
    assert list_changed_rows(*anomalies) == [7, 900]


@pytest.mark.parametrize(
    "masses",
    [np.random.default_rng(0).lognormal(2, 0.3, 1460), LOADS * np.where((ROW > 700) & (ROW % 6 == 0), 1.8, 1)],
    ids=["a skewed distribution", "a new supplier's larger trucks"],
)
def test_mass_of_valid_distribution_is_no_outlier(masses):
    assert list(row_outliers.detect_mass_outliers(build_biomass(mass_t=masses), TIMELINE)) == []


def test_mass_that_covers_a_missing_day_is_no_outlier():
    rows = build_rows(1, mass_t=LOADS[:365] * np.where(ROW[:365] == 100, 2, 1)).remove(source_line=101)
    assert list(row_outliers.detect_mass_outliers(WeighedRows("biomass", rows, np.ones(365)), TIMELINE)) == []


@pytest.mark.parametrize("factor", [0.001, 1000])
def test_unit_error_in_either_direction_is_marked(factor):
    rows = build_rows(kg=LOADS * np.where(ROW == 5, factor, 1))
    assert ROW[row_outliers.find_unit_errors(rows, "kg", "kg").is_marked].tolist() == [5]


def test_unit_error_ratio_recurring_all_year_is_not_marked():
    rows = build_rows(kg=LOADS * np.where(ROW % 50, 1, 200))
    assert not row_outliers.find_unit_errors(rows, "kg", "kg").is_marked.any()


@pytest.mark.parametrize(("max_total", "is_expected"), [(1e6, ROW < 1000), (1e3, ROW >= 1000)])
def test_unit_error_in_most_rows_is_the_lower_side_if_the_higher_is_plausible(max_total, is_expected):
    rows = build_rows(kg=LOADS * np.where(ROW < 1000, 0.001, 1))
    assert (row_outliers.find_unit_errors(rows, "kg", "kg", max_total).is_marked == is_expected).all()


@pytest.mark.parametrize("step", [2, 5, 100])
def test_gas_samples_of_air_are_raised_to_the_others(step):
    samples = build_rows(ch4_pct=np.where(ROW % step, 5.0, 0.1))
    (anomaly,) = row_outliers.detect_low_samples(row_outliers.METHANE_CONTENT, samples, TIMELINE)
    assert anomaly.replacement[0].values == (5.0,) * int((ROW % step == 0).sum())


@pytest.mark.parametrize(("is_dry", "expected_rows"), [(ROW == 40, [40]), (ROW % 5 == 0, [])], ids=["one", "recurring"])
def test_low_moisture_is_outlier_unless_it_recurs(is_dry, expected_rows):
    samples = build_rows(moisture_ratio=add_noise(np.where(is_dry, 0.15, 0.4), spread=0.05))
    assert (
        list_changed_rows(*row_outliers.detect_low_samples(row_outliers.MOISTURE, samples, TIMELINE)) == expected_rows
    )


def test_trips_with_zero_distance_take_the_others_distance():
    trips = build_rows(distance_km=np.where(ROW % 10, 40.0, 0)).with_columns(cargo=pl.lit("charcoal"))
    (anomaly,) = row_outliers.detect_zero_distance_trips(trips, TIMELINE)
    assert anomaly.replacement[0].values == (40.0,) * 146


@pytest.mark.parametrize(
    ("tare_t", "load_t", "has_truck_ids", "expected_loads"),
    [(12, 28, True, [26] * 100), (0, 40, False, [26] * 100), (6, 11, False, []), (12, 26, True, [])],
    ids=["a stored tare falls", "not weighed out", "a small truck", "a lighter truck with the same load"],
)
def test_light_tare_with_heavier_load_is_deducted(tare_t, load_t, has_truck_ids, expected_loads):
    is_changed = (ROW % 4 == 0) & (ROW >= 1060)
    trips = build_rows(tare_t=np.where(is_changed, tare_t, 14.0), mass_t=np.where(is_changed, load_t, 26.0))
    if has_truck_ids:
        trips = trips.with_columns(truck_id=pl.Series(ROW % 4).cast(pl.String))
    replacement = tares.deduct_missing_tares("trucks", tares.find_light_tares(trips, trips.clear()))
    assert [load for change in replacement for load in change.values] == expected_loads


def test_tare_lighter_than_in_previous_period_is_marked():
    rows, earlier_rows = (build_rows(tare_t=[t] * 8, mass_t=[40 - t] * 8, truck_id=["K1"] * 8) for t in (12.0, 14.0))
    anomaly = tares.find_light_tares(rows, earlier_rows).to_anomaly("tare_low", (), TIMELINE)
    assert anomaly.detail == "rows.csv line 2 has 12 t, where the reference tare is 14 t (8 such rows)"


def build_dated_rows(day_numbers, **columns):
    return build_rows(date=[FIRST_DAY + dt.timedelta(int(day)) for day in day_numbers], **columns)


@pytest.mark.parametrize(
    ("day_numbers", "expected_lines"),
    [
        ([*range(50), 300, *range(50, 100)], [52]),
        ([*range(100), 20, 21], [102, 103]),
        ([*range(100, 50, -1), 300, *range(50, 0, -1)], [52]),
        ([*range(100), 96], []),
        ([*range(100), *range(100)], []),
    ],
    ids=["a mistyped month", "rows appended", "newest first", "entered three days late", "sorted by supplier"],
)
def test_rows_far_out_of_date_order_are_misplaced(day_numbers, expected_lines):
    assert row_sequences.find_misplaced_rows(build_dated_rows(day_numbers))["source_line"].to_list() == expected_lines


@pytest.mark.parametrize(("ticket", "misplaced_count"), [("T41", 0), ("T900", 1)])
def test_late_row_is_accepted_if_its_ticket_confirms_its_date(ticket, misplaced_count):
    rows = build_dated_rows([*range(100), 20], ticket=[*(f"T{2 * day}" for day in range(100)), ticket])
    assert row_sequences.find_misplaced_rows(rows).height == misplaced_count


def count_missing_tickets(numbers, other_numbers=(), skipped_line=None):
    rows = build_rows(ticket=[f"FV-{number}" for number in numbers])
    other_tickets = pl.DataFrame({"ticket": [f"FV{number}" for number in other_numbers]}, {"ticket": pl.String})
    return row_sequences.find_missing_tickets(rows.remove(source_line=skipped_line or 0), other_tickets)[
        "missing_count"
    ].sum()


def test_counter_with_skipped_numbers_counts_them():
    assert count_missing_tickets([*range(30), *range(33, 60), *range(61, 90)]) == 4


def test_counter_shared_with_another_dataset_has_no_missing_numbers():
    assert count_missing_tickets([*range(30), *range(33, 60)], other_numbers=[31]) == 0


def test_counter_number_on_filtered_line_is_not_missing():
    assert count_missing_tickets(range(60), skipped_line=20) == 0


@pytest.mark.parametrize(
    "numbers",
    [[*range(50), *range(1000, 1050)], [*range(50), *range(50)], range(0, 700, 7)],
    ids=["a new book", "a restart", "a supplier's invoices"],
)
def test_counter_with_valid_jump_has_no_missing_numbers(numbers):
    assert count_missing_tickets(numbers) == 0


def compare_with_trips(masses, trips):
    weighings = build_rows(mass_t=masses, ticket_key=ROW.astype(str))
    anomalies = cross_checks.compare_weighings_with_trips(cross_checks.match_trips(weighings, trips), trips, TIMELINE)
    return {anomaly.code: anomaly for anomaly in anomalies}


TRIPS = build_rows(mass_t=LOADS, ticket_key=ROW.astype(str))


def test_weighing_heavier_than_its_trip_takes_the_trips_load():
    anomaly = compare_with_trips(LOADS * np.where(ROW == 9, 1.1, 1), TRIPS)["weighing_exceeds_trip"]
    assert anomaly.replacement[0].values == (LOADS[9],)


def test_weighing_without_trip_is_excluded():
    assert list_changed_rows(compare_with_trips(LOADS, TRIPS.remove(source_line=11))["weighing_without_trip"]) == [9]


def test_weighing_with_mistyped_trip_ticket_is_accepted():
    assert compare_with_trips(LOADS, TRIPS.with_columns(pl.col("ticket_key").replace("9", "X"))) == {}


@pytest.mark.parametrize("masses", [add_noise(LOADS, 1, 0.025), LOADS[::-1]], ids=["two scales", "two counters"])
def test_weighings_that_differ_at_random_from_trips_are_accepted(masses):
    assert compare_with_trips(masses, TRIPS) == {}


@pytest.mark.parametrize(("fuel_kg", "expected_kg"), [(0.0, 4000), (50.0, 0)])
def test_generation_adds_diesel_only_if_no_fuel_is_recorded(fuel_kg, expected_kg):
    meter_days = build_rows(1, generated_kwh=[1000.0] * 10, consumed_kwh=[5.0] * 10)
    anomalies = cross_checks.detect_generation_without_fuel(meter_days, build_rows(1, mass_t=[fuel_kg / 1000]))
    assert sum(row["quantity"] for anomaly in anomalies for row in anomaly.replacement[0].rows) == approx(expected_kg)


@pytest.mark.parametrize(
    ("first_day", "last_day", "kg_per_kwh", "anomaly_count"),
    [(20, 30, 0, 1), (20, 30, 0.25, 0), (45, 60, 0, 0)],
    ids=["an outage without fuel", "an outage with fuel", "a new solar array"],
)
def test_standby_generation_needs_fuel_above_the_daily_use(first_day, last_day, kg_per_kwh, anomaly_count):
    generated_kwh = 1000.0 * np.isin(np.arange(60), range(first_day, last_day))
    meter_days = build_rows(1, generated_kwh=generated_kwh, consumed_kwh=1000 - generated_kwh)
    burns = build_rows(1, mass_t=(60 + kg_per_kwh * generated_kwh) / 1000)
    assert len(list(cross_checks.detect_generation_without_fuel(meter_days, burns))) == anomaly_count


UNKNOWN = np.full(365, np.nan)


@pytest.mark.parametrize(
    ("flare_hours", "charcoal_t", "stop_day", "expected_day_count"),
    [
        (24.0 * ~mark_days(10, 11), WOOD, 11, 1),
        (UNKNOWN, WOOD * ~mark_days(10, 16), 16, 6),
        (UNKNOWN, WOOD * ~mark_days(10, 12), 12, 0),
        (np.full(365, 24.0), WOOD * ~mark_days(10, 16), 16, 0),
    ],
    ids=["a cold flare", "no charcoal for six days", "no charcoal for two days", "a hot flare"],
)
def test_charges_without_electricity_are_excluded_if_another_record_agrees(
    flare_hours, charcoal_t, stop_day, expected_day_count
):
    signals = {"electricity": np.where(mark_days(10, stop_day), 50.0, 1000), "the flare": flare_hours}
    anomalies = cross_checks.detect_production_in_shutdown(build_rows(mass_t=LOADS), signals, charcoal_t, TIMELINE)
    assert len(list_changed_rows(*anomalies)) == 4 * expected_day_count


SLOT = np.arange(576)
DROP = (SLOT >= 100) & (SLOT < 136)


def detect_dropouts(ch4_pct, flow=500.0, temperature_c=850.0):
    signals = (add_noise(np.broadcast_to(values, 576), spread=0.02) for values in (ch4_pct, flow, temperature_c))
    return list(detect_analyser_dropouts(GasSamples("F1", SLOT * 5 * MINUTE_US, 5 * MINUTE_US, *signals), 500))


def test_analyser_drawing_air_becomes_unreadable():
    (anomaly,) = detect_dropouts(np.where(DROP, 0.3, 5))
    assert anomaly.replacement == (LogGap("F1", ((500 * MINUTE_US, 680 * MINUTE_US),), ("ch4_pct",)),)


@pytest.mark.parametrize(
    "signals",
    [
        {"ch4_pct": np.where(SLOT % 288 < 4, 0, 5)},
        {"ch4_pct": 5 + 4 * np.sin(SLOT / 50)},
        {"ch4_pct": np.where(DROP, 2, 5), "flow": np.where(DROP, 1250, 500)},
        {"ch4_pct": np.where(DROP, 1, 5), "temperature_c": np.where(DROP, 600, 850)},
    ],
    ids=["a zero check", "a kiln's cycle", "diluted gas", "lean gas that cools the flame"],
)
def test_analyser_with_valid_low_readings_has_no_dropout(signals):
    assert detect_dropouts(**signals) == []


def test_empty_tare_with_heavier_load_is_deducted():
    is_gross = ROW % 100 == 50
    biomass = build_rows(mass_t=LOADS + 14 * is_gross, tare_t=[None if flag else 14.0 for flag in is_gross])
    detections = row_checks.check_biomass_rows(biomass, 2021, TIMELINE)
    (anomaly,) = [detection for detection in detections if getattr(detection, "code", None) == "tare_low"]
    assert anomaly.replacement[0].values == approx(LOADS[is_gross].tolist())
