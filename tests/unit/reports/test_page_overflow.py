"""Long text from a user stays within the pages of the PDF."""

import io

import pypdf
import pytest

from kilnledger.reports import typesetting
from kilnledger.reports.document_model import ReportDocument

LONG_TEXT = " ".join(f"word{index}" for index in range(2000))


def render_finding(**fields):
    outline = ReportDocument(
        "Monitoring report", "Plant", "2021", "review", [{"label": "Credits", "value": "1", "unit": "t"}]
    )
    defaults = {"severity": "review", "code": "flare_gaps", "message": "A gap.", "impact": None, "chart": None}
    outline.add_findings(
        [defaults | {"accepted": None, "location": "", "table": None, "resolution": None, "commands": []} | fields]
    )
    return pypdf.PdfReader(io.BytesIO(typesetting.render_pdf(outline)[0]))


@pytest.mark.parametrize("field", ["accepted", "message"])
def test_finding_longer_than_a_page_continues_on_the_next_page(field):
    pages = [page.extract_text() for page in render_finding(**{field: LONG_TEXT}).pages]
    first_page_index = next(index for index, text in enumerate(pages) if "word0" in text)
    last_page_index = next(index for index, text in enumerate(pages) if "word1999" in text)
    assert last_page_index > first_page_index


def test_acceptance_without_spaces_wraps_within_the_page():
    lines = render_finding(accepted="x" * 600).pages[1].extract_text().splitlines()
    assert max(line.count("x") for line in lines) < 120
