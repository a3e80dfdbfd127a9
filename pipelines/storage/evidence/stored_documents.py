"""Stored copies of cited documents, and the report's links to them.

An issued report retains each document as it was cited, even if the project's file changes later.
"""

import os
import shutil
from collections.abc import Callable
from urllib.parse import quote

from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.storage.object_store import ObjectStore, replace_file_with_retry, use_temporary_sibling
from kilnledger.pipelines.storage.period_results import PeriodResult, list_subperiods
from kilnledger.validation.schemas.results.report_input import ListedDocument


def store_document(store: ObjectStore, project_id: str, file: InputFile) -> None:
    """Copy `file` into `store`, unless an intact copy is already there."""
    object_name = _format_object_name(file.sha256)
    if store.is_intact(project_id, object_name):
        return
    target_path = store.get_object_path(project_id, object_name)
    with use_temporary_sibling(target_path) as temporary_path:
        shutil.copyfile(file.path, temporary_path)
        replace_file_with_retry(temporary_path, target_path)


def get_cited_digests(period_result: PeriodResult) -> dict[str, str]:
    """Return the SHA-256, by path, of each existing document that `period_result` cites."""
    rows = (row for subperiod in list_subperiods(period_result) for row in subperiod["details"].get("evidence", ()))
    return {row["file"]: row["sha256"] for row in rows if row["sha256"]}


def list_cited_documents(period_result: PeriodResult, href_prefix: str) -> list[ListedDocument]:
    """Return one row per cited document and page.

    `href_prefix` is the relative URL from the report to the directory that contains evidence/.
    """
    rows: dict[tuple[str, int], ListedDocument] = {}
    for subperiod in list_subperiods(period_result):
        for cited in subperiod["details"].get("evidence", ()):
            file, page = cited["file"], cited["page"]
            href = None
            if cited["sha256"]:
                href = href_prefix + quote(file)
                if page:
                    href += f"#page={page}"
            new_row = ListedDocument(file=file, page=page, supports=[], sha256=cited["sha256"], href=href)
            row = rows.setdefault((file, page or 0), new_row)
            if cited["supports"] not in row["supports"]:
                row["supports"].append(cited["supports"])
    return [rows[key] for key in sorted(rows)]


def read_cited_documents(
    store: ObjectStore, get_project_id: Callable[[PeriodResult], str], period_result: PeriodResult
) -> dict[str, bytes]:
    """Return the content of each cited document by path. `get_project_id` gives the project that stores a subperiod."""
    object_keys = {
        path: (get_project_id(subperiod), _format_object_name(sha256))
        for subperiod in list_subperiods(period_result)
        for path, sha256 in get_cited_digests(subperiod).items()
    }
    # Links use UTF-8 file names, regardless of the file system encoding.
    return {
        os.fsdecode(path.encode()): store.get_verified_path(*object_key).read_bytes()
        for path, object_key in object_keys.items()
    }


def _format_object_name(sha256: str) -> str:
    return f"{sha256}.document"
