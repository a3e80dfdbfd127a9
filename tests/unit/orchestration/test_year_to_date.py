"""An unfinished year: `status`, and what a run shows of it. The figures are those of support/plant.py."""

import contextlib
import datetime as dt
import io
import json
from types import SimpleNamespace

import pytest
from pytest import approx

from kilnledger.pipelines import api
from kilnledger.pipelines.cli import main
from kilnledger.pipelines.errors import UsageError
from kilnledger.pipelines.forecast import operator_alerts
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.published_state import State
from support.plant import DAY_ER, Plant, create_biomass_plant, join_lines

MARCH = [f"2021-03-0{day}" for day in (1, 2, 3, 4)]
HALF_DAY_OUTAGE_TCO2E = 12 * 0.0358 * 0.9 * 21
YEAR_TO_DATE_TCO2E = 4 * DAY_ER - HALF_DAY_OUTAGE_TCO2E
FORECAST_TCO2E = YEAR_TO_DATE_TCO2E / 4 * 306


def create_unfinished_plant(portfolio, days=MARCH, **settings):
    """Four days of a year that has 306."""
    return Plant(portfolio, days=days).set({"crediting_end": dt.date(2021, 12, 31), **settings})


def read_files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def first_status(tmp_path_factory):
    """Run `status --json` before any run, on an unfinished plant and a project with invalid TOML."""
    portfolio = tmp_path_factory.mktemp("status")
    plant = create_unfinished_plant(portfolio, **{"years.2021.estimate_tco2e": 40_000})
    plant.log("03-03 06:00", "03-03 18:00", "90,1000,5").write()
    broken = create_biomass_plant(portfolio, "broken").write()
    (broken.directory / "project.toml").write_text("name = ")
    with contextlib.redirect_stdout(io.StringIO()) as stdout:
        exit_code = main(["status", str(portfolio), "--json", "--workers", "1"])
    broken_row, row = json.loads(stdout.getvalue())
    return SimpleNamespace(plant=plant, exit_code=exit_code, row=row, broken_row=broken_row)


@pytest.mark.system
def test_status_without_prior_run_reports_year_to_date(first_status):
    assert first_status.row["project_id"] == "plant"
    assert first_status.row["year"] == 2021
    assert first_status.row["as_of"] == "2021-03-04"
    assert first_status.row["reduction_tco2e"] == approx(YEAR_TO_DATE_TCO2E)


@pytest.mark.system
def test_status_forecast_extrapolates_daily_mean(first_status):
    assert first_status.row["forecast_tco2e"] == approx(FORECAST_TCO2E)


@pytest.mark.system
def test_status_headroom_is_measured_from_forecast(first_status):
    assert first_status.row["cap_headroom_tco2e"] == approx(60_000 * 306 / 365 - FORECAST_TCO2E)
    assert first_status.row["estimate_headroom_tco2e"] == approx(40_000 - FORECAST_TCO2E)


@pytest.mark.system
def test_status_after_flame_out_reports_loss_by_cause(first_status):
    assert first_status.row["flame_outs_30d_tco2e"] == approx(HALF_DAY_OUTAGE_TCO2E)
    assert first_status.row["gaps_30d_tco2e"] == approx(0)


@pytest.mark.system
def test_status_with_invalid_project_exits_1(first_status):
    assert first_status.exit_code == 1


@pytest.mark.system
def test_status_row_of_invalid_project_has_reason_and_no_reduction(first_status):
    assert first_status.broken_row.keys() == first_status.row.keys()
    assert first_status.broken_row["reduction_tco2e"] is None
    assert "project.toml" in first_status.broken_row["reason"]


@pytest.mark.system
def test_status_without_prior_run_creates_no_output_directory(first_status):
    assert not first_status.plant.out.exists()


@pytest.mark.system
def test_status_as_of_earlier_day_excludes_later_rows_and_writes_nothing(tmp_path, capsys):
    plant = create_unfinished_plant(tmp_path, period_ends=[dt.date(2021, 3, 1)]).log("03-03 06:00", "03-03 18:00", None)
    plant.files["calibrations.csv"] = join_lines(
        "dataset,column,due,done,max_error_pct",
        "raw_material,wet_mass_t,2019-04-01,2019-04-01,1",
        "flare,ch4_pct,2021-03-20,2021-03-19,1",
    )
    plant.run()
    before = read_files(plant.out)
    assert main(["status", str(tmp_path), "--as-of", "2021-03-02", "--workers", "1"]) == 0
    output = capsys.readouterr().out
    for line in (
        "plant: 2021, up to 2021-03-02",
        f"ER so far       {2 * DAY_ER:.1f} tCO2e",
        "0.0 tCO2e lost to flame-outs, and 0.0 to data gaps",
        "to 2021-03-02, 0 days old: raw_material, moisture, charcoal, trucks, electricity, fuel, flare",
        "The flare's methane analyser is due on 2021-03-20",
        "The scale for raw material is due on 2021-04-01",
        "2021-03-01 (98 credits)",
    ):
        assert line in output
    assert read_files(plant.out) == before


