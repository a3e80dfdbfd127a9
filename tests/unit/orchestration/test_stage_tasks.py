"""The stages of one project as separate steps, as the DAGs call them."""

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.ingest import table_reader
from support.plant import create_biomass_plant
from support.webhook_server import serve_webhook


def run_compute_stage(plant):
    return api.compute_project(plant.portfolio, "plant", years=[2021])


def test_compute_after_ingest_parses_no_file(plant, monkeypatch):
    assert api.ingest_project(plant.write().portfolio, "plant").errors == []
    monkeypatch.delattr(table_reader.TableReader, "__init__")
    assert api.describe_outcome(plant.portfolio, run_compute_stage(plant)).errors == []


def test_ingest_with_bad_cell_reports_only_for_its_year(tmp_path):
    project = create_biomass_plant(tmp_path, years=(2020, 2021))
    project.files["biomass.csv"] += "2020-07-01,X,lost\n"
    project.write()
    assert api.ingest_project(tmp_path, "boiler", years=[2021]).errors == []
    (error,) = api.ingest_project(tmp_path, "boiler", years=[2020]).errors
    assert "exports/biomass.csv line 4" in error


def test_compute_with_missing_dataset_reports_it_and_ingest_does_not(plant):
    del plant.files["fuel.csv"]
    assert api.ingest_project(plant.write().portfolio, "plant").errors == []
    (error,) = api.describe_outcome(plant.portfolio, run_compute_stage(plant)).errors
    assert "dataset_missing" in error


def test_validate_with_implausible_parameter_reports_review_and_withheld_credits(plant):
    plant.set({"baseline.methane_t_per_t": 0.04}).write()
    report = api.validate_outcome(plant.portfolio, run_compute_stage(plant))
    assert any("baseline_factor_implausible" in warning for warning in report.warnings)
    assert report.summary[0].startswith("2021: review, 0 credits, ")


def test_run_without_projects_notifies_recipients(tmp_path, monkeypatch):
    (tmp_path / "projects").mkdir()
    with serve_webhook() as webhook, pytest.raises(KilnledgerError):
        monkeypatch.setenv("KILNLEDGER_NOTIFY", webhook.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        api.run(tmp_path)
    assert len(webhook.messages) == 1
