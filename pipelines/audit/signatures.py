"""Signing and signature verification of packs with ssh-keygen.

Only the key's path is passed; it is never copied or shown.
"""

import datetime as dt
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from kilnledger.pipelines.errors import KilnledgerError, UsageError
from kilnledger.pipelines.storage.object_store import write_file_atomically
from kilnledger.pipelines.storage.pack_directory import get_signature_path

NAMESPACE = "kilnledger"
KeygenProcess = subprocess.CompletedProcess[bytes]


class SignatureError(KilnledgerError):
    """A pack's signature is not accepted."""


@dataclass(frozen=True)
class TrustPolicy:
    """The signers and keys that the verifier accepts."""

    signers: Path
    signed_at: dt.datetime | None = None
    """When the key must have been valid, or None for now.

    A signature has no timestamp, and a pack's date is no proof.
    """
    revoked: Path | None = None


def require_file(path: Path, description: str) -> Path:
    """Return the absolute `path`, or raise UsageError that asks for `description` if it is not a file."""
    if not path.is_file():
        raise UsageError(f"There is no file {path}. Give {description}.")
    return path.absolute()


def parse_signing_time(value: str | dt.date) -> dt.datetime:
    """Parse `value` as a UTC time. A date means its midnight, and a time without a zone is in UTC."""
    try:
        timestamp = dt.datetime.fromisoformat(str(value))
        if timestamp.year >= 1971:
            return timestamp.astimezone(dt.UTC) if timestamp.tzinfo else timestamp.replace(tzinfo=dt.UTC)
    except ValueError, OverflowError:
        pass
    raise UsageError(f"{value} is not a time of signing. Give it as 2022-03-15 or as 2022-03-15T14:30.")


def sign_pack(pack: Path, key: Path, final_path: Path | None = None) -> None:
    """Write the detached signature next to `pack`, or next to `final_path` if the pack will be moved there."""
    # ssh-keygen asks for a passphrase, or for a touch of a hardware key, only on streams that are a terminal.
    is_interactive = sys.stdin is not None and sys.stdin.isatty()
    with tempfile.TemporaryDirectory(prefix="kilnledger-") as temporary_directory:
        message = Path(temporary_directory) / "pack.zip"
        try:
            message.symlink_to(pack.absolute())
        except OSError:
            shutil.copyfile(pack, message)
        process = _run_keygen(
            ["-Y", "sign", "-q", "-f", key, "-n", NAMESPACE, message],
            stdin=None if is_interactive else subprocess.DEVNULL,
            stderr=None if is_interactive and sys.stderr.isatty() else subprocess.PIPE,
        )
        if process.returncode or not get_signature_path(message).exists():
            raise KilnledgerError(
                f"ssh-keygen could not sign with {key}. {_explain_signing_failure(process, is_interactive)}"
            )
        write_file_atomically(
            get_signature_path(final_path or pack), get_signature_path(message).read_bytes(), durable=True
        )


def _explain_signing_failure(process: KeygenProcess, is_interactive: bool) -> str:
    if process.stderr is None:
        return "It has printed its reason above."
    if b"passphrase" not in process.stderr:
        return f"It says: {_extract_error_line(process)}. Give an OpenSSH private key that only you can read."
    if is_interactive:
        return "The passphrase was wrong. Try again."
    return "The key needs its passphrase. Run this in a terminal, or first give the key to ssh-agent with `ssh-add`."


def verify_signature(pack: Path, trust_policy: TrustPolicy) -> str:
    """Return the principal who signed `pack`, or raise SignatureError with the first reason to reject it."""
    _require_matching_signature(pack)
    principal = _find_allowed_signer(pack, trust_policy)
    if trust_policy.revoked and _run_verify(pack, trust_policy, principal, "-r", trust_policy.revoked).returncode:
        _require_valid_revocation_list(trust_policy.revoked)
        raise SignatureError(
            f"The pack was signed by {principal}, with a key that {trust_policy.revoked.name} has revoked."
        )
    return principal


def _require_valid_revocation_list(revoked: Path) -> None:
    """Raise UsageError unless ssh-keygen can parse the revocation list `revoked`.

    ssh-keygen fails in the same way for a revoked key and for an unreadable list. A newly generated key is in no list,
    so its signature is refused only if the list is unreadable.
    """
    with tempfile.TemporaryDirectory(prefix="kilnledger-") as temporary_directory:
        key, message, signers = (Path(temporary_directory) / name for name in ("key", "message", "signers"))
        _run_keygen(["-q", "-t", "ecdsa", "-N", "", "-f", key], subprocess.DEVNULL, subprocess.PIPE)
        message.touch()
        sign_pack(message, key)
        signers.write_bytes(b"control " + key.with_suffix(".pub").read_bytes())
        process = _run_verify(message, TrustPolicy(signers), "control", "-r", revoked)
    if process.returncode:
        raise UsageError(
            f"{revoked} cannot be read as a list of revoked keys. Give a readable file that `ssh-keygen -k` wrote, or "
            "one with a public key on each line and no options before it."
        )


