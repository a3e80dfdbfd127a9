"""Binding of dataset columns to a table's headers, by the mapping first and then by name."""

import fnmatch
from dataclasses import replace

from kilnledger.pipelines.config import limits
from kilnledger.pipelines.config.models.export_mapping import SHEET_NAME_REF, ColumnSource, ExportMapping
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.columns import (
    column_inference,
    date_formats,
    header_units,
    period_binding,
    units,
    vocabulary,
)
from kilnledger.pipelines.ingest.columns.header_parser import Header
from kilnledger.pipelines.ingest.columns.table_layout import (
    ColumnBinding,
    TableLayout,
    match_headers,
    select_single_header,
)
from kilnledger.pipelines.text import format_truncated_list, normalize_name, quote_value, slugify
from kilnledger.validation.schemas.dataset_spec import Column, Dataset
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS


def bind_columns(headers: list[Header], dataset: Dataset, mapping: ExportMapping, line: int) -> TableLayout:
    """Return the layout that binds the columns of `dataset` to `headers`."""
    layout = TableLayout(_add_unnamed_headers(headers, mapping), {}, line)
    sources = resolve_column_sources(mapping, dataset)
    if mapping.long:
        layout.tag_header = next(iter(match_headers(headers, mapping.long.tag)), None)
    # Bind sums last, so that a glob excludes the other mapped columns.
    for name, source in sorted(sources.items(), key=lambda item: bool(item[1].sum)):
        column = dataset.columns[name]
        if source.sum:
            binding = _bind_summed_column(column, source, layout, dataset)
        else:
            binding = _bind_mapped_column(column, source, layout, mapping)
        if binding:
            layout.bindings[name] = binding
    operand_refs = [column_ref for source in sources.values() for column_ref in source.operand_refs.values()]
    column_inference.bind_remaining_columns(layout, dataset, sources, [*mapping.unused, *operand_refs])
    if mapping.stamps == "end" and dataset.name == "electricity":
        _bind_sole_time_column(layout)
    if dataset.is_log or dataset.name == "electricity":
        _bind_start_end_times(layout)
    period_binding.bind_period_columns(layout, dataset, mapping)
    quantity = layout.bindings.get("quantity")
    if quantity and quantity.unit and "unit" not in layout.bindings:
        layout.bindings["unit"] = ColumnBinding(dataset.columns["unit"], ColumnSource(value=quantity.unit.name))
    for name, source in sources.items():
        if source.operand_refs and name in layout.bindings:
            _bind_operands(layout, name)
    layout.unbound_reasons = list(column_inference.explain_unbound_headers(layout, dataset, mapping.unused))
    return layout


def _add_unnamed_headers(headers: list[Header], mapping: ExportMapping) -> list[Header]:
    """Extend `headers` up to the last position that `unused` lists, so that rows may have those cells."""
    width = max(list_unused_positions(headers, mapping), default=0)
    return [*headers, *(Header(index, "") for index in range(len(headers), width))]


def list_unused_positions(headers: list[Header], mapping: ExportMapping) -> list[int]:
    """Return the 1-based positions that are keys of `unused`. A number that is a header's text is no position."""
    numbers = [name for name in mapping.unused if name.isdecimal() and not match_headers(headers, name)]
    return [min(int(number), limits.MAX_COLUMNS) for number in numbers]


def resolve_column_sources(mapping: ExportMapping, dataset: Dataset) -> dict[str, ColumnSource]:
    """Return the configured source of each column.

    If the dataset has a `date`, a mapped `timestamp` is bound to it and retains its time of day.
    """
    sources = {name: ColumnSource(value=value) for name, value in mapping.constants.items()} | mapping.columns
    if "timestamp" in sources and "date" in dataset.columns:
        sources["date"] = sources.pop("timestamp")
    for name in sorted(period_binding.get_date_aliases(dataset).keys() & sources.keys()):
        sources["date"] = sources.pop(name)
    if mapping.interval_minutes and "consumed_kwh" in dataset.columns:
        for name in ("consumed_kwh", *sources.keys() & {"generated_kwh"}):
            source = sources.get(name, ColumnSource())
            minutes = source.interval_minutes or mapping.interval_minutes
            sources[name] = source.model_copy(update={"interval_minutes": minutes})
    return sources


