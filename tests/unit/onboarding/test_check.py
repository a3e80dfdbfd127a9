"""From `init` to a clean year: `map`, and `check`'s list."""

import contextlib
import datetime as dt
import io
import re
import shutil
import sys
import tomllib
from types import SimpleNamespace

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.api.project_setup import checklist
from kilnledger.pipelines.cli import main
from kilnledger.pipelines.ingest.table_reader import TableReader
from kilnledger.pipelines.orchestration import project_calculation
from support.plant import Plant, join_lines

BILLS = join_lines("Дата,Consumo (kWh)", "2021-03-01,1000", "2021-03-02,1000")
NONSTANDARD_FILES = {
    "scale.csv": join_lines("Data;Ticket;Produto;Peso líquido (kg)", "2021-03-01;1;Eucalipto;260000")
    + join_lines("2021-03-02;2;Eucalipto;260000"),
    "luz.csv": BILLS,
    "tank.csv": join_lines("Date,Product,Litres", "2021-03-01,Diesel S10,500", "2021-03-02,Diesel S10,500"),
}
ANSWERS = {
    "feedstock": '["eucalyptus"]',
    "regulation": '"none"',
    "use": '"flare"',
    "flare": '"enclosed"',
    "method": '"flow"',
    "max_methane_kg_h": 100,
    "methane_t_per_t": 0.008,
    "co2_t_per_km": 0.001,
    "baseline_raw_material_km": 12,
    "baseline_charcoal_km": 100,
    "co2_t_per_mwh": 0.5,
    "density_kg_per_l": 0.84,
}


def apply_suggestions(text, paste):
    """Return `text` with each line of `paste` inserted under its heading and filled from ANSWERS."""
    for heading, block in re.findall(r"(?m)^(# .*:|\A)\n?((?:(?!# (?:At|Under)).*\n?)+)", paste):
        block = re.sub(r"(?m)^(\w+) = \?", lambda key: f"{key[1]} = {ANSWERS[key[1]]}", block.strip()) + "\n"
        if table := re.search(r"\[.+\]", heading) if "Under" in heading else None:
            text = text.replace(f"\n{table[0]}\n", f"\n{table[0]}\n{block}")
        else:
            text = block + text if "top" in heading else text + block
    return text


@pytest.fixture(scope="module")
def starter(tmp_path_factory):
    """Create a project with `init`, add its exports, and build its first checklist."""
    portfolio = tmp_path_factory.mktemp("starter")
    project_directory = portfolio / "projects/new"
    main(["init", str(project_directory)])
    plant_files = Plant(portfolio).files
    standard_names = ("moisture.csv", "charcoal.csv", "trucks.csv", "flare.csv", "calibrations.csv")
    files = {name: plant_files[name] for name in standard_names} | NONSTANDARD_FILES
    for name, content in files.items():
        (project_directory / "exports" / name).write_text(content, "utf-8")
    (diagnostics,) = checklist(portfolio)
    task_text = " ".join(task.text for task in diagnostics.tasks)
    return SimpleNamespace(portfolio=portfolio, diagnostics=diagnostics, task_text=task_text)


@pytest.mark.parametrize(
    "expected_text", ["records run from 2021-03-01 to 2021-03-02", "timezone", "Remove [years.", "no_other_gases"]
)
def test_checklist_of_starter_project_lists_required_change(starter, expected_text):
    assert expected_text in starter.task_text


def test_checklist_with_unmapped_exports_does_not_suggest_not_used(starter):
    assert "not_used" not in starter.task_text


def test_checklist_coverage_includes_rows_of_drafted_mapping(starter):
    assert starter.diagnostics.grids[0].days["fuel"] == [2]


def test_checklist_applied_to_starter_project_gives_ok_year(starter, tmp_path):
    portfolio = shutil.copytree(starter.portfolio, tmp_path / "portfolio")
    config_path = portfolio / "projects/new/project.toml"
    text = re.sub(r"(?m)^(\[years.*|baseline_evidence.*|crediting_.*)\n", "", config_path.read_text())
    text = "crediting_start = 2021-03-01\ncrediting_end = 2021-03-02\n" + text.replace("# the plant's", "#")
    for task in starter.diagnostics.tasks:
        text = apply_suggestions(text, task.paste)
    config_path.write_text(text.replace('= ""', '= "Synthetic"'), "utf-8")
    (diagnostics,) = checklist(portfolio)
    assert [task for task in diagnostics.tasks if task.severity != "note"] == []
    assert diagnostics.years[2021]["status"] == "ok"


