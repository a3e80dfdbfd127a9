"""Sections A and B: the project description from project.toml."""

import itertools
from collections.abc import Callable, Sequence
from operator import itemgetter

from kilnledger.reports.document_model import ReportDocument
from kilnledger.reports.formatting import format_date, format_fixed
from kilnledger.reports.monitoring import subperiod_grouping
from kilnledger.reports.result_access import get_period_label, get_subperiods
from kilnledger.validation.schemas.results.detail_tables import CorrectedCell
from kilnledger.validation.schemas.results.public_result import ProjectMetadata
from kilnledger.validation.schemas.results.report_input import Report

MAX_LISTED_RUN_LENGTH = 5
"""A longer run of corrections with one file, column, reason and approver takes one row of the table."""

NOT_STATED = "Not stated"
_REGULATION_LABELS = {
    "none": "No regulation requires methane to be controlled",
    "not_enforced": "A regulation exists, but most producers do not follow it",
}
_LEVY_RULE_LABELS = {"cdm": "Those of the CDM", "article-6.4": "Those of Article 6.4", "none": "None"}


def add_project_section(document: ReportDocument, report: Report) -> None:
    """Add section A, the project's description and declarations, to `document`."""
    about = report["about"]
    description, registry = about["description"], about["registry"]

    def join_yearly_texts(get_text: Callable[[ProjectMetadata], str | None]) -> str:
        return "; ".join(
            subperiod_grouping.collect_labelled_texts(report, lambda subperiod: [get_text(subperiod["about"])])
        )

    document.add_heading("A", "The project")
    document.add_text(description.get("summary"))
    document.add_definition_list(
        [
            ("Project", f"{report['name']} ({report['project_id']})"),
            ("Formerly", ", ".join(about.get("renamed_from", ()))),
            ("Participants", description.get("participants")),
            ("Location", ", ".join(filter(None, [description.get("location"), about.get("country")]))),
            ("Registry", ", ".join(filter(None, [registry.get("name"), registry.get("reference")]))),
            ("Registered", format_date(registry["registered"]) if "registered" in registry else None),
            ("Design document", registry.get("design_document")),
            ("Levies", _LEVY_RULE_LABELS.get(registry.get("rules", ""), "Not stated, so the CDM's levies are applied")),
            ("Crediting period", f"{format_date(about['crediting_start'])} to {format_date(about['crediting_end'])}"),
            ("Time zone", about["timezone"]),
            ("Feedstock", ", ".join(about["feedstock"]) or NOT_STATED if "feedstock" in about else None),
            ("Regulation", join_yearly_texts(_describe_regulation)),
            ("Declared idle", join_yearly_texts(lambda year: year.get("idle"))),
            ("Baseline evidence", join_yearly_texts(lambda year: year.get("baseline_evidence") or NOT_STATED)),
            ("Operation evidence", join_yearly_texts(lambda year: year.get("operation_evidence"))),
        ]
    )
    declarations = subperiod_grouping.group_by_subperiod(
        report,
        lambda subperiod: [
            (key.replace("_", " ").capitalize(), text) for key, text in subperiod["about"]["declarations"].items()
        ],
    )
    caption = "Conditions that data cannot show, as the project declares them"
    subperiod_grouping.add_grouped_table(document, caption, ["Condition", "*Evidence"], declarations)


def _describe_regulation(about: ProjectMetadata) -> str | None:
    """Return the regulation text. Regulation applies only to a methodology that has a feedstock."""
    if "regulation" in about:
        return _REGULATION_LABELS[about["regulation"]]
    return NOT_STATED if "feedstock" in about else None


