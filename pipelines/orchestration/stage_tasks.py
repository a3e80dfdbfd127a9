"""One project's stages as separate tasks for a scheduler. Each starts from the current files and the shared cache."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.errors import KilnledgerError, report_internal_error, translate_system_errors
from kilnledger.pipelines.orchestration import project_task
from kilnledger.pipelines.orchestration.project_task import ComputedProject
from kilnledger.pipelines.storage import period_results
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.period_results import PeriodResult, StoredFinding
from kilnledger.validation.check_registry import load_checks

CUSTOM_SUITE_CODE_PREFIX = "own_"


@dataclass(frozen=True)
class StageReport:
    """What one stage found in one project, as lines for a log."""

    errors: list[str] = field(default_factory=list)
    """The findings that block a year, each with its file and line."""
    warnings: list[str] = field(default_factory=list)
    """The open review findings."""
    summary: list[str] = field(default_factory=list)


def run_ingest_task(portfolio: Portfolio, project_id: str, years: Collection[int] | None) -> StageReport:
    """Parse the project's files into the cache, and report the findings that block one of `years` (default: any)."""
    from kilnledger.pipelines.config.project_loader import load_project
    from kilnledger.pipelines.config.toml_document import ConfigError
    from kilnledger.pipelines.emissions.project_inputs import ingest_project, list_default_years

    store = ObjectStore(portfolio.output_directory).ensure_initialized()
    with store.acquire_lock(project_id):
        files, _ = project_task.scan_project_inputs(portfolio, store, project_id)
        try:
            with translate_system_errors():
                inputs = ingest_project(load_project(project_id, files), files, store)
        except ConfigError as error:
            return StageReport([f"[{finding.code}] {finding.message}" for finding in error.findings])
        except KilnledgerError:
            raise
        except Exception as error:
            return StageReport([f"[internal_error] {report_internal_error(error)}"])
    calendar = inputs.project.calendar
    ranges = {year: calendar.get_year_range(year) for year in years or list_default_years(inputs) or calendar.years}
    errors = [
        f"[{finding.code}] {finding.message}"
        for finding in inputs.rows.findings
        if finding.severity == "block"
        and any(finding.affects_range(year, days.start, days.end) for year, days in ranges.items())
    ]
    summary = [
        f"{report.file}: {report.rows_accepted:,} of {report.rows_read:,} rows accepted as {report.dataset}"
        for report in inputs.rows.file_reports
        if report.outcome == "read"
    ]
    return StageReport(errors, summary=summary)


def report_calculation(portfolio: Portfolio, outcome: ComputedProject) -> StageReport:
    """Report the emission reductions of `outcome`, and its blocking findings other than failed QA/QC checks."""
    store = ObjectStore(portfolio.output_directory)
    check_codes = {check.code for check in load_checks()}
    report = StageReport(_format_findings(None, outcome.problems, "block"), summary=list(outcome.notices))
    for year, object_name in outcome.years.items():
        for subperiod in period_results.list_subperiods(store.get_json(outcome.project_id, object_name)):
            findings = [
                finding
                for finding in subperiod["findings"]
                if finding["code"] not in check_codes and not finding["code"].startswith(CUSTOM_SUITE_CODE_PREFIX)
            ]
            report.errors.extend(_format_findings(int(year), findings, "block"))
            reduction = subperiod["figures"].get("reduction_tco2e")
            if reduction and not report.errors:
                days = period_results.get_result_range(subperiod)
                report.summary.append(f"{days}: emission reductions of {reduction['value']:,.1f} tCO2e")
    return report


def report_validation(portfolio: Portfolio, outcome: ComputedProject) -> StageReport:
    """Check the years of `outcome` against each other, allocate their credits, and report every open finding."""
    from kilnledger.pipelines.credits.credit_allocation import allocate_credits

    store = ObjectStore(portfolio.output_directory)
    object_names = outcome.other_years | outcome.years
    year_results = [store.get_json(outcome.project_id, object_names[year]) for year in sorted(object_names)]
    report = StageReport(_format_findings(None, outcome.problems, "block"))
    for result in allocate_credits(year_results, store).years:
        if str(result["year"]) in outcome.years:
            report.errors.extend(_format_findings(result["year"], result["findings"], "block"))
            report.warnings.extend(_format_findings(result["year"], result["findings"], "review"))
            report.summary.append(_format_credits(result))
    return report


def _format_findings(year: int | None, findings: Iterable[StoredFinding], severity: str) -> list[str]:
    lines = []
    for finding in findings:
        if finding["severity"] == severity and not finding.get("resolution"):
            label = " ".join(filter(None, [finding["code"], finding.get("finding_id")]))
            lines.append(f"{year or 'all years'} [{label}] {finding['message']}")
    return lines


def _format_credits(result: PeriodResult) -> str:
    figures = result["result"]
    if figures["credits"] is None:
        return f"{result['year']}: {result['status']}, no credits"
    credits, withheld_credits = figures["credits"], figures["withheld_credits"]
    return f"{result['year']}: {result['status']}, {credits:,} credits, {withheld_credits:,} withheld"
