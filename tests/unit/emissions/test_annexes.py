"""Kiln trials."""

import math

import polars as pl
import pytest
from pytest import approx

from kilnledger.pipelines.config.file_inventory import list_input_files
from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.ams_iii_k.kiln_studies import StudyEvaluator
from support import trials
from support.plant import join_lines


def calculate_study(plant):
    """The study alone, without the plant's year."""
    return StudyEvaluator(list_input_files(plant.write().directory)).evaluate_study(
        "trial", "baseline", plant.config["version"]
    )


def calculate_factor_kg_per_t(plant):
    return calculate_study(plant)["factor_t_per_t"] * 1000


def get_study_codes(plant, severity):
    return {finding["code"] for finding in calculate_study(plant)["findings"] if finding["severity"] == severity}


def test_regression_factor_several_kilns_uses_mean_of_kiln_means(plant):
    year = trials.add_regression_study(plant).year()
    fit = year.record["details"]["studies"][0]["fit"]
    assert year.baseline_t_per_t == approx(0.0175)
    # Six residuals of 0.5 leave 1.5 of a total of 226.5, so t is 24.49 with four degrees of freedom.
    assert fit["slope_kg_per_t_c"] == approx(0.05)
    assert fit["intercept_kg_per_t"] == approx(-10)
    assert fit["r_squared"] == approx(0.9933775)
    assert fit["residual_sd_kg_per_t"] == approx(0.6123724)
    assert fit["p_value"] == approx(1.648e-5, rel=1e-3)


@pytest.mark.parametrize("options", [{"field_c": (500, 701)}, {"points": 4}])
def test_regression_out_of_range_or_too_few_points_blocks(plant, options):
    assert get_study_codes(trials.add_regression_study(plant, **options), "block") == {"study_invalid"}


def test_regression_as_kiln_factor_is_evaluated_per_batch(plant):
    trials.add_regression_study(plant, role="kilns")
    plant.files["raw_material.csv"] = plant.files["raw_material.csv"].replace("B2,eucalyptus,260", "B2,eucalyptus,390")
    plant.files["batches.csv"] = join_lines("date,batch_id,temperature_c,yield_pct", "2021-03-01,B1,400,30")
    assert "B2" in plant.year().message("kiln_factor_unknown")
    plant.files["batches.csv"] += "2021-03-02,B2,600,30\n"
    assert plant.year().methane_t == approx(200 * 0.01 + 300 * 0.02)


def generate_run_factors(cv_pct):
    """Eight runs, evenly spaced about 20 kg/t. The standard deviation of 1 to 8 is √6."""
    step = 20 * cv_pct / 100 / math.sqrt(6)
    return [20 + step * (n - 3.5) for n in range(8)], step


def calculate_family_factor(runs, mirrored):
    factors = pl.DataFrame({"run": list("abcdefgh"), "family": "brick", "factor_t_per_t": [kg / 1000 for kg in runs]})
    production = pl.DataFrame({"family": ["brick"], "production_t": [1000.0]})
    families = queries.fetch_frame(
        "ams_iii_k/annexes/families", run_factors=factors, production=production, mirrored=mirrored
    )
    return families["factor_t_per_t"].item() * 1000


# Q1, Q2 and Q3 have two, four and six runs below them, whose means lie three, two and one steps from the middle.
@pytest.mark.parametrize(
    ("cv_pct", "steps"),
    [(9.99, 0), (10, 0), (10.01, 1), (19.99, 1), (20.01, 2), (29.99, 2), (30.01, 3), (39.99, 3), (40.01, None)],
)
def test_family_factor_each_cv_band_selects_quartile(cv_pct, steps):
    runs, step = generate_run_factors(cv_pct)
    assert calculate_family_factor(runs, mirrored=False) == approx(0 if steps is None else 20 - steps * step)
    assert calculate_family_factor(runs, mirrored=True) == approx(max(runs) if steps is None else 20 + steps * step)


def test_year_factors_baseline_and_kiln_studies_use_own_direction(plant):
    runs, step = generate_run_factors(15)
    trials.add_helium_study(plant, {"brick": runs})
    year = trials.add_helium_study(plant, {"brick": runs}, role="kilns").year()
    assert year.baseline_t_per_t == approx((20 - step) * 0.0011)
    assert year.kiln_t_per_t == approx((20 + step) * 0.0011)


def test_study_missing_directory_blocks(plant):
    year = plant.set({"baseline.methane_t_per_t": None, "baseline.study": "lost"}).year()
    assert "studies/lost/study.toml" in year.message("study_missing")


def test_family_factor_run_equal_to_quartile_is_included(plant):
    # CV is 13.7%, and Q3 of nine runs is the seventh.
    assert calculate_factor_kg_per_t(
        trials.add_helium_study(plant, {"brick": range(16, 25)}).set({"version": "04"})
    ) == approx(19)


def test_study_factor_several_families_is_weighted_by_production(plant):
    trials.add_helium_study(plant, {"brick": [10] * 8, "pit": [30] * 8}, {"brick": 3000, "pit": 1000})
    assert calculate_factor_kg_per_t(plant) == approx(16.5)
    assert calculate_factor_kg_per_t(plant.set({"version": "04"})) == approx(15)


def test_helium_study_under_version_02_blocks(plant):
    trials.add_helium_study(plant, {"brick": [10] * 8, "pit": [30] * 8}, {"brick": 3000, "pit": 1000})
    assert get_study_codes(plant.set({"version": "02"}), "block") == {"study_annex_unavailable"}


def test_study_seven_runs_blocks(plant):
    assert get_study_codes(trials.add_helium_study(plant, {"brick": [10] * 7}), "block") == {"study_too_few_runs"}


