"""A daily series of one recorded quantity, and the parameters of its anomaly detection."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kilnledger.validation.finding_model import Context
from kilnledger.validation.frames import filter_rows

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]
DayMask = BoolArray
"""A boolean mask over the days of the timeline."""
UNIT_ERROR_RATIO = 100
"""A value this many times from its series' level is in another unit."""
MAD_TO_SD = 1.4826
"""The standard deviation of a normal distribution, in median absolute deviations."""


@dataclass(frozen=True)
class SeriesKind:
    """Detection parameters for one kind of series. Its level is an amount per unit, such as kWh per dry tonne."""

    label: str
    """The name of the level. {name} is replaced by the meter, fuel, flare or cargo."""
    unit: str
    cause: str = ""
    """The likely cause of an anomalous level."""
    raises_er_when: Literal["low", "high"] = "low"
    """The direction in which a wrong level raises ER."""

    level_code: str | None = None
    shift_ratio: float | None = None
    """The ratio to the reference level that counts as a shift. If None, only data gaps are detected."""
    confirmed_shift_ratio: float | None = None
    """The ratio that applies when the control series shifts too."""
    outlier_ratio: float | None = None
    """The ratio at which isolated days are outliers, however noisy the series is."""
    short_shift_ratio: float | None = None
    """The ratio that applies to an interval of up to five weeks inside the period, which is too short for a season."""
    known_error_ratios: tuple[tuple[float, float], ...] = ()
    """Within a period, a step by a ratio in one of these ranges also counts, as it matches a known error."""
    requires_daily_change: bool = False
    """Whether the amount per day must shift too, so that more production does not make a fixed load look low."""
    is_seasonal: bool = False
    """Whether a gradual change needs `shift_ratio` squared, and a short high season is not the reference level."""
    steps_only: bool = False
    """Whether every gradual change is treated as seasonal."""
    min_side_point_count: int = 1
    """The number of points that the side of a step needs to be the reference level."""
    may_grow: bool = False
    """Whether the days before a rise need `shift_ratio` squared, because plants add farther suppliers."""

    gap_code: str | None = None
    short_gap_code: str | None = None
    whole_period_gap_code: str | None = None
    """The finding code for a data gap that lasts the whole period."""
    min_gap_days: int = 1
    max_interval_days: int | None = None
    """The longest allowed time after the series' only record."""
    allows_timing_offset: bool = False
    """An amount can be recorded some days early or late, as when a tank is filled."""
    accumulates: bool = False
    """A record holds all the amount since the record before it, as a meter does that is not read every day."""
    lag_days: int = 0
    """When production starts or rises, the amount may lag by this many days."""
    max_plausible_level: float | None = None
    """The maximum output per unit. A higher level is drawn from stock, so it cannot be the reference."""

    @property
    def sign(self) -> int:
        """1 if a high level raises ER, else -1."""
        if self.raises_er_when == "high":
            return 1
        return -1

    @property
    def log_shift(self) -> float:
        """The logarithm of `shift_ratio`."""
        return math.log(self.shift_ratio or 1)

    @property
    def min_log_change(self) -> float:
        """The smallest log ratio that can count as a shift."""
        return math.log(self.confirmed_shift_ratio or self.shift_ratio or 1)


@dataclass(frozen=True)
class Timeline:
    """The days of a project's operating subperiods, in order. Idle and blocked years are excluded."""

    days: pl.DataFrame
    """Has the columns date, part, period, starts_us and ends_us."""

    @cached_property
    def dates(self) -> NDArray[np.datetime64]:
        """The date of each day."""
        return self.days["date"].to_numpy()

    @cached_property
    def periods(self) -> IntArray:
        """The period id of each day."""
        return self.days["period"].to_numpy()

    def index_rows(self, rows: pl.DataFrame) -> IntArray:
        """Return each row's day index. Every row's date must be in the timeline."""
        return np.asarray(np.searchsorted(self.dates, rows["date"].to_numpy()), np.int64)

    def sum_by_day(self, rows: pl.DataFrame, column: str | None = None) -> FloatArray:
        """Return each day's sum of `column` or, if it is None, its row count."""
        values = None
        if column:
            series = rows[column]
            values = (series.fill_null(0) if series.has_nulls() else series).to_numpy()
        return np.bincount(self.index_rows(rows), values, self.dates.size).astype(float)

    def select_rows(self, rows: pl.DataFrame, days: DayMask) -> pl.DataFrame:
        """Return the `rows` that are dated on `days`."""
        return filter_rows(rows, pl.Series(days[self.index_rows(rows)]))

    def sum_over_period(self, daily_values: FloatArray) -> FloatArray:
        """Return, for each day, the sum of `daily_values` over its period."""
        _, period = np.unique(self.periods, return_inverse=True)
        return np.bincount(period, daily_values)[period].astype(float)


@dataclass(frozen=True)
class DailySeries:
    """One recorded quantity. Each array has a value for each day of the timeline."""

    kind: SeriesKind
    name: str
    amount: FloatArray
    units: FloatArray
    """The denominator of the level: dry tonnes, trips or weighings."""
    is_recorded: DayMask
    """The days on which a record ends, even a record of zero."""
    day_share: FloatArray | None = None
    """How much of each day the amount covers, where that is not all of it."""
    other_amounts: FloatArray | None = None
    """What the other meters, fuels or flares of the same dataset recorded."""
    substitutes: FloatArray | None = None
    """The total of everything that could substitute for this series, in its unit."""
    control_series: tuple[DailySeries, ...] = ()
    """Other series, of which an error in this one would also shift at least one."""
    context: Context = field(default_factory=dict)
    """The meter, fuel, flare or cargo, for the context of a finding."""

    @cached_property
    def covered_days(self) -> FloatArray:
        """The share of each day that the amount covers."""
        if self.day_share is None:
            return np.ones(self.amount.size)
        return self.day_share


def divide_or_zero(numerator: FloatArray, denominator: FloatArray) -> FloatArray:
    """Divide element-wise, giving 0 where `denominator` is 0."""
    return np.divide(numerator, denominator, out=np.zeros(numerator.shape), where=denominator != 0)


def find_runs(mask: BoolArray) -> list[slice]:
    """Return a slice for each run of true values in `mask`."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [slice(int(first), int(stop)) for first, stop in zip(edges[::2], edges[1::2], strict=True)]


def slice_to_mask(interval: slice, template: BoolArray) -> BoolArray:
    """Return a mask, shaped like `template`, that is true only in `interval`."""
    mask = np.zeros_like(template)
    mask[interval] = True
    return mask


def compute_weighted_median(values: FloatArray | IntArray, weights: FloatArray | IntArray) -> float:
    """Return the lower median of `values`, weighted by `weights`."""
    return compute_weighted_quantile(values, weights, 0.5)


def compute_weighted_quantile(values: FloatArray | IntArray, weights: FloatArray | IntArray, share: float) -> float:
    """Return the lowest of `values` at which the cumulative `weights` reach `share`."""
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))
