"""Draft mappings for weighbridge and haulier records: raw material, charcoal, biomass and trucks."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

from kilnledger.pipelines.ingest.columns import lexicon
from kilnledger.pipelines.ingest.columns.vocabulary import get_column_stems, normalize_category
from kilnledger.pipelines.onboarding.drafting import moisture_drafter
from kilnledger.pipelines.onboarding.drafting.column_profiles import ColumnList, ColumnProfile
from kilnledger.pipelines.onboarding.drafting.column_selection import (
    add_amount_column,
    add_blank_filter,
    add_label_columns,
    add_percentage_column,
    build_column_source,
    build_measured_keys,
    find_candidate_columns,
    find_context_unit,
    list_possible_units,
)
from kilnledger.pipelines.onboarding.drafting.mapping_draft import DraftContext, MappingDraft, MappingKeys
from kilnledger.pipelines.onboarding.drafting.table_profiles import TableProfile
from kilnledger.pipelines.onboarding.drafting.time_sources import TimeSource
from kilnledger.pipelines.text import normalize_name, quote_value
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS

CARGOES = ("raw_material", "charcoal")
MASS_CONCEPTS = ("net", "mass", "load", "quantity", "wet", "wood", "charcoal", "product", "scale", "inbound", "fed")


def draft_weighings(profile: TableProfile, time_source: TimeSource, context: DraftContext) -> list[MappingDraft]:
    """Return drafts for the table's weighings or truck trips."""
    masses = _find_net_mass_columns(profile, context)
    gross_tare = _find_gross_tare_columns(profile)
    if not (masses or gross_tare):
        return []
    if "biomass" in context.datasets:
        return [_build_weighing_draft("biomass", profile, time_source, context, masses)]
    distances = find_candidate_columns(profile, "trucks", "distance_km", "distance").reject_concepts("odometer")
    distances = distances.select_matching(
        lambda column: column.has_concept("distance") or (column.unit and column.unit.name in ("km", "mi"))
    )
    if distances and context.requested_dataset == "trucks":
        return [_build_trip_draft(profile, time_source, context, masses, distances)]
    if distances and not (context.requested_dataset or profile.has_context_concept("scale", "weighing")):
        draft = _build_trip_draft(profile, time_source, context, masses, distances)
        draft.remarks.append(
            "If no other file has these loads as weighings, draft them with `kilnledger map --dataset`."
        )
        if gross_tare and not profile.has_context_concept("truck"):
            return [draft.defer_to_choice("Is this the trip log? If it is the weighings, give `map` their --dataset.")]
        return [draft]
    masses_by_cargo: dict[str | None, ColumnList] = defaultdict(ColumnList)
    for column in masses:
        masses_by_cargo[_classify_project_cargo(column.text, context)].append(column)
    if masses_by_cargo.keys() >= set(CARGOES):
        drafts = []
        for cargo in CARGOES:
            drafts.append(_build_weighing_draft(cargo, profile, time_source, context, masses_by_cargo[cargo]))
            add_blank_filter(drafts[-1], masses_by_cargo[cargo][0])
        return [draft for draft in drafts if context.requested_dataset in (None, draft.dataset)]
    if context.requested_dataset == "trucks":
        return []
    return _draft_each_cargo(profile, time_source, context, masses)


def _classify_project_cargo(text: str, context: DraftContext) -> str | None:
    cargo = lexicon.classify_cargo(text)
    is_feedstock = any(name in normalize_name(text) for name in filter(None, map(normalize_name, context.feedstock)))
    if not cargo and is_feedstock and not lexicon.has_concept(text, "other_product"):
        return "raw_material"
    return cargo


def _find_net_mass_columns(profile: TableProfile, context: DraftContext) -> ColumnList:
    """Return the columns that may hold a load's net mass."""
    concepts = ["net", "mass"]
    names_cargo = profile.has_context_concept("wood", "charcoal", "scale") or profile.has_header_concept(
        "wood", "charcoal"
    )
    if context.requested_dataset or names_cargo:
        concepts += ["quantity", "load"]
    masses = find_candidate_columns(profile, "raw_material", "wet_mass_t", *concepts)
    others = profile.amount_columns.reject_columns(masses).reject_concepts("gross", "tare")
    masses += others.select_matching(
        lambda column: not column.unit and "t" in lexicon.find_ambiguous_units(column.header_text)
    )
    masses = masses.reject_concepts("moisture", "dry", "average").select_matching(
        lambda column: not lexicon.find_fuel(column.text)
    )
    gross_tare = _find_gross_tare_columns(profile)
    if gross_tare:
        return masses.select_concepts("net").reject_columns(gross_tare)
    return masses.prefer_concepts("net", "wood", "charcoal")


