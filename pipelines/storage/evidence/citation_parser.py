"""Extraction of document citations, such as `source = "evidence/design.pdf#page=31"`."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from kilnledger.pipelines.config.file_inventory import EVIDENCE_PREFIX, InputFile
from kilnledger.pipelines.config.project_loader import Project
from kilnledger.pipelines.config.toml_document import ConfigError, TomlDocument
from kilnledger.validation.schemas.results.detail_tables import ResultDetails

KeyPath = tuple[str, ...]
_PAGE_FRAGMENT_PATTERN = re.compile(r"(.*)#page=([1-9][0-9]{0,5})", re.IGNORECASE)
_EVIDENCE_PATH_PATTERN = re.compile(r"evidence/.*\.[a-z0-9]{2,5}", re.IGNORECASE)
"""Case-insensitive. It matches `Evidence/survey.pdf`, but not `Evidence/records are kept on site`."""
_MAPPING_REASON_KEYS = ("ignore", "unused")
"""The keys of an [[exports]] table that hold free text. The others name exports, headers and cells."""


@dataclass(frozen=True)
class SourceText:
    """A user-supplied text, the item that it supports, and its file and line."""

    text: object
    supports: str
    file: str
    line: int | None


@dataclass(frozen=True)
class Citation:
    """A reference to a document, and optionally to one page of it."""

    path: str
    page: int | None
    cited_by: SourceText


def parse_citation(text: object) -> tuple[str, int | None] | None:
    """Return the path and page that `text` cites, or None if it is not a citation."""
    if not isinstance(text, str):
        return None
    path, page = unicodedata.normalize("NFC", text.strip()).replace("\\", "/").removeprefix("./"), None
    page_match = _PAGE_FRAGMENT_PATTERN.fullmatch(path)
    if page_match:
        path, page = page_match[1], int(page_match[2])
    if path.startswith(EVIDENCE_PREFIX) or _EVIDENCE_PATH_PATTERN.fullmatch(path):
        return path, page
    return None


def _contains_evidence_path(text: object) -> bool:
    return bool(parse_citation(text) or _EVIDENCE_PATH_PATTERN.search(str(text)))


def collect_citations(
    year: int, details: ResultDetails, project: Project, files: Sequence[InputFile]
) -> tuple[list[Citation], list[SourceText]]:
    """Return the citations in a subperiod's settings, studies and rows, and the texts that only embed a path."""
    texts = [
        *_iter_settings_texts(project.document, year),
        *_iter_study_texts(details, files),
        *_iter_row_texts(details),
    ]
    citations, embedding_texts = [], []
    for text in texts:
        path_and_page = parse_citation(text.text)
        if path_and_page:
            citations.append(Citation(*path_and_page, text))
        elif _contains_evidence_path(text.text):
            embedding_texts.append(text)
    return citations, embedding_texts


def _iter_settings_texts(document: TomlDocument, year: int | None = None) -> Iterator[SourceText]:
    """Yield the settings that contain an evidence path.

    A value under [years.N] overrides the base value and its source.
    """
    settings = dict(document.data)
    overrides = settings.pop("years", {}).get(str(year), {})
    texts_by_key = {key: (key, text) for key, text in _flatten_table(settings, ())}
    for key, text in _flatten_table(overrides, ()):
        texts_by_key[key] = (("years", str(year), *key), text)
        if key[-1] == "study":
            texts_by_key.pop((*key[:-1], "methane_t_per_t"), None)
    for key, text in texts_by_key.values():
        # Looking up a key's line is slow, so skip texts that contain no path.
        if _contains_evidence_path(text):
            yield SourceText(text, f"{document.name}: {'.'.join(key)}", document.name, document.find_key_line(key))
    for mapping_index, mapping in enumerate(settings.get("exports", ())):
        reasons = {name: mapping[name] for name in _MAPPING_REASON_KEYS if name in mapping}
        for key, text in _flatten_table(reasons, ()):
            if _contains_evidence_path(text):
                supports = f"{document.name}: {'.'.join(key)}, for {mapping['files']}"
                yield SourceText(
                    text, supports, document.name, document.find_key_line(("exports", mapping_index, *key))
                )


def _flatten_table(table: Mapping[str, object], parent_key: KeyPath) -> Iterator[tuple[KeyPath, object]]:
    """Yield each key path with its value, or with its source for `{ value = 0.012, source = "..." }`."""
    for name, value in table.items():
        if not isinstance(value, dict):
            yield (*parent_key, name), value
        elif "value" in value:
            yield (*parent_key, name), value.get("source")
        else:
            yield from _flatten_table(value, (*parent_key, name))


def _iter_study_texts(details: ResultDetails, files: Sequence[InputFile]) -> Iterator[SourceText]:
    for study in details.get("studies", ()):
        if not study.get("sha256"):
            continue  # Its study.toml cannot be used, which blocks the part.
        settings_file = next(file for file in files if file.name == f"studies/{study['name']}/study.toml")
        try:
            yield from _iter_settings_texts(TomlDocument.from_file(settings_file.path, settings_file.name))
        except ConfigError:
            continue
        for row in study.get("data", {}).get("corrections", ()):
            yield SourceText(row["reason"], _describe_correction(row), row["source_file"], row["source_line"])


def _iter_row_texts(details: ResultDetails) -> Iterator[SourceText]:
    for correction in details.get("corrections", ()):
        yield SourceText(
            correction["reason"], _describe_correction(correction), correction["source_file"], correction["source_line"]
        )
    for calibration in details.get("calibration_records", ()):
        instrument = calibration["instrument_id"] or f"{calibration['dataset']}, {calibration['column']}"
        supports = f"The calibration that was due on {calibration['due']} ({instrument})"
        yield SourceText(
            dict(calibration).get("certificate"), supports, calibration["source_file"], calibration["source_line"]
        )
    for downtime in details.get("downtime", ()):
        yield SourceText(
            downtime["reason"],
            f"The downtime from {downtime['start']}",
            downtime["source_file"],
            downtime["source_line"],
        )


def _describe_correction(correction: Mapping[str, object]) -> str:
    return f"The correction of {correction['file']} line {correction['line']:.0f}, {correction['column']}"
