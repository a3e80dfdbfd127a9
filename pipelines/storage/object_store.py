"""OUT/store: immutable content-addressed objects, with atomic file writes and locks."""

import contextlib
import hashlib
import json
import os
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from kilnledger.pipelines.config.file_inventory import hash_file
from kilnledger.pipelines.errors import KilnledgerError, TransientError
from kilnledger.pipelines.storage.format_version import FORMAT

WAREHOUSE_FILE_NAME = "warehouse.duckdb"
TEMPORARY_PREFIX = ".tmp-"
LOCK_TIMEOUT_S = 3600
DEFAULT_FILE_TIMEOUT_S = 30.0
RENAME_TIMEOUT_S = 5.0
RetryHook = Callable[[], None]


class CorruptObjectError(KilnledgerError):
    """A stored object is missing, or its content does not match the hash in its name."""


class FileInUseError(TransientError):
    """A file could not be replaced because another process has it open."""


def get_file_timeout_s() -> float:
    """Return how long to wait for another process to release a file, from KILNLEDGER_WAIT_SECONDS."""
    try:
        return float(os.environ.get("KILNLEDGER_WAIT_SECONDS", DEFAULT_FILE_TIMEOUT_S))
    except ValueError:
        return DEFAULT_FILE_TIMEOUT_S


def encode_json(value: Any) -> bytes:
    """Serialize `value` as compact JSON."""
    return json.dumps(value, separators=(",", ":"), default=str).encode()


def hash_json(value: Any) -> str:
    """Return the SHA-256 of `value` serialized as compact JSON."""
    return hashlib.sha256(encode_json(value)).hexdigest()


def require_supported_format(format_version: object, source: object) -> None:
    """Raise KilnledgerError if `format_version`, read from `source`, is newer than this release supports."""
    if not isinstance(format_version, int) or format_version > FORMAT:
        raise KilnledgerError(
            f"{source} was written in format {format_version}, by a newer kilnledger than this one, which "
            f"supports format {FORMAT}. Upgrade kilnledger. Nothing was changed."
        )


