import datetime as dt

import pytest
from pytest import approx

from kilnledger.pipelines import api
from kilnledger.pipelines.api.analysis import compare
from kilnledger.pipelines.cli import main
from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.ingest import table_discovery
from kilnledger.reports import derivation
from support import trials
from support.plant import ER, Plant
from support.two_period_plant import create_two_period_plant


@pytest.fixture(scope="module")
def portfolio(tmp_path_factory):
    directory = tmp_path_factory.mktemp("explained")
    create_two_period_plant(directory).write()
    trials.add_regression_study(Plant(directory, "line")).write()
    trials.add_helium_study(Plant(directory, "traced"), {"brick": [10, 11, 12, 13, 14, 15, 16, 17]}).run()
    return directory


@pytest.fixture
def cli(capsys):
    def call_cli(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, "".join(capsys.readouterr())

    return call_cli


def test_explain_every_symbol_resolves_to_figure(portfolio):
    for record in (api.result(portfolio, "traced", 2021), api.result(portfolio, "cut", dt.date(2021, 1, 1))):
        for name, figure in derivation.collect_figures(record).items():
            assert name in derivation.find_figure_names(record, figure["symbol"])
            assert name in derivation.find_figure_names(record, figure["symbol"].replace("_", ""))
        assert [derivation.find_figure_names(record, one) for one in ("Q", "W", "d", "D", "GWPCH₄")] == [
            ["raw_material_dry_t"],
            ["moisture_mean"],
            ["period_days"],
            ["whole_days"],
            ["gwp_ch4"],
        ]


def test_explain_period_total_expands_to_subperiods(portfolio, cli):
    status, output = cli("explain", portfolio, "cut", "2021-01-01", "ER")
    assert status == 0
    assert output.splitlines()[2] == "│  = 100.6306 + (−49.36942)"
    assert "part 2, 2021-01-01 to 2021-01-01" in output
    assert "exports/raw_material.csv line 3" in output


def test_explain_study_factor_expands_to_runs_and_lines(portfolio, cli):
    output = cli("explain", portfolio, "traced", 2021, "SMG_b")[1]
    for expected_text in (
        "run brick1 = 0.0121 tCH4/t",
        "runs.csv line 3",
        "analyses.csv lines 7–11",
        "0.0187 tCH4/t  (left out)",
    ):
        assert expected_text in output
    output = cli("explain", portfolio, "line", 2021, "SMG_b")[1]
    for expected_text in ("(0.05 × 550 + (−10)) / 1000", "lab.csv line 7", "field.csv lines 2–6"):
        assert expected_text in output


def test_compare_enclosed_flare_returns_gain_without_writing(plant, cli):
    plant.set({"years.2021.gas.flare": "open"}).write()
    before = sorted(plant.portfolio.rglob("*"))
    status, output = cli(
        "compare", plant.portfolio, "plant", 2021, "--set", "gas.flare=enclosed", "--set", "version=05"
    )
    rows = [line.split() for line in output.splitlines()]
    # The flare gets 36.0864 tCO2e, and leaves half of it when open.
    assert status == 0
    assert ["Flaring,", "tCO2e", "18.04", "3.61", "-14.43"] in rows
    assert ["Credits", "183", "197", "+14"] in rows
    assert sorted(plant.portfolio.rglob("*")) == before


def test_compare_accepts_period_end_date(portfolio):
    found = compare(portfolio, "cut", dt.date(2021, 1, 1), {"gwp": "AR5"})
    baseline = next(term for term in found.terms if term.name == "baseline_tco2e")
    assert baseline.before == approx(210)
    assert baseline.after == approx(280)
    assert [(one.name, one.after) for one in found.parameters] == [("gwp_ch4", 28)]


def test_compare_after_run_uses_parse_cache_and_preserves_output(portfolio, monkeypatch):
    def read_contents():
        return {path: path.read_bytes() for path in portfolio.rglob("*") if path.is_file()}

    before = read_contents()
    monkeypatch.setattr(table_discovery.FileScanner, "scan_file", None)
    comparison = compare(portfolio, "cut", dt.date(2021, 1, 1), {"electricity.co2_t_per_mwh": 1})
    assert next(term.change for term in comparison.terms if term.name == "pe_power_tco2e") == approx(1)
    assert read_contents() == before


@pytest.mark.system
def test_compare_in_worker_returns_same_result_and_propagates_errors(portfolio):
    arguments = (portfolio, "traced", 2021, {"gwp": "AR5"})
    assert compare(*arguments, workers=2).terms == compare(*arguments).terms
    with pytest.raises(KilnledgerError, match="Did you mean trucks"):
        compare(portfolio, "traced", 2021, {"exports": [{"files": "a", "dataset": "truck"}]}, workers=2)


@pytest.fixture
def version_04_plant(plant):
    """The plant under version 04, without the settings that only version 05 requires."""
    return plant.set({"version": "04", "kilns": None, "gas.method": None}).write()


def test_compare_with_missing_parameters_names_them_and_exits_1(version_04_plant, cli):
    status, output = cli("compare", version_04_plant.portfolio, "plant", 2021, "--set", "version=05")
    assert status == 1
    assert "kilns.methane_t_per_t" in output
    assert "gas.method" in output


def test_compare_with_other_version_and_its_parameters_returns_its_reduction(version_04_plant):
    settings = {"version": "05", "kilns.methane_t_per_t": 0.005, "gas.method": "flow"}
    comparison = compare(version_04_plant.portfolio, "plant", 2021, settings)
    assert comparison.after["result"]["reduction_tco2e"] == approx(ER)


def test_compare_with_unknown_key_suggests_closest_key_and_exits_2(version_04_plant, cli):
    status, output = cli("compare", version_04_plant.portfolio, "plant", 2021, "--set", "gas.flar=open")
    assert status == 2
    assert "gas.flar is not a known key. Did you mean flare?" in output


def test_compare_with_date_that_ends_no_period_exits_2(version_04_plant, cli):
    status, _ = cli("compare", version_04_plant.portfolio, "plant", "2021-03-01", "--set", "gwp=AR5")
    assert status == 2
