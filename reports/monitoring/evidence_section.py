"""The list of cited documents. Each is linked and never embedded in the report."""

from kilnledger.reports.document_model import ReportDocument, TableCell
from kilnledger.validation.schemas.results.report_input import ListedDocument, Report

_INLINE_SAFE_SUFFIXES = (".pdf", ".png", ".jpg", ".jpeg", ".txt")
"""Other file types are linked as downloads, because HTML or SVG could run a script."""


def add_evidence_section(document: ReportDocument, report: Report) -> None:
    """Add the table of cited documents to `document`."""
    cited_documents = report.get("evidence", [])
    rows = [
        (
            _build_link_cell(cited_document),
            str(cited_document["page"] or ""),
            "; ".join(cited_document["supports"]),
            cited_document["sha256"][:16] if cited_document["sha256"] else "Missing",
        )
        for cited_document in cited_documents
    ]
    document.select_section("Cited documents", len(rows)).add_table(
        "The documents that the project cites. kilnledger has not read them",
        ["*Document", ">Page", "*What it supports", "SHA-256, first digits"],
        rows,
    )


def _build_link_cell(document: ListedDocument) -> TableCell:
    if not document["href"]:
        return document["file"]
    link = {"text": document["file"], "href": document["href"]}
    if not document["file"].lower().endswith(_INLINE_SAFE_SUFFIXES):
        link["download"] = ""
    return link
