"""The Result and Parameters sheets: one row per figure and, if there are several subperiods, one column for each."""

import math
import re
from collections.abc import Sequence

from kilnledger.reports.formatting import EQUATION_TOKEN_PATTERN, JsonMapping, join_tokens, tokenize_equation
from kilnledger.reports.result_access import (
    describe_figure_source,
    find_source_study,
    format_period_dates,
    get_figure_value,
    get_subperiods,
    is_included_in_total,
)
from kilnledger.reports.workbook.sheet_writer import FIRST_DATA_ROW, ExcelWorkbook, format_range_reference
from kilnledger.reports.workbook.table_sheets import CellReferences
from kilnledger.reports.workbook.trial_sheets import TrialSheets
from kilnledger.validation.schemas.results.public_result import Figure
from kilnledger.validation.schemas.results.report_input import Report

_EXCEL_FUNCTIONS = {"least": "MIN", "greatest": "MAX", "floor": "INT", "round": "ROUND", "sqrt": "SQRT"}
_RANGE_PLACEHOLDER = re.compile(r"\{(.+?)\}")
_CONSERVATIVE_PREFIX = "conservative_"
"""The figures of the second calculation of the credits, for withholding, have the same names with this prefix."""
_KEY_FIGURES = ("baseline_tco2e", "project_tco2e", "reduction_tco2e", "credits", "withheld_credits")
_VALUE_COLUMN, _FIRST_SUBPERIOD_COLUMN = 2, 5
"""Columns. Column C has a sum of the parts, or a parameter that they all share."""
_HEADERS = {
    "Result": ("Figure", "Sum", "Reference", "How"),
    "Parameters": ("Parameter", "All parts", "Origin", "Source"),
}


