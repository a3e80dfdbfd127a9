"""Detection of rows that an unmapped column marks as void, faulty or foreign.

quantity_rules.toml lists the markers that apply to each dataset.
"""

import difflib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import polars as pl

from kilnledger.pipelines.ingest.cleaning import total_rows
from kilnledger.pipelines.ingest.cleaning.parsed_rows import DRY_BASIS_COLUMN, convert_wet_basis_pct
from kilnledger.pipelines.ingest.columns import lexicon, units, vocabulary
from kilnledger.pipelines.ingest.columns.header_parser import UNIT_COLUMN_KEYS
from kilnledger.pipelines.ingest.parsers.number_parser import strip_native_marker
from kilnledger.pipelines.ingest.unmapped import invalid_rows
from kilnledger.pipelines.ingest.unmapped.quantity_rules import MARKERS_BY_DATASET
from kilnledger.pipelines.ingest.unmapped.section_views import (
    SectionView,
    UnmappedColumn,
)
from kilnledger.pipelines.text import format_truncated_list, normalize_name, quote_value
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.replacements import Replacement

MAX_LABEL_CARDINALITY = 12
"""A column with more distinct values identifies suppliers or loads, not categories of row."""
MIN_TOTAL_OCCURRENCES = 3
MAX_FUEL_FACTOR_RATIO = 2
"""No fuel emits more than this multiple of another, for the same mass or liquid volume."""
_VOID_MARKERS = ("void", "no_record", "discarded", "fault", "bad_signal")
"""A mapping's `unused` does not dismiss these."""
_MEASUREMENT_CONCEPTS = ("instrument", "flow", "methane", "temperature", "burner", "gas")
_UNRELATED_CONCEPTS = ("elsewhere", "other_gas", "truck", "machine")
"""A fault in one of these does not affect the measurement."""


def detect_marked_rows(section_view: SectionView) -> Iterator[Anomaly]:
    """Yield the anomalies of the rows that are invalid or hidden, or that have one of the dataset's markers."""
    for marker in invalid_rows.find_invalid_markers(section_view):
        columns = [marker.column] if marker.column else []
        yield from section_view.build_anomalies(
            "rows_marked_void",
            marker.description,
            columns,
            marker.mask,
            section_view.parsed.exclude_rows,
            marker="invalid",
            example=[marker.value] if marker.value else [],
        )
    if section_view.hidden_lines:
        hidden_mask = section_view.parsed.select_lines(section_view.hidden_lines)
        yield from section_view.build_anomalies(
            "rows_hidden", "the row is hidden in the workbook", [], hidden_mask, section_view.parsed.exclude_rows
        )
    for column in section_view.columns:
        yield from _detect_void_remarks(column)
        for marker_name in MARKERS_BY_DATASET.get(section_view.dataset.name, ()):
            yield from _MARKER_DETECTORS[marker_name](column)


def _build_marker_anomalies(
    column: UnmappedColumn,
    values: Sequence[str],
    marker: str,
    description: str,
    build_replacement: Callable[[pl.Series], Replacement] | None = None,
    **context: str,
) -> list[Anomaly]:
    """Build an anomaly for the rows with one of `values`. By default, its replacement leaves them out."""
    if not values:
        return []
    section_view = column.section_view
    mask = section_view.select_earning_rows(column.cells.is_in(values))
    present_values = sorted(column.cells.filter(mask).unique())
    quoted_values = format_truncated_list(quote_value(strip_native_marker(value)) for value in present_values)
    return section_view.build_anomalies(
        "rows_marked_void" if marker in _VOID_MARKERS else "rows_marked_other",
        f"{quote_value(column.name)} is {quoted_values}, which {description}",
        [column],
        mask,
        build_replacement or section_view.parsed.exclude_rows,
        marker=marker,
        example=present_values,
        **context,
    )


