"""Loads what the DAGs' tasks need into the local Airflow's scheduler, from which every task is forked.

A forked process has none of its parent's threads, so nothing here may start those of Polars or DuckDB.
"""

import importlib

from kilnledger.reports import typesetting
from kilnledger.validation import builtin_suites

_STAGE_MODULES = (
    "api",
    "fetch.stage",
    "orchestration.project_calculation",
    "forecast.cutoff",
    "credits.credit_allocation",
    "warehouse.table_loader",
    "publish.report_rendering",
)


def preload_tasks() -> None:
    """Import every stage and its libraries, and compile the templates."""
    for module in _STAGE_MODULES:
        importlib.import_module(f"kilnledger.pipelines.{module}")
    builtin_suites.describe_suites()
    environment = typesetting.get_template_environment()
    for template_name in environment.list_templates(extensions=["html"]):
        environment.get_template(template_name)