def test_checklist_with_several_config_errors_lists_all(plant):
    plant.files["fuel.csv"] += "2021-03-02,F3,diesel,#VALUE!,t\n"
    path = plant.set({"transport.co2_t_per_km": None}).write().directory / "project.toml"
    text = path.read_text().replace("= 0.025", "= 0,025").replace("co2_t_per_mwh", "co2_t_per_mhw")
    path.write_text(text.replace('"enclosed"', '"closed"').replace('name = "Plant"', 'name = ["Plant') + "[kilns]\n")
    (diagnostics,) = checklist(plant.portfolio)
    task_texts = [task.text for task in diagnostics.tasks if task.severity == "block"]
    expected = ("line 1:", "not valid TOML", "gas.flare", "mean co2_t_per_mwh", "twice", "no transport.co2_t_per_km.")
    assert [expected_text in text for expected_text, text in zip((*expected, "#VALUE!"), task_texts, strict=True)] == [
        True
    ] * 7, task_texts


@pytest.mark.parametrize(
    ("files", "is_advised"),
    [
        ({}, True),
        ({"fuel.csv": "when,what\n2020-01-01,5\n"}, False),
        ({"tank.csv": NONSTANDARD_FILES["tank.csv"]}, False),
        ({"fuel.csv": join_lines("date,fuel,quantity,unit", "2012-03-01,diesel,5,t")}, False),
    ],
)
def test_not_used_advice_with_candidate_file_is_omitted(plant, files, is_advised):
    del plant.files["fuel.csv"]
    plant.files |= files
    year = plant.year()
    assert year.status == "blocked"
    assert ("not_used" in str(year.record["findings"])) == is_advised


def test_init_templates_with_appended_rows_are_read(plant, tmp_path):
    main(["init", str(tmp_path / "new")])
    rows = {
        "fuel.csv": "2021-03-01,diesel,1,t,plant,F1,",
        "raw_material.csv": "2021-03-01,520,eucalyptus,B1,,W1,",
        "downtime.csv": "2021-03-02 06:00,2021-03-02 07:00,repair,",
        "electricity.csv": "2021-03-01,2000,,",
    }
    for path in (tmp_path / "new/exports").iterdir():
        if path.name in rows or path.name not in plant.files:
            plant.files[path.name] = path.read_text() + rows.get(path.name, "") + "\n"
    assert "unit (l / m3 / kg / t)" in plant.files["fuel.csv"]
    year = plant.year()
    assert (year.raw_material_dry_t, year.pe_power_tco2e) == pytest.approx((400, 1 + 43.3 * 74.8 / 1000))


@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r\n")]
)
def test_map_write_run_twice_appends_once_in_original_encoding(plant, capsys, encoding, line_end):
    plant.files = {"luz.csv": BILLS}
    path = plant.write().directory / "project.toml"
    path.write_bytes(before := f'name = "São João"{line_end}version = 5x'.encode(encoding))
    for _ in range(2):
        assert main(["map", str(plant.portfolio), "plant", "luz.csv", "--write"]) == 0
        out, err = capsys.readouterr()
    text = path.read_bytes().decode(encoding)
    assert path.read_bytes().startswith(before) is True
    assert set(re.findall(r"\r?\n", text)) == {line_end}
    assert tomllib.loads(text.replace("5x", "5"))["exports"] == tomllib.loads(out)["exports"]
    for expected_text in ("2 rows, 2021-03-01 to 2021-03-02", "consumed_kwh 2,000 in all", "already has a table"):
        assert expected_text in err


@pytest.mark.parametrize(
    ("arguments", "exit_code", "expected_text"),
    [
        pytest.param(["lux.csv"], 2, "Did you mean luz.csv?", id="misspelt file"),
        pytest.param(["../project.toml"], 2, "There is no file", id="file outside exports"),
        pytest.param(["luz.csv", "--dataset", "power"], 2, "no dataset", id="unknown dataset"),
        pytest.param(["scan.pdf"], 1, "is not a table", id="not a table"),
        pytest.param(["luz.csv", "--write"], 1, "Nothing was written", id="inline exports array"),
    ],
)
def test_map_with_invalid_request_fails_without_writing(plant, capsys, arguments, exit_code, expected_text):
    plant.files = {"luz.csv": BILLS, "scan.pdf": "%PDF-1.7"}
    path = plant.write().directory / "project.toml"
    original_text = 'exports = [{ files = "a" }]\n'
    path.write_text(original_text)
    assert main(["map", str(plant.portfolio), "plant", *arguments]) == exit_code
    stdout, stderr = capsys.readouterr()
    assert stdout == ""
    assert expected_text in stderr
    assert path.read_text() == original_text


