"""Evaluates rows that a mapping excludes with `keep`, `drop` or `ignore`."""

import dataclasses
import glob
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

import polars as pl

from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.emissions.interface import Calculation
from kilnledger.pipelines.ingest.parsers.file_reports import FileReport
from kilnledger.pipelines.ingest.stage import FilteredRows, IngestedRows
from kilnledger.pipelines.text import format_truncated_list, quote_value, slugify
from kilnledger.pipelines.validate.operator_statements import duplicate_rows
from kilnledger.pipelines.validate.operator_statements.non_records import RowFilter, drop_non_records, is_non_record
from kilnledger.pipelines.validate.operator_statements.statement_context import (
    OperatorStatement,
    StatementContext,
    affects_subperiod,
    is_contained_in,
    matches_table,
)
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.replacements import AddRows, Change, Reingest, Replacement
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS

EMISSION_DATASETS = ("fuel", "electricity")
"""Any row of these datasets lowers ER, so nothing bounds the impact of an unreadable one."""
TRIAL_DATASETS = (*EMISSION_DATASETS, "trucks")


@dataclasses.dataclass(frozen=True)
class Exclusion:
    """Excluded rows, and the changes to the mappings that would restore them."""

    text: str
    justification: str | None
    key: tuple[str, ...]
    """The key of project.toml that excludes them."""
    tables: Collection[str]
    """The files and sheets that hold them."""
    restoring_keys: tuple[tuple[int, str, object], ...]
    """As in `Reingest.replaced_mapping_keys`."""
    trial_mappings: Sequence[ExportMapping] = ()
    """Mappings for the tables that belong to no dataset."""
    may_be_records: bool = True
    must_be_readable: bool = True

    @property
    def is_whole_files(self) -> bool:
        """Whether whole files are excluded, by `ignore`."""
        return self.key[-1] == "ignore"

    def restore_mappings(self, mappings: Sequence[ExportMapping]) -> list[ExportMapping]:
        """Return the project's `mappings`, changed so that the excluded rows count."""
        restored = list(mappings)
        for index, key, value in self.restoring_keys:
            restored[index] = restored[index].model_copy(update={key: value})
        return [*restored, *self.trial_mappings]


def evaluate_filters(context: StatementContext[Calculation]) -> Iterator[OperatorStatement]:
    """Yield a statement for each filter, even if mappings share it. Known non-records get a separate one."""
    inputs = context.calculation.inputs
    for rule, mappings in _group_mappings_by_filter(inputs.project.base_settings.exports).items():
        excluded = []
        for rows in inputs.rows.filtered_rows:
            is_mapped = any(matches_table(mapping, rows.file) for mapping in mappings.values())
            if is_mapped and (rows.key, rows.header) == (rule.key, rule.header):
                excluded.append(rows)
        all_values = {rows.value for rows in excluded}
        non_record_values = {rows.value for rows in excluded if is_non_record(rows, rule, inputs)}
        groups = {None: all_values - non_record_values, "They are known to be no records": non_record_values}
        for justification, values in groups.items():
            if not values:
                continue
            selected = [rows for rows in excluded if rows.value in values]
            files_text = quote_value(mappings[min(mappings)].files)
            value_text = format_truncated_list(map(quote_value, sorted(values)), max_items=3)
            exclusion = Exclusion(
                text=f"`{rule.key}` leaves out the rows of {files_text} whose {rule.header} is {value_text}",
                justification=justification,
                key=("exports", str(min(mappings)), rule.key),
                tables=sorted({rows.file for rows in selected}),
                restoring_keys=tuple(
                    (index, rule.key, rule.relax_rules(mapping, values, all_values - values))
                    for index, mapping in mappings.items()
                ),
                may_be_records=justification is None,
                must_be_readable=all(_is_dated_and_filled(rows, inputs.rows) for rows in selected),
            )
            yield from _evaluate_exclusion(context, exclusion)


def evaluate_ignored_files(context: StatementContext[Calculation]) -> Iterator[OperatorStatement]:
    """Yield a statement for each mapping that ignores files."""
    inputs = context.calculation.inputs
    mappings = inputs.project.base_settings.exports
    ignoring_mappings = {index: mapping for index, mapping in enumerate(mappings) if mapping.ignore}
    ignored_tables = [report.file for report in inputs.rows.file_reports if report.outcome == "ignored"]
    for index, mapping in ignoring_mappings.items():
        tables = [table for table in ignored_tables if matches_table(mapping, table)]
        if not tables:
            continue
        ignored_tables = [table for table in ignored_tables if table not in tables]
        exclusion = Exclusion(
            text=f"`ignore` leaves out {format_truncated_list(tables, max_items=3)}",
            justification=mapping.ignore,
            key=("exports", str(index), "ignore"),
            tables=tables,
            restoring_keys=tuple(
                (other_index, "ignore", None)
                for other_index, other in ignoring_mappings.items()
                if any(matches_table(other, table) for table in tables)
            ),
        )
        trial_mappings = _build_trial_mappings(context, tables, exclusion.restore_mappings(mappings))
        yield from _evaluate_exclusion(context, dataclasses.replace(exclusion, trial_mappings=trial_mappings))


