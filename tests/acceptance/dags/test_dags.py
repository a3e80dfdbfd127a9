"""Both DAGs, run by `airflow dags test` and inspected through the REST API."""

import itertools
import json
import secrets
import shutil
import subprocess
import sys
from dataclasses import dataclass
from types import SimpleNamespace

import duckdb
import pytest

from kilnledger.pipelines import api
from support.airflow import RestClient, build_environment, configure_api_server, open_airflow_cli
from support.plant import Plant, create_biomass_plant, dump_warehouse
from support.processes import BIN, find_free_port
from support.source_servers import S3_ACCESS_KEY, S3_SECRET_KEY, run_s3_server
from support.webhook_server import SECRET, serve_webhook


@dataclass(frozen=True)
class DagRunResult:
    """Tasks are keyed by their id and, if mapped, their label: `ingest plant`."""

    state: str
    task_states: dict[str, str]
    try_numbers: dict[str, int]
    report_links: dict[str, str]
    updated_assets: set[str]
    log: str


def read_dag_run(client, dag_run, log):
    tasks = {
        f"{task['task_id']} {task['rendered_map_index'] or ''}".strip(): task
        for task in client.list_task_instances(dag_run)
    }
    links = {name: client.get_report_link(task) for name, task in tasks.items()}
    events = client.get_json("assets/events", source_run_id=dag_run["dag_run_id"])["asset_events"]
    return DagRunResult(
        state=dag_run["state"],
        task_states={name: task["state"] for name, task in tasks.items()},
        try_numbers={name: task["try_number"] for name, task in tasks.items()},
        report_links={name: link for name, link in links.items() if link},
        updated_assets={event["name"] for event in events},
        log=log,
    )


@pytest.fixture(scope="module")
def run_dag(tmp_path_factory):
    """Yield a function that runs a DAG on a portfolio, and returns a DagRunResult."""
    home, port, password = tmp_path_factory.mktemp("airflow"), find_free_port(), secrets.token_hex()
    env = build_environment(home, "", **configure_api_server(home, port, password))
    with open_airflow_cli(env) as run_command, (home / "api-server.log").open("w") as server_log:
        run_command("db", "migrate")
        server = subprocess.Popen([BIN / "airflow", "api-server"], env=env, stdout=server_log, stderr=server_log)

        def run(portfolio, dag_id, *arguments, **env_overrides):
            env_overrides["KILNLEDGER_PORTFOLIO"] = str(portfolio)
            log = run_command("dags", "test", dag_id, *arguments, check=False, **env_overrides)
            client = RestClient(port, password)
            dag_runs = client.list_dag_runs(dag_id)
            assert len(dag_runs) == 1, log[-3000:]
            try:
                return read_dag_run(client, dag_runs[0], log)
            finally:
                client.delete_dag_run(dag_runs[0])

        yield run
        server.terminate()
        server.wait(60)


@pytest.fixture(scope="module")
def mixed_run(tmp_path_factory, run_dag):
    """The yearly run of 2019, for a valid project and one with an unreadable cell."""
    plant = Plant(tmp_path_factory.mktemp("mixed") / "portfolio", days=("2019-12-31", "2020-01-01")).write()
    invalid_project = create_biomass_plant(plant.portfolio, years=(2019,))
    invalid_project.files["biomass.csv"] += "2019-07-01,X,lost\n"
    invalid_project.write()
    api.run(plant.portfolio, years=[2020], projects=["plant"], reports=False)
    with serve_webhook() as webhook:
        result = run_dag(
            plant.portfolio, "kilnledger_yearly", "2020-01-01", KILNLEDGER_NOTIFY=webhook.url, no_proxy="127.0.0.1"
        )
    return SimpleNamespace(plant=plant, result=result, messages=webhook.messages)


def test_yearly_dag_with_unreadable_cell_fails_only_that_ingest_and_the_verdict(mixed_run):
    failed_tasks = {name for name, state in mixed_run.result.task_states.items() if state == "failed"}
    assert failed_tasks == {"ingest boiler", "verdict"}
    assert mixed_run.result.state == "failed"
    assert mixed_run.result.task_states["compute boiler"] == "skipped"
    assert mixed_run.result.task_states["validate plant"] == "success"


def test_yearly_dag_with_unreadable_cell_logs_its_line_without_retry(mixed_run):
    assert "exports/biomass.csv line 3" in mixed_run.result.log
    assert set(mixed_run.result.try_numbers.values()) == {1}


def test_yearly_dag_with_blocked_year_sends_one_notification(mixed_run):
    (message,) = mixed_run.messages
    assert "2019 blocked" in message


def test_yearly_dag_does_not_log_webhook_secret(mixed_run):
    assert SECRET not in mixed_run.result.log


def test_yearly_dag_without_new_files_updates_only_its_output_assets(mixed_run):
    assert mixed_run.result.updated_assets == {"kilnledger_store", "kilnledger_warehouse", "kilnledger_reports"}


