"""Writing of the smallest pack that reproduces an issuance's figures, with a check that it does."""

import contextlib
import json
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kilnledger.pipelines.audit import (
    credit_support,
    document_comparison,
    exclusions,
    integrity,
    recomputation,
    result_comparison,
    rules_versions,
)
from kilnledger.pipelines.audit.pack_archive import INPUTS_FROM_REPORTS, Pack, write_pack_archive
from kilnledger.pipelines.audit.pack_models import ExcludedFile, IssuanceTerms, StatedResult
from kilnledger.pipelines.audit.recomputation import RecomputedResult, SubperiodCalculator
from kilnledger.pipelines.config import file_inventory
from kilnledger.pipelines.config.file_inventory import (
    RESOLUTIONS_FILE_NAME,
    InputFile,
    is_calculation_input,
    is_custom_suite,
)
from kilnledger.pipelines.config.project_loader import load_project
from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.publish.report_rendering import load_intermediate_tables, render_result_files
from kilnledger.pipelines.storage import code_fingerprints
from kilnledger.pipelines.storage.evidence import stored_documents
from kilnledger.pipelines.storage.format_version import FORMAT
from kilnledger.pipelines.storage.object_store import (
    ObjectStore,
    hash_json,
    replace_file_durably,
    use_temporary_sibling,
)
from kilnledger.pipelines.storage.period_results import (
    PeriodResult,
    ProjectCalculation,
    list_subperiods,
)
from kilnledger.pipelines.storage.result_summaries import collect_source_hashes
from kilnledger.pipelines.warehouse.ledger_export import summarize_issuance
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS

_ENTRY_KEYS = ("project_id", "key", "year", "first_day", "last_day")
MAX_CACHED_SELECTIONS = 3
"""A pack tries at most this many selections of files."""


@dataclass(frozen=True)
class PackCandidate:
    """A selection of files, and the result that they give on their own."""

    files: list[InputFile]
    terms: IssuanceTerms
    recomputed: RecomputedResult

    @property
    def period_result(self) -> PeriodResult:
        """The recomputed result."""
        return self.recomputed.period_result


@dataclass(frozen=True)
class PackSource:
    """The inputs of a pack."""

    period_result: PeriodResult
    entry: Mapping[str, Any]
    files: Sequence[InputFile]
    """All the project's files."""
    calculation: ProjectCalculation | None
    """The calculation of `files`."""
    deficit_as_issued_tco2e: float | None
    """The deficit that the immediately preceding issuance carried forward."""
    superseded: Sequence[str]
    """The digests of the revised and withdrawn packs for any of these days."""


@dataclass(frozen=True)
class PackContents:
    """The selected files and the rendered reports of a pack."""

    candidate: PackCandidate
    reports: dict[str, bytes]
    is_reproduced: bool
    """Whether the selected files gave the same result and the same intermediate tables."""


@dataclass
class PackWorkspace:
    """A temporary store for recomputing the packs of one `issue`, in which packs with equal files share the work."""

    store: ObjectStore
    _calculators: dict[str, SubperiodCalculator] = field(default_factory=dict)

    def get_calculator(self, files: Sequence[InputFile], excluded: Mapping[str, ExcludedFile]) -> SubperiodCalculator:
        """Return the calculator of `files` with the placeholders of `excluded`, ingesting them if necessary."""
        key = hash_json([[(file.name, file.sha256) for file in files], excluded])
        if key not in self._calculators:
            if len(self._calculators) == MAX_CACHED_SELECTIONS:
                del self._calculators[next(iter(self._calculators))]
            self._calculators[key] = SubperiodCalculator(recomputation.ingest_pack_files(self.store, files, excluded))
        return self._calculators[key]


@contextlib.contextmanager
def open_workspace() -> Iterator[PackWorkspace]:
    """Yield an empty workspace, and delete its store afterwards."""
    with tempfile.TemporaryDirectory(prefix="kilnledger-") as temporary_directory:
        yield PackWorkspace(ObjectStore(Path(temporary_directory) / "out"))


