"""Measures the time and memory of a process and its children."""

import contextlib
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass

import psutil


@dataclass(frozen=True)
class Timing:
    """The resources that a process and its children used."""

    cpu_s: float
    """User and system time."""
    wall_s: float
    peak_gb: float
    """The peak of their combined resident memory, sampled ten times a second."""

    def __str__(self) -> str:
        return f"{self.wall_s:.1f} s, {self.cpu_s:.1f} s CPU, {self.peak_gb:.2f} GB"


type Timings = Iterator[tuple[str, Timing]]
"""The label and the timing of each command."""


def time_process(*command: object) -> Timing:
    """Run `command` and return its timing. Exit with its output if it fails."""
    start_s, start_times, peak_bytes = time.perf_counter(), os.times(), 0
    with tempfile.TemporaryFile() as log:
        process = psutil.Popen(list(map(str, command)), stdout=log, stderr=log)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                members = (process, *process.children(recursive=True))
                peak_bytes = max(peak_bytes, sum(member.memory_info().rss for member in members))
            with contextlib.suppress(psutil.TimeoutExpired):
                process.wait(0.1)
        wall_s, end_times = time.perf_counter() - start_s, os.times()
        if process.returncode:
            log.seek(0)
            sys.exit(f"{command} failed:\n{log.read().decode()[-2000:]}")
    user_s = end_times.children_user - start_times.children_user
    system_s = end_times.children_system - start_times.children_system
    return Timing(user_s + system_s, wall_s, peak_bytes / 1e9)