def test_yearly_dag_with_later_year_published_links_to_its_own_year(mixed_run):
    reports = mixed_run.plant.out / "reports"
    assert mixed_run.result.report_links == {
        "reports": (reports / "index.html").as_uri(),
        "validate boiler": (reports / "boiler/2019/report.html").as_uri(),
        "validate plant": (reports / "plant/2019/report.html").as_uri(),
        "verdict": (reports / "boiler/2019/report.html").as_uri(),
    }


def test_yearly_dag_with_blocked_project_publishes_the_same_as_the_cli(mixed_run, tmp_path):
    plant = mixed_run.plant
    api.run(plant.portfolio, years=[2020], projects=["plant"], out=tmp_path, reports=False)
    api.run(plant.portfolio, years=[2019], out=tmp_path)
    assert dump_warehouse(plant.out) == dump_warehouse(tmp_path)
    report = "reports/plant/2019/report.html"
    assert (plant.out / report).read_bytes() == (tmp_path / report).read_bytes()


@pytest.mark.system
@pytest.mark.parametrize("damage", ["no projects", "damaged state"])
def test_refresh_dag_with_fatal_error_notifies_recipients(tmp_path, run_dag, damage):
    project = create_biomass_plant(tmp_path / "portfolio")
    project.run()
    if damage == "no projects":
        shutil.rmtree(project.directory)
    else:
        (project.out / "store/state.json").write_bytes(b"\0")
    with serve_webhook() as webhook:
        result = run_dag(project.portfolio, "kilnledger_refresh", KILNLEDGER_NOTIFY=webhook.url, no_proxy="127.0.0.1")
    assert result.state == "failed"
    (message,) = webhook.messages
    assert "kilnledger_refresh failed" in message


@pytest.mark.system
def test_yearly_dag_with_connection_fetches_and_updates_exports_asset(tmp_path, run_dag):
    project = create_biomass_plant(tmp_path / "portfolio")
    (tmp_path / "s3/bucket").mkdir(parents=True)
    (tmp_path / "s3/bucket/biomass.csv").write_text(project.files.pop("biomass.csv"))
    project.set({"sources": [{"url": "s3://bucket/", "connection": "plant"}]}).write()
    with run_s3_server(tmp_path / "s3") as server:
        extra = {"endpoint_url": f"http://127.0.0.1:{server.port}"}
        connection = {"conn_type": "aws", "login": S3_ACCESS_KEY, "password": S3_SECRET_KEY, "extra": extra}
        environment = {"AIRFLOW_CONN_PLANT": json.dumps(connection), "AWS_EC2_METADATA_DISABLED": "true"}
        result = run_dag(project.portfolio, "kilnledger_yearly", "2022-01-01", **environment)
    assert result.state == "success"
    assert "kilnledger_exports" in result.updated_assets
    assert S3_SECRET_KEY not in result.log
    assert project.query("select credits from emission_reductions") == [(11_805,)]


@pytest.mark.system
def test_yearly_dag_with_missing_source_fails_fetch_and_computes_only_other_projects(tmp_path, run_dag):
    project = create_biomass_plant(tmp_path / "portfolio")
    project.set({"sources": [{"url": (tmp_path / "unmounted").as_uri()}]}).write()
    create_biomass_plant(project.portfolio, "other").write()
    result = run_dag(project.portfolio, "kilnledger_yearly", "2022-01-01")
    assert result.task_states["fetch boiler"] == "failed"
    assert result.state == "failed"
    assert project.query("select project_id from emission_reductions") == [("other",)]


@pytest.mark.system
def test_yearly_dag_with_parameters_computes_the_selection_in_batches(tmp_path, run_dag):
    unselected = create_biomass_plant(tmp_path / "portfolio", years=(2018, 2019)).write()
    selected_ids = ["other", "second", "third"]
    for project_id in selected_ids:
        create_biomass_plant(unselected.portfolio, project_id, years=(2018, 2019)).write()
    conf = json.dumps({"year": 2018, "projects": selected_ids})
    result = run_dag(unselected.portfolio, "kilnledger_yearly", "--conf", conf, AIRFLOW__CORE__MAX_MAP_LENGTH="2")
    assert result.state == "success"
    assert {name for name in result.task_states if "compute" in name} == {"compute other to second", "compute third"}
    rows = unselected.query("select project_id, year from emission_reductions order by all")
    assert rows == [(project_id, 2018) for project_id in selected_ids]


@pytest.mark.system
def test_yearly_dag_with_unknown_project_fails_without_retry(tmp_path, run_dag):
    project = create_biomass_plant(tmp_path / "portfolio", "other").write()
    result = run_dag(project.portfolio, "kilnledger_yearly", "--conf", json.dumps({"projects": ["otter"]}))
    assert result.state == "failed"
    assert result.task_states["plan"] == "failed"
    assert result.try_numbers["plan"] == 1
    assert "Did you mean other?" in result.log


@pytest.mark.system
def test_yearly_dag_with_locked_warehouse_retries_publish(tmp_path, run_dag):
    project = create_biomass_plant(tmp_path / "portfolio")
    project.run()
    with duckdb.connect(project.out / "warehouse.duckdb"):
        result = run_dag(project.portfolio, "kilnledger_yearly", "2022-01-01", KILNLEDGER_WAIT_SECONDS="0")
    assert result.state == "failed"
    assert result.task_states["publish"] == "failed"
    assert result.try_numbers["publish"] == 3
    assert "open for writing" in result.log