def _build_trial_mappings(
    context: StatementContext[Calculation], tables: Collection[str], mappings: Sequence[ExportMapping]
) -> list[ExportMapping]:
    """Map each table that has no dataset to each of `TRIAL_DATASETS`. It yields rows only if its headers match."""
    datasets = [name for name in TRIAL_DATASETS if name in context.methodology.datasets]
    trials = []
    for report in context.reread_exports(tables=tables, mappings=mappings).file_reports:
        if report.outcome == "unknown" and is_contained_in(report.file, tables):
            path, _, sheet = report.file.removeprefix("exports/").partition("#")
            trials += [ExportMapping(files=glob.escape(path), sheet=sheet or None, dataset=name) for name in datasets]
    return trials


def _evaluate_exclusion(context: StatementContext[Calculation], exclusion: Exclusion) -> Iterator[OperatorStatement]:
    """Yield the impact of `exclusion` in each subperiod of the years that its rows belong to."""
    calculation = context.calculation
    actual = calculation.inputs.rows
    correction_files = [report.file for report in actual.file_reports if report.dataset == "corrections"]
    restored = context.reread_exports(
        tables=[*exclusion.tables, *correction_files],
        mappings=exclusion.restore_mappings(calculation.inputs.project.base_settings.exports),
    )
    reports = [report for report in restored.file_reports if is_contained_in(report.file, exclusion.tables)]
    years = {year for report in reports for year in report.years}
    subperiods = calculation.calculated_subperiods.filter_by(lambda subperiod: subperiod.year in years or not years)
    changes = _build_restoring_changes(context, exclusion, restored, reports)
    impacts = context.compute_impacts(changes, subperiods)
    unreadable_rows = _list_unreadable_rows(exclusion, restored, reports, actual)
    for subperiod in subperiods:
        impact_tco2e, replacement, anomaly = impacts[subperiod.id], _select_added_rows(changes, subperiod.year), None
        if exclusion.may_be_records:
            if any(affects_subperiod(finding, subperiod) for finding in unreadable_rows):
                impact_tco2e, replacement = None, subperiod.forfeit_all_days()
            anomaly = context.make_key_anomaly("rows_left_out", exclusion.text, subperiod, exclusion.key, replacement)
        yield OperatorStatement(subperiod, exclusion.text, impact_tco2e, exclusion.justification, anomaly)


def _build_restoring_changes(
    context: StatementContext[Calculation], exclusion: Exclusion, restored: IngestedRows, reports: Sequence[FileReport]
) -> Replacement:
    """Return the changes that count the excluded rows, except duplicates of counted rows.

    `restored` holds the tables of `exclusion` with those rows, and `reports` describes them.
    """
    inputs = context.calculation.inputs
    counted_files = {report.file for report in inputs.rows.file_reports if report.outcome != "ignored"}
    log_files = {report.file for report in reports if report.dataset == "flare"}
    has_new_readings = bool(log_files & counted_files)
    if log_files and not has_new_readings:
        has_new_readings = not duplicate_rows.is_duplicate_log(restored.logs, inputs)
    if has_new_readings or any(report.dataset == "corrections" for report in reports):
        return (Reingest(replaced_mapping_keys=exclusion.restoring_keys),)
    changes: list[Change] = []
    for name, table in restored.tables.items():
        rows = table.filter(pl.col("source_file").is_in([report.file for report in reports]))
        if exclusion.is_whole_files:
            rows = drop_non_records(name, rows, inputs.rows.tables[name])
        if rows.height:
            rows = duplicate_rows.select_new_rows(context.methodology.datasets[name], rows, context.calculation)
        for year_rows in rows.partition_by("year"):
            changes.append(AddRows(name, tuple(year_rows.to_dicts())))
    return tuple(changes)


def _select_added_rows(changes: Replacement, year: int) -> Replacement:
    """Return `changes` without the rows that cannot affect `year`, so that their changes void no resolution."""
    selected = []
    for change in changes:
        if isinstance(change, AddRows):
            row_year = change.rows[0]["year"]
            spans_years = EXPORT_DATASETS[change.dataset].spans_years
            if row_year not in (year, None) and not (spans_years and row_year in (year - 1, year + 1)):
                continue
        selected.append(change)
    return tuple(selected)


def _list_unreadable_rows(
    exclusion: Exclusion, restored: IngestedRows, reports: Sequence[FileReport], actual: IngestedRows
) -> list[Finding]:
    """Return the findings about excluded rows of `EMISSION_DATASETS` that cannot be read."""
    if not exclusion.must_be_readable:
        return []
    files = {report.file for report in reports if report.dataset in EMISSION_DATASETS}
    findings = [finding for finding in restored.findings if finding.code == "row_unreadable" and finding.file in files]
    return [finding for finding in findings if finding not in actual.findings]


def _group_mappings_by_filter(mappings: Sequence[ExportMapping]) -> dict[RowFilter, dict[int, ExportMapping]]:
    """Return each distinct filter, with the mappings that have it by their index."""
    groups: dict[RowFilter, dict[int, ExportMapping]] = defaultdict(dict)
    for index, mapping in enumerate(mappings):
        for header, values in mapping.keep.items():
            groups[RowFilter("keep", header, tuple(values))][index] = mapping
        for header, values in mapping.drop.items():
            groups[RowFilter("drop", header, tuple(values))][index] = mapping
    return groups


def _is_dated_and_filled(rows: FilteredRows, actual: IngestedRows) -> bool:
    """Return False for lines excluded by an empty cell or by their date, which may be headings or totals."""
    date_headers = (report.columns.get("date") for report in actual.file_reports if report.file == rows.file)
    return bool(rows.value) and all(slugify(header or "") != slugify(rows.header) for header in date_headers)
