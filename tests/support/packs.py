"""Verifying packs in the test's own process, and editing them as a forger would."""

import hashlib
import inspect
import json
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

from kilnledger.pipelines.audit import pack_examination, pack_verification, signatures
from kilnledger.pipelines.audit.examination_result import Examination
from kilnledger.pipelines.config.file_inventory import hash_file
from kilnledger.pipelines.emissions import queries


def disable_query_cache():
    """Every query is run again. The answers that the test suite remembers are those that made the pack."""
    return mock.patch.object(queries, "fetch_frame", inspect.unwrap(queries.fetch_frame))


def examine_test_pack(pack, render_into=None, other_packs=()):
    with tempfile.TemporaryDirectory() as scratch, disable_query_cache():
        examination = pack_examination.examine_pack(Path(pack), Path(scratch), render_into, other_packs)
    return Examination.model_validate_json(examination.model_dump_json())


def verify_in_process(*packs, signers=None):
    """As `api.verify`, less the process of its own."""
    by_digest = {hash_file(Path(pack)): Path(pack) for pack in packs}
    examinations = [examine_test_pack(pack, None, [Path(other) for other in packs if other != pack]) for pack in packs]
    return pack_verification.combine_examinations(by_digest, examinations, signers and signatures.TrustPolicy(signers))


def read_pack_members(pack):
    with zipfile.ZipFile(pack) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def repack_members(pack, directory, *changes):
    """With the manifest rewritten to match."""
    members = read_pack_members(pack)
    del members["manifest.json"]
    for change in changes:
        change(members)
    hashes = {name: hashlib.sha256(content).hexdigest() for name, content in members.items()}
    with zipfile.ZipFile(directory / "pack.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in (members | {"manifest.json": json.dumps({"format": 1, "files": hashes})}).items():
            archive.writestr(name, content)
    return directory / "pack.zip"


def build_replacement_edit(name, old, new, *, also_in=("issuance.json",)):
    """The member's hash is rewritten too, in the files named."""

    def change_members(members):
        assert old in members[name]
        before, members[name] = members[name], members[name].replace(old, new)
        hashes = [hashlib.sha256(content).hexdigest().encode() for content in (before, members[name])]
        for other in also_in:
            members[other] = members[other].replace(*hashes)

    return change_members


def build_json_edit(edit):
    """Pass issuance.json and result.json to `edit`, and copy its changes to the terms into the result."""

    def change_members(members):
        terms, result = json.loads(members["issuance.json"]), json.loads(members["reports/result.json"])
        edit(terms, result)
        result["issuance"] = {key: terms[key] for key in result["issuance"] if key in terms}
        members["issuance.json"] = json.dumps(terms).encode()
        members["reports/result.json"] = json.dumps(result, indent=1, ensure_ascii=False).encode()

    return change_members


def build_field_edit(**terms):
    return build_json_edit(lambda stated, _result: stated.update(terms))


def set_figure(result, name, value):
    """Every copy of a figure, in a result of one part. Its equation goes, since that would give the forger away."""
    result["figures"][name] |= {"value": value, "equation": None}
    for copies in (result, result["result"]):
        if name in copies:
            copies[name] = value


def build_credits_edit(credits):
    """Every copy of the credits, in a pack of one part, with the levy that goes with them."""

    def edit_figures(terms, result):
        set_figure(result, "credits", credits)
        for name in ("adaptation_share_tco2e", "net_credits"):
            result["figures"][name]["equation"] = None
        terms["credits"] = credits
        if "parts" in terms:
            levy = (credits + 24) // 50 if "rules_version" in terms else credits * 0.02
            terms["quantity"] = credits
            terms["parts"][0] |= {"credits": credits, "quantity": credits, "adaptation_share": levy}
            result["issued"] |= {"credits": credits, "quantity": credits}

    return build_json_edit(edit_figures)


def build_format_downgrade(version):
    """A pack of one part, made to look as an earlier release's does."""

    def edit_figures(terms, result):
        terms["format"] = result["format"] = version
        terms.pop("rules_version", None)
        for part in terms["parts"]:
            part["adaptation_share"] = part["quantity"] * 0.02
        if version == 1:
            for key in ("key", "first_day", "last_day", "quantity", "parts", "debts", "earlier", "omitted"):
                del terms[key]

    return build_json_edit(edit_figures)
