"""What analysts find in the warehouse, and with which tools."""

import datetime as dt
import json
import shutil
import subprocess
from pathlib import Path

import duckdb
import pytest
from pytest import approx

from kilnledger.pipelines import api
from kilnledger.pipelines.errors import TransientError
from support.plant import Plant, create_biomass_plant, query_warehouse
from support.processes import BIN, ROOT

COLUMNS = """select table_name, list(column_name order by column_index) from duckdb_columns()
    where database_name = 'warehouse' group by all"""
STORAGE = "select tags['storage_version'] from duckdb_databases() where database_name = 'warehouse'"
READ_ALL_TABLES_SCRIPT = """
import duckdb, json, sys
path, attached = sys.argv[1], duckdb.connect()
attached.execute(f"attach '{path}' as other (read_only); use other")
names = [name for name, in attached.execute("select table_name from information_schema.tables").fetchall()]
def read(db):
    rows = "select count(*), min(length(t::varchar)) > 0 from {} t"
    return {name: db.execute(rows.format(name)).fetchone() for name in names}
through = read(attached)
attached.close()
print(json.dumps([duckdb.__version__, through, read(duckdb.connect(path, read_only=True))]))
"""


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """A plant's first day is issued. Then it is renamed, and both days' readings are corrected."""
    first = Plant(tmp_path_factory.mktemp("history"), "old")
    settings = {"timezone": "America/Sao_Paulo", "period_ends": [dt.date(2021, 3, 1)], "country": "BR"}
    first.set(settings | {"registry.reference": "1234", "declarations.scrapping": None}).run()
    api.issue(first.portfolio, "old", dt.date(2021, 3, 1), accept_all="Seen on site", by="The manager")
    shutil.rmtree(first.directory)
    plant = Plant(first.portfolio, "new").set(settings | {"registry.reference": "1234", "renamed_from": ["old"]})
    plant.log("03-01 06:00", "03-01 07:00", None).log("03-02 06:00", "03-02 08:00", "90,1000,5").run()
    return plant


@pytest.fixture
def released(tmp_path):
    shutil.unpack_archive(ROOT / "tests/formats/format-1.zip", tmp_path)
    return tmp_path / "output"


def test_projects_table_after_rename_has_current_details(history):
    run_query = history.query
    assert run_query(
        "select project_id, name, country, timezone, crediting_end, registry_reference, owed from projects"
    ) == [("new", "New", "BR", "America/Sao_Paulo", dt.date(2021, 3, 2), "1234", 2)]


def test_emission_reductions_for_partly_issued_year_is_not_issued(history):
    run_query = history.query
    assert run_query("select issued, issued_on from emission_reductions") == [(False, None)]


def test_vintages_for_partly_issued_year_show_issued_quantity(history):
    run_query = history.query
    assert run_query("select issued_on is not null, issued_quantity from vintages order by first_day") == [
        (True, 98),
        (False, None),
    ]


def test_acceptances_after_issue_show_reason_and_approver(history):
    run_query = history.query
    assert run_query("select reason, accepted_by, superseded from acceptances") == [
        ("Seen on site", "The manager", False)
    ]


def test_losses_after_flame_out_show_cause_and_tonnes(history):
    run_query = history.query
    assert run_query("select cause, tco2e from losses") == [("flame_outs", approx(2 * 0.0358 * 0.9 * 21))]


def test_weighings_show_applied_moisture_and_dry_mass(history):
    run_query = history.query
    assert run_query("select project_id, applied_moisture_ratio, dry_mass_t from weighings") == [("new", 0.3, 200)] * 2


def test_months_show_dry_mass_and_yield(history):
    run_query = history.query
    assert run_query("select month, raw_material_dry_t, yield_pct from months") == [(dt.date(2021, 3, 1), 400, 30)]


def test_flare_view_for_renamed_partly_issued_year_uses_local_time(history):
    days = """select project_id, min(local_time)::varchar, count(*), count(*) filter (temperature_c < 500) from flare
        group by project_id, local_time::date order by all"""
    assert history.query(days) == [("new", "2021-03-01 00:00:00", 288, 0), ("new", "2021-03-02 00:00:00", 288, 24)]


def test_flare_view_after_output_move_works_through_attach(history, tmp_path):
    moved = shutil.copytree(history.out, tmp_path / "first").rename(tmp_path / "it's [moved]")
    api.publish(history.portfolio, out=moved)
    with duckdb.connect(tmp_path / "my_warehouse.duckdb") as db:
        db.execute(f"attach '{str(moved).replace(chr(39), chr(39) * 2)}/warehouse.duckdb' as k (read_only)")
        assert db.execute("select count(*) from k.flare").fetchall() == [(576,)]
        assert "first" not in (
            view := db.execute("select sql from duckdb_views() where view_name = 'flare'").fetchone()[0]
        )
        assert str(history.out) not in view


