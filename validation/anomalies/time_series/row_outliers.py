"""Detects single rows that are far from their dataset's level: heavy masses, low values and unit errors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from kilnledger.validation.anomalies.time_series import substitutions
from kilnledger.validation.anomalies.time_series.change_points import MIN_SIDE_SHARE, MONTH_DAYS
from kilnledger.validation.anomalies.time_series.daily_series import (
    MAD_TO_SD,
    UNIT_ERROR_RATIO,
    BoolArray,
    FloatArray,
    Timeline,
)
from kilnledger.validation.anomalies.time_series.row_anomalies import MIN_RECURRING_ROW_COUNT, MarkedRows, is_recurring
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.check_registry import get_check
from kilnledger.validation.frames import filter_rows
from kilnledger.validation.metric_model import Metric
from kilnledger.validation.replacements import Replacement, exclude_rows

MAX_TRUCK_LOAD_T = 100
MAX_LOAD_TO_TARE_RATIO = 4
LARGER_TRUCK_TARE_RATIO = 1.15
SIMILAR_MASS_RATIO = 1.5
MIN_VEHICLE_CLASS_ROW_COUNT = 16
MIN_ROW_COUNT = 12
"""Fewer rows give no reliable spread."""
ROLLING_WINDOW_SIZE = 15
"""The rows whose median is the local level. A longer run of outliers is a level shift."""
MIN_HEAVY_RATIO, MIN_SEPARATION_RATIO, HEAVY_Z_THRESHOLD = 1.3, 1.12, 4.5
LOW_RATIO, RECURRING_LOW_RATIO, LOW_Z_THRESHOLD = 1.6, 4, 5
AIR_SAMPLE_SHARE = 0.2
NO_DISTANCE_SHARE = 0.01


@dataclass(frozen=True)
class WeighedRows:
    """The rows of one dataset, or of one cargo, that have a positive `mass_t` and may have a `tare_t`."""

    dataset: str
    rows: pl.DataFrame
    control_amounts: FloatArray
    """For each day of the timeline, an amount that the day's true mass is proportional to, such as its charcoal."""


def measure_heavy_rows(weighed: WeighedRows, timeline: Timeline) -> Metric:
    """Return the largest ratio of a mass to the median, apart from truckloads among carts and multi-day totals."""
    rows, masses = weighed.rows, weighed.rows["mass_t"].to_numpy()
    medians = np.full(masses.size, np.median(masses))
    is_heavy = masses > (get_check("row_too_heavy").max or 0) * medians
    is_explained = _mark_truckloads(weighed, is_heavy, timeline)
    is_total = _mark_multi_day_totals(rows, is_heavy, timeline)
    if is_total.sum() >= MIN_RECURRING_ROW_COUNT:
        is_explained |= is_total
    max_ratio = float((masses / medians)[~is_explained].max())
    is_outlier = is_heavy & ~is_explained
    if not is_outlier.any():
        return Metric("times_median", max_ratio)
    replacement = exclude_rows(weighed.dataset, rows.filter(is_outlier))
    marked = MarkedRows(rows, masses, "t", is_outlier, medians, "the median")
    anomaly = marked.to_anomaly("row_too_heavy", replacement, timeline)
    return Metric(
        "times_median",
        max_ratio,
        anomaly.detail,
        anomaly.file,
        anomaly.line,
        chart=anomaly.chart,
        context=anomaly.context,
        replacement=replacement,
    )


def detect_mass_outliers(weighed: WeighedRows, timeline: Timeline) -> Iterator[Anomaly]:
    """Yield the masses that stand apart above the adjacent rows, yet are too light for `measure_heavy_rows`."""
    rows, masses = weighed.rows, weighed.rows["mass_t"].to_numpy()
    if rows.height < MIN_ROW_COUNT:
        return
    local_medians = _compute_local_medians(rows["mass_t"])
    ratios = masses / local_medians
    spread = _estimate_relative_spread(masses)
    # The tail of a skewed distribution is continuous, so the outliers start above a gap in the sorted ratios.
    ordered = np.sort(ratios)
    is_gap = ordered[1:] > np.maximum(ordered[:-1] * MIN_SEPARATION_RATIO, MIN_HEAVY_RATIO)
    is_gap &= ordered[1:] > 1 + HEAVY_Z_THRESHOLD * spread
    if not is_gap.any():
        return
    is_outlier = (ratios >= ordered[1:][is_gap][0]) & (masses > MIN_HEAVY_RATIO * np.median(masses))
    is_outlier &= masses <= (get_check("row_too_heavy").max or 0) * np.median(masses)
    is_outlier &= ~_mark_multi_day_totals(rows, is_outlier, timeline)
    is_outlier &= ~_mark_truckloads(weighed, is_outlier, timeline)
    if is_outlier.any() and not _is_vehicle_class(rows.filter(is_outlier)):
        marked = MarkedRows(rows, masses, "t", is_outlier, local_medians, "the median of the adjacent rows")
        yield marked.to_anomaly("mass_outlier", exclude_rows(weighed.dataset, rows.filter(is_outlier)), timeline)


