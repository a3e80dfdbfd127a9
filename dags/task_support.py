"""What all tasks share: assets, retries, arguments and error handling. It imports no heavy library."""

import datetime as dt
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from airflow.sdk import Asset, CronTriggerTimetable, get_current_context
from airflow.sdk.exceptions import AirflowFailException

from kilnledger.dags.links import set_report_url

EXPORTS_ASSET = Asset("kilnledger_exports")
"""The portfolio's projects: their settings, exports, studies and evidence."""
STORE_ASSET = Asset("kilnledger_store")
WAREHOUSE_ASSET = Asset("kilnledger_warehouse")
REPORTS_ASSET = Asset("kilnledger_reports")
START_DATE = dt.datetime(2000, 1, 1, tzinfo=dt.UTC)
DEFAULT_ARGS = {
    "retries": 2,
    "retry_delay": dt.timedelta(seconds=float(os.environ.get("KILNLEDGER_RETRY_SECONDS", "60"))),
    "execution_timeout": dt.timedelta(minutes=float(os.environ.get("KILNLEDGER_TIMEOUT_MINUTES", "180"))),
}
ERROR_KEY = "error"
"""The XCom in which a task that could not do its work leaves the reason, for `notify`."""

logger = logging.getLogger("airflow.task")


def create_cron_timetable(cron: str) -> CronTriggerTimetable:
    """Return a timetable whose logical date is the trigger time, regardless of `create_cron_data_intervals`."""
    return CronTriggerTimetable(cron, timezone="UTC")


def get_directory_arguments() -> dict[str, Any]:
    """Return the API's `portfolio` and `out` arguments, from KILNLEDGER_PORTFOLIO and KILNLEDGER_OUT."""
    from kilnledger.pipelines.errors import UsageError

    if not os.environ.get("KILNLEDGER_PORTFOLIO"):
        raise UsageError("Set KILNLEDGER_PORTFOLIO to the portfolio's directory, for every Airflow worker.")
    return {"portfolio": os.environ["KILNLEDGER_PORTFOLIO"], "out": os.environ.get("KILNLEDGER_OUT") or None}


def get_run_date() -> dt.date:
    """Return the run's logical date, or its `run_after` date for a run that has none."""
    context = get_current_context()
    day: dt.date = (context.get("logical_date") or context["dag_run"].run_after).date()
    return day


def publish_report_link(project: str | None = None, years: list[int] | None = None) -> None:
    """Set and log the current task's link: to the report of `project` for one of `years`, or to the index."""
    from kilnledger.pipelines import api

    report_url = api.report_link(**get_directory_arguments(), project=project, years=years)
    set_report_url(report_url)
    logger.info("Report: %s", report_url)


@contextmanager
def retry_transient_errors_only() -> Iterator[None]:
    """Let Airflow retry a TransientError, and fail the task without retries on any other KilnledgerError."""
    from kilnledger.pipelines.errors import KilnledgerError, TransientError

    try:
        yield
    except KilnledgerError as error:
        get_current_context()["ti"].xcom_push(ERROR_KEY, str(error))
        if isinstance(error, TransientError):
            raise
        raise AirflowFailException(str(error)) from None
