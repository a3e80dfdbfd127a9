"""Conservative replacements: the changes that remove the benefit of suspect data from the calculation.

A change is plain frozen data, so that a pure detector can build it. The scenario engine applies it.
"""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True)
class ExcludeRows:
    """Leaves out the rows of `dataset` whose `source_file` is `file` and whose `source_line` is in `lines`."""

    dataset: str
    file: str
    lines: tuple[int, ...]


@dataclass(frozen=True)
class ReplaceValues:
    """Sets `column` to `values[i]`, in the column's canonical unit, in the row at `lines[i]` of `file`."""

    dataset: str
    column: str
    file: str
    lines: tuple[int, ...]
    values: tuple[float, ...]


@dataclass(frozen=True)
class AddRows:
    """Adds `rows`, such as missing consumption, to `dataset`. A row maps canonical columns to typed values."""

    dataset: str
    rows: tuple[Mapping[str, object], ...] = field(hash=False)


@dataclass(frozen=True)
class LogGap:
    """Turns `intervals` of the flare log into data gaps."""

    flare_id: str | None
    """None for every flare."""
    intervals: tuple[tuple[int, int], ...]
    """Each start (inclusive) and end (exclusive), in microseconds since the Unix epoch."""
    signals: tuple[str, ...] = ()
    """The columns that become unreadable, such as `temperature_c`. Empty for all of them."""


@dataclass(frozen=True)
class CancelDowntime:
    """Treats `intervals` of one flare's downtime as running time: its readings count, and the rest is a data gap."""

    flare_id: str
    intervals: tuple[tuple[int, int], ...]
    """As in `LogGap`."""


@dataclass(frozen=True)
class OverrideSetting:
    """Sets one key of project.toml for the project-year `year`."""

    year: int
    key: tuple[str, ...]
    """The path within the year's settings, such as ("kilns", "capture_efficiency")."""
    value: object = field(hash=False)
    """The value as TOML would give it, such as 0.9 or "open". None removes the key, so that its default applies."""


@dataclass(frozen=True)
class Reingest:
    """Ingests the exports again, without some corrections or mapping keys."""

    skipped_corrections: tuple[tuple[str, int], ...] = ()
    """The source file and line of each correction to skip."""
    removed_mapping_keys: tuple[tuple[int, str], ...] = ()
    """The index of an [[exports]] table and the key to remove from it, such as (0, "drop")."""
    replaced_mapping_keys: tuple[tuple[int, str, object], ...] = field(default=(), hash=False)
    """The index of an [[exports]] table, a key, and its new value as the `ExportMapping` model holds it."""


@dataclass(frozen=True)
class ForfeitDays:
    """Forfeits all that `first_day` to `last_day` (inclusive) earn, because nothing bounds the true value."""

    first_day: dt.date
    last_day: dt.date


type Change = ExcludeRows | ReplaceValues | AddRows | LogGap | CancelDowntime | OverrideSetting | Reingest | ForfeitDays
type Replacement = tuple[Change, ...]
"""Changes that are applied together. An empty replacement withholds nothing."""


FORFEIT_ALL_DAYS: Replacement = (ForfeitDays(dt.date(1990, 1, 1), dt.date(2100, 1, 1)),)
"""For suspect data that has no dates."""


def can_exclude(replacement: Replacement) -> bool:
    """Return whether `replacement` bounds the suspect data, so that a resolution may put it into the calculation."""
    if not replacement:
        return False
    return not any(isinstance(change, ForfeitDays) for change in replacement)


def list_lines(replacement: Replacement) -> list[int]:
    """Return the sorted lines of the rows that `replacement`, which concerns one file, excludes or changes."""
    row_changes = [change for change in replacement if isinstance(change, ExcludeRows | ReplaceValues)]
    return sorted({line for change in row_changes for line in change.lines})


def exclude_rows(dataset: str, rows: pl.DataFrame) -> Replacement:
    """Return the replacement that leaves out `rows`, which have `source_file` and `source_line`."""
    lines_by_file: dict[str, set[int]] = defaultdict(set)
    for file, line in rows.select("source_file", "source_line").iter_rows():
        lines_by_file[file].add(line)
    return tuple(ExcludeRows(dataset, file, tuple(sorted(lines))) for file, lines in sorted(lines_by_file.items()))


def replace_values(dataset: str, column: str, rows: pl.DataFrame) -> Replacement:
    """Return the replacement that gives `rows`, located by `source_file` and `source_line`, their value of `column`."""
    values_by_file: dict[str, dict[int, float]] = defaultdict(dict)
    for file, line, value in rows.select("source_file", "source_line", column).iter_rows():
        values_by_file[file][line] = value
    changes = []
    for file, values_by_line in sorted(values_by_file.items()):
        lines = tuple(sorted(values_by_line))
        changes.append(ReplaceValues(dataset, column, file, lines, tuple(values_by_line[line] for line in lines)))
    return tuple(changes)


def scale_values(dataset: str, column: str, rows: pl.DataFrame, factor: float) -> Replacement:
    """Return the replacement that multiplies `column` of `rows` by `factor`."""
    return replace_values(dataset, column, rows.with_columns(rows[column] * factor))


def forfeit_days(days: Iterable[dt.date]) -> Replacement:
    """Return the replacement that forfeits `days`, with one change for each run of consecutive days."""
    changes: list[ForfeitDays] = []
    for day in sorted(set(days)):
        if changes and (day - changes[-1].last_day).days == 1:
            changes[-1] = ForfeitDays(changes[-1].first_day, day)
        else:
            changes.append(ForfeitDays(day, day))
    return tuple(changes)
