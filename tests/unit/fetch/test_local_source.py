"""The rules of `fetch`, on a file:// source."""

import os
import subprocess
import sys

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.cli import main
from kilnledger.pipelines.fetch.remote_directory import RemoteDirectory, RemoteFile

SECRET = "synthetic-password"


@pytest.fixture
def share(tmp_path, plant):
    directory = tmp_path / "share"
    write_remote(directory / "2021/a.csv", "first")
    plant.set({"sources": [{"url": directory.as_uri(), "directory": "logger"}]}).write()
    return directory


def write_remote(path, text, modified=1_600_000_000):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    os.utime(path, (modified, modified))


def fetch_sources(plant, **options):
    (result,) = api.fetch(plant.portfolio, **options)
    return result


def test_fetch_new_file_is_copied_into_source_directory(plant, share):
    assert fetch_sources(plant).new_files == ("logger/2021/a.csv",)
    assert (plant.directory / "exports/logger/2021/a.csv").read_text() == "first"


def test_fetch_unchanged_file_is_not_downloaded(plant, share, monkeypatch):
    fetch_sources(plant)
    monkeypatch.delattr(RemoteDirectory, "download_file")
    assert fetch_sources(plant).unchanged_count == 1


def test_fetch_changed_file_keeps_earlier_copy_outside_exports(plant, share):
    fetch_sources(plant)
    write_remote(share / "2021/a.csv", "other", 1_600_000_001)
    result = fetch_sources(plant)
    assert (plant.directory / "exports/logger/2021/a.csv").read_text() == "other"
    assert (result.backup_directory / "logger/2021/a.csv").read_text() == "first"
    assert not result.backup_directory.is_relative_to(plant.directory / "exports")


def test_fetch_file_removed_from_source_stays_in_exports(plant, share):
    fetch_sources(plant)
    (share / "2021/a.csv").unlink()
    assert fetch_sources(plant).ok
    assert (plant.directory / "exports/logger/2021/a.csv").exists()


def test_fetch_with_damaged_manifest_replaces_nothing(plant, share):
    fetch_sources(plant)
    (plant.directory / "fetched/manifest.json").write_bytes(b"\0\0")
    result = fetch_sources(plant)
    assert result.changed_files == ()
    assert result.unchanged_count == 1


def test_fetch_with_glob_skips_other_files_and_unfinished_uploads(plant, share):
    for name in ("b.CSV", "c.csv.part", "d.txt"):
        write_remote(share / name, "text")
    plant.set({"sources": [{"url": share.as_uri(), "files": "*.csv*"}]}).write()
    assert fetch_sources(plant).new_files == ("2021/a.csv", "b.CSV")


def test_fetch_missing_source_directory_fails(plant, share):
    share.rename(share.with_name("unmounted"))
    assert main(["fetch", str(plant.portfolio)]) == 1


@pytest.mark.parametrize("name", ["../x.csv", "a/../../x.csv", "/x.csv", "..\\x.csv"])
def test_fetch_remote_name_outside_its_directory_is_refused(plant, share, monkeypatch, name):
    listing = [RemoteFile(name, str(share / "2021/a.csv"), 5, "signature", is_regular=True)]
    monkeypatch.setattr(RemoteDirectory, "list_files", lambda _: listing)
    assert len(fetch_sources(plant).errors) == 1
    assert list(plant.portfolio.parent.rglob("*x.csv")) == []


def test_fetch_remote_link_is_refused_and_other_files_are_copied(plant, share, tmp_path):
    write_remote(tmp_path / "private.csv", "private")
    (share / "link.csv").symlink_to(tmp_path / "private.csv")
    result = fetch_sources(plant)
    assert len(result.errors) == 1
    assert result.new_files == ("logger/2021/a.csv",)


def test_fetch_two_sources_with_one_file_name_keeps_the_first(plant, share, tmp_path):
    write_remote(tmp_path / "second/2021/a.csv", "second")
    plant.set({"sources": [{"url": share.as_uri()}, {"url": (tmp_path / "second").as_uri()}]}).write()
    assert len(fetch_sources(plant).errors) == 1
    assert (plant.directory / "exports/2021/a.csv").read_text() == "first"


def test_fetch_connection_for_another_host_sends_no_credentials(plant):
    plant.set({"sources": [{"url": "sftp://127.0.0.1:1/exports", "connection": "plant"}]}).write()
    result = fetch_sources(plant, credentials=lambda _: api.Credentials("localhost", None, "user", SECRET))
    assert "were not sent" in result.errors[0]


@pytest.mark.parametrize(
    "source",
    [
        {"url": f"sftp://user:{SECRET}@127.0.0.1/exports"},
        {"url": f"sftp://user:/{SECRET}@127.0.0.1/exports"},
        {"url": f"https://127.0.0.1/exports?token={SECRET}"},
        {"url": "sftp://127.0.0.1/exports", "password": SECRET},
        {"url": "file:///exports", "directory": "../evidence"},
    ],
)
def test_run_with_unsafe_source_blocks_and_prints_no_secret(plant, source, capsys):
    plant.set({"sources": [source]}).write()
    assert main(["run", str(plant.portfolio), "--workers", "1"]) == 1
    assert SECRET not in "".join(capsys.readouterr())
    assert [path for path in plant.out.rglob("*") if path.is_file() and SECRET.encode() in path.read_bytes()] == []


@pytest.mark.system
def test_run_and_check_with_sources_open_no_connection(plant):
    plant.set({"sources": [{"url": "sftp://127.0.0.1:1/exports"}]}).write()
    script = """
import os, sys
sys.addaudithook(lambda event, _: event in ("socket.connect", "socket.getaddrinfo") and os._exit(9))
from kilnledger.pipelines.cli import main
sys.exit(main(["run", sys.argv[1], "--workers", "1"]) or main(["check", sys.argv[1]]))
"""
    assert subprocess.run([sys.executable, "-c", script, plant.portfolio]).returncode == 0