def write_verified_pack(path: Path, store: ObjectStore, source: PackSource, workspace: PackWorkspace) -> str:
    """Write the pack of `source` to `path` atomically, and return its digest."""
    with (
        tempfile.TemporaryDirectory(prefix="kilnledger-") as temporary_directory,
        use_temporary_sibling(path) as temporary_path,
    ):
        contents = _select_contents(store, source, workspace)
        candidate = contents.candidate
        write_pack_archive(temporary_path, candidate.terms, candidate.files, contents.reports)
        file_inventory.verify_files_unchanged(source.files)
        pack = Pack.unpack(temporary_path, Path(temporary_directory))
        faults = (
            integrity.find_integrity_faults(pack)
            or credit_support.check_credit_support(pack, candidate.recomputed).differences
        )
        # An equal result and equal tables imply equal documents, so they are re-rendered only if that is not
        # established.
        if not faults and not contents.is_reproduced:
            faults = document_comparison.compare_documents(pack, candidate.period_result, workspace.store).differences
        if faults:
            raise KilnledgerError(f"The pack would not verify. {' '.join(faults[:3])}")
        digest = file_inventory.hash_file(temporary_path)
        replace_file_durably(temporary_path, path)
    return digest


def preview_terms(store: ObjectStore, source: PackSource, workspace: PackWorkspace) -> IssuanceTerms:
    """Return the terms that `write_verified_pack` would write, which list the packed and the excluded files."""
    return _select_contents(store, source, workspace).candidate.terms


def _select_contents(store: ObjectStore, source: PackSource, workspace: PackWorkspace) -> PackContents:
    """Render the reports, and select the fewest files that reproduce the result in `workspace`."""
    period_result, key, issuance = source.period_result, source.entry["key"], summarize_issuance(source.entry)
    reports = render_result_files(
        store,
        lambda _: period_result["project_id"],
        period_result,
        inputs_path=INPUTS_FROM_REPORTS,
        key=key,
        issuance=issuance,
    )
    raw_result = json.loads(reports["result.json"])
    result = StatedResult.model_validate_json(reports["result.json"])
    terms = _build_terms(source)
    project = load_project(recomputation.PLACEHOLDER_PROJECT_ID, source.files)
    terms.excluded = exclusions.find_excluded_files(project, source.files, workspace.store)
    files = [file for file in source.files if file.name not in terms.excluded]
    for selected_files in _iter_file_selections(store, period_result, files, source.calculation):
        candidate = _recompute_candidate(selected_files, files, terms, result, workspace)
        is_reproduced = _is_sufficient(candidate, result, raw_result) and _has_same_tables(
            store, period_result, workspace.store, candidate.period_result
        )
        if is_reproduced and _supports_deficit(candidate):
            break
    candidate.terms.on_trust = _list_external_keys(candidate, result, raw_result)
    return PackContents(candidate, reports, is_reproduced)


def _supports_deficit(candidate: PackCandidate) -> bool:
    """Return False if the deficit has fallen since the issuance before, and the chosen files do not show why."""
    as_issued = candidate.terms.deficit_as_issued_tco2e or 0.0
    return candidate.recomputed.deficit_is_known or candidate.terms.deficit_brought_forward_tco2e >= as_issued


def _iter_file_selections(
    store: ObjectStore, period_result: PeriodResult, files: Sequence[InputFile], calculation: ProjectCalculation | None
) -> Iterator[list[InputFile]]:
    """Yield increasingly large selections of `files`. None includes an uncited document."""
    usable = [file for file in files if not file.problem]
    required_names = {
        RESOLUTIONS_FILE_NAME,
        *stored_documents.get_cited_digests(period_result),
        *(file.name for file in usable if is_custom_suite(file.name)),
    }
    period_names = (
        required_names
        | set(collect_source_hashes(period_result))
        | _list_corrected_files(store, period_result["project_id"], calculation)
    )
    neighbour_names = period_names | _list_year_spanning_files(calculation)
    all_names = required_names | {file.name for file in usable if is_calculation_input(file.name)}
    previous_selection: list[InputFile] = []
    for names in (period_names, neighbour_names, all_names):
        container_names = {container_name for name in names for container_name in integrity.list_container_names(name)}
        selected_files = [file for file in usable if file.name in container_names]
        if selected_files != previous_selection:
            yield selected_files
        previous_selection = selected_files


