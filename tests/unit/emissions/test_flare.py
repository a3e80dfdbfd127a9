"""The flare log. An hour of methane at the default 35.8 kg/h is 0.7518 tCO2e, and at the rated 100 kg/h is 2.1."""

import datetime as dt

import pytest
from pytest import approx

from support.calculations import calculate_figures, calculate_subperiod_figures, validate_year
from support.plant import LOG_HEADER, Plant, build_flare_readings, join_lines

CLEAN = 3.60864
ONE_HOUR_OFF = 4.28526
ONE_HOUR_GAP = 5.63346
HOUR = ("03-01 06:00", "03-01 07:00")


def get_flare_hours(year):
    return [
        tuple(flare[name] for name in ("on_h", "off_h", "gap_h", "downtime_h"))
        for flare in year.record["details"]["flares"]
    ]


@pytest.mark.parametrize(
    ("values", "flaring"),
    [
        ("500.1,1000,5", CLEAN),
        ("500,1000,5", ONE_HOUR_OFF),
        ("2001,1000,5", ONE_HOUR_OFF),
        ("Bad,1000,5", ONE_HOUR_OFF),
        (",1000,5", ONE_HOUR_OFF),
        ("800,-11,5", 3.74346),
        ("800,1000,101", 3.74346),
        ("800,,5", 3.74346),
        ("-9999,-9999,-9999", ONE_HOUR_GAP),
        (None, ONE_HOUR_GAP),
    ],
)
def test_flare_one_abnormal_hour_gives_expected_figures(plant, values, flaring):
    assert calculate_figures(plant.log(*HOUR, values)).pe_flaring_tco2e == approx(flaring)


def test_open_flare_efficiency_is_half(plant):
    year = calculate_figures(plant.set({"gas.flare": "open"}))
    assert year.pe_flaring_tco2e == approx(18.0432)
    assert year.what_if["open_flare"] == approx(18.0432 - CLEAN)


def test_gap_with_higher_maximum_reading_uses_maximum(plant):
    plant.log(*HOUR, None)
    under_rated = validate_year(plant.set({"gas.max_methane_kg_h": 20}))
    unrated = validate_year(plant.set({"gas.max_methane_kg_h": None}))
    assert under_rated.pe_flaring_tco2e == unrated.pe_flaring_tco2e == approx(ONE_HOUR_OFF)
    assert under_rated.codes("review") == {"above_capacity"}
    assert unrated.codes("review") == {"capacity_missing"}


def test_time_method_applies_to_all_generated_methane(plant):
    plant.log("03-01 00:00", "03-01 06:00", "90,1000,5").log("03-02 00:00", "03-02 06:00", None)
    # 21 × 2 × (0.75 × 0.1 + 0.25)
    assert calculate_figures(plant.set({"gas.method": "time"})).pe_flaring_tco2e == approx(13.65)


def test_burner_while_hot_destroys_all_methane(plant):
    plant.log("03-01 00:00", "03-01 12:00", "90,1000,5")
    assert calculate_figures(plant.set({"gas": {"use": "energy"}})).pe_flaring_tco2e == approx(10.5)


def test_energy_use_without_log_with_evidence_has_no_flaring_emissions(plant):
    assert validate_year(plant.unlogged()).pe_flaring_tco2e == 0
    assert validate_year(plant).status == "ok"


def test_energy_use_without_log_or_evidence_requires_review(plant):
    plant.unlogged()
    assert validate_year(plant.set({"years.2021.operation_evidence": None})).codes("review") == {
        "operation_evidence_missing"
    }


@pytest.mark.parametrize(
    ("settings", "fugitive"),
    [({}, 11.72808), ({"gas.flare": "open"}, 22.554), ({"kilns.capture_efficiency": 0.8}, 14.43456)],
)
def test_capture_efficiency_earlier_versions_includes_time_on(plant, settings, fugitive):
    # ME × GWP is 36.0864, and the flare is on for three quarters of the time.
    plant.log("03-01 00:00", "03-01 12:00", "90,1000,5").set({"version": "04", **settings})
    assert calculate_figures(plant).pe_fugitive_tco2e == approx(fugitive)


def test_flow_at_actual_conditions_is_normalized(plant):
    stamps = (row[:19] for row in plant.files["flare.csv"].splitlines()[1:])
    header = "timestamp,temperature_c,flow_m3_h,ch4_pct,gas_temperature_c,gas_pressure_kpa"
    plant.files["flare.csv"] = join_lines(header, *(f"{stamp},800,4000,5,273.15,50.6625" for stamp in stamps))
    assert calculate_figures(plant).pe_flaring_tco2e == approx(CLEAN)


@pytest.mark.parametrize(("late", "gap_s"), [("06:00:10", 0), ("06:00:11", 11)])
def test_reading_ten_seconds_late_leaves_no_gap(plant, late, gap_s):
    plant.files["flare.csv"] = plant.files["flare.csv"].replace("03-01 06:00:00", f"03-01 {late}")
    assert calculate_figures(plant).hours[0][2] * 3600 == approx(gap_s)


def test_reading_coverage_slow_logger_is_limited_by_version(plant):
    rows = (row for day in ("2021-03-01", "2021-03-02") for row in build_flare_readings(day, range(0, 1440, 15)))
    plant.files["flare.csv"] = join_lines(LOG_HEADER, *rows)
    assert calculate_figures(plant).hours == [(16, 0, 32, 0)]
    assert "config_invalid" in calculate_figures(plant.set({"gas.max_interval_minutes": 15})).blocks
    assert calculate_figures(plant.set({"version": "04"})).hours == [(48, 0, 0, 0)]


