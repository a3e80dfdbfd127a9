"""A draft [[exports]] table, and its TOML serialization."""

import itertools
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import tomlkit
from tomlkit.items import Item

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.validation.schemas.dataset_spec import Dataset

type TomlValue = str | float | Sequence[TomlValue] | Mapping[str, TomlValue]
MappingKeys = dict[str, TomlValue]
"""The keys of a mapping. A key within a subtable, such as `columns` or `drop`, is dotted."""
REASON_PLACEHOLDER, HEADER_PLACEHOLDER = "the reason", "?"
"""What the user must replace."""
MAX_OPTIONS = 8
CHOOSE_PREFIX = "# CHOOSE:"
_LEADING_KEYS = ("files", "sheet", "dataset")


@dataclass(frozen=True)
class DraftChoice:
    """A decision that the file's content cannot make. Until it is answered, the file is rejected or unmapped."""

    question: str
    options: list[MappingKeys]
    """Most likely first."""
    is_required: bool = True
    """False if the file can be read without an answer."""

    @property
    def complete_options(self) -> list[MappingKeys]:
        """The options that contain no placeholder."""
        return [
            option
            for option in self.options
            if not re.search(f'"{REASON_PLACEHOLDER}"|"[{HEADER_PLACEHOLDER}]"', format_toml_value(option))
        ]


@dataclass
class MappingDraft:
    """The decided keys and open choices of one [[exports]] table."""

    keys: MappingKeys
    choices: list[DraftChoice] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    samples: dict[str | int, list[str]] = field(default_factory=dict)
    """Sample values of each column, by column reference."""

    @property
    def dataset(self) -> str | None:
        """The dataset, if it is decided."""
        return str(self.keys["dataset"]) if "dataset" in self.keys else None

    @property
    def open_choices(self) -> list[DraftChoice]:
        """The unanswered choices that are required."""
        return [choice for choice in self.choices if choice.is_required]

    @property
    def possible_datasets(self) -> set[str]:
        """The datasets that any answer may select."""
        options = (self.keys, *(option for choice in self.choices for option in choice.options))
        return {str(option["dataset"]) for option in options if "dataset" in option}

    @property
    def column_refs(self) -> list[str | int]:
        """The source columns that the decided keys read."""
        return extract_column_refs(self.keys)

    def add_choice(self, question: str, options: Sequence[MappingKeys], *, is_required: bool = True) -> None:
        """Add a choice, unless one with the same `question` exists."""
        if all(choice.question != question for choice in self.choices):
            self.choices.append(DraftChoice(question, list(options[:MAX_OPTIONS]), is_required))

    def apply_or_ask(self, question: str, options: Sequence[MappingKeys], *, is_certain: bool = True) -> None:
        """Apply the only one of `options` if `is_certain`, or else add a choice."""
        if is_certain and len(options) == 1:
            self.keys |= options[0]
        else:
            self.add_choice(question, options)

    def resolve_choice(self, choice: DraftChoice, option: MappingKeys) -> None:
        """Apply `option`, and remove `choice`."""
        self.keys |= option
        self.choices.remove(choice)

    def iter_resolutions(self) -> Iterator[MappingKeys]:
        """Yield the keys under each combination of answers, most likely first."""
        for selected_options in itertools.product(*(choice.complete_options or [{}] for choice in self.open_choices)):
            yield self.keys | {key: value for option in selected_options for key, value in option.items()}

    def defer_to_choice(self, question: str) -> MappingDraft:
        """Return this draft as a single choice.

        Even `dataset` is withheld, since header inference could then read the file.
        """
        retained_keys: MappingKeys = {
            key: self.keys[key] for key in ("files", "sheet", "header_rows") if key in self.keys
        }
        deferred = MappingDraft(retained_keys, remarks=self.remarks, samples=self.samples)
        answers = itertools.islice(self.iter_resolutions(), MAX_OPTIONS)
        deferred.add_choice(
            question, [{key: answer[key] for key in answer if key not in retained_keys} for answer in answers]
        )
        return deferred

    def to_table(self, *, assume_defaults: bool = False) -> dict[str, Any]:
        """Return the nested table for project.toml, with the most likely answers if `assume_defaults`."""
        table: dict[str, Any] = {}
        for key, value in (next(self.iter_resolutions()) if assume_defaults else self.keys).items():
            outer, dot, inner = key.partition(".")
            table[outer] = table.get(outer, {}) | {inner: value} if dot else value
        return table

    def to_mapping(self, *, assume_defaults: bool = False) -> ExportMapping:
        """Return the validated mapping, with the most likely answers if `assume_defaults`."""
        return ExportMapping.model_validate(self.to_table(assume_defaults=assume_defaults))

    def to_toml(self) -> str:
        """Return the table as TOML, with its remarks and choices as comments."""
        lines = ["[[exports]]", *format_toml_lines(self.keys)]
        for remark in self.remarks:
            lines += _wrap_comment(f"# {remark}")
        for choice in self.choices:
            lines += _wrap_comment(f"{CHOOSE_PREFIX if choice.is_required else '#'} {choice.question}")
            has_multiline_options = any(len(option) > 1 for option in choice.options)
            for option_index, option in enumerate(choice.options):
                if option_index and has_multiline_options:
                    lines.append("#   or")
                lines += [f"# {line}" for line in format_toml_lines(option)]
        open_options = [option for choice in self.open_choices for option in choice.options]
        if any(HEADER_PLACEHOLDER in extract_column_refs(option) or "ignore" in option for option in open_options):
            for column_ref, values in self.samples.items():
                lines.append(f"#   column {format_toml_value(column_ref)} has {format_toml_value(values)}")
        return "\n".join(lines)


