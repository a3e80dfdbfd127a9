"""Generator of docs/reference/findings.md from the finding codes and the suites. Run `make docs`."""

import itertools
from collections.abc import Iterator, Sequence

from kilnledger.pipelines.cli.dictionary import format_markdown_table
from kilnledger.validation import finding_codes
from kilnledger.validation.check_registry import Check, load_checks

INTRODUCTION = """\
# Findings

`make docs` generates this page from the code. Search it for the code that you see.

| severity | what it does |
| --- | --- |
| block | The year has no figures until you fix the cause. |
| review | Its impact is withheld until you correct the data or resolve the finding. |
| review if material | It is a review or a note, according to [its impact](checks.md#materiality). |
| note | It only informs. |

A message gives the values that were seen, the likely cause and what to do. `tonnes_at_stake` is the
finding's impact, and the console and the reports sort by it. A code never changes its
name. [Checks](checks.md) explains how the checks with limits work.

Each finding has a `finding_id` of ten characters, such as `3f9a0c41d7`. It derives from the code, the period and the
subject (the file, dataset, flare, fuel, key or dates), which its `context` holds. It is unique within a project,
and stays the same when the message is reworded, when the tonnes move, and when later years are added.
A finding about a monitoring period that spans two years is listed under both, with one id.

A character that no font has is a fact about the machine, not about the records. So its note, glyph_missing, is printed
and [shown in the PDF](reports.md), but it is not a finding."""

SUITE_TITLES = {
    "common": "Checks of every project",
    "ams_iii_k": "Checks of AMS-III.K's conditions and parameters",
    "ams_iii_e": "Checks of AMS-III.E's parameters",
    "trials": "Checks of a kiln trial",
    "reconciliation": "Checks of independent records against each other",
    "flare": "Checks of the flare log",
}


def render_findings_reference() -> str:
    """Return the findings reference as Markdown."""
    return "\n\n".join(_iter_sections()) + "\n"


def _iter_sections() -> Iterator[str]:
    yield INTRODUCTION
    for topic, topic_codes in itertools.groupby(finding_codes.load_declared_codes(), lambda code: code.topic):
        yield f"## {topic}"
        rows = (
            (
                f"`{code.name}`",
                _format_severity(code.severity, only_if_material=code.only_if_material),
                code.means,
                code.advice,
            )
            for code in topic_codes
        )
        yield format_markdown_table(("code", "severity", "what it means", "what to do"), sorted(rows))
    for suite, suite_checks in itertools.groupby(load_checks(), lambda check: check.suite):
        yield f"## {SUITE_TITLES.get(suite, f'Checks of the suite {suite}')}"
        headers = ("code", "severity", "what it means", "what to do", "what is expected", "why")
        yield format_markdown_table(headers, sorted(map(_format_check_row, suite_checks)))


def _format_severity(severities: Sequence[str], *, only_if_material: bool) -> str:
    if only_if_material:
        return f"{severities[0]} if material"
    return " or ".join(severities)


def _format_check_row(check: Check) -> tuple[str, ...]:
    severity = _format_severity([check.severity], only_if_material=check.only_if_material)
    return f"`{check.code}`", severity, check.means, check.advice, check.description, check.why


if __name__ == "__main__":
    print(render_findings_reference(), end="")
