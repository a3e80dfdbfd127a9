"""Level shifts, drifts and data gaps in synthetic series of one or two years."""

import dataclasses
import datetime as dt
from functools import partial

import numpy as np
import pytest
from pytest import approx

from kilnledger.validation.anomalies.time_series import series_kinds, substitutions
from kilnledger.validation.anomalies.time_series.daily_series import SeriesKind
from kilnledger.validation.anomalies.time_series.level_shifts import find_deviations
from kilnledger.validation.anomalies.time_series.series_anomalies import MonitoredSeries, detect_series_anomalies
from kilnledger.validation.anomalies.time_series.series_kinds import DISTANCE, ELECTRICITY, FUEL, METHANE, YIELD
from kilnledger.validation.finding_codes import list_current_codes
from kilnledger.validation.replacements import ForfeitDays
from support.daily_series import DAY, JULY, WOOD, add_noise, build_rows, build_series, build_timeline, mark_days

ALL_KINDS = [kind for kind in vars(series_kinds).values() if isinstance(kind, SeriesKind)]


def generate_season(low, high, peak=15):
    return (low + high) / 2 + (high - low) / 2 * np.cos(2 * np.pi * (DAY - peak) / 365)


def accumulate_until(amounts, record_days):
    """Record on each of `record_days` the amounts since the one before."""
    records = np.zeros(amounts.size)
    records[record_days] = np.diff(np.cumsum(amounts)[record_days], prepend=0)
    return records


def detect_anomalies(series, year=2021, with_conservative_shifts=False):
    """Return the anomalies of `year` by code. Each replacement adds the missing amount as electricity."""
    timeline = build_timeline(series.amount.size)
    monitored = MonitoredSeries(series, partial(substitutions.add_consumption, timeline, "electricity", {}))
    anomalies = {
        anomaly.code: anomaly for period, anomaly in detect_series_anomalies(monitored, timeline) if period == year
    }
    if not with_conservative_shifts:
        anomalies.pop("departure_lowers_reductions", None)
    return anomalies


def sum_added_amount(anomaly):
    return sum(row["consumed_kwh"] for change in anomaly.replacement for row in change.rows)


def build_yield_series(charcoal, wood):
    return build_series(YIELD, charcoal, wood, control_series=(build_series(series_kinds.DAILY_WOOD, wood, wood > 0),))


def build_load_series(mass, trips, charcoal):
    control_series = build_series(YIELD, charcoal, mass * trips)
    return build_series(series_kinds.LOAD, mass * trips, trips, control_series=(control_series,))


def build_two_years(kind, first_year, second_year, **fields):
    return build_series(kind, np.concatenate([first_year, second_year]), np.tile(WOOD, 2), **fields)


POWER, DIESEL, CHARCOAL = add_noise(WOOD * 20), add_noise(WOOD, 1, 0.4), add_noise(WOOD * 0.3, 2, 0.1)
THREE_A_DAY = np.full(365, 3.0)
MASS = add_noise(THREE_A_DAY * 20 / 3, 3, 0.1)
QUARTERLY, MONTHLY = [89, 180, 272, 364], [*range(29, 350, 30), 364]
WEEKDAYS = WOOD * (DAY % 7 < 5)