@contextlib.contextmanager
def use_temporary_sibling(path: Path) -> Iterator[Path]:
    """Yield a temporary path in the directory of `path`, and delete it afterwards unless it was renamed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary_path = path.with_name(f"{TEMPORARY_PREFIX}{uuid.uuid4().hex}")
    try:
        yield temporary_path
    finally:
        temporary_path.unlink(missing_ok=True)


def replace_file_with_retry(
    source_path: Path, target_path: Path, timeout_s: float | None = None, before_attempt: RetryHook = lambda: None
) -> None:
    """Rename `source_path` to `target_path`, retrying for `timeout_s` and calling `before_attempt` each time.

    Windows refuses to replace a file that another process, such as a virus scanner, has open.
    """
    deadline = time.monotonic() + (min(get_file_timeout_s(), RENAME_TIMEOUT_S) if timeout_s is None else timeout_s)
    while True:
        before_attempt()
        try:
            source_path.replace(target_path)
            return
        except PermissionError:
            if time.monotonic() >= deadline:
                raise FileInUseError(
                    f"{target_path} cannot be replaced: another program has it open, or it is protected. Close it "
                    "there, and try again."
                ) from None
            time.sleep(0.1)


def replace_file_durably(
    source_path: Path, target_path: Path, timeout_s: float | None = None, before_attempt: RetryHook = lambda: None
) -> None:
    """Fsync `source_path`, rename it atomically to `target_path`, and fsync the parent directory."""
    with source_path.open("rb+") as stream:
        os.fsync(stream.fileno())
    replace_file_with_retry(source_path, target_path, timeout_s, before_attempt)
    with contextlib.suppress(OSError):
        directory_descriptor = os.open(target_path.parent, os.O_RDONLY)
        try:
            os.fsync(directory_descriptor)
        finally:
            os.close(directory_descriptor)


def write_file_atomically(path: Path, content: bytes, *, durable: bool = False) -> None:
    """Write `content` to `path` through a temporary file. With `durable`, also fsync it."""
    with use_temporary_sibling(path) as temporary_path:
        temporary_path.write_bytes(content)
        if durable:
            replace_file_durably(temporary_path, path)
        else:
            replace_file_with_retry(temporary_path, path)


@contextlib.contextmanager
def hold_file_lock(path: Path) -> Iterator[None]:
    """Hold a reentrant lock on `path`. The operating system releases it if the process dies."""
    import filelock

    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        acquired_lock = filelock.FileLock(path, is_singleton=True).acquire(timeout=LOCK_TIMEOUT_S)
    except filelock.Timeout:
        raise TransientError(
            f"Another run has held {path} for an hour. Let it finish or stop it, then run again."
        ) from None
    with acquired_lock:
        yield


class ObjectStore:
    """The object store of one output directory."""

    def __init__(self, output_directory: Path) -> None:
        self.output_directory, self.root = output_directory, output_directory / "store"
        format_path = self.root / "format.json"
        if format_path.exists():
            require_supported_format(self.read_versioned_json(format_path).get("format"), output_directory)

    def ensure_initialized(self) -> ObjectStore:
        """Create the store if it does not exist, and return it."""
        if not (self.root / "format.json").exists():
            self.write_format_stamp()
        return self

    def write_format_stamp(self) -> None:
        """Write the current format version, after which earlier releases refuse to open this store."""
        path, stamp = self.root / "format.json", encode_json({"format": FORMAT})
        if not path.exists() or path.read_bytes() != stamp:
            write_file_atomically(path, stamp, durable=True)

    def read_versioned_json(self, path: Path) -> dict[str, Any]:
        """Read a JSON file that cannot be recomputed, raising KilnledgerError if it is corrupt or too new."""
        try:
            value: dict[str, Any] = json.loads(path.read_bytes())
        except ValueError:
            raise KilnledgerError(
                f"{path} is damaged. Restore the output directory from a backup. Or move {self.root} aside, "
                "and run `kilnledger restore` and then `kilnledger run`."
            ) from None
        require_supported_format(value.get("format"), path)
        return value

    def get_project_directory(self, project_id: str) -> Path:
        """Return the store directory of `project_id`. Its name is UTF-8 on disk in any locale."""
        return self.root / "projects" / os.fsdecode(project_id.encode(errors="surrogateescape"))

    def get_object_path(self, project_id: str, name: str) -> Path:
        """Return the path of the object `name`, which may not exist."""
        return self.get_project_directory(project_id) / "objects" / name

    def put_json(self, project_id: str, value: Any) -> str:
        """Store `value` as a JSON object, and return its content-addressed name."""
        return self.put_bytes(project_id, encode_json(value), "json")

    def put_bytes(self, project_id: str, content: bytes, extension: str) -> str:
        """Store `content` as an object, and return its content-addressed name."""
        name = f"{hashlib.sha256(content).hexdigest()}.{extension}"
        if not self.is_intact(project_id, name):
            write_file_atomically(self.get_object_path(project_id, name), content)
        return name

    def fsync_objects(self, project_id: str, names: list[str]) -> None:
        """Fsync the objects `names`, which cannot be recomputed."""
        for name in names:
            path = self.get_verified_path(project_id, name)
            replace_file_durably(path, path)

    def is_intact(self, project_id: str, name: str) -> bool:
        """Return whether the object `name` exists and matches the hash in its name."""
        try:
            return hash_file(self.get_object_path(project_id, name)) == name.partition(".")[0]
        except FileNotFoundError:
            return False

    def get_verified_path(self, project_id: str, name: str) -> Path:
        """Return the path of the object `name`, or raise CorruptObjectError if it is not intact."""
        if not self.is_intact(project_id, name):
            raise CorruptObjectError(
                f"{self.get_object_path(project_id, name)} is damaged or missing. "
                f"`kilnledger run --project {project_id}` computes "
                "it again. If it belongs to an issued year, `kilnledger restore` rebuilds it from the pack."
            )
        return self.get_object_path(project_id, name)

    def get_json(self, project_id: str, name: str) -> Any:
        """Load the JSON object `name`, after verifying its hash."""
        return json.loads(self.get_verified_path(project_id, name).read_bytes())

    def read_cache(self, project_id: str, name: str) -> dict[str, Any]:
        """Return the cache entry `name`, or an empty dictionary if it is missing or corrupt."""
        try:
            cached: dict[str, Any] = json.loads((self.get_project_directory(project_id) / f"{name}.json").read_bytes())
        except FileNotFoundError, ValueError:
            return {}
        return cached if isinstance(cached, dict) else {}

    def write_cache(self, project_id: str, name: str, value: Any) -> None:
        """Write `value` as the cache entry `name`."""
        write_file_atomically(self.get_project_directory(project_id) / f"{name}.json", encode_json(value))

    def acquire_lock(self, project_id: str | None = None) -> contextlib.AbstractContextManager[None]:
        """Return a context manager that holds the lock of `project_id`, or the publish lock if it is None."""
        return hold_file_lock((self.get_project_directory(project_id) if project_id else self.root) / "lock")
