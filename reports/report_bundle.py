"""Rendering of all report files of one year, monitoring period or kiln trial."""

import json
import logging
from collections.abc import Sequence
from typing import Any

from kilnledger.reports import fonts, study_report, typesetting
from kilnledger.reports.document_model import ReportDocument
from kilnledger.reports.formatting import JsonMapping
from kilnledger.reports.monitoring import sections
from kilnledger.reports.result_access import SubperiodTables, build_study_file_stem
from kilnledger.reports.workbook import workbook_builder
from kilnledger.validation.schemas.results.report_input import Report
from kilnledger.validation.schemas.results.study_result import Study

_RESULT_KEY_ORDER = (
    *("name", "methodology", "version", "period_start", "period_end", "about", "figures", "findings", "measures"),
    *("intensities", "instruments", "readings", "files", "lines", "details", "result", "history"),
)


def render_report_bundle(
    report: Report, subperiod_tables: Sequence[SubperiodTables], layout_name: str | None
) -> dict[str, bytes]:
    """Render the HTML, PDF, workbook, result.json and trial pages of `report`, by file name.

    `subperiod_tables` holds each subperiod's intermediate tables. `layout_name` selects the methodology's workbook
    layout.
    """
    document = sections.build_monitoring_report(report, subperiod_tables)
    pdf_content, font_usage = _render_pdf_with_warning(
        document, f"{report['project_id']} {report.get('key', report['year'])}"
    )
    files = {
        "report.html": typesetting.render_html(document),
        "report.pdf": pdf_content,
        "calculation.xlsx": workbook_builder.render_workbook(report, subperiod_tables, layout_name),
        "result.json": json.dumps(
            _order_result_keys(report) | {"fonts": font_usage.to_json()}, indent=1, ensure_ascii=False
        ).encode(),
    }
    for trial in report["details"].get("studies", ()):
        files[f"{build_study_file_stem(report, trial)}.html"] = typesetting.render_html(
            study_report.build_study_report(trial, report["name"])
        )
    return files


def _order_result_keys(report: JsonMapping) -> dict[str, Any]:
    """Order the keys of result.json, with the headline figures first and flattened."""
    ordered = {key: report[key] for key in ("format", "project_id", "year", "status")}
    ordered |= report["result"]
    for key in (*_RESULT_KEY_ORDER, *sorted(report)):
        if key in report:
            ordered.setdefault(key, report[key])
    return ordered


def render_study_bundle(study: Study, project_name: str) -> dict[str, bytes]:
    """Render the final report of `study` as HTML and PDF, by file extension."""
    document = study_report.build_study_report(study, project_name)
    return {
        "html": typesetting.render_html(document),
        "pdf": _render_pdf_with_warning(document, f"the trial {study['name']}")[0],
    }


def _render_pdf_with_warning(document: ReportDocument, name: str) -> tuple[bytes, fonts.FontUsage]:
    """Render the PDF and log any missing glyphs. Only the PDF and the `fonts` key may depend on the host."""
    content, font_usage = typesetting.render_pdf(document)
    if font_usage.missing_characters:
        printable_name = "".join(character if character.isprintable() else " " for character in name)
        message = fonts.describe_missing_characters(font_usage.missing_characters)
        logging.getLogger("kilnledger").warning("note [glyph_missing] %s: %s", printable_name, message)
    return content, font_usage
