"""Section E.9: each operator statement with its impact on the emission reductions."""

from kilnledger.reports.document_model import ReportDocument
from kilnledger.reports.formatting import format_fixed
from kilnledger.reports.monitoring import subperiod_grouping
from kilnledger.validation.schemas.results.public_result import PublicResult
from kilnledger.validation.schemas.results.report_input import Report

HEADING = "Impact of the operator's statements"
UNKNOWN = "unknown"


def add_statements_section(document: ReportDocument, report: Report) -> None:
    """Add section E.9 to `document`, if `report` has operator statements."""
    rows = subperiod_grouping.group_by_subperiod(report, _build_statement_rows)
    if not rows:
        return
    document.add_heading("E.9", HEADING)
    subperiod_grouping.add_grouped_table(
        document,
        "Each line is the calculation without one statement",
        ["*Statement", "Source or reason", ">tCO₂e", "Flagged"],
        rows,
        120,
    )
    document.add_note(
        "The tonnes are what the reductions would lose without that one statement, before the cap. "
        "So the lines do not add up. A negative number means that the statement lowers the reductions."
    )
    if any(impact_text == UNKNOWN for (_, _, impact_text, _), _ in rows):
        document.add_note("Where the tonnes are unknown, the reductions cannot be calculated without the statement.")


def _build_statement_rows(subperiod: PublicResult) -> list[tuple[str, str, str, str]]:
    return [
        (
            row["statement"].replace("`", '"'),
            row["ground"] or "None is given",
            UNKNOWN if row["tco2e"] is None else format_fixed(row["tco2e"]),
            "yes" if row["is_doubted"] else "no",
        )
        for row in subperiod["details"].get("statements", ())
    ]
