"""Readers of rendered reports."""

import html
import json
import re

import pypdf


def get_report_directory(plant, when=2021):
    return plant.out / "reports" / plant.name / str(when)


def read_result_json(plant, when=2021):
    return json.loads((get_report_directory(plant, when) / "result.json").read_bytes())


def read_report_texts(plant, when=2021):
    """The HTML and the PDF, as text without spaces."""
    page = html.unescape(re.sub("<[^>]+>", "", (get_report_directory(plant, when) / "report.html").read_text("utf-8")))
    printed = "".join(
        one.extract_text() for one in pypdf.PdfReader(get_report_directory(plant, when) / "report.pdf").pages
    )
    return [re.sub(r"[\s\u200b]", "", text) for text in (page, printed)]


def assert_reports_contain(plant, *phrases, when=2021):
    for text in read_report_texts(plant, when):
        assert [phrase for phrase in phrases if phrase.replace(" ", "") not in text] == []
