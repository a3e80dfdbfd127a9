"""The unit of work: one project, recalculated only if its files, its configuration or the calculation code changed."""

import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

from kilnledger.pipelines.config import file_inventory
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.errors import KilnledgerError, TransientError, report_internal_error, translate_system_errors
from kilnledger.pipelines.progress import log_duration
from kilnledger.pipelines.storage import code_fingerprints, period_results
from kilnledger.pipelines.storage.object_store import ObjectStore, hash_json
from kilnledger.pipelines.storage.period_results import ProjectCalculation, StoredFinding
from kilnledger.pipelines.storage.published_state import State
from kilnledger.validation.finding_model import Finding

LATEST_CACHE_KEY = "latest"
"""The cache entry that names a project's last computed results, so that `prune` keeps them until they are published."""


@dataclass
class ComputedProject:
    """The output of a project's task. It holds only identifiers, so it fits in an Airflow XCom."""

    project_id: str
    fingerprint: str = ""
    years: dict[str, str] = field(default_factory=dict)
    """The object name of each year's result."""
    keep: list[int] | None = None
    """The other published years that may remain. None keeps all."""
    problems: list[StoredFinding] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    fault: str | None = None
    year_so_far: str | None = None
    """The object name of its year-to-date data."""
    other_years: dict[str, str] = field(default_factory=dict)
    """The object name of each unrequested year that has data, since any of them may carry a deficit."""


def scan_project_inputs(portfolio: Portfolio, store: ObjectStore, project_id: str) -> tuple[list[InputFile], str]:
    """Return the project's input files and their combined fingerprint, updating the file hash cache."""
    cached_hashes = store.read_cache(project_id, "seen")
    files = file_inventory.list_input_files(portfolio.get_project_directory(project_id), cached_hashes)
    current_hashes = file_inventory.build_digest_cache(files)
    if current_hashes != cached_hashes:
        store.write_cache(project_id, "seen", current_hashes)
    return files, compute_input_fingerprint(files)


def compute_input_fingerprint(files: Sequence[InputFile]) -> str:
    """Hash `files` together with the version of the calculation code."""
    return hash_json(
        [code_fingerprints.get_calculation_fingerprint(), [(file.name, file.sha256, file.problem) for file in files]]
    )


def load_cached_outcome(portfolio: Portfolio, project_id: str, years: Collection[int] | None) -> ComputedProject | None:
    """Return the cached outcome if it is still valid, without loading any heavy library."""
    store = ObjectStore(portfolio.output_directory)
    _, fingerprint = scan_project_inputs(portfolio, store, project_id)
    outcome, damaged_paths = _load_stored_outcome(store, project_id, fingerprint, years)
    return None if damaged_paths else outcome


def run_project_task(portfolio: Portfolio, project_id: str, years: Collection[int] | None) -> ComputedProject:
    """Calculate `project_id`, or reuse its cached calculation.

    Raise only TransientError. Invalid data results in blocked years.
    """
    with translate_system_errors():
        store = ObjectStore(portfolio.output_directory).ensure_initialized()
        # The years of a backfill run concurrently. The first task calculates all years, and the others reuse its
        # result.
        with store.acquire_lock(project_id), log_duration(f"Computing {project_id}"):
            files, fingerprint = scan_project_inputs(portfolio, store, project_id)
            outcome, damaged_paths = _load_stored_outcome(store, project_id, fingerprint, years)
            if outcome and not damaged_paths:
                return outcome
            cached_years = store.read_cache(project_id, f"computed/{fingerprint}").get("years", ())
            published_years = [int(year) for year in State.load(store).heads.get(project_id, ())]
            calculation, is_cacheable = calculate_or_block(
                project_id,
                files,
                store,
                {*(years or ()), *map(int, cached_years)},
                published_years,
                with_year_to_date=True,
            )
            file_inventory.verify_files_unchanged(files)
            if is_cacheable:
                store.write_cache(project_id, f"computed/{fingerprint}", calculation)
            result_names = [names[0] for names in calculation["years"].values()]
            store.write_cache(project_id, LATEST_CACHE_KEY, {"fingerprint": fingerprint, "records": result_names})
    outcome = build_project_outcome(project_id, fingerprint, calculation, years)
    outcome.notices = [f"{path} was damaged or missing, and has been computed again." for path in damaged_paths[:3]]
    return outcome


def try_run_project_task(portfolio: Portfolio, project_id: str, years: Collection[int] | None) -> ComputedProject:
    """Call `run_project_task`, returning a TransientError as the outcome's `fault` instead of raising it."""
    try:
        return run_project_task(portfolio, project_id, years)
    except TransientError as error:
        return ComputedProject(project_id, fault=str(error))


