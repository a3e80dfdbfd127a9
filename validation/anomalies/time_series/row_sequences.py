"""Checks the order of a file's rows, and the continuity of a ticket counter."""

import bisect
from collections.abc import Iterator

import numpy as np
import polars as pl

from kilnledger.validation.anomalies.time_series.daily_series import BoolArray, IntArray
from kilnledger.validation.anomalies.time_series.substitutions import SUBSTITUTE_QUANTILE
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.replacements import AddRows, exclude_rows

MIN_ROW_COUNT = 20
MIN_CHRONOLOGICAL_SHARE = 0.8
MAX_DELAY_DAYS = 7
"""A row may be entered this many days late."""
MIN_CONSECUTIVE_SHARE = 0.4
"""With fewer consecutive numbers, the counter also serves others, as a supplier's invoice numbers do."""
MAX_RATE_RATIO = 4
"""A jump of more numbers than this multiple of the counter's rate allows is a new book of tickets."""
TICKET_PATTERN = r"^(?<prefix>.*?)(?<number>[0-9]{1,15})\D*$"


def parse_tickets(rows: pl.DataFrame) -> pl.DataFrame:
    """Return `rows` with the `prefix` and `number` of each `ticket`, or null where it has no number."""
    groups = pl.col("ticket").str.to_uppercase().str.extract_groups(TICKET_PATTERN)
    return rows.with_columns(groups.struct.unnest()).with_columns(
        pl.col("prefix").str.replace_all(r"\W", ""), pl.col("number").cast(pl.Int64)
    )


def find_longest_ascending_subsequence(values: IntArray) -> BoolArray:
    """Mark a longest non-decreasing subsequence of `values`, by patience sorting."""
    tail_values: list[int] = []
    lengths = []
    for value in values.tolist():
        length = bisect.bisect_right(tail_values, value)
        tail_values[length : length + 1] = [value]
        lengths.append(length)
    is_member, expected_length = np.zeros(values.size, bool), len(tail_values) - 1
    for index in reversed(range(values.size)):
        if lengths[index] == expected_length:
            is_member[index] = True
            expected_length -= 1
    return is_member


