"""The export of the warehouse's result tables."""

import csv
import shutil
import subprocess
import sys

import duckdb
import openpyxl
import polars as pl
import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.cli import main
from kilnledger.pipelines.errors import KilnledgerError, UsageError
from kilnledger.pipelines.warehouse import table_export
from support.plant import create_biomass_plant
from support.processes import ROOT

FORMULA_NAME = "=SUM(1,2) Usina São João"
READER_SCRIPT = "import duckdb, sys; db = duckdb.connect(sys.argv[1], read_only=True); print(flush=True); input()"


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    project = create_biomass_plant(tmp_path_factory.mktemp("export")).set({"name": FORMULA_NAME})
    project.run()
    return project


def test_export_by_default_writes_typed_parquet(project, tmp_path):
    main(["export", str(project.portfolio), str(tmp_path / "new")])
    assert pl.read_parquet(tmp_path / "new/emission_reductions.parquet")["credits"].to_list() == [11_805]


def test_export_as_csv_escapes_formula(project, tmp_path):
    api.export(project.portfolio, tmp_path, format="csv")
    (row,) = csv.DictReader((tmp_path / "projects.csv").read_text("utf-8").splitlines())
    assert row["name"] == f"'{FORMULA_NAME}"


def test_export_as_xlsx_writes_formula_as_string_cell(project, tmp_path):
    (path,) = api.export(project.portfolio, tmp_path, format="xlsx")
    cell = openpyxl.load_workbook(path)["projects"]["B2"]
    assert (cell.data_type, cell.value) == ("s", FORMULA_NAME)


def test_export_with_reader_in_other_process_succeeds(project, tmp_path):
    command = [sys.executable, "-c", READER_SCRIPT, project.out / "warehouse.duckdb"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as reader:
        reader.stdout.readline()
        paths = api.export(project.portfolio, tmp_path)
        reader.communicate(b"\n")
    assert tmp_path / "vintages.parquet" in paths


def test_export_with_reader_in_same_process_succeeds(project, tmp_path):
    with duckdb.connect(project.out / "warehouse.duckdb", read_only=True):
        assert tmp_path / "vintages.parquet" in api.export(project.portfolio, tmp_path)


@pytest.mark.parametrize("directory", ["projects/boiler/exports/new", "projects/new", "output/store", "ledger"])
def test_export_into_managed_directory_is_refused(project, directory):
    with pytest.raises(UsageError):
        api.export(project.portfolio, project.portfolio / directory)


def test_export_through_symlink_into_inputs_is_refused(project, tmp_path):
    (tmp_path / "link").symlink_to(project.directory / "exports")
    with pytest.raises(UsageError):
        api.export(project.portfolio, tmp_path / "link")


def test_export_after_failure_leaves_directory_unchanged(project, tmp_path):
    (tmp_path / "projects.csv").write_text("earlier")
    (tmp_path / "outages.csv").mkdir()
    with pytest.raises(UsageError):
        api.export(project.portfolio, tmp_path, format="csv")
    assert {path.name: path.read_text() for path in tmp_path.iterdir() if path.is_file()} == {"projects.csv": "earlier"}


def test_workbook_with_oversized_text_is_refused(tmp_path):
    with pytest.raises(KilnledgerError, match="does not fit"):
        table_export._write_workbook({"findings": pl.DataFrame({"message": ["x" * 32_768]})}, tmp_path / "a.xlsx")


def test_export_of_released_output_asks_for_publish(tmp_path):
    shutil.unpack_archive(ROOT / "tests/formats/format-1.zip", tmp_path)
    with pytest.raises(KilnledgerError, match="kilnledger publish"):
        api.export(tmp_path, tmp_path / "tables")