def test_logging_interval_several_files_is_inferred_per_file(plant):
    plant.log("03-02", "03-03", None)
    plant.files["flare_2.csv"] = join_lines(
        LOG_HEADER, *build_flare_readings("2021-03-02", [m for m in range(1440) if not 60 < m < 64])
    )
    assert calculate_figures(plant).hours[0][2] * 60 == approx(3)


def test_readings_conflicting_at_one_timestamp_are_unreadable(plant):
    plant.files["flare.csv"] += "2021-03-01 06:00:00,900,1000,5\n2021-03-01 08:00:00,800,1000,5\n"
    year = validate_year(plant)
    assert year.pe_flaring_tco2e == approx(CLEAN + (ONE_HOUR_GAP - CLEAN) / 12)
    assert year.codes("review") == {"readings_conflict"}


def test_downtime_declared_is_not_a_gap(plant):
    plant.log(*HOUR, None).files["downtime.csv"] = join_lines("start,end", "2021-03-01 06:00,2021-03-01 07:00")
    year = validate_year(plant)
    assert get_flare_hours(year) == [(47, 0, 0, 1)]
    assert year.status == "ok"
    assert year.pe_flaring_tco2e == approx(3.53346)
    assert year.what_if["downtime"] == approx(2.1)


def test_time_on_fraction_excludes_declared_downtime(plant):
    plant.log(*HOUR, None).files["downtime.csv"] = join_lines("start,end", "2021-03-01 06:00,2021-03-01 07:00")
    assert calculate_figures(plant.set({"gas.method": "time"})).on_fraction == 1


def test_downtime_truncates_readings_and_counts_metered_gas(plant):
    plant.files["downtime.csv"] = join_lines("start,end", "2021-03-01 06:02,2021-03-01 07:00")
    year = validate_year(plant)
    assert year.pe_flaring_tco2e == approx(CLEAN - 0.07518 * 3 / 60)
    # A hot hour counts as on whether it is downtime or not, so the downtime gains nothing.
    assert year.codes("review") == set()
    assert year.codes("note") == {"downtime_hot"}


def test_multiple_flares_sum_methane_and_use_minimum_time_on(plant):
    first = plant.files["flare.csv"].splitlines()[1:]
    second = plant.log("03-01 00:00", "03-01 12:00", "90,1000,5").files["flare.csv"].splitlines()[1:]
    plant.files["flare.csv"] = join_lines(
        f"{LOG_HEADER},flare_id", *(f"{r},A" for r in first), *(f"{r},B" for r in second)
    )
    # B is open: 36 hours at half, and 12 at the whole.
    assert calculate_figures(plant.set({"gas.flares.B.flare": "open"})).pe_flaring_tco2e == approx(CLEAN + 22.554)
    year = calculate_figures(plant.set({"version": "04"}))
    assert year.methane_t == approx(3.4368)
    assert year.on_fraction == approx(0.75)


def test_declared_flare_without_readings_is_all_gap(plant):
    plant.set({"gas.flares": {"A": {}, "B": {"max_methane_kg_h": 10}}})
    plant.set({"exports": [{"files": "flare.csv", "dataset": "flare", "constants": {"flare_id": "A"}}]})
    assert calculate_figures(plant).pe_flaring_tco2e == approx(CLEAN + 10.08)


@pytest.mark.parametrize(("day", "length"), [("2021-03-28", 23), ("2021-10-31", 25)])
def test_day_with_dst_transition_has_actual_duration(tmp_path, day, length):
    plant = Plant(tmp_path, days=(day,)).set({"timezone": "Europe/Paris"})
    minutes = [*range(0, 120 if length == 23 else 180, 5), *range(180 if length == 23 else 120, 1440, 5)]
    plant.files["flare.csv"] = join_lines(LOG_HEADER, *build_flare_readings(day, minutes))
    assert calculate_figures(plant).hours == [(length, 0, 0, 0)]


def test_reading_at_year_end_is_truncated(tmp_path):
    plant = Plant(tmp_path, days=("2020-12-31", "2021-01-01"))
    start = dt.datetime(2020, 12, 31, 0, 3)
    plant.files["flare.csv"] = join_lines(
        LOG_HEADER, *(f"{start + dt.timedelta(minutes=5 * n)},800,1000,5" for n in range(576))
    )
    assert [year.hours for year in calculate_subperiod_figures(plant)] == [[approx((23.95, 0, 0.05, 0))]] * 2


def test_periodic_samples_use_upper_confidence_limit(plant):
    stamps = (row[:19] for row in plant.files["flare.csv"].splitlines()[1:])
    plant.files["flare.csv"] = join_lines(
        "timestamp,temperature_c,flow_nm3_h", *(f"{stamp},800,1000" for stamp in stamps)
    )
    plant.files["methane_samples.csv"] = join_lines(
        "timestamp,ch4_pct", *(f"2021-03-01 0{n}:00,{n}" for n in (4, 5, 6))
    )
    # 5 + 4.302653 / √3 = 7.484138%, of 48,000 Nm³.
    assert calculate_figures(plant.set({"version": "02"})).methane_t == approx(2.5721485)
    assert set(calculate_figures(plant.set({"version": "05"})).blocks) == {"methane_unmetered"}


def test_what_if_flame_out_reports_lost_tonnes(plant):
    assert calculate_figures(plant.log(*HOUR, "90,1000,5")).what_if == approx({"flame_outs": ONE_HOUR_OFF - CLEAN})


def test_what_if_gap_reports_lost_tonnes(plant):
    assert calculate_figures(plant.log(*HOUR, None)).what_if == approx({"gaps": ONE_HOUR_GAP - CLEAN})
