"""`map` for several files, and for the files of later years."""

import tomllib

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.cli import main
from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.errors import UsageError
from support.plant import join_lines
from support.reading import build_xlsx

BILLS = join_lines("Date,Import (kWh)", "2021-03-01,1000", "2021-03-02,900")
MONTHLY_BILLS = {
    "luz_2021-03.csv": join_lines("Data;kWh", "01/03/2021;5"),
    "luz_2021-04.csv": join_lines("Data;kWh", "13/04/2021;5"),
}
UNMAPPED_FILES = {
    "luz.csv": BILLS,
    "lab.csv": join_lines("Date,Batch,Moisture (%)", "2021-03-01,B1,30"),
    "tank.csv": join_lines("Date,Diesel (gal)", "2021-03-01,40"),
}


def draft_tables(plant, files, *names):
    plant.files = files
    return tomllib.loads(api.draft_mapping(plant.write().portfolio, "plant", names).text)["exports"]


def matches(table, name):
    return ExportMapping(files=table["files"]).matches_path(name)


@pytest.mark.parametrize(
    ("name", "later_name"),
    [
        ("2021/Faturas 2021.csv", "2022/Faturas 2022.csv"),
        ("Faturas Março 2021.csv", "Faturas Abril 2022.csv"),
        ("luz_mar21.csv", "luz_jan22.csv"),
        ("luz FY2021-22.csv", "luz FY2022-23.csv"),
        ("luz_20210302_1530.csv", "luz_20220115_0900.csv"),
        ("luz Q1 2021.csv", "luz Q3 2022.csv"),
        ("2021.csv", "2022.csv"),
    ],
)
def test_draft_for_dated_file_name_matches_later_file(plant, name, later_name):
    (table,) = draft_tables(plant, {name: BILLS}, name)
    assert matches(table, name)
    assert matches(table, later_name)
    assert not matches(table, "balanca 2022.csv")


def test_draft_for_numbered_meter_keeps_the_number(plant):
    (table,) = draft_tables(plant, {"meter 2 2021.csv": BILLS}, "meter 2 2021.csv")
    assert table["files"] == "meter 2 *.csv"


def test_draft_for_dated_sheet_names_no_sheet(plant):
    workbook = build_xlsx({"Luz 2021": [["Date", "Import (kWh)"], ["2021-03-01", 10]]})
    (table,) = draft_tables(plant, {"luz.xlsx": workbook}, "luz.xlsx")
    assert "sheet" not in table


def test_draft_for_file_series_shares_the_proven_date_order(plant):
    (table,) = draft_tables(plant, dict(MONTHLY_BILLS), "luz_2021-03.csv")
    assert table["files"] == "luz_*.csv"
    assert table["date_order"] == "DMY"


def test_draft_beside_other_file_with_same_prefix_matches_only_dates(plant):
    (table,) = draft_tables(plant, MONTHLY_BILLS | {"luz_notes.csv": "a,b\n"}, "luz_2021-03.csv")
    assert matches(table, "luz_2022-01.csv")
    assert not matches(table, "luz_notes.csv")


def test_map_without_file_drafts_only_unreadable_files(plant):
    tables = draft_tables(plant, plant.files | UNMAPPED_FILES)
    assert [table["files"] for table in tables] == ["lab.csv", "luz.csv", "tank.csv"]


def test_map_with_write_asks_every_file_and_stores_the_answers(plant):
    plant.files = dict(UNMAPPED_FILES)
    prompts = []
    result = api.draft_mapping(plant.write().portfolio, "plant", write=True, choose=lambda p: prompts.append(p) or 0)
    assert [prompt.file for prompt in prompts] == ["exports/lab.csv", "exports/tank.csv"]
    assert result.questions == []
    tables = tomllib.loads((plant.directory / "project.toml").read_text("utf-8"))["exports"]
    assert [table["dataset"] for table in tables] == ["moisture", "electricity", "fuel"]


def test_map_with_every_file_readable_prints_no_table(plant, capsys):
    assert main(["map", str(plant.write().portfolio), "plant"]) == 0
    assert capsys.readouterr().out == ""


def test_map_with_dataset_and_no_file_raises_usage_error(plant):
    with pytest.raises(UsageError):
        api.draft_mapping(plant.write().portfolio, "plant", dataset="fuel")


def test_check_with_distances_in_weighbridge_file_does_not_suggest_not_used(plant):
    del plant.files["trucks.csv"]
    header, *rows = plant.files["raw_material.csv"].splitlines()
    plant.files["raw_material.csv"] = join_lines(f"{header},Distance (km)", *(f"{row},62" for row in rows))
    (diagnostics,) = api.checklist(plant.write().portfolio, for_page=False)
    (task,) = [task for task in diagnostics.tasks if task.code == "dataset_missing"]
    assert "--dataset trucks" in task.text
    assert "not_used" not in task.text
