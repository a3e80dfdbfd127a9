"""Reporting of the numbers that a mapping's `values` puts in place of cells such as `>1000` or `OFF`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import polars as pl

from kilnledger.pipelines.ingest.cleaning.log_series import MAX_FORWARD_FILL_US, get_timestamps_us
from kilnledger.pipelines.ingest.cleaning.table_tally import TableTally
from kilnledger.pipelines.ingest.columns.table_layout import TableLayout
from kilnledger.pipelines.ingest.parsers.cell_parsing import CellParser
from kilnledger.pipelines.ingest.parsers.number_parser import try_parse_float
from kilnledger.pipelines.text import format_count, quote_value
from kilnledger.validation.replacements import ExcludeRows, LogGap, Replacement

_LOWER_BOUND_PATTERN = re.compile(r"\s*(?:>=?|≥)\s*([\d.,]+)\D*|\s*([\d.,]+)\s*\+\s*")


@dataclass(frozen=True)
class Substitution:
    """The rows of one table in which `column` has `number` for `cell`."""

    column: str
    cell: str
    number: float
    value: float
    """`number` in the column's canonical unit."""
    lines: tuple[int, ...]
    replacement: Replacement
    """Empty unless the number earns credits that the cell does not prove."""


def list_substitutions(
    frames: Sequence[pl.DataFrame], layout: TableLayout, cell_parser: CellParser, file: str
) -> list[Substitution]:
    """Return the substitutions in `frames`, which must exclude totals and filtered rows."""
    dataset, substitutions = cell_parser.dataset, []
    for (name, cell), all_lines in cell_parser.substituted_lines.items():
        rows = pl.concat([frame.filter(pl.col("source_line").is_in(all_lines)) for frame in frames], how="diagonal")
        if rows.is_empty() or name not in layout.bindings:
            continue
        number, lines = float(layout.bindings[name].source.values[cell]), tuple(rows["source_line"])
        replacement: Replacement = ()
        if number > _parse_lower_bound(cell):
            if dataset.is_log and name == "temperature_c":
                replacement = _build_temperature_gaps(rows.drop_nulls("timestamp"))
            elif dataset.is_credited and name != "tare_t":
                replacement = (ExcludeRows(dataset.name, file, lines),)
        substitutions.append(Substitution(name, cell, number, rows[name][0], lines, replacement))
    return substitutions


def report_substitutions(substitutions: Sequence[Substitution], tally: TableTally) -> None:
    """Add a finding for each of `substitutions`. It is a review if its replacement is material, and else a note."""
    for substitution in substitutions:
        message = (
            f"{substitution.column} is {quote_value(substitution.cell)}, which `values` in its mapping reads as "
            f"{substitution.number:g} ({format_count(len(substitution.lines), 'such row')})."
        )
        context = {
            "column": substitution.column,
            "cell": substitution.cell,
            "value": substitution.value,
            "row_count": len(substitution.lines),
        }
        tally.add_finding(substitution.lines[0], "note", "value_substituted", message, context=context)
        if substitution.replacement:
            tally.findings[-1] = replace(
                tally.findings[-1],
                severity="review",
                only_if_material=True,
                replacement=substitution.replacement,
            )


def _parse_lower_bound(cell: str) -> float:
    """Return the value that `cell` proves at least: 1000 for `>1000`, and 0 for other text."""
    match = _LOWER_BOUND_PATTERN.fullmatch(cell)
    if not match:
        return 0
    return try_parse_float(match[1] or match[2]) or 0


def _build_temperature_gaps(rows: pl.DataFrame) -> Replacement:
    """Return gaps that cover the interval of each of `rows`, whether its timestamp is the start or the end."""
    intervals: list[tuple[int, int]] = []
    for time_us in sorted(get_timestamps_us(rows).tolist()):
        start_us = time_us - MAX_FORWARD_FILL_US
        if intervals and start_us <= intervals[-1][1]:
            start_us = intervals.pop()[0]
        intervals.append((start_us, time_us + MAX_FORWARD_FILL_US))
    return (LogGap(None, tuple(intervals), ("temperature_c",)),)
