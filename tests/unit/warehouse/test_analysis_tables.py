"""The warehouse's breakdowns by outage, month and calendar year."""

import datetime as dt
import shutil

import pytest
from pytest import approx

from kilnledger.pipelines import api
from support.plant import Plant, create_biomass_plant, join_lines, query_warehouse
from support.processes import ROOT

DECEMBER, JANUARY = dt.date(2021, 12, 1), dt.date(2022, 1, 1)
FLAME_OUT_TCO2E_PER_H = 0.0358 * 0.9 * 21


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    """Four days around New Year in one project-year, with one outage of each kind and a day without fuel."""
    days = ("2021-12-29", "2021-12-30", "2021-12-31", "2022-01-01")
    plant = Plant(tmp_path_factory.mktemp("analysis"), days=days).set({"year_starts": "12-29", "years.2022": None})
    plant.log("12-31 21:00", "12-31 24:00", "90,1000,5").log("01-01 00:00", "01-01 01:00", "90,1000,5")
    plant.log("12-29 06:00", "12-29 08:00", None).log("12-30 06:00", "12-30 12:00", None)
    plant.files["downtime.csv"] = join_lines("start,end,reason", "2021-12-30 06:00,2021-12-30 12:00,Repair")
    plant.files["fuel.csv"] = join_lines(*plant.files["fuel.csv"].splitlines()[:3])
    plant.files["electricity.csv"] = join_lines("start,end,consumed_kwh", "2021-12-29,2022-01-01,4000")
    plant.files["raw_material.csv"] = plant.files["raw_material.csv"].replace("B4,eucalyptus,260", "B4,eucalyptus,195")
    plant.run()
    return plant


def test_outages_for_each_kind_have_start_end_and_hours(plant):
    assert plant.query("select cause, start_time::varchar, end_time::varchar, hours from outages order by 2") == [
        ("gaps", "2021-12-29 06:00:00", "2021-12-29 08:00:00", 2),
        ("downtime", "2021-12-30 06:00:00", "2021-12-30 12:00:00", 6),
        ("flame_outs", "2021-12-31 21:00:00", "2022-01-01 01:00:00", 4),
    ]


def test_outages_for_downtime_have_gain_and_no_loss(plant):
    rows = plant.query("select tco2e, downtime_gain_tco2e from outages where cause = 'downtime'")
    assert rows == [(0, approx(6 * 0.1 * 21))]


@pytest.mark.parametrize("relation", ["outages", "flare_losses"])
def test_breakdown_summed_by_cause_equals_losses(plant, relation):
    totals = plant.query(f"select cause, sum(tco2e) from {relation} where cause <> 'downtime' group by all")
    assert dict(totals) == approx(dict(plant.query("select cause, tco2e from losses")))


def test_flare_losses_for_outage_across_months_are_split_by_time(plant):
    assert plant.query("select month, hours, tco2e from flare_losses where cause = 'flame_outs' order by 1") == [
        (DECEMBER, approx(3), approx(3 * FLAME_OUT_TCO2E_PER_H)),
        (JANUARY, approx(1), approx(FLAME_OUT_TCO2E_PER_H)),
    ]


def test_flare_losses_for_open_flare_are_split_by_methane(tmp_path):
    plant = Plant(tmp_path, days=("2021-03-30", "2021-03-31", "2021-04-01")).set({"gas.flare": "open"})
    plant.run()
    daily_tco2e = 24 * 0.0358 * (0.9 - 0.5) * 21
    assert plant.query("select cause, tco2e from flare_losses order by month") == [
        ("open_flare", approx(2 * daily_tco2e)),
        ("open_flare", approx(daily_tco2e)),
    ]


@pytest.mark.parametrize(
    ("dataset", "expected_rows"),
    [
        ("fuel", [(3, 2, 2, approx(200 / 3)), (1, 0, 0, 0)]),
        ("electricity", [(3, 3, 1, 100), (1, 1, 1, 100)]),
        ("flare", [(3, 3, 12 * 64, approx(100 * 64 / 66)), (1, 1, 288, 100)]),
    ],
)
def test_completeness_for_dataset_counts_each_month(plant, dataset, expected_rows):
    query = f"select days, days_with_records, records, completeness_pct from completeness where dataset = '{dataset}'"
    assert plant.query(f"{query} order by month") == expected_rows


def test_calendar_years_for_year_across_new_year_are_split_by_dry_mass(plant):
    assert plant.query("select calendar_year, basis, baseline_tco2e from calendar_years order by 1") == [
        (2021, "mass", approx(600 * 0.025 * 21)),
        (2022, "mass", approx(150 * 0.025 * 21)),
    ]


def test_calendar_years_summed_equal_the_year(plant):
    (expected,) = plant.query("select reduction_tco2e, credits from emission_reductions")
    assert plant.query("select sum(reduction_tco2e), sum(credits) from calendar_years") == [approx(expected)]


def test_calendar_years_for_calendar_year_is_whole(tmp_path):
    project = create_biomass_plant(tmp_path)
    project.run()
    assert project.query("select calendar_year, basis, share, credits from calendar_years") == [
        (2021, "whole", 1, 11_805)
    ]


def test_parameter_history_after_prune_and_rebuild_has_each_run(tmp_path):
    project = create_biomass_plant(tmp_path)
    project.run()
    project.set({"biomass.energy_tj_per_t": 0.02}).run()
    api.prune(tmp_path)
    api.publish(tmp_path, rebuild=True)
    rows = project.query("select run_id, value from parameter_history where name = 'energy_tj_per_t' order by 1")
    assert rows == [(1, 0.015), (2, 0.02)]


@pytest.mark.parametrize("sample", ["format-1-corrected", "format-2"])
def test_outages_for_released_output_sum_to_losses(tmp_path, sample):
    shutil.unpack_archive(ROOT / f"tests/formats/{sample}.zip", tmp_path)
    api.publish(tmp_path)
    query = "select coalesce(sum(tco2e), 0) from {} where cause in ('gaps', 'flame_outs')"
    (expected,) = query_warehouse(tmp_path / "output", query.format("losses"))
    assert query_warehouse(tmp_path / "output", query.format("outages")) == [approx(expected)]
