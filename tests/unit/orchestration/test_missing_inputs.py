"""Projects whose directories are missing."""

import datetime as dt
import re
import shutil

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.cli import main
from kilnledger.pipelines.errors import UsageError
from support.plant import create_biomass_plant, query_warehouse

PROJECTS = "select distinct project_id from emission_reductions order by all"


@pytest.fixture(scope="module")
def published_portfolio(tmp_path_factory):
    directory = tmp_path_factory.mktemp("three")
    for name in "abc":
        create_biomass_plant(directory, name).write()
    api.run(directory, reports=False)
    return directory


@pytest.fixture
def portfolio(published_portfolio, tmp_path):
    return shutil.copytree(published_portfolio, tmp_path / "portfolio")


def remove_projects(portfolio, names):
    for name in names:
        shutil.rmtree(portfolio / "projects" / name)


def read_output_files(portfolio):
    return {path: path.read_bytes() for path in (portfolio / "output").rglob("*") if path.is_file()}


@pytest.mark.parametrize(("missing_names", "advice"), [("abc", "mount it"), ("ab", "--withdraw-missing")])
def test_api_with_most_projects_missing_fails_without_writing(portfolio, missing_names, advice):
    remove_projects(portfolio, missing_names)
    before = read_output_files(portfolio)
    for call in (
        lambda: api.run(portfolio),
        lambda: api.publish(portfolio, sweep=True),
        lambda: api.outdated(portfolio, dt.date(2022, 1, 1)),
    ):
        with pytest.raises(UsageError, match=advice):
            call()
    assert read_output_files(portfolio) == before


def test_withdraw_missing_removes_projects_unless_all_are_missing(portfolio, capsys):
    command = ["run", str(portfolio), "--withdraw-missing", "--no-reports"]
    remove_projects(portfolio, "ab")
    assert main(command) == 0
    assert re.search(r"(?m)^Removed.*: a, b$", capsys.readouterr().out)
    remove_projects(portfolio, "c")
    assert main(command) == 2
    assert query_warehouse(portfolio / "output", PROJECTS) == [("c",)]


def test_run_with_renamed_project_directory_succeeds(portfolio):
    remove_projects(portfolio, "a")
    (portfolio / "projects/b").rename(portfolio / "projects/renamed")
    assert api.run(portfolio, reports=False).withdrawn == ["a", "b"]
    assert query_warehouse(portfolio / "output", PROJECTS) == [("c",), ("renamed",)]
