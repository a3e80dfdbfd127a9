"""Credentials for a source, and their translation into each fsspec file system's options."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit

from kilnledger.pipelines.errors import KilnledgerError

CONNECT_TIMEOUT_S = 20
READ_TIMEOUT_S = 60
SSH_PROTOCOLS = ("sftp", "ssh")
S3_PROTOCOLS = ("s3", "s3a")
_SECRET_KEY_WORDS = ("secret", "token", "password", "passphrase", "private_key", "access_key", "account_key")


@dataclass(frozen=True)
class Credentials:
    """The fields of an Airflow connection. Without any, each library uses its own default credentials."""

    host: str | None = None
    port: int | None = None
    login: str | None = None
    password: str | None = field(default=None, repr=False)
    extra: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def redact_secrets(self, text: str) -> str:
        """Return `text` with each secret of this connection replaced by asterisks."""
        for secret in self._iter_secrets():
            text = text.replace(secret, "***")
        return text

    def _iter_secrets(self) -> Iterator[str]:
        if self.password:
            yield self.password
        for key, value in self.extra.items():
            if value and any(word in key.lower() for word in _SECRET_KEY_WORDS):
                yield str(value)


type CredentialsProvider = Callable[[str], Credentials]
"""Returns the credentials of the named connection."""


def build_storage_options(url: str, credentials: Credentials) -> dict[str, Any]:
    """Return the keyword arguments that open the file system of `url` with `credentials`."""
    location = urlsplit(url)
    if location.scheme in S3_PROTOCOLS:
        return _build_s3_options(credentials)
    # Whoever can edit project.toml must not be able to send a connection's password to another server.
    if (credentials.login or credentials.password) and (credentials.host or "").lower() != (location.hostname or ""):
        raise KilnledgerError(
            f"The connection's host is not {location.hostname}, so its credentials were not sent. "
            "Correct the connection's host or the source's `url`."
        )
    options = {"username": credentials.login, "password": credentials.password, "port": credentials.port}
    options = {key: value for key, value in options.items() if value}
    if location.scheme in SSH_PROTOCOLS:
        return options | _build_ssh_options(credentials.extra)
    return options | dict(credentials.extra)


def _build_s3_options(credentials: Credentials) -> dict[str, Any]:
    extra = credentials.extra
    return {
        "key": credentials.login or extra.get("aws_access_key_id"),
        "secret": credentials.password or extra.get("aws_secret_access_key"),
        "use_listings_cache": False,
        "token": extra.get("aws_session_token"),
        "endpoint_url": extra.get("endpoint_url"),
        "client_kwargs": {"region_name": extra.get("region_name")},
        "config_kwargs": {"connect_timeout": CONNECT_TIMEOUT_S, "read_timeout": READ_TIMEOUT_S},
    }


def _build_ssh_options(extra: Mapping[str, Any]) -> dict[str, Any]:
    import asyncssh

    # sshfs accepts any host key by default. An empty tuple selects asyncssh's default, the user's known_hosts.
    options: dict[str, Any] = {"known_hosts": (), "connect_timeout": CONNECT_TIMEOUT_S, "keepalive_interval": 20}
    if extra.get("host_key"):
        options["known_hosts"] = asyncssh.import_known_hosts(f"* {extra['host_key']}\n")
    passphrase = extra.get("private_key_passphrase")
    if extra.get("private_key"):
        options["client_keys"] = [asyncssh.import_private_key(extra["private_key"], passphrase)]
    elif extra.get("key_file"):
        options["client_keys"] = [asyncssh.read_private_key(extra["key_file"], passphrase)]
    return options
