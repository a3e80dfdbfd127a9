"""`kilnledger airflow`: Airflow's API server, scheduler and DAG processor, listening on loopback only.

`airflow standalone` is not used because it serves task logs on every interface.
"""

import contextlib
import importlib.util
import json
import os
import secrets
import shlex
import signal
import socket
import subprocess
import sys
import time
import urllib.parse
import urllib.request
from collections.abc import Iterator
from pathlib import Path

from kilnledger.pipelines.cli.console import print_line
from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.errors import KilnledgerError, UsageError

HOST = "127.0.0.1"
DAG_FILE = '''"""kilnledger's Airflow DAGs."""

from kilnledger.dags.refresh import refresh
from kilnledger.dags.yearly import yearly
'''
PLUGIN_FILE = '''"""Serves kilnledger's reports for the tasks' links, under an address that cannot be guessed."""

import os
from urllib.parse import urlsplit

from airflow.plugins_manager import AirflowPlugin
from starlette.staticfiles import StaticFiles


class Reports(AirflowPlugin):
    name = "kilnledger_reports"
    fastapi_apps = [
        {
            "name": name,
            "app": StaticFiles(directory=os.path.join(os.environ["KILNLEDGER_OUT"], "reports"), check_dir=False),
            "url_prefix": urlsplit(os.environ["KILNLEDGER_REPORTS_URL"]).path,
        }
    ]
'''
SETTINGS_FILE = '''"""Read by every Airflow process of this home, its commands too."""

from kilnledger.pipelines import workers
from kilnledger.pipelines.cli import airflow_sqlite

workers.configure_process()
airflow_sqlite.serialize_sqlite_writes()
__all__ = []
'''
GENERATED_FILES = {
    "dags/kilnledger_dags.py": DAG_FILE,
    "plugins/kilnledger_reports.py": PLUGIN_FILE,
    "config/airflow_local_settings.py": SETTINGS_FILE,
}
API_CLIENT_COMMANDS = (["dag-processor"], ["scheduler", "--skip-serve-logs"])
SCHEDULER_BOOTSTRAP = """
import airflow.__main__, kilnledger.pipelines.cli.task_preloading
kilnledger.pipelines.cli.task_preloading.preload_tasks()
airflow.__main__.main()
"""
"""The scheduler's startup script. Tasks are forked from it, so they do not import these libraries again."""
STARTUP_TIMEOUT_S = 180


def serve_airflow(portfolio_path: str, output_directory: str | None, port: int) -> int:
    """Run Airflow for a portfolio on `port` until it is interrupted, and return the exit status."""
    portfolio = Portfolio.from_path(portfolio_path, output_directory)
    if importlib.util.find_spec("airflow") is None:
        raise UsageError('Airflow is not installed. Install kilnledger with the extra "airflow": see its README.')
    _require_free_port(port)
    airflow_home, url = portfolio.output_directory / "airflow", f"http://{HOST}:{port}"
    password, report_token = _prepare_home(airflow_home)
    env = build_airflow_environment(portfolio, airflow_home, port) | {
        "KILNLEDGER_REPORTS_URL": f"{url}/reports/{report_token}"
    }
    _install_stop_handler(signal.SIGTERM, signal.SIGHUP, signal.SIGINT)
    print_line(f"Starting Airflow in {airflow_home}")
    with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
        for step in (["db", "migrate"], ["dags", "reserialize"]):
            if stack.enter_context(_run_airflow_process(step, airflow_home, env)).wait():
                raise KilnledgerError(f"`airflow {' '.join(step)}` failed. See {airflow_home / f'{step[0]}.log'}.")
        processes = {"api-server": stack.enter_context(_run_airflow_process(["api-server"], airflow_home, env))}
        # A task fails if it starts before the API server responds, so start the scheduler only after that.
        deadline = time.monotonic() + STARTUP_TIMEOUT_S
        while not _is_server_healthy(url):
            _poll_processes(processes, airflow_home, has_timed_out=time.monotonic() > deadline)
        processes |= {
            arguments[0]: stack.enter_context(_run_airflow_process(arguments, airflow_home, env))
            for arguments in API_CLIENT_COMMANDS
        }
        env_file = _write_env_file(airflow_home, env)
        print_line(f"Log in at {url} as admin, with password {password}")
        print_line(f"For Airflow's own commands, such as a backfill, first run: . {env_file}")
        print_line("Press Ctrl-C to stop.")
        while True:
            _poll_processes(processes, airflow_home)
    return 0


