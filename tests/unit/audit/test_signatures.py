"""Signing and verification with the real ssh-keygen, on keys that each test generates."""

import os
import pty
import shutil
import subprocess
import sys
import time
from unittest import mock

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.audit import signatures
from kilnledger.pipelines.audit.signatures import SignatureError, TrustPolicy
from kilnledger.pipelines.errors import KilnledgerError, UsageError
from support.issuing import issue_period, read_project_ledger
from support.packs import read_pack_members, repack_members, verify_in_process
from support.plant import create_biomass_plant

OPERATOR = "operator@example.invalid"


def generate_key(directory, name="operator", passphrase=""):
    subprocess.run(
        ["ssh-keygen", "-q", "-t", "ed25519", "-a", "1", "-N", passphrase, "-f", directory / name], check=True
    )
    return directory / name


def write_allowed_signers(key, options=""):
    signers = key.with_suffix(".signers")
    signers.write_text(f"{key.name}@example.invalid {options} {key.with_suffix('.pub').read_text()}")
    return signers


@pytest.fixture(autouse=True)
def no_agent(monkeypatch):
    for name in ("SSH_AUTH_SOCK", "SSH_ASKPASS", "SSH_ASKPASS_REQUIRE", "DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def signed(tmp_path):
    key, pack = generate_key(tmp_path), tmp_path / "pack.zip"
    pack.write_bytes(b"Any bytes can be signed")
    signatures.sign_pack(pack, key)
    return pack, key


def test_signature_by_allowed_signer_verifies(tmp_path):
    key, project = generate_key(tmp_path), create_biomass_plant(tmp_path / "portfolio")
    signers = write_allowed_signers(key)
    with pytest.raises(KilnledgerError, match="could not sign"):
        issue_period(project, 2021, sign=signers)
    assert read_project_ledger(project) == []
    assert list(project.out.glob("**/*.zip")) == []
    project.files["notes"] = key.read_bytes()
    with pytest.raises(KilnledgerError, match="would be packed"):
        issue_period(project, 2021, sign=key, accept_all="Anyway")
    del project.files["notes"]

    pack = issue_period(project, 2021, sign=key).pack
    by_hand = ["ssh-keygen", "-Y", "verify", "-n", "kilnledger", "-f", signers, "-I", OPERATOR]
    subprocess.run([*by_hand, "-s", f"{pack}.sig"], input=pack.read_bytes(), check=True)
    verification = verify_in_process(pack, signers=signers)
    assert verification.ok
    assert verification.notes[-1] == f"Signed by {OPERATOR}."
    secret = key.read_bytes().splitlines()[2]
    assert not any(secret in content for content in read_pack_members(pack).values())
    assert not any(secret in path.read_bytes() for path in project.out.rglob("*.*") if path.is_file())
    unsigned = verify_in_process(repack_members(pack, tmp_path), signers=signers)
    assert "is missing" in unsigned.differences[0]
    assert not unsigned.intact


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ('valid-before="20200101"', "has expired.*--signed-at"),
        ('valid-after="20990101"', "not yet valid"),
        ('namespaces="git"', "only in other namespaces"),
        ("mistyped=1", "bad options"),
    ],
)
def test_signer_rejected_by_signers_file_gives_specific_reason(signed, options, reason):
    pack, key = signed
    with pytest.raises(SignatureError, match=reason) as raised:
        signatures.verify_signature(pack, TrustPolicy(write_allowed_signers(key, options)))
    assert "altered" not in str(raised.value)


def test_signature_invalid_gives_specific_reason(signed, tmp_path):
    pack, key = signed
    trust, signature = TrustPolicy(write_allowed_signers(key)), tmp_path / "pack.zip.sig"
    with pytest.raises(SignatureError, match="does not list"):
        signatures.verify_signature(pack, TrustPolicy(write_allowed_signers(generate_key(tmp_path, "stranger"))))
    pack.write_bytes(b"Other bytes")
    with pytest.raises(SignatureError, match="not that of this pack"):
        signatures.verify_signature(pack, trust)
    signature.unlink()
    subprocess.run(["ssh-keygen", "-q", "-Y", "sign", "-n", "git", "-f", key, pack], check=True)
    with pytest.raises(SignatureError, match="another purpose"):
        signatures.verify_signature(pack, trust)
    shutil.copy(pack, signature)
    with pytest.raises(SignatureError, match="cannot be read as a signature"):
        signatures.verify_signature(pack, trust)


def test_expired_key_with_signing_time_verifies(signed):
    pack, key = signed
    signers = write_allowed_signers(key, 'valid-before="20200110"')
    assert (
        signatures.verify_signature(pack, TrustPolicy(signers, signatures.parse_signing_time("2020-01-08"))) == OPERATOR
    )
    with pytest.raises(SignatureError, match="expired"):
        signatures.verify_signature(pack, TrustPolicy(signers, signatures.parse_signing_time("2020-01-12T08:00+02:00")))
    with pytest.raises(UsageError, match="not a time"):
        api.verify(pack, signers=signers, signed_at="last year")
    with pytest.raises(UsageError, match="Give --signers too"):
        api.verify(pack, signed_at="2020-01-08")


