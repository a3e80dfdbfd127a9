"""The `[[sources]]` table: where `fetch` finds a project's exports."""

import re
from pathlib import PureWindowsPath

from pydantic import Field, field_validator

from kilnledger.pipelines.config.models.field_types import ConfigModel

_PROTOCOL_PATTERN = re.compile(r"[a-z][a-z0-9+]*://")
_SECRET_PATTERN = re.compile(r"://[^/]*:.*@|\?.*=", re.DOTALL)
"""A password before the host, or a query string, which is where signed URLs keep their token."""


class ExportSource(ConfigModel):
    """A remote directory whose files are copied into exports/."""

    url: str
    files: str = Field(default="*", min_length=1)
    """A glob, matched against a file's name or its path under `url`."""
    directory: str = ""
    """The subdirectory of exports/ to copy into."""
    connection: str | None = None
    """The Airflow connection that has the credentials."""

    @field_validator("url")
    @classmethod
    def _validate_url(cls, url: str) -> str:
        # These messages never quote `url`, because findings reach logs and reports.
        if _SECRET_PATTERN.search(url):
            raise ValueError(
                "must hold no password, token or query string, because project.toml is copied into evidence packs. "
                "Remove it, and name an Airflow `connection` or use the library's own credentials"
            )
        if not _PROTOCOL_PATTERN.match(url) or "::" in url.partition("://")[2].split("]")[-1]:
            raise ValueError('must be one URL with its protocol, such as "s3://bucket/plant/" or "sftp://host/exports"')
        return url

    @field_validator("directory")
    @classmethod
    def _validate_directory(cls, directory: str) -> str:
        path = PureWindowsPath(directory)
        if path.anchor or ".." in path.parts:
            raise ValueError('must be a path under exports/, such as "logger"')
        return "/".join(path.parts)
