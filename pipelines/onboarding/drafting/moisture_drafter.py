"""Draft mappings for laboratory moisture samples."""

from kilnledger.pipelines.ingest.columns import lexicon
from kilnledger.pipelines.onboarding.drafting.column_profiles import ColumnList, ColumnProfile
from kilnledger.pipelines.onboarding.drafting.column_selection import (
    add_amount_column,
    add_label_columns,
    add_percentage_column,
    build_column_source,
    build_measured_keys,
    find_candidate_columns,
    list_possible_units,
)
from kilnledger.pipelines.onboarding.drafting.mapping_draft import DraftContext, MappingDraft, MappingKeys
from kilnledger.pipelines.onboarding.drafting.table_profiles import TableProfile
from kilnledger.pipelines.onboarding.drafting.time_sources import TimeSource
from kilnledger.pipelines.text import quote_value

MOISTURE_CONCEPTS = ("moisture", "wet_basis", "dry_basis", "wet", "dry", "basis", "wood", "sample")
MAX_SAMPLE_MASS_G = 50_000


def infer_moisture_basis(column: ColumnProfile) -> str | None:
    """Return `wet` or `dry` if the header of `column` names exactly one basis."""
    bases = [basis for basis in ("wet", "dry") if column.has_concept(f"{basis}_basis")]
    # `Moisture (%, wet)`. Outside brackets, a "wet moisture" may be the one before a dryer.
    bases = bases or [basis for basis in ("wet", "dry") if basis in lexicon.tokenize(column.header.unit_suffix)]
    return bases[0] if len(bases) == 1 else None


def find_moisture_columns(profile: TableProfile) -> ColumnList:
    """Return the columns that may hold a moisture percentage."""
    columns = find_candidate_columns(profile, "moisture", "moisture_dry_basis_pct", "moisture")
    if profile.has_context_concept("moisture"):
        return columns.prefer_concepts("moisture")
    return columns.select_concepts("moisture") or columns.select_matching(infer_moisture_basis)


def _find_sample_mass_columns(profile: TableProfile, state: str) -> ColumnList:
    """Return the sample mass columns for `state`, wet or dry. Masses in tonnes are deliveries."""
    is_sampled = profile.has_context_concept("moisture") or profile.has_header_concept(
        "moisture", "container", "sample"
    )

    def is_sample_mass(column: ColumnProfile) -> bool:
        if column.unit:
            return column.has_dimension("mass") and column.median_value * column.unit.scale < MAX_SAMPLE_MASS_G
        return (is_sampled or column.has_concept("mass")) and column.median_value < MAX_SAMPLE_MASS_G

    return (
        profile.amount_columns.select_concepts(state)
        .reject_concepts("moisture", "temperature")
        .select_matching(is_sample_mass)
    )


def is_laboratory_sheet(profile: TableProfile) -> bool:
    """Return whether the table lists samples. It may have delivery masses too, but only for sampled loads."""
    has_sample_moisture = (
        bool(find_moisture_columns(profile))
        and profile.has_header_concept("sample")
        and not profile.has_header_concept("gross", "tare")
    )
    return has_sample_moisture or all(_find_sample_mass_columns(profile, state) for state in ("wet", "dry"))


def draft_moisture(profile: TableProfile, time_source: TimeSource, context: DraftContext) -> list[MappingDraft]:
    """Return a draft that uses the sample masses if they are net, or else the percentage."""
    percentages = find_moisture_columns(profile).narrow_to(infer_moisture_basis).prefer_concepts("average")
    wet = _find_sample_mass_columns(profile, "wet").avoid_concepts("container")
    dry = _find_sample_mass_columns(profile, "dry").avoid_concepts("container")
    containers = profile.get_columns("number").select_concepts("container").reject_columns([*wet, *dry])
    containers = containers.select_matching(lambda column: column.unit or "no" not in lexicon.tokenize(column.text))
    are_net = not containers or all(column.has_concept("net") for column in (*wet, *dry))
    names_charcoal = profile.has_context_concept("charcoal") and not profile.has_context_concept("wood")
    draft = time_source.start_draft(
        context.requested_dataset or ("charcoal_moisture" if names_charcoal else "moisture")
    )
    add_label_columns(draft, batch_id=profile.find_label_column("batch"))
    if wet and dry and (are_net or not percentages):
        _add_sample_masses(draft, {"wet": wet, "dry": dry}, None if are_net else containers[0])
    elif percentages:
        _add_moisture_percentage(draft, percentages)
        if wet and dry:
            draft.keys |= {f"unused.{ref}": "The percentage is used instead" for ref in (*wet.refs, *dry.refs)}
    else:
        return []
    names_samples = profile.has_context_concept("wood", "moisture") or profile.has_header_concept(
        "wood", "sample", "batch", "product"
    )
    if context.requested_dataset or (
        not names_charcoal and (names_samples or wet or infer_moisture_basis(percentages[0]))
    ):
        return [draft]
    question = f"Are these samples for {draft.dataset}? If not, give `map` --dataset moisture or charcoal_moisture."
    return [draft.defer_to_choice(question)]


def _add_sample_masses(draft: MappingDraft, masses: dict[str, ColumnList], container: ColumnProfile | None) -> None:
    # Only their ratio counts, so a unit that neither gives does not matter.
    shared_units = list_possible_units(masses["wet"][0], list_possible_units(masses["dry"][0], ["g"]))
    if container is None:
        for state, columns in masses.items():
            add_amount_column(draft, f"{state}_mass_g", columns, (state, "mass", "net", "sample", "wood"), shared_units)
        return
    options: list[MappingKeys] = []
    for subtract in (container.column_ref, None):
        options.append(
            {
                f"columns.{state}_mass_g": build_column_source(
                    columns[0], unit=list_possible_units(columns[0], shared_units)[0], subtract=subtract
                )
                for state, columns in masses.items()
            }
        )
    options[1][f"unused.{container.column_ref}"] = "The masses are without the container"
    draft.add_choice(f"Do the masses include the container, {quote_value(container.label)}?", options)


def _add_moisture_percentage(draft: MappingDraft, columns: ColumnList) -> None:
    basis = infer_moisture_basis(columns[0])
    if basis:
        same_basis = columns.select_matching(lambda column: infer_moisture_basis(column) == basis)
        add_percentage_column(draft, f"moisture_{basis}_basis_pct", same_basis, MOISTURE_CONCEPTS)
        return
    options = []
    for column in columns:
        unit = "%" if column.unit or column.p90_value > 1 else "fraction"
        options += [
            build_measured_keys("moisture", f"moisture_{basis}_basis_pct", column, unit) for basis in ("dry", "wet")
        ]
    question = f"Is {quote_value(columns[0].label)} water over dry mass, or over wet mass? Ask the laboratory."
    draft.add_choice(question, options)