@pytest.mark.parametrize(
    ("file", "old", "new", "severity", "code"),
    [
        ("study.toml", "runs = 9", "runs = 10", "block", "study_incomplete"),
        ("study.toml", "runs = 9", "", "review", "study_runs_undeclared"),
        ("analyses.csv", "brick0,60,", "brick0,50,", "block", "study_incomplete"),
        ("analyses.csv", "brick0,30,", "brick0,31,", "review", "study_analyses_sparse"),
        ("analyses.csv", "brick0,30,1005", "brick0,30,199", "review", "study_helium_low"),
        ("runs.csv", "brick0,brick,1250", "brick0,brick,lost", "block", "row_unreadable"),
    ],
)
def test_study_invalid_input_raises_finding(plant, file, old, new, severity, code):
    trials.add_helium_study(plant, {"brick": [20] * 9})
    plant.files[f"studies/trial/{file}"] = plant.files[f"studies/trial/{file}"].replace(old, new)
    assert get_study_codes(plant, severity) == {code}


def test_stack_moisture_diameter_classes_are_weighted_by_log_share(plant):
    trials.add_helium_study(plant, {"brick": [20] * 8}).set({"version": "04"})
    plant.files["studies/trial/runs.csv"] = plant.files["studies/trial/runs.csv"].replace(",1250,25,", ",1250,,")
    runs = [f"brick{n}" for n in range(8)]
    # As many disks of each class, but three thin logs (20%) to one thick (40%): 25%.
    disks = (f"{run},{cm + n / 100},{wet},100" for run in runs for cm, wet in ((4, 120), (9, 140)) for n in range(32))
    plant.files["studies/trial/disks.csv"] = join_lines("run,diameter_cm,wet_mass_g,dry_mass_g", *disks)
    plant.files["studies/trial/logs.csv"] = join_lines(
        "run,diameter_cm", *(f"{r},{cm}" for r in runs for cm in (3, 4, 5, 8))
    )
    study = calculate_study(plant)
    assert study["factor_t_per_t"] == approx(0.02)
    assert study["status"] == "ok"
    plant.files["studies/trial/logs.csv"] += "brick0,14\n"
    assert "every diameter class" in calculate_study(plant)["findings"][0]["message"]


# 22.4 m³ at 0 °C is one kilomole, of 28.4 kg: 8.8 CO2, 2.8 CO, 0.1 H2, 14 N2, 1.6 CH4 and 1.1 unanalysed.
GAS = "14.2,22.4,0,1,20,10,0,5,50,10"
RUN = "1250,25,300,50,0.2,0.5"


def test_mass_balance_printed_form_reports_both_factors(plant):
    year = trials.add_mass_balance_study(plant, "printed", RUN, GAS).year()
    # K = 0.5, P_CH4 = 0.056338, P_N2 / 0.769 = 0.641038. Printed: 945.4486 / 2.141038. Closed: 899.3498 / 0.858962.
    assert year.baseline_t_per_t == approx(0.024878, rel=1e-4)
    assert year.record["details"]["studies"][0]["closed_t_per_t"] == approx(0.058987, rel=1e-4)
    assert year.status == "ok"


def test_mass_balance_different_forms_in_one_project_blocks(plant):
    trials.add_mass_balance_study(plant, "printed", RUN, GAS)
    trials.add_mass_balance_study(plant, "closed", RUN, GAS, name="other", role="kilns")
    assert plant.year().codes("block") == {"study_balances_differ"}


def test_closed_balance_simulated_kiln_recovers_factor(plant):
    """1,000 kg of dry wood gives off exactly 32 kg of methane. Air comes in, and mass and nitrogen are conserved."""
    kilomoles = {"co2": 9, "co": 4, "o2": 0.5, "h2": 1.5, "n2": 20, "ch4": 2}
    gas_kg = sum(n * grams for n, grams in zip(kilomoles.values(), (44, 28, 32, 2, 28, 16), strict=True))
    air_kg = (20 * 28 + 300 * 0.005 - 1000 * 0.002) / 0.769
    condensate_kg = 1250 + air_kg - 300 - 50 - gas_kg
    # The train draws a thousandth of the smoke, at 27 °C and 0.95 atm.
    sampled_m3 = 37 * 22.4 / 1000 * 300 / 273 / 0.95
    shares = ",".join(str(100 * n / 37) for n in kilomoles.values())
    year = trials.add_mass_balance_study(
        plant, "closed", RUN, f"{condensate_kg / 1000},{sampled_m3},27,0.95,{shares}"
    ).year()
    assert year.baseline_t_per_t == approx(0.032)
    assert year.codes("review") == {"study_closed_balance", "baseline_factor_implausible"}


def test_helium_tracing_simulated_kiln_recovers_factor(plant):
    """Methane rises and falls as half a sine over ten hours, 30 kg in all, while the draught varies on its own."""
    analyses = []
    for minute in range(0, 601, 5):
        flue_nm3_h = 200 + 80 * math.cos(minute / 70)
        methane_nm3_h = 30 * math.pi / 20 * abs(math.sin(math.pi * minute / 600)) / 0.71579
        analyses.append(f"{minute},{0.1 * 0.995 / flue_nm3_h * 1e6 + 5:.6f},{100 * methane_nm3_h / flue_nm3_h:.6f}")
    trials.add_helium_study(plant, {"brick": [20] * 8}).set({"version": "04"})
    plant.files["studies/trial/runs.csv"] = plant.files["studies/trial/runs.csv"].replace(",1,100,60", ",0.1,99.5,600")
    rows = (f"brick{n},{row}" for n in range(8) for row in analyses)
    plant.files["studies/trial/analyses.csv"] = join_lines("run,elapsed_min,helium_ppm,ch4_pct", *rows)
    assert calculate_factor_kg_per_t(plant) == approx(30, rel=1e-4)
