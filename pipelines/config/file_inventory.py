"""A project's input files and their fingerprints. Cheap enough to run when nothing has changed."""

import hashlib
import os
import re
import stat
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from kilnledger.pipelines.config import limits
from kilnledger.pipelines.encoding import decode_text
from kilnledger.pipelines.errors import TransientError

IGNORED_NAME_PATTERN = re.compile(
    r"~\$.*|~.*\.tmp|\.~lock\..*|\._.*|\.ds_store|\.git(keep|ignore|attributes)?|\.keep|\.trash.*|\..*\.sw[op]|\.directory"
    r"|\.spotlight-v100|\.fseventsd|(eh)?thumbs\.db|desktop\.ini|__macosx|\$recycle\.bin|system volume information"
    r"|icon\r|.*:zone\.identifier",
    re.IGNORECASE,
)
RESOLUTIONS_FILE_NAME = "resolutions.toml"
PROJECT_ENTRIES = ("project.toml", RESOLUTIONS_FILE_NAME, "exports", "studies", "evidence", "expectations")
EVIDENCE_PREFIX, SUITES_PREFIX = "evidence/", "expectations/"
PORTFOLIO_SUITES_PREFIX = "portfolio/expectations/"
"""The name prefix under which PORTFOLIO/expectations is listed among each project's files."""
MIN_STABLE_AGE_NS = 3_000_000_000
"""A file modified more recently than this could change again within one tick of a coarse file system clock."""

DigestCache = Mapping[str, list[str]]
"""The stat signature and SHA-256 from an earlier run, by file name."""


@dataclass(frozen=True)
class InputFile:
    """An input file with its fingerprint, or the reason why it is unusable."""

    name: str
    """The path relative to the project directory."""
    path: Path
    sha256: str = ""
    size_bytes: int = 0
    signature: str = ""
    is_stable: bool = False
    """Whether the file is old enough for its stat signature to be trusted by the next run."""
    problem: str | None = None
    """Why the file cannot be used, as the rest of a sentence that starts with its name."""
    problem_code: str = "file_unreadable"
    """The finding code of `problem`."""


@dataclass(frozen=True)
class SymlinkBoundary:
    """The directory that a symbolic link must resolve within."""

    directory: Path
    name: str


def list_input_files(
    directory: Path, digest_cache: DigestCache | None = None, entry_names: Sequence[str] = PROJECT_ENTRIES
) -> list[InputFile]:
    """List and fingerprint the files under `entry_names` in a project's `directory`, sorted by name."""
    in_portfolio = directory.parent.name == "projects"
    portfolio_directory = (directory.parent.parent if in_portfolio else directory).resolve()
    files: list[InputFile] = []
    for entry_name in entry_names:
        # Evidence is copied into reports and packs, so its symbolic links must resolve within evidence/.
        if f"{entry_name}/" == EVIDENCE_PREFIX:
            boundary = SymlinkBoundary(directory.resolve() / entry_name, EVIDENCE_PREFIX)
        else:
            boundary = SymlinkBoundary(portfolio_directory, "the portfolio")
        files += _iter_input_files(directory, entry_name, boundary, digest_cache or {})
    if in_portfolio and SUITES_PREFIX.removesuffix("/") in entry_names:
        files += _iter_input_files(
            portfolio_directory,
            "expectations",
            SymlinkBoundary(portfolio_directory, "the portfolio"),
            digest_cache or {},
            "portfolio/",
        )
    return _flag_name_collisions(sorted(files, key=lambda file: file.name))


def is_custom_suite(name: str) -> bool:
    """Return whether `name` is a user-supplied Great Expectations suite."""
    return name.startswith((SUITES_PREFIX, PORTFOLIO_SUITES_PREFIX))


def is_calculation_input(name: str) -> bool:
    """Return whether `name` can affect a figure: any input file except evidence and custom suites."""
    return not name.startswith(EVIDENCE_PREFIX) and not is_custom_suite(name)


def build_digest_cache(files: list[InputFile]) -> dict[str, list[str]]:
    """Return the stat signature and SHA-256 of each stable file, by name."""
    return {file.name: [file.signature, file.sha256] for file in files if file.is_stable}


