"""The display form of a finding, which the report and the dashboard share."""

from typing import Any

from kilnledger.reports.formatting import format_fixed, format_line_ranges
from kilnledger.validation.finding_model import format_location
from kilnledger.validation.resolve_command import list_resolve_commands
from kilnledger.validation.schemas.results.stored_findings import StoredFinding, SuspectData, SuspectLines

_RESOLUTION_LABELS = {"confirm": "Confirmed", "exclude": "Excluded"}


def build_finding_entry(finding: StoredFinding, project_id: str | None = None) -> dict[str, Any]:
    """Return the fields that the templates show of `finding`. Without `project_id`, it has no resolve command."""
    entry: dict[str, Any] = {
        "id": finding.get("finding_id"),
        "severity": finding["severity"],
        "code": finding["code"],
        "message": finding["message"],
        "location": format_finding_location(finding),
        "impact": _format_impact(finding),
        "resolution": describe_resolution(finding),
        "commands": [],
        "accepted": None,
        "chart": None,
        "table": None,
    }
    if entry["resolution"]:
        entry["severity"] = "resolved"
    if project_id:
        entry["commands"] = list_resolve_commands(finding, project_id)
    return entry


def format_finding_location(finding: StoredFinding) -> str:
    """Return the files and lines of `finding`, and its dates, as far as it has them."""
    context = finding.get("context", {})
    suspect_data = finding.get("suspect_data") or SuspectData(lines=[], days=[], log_interval=[])
    locations = [_format_suspect_lines(lines) for lines in suspect_data["lines"]]
    if finding["file"] and not locations:
        locations.append(format_location(finding["file"], finding.get("line")))
    days = suspect_data["days"] or [context[key] for key in ("first_day", "last_day") if context.get(key)]
    if days:
        locations.append(" to ".join(dict.fromkeys(days)))
    return "; ".join(locations)


def _format_suspect_lines(suspect_lines: SuspectLines) -> str:
    text = f"{suspect_lines['file']} {format_line_ranges(suspect_lines['ranges'])}"
    if sum(len(range(first, last + 1)) for first, last in suspect_lines["ranges"]) < suspect_lines["row_count"]:
        text += f" and others, {suspect_lines['row_count']:,} in all"
    return text


def describe_resolution(finding: StoredFinding) -> str | None:
    """Return who resolved `finding`, how and why, or None if it has no resolution."""
    resolution = finding.get("resolution")
    if not resolution:
        return None
    return f"{_RESOLUTION_LABELS[resolution]} by {finding['resolved_by']}: {finding['resolution_reason']}"


def _format_impact(finding: StoredFinding) -> str | None:
    impact_tco2e = finding.get("tonnes_at_stake")
    if not impact_tco2e:
        return None
    text = f"impact {format_fixed(impact_tco2e, 1)} tCO₂e"
    if finding["severity"] != "review" or finding.get("resolution") or "withholds" not in finding:
        return text
    if finding["withholds"]:
        return f"{text}, withheld"
    return f"{text}, nothing withheld"