VALID_SERIES = {
    "steady": build_series(ELECTRICITY, POWER),
    "the plant halves": build_series(ELECTRICITY, add_noise(np.where(JULY, 600, 1200)), np.where(JULY, 30, 60)),
    "the plant triples on a fixed load": build_series(ELECTRICITY, POWER, np.where(JULY, 180, 60)),
    "a slow season": build_series(ELECTRICITY, add_noise(generate_season(800, 1600))),
    "winter heating": build_series(ELECTRICITY, POWER * np.where(mark_days(60, 330), 1, 2.5)),
    "a farther supplier": build_series(DISTANCE, add_noise(np.where(JULY, 216, 120)), THREE_A_DAY),
    "a meter that is not read at weekends": build_series(ELECTRICITY, accumulate_until(POWER, DAY[DAY % 7 < 5])),
    "a closure": build_series(ELECTRICITY, POWER * ~mark_days(100, 160), WOOD * ~mark_days(100, 160)),
    "a replaced meter": build_series(ELECTRICITY, POWER * ~JULY, other_amounts=POWER * JULY, substitutes=POWER * JULY),
    "an added meter": build_series(ELECTRICITY, POWER * JULY, other_amounts=POWER, substitutes=POWER),
    "one total for the year": build_series(ELECTRICITY, accumulate_until(POWER, [364])),
    "quarterly fuel": build_series(FUEL, accumulate_until(DIESEL, QUARTERLY)),
    "fuel at odd times": build_series(FUEL, accumulate_until(DIESEL, [20, 31, 90, 99, 170, 215, 222, 300, 350])),
    "daily and then monthly fuel": build_series(FUEL, accumulate_until(DIESEL, [*range(200), *MONTHLY[7:]])),
    "a second fuel in winter": build_series(
        FUEL, DIESEL * ~mark_days(75, 310), other_amounts=DIESEL, substitutes=DIESEL
    ),
    "gas from weekday charges": build_series(METHANE, add_noise(WOOD * 6), WEEKDAYS),
    "gas that comes days after the first charges": build_series(METHANE, add_noise(WOOD * np.minimum(DAY / 4, 1))),
    "a three-day cycle": build_series(METHANE, add_noise(np.tile([900, 50, 10], 122)[:365]), WOOD * 3 * (DAY % 3 == 0)),
    "charcoal sold in lots": build_yield_series(
        accumulate_until(CHARCOAL, [50, 51, 52, 130, 131, 200, 201, 202, 290, 340]), WOOD
    ),
    "no sales in the rains": build_yield_series(accumulate_until(CHARCOAL, DAY[~mark_days(60, 150)]), WOOD),
    "charcoal unsold at the end": build_yield_series(CHARCOAL * (DAY < 330), WOOD),
    "charcoal ten days after its wood": build_yield_series(
        np.roll(CHARCOAL * ~mark_days(150, 210), 10), WOOD * ~mark_days(150, 210)
    ),
    "bigger trucks": build_load_series(MASS * np.where(JULY, 1.5, 1), np.where(JULY, 2, 3), CHARCOAL),
    "bigger trucks and more wood": build_load_series(
        MASS * np.where(JULY, 1.5, 1), THREE_A_DAY, CHARCOAL * np.where(JULY, 1.5, 1)
    ),
    "daily totals in a harvest": build_series(
        series_kinds.AGGREGATED_ROW, add_noise(WOOD * np.where(mark_days(120, 240), 3.5, 1)), WOOD / 60
    ),
    "a partial last total": build_series(
        series_kinds.AGGREGATED_ROW, (DAY % 90 == 89) * np.where(DAY > 300, 12, 1000 + DAY / 30), DAY % 90 == 89
    ),
    "a partial first total": build_series(
        series_kinds.AGGREGATED_ROW, (DAY % 30 == 29) * np.where(DAY < 30, 12, 1000 + DAY / 30), DAY % 30 == 29
    ),
    "a hotter flame": build_series(series_kinds.FLAME, add_noise(np.where(JULY, 950, 820), 0, 0.02), WOOD / 60),
    "monthly samples": build_series(series_kinds.SAMPLES, DAY % 30 == 12),
}
INJECTED_ERRORS = {
    "a month in MWh": (
        build_series(ELECTRICITY, POWER * np.where(mark_days(60, 90), 0.001, 1)),
        "electricity_low_in_month",
    ),
    "a tariff is dropped": (build_series(ELECTRICITY, POWER * np.where(JULY, 0.6, 1)), "electricity_low_in_month"),
    "a multiplier was left out": (
        build_series(ELECTRICITY, POWER * np.where(JULY, 1, 0.1)),
        "electricity_low_in_month",
    ),
    "scattered days in MWh": (
        build_series(ELECTRICITY, POWER * np.where(DAY % 3, 1, 0.001)),
        "electricity_low_in_month",
    ),
    "a tariff is missing until July": (
        build_series(ELECTRICITY, POWER * np.where(JULY, 1, 0.6)),
        "electricity_low_in_month",
    ),
    "zeros on a third of the days": (
        build_series(ELECTRICITY, POWER * (add_noise(WOOD, 5) > 57)),
        "days_without_electricity",
    ),
    "one bill is a tenth": (
        build_series(ELECTRICITY, accumulate_until(POWER, MONTHLY) * np.where(DAY == 179, 0.1, 1)),
        "electricity_low_in_month",
    ),
    "a month of totals is doubled": (
        build_series(series_kinds.AGGREGATED_ROW, add_noise(WOOD * (1 + mark_days(120, 150))), WOOD / 60),
        "loads_high",
    ),
    "weekends are lost": (build_series(ELECTRICITY, POWER * (DAY % 7 < 5)), "days_without_electricity"),
    "a meter stops": (
        build_series(ELECTRICITY, POWER * ~JULY, other_amounts=POWER, substitutes=POWER),
        "months_without_electricity",
    ),
    "one day's consumption only": (build_series(ELECTRICITY, POWER * (DAY == 5)), "months_without_electricity"),
    "only zeros": (build_series(FUEL, DIESEL * 0, is_recorded=DAY >= 0), "series_zero"),
    "a delivery is lost": (
        build_series(FUEL, accumulate_until(DIESEL, QUARTERLY) * (DAY != 272)),
        "months_without_fuel",
    ),
    "the main fuel starts late": (build_series(FUEL, DIESEL * JULY, other_amounts=DIESEL / 5), "months_without_fuel"),
    "gallons": (build_series(FUEL, accumulate_until(DIESEL, MONTHLY) * np.where(JULY, 0.264, 1)), "fuel_low"),
    "an analyser drifts": (build_series(METHANE, add_noise(WOOD * (1 - DAY / 700))), "methane_low_for_days"),
    "a bypass for two days": (
        build_series(METHANE, add_noise(WOOD) * np.where(mark_days(19, 21), 0.1, 1)),
        "methane_low_for_days",
    ),
    "a fortnight twice": (build_yield_series(CHARCOAL, WOOD * np.where(mark_days(100, 114), 2, 1)), "yield_low"),
    "another site from July": (build_yield_series(CHARCOAL, WOOD * np.where(JULY, 1.15, 1)), "yield_low"),
    "wood during a closure": (build_yield_series(CHARCOAL * ~mark_days(100, 130), WOOD), "months_without_charcoal"),
    "short tons": (build_load_series(MASS * np.where(JULY, 1.1, 1), THREE_A_DAY, CHARCOAL), "loads_high"),
    "a scale that creeps": (build_load_series(MASS * (1 + DAY / 2000), THREE_A_DAY, CHARCOAL), "loads_high"),
    "totals with the vehicle": (
        build_series(series_kinds.AGGREGATED_ROW, add_noise(WOOD * (1 + JULY / 2)), WOOD / 60),
        "loads_high",
    ),
    "totals in pounds": (
        build_series(series_kinds.AGGREGATED_ROW, add_noise(WOOD * np.where(JULY, 2.2, 1)), WOOD / 60),
        "loads_high",
    ),
    "one-way distances": (
        build_series(series_kinds.DISTANCE, add_noise(np.where(JULY, 90, 180)), THREE_A_DAY),
        "distances_short",
    ),
    "miles at first": (
        build_series(series_kinds.DISTANCE, add_noise(np.where(JULY, 180, 112)), THREE_A_DAY),
        "distances_short",
    ),
    "kelvin": (build_series(series_kinds.FLAME, add_noise(850 + 273 * JULY, 0, 0.02), WOOD / 60), "flame_high"),
    "no samples in the rains": (build_series(series_kinds.SAMPLES, DAY > 90), "months_without_moisture"),
}


