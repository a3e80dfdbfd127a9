"""Withholding that no subperiod can determine alone: unknown deficits, disputed records and inherited deficits.

Each function takes the subperiods of one project, sorted by date.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from kilnledger.pipelines.config.calendars import Calendar, DateRange
from kilnledger.pipelines.credits.credit_calculation import ExternalWithholding
from kilnledger.pipelines.credits.deficits import get_subperiod_label
from kilnledger.pipelines.emissions.step_outputs import Constant
from kilnledger.pipelines.storage.period_results import (
    PeriodResult,
    StoredFinding,
    derive_result_status,
    get_figure_value,
    get_result_range,
    list_open_reviews,
    serialize_with_ids,
)
from kilnledger.pipelines.text import format_truncated_list
from kilnledger.pipelines.validate.check_evaluation import SHARED_CLAIM_CODES
from kilnledger.pipelines.validate.custom_suites import CUSTOM_SUITE_CODE
from kilnledger.validation.finding_model import Finding


@dataclass(frozen=True)
class UnknownDeficit:
    """The subperiods that are blocked or never ran, and so may leave a deficit to one creditable subperiod."""

    labels: Sequence[str]
    min_deficit_tco2e: float | None
    """The last known deficit of the days just before the subperiod. None if nothing bounds the deficit."""

    def compute_impact(self, period: Sequence[PeriodResult]) -> float:
        """Return the most that the deficit can take from the subperiods of one monitoring `period`, in tCO2e."""
        earned_tco2e = max(sum(map(_get_allowed_reduction, period)), 0.0)
        if self.min_deficit_tco2e is None:
            return round(earned_tco2e, 3)
        return round(min(earned_tco2e, self.min_deficit_tco2e), 3)

    def to_finding(self) -> Finding:
        """Return the review finding."""
        consequence = "Its last known deficit is withheld."
        if self.min_deficit_tco2e is None:
            consequence = "Nothing bounds it, so all credits are withheld."
        message = (
            "A deficit may be missing, because part of the crediting period is blocked or has not been run: "
            f"{format_truncated_list(self.labels)}. {consequence} Fix and run the earlier years."
        )
        return Finding("review", "deficit_unknown", message, context={"periods": list(self.labels)})


def is_creditable(subperiod: PeriodResult) -> bool:
    """Return whether `subperiod` has ended and is not blocked."""
    return derive_result_status(subperiod) in ("ok", "review")


def find_unknown_deficits(
    subperiods: Sequence[PeriodResult],
    never_run_years: Collection[int],
    last_known_deficits: Mapping[str, float],
    *,
    has_opening_deficit: bool,
) -> dict[DateRange, UnknownDeficit]:
    """Return the unknown deficit of each creditable subperiod that has one.

    `never_run_years` were calculated though no run requested them, so their deficits are already carried forward.
    `last_known_deficits` has the deficit that each subperiod left when it was last calculated, by its date range.
    """
    creditable = list(filter(is_creditable, subperiods))
    if not creditable:
        return {}
    calendar = Calendar.from_project_info(creditable[0]["about"])
    calculated_ranges = list(map(get_result_range, creditable))
    blocked_ranges = set()
    for subperiod in subperiods:
        if derive_result_status(subperiod) == "blocked" and subperiod["period_start"]:
            blocked_ranges.add(get_result_range(subperiod))
    first_day = calendar.start
    if has_opening_deficit:
        first_day = calculated_ranges[0].start

    unknown_labels = {}
    for year in calendar.years:
        for date_range in calendar.get_subperiods(year):
            if date_range.start >= first_day and (year in never_run_years or date_range not in calculated_ranges):
                unknown_labels[date_range] = str(year if calendar.period_ends is None else date_range)

    unknown_deficits = {}
    for date_range in calculated_ranges:
        period = calendar.get_period(date_range.start)
        unknown_ranges = []
        for other in unknown_labels:
            if other.start < date_range.start or (other in blocked_ranges and period.contains_range(other)):
                unknown_ranges.append(other)
        if unknown_ranges:
            uncalculated_ranges = [other for other in unknown_ranges if other not in calculated_ranges]
            unknown_deficits[date_range] = UnknownDeficit(
                labels=[unknown_labels[other] for other in unknown_ranges],
                min_deficit_tco2e=_get_last_known_deficit(date_range, uncalculated_ranges, last_known_deficits),
            )
    return unknown_deficits


def get_external_withholding(
    subperiod: PeriodResult, unknown_deficit: UnknownDeficit | None, stated: ExternalWithholding
) -> ExternalWithholding:
    """Return what the open cross-year and cross-project findings of `subperiod` withhold, and at least `stated`."""
    open_codes = {finding["code"] for finding in list_open_reviews(subperiod)}
    disputed, min_deficit, forfeit_reason = None, None, stated.forfeit_reason
    reduction_tco2e = get_figure_value(subperiod, "reduction_tco2e")
    earned_tco2e = get_figure_value(subperiod, "conservative_reduction_tco2e", default=reduction_tco2e)
    if open_codes.intersection(SHARED_CLAIM_CODES):
        disputed = Constant(earned_tco2e, "Another project claims the same records")
    elif CUSTOM_SUITE_CODE in open_codes:
        failures = [finding for finding in list_open_reviews(subperiod) if finding["code"] == CUSTOM_SUITE_CODE]
        rejected_tco2e = sum(finding.get("tonnes_at_stake") or 0 for finding in failures)
        disputed = Constant(min(rejected_tco2e, earned_tco2e), "A custom suite rejects these records")
    if unknown_deficit and "deficit_unknown" in open_codes:
        labels = format_truncated_list(unknown_deficit.labels)
        if unknown_deficit.min_deficit_tco2e is None:
            forfeit_reason = f"Nothing bounds the deficit of {labels}"
        else:
            min_deficit = Constant(unknown_deficit.min_deficit_tco2e, f"The last known deficit of {labels}")
    return ExternalWithholding(
        disputed=_select_largest(disputed, stated.disputed),
        min_deficit=_select_largest(min_deficit, stated.min_deficit),
        forfeit_reason=forfeit_reason,
    )


def find_inherited_withholding(creditable: Sequence[PeriodResult], index: int) -> StoredFinding | None:
    """Return a review if another subperiod's open finding withholds credits of `creditable[index]`."""
    subperiod = creditable[index]
    earlier_tco2e = _get_conservative_increase(subperiod, "deficit_in_tco2e")
    later_tco2e = _get_conservative_increase(subperiod, "taken_back_tco2e")
    impact_tco2e = min(earlier_tco2e + later_tco2e, get_figure_value(subperiod, "withheld_credits"))
    if impact_tco2e <= 0:
        return None
    candidates: list[PeriodResult] = []
    for earlier in reversed(creditable[:index]):
        if not _get_conservative_increase(earlier, "deficit_out_tco2e"):
            break
        candidates.append(earlier)
    if later_tco2e:
        candidates += creditable[index + 1 :]
    own_ids = {finding["finding_id"] for finding in subperiod["findings"]}
    for candidate in candidates:
        cause = _find_largest_cause(candidate)
        if cause is None:
            continue
        if cause["finding_id"] in own_ids:
            return None
        message = (
            f"The open finding {cause['code']} of {get_subperiod_label(candidate)} may leave a deficit, which these "
            "days would repay. Correct or resolve that finding."
        )
        finding = Finding("review", "deficit_withheld", message, impact_tco2e=impact_tco2e)
        (inherited,) = serialize_with_ids([finding], subperiod["period_start"])
        inherited["follows"] = cause["finding_id"]
        return inherited
    return None


