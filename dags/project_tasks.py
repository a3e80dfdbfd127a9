"""The tasks that run for each project: fetch, ingest, compute and validate.

Each runs even if the one before it failed, so that a blocked year is still published as blocked. Tasks hand on only
project ids. Each reads the current files and the shared cache, so clearing it after a fix is enough.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from airflow.sdk import Connection, get_current_context, task, task_group
from airflow.sdk.exceptions import AirflowFailException, AirflowNotFoundException, AirflowSkipException

from kilnledger.dags.batches import ProjectBatch, format_batch_label
from kilnledger.dags.links import task_with_report_link
from kilnledger.dags.task_support import (
    ERROR_KEY,
    EXPORTS_ASSET,
    STORE_ASSET,
    get_directory_arguments,
    get_run_date,
    logger,
    publish_report_link,
    retry_transient_errors_only,
)

if TYPE_CHECKING:
    from kilnledger.pipelines.api import Credentials, StageReport

PROJECTS_KEY = "projects"
"""The XCom that lists the projects which a task hands on, each with whether it is blocked."""
_TASK_OPTIONS: dict[str, Any] = {"map_index_template": "{{ project_label }}", "trigger_rule": "all_done"}


@task(**_TASK_OPTIONS, outlets=[EXPORTS_ASSET])
def fetch(job: ProjectBatch) -> None:
    """Copies new and changed files from the project's `[[sources]]` into `exports/`.

    It is skipped if no file arrived. Otherwise it updates `kilnledger_exports`, which starts the refresh.
    If a source fails, the project is not calculated in this run, and its published results stay.
    """
    from kilnledger.pipelines import api
    from kilnledger.pipelines.errors import KilnledgerError, TransientError

    arrived_files: list[str] = []

    def fetch_project(project: str) -> StageReport:
        arguments: dict[str, Any] = get_directory_arguments() | {"projects": [project]}
        # A run that new files started does not fetch again, or a file that grows would start runs without end.
        if get_current_context()["dag_run"].run_type == "asset_triggered":
            return api.StageReport()
        if not api.list_projects_with_sources(**arguments):
            return api.StageReport()
        (result,) = api.fetch(**arguments, credentials=_get_connection_credentials)
        arrived_files.extend([*result.new_files, *result.changed_files])
        if result.is_retryable:
            raise TransientError(" ".join(result.errors))
        if result.errors:
            raise KilnledgerError(" ".join(result.errors))
        return api.StageReport(summary=[result.describe_counts()])

    _run_stage(job, None, fetch_project)
    if not arrived_files:
        raise AirflowSkipException("No new or changed file arrived.")


@task(**_TASK_OPTIONS, inlets=[EXPORTS_ASSET])
def ingest(job: ProjectBatch) -> None:
    """Parses the project's files, validates their rows with pandera, and caches them.

    It fails for a file, row or setting that cannot be read, and names its file and line. Fix that, and clear this
    task with its downstream tasks.
    """
    from kilnledger.pipelines import api

    def ingest_project(project: str) -> StageReport:
        return api.ingest_project(**get_directory_arguments(), project=project, years=job[project])

    _run_stage(job, "fetch", ingest_project)


@task(**_TASK_OPTIONS, inlets=[EXPORTS_ASSET], outlets=[STORE_ASSET])
def compute(job: ProjectBatch) -> None:
    """Calculates baseline and project emissions from the cached rows, and the impact of each anomaly in them.

    It fails for a missing dataset or parameter. Fix that, and clear this task with its downstream tasks.
    """
    from kilnledger.pipelines import api

    def compute_project(project: str) -> StageReport:
        return api.describe_outcome(**get_directory_arguments(), outcome=get_outcome(project, job[project]))

    _run_stage(job, "ingest", compute_project)


@task_with_report_link(**_TASK_OPTIONS, inlets=[STORE_ASSET])
def validate(job: ProjectBatch) -> None:
    """Applies the QA/QC checks, the cap and any deficit, and logs each review finding and the withheld credits.

    It fails for a check that blocks a year. Fix that, and clear this task with its downstream tasks.
    """
    from kilnledger.pipelines import api

    def validate_project(project: str) -> StageReport:
        outcome = get_outcome(project, job[project])
        if len(job) == 1:
            publish_report_link(project, list(map(int, outcome["years"])))
        return api.validate_outcome(**get_directory_arguments(), outcome=outcome)

    _run_stage(job, "compute", validate_project)


@task_group(group_id="project", prefix_group_id=False)
def process_projects(job: ProjectBatch) -> None:
    """Fetches, ingests, computes and validates one project, or one batch of projects."""
    fetch(job) >> ingest(job) >> compute(job) >> validate(job)


def get_outcome(project: str, years: list[int] | None) -> dict[str, Any]:
    """Return the calculation of the current files, from the cache if possible. No `years` means the refresh's."""
    from kilnledger.pipelines import api

    if years is None:
        return api.refresh_project(**get_directory_arguments(), project=project, on=get_run_date())
    return api.compute_project(**get_directory_arguments(), project=project, years=years)


