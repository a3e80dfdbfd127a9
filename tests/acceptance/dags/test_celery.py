"""The yearly DAG on the Celery executor, with PostgreSQL, Redis and two workers, all on loopback."""

import contextlib
import os
import secrets
import shutil
import subprocess
import tempfile
from pathlib import Path

import psutil
import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.cli.local_airflow import DAG_FILE
from kilnledger.pipelines.storage.object_store import ObjectStore
from support.airflow import RestClient, build_environment, configure_api_server, open_airflow_cli
from support.plant import Plant, create_biomass_plant, dump_warehouse
from support.processes import BIN, find_free_port, wait_until

pytestmark = pytest.mark.system


def kill_process_tree(process):
    """Kill `process` and its descendants, as the failure of its machine would."""
    with contextlib.suppress(psutil.NoSuchProcess):
        for member in (process, *process.children(recursive=True)):
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()


@pytest.fixture
def stack():
    with contextlib.ExitStack() as exit_stack:
        yield exit_stack


@pytest.fixture
def launch(tmp_path, stack):
    def start(name, *command, **options):
        log = stack.enter_context((tmp_path / f"{name}.log").open("w"))
        process = psutil.Popen(list(map(str, command)), stdout=log, stderr=log, **options)
        stack.callback(kill_process_tree, process)
        return process

    return start


@pytest.fixture
def postgres_port(launch):
    """Start PostgreSQL, and yield its port. It refuses to run as root."""
    programs = Path(shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"))).resolve().parent
    port, user = find_free_port(), "postgres" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as data:
        if user:
            shutil.chown(data, user)
        options = {"user": user, "cwd": data}
        subprocess.run(
            [programs / "initdb", "-N", "-A", "trust", "-U", "airflow", data],
            check=True,
            capture_output=True,
            **options,
        )
        server = launch(
            "postgres", programs / "postgres", "-D", data, "-F", "-h", "127.0.0.1", "-p", port, "-k", "", **options
        )
        wait_until(
            lambda: subprocess.run([programs / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(port)]).returncode == 0
        )
        yield port
        kill_process_tree(server)


def test_yearly_dag_with_killed_worker_retries_on_the_other_worker(tmp_path, stack, launch, postgres_port):
    plant = Plant(tmp_path / "portfolio").write()
    for name in ("north", "south"):
        create_biomass_plant(plant.portfolio, name).write()
    (tmp_path / "dags").mkdir()
    (tmp_path / "dags/kilnledger_dags.py").write_text(DAG_FILE)
    broker_port, port, password = find_free_port(), find_free_port(), secrets.token_hex()
    launch("redis", "redis-server", "--bind", "127.0.0.1", "--port", broker_port, "--save", "", cwd=tmp_path)
    settings = {
        "CORE__DAGS_FOLDER": tmp_path / "dags",
        "CORE__EXECUTOR": "CeleryExecutor",
        "CORE__EXECUTION_API_SERVER_URL": f"http://127.0.0.1:{port}/execution/",
        "API_AUTH__JWT_SECRET": secrets.token_hex(32),
        "DATABASE__SQL_ALCHEMY_CONN": f"postgresql+psycopg2://airflow@127.0.0.1:{postgres_port}/postgres",
        "CELERY__BROKER_URL": f"redis://127.0.0.1:{broker_port}/0",
        "CELERY__WORKER_CONCURRENCY": 1,
        "CELERY__SYNC_PARALLELISM": 1,
        # So that the dead worker is noticed in seconds, not minutes.
        "SCHEDULER__TASK_INSTANCE_HEARTBEAT_TIMEOUT": 15,
        "SCHEDULER__TASK_INSTANCE_HEARTBEAT_TIMEOUT_DETECTION_INTERVAL": 2,
        "WORKERS__MIN_HEARTBEAT_INTERVAL": 2,
    }
    env = build_environment(
        tmp_path, plant.portfolio, **{f"AIRFLOW__{key}": str(value) for key, value in settings.items()}
    )
    env |= configure_api_server(tmp_path, port, password)
    airflow = stack.enter_context(open_airflow_cli(env))
    airflow("db", "migrate")
    airflow("dags", "reserialize")
    launch("api", BIN / "airflow", "api-server", env=env)
    client = RestClient(port, password)
    launch("scheduler", BIN / "airflow", "scheduler", "--skip-serve-logs", env=env)
    worker = (BIN / "airflow", "celery", "worker", "--skip-serve-logs", "--without-mingle", "--without-gossip")
    workers = [launch(name, *worker, "-H", name, "--pid", tmp_path / f"{name}.pid", env=env) for name in ("one", "two")]
    airflow("dags", "trigger", "kilnledger_yearly", "--run-id", "test", "--conf", '{"year": 2021}')

    def get_dag_run():
        return client.get_json("dags/kilnledger_yearly/dagRuns/test")

    def list_plant_tasks(**filters):
        return client.list_task_instances(get_dag_run(), task_id="ingest", map_index=1, **filters)

    # Holding the project's lock keeps its task running until its worker has been killed.
    with ObjectStore(plant.out).ensure_initialized().acquire_lock("plant"):
        airflow("dags", "unpause", "kilnledger_yearly")
        (running_task,) = wait_until(lambda: list_plant_tasks(state="running"), seconds=300, step=1)
        (busy_worker,) = (process for process in workers if process in psutil.Process(running_task["pid"]).parents())
        kill_process_tree(busy_worker)

    wait_until(lambda: get_dag_run()["state"] in ("success", "failed"), seconds=300, step=1)
    assert get_dag_run()["state"] == "success"
    assert max(task["try_number"] for task in list_plant_tasks()) == 2
    api.run(plant.portfolio, out=tmp_path / "cli", reports=False)
    assert dump_warehouse(plant.out) == dump_warehouse(tmp_path / "cli")
