"""The fetch stage: brings a project's exports/ up to date with its sources, and never deletes a local file."""

import datetime as dt
import fnmatch
import json
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from pydantic import BaseModel

from kilnledger.pipelines.config import limits
from kilnledger.pipelines.config.file_inventory import hash_file
from kilnledger.pipelines.config.models.export_source import ExportSource
from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME
from kilnledger.pipelines.config.toml_document import ConfigError, TomlDocument
from kilnledger.pipelines.errors import KilnledgerError, TransientError, translate_system_errors
from kilnledger.pipelines.fetch.credentials import Credentials, CredentialsProvider
from kilnledger.pipelines.fetch.remote_directory import RemoteDirectory, RemoteFile
from kilnledger.pipelines.storage.object_store import (
    hold_file_lock,
    replace_file_durably,
    use_temporary_sibling,
    write_file_atomically,
)
from kilnledger.pipelines.text import quote_value

FETCH_DIRECTORY_NAME = "fetched"
"""Beside exports/, so that partial downloads and earlier copies are never ingested."""
DOWNLOAD_THREAD_COUNT = 8
UPLOAD_SUFFIXES = (".part", ".partial", ".filepart", ".crdownload", ".tmp")
"""Upload clients give these to a file that is not complete yet."""


class _SourceList(BaseModel):
    sources: list[ExportSource] = []


@dataclass(frozen=True)
class FetchResult:
    """What one fetch did for one project. File names are relative to exports/."""

    project_id: str
    source_count: int = 0
    new_files: tuple[str, ...] = ()
    changed_files: tuple[str, ...] = ()
    """The files that were replaced. Their earlier copies are under `backup_directory`."""
    unchanged_count: int = 0
    backup_directory: Path | None = None
    errors: tuple[str, ...] = ()
    is_retryable: bool = False
    """Whether a later attempt may resolve one of `errors` without any change by the operator."""

    @property
    def ok(self) -> bool:
        """Whether every source was listed, and every new or changed file was copied."""
        return not self.errors

    def describe_counts(self) -> str:
        """Return the outcome in one line."""
        text = f"{len(self.new_files):,} new, {len(self.changed_files):,} changed, {self.unchanged_count:,} unchanged"
        if self.backup_directory:
            text += f"; the earlier copies are in {self.backup_directory}"
        return text


def has_sources(project_directory: Path) -> bool:
    """Return whether project.toml has valid [[sources]]. Ingesting the project reports an invalid project.toml."""
    try:
        return bool(_load_sources(project_directory))
    except ConfigError:
        return False


def _load_sources(project_directory: Path) -> list[ExportSource]:
    document = TomlDocument.from_file(project_directory / PROJECT_FILE_NAME, PROJECT_FILE_NAME)
    return document.validate_model(_SourceList, document.data).sources


def fetch_project(project_id: str, project_directory: Path, get_credentials: CredentialsProvider | None) -> FetchResult:
    """Copy the new and changed files of each source. A source or file that fails does not stop the others."""
    try:
        sources = _load_sources(project_directory)
    except ConfigError as error:
        return FetchResult(project_id, errors=(str(error),))
    if not sources:
        return FetchResult(project_id)
    with translate_system_errors(), hold_file_lock(project_directory / FETCH_DIRECTORY_NAME / ".lock"):
        fetcher = _ProjectFetcher(project_directory)
        try:
            for source in sources:
                fetcher.fetch_source(source, get_credentials)
        finally:
            fetcher.save_manifest()
    return FetchResult(
        project_id,
        len(sources),
        tuple(sorted(fetcher.new_files)),
        tuple(sorted(fetcher.changed_files)),
        len(fetcher.unchanged_files),
        fetcher.backup_directory if fetcher.changed_files else None,
        tuple(fetcher.errors),
        fetcher.is_retryable,
    )


