"""Monitoring periods and their parts. A day of the unlogged plant gives 100.63058 t."""

import datetime as dt

from pytest import approx

from kilnledger.pipelines.config.calendars import Calendar
from support.calculations import validate_year, validate_years
from support.finding_queries import list_days_from, list_review_codes, list_subperiods
from support.plant import Plant, create_biomass_plant, join_lines

DAY = 100.63058


def set_period_ends(plant, *ends):
    return plant.set({"period_ends": [dt.date.fromisoformat(end) for end in ends]})


def remove_day(plant, day, *datasets):
    for name in datasets:
        plant.files[f"{name}.csv"] = join_lines(*(r for r in plant.files[f"{name}.csv"].splitlines() if r[:10] != day))


def test_subperiods_split_year_borrow_values_and_prorate_by_days(tmp_path):
    plant = set_period_ends(Plant(tmp_path, days=list_days_from("2020-12-29", 6)).unlogged(), "2021-01-01")
    plant.set({"year_starts": "07-01", "years.2021": None, "years.2020.leakage_tco2e": 60})
    remove_day(plant, "2021-01-01", "moisture", "fuel")
    plant.files["trucks.csv"] = plant.files["trucks.csv"].replace("2021-01-01", "2020-12-31")
    year = validate_year(plant.set({"years.2020.estimate_tco2e": 600}))
    subperiods = list_subperiods(year)
    assert [p.record["period_end"] for p in subperiods] == ["2020-12-31", "2021-01-01", "2021-01-03"]
    assert [(p.leakage_tco2e, p.estimate_tco2e) for p in subperiods] == [(30, 300), (10, 100), (20, 200)]
    assert [p.cap_tco2e for p in subperiods] == approx([493.150685, 164.383562, 328.767123])
    # New Year's Day takes its period's moisture and trips, and has no fuel.
    assert [p.reduction_tco2e for p in subperiods] == approx([3 * DAY - 30, DAY + 1.61942 - 10, 2 * DAY - 20])
    assert ["borrowed" in p.record["readings"] for p in subperiods] == [False, True, False]
    assert year.status == "ok"
    assert year.credits == 271 + 92 + 181


def test_stocks_at_each_period_boundary_are_required(plant):
    set_period_ends(plant.unlogged(), "2021-03-01").set({"raw_material_basis": "delivered"})
    plant.set({"years.2021.opening_stock_dry_t": 50, "years.2021.closing_stock_dry_t": 40})
    assert "stocks.2021-03-01" in validate_year(plant).message("parameter_missing")
    year = validate_year(plant.set({"stocks": {"2021-03-01": 30}}))
    assert [p.raw_material_dry_t for p in list_subperiods(year)] == approx([220, 190])
    assert year.status == "ok"


def test_deficit_at_period_end_is_deducted_latest_first_then_carried(tmp_path):
    # Each year gives 11,805 t before its legal methane, at 21 t a tonne.
    project = set_period_ends(create_biomass_plant(tmp_path, years=range(2018, 2024)), "2020-12-31", "2022-12-31")
    project.set({"years.2020.biomass.legal_methane_t": 1200, "years.2022.biomass.legal_methane_t": 1200})
    years = validate_years(project).values()
    assert [year.reduction_tco2e for year in years] == approx([11_805, 11_805, -13_395, 11_805, -13_395, 11_805])
    assert [year.credits for year in years] == [10_215, 0, 0, 0, 0, 10_215]


def test_subperiod_blocked_leaves_other_figures_intact(tmp_path):
    plant = set_period_ends(
        Plant(tmp_path, days=list_days_from("2021-03-01", 3)).unlogged(), "2021-03-01", "2021-03-02"
    )
    plant.files["fuel.csv"] = plant.files["fuel.csv"].replace("F2,diesel,0.5", "F2,diesel,#REF!")
    year = validate_year(plant)
    first, second, third = list_subperiods(year)
    assert year.status == "blocked"
    assert first.status == "ok"
    assert second.status == "blocked"
    assert list_review_codes(third) == ["deficit_unknown"]
    assert first.credits == 100
    assert third.reduction_tco2e == approx(DAY)


def test_subperiod_incomplete_has_figures_and_no_credits(tmp_path, monkeypatch):
    monkeypatch.setattr(Calendar, "get_today", lambda _: dt.date(2021, 3, 20))
    plant = set_period_ends(Plant(tmp_path, days=list_days_from("2021-03-01", 4)), "2021-03-01")
    # The log has been sent for a day less than the weighings. What is not yet sent is no gap.
    year = validate_year(plant.log("03-04", "03-05", None).set({"crediting_end": dt.date(2021, 12, 31)}))
    ended, running = list_subperiods(year)
    assert ended.status == "ok"
    assert running.status == "provisional"
    assert running.record["as_of"] == "2021-03-03"
    assert running.reduction_tco2e == approx(197.65252)
    assert running.credits is None
    assert list_review_codes(running) == []
    assert year.status == "provisional"
    assert year.credits == 98


def test_short_period_seasonal_metrics_are_not_compared(tmp_path):
    project = set_period_ends(create_biomass_plant(tmp_path), "2021-06-30")
    project.files["biomass.csv"] += "2021-09-01,A,2000\n"
    assert validate_year(project).status == "ok"


def test_levies_each_registry_follow_its_rules(tmp_path):
    nets = [
        validate_year(create_biomass_plant(tmp_path).set({"registry.rules": rules})).net_credits
        for rules in ("article-6.4", "none")
    ]
    assert nets == approx([10_977, 11_805])
    poorest = validate_year(
        create_biomass_plant(tmp_path).set({"registry.rules": "article-6.4", "least_developed_country": True})
    )
    assert poorest.adaptation_share_tco2e == approx(0)
    assert poorest.mitigation_share_tco2e == approx(237)
