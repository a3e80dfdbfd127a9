"""What the DAGs plan, through the plain functions that their tasks call."""

import datetime as dt

import pytest

from kilnledger.dags.batches import create_batches, format_batch_label
from kilnledger.pipelines import api
from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.orchestration import project_task
from support.plant import create_biomass_plant, join_lines


def run_refresh(project, on):
    changed, needed = api.outdated(project.portfolio, on)
    if needed:
        outcomes = [api.refresh_project(project.portfolio, name, on) for name in changed]
        api.publish(project.portfolio, outcomes, sweep=True)
    return changed


def test_due_with_ended_period_includes_unfinished_year(tmp_path):
    april = {"year_starts": "04-01", "crediting_start": dt.date(2019, 4, 1), "crediting_end": dt.date(2023, 3, 31)}
    create_biomass_plant(tmp_path, "plain", (2019,)).set(april).write()
    create_biomass_plant(tmp_path, "periods", (2019,)).set(april | {"period_ends": [dt.date(2021, 12, 31)]}).write()
    assert api.due(tmp_path, dt.date(2021, 12, 31)) == {"periods": [2020], "plain": [2020]}
    assert api.due(tmp_path, dt.date(2022, 1, 1)) == {"periods": [2020, 2021], "plain": [2020]}


def test_refresh_on_day_after_period_end_settles_period(tmp_path, monkeypatch):
    def on(day):
        monkeypatch.setattr(Calendar, "get_today", lambda _: day)
        monkeypatch.setattr(
            project_task, "time", type("Clock", (), {"time": lambda: (day - dt.date(1970, 1, 1)).days * 86400})
        )
        return day

    project = create_biomass_plant(tmp_path).set({"period_ends": [dt.date(2021, 6, 30)]})
    project.files["biomass.csv"] = join_lines("date,mass_t", "2021-06-01,10000")
    project.write()
    status_query = "select status, as_of::varchar, credits from emission_reductions"
    assert run_refresh(project, on(dt.date(2021, 6, 10))) == ["boiler"]
    assert run_refresh(project, on(dt.date(2021, 6, 30))) == []
    assert project.query(status_query) == [("provisional", "2021-06-01", None)]
    assert run_refresh(project, on(dt.date(2021, 7, 1))) == ["boiler"]
    assert project.query(status_query) == [("provisional", "2021-06-30", 11_805)]
    assert project.query("select key, credits from ready_to_issue") == [("2021-06-30", 11_805)]


def test_refresh_with_unchanged_blocked_year_keeps_it_blocked(tmp_path, monkeypatch):
    project = create_biomass_plant(tmp_path, years=(2020, 2021))
    project.files["biomass.csv"] += "2020-07-01,X,lost\n"
    project.run()
    assert run_refresh(project, dt.date(2022, 2, 1)) == []
    ((reason,),) = api.blocked(tmp_path).values()
    assert reason.startswith("2020 [")
    monkeypatch.setenv("KILNLEDGER_REPORTS_URL", "http://127.0.0.1/r/")
    assert api.report_link(tmp_path, "boiler") == "http://127.0.0.1/r/boiler/2020/report.html"


@pytest.mark.parametrize(("projects", "jobs"), [(0, 0), (1024, 1024), (1025, 513), (5000, 1000)])
def test_batched_with_any_project_count_fits_airflow_map_limit(projects, jobs):
    due = {f"p{n:04}": [2000 + n % 20] for n in range(projects)}
    batches = create_batches(due)
    assert len(set(map(format_batch_label, batches))) == len(batches) == jobs
    assert [pair for job in batches for pair in job.items()] == list(due.items())
