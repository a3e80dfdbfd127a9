"""`kilnledger map`: drafting mappings, testing them, and appending them to project.toml."""

import itertools
import os
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from kilnledger.pipelines.config import file_inventory
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME, find_project_file
from kilnledger.pipelines.config.toml_document import check_config_encoding
from kilnledger.pipelines.errors import InputError, KilnledgerError, UsageError
from kilnledger.pipelines.onboarding import dry_run, mapping_workspace, toml_append
from kilnledger.pipelines.onboarding.drafting import file_drafter
from kilnledger.pipelines.onboarding.drafting.draft_trial import TrialResult
from kilnledger.pipelines.onboarding.drafting.file_drafter import EXPORTS_PREFIX, FileDraft
from kilnledger.pipelines.onboarding.drafting.mapping_draft import (
    DraftChoice,
    MappingDraft,
    extract_column_refs,
    format_toml_lines,
)
from kilnledger.pipelines.onboarding.mapping_workspace import ExistingMapping, MappingWorkspace
from kilnledger.pipelines.onboarding.partial_settings import parse_toml_leniently
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.period_results import StoredFinding
from kilnledger.pipelines.text import format_suggestion, format_truncated_list, quote_value


@dataclass(frozen=True)
class MappingPrompt:
    """A question for the user, with its possible answers."""

    text: str
    options: list[list[str]]
    """The lines of TOML that each answer adds."""
    samples: list[dict[str, list[str]]]
    """Sample values of the columns that each option reads."""
    file: str = ""
    """The file or files that the question is about."""


PromptHandler = Callable[[MappingPrompt], int | None]


@dataclass
class MappingResult:
    """The drafted mappings for one or more files, and the result of testing them."""

    text: str
    """The [[exports]] tables, as TOML."""
    trials: list[TrialResult]
    """The result of reading the file with the first option of each choice."""
    questions: list[str]
    """The choices that must be answered before the file counts."""
    written: bool = False
    standing: list[int | None] = field(default_factory=list)
    """The lines of project.toml that already hold a table for the file."""
    findings: list[StoredFinding] = field(default_factory=list)
    """The findings that a run would have with these tables, but not without them."""
    lacking: list[str] = field(default_factory=list)
    """The missing datasets that prevent cross-checks of the records."""
    questions_by_file: dict[str, list[str]] = field(default_factory=dict)
    """`questions`, under the name of the file or files that each is about."""


def draft_mappings(
    project_id: str,
    directory: Path,
    names: Sequence[str],
    store: ObjectStore,
    dataset: str | None,
    *,
    write: bool,
    choose: PromptHandler | None,
) -> MappingResult:
    """Draft and test the mappings for the exports `names` or, without any, for every table that cannot be read yet.

    `choose` answers open questions, and `write` appends the tables to project.toml.
    """
    files = file_inventory.list_input_files(directory, store.read_cache(project_id, "seen"))
    requested_files = [_find_export(files, directory, name) for name in names]
    with MappingWorkspace.from_files(project_id, files, store) as workspace:
        _require_valid_dataset(dataset, workspace, requested_files)
        if requested_files:
            file_drafts = _draft_requested_files(workspace, requested_files, dataset)
        else:
            reports = [report.to_record() for report in workspace.ingest_all_files().reports.values()]
            file_drafts = workspace.draft_tables(mapping_workspace.list_unread_tables(reports))
        result = MappingResult("", [], [])
        new_drafts, conflicts = [], []
        for file_draft in file_drafts:
            existing_tables = _find_conflicting_tables(workspace, file_draft, dataset)
            conflicts += existing_tables
            result.trials.append(workspace.trial_draft(file_draft))
            if not existing_tables:
                new_drafts.append(file_draft)
        # Every file is drafted before the first question, so that the questions come together.
        for index, file_draft in enumerate(file_drafts):
            if choose and file_draft in new_drafts:
                result.trials[index] = _resolve_choices(workspace, file_draft, choose) or result.trials[index]
            questions = [choice.question for draft in file_draft.drafts for choice in draft.open_choices]
            if questions:
                result.questions_by_file[_name_tables(file_draft)] = list(dict.fromkeys(questions))
        if workspace.settings.document.text and result.trials:
            result.trials[0].findings[:0] = check_config_encoding(find_project_file(files).path, PROJECT_FILE_NAME)
        result.text = "\n\n".join(file_draft.to_toml() for file_draft in file_drafts)
        result.questions = list(dict.fromkeys(itertools.chain(*result.questions_by_file.values())))
        result.standing = list(dict.fromkeys(table.line for table in conflicts))
        _add_dry_run_findings(workspace, file_drafts, [table.index for table in conflicts], result)
        if write and new_drafts:
            _append_mappings(workspace, "\n\n".join(file_draft.to_toml() for file_draft in new_drafts))
            result.written = True
    return result


