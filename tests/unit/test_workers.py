"""The process pool: its limits, its lifetime, and the host programs that it must work from."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest

from kilnledger.pipelines.errors import TransientError
from kilnledger.pipelines.workers import PreloadedWorker, WorkerPool, run_isolated
from support.processes import have_exited, wait_until

LIMITS = {"memory_limit_bytes": 2**30, "timeout_s": 60}
PREAMBLE = """
from functools import partial
from kilnledger.pipelines.workers import PreloadedWorker, WorkerPool, run_isolated
isolated = partial(run_isolated, memory_limit_bytes=2**30, timeout_s=60)
"""
HOST_PROGRAMS = {
    "script without a main guard": "print(isolated(pow, 2, 3))",
    "own worker": "with WorkerPool(2) as pool:\n"
    "    print(*pool.map_unordered(isolated, [(pow, 2, 3)], offload_single_call=True))",
    "daemonic worker": """
import multiprocessing
with multiprocessing.get_context("fork").Pool(1) as pool: print(pool.apply(isolated, (pow, 2, 3)))
""",
    "Celery worker": """
import billiard
process = billiard.Process(target=lambda: print(isolated(pow, 2, 3)), daemon=True)
process.start()
process.join()
""",
}


@pytest.mark.parametrize("host", HOST_PROGRAMS)
def test_run_isolated_from_host_program_returns_result(tmp_path, host):
    (script := tmp_path / "script.py").write_text(PREAMBLE + HOST_PROGRAMS[host])
    process = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert process.stderr == ""
    assert process.stdout == "8\n"


def test_run_isolated_module_in_working_directory_is_not_imported(tmp_path, monkeypatch):
    (tmp_path / "multiprocessing.py").write_text("raise SystemExit(3)")
    monkeypatch.chdir(tmp_path)
    assert run_isolated(pow, 2, 3, **LIMITS) == 8


def test_run_isolated_over_memory_limit_raises_memory_error():
    with pytest.raises(MemoryError):
        run_isolated(bytearray, 2**31, **LIMITS)


def test_run_isolated_over_timeout_raises_timeout_error():
    with pytest.raises(TimeoutError):
        run_isolated(time.sleep, 600, memory_limit_bytes=2**30, timeout_s=0.1)


def test_run_isolated_temporary_files_are_deleted():
    assert not Path(run_isolated(tempfile.mkdtemp, **LIMITS)).exists()


def test_workers_killed_worker_raises_fault_error():
    with pytest.raises(TransientError), WorkerPool(2) as pool:
        list(pool.map_unordered(signal.raise_signal, [(signal.SIGKILL,)], offload_single_call=True))


def test_workers_parent_killed_worker_exits():
    code = "import os, time\npool = WorkerPool(2)\n"
    code += "print(*pool.map_unordered(os.getpid, [()], offload_single_call=True), flush=True)\n"
    command = [
        sys.executable,
        "-c",
        f"{PREAMBLE}{code}list(pool.map_unordered(time.sleep, [(600,)], offload_single_call=True))",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        os.kill(parent.pid, signal.SIGKILL)
    assert wait_until(lambda: have_exited([worker]))


def test_preloaded_worker_runs_calls_in_its_process_only_while_started():
    with PreloadedWorker() as worker:
        assert worker.call_function(os.getpid) == os.getpid()
        worker.start_preloading(os.getpid)
        assert worker.call_function(os.getpid) != os.getpid()
        worker.stop_process()
        assert worker.call_function(os.getpid) == os.getpid()