def _find_gross_tare_columns(profile: TableProfile) -> tuple[ColumnProfile, ColumnProfile] | None:
    weights = profile.amount_columns.reject_concepts("net").select_matching(
        lambda column: column.has_dimension("mass") or not column.unit
    )
    gross = weights.select_concepts("gross", "loaded").first
    tare = weights.select_concepts("tare", "emptied").first
    if gross and tare and gross.median_value > tare.median_value:
        return gross, tare
    return None


def _list_likely_units(column: ColumnProfile) -> list[str]:
    return ["kg", "lb"] if column.median_value > 200 else ["t", "kg"]


def _add_mass_columns(draft: MappingDraft, dataset: str, profile: TableProfile, masses: ColumnList) -> None:
    context_unit = find_context_unit(profile, "mass")
    gross_tare = _find_gross_tare_columns(profile)
    if masses:
        name = EXPORT_DATASETS[dataset].amount_column or "load_t"
        add_amount_column(draft, name, masses, MASS_CONCEPTS, _list_likely_units(masses[0]), context_unit)
    elif gross_tare:
        gross, tare = gross_tare
        options = [
            build_measured_keys(dataset, "gross_t", gross, unit)
            | build_measured_keys(dataset, "tare_t", tare, tare.unit.name if tare.unit else unit)
            for unit in list_possible_units(gross, _list_likely_units(gross), tare.unit or context_unit)
        ]
        is_gross = gross.has_only_concepts("gross", "loaded", "mass", "truck")
        is_tare = tare.has_only_concepts("tare", "emptied", "mass", "truck")
        question = f"Is the load {quote_value(gross.label)} less {quote_value(tare.label)}, and in which unit?"
        draft.apply_or_ask(question, options, is_certain=is_gross and is_tare)


def _build_weighing_draft(
    dataset: str, profile: TableProfile, time_source: TimeSource, context: DraftContext, masses: ColumnList
) -> MappingDraft:
    draft = time_source.start_draft(dataset)
    _add_mass_columns(draft, dataset, profile, masses)
    # Mapping the wrong column as the ticket would deduplicate distinct rows.
    unique_columns = profile.columns.select_matching(
        lambda column: len(column.distinct_values) >= 0.9 * len(column.non_empty_cells)
    )
    ticket = replace(profile, columns=unique_columns.reject_concepts("loaded", "emptied")).find_label_column(
        "ticket", "document"
    )
    labels = {
        "ticket": ticket,
        "batch_id": profile.find_label_column("batch"),
        "truck_id": profile.find_label_column("truck"),
    }
    scale = profile.find_label_column("scale")
    if scale and scale is not ticket and len(scale.distinct_values) < 10:
        labels["scale_id"] = scale
    add_label_columns(draft, **{name: labels[name] for name in labels if name in EXPORT_DATASETS[dataset].columns})
    if dataset == "raw_material":
        _add_material_column(draft, profile, context)
    moisture = (
        profile.amount_columns.select_concepts("moisture")
        .select_matching(lambda column: column.has_dimension("share") or not column.unit)
        .first
    )
    if dataset == "charcoal" and moisture:
        basis = moisture_drafter.infer_moisture_basis(moisture)
        if basis == "wet":
            concepts = (*moisture_drafter.MOISTURE_CONCEPTS, "charcoal")
            add_percentage_column(draft, "moisture_wet_basis_pct", ColumnList([moisture]), concepts)
        elif basis is None:
            option = build_measured_keys(dataset, "moisture_wet_basis_pct", moisture, "%")
            draft.add_choice(f"If {quote_value(moisture.label)} is on a wet basis:", [option], is_required=False)
    return draft


def _find_product_column(
    profile: TableProfile, context: DraftContext
) -> tuple[ColumnProfile | None, dict[str, str | None]]:
    """Return the column that names the cargo, and each value's cargo. Supplier names may mention wood too."""
    classify = partial(_classify_project_cargo, context=context)
    labels = profile.get_columns("text").reject_concepts("party", "remark", "truck", "site", "destination")
    labels = labels.select_matching(lambda column: len(column.distinct_values) <= 60)
    labels = labels.select_matching(lambda column: column.has_concept("product", "wood") or column.is_mostly(classify))
    column = labels.narrow_to(lambda label: any(map(classify, label.sampled_cells))).prefer_concepts("product").first
    if column is None:
        return None, {}
    return column, {cell: classify(cell) for cell in column.distinct_values}


