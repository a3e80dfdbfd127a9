"""Parsing of a month or period cell into a first and last day."""

import calendar
import datetime as dt
import re

from kilnledger.pipelines.ingest.parsers.date_parser import parse_date_candidates

_RANGE_SEPARATOR_PATTERN = re.compile(
    r"(?i)\s*(?:[-–—~/]|\.\.+)\s*|\s+(?:to|through|until|a|à|al|au|até|ate|hasta|s/d|s\.d\.?|sampai)\s+"
)
_RANGE_PREFIX_PATTERN = re.compile(r"(?i)^(?:from|de|du|del|desde)\s+")


def parse_date_range(text: str, is_buddhist: bool = False) -> tuple[str, str] | None:
    """Return the two dates in `text` as written, so that the whole file can determine their order."""
    for start_text, end_text in list_range_splits(text):
        if parse_date_candidates(start_text, is_buddhist) and parse_date_candidates(end_text, is_buddhist):
            return start_text, end_text
    for start_text, end_text in list_range_splits(text):
        start_month = parse_month_range(start_text, is_buddhist)
        if not start_month:
            continue
        end_month = parse_month_range(end_text, is_buddhist)
        if end_month:
            return start_month[0], end_month[1]
    return None


def list_range_splits(text: str) -> list[tuple[str, str]]:
    """Return each way to split `text` at a range separator."""
    text = _RANGE_PREFIX_PATTERN.sub("", text.strip())
    return [
        (text[: separator.start()], text[separator.end() :])
        for separator in _RANGE_SEPARATOR_PATTERN.finditer(text)
        if len(text) < 100
    ]


def parse_month_range(text: str, is_buddhist: bool = False) -> tuple[str, str] | None:
    """Return the ISO first and last day of the month that `text` names, or None."""
    first_day = _parse_month_start(text.strip(), is_buddhist)
    if first_day is None:
        return None
    return (str(first_day), str(first_day.replace(day=calendar.monthrange(first_day.year, first_day.month)[1])))


def _parse_month_start(text: str, is_buddhist: bool) -> dt.date | None:
    match = re.fullmatch(r"([0-9]{4})(?:[-/. ]([0-9]{1,2})|([0-9]{2}))", text)
    if match:
        text = f"{match[1]}-{match[2] or match[3]}-1"
    elif match := re.fullmatch(r"([0-9]{1,2})[-/. ]([0-9]{4})", text):
        text = f"{match[2]}-{match[1]}-1"
    elif len(re.findall(r"[0-9]+", text)) == 1 and re.search(r"[^\W\d]", text):
        text = f"1 {text}"
    # A spreadsheet stores a month as its first or last day.
    dates = filter(None, parse_date_candidates(text.removesuffix(" 00:00:00"), is_buddhist) or ())
    days = {day.replace(day=1) for day in dates if 1 in (day.day, (day + dt.timedelta(1)).day)}
    if len(days) == 1:
        return days.pop()
    return None
