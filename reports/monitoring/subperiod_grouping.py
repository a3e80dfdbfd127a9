"""Deduplication of report content across subperiods, which are named only where they differ."""

from collections.abc import Callable, Iterable, Sequence

from kilnledger.reports.document_model import ReportDocument, TableCell
from kilnledger.reports.result_access import get_subperiods
from kilnledger.validation.schemas.results.public_result import PublicResult
from kilnledger.validation.schemas.results.report_input import Report


def group_by_subperiod[T](report: Report, get_items: Callable[[PublicResult], Iterable[T]]) -> list[tuple[T, str]]:
    """Return each distinct item with the numbers of the subperiods that have it.

    The numbers are an empty string if every subperiod has the item.
    """
    subperiods = get_subperiods(report)
    distinct_items: dict[str, tuple[T, list[int]]] = {}
    for number, subperiod in enumerate(subperiods, 1):
        for item in get_items(subperiod):
            _, subperiod_numbers = distinct_items.setdefault(repr(item), (item, []))
            if number not in subperiod_numbers:
                subperiod_numbers.append(number)
    return [
        (item, "" if len(subperiod_numbers) == len(subperiods) else _format_number_list(subperiod_numbers))
        for item, subperiod_numbers in distinct_items.values()
    ]


def format_subperiod_label(numbers: str) -> str:
    """Format `numbers` like "part 2" or "parts 1–3"."""
    if numbers.isdecimal():
        return f"part {numbers}"
    return f"parts {numbers}"


def enumerate_subperiods(report: Report) -> list[tuple[str, PublicResult]]:
    """Return each subperiod with its number as text, which is empty if `report` is not split."""
    if "parts" not in report:
        return [("", report)]
    return [(str(number), subperiod) for number, subperiod in enumerate(report["parts"], 1)]


def append_subperiod_label(text: str, numbers: str) -> str:
    """Append the subperiod label to `text` in parentheses, unless `numbers` is empty."""
    return f"{text} ({format_subperiod_label(numbers)})" if numbers else text


def collect_labelled_texts(report: Report, get_items: Callable[[PublicResult], Iterable[str | None]]) -> list[str]:
    """Return the distinct non-empty texts, each labelled with its subperiods unless all of them have it."""
    return [append_subperiod_label(text, numbers) for text, numbers in group_by_subperiod(report, get_items) if text]


def collect_distinct_items[T](report: Report, get_items: Callable[[PublicResult], Iterable[T]]) -> list[T]:
    """Return the distinct items of all subperiods."""
    return [item for item, _ in group_by_subperiod(report, get_items)]


def add_grouped_table(
    document: ReportDocument,
    caption: str,
    columns: Sequence[str],
    rows: Sequence[tuple[Sequence[TableCell], str]],
    max_row_count: int | None = None,
) -> None:
    """Add a table of rows from `group_by_subperiod`, with a subperiod column if the subperiods differ."""
    if any(numbers for _, numbers in rows):
        document.add_table(
            caption, ["Part", *columns], [(numbers or "all", *row) for row, numbers in rows], max_row_count
        )
    else:
        document.add_table(caption, columns, [row for row, _ in rows], max_row_count)


def _format_number_list(subperiod_numbers: list[int]) -> str:
    if len(subperiod_numbers) > 2 and subperiod_numbers[-1] - subperiod_numbers[0] == len(subperiod_numbers) - 1:
        return f"{subperiod_numbers[0]}–{subperiod_numbers[-1]}"
    return ", ".join(map(str, subperiod_numbers))
