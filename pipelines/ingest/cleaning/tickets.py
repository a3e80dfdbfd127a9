"""Ticket identity. Equal numbers are distinct tickets if a spreadsheet rounded them or the counter restarted."""

import datetime as dt
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

MIN_REISSUED_TICKETS = 3
"""The number of tickets that must recur to establish a counter restart."""
MIN_NEW_SEQUENCE_LENGTH = 20
SIGNIFICANCE_LEVEL = 1e-6
_SCIENTIFIC_PATTERN = r"(?i)^[0-9](?:[.,](?P<decimals>[0-9]+)e\+?|e\+)(?P<power>[0-9]{1,2})$"


def normalize_ticket(ticket: pl.Expr) -> pl.Expr:
    """Remove case, punctuation, leading zeros and a spreadsheet's `.0`, so that w-01001.0 becomes W1001."""
    alphanumeric = ticket.str.to_uppercase().str.replace_all(r"[.,]0{1,2}$|[\W_]", "")
    return alphanumeric.str.replace_all(r"(^|\D)0+(\d)", "${1}${2}")


def build_ticket_key(ticket: pl.Expr, date: pl.Expr) -> pl.Expr:
    """Return the text that identifies a ticket across files. It has the date, because a counter may restart."""
    return pl.concat_str(date, normalize_ticket(ticket), separator=" ")


def find_rounded_tickets(tickets: pl.Series) -> pl.Series:
    """Return a mask of the `tickets` that a spreadsheet has rounded.

    It displays a long number as 2.02103E+13, which is saved as 20210300000000. It also retains only 15 significant
    digits, and writes zeros for the rest.
    """
    may_be_rounded = tickets.str.contains("^[0-9](?:[.,eE]|[0-9]{11})")
    if not may_be_rounded.any():
        return may_be_rounded.fill_null(False)
    groups = tickets.str.extract_groups(_SCIENTIFIC_PATTERN).struct.unnest()
    rounded_mask = (groups["decimals"].str.len_bytes().fill_null(0) < groups["power"].cast(pl.UInt32)).fill_null(False)
    rounded_mask |= tickets.str.contains("^[0-9]{6}0{6,}$")
    long_numbers = tickets.str.contains("^[1-9][0-9]{15,}$")
    if tickets.filter(long_numbers).str.contains("^[0-9]{15}0+$").all():
        rounded_mask |= long_numbers
    return rounded_mask.fill_null(False)


class IssuedTicket(NamedTuple):
    """One row's position in its counter's sequence."""

    row_index: int
    day: dt.date
    number: int
    amount: float


def count_counter_restarts(rows: pl.DataFrame) -> pl.Series:
    """Return, for each row, the number of earlier restarts of its counter.

    `rows` has the columns `ticket` (normalized), `counter` (scale and year), `date` and `amount`.
    """
    groups = pl.col("ticket").str.extract_groups(r"^(?P<before>.*?)(?P<number>[0-9]{1,15})(?P<after>\D*)$")
    numbered = rows.with_row_index("row").with_columns(groups.struct.unnest()).drop_nulls("number")
    numbered = numbered.with_columns(pl.col("number").cast(pl.Int64)).sort("date", "number", "row")
    counts = np.zeros(rows.height, np.int32)
    for counter in numbered.partition_by("counter", "before", "after"):
        if counter["number"].n_unique() < counter.height:
            issued_tickets = list(
                itertools.starmap(IssuedTicket, counter.select("row", "date", "number", "amount").iter_rows())
            )
            for restart_count, cycle in enumerate(_split_at_restarts(issued_tickets)):
                counts[[ticket.row_index for ticket in cycle]] = restart_count
    return pl.Series(counts)


