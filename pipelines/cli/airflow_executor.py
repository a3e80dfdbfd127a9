"""The executor of the local Airflow, which lets the scheduler start each task as soon as the one before it ends.

The scheduler sleeps between idle loops, and by default that second passes between any two tasks. Here its own sleep
is short, and it waits in the executor instead, where a worker's result ends the wait.
"""

import time
from typing import override

from airflow.executors.local_executor import LocalExecutor

MAX_WAIT_S = 1.0
POLL_INTERVAL_S = 0.02
FOLLOW_UP_S = 0.3
"""After a result the scheduler needs several loops, to expand mapped tasks and to propagate skips."""


class WaitingLocalExecutor(LocalExecutor):
    """A LocalExecutor whose `sync` waits for a worker's result, unless one has just arrived."""

    _last_result_at = 0.0

    @override
    def sync(self) -> None:
        if not self.event_buffer and time.monotonic() > self._last_result_at + FOLLOW_UP_S:
            deadline = time.monotonic() + MAX_WAIT_S
            while self.result_queue.empty() and time.monotonic() < deadline:
                time.sleep(POLL_INTERVAL_S)
        super().sync()
        if self.event_buffer:
            self._last_result_at = time.monotonic()