@pytest.mark.parametrize("name", VALID_SERIES)
def test_series_valid_operating_pattern_has_no_anomaly(name):
    assert detect_anomalies(VALID_SERIES[name]) == {}


@pytest.mark.parametrize("name", INJECTED_ERRORS)
def test_series_injected_error_gives_one_anomaly(name):
    series, expected_code = INJECTED_ERRORS[name]
    assert list(detect_anomalies(series)) == [expected_code]


@pytest.fixture
def low_meter():
    """A meter that falls from 1,200 to 480 kWh a day on 1 July."""
    return detect_anomalies(build_series(ELECTRICITY, np.where(JULY, 480, 1200)))["electricity_low_in_month"]


def test_level_shift_context_names_its_days(low_meter):
    assert low_meter.context["first_day"] == "2021-07-01"
    assert low_meter.context["last_day"] == "2021-12-31"
    assert low_meter.value == 184


def test_level_shift_detail_states_both_levels(low_meter):
    assert "is 8 kWh per dry tonne. The reference level is 20." in low_meter.detail


def test_level_shift_chart_marks_its_days(low_meter):
    assert low_meter.chart["doubted"] == [["2021-07-01", "2021-12-31"]]
    assert low_meter.chart["usual"] == 20
    assert low_meter.chart["values"][180:182] == [20, 8]


