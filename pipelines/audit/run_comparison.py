"""Attribution of the change between two runs of a year that is not issued.

The store keeps no earlier input files, and `prune` deletes earlier results, so this reads only the run logs and the
published result. It substitutes each changed input of the stored equations in turn, and evaluates ER again.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from kilnledger.pipelines.audit.equation_sandbox import evaluate_equation
from kilnledger.pipelines.audit.integrity import is_approximately_equal
from kilnledger.pipelines.config import file_inventory
from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.credits import published_view
from kilnledger.pipelines.credits.published_view import PublishedPeriod
from kilnledger.pipelines.errors import UsageError
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.orchestration import project_task
from kilnledger.pipelines.storage import aggregation
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.period_results import Figure, PeriodResult, complete_result_figures, list_subperiods
from kilnledger.pipelines.storage.published_state import RunLog, State, read_run_log
from kilnledger.pipelines.storage.result_summaries import find_changed_keys
from kilnledger.pipelines.storage.run_history import SubperiodSnapshot, YearChange
from kilnledger.pipelines.text import YearOrPeriodEnd

REDUCTION = "reduction_tco2e"
_TERMS = {
    "baseline_tco2e": ("baseline emissions", 1),
    "project_tco2e": ("project emissions", -1),
    "leakage_tco2e": ("leakage", -1),
}
"""The label of each term of ER, and its sign."""


@dataclass(frozen=True)
class RunSnapshot:
    """A year or monitoring period as one run published it."""

    run_id: int
    finished_at: str
    software: str
    status: str
    result: dict[str, float | None]
    files: dict[str, str]
    """The SHA-256 of each input file, by name."""
    subperiods: list[SubperiodSnapshot]
    """Empty if the run log is older than format 4."""


@dataclass(frozen=True)
class RunDiff:
    """The result of `diff` for days that are not issued."""

    previous: RunSnapshot | None
    """None if no earlier run published anything different."""
    latest: RunSnapshot
    now: PeriodResult
    """The published result, which `latest` summarizes."""
    causes: list[tuple[str, float | None]]
    """Each change with its effect on ER in tCO2e. They sum to the change in ER. Empty if either run has no ER."""
    changed_files: list[str]
    is_outdated: bool
    """Whether the project's files or kilnledger have changed since the last run."""

    @property
    def changed_figures(self) -> list[str]:
        """The names of the result figures that differ."""
        if not self.previous:
            return []
        return find_changed_keys(self.previous.result, self.latest.result)


def diff_since_previous_run(portfolio: Portfolio, project_id: str, period_key: YearOrPeriodEnd) -> RunDiff | None:
    """Compare `period_key` as published with the last run that differed. Return None if the ledger covers any day."""
    store = ObjectStore(portfolio.output_directory)
    state = State.load(store)
    portfolio.list_project_ids([project_id])
    if Ledger.from_state(state).find_entry(project_id, period_key):
        return None
    published = published_view.find_published_period(state, project_id, period_key)
    if not published:
        raise UsageError(
            f"{project_id} {period_key} has not been run into {store.output_directory}. Run `kilnledger run` first, "
            "and name a year, or a period by its last day."
        )
    if any(subperiod.covering_entry for subperiod in published.subperiods):
        return None
    snapshots = _iter_snapshots(store, state, published)
    latest = next(snapshots, None)
    if not latest:
        raise UsageError(f"The run logs hold no figures of {project_id} {period_key}. Run `kilnledger run` first.")
    previous = next((snapshot for snapshot in snapshots if _has_changed(snapshot, latest)), None)
    current_result = published_view.load_published_result(store, published)
    causes, changed_files = [], []
    if previous:
        causes = _attribute_changes(previous, latest, current_result)
        changed_files = list(_iter_changed_files(previous.files, latest.files))
    files = file_inventory.list_input_files(
        portfolio.get_project_directory(project_id), store.read_cache(project_id, "seen")
    )
    published_fingerprint = state.heads[project_id][str(published.year)]["fingerprint"]
    is_outdated = project_task.compute_input_fingerprint(files) != published_fingerprint
    return RunDiff(previous, latest, current_result, causes, changed_files, is_outdated)


def _iter_snapshots(store: ObjectStore, state: State, published: PublishedPeriod) -> Iterator[RunSnapshot]:
    """Yield `published` as of each run that changed one of its years, latest first."""
    years = {subperiod.summary["year"] for subperiod in published.subperiods}
    names = {published.project_id, *state.former_names.get(published.project_id, ())}
    last_run_id = state.run
    while True:
        found = _find_year_changes(store, names, years, last_run_id)
        if not found:
            return
        run_log, changes = found
        last_run_id = run_log["run_id"] - 1
        subperiods = [subperiod for change in changes for subperiod in change.get("parts", ())]
        status, result = changes[0]["status"], changes[0]["result"]
        if not published.is_year:
            expected_ranges = [(part.summary["first_day"], part.summary["last_day"]) for part in published.subperiods]
            subperiods = [part for part in subperiods if (part["first_day"], part["last_day"]) in expected_ranges]
            if len(subperiods) != len(expected_ranges):
                continue
            status = aggregation.combine_statuses(subperiod["status"] for subperiod in subperiods)
            result = aggregation.sum_result_figures(subperiods)
        yield RunSnapshot(
            run_id=run_log["run_id"],
            finished_at=run_log["finished_at"],
            software=run_log["software"],
            status=status,
            result=complete_result_figures(result),
            files={name: sha256 for change in changes for name, sha256 in change["files"].items()},
            subperiods=subperiods,
        )


