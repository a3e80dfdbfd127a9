"""The fingerprint of the installed source."""

import pytest

from kilnledger.pipelines.storage.code_fingerprints import hash_packages


@pytest.fixture
def package(tmp_path, monkeypatch):
    (tmp_path / "sample_package/stage/__pycache__").mkdir(parents=True)
    (tmp_path / "sample_package/__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path / "sample_package"


@pytest.mark.parametrize("name", ["stage/rule.py", "stage/table.csv"])
def test_hash_packages_with_edited_file_changes(package, name):
    (package / name).write_text("1")
    before = hash_packages(["sample_package"])
    (package / name).write_text("2")
    assert hash_packages(["sample_package"]) != before


def test_hash_packages_with_new_bytecode_is_unchanged(package):
    before = hash_packages(["sample_package"])
    (package / "stage/__pycache__/rule.pyc").write_text("1")
    assert hash_packages(["sample_package"]) == before


def test_hash_packages_with_missing_package_raises():
    with pytest.raises(ModuleNotFoundError):
        hash_packages(["kilnledger.moved_away"])