def test_level_shift_replacement_adds_missing_consumption(low_meter):
    assert sum_added_amount(low_meter) == approx(184 * 720)


def test_low_consumption_is_raised_to_90th_percentile():
    # One day in five has 1,300 kWh, and the others 1,100.
    kwh = np.where(JULY, 400, np.where(DAY % 5 == 0, 1300, 1100))
    anomaly = detect_anomalies(build_series(ELECTRICITY, kwh))["electricity_low_in_month"]
    assert sum_added_amount(anomaly) == approx(184 * 900)


def test_zero_series_without_reference_forfeits_its_days():
    anomaly = detect_anomalies(build_series(FUEL, DIESEL * 0, is_recorded=DAY >= 0))["series_zero"]
    assert anomaly.replacement == (ForfeitDays(dt.date(2021, 1, 1), dt.date(2021, 12, 31)),)


def test_shift_that_lowers_reductions_has_its_own_code():
    series = build_series(FUEL, np.where(mark_days(100, 110), 600, 60))
    assert list(detect_anomalies(series, with_conservative_shifts=True)) == ["departure_lowers_reductions"]


@pytest.mark.parametrize("onset_day", [0, 160])
def test_drift_replacement_removes_all_added_mass(onset_day):
    gain = 1 + 0.2 * np.maximum(DAY - onset_day, 0) / (365 - onset_day)
    timeline, rows = build_timeline(), build_rows(1, mass_t=MASS * gain)
    (drift,) = find_deviations(build_load_series(MASS * gain, THREE_A_DAY, CHARCOAL), timeline)
    (change,) = substitutions.scale_masses(timeline, "biomass", rows, drift)
    replaced_t = (MASS * gain)[~drift.days].sum() + sum(change.values)
    assert 0.97 * MASS.sum() < replaced_t <= MASS.sum()


def test_step_in_last_month_makes_lighter_side_the_reference():
    series = build_load_series(MASS * np.where(DAY < 330, 1.15, 1), THREE_A_DAY, CHARCOAL)
    assert detect_anomalies(series)["loads_high"].value == approx(330, abs=5)


def test_period_lower_than_earlier_one_is_anomaly():
    anomaly = detect_anomalies(build_two_years(FUEL, WOOD, WOOD / 2), year=2022)["intensity_changed"]
    assert sum_added_amount(anomaly) == approx(365 * 30)


def test_period_is_not_compared_with_later_one():
    assert detect_anomalies(build_two_years(FUEL, DIESEL / 2, DIESEL)) == {}


def test_period_higher_than_earlier_one_is_no_anomaly():
    assert detect_anomalies(build_two_years(FUEL, DIESEL / 2, DIESEL), year=2022) == {}


def test_reference_level_excludes_previous_years_generator_month():
    series = build_two_years(FUEL, DIESEL * np.where(mark_days(100, 130), 20, 1), DIESEL)
    assert detect_anomalies(series, year=2022) == {}


def test_meter_stopped_in_previous_year_is_still_missing():
    other_kwh = np.tile(POWER, 2)
    meter = build_two_years(ELECTRICITY, POWER * ~JULY, POWER * 0, other_amounts=other_kwh, substitutes=other_kwh)
    assert list(detect_anomalies(meter, year=2022)) == ["instrument_lost"]


@pytest.mark.parametrize(("year", "anomaly_count"), [(2021, 1), (2022, 0)])
def test_low_season_is_accepted_once_previous_year_has_it(year, anomaly_count):
    kwh = POWER * np.where(mark_days(100, 160), 0.4, 1)
    assert len(detect_anomalies(build_two_years(ELECTRICITY, kwh, kwh), year=year)) == anomaly_count


def test_level_that_continues_from_previous_year_is_not_low():
    assert detect_anomalies(build_two_years(ELECTRICITY, POWER, POWER * np.where(JULY, 3, 1)), year=2022) == {}