def _detect_void_remarks(column: UnmappedColumn) -> list[Anomaly]:
    """Detect a remark that mentions a word such as cancelled, or a status letter that may stand for one."""
    values = [text for text in column.text_values if lexicon.asserts_concept(text, "void")]
    if lexicon.has_only_concept(column.header_text, "state", "record"):
        for value in column.distinct_values:
            # C may also stand for "complete", but then most rows have it.
            is_void_letter = normalize_name(value) in vocabulary.get_words("void_letters")
            if is_void_letter and (column.cells == value).sum() * 4 < len(column.cells):
                values.append(value)
    if values:
        values = sorted(set(values) - set(invalid_rows.list_void_statuses(column)))
    return _build_marker_anomalies(column, values, "void", "may mark the row as void or cancelled")


def _detect_non_record_rows(column: UnmappedColumn) -> list[Anomaly]:
    allowed_concepts = ("record", "party", "site", "other_works", "wet", "moisture")
    values = [text for text in column.text_values if lexicon.asserts_only_concept(text, "no_record", *allowed_concepts)]
    if lexicon.has_only_concept(column.header_text, "no_record", "record", "flag") and len(column.distinct_values) <= 2:
        values += column.find_boolean_values("yes")
    return _build_marker_anomalies(column, values, "no_record", "marks the row as a test, a repeat or a refused load")


def _detect_discarded_rows(column: UnmappedColumn) -> list[Anomaly]:
    values = [
        text
        for text in column.text_values
        if lexicon.asserts_only_concept(text, "discarded", "record", "sample", "batch")
    ]
    return _build_marker_anomalies(column, values, "discarded", "marks the measurement as discarded")


def _describes_measurement(column: UnmappedColumn) -> bool:
    """Return true for headers such as "Sensor status" and "Remarks", and false for "Modem status"."""
    allowed_concepts = (
        "status",
        "remark",
        "description",
        "flag",
        "fault",
        "record",
        "sample",
        "party",
        *_MEASUREMENT_CONCEPTS,
    )
    return not (
        column.has_concept(*_UNRELATED_CONCEPTS) or lexicon.find_unmatched_words(column.header_text, allowed_concepts)
    )


def _detect_instrument_faults(column: UnmappedColumn) -> list[Anomaly]:
    if not _describes_measurement(column):
        return []
    values = [
        *filter(_reports_fault, column.text_values),
        *column.find_set_flag_values("fault", *_MEASUREMENT_CONCEPTS),
    ]
    substitute_rows = column.section_view.parsed.substitute_rows
    return _build_marker_anomalies(column, values, "fault", "marks the measurement as faulty", substitute_rows)


def _reports_fault(cell: str) -> bool:
    if not lexicon.asserts_concept(cell, "fault") or lexicon.has_concept(cell, "repaired", *_UNRELATED_CONCEPTS):
        return False
    names_instrument = lexicon.has_concept(cell, "instrument", "flow", "methane", "temperature")
    return names_instrument or lexicon.asserts_only_concept(cell, "fault")


def _detect_bad_signal_rows(column: UnmappedColumn) -> list[Anomaly]:
    if not _describes_measurement(column):
        return []
    values = [
        text for text in column.text_values if lexicon.asserts_only_concept(text, "bad_signal", "instrument", "status")
    ]
    substitute_rows = column.section_view.parsed.substitute_rows
    return _build_marker_anomalies(column, values, "bad_signal", "marks the signal as unreliable", substitute_rows)


def _detect_flame_out_rows(column: UnmappedColumn) -> list[Anomaly]:
    """Detect a flame detector that reports no flame, or an open bypass, while the thermocouple is hot."""
    values = []
    if len(column.distinct_values) <= 2:
        values = column.find_set_flag_values("bypass", "valid", "flow")
    is_bypass_flow = lexicon.has_only_concept(column.header_text, "bypass", "flow", "gas") and column.has_concept(
        "flow"
    )
    if is_bypass_flow and column.numbers is not None:
        values = column.cells.filter(column.numbers / column.numbers.abs().max() > 0.01).unique().to_list()
    is_flame_detector = lexicon.has_only_concept(column.header_text, "flame_itself", "flag")
    if is_flame_detector and len(column.distinct_values) <= MAX_LABEL_CARDINALITY:
        values += [text for text in column.text_values if lexicon.asserts_only_concept(text, "out", "burner")]
        if column.find_boolean_values("yes"):
            negative_values = column.find_boolean_values("no")
            values += [value for value in negative_values if not lexicon.has_concept(value, "valid", "normal")]
    return _build_marker_anomalies(column, values, "flame_out", "says that gas was not being burnt")


