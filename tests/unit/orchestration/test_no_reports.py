"""`run --no-reports` removes only outdated reports, and names them."""

import pytest

from kilnledger.pipelines import api
from support.plant import create_biomass_plant


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Return the output directory, and the messages of two runs without reports: before and after a change."""
    portfolio = tmp_path_factory.mktemp("portfolio")
    create_biomass_plant(portfolio, "unchanged", years=(2020,)).write()
    project = create_biomass_plant(portfolio, "changed")
    project.run(reports=True)
    unchanged_messages, changed_messages = [], []
    api.run(portfolio, reports=False, progress=unchanged_messages.append)
    project.files["biomass.csv"] = project.files["biomass.csv"].replace("10000", "9000")
    project.run(progress=changed_messages.append)
    return project.out, "\n".join(unchanged_messages), "\n".join(changed_messages)


def test_no_reports_without_change_announces_no_removal(runs):
    assert "Removed" not in runs[1]


@pytest.mark.parametrize("expected", ["the dashboard", "changed 2021", "kilnledger publish"])
def test_no_reports_after_change_announces_removal(runs, expected):
    assert expected in runs[2].partition("Removed")[2]


def test_no_reports_after_change_keeps_only_current_reports(runs):
    reports = runs[0] / "reports"
    assert list(reports.rglob("*.html")) == [reports / "unchanged/2020/report.html"]
