"""A run recomputes only what a change affects."""

import shutil
import subprocess
import sys

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.ingest.table_reader import TableReader
from kilnledger.pipelines.workers import WorkerPool
from support.plant import Plant, dump_warehouse

RERUN = """
import sys
from kilnledger.pipelines.cli import main
assert main(["run", sys.argv[1]]) == main(["status", sys.argv[1]]) == 0
print(*sys.modules)
"""


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    plant = Plant(tmp_path_factory.mktemp("published"), days=("2020-12-31", "2021-01-01"))
    plant.run(reports=True)
    return plant


@pytest.fixture
def plant(published, tmp_path):
    return Plant(shutil.copytree(published.portfolio, tmp_path / "portfolio"), days=("2020-12-31", "2021-01-01"))


@pytest.fixture
def parsed_names(monkeypatch):
    """The files that are parsed."""
    names, original_read = [], TableReader.read_rows
    monkeypatch.setattr(
        TableReader, "read_rows", lambda reader: names.append(reader.table.name) or original_read(reader)
    )
    return names


def test_rerun_with_outdated_index_imports_no_heavy_library(published):
    (published.out / "reports/index.html").unlink()
    loaded = subprocess.check_output([sys.executable, "-c", RERUN, published.portfolio], text=True).split()
    assert "jinja2" in loaded
    assert {"polars", "pandera", "great_expectations", "apprise"} & set(loaded) == set()


@pytest.mark.system
def test_run_after_prune_and_new_row_parses_one_file_and_renders_one_year(plant, parsed_names):
    plant.files["fuel_late.csv"] = "date,fuel,quantity,unit\n2021-01-01,diesel,0.1,t\n"
    plant.run()
    plant.files["fuel_late.csv"] += "2021-01-01,diesel,0.2,t\n"
    entries = set(plant.out.glob("store/projects/plant/cache/*"))
    plant.run()
    api.prune(plant.portfolio)
    assert entries - set(plant.out.glob("store/projects/plant/cache/*"))
    parsed_names.clear()
    plant.files["fuel_late.csv"] += "2021-01-01,diesel,0.3,t\n"
    plant.run(reports=True, progress=(messages := []).append)
    assert parsed_names == ["exports/fuel_late.csv"]
    assert [line for line in messages if "report" in line] == ["[1/1] report for plant 2021"]


def test_run_with_corrupt_cache_rebuilds_it(plant, parsed_names):
    before = dump_warehouse(plant.out)
    for number, entry in enumerate(sorted(plant.out.glob("store/projects/plant/cache/*"))):
        entry.write_bytes(entry.read_bytes()[:-9] if number % 2 else entry.read_bytes().replace(b'"value"', b'"v"'))
    shutil.rmtree(plant.out / "store/projects/plant/computed")
    plant.run()
    assert len(parsed_names) == len(plant.files)
    assert dump_warehouse(plant.out) == before


def test_workers_share_with_few_calls_starts_no_process():
    calls = [(n, 2) for n in range(7)]
    with WorkerPool(2) as pool:
        assert sorted(pool.map_with_parent(pow, calls, 8)) == [0, 1, 4, 9, 16, 25, 36]
        assert pool._pool_size == 0
        assert list(pool.map_unordered(pow, [(2, 3)], offload_single_call=True)) == [8]
        assert sorted(pool.map_with_parent(pow, calls, 8)) == [0, 1, 4, 9, 16, 25, 36]
        assert pool._pool_size == 1
