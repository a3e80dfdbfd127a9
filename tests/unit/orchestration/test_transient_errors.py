"""Faults, with real processes. The last good warehouse opens, the cause is named, and the next run is right."""

import json
import resource
import shutil
import subprocess
import sys
import threading
import time

import duckdb
import psutil
import pytest

from kilnledger.pipelines.cli import main
from support.plant import Plant, create_biomass_plant
from support.processes import have_exited, run_cli, start_cli, wait_until

SUMMARY_QUERY = (
    "select (select list(credits order by project_id) from emission_reductions), (select count(*) from flare)"
)
OLD, NEW = [([11_805, 197], 576)], [([23_610, 195], 564)]
CLIENT_SCRIPT = """
import duckdb, sys
db = duckdb.connect(sys.argv[1], read_only=sys.argv[2] == "read")
print("open", flush=True)
for line in sys.stdin:
    print(db.execute(line).fetchall(), flush=True)
"""


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    plant = Plant(tmp_path_factory.mktemp("first"))
    create_biomass_plant(plant.portfolio).write()
    plant.run()
    return plant.out


@pytest.fixture
def command(capsys):
    """Return a function that runs the CLI in this process and returns its exit status and output."""
    return lambda *arguments: (main([*map(str, arguments), "--workers", "1"]), "".join(capsys.readouterr()))


@pytest.fixture
def changed(plant, first_run):
    """Two projects that have been run, and whose exports have both changed since."""
    shutil.copytree(first_run, plant.out)
    other = create_biomass_plant(plant.portfolio)
    other.files["biomass.csv"] = other.files["biomass.csv"].replace("10000", "20000")
    other.write()
    return plant.log("03-01 06:00", "03-01 07:00", None).write()


@pytest.fixture
def connect_client():
    opened = []

    def connect_warehouse(out, mode):
        command = [sys.executable, "-c", CLIENT_SCRIPT, out / "warehouse.duckdb", mode]
        opened.append(process := subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True))
        assert process.stdout.readline() == "open\n"
        return process

    yield connect_warehouse
    for process in opened:
        process.kill()
        process.communicate()


def query_client(process, sql):
    print(sql, file=process.stdin, flush=True)
    return process.stdout.readline().strip()


def assert_next_run_recovers(plant, reports=False):
    assert plant.run(reports=reports).ok
    assert plant.query(SUMMARY_QUERY) == NEW
    assert not reports or json.loads((plant.out / "reports/plant/2021/result.json").read_text())["credits"] == 195


KILL_CONDITIONS = {
    "while storing objects": lambda out, known: set(out.glob("store/projects/*/objects/*")) - known,
    "as the run is logged": lambda out, _: (out / "store/runs/000002.json").exists(),
    "while filling the warehouse": lambda out, _: list(out.glob(".tmp-*")),
    "while rendering": lambda out, _: list(out.glob("reports/*/*/*")),
}


@pytest.mark.system
@pytest.mark.parametrize("moment", KILL_CONDITIONS)
def test_run_after_sigkill_recovers(changed, moment):
    known = set(changed.out.glob("store/projects/*/objects/*"))
    process = start_cli("run", changed.portfolio, "--workers", 2)
    wait_until(lambda: KILL_CONDITIONS[moment](changed.out, known), step=0.001)
    workers = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    process.communicate()
    assert process.returncode == -9
    wait_until(lambda: have_exited(workers))
    assert changed.query(SUMMARY_QUERY) in (OLD, NEW)
    assert_next_run_recovers(changed, reports=True)


@pytest.mark.system
def test_concurrent_runs_expose_only_complete_warehouses(changed):
    runs, snapshots = [start_cli("run", changed.portfolio, "--workers", 1) for _ in range(2)], []
    while any(run.poll() is None for run in runs):
        snapshots.append(changed.query(SUMMARY_QUERY))
        time.sleep(0.05)
    assert [(run.communicate(), run.returncode)[1] for run in runs] == [0, 0]
    assert all(view in (OLD, NEW) for view in snapshots)
    assert changed.query(SUMMARY_QUERY) == NEW
    assert changed.query("select count(*) from runs") == [(2,)]


