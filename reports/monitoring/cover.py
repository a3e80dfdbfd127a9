"""The cover page and the table of vintages."""

from collections.abc import Iterator
from urllib.parse import quote

from kilnledger.reports.document_model import ReportDocument
from kilnledger.reports.formatting import format_date, format_fixed, format_significant, pluralize_count
from kilnledger.reports.monitoring import assurance_section, findings_section
from kilnledger.reports.result_access import (
    get_figure_value,
    get_period_label,
    get_subperiods,
    is_included_in_total,
    is_monitoring_period,
)
from kilnledger.validation.schemas.results.period_state import STATE_LABELS
from kilnledger.validation.schemas.results.report_input import Report

DISCLAIMER = (
    "This report follows the outline of the CDM monitoring report, but it is not the official form. Its credits are "
    "a calculation for a verifier to check. Only a registry can issue them."
)
_TERM_LABELS = {
    "baseline_tco2e": "Baseline emissions",
    "project_tco2e": "Project emissions",
    "leakage_tco2e": "Leakage",
}


def create_cover(report: Report) -> ReportDocument:
    """Create the document with its cover page filled in."""
    subtitle = str(report["year"])
    if report["period_start"]:
        subtitle = f"{format_date(report['period_start'])} to {format_date(report['period_end'])}"
    files = {"report.pdf": "PDF", "calculation.xlsx": "Workbook", "result.json": "JSON"}
    return ReportDocument(
        kicker=_format_kicker(report),
        title=report["name"],
        subtitle=subtitle,
        status=report["state"]["name"],
        headline=_build_headline(report),
        summary=list(_iter_summary_rows(report)),
        cover_note=DISCLAIMER,
        banner=_build_banner(report),
        links=[{"href": href, "text": text} for href, text in files.items()],
    )


def add_vintage_table(document: ReportDocument, report: Report) -> None:
    """Add the result of each subperiod, unless the report is a single subperiod of a year not issued by periods."""
    subperiods, subperiod_issuances = get_subperiods(report), report.get("part_issuances", {})
    if len(subperiods) == 1 and not subperiod_issuances and not is_monitoring_period(report):
        return
    names = (*_TERM_LABELS, "reduction_tco2e")
    credit_columns = {"credits": ">Credits"}
    if report["result"].get("withheld_credits"):
        credit_columns["withheld_credits"] = ">Withheld"
    rows = []
    for number, (subperiod, state_name) in enumerate(zip(subperiods, report["state"]["parts"], strict=True), 1):
        first_day, result = str(subperiod["period_start"]), subperiod["result"]
        row = [str(number), first_day[:4], first_day, str(subperiod["period_end"])]
        row += [format_fixed(result[name]) for name in names]
        if is_included_in_total(report, subperiod, "credits"):
            row += [format_fixed(result[name], 0) for name in credit_columns]
        else:
            row += ["–" for _ in credit_columns]
        rows.append([*row, STATE_LABELS[state_name]])
    if len(subperiods) > 1:
        totals = [format_fixed(report["result"][name]) for name in names]
        totals += [format_fixed(report["result"][name], 0) for name in credit_columns]
        rows.append(["Sum", "", "", "", *totals, ""])
    columns = ["Part", "Vintage", "From", "To", ">Baseline", ">Project", ">Leakage", ">Reductions"]
    document.add_heading("", "Vintages")
    document.add_table(
        "Each part is calculated on its own, and its vintage is its calendar year. Emissions are in tCO₂e",
        [*columns, *credit_columns.values(), "*State"],
        rows,
        has_total_row=len(subperiods) > 1,
    )
    for issuance in {issuance["key"]: issuance for issuance in subperiod_issuances.values()}.values():
        text = f"Claimed as {issuance['key']}, revision {issuance['revision']}, on {format_date(issuance['issued_on'])}"
        document.add_link(f"../{quote(issuance['key'])}/report.html", text)


def _format_kicker(report: Report) -> str:
    kicker = "Monitoring report"
    if report.get("restates"):
        kicker = "Restatement"
    elif report["status"] == "provisional":
        kicker = "Provisional report"
    if is_monitoring_period(report):
        kicker += f", period ending {report['key']}"
    else:
        kicker += f" {report['year']}"
    if not report["methodology"]:
        return kicker
    versions = " and ".join(dict.fromkeys(str(subperiod["version"]) for subperiod in get_subperiods(report)))
    if versions == "early":
        return f"{kicker} · {report['methodology']}, early version"
    return f"{kicker} · {report['methodology']}, version {versions}"


def _build_headline(report: Report) -> list[dict[str, str]]:
    reductions = {"label": "Emission reductions", "value": format_fixed(report["result"]["reduction_tco2e"])}
    if report["status"] == "provisional":
        reductions["label"] += " so far"
    label, quantity, note = _describe_credits(report)
    return [
        reductions | {"unit": "tCO₂e"},
        {"label": label, "value": format_fixed(quantity, 0), "unit": note},
        {"label": "State", "value": STATE_LABELS[report["state"]["name"]], "unit": _describe_state(report)},
    ]


