"""Attribution of the change since an issuance to its causes, by applying each change in turn and recalculating."""

import copy
import dataclasses
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kilnledger.pipelines.audit import recomputation, result_extraction, rules_versions
from kilnledger.pipelines.audit.integrity import is_approximately_equal
from kilnledger.pipelines.audit.pack_archive import Pack, PackError
from kilnledger.pipelines.config import file_inventory
from kilnledger.pipelines.config.calendars import DateRange, is_partitioned_by
from kilnledger.pipelines.config.file_inventory import EVIDENCE_PREFIX, InputFile, is_calculation_input
from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME, build_project, load_project
from kilnledger.pipelines.config.toml_document import ConfigError, TomlDocument
from kilnledger.pipelines.credits import published_view
from kilnledger.pipelines.emissions import project_inputs
from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.orchestration.previews import preview_projects
from kilnledger.pipelines.storage import aggregation, pack_directory
from kilnledger.pipelines.storage.entry_schema import LedgerEntry
from kilnledger.pipelines.storage.evidence import stored_documents
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.period_results import PeriodResult, get_result_range, list_subperiods
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.storage.result_summaries import find_restated_figures, undo_withholding
from kilnledger.pipelines.text import YearOrPeriodEnd

MAX_STEP_COUNT = 30
"""Each step is a recalculation, so changes beyond this count are applied together."""
TomlTable = dict[str, Any]
"""A parsed table of project.toml."""


@dataclass
class IssuanceDiff:
    """The result of `diff`: the issued and the current result, and the causes of the change."""

    revision: int
    issued: PeriodResult
    now: PeriodResult
    causes: list[tuple[str, float | None]] = field(default_factory=list)
    """Each change with its effect on ER in tCO2e, or None if the period could not be calculated after it."""

    @property
    def figures_before_withholding(self) -> tuple[dict[str, float | None], dict[str, float | None]]:
        """The result figures as issued and now, with the withheld credits added back."""
        return undo_withholding(self.issued["result"]), undo_withholding(self.now["result"])

    @property
    def changed_figures(self) -> list[str]:
        """The names of the result figures that differ, before withholding."""
        return find_restated_figures(self.issued["result"], self.now["result"])

    @property
    def deficit_decrease_tco2e(self) -> float:
        """The deficit brought forward as issued, less the current one. 0 if either is unknown."""
        issued_deficit = list_subperiods(self.issued)[0]["figures"].get("deficit_in_tco2e")
        current_deficit = list_subperiods(self.now)[0]["figures"].get("deficit_in_tco2e")
        if not (issued_deficit and current_deficit):
            return 0
        return issued_deficit["value"] - current_deficit["value"]


@dataclass(frozen=True)
class AttributionStep:
    """The project's files and configuration after one more change."""

    causes: list[str]
    files: dict[str, InputFile]
    config: TomlTable


def diff_since_issuance(portfolio: Portfolio, project_id: str, period_key: YearOrPeriodEnd) -> IssuanceDiff:
    """Compare the issuance of `period_key` with the current files, and attribute the change in ER."""
    store = ObjectStore(portfolio.output_directory)
    portfolio.list_project_ids([project_id])
    entry = published_view.require_active_issuance(State.load(store), project_id, period_key)
    path = _locate_pack(store, entry)
    current_files = file_inventory.list_input_files(portfolio.get_project_directory(project_id))
    with tempfile.TemporaryDirectory(prefix="kilnledger-") as temporary_directory:
        temporary_store = ObjectStore(Path(temporary_directory) / "out")
        pack = Pack.unpack(path, Path(temporary_directory))
        issued_result = result_extraction.extract_issued_result(pack)
        current_result = _compute_current_result(project_id, current_files, pack.result.date_range, temporary_store)
        steps = _limit_steps(list(_iter_steps(pack, current_files)))
        causes = list(_attribute_changes(issued_result, steps, project_id, temporary_store))
        causes += [(change, 0.0) for change in _iter_neutral_changes(pack, current_files, current_result)]
    return IssuanceDiff(entry["revision"], issued_result, current_result, causes)


