"""Selection of the computed results to allocate credits for: those in the state, updated by a run's outcomes."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from kilnledger.pipelines.orchestration.project_task import ComputedProject
from kilnledger.pipelines.storage.period_results import StoredFinding
from kilnledger.pipelines.storage.published_state import State


@dataclass(frozen=True)
class YearSource:
    """The input fingerprint and the object name of one computed year."""

    fingerprint: str
    result_name: str
    is_published: bool


@dataclass
class MergedOutcomes:
    """The computed years, problems and year-to-date objects, each by project."""

    years: dict[str, dict[str, YearSource]]
    problems: dict[str, list[StoredFinding]]
    year_to_date_names: dict[str, str]

    @classmethod
    def from_state(cls, state: State) -> MergedOutcomes:
        """Extract the computed results that `state` refers to."""
        years = {
            project_id: {
                year: YearSource(head["fingerprint"], head["computed"], year in published)
                for year, head in state.get_all_heads(project_id).items()
            }
            for project_id, published in state.heads.items()
        }
        year_to_date_names = {
            project_id: year_to_date["source"] for project_id, year_to_date in state.years_so_far.items()
        }
        return cls(years, dict(state.problems), year_to_date_names)


def merge_outcomes(
    state: State,
    outcomes: Sequence[ComputedProject],
    removed: Collection[str],
    get_current_fingerprint: Callable[[str], str],
) -> MergedOutcomes:
    """Apply `outcomes` to the results in `state`, and drop the `removed` projects."""
    merged = MergedOutcomes.from_state(state)
    for outcome in outcomes:
        if outcome.fault:
            continue
        project_id = outcome.project_id
        previous_years = merged.years.get(outcome.project_id, {})
        if _is_superseded(outcome, previous_years, get_current_fingerprint):
            merged.years[project_id] = _mark_published(previous_years, outcome.years)
        else:
            merged.years[project_id] = _merge_project_years(outcome, previous_years)
            merged.problems[project_id] = outcome.problems
            merged.year_to_date_names[project_id] = outcome.year_so_far or ""
    published_projects = {
        merged_project_id
        for merged_project_id, years in merged.years.items()
        if any(year.is_published for year in years.values())
    }
    return MergedOutcomes(
        {
            merged_project_id: merged.years[merged_project_id]
            for merged_project_id in sorted(published_projects)
            if merged_project_id not in removed
        },
        {
            merged_project_id: problems
            for merged_project_id, problems in sorted(merged.problems.items())
            if problems and merged_project_id not in removed
        },
        {
            merged_project_id: name
            for merged_project_id, name in sorted(merged.year_to_date_names.items())
            if name and merged_project_id not in removed
        },
    )


def _is_superseded(
    outcome: ComputedProject, previous_years: dict[str, YearSource], get_current_fingerprint: Callable[[str], str]
) -> bool:
    """Return whether a concurrent run has already published newer files, which `outcome` must not overwrite."""
    fingerprints = {year.fingerprint for year in previous_years.values()}
    if not fingerprints or outcome.fingerprint in fingerprints:
        return False
    return fingerprints == {get_current_fingerprint(outcome.project_id)}


def _mark_published(previous_years: dict[str, YearSource], requested_years: Collection[str]) -> dict[str, YearSource]:
    return {
        year: YearSource(source.fingerprint, source.result_name, source.is_published or year in requested_years)
        for year, source in previous_years.items()
    }


def _merge_project_years(outcome: ComputedProject, previous_years: dict[str, YearSource]) -> dict[str, YearSource]:
    """Return the project's years after `outcome`. All come from the same files, so they equal a fresh run's."""
    stays_published = {
        year
        for year, source in previous_years.items()
        if source.is_published and (outcome.keep is None or int(year) in outcome.keep)
    }
    years = {
        year: previous_years[year]
        for year in stays_published
        if previous_years[year].fingerprint == outcome.fingerprint
    }
    for year, result_name in outcome.other_years.items():
        years[year] = YearSource(outcome.fingerprint, result_name, year in stays_published)
    for year, result_name in outcome.years.items():
        years[year] = YearSource(outcome.fingerprint, result_name, is_published=True)
    return dict(sorted(years.items()))
