"""The Airflow DAG kilnledger_refresh."""

from airflow.sdk import AssetOrTimeSchedule, dag, get_current_context
from airflow.sdk.exceptions import AirflowSkipException

from kilnledger.dags import task_support
from kilnledger.dags.batches import ProjectBatch, create_batches
from kilnledger.dags.links import task_with_report_link
from kilnledger.dags.portfolio_tasks import add_pipeline_tasks, fail_if_blocked


@dag(
    schedule=AssetOrTimeSchedule(
        timetable=task_support.create_cron_timetable("0 0 * * *"), assets=task_support.EXPORTS_ASSET
    ),
    start_date=task_support.START_DATE,
    catchup=False,
    max_active_runs=1,
    default_args=task_support.DEFAULT_ARGS,
    tags=["kilnledger"],
)
def kilnledger_refresh() -> None:
    """Fetches each day, and recomputes the projects whose files have changed. It fails while any year is blocked."""

    @task_with_report_link(inlets=[task_support.EXPORTS_ASSET, task_support.STORE_ASSET])
    def plan() -> list[ProjectBatch]:
        """Selects the projects that have sources, or whose results are outdated. It is skipped if there is none."""
        from kilnledger.pipelines import api

        with task_support.retry_transient_errors_only():
            directories = task_support.get_directory_arguments()
            task_support.publish_report_link()
            projects, has_pending_work = api.outdated(**directories, on=task_support.get_run_date())
            if get_current_context()["dag_run"].run_type != "asset_triggered":
                projects += api.list_projects_with_sources(**directories)
            blocked = api.blocked(**directories)
        if projects or has_pending_work:
            # A project that is still blocked is cached, so it is cheap to include, and its task keeps failing.
            return create_batches(dict.fromkeys(sorted({*projects, *blocked})))
        fail_if_blocked(blocked)
        raise AirflowSkipException("Nothing has changed.")

    add_pipeline_tasks(plan(), sweep=True)


refresh = kilnledger_refresh()