def _add_material_column(draft: MappingDraft, profile: TableProfile, context: DraftContext) -> None:
    product_column, cargoes = _find_product_column(profile, context)
    feedstock = [normalize_category("material", name) for name in context.feedstock] or ["eucalyptus"]
    if product_column is None:
        species = lexicon.find_single_species(
            " ".join([profile.path, *(column.text for column in profile.amount_columns)])
        )
        if species:
            draft.keys["constants.material"] = species
        else:
            question = "No column names the material, which raises a review finding. If all rows have one material:"
            draft.add_choice(question, [{"constants.material": name} for name in feedstock], is_required=False)
        return
    values, unknown_values = {}, []
    for cell, cargo in cargoes.items():
        if cargo != "raw_material" or normalize_category("material", cell) in feedstock:
            continue
        species = lexicon.find_single_species(cell)
        if species is None:
            unknown_values.append(cell)
        elif species != normalize_category("material", cell):
            values[cell] = species
    if not unknown_values:
        draft.keys["columns.material"] = build_column_source(product_column, values=values)
        return
    options: list[MappingKeys] = [
        {"columns.material": build_column_source(product_column, values=values | dict.fromkeys(unknown_values, name))}
        for name in feedstock
    ]
    inferred_headers = get_column_stems("raw_material", EXPORT_DATASETS["raw_material"].columns["material"])
    question = f"Which material is {quote_value(unknown_values[0])}?"
    draft.add_choice(question, options, is_required=product_column.header.key in inferred_headers)


def _infer_cargo_from_context(profile: TableProfile, context: DraftContext, masses: ColumnList) -> str | None:
    """Infer the cargo from the mass header, else the sheet or file name. A title may be a company name."""
    for text in (" ".join(column.text for column in masses), *reversed(profile.path.split("/"))):
        if {"wood", "charcoal"} <= lexicon.find_concepts(text) and "charbondebois" not in normalize_name(text):
            return None
        cargo = _classify_project_cargo(text, context)
        if cargo:
            return cargo
    return None


def _draft_each_cargo(
    profile: TableProfile, time_source: TimeSource, context: DraftContext, masses: ColumnList
) -> list[MappingDraft]:
    def build_draft(cargo: str) -> MappingDraft:
        return _build_weighing_draft(cargo, profile, time_source, context, masses)

    product_column, cargoes = _find_product_column(profile, context)
    drafts = [
        build_draft(cargo)
        for cargo in CARGOES
        if cargo in cargoes.values() and context.requested_dataset in (None, cargo)
    ]
    if product_column and drafts:
        drop_key = f"drop.{product_column.column_ref}"
        unknown_values = [cell for cell, cargo in cargoes.items() if not cargo]
        for draft in drafts:
            other_values = [cell for cell, cargo in cargoes.items() if cargo and cargo != draft.dataset]
            if other_values:
                draft.keys[drop_key] = other_values
            if unknown_values:
                question = f"{quote_value(unknown_values[0])} is not known as {draft.dataset}. Exclude such rows?"
                draft.add_choice(question, [{drop_key: [*other_values, *unknown_values]}])
        return drafts
    cargo = context.requested_dataset or _infer_cargo_from_context(profile, context, masses)
    if cargo:
        return [build_draft(cargo)]
    pairs = zip(*(build_draft(cargo).iter_resolutions() for cargo in CARGOES), strict=False)
    undecided = MappingDraft({})
    question = "Is this wood or charcoal? (`kilnledger map --dataset` drafts just one.)"
    undecided.add_choice(question, [keys for pair in pairs for keys in pair])
    return [undecided]


def _build_trip_draft(
    profile: TableProfile, time_source: TimeSource, context: DraftContext, masses: ColumnList, distances: ColumnList
) -> MappingDraft:
    draft = _build_weighing_draft("trucks", profile, time_source, context, masses)
    add_amount_column(draft, "distance_km", distances, ("distance", "record"), ["km", "mi"])
    product_column, cargoes = _find_product_column(profile, context)
    constant_cargo = _infer_cargo_from_context(profile, context, masses)
    if product_column and any(cargoes.values()):
        values = {
            cell: cargo for cell, cargo in cargoes.items() if cargo and cargo != normalize_category("cargo", cell)
        }
        draft.keys["columns.cargo"] = build_column_source(product_column, values=values)
    elif constant_cargo:
        draft.keys["constants.cargo"] = constant_cargo
    else:
        draft.add_choice("What did these trucks carry?", [{"constants.cargo": cargo} for cargo in CARGOES])
    return draft
