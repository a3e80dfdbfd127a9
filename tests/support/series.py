"""Seeded, synthetic series: valid ones, and ones with an injected error."""

import numpy as np

from kilnledger.pipelines.emissions.ams_iii_k.flare import resampling
from kilnledger.validation.anomalies.synthetic_values import log_copies, pattern_search
from kilnledger.validation.anomalies.synthetic_values.dated_values import DatedValues
from kilnledger.validation.anomalies.synthetic_values.measurements import FLARE_SIGNALS, MEASUREMENTS
from kilnledger.validation.anomalies.synthetic_values.shape_patterns import TimedValues

FIRST_DAY = 737_000


def detect_row_anomalies(dataset, days, values, first_day=0):
    """Return the share of the values from `first_day` on that each pattern matches."""
    measurement = next(measurement for measurement in MEASUREMENTS if measurement.dataset == dataset)
    order = np.argsort(days, kind="stable")
    days, values = np.asarray(days)[order], np.asarray(values, float)[order].round(6)
    series = DatedValues(values, days + FIRST_DAY, int((days < first_day).sum()), measurement.may_be_nominal)
    return {
        name: match.rows.size / series.values.size
        for name, match in pattern_search.search_dataset_values(series, measurement)
    }


def detect_signal_anomalies(name, values):
    """Return the same for whole days of five-minute readings."""
    is_active = values > (500 if name == "temperature_c" else 0)
    minutes = np.arange(values.size) * 5
    curve = TimedValues(values[is_active].round(3), minutes[is_active], pattern_search.LOG_TIME_SCALES)
    matches = {
        name: match.rows.size / curve.values.size
        for name, match in pattern_search.search_signal_values(curve, FLARE_SIGNALS[name])
    }
    by_day = np.where(is_active, values, np.nan).astype(np.float32).reshape(-1, 288)
    days = np.arange(len(by_day))
    copied = (
        len(
            list(
                log_copies.detect_aligned_copies(
                    by_day, log_copies.compute_noise_signs(by_day), days, days, same_day=False
                )
            )
        )
        / days.size
    )
    if name == "temperature_c":
        copied = max(copied, sum(copy.indexes.size for copy in detect_pasted_ranges(values, 300)) * 6 / values.size)
    return matches | ({"repeats": copied} if copied else {})


def detect_pasted_ranges(values, step_s):
    marks = resampling.extract_landmarks(values, np.arange(values.size) * step_s * 1_000_000)
    minutes, keys = marks["minute"].to_numpy(), marks["key"].to_numpy()
    return list(
        log_copies.detect_shifted_copies(
            minutes, keys, np.zeros(keys.size, int), log_copies.find_repeated_keys(keys), 0
        )
    )


def round_to_step(step, values):
    return np.round(values / step) * step


def generate_drift(random, size, memory):
    """Noise of size 1 that remembers about so many values."""
    kernel = np.exp(-np.arange(6 * memory) / memory)
    return np.convolve(random.normal(size=size + kernel.size - 1), kernel / np.sqrt((kernel**2).sum()), "valid")


def generate_loads(random, days=120, daily_count=3, minimum=22, maximum=31, step=0.01):
    return np.repeat(np.arange(days), daily_count), round_to_step(
        step, random.uniform(minimum, maximum, days * daily_count)
    )


def generate_cart_loads(random, days=120):
    return generate_loads(random, days, 40, 0.8, 1.6, 0.02)


def generate_daily_series(random, mean, spread, step=0.1, days=365):
    return np.arange(days), round_to_step(step, random.normal(mean, spread, days))


def transform_range(series, first, last, change):
    """`change` takes the values of the days from `first` up to `last`, and all the values."""
    days, values = series
    chosen, values = (days >= first) & (days < last), values.copy()
    values[chosen] = change(values[chosen], values)
    return days, values


def copy_range(series, first, last, change=lambda values: values):
    """The first days' values are written over those from `first` up to `last`."""
    return transform_range(series, first, last, lambda old, values: change(values[: old.size].copy()))