class FigureSheets:
    """Writer of the Result and Parameters sheets."""

    def __init__(
        self, report: Report, layout: JsonMapping, trials: Sequence[TrialSheets], cells: Sequence[CellReferences]
    ) -> None:
        """Add each figure's cell reference to its subperiod's `cells`, which already hold the table ranges."""
        self._report, self._layout, self._trials, self._cells = report, layout, trials, cells
        self._subperiods = get_subperiods(report)
        figures_by_name: dict[str, dict[int, Figure]] = {}
        for subperiod_index, subperiod in enumerate(self._subperiods):
            for name, figure in subperiod["figures"].items():
                figures_by_name.setdefault(name, {})[subperiod_index] = figure
        self._sheets: dict[str, dict[str, dict[int, Figure]]] = {"Result": {}, "Parameters": {}}
        for name, figures_by_subperiod in figures_by_name.items():
            is_calculated = any(
                self._is_calculated(subperiod_index, figure) for subperiod_index, figure in figures_by_subperiod.items()
            )
            is_summed = "parts" in report and name in report["figures"]
            self._sheets["Result" if is_calculated or is_summed else "Parameters"][name] = figures_by_subperiod
        for sheet, sheet_figures in self._sheets.items():
            for row, (name, figures_by_subperiod) in enumerate(sheet_figures.items(), FIRST_DATA_ROW):
                for subperiod_index, column in self._assign_columns(sheet, figures_by_subperiod).items():
                    cells[subperiod_index][name] = format_range_reference(sheet, column, row, row)

    def write_sheet(self, workbook: ExcelWorkbook, sheet_name: str, title: str, note: str) -> None:
        """Write the sheet `sheet_name`, which is "Result" or "Parameters"."""
        first_header, value_header, *trailing_headers = _HEADERS[sheet_name]
        subperiod_headers = [
            f"Part {index}: {format_period_dates(subperiod)}"
            for index, subperiod in enumerate(self._report.get("parts", ()), 1)
        ]
        if not subperiod_headers:
            value_header = "Value"
        headers = [first_header, "Symbol", value_header, "Unit", "Name", *subperiod_headers, *trailing_headers]
        sheet = workbook.add_sheet(sheet_name, title, note, headers).worksheet
        for column, width in enumerate((56, 14, 18, 13, 34, *[30] * len(subperiod_headers), 26, 80)):
            sheet.set_column(column, column, width)
        for row, (name, figures) in enumerate(self._sheets[sheet_name].items(), FIRST_DATA_ROW - 1):
            formula_style, input_style = None, workbook.style["input"]
            if name in _KEY_FIGURES:
                formula_style = workbook.style["key"]
            if name.endswith(tuple(self._layout["applied"])):
                input_style = workbook.style["note"]
            # Subperiods that share a parameter share its column.
            index_by_column = {column: index for index, column in self._assign_columns(sheet_name, figures).items()}
            for column, index in index_by_column.items():
                formula = self._build_formula(index, figures[index])
                if formula:
                    sheet.write_formula(row, column, formula, formula_style, figures[index]["value"])
                else:
                    sheet.write_number(row, column, figures[index]["value"], input_style)
            if subperiod_headers and name in self._report["figures"]:
                total = self._report["figures"][name]["value"]
                sheet.write_formula(row, _VALUE_COLUMN, self._build_sum_formula(name), formula_style, total)
            label, *other_texts = self._list_description_cells(sheet_name, figures)
            sheet.write_string(row, 0, label, formula_style)
            for column, text in enumerate(other_texts, 1):
                if text:
                    sheet.write_string(row, column, text)

    def _build_sum_formula(self, name: str) -> str:
        return "+".join(
            cells[name]
            for subperiod, cells in zip(self._subperiods, self._cells, strict=True)
            if is_included_in_total(self._report, subperiod, name)
        )

    def _list_description_cells(self, sheet_name: str, figures: dict[int, Figure]) -> list[str]:
        """Return the text of each cell in a figure's row. It is empty in the columns of values."""
        references, derivations = [], []
        for index, figure in figures.items():
            subperiod = self._subperiods[index]
            if sheet_name == "Result":
                references.append(figure["reference"])
            else:
                references.append(figure["origin"])
            if figure["equation"]:
                derivations.append(join_tokens(tokenize_equation(figure["equation"], subperiod["figures"])))
            else:
                derivations.append(describe_figure_source(subperiod, figure))
        first = next(iter(figures.values()))
        return [
            *(first["label"], first["symbol"], "", first["unit"], first["name"]),
            *("" for _ in self._report.get("parts", ())),
            "; ".join(dict.fromkeys(references)),
            "; ".join(dict.fromkeys(derivations)),
        ]

    def _assign_columns(self, sheet: str, figures_by_subperiod: dict[int, Figure]) -> dict[int, int]:
        is_uniform = len({(figure["value"], figure["source"]) for figure in figures_by_subperiod.values()}) == 1
        is_shared = sheet == "Parameters" and is_uniform and len(figures_by_subperiod) == len(self._subperiods)
        if is_shared or len(self._subperiods) == 1:
            return dict.fromkeys(figures_by_subperiod, _VALUE_COLUMN)
        return {index: _FIRST_SUBPERIOD_COLUMN + index for index in figures_by_subperiod}

    def _is_calculated(self, subperiod_index: int, figure: Figure) -> bool:
        is_sum = figure["origin"] == "monitored" and figure["name"] in self._layout["sums"]
        return bool(
            figure["equation"]
            or is_sum
            or figure["origin"] == "study"
            or self._build_deficit_template(subperiod_index, figure)
        )

    def _build_formula(self, subperiod_index: int, figure: Figure) -> str | None:
        """Return the formula of `figure`, or None for a configured value or a sum over a missing table."""
        cells = self._cells[subperiod_index]
        if figure["equation"]:
            tokens = EQUATION_TOKEN_PATTERN.findall(figure["equation"])
            return "".join(cells.get(token) or _EXCEL_FUNCTIONS.get(token, token) for token in tokens)
        study = find_source_study(self._subperiods[subperiod_index], figure)
        for trial in self._trials:
            if trial.study == study:
                return trial.get_result_reference(figure["name"])
        deficit_template = self._build_deficit_template(subperiod_index, figure)
        if deficit_template:
            return re.sub(r"\{(\d+)\.(\w+)\}", lambda match: self._cells[int(match[1])][match[2]], deficit_template)
        if figure["origin"] != "monitored" or figure["name"] not in self._layout["sums"]:
            return None
        template = self._layout["sums"][figure["name"]]
        if any(name not in cells for name in _RANGE_PLACEHOLDER.findall(template)):
            return None
        return _RANGE_PLACEHOLDER.sub(lambda match: cells[match[1]], template)

    def _build_deficit_template(self, subperiod_index: int, figure: Figure) -> str | None:
        """Return the formula template of a deficit transfer, if all subperiods involved are in this workbook.

        The placeholder {1.x} refers to the figure x of the second subperiod.
        """
        figures = [subperiod["figures"] for subperiod in self._subperiods]
        name = figure["name"].removeprefix(_CONSERVATIVE_PREFIX)
        prefix = figure["name"].removesuffix(name)
        deficit_out, taken_back = f"{prefix}deficit_out_tco2e", f"{prefix}taken_back_tco2e"
        if name == "deficit_in_tco2e" and subperiod_index:
            if get_figure_value(figures[subperiod_index - 1], deficit_out) != figure["value"]:
                return None
            return f"{{{subperiod_index - 1}.{deficit_out}}}"
        if name not in ("taken_back_tco2e", "given_back_tco2e"):
            return None
        payer_indexes = self._find_transfer_indexes(taken_back, figure["source"])
        if name == "given_back_tco2e":
            if not math.isclose(sum(figures[index][taken_back]["value"] for index in payer_indexes), figure["value"]):
                return None
            return "+".join(f"{{{index}.{taken_back}}}" for index in payer_indexes)
        deficit_indexes = self._find_transfer_indexes(f"{prefix}given_back_tco2e", figure["source"])
        if not deficit_indexes:
            return None
        later_payments = "".join(f"-{{{index}.{taken_back}}}" for index in payer_indexes if index > subperiod_index)
        unpaid_deficit = f"-{self._build_net_template(deficit_indexes[0], prefix)}{later_payments}"
        return f"MAX(MIN({self._build_net_template(subperiod_index, prefix)},{unpaid_deficit}),0)"

    def _find_transfer_indexes(self, name: str, source: str | None) -> list[int]:
        """Return the subperiods whose figure `name` belongs to the deficit transfer that `source` identifies."""
        return [
            index
            for index, subperiod in enumerate(self._subperiods)
            if name in subperiod["figures"] and subperiod["figures"][name]["source"] == source
        ]

    def _build_net_template(self, index: int, prefix: str) -> str:
        """Return the template of a subperiod's allowed reductions less its deficit, preferring names with `prefix`."""
        figures = self._subperiods[index]["figures"]
        allowed = next(
            name for name in (f"{prefix}allowed_tco2e", "allowed_tco2e", "reduction_tco2e") if name in figures
        )
        deficit = next(name for name in (f"{prefix}deficit_in_tco2e", "deficit_in_tco2e") if name in figures)
        return f"({{{index}.{allowed}}}-{{{index}.{deficit}}})"