def _list_corrected_files(store: ObjectStore, project_id: str, calculation: ProjectCalculation | None) -> set[str]:
    """Return the exports that any year's corrections name. A correction of a missing file blocks every year."""
    if calculation is None:
        return set()
    corrected_names = set()
    for result_name, *_ in calculation["years"].values():
        for subperiod in list_subperiods(store.get_json(project_id, result_name)):
            corrected_names |= {
                row["file"].casefold().replace("\\", "/") for row in subperiod["details"].get("corrections", ())
            }
    tables = (table["file"] for table in calculation["files"])
    return {table for table in tables if any(name in table.casefold() for name in corrected_names)}


def _list_year_spanning_files(calculation: ProjectCalculation | None) -> set[str]:
    """Return the exports whose rows can span a year boundary, such as bills and meter registers."""
    tables = calculation["files"] if calculation else []
    return {
        table["file"]
        for table in tables
        if table["dataset"] in EXPORT_DATASETS and EXPORT_DATASETS[table["dataset"]].spans_years
    }


def _recompute_candidate(
    selected_files: list[InputFile],
    files: Sequence[InputFile],
    terms: IssuanceTerms,
    result: StatedResult,
    workspace: PackWorkspace,
) -> PackCandidate:
    inputs = {file.name: file.sha256 for file in selected_files}
    omitted = {file.name: file.sha256 for file in files if file.name not in inputs and is_calculation_input(file.name)}
    terms = terms.model_copy(update={"inputs": inputs, "omitted": omitted})
    calculator = workspace.get_calculator(selected_files, terms.excluded)
    return PackCandidate(selected_files, terms, recomputation.recompute_result(calculator, result, terms))


def _is_sufficient(candidate: PackCandidate, result: StatedResult, raw_result: Mapping[str, Any]) -> bool:
    """Return whether the candidate's files give the same figures from the same rows."""
    if candidate.period_result["status"] == "blocked":
        return False
    if result_comparison.find_figure_mismatches(result, candidate.period_result):
        return False
    mismatched_keys = result_comparison.find_content_mismatches(raw_result, candidate.period_result, compare_text=True)
    return all(map(result_comparison.is_external_content, mismatched_keys))


def _has_same_tables(
    store: ObjectStore, period_result: PeriodResult, temporary_store: ObjectStore, recomputed: PeriodResult
) -> bool:
    """Return whether the intermediate tables that the documents show are identical."""
    for subperiod, recomputed_subperiod in zip(
        list_subperiods(period_result), list_subperiods(recomputed), strict=True
    ):
        issued_tables = load_intermediate_tables(store, period_result["project_id"], subperiod)
        tables = load_intermediate_tables(temporary_store, recomputation.PLACEHOLDER_PROJECT_ID, recomputed_subperiod)
        if issued_tables.keys() != tables.keys() or not all(
            issued_tables[name].equals(tables[name]) for name in issued_tables
        ):
            return False
    return True


def _list_external_keys(candidate: PackCandidate, result: StatedResult, raw_result: Mapping[str, Any]) -> list[str]:
    """Return the keys of result.json that come from other years, other projects or custom suites."""
    if not _is_sufficient(candidate, result, raw_result):
        return []
    content = result_comparison.find_content_mismatches(raw_result, candidate.period_result, compare_text=True)
    return [*content, *result_comparison.list_unaccepted_reviews(candidate.period_result, candidate.terms.accepted)]


def _build_terms(source: PackSource) -> IssuanceTerms:
    """Build the terms, without the selection of files."""
    period_result, entry = source.period_result, source.entry
    terms = {
        "format": FORMAT,
        "rules_version": rules_versions.RULES,
        **{key: entry[key] for key in _ENTRY_KEYS},
        **summarize_issuance(entry),
        "credits": period_result["result"]["credits"],
        "withheld_credits": period_result["result"]["withheld_credits"],
        "quantity": sum(subperiod["quantity"] for subperiod in entry["parts"]),
        "deficit_brought_forward_tco2e": list_subperiods(period_result)[0]["figures"]["deficit_in_tco2e"]["value"],
        "deficit_as_issued_tco2e": source.deficit_as_issued_tco2e,
        "superseded": source.superseded,
        "years": {subperiod["year"]: {} for subperiod in entry["parts"]},
        "inputs": {},
        "rendering": code_fingerprints.get_rendering_fingerprint(),
        "versions": code_fingerprints.get_library_versions(),
    }
    # An undecodable byte in a name becomes a question mark, as it does in result.json.
    return IssuanceTerms.model_validate_json(json.dumps(terms, ensure_ascii=False).encode(errors="replace"))
