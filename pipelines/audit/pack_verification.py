"""Verification of packs: each against its own files, against the other packs, and against its signature."""

import filecmp
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kilnledger.pipelines.audit import double_claims, isolation, pack_chain, signatures
from kilnledger.pipelines.audit.examination_result import Examination
from kilnledger.pipelines.audit.signatures import SignatureError, TrustPolicy
from kilnledger.pipelines.config.file_inventory import hash_file
from kilnledger.pipelines.errors import UsageError
from kilnledger.pipelines.storage.pack_directory import get_signature_path

FIGURES_ONLY_NOTE = (
    "So only the printed figures are verified. `verify --write DIRECTORY` regenerates the documents from the verified "
    "result."
)


@dataclass
class Verification:
    """The result of `verify` for one pack."""

    digest: str
    differences: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    summary: str = ""
    others: list[Verification] = field(default_factory=list)
    """The results of the earlier packs that were supplied with it."""
    intact: bool = False
    """Whether the hashes, the arithmetic, the chain and any signature are all valid."""
    unsupported_credits: int = 0
    """For an intact pack: the number of its credits that the current rules do not give."""
    at_risk_credits: int | None = None
    """For a pack of a release before 0.4.0: the number of its credits that the current rules would withhold."""
    documents_compared: bool = False
    written: Path | None = None
    """The path of the re-rendered report, if it was requested."""

    @property
    def ok(self) -> bool:
        """Whether this pack and all earlier packs passed."""
        return not self.differences and all(other.ok for other in self.others)


def verify_packs(
    packs: Sequence[Path], trust_policy: TrustPolicy | None, export_directory: Path | None = None
) -> Verification:
    """Verify the first of `packs`, using the others as its earlier packs."""
    paths = [signatures.require_file(pack, "the zip that `kilnledger issue` wrote") for pack in packs]
    if export_directory and export_directory.exists() and not export_directory.is_dir():
        raise UsageError(f"{export_directory} is a file. Give --write a directory.")
    by_digest = {hash_file(path): path for path in paths}
    with tempfile.TemporaryDirectory(prefix="kilnledger-") as temporary_directory:
        render_directory = Path(temporary_directory) if export_directory else None
        serialized_results = isolation.run_pack_job(isolation.examine_packs, list(by_digest.values()), render_directory)
        verification = combine_examinations(
            by_digest, [Examination.model_validate_json(serialized) for serialized in serialized_results], trust_policy
        )
        if export_directory and verification.ok:
            _export_documents(Path(temporary_directory), export_directory)
            verification.written = export_directory / "report.html"
    return verification


def combine_examinations(
    paths_by_digest: Mapping[str, Path], examinations: Sequence[Examination], trust_policy: TrustPolicy | None
) -> Verification:
    """Add the checks that need more than one pack's content: the chain and the signatures."""
    examinations_by_digest = dict(zip(paths_by_digest, examinations, strict=True))
    links = {digest: examination.link for digest, examination in examinations_by_digest.items() if examination.link}
    verifications: list[Verification] = []
    for digest, examination in examinations_by_digest.items():
        others = {other: link for other, link in links.items() if other != digest}
        faults, notes = [], list(examination.notes)
        if examination.link:
            faults += pack_chain.find_chain_faults(examination.link, others)
            notes += pack_chain.list_unverified_claims(examination.link, others)
            faults += double_claims.find_double_claims(digest, links)
            notes += double_claims.describe_superseded(digest, links)
        # An earlier pack that another pack lists by digest is covered by that pack's signature.
        is_covered = bool(verifications) and any(link.has_prior_digest(digest) for link in others.values())
        try:
            notes += _check_signature(paths_by_digest[digest], trust_policy, is_covered)
        except SignatureError as error:
            faults.append(str(error))
        passed = not faults and not examination.differences
        if passed and examination.limits:
            notes += [*examination.limits, FIGURES_ONLY_NOTE]
        verifications.append(
            Verification(
                digest,
                [*examination.differences, *faults],
                notes,
                examination.summary,
                intact=examination.intact and not faults,
                unsupported_credits=examination.unsupported_credits,
                at_risk_credits=examination.at_risk_credits,
                documents_compared=passed and not examination.limits,
            )
        )
    verifications[0].others = verifications[1:]
    return verifications[0]


def _check_signature(pack: Path, trust_policy: TrustPolicy | None, is_covered: bool) -> list[str]:
    is_signed = get_signature_path(pack).exists()
    if trust_policy is None:
        if is_signed:
            return ["It has a signature, which was not checked: give --signers."]
        return []
    if is_covered and not is_signed:
        return []
    note = f"Signed by {signatures.verify_signature(pack, trust_policy)}"
    if trust_policy.signed_at:
        note += f", with a key that was valid on {trust_policy.signed_at:%Y-%m-%d at %H:%M} UTC"
    return [f"{note}."]


def _export_documents(render_directory: Path, target_directory: Path) -> None:
    """Copy the rendered documents to `target_directory`, unless that would overwrite a different file."""
    targets = {
        path: target_directory / path.relative_to(render_directory)
        for path in sorted(render_directory.rglob("*"))
        if path.is_file()
    }
    for path, target in targets.items():
        if target.exists() and not filecmp.cmp(path, target, shallow=False):
            raise UsageError(f"The pack verifies, but {target} already exists. Give --write a new directory.")
    for path, target in targets.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, target)
