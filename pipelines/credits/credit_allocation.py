"""Credit allocation across project-years: cross-year and cross-project checks, deficits, withholding and totals."""

import functools
import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from kilnledger.pipelines.config.calendars import DateRange, is_partitioned_by
from kilnledger.pipelines.credits import double_counting, withholding
from kilnledger.pipelines.credits.credit_calculation import ExternalWithholding, calculate_credits
from kilnledger.pipelines.credits.deficits import NO_DEFICIT, get_monitoring_period
from kilnledger.pipelines.credits.withholding import UnknownDeficit, is_creditable
from kilnledger.pipelines.emissions.step_outputs import Constant
from kilnledger.pipelines.errors import TransientError
from kilnledger.pipelines.ledger.balances import build_debt_unknown_finding
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.storage import aggregation, entry_schema, period_results
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.period_results import (
    CREDIT_COUNTS,
    RESULT_FIGURES,
    PeriodResult,
    StoredFinding,
    get_result_range,
    list_subperiods,
)
from kilnledger.pipelines.validate import check_evaluation, finding_resolution
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.schemas.results.public_result import HistoryEntry

ALLOCATION_BATCH_SIZE = 100

type SubperiodKey = tuple[str, DateRange]
"""A project id and a subperiod's days."""


@dataclass(frozen=True)
class AllocationResult:
    """The results of all years and monitoring periods after credit allocation, with the validation outcome."""

    years: Sequence[PeriodResult]
    periods: Sequence[PeriodResult]
    """Each complete monitoring period of the projects that set `period_ends`."""
    validation: check_evaluation.ValidationBatch


@dataclass(frozen=True)
class AllocationContext:
    """The inputs of credit allocation other than the results."""

    ledger: Ledger = field(default_factory=lambda: Ledger([], {}))
    never_run: Collection[tuple[str, int]] = ()
    """Project-years that are included only so that the other years are correct."""
    known_deficits: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """By project and then date range, the deficit that a subperiod left when it was last calculated."""
    opening_deficit: Constant | None = None
    """The deficit before the first result, if it is known."""
    stated_withholding: Mapping[DateRange, ExternalWithholding] = field(default_factory=dict)
    """By subperiod, what years and projects that are not among the results withhold, as a pack states it."""
    applies_withholding: bool = True
    """False to calculate the credits and levies before withholding, for comparison with an earlier release."""


def allocate_credits(
    years: Sequence[PeriodResult],
    store: ObjectStore,
    context: AllocationContext | None = None,
    shared_claim_anomalies: Iterator[list[Anomaly]] | None = None,
) -> AllocationResult:
    """Validate `years` together, and return new results with their statuses and credits. `years` are not modified.

    `years` must be sorted by project and year. If they are one batch of a portfolio, `shared_claim_anomalies` yields
    each subperiod's comparison with the whole portfolio.
    """
    context = context or AllocationContext()
    shared_claim_anomalies = shared_claim_anomalies or _iter_shared_claim_anomalies(years, store)
    calculated = list(itertools.chain.from_iterable(map(list_subperiods, years)))
    evaluation = check_evaluation.evaluate_subperiods(calculated, [next(shared_claim_anomalies) for _ in calculated])
    subperiods = []
    for subperiod, subperiod_evaluation in zip(calculated, evaluation.subperiods, strict=True):
        subperiods.append(_copy_subperiod(subperiod_evaluation.apply_to(subperiod)))

    unknown_deficits: dict[SubperiodKey, UnknownDeficit] = {}
    for project_subperiods in _group_by_project(subperiods):
        _check_project_name(project_subperiods, context.ledger)
        unknown_deficits |= _check_earlier_deficits(project_subperiods, context)
        _check_issued_days(project_subperiods, context.ledger)
    subperiods = check_evaluation.identify_and_resolve(subperiods)
    projects = _group_by_project(subperiods)
    for project_subperiods in projects:
        _link_unknown_deficits(project_subperiods, unknown_deficits)

    _add_credit_figures(list(filter(is_creditable, subperiods)), unknown_deficits, context)
    for project_subperiods in projects:
        _check_inherited_withholding(project_subperiods)
    for subperiod in subperiods:
        _set_result(subperiod)

    year_results: list[PeriodResult] = []
    periods: list[PeriodResult] = []
    for project_subperiods in projects:
        for _, year_subperiods in itertools.groupby(project_subperiods, lambda subperiod: subperiod["year"]):
            year_results.append(aggregation.combine_subperiods(list(year_subperiods)))
        periods += map(aggregation.combine_subperiods, _iter_complete_periods(project_subperiods))
    for project_results in (*_group_by_project(year_results), *_group_by_project(periods)):
        _add_history(project_results)
    return AllocationResult(tuple(year_results), tuple(periods), evaluation.validation_batch)


