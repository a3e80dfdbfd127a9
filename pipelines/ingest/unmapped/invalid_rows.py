"""Detection of invalid rows: those whose status says void or cancelled, and those that are struck through."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.ingest.cleaning import year_assignment
from kilnledger.pipelines.ingest.cleaning.tickets import build_ticket_key, normalize_ticket
from kilnledger.pipelines.ingest.columns import lexicon
from kilnledger.pipelines.ingest.parsers.file_reports import build_file_finding
from kilnledger.pipelines.ingest.unmapped.section_views import SectionView, UnmappedColumn
from kilnledger.pipelines.text import format_count, format_line_ranges, quote_value
from kilnledger.validation.finding_model import Finding

_LABEL_COLUMNS = ("ticket", "batch_id", "truck_id")
_ALWAYS_EXCLUDED_DATASETS = ("downtime", "corrections")
"""Besides weighings and logs. In any other dataset, only a recalculation shows whether a row raises ER."""


@dataclass(frozen=True)
class InvalidMarker:
    """One value or format that marks rows of a section as invalid."""

    description: str
    """Such as `Status = "Cancelled"`."""
    mask: pl.Series
    column: UnmappedColumn | None = None
    value: str | None = None


def find_invalid_markers(section_view: SectionView) -> Iterator[InvalidMarker]:
    """Yield each status, label or strikethrough that marks rows of `section_view` as invalid."""
    for column in section_view.columns:
        for value in list_void_statuses(column):
            yield InvalidMarker(f"{column.name} = {quote_value(value, 30)}", column.cells == value, column, value)
    for name in _LABEL_COLUMNS:
        if name in section_view.layout.bindings:
            yield from _find_void_labels(section_view.rows[name])
    if section_view.struck_lines:
        yield InvalidMarker("the row is struck through", section_view.parsed.select_lines(section_view.struck_lines))


def list_void_statuses(column: UnmappedColumn) -> list[str]:
    """Return the values of a status or flag `column` that say void. A remark is not a status."""
    values = column.find_set_flag_values("void", "record")
    if lexicon.has_only_concept(column.header_text, "valid", "flag", "record") and column.find_boolean_values("yes"):
        values += column.find_boolean_values("no")
    if lexicon.has_only_concept(column.header_text, "status", "flag", "record", "ticket", "valid"):
        values += [text for text in column.text_values if lexicon.asserts_only_concept(text, "void", "record")]
    return sorted(set(values))


def _find_void_labels(labels: pl.Series) -> Iterator[InvalidMarker]:
    """Yield a marker if a word such as VOID is among the ticket, batch or truck `labels`."""
    has_word = labels.cast(pl.String).str.contains(r"\p{L}{4}")
    if not has_word.any():
        return
    templates = labels.cast(pl.String).str.replace_all(r"\d+", "0")
    candidates = templates.filter(has_word).unique()
    void_templates = [template for template in candidates if lexicon.asserts_concept(template, "void")]
    if void_templates:
        yield InvalidMarker(f"{labels.name} says void", templates.is_in(void_templates).fill_null(False))


def list_invalid_rows(section_views: Sequence[SectionView]) -> pl.DataFrame:
    """Return `source_line`, `_day`, `_filtered`, `reason` and `is_excluded` for each invalid row."""
    frames = []
    for section_view in section_views:
        for marker in find_invalid_markers(section_view):
            rows = section_view.rows.select(
                "source_line",
                "_day",
                _filtered=pl.lit(section_view.rows.get_column("_filtered", default=False)).fill_null(False),
                reason=pl.lit(marker.description),
                is_excluded=_select_excluded(section_view, marker.mask),
            )
            frames.append(rows.filter(marker.mask))
    if not frames:
        return pl.DataFrame()
    return pl.concat(frames).unique("source_line", keep="first", maintain_order=True).sort("source_line")


def _select_excluded(section_view: SectionView, invalid_mask: pl.Series) -> pl.Expr:
    """Select the rows that can only raise ER, that have no amount to count, or whose ticket was issued again."""
    dataset = section_view.dataset
    if dataset.is_credited or dataset.is_log or dataset.name in _ALWAYS_EXCLUDED_DATASETS:
        return pl.lit(True)
    if dataset.name not in ("trucks", "charcoal", "fuel", "moisture"):
        return pl.lit(False)
    numbers = [binding.column.name for binding in section_view.layout.get_bindings("number")]
    if dataset.amount_column:
        numbers = [dataset.amount_column]
    is_excluded = pl.any_horizontal(pl.col(numbers).fill_null(0) == 0)
    if "ticket" in section_view.rows.columns:
        tickets = normalize_ticket(pl.col("ticket"))
        is_excluded |= tickets.is_in(tickets.filter(~invalid_mask).implode()).fill_null(False)
    return is_excluded


def list_cancelled_tickets(rows: pl.DataFrame) -> dict[str, int]:
    """Return the line of each of the marked `rows` whose ticket has no valid row, by `build_ticket_key`."""
    if not {"ticket", "date"} <= set(rows.columns):
        return {}
    rows = rows.with_columns(key=build_ticket_key(pl.col("ticket"), pl.col("date")))
    is_cancelled = pl.col("_invalid").all().over("key") & ~pl.col("_mapping_filtered")
    return dict(rows.filter(is_cancelled).select("key", "source_line").drop_nulls().iter_rows())


def build_invalid_rows_note(file: str, dataset: str, reason: str, lines: Sequence[int]) -> Finding:
    """Return the note that lists the invalid rows on `lines`, which are not counted because of `reason`."""
    message = (
        f"{format_count(len(lines), 'row')} not counted as {dataset}, because {reason}: "
        f"{'line' if len(lines) == 1 else 'lines'} {format_line_ranges(lines)}."
    )
    context = {"dataset": dataset, "marker": reason, "row_count": len(lines)}
    return build_file_finding(file, lines[0], "note", "rows_invalid", message, context=context)


def report_invalid_rows(rows: pl.DataFrame, file: str, dataset: str, calendar: Calendar) -> list[Finding]:
    """Return a note for each year and reason of the excluded `rows`, which are from `list_invalid_rows`."""
    years = year_assignment.assign_project_years(rows.select(first="_day", last="_day"), calendar)
    notes = []
    for group in rows.with_columns(years).partition_by("_year", "reason"):
        year = group["_year"][0]
        is_outside_crediting_period = year is None and not group["_day"].has_nulls()
        if not is_outside_crediting_period:
            note = build_invalid_rows_note(file, dataset, group["reason"][0], group["source_line"].to_list())
            notes.append(dataclasses.replace(note, years=year and frozenset({year})))
    return notes