def _locate_pack(store: ObjectStore, entry: LedgerEntry) -> Path:
    pack_path = pack_directory.get_pack_path(store, entry)
    for path in (pack_path, pack_directory.get_pending_path(store, entry["digest"])):
        if path.is_file() and file_inventory.hash_file(path) == entry["digest"]:
            return path
    raise KilnledgerError(f"{pack_path} is missing, or is not the pack that was issued. Restore it from a backup.")


def _compute_current_result(
    project_id: str, files: list[InputFile], date_range: DateRange, store: ObjectStore
) -> PeriodResult:
    try:
        calendar = load_project(project_id, files).calendar
    except ConfigError as error:
        message = error.findings[0].message
        if len(error.findings) > 1:
            message += f" `kilnledger check` lists {len(error.findings) - 1} more."
        raise KilnledgerError(message) from None
    # Any earlier year may leave a deficit.
    years = calendar.get_years_between(calendar.start, date_range.end)
    (preview,) = preview_projects(store, {project_id: files}, years)
    subperiods = []
    for year in preview.years.values():
        for subperiod in list_subperiods(year):
            if subperiod["period_start"] and date_range.contains_range(get_result_range(subperiod)):
                subperiods.append(subperiod)
    if not is_partitioned_by(date_range, map(get_result_range, subperiods)):
        raise KilnledgerError(
            f"{date_range} was issued, but project.toml no longer cuts the years at those days. Restore "
            "crediting_start, crediting_end, year_starts and period_ends, or withdraw the issuance."
        )
    return aggregation.combine_subperiods(subperiods)


def _iter_steps(pack: Pack, current_files: Sequence[InputFile]) -> Iterator[AttributionStep]:
    """Yield the unchanged pack, each changed key of project.toml, the added and changed files, and the removed ones."""
    current_by_name = {file.name: file for file in current_files if is_calculation_input(file.name)}
    omitted = pack.terms.omitted | pack.terms.excluded_hashes
    files = {file.name: file for file in pack.inputs if is_calculation_input(file.name)}
    # A file that the pack omitted is unchanged since issuance if its hash still matches.
    files |= {name: file for name, file in current_by_name.items() if omitted.get(name) == file.sha256}
    issued_names = {*files, *omitted}
    config = TomlDocument.from_file(files[PROJECT_FILE_NAME].path, PROJECT_FILE_NAME).data
    cause = "kilnledger's own calculation has changed"
    if pack.terms.effective_rules_version != rules_versions.RULES:
        cause += f". {rules_versions.get_changelog_hint(pack.terms.effective_rules_version)}"
    yield AttributionStep([cause], dict(files), config)

    current_config = TomlDocument.from_file(current_by_name[PROJECT_FILE_NAME].path, PROJECT_FILE_NAME).data
    for key, old, new in _iter_changed_keys(config, current_config, ()):
        config = _copy_with_key(config, key, new)
        cause = f"{PROJECT_FILE_NAME}, {'.'.join(key)}: {_format_setting(old, new)} → {_format_setting(new, old)}"
        yield AttributionStep([cause], dict(files), config)
    for name, file in current_by_name.items():
        if name != PROJECT_FILE_NAME and (name not in files or files[name].sha256 != file.sha256):
            files[name] = file
            yield AttributionStep([f"{name} {'changed' if name in issued_names else 'added'}"], dict(files), config)
    for name in sorted(files.keys() - current_by_name.keys()):
        del files[name]
        yield AttributionStep([f"{name} removed"], dict(files), config)


def _limit_steps(steps: list[AttributionStep]) -> list[AttributionStep]:
    if len(steps) <= MAX_STEP_COUNT:
        return steps
    remaining_causes = [cause for step in steps[MAX_STEP_COUNT - 1 :] for cause in step.causes]
    return [*steps[: MAX_STEP_COUNT - 1], dataclasses.replace(steps[-1], causes=remaining_causes)]