def calculate_or_block(
    project_id: str,
    files: Sequence[InputFile],
    store: ObjectStore,
    extra_years: Collection[int],
    published_years: Collection[int] = (),
    *,
    with_year_to_date: bool = False,
) -> tuple[ProjectCalculation, bool]:
    """Calculate the project's years, and return the calculation and whether it may be cached.

    If the project cannot be loaded, all years are blocked.
    """
    from kilnledger.pipelines.config.project_loader import load_project, scan_configured_years
    from kilnledger.pipelines.config.toml_document import ConfigError
    from kilnledger.pipelines.forecast import cutoff
    from kilnledger.pipelines.orchestration import project_calculation

    try:
        with translate_system_errors():
            project = load_project(project_id, files)
            build_year_to_date = cutoff.calculate_latest_year_to_date if with_year_to_date else None
            return project_calculation.calculate_project(
                project, files, store, extra_years, build_year_to_date=build_year_to_date
            ), True
    except ConfigError as error:
        findings = error.findings
    except KilnledgerError:
        file_inventory.verify_files_unchanged(files)
        raise
    except Exception as error:
        file_inventory.verify_files_unchanged(files)
        findings = [Finding("block", "internal_error", report_internal_error(error))]
    default_years = sorted({*scan_configured_years(files), *published_years})
    years = {
        str(year): [store.put_json(project_id, period_results.create_empty_result(project_id, year, findings))]
        for year in sorted({*default_years, *extra_years})
    }
    problems = [] if default_years else period_results.serialize_with_ids(findings)
    return {
        "natural": default_years,
        "crediting": list(map(int, years)),
        "sharing": {},
        "cache": [],
        "holds_from_us": None,
        "holds_until_us": None,
        "years": years,
        "problems": problems,
        "files": [],
    }, False


def read_cached_calculation(store: ObjectStore, project_id: str, fingerprint: str) -> ProjectCalculation | None:
    """Return the cached calculation for `fingerprint`, or None if the clock is outside its validity interval."""
    calculation = cast(ProjectCalculation, store.read_cache(project_id, f"computed/{fingerprint}"))
    if not calculation:
        return None
    now_us = time.time() * 1e6
    from_us = calculation.get("holds_from_us")
    until_us = calculation.get("holds_until_us")
    if from_us is not None and now_us < from_us:
        return None
    if until_us is not None and now_us >= until_us:
        return None
    return calculation


def load_intact_calculation(
    project_id: str, files: Sequence[InputFile], store: ObjectStore, years: Collection[int]
) -> ProjectCalculation | None:
    """Return the cached calculation of `files`, if it has all `years` and its objects are intact."""
    calculation = read_cached_calculation(store, project_id, compute_input_fingerprint(files))
    if not calculation:
        return None
    if any(str(year) not in calculation["years"] for year in years if year in calculation["crediting"]):
        return None
    for object_names in calculation["years"].values():
        if not all(store.is_intact(project_id, name) for name in object_names):
            return None
    return calculation


def load_or_calculate(
    project_id: str, files: Sequence[InputFile], store: ObjectStore, years: Collection[int]
) -> ProjectCalculation:
    """Return the calculation of the default years and `years`, for a command that publishes nothing."""
    cached = load_intact_calculation(project_id, files, store, years)
    return cached or calculate_or_block(project_id, files, store, years)[0]


def _load_stored_outcome(
    store: ObjectStore, project_id: str, fingerprint: str, years: Collection[int] | None
) -> tuple[ComputedProject | None, list[Path]]:
    calculation = read_cached_calculation(store, project_id, fingerprint)
    if not calculation or any(
        str(year) not in calculation["years"] for year in _resolve_requested_years(calculation, years)
    ):
        return None, []
    required_years = {*_resolve_requested_years(calculation, years), *calculation["natural"]}
    names = [name for year in sorted(required_years) for name in calculation["years"][str(year)]]
    names += filter(None, [calculation.get("year_so_far")])
    damaged_paths = [store.get_object_path(project_id, name) for name in names if not store.is_intact(project_id, name)]
    return build_project_outcome(project_id, fingerprint, calculation, years), damaged_paths


def _resolve_requested_years(calculation: ProjectCalculation, years: Collection[int] | None) -> list[int]:
    if years is None:
        return calculation["natural"]
    requested_years = set(years) & set(calculation["crediting"])
    return sorted(requested_years.union(*(calculation["sharing"].get(str(year), ()) for year in requested_years)))


def build_project_outcome(
    project_id: str, fingerprint: str, calculation: ProjectCalculation, years: Collection[int] | None
) -> ComputedProject:
    """Build the outcome for `years` from `calculation`."""
    selected_years = {
        str(year): calculation["years"][str(year)][0] for year in _resolve_requested_years(calculation, years)
    }
    keep = [] if years is None else calculation["crediting"]
    problems = [] if selected_years else calculation["problems"]
    other_years = {
        year: calculation["years"][year][0] for year in map(str, calculation["natural"]) if year not in selected_years
    }
    return ComputedProject(
        project_id,
        fingerprint,
        selected_years,
        keep,
        problems,
        year_so_far=calculation.get("year_so_far"),
        other_years=other_years,
    )
