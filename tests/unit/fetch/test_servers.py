"""`fetch` against OpenSSH's sshd and rclone's S3 server, on loopback."""

import random
import shutil

import pytest

from kilnledger.pipelines import api
from support.processes import find_free_port, run_cli
from support.source_servers import (
    S3_ACCESS_KEY,
    S3_SECRET_KEY,
    generate_key,
    run_dropping_proxy,
    run_s3_server,
    run_sftp_server,
)

pytestmark = pytest.mark.system
LARGE_CONTENT = random.Random(0).randbytes(3_000_000)


@pytest.fixture(scope="module")
def sftp(tmp_path_factory):
    with run_sftp_server(tmp_path_factory.mktemp("sshd")) as server:
        yield server


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    with run_s3_server(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture
def remote_directory(s3, tmp_path):
    """A directory that both servers serve."""
    directory = s3.directory / "bucket" / tmp_path.name
    directory.mkdir(parents=True)
    (directory / "log.csv").write_bytes(LARGE_CONTENT)
    return directory


@pytest.fixture
def fetch_over(plant, sftp, s3, remote_directory):
    """Fetch `remote_directory` over a protocol, with the credentials of a connection."""

    def fetch(protocol, port=None, secret=S3_SECRET_KEY, **extra):
        if protocol == "sftp":
            url = f"sftp://127.0.0.1:{port or sftp.port}{remote_directory}"
            extra = {"key_file": str(sftp.key_file), "host_key": sftp.host_key} | extra
            credentials = api.Credentials("127.0.0.1", None, sftp.user, None, extra)
        else:
            url = f"s3://bucket/{remote_directory.name}/"
            extra = {"endpoint_url": f"http://127.0.0.1:{port or s3.port}"}
            credentials = api.Credentials(None, None, S3_ACCESS_KEY, secret, extra)
        if "sources" not in plant.config:
            plant.set({"sources": [{"url": url, "directory": "remote", "connection": "plant"}]}).write()
        (result,) = api.fetch(plant.portfolio, credentials={"plant": credentials}.__getitem__)
        return result

    return fetch


@pytest.mark.parametrize("protocol", ["sftp", "s3"])
def test_fetch_listing_of_over_1000_files_copies_each_once(fetch_over, remote_directory, protocol):
    (remote_directory / "days").mkdir()
    for index in range(1100):
        (remote_directory / f"days/{index}.csv").write_text(str(index))
    assert len(fetch_over(protocol).new_files) == 1101
    assert fetch_over(protocol).unchanged_count == 1101


@pytest.mark.parametrize("protocol", ["sftp", "s3"])
def test_fetch_connection_dropped_once_is_retried(fetch_over, plant, request, protocol):
    with run_dropping_proxy(request.getfixturevalue(protocol).port, 1_000_000, drop_count=1) as proxy:
        result = fetch_over(protocol, proxy.port)
    assert proxy.dropped_count == 1
    assert result.errors == ()
    assert (plant.directory / "exports/remote/log.csv").read_bytes() == LARGE_CONTENT


def test_fetch_connection_always_dropped_leaves_no_partial_file(fetch_over, plant, sftp):
    with run_dropping_proxy(sftp.port, 1_000_000, drop_count=100) as proxy:
        result = fetch_over("sftp", proxy.port)
    assert result.is_retryable
    assert proxy.dropped_count == 3
    assert not (plant.directory / "exports/remote").exists()


@pytest.mark.parametrize("protocol", ["sftp", "s3"])
def test_fetch_unreachable_server_fails_as_retryable(fetch_over, protocol):
    result = fetch_over(protocol, find_free_port())
    assert len(result.errors) == 1
    assert result.is_retryable


@pytest.mark.parametrize("protocol", ["sftp", "s3"])
def test_fetch_missing_remote_directory_is_not_taken_for_empty(fetch_over, remote_directory, protocol):
    shutil.rmtree(remote_directory)
    assert not fetch_over(protocol).ok


def test_fetch_wrong_s3_secret_fails_without_showing_it(fetch_over):
    result = fetch_over("s3", secret="synthetic-wrong-secret")
    assert not result.is_retryable
    assert "synthetic-wrong-secret" not in result.errors[0]


@pytest.mark.parametrize("has_other_key", [False, True])
def test_fetch_unknown_ssh_host_key_is_refused(fetch_over, tmp_path, has_other_key):
    result = fetch_over("sftp", host_key=generate_key(tmp_path / "other") if has_other_key else None)
    assert result.new_files == ()
    assert "known_hosts" in result.errors[0]


def test_fetch_command_uses_default_ssh_and_aws_credentials(plant, sftp, s3, remote_directory, tmp_path):
    ssh_directory = tmp_path / "home/.ssh"
    ssh_directory.mkdir(parents=True)
    shutil.copy(sftp.key_file, ssh_directory / "id_ed25519")
    (ssh_directory / "known_hosts").write_text(f"[127.0.0.1]:{sftp.port} {sftp.host_key}\n")
    sources = [
        {"url": f"sftp://{sftp.user}@127.0.0.1:{sftp.port}{remote_directory}", "directory": "a"},
        {"url": f"s3://bucket/{remote_directory.name}", "directory": "b"},
    ]
    environment = {
        "AWS_ACCESS_KEY_ID": S3_ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": S3_SECRET_KEY,
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{s3.port}",
    }
    status, output = run_cli("fetch", plant.set({"sources": sources}).write().portfolio, env=environment)
    assert status == 0, output
    assert output == "plant: 2 new, 0 changed, 0 unchanged\n"