@pytest.mark.system
def test_refresh_dag_without_changes_skips_every_task_but_notify(tmp_path, run_dag):
    project = create_biomass_plant(tmp_path / "portfolio", years=(2020, 2021))
    project.run(reports=True)
    result = run_dag(project.portfolio, "kilnledger_refresh", "2022-02-01")
    assert result.state == "success"
    assert {name for name, state in result.task_states.items() if state != "skipped"} == {"notify"}


@pytest.mark.system
def test_refresh_dag_with_new_export_recomputes_only_that_project(tmp_path, run_dag):
    project = create_biomass_plant(tmp_path / "portfolio", years=(2020, 2021))
    create_biomass_plant(project.portfolio, "other").write()
    project.run(reports=True)
    project.files["biomass_late.csv"] = "date,mass_t\n2020-12-30,10000\n"
    project.write()
    result = run_dag(project.portfolio, "kilnledger_refresh", "2022-02-02")
    assert result.state == "success"
    assert [name for name in result.task_states if name.startswith("compute")] == ["compute boiler"]
    assert json.loads((project.out / "reports/boiler/2020/result.json").read_text())["credits"] == 23_610


@pytest.fixture
def blocked_project(tmp_path):
    project = create_biomass_plant(tmp_path / "portfolio")
    project.files["biomass.csv"] += "2021-07-01,X,lost\n"
    project.run(reports=True)
    return project


@pytest.mark.system
def test_refresh_dag_with_unchanged_blocked_year_fails_at_plan(blocked_project, run_dag):
    result = run_dag(blocked_project.portfolio, "kilnledger_refresh", "2022-02-01")
    assert result.state == "failed"
    assert result.task_states["plan"] == "failed"
    assert result.try_numbers["plan"] == 1
    assert "boiler is blocked: 2021" in result.log


@pytest.mark.system
def test_refresh_dag_with_blocked_year_and_new_project_fails_only_the_blocked_ingest(blocked_project, run_dag):
    create_biomass_plant(blocked_project.portfolio, "other").write()
    result = run_dag(blocked_project.portfolio, "kilnledger_refresh", "2022-02-02")
    assert result.state == "failed"
    assert result.task_states["ingest boiler"] == "failed"
    assert result.task_states["validate other"] == "success"
    assert set(result.try_numbers.values()) == {1}


@pytest.fixture(scope="module")
def parsed_dags(tmp_path_factory):
    """Describe the DAGs as a new process parses them, with cron data intervals enabled and no portfolio."""
    code = """if True:
        import json, sys
        from kilnledger.dags import refresh, yearly
        dags = (refresh.refresh, yearly.yearly)
        print(json.dumps({
            "timetables": [type(dag.timetable).__name__ for dag in dags],
            "inlets": {f"{t.dag_id}.{t.task_id}": [asset.name for asset in t.inlets] for d in dags for t in d.tasks},
            "complete": [bool(t.doc_md and t.execution_timeout) for d in dags for t in d.tasks],
            "downstream": {t.task_id: sorted(t.downstream_task_ids) for t in yearly.yearly.tasks},
            "modules": list(sys.modules),
        }))
    """
    home = tmp_path_factory.mktemp("airflow")
    env = build_environment(home, home / "missing", AIRFLOW__SCHEDULER__CREATE_CRON_DATA_INTERVALS="True")
    return json.loads(subprocess.check_output([sys.executable, "-c", code], env=env, text=True).splitlines()[-1])


@pytest.mark.system
def test_dags_with_cron_data_intervals_enabled_keep_the_trigger_timetable(parsed_dags):
    assert parsed_dags["timetables"] == ["AssetOrTimeSchedule", "CronTriggerTimetable"]


@pytest.mark.system
def test_dag_tasks_declare_their_input_assets(parsed_dags):
    assert {name.partition(".")[2] for name, inlets in parsed_dags["inlets"].items() if not inlets} == {"fetch"}
    assert parsed_dags["inlets"]["kilnledger_yearly.compute"] == ["kilnledger_exports"]


@pytest.mark.system
def test_dag_tasks_have_documentation_and_timeout(parsed_dags):
    assert parsed_dags["complete"] == [True] * 18


@pytest.mark.system
def test_dag_tasks_follow_the_stage_order(parsed_dags):
    order = ["plan", "fetch", "ingest", "compute", "validate", "publish", "reports", "notify", "verdict"]
    assert [pair for pair in itertools.pairwise(order) if pair[1] not in parsed_dags["downstream"][pair[0]]] == []


@pytest.mark.system
def test_dag_parsing_imports_no_heavy_library(parsed_dags):
    assert "airflow.sdk" in parsed_dags["modules"]
    assert not {"polars", "great_expectations", "duckdb", "kilnledger.pipelines"} & set(parsed_dags["modules"])
