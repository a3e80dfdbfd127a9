"""Section D: fixed and monitored parameters, with their sources."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from kilnledger.reports.document_model import ReportDocument, TableCell
from kilnledger.reports.formatting import TextToken, format_file_names, format_significant, format_unit, tokenize_symbol
from kilnledger.reports.monitoring import calculation_section, monitoring_plan, subperiod_grouping
from kilnledger.reports.result_access import (
    SubperiodTables,
    build_study_file_stem,
    describe_figure_source,
    get_period_label,
    get_subperiods,
)
from kilnledger.validation.schemas.results.public_result import Figure, PublicResult
from kilnledger.validation.schemas.results.report_input import Report

SUBPERIODS_PER_TABLE = 4
"""Maximum number of subperiod columns in one table."""
_COLUMNS = ["Symbol", "*Parameter", ">Value", "Unit", "*Source"]


class _ParameterRow(NamedTuple):
    name: str
    symbol: TextToken
    label: str
    value: float
    unit: str
    source: str


def add_parameters_section(document: ReportDocument, report: Report, tables: Sequence[SubperiodTables]) -> None:
    """Add section D to `document`. `tables` holds the intermediate tables of each subperiod."""
    subperiods = get_subperiods(report)
    document.add_heading("D", "Data and parameters")
    document.add_heading("D.1", "Fixed parameters")
    document.add_table(
        "Stated by the project, or given by a kiln trial", _COLUMNS, _build_parameter_rows(report, "stated", "study")
    )
    _add_mapping_constants(document, report)
    document.add_table(
        "Defaults, applied because the project states no value", _COLUMNS, _build_parameter_rows(report, "default")
    )
    document.add_table("Constants", _COLUMNS, _build_parameter_rows(report, "constant"))
    if not any(subperiod["figures"] for subperiod in subperiods):
        document.add_note("No parameter has been used yet.")
    for study in report["details"].get("studies", ()):
        document.add_link(
            f"{build_study_file_stem(report, study)}.html", f"Final report of the kiln trial {study['name']}"
        )
    monitored_rows = _build_parameter_rows(report, "monitored")
    if monitored_rows:
        document.add_heading("D.2", "Monitored parameters")
        if len(subperiods) == 1:
            document.add_table(
                f"Summed or averaged from the {get_period_label(report)}'s records", _COLUMNS, monitored_rows
            )
        else:
            _add_subperiod_comparison(document, subperiods)
        _add_borrowed_data_notes(document, tables)
        monitoring_plan.add_procedure_table(document, report)
    if any("moisture_samples" in subperiod["figures"] for subperiod in subperiods):
        document.add_heading("D.3", "Sampling precision")
        sentences = [
            "The aim is to know mean moisture to ±10% of itself, at 90% confidence",
            *subperiod_grouping.collect_labelled_texts(report, _describe_missing_precision),
        ]
        document.add_text(f"{'. '.join(sentences)}.")
        calculation_section.add_equations(document, report, "sampling")


def _add_mapping_constants(document: ReportDocument, report: Report) -> None:
    files_by_constant: dict[tuple[str, str, str], list[str]] = {}
    for file in report["files"]:
        for column, value in file.get("constants", {}).items():
            constant = f"{file['dataset']}.{column}", value, format_unit(file["units"].get(column, ""))
            files_by_constant.setdefault(constant, []).append(file["file"].removeprefix("exports/"))
    document.add_table(
        "Stated by the project in a mapping, for every row of these files. They are not measured",
        ["*Column", ">Value", "Unit", "*Files"],
        [(*constant, format_file_names(files)) for constant, files in files_by_constant.items()],
    )


def _build_parameter_rows(report: Report, *origins: str) -> list[tuple[TableCell, ...]]:
    """Return one row per distinct value of each parameter of `origins`, with a parameter's rows adjacent."""

    def iter_parameters(subperiod: PublicResult) -> Iterator[_ParameterRow]:
        for name, figure in subperiod["figures"].items():
            if figure["origin"] in origins:
                yield _ParameterRow(
                    name,
                    tokenize_symbol(figure),
                    figure["label"],
                    figure["value"],
                    figure["unit"],
                    _format_parameter_source(subperiod, figure),
                )

    parameters = subperiod_grouping.group_by_subperiod(report, iter_parameters)
    order = list(dict.fromkeys(parameter.name for parameter, _ in parameters))
    return [
        (
            row.symbol,
            subperiod_grouping.append_subperiod_label(row.label, numbers),
            format_significant(row.value),
            format_unit(row.unit),
            row.source,
        )
        for row, numbers in sorted(parameters, key=lambda pair: order.index(pair[0].name))
    ]


def _format_parameter_source(subperiod: PublicResult, figure: Figure) -> str:
    return describe_figure_source(subperiod, figure) + (f" ({', '.join(figure['rows'])})" if figure["rows"] else "")


def _add_subperiod_comparison(document: ReportDocument, subperiods: Sequence[PublicResult]) -> None:
    monitored_figures = {}
    for subperiod in subperiods:
        for name, figure in subperiod["figures"].items():
            if figure["origin"] == "monitored":
                monitored_figures[name] = figure, _format_parameter_source(subperiod, figure)
    for batch_index, batch in enumerate(
        itertools.batched(enumerate(subperiods, 1), SUBPERIODS_PER_TABLE, strict=False)
    ):
        rows: list[tuple[TableCell, ...]] = []
        for name, (figure, source) in monitored_figures.items():
            label = figure["label"]
            if batch_index == 0:
                label += f". {source}"
            values = [format_significant(_get_monitored_value(subperiod, name)) for _, subperiod in batch]
            rows.append((tokenize_symbol(figure), label, format_unit(figure["unit"]), *values))
        columns = ["Symbol", "*Parameter", "Unit", *(f">Part {number}" for number, _ in batch)]
        document.add_table("Summed or averaged from each part's records", columns, rows)


def _get_monitored_value(subperiod: PublicResult, name: str) -> float | None:
    figure = subperiod["figures"].get(name)
    if not figure or figure["origin"] != "monitored":
        return None
    return figure["value"]


def _add_borrowed_data_notes(document: ReportDocument, tables: Sequence[SubperiodTables]) -> None:
    for number, subperiod_tables in enumerate(tables, 1):
        missing_items = []
        samples, trips = subperiod_tables.get("samples"), subperiod_tables.get("trips")
        if samples is not None and "is_borrowed" in samples and samples["is_borrowed"].any():
            missing_items.append("no moisture sample")
        if trips is not None and "is_borrowed" in trips:
            cargoes = sorted(set(trips.filter("is_borrowed")["cargo"]))
            missing_items += [f"no trip of {cargo.replace('_', ' ')}" for cargo in cargoes]
        subject = "This part of the period"
        if len(tables) > 1:
            subject = f"Part {number}"
        if missing_items:
            document.add_text(
                f"{subject} has {' and '.join(missing_items)}, so it takes those of its monitoring period."
            )


def _describe_missing_precision(subperiod: PublicResult) -> list[str]:
    if "moisture_samples" in subperiod["figures"] and "moisture_precision_pct" not in subperiod["figures"]:
        return ["One sample, or a mean of zero, gives no precision"]
    return []
