"""Two `issue` commands at once, and one that is killed, leave the ledger and the packs in agreement."""

import itertools
import os
import shutil

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.config.file_inventory import hash_file
from support.issuing import create_monthly_biomass_plant, read_project_ledger
from support.processes import start_cli


def count_consistent_entries(project):
    """The number of entries, provided that each has its pack and each pack its entry."""
    entered = sorted(row["digest"] for row in read_project_ledger(project, all_revisions=True))
    assert sorted(map(hash_file, project.out.glob("issued/**/*.zip"))) == entered
    return len(entered)


@pytest.mark.system
def test_plant_and_copy_issued_concurrently_are_issued_once(tmp_path):
    projects = [create_monthly_biomass_plant(tmp_path, name, (2020,)).write() for name in ("one", "copy")]
    running = [start_cli("issue", tmp_path, project.name, 2020, "--accept-all", "Anyway") for project in projects]
    outputs = [process.communicate(timeout=600)[0] for process in running]
    assert sorted(process.returncode for process in running) == [0, 1], outputs
    assert "no day is issued twice" in "".join(outputs)
    assert count_consistent_entries(projects[0]) == 1


@pytest.mark.system
def test_year_issued_concurrently_into_two_outputs_is_issued_once(tmp_path):
    create_monthly_biomass_plant(tmp_path, years=(2020,)).write()
    running = [start_cli("issue", tmp_path, "boiler", 2020, "--out", tmp_path / out) for out in ("here", "there")]
    outputs = [process.communicate(timeout=600)[0] for process in running]
    assert sorted(process.returncode for process in running) == [0, 1], outputs
    assert len(list(tmp_path.rglob("*.zip"))) == 1


@pytest.mark.system
def test_issue_killed_at_any_point_is_atomic(tmp_path, monkeypatch):
    """Every change is a rename. A kill leaves the output as it is just then, so it is copied before each."""
    project = create_monthly_biomass_plant(tmp_path / "live", years=(2020,))
    project.run()
    rename, numbers, moments = os.replace, itertools.count(), []

    def copy_first(source, target):
        if str(target).startswith(str(project.portfolio)) and "reports" not in str(target):
            moments.append(shutil.copytree(project.portfolio, tmp_path / str(next(numbers))))
        rename(source, target)

    with monkeypatch.context() as patched:
        patched.setattr(os, "replace", copy_first)
        api.issue(project.portfolio, "boiler", 2020)
    killed = [create_monthly_biomass_plant(moment, years=(2020,)) for moment in moments]
    entries = list(map(count_consistent_entries, killed))
    assert entries == sorted(entries)
    assert set(entries) == {0, 1}
    for resumed in killed[entries.index(1) - 1 : entries.index(1) + 1]:
        assert api.issue(resumed.portfolio, "boiler", 2020).revision == 1
        assert count_consistent_entries(resumed) == 1
        assert resumed.query("select quantity from issuances") == [(14_258,)]
