"""The sheets of a kiln trial, which express its factor as a formula over its runs. trials.toml has the layout."""

import re
from collections.abc import Sequence
from typing import Any

import polars as pl
from xlsxwriter.utility import xl_col_to_name

from kilnledger.reports.formatting import JsonMapping
from kilnledger.reports.workbook.sheet_writer import FIRST_DATA_ROW, ExcelWorkbook, format_range_reference, load_layout
from kilnledger.validation.schemas.results.study_result import Study

_PLACEHOLDER = re.compile(r"\[(\w+)\]|\{(\w+)\.(\w+)(?::(\w+))?\}")
_SOURCE_COLUMNS = ("source_file", "source_line")


class TrialSheets:
    """Writer of the sheets of one kiln trial."""

    def __init__(self, study: Study, number: int) -> None:
        self.study, self._prefix, tables = study, f"trial{number}_", _build_trial_tables(study)
        self._rows = {
            name: sorted(tables[name], key=lambda row: [row[key] for key in spec.get("order", ())])
            for name, spec in load_layout("trials").items()
            if tables.get(name)
        }
        self._columns = {
            name: _select_trial_columns(load_layout("trials")[name], rows) for name, rows in self._rows.items()
        }

    def get_result_reference(self, figure_name: str) -> str:
        """Return the cell of the trial's factor, or of the slope or intercept of a fit that is applied per batch."""
        columns, unqualified_name = self._columns["result"], figure_name.rpartition(".")[2]
        column = columns.index(unqualified_name if unqualified_name in columns else "factor_t_per_t")
        return format_range_reference(f"{self._prefix}result", column, FIRST_DATA_ROW, FIRST_DATA_ROW)

    def write_sheets(self, workbook: ExcelWorkbook) -> None:
        """Write each table of the trial to its own sheet."""
        study = self.study
        role = "SMG_b" if study["role"] == "baseline" else "SMG_p"
        note = f"The kiln trial {study['name']}, as {role} under version {study['version']}."
        for name, rows in self._rows.items():
            spec, columns = load_layout("trials")[name], self._columns[name]
            formulas = {
                column: pl.lit(
                    pl.Series([self._build_formula(name, index, text) for index in range(len(rows))], dtype=pl.String)
                )
                for column, text in spec.get("formulas", {}).items()
                if column in columns
            }
            frame = pl.DataFrame({column: [row.get(column) for row in rows] for column in columns}, strict=False)
            workbook.append_rows(
                workbook.add_sheet(self._prefix + name, spec["title"], note, columns), frame, columns, formulas
            )

    def _build_formula(self, table: str, row_index: int, templates: str | list[str] | JsonMapping) -> str | None:
        if not isinstance(templates, str | list):
            return self._build_formula(table, row_index, templates[self.study["role"]])
        for template in [templates] if isinstance(templates, str) else templates:
            references = {
                match[0]: self._resolve_placeholder(table, row_index, match)
                for match in _PLACEHOLDER.finditer(template)
            }
            if all(references.values()):
                for placeholder, reference in references.items():
                    template = template.replace(placeholder, str(reference))
                return template
        return None

    def _resolve_placeholder(self, table: str, row_index: int, placeholder: re.Match[str]) -> str | None:
        own_column, other_table, column, slice_name = placeholder.groups()
        row, group_column = self._rows[table][row_index], load_layout("trials")[table].get("by")
        if own_column:
            if own_column not in self._columns[table] or row.get(own_column) is None:
                return None
            return f"{xl_col_to_name(self._columns[table].index(own_column))}{FIRST_DATA_ROW + row_index}"
        row_numbers = [
            index
            for index, other_row in enumerate(self._rows.get(other_table, ()), FIRST_DATA_ROW)
            if not group_column or other_row[group_column] == row[group_column]
        ]
        row_numbers = {"later": row_numbers[1:], "earlier": row_numbers[:-1]}.get(slice_name, row_numbers)
        if not row_numbers:
            return None
        column_index = self._columns[other_table].index(column)
        return format_range_reference(self._prefix + other_table, column_index, row_numbers[0], row_numbers[-1])


def _build_trial_tables(study: Study) -> dict[str, Sequence[JsonMapping]]:
    """Return the trial's source rows by table, each merged with the values calculated from it."""
    tables: dict[str, Any] = {**study, **study["data"]}
    tables["result"] = [{**study.get("fit", {}), **study}]
    if "runs" in study:
        # Only the mass balance that the study selects contributes to its factor.
        unused_column = {"printed": "closed_gas_kg", "closed": "printed_gas_kg"}.get(study["balance"] or "", "")
        source_runs = {run["run"]: run for run in study["data"]["runs"]}
        leak = {"leak_factor": float(study["leak_factor"])} if "leak_factor" in study else {}
        tables["runs"] = [source_runs[run["run"]] | run | leak | {unused_column: None} for run in study["runs"]]
    if "gas_samples" in study:
        keys = ("run", "source_line", "condensate_kg")
        samples = {tuple(map(row.get, keys)): row for row in study["gas_samples"]}
        tables["intervals"] = [row | samples[tuple(map(row.get, keys))] for row in study["data"]["intervals"]]
    return tables


def _select_trial_columns(spec: JsonMapping, rows: Sequence[JsonMapping]) -> list[str]:
    candidates = spec.get("columns") or sorted(rows[0], key=lambda column: column in _SOURCE_COLUMNS)
    return [column for column in candidates if any(row.get(column) is not None for row in rows)]