@pytest.mark.system
@pytest.mark.parametrize("max_file_bytes", [2_000, 300_000], ids=["in the store", "in the warehouse"])
def test_run_with_full_disk_fails_and_keeps_warehouse(changed, max_file_bytes):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (max_file_bytes, max_file_bytes))

    status, output = run_cli("run", changed.portfolio, "--workers", 1, preexec_fn=limit_file_size)
    assert status == 1, output
    assert "The disk is full" in output, output
    assert changed.query(SUMMARY_QUERY) == OLD
    assert_next_run_recovers(changed, reports=True)


def test_run_with_export_modified_during_read_keeps_previous_result(changed, command):
    done = threading.Event()

    def keep_writing():
        with (changed.directory / "exports/flare.csv").open("a", buffering=1) as log:
            while not done.wait(0.01):
                log.write("\n")

    (writer := threading.Thread(target=keep_writing)).start()
    try:
        status, output = command("run", changed.portfolio, "--no-reports")
    finally:
        done.set()
        writer.join()
    assert status == 1
    assert "exports/flare.csv changed while it was being read" in output
    assert changed.query(SUMMARY_QUERY) == [([23_610, 197], 576)]
    assert_next_run_recovers(changed)


def test_run_with_corrupt_parquet_object_rebuilds_it(changed, command):
    changed.run()
    ((name,),) = changed.query("select flare from published_years where flare is not null")
    path = changed.out / "store/projects/plant/objects" / name
    path.write_bytes(path.read_bytes()[:-100])
    assert changed.query("select sum(credits) from emission_reductions") == [(23_805,)]
    status, output = command("run", changed.portfolio, "--no-reports")
    assert status == 0
    assert f"{name} was damaged" in output
    assert changed.query(SUMMARY_QUERY) == NEW


def test_run_with_corrupt_warehouse_fails_until_it_is_removed(changed, command):
    (changed.out / "warehouse.duckdb").write_text("not a database")
    status, output = command("run", changed.portfolio, "--no-reports")
    assert status == 1
    assert "Move it aside" in output
    (changed.out / "warehouse.duckdb").unlink()
    assert_next_run_recovers(changed)


@pytest.mark.parametrize("part", ["store", "warehouse"])
def test_run_with_newer_output_format_fails_without_writing(changed, command, part):
    if part == "store":
        (changed.out / "store/format.json").write_text('{"format": 99}')
    else:
        with duckdb.connect(changed.out / "warehouse.duckdb") as db:
            db.execute("update kilnledger_format set format_version = 99")
    protected_paths = [changed.out / "warehouse.duckdb", changed.out / "store/state.json"]
    before = [path.read_bytes() for path in protected_paths]
    status, output = command("run", changed.portfolio)
    assert status == 1
    assert "format 99" in output
    assert "Upgrade kilnledger" in output
    assert [path.read_bytes() for path in protected_paths] == before


def test_run_with_open_reader_succeeds_and_preserves_its_snapshot(changed, connect_client):
    reader = connect_client(changed.out, "read")
    assert_next_run_recovers(changed)
    assert query_client(reader, SUMMARY_QUERY) == str(OLD)


@pytest.mark.system
def test_run_with_open_writer_reports_pid_and_loses_no_data(changed, connect_client, command, monkeypatch):
    writer = connect_client(changed.out, "write")
    query_client(writer, "create table notes as select 'mine' as note")
    monkeypatch.setenv("KILNLEDGER_WAIT_SECONDS", "0.5")
    status, output = command("run", changed.portfolio)
    assert status == 1
    assert f"PID {writer.pid}" in output
    assert "kilnledger publish" in output
    # Killed, so that its table is only in the write-ahead log.
    writer.kill()
    writer.wait()
    assert main(["publish", str(changed.portfolio)]) == 0
    assert changed.query(SUMMARY_QUERY) == NEW
    assert changed.query("from notes") == [("mine",)]
