"""The kinds of monitored series and their thresholds. daily_series.py documents each field."""

import dataclasses

from kilnledger.validation.anomalies.time_series.daily_series import UNIT_ERROR_RATIO, SeriesKind

GROSS_MASS_RATIO_RANGE, POUNDS_RATIO_RANGE, MILES_RATIO_RANGE = (1.3, 1.7), (2.1, 2.3), (1.55, 1.67)
"""How many times too high, or too low, each of these errors makes a value."""
QUARTER_DAYS = 92

ELECTRICITY = SeriesKind(
    label="electricity{name}",
    unit="kWh per dry tonne",
    cause="Rows, a tariff or a multiplier may be missing, or the unit may have changed",
    level_code="electricity_low_in_month",
    shift_ratio=1.45,
    outlier_ratio=20,
    requires_daily_change=True,
    is_seasonal=True,
    gap_code="months_without_electricity",
    short_gap_code="days_without_electricity",
    whole_period_gap_code="instrument_lost",
    max_interval_days=QUARTER_DAYS,
    allows_timing_offset=True,
    accumulates=True,
)
FUEL = SeriesKind(
    label="{name}",
    unit="kg per dry tonne",
    cause="Rows may be missing, or the quantities may be in another unit than the unit column says",
    level_code="fuel_low",
    shift_ratio=1.5,
    outlier_ratio=100,
    requires_daily_change=True,
    is_seasonal=True,
    gap_code="months_without_fuel",
    min_gap_days=14,
    allows_timing_offset=True,
)
METHANE = SeriesKind(
    label="metered methane of {name}",
    unit="kg per dry tonne",
    cause="Gas may have bypassed the meter, or the range or unit of the flow or of the methane content changed",
    level_code="methane_low_for_days",
    shift_ratio=1.3,
    outlier_ratio=4,
    requires_daily_change=True,
    gap_code="methane_low_for_days",
    lag_days=3,
    allows_timing_offset=True,
)
SAMPLED_METHANE = SeriesKind(
    label="the sampled methane content{name}",
    unit="%",
    cause="The samples may be fractions instead of percentages, or may have drawn in air",
    level_code="methane_samples_low",
    shift_ratio=1.3,
    outlier_ratio=4,
)
FLARE_LOG = SeriesKind(
    label="the log of flare {name}",
    unit="hours a day",
    gap_code="instrument_lost",
    whole_period_gap_code="instrument_lost",
)
FLAME = SeriesKind(
    label="the flame temperature of {name}",
    unit="°C",
    cause="The unit may have changed, or the thermocouple may be broken or be another one",
    raises_er_when="high",
    level_code="flame_high",
    shift_ratio=1.25,
    is_seasonal=True,
)
YIELD = SeriesKind(
    label="charcoal",
    unit="t per dry tonne",
    cause="Wood may be counted twice or weighed too heavy, or charcoal rows may be missing",
    level_code="yield_low",
    shift_ratio=1.25,
    confirmed_shift_ratio=1.06,
    is_seasonal=True,
    gap_code="months_without_charcoal",
    min_gap_days=5,
    allows_timing_offset=True,
    max_plausible_level=0.45,
)
DAILY_WOOD = SeriesKind(label="wood", unit="t per operating day", raises_er_when="high")
"""Only a control series: any production rate is valid."""
LOAD = SeriesKind(
    label="the mean load",
    unit="t per weighing",
    cause="The masses may include the vehicle or be in another unit, or the scale may read too high",
    raises_er_when="high",
    level_code="loads_high",
    shift_ratio=1.25,
    confirmed_shift_ratio=1.04,
    requires_daily_change=True,
)
BIOMASS_LOAD = dataclasses.replace(
    LOAD, shift_ratio=1.08, confirmed_shift_ratio=None, is_seasonal=True, steps_only=True
)
"""AMS-III.E has no control series that could confirm a heavier load."""
AGGREGATED_ROW = dataclasses.replace(
    LOAD,
    label="the mean row",
    unit="t per row",
    shift_ratio=5,
    short_shift_ratio=1.25,
    known_error_ratios=(GROSS_MASS_RATIO_RANGE, POUNDS_RATIO_RANGE),
    is_seasonal=True,
    steps_only=True,
    min_side_point_count=2,
)
"""Rows that are totals of a shift, day, week or month. They follow production, which may change freely.

The first or the last total may cover only part of its interval, so it is not a reference level on its own.
"""
DAILY_BIOMASS = dataclasses.replace(
    AGGREGATED_ROW,
    label="biomass",
    unit="t per operating day",
    cause="Loads may be entered twice, or belong to another site",
    shift_ratio=UNIT_ERROR_RATIO,
    confirmed_shift_ratio=1.25,
    short_shift_ratio=1.5,
    known_error_ratios=(),
)
"""The daily total of loads under AMS-III.E. Extra rows leave the mean load unchanged, and no yield reveals them."""
DRY_SHARE = SeriesKind(
    label="the dry share of the wood",
    unit="dry tonnes per tonne weighed",
    cause="The moisture may be on a wet basis, or the samples may be of other wood or not fully dried",
    raises_er_when="high",
    level_code="moisture_low",
    shift_ratio=1.2,
    confirmed_shift_ratio=1.04,
    is_seasonal=True,
    steps_only=True,
)
SAMPLES = SeriesKind(
    label="moisture samples",
    unit="samples per dry tonne",
    gap_code="months_without_moisture",
    min_gap_days=28,
    max_interval_days=QUARTER_DAYS,
)
DISTANCE = SeriesKind(
    label="the distance of trips with {name}",
    unit="km per trip",
    cause="The distances may be one way instead of both ways, or in miles",
    level_code="distances_short",
    shift_ratio=1.4,
    known_error_ratios=(MILES_RATIO_RANGE,),
    steps_only=True,
    is_seasonal=True,
    may_grow=True,
)