def allocate_stored_credits(
    result_names: Mapping[str, Sequence[str]], store: ObjectStore, context: AllocationContext
) -> Iterator[AllocationResult]:
    """Allocate credits for the stored `result_names`, in batches of whole projects to bound memory."""
    batches: list[list[tuple[str, str]]] = [[]]
    for project_id, project_result_names in result_names.items():
        if len(batches[-1]) >= ALLOCATION_BATCH_SIZE:
            batches.append([])
        batches[-1] += [(project_id, name) for name in project_result_names]

    @functools.lru_cache(maxsize=1)
    def load_batch(batch_index: int) -> list[PeriodResult]:
        return [_load_complete_result(store, project_id, name) for project_id, name in batches[batch_index]]

    all_years = itertools.chain.from_iterable(map(load_batch, range(len(batches))))
    shared_claim_anomalies = _iter_shared_claim_anomalies(all_years, store)
    for batch_index in range(len(batches)):
        yield allocate_credits(load_batch(batch_index), store, context, shared_claim_anomalies)


def _load_complete_result(store: ObjectStore, project_id: str, name: str) -> PeriodResult:
    year: PeriodResult = store.get_json(project_id, name)
    for object_name in period_results.list_referenced_objects(year):
        path = store.get_object_path(project_id, object_name)
        if not path.exists():
            raise TransientError(f"{path} is missing. `kilnledger run --project {project_id}` calculates it again.")
    return year


def _iter_shared_claim_anomalies(years: Iterable[PeriodResult], store: ObjectStore) -> Iterator[list[Anomaly]]:
    """Return an iterator over each subperiod's anomalies of the data that other projects also claim."""
    claimants: list[double_counting.SubperiodClaims] = []
    for year in years:
        claimants += map(double_counting.SubperiodClaims.from_result, list_subperiods(year))
    return iter(double_counting.detect_shared_claims(claimants, store))


def _copy_subperiod(subperiod: PeriodResult) -> PeriodResult:
    """Copy `subperiod` and every container in it that allocation writes to. The large tables are shared."""
    copy = subperiod.copy()
    copy["figures"] = subperiod["figures"].copy()
    copy["readings"] = subperiod["readings"].copy()
    copy["details"] = subperiod["details"].copy()
    copy["findings"] = [finding.copy() for finding in subperiod["findings"]]
    return copy


def _group_by_project(results: Sequence[PeriodResult]) -> list[list[PeriodResult]]:
    return [list(group) for _, group in itertools.groupby(results, lambda result: result["project_id"])]


def _add_finding(subperiod: PeriodResult, finding: Finding) -> None:
    subperiod["findings"] = period_results.serialize_findings([finding], subperiod["findings"])


def _check_project_name(subperiods: Sequence[PeriodResult], ledger: Ledger) -> None:
    """Block every subperiod of a project whose `renamed_from` is refused."""
    refusal = ledger.name_resolution.refusals.get(subperiods[0]["project_id"])
    if refusal:
        for subperiod in subperiods:
            _add_finding(subperiod, Finding("block", "renamed_from_refused", refusal, "project.toml"))


def _check_earlier_deficits(
    subperiods: Sequence[PeriodResult], context: AllocationContext
) -> dict[SubperiodKey, UnknownDeficit]:
    """Add a review wherever a deficit may be missing, and return those unknown deficits."""
    project_id = subperiods[0]["project_id"]
    unknown_deficits = withholding.find_unknown_deficits(
        subperiods,
        never_run_years={year for never_run_id, year in context.never_run if never_run_id == project_id},
        last_known_deficits=context.known_deficits.get(project_id, {}),
        has_opening_deficit=context.opening_deficit is not None,
    )
    for subperiod in filter(is_creditable, subperiods):
        if get_result_range(subperiod) in unknown_deficits:
            _add_finding(subperiod, unknown_deficits[get_result_range(subperiod)].to_finding())
    return {(project_id, date_range): deficit for date_range, deficit in unknown_deficits.items()}


def _link_unknown_deficits(
    subperiods: Sequence[PeriodResult], unknown_deficits: Mapping[SubperiodKey, UnknownDeficit]
) -> None:
    """Give each `deficit_unknown` its impact, and make it follow the first one about the same days.

    So one confirmation holds for all later periods. The impact is set after the evidence digest, because a change in
    a period's own reductions is no evidence about an earlier deficit.
    """
    first_by_labels: dict[tuple[str, ...], StoredFinding] = {}
    for _, period in itertools.groupby(filter(is_creditable, subperiods), get_monitoring_period):
        members = list(period)
        for subperiod in members:
            unknown_deficit = unknown_deficits.get((subperiod["project_id"], get_result_range(subperiod)))
            if unknown_deficit is None:
                continue
            finding = next(finding for finding in subperiod["findings"] if finding["code"] == "deficit_unknown")
            finding["tonnes_at_stake"] = unknown_deficit.compute_impact(members)
            first = first_by_labels.setdefault(tuple(unknown_deficit.labels), finding)
            if first["finding_id"] != finding["finding_id"]:
                finding_resolution.follow_cause(finding, first)
            subperiod["findings"] = period_results.serialize_findings((), subperiod["findings"])


