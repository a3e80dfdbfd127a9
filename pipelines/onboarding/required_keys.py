"""Descriptions of the keys that a project may have to set, and TOML snippets for them."""

import fnmatch
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from kilnledger.pipelines.config.toml_document import TomlDocument
from kilnledger.pipelines.emissions.ams_iii_k.versions import DECLARATIONS
from kilnledger.pipelines.onboarding.drafting.mapping_draft import format_toml_key, format_toml_value

_KEY_DESCRIPTIONS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
_KEY_DESCRIPTIONS |= {f"declarations.{key}": {"about": about} for key, about in DECLARATIONS.items()}


def get_key_description(key: str) -> Mapping[str, Any]:
    """Return the description and example for `key`, or an empty mapping."""
    return next((entry for pattern, entry in _KEY_DESCRIPTIONS.items() if fnmatch.fnmatchcase(key, pattern)), {})


def sort_keys(keys: Iterable[str]) -> list[str]:
    """Sort `keys` in the order of required_keys.toml."""
    entries = list(_KEY_DESCRIPTIONS.values())
    return sorted(keys, key=lambda key: (entries.index(get_key_description(key)), key))


def find_existing_key_line(key: str, document: TomlDocument) -> int | None:
    """Return the line of `key` if `document` already has it, even with an empty value."""
    table: Any = document.data
    for segment in key.split("."):
        table = table.get(segment) if isinstance(table, dict) else None
    return None if table is None else document.find_key_line(key.split("."))


def format_key_snippet(keys: Sequence[str], document: TomlDocument, suggested_values: Mapping[str, Any]) -> str:
    """Return TOML lines with a blank for each of `keys`.

    Examples, including `suggested_values`, appear only in comments: a value pasted unread could earn credits.
    """
    tables: dict[str, list[str]] = {}
    for key in keys:
        table, _, name = key.rpartition(".")
        entry = get_key_description(key)
        example = suggested_values.get(key, entry.get("example"))
        description = entry.get("about", "")
        if not isinstance(example, str | None):
            description += f", such as {format_toml_value(example)}"
        assignment = f"{name} = {'?' if 'example' in entry or not entry else format_toml_value('')}"
        tables.setdefault(table, []).append(f"{assignment:30}  # {description}".rstrip(" #"))
    sections = sorted((_format_heading(table, document), lines) for table, lines in tables.items())
    return "\n".join(line for (_, heading), lines in sections for line in (heading, *lines))


def _format_heading(table: str, document: TomlDocument) -> tuple[float, str]:
    """Return the sort position and heading for the lines of `table`. TOML allows each table heading only once."""
    if not table:
        return 0, "# At the top, above the first [table]:"
    for line_number, line in enumerate(document.text.split("\n"), 1):
        if re.sub(r"[\s\"']|#.*", "", line) == f"[{table}]":
            return line_number, f"# Under [{table}], line {line_number}:"
    existing_line = find_existing_key_line(table, document)
    if existing_line:
        return existing_line, f"# Within {table}, line {existing_line}:"
    return float("inf"), f"# At the end:\n[{format_toml_key(table.split('.'))}]"
