"""Levies (share of proceeds), in whole credits. They are computed once per issuance and split across its subperiods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction


@dataclass(frozen=True)
class LevyRates:
    """The levy rates, as fractions."""

    adaptation: float
    mitigation: float | None = None
    """The rate of cancellation for overall mitigation, which applies only under Article 6.4."""


@dataclass(frozen=True)
class Levies:
    """The levies on one quantity, in credits."""

    adaptation: int
    mitigation: int


def compute_levies(quantity: int, rates: LevyRates) -> Levies:
    """Compute the levies on `quantity`. The CDM rounds half down to the nearest credit; Article 6.4 rounds up."""
    adaptation = quantity * Fraction(str(rates.adaptation))
    if rates.mitigation is None:
        return Levies(math.ceil(adaptation - Fraction(1, 2)), 0)
    rounded_up = math.ceil(adaptation)
    mitigation = math.ceil(quantity * Fraction(str(rates.mitigation)))
    return Levies(rounded_up, min(mitigation, quantity - rounded_up))


def apportion_levies(quantities: Sequence[int], rates: LevyRates) -> list[Levies]:
    """Return each subperiod's levies: those on the cumulative quantity, less those of the earlier subperiods."""
    shares, cumulative_quantity, paid = [], 0, Levies(0, 0)
    for quantity in quantities:
        cumulative_quantity += quantity
        due = compute_levies(cumulative_quantity, rates)
        shares.append(Levies(due.adaptation - paid.adaptation, due.mitigation - paid.mitigation))
        paid = due
    return shares