def extract_column_refs(keys: MappingKeys) -> list[str | int]:
    """Return the headers and positions that `keys` read."""
    column_refs: list[TomlValue] = []
    for source in (value for key, value in keys.items() if key.startswith("columns.")):
        source_refs = source.get("sum") or source.get("from", []) if isinstance(source, Mapping) else source
        column_refs += source_refs if isinstance(source_refs, list) else [source_refs]
    return [column_ref for column_ref in column_refs if isinstance(column_ref, str | int)]


def format_toml_value(value: object) -> str:
    """Serialize `value` as single-line TOML, with the characters that a terminal would act on escaped."""
    return _escape_control_characters(_to_inline_item(value).as_string())


def _escape_control_characters(text: str) -> str:
    return re.sub("[\x80-\x9f\u2028\u2029]", lambda match: f"\\u{ord(match[0]):04x}", text)


def _to_inline_item(value: Any) -> Item:
    if isinstance(value, Mapping):
        table = tomlkit.inline_table()
        table.update({key: _to_inline_item(item) for key, item in value.items()})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_to_inline_item, value))
        return array
    item: Item = tomlkit.item(value)
    return item


def format_toml_lines(keys: MappingKeys) -> list[str]:
    """Return one TOML assignment for each of `keys`: the leading keys, then the others, then those of subtables."""
    other_keys = sorted((key for key in keys if key not in _LEADING_KEYS), key=lambda key: "." in key)
    ordered_keys = [*(key for key in _LEADING_KEYS if key in keys), *other_keys]
    return [f"{format_toml_key(key.split('.', 1))} = {format_toml_value(keys[key])}" for key in ordered_keys]


def format_toml_key(segments: Sequence[str]) -> str:
    """Return `segments` as a dotted TOML key, quoting those that are not bare."""
    return ".".join(_escape_control_characters(tomlkit.key(name).as_string()) for name in segments)


def _wrap_comment(text: str) -> list[str]:
    return textwrap.wrap(
        "".join(character if character.isprintable() else " " for character in text), 116, subsequent_indent="# "
    )


@dataclass(frozen=True)
class DraftContext:
    """The project's datasets, mappings, calendar, name and feedstock."""

    datasets: Mapping[str, Dataset]
    mappings: Sequence[ExportMapping]
    calendar: Calendar
    project_name: str
    """The project's display name."""
    feedstock: Sequence[str]
    requested_dataset: str | None = None
    """The dataset, if the user or the file name specifies it."""
