"""The manual against the product."""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys

import duckdb
import pytest

from kilnledger.pipelines import api, progress
from kilnledger.pipelines.cli import dictionary, findings_reference
from kilnledger.pipelines.cli.entry import main, root_command
from kilnledger.pipelines.cli.local_airflow import DAG_FILE
from kilnledger.pipelines.config.models.settings_models import SETTINGS_MODELS
from kilnledger.pipelines.config.project_loader import build_project
from kilnledger.pipelines.config.toml_document import TomlDocument
from kilnledger.pipelines.emissions.ams_iii_k.kiln_studies import StudySettings
from support.documentation import PAGES, find_missing_lines, list_code_blocks, list_console_commands, read_documentation
from support.plant import Plant, query_warehouse
from support.processes import BIN, ROOT


def test_generated_pages_match_their_generators():
    assert read_documentation("dictionary") == dictionary.render_dictionary(), "run `make docs`"
    assert read_documentation("findings") == findings_reference.render_findings_reference(), "run `make docs`"


def test_documented_queries_and_programs_run_without_error(tmp_path, monkeypatch, capsys):
    plant = Plant(tmp_path / "demo", "serra-verde", ("2020-03-01", "2020-03-02"))
    plant.log("03-01 06:00", "03-01 07:00", "90,1000,5").set({"declarations": None}).run()
    assert all(query_warehouse(plant.out, sql) for sql in list_code_blocks("warehouse", "sql"))
    monkeypatch.chdir(tmp_path)
    for program in (
        *list_code_blocks("python-api", "python"),
        *list_code_blocks("analyst", "python"),
        *list_code_blocks("warehouse", "python"),
    ):
        exec(program, {})
    assert "serra-verde 2020 review 196" in capsys.readouterr().out


def test_documented_configuration_and_dag_file_are_valid(tmp_path):
    (tmp_path / "project.toml").write_text(list_code_blocks("configuration", "toml")[0])
    project = build_project("example", TomlDocument.from_file(tmp_path / "project.toml", "project.toml"))
    assert [project.get_settings(year).electricity.co2_t_per_mwh.value for year in (2021, 2022)] == [0.38, 0.45]
    assert list_code_blocks("operations", "python") == [DAG_FILE]


def test_public_keys_commands_and_functions_are_all_documented():
    for model in (*SETTINGS_MODELS.values(), StudySettings):
        schema = model.model_json_schema()
        keys = {key for table in (schema, *schema["$defs"].values()) for key in table["properties"]}
        assert keys - set(re.findall(r"\w+", read_documentation("configuration", "inputs"))) == set()
    names = list(root_command.commands)
    assert (len(names) > 10, [name for name in names if f"`{name}" not in read_documentation("operations")]) == (
        True,
        [],
    )
    functions = [name for name in api.__all__ if name.islower()]
    assert [name for name in functions if f"`{name}`" not in read_documentation("python-api")] == []


@pytest.mark.parametrize("page", PAGES)
def test_documentation_links_all_resolve(page):
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\((?!https:)(.+?)\)", read_documentation(page))
    ):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            assert anchor in [
                re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-")
                for h in re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            ]


def test_method_page_references_only_existing_queries():
    named = re.findall(r"`([\w/]+\.sql)`", read_documentation("method"))
    assert (len(named) > 30, [name for name in named if not list(ROOT.glob(f"sql/*/{name}"))]) == (True, [])


def list_unprinted_lines(page, capfd):
    """Runs the page's commands, and gives the lines that the page shows but that were not printed."""
    missing = []
    for command, shown in list_console_commands(page):
        program, *arguments = shlex.split(command)
        if program == "kilnledger" and ">" not in arguments:
            with contextlib.redirect_stderr(sys.stdout):
                main(arguments)
        else:
            subprocess.run(command, shell=True, env=os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}, check=True)
        printed = capfd.readouterr()
        if lines := find_missing_lines(shown, printed.err + printed.out):
            missing.append((command, lines, printed.err + printed.out))
    return missing


@pytest.mark.system
def test_tutorial_commands_print_documented_output(tmp_path, monkeypatch, capfd):
    shutil.copytree(ROOT / "docs/example", tmp_path / "docs/example")
    monkeypatch.chdir(tmp_path)
    assert list_unprinted_lines("tutorial", capfd) == []


@pytest.mark.system
@pytest.mark.parametrize("page", ["operator", "data-engineer", "analyst", "verifier"])
def test_how_to_commands_print_documented_output(demo, tmp_path, monkeypatch, capfd, page):
    shutil.copytree(demo, tmp_path / "demo")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(progress.VERBOSE_ENV_VAR, "")
    monkeypatch.setattr(progress.logger, "handlers", [])
    with duckdb.connect("demo/output/warehouse.duckdb", read_only=True) as db:
        for sql, table in re.findall(r"```sql\n(.*?)```\s+```text\n(.*?)```", read_documentation(page), re.DOTALL):
            assert find_missing_lines(table.splitlines(), str(db.sql(sql))) == [], db.sql(sql)
    assert list_unprinted_lines(page, capfd) == []
