"""Fingerprints of the source code and library versions that each stage's output depends on."""

import hashlib
from collections.abc import Iterable
from functools import cache
from importlib import metadata, util
from pathlib import Path

_PACKAGES = ("kilnledger.pipelines", "kilnledger.reports", "kilnledger.sql", "kilnledger.validation")
_INGEST_LIBRARIES = ("polars", "pandera", "python-calamine", "tzdata", "xlrd")
_CALCULATION_LIBRARIES = ("duckdb", "great-expectations", "numpy", "scipy")
_RENDERING_LIBRARIES = ("jinja2", "typst", "xlsxwriter")


@cache
def get_library_versions() -> dict[str, str]:
    """Return the installed version of kilnledger and of each library that affects its output."""
    return {
        name: metadata.version(name)
        for name in ("kilnledger", *_INGEST_LIBRARIES, *_CALCULATION_LIBRARIES, *_RENDERING_LIBRARIES)
    }


@cache
def get_ingest_fingerprint() -> str:
    """Return the fingerprint of all installed source, and of the libraries that parse files."""
    return _extend_fingerprint(hash_packages(_PACKAGES), _INGEST_LIBRARIES)


@cache
def get_calculation_fingerprint() -> str:
    """Return the ingest fingerprint, extended with the libraries that calculate and validate."""
    return _extend_fingerprint(get_ingest_fingerprint(), _CALCULATION_LIBRARIES)


def get_publish_fingerprint() -> str:
    """Return the fingerprint of the publish stage, which uses no further library."""
    return get_calculation_fingerprint()


@cache
def get_rendering_fingerprint() -> str:
    """Return the publish fingerprint, extended with the libraries that render reports."""
    return _extend_fingerprint(get_publish_fingerprint(), _RENDERING_LIBRARIES)


def hash_packages(names: Iterable[str]) -> str:
    """Return the SHA-256 of every source file's path and content in the packages. Raise if one is not installed."""
    hasher = hashlib.sha256()
    for name in names:
        spec = util.find_spec(name)
        if spec is None or spec.origin is None:
            raise ModuleNotFoundError(f"The source of {name} cannot be found, so it cannot be fingerprinted.")
        root = Path(spec.origin).parent
        for relative_path in _list_source_files(root):
            content = (root / relative_path).read_bytes().replace(b"\r\n", b"\n")
            hasher.update(f"{name}/{relative_path}:{len(content)}:".encode() + content)
    return hasher.hexdigest()


def _list_source_files(root: Path) -> list[str]:
    """List the files under `root` in a platform-independent order, without bytecode and hidden files."""
    relative_paths = []
    for directory, subdirectories, file_names in root.walk():
        subdirectories[:] = [name for name in subdirectories if name != "__pycache__" and not name.startswith(".")]
        relative_directory = directory.relative_to(root).as_posix()
        relative_paths += [f"{relative_directory}/{name}" for name in file_names if not name.startswith(".")]
    return sorted(relative_paths)


def _extend_fingerprint(upstream: str, libraries: tuple[str, ...]) -> str:
    return hashlib.sha256(
        " ".join([upstream, *(get_library_versions()[name] for name in libraries)]).encode()
    ).hexdigest()[:16]
