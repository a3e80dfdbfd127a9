"""Resolution of citations to documents, with a finding for each missing document."""

import difflib
import unicodedata
from collections.abc import Mapping, Sequence

from kilnledger.pipelines.config.file_inventory import EVIDENCE_PREFIX, InputFile
from kilnledger.pipelines.config.project_loader import Project
from kilnledger.pipelines.storage.evidence import citation_parser, stored_documents
from kilnledger.pipelines.storage.evidence.citation_parser import Citation, SourceText
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.text import quote_value
from kilnledger.validation.finding_model import Finding, format_location
from kilnledger.validation.schemas.results.detail_tables import CitedDocument, ResultDetails


def resolve_citations(
    year: int, details: ResultDetails, project: Project, files: Sequence[InputFile], store: ObjectStore
) -> tuple[list[CitedDocument], list[Finding]]:
    """Store the documents that the settings of `year` and a subperiod's `details` cite. Return their rows and findings.

    A cited path is only looked up in `files`, so it cannot escape the project.
    """
    subperiod_citations, embedded_path_texts = citation_parser.collect_citations(year, details, project, files)
    # macOS stores file names in decomposed Unicode form (NFD).
    documents = {
        unicodedata.normalize("NFC", file.name): file for file in files if file.name.startswith(EVIDENCE_PREFIX)
    }
    rows, missing_findings = [], {}
    for citation in subperiod_citations:
        file = documents.get(citation.path)
        row = CitedDocument(
            file=citation.path, page=citation.page, supports=citation.cited_by.supports, sha256=None, size_bytes=None
        )
        if file and not file.problem:
            stored_documents.store_document(store, project.id, file)
            row["file"], row["sha256"], row["size_bytes"] = file.name, file.sha256, file.size_bytes
        elif citation.path not in missing_findings:
            missing_findings[citation.path] = _build_missing_document_finding(citation, documents)
        rows.append(row)
    return rows, [*map(_build_embedded_path_finding, embedded_path_texts), *missing_findings.values()]


def cites_document(source: str | None, files: Sequence[InputFile]) -> bool:
    """Return whether `source` is the path of a document that exists under evidence/ and is not empty."""
    citation = citation_parser.parse_citation(source)
    if citation is None:
        return False
    documents = (
        file for file in files if file.name.startswith(EVIDENCE_PREFIX) and file.size_bytes and not file.problem
    )
    return any(unicodedata.normalize("NFC", file.name) == citation[0] for file in documents)


def _format_location(text: SourceText) -> str:
    return format_location(text.file, text.line)


def _build_embedded_path_finding(text: SourceText) -> Finding:
    message = (
        f"{_format_location(text)} has a path within a sentence. To cite and pack the document, give only its path."
    )
    return Finding("note", "evidence_not_cited", message, text.file, text.line)


def _build_missing_document_finding(citation: Citation, documents: Mapping[str, InputFile]) -> Finding:
    text = citation.cited_by
    explanation = _explain_missing_document(citation.path, documents)
    message = f"{_format_location(text)} cites {quote_value(citation.path, 200)}. {explanation}"
    return Finding("review", "evidence_missing", message, text.file, text.line, context={"path": citation.path})


def _explain_missing_document(path: str, documents: Mapping[str, InputFile]) -> str:
    if ".." in path.split("/"):
        return f'A cited path cannot leave {EVIDENCE_PREFIX}. Copy the document there, and cite it without "..".'
    for name, file in documents.items():
        if file.problem and f"{path}/".startswith(name.removesuffix("/") + "/"):
            return f"{name} {file.problem}"
    # Strip the common prefix, which would inflate every similarity ratio.
    names = {name[len(EVIDENCE_PREFIX) :].casefold(): name for name, file in documents.items() if not file.problem}
    close_matches = difflib.get_close_matches(path[len(EVIDENCE_PREFIX) :].casefold(), list(names), n=1)
    if not close_matches:
        close_matches = [name for name in names if name.rpartition("/")[2] == path.casefold().rpartition("/")[2]]
    hint = f" Did you mean {names[close_matches[0]]}?" if close_matches else ""
    return f"There is no such document.{hint} Add it, or correct the path. To cite a page, end the path with #page=31."
