"""A binomial single sampling plan: how many rows to check, and how many discrepancies are acceptable."""

import math
from dataclasses import dataclass

ACCEPTABLE_DEFECT_RATE, REJECTABLE_DEFECT_RATE, MAX_RISK = 0.01, 0.10, 0.05
DEFAULT_SAMPLE_SIZE = 61
"""The smallest sample that allows two discrepancies and keeps producer's and consumer's risk under 5%."""


@dataclass(frozen=True)
class SamplingPlan:
    """A sample size and its acceptance number."""

    size: int
    acceptance_number: int

    @classmethod
    def from_size(cls, size: int) -> SamplingPlan:
        """Return the plan with the largest acceptance number that passes a 10% defect rate less than 5% of the time."""
        acceptance_number = 0
        while (
            acceptance_number < size
            and cls(size, acceptance_number + 1).compute_acceptance_probability(REJECTABLE_DEFECT_RATE) < MAX_RISK
        ):
            acceptance_number += 1
        return cls(size, acceptance_number)

    def compute_acceptance_probability(self, defect_rate: float) -> float:
        """Return the probability that a population with `defect_rate` is accepted."""
        n = self.size
        log_probabilities = (
            math.lgamma(n + 1)
            - math.lgamma(k + 1)
            - math.lgamma(n - k + 1)
            + k * math.log(defect_rate)
            + (n - k) * math.log1p(-defect_rate)
            for k in range(self.acceptance_number + 1)
        )
        return min(sum(map(math.exp, log_probabilities)), 1)

    def __str__(self) -> str:
        producer_risk = 1 - self.compute_acceptance_probability(ACCEPTABLE_DEFECT_RATE)
        consumer_risk = self.compute_acceptance_probability(REJECTABLE_DEFECT_RATE)
        return (
            f"Accept the records if at most {self.acceptance_number} of the {self.size} rows drawn show a discrepancy. "
            f"Records with {ACCEPTABLE_DEFECT_RATE:.0%} wrong then fail {producer_risk:.1%} of the time, and records "
            f"with {REJECTABLE_DEFECT_RATE:.0%} wrong pass {consumer_risk:.1%} of the time. The rows added for their "
            "tonnes are no part of that count."
        )