def _detect_other_sites(column: UnmappedColumn) -> Iterator[Anomaly]:
    """Yield an anomaly for each site that the rows name. The validate stage decides which one is the plant."""
    section_view = column.section_view
    if column.has_concept("origin") or section_view.is_column_listed(section_view.mapping.keep, column):
        return
    description, site_by_value = "may be another site than this plant", _map_values_to_sites(column)
    for site in sorted(set(site_by_value.values())):
        values = [value for value in site_by_value if site_by_value[value] == site]
        yield from _build_marker_anomalies(column, values, "site", description, site=site)
    if site_by_value or not section_view.dataset.is_credited:
        return
    # Any column may contain "sold" or "to the sawmill".
    values = [
        text
        for text in column.text_values
        if lexicon.asserts_concept(text, "other_works") and not lexicon.has_concept(text, "origin", "wood")
    ]
    # A party such as "Sawmill Ltd" counts only if the plant is also named.
    is_party_name = column.has_concept("party") and not any(map(_is_internal_location, column.text_values))
    if values and not is_party_name and not column.cells.is_in(values).all():
        yield from _build_marker_anomalies(column, values, "site", description)


def _map_values_to_sites(column: UnmappedColumn) -> dict[str, str]:
    """Map each value of a site column to its site. The plant's own kilns and yards map to ""."""
    values, earns_credits = column.distinct_values, column.section_view.dataset.is_credited
    if len(values) > MAX_LABEL_CARDINALITY or all(map(units.find_unit, values)):
        return {}
    # A "Site" may be where the wood was cut, but a destination is not.
    names_origins = any(lexicon.has_concept(text, "origin") for text in column.text_values)
    if names_origins and not column.has_concept("destination"):
        return {}
    has_site_header = lexicon.has_only_concept(column.header_text, "site", "tag", "flag", "destination")
    names_sites = not column.has_concept("party", "remark", "purpose") and all(
        lexicon.has_concept(value, "site") for value in values
    )
    if earns_credits and has_site_header:
        return {value: value for value in values}
    if has_site_header or (earns_credits and (names_sites or column.has_concept("destination"))):
        # Biomass is meant for the boiler, whereas wood that goes there never reaches the kilns.
        own_concepts = ("fed",) if column.section_view.dataset.name == "biomass" else ()
        return {value: "" if _is_internal_location(value, *own_concepts) else value for value in values}
    return {}


def _is_internal_location(location: str, *own_concepts: str) -> bool:
    """Return true for "Kiln 2", "North yard" and "Charcoal plant", and false for "Plant B"."""
    is_separate_plant = (
        lexicon.has_concept(location, "site")
        and len(lexicon.tokenize(location)) > 1
        and not lexicon.has_concept(location, "kiln", "charcoal")
    )
    return not (is_separate_plant or lexicon.find_unmatched_words(location, ("own_works", "site", *own_concepts)))


def _detect_other_products(column: UnmappedColumn) -> Iterator[Anomaly]:
    section_view = column.section_view
    for text, kind in _find_other_products(column).items():
        build_replacement = None
        if section_view.dataset.name == "fuel" and kind in lexicon.FUELS:
            # Another fossil fuel still counts, but with its own factors.
            quantities = section_view.rows["quantity"] * MAX_FUEL_FACTOR_RATIO
            build_replacement = partial(section_view.parsed.replace_values, column="quantity", values=quantities)
        yield from _build_marker_anomalies(
            column, [text], "product", "names another product or species", build_replacement, product=text
        )


