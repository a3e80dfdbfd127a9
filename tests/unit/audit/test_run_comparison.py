"""`diff` for days that are not issued."""

import datetime as dt
import json

import pytest
from pytest import approx

from kilnledger.pipelines import api
from kilnledger.pipelines.cli import main
from kilnledger.pipelines.errors import UsageError
from support.plant import Plant, create_biomass_plant

GRID_TCO2E, FLAME_OUT_TCO2E = -2 * 0.1, -2 * 0.0358 * 0.9 * 21


def get_effect(difference, figure_name):
    return sum(effect_tco2e for cause, effect_tco2e in difference.causes if f"({figure_name})" in cause)


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    """Two periods of a day each. The second run raises the grid factor and adds a flame-out, and is then pruned."""
    plant = Plant(tmp_path_factory.mktemp("runs")).set({"period_ends": [dt.date(2021, 3, 1)]})
    plant.run()
    plant.set({"electricity.co2_t_per_mwh": 0.6}).log("03-02 06:00", "03-02 08:00", "90,1000,5").run()
    api.prune(plant.portfolio)
    return plant


def test_diff_after_prune_attributes_parameter(plant):
    assert get_effect(api.diff(plant.portfolio, "plant", 2021), "grid_co2_t_per_mwh") == approx(GRID_TCO2E)


def test_diff_causes_sum_to_change_in_reduction(plant):
    causes = api.diff(plant.portfolio, "plant", 2021).causes
    assert sum(effect_tco2e for _, effect_tco2e in causes) == approx(GRID_TCO2E + FLAME_OUT_TCO2E)


def test_diff_lists_changed_files(plant):
    changed_files = api.diff(plant.portfolio, "plant", 2021).changed_files
    assert changed_files == ["exports/flare.csv changed", "project.toml changed"]


def test_diff_of_period_has_only_its_own_change(plant):
    causes = api.diff(plant.portfolio, "plant", "2021-03-01").causes
    assert [effect_tco2e for _, effect_tco2e in causes] == [approx(GRID_TCO2E / 2)]


def test_diff_command_prints_effect(plant, capsys):
    main(["diff", str(plant.portfolio), "plant", "2021"])
    assert "-0.200" in capsys.readouterr().out


def test_diff_before_any_run_is_refused(tmp_path):
    with pytest.raises(UsageError, match="kilnledger run"):
        api.diff(create_biomass_plant(tmp_path).write().portfolio, "boiler", 2021)


def test_diff_after_first_run_has_no_previous_run(tmp_path):
    create_biomass_plant(tmp_path).run()
    assert api.diff(tmp_path, "boiler", 2021).previous is None


def test_diff_with_edit_since_last_run_is_outdated(tmp_path):
    project = create_biomass_plant(tmp_path)
    project.run()
    was_outdated = api.diff(tmp_path, "boiler", 2021).is_outdated
    project.set({"biomass.energy_tj_per_t": 0.02}).write()
    assert (was_outdated, api.diff(tmp_path, "boiler", 2021).is_outdated) == (False, True)


def test_diff_command_for_newly_blocked_year_exits_1(tmp_path):
    project = create_biomass_plant(tmp_path)
    project.run()
    project.files["biomass.csv"] = project.files["biomass.csv"].replace("10000", "#VALUE!")
    project.run()
    assert main(["diff", str(tmp_path), "boiler", "2021"]) == 1


def test_diff_against_log_without_parts_attributes_terms(tmp_path):
    project = create_biomass_plant(tmp_path)
    project.run()
    log_path = project.out / "store/runs/000001.json"
    run_log = json.loads(log_path.read_text())
    del run_log["changes"][0]["parts"]
    log_path.write_text(json.dumps(run_log))
    project.set({"biomass.energy_tj_per_t": 0.02}).run()
    assert api.diff(tmp_path, "boiler", 2021).causes == [("project emissions", approx(11_428 - 11_805, abs=1))]