def _estimate_relative_spread(masses: FloatArray) -> float:
    """Return the robust standard deviation of `masses` over their median. It is at least their rounding step."""
    ratios = masses / np.median(masses)
    # In a normal distribution, the 84th percentile is one standard deviation. In a skewed one it is farther out.
    spread = float(max(MAD_TO_SD * np.median(np.abs(ratios - 1)), np.quantile(ratios, 0.84) - 1))
    steps = np.diff(np.unique(ratios[ratios <= MIN_HEAVY_RATIO]))
    if not steps.size:
        return spread
    return max(spread, float(steps.min()))


def _is_vehicle_class(heavy_rows: pl.DataFrame) -> bool:
    """Return whether `heavy_rows` are so many, over so long, that they are a supplier's larger trucks."""
    day_count = (heavy_rows["date"][-1] - heavy_rows["date"][0]).days + 1
    return heavy_rows.height >= MIN_VEHICLE_CLASS_ROW_COUNT and day_count >= MONTH_DAYS


def _compute_local_medians(values: pl.Series) -> FloatArray:
    return values.rolling_median(ROLLING_WINDOW_SIZE, min_samples=1, center=True).to_numpy()


def _mark_truckloads(weighed: WeighedRows, is_heavy: BoolArray, timeline: Timeline) -> BoolArray:
    """Mark the heavy rows that are loads of larger trucks, by their tare, their recurrence or the control amounts."""
    rows, masses = weighed.rows, weighed.rows["mass_t"].to_numpy()
    is_candidate = is_heavy & (masses <= MAX_TRUCK_LOAD_T)
    if not is_candidate.any():
        return is_candidate
    tares = rows["tare_t"].fill_null(0).to_numpy()
    has_larger_tare = tares > LARGER_TRUCK_TARE_RATIO * np.median(tares[~is_heavy])
    is_truckload: BoolArray = is_candidate & has_larger_tare & (masses <= MAX_LOAD_TO_TARE_RATIO * tares)
    reference_mass = np.median(masses[~is_heavy])
    for mass in np.unique(masses[is_candidate].round()):
        is_similar = (masses > mass / SIMILAR_MASS_RATIO) & (masses < mass * SIMILAR_MASS_RATIO)
        is_similar &= masses > MIN_HEAVY_RATIO * reference_mass
        if is_recurring(rows, is_similar) or _is_supported_by_control(weighed, is_similar, timeline):
            is_truckload |= is_candidate & (masses.round() == mass)
    return is_truckload


def _is_supported_by_control(weighed: WeighedRows, is_marked: BoolArray, timeline: Timeline) -> bool:
    """Return whether the control amounts on the marked rows' days account for over half of those rows' excess."""
    rows, masses = weighed.rows, weighed.rows["mass_t"].to_numpy()
    if is_marked.sum() < MIN_RECURRING_ROW_COUNT or is_marked.all():
        return False
    daily_t, marked_days = timeline.sum_by_day(rows, "mass_t"), timeline.sum_by_day(rows.filter(is_marked)) > 0
    other_days = (daily_t > 0) & ~marked_days
    other_amount = weighed.control_amounts[other_days].sum()
    if not other_amount:
        return False
    supported_t = daily_t[other_days].sum() * weighed.control_amounts[marked_days].sum() / other_amount
    excess_t = (masses[is_marked] - np.median(masses[~is_marked])).sum()
    return bool(daily_t[marked_days].sum() - supported_t < excess_t / 2)


def _mark_multi_day_totals(rows: pl.DataFrame, is_heavy: BoolArray, timeline: Timeline) -> BoolArray:
    """Mark heavy rows that cover adjacent days, such as weekly totals that replaced daily ones."""
    days, day_numbers = np.unique(timeline.index_rows(rows), return_inverse=True)
    gaps = np.diff(days, prepend=days[0] - 1, append=days[-1] + 1)
    daily_t = np.bincount(day_numbers, rows["mass_t"].to_numpy())
    covered_day_counts = np.maximum(gaps[:-1], gaps[1:])
    is_total_day = daily_t <= SIMILAR_MASS_RATIO * np.median(daily_t / gaps[:-1]) * covered_day_counts
    is_total_day &= (np.bincount(day_numbers) == 1) & (covered_day_counts > 1)
    is_total: BoolArray = is_heavy & is_total_day[day_numbers]
    return is_total


@dataclass(frozen=True)
class SampleColumn:
    """A sampled quantity whose low values raise ER."""

    dataset: str
    column: str
    code: str
    percent_factor: float = 1
    """Converts `column` to a percentage."""
    may_be_mixed: bool = False
    """Whether samples of two real kinds, such as seasoned and green wood, may alternate through the period."""


