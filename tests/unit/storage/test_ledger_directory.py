"""The ledger's file, and the ledgers that earlier releases kept in their state."""

import json
import shutil

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.storage.entry_schema import chain_entry, compute_entry_hash
from kilnledger.pipelines.storage.format_version import FORMAT
from kilnledger.pipelines.storage.ledger_replica import LedgerReplica
from kilnledger.pipelines.storage.object_store import CorruptObjectError, ObjectStore
from kilnledger.pipelines.storage.published_state import State
from support.ledger_operations import apply_issuance, build_project_state, refresh_ledger
from support.processes import ROOT

# What release 0.2.0 printed for each sample.
PRINTED = json.loads((ROOT / "tests/unit/storage/printed_by_0_2_0.json").read_text())


@pytest.fixture
def entries():
    return apply_issuance(
        refresh_ledger(None, build_project_state("são joão", {2019: 10, 2020: 20})), "são joão", 2019, 2020
    )[0].entries


def test_ledger_file_is_append_only_without_duplicate_entries(tmp_path, entries):
    directory = LedgerReplica(tmp_path)
    directory.append_entries(entries[:1])
    first = directory.path.read_text("utf-8")
    directory.append_entries(entries)
    assert directory.path.read_text("utf-8").startswith(first)
    assert "são joão" in first
    assert directory.read_entries().entries == entries
    assert directory.read_entries().corrupt_lines == []


def test_ledger_file_edited_tolerates_only_line_endings(tmp_path, entries):
    directory = LedgerReplica(tmp_path)
    directory.append_entries(entries)
    directory.path.write_bytes(b"\xef\xbb\xbf" + directory.path.read_bytes().replace(b"\n", b"\r\n"))
    assert directory.read_entries().entries == entries
    directory.path.write_bytes(directory.path.read_bytes().replace(b'"quantity": 10', b'"quantity": 11', 1)[:-50])
    assert [(line.line_number, line.recorded_hash) for line in directory.read_entries().corrupt_lines] == [
        (1, entries[0]["hash"]),
        (2, entries[1]["hash"]),
    ]


def reverse_keys(value):
    if isinstance(value, dict):
        return {key: reverse_keys(value[key]) for key in reversed(value)}
    if isinstance(value, list):
        return [reverse_keys(item) for item in value]
    return value


def test_hash_with_reversed_keys_is_unchanged(entries):
    assert compute_entry_hash(reverse_keys(entries[1])) == entries[1]["hash"]


def test_format_1_hash_with_reordered_summary_is_unchanged(tmp_path):
    shutil.unpack_archive(ROOT / "tests/formats/format-1.zip", tmp_path)
    entry = State.load(ObjectStore(tmp_path / "output")).entries[0]
    reordered = entry | {"summary": dict(reversed(entry["summary"].items())), "parts": reverse_keys(entry["parts"])}
    assert chain_entry(reordered, entry["previous"])["hash"] == entry["hash"]


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-32"])
def test_ledger_saved_in_another_unicode_encoding_is_read_and_extended(tmp_path, entries, encoding):
    copy = LedgerReplica(tmp_path)
    copy.append_entries(entries[:1])
    copy.path.write_text(copy.path.read_text("utf-8"), encoding)
    copy.append_entries(entries)
    assert copy.read_entries().entries == entries


def test_entry_of_newer_format_is_refused(tmp_path, entries):
    LedgerReplica(tmp_path).append_entries([chain_entry(entries[0] | {"format": 99}, "")])
    with pytest.raises(KilnledgerError, match="Upgrade kilnledger"):
        LedgerReplica(tmp_path).read_entries()


def test_object_damaged_fails_content_hash(tmp_path):
    store = ObjectStore(tmp_path)
    name = store.put_json("plant", {"credits": 1})
    store.get_object_path("plant", name).write_text('{"credits":2}')
    with pytest.raises(CorruptObjectError):
        store.get_json("plant", name)
    assert store.put_json("plant", {"credits": 1}) == name
    assert store.get_json("plant", name) == {"credits": 1}


@pytest.mark.parametrize("sample", PRINTED)
def test_earlier_ledger_migrated_keeps_hashes_and_csv(tmp_path, sample):
    name, _, within = sample.partition("/")
    shutil.unpack_archive(ROOT / f"tests/formats/{name}.zip", tmp_path)
    portfolio = tmp_path / within
    store = ObjectStore(portfolio / "output")

    def stdout():
        """Return the CSV without the three columns that later releases appended."""
        return [line.rsplit(",", 3)[0] for line in api.ledger(portfolio, all_revisions=True).splitlines()]

    assert stdout() == PRINTED[sample]
    before = State.load(store)
    before.save(store, "test", [])
    saved = json.loads((store.root / "state.json").read_bytes())
    assert saved["format"] == FORMAT
    assert {"issuances", "outlooks"} & saved.keys() == set()
    assert stdout() == PRINTED[sample]
    assert State.load(store).years_so_far == before.years_so_far
    assert bool(before.years_so_far) == (name == "format-2")
