"""The `record` transaction, which enters a registry's response to an issuance, or history that predates kilnledger."""

from collections.abc import Sequence
from dataclasses import dataclass

from kilnledger.pipelines.config.calendars import DateRange
from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.config.project_loader import Project, load_project
from kilnledger.pipelines.credits.published_view import describe_registry_difference
from kilnledger.pipelines.errors import UsageError
from kilnledger.pipelines.issuance import period_resolution
from kilnledger.pipelines.issuance.transactions import LedgerTransaction, open_ledger_transaction
from kilnledger.pipelines.ledger import entry_builders
from kilnledger.pipelines.ledger.entry_builders import Attribution, EntrySubject
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.orchestration import project_task
from kilnledger.pipelines.storage import aggregation
from kilnledger.pipelines.storage.entry_schema import LedgerEntry, get_covered_range, sum_entry_quantity
from kilnledger.pipelines.storage.period_results import RESULT_FIGURES, create_empty_result
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.storage.result_summaries import ResultSummary, summarize_result
from kilnledger.pipelines.text import YearOrPeriodEnd, format_truncated_list


@dataclass(frozen=True)
class RecordResult:
    """The result of `record`."""

    first_day: str
    last_day: str
    quantity: int
    claimed: int | None
    """The quantity of the issuance that the registry responded to. None for earlier history."""
    comparison: str
    """A sentence that compares the registry's quantity with kilnledger's."""
    warnings: Sequence[str] = ()


def record_registry_quantity(
    portfolio: Portfolio,
    project_id: str,
    period_key: YearOrPeriodEnd,
    registry_quantity: int,
    serials: str | None,
    attribution: Attribution,
) -> RecordResult:
    """Append a registry record for `period_key`. A response to an issuance does not need the project's directory."""
    with open_ledger_transaction(portfolio, "record", "Nothing was recorded.", allow_conflicts=True) as transaction:
        ledger = Ledger.from_state(transaction.state)
        existing_entry = ledger.find_entry(project_id, period_key)
        if existing_entry is None or (
            str(period_key) != existing_entry["key"] and project_id in portfolio.list_project_ids()
        ):
            ledger, subject = _resolve_subject(transaction, project_id, period_key)
            existing_entry = _find_exact_entry(ledger, subject)
        if existing_entry:
            entry = entry_builders.build_response_entry(ledger, existing_entry, registry_quantity, serials, attribution)
        else:
            entry = entry_builders.build_history_entry(ledger, subject, registry_quantity, serials, attribution)
        transaction.add_entries([entry], "The record was entered.")
        transaction.refresh_outputs([project_id])
    if existing_entry and existing_entry["kind"] == "issuance":
        claimed = sum_entry_quantity(existing_entry)
        comparison = _compare_with_claim(claimed, registry_quantity)
        previous_quantity = ledger.claims[existing_entry["hash"]].grant.quantity
        if 0 < registry_quantity < previous_quantity:
            transaction.warnings.append(
                f"The ledger said that the registry had issued {previous_quantity:,} credits for these days. The "
                f"quantity is the total, not an increase. If {registry_quantity:,} is an increase, record "
                f"{previous_quantity + registry_quantity:,} instead."
            )
    else:
        claimed = None
        comparison = describe_registry_difference(Ledger.from_state(transaction.state), entry)
    return RecordResult(
        entry["first_day"], entry["last_day"], registry_quantity, claimed, comparison, transaction.warnings
    )


def _resolve_subject(
    transaction: LedgerTransaction, project_id: str, period_key: YearOrPeriodEnd
) -> tuple[Ledger, EntrySubject]:
    transaction.portfolio.list_project_ids([project_id])
    files, _ = project_task.scan_project_inputs(
        transaction.portfolio, transaction.store.ensure_initialized(), project_id
    )
    project = load_project(project_id, files)
    periods = period_resolution.resolve_periods(project, period_key)
    ledger = period_resolution.update_project(transaction, project, periods, include_empty_years=False)
    key = str(period_key)
    if len(periods) == 1:
        key = period_resolution.get_period_key(project, periods[0])
    summary = _build_history_summary(transaction.state, project, key, DateRange(periods[0].start, periods[-1].end))
    return ledger, EntrySubject(project_id, key, summary)


def _build_history_summary(state: State, project: Project, key: str, date_range: DateRange) -> ResultSummary:
    """Return a summary with dates and plant identifiers but no figures, since the files may no longer exist."""
    calendar, subperiods = project.calendar, []
    for year in sorted(calendar.get_years_between(date_range.start, date_range.end)):
        for subperiod_range in filter(date_range.contains_range, calendar.get_subperiods(year)):
            subperiod = create_empty_result(project.id, year, ())
            subperiod["period_start"], subperiod["period_end"] = str(subperiod_range.start), str(subperiod_range.end)
            subperiod["status"], subperiod["result"] = "ok", dict.fromkeys(RESULT_FIGURES)
            subperiods.append(subperiod)
    summary = summarize_result(aggregation.combine_subperiods(subperiods), "")
    summary["name"], summary["reference"] = project.base_settings.name, project.base_settings.registry.reference
    summary["renamed_from"] = list(project.base_settings.renamed_from or ())
    current_summary = period_resolution.get_period_summary(state, project, key)
    if current_summary:
        summary["estimate_tco2e"] = current_summary["estimate_tco2e"]
    return summary


def _find_exact_entry(ledger: Ledger, subject: EntrySubject) -> LedgerEntry | None:
    """Return the project's entry for exactly these days.

    Raise if there are several, as one quantity cannot cover them.
    """
    date_range = get_covered_range(subject.summary)
    project_entries = ledger.get_project_entries(subject.project_id)
    contained_entries = [entry for entry in project_entries if date_range.contains_range(get_covered_range(entry))]
    if len(contained_entries) > 1:
        last_days = format_truncated_list((entry["last_day"] for entry in contained_entries), max_items=12)
        raise UsageError(
            f"{subject.project_id} {subject.key} has {len(contained_entries)} entries in the ledger. Record each "
            f"period by its last day: {last_days}."
        )
    if contained_entries and get_covered_range(contained_entries[0]) == date_range:
        return contained_entries[0]
    return None


def _compare_with_claim(claimed: int, issued: int) -> str:
    if not issued:
        return f"The registry rejected the claim of {claimed:,} credits. To claim these days again, issue a revision."
    if issued < claimed:
        return f"The registry issued {issued:,} of the {claimed:,} credits claimed. The rest cannot be claimed again."
    if issued > claimed:
        return f"The registry issued {issued:,} credits, but only {claimed:,} were claimed. Check the quantity."
    return f"The registry issued the {claimed:,} credits claimed."
