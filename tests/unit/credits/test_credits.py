"""Deficits, rounding and levies, computed from fixed reductions."""

import pytest
from pytest import approx

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.credits.credit_calculation import ExternalWithholding, calculate_credits
from kilnledger.pipelines.emissions.step_outputs import Constant
from kilnledger.pipelines.storage import period_results

ABOUT = {"crediting_start": "2019-01-01", "crediting_end": "2022-12-31", "year_starts": "01-01", "timezone": "UTC"}


def make_parts(reductions, project="plant", **about):
    calendar, parts = Calendar.from_project_info(ABOUT | about), []
    spans = [(year, span) for year in calendar.years for span in calendar.get_subperiods(year)]
    for (year, span), reduction in zip(spans, reductions, strict=False):
        figures = {"reduction_tco2e": {"name": "reduction_tco2e", "value": reduction, "origin": "derived"}}
        days = {"period_start": str(span.start), "period_end": str(span.end)}
        fields = {"methodology": "AMS-III.K", "about": ABOUT | about, "figures": figures, **days}
        parts.append(period_results.create_empty_result(project, year, ()) | fields)
    return parts


def get_credited_values(name, parts, *opening):
    results = calculate_credits(parts, [ExternalWithholding()] * len(parts), *opening)
    return [result.figures[name]["value"] for result in results]


def test_deficit_carries_forward_within_own_project():
    parts = make_parts([-518.4, 300, 4826.9, -7]) + make_parts([10], "other")
    assert get_credited_values("credits", parts) == [0, 0, 4608, 0, 10]
    assert get_credited_values("deficit_out_tco2e", parts) == approx([518.4, 218.4, 0, 7, 0])


def test_opening_deficit_reduces_credits():
    assert get_credited_values("credits", make_parts([100]), Constant(30.5, "Brought forward")) == [69]


def test_deficit_within_period_is_deducted_from_latest_part_first():
    assert get_credited_values("credits", make_parts([100, 50, -80, 10], period_ends=["2021-12-31"])) == [70, 0, 0, 10]


@pytest.mark.parametrize(("reduction", "expected"), [(196.9999996, 197), (196.999999, 196)])
def test_credits_round_to_six_decimals_then_down(reduction, expected):
    assert get_credited_values("credits", make_parts([reduction])) == [expected]


def test_cdm_share_rounds_half_down():
    assert get_credited_values("adaptation_share_tco2e", make_parts([8384, 6475, 6476, 0])) == [168, 129, 130, 0]


def test_net_credits_under_cdm_exclude_share():
    assert get_credited_values("net_credits", make_parts([197])) == [193]


def test_net_credits_in_least_developed_country_have_no_levy():
    assert get_credited_values("net_credits", make_parts([197], least_developed_country=True)) == [197]


def test_article_6_4_shares_round_up():
    assert get_credited_values("net_credits", make_parts([100, 101, 1], registry={"rules": "article-6.4"})) == [
        93,
        92,
        0,
    ]


@pytest.mark.parametrize(("rules", "net"), [("cdm", [25, 24, 25, 25]), ("article-6.4", [22, 24, 23, 22])])
def test_levies_on_period_are_distributed_over_its_parts(rules, net):
    """The first period has 75 credits. The CDM takes 1 of them, and Article 6.4 takes 4 and 2."""
    assert (
        get_credited_values("net_credits", make_parts([25] * 4, period_ends=["2021-12-31"], registry={"rules": rules}))
        == net
    )


def add_figures(parts, name, values):
    for part, value in zip(parts, values, strict=True):
        part["figures"][name] = {"name": name, "value": value, "origin": "derived"}
    return parts


def make_suspect_parts(reductions, conservative_reductions, **about):
    return add_figures(make_parts(reductions, **about), "conservative_reduction_tco2e", conservative_reductions)


@pytest.mark.parametrize(
    ("name", "expected"), [("credits", 7002), ("withheld_credits", 374), ("adaptation_share_tco2e", 140)]
)
def test_withholding_with_lower_conservative_reduction_gives_worked_example(name, expected):
    assert get_credited_values(name, make_suspect_parts([7376.4], [7002.4])) == [expected]


def test_withholding_without_conservative_reduction_is_zero():
    assert get_credited_values("withheld_credits", make_parts([100, -5])) == [0, 0]


def test_withholding_with_higher_conservative_reduction_adds_no_credit():
    assert get_credited_values("credits", make_suspect_parts([-50, 100], [0, 120])) == [0, 50]


def test_withholding_above_cap_takes_only_what_falls_below_it():
    parts = add_figures(make_suspect_parts([500, 500], [400, 280]), "allowed_tco2e", [300, 300])
    assert get_credited_values("withheld_credits", parts) == [0, 20]


def test_withholding_with_conservative_deficit_reaches_later_years():
    parts = make_suspect_parts([100, 50, 50], [-70, 50, 50])
    assert get_credited_values("withheld_credits", parts) == [100, 50, 20]


def test_withholding_with_conservative_deficit_keeps_reported_deficit():
    assert get_credited_values("deficit_out_tco2e", make_suspect_parts([100, 50], [-70, 50])) == [0, 0]


def test_withholding_with_deficit_at_period_end_reaches_earlier_parts():
    parts = make_suspect_parts([100, 50, 10, 10], [100, 50, -80, 10], period_ends=["2021-12-31"])
    assert get_credited_values("withheld_credits", parts) == [30, 50, 10, 0]
