"""The audit pack: one zip with all inputs of an issuance's figures. Its content is untrusted when it is opened."""

import errno
import hashlib
import json
import shutil
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from kilnledger.pipelines.audit.pack_models import IssuanceTerms, Manifest, StatedResult, VersionedModel
from kilnledger.pipelines.config import limits
from kilnledger.pipelines.config.file_inventory import InputFile, hash_file
from kilnledger.pipelines.errors import InputError, KilnledgerError
from kilnledger.pipelines.ingest.readers import archives, size_checks
from kilnledger.pipelines.storage.format_version import FORMAT
from kilnledger.pipelines.storage.object_store import require_supported_format
from kilnledger.pipelines.text import quote_value

MANIFEST_MEMBER, ISSUANCE_MEMBER, README_MEMBER = "manifest.json", "issuance.json", "README.txt"
INPUTS_PREFIX, REPORTS_PREFIX = "project/", "reports/"
EXPORTS_PREFIX = "exports/"
RESULT_MEMBER = f"{REPORTS_PREFIX}result.json"
INPUTS_FROM_REPORTS = f"../{INPUTS_PREFIX}"
MAX_JSON_BYTES = 32 * 2**20
README_TEXT = b"""This is an evidence pack, written by kilnledger.

project/        project.toml, resolutions.toml, and the exports, studies, suites and cited documents for these days
reports/        the report, the workbook and result.json, as issued
issuance.json   what was issued and by whom, any debt, the deficit brought forward, and earlier packs' digests
manifest.json   the SHA-256 of every other file

Unzip the whole pack before you open reports/report.html, so that its links to the documents work.

`kilnledger verify THIS.zip` checks that the pack is intact, and that its files support its credits.
Name the earlier packs after it, and what it brings forward from them is checked too.
It prints the pack's digest. Compare that with the operator's ledger: only the digest, or a signature,
shows that this is the pack that was issued.
"""


class PackError(KilnledgerError):
    """A pack is corrupt, or was not written by kilnledger."""


def write_pack_archive(
    path: Path, terms: IssuanceTerms, files: Sequence[InputFile], documents: Mapping[str, bytes]
) -> None:
    """Write the zip at `path`, or raise KilnledgerError if it would exceed the limits that `verify` enforces."""
    size = sum(file.size_bytes for file in files) + sum(map(len, documents.values()))
    if len(files) + len(documents) + 3 > limits.MAX_ARCHIVE_MEMBERS or size > limits.MAX_UNPACKED_BYTES:
        raise KilnledgerError(
            f"These days need {len(files):,} files of {size / limits.GIB:.1f} GiB in all, and no pack of over "
            f"{limits.MAX_ARCHIVE_MEMBERS:,} files or {limits.MAX_UNPACKED_BYTES // limits.GIB} GiB can be "
            "verified. Zip the exports month by month, or issue shorter periods with period_ends."
        )
    _write_zip(path, terms, files, documents, zipfile.ZIP_DEFLATED)
    with zipfile.ZipFile(path) as archive:
        sizes = [(member.file_size, member.compress_size) for member in archive.infolist()]
    # A pack with the compression ratio of a zip bomb would be refused, so store it uncompressed.
    if any(
        unpacked_size > max(limits.RATIO_FLOOR_BYTES, packed_size * limits.MAX_COMPRESSION_RATIO)
        for unpacked_size, packed_size in (*sizes, (size, path.stat().st_size))
    ):
        _write_zip(path, terms, files, documents, zipfile.ZIP_STORED)


