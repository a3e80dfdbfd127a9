"""Assembly of the workbook's sheets, in order."""

import datetime as dt
import io
from collections.abc import Sequence

import polars as pl
import xlsxwriter

from kilnledger.reports.formatting import JsonMapping
from kilnledger.reports.result_access import (
    SubperiodTables,
    format_period_dates,
    get_period_label,
    get_subperiods,
    is_monitoring_period,
)
from kilnledger.reports.workbook import table_sheets
from kilnledger.reports.workbook.figure_sheets import FigureSheets
from kilnledger.reports.workbook.sheet_writer import ExcelSheet, ExcelWorkbook, load_layout
from kilnledger.reports.workbook.trial_sheets import TrialSheets
from kilnledger.validation.schemas.results.period_state import STATE_LABELS
from kilnledger.validation.schemas.results.report_input import Report

_FINDING_COLUMNS = {
    "severity": "Severity",
    "code": "Code",
    "message": "Message",
    "tonnes_at_stake": "Impact, tCO2e",
    "finding_id": "Id",
    "file": "File",
    "line": "Line",
    "resolution": "Resolution",
    "resolved_by": "Resolved by",
    "resolution_reason": "Reason",
}
_CHECK_COLUMNS = ("label", "value", "min", "max", "passed", "code")
_EFFECT_COLUMNS = (
    "kind",
    "name",
    "instrument_id",
    "accuracy_pct",
    "is_stated",
    "moved_tco2e",
    "moved_pct",
    "is_material",
)


def render_workbook(report: Report, subperiod_tables: Sequence[SubperiodTables], layout_name: str | None) -> bytes:
    """Render calculation.xlsx. `layout_name` is the stem of the methodology's layout file."""
    content = io.BytesIO()
    title = f"{report['name']}, {format_period_dates(report) if is_monitoring_period(report) else report['year']}"
    if report["status"] == "provisional":
        title += " (provisional" + (f", up to {report['as_of']})" if report.get("as_of") else ")")
    with xlsxwriter.Workbook(content, {"in_memory": True}) as xlsx_workbook:
        period_key = report["key"] if is_monitoring_period(report) else report["year"]
        xlsx_workbook.set_properties({"title": f"Calculation for {period_key}", "created": dt.datetime(2000, 1, 1)})
        workbook, note = ExcelWorkbook(xlsx_workbook), ""
        if layout_name and report["result"]["reduction_tco2e"] is not None:
            _write_calculation_sheets(workbook, report, subperiod_tables, load_layout(layout_name), title)
        else:
            reason = "is blocked" if report["status"] == "blocked" else "has no day that counts yet"
            note = f"The {get_period_label(report)} {reason}, so there is nothing to calculate. "
            note += _describe_state(report)
        _write_records(
            workbook,
            workbook.add_sheet("Findings", title, note, list(_FINDING_COLUMNS.values())),
            report["findings"],
            list(_FINDING_COLUMNS),
        )
        _write_assurance_sheets(workbook, report, title)
    return content.getvalue()


def _write_calculation_sheets(
    workbook: ExcelWorkbook,
    report: Report,
    subperiod_tables: Sequence[SubperiodTables],
    workbook_layout: JsonMapping,
    title: str,
) -> None:
    cells: list[table_sheets.CellReferences] = [{} for _ in subperiod_tables]
    trials = [TrialSheets(study, number) for number, study in enumerate(report["details"].get("studies", ()), 1)]
    placed_tables = table_sheets.plan_table_sheets(workbook_layout, subperiod_tables, cells)
    figures = FigureSheets(report, workbook_layout, trials, cells)
    versions = " and ".join(dict.fromkeys(str(subperiod["version"]) for subperiod in get_subperiods(report)))
    note = f"{report['methodology']} {versions}. Black cells are formulas; blue cells are inputs."
    figures.write_sheet(workbook, "Result", title, f"{note} {_describe_state(report)}")
    note = (
        "Change a blue value, and the Result sheet follows. "
        "Grey values were applied to the readings before the daily sums."
    )
    figures.write_sheet(workbook, "Parameters", title, note)
    for placed_table in placed_tables:
        table_sheets.write_table_sheet(workbook, placed_table, subperiod_tables, cells)
    for trial in trials:
        trial.write_sheets(workbook)


def _describe_state(report: Report) -> str:
    state = report["state"]
    text = f"State: {STATE_LABELS[state['name']]}."
    if state["quantity"] is None or report.get("restates"):
        return text
    text += f" Quantity: {state['quantity']:,}."
    if state["debt_deducted"]:
        text += f" A debt of {state['debt_deducted']:,} is deducted from the credits below."
    return text


def _write_assurance_sheets(workbook: ExcelWorkbook, report: Report, title: str) -> None:
    checks = [
        {**check, "part": number}
        for number, subperiod in enumerate(get_subperiods(report), 1)
        for check in subperiod.get("checks", ())
    ]
    if checks:
        columns = list(_CHECK_COLUMNS)
        if "parts" in report:
            columns.append("part")
        _write_records(
            workbook,
            workbook.add_sheet("Checks", title, "Every check that was made, with its limits.", columns),
            checks,
            columns,
        )
    materiality = report.get("materiality")
    if materiality:
        note = "What each would take from the reductions if it were out by its accuracy. These values are not live."
        _write_records(
            workbook,
            workbook.add_sheet("Materiality", title, note, _EFFECT_COLUMNS),
            materiality["effects"],
            _EFFECT_COLUMNS,
        )


def _write_records(
    workbook: ExcelWorkbook, sheet: ExcelSheet, records: Sequence[JsonMapping], columns: Sequence[str]
) -> None:
    if records:
        frame = pl.DataFrame({column: [row.get(column) for row in records] for column in columns}, strict=False)
        workbook.append_rows(sheet, frame, columns)
