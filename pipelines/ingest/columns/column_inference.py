"""Inference, from their headers, of the columns that a mapping does not name."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from kilnledger.pipelines.config.models.export_mapping import ColumnSource
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.columns import date_formats, units, vocabulary
from kilnledger.pipelines.ingest.columns.header_parser import Header
from kilnledger.pipelines.ingest.columns.table_layout import (
    ColumnBinding,
    TableLayout,
    match_headers,
    select_single_header,
)
from kilnledger.pipelines.text import normalize_name, quote_value
from kilnledger.validation.schemas.dataset_spec import Column, Dataset

_DEFAULT_SOURCE = ColumnSource()
_DATE_COLUMNS = {"date", "start", "end"}
_GROSS_TARE_COLUMNS = {"gross_t", "tare_t"}


def bind_remaining_columns(
    layout: TableLayout, dataset: Dataset, sources: Mapping[str, ColumnSource], unused_headers: Collection[str | int]
) -> None:
    """Bind the unmapped columns of `dataset` by header. No number is bound to one of `unused_headers`."""
    bindings = layout.bindings
    bound_headers: list[Header | None] = []
    for existing in bindings.values():
        if existing.joined_headers or existing.summed_headers:
            bound_headers += existing.headers
        else:
            bound_headers.append(existing.header)
    unbound_headers = [header for header in layout.headers if header not in bound_headers and header.text]
    excluded_headers = [header for name in unused_headers for header in match_headers(layout.headers, name)]
    numeric_candidates = [header for header in unbound_headers if header not in excluded_headers]
    for name, column in dataset.columns.items():
        source = sources.get(name, _DEFAULT_SOURCE)
        if name in bindings or source.column_refs:
            continue
        headers = numeric_candidates if column.kind == "number" else unbound_headers
        candidates = _list_candidate_headers(name, dataset, layout, headers, sources)
        binding = infer_binding(dataset.name, column, source, candidates, layout)
        if binding:
            bindings[name] = binding
    if "period" in bindings and "date" not in sources:
        # A date next to a billing period is the issue date.
        bindings.pop("date", None)
    if dataset.amount_column:
        source = sources.get(dataset.amount_column, _DEFAULT_SOURCE)
        _bind_generic_amount(layout, dataset, dataset.columns[dataset.amount_column], source, numeric_candidates)


def _bind_generic_amount(
    layout: TableLayout, dataset: Dataset, column: Column, source: ColumnSource, headers: list[Header]
) -> None:
    """Bind a generic header such as `Weight (kg)` to the amount `column`, if no amount is bound or mapped."""
    amount_columns = {column.name}
    for column_set in dataset.column_sets:
        amount_columns.update(name for name in column_set if is_measured(dataset.columns[name]))
    if amount_columns & layout.bindings.keys() or source.column_refs:
        return
    binding = _bind_by_spelling(column, source, headers, vocabulary.get_generic_header_spellings(column), layout.line)
    if binding:
        layout.bindings[column.name] = binding


def _bind_by_spelling(
    column: Column, source: ColumnSource, headers: list[Header], spellings: dict[str, str], line: int
) -> ColumnBinding | None:
    """Bind `column` to the header that is one of `spellings`, each of which is a name with a unit."""
    unit_keys = {}
    for header in headers:
        unit_key = _match_unit_spelling(header, spellings)
        if unit_key:
            unit_keys[header] = unit_key
    if not unit_keys:
        return None
    header = select_single_header(list(unit_keys), column, line)
    unit = get_configured_unit(column, source) or units.UNITS[unit_keys[header]]
    return ColumnBinding(column, source, header, unit=unit)


def is_measured(column: Column) -> bool:
    """Return whether `column` is a number with a unit."""
    return column.kind == "number" and bool(column.unit or column.name == "quantity")


def get_configured_unit(column: Column, source: ColumnSource) -> units.Unit | None:
    """Return the validated unit that the mapping's `source` gives for `column`, if any."""
    if source.unit:
        return units.require_unit(source.unit, column.unit, column.name, source.interval_minutes)
    return None


def find_time_header(column: Column, header: Header, headers: Sequence[Header], dataset: str | None) -> Header | None:
    """Return the header of the time of day that belongs with `header`, if `column` uses one."""
    others = [other for other in headers if other != header]
    if column.kind == "instant" or (column.name, dataset) == ("date", "electricity"):
        names = vocabulary.get_time_header_names(column.name if column.kind == "instant" else "timestamp")
        time_headers = [other for name in names for other in others if other.stem == name]
        time_headers += [other for other in others if other.has_time_range_values and ":" not in header.sample]
        return next((other for other in time_headers if column.kind == "instant" or other.has_time_values), None)
    return None


def _list_candidate_headers(
    name: str, dataset: Dataset, layout: TableLayout, unbound_headers: list[Header], sources: Mapping[str, ColumnSource]
) -> list[Header]:
    """Return the headers that may be bound to column `name`, given the existing bindings."""
    bound = layout.bindings.keys()
    if (name in _GROSS_TARE_COLUMNS and dataset.net_mass_column in bound) or (
        name == dataset.net_mass_column and bound >= _GROSS_TARE_COLUMNS
    ):
        return [header for header in unbound_headers if header.key == normalize_name(name)]
    if name == "timestamp" and "date" in dataset.columns:
        return []
    if name in _DATE_COLUMNS and sources.keys() & {"month", "period"}:
        return []
    if name == "month" and bound & {*_DATE_COLUMNS, "period"}:
        return []
    if name == "period" and bound & {*_DATE_COLUMNS, "month"}:
        if "start" in bound or "date" in sources:
            return []
        return [candidate for candidate in unbound_headers if candidate.has_date_range_values]
    return unbound_headers


