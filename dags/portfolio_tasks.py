"""The tasks that run once for the portfolio: publish, reports, notify and verdict."""

from collections.abc import Mapping
from typing import Any

from airflow.sdk import get_current_context, task
from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException

from kilnledger.dags.batches import ProjectBatch
from kilnledger.dags.links import task_with_report_link
from kilnledger.dags.project_tasks import PROJECTS_KEY, get_outcome, process_projects
from kilnledger.dags.task_support import (
    ERROR_KEY,
    REPORTS_ASSET,
    STORE_ASSET,
    WAREHOUSE_ASSET,
    get_directory_arguments,
    logger,
    publish_report_link,
    retry_transient_errors_only,
)


@task(trigger_rule="all_done", inlets=[STORE_ASSET], outlets=[WAREHOUSE_ASSET])
def publish(work: list[ProjectBatch] | None, sweep: bool) -> dict[str, list[str]]:
    """Allocates credits across all years and projects, and replaces the warehouse.

    It publishes every project that was validated, even if others failed. A blocked year is published as blocked.
    """
    from kilnledger.pipelines import api

    if work is None:
        raise AirflowSkipException("Nothing was planned.")
    context = get_current_context()
    years_by_project = {project: years for job in work for project, years in job.items()}
    validated_batches = context["ti"].xcom_pull("validate", key=PROJECTS_KEY, map_indexes=range(len(work)))
    projects = [project for batch in validated_batches or () for project in batch or ()]
    if not (projects or sweep):
        raise AirflowSkipException("No project was computed.")
    with retry_transient_errors_only():
        outcomes = [get_outcome(project, years_by_project[project]) for project in projects]
        result = api.publish(**get_directory_arguments(), outcomes=outcomes, cause=context["dag"].dag_id, sweep=sweep)
    for fault in result.ledger_faults:
        logger.error("%s", fault)
    for project in result.withdrawn:
        logger.warning("%s is removed, since its directory is gone.", project)
    blocking_messages = {project: result.problems.get(project, []) for project in projects}
    for year in result.years:
        logger.info(
            "%s %s: %s, %s credits, %s withheld",
            year.project_id,
            year.year,
            year.status,
            year.credits,
            year.withheld_credits,
        )
        blocking_messages[year.project_id] += [
            f"{year.year} [{finding['code']}] {finding['message']}"
            for finding in year.findings
            if finding["severity"] == "block"
        ]
    return {project: messages for project, messages in blocking_messages.items() if messages}


@task_with_report_link(inlets=[STORE_ASSET], outlets=[REPORTS_ASSET])
def reports() -> str:
    """Renders each report that is missing or outdated, and the dashboard."""
    from kilnledger.pipelines import api

    with retry_transient_errors_only():
        publish_report_link()
        return str(api.render_reports(**get_directory_arguments(), progress=logger.info))


@task(trigger_rule="all_done", inlets=[STORE_ASSET])
def notify() -> None:
    """Sends new alerts to the addresses in `KILNLEDGER_NOTIFY`, and tells them of any task that could not work."""
    from kilnledger.pipelines import api

    task_instance = get_current_context()["ti"]
    failures = []
    for task_id, map_index in _list_failed_tasks():
        error = task_instance.xcom_pull(task_id, key=ERROR_KEY, map_indexes=map_index)
        if error is None:
            failures.append(f"{task_id}: The task crashed or timed out. See its log.")
        elif error:
            failures.append(f"{task_id}: {error}")
    if failures:
        api.notify_failure(get_current_context()["dag"].dag_id, failures, progress=logger.warning)
    if not any(failure.startswith("plan:") for failure in failures):
        with retry_transient_errors_only():
            api.notify(**get_directory_arguments(), progress=logger.warning)


@task_with_report_link(trigger_rule="all_done", inlets=[STORE_ASSET])
def verdict(work: list[ProjectBatch] | None, blocked: dict[str, list[str]] | None) -> None:
    """Fails the run if a task failed or a year is blocked. It is the last task, so it decides the run's state.

    After a fix, clear the first task that failed, with its downstream tasks.
    """
    years_by_project = {project: years for job in work or () for project, years in job.items()}
    if blocked is not None:
        linked_projects = list(blocked or years_by_project)
        with retry_transient_errors_only():
            if blocked or len(linked_projects) == 1:
                publish_report_link(linked_projects[0], years_by_project[linked_projects[0]])
            else:
                publish_report_link()
    failed_task_ids = list(dict.fromkeys(task_id for task_id, _ in _list_failed_tasks()))
    if failed_task_ids:
        raise AirflowFailException(
            f"These tasks failed: {', '.join(failed_task_ids)}. After a fix, clear them with their downstream tasks."
        )
    if blocked:
        logger.error("Only `publish` could find these blocks. After a fix, clear it with its downstream tasks.")
        fail_if_blocked(blocked)
    if work is None:
        raise AirflowSkipException("Nothing was planned.")


def fail_if_blocked(blocked: Mapping[str, list[str]]) -> None:
    """Log each reason in `blocked`, and fail the task if there is any."""
    messages = [f"{project} is blocked: {reason}" for project, reasons in blocked.items() for reason in reasons]
    for message in messages:
        logger.error("%s", message)
    if messages:
        get_current_context()["ti"].xcom_push(ERROR_KEY, "")
        raise AirflowFailException(messages[0])


def add_pipeline_tasks(work: Any, *, sweep: bool) -> None:
    """Add every task downstream of `plan`, whose result is `work`. `sweep` removes the projects that are gone."""
    blocked: Any = publish(work, sweep)
    process_projects.expand(job=work) >> blocked >> reports() >> notify() >> verdict(work, blocked)


def _list_failed_tasks() -> list[tuple[str, int]]:
    """Return the task id and map index of each failed task instance of this run, other than the current one."""
    task_instance = get_current_context()["ti"]
    states = task_instance.get_task_states(task_instance.dag_id, run_ids=[task_instance.run_id])
    failed_tasks = []
    for key, state in states[task_instance.run_id].items():
        # The key of a mapped task ends with an underscore and its map index.
        task_id, _, map_index = key.partition("_")
        if state == "failed" and task_id != "verdict":
            failed_tasks.append((task_id, int(map_index or -1)))
    return failed_tasks
