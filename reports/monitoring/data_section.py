"""Section C: source files, instruments, production and flares."""

from collections.abc import Iterator, Sequence
from typing import cast

import polars as pl

from kilnledger.reports import charts
from kilnledger.reports.document_model import ReportDocument
from kilnledger.reports.formatting import JsonMapping, format_fixed, pluralize_count
from kilnledger.reports.monitoring import (
    findings_section,
    instruments_section,
    monitoring_plan,
    subperiod_grouping,
    unmapped_data_section,
)
from kilnledger.reports.result_access import SubperiodTables, get_period_label, get_subperiods
from kilnledger.validation.schemas.results.detail_tables import MonthlyProduction
from kilnledger.validation.schemas.results.public_result import PublicResult
from kilnledger.validation.schemas.results.report_input import Report
from kilnledger.validation.schemas.results.source_files import FileRecord

MAX_EPISODES_PER_KIND = 10
"""Number of episodes of each kind that the report lists, longest first."""
_EPISODE_LABELS = {"gap": "Data gap", "flame_out": "Flame-out", "downtime": "Downtime"}
_MONTHLY_COLUMN_LABELS = {
    "charcoal_t": "Charcoal, t",
    "samples": "Samples",
    "trips": "Trips",
    "electricity_kwh": "Power, kWh",
    "fuel_t": "Fuel, t",
}
_GAP_RULE_TEMPLATES = {
    "period": "{} has no rated capacity and no reading of its own, so its gaps take the period's highest reading",
    "idle": "The gaps of {} are not charged, because the year is declared idle",
}


def add_data_section(document: ReportDocument, report: Report, tables: Sequence[SubperiodTables]) -> None:
    """Add section C to `document`. `tables` holds the intermediate tables of each subperiod."""
    document.add_heading("C", "Monitoring system and data completeness")
    document.add_text(report["about"]["description"].get("monitoring"))
    document.add_heading("C.1", "Files")
    _add_file_tables(document, report)
    document.add_heading("C.2", "Instruments")
    monitoring_plan.add_instrument_descriptions(document, report)
    instruments_section.add_instruments_section(document, report)
    months = [month for subperiod in get_subperiods(report) for month in subperiod["details"].get("months", ())]
    if months:
        document.add_heading("C.3", "Production")
        _add_production_table(document, report, months)
    daily_frames = _select_tables(tables, "flare_days")
    if not daily_frames:
        return
    document.add_heading("C.4", "Flares and burners")
    _add_flare_table(document, report, daily_frames)
    # Format 1 stored no episodes.
    if any(subperiod["format"] > 1 for subperiod in get_subperiods(report)):
        document.add_heading("C.5", "Data gaps, flame-outs and downtime")
        _add_episode_table(document, _select_tables(tables, "episodes"))


def _select_tables(tables: Sequence[SubperiodTables], name: str) -> list[pl.DataFrame]:
    return [subperiod_tables[name] for subperiod_tables in tables if name in subperiod_tables]


def _add_file_tables(document: ReportDocument, report: Report) -> None:
    files = report["files"]
    rows = [
        (
            file["file"].removeprefix("exports/"),
            str(file["dataset"]) if file["outcome"] == "read" else file["outcome"],
            *(format_fixed(rows, 0) for rows in _get_row_counts(file)),
            file["sha256"][:10],
        )
        for file in files
    ]
    columns = ["*File", "Read as", ">Rows", ">Accepted", ">Duplicate", ">Rejected", "SHA-256"]
    caption = f"Every file that affects this {get_period_label(report)}. Counts are of the whole file"
    document.select_section("Files", len(rows)).add_table(caption, columns, rows, 120)
    if not rows:
        document.add_note(f"No file affects this {get_period_label(report)}.")
    unmapped_data_section.add_unmapped_data_tables(document, files)
    note_findings = [finding for finding in report["findings"] if finding["severity"] == "note"]
    note_findings = [finding for finding in note_findings if not finding.get("resolution")]
    if note_findings:
        section = document.select_section("Notes", len(note_findings))
        section.add_text("These notes need no review.")
        section.add_findings(findings_section.build_finding_entries(report, note_findings[:60]))
        if len(note_findings) > 60:
            section.add_note(f"And {len(note_findings) - 60:,} more notes, which result.json lists.")


def _get_row_counts(file: FileRecord) -> tuple[int, ...]:
    return file["rows_read"], file["rows_accepted"], file["rows_duplicate"], file["rows_rejected"]


