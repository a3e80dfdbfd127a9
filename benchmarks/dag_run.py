"""Times one run of kilnledger_yearly under `kilnledger airflow`, from its trigger to its end."""

import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

import psutil
import requests

from benchmarks.portfolios import FIRST_DAY
from benchmarks.timing import Timing, Timings

POLL_INTERVAL_S = 1
TIMEOUT_S = 300


def time_dag_run(executable: Path, directory: Path) -> Timings:
    """Yield the duration that Airflow reports, with the CPU time and the final memory of all its processes."""
    for name in ("output", "ledger"):
        shutil.rmtree(directory / name, ignore_errors=True)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [str(executable), "airflow", str(directory), "--port", str(port)]
    # Only the DAG that is timed is unpaused, so that the refresh does not calculate the projects first.
    environment = os.environ | {"AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "True"}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as airflow:
        try:
            assert airflow.stdout is not None
            password = next(line for line in airflow.stdout if "Log in at" in line).split()[-1]
            threading.Thread(target=airflow.stdout.read, daemon=True).start()
            timing = _trigger_run(f"http://127.0.0.1:{port}", password, psutil.Process(airflow.pid))
        finally:
            airflow.terminate()
    yield "`kilnledger_yearly`", timing


def _trigger_run(url: str, password: str, airflow: psutil.Process) -> Timing:
    session = requests.Session()
    session.trust_env = False
    session.headers["Connection"] = "close"
    token = session.post(f"{url}/auth/token", json={"username": "admin", "password": password}).json()["access_token"]
    session.headers["Authorization"] = f"Bearer {token}"
    dag_url = f"{url}/api/v2/dags/kilnledger_yearly"
    session.patch(dag_url, json={"is_paused": False}).raise_for_status()
    # Unpausing starts the latest scheduled run, whose year these plants do not have.
    _wait_for_runs(session, dag_url, run_count=1)
    start_cpu_s = _sum_cpu_s(airflow)
    logical_date = f"{FIRST_DAY.year + 1}-06-01T00:00:00Z"
    session.post(f"{dag_url}/dagRuns", json={"logical_date": logical_date}).raise_for_status()
    (run,) = (run for run in _wait_for_runs(session, dag_url, run_count=2) if run["run_type"] == "manual")
    if run["state"] != "success":
        sys.exit(f"The DAG run {run['dag_run_id']} failed. See its logs under output/airflow.")
    memory_bytes = sum(process.memory_info().rss for process in airflow.children(recursive=True))
    return Timing(_sum_cpu_s(airflow) - start_cpu_s, run["duration"], memory_bytes / 1e9)


def _wait_for_runs(session: requests.Session, dag_url: str, run_count: int) -> list[dict[str, Any]]:
    deadline = time.monotonic() + TIMEOUT_S
    while time.monotonic() < deadline:
        time.sleep(POLL_INTERVAL_S)
        runs: list[dict[str, Any]] = session.get(f"{dag_url}/dagRuns").json()["dag_runs"]
        if sum(run["state"] in ("success", "failed") for run in runs) == run_count:
            return runs
    sys.exit(f"The DAG did not finish {run_count} runs in {TIMEOUT_S} s.")


def _sum_cpu_s(airflow: psutil.Process) -> float:
    """Return the CPU time of Airflow's processes, including the tasks that have ended."""
    return sum(sum(process.cpu_times()[:4]) for process in airflow.children(recursive=True))