class _ProjectFetcher:
    """The state of one fetch. The manifest has the source and remote signature of each file that was copied."""

    def __init__(self, project_directory: Path) -> None:
        self._exports_directory = project_directory / "exports"
        self._fetch_directory = project_directory / FETCH_DIRECTORY_NAME
        self._manifest_path = self._fetch_directory / "manifest.json"
        self._manifest = _load_manifest(self._manifest_path)
        self._listed_names: set[str] = set()
        self.backup_directory = self._fetch_directory / "previous" / f"{dt.datetime.now(dt.UTC):%Y%m%dT%H%M%S.%fZ}"
        self.new_files: list[str] = []
        self.changed_files: list[str] = []
        self.unchanged_files: list[str] = []
        self.errors: list[str] = []
        self.is_retryable = False
        shutil.rmtree(self._fetch_directory / "partial", ignore_errors=True)

    def save_manifest(self) -> None:
        write_file_atomically(self._manifest_path, json.dumps(self._manifest, indent=0, sort_keys=True).encode())

    def fetch_source(self, source: ExportSource, get_credentials: CredentialsProvider | None) -> None:
        with self._record_errors(source.url):
            credentials = Credentials()
            if source.connection and get_credentials:
                credentials = get_credentials(source.connection)
            remote = RemoteDirectory(source.url, credentials)
            pending_files = {}
            for file in remote.list_files():
                if _is_selected(file.name, source.files):
                    with self._record_errors(f"{source.url}: {quote_value(file.name)}"):
                        pending_files[self._claim_local_name(source, file)] = file
            pool = ThreadPoolExecutor(DOWNLOAD_THREAD_COUNT)
            try:
                futures = {
                    name: pool.submit(self._sync_file, remote, source, name, file)
                    for name, file in pending_files.items()
                }
                for name, future in futures.items():
                    with self._record_errors(f"{source.url}: {quote_value(pending_files[name].name)}"):
                        future.result()
                    # Once the server is unreachable, each remaining file would wait through its own retries.
                    if isinstance(future.exception(), TransientError):
                        break
            finally:
                pool.shutdown(cancel_futures=True)

    @contextmanager
    def _record_errors(self, subject: str) -> Iterator[None]:
        try:
            with translate_system_errors():
                yield
        except KilnledgerError as error:
            self.errors.append(f"{subject} was not fetched: {error}")
            self.is_retryable |= isinstance(error, TransientError)

    def _claim_local_name(self, source: ExportSource, file: RemoteFile) -> str:
        """Return the path under exports/ for `file`, or raise if it is unsafe or taken."""
        segments = file.name.split("/")
        if {"", ".", ".."} & set(segments) or "\\" in file.name or "\0" in file.name:
            raise KilnledgerError("Its name could lead outside its directory. Rename it on the source.")
        if not file.is_regular:
            raise KilnledgerError("It is a link or another special file. Replace it, or exclude it with `files`.")
        if (file.size_bytes or 0) > limits.MAX_FILE_BYTES:
            raise KilnledgerError(limits.format_size_error("It is", limits.MAX_FILE_BYTES))
        name = PurePosixPath(source.directory, file.name).as_posix()
        if not (self._exports_directory / name).resolve().is_relative_to(self._exports_directory.resolve()):
            raise KilnledgerError(f"exports/{name} is a link that leads outside exports/. Remove the link.")
        if name in self._listed_names:
            raise KilnledgerError(f"Another source also gives exports/{name}. Give each source its own `directory`.")
        self._listed_names.add(name)
        return name

    def _sync_file(self, remote: RemoteDirectory, source: ExportSource, name: str, file: RemoteFile) -> None:
        target_path = self._exports_directory / name
        entry = [source.url, file.signature]
        if file.signature and self._manifest.get(name) == entry and target_path.exists():
            self.unchanged_files.append(name)
            return
        with use_temporary_sibling(self._fetch_directory / "partial" / "download") as download_path:
            remote.download_file(file, download_path)
            if not target_path.exists():
                target_path.parent.mkdir(parents=True, exist_ok=True)
                replace_file_durably(download_path, target_path)
                self.new_files.append(name)
            elif hash_file(target_path) == hash_file(download_path):
                self.unchanged_files.append(name)
            else:
                self._back_up_file(name)
                replace_file_durably(download_path, target_path)
                self.changed_files.append(name)
        self._manifest[name] = entry

    def _back_up_file(self, name: str) -> None:
        backup_path = self.backup_directory / name
        with use_temporary_sibling(backup_path) as temporary_path:
            shutil.copy2(self._exports_directory / name, temporary_path)
            replace_file_durably(temporary_path, backup_path)


def _is_selected(name: str, pattern: str) -> bool:
    """Return whether `pattern` matches the path `name` or its last segment, ignoring case as mappings do."""
    name = name.casefold()
    if name.endswith(UPLOAD_SUFFIXES):
        return False
    return any(fnmatch.fnmatchcase(candidate, pattern.casefold()) for candidate in (name, name.rpartition("/")[2]))


def _load_manifest(path: Path) -> dict[str, list[str | None]]:
    """Return the manifest. A lost one costs only a download of each file, to compare its content."""
    try:
        return dict(json.loads(path.read_bytes()))
    except FileNotFoundError, ValueError, TypeError:
        return {}