def _describe_credits(report: Report) -> tuple[str, float | None, str]:
    """Return the label, the quantity and the note of the cover's credits."""
    state, result = report["state"], report["result"]
    notes = []
    if result.get("withheld_credits"):
        notes.append(f"{format_fixed(result['withheld_credits'], 0)} withheld")
    if report.get("restates"):
        return "Credits with the current files", result["credits"], "; ".join(notes)
    if state["name"] == "provisional" and result["credits"] is None:
        return "Credits", None, "none until it ends"
    if state["name"] == "provisional":
        return "Credits", result["credits"], "; ".join(["of the ended periods only", *notes])
    if state["quantity"] is None:
        return "Credits calculated", result["credits"], "; ".join(notes)
    if state["registry_quantity"] is not None and result["credits"] is None:
        return "Issued by a registry", state["quantity"], "the current files give no figure"
    if state["registry_quantity"] is not None and state["claimed_quantity"] is None:
        return "Issued by a registry", state["quantity"], f"{format_fixed(result['credits'], 0)} are calculated here"
    if state["registry_quantity"] is not None:
        return "Issued by a registry", state["quantity"], f"of {format_fixed(state['claimed_quantity'], 0)} claimed"
    if state["debt_deducted"]:
        notes.append(f"after a debt of {format_fixed(state['debt_deducted'], 0)}")
    if "issued" in report and report["issued"].get("withheld"):
        notes.append(f"after {format_fixed(report['issued']['withheld'], 0)} that the registry refused")
    label = "Credits"
    if state["claimed_quantity"] is not None:
        label = "Credits claimed"
    return label, state["quantity"], "; ".join(notes) or "whole tonnes"


def _describe_state(report: Report) -> str:
    state, issuance = report["state"], report.get("issuance")
    if state["name"] == "provisional":
        if report.get("as_of"):
            return f"up to {format_date(report['as_of'])}"
        return "no day counts yet"
    if state["remark"]:
        return state["remark"]
    if report.get("restates"):
        return "not claimed with these figures"
    if state["name"] in ("issued", "partly_issued", "rejected"):
        return "by the registry"
    if issuance:
        return f"revision {issuance['revision']}, {format_date(issuance['issued_on'])}"
    if "period_ends" in report["about"] and not is_monitoring_period(report) and state["name"] != "blocked":
        return "by monitoring periods"
    return ""


def _iter_summary_rows(report: Report) -> Iterator[tuple[str, str]]:
    figures, result, subperiods = report["figures"], report["result"], get_subperiods(report)
    if result["reduction_tco2e"] is None:
        return
    yield from ((label, f"{format_fixed(result[name])} tCO₂e") for name, label in _TERM_LABELS.items())
    if get_figure_value(figures, "excess_tco2e"):
        yield "Above the cap", f"{format_fixed(figures['excess_tco2e']['value'])} tCO₂e, which earn nothing"
    deficits = _describe_deficits(report)
    if deficits:
        yield "Deficit", deficits
    idle_years = dict.fromkeys(str(subperiod["year"]) for subperiod in subperiods if "idle" in subperiod["about"])
    if idle_years:
        yield "Declared idle", ", ".join(idle_years)
    if result.get("withheld_credits"):
        yield "Credits withheld", f"{format_fixed(result['withheld_credits'], 0)}, for suspect data in open findings"
    net_credits = _get_net_credits(report)
    if net_credits is not None:
        yield "Net of levies", f"{format_significant(net_credits, 12)} credits"
    interval = report.get("uncertainty")
    if interval:
        margin = f"±{format_fixed(interval['margin_tco2e'])} tCO₂e"
        yield "Sampling uncertainty", f"{margin} of the reductions, at {interval['confidence_pct']}% confidence"
    outcomes = assurance_section.list_passed_flags(report)
    if outcomes:
        open_findings = pluralize_count(len(findings_section.list_open_reviews(report)), "finding")
        yield "QA/QC checks", f"{sum(outcomes)} of {len(outcomes)} passed; {open_findings} for review"


def _describe_deficits(report: Report) -> str:
    subperiods = get_subperiods(report)
    values = {
        "brought forward": get_figure_value(subperiods[0]["figures"], "deficit_in_tco2e"),
        "carried on": get_figure_value(subperiods[-1]["figures"], "deficit_out_tco2e"),
    }
    if len(subperiods) == 1:
        values["taken to pay a later deficit"] = get_figure_value(report["figures"], "taken_back_tco2e")
    return "; ".join(f"{format_fixed(value)} tCO₂e {description}" for description, value in values.items() if value)


def _get_net_credits(report: Report) -> float | None:
    """Return the cover's credits net of levies, or None if no levies were calculated on that quantity."""
    _, quantity, _ = _describe_credits(report)
    if "issued" in report and quantity == report["issued"]["quantity"]:
        return round(report["issued"]["net"], 2)
    if quantity == report["result"]["credits"]:
        return get_figure_value(report["figures"], "net_credits")
    return None


def _build_banner(report: Report) -> dict[str, str] | None:
    period_label = get_period_label(report)
    restatement, restated_issuance = report.get("restatement"), report.get("restates")
    if restatement:
        outcome = "is blocked"
        if restatement["credits"] is not None:
            outcome = f"earns {format_fixed(restatement['credits'], 0)} credits"
        text = f"This is the {period_label} as it was claimed. With the current files it {outcome}."
        if restatement.get("new_finding"):
            text += f" {restatement['new_finding']}"
        return {"text": text, "href": "restatement/report.html", "link": "Read the restatement"}
    if restated_issuance:
        credits = f"{format_fixed(restated_issuance['credits'], 0)} credits"
        if any(subperiod["debt_deducted"] for subperiod in restated_issuance["parts"]):
            credits += ", less a debt"
        text = (
            f"This is a restatement. Revision {restated_issuance['revision']} claimed {credits}, "
            f"and stays in force until the {period_label} is issued again."
        )
        return {"text": text, "href": "../report.html", "link": "Read the report as claimed"}
    if report["status"] == "provisional":
        return {"text": f"This {period_label} has not ended. Its figures will change, and it cannot be issued yet."}
    return None