def _check_issued_days(subperiods: Sequence[PeriodResult], ledger: Ledger) -> None:
    """Add a review for each issuance of the project that can no longer be calculated."""
    creditable = list(filter(is_creditable, subperiods))
    if not creditable:
        return
    for entry in ledger.find_uncovered_issuances(creditable[0]["project_id"], list(map(get_result_range, creditable))):
        issued_range = entry_schema.get_covered_range(entry)
        finding = build_debt_unknown_finding(entry, _find_blocking_message(subperiods, issued_range))
        for subperiod in creditable:
            if not get_result_range(subperiod).overlaps_range(issued_range):
                _add_finding(subperiod, finding)


def _find_blocking_message(subperiods: Sequence[PeriodResult], date_range: DateRange) -> str | None:
    for subperiod in subperiods:
        if subperiod["period_start"] and get_result_range(subperiod).overlaps_range(date_range):
            for finding in subperiod["findings"]:
                if finding["severity"] == "block":
                    return finding["message"]
    return None


def _add_credit_figures(
    creditable: Sequence[PeriodResult],
    unknown_deficits: Mapping[SubperiodKey, UnknownDeficit],
    context: AllocationContext,
) -> None:
    external_withholding = []
    for subperiod in creditable:
        date_range = get_result_range(subperiod)
        unknown_deficit = unknown_deficits.get((subperiod["project_id"], date_range))
        stated = context.stated_withholding.get(date_range, ExternalWithholding())
        external_withholding.append(withholding.get_external_withholding(subperiod, unknown_deficit, stated))
    all_credits = calculate_credits(
        creditable,
        external_withholding,
        context.opening_deficit or NO_DEFICIT,
        applies_withholding=context.applies_withholding,
    )
    for subperiod, credits in zip(creditable, all_credits, strict=True):
        subperiod["figures"].update(credits.figures)
        subperiod["readings"].update(credits.interpretations)


def _check_inherited_withholding(subperiods: Sequence[PeriodResult]) -> None:
    """Add a review to each subperiod that loses credits to the deficit that another one's open finding may leave."""
    creditable = list(filter(is_creditable, subperiods))
    for index, subperiod in enumerate(creditable):
        inherited = withholding.find_inherited_withholding(creditable, index)
        if inherited:
            subperiod["findings"] = period_results.merge_findings([*subperiod["findings"], inherited])


def _set_result(subperiod: PeriodResult) -> None:
    """Set the status and the headline figures. A blocked subperiod keeps only its parameters."""
    subperiod["status"] = period_results.derive_result_status(subperiod)
    subperiod["result"] = dict.fromkeys(RESULT_FIGURES)
    figures = subperiod["figures"]
    if subperiod["status"] == "blocked":
        subperiod["figures"] = {
            name: figure for name, figure in figures.items() if figure["origin"] not in ("monitored", "derived")
        }
        subperiod["details"].pop("what_if", None)
        subperiod["details"].pop("statements", None)
        return
    for name in RESULT_FIGURES:
        if name in figures and name in CREDIT_COUNTS:
            subperiod["result"][name] = int(figures[name]["value"])
        elif name in figures:
            subperiod["result"][name] = figures[name]["value"]
        elif figures and name.startswith("pe_"):
            subperiod["result"][name] = 0.0


def _iter_complete_periods(subperiods: Sequence[PeriodResult]) -> Iterator[list[PeriodResult]]:
    period_subperiods = (subperiod for subperiod in subperiods if "period_ends" in subperiod["about"])
    for period, group in itertools.groupby(period_subperiods, get_monitoring_period):
        members = list(group)
        if is_partitioned_by(period, map(get_result_range, members)):
            yield members


def _add_history(results: Sequence[PeriodResult]) -> None:
    history: list[HistoryEntry] = []
    for period_result in results:
        result = period_result["result"]
        row = HistoryEntry(
            year=period_result["year"],
            status=period_result["status"],
            reduction_tco2e=result["reduction_tco2e"],
            project_tco2e=result["project_tco2e"],
            cap_tco2e=result["cap_tco2e"],
            credits=result["credits"],
            last_day=period_result["period_end"],
            estimate_tco2e=None,
        )
        if "estimate_tco2e" in period_result["figures"]:
            row["estimate_tco2e"] = period_result["figures"]["estimate_tco2e"]["value"]
        history = [*history, row]
        period_result["history"] = history
