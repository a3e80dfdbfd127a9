"""Detection of a thermocouple's burn-out value: the top of its range, which a logger records for an open circuit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from kilnledger.pipelines.ingest.parsers.file_reports import build_row_errors

BURNOUT_REASON = "a thermocouple's burn-out value"
_TEMPERATURE_COLUMNS = ("temperature_c", "gas_temperature_c")
NEIGHBOUR_WIDTH_C = 45
"""A real temperature near a limit has neighbours within this distance of the limit's band."""
MIN_PEAK_RATIO = 5
"""A band holds burn-out values only if it has this many times as many readings as lie beside it."""
MAX_FLAME_C = 1200
"""A flame can reach a limit up to this one, so such a limit needs more evidence."""
MIN_READINGS_IN_FLAME_RANGE = 3
MIN_FLAME_C = 500


@dataclass(frozen=True)
class RangeLimit:
    """The top of a thermocouple type's range (IEC 60584-1), and the noise that a logger adds to it."""

    temperature_c: float
    tolerance_c: float = 15


RANGE_LIMITS = {
    "E": RangeLimit(1000, tolerance_c=3),
    "J": RangeLimit(1200),
    "N": RangeLimit(1300),
    "K": RangeLimit(1372),
    "R and S": RangeLimit(1768),
    "B": RangeLimit(1820),
}
_MIN_RELEVANT_C = min(limit.temperature_c - limit.tolerance_c for limit in RANGE_LIMITS.values()) - NEIGHBOUR_WIDTH_C


def nullify_burnout_values(frames: list[pl.DataFrame], row_errors: list[pl.DataFrame]) -> None:
    """Replace the burn-out values in one flare's `frames` with null, and add each to `row_errors`."""
    for name in _TEMPERATURE_COLUMNS:
        for limit in _find_burnout_limits([frame[name] for frame in frames if name in frame.columns]):
            for index, frame in enumerate(frames):
                if name not in frame.columns:
                    continue
                # The band's tails are burn-out values too, since almost no real reading lies beside it.
                mask = ((frame[name] - limit.temperature_c).abs() <= 2 * limit.tolerance_c).fill_null(False)
                if mask.any():
                    cells = frame[name].filter(mask).cast(pl.String).str.strip_suffix(".0")
                    row_errors.append(build_row_errors(frame["source_line"].filter(mask), BURNOUT_REASON, name, cells))
                    frames[index] = frame.with_columns(frame[name].set(mask, None))


def _find_burnout_limits(temperatures: Sequence[pl.Series]) -> list[RangeLimit]:
    """Return the limits at which `temperatures` have an isolated peak, which a real distribution does not."""
    if not temperatures:
        return []
    high_c = np.concatenate([series.filter(series >= _MIN_RELEVANT_C).to_numpy() for series in temperatures])
    limits = []
    for limit in RANGE_LIMITS.values():
        distances_c = np.abs(high_c - limit.temperature_c)
        peak_count = int(np.count_nonzero(distances_c <= limit.tolerance_c))
        neighbour_count = np.count_nonzero(distances_c <= limit.tolerance_c + NEIGHBOUR_WIDTH_C) - peak_count
        if peak_count <= MIN_PEAK_RATIO * neighbour_count:
            continue
        if limit.temperature_c > MAX_FLAME_C or _has_separate_flame_level(temperatures, limit, peak_count):
            limits.append(limit)
    return limits


def _has_separate_flame_level(temperatures: Sequence[pl.Series], limit: RangeLimit, peak_count: int) -> bool:
    """Return whether the flame normally burns below `limit`, so that the peak there is not its set point."""
    max_flame_c = limit.temperature_c - limit.tolerance_c - NEIGHBOUR_WIDTH_C
    flame_count = sum(series.is_between(MIN_FLAME_C, max_flame_c).sum() for series in temperatures)
    return MIN_READINGS_IN_FLAME_RANGE <= peak_count < flame_count
