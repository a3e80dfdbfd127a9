"""The portfolio dashboard, the Great Expectations results page, and the built-in suites as JSON."""

import base64
import hashlib
import json

from kilnledger.reports import dashboard_charts
from kilnledger.reports.finding_display import build_finding_entry
from kilnledger.reports.formatting import JsonMapping
from kilnledger.reports.typesetting import TEMPLATE_DIRECTORY, render_template


def render_portfolio_pages(dashboard: JsonMapping, validation: JsonMapping) -> dict[str, bytes]:
    """Render the portfolio-level files, and return their content by relative path."""
    suites = {f"expectations/{suite['name']}.json": _encode_json(suite) for suite in validation.get("suites", ())}
    return suites | {
        "validation.json": _encode_json({key: value for key, value in validation.items() if key != "suites"}),
        "validation.html": render_template("validation.html", **_build_validation_context(dashboard, validation)),
        "index.html": _render_dashboard(dashboard),
    }


def _render_dashboard(dashboard: JsonMapping) -> bytes:
    """Render index.html. Its Content-Security-Policy allows one script, by its hash."""
    script = (TEMPLATE_DIRECTORY / "dashboard.js").read_text("utf-8")
    return render_template(
        "index.html",
        charts=dashboard_charts,
        build_finding_entry=build_finding_entry,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        **dashboard,
    )


def _build_validation_context(dashboard: JsonMapping, validation: JsonMapping) -> JsonMapping:
    """Build the context of validation.html. Releases before 0.3.0 stored no suite, name or description."""
    summaries = [
        {"suite": "project_years", "name": summary["code"], "description": summary["measure"], **summary}
        for summary in validation.get("checks", ())
    ]
    by_suite: dict[str, list[JsonMapping]] = {}
    for summary in sorted(summaries, key=lambda summary: summary["code"] != "own_expectation"):
        by_suite.setdefault(summary["suite"], []).append(summary)
    evaluated = [summary for summary in summaries if summary["judged"]]
    return {
        "unmet": [summary for summary in summaries if summary["failed"]],
        "met": [summary for summary in evaluated if not summary["failed"]],
        "evaluated": evaluated,
        "by_suite": by_suite,
        "builtin_suites": [suite["name"] for suite in validation.get("suites", ())],
        "blocked": [alerts[0] for alerts in dashboard["attention"] if alerts[0].kind == "blocked"],
        "reports_by_label": _index_reports(dashboard),
    }


def _index_reports(dashboard: JsonMapping) -> dict[str, tuple[str, str]]:
    """Return the project and the key of each report, by the labels that a validation summary gives its subperiods."""
    reports = {}
    for project_id, project in dashboard["projects"].items():
        for year in project["years"].values():
            reports[f"{project_id} {year['key']}"] = project_id, year["key"]
            for subperiod in year["parts"]:
                reports[f"{project_id} {subperiod['first_day']} to {subperiod['last_day']}"] = project_id, year["key"]
    return reports


def _encode_json(data: JsonMapping) -> bytes:
    return json.dumps(data, indent=1).encode()
