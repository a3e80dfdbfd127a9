"""A multiprocessing context that works from any host program: a script, a notebook, a pool worker or Airflow.

It spawns instead of using Python's default forkserver, whose connection is not usable in a forked Airflow task and
whose children inherit the environment of the first call.
"""

import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import synchronize
from multiprocessing.context import SpawnContext, SpawnProcess
from multiprocessing.process import AuthenticationString  # type: ignore[attr-defined]
from types import ModuleType
from typing import Any

_HOST_STATE_LOCK = threading.Lock()


class DetachedProcess(SpawnProcess):
    """A spawned process that imports neither the parent's `__main__` nor a module from the working directory."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        with _hide_host_state():
            super().__init__(*arguments, **options)

    def start(self) -> None:
        """Start the process."""
        with _hide_host_state():
            super().start()


class DetachedSpawnContext(SpawnContext):
    """The spawn context of DetachedProcess."""

    Process = DetachedProcess

    def RLock(self) -> synchronize.RLock:  # noqa: N802
        """Return a lock. The first one also spawns multiprocessing's resource tracker."""
        with _hide_host_state():
            return super().RLock()


def exit_with_parent() -> None:
    """Start a thread that terminates this process when its parent exits, even by SIGKILL."""
    parent = multiprocessing.parent_process()
    assert parent is not None

    def wait_and_exit() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=wait_and_exit, daemon=True).start()


@contextmanager
def _hide_host_state() -> Iterator[None]:
    """Replace the state of this process that multiprocessing would pass to a child, and restore it afterwards."""
    current: Any = multiprocessing.current_process()
    with _HOST_STATE_LOCK:
        main_module, config, safe_path = sys.modules["__main__"], current._config, os.environ.get("PYTHONSAFEPATH")
        # A child imports `__main__`, which would run a script that has no guard again.
        sys.modules["__main__"] = ModuleType("__main__")
        # A daemonic process, such as a Celery worker, may not have children, and Celery's key cannot be pickled.
        current._config = config | {"daemon": False, "authkey": AuthenticationString(config["authkey"])}
        # `python -c` would put the working directory first on sys.path.
        os.environ["PYTHONSAFEPATH"] = "1"
        try:
            yield
        finally:
            sys.modules["__main__"], current._config = main_module, config
            if safe_path is None:
                del os.environ["PYTHONSAFEPATH"]
            else:
                os.environ["PYTHONSAFEPATH"] = safe_path