@pytest.fixture(scope="module")
def html_check(tmp_path_factory):
    """Run `check --html` on a plant with markup in a file name and in a header."""
    plant = Plant(tmp_path_factory.mktemp("html"))
    plant.files["<b>luz.csv"] = plant.files.pop("electricity.csv").replace("date", "<i>date")
    original_paths = set(plant.write().portfolio.rglob("*"))
    with contextlib.redirect_stdout(io.StringIO()) as stdout:
        main(["check", str(plant.portfolio), "--html"])
    new_paths = set(plant.portfolio.rglob("*")) - original_paths
    return SimpleNamespace(plant=plant, page=plant.out / "check.html", new_paths=new_paths, stdout=stdout.getvalue())


def test_check_html_writes_only_its_page(html_check):
    assert html_check.new_paths == {html_check.plant.out, html_check.page}


def test_check_html_prints_page_path(html_check):
    assert str(html_check.page) in html_check.stdout


def test_check_html_page_has_three_charts(html_check):
    assert html_check.page.read_text("utf-8").count("<svg") == 3


def test_check_html_with_markup_in_user_text_escapes_it(html_check):
    html = html_check.page.read_text("utf-8")
    assert "<b>" not in html
    assert "<i>" not in html
    assert "&lt;b&gt;luz.csv" in html


def test_check_with_unknown_file_suggests_its_dataset(html_check):
    (preview,) = api.check(html_check.plant.portfolio)
    assert 'dataset = "electricity"' in preview.files[0]["suggestion"]


def test_map_in_terminal_prompts_and_writes_answer(plant, capsys, monkeypatch):
    plant.files = {"lab.csv": join_lines("Date,Sample,Moisture (%)", "2020-03-01,S1,23.1", "2020-03-02,S2,24.5")}
    stdin = io.StringIO("7\n2\n")
    stdin.isatty = lambda: True
    monkeypatch.setattr(sys, "stdin", stdin)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True, raising=False)
    assert main(["map", str(plant.write().portfolio), "plant", "lab.csv", "--write"]) == 0
    assert (
        '2. columns.moisture_wet_basis_pct = "Moisture (%)"\n     ("Moisture (%)" has 23.1, 24.5)'
        in capsys.readouterr().err
    )
    text = (plant.directory / "project.toml").read_text()
    assert tomllib.loads(text)["exports"][0]["columns"]["moisture_wet_basis_pct"] == "Moisture (%)"
    assert "CHOOSE" not in text


def test_draft_mapping_with_suspect_data_reports_run_findings(plant):
    del plant.files["raw_material.csv"]
    plant.files["scale.csv"] = join_lines(
        "Date,Species,Net (t)", "2021-03-01,Eucalyptus,2600", "2021-03-02,Eucalyptus,2500"
    )
    mapped = api.draft_mapping(plant.write().portfolio, "plant", "scale.csv")
    assert mapped.questions == []
    assert mapped.lacking == []
    assert {finding["severity"] for finding in mapped.findings} == {"review"}


def test_check_after_run_prints_checklist_from_cache(plant, capsys, monkeypatch):
    del plant.files["electricity.csv"]
    for day in ("2020-06-01", "2021-03-01", "2021-03-02", "2021-03-03"):
        plant.files[f"electricity_{day}.csv"] = join_lines("date,consumed_kwh,Cost", f"{day},1000,9")
    plant.set({"crediting_start": dt.date(2020, 1, 1)}).run()
    before = {path: path.stat().st_mtime_ns for path in plant.portfolio.rglob("*")}
    monkeypatch.setattr(TableReader, "read_rows", None)
    monkeypatch.setattr(project_calculation, "calculate_project", None)
    main(["check", str(plant.portfolio)])
    first, *middle = capsys.readouterr().out.strip().splitlines()
    assert {path: path.stat().st_mtime_ns for path in plant.portfolio.rglob("*")} == before
    text = "\n".join(middle)
    task_numbers = re.findall(r"(?m)^ +(\d+)\. ", text)
    assert first.startswith(f"plant: {task_numbers[-1]} things to do")
    assert text.count("4 files, exports/electricity_2020-06-01.csv to") == 1
    assert text.count('not used: "Cost"') == 1
    assert "2020 has ended, and has records (electricity) but no weighings" in text