def test_format_1_warehouse_after_publish_keeps_user_objects_and_columns(released):
    with duckdb.connect(released / "warehouse.duckdb") as db:
        db.execute("create schema mine; create macro twice(x) as 2 * x; comment on table prices is 'Mine'")
        db.execute("create view mine.income as select twice(price) * count(*) from prices, flare group by price")
        db.execute("create table projects as select 'my own' as note")
        db.execute("create table gone (n int); create view broken as from gone; drop table gone")
    before = dict(query_warehouse(released, COLUMNS))
    assert query_warehouse(released, STORAGE) != [("v1.0.0+",)]
    api.publish(released.parent)
    after = dict(query_warehouse(released, COLUMNS))
    assert query_warehouse(released, STORAGE) == [("v1.0.0+",)]
    assert {name for name, columns in before.items() if set(columns) - set(after[name])} == {"projects"}
    assert query_warehouse(released, "select * from mine.income, projects_yours") == [(14 * 576, "my own")]
    assert query_warehouse(released, "select comment from duckdb_tables() where table_name = 'prices'") == [("Mine",)]
    assert query_warehouse(released, "select count(*), count(signals), count(local_time) from flare") == [(576, 0, 576)]
    assert query_warehouse(released, "select project_id, name from projects") == [
        ("boiler", "Boiler"),
        ("plant", "Plant"),
    ]


def test_warehouse_with_duckdb_2_type_is_kept_with_warning(released, caplog):
    with duckdb.connect(released / "warehouse.duckdb") as db:
        db.execute("create table newest as select 1::variant as v")
    api.publish(released.parent)
    assert "VARIANT" in caplog.text
    assert query_warehouse(released, "select count(*) from newest, projects") == [(2,)]


@pytest.mark.system
def test_publish_after_locked_warehouse_retries_and_completes_issue(tmp_path, monkeypatch):
    """As on Windows, while someone has it open."""
    project, original_replace, pending_errors = create_biomass_plant(tmp_path), Path.replace, []
    project.run()

    def replace(path, target):
        if Path(target).name == "warehouse.duckdb" and pending_errors:
            raise pending_errors.pop()
        return original_replace(path, target)

    monkeypatch.setattr(Path, "replace", replace)
    monkeypatch.setenv("KILNLEDGER_WAIT_SECONDS", "0")
    pending_errors += [PermissionError()] * 9
    with pytest.raises(TransientError, match=r"has it open.*the ledger are saved.*`kilnledger publish` finishes"):
        api.issue(tmp_path, "boiler", 2021)
    assert project.query("select count(*) from issuances") == [(0,)]
    monkeypatch.setenv("KILNLEDGER_WAIT_SECONDS", "60")
    api.publish(tmp_path)
    assert pending_errors == []
    assert project.query("select issued, credits from emission_reductions") == [(True, 11_805)]


def test_attach_with_old_connection_open_shows_new_run(tmp_path):
    project = create_biomass_plant(tmp_path)
    project.run()
    path = project.out / "warehouse.duckdb"
    with duckdb.connect(path, read_only=True) as open_connection:
        project.set({"biomass.energy_tj_per_t": 0.02}).run()
        with duckdb.connect() as new_connection:
            new_connection.execute(f"attach '{path}' as k (read_only); use k")
            credits_by_connection = [
                db.execute("select credits from emission_reductions").fetchone()[0]
                for db in (open_connection, new_connection)
            ]
    assert credits_by_connection == [11_805, 11_428]


@pytest.mark.system
@pytest.mark.parametrize("client", ["duckdb==1.0.0", "duckdb>=1.1,<2"])
def test_duckdb_1_client_reads_every_table_and_view(client, history, released, tmp_path):
    uv = shutil.which("uv", path=BIN) or "uv"
    # DuckDB 1.0 has no wheel for a later Python.
    python = tmp_path / "client/bin/python"
    subprocess.run([uv, "venv", "-q", "--no-project", "--python", "3.11", tmp_path / "client"], check=True)
    subprocess.run([uv, "pip", "install", "-q", "--only-binary", ":all:", "-p", python, client], check=True)
    api.publish(released.parent)
    for out in (history.out, released):
        command = [python, "-c", READ_ALL_TABLES_SCRIPT, out / "warehouse.duckdb"]
        version, attached, direct = json.loads(subprocess.check_output(command, env={}))
        counts = {
            name: query_warehouse(out, f"select count(*) from {name}")[0][0]
            for name, _ in query_warehouse(out, COLUMNS)
        }
        assert version.startswith("1.")
        assert attached == direct == {name: [rows, True if rows else None] for name, rows in counts.items()}