def _bind_operands(layout: TableLayout, name: str) -> None:
    """Bind the columns that `subtract` and `multiplier` name for column `name`, or unbind it if one is absent."""
    binding, operands = layout.bindings[name], {}
    for key, column_ref in binding.source.operand_refs.items():
        matches = [header for header in match_headers(layout.headers, column_ref) if header not in binding.headers]
        if not matches:
            del layout.bindings[name]
            layout.missing_operands.append(f"{name}.{key} ({quote_value(column_ref)} in the mapping)")
            return
        column = replace(binding.column, name=f"{name}.{key}")
        header = select_single_header(matches, column, layout.line)
        source = ColumnSource(decimal=binding.source.decimal)
        if key == "subtract":
            _require_same_unit(binding, header, layout.line)
            operands[key] = ColumnBinding(column, source, header, unit=binding.unit)
        else:
            operands[key] = ColumnBinding(replace(column, unit=None), source, header)
    layout.bindings[name] = replace(binding, operands=operands)


def _require_same_unit(binding: ColumnBinding, subtracted_header: Header, line: int) -> None:
    unit = binding.unit or units.find_unit(binding.column.unit or "")
    subtracted_unit = units.find_unit(header_units.extract_header_unit(subtracted_header, binding.column) or "")
    if unit and subtracted_unit and not unit.interval_minutes and units.is_contradictory(unit, subtracted_unit):
        raise InputError(
            f"gives {quote_value(subtracted_header.text)} in {subtracted_unit.name}, but {binding.column.name} in "
            f"{unit.name}. `subtract` needs a column in the same unit: export both in one unit.",
            "unit_unknown",
            line,
        )


def _bind_sole_time_column(layout: TableLayout) -> None:
    """Bind the only time-of-day column. Otherwise every interval of a date would end at the preceding midnight."""
    date = layout.bindings.get("date")
    time_headers = [header for header in layout.headers if header.has_time_values]
    if (
        date
        and len(date.headers) == len(time_headers) == 1
        and not (date.joined_headers or date_formats.has_time_directive(date.source.format))
    ):
        layout.bindings["date"] = replace(date, time_header=time_headers[0])


def _bind_start_end_times(layout: TableLayout) -> None:
    """Bind columns such as Date, From and To as one interval, like 07:00-08:00 in a single cell."""
    date = layout.date_binding
    if not date or len(date.headers) > 1 or date.joined_headers or date.source.format or ":" in date.headers[0].sample:
        return
    columns = EXPORT_DATASETS["electricity"].columns
    time_headers = [header for header in layout.headers if header.has_time_values]
    start_stems = vocabulary.get_column_stems("electricity", columns["start"])
    end_stems = vocabulary.get_column_stems("electricity", columns["end"])
    starts = [header for header in time_headers if header.stem in start_stems]
    ends = [header for header in time_headers if header.stem in end_stems]
    if len(starts) == len(ends) == 1:
        layout.bindings[date.column.name] = replace(date, joined_headers=(date.header, *starts, *ends))


def _bind_mapped_column(
    column: Column, source: ColumnSource, layout: TableLayout, mapping: ExportMapping
) -> ColumnBinding | None:
    configured_unit = column_inference.get_configured_unit(column, source)
    if source.value is not None:
        return ColumnBinding(column, source, unit=configured_unit)
    if mapping.long and column.kind == "number" and source.headers:
        return _bind_tag(column, source, match_headers(layout.headers, mapping.long.value))
    selected_headers: list[Header | None] = []
    for column_ref in source.headers:
        if column_ref == SHEET_NAME_REF:
            selected_headers.append(None)
            continue
        matches = match_headers(layout.headers, column_ref)
        if not matches:
            return None
        selected_headers.append(select_single_header(matches, column, layout.line))
    if not selected_headers:
        return None
    header, time_header = next(filter(None, selected_headers), None), None
    if header is None or len(selected_headers) > 1:
        # Two columns are a date and a time of day, unless `format` describes them.
        if len(selected_headers) == 2 and all(selected_headers) and column.kind != "text" and not source.format:
            time_header = selected_headers[1]
        return ColumnBinding(column, source, header, time_header, joined_headers=tuple(selected_headers))
    if not date_formats.has_time_directive(source.format):
        time_header = column_inference.find_time_header(column, header, layout.headers, mapping.dataset)
    unit = configured_unit or _resolve_header_unit(column, source, header)
    return ColumnBinding(column, source, header, time_header, unit)