def test_signature_with_revoked_key_is_refused(signed, tmp_path):
    pack, key = signed
    signers, revoked = write_allowed_signers(key), tmp_path / "revoked.krl"
    assert (
        signatures.verify_signature(
            pack, TrustPolicy(signers, revoked=generate_key(tmp_path, "other").with_suffix(".pub"))
        )
        == OPERATOR
    )
    subprocess.run(["ssh-keygen", "-q", "-k", "-f", revoked, key.with_suffix(".pub")], check=True)
    for listing in (revoked, key.with_suffix(".pub")):
        with pytest.raises(SignatureError, match="has revoked"):
            signatures.verify_signature(pack, TrustPolicy(signers, revoked=listing))
    with pytest.raises(UsageError, match="cannot be read as a list"):
        signatures.verify_signature(pack, TrustPolicy(signers, revoked=pack))


SIGN = """import pathlib, sys
from kilnledger.pipelines.audit import signatures
signatures.sign_pack(*map(pathlib.Path, sys.argv[1:]))"""


def test_passphrase_prompt_on_desktop_uses_terminal(tmp_path):
    key, pack = generate_key(tmp_path, passphrase="synthetic words"), tmp_path / "pack.zip"
    pack.write_bytes(b"Any bytes")
    command, shown = [sys.executable, "-c", SIGN, pack, key], b""
    # With a display, ssh-keygen looks for a graphical prompt unless its input is a terminal.
    desktop = os.environ | {"DISPLAY": "none", "SSH_ASKPASS": shutil.which("false")}
    keyboard, terminal = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    with subprocess.Popen(command, env=desktop, start_new_session=True, **streams) as process:
        os.close(terminal)
        while b"passphrase" not in shown:
            shown += os.read(keyboard, 1000)
        os.write(keyboard, b"synthetic words\n")
    os.close(keyboard)
    assert process.returncode == 0
    assert signatures.verify_signature(pack, TrustPolicy(write_allowed_signers(key))) == OPERATOR

    unattended = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, start_new_session=True)
    assert b"Run this in a terminal" in unattended.stderr


@pytest.fixture
def berlin_timezone():
    with mock.patch.dict(os.environ, TZ="CET-1CEST,M3.5.0,M10.5.0/3"):
        time.tzset()
        yield
    time.tzset()


def test_signed_at_in_summer_time_before_expiry_is_accepted(signed, berlin_timezone):
    pack, key = signed
    signers = write_allowed_signers(key, 'valid-before="202007011200Z"')
    assert (
        signatures.verify_signature(pack, TrustPolicy(signers, signatures.parse_signing_time("2020-07-01T11:30")))
        == OPERATOR
    )


def test_signed_at_in_summer_time_before_validity_is_refused(signed, berlin_timezone):
    pack, key = signed
    signers = write_allowed_signers(key, 'valid-after="202007011200Z"')
    with pytest.raises(SignatureError, match="not yet valid"):
        signatures.verify_signature(pack, TrustPolicy(signers, signatures.parse_signing_time("2020-07-01T11:30")))


@pytest.mark.parametrize("options", ['namespaces="git"', 'valid-before="20200101"'])
def test_signer_with_key_on_two_lines_matches_second_line(signed, options):
    pack, key = signed
    signers, public_key = write_allowed_signers(key), key.with_suffix(".pub").read_text()
    signers.write_text(f"developer@example.invalid {options} {public_key}{signers.read_text()}")
    assert signatures.verify_signature(pack, TrustPolicy(signers)) == OPERATOR


@pytest.mark.parametrize("content", ["private key", "allowed signers", "key with options", "truncated KRL"])
def test_revocation_list_unreadable_is_usage_error(signed, tmp_path, content):
    pack, key = signed
    other_key, revoked = generate_key(tmp_path, "other"), tmp_path / "revoked"
    subprocess.run(["ssh-keygen", "-q", "-k", "-f", revoked, other_key.with_suffix(".pub")], check=True)
    contents = {
        "private key": other_key.read_bytes(),
        "allowed signers": write_allowed_signers(other_key).read_bytes(),
        "key with options": b"no-pty " + other_key.with_suffix(".pub").read_bytes(),
        "truncated KRL": revoked.read_bytes()[:-10],
    }
    revoked.write_bytes(contents[content])
    with pytest.raises(UsageError, match="cannot be read as a list"):
        signatures.verify_signature(pack, TrustPolicy(write_allowed_signers(key), revoked=revoked))
