"""The Airflow DAG kilnledger_yearly."""

from airflow.sdk import Param, dag, get_current_context, task

from kilnledger.dags import task_support
from kilnledger.dags.batches import ProjectBatch, create_batches
from kilnledger.dags.portfolio_tasks import add_pipeline_tasks


@dag(
    schedule=task_support.create_cron_timetable("0 0 1 1 *"),
    start_date=task_support.START_DATE,
    catchup=False,
    default_args=task_support.DEFAULT_ARGS,
    tags=["kilnledger"],
    params={
        "year": Param(
            None, type=["null", "integer"], minimum=1990, maximum=2100, description="Default: the last that ended"
        ),
        "projects": Param(
            None, type=["null", "array"], items={"type": "string"}, description="Project ids. Default: all"
        ),
    },
)
def kilnledger_yearly() -> None:
    """Computes each project's latest whole year, and any later period, that had ended by the logical date."""

    @task(inlets=[task_support.EXPORTS_ASSET])
    def plan() -> list[ProjectBatch]:
        """Selects the projects and years that are due, or those in the run's parameters."""
        from kilnledger.pipelines import api

        params = get_current_context()["params"]
        years = [params["year"]] if params["year"] else None
        with task_support.retry_transient_errors_only():
            due_years = api.due(
                task_support.get_directory_arguments()["portfolio"],
                task_support.get_run_date(),
                years=years,
                projects=params["projects"],
            )
        return create_batches(due_years)

    add_pipeline_tasks(plan(), sweep=False)


yearly = kilnledger_yearly()
