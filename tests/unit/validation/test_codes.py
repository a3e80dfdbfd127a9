"""Every finding code is declared once, so that the reference and `--accept` know it."""

import re
from collections import Counter

from kilnledger.pipelines.cli import findings_reference
from kilnledger.validation import finding_codes
from kilnledger.validation.finding_model import SEVERITIES
from kilnledger.validation.materiality_rules import load_declared_causes
from support.processes import ROOT
from support.raised_codes import find_raised_codes

SOURCE = [path for directory in ("pipelines", "validation") for path in (ROOT / directory).rglob("*.py")]


def test_raised_codes_are_all_declared():
    raised = find_raised_codes(SOURCE)
    assert {"figure_undefined", "study_annex_unavailable", "internal_error"} <= raised.keys()
    assert {code: file for code, file in raised.items() if code not in finding_codes.list_current_codes()} == {}


def test_declared_codes_are_all_raised():
    declarations = [*(ROOT / "pipelines").rglob("*.toml"), *(ROOT / "sql").rglob("*.sql")]
    source = "".join(path.read_text("utf-8") for path in (*SOURCE, *declarations))
    written = set(re.findall(r"""["'](\w+)["']""", source))
    assert [code.name for code in finding_codes.load_declared_codes() if code.name not in written] == []


def test_code_declarations_are_unique_and_complete():
    assert [
        name for name, times in Counter(code.name for code in finding_codes.load_declared_codes()).items() if times > 1
    ] == []
    for code in finding_codes.load_declared_codes():
        assert code.means
        assert code.advice
        assert code.severity
        assert set(code.severity) - set(SEVERITIES) == set()


def test_check_references_name_existing_codes():
    named_codes = {code for effect, causes in load_declared_causes().items() for code in (effect, *causes)}
    assert named_codes - finding_codes.list_current_codes() == set()


def test_findings_reference_lists_every_code():
    assert (
        set(re.findall(r"(?m)^[|-] `(\w+)`", findings_reference.render_findings_reference()))
        == finding_codes.list_current_codes()
    )