def _find_other_products(column: UnmappedColumn) -> dict[str, str | None]:
    """Return each value of `column` that may name another product than the counted one, with its kind."""
    section_view = column.section_view
    if column.has_concept("party", "truck", "site", "destination", "machine"):
        return {}
    if len(column.text_values) > 5 * MAX_LABEL_CARDINALITY:
        return {}
    names_products = column.has_concept("product") and not column.has_concept("remark")
    kinds = {text: _classify_product(text, allow_other_words=names_products) for text in column.text_values}
    if not (names_products or any(kinds.values())):
        return {}
    counted_products = _list_counted_products(section_view)
    counted_values = [text for text, kind in kinds.items() if kind in counted_products]
    if not (names_products or counted_values or column.has_concept("remark", "description")):
        return {}
    # If no value is recognized, assume that the most frequent one is the counted product.
    reference_values = counted_values or column.cells.filter(column.cells != "").mode().sort().head(1).to_list()
    is_filtered = section_view.is_column_listed(section_view.mapping.keep, column)
    other_products = {}
    for text, kind in kinds.items():
        if section_view.dataset.name in ("raw_material", "moisture") and lexicon.find_all_species(text):
            is_other = True
        elif kind is None:
            is_other = names_products and not is_filtered and _is_distinct_product(text, reference_values)
        else:
            # In a remark, "Sand" is an impurity in the wood and not the product.
            is_other = kind not in counted_products and not (kind == "other" and column.has_concept("remark"))
        if is_other:
            other_products[text] = kind
    return other_products


def _classify_product(text: str, *, allow_other_words: bool) -> str | None:
    """Return `raw_material`, `charcoal`, a fuel or `other`. A remark must contain nothing but the product."""
    product_concepts = ("wood", "charcoal", "other_product", "fuel", "not_fuel", "record", "sample")
    if not allow_other_words and lexicon.find_unmatched_words(text, product_concepts):
        return None
    kind = lexicon.classify_cargo(text) or lexicon.find_fuel(text)
    if not kind and lexicon.has_concept(text, "other_product", "not_fuel"):
        return "other"
    return kind


def _list_counted_products(section_view: SectionView) -> set[str]:
    for name in ("cargo", "fuel"):
        if name in section_view.rows.columns:
            return {lexicon.find_fuel(value) or value for value in section_view.rows[name].drop_nulls().unique()}
    return {"charcoal" if section_view.dataset.name == "charcoal" else "raw_material"}


def _is_distinct_product(text: str, reference_values: Sequence[str]) -> bool:
    """Return whether `text` is neither a code nor a misspelling of one of `reference_values`."""
    is_code = any(character.isdigit() for character in text)
    return not is_code and not difflib.get_close_matches(
        normalize_name(text), map(normalize_name, reference_values), 1, 0.75
    )


def _detect_opposite_direction(column: UnmappedColumn) -> list[Anomaly]:
    """Flag the minority direction if rows go both ways, since both cannot count."""
    if len(column.distinct_values) > MAX_LABEL_CARDINALITY:
        return []
    outbound = _find_direction_values(column, "outbound", "export")
    inbound = [value for value in _find_direction_values(column, "inbound", "consumption") if value not in outbound]
    is_meter = column.section_view.dataset.name == "electricity"
    if is_meter and outbound and all(lexicon.has_concept(value, "export") for value in column.distinct_values):
        forfeit_rows = column.section_view.parsed.forfeit_rows
        return _build_marker_anomalies(column, outbound, "direction", "is not the plant's consumption", forfeit_rows)
    if not outbound or not (inbound or column.has_concept("direction")):
        return []
    inbound = inbound or [value for value in column.distinct_values if value not in outbound]
    minority_values = min((outbound, inbound), key=lambda values: column.cells.is_in(values).sum())
    return _build_marker_anomalies(column, minority_values, "direction", "is the opposite direction to other rows")


def _find_direction_values(column: UnmappedColumn, direction: str, synonym: str) -> list[str]:
    """Return the words, and in a direction column also the letters, that mean `direction`."""
    values = []
    for text in column.text_values:
        if any(lexicon.has_only_concept(text, word, "record", "wood", "own_works") for word in (direction, synonym)):
            values.append(text)
    if column.has_concept("direction") or len(column.distinct_values) == 2:
        letters = vocabulary.get_words(f"{direction}_letters")
        values += [value for value in column.distinct_values if normalize_name(value) in letters]
    return values