def _require_valid_dataset(dataset: str | None, workspace: MappingWorkspace, files: Sequence[InputFile]) -> None:
    if dataset and dataset not in workspace.datasets:
        hint = format_suggestion(dataset, workspace.datasets) or f" There are: {', '.join(workspace.datasets)}."
        raise UsageError(f"There is no dataset {quote_value(dataset)}.{hint}")
    if dataset and not files:
        raise UsageError(f"Name the files that hold the dataset {quote_value(dataset)}.")


def _name_tables(file_draft: FileDraft) -> str:
    return format_truncated_list(file_draft.tables, max_items=2)


def _resolve_choices(workspace: MappingWorkspace, file_draft: FileDraft, choose: PromptHandler) -> TrialResult | None:
    """Prompt for each open choice, and return the trial after the last answer. An answer may raise a new question."""
    trial = None
    prompted_choices: list[tuple[str | None, DraftChoice]] = []
    while True:
        pending = [
            (draft, choice)
            for draft in file_draft.drafts
            for choice in draft.open_choices
            if choice.complete_options and (draft.dataset, choice) not in prompted_choices
        ]
        if not pending:
            return trial
        draft, choice = pending[0]
        prompted_choices.append((draft.dataset, choice))
        option_index = choose(_build_prompt(draft, choice, _name_tables(file_draft)))
        if option_index is not None:
            draft.resolve_choice(choice, choice.complete_options[option_index])
            trial = workspace.trial_draft(file_draft)


def _build_prompt(draft: MappingDraft, choice: DraftChoice, file: str) -> MappingPrompt:
    samples = [
        {str(ref): draft.samples[ref] for ref in extract_column_refs(option) if ref in draft.samples}
        for option in choice.complete_options
    ]
    return MappingPrompt(choice.question, list(map(format_toml_lines, choice.complete_options)), samples, file)


def _draft_requested_files(
    workspace: MappingWorkspace, files: Sequence[InputFile], dataset: str | None
) -> list[FileDraft]:
    """Draft `files`, each together with the unmapped files whose names differ from it only by a date."""
    context = replace(workspace.context, requested_dataset=dataset)
    file_drafts = []
    for file in {file.name: file for file in files}.values():
        try:
            drafts = file_drafter.draft_file(file, context, workspace.scratch_directory)
        except InputError as error:
            raise KilnledgerError(f"{file.name} {error}") from None
        if not drafts:
            raise KilnledgerError(f"{file.name} holds no table. Export the records as CSV.")
        file_drafts += drafts
    requested_tables = {table for file_draft in file_drafts for table in file_draft.tables}
    globs = {file_drafter.list_series_globs(file.name)[0] for file in files}
    for other in workspace.files:
        is_in_series = other not in files and file_drafter.list_series_globs(other.name)[0] in globs
        if is_in_series and not workspace.find_existing_mappings(other.name):
            with suppress(InputError):
                file_drafts += file_drafter.draft_file(other, context, workspace.scratch_directory)
    merged = file_drafter.merge_file_series(file_drafts, [file.name for file in workspace.files])
    return [file_draft for file_draft in merged if requested_tables.intersection(file_draft.tables)]


