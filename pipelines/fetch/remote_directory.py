"""One source as an fsspec file system: listing and downloading, with retries."""

import datetime as dt
import posixpath
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import fsspec

from kilnledger.pipelines.config.file_inventory import IGNORED_NAME_PATTERN
from kilnledger.pipelines.errors import KilnledgerError, TransientError
from kilnledger.pipelines.fetch.credentials import S3_PROTOCOLS, SSH_PROTOCOLS, Credentials, build_storage_options

RETRY_DELAYS_S = (1.0, 3.0)
MIN_STABLE_AGE_S = 2.0
"""SFTP gives times in whole seconds, so a file that is younger could change again with the same signature."""
_TIME_KEYS = ("mtime", "LastModified", "last_modified", "updated", "modify")
_CHECKSUM_KEYS = ("ETag", "etag", "md5Hash")
_AUTHENTICATION_ERRORS = ("NoCredentialsError", "KeyImportError", "KeyEncryptionError")


@dataclass(frozen=True)
class RemoteFile:
    """One entry of a source's listing."""

    name: str
    """The path relative to the source's directory, as the server gave it."""
    path: str
    size_bytes: int | None
    signature: str | None
    """Changes whenever the content does. None if the listing cannot show that."""
    is_regular: bool


class RemoteDirectory:
    """The directory that a source's `url` names. A failed operation is retried on a new connection."""

    def __init__(self, url: str, credentials: Credentials) -> None:
        self._url = url
        self._credentials = credentials
        self._connection: tuple[Any, str] | None = None
        self._connection_lock = threading.Lock()

    def list_files(self) -> list[RemoteFile]:
        """Return every file at any depth. Raise if any directory cannot be listed."""
        return self._call_with_retries(lambda file_system, root: list(_iter_files(file_system, root, root)))

    def download_file(self, file: RemoteFile, target_path: Path) -> None:
        """Copy `file` to `target_path`, and confirm that all of one version of it arrived."""

        def write_copy(file_system: Any, _root: str) -> None:
            before = file_system.info(file.path)
            file_system.get_file(file.path, str(target_path))
            after = file_system.info(file.path)
            is_complete = before["size"] in (None, target_path.stat().st_size)
            if not is_complete or _describe_version(before) != _describe_version(after):
                raise OSError(f"{file.name} changed or was cut short while it was being copied")

        self._call_with_retries(write_copy)

    def _call_with_retries[Result](self, operation: Callable[[Any, str], Result]) -> Result:
        delays_s = list(RETRY_DELAYS_S)
        while True:
            try:
                return operation(*self._connect_file_system())
            except KilnledgerError:
                raise
            # Each file system's library has its own exception hierarchy.
            except Exception as error:
                self._connection = None
                reason = self._credentials.redact_secrets(str(error) or type(error).__name__).rstrip(".")
                remedy = _find_permanent_remedy(error, self._url)
                if remedy:
                    raise KilnledgerError(f"{reason}. {remedy}") from None
                if not delays_s:
                    attempt_count = len(RETRY_DELAYS_S) + 1
                    raise TransientError(
                        f"{reason}, after {attempt_count} attempts. Check the server and the network, and fetch again."
                    ) from None
            time.sleep(delays_s.pop(0))

    def _connect_file_system(self) -> tuple[Any, str]:
        with self._connection_lock:
            self._connection = self._connection or _open_file_system(self._url, self._credentials)
            return self._connection


def _open_file_system(url: str, credentials: Credentials) -> tuple[Any, str]:
    protocol = urlsplit(url).scheme
    if protocol in SSH_PROTOCOLS:
        import sshfs

        # fsspec's own class for these protocols accepts unknown host keys.
        fsspec.register_implementation(protocol, sshfs.SSHFileSystem, clobber=True)
    elif protocol not in fsspec.available_protocols():
        raise KilnledgerError(f"The protocol {protocol} is not known to fsspec. Correct the source's `url`.")
    options = build_storage_options(url, credentials)
    file_system, root = fsspec.url_to_fs(url, skip_instance_cache=True, **options)
    return file_system, root


def _iter_files(file_system: Any, root: str, directory: str) -> Iterator[RemoteFile]:
    """Walk `directory`. fsspec's own `find` omits a directory that it cannot list, which would look like no data."""
    for entry in sorted(file_system.ls(directory, detail=True), key=lambda entry: entry["name"]):
        path = entry["name"]
        if path.rstrip("/") == directory.rstrip("/"):
            if entry["type"] == "file" and entry["size"]:
                raise KilnledgerError("The `url` names a file. Name its directory, and select the file with `files`.")
            continue
        if IGNORED_NAME_PATTERN.fullmatch(posixpath.basename(path.rstrip("/"))):
            continue
        name = path.removeprefix(root.rstrip("/") + "/")
        is_link = bool(entry.get("islink"))
        if entry["type"] == "directory" and not is_link:
            yield from _iter_files(file_system, root, path)
        else:
            yield RemoteFile(
                name, path, entry["size"], _build_signature(entry), entry["type"] == "file" and not is_link
            )


def _describe_version(entry: Mapping[str, Any]) -> list[Any]:
    return [entry["size"], *(entry.get(key) for key in (*_CHECKSUM_KEYS, *_TIME_KEYS))]


def _build_signature(entry: Mapping[str, Any]) -> str | None:
    checksum = next(filter(None, map(entry.get, _CHECKSUM_KEYS)), None)
    modified = next(filter(None, map(entry.get, _TIME_KEYS)), None)
    if isinstance(modified, dt.datetime):
        modified = modified.timestamp()
    is_recent = isinstance(modified, int | float) and time.time() - modified < MIN_STABLE_AGE_S
    if checksum is None and (modified is None or is_recent):
        return None
    return f"{entry['size']}:{modified}:{checksum}"


def _find_permanent_remedy(error: Exception, url: str) -> str | None:
    """Return the remedy if a retry cannot resolve `error`. Optional libraries' errors are matched by name."""
    protocol = urlsplit(url).scheme
    if isinstance(error, ImportError):
        if protocol in SSH_PROTOCOLS:
            return "Install kilnledger with its extra `sftp`."
        if protocol in S3_PROTOCOLS:
            return "Install kilnledger with its extra `s3`."
        return f"Install the package that fsspec needs for {protocol}."
    if type(error).__name__ == "HostKeyNotVerifiable":
        return (
            "Check the server's fingerprint with its administrator. Then add its key to ~/.ssh/known_hosts, "
            "or to the connection's `host_key`."
        )
    if isinstance(error, PermissionError) or type(error).__name__ in _AUTHENTICATION_ERRORS:
        return "Check the credentials, and their permission to list and read the source."
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return "The path does not exist on the source. Check the `url`, and that any share is mounted."
    return None
