"""What a run publishes, and what a second run does."""

import json
import shutil
from types import SimpleNamespace

import duckdb
import pytest
from pytest import approx

from kilnledger.pipelines import api
from support.plant import (
    DECADE_CREDITS,
    ER,
    Plant,
    create_biomass_plant,
    create_ten_year_plant,
    dump_warehouse,
    query_warehouse,
)

CREDITS = "select credits from emission_reductions order by project_id, year"


def get_object_mtimes(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("store/projects/*/objects/*")}


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    plant = Plant(tmp_path_factory.mktemp("first"))
    plant.run()
    return plant


@pytest.fixture
def published(plant, first_run):
    """The plant, after one run."""
    shutil.copytree(first_run.portfolio, plant.portfolio)
    return plant


def test_warehouse_after_run_contains_figures(first_run):
    plant = first_run
    assert plant.query("select status, reduction_tco2e, credits from emission_reductions") == [("ok", approx(ER), 197)]


def test_warehouse_after_run_contains_rows_with_source_lines(first_run):
    plant = first_run
    assert plant.query("select project_id, year, wet_mass_t, source_file, source_line from raw_material") == [
        ("plant", 2021, 260, "exports/raw_material.csv", line) for line in (2, 3)
    ]
    assert plant.query("select count(*), max(source_line) from flare") == [(576, 577)]


def test_warehouse_after_run_contains_daily_flare_totals(first_run):
    plant = first_run
    assert plant.query("select on_h, round(methane_on_kg, 6) from flare_days") == [(24, 859.2)] * 2


def test_warehouse_after_run_contains_row_counts(first_run):
    plant = first_run
    assert plant.query("select sum(rows_read), sum(rows_accepted) from files") == [(593, 592)]


def test_warehouse_after_run_contains_parameter_origins(first_run):
    plant = first_run
    assert plant.query("select origin from parameters where name = 'gwp_ch4'") == [("default",)]


def test_warehouse_tables_and_columns_all_have_comments(first_run):
    for listing in ("duckdb_tables()", "duckdb_views()", "duckdb_columns()"):
        comments = first_run.query(f"select comment from {listing} where database_name = 'warehouse' and not internal")
        assert comments
        assert all(comment for (comment,) in comments)


def test_run_with_failing_projects_publishes_the_others(plant):
    create_biomass_plant(plant.portfolio).write()
    broken = Plant(plant.portfolio, "broken").write()
    (broken.directory / "project.toml").write_text("name = ")
    plant.files["fuel.csv"] = b"\x89PNG\x00\x01\x02\x03\x04"
    result = plant.run(reports=True)
    assert [(year.project_id, year.credits) for year in result.years] == [("boiler", 11_805), ("plant", None)]
    assert result.ok is False
    assert list(result.problems) == ["broken"]
    assert plant.query("select code from findings where project_id = 'broken'") == [("config_invalid",)]


@pytest.mark.system
def test_reports_for_same_inputs_are_byte_identical(plant, tmp_path, uncached_queries):
    create_ten_year_plant(plant.portfolio).set({"crediting_end": "2013-12-31"}).write()
    plant.run(reports=True)
    copied_portfolio = shutil.copytree(plant.portfolio / "projects", tmp_path / "elsewhere/projects").parent
    api.run(copied_portfolio, workers=2)
    original_reports, copied_reports = (
        {p.relative_to(out): p.read_bytes() for p in out.glob("reports/*/*/*")}
        for out in (plant.out, copied_portfolio / "output")
    )
    assert len(original_reports) == 15
    assert original_reports == copied_reports


@pytest.mark.system
def test_years_run_separately_in_any_order_match_full_run(tmp_path, uncached_queries):
    plant = create_ten_year_plant(tmp_path)
    plant.run()
    for years in ([2016], [2021, 2012], [2015, 2013, 2020], [2014], [2018, 2017, 2019]):
        api.run(tmp_path, years=years, out=tmp_path / "piecemeal", reports=False)
    assert dump_warehouse(tmp_path / "piecemeal") == dump_warehouse(plant.out)
    assert plant.query(CREDITS) == [(credits,) for credits in DECADE_CREDITS]


@pytest.mark.system
def test_change_to_earlier_year_updates_later_credits_and_reports(tmp_path):
    plant = Plant(tmp_path, "decade", [f"{year}-06-01" for year in (2014, 2015, 2016)]).unlogged()
    plant.set({"crediting_start": "2014-01-01", "crediting_end": "2016-12-31", "years.2014.leakage_tco2e": 250})
    plant.run(reports=True)
    plant.set({"years.2014.leakage_tco2e": 150}).run(years=[2014], reports=True)
    assert plant.query(CREDITS) == [(0,), (51,), (100,)]
    assert json.loads((plant.out / "reports/decade/2015/result.json").read_text())["credits"] == 51