def verify_files_unchanged(files: Sequence[InputFile]) -> None:
    """Raise `TransientError` if any of `files` changed after it was fingerprinted."""
    for file in files:
        if not file.problem and not (file.path.exists() and _format_stat_signature(file.path.stat()) == file.signature):
            raise TransientError(f"{file.name} changed while it was being read. Run again once it is written in full.")


def hash_file(path: Path) -> str:
    """Return the hexadecimal SHA-256 of the file at `path`."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _iter_input_files(
    directory: Path, entry_name: str, boundary: SymlinkBoundary, digest_cache: DigestCache, prefix: str = ""
) -> Iterator[InputFile]:
    for path in _walk_tree(directory / entry_name, boundary, ()):
        name = prefix + decode_text(os.fsencode(path.relative_to(directory).as_posix()))
        if name == prefix + entry_name and "." not in entry_name and not path.is_file():
            # The directory cannot be listed. The trailing slash makes prefix searches find this entry and its problem.
            name += "/"
        yield _inspect_file(path, name, boundary, digest_cache)


def _walk_tree(path: Path, boundary: SymlinkBoundary, ancestors: tuple[Path, ...]) -> Iterator[Path]:
    if IGNORED_NAME_PATTERN.fullmatch(path.name) or not os.path.lexists(path):
        return
    real_path = Path(os.path.realpath(path))
    if not (
        real_path.is_relative_to(boundary.directory) and real_path.is_dir() and os.access(real_path, os.R_OK | os.X_OK)
    ):
        yield path
    elif real_path not in ancestors:
        for child in sorted(path.iterdir()):
            yield from _walk_tree(child, boundary, (*ancestors, real_path))


def _flag_name_collisions(files: list[InputFile]) -> list[InputFile]:
    """Mark as unusable any files whose Latin-1 and UTF-8 names decode to the same text."""
    by_name: dict[str, InputFile] = {}
    for file in files:
        if file.name in by_name:
            problem = "is the name of two files, written in different encodings. Rename one of them."
            by_name[file.name] = InputFile(file.name, file.path, problem=problem)
        else:
            by_name[file.name] = file
    return list(by_name.values())


def _format_stat_signature(stat_result: os.stat_result) -> str:
    return f"{stat_result.st_size}:{stat_result.st_mtime_ns}:{stat_result.st_ctime_ns}:{stat_result.st_ino}"


def _inspect_file(path: Path, name: str, boundary: SymlinkBoundary, digest_cache: DigestCache) -> InputFile:
    real_path = Path(os.path.realpath(path))
    if not real_path.is_relative_to(boundary.directory):
        if real_path.is_dir():
            remedy = "Copy the files in, or mount the share at this path."
        else:
            remedy = "Replace it with a copy."
        return InputFile(
            name, path, problem=f"is a link that leads outside {boundary.name}, and is not followed. {remedy}"
        )
    try:
        stat_result = path.stat()
        if not stat.S_ISREG(stat_result.st_mode):
            return InputFile(name, path, problem="is not an ordinary, readable file. Replace it with the file itself.")
        if stat_result.st_size > limits.MAX_FILE_BYTES:
            problem = limits.format_size_error("is", limits.MAX_FILE_BYTES)
            return InputFile(name, path, problem=problem, problem_code="limit_exceeded")
        signature, digest = _format_stat_signature(stat_result), ""
        # POSIX ctime cannot be set back, but Windows reports the creation time in that field.
        is_stable = os.name == "posix" and time.time_ns() - stat_result.st_ctime_ns > MIN_STABLE_AGE_NS
        if digest_cache.get(name, [""])[0] == signature:
            digest = digest_cache[name][1]
        return InputFile(name, path, digest or hash_file(path), stat_result.st_size, signature, is_stable)
    except OSError as error:
        description = "is a link to something that cannot be opened" if path.is_symlink() else "cannot be opened"
        return InputFile(name, path, problem=f"{description} ({error.strerror}). Restore it or its permissions.")