def _find_year_changes(
    store: ObjectStore, project_ids: Collection[str], years: Collection[int], last_run_id: int
) -> tuple[RunLog, list[YearChange]] | None:
    """Return the last log up to `last_run_id` that changed any of `years`, and the last change of each year."""
    run_logs, changes_by_year = [], dict[int, YearChange]()
    for run_id in range(last_run_id, 0, -1):
        run_log = read_run_log(store, run_id)
        for change in run_log["changes"]:
            if change["project_id"] in project_ids and change["year"] in years and change["status"] != "removed":
                changes_by_year.setdefault(change["year"], change)
                run_logs.append(run_log)
        if len(changes_by_year) == len(years):
            return run_logs[0], [changes_by_year[year] for year in sorted(years)]
    return None


def _has_changed(previous: RunSnapshot, latest: RunSnapshot) -> bool:
    """Return whether the status, a figure or a file differs. A run also logs a year whose wording alone changed."""
    if (previous.status, previous.files) != (latest.status, latest.files):
        return True
    return bool(find_changed_keys(previous.result, latest.result))


def _iter_changed_files(previous: Mapping[str, str], latest: Mapping[str, str]) -> Iterator[str]:
    for name in sorted(find_changed_keys(previous, latest)):
        if name not in previous:
            yield f"{name} added"
        elif name not in latest:
            yield f"{name} removed"
        else:
            yield f"{name} changed"


def _attribute_changes(
    previous: RunSnapshot, latest: RunSnapshot, current_result: PeriodResult
) -> list[tuple[str, float | None]]:
    """Return the effect of each changed input on ER or, if the subperiods cannot be paired, that of each term."""
    if previous.result.get(REDUCTION) is None or latest.result.get(REDUCTION) is None:
        return []
    subperiods = list_subperiods(current_result)
    previous_ranges = [(subperiod["first_day"], subperiod["last_day"]) for subperiod in previous.subperiods]
    if previous_ranges != [(subperiod["period_start"], subperiod["period_end"]) for subperiod in subperiods]:
        return list(_iter_term_changes(previous.result, latest.result))
    effects: dict[str, float] = defaultdict(float)
    for snapshot, subperiod in zip(previous.subperiods, subperiods, strict=True):
        for figure, effect_tco2e in _iter_input_effects(snapshot["values"], subperiod["figures"]):
            cause = _describe_input(figure, snapshot["values"].get(figure["name"]))
            if len(subperiods) > 1 and figure["name"] not in snapshot["parameters"]:
                cause += f", in the part from {snapshot['first_day']}"
            effects[cause] += effect_tco2e
    return list(effects.items())


def _iter_term_changes(
    previous: Mapping[str, float | None], latest: Mapping[str, float | None]
) -> Iterator[tuple[str, float]]:
    changed_names = find_changed_keys(previous, latest)
    for name, (label, sign) in _TERMS.items():
        if name in changed_names:
            yield label, sign * ((latest[name] or 0) - (previous[name] or 0))


def _iter_input_effects(
    previous_values: Mapping[str, float], figures: Mapping[str, Figure]
) -> Iterator[tuple[Figure, float]]:
    """Yield each changed input of ER with its effect, substituted in the order of the equations."""
    if REDUCTION not in figures:
        # A subperiod that has not begun has no figures.
        return
    input_names: list[str] = []
    equation_names: list[str] = []

    def visit_figure(name: str) -> None:
        if name in input_names or name in equation_names:
            return
        figure = figures[name]
        if not _is_same_equation(figure, previous_values, figures):
            input_names.append(name)
            return
        for input_name in figure["inputs"]:
            visit_figure(input_name)
        equation_names.append(name)

    visit_figure(REDUCTION)
    values = {REDUCTION: 0.0, **previous_values}
    for name in input_names:
        if is_approximately_equal(values[name], figures[name]["value"]):
            continue
        reduction_before = values[REDUCTION]
        values[name] = figures[name]["value"]
        for equation_name in equation_names:
            value = _evaluate_figure(figures[equation_name], values)
            # A mix of the two runs' inputs can divide by zero. The effect then goes to a later input.
            if value is not None:
                values[equation_name] = value
        yield figures[name], values[REDUCTION] - reduction_before


def _is_same_equation(figure: Figure, previous_values: Mapping[str, float], figures: Mapping[str, Figure]) -> bool:
    """Return whether the equation of `figure` gives its value in both runs. If not, it is treated as an input."""
    names = {figure["name"], *figure["inputs"]}
    if not figure["equation"] or not names <= previous_values.keys() & figures.keys():
        return False
    current_values = {name: figures[name]["value"] for name in names}
    return all(
        is_approximately_equal(_evaluate_figure(figure, values), values[figure["name"]])
        for values in (previous_values, current_values)
    )


def _evaluate_figure(figure: Figure, values: Mapping[str, float]) -> float | None:
    return evaluate_equation(figure["equation"] or "", {name: values[name] for name in figure["inputs"]})


def _describe_input(figure: Figure, previous_value: float | None) -> str:
    previous_text = "none"
    if previous_value is not None:
        previous_text = f"{previous_value:,.8g}"
    return f"{figure['label']} ({figure['name']}): {previous_text} → {figure['value']:,.8g} {figure['unit']}".rstrip()
