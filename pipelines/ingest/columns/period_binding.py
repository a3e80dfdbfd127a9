"""Binding of rows that one cell dates by month or period, such as electricity bills and fuel statements."""

import re
from dataclasses import replace

from kilnledger.pipelines.config.models.export_mapping import ColumnSource, ExportMapping
from kilnledger.pipelines.ingest.columns import date_formats, vocabulary
from kilnledger.pipelines.ingest.columns.table_layout import ColumnBinding, TableLayout, select_single_header
from kilnledger.pipelines.text import slugify
from kilnledger.validation.schemas.dataset_spec import Column, Dataset
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS

PERIOD_COLUMNS = ("period", "month")
PERIOD_DATASETS = ("electricity", "fuel")
_MONTH_PATTERN = re.compile(r"[0-9]{4}_[0-9]{1,2}|[0-9]{1,2}_[0-9]{4}|([a-z]+)(?:_del?)?_[0-9]{4}|[0-9]{4}_([a-z]+)")
"""Requires a four-digit year, since `Mar 19` may be a day."""


def get_date_aliases(dataset: Dataset) -> dict[str, Column]:
    """Return the names, other than its columns, by which a mapping may give the date of `dataset`."""
    if dataset.name == "fuel":
        return dict.fromkeys(PERIOD_COLUMNS, dataset.columns["date"])
    return {}


def bind_period_columns(layout: TableLayout, dataset: Dataset, mapping: ExportMapping) -> None:
    """Add bindings for the first and last day of a month or period cell. The last is named `end`."""
    bindings, columns = layout.bindings, dataset.columns
    is_monthly = "date" in bindings and _has_month_values(bindings["date"])
    if dataset.name == "fuel":
        configured_columns = {*mapping.columns, *mapping.constants}
        source_binding = None
        if is_monthly or configured_columns & set(PERIOD_COLUMNS):
            source_binding = bindings.get("date")
        if "date" not in bindings and not configured_columns & {"date", *PERIOD_COLUMNS}:
            source_binding = _infer_period_binding(layout, dataset)
        if source_binding:
            bindings["date"] = replace(source_binding, time_header=None, period_bound="first")
            bindings["end"] = replace(
                source_binding, time_header=None, column=replace(source_binding.column, name="end"), period_bound="last"
            )
    elif dataset.name == "electricity" and not bindings.keys() & {"start", "end"}:
        period = bindings.get("period")
        if period and period.header and period.header.has_interval_values:
            bindings["date"] = replace(bindings.pop("period"), column=columns["date"])
        if is_monthly:
            bindings.setdefault("month", replace(bindings.pop("date"), time_header=None, column=columns["month"]))
        source_binding = next(filter(None, map(bindings.get, PERIOD_COLUMNS)), None)
        if source_binding:
            bindings["start"] = replace(source_binding, column=columns["start"], period_bound="first")
            bindings["end"] = replace(source_binding, column=columns["end"], period_bound="last")


def _has_month_values(date: ColumnBinding) -> bool:
    if date.source.format:
        return not date_formats.has_day_directive(date.source.format)
    if not date.header or date.joined_headers:
        return False
    month = _MONTH_PATTERN.fullmatch(slugify(date.header.sample))
    return bool(month and (not month.lastindex or month[month.lastindex] in vocabulary.MONTHS))


def _infer_period_binding(layout: TableLayout, dataset: Dataset) -> ColumnBinding | None:
    electricity_dataset = EXPORT_DATASETS["electricity"]
    date = dataset.columns["date"]
    for name in PERIOD_COLUMNS:
        headers = [
            header
            for header in layout.headers
            if header.key in vocabulary.get_column_stems(electricity_dataset.name, electricity_dataset.columns[name])
        ]
        if headers:
            return ColumnBinding(date, ColumnSource(), select_single_header(headers, date, layout.line))
    return None
