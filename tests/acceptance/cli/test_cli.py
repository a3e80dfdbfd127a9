"""The commands, with their output and exit status."""

import json
import subprocess
import sys

import pytest

from kilnledger.pipelines.cli import main
from support import trials


@pytest.fixture
def cli(capsys):
    def call_cli(*arguments):
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return call_cli


def test_run_with_valid_year_prints_table_and_exits_0(plant, cli):
    status, output = cli("run", plant.write().portfolio, "--no-reports")
    assert status == 0
    assert "plant 2021 197.7 197 0 ok ready to issue" in " ".join(output.split())


def test_run_with_blocked_year_prints_finding_and_exits_1(plant, cli):
    plant.files["fuel.csv"] += "2021-03-02,F3,diesel,#VALUE!,t\n"
    status, output = cli("run", plant.write().portfolio, "--no-reports")
    assert status == 1
    assert (
        'exports/fuel.csv line 4: quantity is "#VALUE!", a spreadsheet\'s error. Export it again, or add a correction.'
        in output
    )


def test_run_with_json_prints_only_json(plant, capsys):
    main(["run", str(plant.write().portfolio), "--json", "--no-reports", "--year", "2020-2022"])
    assert [(year["year"], year["credits"]) for year in json.loads(capsys.readouterr().out)["years"]] == [(2021, 197)]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("run {}/projects", "not a portfolio"),
        ("run {} --project plnat", "Did you mean plant?"),
        ("run {} --year 1999", "crediting period"),
        ("run {} --out {}/projects/out", "outside"),
        ("explain {} plant 2020", "has not been run"),
        ("diff {} plant 2021", "has not been run"),
        ("study {} plant none", "has no study"),
        ("verify {}/none.zip", "no file"),
        ("init {}/projects/plant", "already holds"),
        ("demo {}", "not empty"),
    ],
)
def test_command_with_usage_error_exits_2(plant, cli, arguments, expected):
    plant.write()
    status, output = cli(*(word.format(plant.portfolio) for word in arguments.split()))
    assert status == 2, output
    assert expected in output, output


def test_check_prints_detected_format_and_writes_nothing(plant, cli):
    plant.files["electricity.csv"] = "Data;Consumo (MWh)\n01/03/2021;1,0\n02/03/2021;1,0\n".encode("utf-16")
    plant.files["extra.csv"] = "Data;Peso líquido (kg);Lote\n01/03/2021;1;A\n"
    before = set(plant.write().portfolio.rglob("*"))
    status, output = cli("check", plant.portfolio)
    assert status == 0
    assert set(plant.portfolio.rglob("*")) == before
    assert "encoding utf-16, separator semicolon, decimal comma, date order DMY" in output
    assert 'consumed_kwh from "Consumo (MWh)" [MWh]\n    2 rows = 2 accepted + 0 duplicate + 0 rejected' in output
    assert '[[exports]]\nfiles = "extra.csv"' in output


@pytest.mark.parametrize(("methodology", "key"), [("AMS-III.K", "gas.use"), ("AMS-III.E", "energy_tj_per_t")])
def test_check_after_init_lists_missing_keys(tmp_path, cli, methodology, key):
    assert cli("init", tmp_path / "projects/new", "--methodology", methodology)[0] == 0
    status, output = cli("check", tmp_path)
    assert status == 1
    assert key in output
    assert "config_invalid" not in output
    assert "columns_missing" not in output


def test_explain_baseline_prints_sources_and_lines(plant, cli):
    plant.set({"baseline.methane_t_per_t": {"value": 0.025, "source": "PDD B.6.2"}}).run()
    status, output = cli("explain", plant.portfolio, "plant", 2021, "BE")
    assert status == 0
    assert output.startswith("baseline_tco2e = 210 tCO2e")
    for expected in ("= 400 × (0.025 − 0) × 21", "equation 1", "PDD B.6.2", "exports/raw_material.csv lines 2–3"):
        assert expected in output
    assert cli("explain", plant.portfolio, "plant", 2021, "basline_tco2e")[0] == 2


def test_study_writes_report_and_warehouse_rows(plant, cli):
    trials.add_helium_study(plant, {"brick": range(16, 25)}).run(reports=True)
    status, output = cli("study", plant.portfolio, "plant", "trial")
    assert status == 0
    assert "20.9000 kg/t" in output
    assert "brick: case 2" in (plant.out / "reports/plant/studies/trial/report.html").read_text("utf-8")
    assert 'href="study-1-trial.html"' in (plant.out / "reports/plant/2021/report.html").read_text("utf-8")
    assert plant.query("select count(*), count(*) filter (counted) from study_runs") == [(9, 7)]


def test_check_with_escape_sequence_in_file_strips_it(plant, cli):
    plant.files["fuel\x1b[2J.csv"] = "date,fuel,quantity,unit\n2021-03-01,diesel,\x1b[31m,t\n"
    status, output = cli("check", plant.write().portfolio)
    assert status == 1
    assert "\x1b" not in output


@pytest.mark.system
def test_help_and_unchanged_rerun_load_no_heavy_library(plant):
    plant.run(reports=True)
    code = "import sys; from kilnledger.pipelines.cli import main; main(sys.argv[1:]); print(*sys.modules)"
    for arguments in ([], ["run", plant.portfolio]):
        loaded = subprocess.check_output([sys.executable, "-c", code, *arguments], text=True).split()
        assert "kilnledger.pipelines.cli" in loaded
        assert not {"polars", "pandera", "great_expectations", "jinja2"} & set(loaded)
