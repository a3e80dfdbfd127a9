"""The order of the monitoring report's sections."""

from collections.abc import Sequence

from kilnledger.reports.document_model import ReportDocument
from kilnledger.reports.monitoring import (
    assurance_section,
    calculation_section,
    cover,
    data_section,
    evidence_section,
    findings_section,
    issuance_section,
    monitoring_plan,
    parameters_section,
    project_section,
    statements_section,
)
from kilnledger.reports.result_access import SubperiodTables
from kilnledger.validation.schemas.results.report_input import Report


def build_monitoring_report(report: Report, subperiod_tables: Sequence[SubperiodTables]) -> ReportDocument:
    """Build the document for `report` from its figures and the intermediate tables of each subperiod."""
    document = cover.create_cover(report)
    findings_section.add_findings_section(document, report)
    cover.add_vintage_table(document, report)
    issuance_section.add_issuance_section(document, report)
    if report["result"]["reduction_tco2e"] is not None:
        monitoring_plan.add_submission_checklist(document, report)
    if report["methodology"]:
        project_section.add_project_section(document, report)
        evidence_section.add_evidence_section(document, report)
        project_section.add_implementation_section(document, report)
        data_section.add_data_section(document, report, subperiod_tables)
        parameters_section.add_parameters_section(document, report, subperiod_tables)
    if report["result"]["reduction_tco2e"] is not None:
        calculation_section.add_calculation_section(document, report)
        statements_section.add_statements_section(document, report)
        assurance_section.add_assurance_section(document, report)
    if report["status"] in ("ok", "review"):
        document.signatories = ["Prepared for the project by", "Checked by"]
    document.append_annexes()
    return document