def _add_dry_run_findings(
    workspace: MappingWorkspace,
    file_drafts: Sequence[FileDraft],
    replaced_indexes: Collection[int],
    result: MappingResult,
) -> None:
    """Calculate the project without and with the drafts, and add the findings that the drafts introduce to `result`."""
    tables = [draft.to_table(assume_defaults=True) for draft in file_drafter.list_drafts_with_dataset(file_drafts)]
    extracts = [rows for trial in result.trials for rows in trial.extracts]
    days = [day for rows in extracts for day in (rows.first_day, rows.last_day) if day]
    if not (tables and days and workspace.settings.has_dates):
        return
    years = workspace.calendar.get_years_between(min(days), max(days))
    if not years:
        return
    data = workspace.settings.project.document.data
    other_tables = [
        table for table_index, table in enumerate(data.get("exports", ())) if table_index not in replaced_indexes
    ]
    ignored = [
        {key: table[key] for key in ("files", "sheet") if key in table} | {"ignore": "Drafted"} for table in tables
    ]
    before, after = (
        dry_run.perform_dry_run(workspace, data | {"exports": [*other_tables, *extra_tables]}, None, years, None)
        for extra_tables in (ignored, tables)
    )
    known_keys = {dry_run.get_comparison_key(finding) for findings in before.findings.values() for finding in findings}
    findings_after = {
        dry_run.get_comparison_key(finding): finding for findings in after.findings.values() for finding in findings
    }
    missing = (finding["context"] for finding in findings_after.values() if finding["code"] == "dataset_missing")
    result.lacking = sorted({context["dataset"] for context in missing if "dataset" in context})
    reported = {(finding.code, finding.file) for trial in result.trials for finding in trial.findings}
    result.findings = [
        finding
        for key, finding in findings_after.items()
        if key not in known_keys
        and finding["severity"] != "note"
        and (finding["code"], finding["file"]) not in reported
    ]


def _find_export(files: Sequence[InputFile], directory: Path, name: str) -> InputFile:
    """Find an export by its path relative to exports/, the project or the working directory."""
    exports = {
        unicodedata.normalize("NFC", file.name.removeprefix(EXPORTS_PREFIX)): file
        for file in files
        if file.name.startswith(EXPORTS_PREFIX)
    }
    normalized_name = unicodedata.normalize("NFC", name)
    for path in (normalized_name, normalized_name.replace("\\", "/").removeprefix("./").removeprefix(EXPORTS_PREFIX)):
        if path in exports:
            return exports[path]
    matches = [file for file in exports.values() if os.path.realpath(file.path) == os.path.realpath(name)]
    if matches:
        return matches[0]
    hint = (
        format_suggestion(normalized_name, exports)
        or f" There are: {format_truncated_list(exports, max_items=10) or 'none'}."
    )
    raise UsageError(f"There is no file {quote_value(name)} under {directory / 'exports'}.{hint}")


def _find_conflicting_tables(
    workspace: MappingWorkspace, file_draft: FileDraft, dataset: str | None
) -> list[ExistingMapping]:
    """Return the existing tables that would count the rows twice.

    One for another, explicitly named dataset does not.
    """
    is_decided, weighing_datasets = all(draft.dataset for draft in file_draft.drafts), {"raw_material", "charcoal"}

    def is_same_dataset(other: object) -> bool:
        return not dataset or other == dataset or {str(other), dataset} == weighing_datasets

    def is_conflicting(keys: Mapping[str, object]) -> bool:
        has_answers = keys.keys() - {"files", "sheet", "header_rows"}
        return "ignore" in keys or (is_same_dataset(keys.get("dataset")) if has_answers else not is_decided)

    conflicting_tables = []
    for table in file_draft.tables:
        for existing_table in workspace.find_existing_mappings(table):
            if is_conflicting(existing_table.keys):
                conflicting_tables.append(existing_table)
    return conflicting_tables


def _append_mappings(workspace: MappingWorkspace, text: str) -> None:
    path, existing_text = find_project_file(workspace.files).path, workspace.settings.document.text
    if not existing_text and path.stat().st_size:
        raise KilnledgerError(workspace.settings.problems[0].message)
    if len(parse_toml_leniently(f"{existing_text}\n\n{text}\n")[1]) > len(parse_toml_leniently(existing_text)[1]):
        raise KilnledgerError(
            f"{PROJECT_FILE_NAME} cannot take an [[exports]] table, as when it has a line "
            "`exports = [...]`. Nothing was written: run this without --write, and add the keys by hand."
        )
    toml_append.append_toml_text(path, text)
