"""Evaluates a mapping's constant in place of a column that the file has."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

from kilnledger.pipelines.config.models.export_mapping import ColumnSource, ExportMapping
from kilnledger.pipelines.emissions.interface import Calculation
from kilnledger.pipelines.ingest.parsers.file_reports import FileReport
from kilnledger.pipelines.text import quote_value
from kilnledger.pipelines.validate.operator_statements import unused_columns
from kilnledger.pipelines.validate.operator_statements.statement_context import (
    OperatorStatement,
    StatementContext,
    matches_table,
)
from kilnledger.validation.replacements import Reingest, Replacement
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS


@dataclass(frozen=True)
class ShadowingConstant:
    """A mapping's constant for `column`, where its files have that quantity under `header`."""

    mapping_index: int
    key: str
    """The mapping's key that holds it: `constants` or `columns`."""
    column: str
    header: str


def evaluate_constants(context: StatementContext[Calculation]) -> Iterator[OperatorStatement]:
    """Yield a statement for each numeric constant that takes the place of a column of its files."""
    inputs = context.calculation.inputs
    reports_by_constant: dict[ShadowingConstant, list[FileReport]] = defaultdict(list)
    for index, mapping in enumerate(inputs.project.base_settings.exports):
        for report in inputs.rows.file_reports:
            for key, column in _list_numeric_constants(mapping, report):
                for header in unused_columns.find_quantity_headers(report, str(report.dataset), column):
                    reports_by_constant[ShadowingConstant(index, key, column, header)].append(report)
    for constant, reports in reports_by_constant.items():
        yield from _evaluate_constant(context, constant, reports)


def _list_numeric_constants(mapping: ExportMapping, report: FileReport) -> list[tuple[str, str]]:
    """Return the key and the column of each numeric constant that `mapping` gives the rows of `report`."""
    constants = [("constants", name) for name in mapping.constants if name not in mapping.columns]
    constants += [("columns", name) for name, source in mapping.columns.items() if source.value is not None]
    if not (constants and report.dataset and report.unused_columns):
        return []
    if mapping.dataset not in (None, report.dataset) or not matches_table(mapping, report.file):
        return []
    numeric_columns = EXPORT_DATASETS[report.dataset].list_columns("number")
    return [(key, name) for key, name in constants if name in numeric_columns]


def _evaluate_constant(
    context: StatementContext[Calculation], constant: ShadowingConstant, reports: list[FileReport]
) -> Iterator[OperatorStatement]:
    """Yield the impact of reading the column instead. If it cannot be read, nothing bounds its values."""
    index, calculation = constant.mapping_index, context.calculation
    mappings = list(calculation.inputs.project.base_settings.exports)
    changed_keys = {
        "constants": {name: value for name, value in mappings[index].constants.items() if name != constant.column},
        "columns": mappings[index].columns | {constant.column: ColumnSource.model_validate(constant.header)},
    }
    mappings[index] = mappings[index].model_copy(update=changed_keys)
    reingest = (Reingest(replaced_mapping_keys=tuple((index, key, value) for key, value in changed_keys.items())),)

    refused_years: set[int] = set()
    tables = [
        report.file for report in calculation.inputs.rows.file_reports if matches_table(mappings[index], report.file)
    ]
    trial_reports = context.reread_exports(tables=tables, mappings=mappings).file_reports
    readable_tables = {(report.file, report.dataset) for report in trial_reports if report.rows_accepted}
    for report in calculation.inputs.rows.file_reports:
        if report.file in tables and report.rows_accepted and (report.file, report.dataset) not in readable_tables:
            refused_years.update(report.years)

    years = {year for report in reports for year in report.years}
    subperiods = calculation.calculated_subperiods.filter_by(lambda subperiod: subperiod.year in years)
    impacts = context.compute_impacts(reingest, subperiods)
    dismissal_reason = reports[0].unused_columns[constant.header] or None
    text = (
        f"{constant.column} is a constant in {quote_value(mappings[index].files)}, "
        f"which has the column {quote_value(constant.header)}"
    )
    for subperiod in subperiods:
        impact_tco2e, anomaly = impacts[subperiod.id], None
        replacement: Replacement = reingest
        if subperiod.year in refused_years:
            impact_tco2e, replacement = None, subperiod.forfeit_all_days()
        if not dismissal_reason:
            key = ("exports", str(index), constant.key, constant.column)
            anomaly = context.make_key_anomaly("constant_replaces_column", text, subperiod, key, replacement)
            anomaly = replace(anomaly, context={**anomaly.context, "headers": [constant.header]})
        yield OperatorStatement(subperiod, text, impact_tco2e, dismissal_reason, anomaly)
