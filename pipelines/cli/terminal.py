"""Colour and a progress bar for interactive terminals. Piped output gets neither, and never imports Rich."""

import os
import sys
from typing import TYPE_CHECKING, TextIO

from kilnledger.pipelines.progress import VERBOSE_ENV_VAR, ProgressMessage

if TYPE_CHECKING:
    from rich.progress import Progress

STATUS_COLOURS = {
    "ok": "green",
    "review": "yellow",
    "block": "red",
    "blocked": "red",
    "provisional": "cyan",
    "note": "dim",
}


def is_terminal(stream: TextIO) -> bool:
    """Return whether `stream` is an interactive terminal that supports escape sequences."""
    return stream.isatty() and os.environ.get("TERM") != "dumb"


def colourize_status(status: str) -> str:
    """Return a status or severity with its colour codes for stdout. Other text is returned unchanged."""
    if status.strip() not in STATUS_COLOURS or os.environ.get("NO_COLOR") or not is_terminal(sys.stdout):
        return status
    from rich.color import ColorSystem
    from rich.style import Style

    return Style.parse(STATUS_COLOURS[status.strip()]).render(status, color_system=ColorSystem.STANDARD)


class ProgressBar:
    """A single progress bar on stderr, which is hidden before anything else is printed."""

    def __init__(self) -> None:
        self._display: Progress | None = None
        self._job = ""

    @property
    def is_available(self) -> bool:
        """Whether stderr is a terminal and verbose logging is off."""
        return is_terminal(sys.stderr) and not os.environ.get(VERBOSE_ENV_VAR)

    def start(self, job: str, total: int | None = None) -> Progress:
        """Show a new bar for `job`. Without `total`, it is indeterminate and shows the elapsed time."""
        from rich import progress
        from rich.console import Console

        self.hide()
        columns = [progress.TextColumn("{task.description}"), progress.BarColumn(), progress.TimeElapsedColumn()]
        if total:
            columns[2:] = [progress.MofNCompleteColumn(), progress.TimeRemainingColumn(), progress.TextColumn("left")]
        self._job = job
        self._display = progress.Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False, refresh_per_second=4
        )
        self._display.add_task(job, total=total)
        self._display.start()
        return self._display

    def update(self, progress_count: ProgressMessage) -> None:
        """Advance the bar to `progress_count`, starting a new bar if the job has changed."""
        display = (
            self._display
            if self._display and self._job == progress_count.job_name
            else self.start(progress_count.job_name, progress_count.total_count)
        )
        display.update(display.task_ids[0], completed=progress_count.completed_count, refresh=True)
        if progress_count.completed_count == progress_count.total_count:
            self.start("Finishing")

    def hide(self) -> None:
        """Remove the bar from the terminal, if it is shown."""
        if self._display:
            self._display.stop()
            self._display = None


PROGRESS_BAR = ProgressBar()
