"""Recalculation of a pack's period from the pack's own files, under the current rules."""

import dataclasses
import datetime as dt
import itertools
import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from kilnledger.pipelines.audit import exclusions
from kilnledger.pipelines.audit.pack_archive import EXPORTS_PREFIX, PackError
from kilnledger.pipelines.audit.pack_models import ExcludedFile, IssuanceTerms, StatedResult
from kilnledger.pipelines.config.calendars import ONE_DAY, Calendar, DateRange, is_partitioned_by
from kilnledger.pipelines.config.file_inventory import InputFile, is_custom_suite
from kilnledger.pipelines.config.project_loader import load_project
from kilnledger.pipelines.credits.credit_allocation import AllocationContext, allocate_credits
from kilnledger.pipelines.credits.credit_calculation import ExternalWithholding
from kilnledger.pipelines.credits.known_deficits import get_conservative_deficit
from kilnledger.pipelines.credits.withholding import is_creditable
from kilnledger.pipelines.emissions import project_inputs
from kilnledger.pipelines.emissions.interface import IngestResult
from kilnledger.pipelines.emissions.step_outputs import Constant
from kilnledger.pipelines.storage import aggregation, period_results
from kilnledger.pipelines.storage.object_store import ObjectStore, encode_json
from kilnledger.pipelines.storage.period_results import (
    PeriodResult,
    get_figure_value,
    get_result_range,
    list_subperiods,
)
from kilnledger.pipelines.validate import period_calculation

PLACEHOLDER_PROJECT_ID = "project"
"""Used instead of the pack's project id, which is untrusted and must not become a directory name."""
BROUGHT_FORWARD_SOURCE = "Brought forward"
STATED_SOURCE = "From other years or projects, as the pack states"


@dataclass(frozen=True)
class RecomputedResult:
    """The result that a pack's files give."""

    period_result: PeriodResult
    compared_result: PeriodResult
    """The result that the pack is compared with: before withholding, if its release withheld nothing."""
    deficit_is_known: bool
    """Whether the deficit brought forward was calculated from the pack's own files rather than taken on trust."""


@dataclass
class SubperiodCalculator:
    """Calculates the subperiods of `inputs`, once for each set of years. The periods of a year share that work."""

    inputs: IngestResult
    _encoded_subperiods: dict[frozenset[int], bytes] = field(default_factory=dict)

    def calculate_years(self, years: Collection[int]) -> list[PeriodResult]:
        """Return a new copy of the subperiods of `years` before credit allocation, as the store would load them."""
        if not years:
            return []
        key = frozenset(years)
        if key not in self._encoded_subperiods:
            results = period_calculation.calculate_period_results(self.inputs, years, dt.date.max, None)
            self._encoded_subperiods[key] = encode_json(results)
        subperiods: list[PeriodResult] = json.loads(self._encoded_subperiods[key])
        return subperiods


def ingest_pack_files(
    store: ObjectStore,
    files: Sequence[InputFile],
    excluded: Mapping[str, ExcludedFile],
    project_id: str = PLACEHOLDER_PROJECT_ID,
) -> IngestResult:
    """Ingest `files` without custom suites, with a placeholder for each file in `excluded`.

    Raise ConfigError if the current rules reject project.toml.
    """
    # An untrusted expectation suite can execute code, so it is never passed to the calculation.
    safe_files = [file for file in files if not is_custom_suite(file.name)]
    project = load_project(project_id, safe_files)
    placeholders = exclusions.create_placeholders(project, excluded, store)
    return project_inputs.ingest_project(
        project, sorted([*safe_files, *placeholders], key=lambda file: file.name), store
    )


def calculate_range_subperiods(inputs: IngestResult, date_range: DateRange) -> list[PeriodResult]:
    """Return the subperiods of `date_range`, before credit allocation."""
    years = inputs.project.calendar.get_years_between(date_range.start, date_range.end)
    return _require_exact_cover(SubperiodCalculator(inputs).calculate_years(years), date_range)


