"""A parsed file is cached, and the entry is reused only while all its inputs are unchanged."""

import pytest

from kilnledger.pipelines.ingest import table_reader
from kilnledger.pipelines.ingest.cleaning import log_merge
from support.plant import join_lines
from support.reading import CLEAN, IngestedFiles, build_zip

FUEL = join_lines("date,fuel,quantity,unit", "2021-03-01,diesel,100,l")
LOG = join_lines("timestamp,flare_id,temperature_c", "2021-03-14 00:00,F1,812.5", "2021-03-14 00:05,F1,Bad")
LATER = join_lines("timestamp,flare_id,temperature_c", "2021-03-14 00:05,f-1,813.5", "2021-03-14 00:10,f-1,814.5")
FILES = {"fuel.csv": FUEL, "flare.csv": LOG, "old.zip": build_zip({"raw_material.csv": CLEAN}), "notes.txt": "Hello"}


@pytest.fixture
def parsed_names(monkeypatch):
    """The tables that are parsed, and the logs that are loaded to be merged."""
    names, read, load = [], table_reader.TableReader.read_rows, log_merge.LogMerger._load_window
    monkeypatch.setattr(
        table_reader.TableReader, "read_rows", lambda self: names.append(self.table.name[8:]) or read(self)
    )
    monkeypatch.setattr(
        log_merge.LogMerger, "_load_window", lambda *arguments: names.append("a log") or load(*arguments)
    )
    return names


def snapshot_result(read):
    tables = {name: (frame.schema, frame.rows()) for name, frame in read.ingester.frames.items()}
    return tables, read.ingester.logs, read.findings, read.reports


@pytest.mark.parametrize("more", [{}, {"flare_later.csv": LATER}], ids=["one log", "two that overlap"])
def test_cache_after_new_fuel_row_parses_only_that_file(tmp_path, parsed_names, more):
    store = tmp_path / "store"
    IngestedFiles(tmp_path, FILES | more, store=store)
    changed = FILES | more | {"fuel.csv": f"{FUEL}2021-03-02,diesel,50,l\n"}
    parsed_names.clear()
    warm = IngestedFiles(tmp_path, changed, store=store)
    assert parsed_names == ["fuel.csv"]
    assert snapshot_result(warm) == snapshot_result(IngestedFiles(tmp_path, changed))


def test_log_year_from_one_file_is_stored_once(tmp_path):
    read = IngestedFiles(tmp_path, {"flare.csv": LOG})
    assert [path.name for path in read.cache.store.root.rglob("*.parquet")] == [read.ingester.logs[2021].object_name]


def test_cache_after_setting_change_parses_only_affected_files(tmp_path, parsed_names):
    def read_cached(files, *mappings, **calendar):
        parsed_names.clear()
        read = IngestedFiles(tmp_path, files, *mappings, store=tmp_path / "store", **calendar)
        return read, sorted(parsed_names)

    read_cached(FILES)
    assert read_cached(FILES, {"files": "flare*", "timezone": "+02:00"})[1] == ["flare.csv"]
    assert read_cached(FILES, zone="Asia/Jakarta")[1] == ["flare.csv", "fuel.csv", "old.zip/raw_material.csv"]
    corrected = FILES | {
        "corrections.csv": join_lines(
            "file,line,column,was,becomes,reason,approved_by", "fuel.csv,2,quantity,100,120,Slip,X"
        )
    }
    for expected in (["corrections.csv", "fuel.csv"], []):
        read, names = read_cached(corrected)
        assert names == expected
        assert read.rows("fuel", "quantity") == [(120,)]
        assert read.blocks == {}
        assert read.ingester.get_year_corrections(2021).height == 1


@pytest.mark.parametrize("pattern", ["*.parquet", "*.arrows", "*.json"])
def test_cache_with_corrupt_entry_is_rebuilt(tmp_path, pattern):
    files, store = FILES | {"flare_later.csv": LATER}, tmp_path / "store"
    cold = snapshot_result(IngestedFiles(tmp_path, files, store=store))
    for path in store.rglob(pattern):
        path.write_bytes(path.read_bytes().replace(b"F1", b"F2").replace(b"2021", b"2020") + b" ")
    assert snapshot_result(IngestedFiles(tmp_path, files, store=store)) == cold
