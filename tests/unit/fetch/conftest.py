import os

import pytest

from kilnledger.pipelines.fetch import remote_directory


@pytest.fixture(autouse=True)
def isolated_credentials(tmp_path, monkeypatch):
    """Hide the developer's own credentials, keep botocore from asking a metadata service, and shorten retries."""
    for name in os.environ:
        if name.startswith(("AWS_", "SSH_")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr(remote_directory, "RETRY_DELAYS_S", (0, 0))