def _install_stop_handler(*signals: signal.Signals) -> None:
    """Stop Airflow on the first of `signals`, and ignore later ones, which would interrupt the shutdown."""
    handled_signals = [signal_number for signal_number in signals if signal.getsignal(signal_number) != signal.SIG_IGN]

    def handle_signal(*_: object) -> None:
        for signal_number in handled_signals:
            signal.signal(signal_number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for signal_number in handled_signals:
        signal.signal(signal_number, handle_signal)


def _poll_processes(
    processes: dict[str, subprocess.Popen[bytes]], airflow_home: Path, *, has_timed_out: bool = False
) -> None:
    for name, process in processes.items():
        if has_timed_out or process.poll() is not None:
            raise KilnledgerError(
                f"Airflow's {name} has stopped, or did not start. See {airflow_home / f'{name}.log'}."
            )
    time.sleep(0.5)


def build_airflow_environment(portfolio: Portfolio, airflow_home: Path, port: int) -> dict[str, str]:
    """Return Airflow's environment: defaults that the caller's environment overrides, then fixed settings."""
    defaults = {
        "AIRFLOW__CORE__LOAD_EXAMPLES": "False",
        "AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "False",
        "AIRFLOW__CORE__PARALLELISM": str(min(4, max(2, os.cpu_count() or 2))),
        # A supervisor may miss its task's exit, and then notices it only at the next heartbeat.
        "AIRFLOW__WORKERS__MIN_HEARTBEAT_INTERVAL": "1",
    }
    return {key: os.environ.get(key, value) for key, value in defaults.items()} | {
        "AIRFLOW_HOME": str(airflow_home),
        "AIRFLOW__CORE__DAGS_FOLDER": str(airflow_home / "dags"),
        "AIRFLOW__CORE__PLUGINS_FOLDER": str(airflow_home / "plugins"),
        "AIRFLOW__CORE__EXECUTOR": "kilnledger.pipelines.cli.airflow_executor.WaitingLocalExecutor",
        "AIRFLOW__SCHEDULER__SCHEDULER_IDLE_SLEEP_TIME": "0.05",
        # Under Python's default, forkserver, the workers would not inherit what the scheduler preloads.
        "AIRFLOW__SCHEDULER__MP_START_METHOD": "fork",
        "AIRFLOW__CORE__EXECUTION_API_SERVER_URL": f"http://{HOST}:{port}/execution/",
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE": str(airflow_home / "passwords.json"),
        "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN": f"sqlite:///{urllib.parse.quote(str(airflow_home / 'airflow.db'))}",
        "AIRFLOW__LOGGING__BASE_LOG_FOLDER": str(airflow_home / "logs"),
        "AIRFLOW__API__HOST": HOST,
        "AIRFLOW__API__PORT": str(port),
        "AIRFLOW__API__BASE_URL": f"http://{HOST}:{port}",
        "KILNLEDGER_PORTFOLIO": str(portfolio.root),
        "KILNLEDGER_OUT": str(portfolio.output_directory),
    }


def _require_free_port(port: int) -> None:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError, OverflowError:
            raise UsageError(f"Port {port} is in use, or not available. Choose another with --port.") from None


def _prepare_home(airflow_home: Path) -> tuple[str, str]:
    """Create `airflow_home`, and return the password and the report URL token.

    Both persist, so old links stay valid.
    """
    airflow_home.mkdir(mode=0o700, parents=True, exist_ok=True)
    for name, text in GENERATED_FILES.items():
        (airflow_home / name).parent.mkdir(exist_ok=True)
        (airflow_home / name).write_text(text)
    if not (token_path := airflow_home / "reports.key").exists():
        token_path.touch(0o600)
        token_path.write_text(secrets.token_hex(16))
    passwords_path = airflow_home / "passwords.json"
    if not passwords_path.exists():
        passwords_path.touch(0o600)
        passwords_path.write_text(json.dumps({"admin": secrets.token_hex(10)}))
    return str(json.loads(passwords_path.read_text())["admin"]), token_path.read_text()


def _write_env_file(airflow_home: Path, env: dict[str, str]) -> str:
    (airflow_home / "env").write_text("".join(f"export {key}={shlex.quote(value)}\n" for key, value in env.items()))
    return shlex.quote(str(airflow_home / "env"))


@contextlib.contextmanager
def _run_airflow_process(
    arguments: list[str], airflow_home: Path, env: dict[str, str]
) -> Iterator[subprocess.Popen[bytes]]:
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    with (airflow_home / f"{arguments[0]}.log").open("wb") as log_file:
        program = ["-c", SCHEDULER_BOOTSTRAP] if arguments[0] == "scheduler" else ["-m", "airflow"]
        command = [sys.executable, "-P", *program, *arguments]
        process = subprocess.Popen(
            command,
            env=os.environ | env | {"PATH": path},
            stdin=subprocess.DEVNULL,
            stdout=log_file,
            stderr=log_file,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        if process.poll() is None:
            process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(15)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def _is_server_healthy(url: str) -> bool:
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"{url}/api/v2/monitor/health", timeout=2
        ):
            return True
    except OSError:
        return False
