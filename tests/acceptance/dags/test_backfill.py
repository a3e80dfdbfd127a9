"""A backfill, an asset trigger and a cleared task under the real scheduler that `kilnledger airflow` starts."""

import datetime as dt
import functools
import os
import shlex
import signal
import urllib.request
from types import SimpleNamespace

import psutil
import pytest

from kilnledger.pipelines import api
from support.airflow import RestClient, open_airflow_cli, write_concurrently
from support.plant import DECADE_CREDITS, create_biomass_plant, create_ten_year_plant, dump_warehouse
from support.processes import find_free_port, have_exited, start_cli, wait_until

pytestmark = pytest.mark.system


def read_env_file(path):
    return dict(shlex.split(line)[1].split("=", 1) for line in path.read_text().splitlines())


def fetch_page_without_login(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
        return page.read()


def list_listening_addresses(processes):
    process_ids = {process.pid for process in processes}
    connections = psutil.net_connections()
    return {item.laddr.ip for item in connections if item.status == "LISTEN" and item.pid in process_ids}


def test_backfill_newest_first_matches_the_cli(tmp_path):
    tmp_path /= "My%20Plants"
    plant, port = create_ten_year_plant(tmp_path).write(), find_free_port()
    home = plant.out / "airflow"
    paused_env = {"AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "True"}
    # Under nohup, the server would inherit an ignored SIGHUP, and correctly keep ignoring it.
    reset_sighup = functools.partial(signal.signal, signal.SIGHUP, signal.SIG_DFL)
    server = start_cli("airflow", tmp_path, "--port", port, env=paused_env, preexec_fn=reset_sighup)
    try:
        login_line = next(line for line in server.stdout if f"Log in at http://127.0.0.1:{port}" in line)
        client = RestClient(port, password=login_line.split()[-1])
        assert b"Airflow" in fetch_page_without_login(client.base_url)
        dates = ("--from-date", "2013-01-01", "--to-date", "2022-01-01")
        with open_airflow_cli(os.environ | read_env_file(home / "env")) as run_command:
            with write_concurrently(home / "airflow.db"):
                run_command("backfill", "create", "--dag-id", "kilnledger_yearly", *dates, "--run-backwards")
            run_command("dags", "unpause", "kilnledger_yearly")

        def list_finished_runs():
            return client.list_dag_runs("kilnledger_yearly", run_type="backfill", state=["success", "failed"])

        wait_until(lambda: len(list_finished_runs()) == 10, seconds=600, step=2)
        dag_runs = list_finished_runs()
        assert [dag_run["state"] for dag_run in dag_runs] == ["success"] * 10
        (verdict_task,) = client.list_task_instances(dag_runs[-1], task_id="verdict")
        assert client.get_report_link(verdict_task).endswith(
            f"/{int(dag_runs[-1]['logical_date'][:4]) - 1}/report.html"
        )
        (reports_task,) = client.list_task_instances(dag_runs[0], task_id="reports")
        assert b"Credits by vintage" in fetch_page_without_login(client.get_report_link(reports_task))
        descendants = psutil.Process(server.pid).children(recursive=True)
        assert list_listening_addresses(descendants) == {"127.0.0.1"}
        # The workers inherit the preloaded libraries only if the scheduler forks them directly.
        (scheduler,) = (child for child in psutil.Process(server.pid).children() if "scheduler" in child.cmdline())
        assert any("polars" in region.path for worker in scheduler.children() for region in worker.memory_maps())
    finally:
        server.send_signal(signal.SIGHUP)
        server.communicate(timeout=90)
    wait_until(lambda: have_exited(descendants), seconds=30)
    api.run(tmp_path, years=range(2012, 2022), out=tmp_path / "cli", reports=False)
    assert dump_warehouse(plant.out) == dump_warehouse(tmp_path / "cli")
    assert plant.query("select credits from emission_reductions order by year") == [(n,) for n in DECADE_CREDITS]
    assert len(list(plant.out.glob("reports/decade/*/report.pdf"))) == 10


@pytest.fixture(scope="module")
def fetched_bad_cell(tmp_path_factory):
    """A local Airflow whose yearly run has fetched a file with an unreadable cell, and has finished."""
    directory, port = tmp_path_factory.mktemp("clearing"), find_free_port()
    year = dt.datetime.now(dt.UTC).year - 1
    project = create_biomass_plant(directory / "portfolio", years=(year,))
    project.set({"crediting_start": dt.date(year, 1, 1), "crediting_end": dt.date(year + 1, 12, 31)})
    valid_text = project.files.pop("biomass.csv")
    (directory / "share").mkdir()
    (directory / "share/biomass.csv").write_text(f"{valid_text}{year}-07-01,X,lost\n")
    project.set({"sources": [{"url": (directory / "share").as_uri()}]}).write()
    paused_env = {"AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "True"}
    server = start_cli("airflow", project.portfolio, "--port", port, env=paused_env)
    try:
        login_line = next(line for line in server.stdout if "Log in at" in line)
        client = RestClient(port, password=login_line.split()[-1])
        client.send_request("PATCH", "/api/v2/dags/kilnledger_yearly", json={"is_paused": False})
        (dag_run,) = wait_until(lambda: client.list_dag_runs("kilnledger_yearly", state="failed"), seconds=300, step=1)
        yield SimpleNamespace(client=client, dag_run=dag_run, project=project, valid_text=valid_text)
    finally:
        server.terminate()
        server.communicate(timeout=90)


def test_clearing_failed_ingest_after_a_fix_makes_the_run_succeed(fetched_bad_cell):
    client, project = fetched_bad_cell.client, fetched_bad_cell.project
    assert project.query("select status from emission_reductions") == [("blocked",)]
    (project.directory / "exports/biomass.csv").write_text(fetched_bad_cell.valid_text)
    selection = {"dag_run_id": fetched_bad_cell.dag_run["dag_run_id"], "task_ids": [["ingest", 0]]}
    options = {"dry_run": False, "only_failed": False, "include_downstream": True}
    client.send_request("POST", "/api/v2/dags/kilnledger_yearly/clearTaskInstances", json=selection | options)
    (dag_run,) = wait_until(lambda: client.list_dag_runs("kilnledger_yearly", state=["success", "failed"]), 300, 1)
    assert dag_run["state"] == "success"
    assert project.query("select credits from emission_reductions") == [(11_805,)]


def test_fetched_file_starts_the_refresh(fetched_bad_cell):
    client = fetched_bad_cell.client
    client.send_request("PATCH", "/api/v2/dags/kilnledger_refresh", json={"is_paused": False})
    (fetched_bad_cell.project.portfolio.parent / "share/biomass_late.csv").write_text("date,mass_t\n")
    client.send_request("POST", "/api/v2/dags/kilnledger_yearly/dagRuns", json={"logical_date": None})
    assert wait_until(lambda: client.list_dag_runs("kilnledger_refresh", run_type="asset_triggered"), 300, 1)
