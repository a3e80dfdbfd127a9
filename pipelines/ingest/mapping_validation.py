"""Validation of `[[exports]]` tables against their datasets. A key that can have no effect is an error."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence

from kilnledger.pipelines.config.models.export_mapping import SHEET_NAME_REF, ColumnSource, ExportMapping
from kilnledger.pipelines.config.toml_document import TomlDocument
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.columns import column_inference, dataset_matching, date_formats, period_binding, units
from kilnledger.pipelines.ingest.parsers.cell_parsing import VERBATIM_COLUMNS
from kilnledger.pipelines.text import format_suggestion, quote_value
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.schemas.dataset_spec import Column, Dataset

type KeyProblem = tuple[list[str], str]
"""The path of a key within its mapping, and what is wrong with it."""

_POWER_COLUMNS = ("consumed_kwh", "generated_kwh")
_DATE_KEYS = ("date_order", "timezone", "am_pm", "calendar", "day_starts")


def validate_mappings(
    document: TomlDocument, mappings: Sequence[ExportMapping], datasets: Mapping[str, Dataset]
) -> list[Finding]:
    """Return a finding for each setting in `mappings` that is invalid for its dataset."""
    findings = []
    for mapping_index, configured in enumerate(mappings):
        key, mapping = ("exports", mapping_index), dataset_matching.fill_dataset(configured, datasets)
        name = mapping.dataset or dataset_matching.infer_dataset(mapping.files, mapping.sheet, datasets)
        if name is None:
            if mapping.columns or mapping.constants or mapping.long:
                findings.append(
                    document.build_finding([*key, "dataset"], "is missing. A mapping with columns needs it.")
                )
            continue
        if name not in datasets:
            hint = format_suggestion(name, datasets)
            findings.append(document.build_finding([*key, "dataset"], f"must be one of {', '.join(datasets)}.{hint}"))
            continue
        dataset = datasets[name]
        columns = dataset.columns | period_binding.get_date_aliases(dataset)
        for path, description in (*_check_options(mapping, dataset), *_check_column_names(mapping, dataset, columns)):
            findings.append(document.build_finding([*key, *path], description))
        for name in mapping.columns.keys() & columns.keys():
            try:
                _validate_column_source(columns[name], mapping.columns[name], mapping)
            except InputError as error:
                findings.append(document.build_finding([*key, "columns", name], str(error), error.code))
    return sorted(findings, key=lambda finding: (finding.line or 0, finding.context["setting"]))


def _check_options(mapping: ExportMapping, dataset: Dataset) -> Iterator[KeyProblem]:
    if mapping.long and not dataset.is_log and len(mapping.columns.keys() & dataset.list_columns("number")) != 1:
        yield ["long"], f"needs the tag of exactly one number under `columns`, for {dataset.name}."
    if mapping.quality and not (dataset.is_log or mapping.long):
        yield ["quality"], "is for the flare log, or a file that is `long`."
    if mapping.stamps and not (dataset.is_log or dataset.name == "electricity"):
        yield ["stamps"], "is for the flare log and electricity only."
    if mapping.interval_minutes and dataset.name != "electricity":
        yield ["interval_minutes"], "is for electricity only."
    elif mapping.interval_minutes and not _may_have_power(mapping):
        yield ["interval_minutes"], "has no effect, because no column is a mean power. Remove it, or correct `unit`."
    if mapping.separator and mapping.sheet:
        yield ["separator"], "has no effect on a workbook's sheet. Remove it."
    for key in _DATE_KEYS:
        if getattr(mapping, key) is not None and not dataset.list_columns("date", "instant"):
            yield [key], f"has no effect, because {dataset.name} has no dates. Remove it."


def _may_have_power(mapping: ExportMapping) -> bool:
    if "reading_kwh" in mapping.columns and "consumed_kwh" not in mapping.columns:
        return "generated_kwh" in mapping.columns
    sources = [mapping.columns[name] for name in _POWER_COLUMNS if name in mapping.columns]
    return "consumed_kwh" not in mapping.columns or not all(map(_has_energy_unit, sources))


def _has_energy_unit(source: ColumnSource) -> bool:
    unit = units.find_unit(source.unit or "")
    return bool(unit and unit.dimension == "energy")


def _check_column_names(
    mapping: ExportMapping, dataset: Dataset, columns: Mapping[str, Column]
) -> Iterator[KeyProblem]:
    def describe_unknown_column(name: str) -> str:
        hint = format_suggestion(name, dataset.columns) or f" Its columns are {', '.join(dataset.columns)}."
        return f"is no column of {dataset.name}.{hint}"

    for table, names in (("columns", mapping.columns), ("constants", mapping.constants)):
        for name in names.keys() - columns.keys():
            yield [table, name], describe_unknown_column(name)
    for name in sorted(set(mapping.fill_down) - columns.keys()):
        if not (dataset.is_log and name == "date"):
            yield ["fill_down"], f"names {name}, which {describe_unknown_column(name)}"
    for name in mapping.constants.keys() & mapping.columns.keys():
        yield ["constants", name], "has no effect, because `columns` names it too. Remove one of the two."
    if mapping.columns.keys() >= {"date", "timestamp"} and "date" in columns:
        yield ["columns", "date"], "has no effect beside `timestamp`, which gives the date too. Remove one of the two."


def _validate_column_source(column: Column, source: ColumnSource, mapping: ExportMapping) -> None:
    """Raise `InputError` for the first key of `source` that is invalid for `column`."""
    description = next(_iter_source_problems(column, source, mapping), None)
    if description:
        raise InputError(description, "config_invalid")
    if source.unit:
        minutes = None
        if column.name != "reading_kwh":
            minutes = source.interval_minutes or mapping.interval_minutes
        units.require_unit(source.unit, column.unit, column.name, minutes)


def _iter_source_problems(column: Column, source: ColumnSource, mapping: ExportMapping) -> Iterator[str]:
    is_number = column.kind == "number"
    is_date = column.kind in ("date", "instant") or column.name in period_binding.PERIOD_COLUMNS
    if is_number and (len(source.headers) > 1 or SHEET_NAME_REF in source.headers):
        yield "is a number, so `from` must name one column. To add several up, list them as `sum`."
    if source.sum and (not is_number or source.headers or mapping.long):
        yield "has `sum`, which adds up columns of numbers, and goes with neither `from` nor `long`."
    unit = units.find_unit(source.unit or "")
    may_be_gauge = units.get_allowed_dimensions(column.unit) == ["pressure"] and (unit is None or unit.gauge)
    scope_by_key = {
        "format": (is_date, "dates and times"),
        "unit": (column_inference.is_measured(column), "measured quantities"),
        "values": (not is_date and column.name not in VERBATIM_COLUMNS, "names and numbers"),
        "decimal": (is_number, "numbers"),
        "multiplier": (is_number, "numbers"),
        "subtract": (is_number, "numbers"),
        "atmosphere_kpa": (may_be_gauge, "a gauge pressure"),
        "interval_minutes": (column.name in _POWER_COLUMNS and not _has_energy_unit(source), "a mean power"),
    }
    for key, (has_effect, scope) in scope_by_key.items():
        if getattr(source, key) and not has_effect:
            yield f"has `{key}`, which is for {scope}, and has no effect here. Remove it."
    if source.value is not None and (source.column_refs or source.multiplier or source.subtract):
        yield "has a constant `value`, so `from`, `sum`, `multiplier` and `subtract` have no effect. Remove one."
    if is_number:
        for cell, number_text in source.values.items():
            if number_text and not _is_number(number_text):
                yield f'has `values` that read {quote_value(cell)} as {quote_value(number_text)}. Give a number, or "".'
    if source.format:
        yield from _check_date_format(column, source.format, mapping)


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[+-]?\d+(\.\d+)?(e[+-]?\d+)?", text)) and math.isfinite(float(text))


def _check_date_format(column: Column, date_format: str, mapping: ExportMapping) -> Iterator[str]:
    is_period_column = column.name in ("date", *period_binding.PERIOD_COLUMNS)
    allows_months = mapping.dataset in period_binding.PERIOD_DATASETS and is_period_column
    description = date_formats.validate_date_format(date_format, requires_day=not allows_months)
    if description:
        yield f"has a `format` that {description}."
