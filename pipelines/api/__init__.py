"""The public Python API. The command line and the DAGs call only these functions.

Each raises KilnledgerError, with a user-facing message, when it fails. Invalid data is not an error: it results in
blocked years. Importing this module loads no heavy library.
"""

from kilnledger.pipelines.api.analysis import compare, estimate, explain, study
from kilnledger.pipelines.api.failure_notices import notify_failure
from kilnledger.pipelines.api.finding_resolution import resolve
from kilnledger.pipelines.api.ledger_operations import issue, ledger, record, restore, withdraw
from kilnledger.pipelines.api.pack_checks import diff, sample, verify
from kilnledger.pipelines.api.pipeline_runs import (
    RunResult,
    YearResult,
    blocked,
    compute_project,
    due,
    notify,
    outdated,
    prune,
    publish,
    refresh_project,
    render_reports,
    report_link,
    result,
    run,
    status,
)
from kilnledger.pipelines.api.project_setup import check, checklist, checklist_page, draft_mapping
from kilnledger.pipelines.api.result_export import export
from kilnledger.pipelines.api.scheduler_steps import (
    describe_outcome,
    ingest_project,
    list_projects_with_sources,
    validate_outcome,
)
from kilnledger.pipelines.api.source_fetching import fetch
from kilnledger.pipelines.fetch.credentials import Credentials
from kilnledger.pipelines.orchestration.stage_tasks import StageReport

__all__ = [
    "Credentials",
    "RunResult",
    "StageReport",
    "YearResult",
    "blocked",
    "check",
    "checklist",
    "checklist_page",
    "compare",
    "compute_project",
    "describe_outcome",
    "diff",
    "draft_mapping",
    "due",
    "estimate",
    "explain",
    "export",
    "fetch",
    "ingest_project",
    "issue",
    "ledger",
    "list_projects_with_sources",
    "notify",
    "notify_failure",
    "outdated",
    "prune",
    "publish",
    "record",
    "refresh_project",
    "render_reports",
    "report_link",
    "resolve",
    "restore",
    "result",
    "run",
    "sample",
    "status",
    "study",
    "validate_outcome",
    "verify",
    "withdraw",
]