def _get_connection_credentials(connection_id: str) -> Credentials:
    from kilnledger.pipelines import api
    from kilnledger.pipelines.errors import KilnledgerError

    try:
        connection = Connection.get(connection_id)
    except AirflowNotFoundException:
        raise KilnledgerError(f"Airflow has no connection {connection_id}. Add it, or correct `connection`.") from None
    return api.Credentials(
        connection.host, connection.port, connection.login, connection.password, connection.extra_dejson
    )


def _run_stage(job: ProjectBatch, upstream_task_id: str | None, run_project: Callable[[str], StageReport]) -> None:
    """Run one stage for each project that `upstream_task_id` handed on, and fail for what this stage found first.

    A project whose stage raises is not handed on. A blocked one is.
    """
    from kilnledger.pipelines.errors import KilnledgerError, TransientError

    context: Any = get_current_context()
    context["project_label"] = format_batch_label(job)
    task_instance = context["ti"]
    was_blocked = dict.fromkeys(job, False)
    if upstream_task_id:
        was_blocked = task_instance.xcom_pull(upstream_task_id, key=PROJECTS_KEY, map_indexes=task_instance.map_index)
    if not was_blocked:
        raise AirflowSkipException(f"{upstream_task_id} could not do its work.")
    is_blocked, blocking_messages = {}, []
    failures: dict[str, KilnledgerError] = {}
    for project in was_blocked:
        try:
            report = run_project(project)
        except KilnledgerError as error:
            logger.error("%s: %s", project, error)
            failures[project] = error
            continue
        _log_report(project, report)
        is_blocked[project] = was_blocked[project] or bool(report.errors)
        if report.errors and not was_blocked[project]:
            blocking_messages.append(f"{project} is blocked: {report.errors[0]}")
    task_instance.xcom_push(PROJECTS_KEY, is_blocked)
    if failures:
        message = " ".join(f"{project}: {error}" for project, error in failures.items())
        with retry_transient_errors_only():
            if any(isinstance(error, TransientError) for error in failures.values()):
                raise TransientError(message)
            raise KilnledgerError(message)
    if blocking_messages:
        # Blocked years have their own notifications, so `notify` must not report this as a failure of the run.
        task_instance.xcom_push(ERROR_KEY, "")
        raise AirflowFailException(" ".join(blocking_messages))
    if all(was_blocked.values()):
        raise AirflowSkipException("An earlier task found what blocks this project.")


def _log_report(project: str, report: StageReport) -> None:
    for log_line, lines in (
        (logger.info, report.summary),
        (logger.warning, report.warnings),
        (logger.error, report.errors),
    ):
        for line in lines:
            log_line("%s: %s", project, line)
