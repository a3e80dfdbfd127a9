"""A result that was calculated with the clock set ahead is not reused once the clock is corrected."""

import datetime as dt
from types import SimpleNamespace

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.orchestration import project_task
from support.plant import create_biomass_plant


def set_clock(monkeypatch, day):
    timestamp = dt.datetime.combine(day, dt.time(12), dt.UTC).timestamp()
    monkeypatch.setattr(Calendar, "get_today", lambda _: day)
    monkeypatch.setattr(project_task, "time", SimpleNamespace(time=lambda: timestamp))


@pytest.fixture
def project(tmp_path, monkeypatch):
    """Return a project for 2021 that ran with the clock in 2022. The clock is now in July 2021."""
    project = create_biomass_plant(tmp_path)
    set_clock(monkeypatch, dt.date(2022, 7, 1))
    assert project.run().years[0].credits == 11_805
    set_clock(monkeypatch, dt.date(2021, 7, 1))
    return project


def test_run_after_clock_correction_has_no_credits(project):
    api.run(project.portfolio, reports=False)
    assert project.query("select status, credits from emission_reductions") == [("provisional", None)]


def test_issue_after_clock_correction_is_refused(project):
    with pytest.raises(KilnledgerError, match="Nothing was issued"):
        api.issue(project.portfolio, project.name, 2021)