@pytest.mark.parametrize("seed", range(20))
def test_series_random_noise_has_no_material_deviation(seed):
    random = np.random.default_rng(seed)
    wood = random.poisson(3, 365) * 20.0
    sales = np.sort(random.choice(365, random.integers(20, 200), replace=False))
    # The largest share of the production that may deviate: energy is about a twentieth of ER.
    max_shares = [
        (build_series(ELECTRICITY, add_noise(300 + 15 * wood, seed, 0.3), wood), 0.05),
        (build_series(FUEL, accumulate_until(add_noise(wood, seed, 0.5), sales), wood), 0.05),
        (build_series(METHANE, add_noise(np.convolve(wood, [1, 1, 1], "same") + 1, seed), wood), 0),
        (build_yield_series(accumulate_until(0.3 * wood, sales), wood), 0),
    ]
    for series, max_share in max_shares:
        deviations = [deviation for deviation in find_deviations(series, build_timeline()) if deviation.raises_er]
        assert sum(wood[deviation.days].sum() for deviation in deviations) <= max_share * wood.sum(), series.kind.label


def test_series_kinds_reference_only_declared_codes():
    codes = {code for kind in ALL_KINDS for field, code in vars(kind).items() if field.endswith("_code") and code}
    assert codes <= list_current_codes()


def generate_erratic_series(seed):
    """Yield a series of each kind, twice, with random levels, lengths and sampling."""
    random = np.random.default_rng(seed)

    def generate_values(day_count):
        levels = np.repeat(random.choice([0, 0.001, 1, 1, 1, 2, 1000], 8), day_count // 8 + 1)[:day_count]
        return add_noise(levels) * (random.random(day_count) < random.choice([0, 0.005, 0.02, 0.3, 1]))

    for kind in 2 * [kind for kind in ALL_KINDS if kind is not series_kinds.DAILY_WOOD]:
        day_count = random.choice([1, 2, 3, 9, 366, 370, 500])
        amount, units, others, charcoal = (generate_values(day_count) for _ in range(4))
        amount *= (units > 0) | kind.allows_timing_offset
        yield build_series(
            kind,
            amount,
            units,
            is_recorded=(amount > 0) | (units > 0),
            other_amounts=others,
            substitutes=others,
            control_series=(build_series(YIELD, charcoal, units),),
        )


def select_first_year(series):
    arrays = {name: value[:365] for name, value in vars(series).items() if isinstance(value, np.ndarray)}
    arrays.pop("covered_days", None)
    return dataclasses.replace(series, **arrays, control_series=tuple(map(select_first_year, series.control_series)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
def test_erratic_series_give_finite_charts(seed):
    values = [
        value or 0
        for series in generate_erratic_series(seed)
        for year in (2021, 2022)
        for anomaly in detect_anomalies(series, year, with_conservative_shifts=True).values()
        for value in anomaly.chart["values"]
    ]
    assert values
    assert np.isfinite(values).all()


@pytest.mark.parametrize("seed", range(4))
def test_erratic_series_anomalies_do_not_depend_on_later_years(seed):
    for series in generate_erratic_series(seed):
        expected = detect_anomalies(select_first_year(series), with_conservative_shifts=True)
        assert detect_anomalies(series, with_conservative_shifts=True) == expected


SHORT_WOOD, SHORT_DAY = WOOD[:60], DAY[:60]
IS_MIDDLE = (SHORT_DAY >= 12) & (SHORT_DAY < 48)


@pytest.mark.parametrize(
    "factors", [np.where(IS_MIDDLE, 0.4, 1), 1 - 0.6 * SHORT_DAY / 60], ids=["most of the period", "a drift"]
)
def test_low_electricity_in_period_too_short_for_seasons_is_anomaly(factors):
    series = build_series(ELECTRICITY, POWER[:60] * factors, SHORT_WOOD)
    assert list(detect_anomalies(series)) == ["electricity_low_in_month"]


@pytest.mark.parametrize(("charcoal_factor", "codes"), [(1, ["moisture_low"]), (1.08, [])])
def test_step_in_dry_share_is_anomaly_unless_whole_loads_of_charcoal_follow(charcoal_factor, codes):
    wood_t, is_drier = WOOD[:90], DAY[:90] >= 45
    dry_t = add_noise(wood_t, spread=0.02) * np.where(is_drier, 1.08, 1)
    made_t = np.cumsum(0.31 * wood_t * np.where(is_drier, charcoal_factor, 1))
    control_series = build_series(YIELD, np.diff(made_t // 20 * 20, prepend=0), dry_t)
    series = build_series(series_kinds.DRY_SHARE, dry_t, wood_t / 0.75, control_series=(control_series,))
    assert list(detect_anomalies(series)) == codes
