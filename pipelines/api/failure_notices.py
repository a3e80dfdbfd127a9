"""Notification of a run that could not work at all."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.publish import notifications

_log_warning = logging.getLogger("kilnledger").warning


def notify_failure(subject: str, reasons: Sequence[str], *, progress: Callable[[str], object] = _log_warning) -> bool:
    """Tell the addresses in KILNLEDGER_NOTIFY that `subject` failed for `reasons`. It needs no portfolio or output.

    If a delivery fails, call `progress` and return False.
    """
    failures = notifications.send_failure_notice(subject, reasons)
    for failure in failures:
        progress(failure)
    return not failures


@contextmanager
def notify_on_failure(subject: str) -> Iterator[None]:
    """Call `notify_failure` for any exception, and re-raise it."""
    try:
        yield
    except KilnledgerError as error:
        notify_failure(subject, [str(error)])
        raise
    except Exception as error:
        notify_failure(subject, [f"An internal error stopped the work ({type(error).__name__})."])
        raise
