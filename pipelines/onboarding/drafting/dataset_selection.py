"""Selection of the datasets that one table feeds."""

from collections.abc import Callable
from dataclasses import replace

from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.columns.header_search import find_layout
from kilnledger.pipelines.ingest.readers.delimited import TextTable
from kilnledger.pipelines.onboarding.drafting import (
    electricity_drafter,
    event_drafters,
    flare_log_drafter,
    fuel_drafter,
    moisture_drafter,
    weighing_drafter,
)
from kilnledger.pipelines.onboarding.drafting.mapping_draft import (
    HEADER_PLACEHOLDER,
    REASON_PLACEHOLDER,
    DraftContext,
    MappingDraft,
    MappingKeys,
    extract_column_refs,
)
from kilnledger.pipelines.onboarding.drafting.table_profiles import TableProfile, profile_table
from kilnledger.pipelines.onboarding.drafting.time_sources import TimeSource, infer_time_source

Drafter = Callable[[TableProfile, TimeSource, DraftContext], list[MappingDraft]]
_WEIGHING_DATASETS = ("raw_material", "charcoal", "trucks", "biomass")
_DRAFTERS: tuple[tuple[tuple[str, ...], Drafter], ...] = (
    (("flare",), flare_log_drafter.draft_flare_log),
    (("fuel",), fuel_drafter.draft_fuel),
    (("electricity",), electricity_drafter.draft_electricity),
    (_WEIGHING_DATASETS, weighing_drafter.draft_weighings),
    (("moisture", "charcoal_moisture"), moisture_drafter.draft_moisture),
    (("methane_samples",), event_drafters.draft_methane_samples),
    (("downtime",), event_drafters.draft_downtime),
)
"""Ordered from the most to the least specific evidence."""
_EXCLUSIVE_DATASETS = {"flare", "moisture", "methane_samples", "downtime"}
"""Datasets that are never drafted together with another."""
SAMPLE_VALUE_COUNT = 3


def draft_table_mappings(table: TextTable, options: ExportMapping, context: DraftContext) -> list[MappingDraft]:
    """Return at least one draft for `table`, possibly with only questions. `files` and `sheet` are not yet set."""
    profile = profile_table(table, options)
    drafts = _draft_adjacent_tables(profile, context) if profile else []
    is_undecided = not drafts or any(draft.open_choices for draft in drafts)
    if (
        is_undecided
        and context.requested_dataset
        and _is_readable_without_mapping(table, options, context, context.requested_dataset)
    ):
        drafts = [MappingDraft({"dataset": context.requested_dataset})]
    elif not drafts:
        readable = [name for name in context.datasets if _is_readable_without_mapping(table, options, context, name)]
        drafts = [_draft_unrecognized_table(profile, context, readable)]
    if profile is None:
        return drafts
    for draft in drafts:
        draft.samples = {
            column.column_ref: [cell[:20] for cell in column.distinct_values[:SAMPLE_VALUE_COUNT]]
            for column in profile.columns
            if column.non_empty_cells
        }
        if profile.header_rows != 1:
            # Without this key, a mapping would not recognize the header names that the draft prints.
            draft.keys["header_rows"] = profile.header_rows
    return drafts


def _draft_adjacent_tables(profile: TableProfile, context: DraftContext) -> list[MappingDraft]:
    """Draft only one of several side-by-side tables, since they may duplicate the same records."""
    tables, options = profile.split_adjacent_tables(), list[MappingKeys]()
    for table in tables:
        drafts, time_source = _run_drafters(table, context), infer_time_source(table)
        for draft in drafts:
            if table.has_adjacent_table and time_source:
                draft.keys[f"drop.{time_source.columns[0].column_ref}"] = [""]
            options += draft.iter_resolutions()
        if len(tables) == 1:
            return drafts
    undecided = MappingDraft({})
    undecided.add_choice("Several tables are side by side. Which one holds the records?", options)
    return [undecided] if options else []


def _run_drafters(profile: TableProfile, context: DraftContext) -> list[MappingDraft]:
    time_source = infer_time_source(profile)
    if time_source is None:
        may_be_bills = "electricity" in context.datasets and context.requested_dataset in (None, "electricity")
        return electricity_drafter.draft_electricity(profile, None, context) if may_be_bills else []
    if (
        "moisture" in context.datasets
        and not context.requested_dataset
        and moisture_drafter.is_laboratory_sheet(profile)
    ):
        return moisture_drafter.draft_moisture(profile, time_source, context)
    drafts: list[MappingDraft] = []
    for names, drafter in _DRAFTERS:
        is_requested = context.requested_dataset in (None, *names) and not context.datasets.keys().isdisjoint(names)
        if not is_requested or (drafts and _EXCLUSIVE_DATASETS.intersection(names)):
            continue
        used_refs = [ref for draft in drafts for ref in extract_column_refs(next(draft.iter_resolutions()))]
        remaining_profile = profile.exclude_columns([ref for ref in profile.amount_columns.refs if ref in used_refs])
        new_drafts = drafter(remaining_profile, time_source, context)
        # A daily sheet may hold several datasets, but only unambiguous evidence adds another.
        cargo_columns = remaining_profile.amount_columns.select_concepts("wood", "charcoal", "gross", "tare")
        names_cargo = names is _WEIGHING_DATASETS and cargo_columns
        drafts += [draft for draft in new_drafts if not (drafts and draft.open_choices) or names_cargo]
        if drafts and _EXCLUSIVE_DATASETS.intersection(names):
            break
    return drafts


def _is_readable_without_mapping(table: TextTable, options: ExportMapping, context: DraftContext, name: str) -> bool:
    """Return whether header inference alone finds the columns of dataset `name`."""
    try:
        find_layout(table, context.datasets[name], options.model_copy(update={"dataset": name}))
    except InputError:
        return False
    return True


def _draft_unrecognized_table(
    profile: TableProfile | None, context: DraftContext, readable_datasets: list[str]
) -> MappingDraft:
    """Draft a question about an unrecognized table. Header inference alone can read `readable_datasets`."""
    draft = MappingDraft({})
    if context.requested_dataset:
        dataset = context.datasets[context.requested_dataset]
        others = _run_drafters(profile, replace(context, requested_dataset=None)) if profile else []
        template: MappingKeys = {"dataset": dataset.name}
        for name in (*dataset.required_columns, *next(iter(dataset.column_sets), ())):
            unit = dataset.columns[name].unit
            template[f"columns.{name}"] = {"from": HEADER_PLACEHOLDER, "unit": unit} if unit else HEADER_PLACEHOLDER
        options = [template, *(next(other.iter_resolutions()) for other in others if other.dataset)]
        draft.add_choice(
            f"The columns of {dataset.name} cannot be identified. Enter a header for each {HEADER_PLACEHOLDER}.",
            options,
        )
    else:
        question = "No dataset matches. If the file holds records, name their dataset with `kilnledger map --dataset`."
        dataset_options: list[MappingKeys] = [{"dataset": name} for name in readable_datasets]
        draft.add_choice(question, [{"ignore": REASON_PLACEHOLDER}, *dataset_options])
    if profile and not infer_time_source(profile):
        draft.remarks.append("No column gives each row's day, which all records but electricity bills need.")
    return draft
