"""One replica of the ledger. The portfolio and each output directory have one, so either can restore the other.

ledger/entries.jsonl is append-only, with one entry per line.
ledger/weighings/<hash>.json holds an entry's weighings, which identify its plant under any project name.
ledger/hashes/<hash> is an empty file per entry, which reveals a truncated entries.jsonl.
ledger/resolved/<hash>.json records how `restore` accounted for an entry that no replica has.
ledger/lost.json lists the packs that `restore` could not find.
"""

import contextlib
import itertools
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

from kilnledger.pipelines.storage import entry_schema
from kilnledger.pipelines.storage.entry_schema import LedgerEntry
from kilnledger.pipelines.storage.object_store import require_supported_format, write_file_atomically

LEDGER_DIRECTORY_NAME = "ledger"
_ENTRY_HASH = re.compile("[0-9a-f]{64}")
_MERGE_MARKER = re.compile(r"([<=>|])\1{6}( [^{]*)?\s*")
_SURROGATE = re.compile("[\ud800-\udfff]")


class Resolution(TypedDict):
    """How a lost entry is accounted for."""

    replaced_by: str | None
    """The hash of the entry that was rebuilt from its pack."""
    reason: str | None
    """The operator's reason for accepting the loss, if no pack replaces the entry."""


class Weighing(NamedTuple):
    """One weighed load, in the normalized form that identifies a plant."""

    date: str
    mass_kg: int
    ticket: str


@dataclass(frozen=True)
class CorruptLine:
    """A line that is not a valid entry, or whose content does not match its recorded hash."""

    path: Path
    line_number: int
    text: str

    @property
    def recorded_hash(self) -> str | None:
        """The hash that the line's text records, if it is readable."""
        match = re.search(r'"hash": ?"(\w{1,64})"', self.text, re.ASCII)
        return match[1] if match else None

    @property
    def is_merge_marker(self) -> bool:
        """Whether the line is a version control conflict marker, which never held an entry."""
        return bool(_MERGE_MARKER.fullmatch(self.text))


@dataclass
class ParsedLedger:
    """The valid entries and the corrupt lines of one replica."""

    entries: list[LedgerEntry] = field(default_factory=list)
    corrupt_lines: list[CorruptLine] = field(default_factory=list)