def _bind_tag(column: Column, source: ColumnSource, value_headers: list[Header]) -> ColumnBinding | None:
    """Bind `column` to the rows of its tag. The unit comes from the mapping, the tag or the value's header."""
    tag, unit = str(source.headers[0]), column_inference.get_configured_unit(column, source)
    if not value_headers:
        return None
    if not unit and column_inference.is_measured(column):
        tag_unit_text = header_units.find_unit_in_text(tag, column)
        unit_text = tag_unit_text or header_units.find_unit_in_text(value_headers[0].text, column)
        unit = _resolve_unit(unit_text, column, source)
    return ColumnBinding(column, source, value_headers[0], unit=unit, tag=tag)


def _bind_summed_column(
    column: Column, source: ColumnSource, layout: TableLayout, dataset: Dataset
) -> ColumnBinding | None:
    summed_headers: list[Header] = []
    excluded_headers = [header for binding in layout.bindings.values() for header in binding.headers]
    other_column_keys = {normalize_name(name) for name in dataset.columns if name != column.name}
    excluded_headers += [
        header for header in layout.headers if header.key in other_column_keys or header.has_date_values
    ]
    for column_ref in source.operand_refs.values():
        excluded_headers += match_headers(layout.headers, column_ref)
    candidates = [header for header in layout.headers if header not in excluded_headers]
    for column_ref in source.sum:
        if _is_glob(column_ref, layout.headers):
            matching = [header for header in candidates if _matches_glob(header, str(column_ref))]
        else:
            matching = match_headers(layout.headers, column_ref)
        if not matching:
            return None
        summed_headers += [header for header in matching if header not in summed_headers]
    unit = column_inference.get_configured_unit(column, source)
    if not unit:
        distinct_units = {_resolve_header_unit(column, source, header) for header in summed_headers} - {None}
        if len(distinct_units) > 1:
            names = format_truncated_list(quote_value(header.text) for header in summed_headers)
            raise InputError(
                f"has different units in the columns that add up to {column.name}: {names}. "
                "Sum only those in one unit.",
                "unit_unknown",
                layout.line,
            )
        unit = next(iter(distinct_units), None)
    return ColumnBinding(column, source, summed_headers[0], unit=unit, summed_headers=tuple(summed_headers))


def _is_glob(column_ref: str | int, headers: list[Header]) -> bool:
    return bool(set(str(column_ref)) & set("*?[")) and all(header.text != column_ref for header in headers)


def _matches_glob(header: Header, pattern: str) -> bool:
    """Return whether `header` matches `pattern`. A total column never matches implicitly."""
    is_total = vocabulary.get_words("totals") & (
        set(slugify(header.text).split("_")) - set(slugify(pattern).split("_"))
    )
    # Brackets may enclose a unit instead of a glob character class.
    globs = (pattern.casefold(), pattern.casefold().replace("[", "[[]"))
    matches = (
        fnmatch.fnmatchcase(text.casefold(), glob)
        for text in (header.text, header.text_without_seconds)
        for glob in globs
    )
    return bool(header.text) and not is_total and any(matches)


def _resolve_header_unit(column: Column, source: ColumnSource, header: Header) -> units.Unit | None:
    if column_inference.is_measured(column):
        return _resolve_unit(header_units.extract_header_unit(header, column), column, source)
    return None


def _resolve_unit(text: str | None, column: Column, source: ColumnSource) -> units.Unit | None:
    if text:
        return units.require_unit(text, column.unit, column.name, source.interval_minutes)
    return None
