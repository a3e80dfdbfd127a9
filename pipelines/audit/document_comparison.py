"""Re-rendering of a pack's documents, to compare them with the packed ones or to export them for the verifier."""

import hashlib
import io
import json
import zipfile
from dataclasses import dataclass, field

from kilnledger.pipelines.audit import rules_versions
from kilnledger.pipelines.audit.pack_archive import INPUTS_FROM_REPORTS, REPORTS_PREFIX, RESULT_MEMBER, Pack
from kilnledger.pipelines.audit.recomputation import PLACEHOLDER_PROJECT_ID
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.errors import InputError, KilnledgerError
from kilnledger.pipelines.ingest.readers import archives
from kilnledger.pipelines.publish.report_rendering import render_result_files
from kilnledger.pipelines.storage import code_fingerprints
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.period_results import PeriodResult, list_subperiods

_FONT_DEPENDENT_FILES = ("report.pdf", "result.json")
"""result.json is included because it lists the PDF's fonts."""


@dataclass(frozen=True)
class DocumentComparison:
    """The result of comparing a pack's documents with re-rendered ones."""

    differences: list[str] = field(default_factory=list)
    skipped_reason: str | None = None
    """A sentence that says which documents could not be compared, and why."""
    is_report_reproduced: bool = False
    """Whether result.json reproduced the packed report."""


def compare_documents(pack: Pack, recomputed_result: PeriodResult, store: ObjectStore) -> DocumentComparison:
    """Compare the documents of `pack`, whose figures are already verified, with re-rendered ones."""
    if pack.terms.effective_rules_version != rules_versions.RULES:
        return DocumentComparison(
            skipped_reason="The documents could not be compared, since another release wrote them."
        )
    same_build = pack.terms.rendering == code_fingerprints.get_rendering_fingerprint()
    try:
        rendered = _render_as_issued(pack, recomputed_result, store, INPUTS_FROM_REPORTS)
    except KilnledgerError, OSError, MemoryError:
        raise
    except Exception:
        # If the recomputed result cannot be rendered either, this raises: the defect is in kilnledger, not in the pack.
        _render_recomputed(pack, recomputed_result, store)
        if same_build:
            return DocumentComparison(["result.json is not a record from which kilnledger could have made the report."])
        return DocumentComparison(skipped_reason="The documents could not be compared, since another build wrote them.")
    return _compare_rendered_files(pack, rendered, same_build=same_build)


def _compare_rendered_files(pack: Pack, rendered: dict[str, bytes], *, same_build: bool) -> DocumentComparison:
    faults = [f"{REPORTS_PREFIX}{name} is missing." for name in rendered if REPORTS_PREFIX + name not in pack.members]
    for member_name in pack.members:
        if member_name.startswith(REPORTS_PREFIX) and member_name.removeprefix(REPORTS_PREFIX) not in rendered:
            faults.append(f"{member_name} is no part of this pack's report.")
    differing_names = []
    for name, content in rendered.items():
        packed_file = pack.members.get(REPORTS_PREFIX + name)
        if packed_file and not _has_same_content(packed_file, content):
            differing_names.append(name)

    skipped_names, reason = [], ""
    if not same_build:
        skipped_names = differing_names
        reason = "the pack says that another build of kilnledger, or other libraries, wrote it"
    elif json.loads(rendered["result.json"]).get("fonts") != pack.read_raw_json(RESULT_MEMBER).get("fonts"):
        skipped_names = [name for name in differing_names if name in _FONT_DEPENDENT_FILES]
        reason = "this machine has other fonts"
    for name in differing_names:
        if name not in skipped_names:
            faults.append(f"{REPORTS_PREFIX}{name} is not what the pack's files give.")
    skipped_reason = None
    if skipped_names:
        skipped_reason = f"These documents could not be compared, since {reason}: {', '.join(skipped_names)}."
    return DocumentComparison(faults, skipped_reason, is_report_reproduced="report.html" not in differing_names)


def render_verified_documents(
    pack: Pack, recomputed_result: PeriodResult, store: ObjectStore, comparison: DocumentComparison
) -> dict[str, bytes]:
    """Render the documents for the verifier, with a copy of each cited document."""
    if comparison.is_report_reproduced:
        return _render_as_issued(pack, recomputed_result, store, None)
    return _render_recomputed(pack, recomputed_result, store)


def _render_as_issued(
    pack: Pack, recomputed_result: PeriodResult, store: ObjectStore, inputs_path: str | None
) -> dict[str, bytes]:
    """Render from the verified result.json and the recomputed intermediate tables."""
    issued_result = pack.read_raw_json(RESULT_MEMBER)
    for stated, recomputed in zip(list_subperiods(issued_result), list_subperiods(recomputed_result), strict=True):
        stated["workings"], stated["datasets"] = recomputed["workings"], recomputed["datasets"]
        # These determine the paths of written files, so they must not come from the untrusted pack.
        if "evidence" in stated["details"]:
            stated["details"]["evidence"] = recomputed["details"]["evidence"]
    return render_result_files(
        store, lambda _: PLACEHOLDER_PROJECT_ID, issued_result, inputs_path=inputs_path, key=pack.terms.key
    )


def _render_recomputed(pack: Pack, recomputed_result: PeriodResult, store: ObjectStore) -> dict[str, bytes]:
    """Render only the recomputed figures. They may differ from the issued ones, so no issuance is shown."""
    renamed_result = recomputed_result.copy()
    renamed_result["project_id"] = pack.terms.project_id
    renamed_result.setdefault("history", [])
    return render_result_files(
        store, lambda _: PLACEHOLDER_PROJECT_ID, renamed_result, key=pack.terms.key or str(pack.terms.year)
    )


def _has_same_content(packed_file: InputFile, rendered: bytes) -> bool:
    if packed_file.sha256 == hashlib.sha256(rendered).hexdigest():
        return True
    # A workbook is a zip whose bytes depend on the zlib version, so compare its members.
    return packed_file.name.endswith(".xlsx") and _has_same_members(packed_file, rendered)


def _has_same_members(packed_file: InputFile, rendered: bytes) -> bool:
    try:
        with zipfile.ZipFile(packed_file.path) as packed_zip, zipfile.ZipFile(io.BytesIO(rendered)) as rendered_zip:
            sizes = [
                sorted((member.filename, member.file_size) for member in workbook_zip.infolist())
                for workbook_zip in (packed_zip, rendered_zip)
            ]
            return sizes[0] == sizes[1] and all(
                packed_zip.read(name) == rendered_zip.read(name) for name in rendered_zip.namelist()
            )
    except (*archives.CORRUPTION_ERRORS, InputError):
        return False