def add_implementation_section(document: ReportDocument, report: Report) -> None:
    """Add section B, with downtime, corrections and deviations, to `document`."""
    description = report["about"]["description"]
    document.add_heading("B", "Implementation")
    document.add_text(description.get("technology"))
    document.add_text(description.get("implementation"))
    has_downtime = any("downtime" in subperiod["details"] for subperiod in get_subperiods(report))
    if has_downtime:
        document.add_heading("B.1", "Downtime")
        _add_downtime_table(document, report)
    document.add_heading(f"B.{1 + has_downtime}", "Corrections")
    _add_corrections_table(document, report)
    document.add_heading(f"B.{2 + has_downtime}", "Deviations, and interpretations of the methodology")
    document.add_text(description.get("deviations"))
    if report["readings"]:
        document.add_text(
            f"The methodology leaves these points open. Each interpretation below was applied to this "
            f"{get_period_label(report)}. The verifier may accept or reject it."
        )
        document.add_bullet_list(report["readings"].values())


def _add_downtime_table(document: ReportDocument, report: Report) -> None:
    rows = [
        (stop["start"], stop["end"], stop["flare_id"] or "all", stop["reason"] or "None is given")
        for stop in subperiod_grouping.collect_distinct_items(
            report, lambda subperiod: subperiod["details"].get("downtime", ())
        )
    ]
    daily_stops = subperiod_grouping.collect_labelled_texts(
        report,
        lambda subperiod: [
            f"{stop['start']} to {stop['end']}" for stop in subperiod["details"].get("daily_downtime", ())
        ],
    )
    if daily_stops:
        document.add_text(f"The project declares a stop every day, in local time: {', '.join(daily_stops)}.")
    section = document.select_section("Declared stops", len(rows))
    section.add_table("Declared stops, in local time", ["From", "To", "Flare", "*Reason"], rows, 120)
    gains = [
        subperiod_grouping.append_subperiod_label(f"{format_fixed(loss['tco2e'])} tCO₂e", number)
        for number, subperiod in subperiod_grouping.enumerate_subperiods(report)
        for loss in subperiod["details"].get("what_if", ())
        if loss["name"] == "downtime"
    ]
    if gains:
        document.add_text(
            f"Declaring this downtime gained {' and '.join(gains)}, compared with counting it as data gaps."
        )
    if not (rows or daily_stops):
        document.add_note("The exports hold no record of downtime on these days.")


def _add_corrections_table(document: ReportDocument, report: Report) -> None:
    cells = subperiod_grouping.collect_distinct_items(
        report, lambda subperiod: subperiod["details"].get("corrections", ())
    )
    rows = []
    ordered_cells = sorted(cells, key=lambda cell: (cell["source_file"], cell["source_line"]))
    for _, group in itertools.groupby(ordered_cells, itemgetter("file", "column", "reason", "approved_by")):
        run = list(group)
        if len(run) > MAX_LISTED_RUN_LENGTH:
            rows.append(_format_corrections(run))
        else:
            rows += [_format_corrections([cell]) for cell in run]
    document.select_section("Corrected cells", len(rows)).add_table(
        "Corrected cells. The exports themselves are unchanged",
        ["*Cell", "Was", "Becomes", "*Reason", "Approved by"],
        rows,
    )
    if not rows:
        document.add_note("No correction of a cell was applied.")


def _format_corrections(run: Sequence[CorrectedCell]) -> tuple[str, ...]:
    """Return one table row for `run`, whose corrections share a file, a column, a reason and an approver."""
    first_line = min(cell["line"] for cell in run)
    last_line = max(cell.get("last_line") or cell["line"] for cell in run)
    location = f"line {first_line:.0f}"
    if last_line > first_line:
        location = f"lines {first_line:.0f}-{last_line:.0f}"
    if len(run) > 1:
        location = f"{len(run):,} corrections in {location}"
    return (
        f"{run[0]['file']} {location}, {run[0]['column']}",
        _summarize_values([cell["was"] for cell in run]),
        _summarize_values([cell["becomes"] for cell in run]),
        run[0]["reason"],
        run[0]["approved_by"],
    )


def _summarize_values(values: Sequence[str | None]) -> str:
    if len(set(values)) > 1:
        return "(various)"
    return values[0] or "(empty)"
