"""Selection of source columns for a draft.

A column is mapped only if its header, unit and values all identify it. Otherwise the draft asks the user.
"""

from collections.abc import Sequence

from kilnledger.pipelines.ingest.columns import header_units, lexicon, units
from kilnledger.pipelines.ingest.unmapped.quantity_checks import find_confusable_concepts
from kilnledger.pipelines.ingest.unmapped.quantity_rules import get_quantity_rule
from kilnledger.pipelines.onboarding.drafting.column_profiles import ColumnList, ColumnProfile
from kilnledger.pipelines.onboarding.drafting.mapping_draft import MappingDraft, MappingKeys, TomlValue
from kilnledger.pipelines.onboarding.drafting.table_profiles import TableProfile
from kilnledger.pipelines.text import quote_value
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS


def build_column_source(column: ColumnProfile, **options: TomlValue | None) -> TomlValue:
    """Return the mapping value that reads `column`, with any non-empty `options`."""
    set_options = {key: value for key, value in options.items() if value}
    if set_options or isinstance(column.column_ref, int):
        return {"from": column.column_ref, **set_options}
    return column.column_ref


def add_label_columns(draft: MappingDraft, **columns: ColumnProfile | None) -> None:
    """Map each named dataset column to its source column, skipping None."""
    draft.keys |= {f"columns.{name}": build_column_source(column) for name, column in columns.items() if column}


def find_candidate_columns(profile: TableProfile, dataset: str, name: str, *concepts: str) -> ColumnList:
    """Return the numeric columns that may be `name`, by unit, or by header `concepts` if they have none."""
    rule = get_quantity_rule(dataset, name)
    dimensions = units.get_allowed_dimensions(EXPORT_DATASETS[dataset].columns[name].unit)

    def is_candidate(column: ColumnProfile) -> bool:
        if rule and any(find_confusable_concepts(column.header_text, rule, has_expected_unit=bool(column.unit))):
            return False
        return column.has_dimension(*dimensions) or (not column.unit and column.has_concept(*concepts))

    return profile.amount_columns.select_matching(is_candidate)


def find_context_unit(profile: TableProfile, *dimensions: str) -> units.Unit | None:
    """Return the single unit given by a unit column, or else by the title or file name."""
    unit_cells = [
        cell for column in profile.get_columns("text").select_concepts("unit") for cell in column.distinct_values
    ]
    words = lexicon.tokenize(profile.context_text)
    for texts in (unit_cells, [word for word in words if word in ("kg", "kwh", "mwh", "wh") or len(word) > 4]):
        found_units = {unit for unit in map(units.find_unit, texts) if unit and unit.dimension in dimensions}
        if len(found_units) == 1:
            return found_units.pop()
        if found_units:
            break
    return None


def build_measured_keys(dataset: str, name: str, column: ColumnProfile, unit: str) -> MappingKeys:
    """Return the keys that map `column` to `name`.

    A unit in the header is omitted, so that header changes take effect.
    """
    header_unit = header_units.extract_header_unit(column.header, EXPORT_DATASETS[dataset].columns[name])
    is_detected = column.header.index >= 0 and units.find_unit(header_unit or "") == units.find_unit(unit)
    return {f"columns.{name}": build_column_source(column, unit=None if is_detected else unit)}


def list_possible_units(
    column: ColumnProfile, likely_units: Sequence[str], context_unit: units.Unit | None = None
) -> Sequence[str]:
    """Return the unit that the file gives for `column`, or else the units that it may be in."""
    if column.unit:
        return [column.unit.name]
    ambiguous_units = lexicon.find_ambiguous_units(column.header_text)
    if context_unit and not (ambiguous_units or column.header.unit_suffix):
        return [context_unit.name]
    return ambiguous_units or likely_units


def add_amount_column(
    draft: MappingDraft,
    name: str,
    columns: ColumnList,
    allowed_concepts: Sequence[str],
    likely_units: Sequence[str],
    context_unit: units.Unit | None = None,
) -> None:
    """Map `name` to the one column whose header has only `allowed_concepts` and that is no counter, or else ask."""
    if not columns:
        return
    exact = columns.select_matching(
        lambda column: column.has_only_concepts(*allowed_concepts) and not column.is_counter
    )
    is_certain = bool(allowed_concepts) and len(exact) == 1
    question = f"Which column, if any, is {name}?"
    if is_certain:
        question = f"{quote_value(exact[0].label)}, around {exact[0].median_value:,.6g}, is in which unit?"
        columns = exact
    options = [
        build_measured_keys(str(draft.dataset), name, column, unit)
        for column in (*exact, *columns.reject_columns(exact))
        for unit in list_possible_units(column, likely_units, context_unit)
    ]
    draft.apply_or_ask(question, options, is_certain=is_certain)


def add_percentage_column(draft: MappingDraft, name: str, columns: ColumnList, allowed_concepts: Sequence[str]) -> None:
    """Map `name` to a percentage column, offering `fraction` only if the values are at most 1."""
    max_value = max((column.p90_value for column in columns), default=0)
    likely_units = ["%"]
    if max_value <= 1:
        likely_units = ["fraction", "%"]
    elif max_value > 400:
        likely_units = ["ppm", "%"]
    if allowed_concepts:
        allowed_concepts = (*allowed_concepts, "content", "average")
    add_amount_column(draft, name, columns, allowed_concepts, likely_units)


def add_blank_filter(draft: MappingDraft, column: ColumnProfile) -> None:
    """Drop the rows where `column` is empty, as happens in a sheet with several datasets."""
    if "" in column.cells:
        draft.keys[f"drop.{column.column_ref}"] = [""]
