"""Resolution of a year or date to monitoring periods, and their results from the current files."""

from collections.abc import Sequence

from kilnledger.pipelines.config.calendars import DateRange
from kilnledger.pipelines.config.project_loader import Project
from kilnledger.pipelines.errors import KilnledgerError, UsageError
from kilnledger.pipelines.issuance.transactions import LedgerTransaction
from kilnledger.pipelines.ledger import plant_matching
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.ledger.plant_matching import IssuedWeighings
from kilnledger.pipelines.orchestration import project_task
from kilnledger.pipelines.storage.entry_schema import get_covered_range
from kilnledger.pipelines.storage.ledger_replica import LedgerReplica
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.storage.result_summaries import ResultSummary
from kilnledger.pipelines.text import YearOrPeriodEnd, format_truncated_list


def resolve_periods(project: Project, period_key: YearOrPeriodEnd) -> list[DateRange]:
    """Return the periods that `period_key` identifies. Raise if a year would split a period, or they have not ended."""
    if isinstance(period_key, int):
        periods = _find_year_periods(project, period_key)
    else:
        periods = _find_periods_ending_on(project, period_key)
    if periods[-1].end >= project.calendar.get_today():
        raise KilnledgerError(f"{project.id} {period_key} runs until {periods[-1].end}. Try again once it has ended.")
    return periods


def get_period_key(project: Project, period: DateRange) -> str:
    """Return the key of `period` in the ledger and the reports: its year, or its last day."""
    if project.calendar.period_ends is None:
        return str(project.calendar.get_project_year(period.start))
    return str(period.end)


def get_period_summary(state: State, project: Project, key: str) -> ResultSummary | None:
    """Return the current summary of the year or period `key`, or None if it has not been computed."""
    if not key.isdecimal():
        return state.periods.get(project.id, {}).get(key)
    head = state.heads.get(project.id, {}).get(key)
    return head["summary"] if head else None


def open_issued_weighings(transaction: LedgerTransaction) -> IssuedWeighings:
    """Return a lookup of issued weighings over both replicas of the ledger."""
    return IssuedWeighings(
        transaction.store,
        [LedgerReplica(transaction.portfolio.output_directory), LedgerReplica(transaction.portfolio.root)],
    )


def update_project(
    transaction: LedgerTransaction, project: Project, periods: Sequence[DateRange], *, include_empty_years: bool
) -> Ledger:
    """Publish `periods` from the current files, with every year that may carry a deficit or a debt.

    Return the ledger.
    """
    portfolio, calendar, state = transaction.portfolio, project.calendar, transaction.state
    default_outcome = project_task.run_project_task(portfolio, project.id, None)
    years = {int(year) for year in default_outcome.years if int(year) <= calendar.get_project_year(periods[-1].end)}
    names = {project.id, *(project.base_settings.renamed_from or ())}
    years.update(int(year) for name in names for year in state.heads.get(name, ()))
    claims = Ledger.from_state(state).claims.values()
    issued_ranges = [get_covered_range(claim.entry) for claim in claims if claim.entry["project_id"] in names]
    for date_range in [*issued_ranges, *periods] if include_empty_years else issued_ranges:
        years.update(calendar.get_years_between(date_range.start, date_range.end))
    ledger = Ledger.from_state(
        transaction.commit_outcomes([project_task.run_project_task(portfolio, project.id, years)])
    )
    if any(ledger.get_owner(entry) != project.id for entry in ledger.get_project_entries(project.id)):
        # The project covers days of a removed directory. If that plant was split, a project that never ran covers the
        # rest.
        never_run = [other for other in portfolio.list_project_ids() if other not in transaction.state.heads]
        transaction.commit_outcomes([project_task.try_run_project_task(portfolio, other, None) for other in never_run])
    return _match_revision_weighings(transaction, project.id, periods)


def _match_revision_weighings(transaction: LedgerTransaction, project_id: str, periods: Sequence[DateRange]) -> Ledger:
    """Match the weighings of `periods` too, since a publish matches only the days that a project has not issued."""
    state = transaction.state
    ledger, weighings = Ledger.from_state(state), open_issued_weighings(transaction)
    return ledger.with_matched_entries(
        project_id,
        plant_matching.find_matching_entries(transaction.store, state, ledger, weighings, project_id, periods),
    )


def _find_periods_ending_on(project: Project, last_day: YearOrPeriodEnd) -> list[DateRange]:
    periods = project.calendar.periods
    matching_periods = [period for period in periods if period.end == last_day]
    if matching_periods:
        return matching_periods
    period_ends = format_truncated_list((period.end for period in periods), max_items=12)
    raise UsageError(f"No monitoring period of {project.id} ends on {last_day}. They end on {period_ends}.")


def _find_year_periods(project: Project, year: int) -> list[DateRange]:
    calendar = project.calendar
    if year not in calendar.years:
        raise UsageError(f"{year} is not in the crediting period of {project.id}.")
    overlapping_periods = [
        period for period in calendar.periods if period.overlaps_range(calendar.get_year_range(year))
    ]
    if not all(map(calendar.get_year_range(year).contains_range, overlapping_periods)):
        period_lines = "".join(f"\n  {period.end}, for {period}" for period in overlapping_periods)
        raise UsageError(
            f"{project.id} {year} would split a monitoring period. Name each by its last day:{period_lines}"
        )
    return overlapping_periods
