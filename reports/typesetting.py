"""Rendering of a document as HTML (Jinja2) or PDF (Typst). User text reaches both only as data."""

import json
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import jinja2

from kilnledger.reports import formatting
from kilnledger.reports.document_model import ReportDocument
from kilnledger.validation.schemas.results.period_state import STATE_LABELS

if TYPE_CHECKING:
    from kilnledger.reports.fonts import FontUsage

TEMPLATE_DIRECTORY = Path(__file__).with_name("templates")


@cache
def get_template_environment() -> jinja2.Environment:
    """Return the shared Jinja2 environment, with autoescaping and the formatting filters."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATE_DIRECTORY),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters |= {
        "fixed": formatting.format_fixed,
        "precise": formatting.format_significant,
        "printable": formatting.replace_control_characters,
        "segment": lambda text: quote(str(text), safe=""),
    }
    environment.globals["state_labels"] = STATE_LABELS
    return environment


def render_template(template_name: str, **context: Any) -> bytes:
    """Render `template_name` with `context`, and return it as UTF-8."""
    return get_template_environment().get_template(template_name).render(**context).encode(errors="replace")


def render_html(document: ReportDocument) -> bytes:
    """Render `document` as a self-contained HTML page."""
    return render_template("document.html", document=document)


def add_dashboard_link(page: bytes, project_id: str, depth: int) -> bytes:
    """Return a page from `render_html` with a link to its project on the dashboard, `depth` directories above it."""
    href = f"{'../' * depth}index.html#project-{quote(project_id, safe='')}"
    link = f'<nav aria-label="Portfolio"><a href="{href}">← Portfolio</a></nav>'
    return page.replace(b"<!-- dashboard link -->", link.encode(), 1)


def render_pdf(document: ReportDocument) -> tuple[bytes, FontUsage]:
    """Render `document` as PDF, and return it with its font usage.

    Host fonts are visible to Typst only if the built-in ones lack one of its characters.
    """
    from kilnledger.reports import fonts

    content = json.dumps(vars(document), ensure_ascii=False).encode(errors="replace").decode()
    source = fonts.select_font_source(content)
    missing_characters = fonts.find_missing_characters(content, source)
    inputs = {"outline": content, "note": ""}
    if missing_characters:
        inputs["note"] = fonts.describe_missing_characters(missing_characters)
    pdf_bytes = fonts.create_compiler("document.typ", source).compile(sys_inputs=inputs)
    return pdf_bytes, fonts.FontUsage(fonts.list_host_fonts(pdf_bytes, source), missing_characters)
