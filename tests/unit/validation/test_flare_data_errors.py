"""Ordinary mistakes in the flare log, and logs that are the trouble themselves."""

import numpy as np
import pytest
from pytest import approx

from support.calculations import validate_year, validate_years
from support.finding_queries import get_impact_tco2e, list_days_from, list_review_codes
from support.plant import LOG_HEADER, Plant, build_flare_readings, join_lines


def rewrite_log(plant, change):
    """`change` takes a reading's number and its cells, and gives cells or None."""
    header, *rows = plant.files["flare.csv"].splitlines()
    changed = (change(n, *row.split(",")) for n, row in enumerate(rows))
    plant.files["flare.csv"] = join_lines(header, *(",".join(map(str, cells)) for cells in changed if cells))
    return plant


@pytest.mark.parametrize(("stuck", "codes"), [(71, []), (72, ["thermocouple_stuck"])])
def test_signal_nearly_constant_for_six_hours_is_detected_despite_blanks(plant, stuck, codes):
    def toggle_flame(n, timestamp, temperature, *gas):
        return timestamp, (("", 700.2, 699.8, 700, 700.1)[n % 5] if 101 <= n <= 100 + stuck else temperature), *gas

    year = validate_year(rewrite_log(plant, toggle_flame))
    assert list_review_codes(year) == codes
    assert not codes or "flare.csv line 103" in year.message("thermocouple_stuck")


def test_sensor_stuck_across_dst_transition_is_detected(tmp_path):
    plant = Plant(tmp_path, days=("2021-03-28", "2021-03-29")).set({"timezone": "Europe/Lisbon"})
    year = validate_year(plant.log("03-28 01:00", "03-28 02:00", None).log("03-28 20:00", "03-29 03:00", "900,1000,5"))
    assert "temperature_c of flare for 7.0 hours from 2021-03-28 to 2021-03-29" in year.message("sensor_flatline")


def test_temperature_in_fahrenheit_for_one_month_is_detected(tmp_path):
    plant = Plant(tmp_path, days=list_days_from("2021-03-30", 3))
    year = validate_year(
        rewrite_log(
            plant,
            lambda n, timestamp, temperature, *gas: (
                timestamp,
                int(temperature) * 1.8 + 32 if n >= 576 else temperature,
                *gas,
            ),
        )
    )
    assert list_review_codes(year) == ["temperature_too_high"]
    assert "2021-04, which looks like Fahrenheit" in year.message("temperature_too_high")


def test_low_methane_week_and_trips_declared_as_downtime_are_detected(tmp_path):
    plant = Plant(tmp_path, days=list_days_from("2021-03-01", 22))
    rewrite_log(
        plant,
        lambda n, timestamp, temperature, flow, ch4: (
            timestamp,
            temperature,
            int(flow) * (0.4 if 2 <= n // 288 < 9 else 1),
            ch4,
        ),
    )
    for day in (12, 14, 16):
        plant.log(f"03-{day} 01:00", f"03-{day} 13:05", None)
    stops = (f"2021-03-{day} 01:00,2021-03-{day} 13:05" for day in (12, 14, 16))
    plant.files["downtime.csv"] = join_lines("start,end", *stops)
    year = validate_year(plant)
    assert "the first on 2021-03-12" in year.message("downtime_while_charging")
    assert "2021-03-03 to 2021-03-09" in year.message("methane_low_for_days")
    assert list_review_codes(year) == ["downtime_while_charging", "methane_low_for_days"]


def test_pasted_day_with_offset_or_blanks_is_detected(tmp_path):
    plant, temperature = (
        Plant(tmp_path, days=list_days_from("2021-03-01", 5)),
        np.random.default_rng(1).normal(850, 20, 1440).round(),
    )
    temperature[600:888], temperature[1152:] = temperature[13:301], temperature[288:576]
    temperature[1152::9] = np.nan
    year = validate_year(
        rewrite_log(
            plant, lambda n, timestamp, _, *gas: (timestamp, "" if np.isnan(temperature[n]) else temperature[n], *gas)
        )
    )
    assert list_review_codes(year) == ["day_repeated"]
    assert "on 3 of the days" in year.message("day_repeated")
    assert "on 2021-03-03 repeats that of flare on 2021-03-01" in year.message("day_repeated")


def test_conflicting_logs_give_one_finding(plant):
    plant.files["flare_again.csv"] = join_lines(
        LOG_HEADER, *(f"{row[:19]},90,10,1" for row in build_flare_readings("2021-03-02")[:60])
    )
    year = validate_year(plant)
    assert list_review_codes(year) == ["readings_conflict"]
    assert year.codes("note") == {"flare_temperature_missing", "flare_unmetered"}


def test_day_pasted_from_previous_year_is_detected(tmp_path):
    plant = Plant(tmp_path, days=("2020-12-31", "2021-01-01"))
    temperature = np.random.default_rng(1).normal(850, 20, 288).round()
    years = validate_years(rewrite_log(plant, lambda n, timestamp, _, *gas: (timestamp, temperature[n % 288], *gas)))
    assert [list_review_codes(year) for year in years.values()] == [[], ["day_repeated"]]


@pytest.mark.parametrize("logged_fraction", [0.6, 0.3])
def test_report_on_change_log_is_detected_at_any_median_interval(plant, logged_fraction):
    written = np.random.default_rng(2).random(576) < logged_fraction
    year = validate_year(rewrite_log(plant, lambda n, *cells: written[n] and cells))
    assert list_review_codes(year) == ["log_on_change"]


@pytest.fixture
def hourly_plant(plant):
    """The plant with one flare reading an hour."""
    rows = (row for day in ("2021-03-01", "2021-03-02") for row in build_flare_readings(day, range(0, 1440, 60)))
    plant.files["flare.csv"] = join_lines(LOG_HEADER, *rows)
    rewrite_log(
        plant,
        lambda n, timestamp, temperature, *_: (timestamp, int(temperature) + n % 3, 1000 + n % 2, 5 + n % 2 / 100),
    )
    return plant


def test_hourly_log_under_version_05_is_reviewed_with_impact_of_its_gaps(hourly_plant):
    year = validate_year(hourly_plant)
    assert list_review_codes(year) == ["log_too_slow"]
    assert "max_interval_minutes" not in str(year.record["findings"])
    assert get_impact_tco2e(year, "log_too_slow")[0] == approx(year.what_if["gaps"], rel=0.01)


def test_hourly_log_under_version_04_suggests_max_interval_setting(hourly_plant):
    year = validate_year(hourly_plant.set({"version": "04"}))
    assert "state it as gas.max_interval_minutes" in year.message("log_too_slow")


def test_nightly_stop_undeclared_suggests_setting(tmp_path):
    plant = Plant(tmp_path, days=list_days_from("2021-03-01", 5)).set({"kilns.methane_t_per_t": 0.003})
    rewrite_log(plant, lambda n, timestamp, *rest: (timestamp, *rest) if 96 <= n % 288 < 240 else (timestamp, 30, 0, 0))
    # Metered, the nights cost nothing.
    assert validate_year(plant).status == "ok"
    year = validate_year(plant.set({"gas.method": "time"}))
    assert "from about 20:00 to 08:00" in year.message("daily_stop_undeclared")
    assert "daily_stop_undeclared" in year.codes("note")
    year = validate_year(plant.set({"gas.daily_downtime": [["20:00", "08:00"]]}))
    assert year.status == "ok"
    assert year.on_fraction == 1