def find_misplaced_rows(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the `rows` whose date breaks an otherwise chronological file, unless their ticket confirms the date.

    A file may list each material or scale in a block of its own, and in either direction.
    """
    misplaced = [rows.clear()]
    block_columns = [name for name in ("source_file", "scale_id", "material", "kiln_design") if name in rows]
    for block in rows.sort("source_line").partition_by(block_columns):
        days = block["date"].to_physical().to_numpy().astype(np.int64)
        if block.height < MIN_ROW_COUNT or block["date"].is_sorted():
            continue
        is_ordered = max((find_longest_ascending_subsequence(sign * days) for sign in (1, -1)), key=np.count_nonzero)
        if not MIN_CHRONOLOGICAL_SHARE <= is_ordered.mean() < 1:
            continue
        is_misplaced = _measure_displacement(np.arange(days.size), days, is_ordered) > MAX_DELAY_DAYS
        misplaced.append(block.filter(is_misplaced & ~_mark_late_entries(block, days, is_ordered)))
    return pl.concat(misplaced)


def _measure_displacement(positions: IntArray, days: IntArray, is_anchor: BoolArray) -> IntArray:
    """Return by how many days each row lies outside the dates of the anchor rows before and after its position."""
    order = np.argsort(positions[is_anchor], kind="stable")
    anchor_days, indexes = days[is_anchor][order], np.searchsorted(positions[is_anchor][order], positions)
    before, after = anchor_days[np.maximum(indexes - 1, 0)], anchor_days[np.minimum(indexes, order.size - 1)]
    displacement: IntArray = np.maximum(np.minimum(before, after) - days, days - np.maximum(before, after))
    return displacement


def _mark_late_entries(block: pl.DataFrame, days: IntArray, is_ordered: BoolArray) -> BoolArray:
    """Mark the rows whose ticket number lies among those that their counter issued around their date."""
    tickets = parse_tickets(block.select("ticket"))
    numbers, is_late_entry = tickets["number"].fill_null(0).to_numpy(), np.zeros(days.size, bool)
    for prefix in tickets["prefix"].filter(~is_ordered).drop_nulls().unique():
        is_of_counter = tickets["prefix"].eq_missing(prefix).to_numpy()
        if (is_of_counter & is_ordered).any():
            displacement = _measure_displacement(numbers, days, is_of_counter & is_ordered)
            is_late_entry |= is_of_counter & (displacement <= MAX_DELAY_DAYS)
    return is_late_entry


def report_misplaced_rows(dataset: str, misplaced: pl.DataFrame) -> Iterator[Anomaly]:
    """Yield an anomaly for each file among the `misplaced` rows of a credited dataset."""
    for rows in misplaced.sort("source_file", "source_line").partition_by("source_file"):
        file, line, day = rows.select("source_file", "source_line", "date").row(0)
        detail = f"{file} is in date order, but line {line} is dated {day}"
        if rows.height > 1:
            detail += f" ({rows.height:,} such rows)"
        yield Anomaly(
            "rows_out_of_order",
            detail,
            file,
            line,
            value=rows.height,
            replacement=exclude_rows(dataset, rows),
            context={"dataset": dataset},
        )


def find_missing_tickets(rows: pl.DataFrame, other_tickets: pl.DataFrame) -> pl.DataFrame:
    """Return each of `rows` that follows missing numbers of its counter, with `missing_count`.

    A counter is skipped if `other_tickets`, those of the other datasets, have numbers that `rows` lack in its range.
    """
    if rows["ticket"].count() < MIN_ROW_COUNT:
        return rows.clear()
    numbered, others = parse_tickets(rows).drop_nulls("number"), parse_tickets(other_tickets.select("ticket"))
    gaps = [numbered.clear().with_columns(missing_count=pl.lit(0, pl.Int64))]
    for unsorted in numbered.partition_by("prefix", "scale_id"):
        counter = unsorted.sort("date", "number")
        steps = counter["number"].diff()
        if counter.height < MIN_ROW_COUNT or (steps == 1).sum() < MIN_CONSECUTIVE_SHARE * counter.height:
            continue
        numbers = counter["number"].unique().sort()
        other_numbers = others.filter(prefix=counter["prefix"][0])["number"]
        # A missing number that another dataset has shows that the counter is shared.
        is_shared = other_numbers.is_between(numbers[0], numbers[-1]) & ~other_numbers.is_in(numbers.implode())
        if not is_shared.any():
            gaps.append(_count_missing_numbers(counter))
    return pl.concat(gaps)


def _count_missing_numbers(counter: pl.DataFrame) -> pl.DataFrame:
    """Count the numbers before each row that no row has, and for which the file has no filtered or voided line."""
    rate_per_day = counter.height / ((counter["date"][-1] - counter["date"][0]).days + 1)
    if counter["number"].is_unique().all():
        counter = counter.sort("number")  # Otherwise the counter restarts, and only the dates order it.
    elapsed_days = pl.col("date").diff().dt.total_days().abs() + 1
    skipped_numbers = pl.col("number").diff() - 1
    line = pl.col("source_line").cast(pl.Int64)
    skipped_lines = (line - line.rank("ordinal").over("source_file")).diff().abs()
    is_same_file = pl.col("source_file") == pl.col("source_file").shift()
    missing_count = skipped_numbers - pl.when(is_same_file).then(skipped_lines).otherwise(0)
    is_same_book = skipped_numbers <= MAX_RATE_RATIO * (rate_per_day * elapsed_days + 1)
    return counter.with_columns(missing_count=missing_count.cast(pl.Int64)).filter(
        is_same_book, pl.col("missing_count") > 0
    )


def report_missing_vouchers(gaps: pl.DataFrame, burns: pl.DataFrame) -> Iterator[Anomaly]:
    """Yield the missing numbers of `gaps`, each replaced by the record of `burns` at the 90th percentile of `co2_t`."""
    if gaps.is_empty():
        return
    substitute = burns.filter(pl.col("co2_t") == pl.col("co2_t").quantile(SUBSTITUTE_QUANTILE, "higher"))
    record = substitute.select("fuel", "quantity", "unit", "purpose").row(0, named=True)
    days = np.repeat(gaps["date"].to_numpy(), gaps["missing_count"].to_numpy()).tolist()
    file, line, ticket = gaps.select("source_file", "source_line", "ticket").row(0)
    yield Anomaly(
        "ticket_numbers_missing",
        f"The ticket counter of {file} lacks {len(days):,} of its numbers, the first before {ticket}",
        file,
        line,
        value=len(days),
        replacement=(AddRows("fuel", tuple({**record, "date": day} for day in days)),),
    )
