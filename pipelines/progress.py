"""Step timing through `logging`, and progress messages for long jobs."""

import contextlib
import logging
import os
import time
from collections.abc import Iterator

VERBOSE_ENV_VAR = "KILNLEDGER_VERBOSE"
"""`--verbose` sets this variable, so that the worker processes log their steps too."""

logger = logging.getLogger("kilnledger")


class ProgressMessage(str):
    """A progress line such as "[3/15] serra-verde", which a terminal renders as a bar."""

    job_name: str
    completed_count: int
    total_count: int

    def __new__(cls, job_name: str, completed_count: int, total_count: int, latest_item: str) -> ProgressMessage:
        """Create the message for `latest_item`, which is number `completed_count` of `total_count`."""
        line = super().__new__(cls, f"[{completed_count}/{total_count}] {latest_item}")
        line.job_name, line.completed_count, line.total_count = job_name, completed_count, total_count
        return line


@contextlib.contextmanager
def log_duration(step_name: str) -> Iterator[None]:
    """Log the duration of `step_name`. Usable as a context manager or a decorator."""
    start_time = time.perf_counter()
    try:
        yield
    finally:
        printable_name = "".join(character if character.isprintable() else " " for character in step_name)
        logger.info("%s took %.2f s", printable_name, time.perf_counter() - start_time)


def configure_verbose_logging() -> None:
    """Log step durations to stderr if KILNLEDGER_VERBOSE is set."""
    if os.environ.get(VERBOSE_ENV_VAR) and not logger.handlers:
        handler = logging.StreamHandler()
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
