"""Readings that spare an honest plant. support/plant.py works out the plant's figures."""

import datetime as dt

from pytest import approx

from support.calculations import validate_year, validate_years
from support.finding_queries import list_days_from, list_review_codes
from support.plant import DAY_ER, Plant, build_flare_readings, create_biomass_plant, join_lines

TWO = "timestamp,temperature_c,flow_nm3_h,ch4_pct,flare_id"


def test_standby_flare_alternating_with_duty_flare_is_accepted(plant):
    rows = []
    for duty, spare, day in (("A", "B", "2021-03-01"), ("B", "A", "2021-03-02")):
        rows += [f"{row},{duty}" for row in build_flare_readings(day)]
        # The idle flare's meter shows 1% of its highest flow, which is no gas, and 2% in one hour.
        rows += [f"{row[:19]},25,{20 if row[8:13] == '02 06' else 10},5,{spare}" for row in build_flare_readings(day)]
    plant.files["flare.csv"] = join_lines(TWO, *rows)
    year = validate_year(plant.set({"gas.method": "time"}))
    assert year.on_fraction == 0.5
    assert list_review_codes(year) == ["standby_undeclared"]
    year = validate_year(plant.set({"gas.arrangement": "standby"}))
    assert year.on_fraction == approx(47 / 48)
    assert year.status == "ok"
    assert "standby" in year.record["readings"]
    plant.files["flare.csv"] = join_lines(
        TWO, *(row for row in rows if not (row[8:13] == "01 09" and row.endswith("B")))
    )
    assert validate_year(plant.set({"version": "04", "gas.method": None})).on_fraction == approx(46 / 48)


def test_meter_zero_offset_and_small_amounts_are_tolerated(plant):
    plant.log("03-01 00:00", "03-01 02:00", "30,-10,5").log("03-01 02:00", "03-01 04:00", "30,2,5")
    plant.log("03-01 12:00", "03-01 12:20", "700,0,5").log("03-02 00:00", "03-02 00:05", "30,-11,5")
    plant.files["downtime.csv"] = join_lines("start,end", "2021-03-01 00:00,2021-03-01 04:00")
    year = validate_year(plant)
    # 2 h at 0.0716 kg/h; and five minutes at the rated 100 kg/h, since −11 is beyond 1% of 1,000.
    assert year.status == "ok"
    assert year.methane_off_t * 1000 == approx(0.1432 + 100 / 12)
    assert year.codes("note") == {"hot_without_flow", "reading_unreadable"}
    assert {"meter_at_rest", "small_amounts"} <= set(year.record["readings"])


def test_signals_from_separate_loggers_are_merged(plant):
    _, *rows = (row.split(",") for row in plant.files.pop("flare.csv").splitlines())
    heat = (row[:23] for day in ("2021-03-01", "2021-03-02") for row in build_flare_readings(day, range(1440)))
    plant.files["flare_heat.csv"] = join_lines(
        "timestamp,temperature_c", *(row for row in heat if row[8:13] != "01 06")
    )
    gas = (f"{at},{flow},{ch4}" for at, _, flow, ch4 in rows if at[8:13] != "02 06")
    plant.files["flare_gas.csv"] = join_lines("timestamp,flow_nm3_h,ch4_pct", *gas)
    year = validate_year(plant)
    # One hour has gas and no temperature, and another heat and no flow.
    assert year.methane_off_t == approx(0.0358)
    assert year.methane_on_t == approx(46 * 0.0358 + 0.1)
    assert year.status == "ok"
    assert "separate_loggers" in year.record["readings"]


def test_daily_stop_across_midnight_and_dst_is_downtime(tmp_path):
    # Lisbon skips 01:00 to 02:00 on 28 March, so that night's stop is nine hours.
    plant = Plant(tmp_path, days=list_days_from("2021-03-27", 3))
    plant.set({"timezone": "Europe/Lisbon", "gas.daily_downtime": [["20:00", "06:00"]]})
    header, *rows = plant.files["flare.csv"].splitlines()
    # The flow meter reads no gas at night, which corroborates the stop.
    rows = [row if "06" <= row[11:13] < "20" else f"{row[:19]},40,0,0" for row in rows if row[5:13] != "03-28 01"]
    plant.files["flare.csv"] = join_lines(header, *rows)
    year = validate_year(plant)
    (flare,) = year.record["details"]["flares"]
    assert flare["downtime_h"] == 29
    assert flare["on_h"] == 42
    assert flare["gap_h"] == 0
    assert year.status == "ok"
    plant.log("03-29 22", "03-29 23", "850,1000,5").set({"gas.method": "time"})
    assert list_review_codes(validate_year(plant)) == ["downtime_hot"]


def test_idle_year_counts_emissions_and_does_not_block_later_years(tmp_path):
    plant = Plant(tmp_path, days=("2019-12-31", "2021-01-01")).set({"years.2020.idle": "Relining"})
    plant.files["electricity.csv"] += "2020-06-01,4000\n"
    plant.files["flare.csv"] += join_lines(*(f"{row[:19]},20,0,0" for row in build_flare_readings("2020-06-01")))
    years = validate_years(plant)
    assert years[2020].status == "ok"
    assert years[2020].baseline_tco2e == 0
    assert years[2020].reduction_tco2e == approx(-2)
    assert years[2019].reduction_tco2e == approx(DAY_ER)
    assert years[2021].deficit_in_tco2e == approx(2)


def test_idle_year_with_weighing_earns_no_credits(tmp_path):
    year = validate_year(create_biomass_plant(tmp_path).set({"years.2021": {"idle": "No husk"}}))
    assert list_review_codes(year) == ["weighing_in_idle_year"]
    assert year.reduction_tco2e == approx(-1131)


def test_fuel_record_first_days_of_season_is_not_required(tmp_path):
    plant = (
        Plant(tmp_path, days=list_days_from("2021-03-31", 62)).unlogged().set({"crediting_start": dt.date(2021, 1, 1)})
    )
    plant.files["fuel.csv"] = plant.files["fuel.csv"].replace("2021-03-31", "2021-04-01")
    year = validate_year(plant)
    assert year.status == "ok"
    assert year.codes("note") == {"value_held"}
