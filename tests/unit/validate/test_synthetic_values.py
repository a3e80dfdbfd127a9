"""The synthetic value searches on plain series: valid series have no match, and each injected error has one."""

import math

import numpy as np
import pytest
from pytest import approx

from kilnledger.validation.anomalies.synthetic_values import significance, substitution
from kilnledger.validation.anomalies.synthetic_values.dated_values import DatedValues
from support import series


def create_seeded_generator():
    return np.random.default_rng(4)


@pytest.mark.parametrize("name", series.VALID_ROWS)
def test_rows_valid_series_has_no_anomaly(name):
    assert series.detect_row_anomalies(*series.VALID_ROWS[name](create_seeded_generator())) == {}


@pytest.mark.parametrize("name", series.ROW_ERRORS)
def test_rows_injected_error_is_detected(name):
    pattern, generate = series.ROW_ERRORS[name]
    assert pattern in series.detect_row_anomalies(*generate(create_seeded_generator()))


@pytest.mark.parametrize("name", series.VALID_SIGNALS)
def test_signal_valid_series_has_no_anomaly(name):
    assert series.detect_signal_anomalies(*series.VALID_SIGNALS[name](create_seeded_generator())) == {}


@pytest.mark.parametrize("name", series.SIGNAL_ERRORS)
def test_signal_injected_error_is_detected(name):
    pattern, generate = series.SIGNAL_ERRORS[name]
    assert pattern in series.detect_signal_anomalies(*generate(create_seeded_generator()))


def test_match_probability_follows_spread_and_rounding():
    # 41 possible masses of a cart, and 901 of a truck.
    for (_, values), possible in (
        (series.generate_cart_loads(create_seeded_generator()), 41),
        (series.generate_loads(create_seeded_generator(), 365), 901),
    ):
        assert significance.EmpiricalDistribution(values.round(2)).estimate_match_probability().mean() == approx(
            1 / possible, rel=0.35
        )


def test_documented_example_matches_calculation():
    hits, probabilities = np.zeros(360, bool), np.full(360, 1 / 300)
    assert significance.compute_log_likelihood_ratios(np.array([True, False]), probabilities[:2], 0.95) == approx(
        [math.log(285.05), math.log(0.05)]
    )
    # Odds of 360 rows × 120 lags × 3 shares × 1,000 are needed: 130 million. Three hits give 23 million.
    hits[100:103] = True
    assert significance.find_significant_hits(hits, probabilities, trial_count=120).size == 0
    hits[103] = True
    assert significance.find_significant_hits(hits, probabilities, trial_count=120).tolist() == [100, 101, 102, 103]


def test_false_positive_rate_random_data_is_below_bound():
    random, probabilities = create_seeded_generator(), np.full(300, 0.1)
    flagged_count = sum(
        significance.find_significant_hits(random.random(300) < 0.1, probabilities).size > 0 for _ in range(1000)
    )
    assert flagged_count <= 1


@pytest.mark.parametrize("step_s", [10, 60, 300, 3600])
def test_pasted_range_at_any_interval_is_detected_without_false_positives(step_s):
    day = 86_400 // step_s
    values = np.random.default_rng(step_s).normal(850, 8, 60 * day).round()
    assert series.detect_pasted_ranges(values, step_s) == []
    values[40 * day : 42 * day] = values[7 * day + 1 : 9 * day + 1]
    copy = min(series.detect_pasted_ranges(values, step_s), key=lambda copy: copy.indexes[0])
    daily_landmark_count = min(48, day // 3)
    assert copy.indexes[0] // daily_landmark_count == 40
    assert copy.original // daily_landmark_count == 7


def test_signal_with_subhourly_cycle_is_not_pasted_range():
    assert series.detect_pasted_ranges(700.0 + np.arange(2880) % 11, 300) == []


@pytest.mark.parametrize(
    ("daily_row_count", "expected_rows"),
    [(3, list(range(30, 60))), (6, list(range(30, 90, 2)))],
    ids=["written over its days", "added to its days"],
)
def test_partly_matched_copy_is_expanded_unless_it_adds_rows(daily_row_count, expected_rows):
    row_counts = np.full(40, 3)
    row_counts[10:20] = daily_row_count
    days = np.repeat(np.arange(40), row_counts)
    matched_rows = np.arange(30, 30 + 10 * daily_row_count, 2)
    expanded_rows = substitution.expand_copied_rows(DatedValues(np.ones(days.size), days), matched_rows)
    assert expanded_rows.tolist() == expected_rows
