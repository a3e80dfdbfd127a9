"""Statistical distributions that DuckDB and NumPy lack."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kilnledger.validation.library_imports import defer_modules

# SciPy imports every submodule of NumPy, and these two take longer than SciPy itself.
with defer_modules("numpy.testing", "numpy.f2py"):
    from scipy import special


def compute_t_critical_value(confidence: float, sample_count: float) -> float:
    """Return the two-sided critical value of Student's t, with `sample_count` - 1 degrees of freedom."""
    return round(float(special.stdtrit(sample_count - 1, (1 + confidence) / 2)), 12)


def compute_t_p_value(statistic: float, degrees_of_freedom: float) -> float:
    """Return the two-sided p-value of the Student's t `statistic`."""
    return float(2 * special.stdtr(degrees_of_freedom, -abs(statistic)))


def compute_poisson_tail(counts: ArrayLike, means: ArrayLike) -> NDArray[np.float64]:
    """Return the probability of at least `counts` events, where `means` are expected."""
    return np.asarray(special.gammainc(counts, means))


def compute_ordering_probability(counts: ArrayLike) -> NDArray[np.float64]:
    """Return the probability that `counts` independent values are in ascending order, which is 1 / `counts`!."""
    return np.asarray(np.exp(-special.gammaln(np.add(counts, 1))))
