"""Real SFTP and S3 servers on loopback, and a TCP proxy that drops connections."""

import getpass
import os
import select
import socket
import socketserver
import subprocess
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

from support.processes import find_free_port, wait_until

S3_ACCESS_KEY, S3_SECRET_KEY = "synthetic-key", "synthetic-s3-secret"


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def run_server(command, port):
    with subprocess.Popen(list(map(str, command))) as process:
        try:
            wait_until(lambda: is_listening(port) or process.poll() is not None)
            assert process.poll() is None, f"{command[0]} did not start"
            yield
        finally:
            process.terminate()


def generate_key(path):
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "", "-f", path], check=True)
    return path.with_suffix(".pub").read_text().strip()


@contextmanager
def run_sftp_server(directory):
    """Run OpenSSH's sshd for the current user, with new host and client keys."""
    port = find_free_port()
    host_key = generate_key(directory / "host")
    generate_key(directory / "client")
    (directory / "sshd_config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {directory}/host\nAuthorizedKeysFile {directory}/client.pub\n"
        "PidFile none\nStrictModes no\nPasswordAuthentication no\nKbdInteractiveAuthentication no\n"
        "Subsystem sftp internal-sftp\nForceCommand internal-sftp\nLogLevel ERROR\n"
    )
    if os.geteuid() == 0:
        # As root, sshd requires its privilege separation directory.
        Path("/run/sshd").mkdir(exist_ok=True)
    with run_server(["/usr/sbin/sshd", "-D", "-e", "-f", directory / "sshd_config"], port):
        yield SimpleNamespace(port=port, user=getpass.getuser(), host_key=host_key, key_file=directory / "client")


@contextmanager
def run_s3_server(directory):
    """Serve each subdirectory of `directory` as a bucket."""
    port = find_free_port()
    options = [
        "--addr",
        f"127.0.0.1:{port}",
        "--auth-key",
        f"{S3_ACCESS_KEY},{S3_SECRET_KEY}",
        "--dir-cache-time",
        "0s",
    ]
    with run_server(["rclone", "serve", "s3", "-q", "--config", os.devnull, *options, directory], port):
        yield SimpleNamespace(port=port, directory=directory)


@contextmanager
def run_dropping_proxy(target_port, byte_limit, drop_count):
    """Forward to `target_port`, and cut the first `drop_count` connections that receive over `byte_limit` bytes."""
    proxy = SimpleNamespace(port=None, dropped_count=0)

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            received_bytes = 0
            with suppress(OSError), socket.create_connection(("127.0.0.1", target_port)) as upstream:
                peers = {self.request: upstream, upstream: self.request}
                while True:
                    (sender, *_), _, _ = select.select(list(peers), [], [])
                    data = sender.recv(65536)
                    if not data:
                        return
                    received_bytes += len(data) * (sender is upstream)
                    if received_bytes > byte_limit and proxy.dropped_count < drop_count:
                        proxy.dropped_count += 1
                        return
                    peers[sender].sendall(data)

    class Server(socketserver.ThreadingTCPServer):
        daemon_threads = True

    with Server(("127.0.0.1", 0), Handler) as server:
        proxy.port = server.server_address[1]
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield proxy
        finally:
            server.shutdown()