def _add_production_table(document: ReportDocument, report: Report, months: list[MonthlyProduction]) -> None:
    caption = "Production by month."
    if len({month["month"] for month in months}) < len(months):
        caption += " A month in two parts appears twice."
    document.add_chart(charts.render_production_chart(months), caption)
    column_labels = {"input_t": "Biomass, t"}
    if "trips" in months[0]:
        column_labels = {"input_t": "Dry input, t"}
    column_labels |= {key: label for key, label in _MONTHLY_COLUMN_LABELS.items() if key in months[0]}
    rows = []
    for number, subperiod in subperiod_grouping.enumerate_subperiods(report):
        for month in subperiod["details"].get("months", ()):
            values = cast(JsonMapping, month)
            cells = [format_fixed(values[key], decimals=int(key.endswith("_t"))) for key in column_labels]
            rows.append(((month["month"], *cells), number))
    columns = ["*Month", *(f">{label}" for label in column_labels.values())]
    subperiod_grouping.add_grouped_table(
        document.select_section("Months", len(rows)), "What each month recorded. A dash means no record", columns, rows
    )


def _add_flare_table(document: ReportDocument, report: Report, daily_frames: list[pl.DataFrame]) -> None:
    def iter_flare_rows(subperiod: PublicResult) -> Iterator[tuple[str, ...]]:
        for flare in subperiod["details"].get("flares", ()):
            hours = (flare["on_h"], flare["off_h"], flare["gap_h"], flare["downtime_h"])
            flows = (flare["peak_kg_h"], flare["gap_kg_h"])
            yield flare["flare_id"], flare["kind"] or "–", *(format_fixed(value, 1) for value in (*hours, *flows))

    columns = ["*Flare", "Kind", ">On, h", ">Off, h", ">Gap, h", ">Down, h", ">Peak, kg/h", ">In a gap, kg/h"]
    caption = "Hours in each state, and methane flow. On means above 500 °C"
    subperiod_grouping.add_grouped_table(
        document, caption, columns, subperiod_grouping.group_by_subperiod(report, iter_flare_rows)
    )
    for remark in subperiod_grouping.collect_labelled_texts(report, _iter_flare_remarks):
        document.add_text(f"{remark}.")
    chart_columns = ("flare_id", "date", "on_h", "off_h", "gap_h", "downtime_h")
    daily_hours = pl.concat([daily_frame.select(chart_columns) for daily_frame in daily_frames]).to_dict(
        as_series=False
    )
    for flare in sorted(set(daily_hours["flare_id"]))[:8]:
        document.add_chart(
            charts.render_flare_hours_chart(daily_hours, flare), f"{flare}: hours on, off, in a gap and down, by day."
        )


def _iter_flare_remarks(subperiod: PublicResult) -> Iterator[str]:
    for flare in subperiod["details"].get("flares", ()):
        if flare.get("plant_running_h") is not None:
            yield (
                f"The flares share one gas line, and the plant was on for {format_fixed(flare['plant_on_h'], 1)} "
                f"of its {format_fixed(flare['plant_running_h'], 1)} running hours"
            )
        rule = _GAP_RULE_TEMPLATES.get(flare.get("gap_rule") or "")
        if rule:
            yield rule.format(flare["flare_id"])


def _add_episode_table(document: ReportDocument, frames: list[pl.DataFrame]) -> None:
    if not frames:
        document.add_text("The log shows no data gap, no flame-out and no downtime.")
        return
    episodes = pl.concat(frames).sort("hours", descending=True, maintain_order=True)
    gaps, flame_outs, downtimes = (
        pluralize_count(episodes.filter(kind=kind).height, name.lower()) for kind, name in _EPISODE_LABELS.items()
    )
    document.add_text(
        f"The log shows {gaps}, {flame_outs} and {downtimes}. The workbook's episodes sheet lists them all."
    )
    longest = episodes.filter(pl.int_range(pl.len()).over("kind") < MAX_EPISODES_PER_KIND)
    rows = [
        (
            _EPISODE_LABELS[episode["kind"]],
            episode["flare_id"],
            episode["start"],
            episode["end"],
            format_fixed(episode["hours"]),
            format_fixed(episode["tco2e"]),
        )
        for episode in longest.iter_rows(named=True)
    ]
    selection = "Longest first"
    if len(rows) < episodes.height:
        selection = f"The {MAX_EPISODES_PER_KIND} longest of each kind"
    document.select_section("The longest data gaps, flame-outs and downtimes", len(rows)).add_table(
        f"{selection}, in local time, each with its share of the tonnes lost. "
        "For a downtime, they are the tonnes gained",
        ["Kind", "Flare", "From", "To", ">Hours", ">tCO₂e"],
        rows,
    )
