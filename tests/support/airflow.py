"""A real Airflow in its own home directory, driven through its CLI and its REST API."""

import contextlib
import json
import os
import sqlite3
import subprocess
import sys
import threading
from pathlib import Path

import requests

from support.processes import BIN, ROOT, wait_until

COMMAND_LOOP = """
import json, os, sys, traceback
from unittest import mock
from kilnledger.pipelines import workers
workers.configure_process()
import airflow.__main__
responses = os.fdopen(os.dup(1), "w")
for line in sys.stdin:
    arguments, env, log_path = json.loads(line)
    with open(log_path, "w") as log, mock.patch.dict(os.environ, env), mock.patch("sys.argv", ["airflow", *arguments]):
        for stream in (1, 2):
            os.dup2(log.fileno(), stream)
        try:
            status = airflow.__main__.main()
        except SystemExit as exit_request:
            status = exit_request.code
        except Exception:
            status = traceback.print_exc() or 1
        sys.stdout.flush()
    print("status", int(bool(status)), file=responses, flush=True)
"""
REQUEST_TIMEOUT_S = 120


def build_environment(home, portfolio, **overrides):
    """Return the environment variables of an Airflow that loads this checkout's DAGs."""
    return os.environ | {
        "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
        "AIRFLOW_HOME": str(home),
        "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "dags"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "False",
        "KILNLEDGER_PORTFOLIO": str(portfolio),
        "KILNLEDGER_RETRY_SECONDS": "1",
        **overrides,
    }


@contextlib.contextmanager
def open_airflow_cli(env):
    """Yield a function that runs an Airflow command and returns its output. One process runs all the commands."""
    log_path = Path(env["AIRFLOW_HOME"]) / "command.log"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", COMMAND_LOOP], env=env, text=True, **pipes) as process:

        def run_command(*arguments, check=True, **env_overrides):
            print(json.dumps([arguments, env_overrides, str(log_path)]), file=process.stdin, flush=True)
            status = next(int(line.split()[1]) for line in process.stdout if line.startswith("status "))
            assert not (check and status), log_path.read_text()[-3000:]
            return log_path.read_text()

        yield run_command


class RestClient:
    """A client of the REST API on a loopback port. Its constructor waits for the server, and logs in as admin."""

    def __init__(self, port, password):
        self.base_url = f"http://127.0.0.1:{port}"
        self.session = requests.Session()
        self.session.trust_env = False
        self.session.headers["Connection"] = "close"
        wait_until(self._is_serving, 180)
        token = self.send_request("POST", "/auth/token", json={"username": "admin", "password": password}).json()
        self.session.headers["Authorization"] = f"Bearer {token['access_token']}"

    def _is_serving(self):
        try:
            return self.send_request("GET", "/api/v2/version").ok
        except requests.ConnectionError:
            return False

    def send_request(self, method, path, **options):
        """Return the response, which must be successful."""
        response = self.session.request(method, self.base_url + path, timeout=REQUEST_TIMEOUT_S, **options)
        assert response.ok, response.text
        return response

    def get_json(self, path, **parameters):
        """Return the body of a GET request to `path`, under /api/v2."""
        return self.send_request("GET", f"/api/v2/{path}", params=parameters).json()

    def list_dag_runs(self, dag_id, **filters):
        """Return the DAG's runs, oldest first."""
        return self.get_json(f"dags/{dag_id}/dagRuns", order_by="id", **filters)["dag_runs"]

    def delete_dag_run(self, dag_run):
        """Delete a run with its task instances."""
        self.send_request("DELETE", f"/api/v2/{_get_run_path(dag_run)}")

    def list_task_instances(self, dag_run, **filters):
        """Return the task instances of a run."""
        return self.get_json(f"{_get_run_path(dag_run)}/taskInstances", **filters)["task_instances"]

    def get_report_link(self, task_instance):
        """Return the URL of the task instance's Report button, or None."""
        path = f"{_get_run_path(task_instance)}/taskInstances/{task_instance['task_id']}/links"
        return self.get_json(path, map_index=task_instance["map_index"])["extra_links"].get("Report")


def _get_run_path(resource):
    return f"dags/{resource['dag_id']}/dagRuns/{resource['dag_run_id']}"


def configure_api_server(home, port, password):
    """Write the admin's password to `home`, and return the variables of an API server on a loopback port."""
    passwords_path = home / "passwords.json"
    passwords_path.write_text(json.dumps({"admin": password}))
    return {
        "AIRFLOW__API__HOST": "127.0.0.1",
        "AIRFLOW__API__PORT": str(port),
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE": str(passwords_path),
    }


@contextlib.contextmanager
def write_concurrently(database_path):
    """Write to a SQLite file's header every 10 ms, so that a rare lock conflict with the scheduler becomes certain."""
    stop_event = threading.Event()

    def write_until_stopped():
        with contextlib.closing(sqlite3.connect(database_path, timeout=60, isolation_level=None)) as connection:
            write_count = 0
            while not stop_event.wait(0.01):
                write_count += 1
                connection.execute(f"pragma user_version = {write_count}")

    writer = threading.Thread(target=write_until_stopped)
    writer.start()
    try:
        yield
    finally:
        stop_event.set()
        writer.join()
