"""Drafts for whole files: workbook sheets, archive members, and series of similar files."""

import glob
import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.columns import dataset_matching
from kilnledger.pipelines.ingest.columns.vocabulary import MONTHS
from kilnledger.pipelines.ingest.readers import archives
from kilnledger.pipelines.ingest.readers.delimited import TextTable
from kilnledger.pipelines.ingest.readers.format_detection import read_tables
from kilnledger.pipelines.ingest.table_discovery import has_records
from kilnledger.pipelines.onboarding.drafting.dataset_selection import draft_table_mappings
from kilnledger.pipelines.onboarding.drafting.mapping_draft import DraftContext, MappingDraft

EXPORTS_PREFIX = "exports/"
_MONTH_WORDS = (*MONTHS, "março", "février", "août", "décembre", "Q[1-4]")
_MONTH_NAME = rf"(?<![^\W\d_])(?:{'|'.join(_MONTH_WORDS)})(?![^\W\d_])"
_YEAR = r"(?:19|20)\d\d"
_DATE_FORMS = (
    rf"(?:\d\d?[-_. ]?)?{_MONTH_NAME}[-_. ]?(?:{_YEAR}|\d\d)",
    rf"{_YEAR}[-_. /]?{_MONTH_NAME}",
    rf"(?:\d\d[-_.]?){{0,2}}{_YEAR}(?:[-_./]?(?:{_YEAR}|\d\d)){{0,2}}(?:[-_T ]?\d\d(?:[-_.h]?\d\d){{1,2}})?",
    rf"{_MONTH_NAME}(?=\.\w+$|/)",
    r"(?<=FY)\d\d(?:[-_]\d\d)?",
)
_DATE_IN_NAME_PATTERN = re.compile(rf"(?i)(?<!\d)({'|'.join(_DATE_FORMS)})(?!\d)")
_CODE_PAGES = ("cp1251", "gbk", "cp932", "cp874")


@dataclass
class FileDraft:
    """The draft mappings for one or more similar tables."""

    tables: list[str]
    """The table names, as in findings: `exports/book.xlsx#March`."""
    drafts: list[MappingDraft]

    def to_toml(self) -> str:
        """Return all draft mappings as TOML."""
        return "\n\n".join(draft.to_toml() for draft in self.drafts)

    @property
    def file_names(self) -> list[str]:
        """The name of each table's file or archive member."""
        return [table.partition("#")[0] for table in self.tables]


def list_drafts_with_dataset(file_drafts: Sequence[FileDraft]) -> list[MappingDraft]:
    """Return the mapping drafts of `file_drafts` whose dataset is decided."""
    return [draft for file_draft in file_drafts for draft in file_draft.drafts if draft.dataset]


def draft_file(
    file: InputFile, context: DraftContext, scratch_directory: Path, table_names: Collection[str] | None = None
) -> list[FileDraft]:
    """Draft the tables of `file`, or only `table_names`. Raise `InputError` if it holds no table."""
    if file.problem:
        raise InputError(file.problem, file.problem_code)
    file_drafts: list[FileDraft] = []
    members = archives.extract_files(file.name, file.path, scratch_directory)
    for name, path in members:
        relative_path = name.removeprefix(EXPORTS_PREFIX)
        shared_options, _ = dataset_matching.resolve_mapping_options(relative_path, None, context.mappings)
        try:
            tables = read_tables(name, path, scratch_directory, shared_options.encoding)
        except InputError:
            if len(members) == 1:
                raise
            continue
        data_tables = [table for table in tables if has_records(table)] or tables[:1]
        sheets = [
            _draft_table(table, context) for table in data_tables if table_names is None or table.name in table_names
        ]
        # Next year's workbook has other sheet names, if they hold dates.
        is_dated = _DATE_IN_NAME_PATTERN.search(data_tables[0].sheet or "") if data_tables else False
        if len(sheets) == len(data_tables) and (len(sheets) > 1 or is_dated):
            merged = _merge_equivalent_drafts(sheets, "sheet", None)
            sheets = [merged] if merged else sheets
        file_drafts += sheets
    return file_drafts