def _require_matching_signature(pack: Path) -> None:
    signature = get_signature_path(pack)
    if not signature.is_file():
        raise SignatureError(f"The signature, {signature.name}, is missing. Ask for it, and put it beside the pack.")
    process = _run_signature_action(pack, "check-novalidate", "-n", NAMESPACE)
    if not process.returncode:
        return
    if b"namespace does not match" in process.stderr:
        raise SignatureError(f"The signature was made for another purpose: its namespace is not {NAMESPACE}.")
    if b"incorrect signature" in process.stderr:
        raise SignatureError("The signature is not that of this pack. It is another file's, or the pack was altered.")
    raise SignatureError(
        f"{signature.name} cannot be read as a signature ({_extract_error_line(process)}). Ask for it again."
    )


def _find_principals(pack: Path, trust_policy: TrustPolicy) -> Iterator[str]:
    """Yield the principals of every line of `trust_policy.signers` that has the signing key.

    `ssh-keygen -Y find-principals` stops at the first matching line, so it is given one line at a time.
    """
    with tempfile.TemporaryDirectory(prefix="kilnledger-") as temporary_directory:
        line_file = Path(temporary_directory) / "signers"
        for line in trust_policy.signers.read_bytes().splitlines(keepends=True):
            line_file.write_bytes(line)
            process = _run_signature_action(pack, "find-principals", "-f", line_file, *_build_time_option(trust_policy))
            if not process.returncode:
                yield from process.stdout.decode(errors="replace").splitlines()


def _find_allowed_signer(pack: Path, trust_policy: TrustPolicy) -> str:
    # If no line matches, this run's stderr has the reason, with the file's name and line number.
    process = _run_signature_action(
        pack, "find-principals", "-f", trust_policy.signers, *_build_time_option(trust_policy)
    )
    for principal in _find_principals(pack, trust_policy):
        process = _run_verify(pack, trust_policy, principal)
        if not process.returncode:
            return principal
    raise SignatureError(
        f"The signature is that of this pack. {_explain_rejected_signer(process, trust_policy.signers.name)}"
    )


def _explain_rejected_signer(process: KeygenProcess, signers_file_name: str) -> str:
    stderr_text = process.stderr.decode(errors="replace")
    if "expired" in stderr_text:
        return (
            f"But its key has expired, by {signers_file_name} ({_extract_error_line(process, 'expired')}). If you "
            "know that the pack was signed before that, give the time with --signed-at."
        )
    if "not yet valid" in stderr_text:
        return (
            f"But its key is not yet valid, by {signers_file_name} ({_extract_error_line(process, 'not yet valid')})."
        )
    if "namespace" in stderr_text:
        return (
            f"But {signers_file_name} allows its key only in other namespaces. If you trust the key for packs too, add "
            f"{NAMESPACE} to `namespaces` on its line."
        )
    if stderr_text.replace("No principal matched.", "").strip():
        return f"But ssh-keygen does not find its key in {signers_file_name}, and says: {_extract_error_line(process)}."
    return f"But it was made with a key that {signers_file_name} does not list."


def _run_verify(pack: Path, trust_policy: TrustPolicy, principal: str, *extra_options: str | Path) -> KeygenProcess:
    return _run_signature_action(
        pack,
        "verify",
        "-n",
        NAMESPACE,
        "-f",
        trust_policy.signers,
        "-I",
        principal,
        *_build_time_option(trust_policy),
        *extra_options,
    )


def _build_time_option(trust_policy: TrustPolicy) -> list[str]:
    if trust_policy.signed_at is None:
        return []
    # Without the Z, which needs OpenSSH 9.1, ssh-keygen parses local standard time and ignores daylight saving time.
    return ["-O", f"verify-time={trust_policy.signed_at.astimezone(dt.UTC):%Y%m%d%H%M%S}Z"]


def _run_signature_action(pack: Path, action: str, *options: str | Path) -> KeygenProcess:
    with pack.open("rb") as stream:
        return _run_keygen(
            ["-Y", action, "-s", get_signature_path(pack).absolute(), *options], stdin=stream, stderr=subprocess.PIPE
        )


def _run_keygen(arguments: list[str | Path], stdin: IO[bytes] | int | None, stderr: int | None) -> KeygenProcess:
    try:
        return subprocess.run(["ssh-keygen", *arguments], stdin=stdin, stdout=subprocess.PIPE, stderr=stderr)
    except FileNotFoundError:
        raise KilnledgerError(
            "Signatures need ssh-keygen, which is not on the path. Install OpenSSH 9.1 or later."
        ) from None


def _extract_error_line(process: KeygenProcess, keyword: str = "") -> str:
    """Return the first line of stderr that contains `keyword`, ignoring banners."""
    lines = (line.strip("@ .") for line in process.stderr.decode(errors="replace").splitlines())
    return next((line[-200:] for line in lines if line and keyword in line), "no reason given")
