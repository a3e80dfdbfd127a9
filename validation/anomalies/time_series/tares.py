"""Checks each truck's tare, and recognizes larger trucks by theirs."""

import math

import numpy as np
import polars as pl

from kilnledger.validation.anomalies.time_series.candidate_evaluation import Deviation
from kilnledger.validation.anomalies.time_series.change_points import MONTH_DAYS
from kilnledger.validation.anomalies.time_series.daily_series import FloatArray, Timeline
from kilnledger.validation.anomalies.time_series.row_anomalies import MarkedRows
from kilnledger.validation.anomalies.time_series.substitutions import replace_masses
from kilnledger.validation.replacements import Replacement

OWN_TARE_SHARE, FLEET_TARE_SHARE = 0.95, 0.7
"""A tare is light below this share of its own truck's reference tare, or of that of all the trucks."""
TARE_DEVIATION_THRESHOLD = 5
REFERENCE_TARE_QUANTILE = 0.9
"""Above the median, because at a step change the heavier side is the reference."""
MAX_MIXED_FLEET_RATIO = 1.4
SCALE_ERROR_TOLERANCE = 0.02
"""A scale's gain or unit changes the tare and the load by one ratio, within this log difference."""


def find_light_tares(rows: pl.DataFrame, earlier_rows: pl.DataFrame) -> MarkedRows:
    """Mark the rows with a light `tare_t`, using `mass_t` and `truck_id`.

    The previous period's `earlier_rows` contribute to the reference tares.
    """
    all_rows = pl.concat([rows, earlier_rows])
    tares, loads = all_rows["tare_t"].to_numpy(), all_rows["mass_t"].to_numpy()
    truck_numbers = all_rows["truck_id"].rank("dense").fill_null(0).to_numpy()
    references = _estimate_reference_tares(tares, loads, FLEET_TARE_SHARE, spread=0)
    for truck_number in np.unique(truck_numbers[truck_numbers > 0]):
        trips = np.flatnonzero(truck_numbers == truck_number)
        if trips.size > 1:
            # The spread of one truck's tare comes from fuel and mud. That of a fleet comes from the trucks.
            spread = float(np.median(np.abs(np.diff(tares[trips]))))
            own_references = _estimate_reference_tares(tares[trips], loads[trips], OWN_TARE_SHARE, spread)
            references[trips] = np.maximum(references[trips], own_references)
    tares, references = tares[: rows.height], references[: rows.height]
    return MarkedRows(rows, tares, "t", tares < references, references, "the reference tare")


def _estimate_reference_tares(tares: FloatArray, loads: FloatArray, min_share: float, spread: float) -> FloatArray:
    """Return `tares`, with the reference value replacing each light tare whose load is correspondingly heavier.

    A small truck among large ones is not flagged, because its loads are lighter too.
    """
    corrected = tares.astype(float)
    if tares.min() >= min_share * tares.max():
        return corrected
    reference = np.quantile(tares, REFERENCE_TARE_QUANTILE, method="higher") or tares.max()
    is_normal = tares >= min(min_share * reference, reference - TARE_DEVIATION_THRESHOLD * spread)
    for is_light in (~is_normal & (tares == 0), ~is_normal & (tares > 0)):
        if is_light.any():
            shortfall_t = tares[is_normal].mean() - tares[is_light].mean()
            if loads[is_light].mean() - loads[is_normal].mean() >= shortfall_t / 2:
                corrected[is_light] = np.median(tares[is_normal])
    return corrected


def has_larger_trucks(timeline: Timeline, rows: pl.DataFrame, deviation: Deviation) -> bool:
    """Return whether heavier loads came on heavier vehicles, rather than from a scale that overstates both."""
    rows = rows.filter(pl.col("tare_t") > 0)
    deviating, reference = (timeline.select_rows(rows, days) for days in (deviation.days, deviation.reference_days))
    if deviating.is_empty() or reference.is_empty():
        return False

    def compute_log_change(statistic: pl.Expr) -> float:
        return math.log(deviating.select(statistic).item() / reference.select(statistic).item())

    load_change, tare_change = (compute_log_change(pl.col(name).mean()) for name in ("mass_t", "tare_t"))
    # The weighed vehicles must show the change in load, and their tares at least a quarter of it.
    if abs(load_change) < abs(deviation.log_change) / 2 or tare_change / load_change < 1 / 4:
        return False
    has_earlier_trucks = abs(compute_log_change(pl.col("tare_t").quantile(0.1))) < abs(tare_change) / 2
    return has_earlier_trucks or abs(load_change - tare_change) > SCALE_ERROR_TOLERANCE


def has_added_trucks(timeline: Timeline, rows: pl.DataFrame, deviation: Deviation) -> bool:
    """Return whether the mean load rose only because heavier loads joined the earlier ones, which continue.

    An error of a scale or a unit moves every load, and so moves the lower quartile as far as the mean.
    """
    if has_larger_trucks(timeline, rows, deviation):
        return True
    if not 0 < deviation.log_change < math.log(MAX_MIXED_FLEET_RATIO) or deviation.days.sum() < MONTH_DAYS:
        return False
    loads = rows.filter(pl.col("mass_t") > 0)
    deviating_t, reference_t = (
        np.quantile(timeline.select_rows(loads, days)["mass_t"].to_numpy(), 0.25)
        for days in (deviation.days, deviation.reference_days)
    )
    return rows["tare_t"].count() == 0 and math.log(deviating_t / reference_t) < deviation.log_change / 3


def deduct_missing_tares(dataset: str, marked: MarkedRows) -> Replacement:
    """Reduce the net mass of the rows that `find_light_tares` marked by what their tares lack."""
    rows = marked.rows.with_columns(missing_t=marked.references - marked.values).filter(marked.is_marked)
    return replace_masses(dataset, rows, (pl.col("mass_t") - pl.col("missing_t")).clip(0))