def append_rows(series, chosen, later=0, change=lambda values: values):
    days, values = series
    return np.append(days, days[chosen] + later), np.append(values, change(values[chosen]))


def sort_by_day(series):
    days, values = series
    order = np.argsort(days, kind="stable")
    return days[order], values[order]


def transform_each_day(series, change):
    days, values = series
    pieces = [change(piece) for piece in np.split(values, np.flatnonzero(np.diff(days)) + 1)]
    return np.repeat(np.unique(days), [len(piece) for piece in pieces]), np.concatenate(pieces)


def generate_fleet_loads(random, trucks, spread, a_day=3, in_turn=True, days=200):
    capacities, size = random.uniform(15, 30, trucks).round(2), days * a_day
    which = np.arange(size) % trucks if in_turn else random.integers(trucks, size=size)
    return np.arange(size) // a_day, round_to_step(0.01, capacities[which] + spread * random.normal(size=size))


def generate_seasonal_series(random, mean, swing, spread, step=0.1):
    days = np.arange(730)
    return days, round_to_step(
        step, mean + swing * np.sin(days / 365 * 2 * np.pi) + random.normal(0, spread, days.size)
    )


def generate_weekly_series(random, spread, days=365):
    week = np.array([1400, 1500, 1450, 1600, 1300, 800, 600])
    return np.arange(days), round_to_step(0.1, week[np.arange(days) % 7] * random.normal(1, spread, days))