def recompute_result(
    calculator: SubperiodCalculator,
    stated: StatedResult,
    terms: IssuanceTerms,
    earlier_inputs: IngestResult | None = None,
) -> RecomputedResult:
    """Recompute the days of `stated` through to credits.

    The deficit and the withholding are at least what the pack's files give, whatever `stated` and `terms` say.
    """
    inputs = calculator.inputs
    calendar, store, date_range = inputs.project.calendar, inputs.cache.store, stated.date_range
    claimed_years = calendar.get_years_between(date_range.start, date_range.end)
    subperiods = calculator.calculate_years({*claimed_years, *_list_earlier_years(inputs, date_range)})
    claimed_subperiods = _require_exact_cover(subperiods, date_range)
    # Verifying only one subperiod could hide the deficit of another in the same period.
    if calendar.get_period(date_range.start) != date_range:
        raise PackError(f"{date_range} is not one whole year or monitoring period of the pack's project.toml.")

    if earlier_inputs:
        subperiods = SubperiodCalculator(earlier_inputs).calculate_years(
            _list_earlier_years(earlier_inputs, date_range)
        )
    earlier_subperiods = [subperiod for subperiod in subperiods if get_result_range(subperiod).end < date_range.start]
    credited_subperiods = list(filter(is_creditable, _allocate_subperiods(earlier_subperiods, store)))
    deficit_tco2e = conservative_deficit_tco2e = 0.0
    if credited_subperiods:
        deficit_tco2e = get_figure_value(credited_subperiods[-1], "deficit_out_tco2e")
        conservative_deficit_tco2e = get_conservative_deficit(credited_subperiods[-1])
    deficit_is_known = _has_all_earlier_days(calendar, date_range, credited_subperiods, terms)
    if not deficit_is_known:
        # The stated deficit can only raise the calculated one.
        deficit_tco2e = max(deficit_tco2e, terms.deficit_brought_forward_tco2e)

    context = AllocationContext(
        opening_deficit=Constant(deficit_tco2e, BROUGHT_FORWARD_SOURCE),
        stated_withholding=_get_stated_withholding(stated, claimed_subperiods, conservative_deficit_tco2e),
    )
    period_result = aggregation.combine_subperiods(_allocate_subperiods(claimed_subperiods, store, context))
    compared_result = period_result
    if terms.predates_withholding:
        context = dataclasses.replace(context, applies_withholding=False)
        compared_result = aggregation.combine_subperiods(_allocate_subperiods(claimed_subperiods, store, context))
    return RecomputedResult(period_result, compared_result, deficit_is_known)


def _has_all_earlier_days(
    calendar: Calendar, date_range: DateRange, credited_subperiods: Sequence[PeriodResult], terms: IssuanceTerms
) -> bool:
    """Return whether the pack's files give every day of the crediting period before `date_range`."""
    if date_range.start == calendar.start:
        return True
    # An omitted export could add to the deficit of an earlier year.
    if any(name.startswith(EXPORTS_PREFIX) for name in terms.omitted):
        return False
    earlier_days = DateRange(calendar.start, date_range.start - ONE_DAY)
    return is_partitioned_by(earlier_days, map(get_result_range, credited_subperiods))


def _get_stated_withholding(
    stated: StatedResult, claimed_subperiods: Sequence[PeriodResult], opening_deficit_tco2e: float
) -> dict[DateRange, ExternalWithholding]:
    """Return what result.json says that other years and projects withhold. It can only lower the credits.

    `opening_deficit_tco2e` is the conservative deficit that the pack's own earlier days leave.
    """
    withholding = {}
    for subperiod in stated.subperiods:
        values = subperiod.figure_values
        forfeit_reason = None
        if "conservative_credits" in values and subperiod.figures["conservative_credits"].equation is None:
            forfeit_reason = STATED_SOURCE
        withholding[subperiod.date_range] = ExternalWithholding(
            disputed=Constant(values.get("disputed_tco2e", 0.0), STATED_SOURCE),
            min_deficit=Constant(values.get("conservative_deficit_in_tco2e", 0.0), STATED_SOURCE),
            forfeit_reason=forfeit_reason,
        )
    first_range = get_result_range(claimed_subperiods[0])
    first = withholding.get(first_range, ExternalWithholding())
    if first.min_deficit is None or first.min_deficit.value < opening_deficit_tco2e:
        min_deficit = Constant(opening_deficit_tco2e, BROUGHT_FORWARD_SOURCE)
        withholding[first_range] = dataclasses.replace(first, min_deficit=min_deficit)
    return withholding


def _list_earlier_years(inputs: IngestResult, date_range: DateRange) -> list[int]:
    """Return the years with weighings or a [years.N] table that start before `date_range`."""
    return [
        year
        for year in project_inputs.list_default_years(inputs)
        if inputs.project.calendar.get_year_range(year).start < date_range.start
    ]


def _require_exact_cover(subperiods: Sequence[PeriodResult], date_range: DateRange) -> list[PeriodResult]:
    contained = [subperiod for subperiod in subperiods if date_range.contains_range(get_result_range(subperiod))]
    if not contained or not is_partitioned_by(date_range, map(get_result_range, contained)):
        raise PackError(f"The pack's project.toml has no year or monitoring period from {date_range}.")
    return contained


def _allocate_subperiods(
    subperiods: Sequence[PeriodResult], store: ObjectStore, context: AllocationContext | None = None
) -> list[PeriodResult]:
    if not subperiods:
        return []
    years = []
    for _, year_subperiods in itertools.groupby(subperiods, lambda subperiod: subperiod["year"]):
        years.append(period_results.wrap_subperiods(list(year_subperiods)))
    allocated_years = allocate_credits(years, store, context).years
    return list(itertools.chain.from_iterable(map(list_subperiods, allocated_years)))
