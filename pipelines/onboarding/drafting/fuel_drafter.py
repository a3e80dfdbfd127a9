"""Draft mappings for fuel card statements and tank logs."""

from kilnledger.pipelines.ingest.columns import lexicon, units
from kilnledger.pipelines.ingest.columns.vocabulary import normalize_category
from kilnledger.pipelines.onboarding.drafting.column_profiles import ColumnList, ColumnProfile
from kilnledger.pipelines.onboarding.drafting.column_selection import (
    add_amount_column,
    add_blank_filter,
    add_label_columns,
    build_column_source,
    find_candidate_columns,
    find_context_unit,
)
from kilnledger.pipelines.onboarding.drafting.mapping_draft import DraftContext, MappingDraft
from kilnledger.pipelines.onboarding.drafting.table_profiles import TableProfile
from kilnledger.pipelines.onboarding.drafting.time_sources import TimeSource
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS

FUEL_CONCEPTS = ("fuel", "quantity", "consumption", "outbound", "total", "product", "money")


def draft_fuel(profile: TableProfile, time_source: TimeSource, context: DraftContext) -> list[MappingDraft]:
    """Return a draft for the table's fuel quantity, or one per fuel if each has its own column."""
    fuel_column = _find_fuel_name_column(profile)
    is_fuel = bool(fuel_column or context.requested_dataset or lexicon.find_fuel(profile.path))
    is_fuel = is_fuel or profile.has_context_concept("fuel") or profile.has_header_concept("fuel")
    amounts = find_candidate_columns(profile, "fuel", "quantity", "quantity", "consumption", "fuel")
    unitless = profile.amount_columns.reject_columns(amounts).select_matching(lambda column: not column.unit)
    amounts += unitless.select_matching(lambda column: lexicon.find_fuel(column.text) or _is_volume(column))
    amounts = amounts.reject_concepts("odometer", "reading", "previous", "wood", "charcoal", "average", "gross", "tare")
    # Solar is diesel in Indonesia, and the sun's power elsewhere.
    named_columns = amounts.select_matching(
        lambda column: (
            lexicon.find_fuel(column.text) and (column.unit or is_fuel or not column.has_concept("generation"))
        )
    )
    if len({lexicon.find_fuel(column.text) for column in named_columns}) > 1:
        drafts = []
        for column in named_columns:
            drafts.append(_build_fuel_draft(profile, time_source, ColumnList([column]), None))
            add_blank_filter(drafts[-1], column)
        return drafts
    columns = named_columns or amounts.select_matching(_is_volume)
    if is_fuel:
        columns = columns or amounts.reject_concepts("net", "load")
    if not columns:
        return []
    return [_build_fuel_draft(profile, time_source, columns, fuel_column)]


def _find_fuel_name_column(profile: TableProfile) -> ColumnProfile | None:
    labels = profile.get_columns("text").reject_concepts("party", "machine", "remark")
    labels = labels.select_matching(lambda column: len(column.distinct_values) <= 100)
    columns = labels.select_matching(lambda column: column.is_mostly(lexicon.find_fuel))
    columns = columns or labels.select_concepts("fuel").select_matching(
        lambda column: any(map(lexicon.find_fuel_or_grade, column.distinct_values))
    )
    return columns.prefer_concepts("fuel", "product").first


def _is_volume(column: ColumnProfile) -> bool:
    """Return whether `column` is in litres or gallons. Cubic metres are as likely to be wood or water."""
    if column.unit:
        return column.has_dimension("volume") and column.unit.scale < 1000
    return "us_gal" in lexicon.find_ambiguous_units(column.header_text)


def _is_fuel_unit(cell: str) -> bool:
    unit = units.find_unit(cell)
    return unit is not None and unit.dimension in ("volume", "mass")


def _add_quantity_column(draft: MappingDraft, profile: TableProfile, columns: ColumnList) -> None:
    quantity = columns[0]
    unit_column = profile.get_columns("text").select_matching(lambda column: column.is_mostly(_is_fuel_unit)).first
    if unit_column and len(columns) == 1 and not quantity.unit and quantity.has_only_concepts(*FUEL_CONCEPTS):
        units_by_cell = {cell: units.find_unit(cell) for cell in unit_column.distinct_values}
        values = {cell: unit.name for cell, unit in units_by_cell.items() if unit and unit.name != cell.lower()}
        draft.keys["columns.quantity"] = build_column_source(quantity)
        draft.keys["columns.unit"] = build_column_source(unit_column, values=values)
        return
    context_unit = find_context_unit(profile, "volume", "mass")
    add_amount_column(draft, "quantity", columns, FUEL_CONCEPTS, ["l", "kg", "us_gal"], context_unit)
    # Header inference would mistake a fleet's `Unit` column for the quantity's unit.
    if quantity.unit and draft.column_refs[-1] == quantity.column_ref and profile.find_label_column("unit"):
        draft.keys["constants.unit"] = quantity.unit.name


def _build_fuel_draft(
    profile: TableProfile, time_source: TimeSource, columns: ColumnList, fuel_column: ColumnProfile | None
) -> MappingDraft:
    draft = time_source.start_draft("fuel")
    _add_quantity_column(draft, profile, columns)
    header_fuel = lexicon.find_fuel(columns[0].text)
    constant_fuel = header_fuel or lexicon.find_fuel(profile.path)
    if fuel_column:
        fuels = {cell: lexicon.find_fuel_or_grade(cell) for cell in fuel_column.distinct_values}
        values = {cell: fuel for cell, fuel in fuels.items() if fuel and fuel != normalize_category("fuel", cell)}
        draft.keys["columns.fuel"] = build_column_source(fuel_column, values=values)
        non_fuel_values = [cell for cell in fuels if lexicon.has_concept(cell, "not_fuel")]
        if non_fuel_values:
            draft.keys[f"drop.{fuel_column.column_ref}"] = non_fuel_values
    elif constant_fuel:
        draft.keys["constants.fuel"] = constant_fuel
    else:
        draft.add_choice("Which fuel is this?", [{"constants.fuel": name} for name in lexicon.FUELS[:3]])
    if "" in columns[0].cells and not header_fuel:
        question = "A row with no quantity blocks its year. Did those rows have no fuel?"
        draft.add_choice(question, [{f"drop.{columns[0].column_ref}": [""]}])
    purposes = EXPORT_DATASETS["fuel"].columns["purpose"].choices
    purpose_columns = profile.get_columns("text").select_matching(
        lambda column: all(normalize_category("purpose", cell) in purposes for cell in column.distinct_values)
    )
    if not purpose_columns and profile.find_label_column("purpose"):
        draft.keys["constants.purpose"] = "plant"
    ticket = profile.find_label_column("ticket", "document")
    if ticket and len(ticket.distinct_values) == len(ticket.non_empty_cells) and not header_fuel:
        add_label_columns(draft, ticket=ticket)
    add_label_columns(draft, purpose=purpose_columns.first)
    return draft