WOOD, WATER, POWER = "raw_material", "moisture", "electricity"
VALID_ROWS = {
    "trucks": lambda r: (WOOD, *generate_loads(r, 365)),
    "a few days of trucks": lambda r: (WOOD, *generate_loads(r, 4)),
    "trucks to whole tonnes": lambda r: (WOOD, *generate_loads(r, 365, step=1)),
    "trucks to half tonnes, twelve a day": lambda r: (WOOD, *generate_loads(r, 120, 12, step=0.5)),
    "carts": lambda r: (WOOD, *generate_cart_loads(r)),
    "carts to 100 kg": lambda r: (WOOD, *generate_loads(r, 120, 60, 0.8, 1.6, 0.1)),
    "carts listed by weight": lambda r: (WOOD, *transform_each_day(generate_cart_loads(r), np.sort)),
    "trucks listed by weight": lambda r: (WOOD, *transform_each_day(generate_loads(r, 365, 4, 5, 30), np.sort)),
    "trucks among carts": lambda r: (
        WOOD,
        *transform_each_day(generate_cart_loads(r), lambda v: np.append(v, round_to_step(0.02, r.normal(25, 2)))),
    ),
    "a month of carts": lambda r: (
        WOOD,
        *map(
            np.append,
            generate_cart_loads(r, 30),
            map(np.add, generate_loads(r, 300), (30, 0), strict=False),
            strict=False,
        ),
    ),
    "a hand scale for two months": lambda r: (
        WOOD,
        *transform_range(generate_loads(r, 365), 100, 160, lambda v, _: round_to_step(1, v)),
    ),
    "a broken scale and one nominal load": lambda r: (
        WOOD,
        *transform_range(generate_loads(r), 50, 80, lambda v, _: 25),
    ),
    "a broken scale and nominal loads in turn": lambda r: (
        WOOD,
        *transform_range(generate_loads(r), 50, 80, lambda v, _: np.resize([22, 28.5, 25, 30], v.size)),
    ),
    "a broken scale and each truck's capacity": lambda r: (
        WOOD,
        *transform_range(generate_loads(r), 50, 80, lambda v, _: np.resize([22.4, 28.7, 25.3, 26.9], v.size)),
    ),
    "nominal loads in turn": lambda r: (WOOD, *generate_fleet_loads(r, 11, 0)),
    "nominal loads in any order": lambda r: (WOOD, *generate_fleet_loads(r, 6, 0, in_turn=False)),
    "the same nominal loads each day": lambda r: (
        WOOD,
        *transform_each_day(generate_fleet_loads(r, 5, 0, 5), r.permutation),
    ),
    "the same whole tonnes each day": lambda r: (
        WOOD,
        *transform_each_day(generate_loads(r), lambda _: r.permutation([24, 25, 26, 27, 28])),
    ),
    "each weekday's own nominal loads": lambda r: (
        WOOD,
        *transform_each_day(generate_fleet_loads(r, 14, 0, 2), r.permutation),
    ),
    "nominal loads among weighed ones": lambda r: (
        WOOD,
        *transform_each_day(generate_loads(r), lambda v: np.append(v, [18.35, 18.35])),
    ),
    "a fleet in turn, each filled alike": lambda r: (WOOD, *generate_fleet_loads(r, 8, 0.08)),
    "a fleet in any order, each filled alike": lambda r: (WOOD, *generate_fleet_loads(r, 4, 0.05, 8, in_turn=False)),
    "one truck, filled alike all day": lambda r: (
        WOOD,
        *transform_each_day(generate_loads(r), lambda v: round_to_step(0.02, v[0] + r.normal(0, 0.1, 5))),
    ),
    "two trips of each truck": lambda r: (
        WOOD,
        *transform_each_day(
            generate_fleet_loads(r, 6, 0, 3), lambda v: round_to_step(0.02, np.repeat(v, 2) + r.normal(0, 0.2, 6))
        ),
    ),
    "loaded to the legal limit": lambda r: (
        WOOD,
        *transform_each_day(generate_loads(r, 365), lambda v: round_to_step(0.02, 26 - r.exponential(0.1, 4))),
    ),
    "a plant that grows": lambda r: (
        "biomass",
        np.arange(365),
        round_to_step(0.1, np.linspace(20, 100, 365) * r.normal(1, 0.02, 365)),
    ),
    "two shifts and a short night": lambda r: (
        "biomass",
        *transform_each_day(generate_loads(r, 365), lambda v: round_to_step(0.1, v * [1, 1, 2])),
    ),
    "months shared among their days": lambda r: (
        "biomass",
        np.arange(360),
        np.repeat(r.normal(90, 9, 12).round(2), 30),
    ),
    "weeks shared among their days": lambda r: ("biomass", np.arange(364), np.repeat(r.normal(90, 9, 52).round(2), 7)),
    "a nominal load until a scale is bought": lambda r: (
        WOOD,
        *transform_range(generate_loads(r), 0, 40, lambda v, _: 25.4),
    ),
    "monthly totals": lambda r: ("biomass", np.arange(12) * 30, r.normal(2800, 200, 12).round()),
    "moisture by season": lambda r: (WATER, *generate_seasonal_series(r, 35, 10, 0.3), 365),
    "moisture to whole percent": lambda r: (WATER, *generate_seasonal_series(r, 35, 6, 0.6, 1), 365),
    "briquettes' moisture": lambda r: (WATER, *generate_daily_series(r, 7, 0.4, 1)),
    "moisture on a wet basis": lambda r: (
        WATER,
        np.arange(365),
        round_to_step(0.01, 1e4 / (100 - round_to_step(0.5, r.normal(25, 2, 365))) - 100),
    ),
    "moisture that drifts": lambda r: (WATER, np.arange(365), round_to_step(0.1, 30 + 3 * generate_drift(r, 365, 30))),
    "electricity by weekday": lambda r: (POWER, *generate_weekly_series(r, 0.01)),
    "electricity by weekday, for two months": lambda r: (POWER, *generate_weekly_series(r, 0.02, 60)),
    "electricity by season": lambda r: (POWER, *generate_seasonal_series(r, 1300, 400, 10), 365),
    "a register with a multiplier": lambda r: (POWER, *generate_daily_series(r, 1300, 60, 80)),
    "bills shared among their days": lambda r: (POWER, np.arange(360), np.repeat(r.normal(1300, 99, 12).round(1), 30)),
    "fuel by the drum": lambda r: ("fuel", np.arange(200), r.choice([200, 200, 200, 400], 200)),
    "gas samples": lambda r: ("methane_samples", np.arange(52) * 7, round_to_step(0.1, r.normal(5, 0.3, 52))),
}


def build_jitter(random, share, step=0.01):
    return lambda values: round_to_step(step, values * random.uniform(1 - share, 1 + share, values.size))