@pytest.fixture(scope="module")
def late_log(tmp_path_factory):
    """Run three days of an unfinished year, with a flare log that stops on the second day, 22 days ago."""
    today = dt.date.today()
    days = [today - dt.timedelta(days_ago) for days_ago in (23, 22, 21)]
    plant = Plant(tmp_path_factory.mktemp("late"), days=list(map(str, days)))
    previous_month_day = days[0].replace(day=1) - dt.timedelta(days=3)
    plant.config["years"] = {str(previous_month_day.year): {"baseline_evidence": "Synthetic"}}
    plant.set({"year_starts": f"{previous_month_day:%m}-25", "crediting_end": days[0] + dt.timedelta(99)})
    plant.files["flare.csv"] = join_lines(*plant.files["flare.csv"].splitlines()[: 1 + 2 * 288])
    (year,) = plant.run(reports=True).years
    return SimpleNamespace(plant=plant, year=year, cutoff=days[1])


def test_run_with_late_log_is_provisional_up_to_last_logged_day(late_log):
    assert late_log.year.status == "provisional"
    assert late_log.year.as_of == str(late_log.cutoff)


def test_run_with_late_log_has_no_credits_to_issue(late_log):
    assert late_log.year.credits is None
    assert late_log.plant.query("select count(*) from ready_to_issue") == [(0,)]


def test_outlook_with_late_log_has_no_data_gap(late_log):
    assert late_log.plant.query("select as_of, reduction_tco2e, forecast_tco2e, gaps_30d_tco2e from outlook") == [
        (late_log.cutoff, approx(2 * DAY_ER), approx(100 * DAY_ER), 0)
    ]


def test_staleness_with_late_log_has_its_age(late_log):
    assert late_log.plant.query("select days_old from staleness where dataset = 'flare'") == [(22,)]


def test_dashboard_with_late_log_shows_cutoff(late_log):
    dashboard_html = (late_log.plant.out / "reports/index.html").read_text("utf-8")
    assert f"The flare records stop on {late_log.cutoff}" in dashboard_html
    assert f"198 tCO₂e to {late_log.cutoff}, provisional" in dashboard_html


def test_status_with_late_log_lists_stale_datasets(late_log):
    (row,) = api.status(late_log.plant.portfolio)
    assert {entry["dataset"] for entry in row["datasets"] if entry["stale"]} == {"flare", "raw_material"}


def test_status_of_blocked_year_has_no_forecast(tmp_path):
    create_unfinished_plant(tmp_path, MARCH[:2], feedstock=["pine"]).unlogged().write()
    (row,) = api.status(tmp_path)
    assert row["blocked"] is True
    assert row["forecast_tco2e"] is None
    assert "eucalyptus" in row["reason"]


def test_status_as_of_day_outside_crediting_period_has_no_reduction(tmp_path):
    create_biomass_plant(tmp_path).write()
    (row,) = api.status(tmp_path, as_of=dt.date(2019, 6, 30))
    assert row["reduction_tco2e"] is None
    assert row["blocked"] is False
    assert "outside the crediting" in row["reason"]


def test_status_as_of_future_day_raises_usage_error(tmp_path):
    create_biomass_plant(tmp_path).write()
    with pytest.raises(UsageError, match="has not come yet"):
        api.status(tmp_path, as_of=dt.date.today() + dt.timedelta(2))


def test_ended_year_without_weighings_is_on_dashboard_without_result_row(tmp_path):
    plant = Plant(tmp_path, days=["2020-12-31"]).unlogged().set({"crediting_end": dt.date(2021, 12, 31)})
    plant.files["electricity.csv"] += "2021-06-01,1000\n"
    plant.run()
    texts = [
        alert.text
        for alert in operator_alerts.iter_date_alerts(State.load(ObjectStore(plant.out)), dt.date(2022, 1, 1))
    ]
    assert [text[:63] for text in texts] == ["2021 has ended, and has records (electricity) but no weighings,"]
    earlier = operator_alerts.iter_date_alerts(State.load(ObjectStore(plant.out)), dt.date(2021, 12, 31))
    assert "unweighed" not in {alert.kind for alert in earlier}
    assert plant.query("select year from emission_reductions") == [(2020,)]


@pytest.mark.parametrize("version", ["04", "05"])
def test_status_recent_gap_loss_matches_what_if(plant, version):
    year = plant.set({"version": version}).log("03-01 06:00", "03-01 12:00", None).year()
    (row,) = api.status(plant.portfolio, as_of=dt.date(2021, 3, 2))
    assert row["gaps_30d_tco2e"] == pytest.approx(year.what_if["gaps"])
    assert year.what_if["gaps"] > 1