def _attribute_changes(
    issued_result: PeriodResult, steps: list[AttributionStep], project_id: str, store: ObjectStore
) -> Iterator[tuple[str, float | None]]:
    """Yield each step's effect. A step that blocks the period is merged with the next step that unblocks it."""
    before = issued_result["figures"]["reduction_tco2e"]["value"]
    pending_causes: list[str] = []
    for step in steps:
        pending_causes += step.causes
        after = _compute_step_reduction(project_id, get_result_range(issued_result), step, store)
        if after is None:
            continue
        if step is not steps[0] or not is_approximately_equal(before, after):
            yield "; ".join(pending_causes), after - before
        pending_causes, before = [], after
    if pending_causes:
        yield "; ".join(pending_causes), None


def _iter_neutral_changes(
    pack: Pack, current_files: Sequence[InputFile], current_result: PeriodResult
) -> Iterator[str]:
    """Yield the changes to cited documents and custom suites, which affect no figure."""
    packed_hashes = {file.name: file.sha256 for file in pack.inputs if not is_calculation_input(file.name)}
    cited_names = stored_documents.get_cited_digests(current_result)
    hashes = {file.name: file.sha256 for file in current_files if not is_calculation_input(file.name)}
    for name in sorted({*packed_hashes, *hashes}):
        if name not in hashes:
            yield f"{name} removed"
        elif name in packed_hashes and packed_hashes[name] != hashes[name]:
            yield f"{name} changed"
        elif name not in packed_hashes and (name in cited_names or not name.startswith(EVIDENCE_PREFIX)):
            yield f"{name} added"


def _iter_changed_keys(
    old: TomlTable, new: TomlTable, parent_path: tuple[str, ...]
) -> Iterator[tuple[tuple[str, ...], object, object]]:
    for key in old | new:
        before, after = old.get(key), new.get(key)
        if isinstance(before, dict) and isinstance(after, dict) and "value" not in before | after:
            yield from _iter_changed_keys(before, after, (*parent_path, key))
        elif before != after:
            yield (*parent_path, key), before, after


def _copy_with_key(config: TomlTable, key: tuple[str, ...], value: object) -> TomlTable:
    """Return a copy of `config` with `key` set to `value`, or removed if `value` is None."""
    changed = table = copy.deepcopy(config)
    for name in key[:-1]:
        table = table[name]
    if value is None:
        del table[key[-1]]
    else:
        table[key[-1]] = value
    return changed


def _format_setting(setting: object, other: object) -> str:
    """Format `setting`, adding its source only if its value equals that of `other`."""
    text = "not set" if setting is None else str(_unwrap_value(setting))
    if isinstance(setting, Mapping) and "source" in setting and _unwrap_value(setting) == _unwrap_value(other):
        text += f" ({setting['source']})"
    return text if len(text) <= 60 else f"{text[:60]}…"


def _unwrap_value(setting: object) -> object:
    return setting.get("value", setting) if isinstance(setting, Mapping) else setting


def _compute_step_reduction(
    project_id: str, date_range: DateRange, step: AttributionStep, store: ObjectStore
) -> float | None:
    """Return the emission reductions after `step`, or None if the period is blocked."""
    try:
        project = build_project(project_id, TomlDocument(PROJECT_FILE_NAME, "", step.config))
        inputs = project_inputs.ingest_project(project, sorted(step.files.values(), key=lambda file: file.name), store)
        subperiods = recomputation.calculate_range_subperiods(inputs, date_range)
    except ConfigError, PackError:
        return None
    if any(finding["severity"] == "block" for subperiod in subperiods for finding in subperiod["findings"]):
        return None
    return sum(subperiod["figures"]["reduction_tco2e"]["value"] for subperiod in subperiods)
