"""Draft mappings for downtime and methane samples."""

from kilnledger.pipelines.onboarding.drafting import time_sources
from kilnledger.pipelines.onboarding.drafting.column_selection import (
    add_label_columns,
    add_percentage_column,
    find_candidate_columns,
)
from kilnledger.pipelines.onboarding.drafting.mapping_draft import DraftContext, MappingDraft
from kilnledger.pipelines.onboarding.drafting.table_profiles import TableProfile
from kilnledger.pipelines.onboarding.drafting.time_sources import TimeSource


def draft_downtime(profile: TableProfile, time_source: TimeSource, context: DraftContext) -> list[MappingDraft]:
    """Draft a downtime mapping. Downtime excuses data gaps, so the file must also state that the plant was stopped."""
    date_columns = profile.get_columns("date", "instant")
    clock_columns = profile.get_columns("clock")
    if len(date_columns) >= 2:
        sources = [time_sources.build_time_source(profile, column) for column in date_columns[-2:]]
        start_source, end_source = sorted(sources, key=lambda source: source.timestamps[:1])
        draft = start_source.start_draft("downtime", "start", with_time=True)
        draft.keys["columns.end"] = end_source.timestamp_source
    elif date_columns and len(clock_columns) >= 2:
        draft = time_source.start_draft("downtime", "start", with_time=True)
        draft.keys["columns.end"] = {"from": [date_columns[0].column_ref, clock_columns[1].column_ref]}
    else:
        return []
    reason = profile.find_label_column("reason", "description", "remark")
    add_label_columns(draft, reason=reason, flare_id=profile.find_label_column("flare"))
    is_named = context.requested_dataset or profile.has_context_concept("downtime")
    if len(date_columns) <= 2 and (is_named or profile.has_header_concept("downtime", "restart")):
        return [draft]
    if is_named or (reason and reason.has_concept("reason")):
        return [draft.defer_to_choice("Are these the intervals in which the whole plant was stopped?")]
    return []


def draft_methane_samples(profile: TableProfile, time_source: TimeSource, _context: DraftContext) -> list[MappingDraft]:
    """Return a draft if the table has a methane concentration column."""
    methane_columns = find_candidate_columns(profile, "methane_samples", "ch4_pct", "methane").select_concepts(
        "methane"
    )
    if not methane_columns:
        return []
    draft = time_source.start_draft("methane_samples", "timestamp", with_time=True)
    add_percentage_column(draft, "ch4_pct", methane_columns, ("methane", "gas", "volume"))
    add_label_columns(draft, flare_id=profile.find_label_column("flare"))
    return [draft]