def sample_mask(random, share, size=360):
    return random.random(size) < share


ROW_ERRORS = {
    "one load in twenty-five twice": (
        "near_duplicates",
        lambda r: (WOOD, *append_rows(generate_loads(r, 365), sample_mask(r, 0.04, 1095))),
    ),
    "loads weighed twice": (
        "near_duplicates",
        lambda r: (WOOD, *append_rows(generate_loads(r), sample_mask(r, 0.12), 0, build_jitter(r, 0.001))),
    ),
    "three days twice": ("near_duplicates", lambda r: (WOOD, *append_rows(generate_loads(r), slice(30, 39)))),
    "a fortnight of carts twice": (
        "near_duplicates",
        lambda r: (WOOD, *append_rows(generate_cart_loads(r), slice(400, 960))),
    ),
    "a fortnight of carts twice, each day shuffled": (
        "near_duplicates",
        lambda r: (
            WOOD,
            *transform_each_day(sort_by_day(append_rows(generate_cart_loads(r), slice(400, 960))), r.permutation),
        ),
    ),
    "ten days copied from two years before": (
        "repeats",
        lambda r: (WOOD, *copy_range(generate_loads(r, 900), 800, 810), 730),
    ),
    "a month of whole tonnes twice": (
        "near_duplicates",
        lambda r: (WOOD, *append_rows(generate_loads(r, step=1), slice(90, 180))),
    ),
    "a fortnight on a second scale": (
        "near_duplicates",
        lambda r: (WOOD, *append_rows(generate_loads(r), slice(90, 132), 0, build_jitter(r, 0.008))),
    ),
    "loads again the next morning": (
        "repeats",
        lambda r: (WOOD, *append_rows(generate_loads(r), sample_mask(r, 0.12), 1)),
    ),
    "loads again when they are paid": (
        "repeats",
        lambda r: (WOOD, *append_rows(generate_loads(r), sample_mask(r, 0.1), 30)),
    ),
    "three days copied": ("repeats", lambda r: (WOOD, *copy_range(generate_loads(r), 50, 53))),
    "one day copied over a fortnight": (
        "repeats",
        lambda r: (WOOD, *copy_range(generate_loads(r), 50, 64, lambda v: np.resize(v[:3], 42))),
    ),
    "one week copied five times": (
        "repeats",
        lambda r: (WOOD, *copy_range(generate_loads(r), 7, 42, lambda v: np.resize(v[:21], 105))),
    ),
    "three weeks shuffled": ("repeats", lambda r: (WOOD, *copy_range(generate_loads(r, 365), 200, 221, r.permutation))),
    "three weeks sorted": ("repeats", lambda r: (WOOD, *copy_range(generate_loads(r), 80, 101, np.sort))),
    "three weeks backwards": ("repeats", lambda r: (WOOD, *copy_range(generate_loads(r), 80, 101, np.flip))),
    "a fortnight posted on one day": (
        "repeats",
        lambda r: (WOOD, *append_rows(generate_loads(r), slice(42), 70 - np.arange(42) // 3)),
    ),
    "a month with 2% of jitter": (
        "repeats",
        lambda r: (WOOD, *copy_range(generate_loads(r, 365), 200, 230, build_jitter(r, 0.02))),
    ),
    "ten days with a little jitter": (
        "repeats",
        lambda r: (WOOD, *copy_range(generate_loads(r), 80, 90, build_jitter(r, 0.003))),
    ),
    "a month raised by 3%": (
        "repeats",
        lambda r: (WOOD, *copy_range(generate_loads(r), 80, 110, lambda v: round_to_step(0.01, v * 1.03))),
    ),
    "a month rounded": (
        "repeats",
        lambda r: (WOOD, *copy_range(generate_loads(r), 80, 110, lambda v: round_to_step(0.5, v))),
    ),
    "a month with jitter, each day shuffled": (
        "repeats",
        lambda r: (
            WOOD,
            *transform_each_day(copy_range(generate_loads(r), 80, 110, build_jitter(r, 0.003)), r.permutation),
        ),
    ),
    "a month of whole tonnes copied": ("repeats", lambda r: (WOOD, *copy_range(generate_loads(r, step=1), 80, 110))),
    "a week of carts copied": ("repeats", lambda r: (WOOD, *copy_range(generate_cart_loads(r), 80, 87))),
    "a week of carts, each day shuffled": (
        "repeats",
        lambda r: (WOOD, *transform_each_day(copy_range(generate_cart_loads(r), 80, 87), r.permutation)),
    ),
    "a week of carts with jitter": (
        "repeats",
        lambda r: (WOOD, *copy_range(generate_cart_loads(r), 80, 87, build_jitter(r, 0.02, 0.02))),
    ),
    "last year again, 5% up": (
        "repeats",
        lambda r: (
            "biomass",
            *copy_range(generate_daily_series(r, 95, 9, 0.01, 730), 365, 730, lambda v: round_to_step(0.01, v * 1.05)),
            365,
        ),
    ),
    "last year's moisture": (
        "repeats",
        lambda r: (WATER, *copy_range(generate_seasonal_series(r, 35, 5, 2), 365, 730), 365),
    ),
    "the dry season's moisture": ("repeats", lambda r: (WATER, *copy_range(generate_daily_series(r, 30, 3), 200, 260))),
    "a month's electricity": ("repeats", lambda r: (POWER, *copy_range(generate_weekly_series(r, 0.05), 210, 240))),
    "day totals first": (
        "totals",
        lambda r: (WOOD, *transform_each_day(generate_loads(r), lambda v: np.append(v.sum(), v))),
    ),
    "day totals of carts": (
        "totals",
        lambda r: (WOOD, *transform_each_day(generate_cart_loads(r), lambda v: np.append(v, v.sum()))),
    ),
    "week totals": ("totals", lambda r: (WOOD, *insert_totals(generate_loads(r, 119), 21))),
    "month totals": ("totals", lambda r: ("biomass", *insert_totals(generate_daily_series(r, 95, 9, 0.01, 360), 30))),
    "a frozen scale": ("constant", lambda r: (WOOD, *transform_range(generate_loads(r), 50, 55, lambda v, _: 29.37))),
    "moisture held from July": (
        "constant",
        lambda r: (WATER, *transform_range(generate_daily_series(r, 30, 3), 180, 365, lambda v, _: 26)),
    ),
    "whole percent held": (
        "constant",
        lambda r: (WATER, *transform_range(generate_daily_series(r, 30, 2, 1), 100, 140, lambda v, _: 28)),
    ),
    "moisture held each month": (
        "constant",
        lambda r: (WATER, np.arange(360), np.repeat(r.normal(30, 3, 12).round(1), 30)),
    ),
    "electricity held": (
        "constant",
        lambda r: (POWER, *transform_range(generate_daily_series(r, 1300, 150), 200, 365, lambda v, _: 900)),
    ),
    "masses dragged down": (
        "line",
        lambda r: (WOOD, *transform_range(generate_loads(r), 50, 60, lambda v, _: 27.1 + np.arange(30) / 10)),
    ),
    "moisture interpolated": (
        "line",
        lambda r: (
            WATER,
            *transform_range(
                generate_daily_series(r, 30, 3), 99, 159, lambda v, _: round_to_step(0.1, np.linspace(24, 29, 60))
            ),
        ),
    ),
    "the day so far": ("counter", lambda r: (WOOD, *transform_each_day(generate_loads(r), np.cumsum))),
    "the month so far": (
        "counter",
        lambda r: ("biomass", np.arange(360), r.normal(95, 9, (12, 30)).round(1).cumsum(1).ravel()),
    ),
    "the year so far, by month": (
        "counter",
        lambda r: ("biomass", np.arange(12) * 30, r.normal(2800, 200, 12).round().cumsum()),
    ),
    "a moisture meter's range": (
        "saturation",
        lambda r: (WATER, np.arange(200), generate_daily_series(r, 36, 6, days=200)[1].clip(0, 40)),
    ),
    "a gas analyser's range": (
        "saturation",
        lambda r: ("methane_samples", np.arange(52) * 7, round_to_step(0.01, r.normal(5, 0.6, 52)).clip(0, 5)),
    ),
}


def insert_totals(series, rows):
    days, values = series
    return np.append(days, days[rows - 1 :: rows]), np.append(values, values.reshape(-1, rows).sum(axis=1))


DAYS = 30
SIZE = DAYS * 288
HOURS = np.arange(SIZE) / 12
HEAT, FLOW, METHANE = "temperature_c", "flow_nm3_h", "ch4_pct"


def generate_flame_temperatures(random, step=0.1):
    return round_to_step(step, 850 + 40 * generate_drift(random, SIZE, 30) + random.normal(0, 15, SIZE))


def generate_gas_signal(random):
    return round_to_step(0.1, 560 + 50 * generate_drift(random, SIZE, 30) + random.normal(0, 15, SIZE))


def replace_hours(values, first_h, hours, new):
    values[first_h * 12 : (first_h + hours) * 12] = new
    return values


def sample_and_hold(values, every):
    return np.repeat(values[::every], every)[:SIZE]


VALID_SIGNALS = {
    "a flame": lambda r: (HEAT, generate_flame_temperatures(r)),
    "a flame to 5 degrees": lambda r: (HEAT, generate_flame_temperatures(r, 5)),
    "a flame in Fahrenheit": lambda r: (HEAT, (round_to_step(1, generate_flame_temperatures(r) * 1.8 + 32) - 32) / 1.8),
    "tight control": lambda r: (HEAT, round_to_step(1, r.normal(850, 0.5, SIZE))),
    "tight control from the tenth day": lambda r: (
        HEAT,
        replace_hours(generate_flame_temperatures(r, 1), 240, 480, round_to_step(1, r.normal(860, 0.5, 5760))),
    ),
    "a higher set point": lambda r: (HEAT, round_to_step(1, r.normal(850, 1, SIZE) + 100 * (HOURS > 500))),
    "a slow thermocouple": lambda r: (HEAT, round_to_step(1, 850 + 30 * generate_drift(r, SIZE, 200))),
    "a filtered thermocouple": lambda r: (
        HEAT,
        round_to_step(0.1, 850 + 3 * np.convolve(generate_drift(r, SIZE + 11, 40), np.ones(12), "valid")),
    ),
    "a strict daily routine": lambda r: (
        HEAT,
        round_to_step(0.1, np.interp(HOURS % 24, [0, 6, 9, 18, 22], [80, 80, 900, 900, 80]) + r.normal(0, 1, SIZE)),
    ),
    "a three-day batch": lambda r: (
        HEAT,
        round_to_step(1, np.interp(HOURS % 72, [0, 40, 60, 72], [300, 950, 950, 300]) + r.normal(0, 0.6, SIZE)),
    ),
    "a daily wave": lambda r: (
        HEAT,
        round_to_step(1, 850 + 70 * np.sin(HOURS / 24 * 2 * np.pi) + r.normal(0, 0.5, SIZE)),
    ),
    "a thermostat": lambda r: (
        HEAT,
        round_to_step(0.1, 850 + 50 * np.sin(HOURS * 60 / 47 * 2 * np.pi) + r.normal(0, 2, SIZE)),
    ),
    "an hourly stoking": lambda r: (HEAT, round_to_step(0.1, 700 + 200 * (HOURS % 1) + r.normal(0, 4, SIZE))),
    "a pilot flame at night": lambda r: (
        HEAT,
        np.where(HOURS % 24 < 8, round_to_step(0.1, r.normal(560, 1, SIZE)), generate_flame_temperatures(r)),
    ),
    "a flame held for half an hour": lambda r: (HEAT, sample_and_hold(generate_flame_temperatures(r), 6)),
    "an analyser held for a quarter": lambda r: (
        METHANE,
        sample_and_hold(round_to_step(0.1, r.normal(5, 0.3, SIZE)), 3),
    ),
    "an analyser held for half an hour": lambda r: (
        METHANE,
        sample_and_hold(round_to_step(0.1, r.normal(5, 0.3, SIZE)), 6),
    ),
    "a fine analyser held for half an hour": lambda r: (
        METHANE,
        sample_and_hold(round_to_step(0.01, r.uniform(4.2, 6.1, SIZE)), 6),
    ),
    "an analyser in whole percent": lambda r: (METHANE, round_to_step(1, 5.1 + 0.3 * generate_drift(r, SIZE, 6))),
    "a steady analyser": lambda r: (METHANE, round_to_step(0.1, 5 + 0.2 * generate_drift(r, SIZE, 60))),
    "a flow": lambda r: (FLOW, generate_gas_signal(r)),
    "a flow in tens": lambda r: (FLOW, round_to_step(10, generate_gas_signal(r))),
    "an even flow": lambda r: (FLOW, round_to_step(0.1, r.uniform(480, 640, SIZE))),
    "a blower with two speeds": lambda r: (
        FLOW,
        round_to_step(1, np.where(HOURS % 24 < 8, 300, 600) * r.normal(1, 0.005, SIZE)),
    ),
    "a controlled flow with dips": lambda r: (
        FLOW,
        round_to_step(0.1, r.normal(600, 2, SIZE) - 200 * generate_drift(r, SIZE, 20).clip(1) + 200),
    ),
    "a flow that rises all day": lambda r: (
        FLOW,
        round_to_step(0.1, (100 + 30 * (HOURS % 24)) * r.normal(1, 0.01, SIZE)),
    ),
    "a flow in waves": lambda r: (
        FLOW,
        round_to_step(0.1, 560 + 150 * np.sin(HOURS / 24 * 2 * np.pi) + r.normal(0, 1.5, SIZE)),
    ),
}


def copy_hours(values, first_h, hours, source_h, change=lambda values: values, shift=0):
    return replace_hours(
        values, first_h, hours, change(values[source_h * 12 + shift : (source_h + hours) * 12 + shift])
    )


def insert_outages(values, fill, hours=2):
    for first_h in range(5, DAYS * 24 - 24, 37):
        replace_hours(values, first_h, hours, fill(values[first_h * 12], values[(first_h + hours) * 12], hours * 12))
    return values


SIGNAL_ERRORS = {
    "a flame held in each outage": (
        "constant",
        lambda r: (HEAT, insert_outages(generate_flame_temperatures(r), lambda a, b, n: a)),
    ),
    "whole degrees held in each outage": (
        "constant",
        lambda r: (HEAT, insert_outages(generate_flame_temperatures(r, 1), lambda a, b, n: a, 4)),
    ),
    "hourly values filled down": ("constant", lambda r: (HEAT, sample_and_hold(generate_flame_temperatures(r), 12))),
    "tight control, stuck": (
        "constant",
        lambda r: (HEAT, replace_hours(round_to_step(1, r.normal(850, 0.8, SIZE)), 99, 12, 850)),
    ),
    "a frozen flow": ("constant", lambda r: (FLOW, replace_hours(generate_gas_signal(r), 99, 60, 431.7))),
    "one methane content for every working day": ("constant", lambda r: (METHANE, np.where(HOURS % 24 < 14, 5.0, 0))),
    "a frozen analyser": (
        "constant",
        lambda r: (METHANE, replace_hours(round_to_step(0.1, r.normal(5, 0.3, SIZE)), 99, 60, 4.4)),
    ),
    "a steady flame that only flickers": (
        "near_constant",
        lambda r: (
            HEAT,
            replace_hours(
                round_to_step(0.1, r.normal(850, 0.6, SIZE)), 99, 9, round_to_step(0.1, r.uniform(849.9, 850.1, 108))
            ),
        ),
    ),
    "a flame that only flickers": (
        "near_constant",
        lambda r: (
            HEAT,
            replace_hours(generate_flame_temperatures(r), 99, 9, round_to_step(0.1, r.uniform(899.8, 900.2, 108))),
        ),
    ),
    "a flame within a degree": (
        "near_constant",
        lambda r: (
            HEAT,
            replace_hours(generate_flame_temperatures(r), 99, 24, round_to_step(0.1, r.uniform(811, 813, 288))),
        ),
    ),
    "a flow that only flickers": (
        "near_constant",
        lambda r: (
            FLOW,
            replace_hours(generate_gas_signal(r), 99, 60, round_to_step(0.1, r.uniform(431.6, 431.8, 720))),
        ),
    ),
    "a line across each outage": (
        "line",
        lambda r: (
            HEAT,
            insert_outages(generate_flame_temperatures(r), lambda a, b, n: round_to_step(0.1, np.linspace(a, b, n))),
        ),
    ),
    "a line in whole degrees": (
        "line",
        lambda r: (
            HEAT,
            replace_hours(generate_flame_temperatures(r, 1), 99, 48, round_to_step(1, np.linspace(800, 900, 576))),
        ),
    ),
    "a line between hourly values": (
        "line",
        lambda r: (HEAT, round_to_step(0.1, np.interp(HOURS, HOURS[::12], generate_flame_temperatures(r)[::12]))),
    ),
    "a line in the flow": (
        "line",
        lambda r: (FLOW, replace_hours(generate_gas_signal(r), 99, 48, np.linspace(420, 450, 576))),
    ),
    "a clipped flow": ("saturation", lambda r: (FLOW, round_to_step(0.1, r.uniform(400, 700, SIZE)).clip(0, 650))),
    "a clipped flow with spikes": (
        "saturation",
        lambda r: (
            FLOW,
            replace_hours(round_to_step(0.1, r.uniform(400, 700, SIZE)).clip(0, 650), 9, 1, r.uniform(900, 999, 12)),
        ),
    ),
    "a clipped flow with noise": (
        "saturation",
        lambda r: (FLOW, round_to_step(0.1, np.minimum(r.uniform(400, 800, SIZE), r.normal(650, 0.5, SIZE)))),
    ),
    "a clipped analyser": ("saturation", lambda r: (METHANE, round_to_step(0.1, r.normal(5, 0.6, SIZE)).clip(0, 5))),
    "the end of a shorter range": (
        "saturation",
        lambda r: (
            HEAT,
            replace_hours(generate_flame_temperatures(r), 99, 48, round_to_step(0.1, r.normal(1100, 2, 576))),
        ),
    ),
    "a loose thermocouple": (
        "saturation",
        lambda r: (HEAT, np.where(r.random(SIZE) < 0.1, 1372, generate_flame_temperatures(r))),
    ),
    "run hours": ("counter", lambda r: (HEAT, 640 + np.floor(HOURS))),
    "the hour's volume so far": (
        "counter",
        lambda r: (FLOW, round_to_step(0.1, generate_gas_signal(r).reshape(-1, 12).cumsum(1).ravel() / 12)),
    ),
    "the day's volume so far": (
        "counter",
        lambda r: (FLOW, round_to_step(0.1, generate_gas_signal(r).reshape(-1, 288).cumsum(1).ravel() / 12)),
    ),
    "a day again": ("repeats", lambda r: (HEAT, copy_hours(generate_flame_temperatures(r), 240, 24, 48))),
    "a day again under tight control": (
        "repeats",
        lambda r: (HEAT, copy_hours(round_to_step(1, r.normal(850, 0.9, SIZE)), 240, 24, 48)),
    ),
    "six hours again at another time": (
        "repeats",
        lambda r: (HEAT, copy_hours(generate_flame_temperatures(r), 240, 6, 51, shift=5)),
    ),
    "a day again with jitter": (
        "repeats",
        lambda r: (HEAT, copy_hours(generate_flame_temperatures(r), 240, 24, 48, build_jitter(r, 0.003, 0.1))),
    ),
    "a day again, ten degrees up": (
        "repeats",
        lambda r: (HEAT, copy_hours(generate_flame_temperatures(r), 240, 24, 53, lambda v: v + 10)),
    ),
    "two hours in a loop": (
        "repeats",
        lambda r: (HEAT, copy_hours(generate_flame_temperatures(r), 240, 48, 238, lambda v: np.resize(v[:24], 576))),
    ),
    "a day's flow again": ("repeats", lambda r: (FLOW, copy_hours(generate_gas_signal(r), 240, 24, 48))),
}
