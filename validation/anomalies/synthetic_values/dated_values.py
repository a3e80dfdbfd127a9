"""One measurement of one dataset, such as the distances of charcoal trips, as input to the detectors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kilnledger.validation.anomalies.synthetic_values.significance import (
    BoolArray,
    EmpiricalDistribution,
    FloatArray,
    IntArray,
    is_multiple,
)

RECENT_DAYS, RECENT_ROWS = 400, 20_000
"""Before a period. Further back, only an exact run is looked for."""
MAX_NOMINAL_VALUE_COUNT = 20
"""The number of nominal masses that a fleet or a set of kilns may have."""
ROTATION_PREDICTABILITY = 0.5
"""A series is a rotation if this share of its values can be predicted from the previous value."""


@dataclass(frozen=True)
class DatedValues:
    """Values ordered by day and then as recorded, ending with the period under evaluation."""

    all_values: FloatArray
    all_days: IntArray
    start: int = 0
    """The index of the period's first value. Earlier values belong to earlier periods."""
    may_be_nominal: bool = False

    @property
    def values(self) -> FloatArray:
        """The values of the period under evaluation."""
        return self.all_values[self.start :]

    @property
    def days(self) -> IntArray:
        """The day ordinal of each of `values`."""
        return self.all_days[self.start :]

    def trim_history(self) -> tuple[int, DatedValues]:
        """Return the number of values older than the lookback, and the series without them."""
        first = int(max(np.searchsorted(self.all_days, self.days[0] - RECENT_DAYS), self.start - RECENT_ROWS))
        recent = DatedValues(self.all_values[first:], self.all_days[first:], self.start - first, self.may_be_nominal)
        vars(recent).update(
            distribution=self.distribution, match_probability=self.match_probability, is_nominal=self.is_nominal
        )
        return first, recent

    @cached_property
    def distribution(self) -> EmpiricalDistribution:
        """The empirical distribution of the period's values."""
        return EmpiricalDistribution(self.values)

    @cached_property
    def match_probability(self) -> FloatArray:
        """For each value, the probability that another measurement equals it. It is 1 for a nominal value."""
        return np.where(self.is_nominal, 1, self.distribution.estimate_match_probability())

    @cached_property
    def has_low_cardinality(self) -> bool:
        """Whether the period has only a few distinct values, each of which recurs."""
        distinct = self.distribution.distinct
        if distinct.size > MAX_NOMINAL_VALUE_COUNT:
            return False
        min_mean_count = 2.5
        if is_round(distinct).all():
            min_mean_count = 1.25
        return self.values.size >= distinct.size * min_mean_count

    @cached_property
    def is_nominal(self) -> BoolArray:
        """Whether each value is nominal rather than measured, like a standard bag or a truck's capacity."""
        distribution = self.distribution
        if self.has_low_cardinality and (self._is_rotation() or (self.may_be_nominal and not self._is_evenly_spaced())):
            return np.ones(self.values.size, bool)
        if not self.may_be_nominal or distribution.counts.max() < 4:
            return np.zeros(self.values.size, bool)
        neighbour_counts = distribution.count_within(2.5 * distribution.resolution) - distribution.counts
        stands_out = distribution.counts >= neighbour_counts + 4
        looks_nominal = is_round(distribution.distinct) | is_multiple(
            distribution.distinct, 10 * max(round(distribution.resolution, 6), 1e-6)
        )
        nominal: BoolArray = stands_out[distribution.ranks] & (
            looks_nominal[distribution.ranks] | self.is_common_throughout
        )
        return nominal

    @cached_property
    def is_common_throughout(self) -> BoolArray:
        """Whether each value is a common one through most of the period."""
        distribution = self.distribution
        first_days, last_days = np.zeros((2, distribution.distinct.size), np.int64)
        first_days[distribution.ranks[::-1]] = self.days[::-1]
        last_days[distribution.ranks] = self.days
        spans_period = last_days - first_days >= 0.6 * (self.days[-1] - self.days[0])
        is_frequent = distribution.counts >= self.values.size / MAX_NOMINAL_VALUE_COUNT
        is_common: BoolArray = (spans_period & is_frequent)[distribution.ranks]
        return is_common

    def _is_evenly_spaced(self) -> bool:
        """Return whether the values take every step of their range, as coarse measurements do, unlike nominal ones."""
        step_counts = np.diff(self.distribution.distinct) / self.distribution.resolution
        return bool((np.abs(step_counts - 1) < 0.1).mean() >= 0.7)

    def _is_rotation(self) -> bool:
        ranks, size = self.distribution.ranks, self.distribution.distinct.size
        transition_counts = np.bincount(ranks[:-1] * size + ranks[1:], minlength=size * size).reshape(size, size)
        return bool(transition_counts.max(axis=1).sum() >= ROTATION_PREDICTABILITY * (ranks.size - 1))


def is_round(values: FloatArray) -> BoolArray:
    """Return whether each value is a multiple of 0.5 or has at most two significant digits, like 0.85 and 1,200."""
    second_digit = 10 ** (np.floor(np.log10(np.abs(values).clip(1e-9))) - 1)
    return is_multiple(values, 0.5) | is_multiple(values, second_digit)
