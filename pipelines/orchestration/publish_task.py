"""The task that follows the project tasks: allocate credits across all years, commit the state, refresh the outputs."""

import dataclasses
import operator
from collections.abc import Collection, Sequence

from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.errors import TransientError, translate_system_errors
from kilnledger.pipelines.ledger import entry_status
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.orchestration import ledger_integrity, missing_projects, outcome_merge, project_task
from kilnledger.pipelines.orchestration.ledger_integrity import LedgerAudit
from kilnledger.pipelines.orchestration.outcome_merge import MergedOutcomes
from kilnledger.pipelines.orchestration.project_task import ComputedProject
from kilnledger.pipelines.progress import log_duration
from kilnledger.pipelines.publish import report_sync
from kilnledger.pipelines.storage import code_fingerprints, pack_directory
from kilnledger.pipelines.storage.entry_schema import LedgerEntry
from kilnledger.pipelines.storage.format_version import FORMAT
from kilnledger.pipelines.storage.ledger_replica import LedgerReplica
from kilnledger.pipelines.storage.object_store import ObjectStore, encode_json, hold_file_lock, write_file_atomically
from kilnledger.pipelines.storage.period_results import PeriodResult
from kilnledger.pipelines.storage.published_state import PublishedHead, State
from kilnledger.pipelines.storage.result_summaries import summarize_result
from kilnledger.pipelines.storage.run_history import YearChange, build_year_change
from kilnledger.pipelines.storage.year_to_date_schema import YearToDate
from kilnledger.pipelines.warehouse import atomic_update
from kilnledger.validation.builtin_suites import SuiteCaller


def publish_outcomes(
    portfolio: Portfolio,
    outcomes: Sequence[ComputedProject],
    cause: str,
    *,
    sweep: bool = False,
    rebuild: bool = False,
    withdraw_missing: bool = False,
    call_suites: SuiteCaller = operator.call,
) -> State:
    """Commit `outcomes`, replicate the ledger and refresh the outputs, under the store's lock.

    `sweep` removes projects whose directories no longer exist; removing more than half requires `withdraw_missing`.
    """
    store = ObjectStore(portfolio.output_directory).ensure_initialized()
    with store.acquire_lock():
        finish_pending_commit(portfolio)
        state = State.load(store)
        if sweep:
            removed = missing_projects.select_projects_to_remove(
                portfolio, store, state, allow_majority=withdraw_missing
            )
        else:
            removed = []
        audit = ledger_integrity.audit_ledger(portfolio, state, verify_digests=False)
        state = commit_results(portfolio, state, audit, outcomes, cause, removed, call_suites)
        replicate_ledger(portfolio, state)
        refresh_outputs(store, state, rebuild=rebuild)
    return state


def commit_results(
    portfolio: Portfolio,
    previous_state: State,
    audit: LedgerAudit,
    outcomes: Sequence[ComputedProject],
    cause: str,
    removed: Collection[str] = (),
    call_suites: SuiteCaller | None = operator.call,
) -> State:
    """Return the state with `outcomes`, the current project directories and the audited ledger, saved if it changed.

    The caller must hold the store's lock. `call_suites` is None for a preview, which publishes nothing to validate.
    """
    store = ObjectStore(portfolio.output_directory)
    state = dataclasses.replace(
        previous_state,
        entries=audit.entries,
        ledger_check=audit.to_ledger_check(),
        former_names=missing_projects.collect_former_names(portfolio, previous_state),
    )
    removed = {*removed, *_list_superseded_names(state, outcomes)}
    merged = outcome_merge.merge_outcomes(
        state, outcomes, removed, lambda project_id: project_task.scan_project_inputs(portfolio, store, project_id)[1]
    )
    is_up_to_date = (
        merged == MergedOutcomes.from_state(state)
        and _list_ledger_conditions(state) == state.ledger_conditions
        and (not outcomes or state.calculation == code_fingerprints.get_publish_fingerprint())
        and _are_results_intact(store, state)
    )
    if is_up_to_date and state == previous_state:
        return state
    atomic_update.require_supported_warehouse(store)
    changes: list[YearChange] = []
    if not is_up_to_date:
        state.supported = Ledger.from_state(state).compute_supported_credits()
        state, changes = _reallocate_credits(store, state, merged, call_suites)
    return _match_plants(portfolio, state).save(store, cause, changes)


