"""Section E: each equation with its methodology reference, its symbols and the values of each subperiod."""

from kilnledger.reports import charts
from kilnledger.reports.document_model import ReportDocument
from kilnledger.reports.formatting import (
    format_fixed,
    format_quantity,
    substitute_values,
    tokenize_equation,
    tokenize_symbol,
)
from kilnledger.reports.monitoring import fuel_equations, subperiod_grouping
from kilnledger.reports.result_access import get_figure_value, get_period_label, get_subperiods
from kilnledger.validation.schemas.results.public_result import Figure, PublicResult
from kilnledger.validation.schemas.results.report_input import Report

PROJECT_TOPICS = (
    *("power", "potential", "flare", "fugitive"),
    *("flaring_flow", "flaring_time", "flaring", "project"),
)
LOSS_LABELS = {
    "gaps": ("Data gaps in the log", "The flare had worked in each gap as it did on average while it was logged"),
    "flame_outs": ("Flame-outs", "Every reading had been above 500 °C"),
    "open_flare": ("An open flare", "The flare had been enclosed"),
    "late_calibration": ("Late calibration", "Every instrument had been calibrated on time"),
    "cap": ("The cap", "There had been no cap"),
}


def add_calculation_section(document: ReportDocument, report: Report) -> None:
    """Add sections E.1 to E.8 to `document`."""
    document.add_heading("E", "Calculation of emission reductions")
    document.add_chart(
        charts.render_waterfall_chart(_select_waterfall_figures(report)), "From baseline emissions to the result."
    )
    document.add_note(
        "Section D defines the symbols of the inputs. Numbers are shown to seven significant digits. "
        "The calculation itself rounds nothing until the credits."
    )
    document.add_heading("E.1", "Baseline emissions")
    add_equations(document, report, "mass", "baseline")
    for text in subperiod_grouping.collect_labelled_texts(report, _describe_idle_year):
        document.add_text(f"{text}.")
    document.add_heading("E.2", "Project emissions")
    add_equations(document, report, "transport")
    fuel_equations.add_fuel_equations(document, report)
    add_equations(document, report, *PROJECT_TOPICS)
    document.add_heading("E.3", "Leakage")
    for text in subperiod_grouping.collect_labelled_texts(report, _describe_leakage):
        document.add_text(f"{text}.")
    add_equations(document, report, "leakage")
    document.add_heading("E.4", "Emission reductions")
    add_equations(document, report, "reductions")
    document.add_heading("E.5", "Comparison with the ex ante estimate")
    _add_estimate_comparison(document, report)
    document.add_heading("E.6", "The small-scale limit")
    add_equations(document, report, "limit")
    _add_limit_chart(document, report)
    document.add_heading("E.7", "Credits")
    add_equations(document, report, "credits")
    if report["status"] == "provisional":
        document.add_text("A part earns credits only once its monitoring period, or its year, has ended.")
    if report["state"]["debt_deducted"] and not report.get("restates"):
        document.add_text(
            f"These figures are before the deduction of {report['state']['debt_deducted']:,} credits for an earlier "
            "over-issuance. The levies of a claim are on the quantity after it."
        )
    document.add_heading("E.8", "Avoidable losses")
    _add_avoidable_losses(document, report)


def add_equations(document: ReportDocument, report: Report, *topics: str) -> None:
    """Add the equation of each figure in `topics`, in calculation order."""
    figures = [
        figure for subperiod in get_subperiods(report) for figure in subperiod["figures"].values() if figure["equation"]
    ]
    for topic in topics:
        for name in dict.fromkeys(figure["name"] for figure in figures if figure["topic"] == topic):
            _add_figure_equation(document, report, name)


def _add_figure_equation(document: ReportDocument, report: Report, name: str) -> None:
    """Add each distinct variant of the equation of `name` once. The sum over subperiods follows the last variant."""
    subperiods, variants = get_subperiods(report), {}
    for subperiod in subperiods:
        equation = _get_equation(subperiod, name)
        if equation:
            variants[equation] = subperiod["figures"]
    anchor = name
    for number, (equation, figures) in enumerate(variants.items(), 1):
        lines = _build_equation_lines(report, name, equation)
        if len(subperiods) > 1 and name in report["figures"] and number == len(variants):
            lines.append({"parts": "Sum", "numbers": "", "result": format_quantity(report["figures"][name])})
        document.add_equation(
            name=anchor,
            label=figures[name]["label"],
            reference=figures[name]["reference"],
            symbol=tokenize_symbol(figures[name]),
            symbols=tokenize_equation(equation, figures),
            lines=lines,
        )
        anchor = ""