MOISTURE = SampleColumn("moisture", "moisture_ratio", "moisture_low", percent_factor=100, may_be_mixed=True)
METHANE_CONTENT = SampleColumn("methane_samples", "ch4_pct", "methane_samples_low")


def detect_low_samples(sample: SampleColumn, rows: pl.DataFrame, timeline: Timeline) -> Iterator[Anomaly]:
    """Yield the samples that are far below the adjacent ones, both in ratio and against the series' own spread."""
    if rows.is_empty():
        return
    values, local_medians = rows[sample.column].to_numpy(), _compute_local_medians(rows[sample.column])
    # Only the upper side gives the spread, because the outliers may be a large share of the lower one.
    spread = MAD_TO_SD * np.quantile(values - local_medians, 0.75)
    is_low = (values < local_medians / LOW_RATIO) & (values < local_medians - LOW_Z_THRESHOLD * spread)
    is_low &= rows.height >= MIN_ROW_COUNT
    if not sample.may_be_mixed:
        # A gas sample this low is air, even if such samples are few, or are half of all.
        is_low |= values < AIR_SAMPLE_SHARE * np.quantile(values, 0.75, method="higher")
    elif is_recurring(rows, is_low):
        is_low &= values < local_medians / RECURRING_LOW_RATIO
    if is_low.any():
        substitute = float(np.quantile(values[~is_low], substitutions.SUBSTITUTE_QUANTILE))
        replacement = substitutions.raise_values(sample.dataset, sample.column, rows.filter(is_low), substitute)
        percentages, references = sample.percent_factor * values, sample.percent_factor * local_medians
        marked = MarkedRows(rows, percentages, "%", is_low, references, "the median of the adjacent samples")
        yield marked.to_anomaly(sample.code, replacement, timeline)


def build_zero_distance_mask() -> pl.Expr:
    """Return an expression for trips whose distance is near zero relative to the median."""
    distance = pl.col("distance_km")
    reference = distance.filter(distance > 0).median().over("period", "cargo")
    return (distance < NO_DISTANCE_SHARE * reference).fill_null(False)


def detect_zero_distance_trips(trips: pl.DataFrame, timeline: Timeline) -> Iterator[Anomaly]:
    """Yield the trips of one cargo whose distance is near zero."""
    is_zero = trips.select(build_zero_distance_mask()).to_series().to_numpy()
    if is_zero.any():
        distances = trips["distance_km"].to_numpy()
        substitute = float(np.quantile(distances[~is_zero], substitutions.SUBSTITUTE_QUANTILE))
        replacement = substitutions.raise_values("trucks", "distance_km", trips.filter(is_zero), substitute)
        references = np.full(distances.size, distances[~is_zero].mean())
        marked = MarkedRows(trips, distances, "km", is_zero, references, "the mean of the others")
        yield marked.to_anomaly("trips_without_distance", replacement, timeline)


def find_unit_errors(rows: pl.DataFrame, column: str, unit: str, max_plausible_total: float = 0) -> MarkedRows:
    """Mark the positive values of `column` that are 100 times from the series' level, unless they recur.

    The level is the median. Of a consumption, a sizeable group far above the median earns less. So that group is the
    level, unless all the rows at that level would exceed `max_plausible_total`.
    """
    rows = filter_rows(rows, rows[column] > 0)
    values = rows[column].to_numpy()
    is_marked = np.zeros(values.size, bool)
    if values.size < 3:
        return MarkedRows(rows, values, unit, is_marked, values, "")
    level = np.quantile(values, 0.5, method="higher")
    is_high = values >= UNIT_ERROR_RATIO * level
    if is_high.sum() > max(MIN_SIDE_SHARE * values.size, 1):
        high_level = np.median(values[is_high])
        if high_level * values.size <= max_plausible_total:
            level = high_level
    for is_far in (values >= UNIT_ERROR_RATIO * level, values <= level / UNIT_ERROR_RATIO):
        if not is_recurring(rows, is_far):
            is_marked |= is_far
    return MarkedRows(rows, values, unit, is_marked, np.full(values.size, level), "the reference level")


def report_unit_errors(marked: MarkedRows, timeline: Timeline, replacement: Replacement = ()) -> Iterator[Anomaly]:
    """Yield the anomaly of the rows that `find_unit_errors` marked, if there are any."""
    if marked.is_marked.any():
        yield marked.to_anomaly("unit_error", replacement, timeline)


def select_low_unit_errors(marked: MarkedRows) -> tuple[pl.DataFrame, float]:
    """Return the rows that `find_unit_errors` marked as too low, and the 90th percentile of the other values."""
    is_low = marked.is_marked & (marked.values < marked.references)
    if not is_low.any():
        return marked.rows.clear(), 0
    substitute = np.quantile(marked.values[~marked.is_marked], substitutions.SUBSTITUTE_QUANTILE)
    return marked.rows.filter(is_low), float(substitute)