def infer_binding(
    dataset: str, column: Column, source: ColumnSource, unbound_headers: list[Header], layout: TableLayout
) -> ColumnBinding | None:
    """Bind `column` to one of `unbound_headers` by its canonical name or a synonym, if one matches."""
    if column.kind in ("date", "instant"):
        return _infer_date_binding(dataset, column, source, unbound_headers, layout.line)
    configured_unit, canonical_key = get_configured_unit(column, source), normalize_name(column.name)
    exact_matches = [header for header in unbound_headers if canonical_key in (header.key, header.stem)]
    if exact_matches:
        header = select_single_header(exact_matches, column, layout.line)
        unit = configured_unit or _resolve_canonical_header_unit(column, header, layout.line)
        return ColumnBinding(column, source, header, unit=unit)
    if is_measured(column):
        spellings = vocabulary.get_header_spellings(dataset, column)
        binding = _bind_by_spelling(column, source, unbound_headers, spellings, layout.line)
        if binding or (column.unit and not configured_unit):
            return binding
    synonyms = [header for header in unbound_headers if header.key in vocabulary.get_column_stems(dataset, column)]
    if not synonyms:
        return None
    return ColumnBinding(column, source, select_single_header(synonyms, column, layout.line), unit=configured_unit)


def _resolve_canonical_header_unit(column: Column, header: Header, line: int) -> units.Unit | None:
    """Return the header's unit, or raise `InputError` if it contradicts the unit in the canonical column name."""
    text = header.units_row_text
    if header.key != normalize_name(column.name):
        text = header.unit_suffix or text
    if not column.unit:
        text = text or header.sample_unit
    if not (text and is_measured(column)):
        return None
    header_unit = units.require_unit(text, column.unit, column.name)
    if column.unit and header_unit != units.find_unit(column.unit):
        raise InputError(
            f"names a column {quote_value(header.text)} but gives its unit as {header_unit.name}. "
            "State the right one as `unit` in an [[exports]] mapping.",
            "unit_unknown",
            line,
        )
    return header_unit


def _infer_date_binding(
    dataset: str, column: Column, source: ColumnSource, unbound_headers: list[Header], line: int
) -> ColumnBinding | None:
    """Bind a date column. A time-only column never dates a row, and is only attached to a date column."""
    stems = (*vocabulary.get_column_stems(dataset, column), *vocabulary.get_time_header_names(column.name))
    if column.name == "date" and dataset == "electricity":
        stems += tuple(vocabulary.get_time_header_names("timestamp")[:1])
    matches_by_stem = [[header for header in unbound_headers if stem in (header.key, header.stem)] for stem in stems]
    for headers in matches_by_stem:
        date_headers = [header for header in headers if not header.has_time_values]
        if date_headers:
            header = select_single_header(date_headers, column, line)
            format_has_time = date_formats.has_time_directive(source.format)
            if format_has_time:
                return ColumnBinding(column, source, header, None)
            return ColumnBinding(column, source, header, find_time_header(column, header, unbound_headers, dataset))
    time_header = next((header for headers in matches_by_stem for header in headers), None)
    day_headers = [
        header
        for header in unbound_headers
        if header.stem in vocabulary.get_date_header_names() and not header.has_time_values
    ]
    if time_header and day_headers and column.kind == "instant":
        return ColumnBinding(column, source, select_single_header(day_headers, column, line), time_header)
    return None


def _match_unit_spelling(header: Header, spellings: dict[str, str]) -> str | None:
    keys = [header.key]
    if header.extremum:
        keys.append(header.key.replace(header.extremum, "", 1))
    unit_key = units.normalize_unit_key(header.units_row_text or header.sample_unit)
    for key in keys:
        for spelling in (key, key + unit_key):
            if spelling in spellings:
                return spellings[spelling]
    return None


def explain_unbound_headers(layout: TableLayout, dataset: Dataset, unused_headers: Collection[str]) -> Iterator[str]:
    """Yield the reason why each header that resembles a dataset column was not bound."""
    used_headers = [header for binding in layout.bindings.values() for header in binding.headers]
    used_headers += [header for name in unused_headers for header in match_headers(layout.headers, name)]
    used_headers += layout.operand_headers
    satisfied_names = set(layout.bindings)
    if dataset.net_mass_column and not dataset.list_missing_columns(set(layout.bindings)):
        satisfied_names |= {*_GROSS_TARE_COLUMNS, dataset.net_mass_column}
    unbound_columns = [
        column for name, column in dataset.columns.items() if column.unit and name not in satisfied_names
    ]
    lacks_moisture = any("moisture" in column.name for column in unbound_columns)
    for header in layout.headers:
        if header in used_headers:
            continue
        name, stem = quote_value(header.text), header.stem.removesuffix("pct").removeprefix("pct")
        if lacks_moisture and stem in vocabulary.get_words("moisture_without_basis"):
            yield f"{name} does not say its basis: map it to moisture_wet_basis_pct or moisture_dry_basis_pct."
            continue
        for column in unbound_columns:
            if header.stem in vocabulary.get_column_stems(dataset.name, column):
                yield f"{name} could be {column.name}, but gives no unit that is certain: state its `unit`."
                break