def finish_pending_commit(portfolio: Portfolio) -> None:
    """Copy to the output the entries that an interrupted command committed to the portfolio. Needs the store's lock."""
    pending_hashes = pack_directory.list_pending_hashes(ObjectStore(portfolio.output_directory))
    if pending_hashes:
        committed = LedgerReplica(portfolio.root).read_entries().entries
        LedgerReplica(portfolio.output_directory).append_entries(
            [entry for entry in committed if entry["hash"] in pending_hashes]
        )


def append_to_portfolio(portfolio: Portfolio, ledger_entries: Sequence[LedgerEntry]) -> None:
    """Append those of `ledger_entries` that the portfolio's replica lacks, in one atomic write."""
    portfolio_replica = LedgerReplica(portfolio.root)
    if not portfolio_replica.has_entries(ledger_entries):
        with hold_file_lock(portfolio_replica.lock_path):
            portfolio_replica.append_entries(ledger_entries)


def replicate_ledger(portfolio: Portfolio, state: State) -> str | None:
    """Append missing entries to the portfolio's replica of the ledger. Return a warning if it cannot be written."""
    output_replica = LedgerReplica(portfolio.output_directory)
    portfolio_replica = LedgerReplica(portfolio.root)
    if not state.entries:
        return None
    try:
        with translate_system_errors():
            append_to_portfolio(portfolio, state.entries)
            portfolio_replica.write_hash_markers(state.entries)
            for entry in entry_status.list_active_entries(state.entries):
                if portfolio_replica.has_weighings(entry):
                    continue
                weighings = output_replica.read_entry_weighings(entry)
                if weighings is not None:
                    portfolio_replica.write_weighings(entry, weighings)
    except TransientError as error:
        return (
            f"The portfolio's copy of the ledger, {portfolio_replica.root}, could not be written: "
            f"{error.__cause__ or error}. "
            f"Only {portfolio.output_directory} knows of the latest entries, so back it up, "
            "and issue from no other output directory. The next run tries again."
        )
    return None


def refresh_outputs(store: ObjectStore, state: State, *, rebuild: bool = False) -> None:
    """Update the packs and the warehouse to `state`, and delete outdated reports. The caller must hold the lock."""
    try:
        with translate_system_errors():
            pack_directory.promote_pending_packs(store, state.entries)
            atomic_update.update_warehouse(store, state, rebuild=rebuild)
            report_sync.remove_stale_reports(store, state)
    except TransientError as error:
        remedy = "The results and the ledger are saved, and `kilnledger publish` finishes the work."
        raise TransientError(f"{error} {remedy}") from error


def _list_superseded_names(state: State, outcomes: Sequence[ComputedProject]) -> list[str]:
    """Return the former names of the projects being published, whose years would otherwise appear twice."""
    current_names = Ledger.from_state(state).name_resolution.owners
    published = {outcome.project_id for outcome in outcomes if outcome.years}
    return [name for name, current_name in current_names.items() if name != current_name and current_name in published]


def _list_ledger_conditions(state: State) -> list[str]:
    """Return the ledger conditions that produce findings. If they change, credits must be allocated again."""
    ledger = Ledger.from_state(state)
    rename_refusals = [
        f"{project_id}: {reason}"
        for project_id, reason in ledger.name_resolution.refusals.items()
        if project_id in state.heads
    ]
    return rename_refusals + [
        entry["hash"] for project_id in state.heads for entry in ledger.compute_balance(project_id).uncomputable_entries
    ]


def _are_results_intact(store: ObjectStore, state: State) -> bool:
    years = (
        (project_id, head["summary"]) for project_id in state.heads for head in state.get_all_heads(project_id).values()
    )
    periods = ((project_id, summary) for project_id, by_end in state.periods.items() for summary in by_end.values())
    is_intact = all(store.is_intact(project_id, summary["record"]) for project_id, summary in (*years, *periods))
    return bool(state.run) and is_intact and (store.root / "validation.json").exists()


