"""Calculations that need no monitoring data: a kiln trial's report, and the ex ante estimate."""

import dataclasses
import datetime as dt
from typing import Any, cast

from kilnledger.pipelines.config import file_inventory
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.config.project_loader import Project, load_project
from kilnledger.pipelines.emissions import result_assembly
from kilnledger.pipelines.emissions.methodologies import METHODOLOGIES
from kilnledger.pipelines.emissions.subperiods import Subperiods, split_into_subperiods
from kilnledger.pipelines.errors import UsageError
from kilnledger.pipelines.storage import period_results
from kilnledger.pipelines.storage.object_store import ObjectStore, write_file_atomically
from kilnledger.pipelines.text import format_suggestion, quote_value
from kilnledger.reports import report_bundle
from kilnledger.validation.schemas.results.study_result import Study


def write_study_reports(portfolio: Portfolio, project_id: str, name: str) -> list[dict[str, Any]]:
    """Calculate the kiln trial `name`, write its reports, and return one result for each way it is used."""
    project, files = _load_project_with_studies(portfolio, project_id)
    study_names = sorted({file.name.split("/")[1] for file in files if file.name.count("/") > 1})
    calculate_study = METHODOLOGIES[project.base_settings.methodology].evaluate_study
    if name not in study_names or calculate_study is None:
        hint = format_suggestion(name, study_names) or f" It has: {', '.join(study_names) or 'none'}."
        raise UsageError(f"{project_id} has no study {quote_value(name)} under studies/.{hint}")
    results = calculate_study(project, files, name)
    report_directory = (
        ObjectStore(portfolio.output_directory).output_directory / "reports" / project_id / "studies" / name
    )
    for index, result in enumerate(results):
        stem = f"report-{result['role']}-v{result['version']}" if index else "report"
        for suffix, content in report_bundle.render_study_bundle(
            cast(Study, result), project.base_settings.name
        ).items():
            write_file_atomically(report_directory / f"{stem}.{suffix}", content)
        result["report"] = report_directory / f"{stem}.html"
    return results


def estimate_project_years(portfolio: Portfolio, project_id: str) -> list[dict[str, Any]]:
    """Return the ex ante figures of each whole project-year, ignoring monitoring periods."""
    project, files = _load_project_with_studies(portfolio, project_id)
    project = dataclasses.replace(project, base_settings=project.base_settings.model_copy(update={"period_ends": None}))
    methodology, years = METHODOLOGIES[project.base_settings.methodology], []
    subperiods = Subperiods.from_members(split_into_subperiods(project, project.calendar.years, dt.date.max, None))
    step_outputs = methodology.estimate(subperiods, project, files)
    for subperiod in subperiods:
        figures, findings = result_assembly.collect_figures(subperiod, step_outputs, methodology)
        is_blocked = any(finding.severity == "block" for finding in findings)
        years.append(
            {
                "year": subperiod.year,
                "figures": {} if is_blocked else figures,
                "findings": period_results.serialize_findings(findings),
            }
        )
    return years


def _load_project_with_studies(portfolio: Portfolio, project_id: str) -> tuple[Project, list[InputFile]]:
    project_directory = portfolio.get_project_directory(portfolio.list_project_ids([project_id])[0])
    files = file_inventory.list_input_files(project_directory, entry_names=("project.toml", "studies"))
    return load_project(project_id, files), files
