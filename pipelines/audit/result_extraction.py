"""Recovery of an issued result from its pack, for an output directory that has lost it."""

import contextlib
import tempfile
from pathlib import Path
from typing import cast

from kilnledger.pipelines.audit import integrity, recomputation
from kilnledger.pipelines.audit.pack_archive import RESULT_MEMBER, Pack, PackError
from kilnledger.pipelines.audit.pack_models import IssuanceTerms
from kilnledger.pipelines.config.toml_document import ConfigError
from kilnledger.pipelines.storage.evidence import stored_documents
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.period_results import PeriodResult, list_subperiods
from kilnledger.pipelines.text import quote_value


def load_pack_result(path: Path, store: ObjectStore) -> tuple[IssuanceTerms, PeriodResult]:
    """Return the pack's terms and its issued result, recalculating its rows and intermediate tables into `store`.

    Raise PackError unless the pack is intact. The current rules need not support its credits.
    """
    with tempfile.TemporaryDirectory(prefix="kilnledger-") as temporary_directory:
        pack = Pack.unpack(path, Path(temporary_directory))
        faults = integrity.find_integrity_faults(pack)
        if faults:
            raise PackError(f"{path.name} is not intact. {' '.join(faults[:3])}")
        project_id = pack.terms.project_id
        if project_id in ("", ".", "..") or any(character in project_id for character in "/\\\0"):
            raise PackError(f"{path.name} is of the project {quote_value(project_id)}, which is not a directory name.")
        recomputed_subperiods: list[PeriodResult] = []
        with contextlib.suppress(ConfigError, PackError):
            inputs = recomputation.ingest_pack_files(store, pack.inputs, pack.terms.excluded, project_id)
            recomputed_subperiods = recomputation.calculate_range_subperiods(inputs, pack.result.date_range)
        issued_result = extract_issued_result(pack)
        cited_names = stored_documents.get_cited_digests(issued_result)
        for file in pack.inputs:
            if file.name in cited_names:
                stored_documents.store_document(store, project_id, file)

    by_date_range = {
        (subperiod["period_start"], subperiod["period_end"]): subperiod for subperiod in recomputed_subperiods
    }
    for subperiod in list_subperiods(issued_result):
        recomputed = by_date_range.get((subperiod["period_start"], subperiod["period_end"]))
        if recomputed:
            subperiod["datasets"], subperiod["workings"] = recomputed["datasets"], recomputed["workings"]
    return pack.terms, issued_result


def extract_issued_result(pack: Pack) -> PeriodResult:
    """Return result.json without the keys that the report added. It refers to no stored tables."""
    raw_result = pack.read_raw_json(RESULT_MEMBER)
    issued_result = cast(
        PeriodResult, {key: value for key, value in raw_result.items() if key in PeriodResult.__annotations__}
    )
    for period_result in (issued_result, *issued_result.get("parts", ())):
        period_result["datasets"], period_result["workings"] = {}, {}
    return issued_result
