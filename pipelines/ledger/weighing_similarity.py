"""Statistical tests of whether two sets of weighings for the same days come from one plant."""

import math
from collections import Counter
from collections.abc import Sequence

from kilnledger.pipelines.storage.ledger_replica import Weighing

P_VALUE_THRESHOLD = 1e-6
"""Weighings whose match has a lower p-value than this come from one plant."""
MAX_SHIFT_DAYS = 7
"""A plant's routine repeats within this many working days."""
MIN_RELATED_FRACTION = 0.1
"""Unrelated weighings share a few masses by chance, but less than this fraction."""
MIN_DISTINCT_COUNT = 3
"""Fewer distinct masses may be nominal values, and fewer equal tickets may be two counters that coincide."""

DatedMasses = set[tuple[str, int]]


def is_same_plant(left: Sequence[Weighing], right: Sequence[Weighing]) -> bool:
    """Return whether `left` and `right` are identical, share tickets, or match beyond chance."""
    if not left or not right:
        return False
    return (
        _are_identical(left, right)
        or _have_shared_tickets(left, right)
        or _is_significant_match(_to_dated_masses(left), _to_dated_masses(right))
    )


def is_related_revision(revised: Sequence[Weighing], replaced: Sequence[Weighing]) -> bool:
    """Return whether a revision shares tickets or masses with the issuance that it replaces."""
    if not revised or not replaced or _collect_tickets(revised) & _collect_tickets(replaced):
        return True
    left, right = _to_dated_masses(revised), _to_dated_masses(replaced)
    same_masses = sorted(row.mass_kg for row in revised) == sorted(row.mass_kg for row in replaced)
    return (
        same_masses
        or len(left & right) >= MIN_RELATED_FRACTION * min(len(left), len(right))
        or is_same_plant(revised, replaced)
    )


def _are_identical(left: Sequence[Weighing], right: Sequence[Weighing]) -> bool:
    """Compare sets of any size. Two plants that record the same nominal masses are distinguished by their tickets."""
    if len(left) != len(right) or sorted(row[:2] for row in left) != sorted(row[:2] for row in right):
        return False
    are_measured = len({row.mass_kg for row in left}) >= max(MIN_DISTINCT_COUNT, len(left) / 2)
    return are_measured or not _collect_tickets(left) or not _collect_tickets(right) or not set(left).isdisjoint(right)


def _have_shared_tickets(left: Sequence[Weighing], right: Sequence[Weighing]) -> bool:
    """Return whether half of the shorter list is in the other, with the same date, mass and ticket."""
    shared = {row for row in left if row.ticket}.intersection(right)
    return len(shared) >= max(MIN_DISTINCT_COUNT, min(len(left), len(right)) / 2)


def _is_significant_match(left: DatedMasses, right: DatedMasses) -> bool:
    match_count = len(left & right)
    if not match_count:
        return False
    shared_days = {day for day, _ in left} & {day for day, _ in right}
    on_shared_days = ({row for row in rows if row[0] in shared_days} for rows in (left, right))
    smaller, larger = sorted(on_shared_days, key=len)
    resolution_probability = _estimate_resolution_match_rate(smaller, larger)
    if _compute_binomial_tail(match_count, len(smaller), resolution_probability) >= P_VALUE_THRESHOLD:
        return False
    return (
        _compute_binomial_tail(
            match_count, len(smaller), max(resolution_probability, _estimate_shifted_match_rate(smaller, larger))
        )
        < P_VALUE_THRESHOLD
    )


def _estimate_resolution_match_rate(smaller: DatedMasses, larger: DatedMasses) -> float:
    """Return the match probability per row if masses were uniform over the scale's steps in the interquartile range."""
    masses = sorted(mass for _, mass in larger)
    step = math.gcd(*masses, *(mass for _, mass in smaller)) or 1
    steps_in_range = (masses[3 * len(masses) // 4] - masses[len(masses) // 4]) // step + 1
    rows_per_day = Counter(day for day, _ in larger)
    return sum(1 - (1 - 1 / steps_in_range) ** rows_per_day[day] for day, _ in smaller) / len(smaller)


def _estimate_shifted_match_rate(smaller: DatedMasses, larger: DatedMasses) -> float:
    """Return the highest match rate after a shift of a few working days, which nominal masses survive."""
    working_days = sorted({day for day, _ in larger})
    max_match_count = 0
    for shift in range(1, min(MAX_SHIFT_DAYS + 1, len(working_days))):
        shifted_days = dict(zip(working_days, working_days[shift:] + working_days[:shift], strict=True))
        max_match_count = max(max_match_count, sum((shifted_days[day], mass) in larger for day, mass in smaller))
    return max_match_count / len(smaller)


def _compute_binomial_tail(match_count: int, trial_count: int, probability: float) -> float:
    """Return the binomial probability of at least `match_count`, or 1 if that is not above the mean."""
    if match_count <= trial_count * probability:
        return 1.0
    total = 0.0
    for count in range(match_count, trial_count + 1):
        log_combinations = math.lgamma(trial_count + 1) - math.lgamma(count + 1) - math.lgamma(trial_count - count + 1)
        total += math.exp(
            log_combinations + count * math.log(probability) + (trial_count - count) * math.log1p(-probability)
        )
        if total >= P_VALUE_THRESHOLD:
            break
    return total


def _to_dated_masses(weighings: Sequence[Weighing]) -> DatedMasses:
    return {(row.date, row.mass_kg) for row in weighings}


def _collect_tickets(weighings: Sequence[Weighing]) -> set[str]:
    return {row.ticket for row in weighings if row.ticket}