@pytest.fixture
def published_boiler(published):
    """A boiler that a second run has published beside the plant."""
    boiler = create_biomass_plant(published.portfolio)
    boiler.run()
    return boiler


def test_rerun_without_changes_stores_nothing(published):
    object_mtimes, messages = get_object_mtimes(published.out), []
    published.run(progress=messages.append)
    assert messages == ["1 of 1 projects unchanged"]
    assert get_object_mtimes(published.out) == object_mtimes
    assert published.query("select count(*) from runs") == [(1,)]


def test_rerun_after_one_change_recomputes_only_that_project(published_boiler):
    boiler, messages = published_boiler, []
    boiler.files["biomass.csv"] = boiler.files["biomass.csv"].replace("10000", "20000")
    boiler.run(progress=messages.append)
    assert messages == ["1 of 2 projects unchanged", "[1/1] boiler"]
    assert boiler.query(CREDITS) == [(23_610,), (197,)]


@pytest.fixture(scope="module")
def removed_exports(tmp_path_factory):
    """Run three times: with two fuel files, with one, and with none."""
    plant = Plant(tmp_path_factory.mktemp("removed"))
    plant.files["fuel_extra.csv"] = "date,fuel,quantity,unit\n2021-03-01,diesel,1,t\n"
    plant.run()
    del plant.files["fuel_extra.csv"]
    plant.run(reports=True)
    second_run_files = plant.query("select distinct source_file from fuel")
    del plant.files["fuel.csv"]
    plant.run()
    return SimpleNamespace(plant=plant, second_run_files=second_run_files)


@pytest.mark.system
def test_run_after_file_removal_drops_its_rows(removed_exports):
    assert removed_exports.second_run_files == [("exports/fuel.csv",)]


@pytest.mark.system
def test_run_after_dataset_removal_drops_credits_rows_and_reports(removed_exports):
    plant = removed_exports.plant
    assert plant.query("select credits from emission_reductions") == [(None,)]
    assert plant.query("select count(*) from fuel") == [(0,)]
    assert not (plant.out / "reports/plant").exists()


@pytest.mark.system
def test_history_after_file_removal_keeps_every_run(removed_exports):
    history = """select run_id, credits, count(*) filter (file like '%fuel%')
        from result_history join file_history using (run_id, project_id, year) group by all order by all"""
    assert removed_exports.plant.query(history) == [(1, 194, 2), (2, 197, 1), (3, None, 0)]


@pytest.mark.system
def test_removed_project_is_withdrawn_only_by_full_run(published, published_boiler):
    shutil.rmtree(published_boiler.directory)
    published.run(projects=["plant"])
    assert published.query(CREDITS) == [(11_805,), (197,)]
    published.run()
    assert published.query(CREDITS) == [(197,)]


@pytest.mark.system
def test_prune_keeps_published_and_issued_objects(published):
    plant = published
    api.issue(plant.portfolio, "plant", 2021)
    for last in ("03-01 01:00", "03-01 02:00"):
        plant.log("03-01 00:00", last, None).run()
    before, object_mtimes = dump_warehouse(plant.out), get_object_mtimes(plant.out)
    dry_run_result = api.prune(plant.portfolio, dry_run=True)
    assert get_object_mtimes(plant.out) == object_mtimes
    assert api.prune(plant.portfolio) == dry_run_result > (0, 0)
    assert api.prune(plant.portfolio) == (0, 0)
    api.publish(plant.portfolio, rebuild=True)
    assert dump_warehouse(plant.out) == before
    assert plant.query("select count(*) from flare") == [(576,)]


def test_output_directory_after_move_remains_usable(published, tmp_path):
    plant = published
    moved = plant.out.rename(tmp_path / "it's [a] *copy%20")
    assert query_warehouse(moved, "select count(*) from flare") == [(576,)]
    moved = moved.rename(tmp_path / "is it?")
    plant.log("03-01 00:00", "03-01 01:00", None).run(out=moved)
    assert query_warehouse(moved, "select count(*) from flare") == [(564,)]


def test_publish_without_warehouse_rebuilds_it_from_store(published):
    plant = published
    before = dump_warehouse(plant.out)
    (plant.out / "warehouse.duckdb").unlink()
    shutil.rmtree(plant.directory)
    api.publish(plant.portfolio)
    assert dump_warehouse(plant.out) == before


@pytest.mark.system
def test_user_objects_after_run_and_rebuild_are_preserved(published):
    plant = published
    with duckdb.connect(plant.out / "warehouse.duckdb") as db:
        db.execute("create table prices as select 7 as price; create schema mine; create macro twice(x) as 2 * x")
        db.execute("create view mine.income as select twice(credits * price) from emission_reductions, prices")
        db.execute("drop table fuel")
    plant.set({"years.2021.leakage_tco2e": 97}).run()
    api.publish(plant.portfolio, rebuild=True)
    assert plant.query("from mine.income") == [(1400,)]
    assert plant.query("select count(*) from fuel") == [(2,)]
