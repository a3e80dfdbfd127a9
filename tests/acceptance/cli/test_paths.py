"""Directories whose names a library would take for a pattern, a URL or another encoding."""

import os

import pytest

from kilnledger.pipelines.cli import main
from support.plant import Plant, create_biomass_plant
from support.processes import run_cli


def test_run_with_special_characters_in_path_succeeds(tmp_path):
    plant = Plant(tmp_path / "what? [1] *%20 it's", "plant? #1").write()
    assert main(["run", str(plant.portfolio), "--no-reports", "--workers", "1"]) == 0
    counts = "select (select sum(credits) from emission_reductions), (select count(*) from flare)"
    assert plant.query(counts) == [(197, 576)]


@pytest.mark.parametrize("directory", ["portfolio", "project"])
def test_run_with_latin_1_directory_name_exits_2_with_remedy(tmp_path, capsys, directory):
    names = {"portfolio": "mine", "project": "boiler", directory: os.fsdecode("s\xe3o".encode("latin-1"))}
    project = create_biomass_plant(tmp_path / names["portfolio"]).write()
    project.directory.rename(project.directory.with_name(names["project"]))
    assert main(["run", str(project.portfolio)]) == 2
    message = capsys.readouterr().err
    assert "s\\xe3o" in message
    assert "Rename the directory" in message


@pytest.mark.system
def test_project_id_without_utf_8_mode_is_unchanged(tmp_path):
    project = create_biomass_plant(tmp_path, "são-joão").write()
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert run_cli("run", tmp_path, "--no-reports", env=ascii_only)[0] == 0
    assert project.query("select project_id from emission_reductions") == [("são-joão",)]