def merge_file_series(file_drafts: Sequence[FileDraft], names: Collection[str]) -> list[FileDraft]:
    """Give files that differ only by date one draft, whose glob also matches later years but no other of `names`."""
    groups: dict[tuple[str, str], list[FileDraft]] = defaultdict(list)
    for file_draft in file_drafts:
        groups[list_series_globs(file_draft.file_names[0])[0], str(file_draft.drafts[0].keys.get("sheet"))].append(
            file_draft
        )
    series = []
    for group in groups.values():
        pattern = _select_glob([name for file_draft in group for name in file_draft.file_names], names)
        merged = pattern and _merge_equivalent_drafts(group, "files", pattern)
        if merged:
            series.append(merged)
        else:
            series += group
    return series


def _select_glob(group_names: Sequence[str], all_names: Collection[str]) -> str | None:
    """Return the most general glob that matches all of `group_names`, and no other file of `all_names`."""
    other_names = [name for name in all_names if not any(member.startswith(name) for member in group_names)]
    for pattern in list_series_globs(group_names[0]):
        mapping = ExportMapping(files=pattern)
        matches = {
            name for name in (*group_names, *other_names) if mapping.matches_path(name.removeprefix(EXPORTS_PREFIX))
        }
        if matches == set(group_names):
            return pattern
    return None


def _merge_equivalent_drafts(group: Sequence[FileDraft], key: str, value: str | None) -> FileDraft | None:
    """Merge drafts that differ only in `key`. A date order that any of them proves applies to all."""

    def get_signature(file_draft: FileDraft) -> object:
        keys = (
            {name: value for name, value in draft.keys.items() if name not in (key, "date_order")}
            for draft in file_draft.drafts
        )
        return list(keys), [[choice.options for choice in draft.choices] for draft in file_draft.drafts]

    orders = {
        str(draft.keys["date_order"])
        for file_draft in group
        for draft in file_draft.drafts
        if "date_order" in draft.keys
    }
    if len(orders) > 1 or any(get_signature(file_draft) != get_signature(group[0]) for file_draft in group):
        return None
    shared_keys = {key: value, "date_order": next(iter(orders), None)}
    drafts = [
        replace(
            source_draft,
            keys={name: value for name, value in (source_draft.keys | shared_keys).items() if value is not None},
        )
        for source_draft in group[0].drafts
    ]
    return FileDraft([table for file_draft in group for table in file_draft.tables], drafts)


def _draft_table(table: TextTable, context: DraftContext) -> FileDraft:
    relative_path = table.file.removeprefix(EXPORTS_PREFIX)
    shared_options, existing_mappings = dataset_matching.resolve_mapping_options(
        relative_path, table.sheet, context.mappings
    )
    named_dataset = dataset_matching.infer_dataset(relative_path, table.sheet, context.datasets)
    if len(existing_mappings) == 1 and existing_mappings[0].dataset in context.datasets:
        named_dataset = existing_mappings[0].dataset
    try:
        drafts = draft_table_mappings(
            table, shared_options, replace(context, requested_dataset=context.requested_dataset or named_dataset)
        )
    finally:
        table.release_memory()
    if table.is_garbled:
        drafts = [MappingDraft({})]
        question = "The text is not in UTF-8, UTF-16 or Windows-1252. Choose its encoding, then draft it again."
        drafts[0].add_choice(question, [{"encoding": code_page} for code_page in _CODE_PAGES])
    for draft in drafts:
        draft.keys["files"] = glob.escape(relative_path)
        if table.sheet:
            draft.keys["sheet"] = table.sheet
    return FileDraft([table.name], drafts)


def list_series_globs(name: str) -> list[str]:
    """Return globs that match `name` with any other date in it, the most general first.

    `2019/Faturas 2019.csv` gives `*/Faturas *.csv`, and then the same with `[0-9]` for each digit.
    """
    tokens = _DATE_IN_NAME_PATTERN.split(name.removeprefix(EXPORTS_PREFIX))
    literals = [glob.escape(literal) for literal in tokens[::2]]
    date_globs = [re.sub(r"[^\W\d_]+", "*", re.sub(r"\d", "[0-9]", date)) for date in tokens[1::2]]
    narrow_glob = "".join(itertools.chain(*zip(literals, [*date_globs, ""], strict=True)))
    # A name that is only a date would give `*.csv`, which matches every later file of any dataset.
    if not re.search(r"[^\W\d_]", "".join(literals).partition(".")[0]):
        return [narrow_glob]
    return ["*".join(literals), narrow_glob]