def _write_zip(
    path: Path, terms: IssuanceTerms, files: Sequence[InputFile], documents: Mapping[str, bytes], compression: int
) -> None:
    generated_members = {
        README_MEMBER: README_TEXT,
        ISSUANCE_MEMBER: terms.model_dump_json(indent=1, exclude_unset=True).encode(),
    }
    generated_members |= {REPORTS_PREFIX + name: content for name, content in documents.items()}
    hashes = {name: hashlib.sha256(content).hexdigest() for name, content in generated_members.items()}
    hashes |= {INPUTS_PREFIX + file.name: file.sha256 for file in files}
    generated_members[MANIFEST_MEMBER] = json.dumps({"format": FORMAT, "files": hashes}, indent=1).encode()
    with zipfile.ZipFile(path, "w") as archive:

        def build_zip_info(name: str) -> zipfile.ZipInfo:
            info = zipfile.ZipInfo(name, (*terms.issued_on.timetuple()[:3], 0, 0, 0))
            info.compress_type, info.external_attr = compression, 0o100644 << 16
            return info

        for name, content in generated_members.items():
            archive.writestr(build_zip_info(name), content)
        for file in files:
            with (
                file.path.open("rb") as source,
                archive.open(
                    build_zip_info(INPUTS_PREFIX + file.name), "w", force_zip64=file.size_bytes > 2**30
                ) as target,
            ):
                shutil.copyfileobj(source, target, 2**20)


@dataclass(frozen=True)
class Pack:
    """An unpacked audit pack. Each JSON member is parsed on first use, and raises PackError if it is invalid."""

    members: dict[str, InputFile]
    """The members, extracted under numbered names so that no name in the pack is used as a path."""

    @classmethod
    def unpack(cls, path: Path, temporary_directory: Path) -> Pack:
        """Extract the pack at `path` into `temporary_directory`, within the archive limits."""
        members, budget = {}, size_checks.ExtractionBudget.from_packed_size(path.stat().st_size)
        try:
            with zipfile.ZipFile(path) as archive:
                budget.require_bytes(sum(member.file_size for member in archive.infolist()))
                for number, (name, member) in enumerate(archives.list_zip_members(archive)):
                    extracted_path = temporary_directory / f"member-{number}"
                    with archive.open(member) as source, extracted_path.open("wb") as target:
                        budget.copy_stream(source, target)
                    members[name] = InputFile(
                        name.removeprefix(INPUTS_PREFIX),
                        extracted_path,
                        hash_file(extracted_path),
                        extracted_path.stat().st_size,
                    )
        except archives.CORRUPTION_ERRORS as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise PackError(f"The pack is damaged, or is no zip file ({error}). Ask for it again.") from None
        except InputError as error:
            raise PackError(f"The pack {error} kilnledger writes no such pack.") from None
        return cls(members)

    @property
    def inputs(self) -> list[InputFile]:
        """The project's files, sorted by name."""
        files = (file for name, file in self.members.items() if name.startswith(INPUTS_PREFIX))
        return sorted(files, key=lambda file: file.name)

    @cached_property
    def manifest(self) -> Manifest:
        """The content of manifest.json."""
        return self._parse_member(MANIFEST_MEMBER, Manifest)

    @cached_property
    def terms(self) -> IssuanceTerms:
        """The content of issuance.json."""
        return self._parse_member(ISSUANCE_MEMBER, IssuanceTerms)

    @cached_property
    def result(self) -> StatedResult:
        """The content of reports/result.json."""
        return self._parse_member(RESULT_MEMBER, StatedResult)

    def read_raw_json(self, name: str) -> Any:
        """Return the JSON member `name` with all its keys in order. Validate it with its model first."""
        return json.loads(self.members[name].path.read_bytes())

    def _parse_member[Model: VersionedModel](self, name: str, model: type[Model]) -> Model:
        file = self.members.get(name)
        unreadable_error = PackError(f"The pack's {name} is missing or unreadable. It is not a whole evidence pack.")
        if file is None or file.size_bytes > MAX_JSON_BYTES:
            raise unreadable_error
        content = file.path.read_bytes()
        try:
            require_supported_format(VersionedModel.model_validate_json(content).format, f"The pack's {name}")
            return model.model_validate_json(content)
        except ValidationError as error:
            first_error = error.errors()[0]
            if not first_error["loc"]:
                raise unreadable_error from None
            key = quote_value(".".join(map(str, first_error["loc"])), 100)
            raise PackError(f"The pack's {name} has an invalid {key} ({first_error['msg']}).") from None