def _split_at_restarts(issued_tickets: Sequence[IssuedTicket]) -> list[list[IssuedTicket]]:
    """Split one counter's tickets at each confirmed restart."""
    runs = _split_ascending_runs(issued_tickets)
    amounts = np.array([ticket.amount for ticket in issued_tickets])
    match_probabilities = {tolerance: _estimate_match_probability(amounts, tolerance) for tolerance in (0.0, 0.01)}
    # Once one restart is confirmed, a run of only one or two tickets also counts as a restart.
    for min_pairs in (MIN_REISSUED_TICKETS, 0):
        cycles = [list(runs[0])]
        latest_by_number = {ticket.number: ticket for ticket in runs[0]}
        for run in runs[1:]:
            pairs = [(latest_by_number[ticket.number], ticket) for ticket in run if ticket.number in latest_by_number]
            # A counter that resets in mid-year starts below all earlier numbers, and may reach only one or two of them.
            is_new_sequence = run[0].number < min(latest_by_number) and len(run) >= MIN_NEW_SEQUENCE_LENGTH
            has_enough_evidence = len(pairs) >= min_pairs or is_new_sequence
            recurs_on_later_days = all(earlier.day < later.day for earlier, later in pairs)
            is_resubmitted = _is_resubmission(pairs, match_probabilities, is_strict=min_pairs > 0)
            is_candidate = has_enough_evidence and recurs_on_later_days and not is_resubmitted
            if is_candidate and not _resumes_previous_sequence(cycles[-1], run):
                cycles.append([])
            cycles[-1] += run
            latest_by_number |= {ticket.number: ticket for ticket in run}
        if len(cycles) == 1:
            break
    return cycles


def _split_ascending_runs(issued_tickets: Sequence[IssuedTicket]) -> list[list[IssuedTicket]]:
    """Split wherever the number falls back to the low end of the counter's range."""
    min_number = min(ticket.number for ticket in issued_tickets)
    max_number = max(ticket.number for ticket in issued_tickets)
    restart_threshold = min_number + max(10, (max_number - min_number) / 4)
    runs: list[list[IssuedTicket]] = []
    for _, day_tickets in itertools.groupby(issued_tickets, lambda ticket: ticket.day):
        for ticket in _order_with_wraparound(list(day_tickets), (max_number - min_number) / 2):
            if not runs or ticket.number <= min(runs[-1][-1].number, restart_threshold):
                runs.append([])
            runs[-1].append(ticket)
    return runs


def _order_with_wraparound(day_tickets: list[IssuedTicket], wraparound_gap: float) -> list[IssuedTicket]:
    """Order one day's tickets so that, if the counter wraps, 998 and 999 precede 1 and 2."""
    for index in range(1, len(day_tickets)):
        if day_tickets[index].number - day_tickets[index - 1].number > max(wraparound_gap, 20):
            return day_tickets[index:] + day_tickets[:index]
    return day_tickets


def _resumes_previous_sequence(cycle: Sequence[IssuedTicket], run: Sequence[IssuedTicket]) -> bool:
    """Return whether the numbers jump back to the previous sequence, as after a typo or a re-entered run."""
    max_number = max(ticket.number for ticket in cycle)
    steps = [later.number - earlier.number for earlier, later in itertools.pairwise(cycle)]
    for earlier, later in itertools.pairwise(run):
        if later.number > max_number:
            return earlier.number < max_number and later.number - earlier.number > 2 * max([1, *steps]) + 2
    return False


def _estimate_match_probability(amounts: np.ndarray, tolerance: float) -> float:
    """Return the probability that two of `amounts` are equal within the relative `tolerance`."""
    ordered = np.sort(amounts)
    start_indexes = np.searchsorted(ordered, ordered * (1 - tolerance))
    end_indexes = np.searchsorted(ordered, ordered * (1 + tolerance), "right")
    match_counts = end_indexes - start_indexes
    return float(match_counts.mean() / len(ordered))


def _is_resubmission(
    pairs: Sequence[tuple[IssuedTicket, IssuedTicket]], match_probabilities: dict[float, float], *, is_strict: bool
) -> bool:
    """Return whether the tickets recur with their earlier amounts. If `is_strict`, a full match always counts."""
    for tolerance, probability in match_probabilities.items():
        match_count = sum(abs(later.amount - earlier.amount) <= tolerance * earlier.amount for earlier, later in pairs)
        if 2 * match_count <= len(pairs):
            continue
        log_p_value = math.log(math.comb(len(pairs), match_count)) + match_count * math.log(probability)
        if (is_strict and match_count == len(pairs)) or log_p_value < math.log(SIGNIFICANCE_LEVEL):
            return True
    return False
