"""One equation for each fuel, from the quantity that was burnt to its emissions."""

from kilnledger.reports.document_model import ReportDocument
from kilnledger.reports.formatting import TextToken, format_significant, tokenize_symbol
from kilnledger.reports.monitoring import subperiod_grouping
from kilnledger.reports.result_access import get_subperiods
from kilnledger.validation.schemas.results.report_input import FuelTotal, Report

_FIGURE_BY_PURPOSE = {"plant": "plant_fuel_tco2e", "flare_support": "support_fuel_tco2e"}
_MASS_TEMPLATES = {
    "t": "{quantity}",
    "kg": "{quantity} / 1000",
    "m3": "{quantity} × {density_kg_per_l}",
    "l": "{quantity} × {density_kg_per_l} / 1000",
}
_BY_CARBON_CONTENT = " × {carbon_fraction} × 44 / 12"
_BY_CALORIFIC_VALUE = " × {ncv_gj_per_t} × {co2_t_per_tj} / 1000"
_SYMBOLS = {
    "quantity": "FC",
    "density_kg_per_l": "ρ",
    "carbon_fraction": "w_C",
    "ncv_gj_per_t": "NCV",
    "co2_t_per_tj": "EF_fuel",
}


def add_fuel_equations(document: ReportDocument, report: Report) -> None:
    """Add an equation for each fuel, purpose and unit, with one line of numbers for each subperiod."""
    totals_by_equation: dict[tuple[str, str, str, str], list[FuelTotal]] = {}
    for total in report.get("fuel_totals", ()):
        key = total["fuel"], total["purpose"], total["unit"], _build_template(total)
        totals_by_equation.setdefault(key, []).append(total)
    for (fuel, purpose, unit, template), totals in totals_by_equation.items():
        figure = get_subperiods(report)[totals[0]["part"] - 1]["figures"][_FIGURE_BY_PURPOSE[purpose]]
        symbol = tokenize_symbol(figure)
        document.add_equation(
            name="",
            label=f"{figure['label']}: {fuel}, with FC in {unit}",
            reference=figure["reference"],
            symbol=symbol | {"sub": f"{symbol['sub']},i"},
            symbols=[_tokenize_word(word) for word in template.format_map(_SYMBOLS).replace(" ", "| |").split("|")],
            lines=[_build_line(report, template, total) for total in totals],
        )
    if totals_by_equation:
        document.add_note("FC is the quantity of the fuel i that was burnt. Each fuel term below is the sum over i.")


def _build_template(total: FuelTotal) -> str:
    if total["carbon_fraction"] is None:
        return _MASS_TEMPLATES[total["unit"]] + _BY_CALORIFIC_VALUE
    return _MASS_TEMPLATES[total["unit"]] + _BY_CARBON_CONTENT


def _tokenize_word(word: str) -> TextToken:
    if word not in _SYMBOLS.values():
        return {"text": word}
    text, _, subscript = word.partition("_")
    return {"text": text, "sub": subscript}


def _build_line(report: Report, template: str, total: FuelTotal) -> dict[str, str]:
    values = {name: format_significant(value) for name, value in total.items() if isinstance(value, float)}
    line = {"parts": "", "numbers": template.format_map(values), "result": f"{values['co2_t']} tCO₂e"}
    if "parts" in report:
        line["parts"] = subperiod_grouping.format_subperiod_label(str(total["part"])).capitalize()
    return line
