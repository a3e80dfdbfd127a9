"""An operator with an extra link in Airflow's UI that opens the task's report."""

from typing import Any

from airflow.providers.standard.decorators.python import _PythonDecoratedOperator
from airflow.sdk import BaseOperatorLink, get_current_context
from airflow.sdk.bases.decorator import TaskDecorator, task_decorator_factory


class ReportLink(BaseOperatorLink):
    """The "Report" button of a task."""

    name = "Report"

    def get_link(self, operator: Any, *, ti_key: Any) -> str:
        """Return the report URL that the task set."""
        return str(operator.report)


class ReportingOperator(_PythonDecoratedOperator):
    """The operator that `@task` creates, plus the link, which that decorator does not accept as an argument."""

    operator_extra_links = (ReportLink(),)
    report = ""


def task_with_report_link(**options: Any) -> TaskDecorator:
    """Return a decorator like `@task(**options)` whose task has a report link."""
    return task_decorator_factory(decorated_operator_class=ReportingOperator, **options)


def set_report_url(report_url: str) -> None:
    """Set the current task's link. Airflow reads it after the task ends, even if the task failed."""
    task: Any = get_current_context()["task"]
    task.report = report_url