def _match_plants(portfolio: Portfolio, state: State) -> State:
    """Match ledger entries to projects by plant, and compute the credits that the files support for each."""
    state = dataclasses.replace(state, matched_entries={})
    if state.entries:
        from kilnledger.pipelines.ledger import plant_matching

        store = ObjectStore(portfolio.output_directory)
        output_replica = LedgerReplica(portfolio.output_directory)
        issued_weighings = plant_matching.IssuedWeighings(store, [output_replica, LedgerReplica(portfolio.root)])
        issued_weighings.write_missing_weighings(output_replica, state)
        state.matched_entries = plant_matching.match_entries_by_project(store, state, issued_weighings)
    state.supported = Ledger.from_state(state).compute_supported_credits()
    state.ledger_conditions = _list_ledger_conditions(state)
    return state


@log_duration("Allocating credits")
def _reallocate_credits(
    store: ObjectStore, previous_state: State, merged: MergedOutcomes, call_suites: SuiteCaller | None
) -> tuple[State, list[YearChange]]:
    from kilnledger.pipelines.credits import credit_allocation, known_deficits
    from kilnledger.validation.suite_summary import build_validation_report

    state = dataclasses.replace(
        previous_state,
        calculation=code_fingerprints.get_publish_fingerprint(),
        heads={},
        unpublished={},
        periods={},
        problems=merged.problems,
        known_deficits=known_deficits.collect_known_deficits(store, previous_state),
        years_so_far=_load_years_to_date(store, previous_state, merged),
    )
    result_names = {
        project_id: [source.result_name for source in years.values()] for project_id, years in merged.years.items()
    }
    never_run = {
        (source_project_id, int(year_key))
        for source_project_id, years in merged.years.items()
        for year_key in years
        if not years[year_key].is_published
    }
    changes, validations = _list_removed_years(previous_state, merged), []
    context = credit_allocation.AllocationContext(Ledger.from_state(state), never_run, state.known_deficits)
    for allocation in credit_allocation.allocate_stored_credits(result_names, store, context):
        for year in allocation.years:
            state.known_deficits.setdefault(year["project_id"], {}).update(known_deficits.extract_deficits(year))
            changes += _add_year_to_state(store, state, year, merged, previous_state)
        for period in allocation.periods:
            project_id = period["project_id"]
            summary = summarize_result(period, store.put_json(project_id, period))
            if not any((project_id, subperiod["year"]) in never_run for subperiod in summary["parts"]):
                state.periods[project_id][str(period["period_end"])] = summary
        if call_suites:
            validations.append(allocation.validation.run_suites(call_suites))
    if call_suites:
        report = build_validation_report(validations, call_suites)
        write_file_atomically(store.root / "validation.json", encode_json({"format": FORMAT, **report}))
    return state, changes


def _load_years_to_date(store: ObjectStore, previous_state: State, merged: MergedOutcomes) -> dict[str, YearToDate]:
    """Return each project's year to date, reading only the objects that `previous_state` does not already hold."""
    years_to_date = {}
    for project_id, object_name in merged.year_to_date_names.items():
        previous = previous_state.years_so_far.get(project_id)
        if previous and previous["source"] == object_name:
            years_to_date[project_id] = previous
        else:
            years_to_date[project_id] = store.get_json(project_id, object_name) | {"source": object_name}
    return years_to_date


def _add_year_to_state(
    store: ObjectStore, state: State, period_result: PeriodResult, merged: MergedOutcomes, previous_state: State
) -> list[YearChange]:
    """Add an allocated year to `state`. Return its change for the run log, if it is published and has changed."""
    project_id, year = period_result["project_id"], str(period_result["year"])
    source = merged.years[project_id][year]
    summary = summarize_result(period_result, store.put_json(project_id, period_result))
    heads = state.heads if source.is_published else state.unpublished
    heads.setdefault(project_id, {})[year] = PublishedHead(
        fingerprint=source.fingerprint, computed=source.result_name, summary=summary
    )
    if "period_ends" in period_result["about"]:
        state.periods.setdefault(project_id, {})
    previous_head = previous_state.heads.get(project_id, {}).get(year)
    if not source.is_published or (previous_head and previous_head["summary"]["record"] == summary["record"]):
        return []
    return [build_year_change(period_result)]


def _list_removed_years(previous_state: State, merged: MergedOutcomes) -> list[YearChange]:
    return [
        YearChange(project_id=project_id, year=int(year), status="removed", result={}, files={})
        for project_id, years in previous_state.heads.items()
        for year in sorted(years.keys() - merged.years.get(project_id, {}).keys())
    ]