def _get_equation(subperiod: PublicResult, name: str) -> str | None:
    if name not in subperiod["figures"]:
        return None
    return subperiod["figures"][name]["equation"]


def _build_equation_lines(report: Report, name: str, equation: str) -> list[dict[str, str]]:
    def substitute_subperiod_values(subperiod: PublicResult) -> list[tuple[str, str]]:
        if _get_equation(subperiod, name) != equation:
            return []
        return [(substitute_values(equation, subperiod["figures"]), format_quantity(subperiod["figures"][name]))]

    lines = []
    for (numbers, result), subperiod_numbers in subperiod_grouping.group_by_subperiod(
        report, substitute_subperiod_values
    ):
        label = ""
        if subperiod_numbers:
            label = subperiod_grouping.format_subperiod_label(subperiod_numbers).capitalize()
        elif "parts" in report:
            label = "Each part"
        lines.append({"parts": label, "numbers": numbers, "result": result})
    return lines


def _select_waterfall_figures(report: Report) -> dict[str, Figure]:
    if report["status"] == "provisional":
        return {
            figure_name: candidate
            for figure_name, candidate in report["figures"].items()
            if candidate["topic"] not in ("credits", "limit")
        }
    opening_figures = get_subperiods(report)[0]["figures"]
    return {name: figure for name, figure in opening_figures.items() if name == "deficit_in_tco2e"} | dict(
        report["figures"]
    )


def _describe_idle_year(subperiod: PublicResult) -> list[str]:
    return ["A year declared idle has no baseline"] if "idle" in subperiod["about"] else []


def _describe_leakage(subperiod: PublicResult) -> list[str]:
    leakage = subperiod["figures"].get("leakage_tco2e")
    if not leakage or leakage["equation"]:
        return []
    if leakage["origin"] == "default":
        return [f"project.toml states no figure for leakage ({leakage['reference']}), so none is deducted"]
    return [
        f"Leakage ({leakage['reference']}) is {format_quantity(leakage)}. {(leakage['source'] or '').removesuffix('.')}"
    ]


def _add_estimate_comparison(document: ReportDocument, report: Report) -> None:
    figures = report["figures"]
    estimates = [figures[name] for name in ("estimate_tco2e", "planned_tco2e") if name in figures]
    sentences = " ".join(f"{figure['label']}: {format_quantity(figure)}." for figure in estimates)
    document.add_text(
        sentences, "There is no registered estimate for these days, and no figure from a plan, to compare with."
    )
    add_equations(document, report, "estimate")
    history = report["history"]
    if len(history) > 1 and any(entry.get("estimate_tco2e") for entry in history):
        rows = [
            (
                entry["last_day"] or str(entry["year"]),
                format_fixed(entry["reduction_tco2e"]),
                format_fixed(entry["estimate_tco2e"]),
                format_fixed(entry["credits"], 0),
            )
            for entry in history
        ]
        document.select_section(f"Earlier {get_period_label(report)}s", len(rows)).add_table(
            f"The {get_period_label(report)}s so far, as calculated",
            ["*Last day", ">Reductions, tCO₂e", ">Estimate, tCO₂e", ">Credits"],
            rows,
        )


def _add_limit_chart(document: ReportDocument, report: Report) -> None:
    period_label, history = get_period_label(report), report["history"]
    if not history:
        return
    limit = get_subperiods(report)[0]["figures"].get("project_limit_tco2e")
    if limit:
        # The limit is annual, so it does not apply to a period of another length.
        annual_limit = limit["value"] if period_label == "year" else None
        chart = charts.render_limit_chart(history, "project_tco2e", "Project emissions", annual_limit, period_label)
    else:
        chart = charts.render_limit_chart(history, "reduction_tco2e", "Reductions", None, period_label)
    document.add_chart(chart, f"The {period_label}s so far.")


def _add_avoidable_losses(document: ReportDocument, report: Report) -> None:
    losses = subperiod_grouping.group_by_subperiod(
        report,
        lambda subperiod: [
            (*LOSS_LABELS[loss["name"]], format_fixed(loss["tco2e"]))
            for loss in subperiod["details"].get("what_if", ())
            if loss["name"] in LOSS_LABELS
        ],
    )
    caption = "Each line is the same calculation with one thing changed, so the lines do not add up"
    subperiod_grouping.add_grouped_table(document, caption, ["Lost to", "*If", ">tCO₂e"], losses)
    if not losses:
        document.add_note(
            "No loss was calculated for data gaps, flame-outs, an open flare, late calibration or the cap."
        )
    elif get_figure_value(report["figures"], "excess_tco2e") and len(losses) > 1:
        document.add_note("Above the cap, avoiding the other losses would raise reductions but not credits.")