def _get_last_known_deficit(
    date_range: DateRange, uncalculated_ranges: Sequence[DateRange], last_known_deficits: Mapping[str, float]
) -> float | None:
    """Return the deficit that `uncalculated_ranges` last left to `date_range`, or None if nothing bounds it."""
    deficit_tco2e = 0.0
    for other in uncalculated_ranges:
        # A later subperiod of the same period can take back any amount.
        if other.start > date_range.start or str(other) not in last_known_deficits:
            return None
        # The deficit of an earlier gap has been charged to the subperiod that follows that gap.
        if (date_range.start - other.end).days == 1:
            deficit_tco2e = last_known_deficits[str(other)]
    return deficit_tco2e


def _select_largest(*amounts: Constant | None) -> Constant | None:
    """Return the largest of `amounts`, or None if none is positive."""
    positive = [amount for amount in amounts if amount and amount.value > 0]
    return max(positive, key=lambda amount: amount.value, default=None)


def _get_allowed_reduction(subperiod: PeriodResult) -> float:
    return get_figure_value(subperiod, "allowed_tco2e", default=get_figure_value(subperiod, "reduction_tco2e"))


def _get_conservative_increase(subperiod: PeriodResult, name: str) -> float:
    return max(get_figure_value(subperiod, f"conservative_{name}") - get_figure_value(subperiod, name), 0.0)


def _find_largest_cause(subperiod: PeriodResult) -> StoredFinding | None:
    """Return the open review of `subperiod` with the largest impact, if its own data lowers its reductions."""
    allowed_tco2e = _get_allowed_reduction(subperiod)
    if get_figure_value(subperiod, "conservative_allowed_tco2e", default=allowed_tco2e) >= allowed_tco2e:
        return None
    causes = [finding for finding in list_open_reviews(subperiod) if not finding.get("follows")]
    return max(causes, key=lambda finding: finding.get("tonnes_at_stake") or 0, default=None)