def _detect_total_labels(column: UnmappedColumn) -> list[Anomaly]:
    """Detect a label whose rows repeatedly equal the sum of that day's other rows, or of the rows above."""
    rows, name = column.section_view.rows, str(column.section_view.dataset.amount_column)
    if len(column.distinct_values) > MAX_LABEL_CARDINALITY or name not in rows.columns:
        return []
    means = rows.select(name, label=column.cells).group_by("label").agg(pl.col(name).mean()).sort("label")
    labels = []
    for label in means.filter(pl.col(name) > 1.5 * pl.col(name).min())["label"]:
        label_mask = column.cells == label
        total_count = total_rows.find_summing_rows(rows[name], label_mask, [rows["_day"]]).sum()
        if total_count >= max(MIN_TOTAL_OCCURRENCES, 0.8 * label_mask.sum()):
            labels.append(label)
    return _build_marker_anomalies(column, labels, "total", "marks a total of other rows")


def _detect_unit_mismatch(column: UnmappedColumn) -> Iterator[Anomaly]:
    """Detect a unit column that contradicts the header or mapping of the measured column."""
    section_view, parsed = column.section_view, column.section_view.parsed
    bindings = section_view.layout.bindings
    binding = bindings.get(section_view.dataset.amount_column or "load_t")
    is_unit_column = column.header.key in UNIT_COLUMN_KEYS or lexicon.has_only_concept(
        column.header_text, "unit", "mass", "quantity"
    )
    if binding is None or not is_unit_column:
        return
    name, constant = binding.column.name, bindings.get("unit")
    read_unit = binding.unit or units.find_unit(binding.column.unit or str(constant and constant.source.value))
    if read_unit is None:
        return
    for value in column.distinct_values[:MAX_LABEL_CARDINALITY]:
        cell_unit = units.find_unit(value)
        build_replacement: Callable[[pl.Series], Replacement] = parsed.forfeit_rows
        if cell_unit and cell_unit.dimension == read_unit.dimension:
            ratio = cell_unit.scale / read_unit.scale
            if not units.is_contradictory(read_unit, cell_unit):
                continue
            build_replacement = partial(parsed.replace_values, column=name, values=parsed.get_values(name) * ratio)
        elif not (cell_unit or lexicon.has_concept(value, "volume", "count")):
            continue
        description = f"is not the unit in which {name} was read"
        yield from _build_marker_anomalies(column, [value], "unit", description, build_replacement, unit=value)


def _detect_basis_mismatch(column: UnmappedColumn) -> list[Anomaly]:
    """Detect a column that states a wet basis for a percentage that was read as dry basis."""
    parsed = column.section_view.parsed
    if not column.has_concept("basis") or DRY_BASIS_COLUMN not in column.section_view.layout.bindings:
        return []
    values = [text for text in column.text_values if lexicon.has_concept(text, "wet_basis", "wet")]
    converted_pct = convert_wet_basis_pct(parsed.get_values(DRY_BASIS_COLUMN))
    build_replacement = partial(parsed.replace_values, column=DRY_BASIS_COLUMN, values=converted_pct)
    description = "is not the dry basis on which the moisture was read"
    return _build_marker_anomalies(column, values, "basis", description, build_replacement)


_MARKER_DETECTORS: dict[str, Callable[[UnmappedColumn], Iterable[Anomaly]]] = {
    "no_record": _detect_non_record_rows,
    "discarded": _detect_discarded_rows,
    "fault": _detect_instrument_faults,
    "bad_signal": _detect_bad_signal_rows,
    "flame_out": _detect_flame_out_rows,
    "site": _detect_other_sites,
    "product": _detect_other_products,
    "direction": _detect_opposite_direction,
    "total": _detect_total_labels,
    "unit": _detect_unit_mismatch,
    "basis": _detect_basis_mismatch,
}