class LedgerReplica:
    """The ledger directory under `parent`, which is a portfolio or an output directory."""

    def __init__(self, parent: Path) -> None:
        self.root = parent / LEDGER_DIRECTORY_NAME
        self.path = self.root / "entries.jsonl"
        self.lock_path = self.root / "lock"

    def read_entries(self, unmigrated_entries: Sequence[LedgerEntry] = ()) -> ParsedLedger:
        """Parse the replica.

        `unmigrated_entries`, which an earlier release kept in its state, are read as if appended.
        """
        return _parse_lines(self._build_appended_content(unmigrated_entries), self.path)

    def read_conflict_copies(self) -> dict[Path, ParsedLedger]:
        """Return the lines of each other version of entries.jsonl, such as a sync tool's conflict copy, by path."""
        paths = [*self.root.glob("*.jsonl*"), *self.root.parent.glob(f"{LEDGER_DIRECTORY_NAME}?*/{self.path.name}")]
        return {
            path: _parse_lines(_read_as_utf8(path), path)
            for path in sorted(paths)
            if path != self.path and path.is_file() and not path.name.startswith(".")
        }

    def append_entries(self, entries: Sequence[LedgerEntry]) -> None:
        """Atomically append those of `entries` that this replica lacks."""
        content = self._build_appended_content(entries)
        if content != self._read_content():
            write_file_atomically(self.path, content, durable=True)

    def has_entries(self, entries: Sequence[LedgerEntry]) -> bool:
        """Return whether this replica holds all of `entries`."""
        return self._build_appended_content(entries) == self._read_content()

    def replace_corrupt_file(self, corrupt_path: Path, entries: Sequence[LedgerEntry]) -> Path:
        """Rewrite this replica with `entries`, back up the content of `corrupt_path`, and return the backup."""
        candidates = (self.root / f"damaged-{number}.txt" for number in itertools.count(1))
        backup_path = next(path for path in candidates if not path.exists())
        write_file_atomically(backup_path, corrupt_path.read_bytes(), durable=True)
        if corrupt_path == self.path:
            write_file_atomically(self.path, b"".join(map(serialize_entry, entries)), durable=True)
        else:
            self.append_entries(entries)
            corrupt_path.unlink()
        return backup_path

    def list_traced_hashes(self) -> set[str]:
        """Return the entry hashes that the file names in hashes/ and weighings/ contain."""
        paths = [*self.root.glob("hashes/*"), *self.root.glob("weighings/*")]
        matches = (_ENTRY_HASH.match(path.name) for path in paths)
        return {match[0] for match in matches if match}

    def write_hash_markers(self, entries: Sequence[LedgerEntry]) -> None:
        """Create the file in hashes/ for each of `entries` that has none."""
        existing = {path.name for path in self.root.glob("hashes/*")}
        for entry in entries:
            if entry["hash"] not in existing:
                write_file_atomically(self.root / "hashes" / entry["hash"], b"")

    def read_resolutions(self) -> dict[str, Resolution]:
        """Return the resolution of each lost entry, by its hash. A damaged file resolves nothing."""
        resolutions = {}
        for path in self.root.glob("resolved/*.json"):
            with contextlib.suppress(ValueError, KeyError, TypeError):
                stored = json.loads(path.read_bytes())
                resolutions[path.stem] = Resolution(replaced_by=stored["replaced_by"], reason=stored["reason"])
        return resolutions

    def write_resolutions(self, resolutions: Mapping[str, Resolution]) -> None:
        """Store `resolutions`, which are keyed by the hash of the lost entry."""
        for entry_hash, resolution in resolutions.items():
            write_file_atomically(
                self.root / "resolved" / f"{entry_hash}.json", json.dumps(resolution).encode(), durable=True
            )

    def has_weighings(self, entry: LedgerEntry) -> bool:
        """Return whether this replica holds the weighings of `entry`."""
        return self._get_weighings_path(entry["hash"]).exists()

    def read_entry_weighings(self, entry: LedgerEntry) -> list[Weighing] | None:
        """Return the weighings of `entry`, or None if they are missing or unreadable."""
        return self.read_weighings(entry["hash"])

    def read_weighings(self, entry_hash: str) -> list[Weighing] | None:
        """Return the weighings stored for `entry_hash`, or None if the file is missing or damaged."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError, ValueError, TypeError):
            return [Weighing(*row) for row in json.loads(self._get_weighings_path(entry_hash).read_bytes())]
        return None

    def write_weighings(self, entry: LedgerEntry, weighings: Sequence[Weighing]) -> None:
        """Durably write the weighings of `entry`."""
        rows = ",\n".join(map(json.dumps, weighings))
        write_file_atomically(self._get_weighings_path(entry["hash"]), f"[\n{rows}\n]\n".encode(), durable=True)

    def read_lost_hashes(self) -> set[str]:
        """Return the digests of the packs that `restore` could not find."""
        with contextlib.suppress(FileNotFoundError, ValueError, TypeError):
            return set(json.loads((self.root / "lost.json").read_bytes()))
        return set()

    def write_lost_hashes(self, hashes: Iterable[str]) -> None:
        """Replace the list of lost hashes with `hashes`."""
        lost_hashes = set(hashes)
        if lost_hashes != self.read_lost_hashes():
            write_file_atomically(
                self.root / "lost.json", json.dumps(sorted(lost_hashes), indent=1).encode(), durable=True
            )

    def _get_weighings_path(self, entry_hash: str) -> Path:
        return self.root / "weighings" / f"{entry_hash}.json"

    def _read_content(self) -> bytes:
        try:
            return _read_as_utf8(self.path)
        except FileNotFoundError, NotADirectoryError:
            return b""

    def _build_appended_content(self, entries: Sequence[LedgerEntry]) -> bytes:
        content = self._read_content()
        existing_hashes = set(re.findall(rb'"hash": ?"(\w+)"', content)) if entries else set()
        new_lines = b"".join(
            serialize_entry(entry) for entry in entries if str(entry.get("hash")).encode() not in existing_hashes
        )
        if new_lines and content and not content.endswith(b"\n"):
            content += b"\n"
        return content + new_lines


def serialize_entry(entry: LedgerEntry) -> bytes:
    """Return the line for `entry`. The hash comes first, so that a truncated line still identifies its entry."""
    text = entry.get("stored_line") or json.dumps({"hash": entry.get("hash"), **entry}, ensure_ascii=False)
    return text.encode(errors="backslashreplace") + b"\n"


def find_invalid_text(entry: LedgerEntry) -> list[tuple[Any, str]]:
    """Return the mapping and key of each operator-supplied string in `entry` that cannot be encoded as UTF-8."""
    fields: list[tuple[Any, str]] = [(entry, "by"), (entry, "reason"), (entry.get("registry", {}), "serials")]
    for acceptance in entry["acceptances"]:
        fields += [(acceptance, "by"), (acceptance, "reason")]
    fields += [(entry["accepted"], code) for code in entry["accepted"]]
    return [(mapping, key) for mapping, key in fields if _SURROGATE.search(mapping.get(key) or "")]


def _read_as_utf8(path: Path) -> bytes:
    """Return the file's content, transcoded if an editor saved it as UTF-16 or UTF-32."""
    content = path.read_bytes()
    # A zero-filled first block says nothing about the encoding.
    encoding = json.detect_encoding(content.lstrip(b"\0"))
    if encoding.startswith("utf-8"):
        return content
    return content.decode(encoding, "replace").encode()


def _parse_lines(content: bytes, path: Path) -> ParsedLedger:
    parsed, seen_hashes = ParsedLedger(), set()
    for line_number, line in enumerate(content.decode("utf-8-sig", "replace").split("\n"), 1):
        if not line.strip():
            continue
        entry = _parse_entry(line, path)
        if entry is None:
            parsed.corrupt_lines.append(CorruptLine(path, line_number, line))
        elif entry["hash"] not in seen_hashes:
            seen_hashes.add(entry["hash"])
            parsed.entries.append(entry)
    return parsed


def _parse_entry(line: str, path: Path) -> LedgerEntry | None:
    try:
        entry: LedgerEntry = json.loads(line)
        if entry["hash"] != entry_schema.compute_entry_hash(entry):
            return None
    except ValueError, KeyError, TypeError, RecursionError:
        return None
    require_supported_format(entry.get("format", 1), path)
    return _repair_text(entry, line)


def _repair_text(entry: LedgerEntry, line: str) -> LedgerEntry:
    """Replace the undecodable bytes that releases before 0.4.0 stored, and keep `line` for the other copies."""
    for mapping, key in find_invalid_text(entry):
        mapping[key] = _SURROGATE.sub("\N{REPLACEMENT CHARACTER}", mapping[key])
        entry["stored_line"] = line.strip()
    return entry
