"""Findings are weighed against the emission reductions of their whole monitoring period."""

import copy

import pytest

from kilnledger.pipelines.storage import period_results
from kilnledger.pipelines.validate import check_evaluation
from kilnledger.validation.finding_model import Finding

ABOUT = {"crediting_start": "2020-12-31", "crediting_end": "2021-12-31", "year_starts": "01-01", "timezone": "UTC"}


def make_part(first, last, reduction, findings=(), **about):
    blank = period_results.create_empty_result("plant", int(first[:4]), findings)
    figures = {"reduction_tco2e": {"value": reduction}}
    blank["format"] = 3  # A later format has had the materiality rules applied by validate_project.
    return blank | {"period_start": first, "period_end": last, "about": ABOUT | about, "figures": figures}


def evaluate_test_year(*subperiods):
    result = check_evaluation.evaluate_subperiods(subperiods, [[] for _ in subperiods])
    return [evaluation.apply_to(subperiod) for subperiod, evaluation in zip(subperiods, result.subperiods, strict=True)]


@pytest.mark.parametrize(("about", "severity"), [({"period_ends": []}, "note"), ({}, "review")])
def test_finding_in_one_day_part_is_compared_with_whole_period(about, severity):
    review_finding = Finding("review", "a_doubt", "Why.", impact_tco2e=2, only_if_material=True)
    day, year = (
        make_part("2020-12-31", "2020-12-31", 3, [review_finding], **about),
        make_part("2021-01-01", "2021-12-31", 997, **about),
    )
    day, _ = evaluate_test_year(day, year)
    assert [(finding["severity"], finding["tonnes_at_stake"]) for finding in day["findings"]] == [(severity, 2)]
    assert ("small_amounts" in day["readings"]) == (severity == "note")


def test_finding_that_lowers_reductions_is_note():
    year = make_part(
        "2021-01-01",
        "2021-12-31",
        1000,
        [Finding("review", "a_doubt", "Why.", impact_tco2e=-90, only_if_material=True)],
    )
    (year,) = evaluate_test_year(year)
    assert [finding["severity"] for finding in year["findings"]] == ["note"]


def test_legacy_metric_given_as_share_is_converted_to_tonnes():
    year = make_part("2021-01-01", "2021-12-31", -1000)
    year["measured"] = [{"name": "days_uncalibrated", "value": 3, "detail": "A scale", "share": 0.02}]
    (year,) = evaluate_test_year(year)
    assert [(finding["code"], finding["tonnes_at_stake"]) for finding in year["findings"]] == [
        ("calibration_overdue", 20)
    ]


def test_record_from_earlier_release_uses_remaining_checks():
    year = make_part("2021-01-01", "2021-12-31", 1000)
    year["measures"] = {"of_registered_pct": 120, "of_registered_pct_tonnes": 200, "of_a_retired_check": 1}
    (year,) = evaluate_test_year(year)
    assert [(finding["code"], finding["tonnes_at_stake"]) for finding in year["findings"]] == [
        ("above_estimate", 200),
        ("checks_outdated", None),
    ]
    assert "None" not in year["findings"][0]["message"]


def test_evaluation_of_legacy_result_leaves_it_unchanged():
    year = make_part("2021-01-01", "2021-12-31", 1000)
    year |= {"format": 3, "measured": [{"name": "has_baseline_evidence", "value": 0}]}
    original = copy.deepcopy(year)
    (evaluated,) = evaluate_test_year(year)
    assert [finding["code"] for finding in evaluated["findings"]] == ["baseline_evidence_missing"]
    assert year == original
