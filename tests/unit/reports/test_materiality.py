"""What matters most, and the interval, against figures worked out on paper or by a run with the input changed."""

import math
import statistics

import pytest
from pytest import approx

from kilnledger.pipelines import api
from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.publish.report_rendering import render_result_files
from kilnledger.pipelines.storage.object_store import ObjectStore
from support import trials
from support.plant import ER, Plant, join_lines
from support.rendered_reports import assert_reports_contain, read_result_json

T_95 = {3: 3.182446, 4: 2.776445, 7: 2.364624}
"""Student's t by degrees of freedom, from a table."""
RUNS = [19, 20, 20, 20, 20, 20, 20, 21]


@pytest.fixture(scope="module")
def plants(tmp_path_factory):
    portfolio = tmp_path_factory.mktemp("materiality")
    plain = Plant(portfolio, "plain")
    plain.files["calibrations.csv"] = join_lines(
        "dataset,column,due,done,max_error_pct", "raw_material,wet_mass_t,2021-01-05,2021-01-05,6"
    )
    sampled = trials.add_helium_study(Plant(portfolio, "sampled"), {"brick": RUNS}).set(
        {"version": "04", "gas.method": None}
    )
    sampled.files["moisture.csv"] = join_lines(
        "date,moisture_dry_basis_pct", *(f"2021-03-01,{w}" for w in (28, 29, 31, 32))
    )
    sampled.files["flare.csv"] = join_lines(
        *(row.rpartition(",")[0] for row in sampled.files["flare.csv"].splitlines())
    )
    sampled.files["methane_samples.csv"] = join_lines(
        "timestamp,ch4_pct", *(f"2021-03-01 0{h}:00,{c}" for h, c in enumerate((4, 5, 5, 6)))
    )
    lukewarm = [
        Plant(portfolio, method).set({"gas.method": method}).log("03-01 06:00", "03-01 09:00", "504,1000,5")
        for method in ("flow", "time")
    ]
    found = {
        one.name: one.write()
        for one in (plain, sampled, *lukewarm, trials.add_regression_study(Plant(portfolio, "line")))
    }
    assert api.run(portfolio).ok
    return found


def test_sensitivity_each_parameter_and_instrument_matches_hand_calculation(plants):
    materiality = read_result_json(plants["plain"])["materiality"]
    moved = {one["name"]: one["moved_tco2e"] for one in materiality["effects"]}
    # Over two days: baseline 210, fugitive 4.2, flaring 3.60864, fuel 3.23884, grid 1, and 0.1 for carrying the wood.
    expected = {
        "baseline_t_per_t": 2.1,
        "gwp_ch4": (210 - 4.2 - 3.60864) / 100,
        "capture_efficiency": 42 * 0.009,
        "flares.flare.efficiency": 36.0864 * 0.009,
        "flare.flow_nm3_h": 0.0360864,
        "fuels.diesel.ncv_gj_per_t": 0.0323884,
        "fuel.quantity": 0.0323884,
        "electricity.consumed_kwh": 0.01,
        "trucks.distance_km": 2 * 262 * 0.001 / 100,
        "raw_material.wet_mass_t": 0.06 * (210 - 4.2 - 0.1),
        "moisture.moisture_dry_basis_pct": (210 - 4.2) * 0.003 / 1.3,
        "flare.temperature_c": 0,
    }
    assert {name: moved[name] for name in expected} == approx(expected, abs=1e-6)
    assert [one["name"] for one in materiality["effects"] if one["is_material"]] == ["raw_material.wet_mass_t"]
    assert materiality["threshold_tco2e"] == approx(ER / 20)
    assert_reports_contain(plants["plain"], "Scale: raw material, net 6%, stated 12.34 6.24 material")


@pytest.mark.parametrize(("method", "methane_t"), [("flow", 3 * 0.0358), ("time", 2 * 3 / 48)])
def test_sensitivity_thermocouple_affects_hours_near_threshold(plants, method, methane_t):
    # Three hours at 504 °C, in which nine tenths more of the methane would escape.
    moved = {one["name"]: one["moved_tco2e"] for one in read_result_json(plants[method])["materiality"]["effects"]}
    assert moved["flare.temperature_c"] == approx(methane_t * 0.9 * 21, abs=1e-6)


def test_confidence_interval_combines_moisture_study_and_methane_samples(plants):
    shown = read_result_json(plants["sampled"])
    interval, baseline = shown["uncertainty"], 400 * 0.020 * 21
    # The flow averages 900 Nm³/h for 48 hours, and a tenth of its methane escapes.
    tco2e_per_pct = 900 * 48 * 0.01 * 0.716 / 1000 * 0.1 * 21
    expected = {
        "Moisture": T_95[3] * statistics.stdev([0.28, 0.29, 0.31, 0.32]) / 2 / 1.3 * baseline,
        "Kiln trial trial": T_95[7] * statistics.stdev(RUNS) / math.sqrt(8) / 20 * baseline,
        "Methane samples": T_95[3] * statistics.stdev([4, 5, 5, 6]) / 2 * tco2e_per_pct,
    }
    assert {one["name"]: one["margin_tco2e"] for one in interval["sources"]} == approx(expected, rel=1e-4)
    margin = math.hypot(*expected.values())
    assert interval["lower_tco2e"] == approx(shown["reduction_tco2e"] - margin, rel=1e-5)


def test_annex_i_uncertainty_combines_regression_and_field_kilns(plants):
    # Residuals of ±0.5 kg/t in six runs; two kilns at 500 and 600 °C, on a slope of 0.05.
    error_kg_per_t = math.sqrt(6 * 0.25 / 4 / 6 + (0.05 * 50) ** 2)
    assert read_result_json(plants["line"])["uncertainty"]["margin_tco2e"] == approx(
        T_95[4] * error_kg_per_t * 0.4 * 21
    )


def test_equation_non_arithmetic_is_rejected(plants):
    record = api.result(plants["plain"].portfolio, "plain", 2021)
    record["figures"]["baseline_tco2e"]["equation"] = "(select 1)"
    with pytest.raises(KilnledgerError, match="not arithmetic"):
        render_result_files(ObjectStore(plants["plain"].out), lambda _: "plain", record)
