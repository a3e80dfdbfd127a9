"""Date parsing. Each distinct text is parsed once under all three orders, and the file's order is chosen last."""

import datetime as dt
import itertools
import re
from dataclasses import dataclass, field
from functools import lru_cache

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.columns.vocabulary import MONTHS
from kilnledger.pipelines.ingest.parsers.time_ranges import TimeRangeParser
from kilnledger.pipelines.text import quote_value, slugify

DATE_ORDERS = ("DMY", "MDY", "YMD")
DateByOrder = tuple[dt.date | None, dt.date | None, dt.date | None]
BUDDHIST_YEAR_OFFSET = 543
_EXCEL_EPOCH = dt.date(1899, 12, 30)
_STOP_WORD_PATTERN = re.compile(r"de|del|of|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|er")


def _build_date(year: str, month: str | int, day: str, is_buddhist: bool) -> dt.date | None:
    if len(year) not in (2, 4) or len(str(month)) > 2 or len(day) > 2:
        return None
    full_year = int(year)
    if len(year) == 2 and is_buddhist:
        full_year += 2500
    elif len(year) == 2:
        full_year += 2000 if full_year < 70 else 1900
    if is_buddhist and full_year > 2400:
        full_year -= BUDDHIST_YEAR_OFFSET
    if not 1900 <= full_year <= 2200:
        return None
    try:
        return dt.date(full_year, int(month), int(day))
    except ValueError:
        return None


@lru_cache(maxsize=65536)
def parse_date_candidates(text: str, is_buddhist: bool = False) -> DateByOrder | None:
    """Return the date under each of `DATE_ORDERS`, or None. An unambiguous text gives the same date three times."""
    text, unambiguous_date = text.strip().removeprefix("'").removesuffix("."), None
    match = re.fullmatch(r"([0-9]{1,4})([-/. ]) ?([0-9]{1,2})\2 ?([0-9]{1,4})", text)
    if match:
        first_field, _, second_field, third_field = match.groups()
        if len(first_field) < 4:
            by_order = (
                _build_date(third_field, second_field, first_field, is_buddhist),
                _build_date(third_field, first_field, second_field, is_buddhist),
                _build_date(first_field, second_field, third_field, is_buddhist),
            )
            if any(by_order):
                return by_order
            return None
        unambiguous_date = _build_date(first_field, second_field, third_field, is_buddhist)
    elif re.fullmatch(r"[2-7][0-9]{4}", text):
        unambiguous_date = _EXCEL_EPOCH + dt.timedelta(int(text))
    elif is_buddhist and re.fullmatch(r"2[3-6][0-9]{4}", text):
        # The spreadsheet stored a Buddhist year such as 2562 as a Gregorian serial date.
        return parse_date_candidates(str(_EXCEL_EPOCH + dt.timedelta(int(text))), is_buddhist)
    elif re.fullmatch(r"[0-9]{8}", text):
        if text[:2] in ("20", "25"):
            unambiguous_date = _build_date(text[:4], text[4:6], text[6:], is_buddhist)
        if not unambiguous_date:
            return parse_date_candidates(f"{text[:2]}/{text[2:4]}/{text[4:]}", is_buddhist)
    elif match := re.fullmatch(r"day ([0-9]{1,3}) of ([0-9]+)", text):
        new_year = _build_date(match[2], 1, "1", is_buddhist)
        unambiguous_date = new_year and new_year + dt.timedelta(int(match[1]) - 1)
        if unambiguous_date and new_year and unambiguous_date.year != new_year.year:
            unambiguous_date = None
    elif len(text) < 50:
        unambiguous_date = _parse_month_name_date(text, is_buddhist)
    if unambiguous_date:
        return (unambiguous_date, unambiguous_date, unambiguous_date)
    return None


def _parse_month_name_date(text: str, is_buddhist: bool) -> dt.date | None:
    words = [word for word in re.findall(r"[0-9]+|[^\W\d_]+", slugify(text)) if not _STOP_WORD_PATTERN.fullmatch(word)]
    numbers = [word for word in words if word.isascii() and word.isdigit()]
    months = [MONTHS[word] for word in words if word in MONTHS]
    if len(words) != 3 or len(numbers) != 2 or len(months) != 1:
        return None
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    return _build_date(year, months[0], day, is_buddhist)


@dataclass
class DateIndex:
    """Assigns an id to each distinct date text of one file, in order of first appearance."""

    is_buddhist: bool = False
    ids_by_text: dict[str, int] = field(default_factory=dict)
    candidates: list[DateByOrder] = field(default_factory=list)
    time_range_parser: TimeRangeParser = field(default_factory=TimeRangeParser)

    def intern_date(self, text: str) -> int | None:
        """Return the id of `text`, assigning one on first use, or None if it is not a date."""
        if text not in self.ids_by_text:
            dates_by_order = parse_date_candidates(text, self.is_buddhist)
            if dates_by_order:
                self.ids_by_text[text] = len(self.candidates)
                self.candidates.append(dates_by_order)
        return self.ids_by_text.get(text)

    def infer_date_order(self, configured_order: str | None, calendar: Calendar) -> str | None:
        """Return the configured order, else the only one that the dates or the crediting period allow.

        Return None if no date is ambiguous, and raise `InputError` if the order cannot be determined.
        """
        ambiguous = {
            text: days
            for text, days in zip(self.ids_by_text, self.candidates, strict=True)
            if not _is_unambiguous(days)
        }
        if configured_order or not ambiguous:
            return configured_order
        dates = {order: [by_order[index] for by_order in ambiguous.values()] for index, order in enumerate(DATE_ORDERS)}
        valid_dates = {order: [day for day in days if day] for order, days in dates.items() if all(days)}
        if not valid_dates:
            invalid_as_dmy = next(text for text, by_order in ambiguous.items() if not by_order[0])
            invalid_as_mdy = next(text for text, by_order in ambiguous.items() if not by_order[1])
            raise InputError(
                f"mixes date orders, as in {quote_value(invalid_as_mdy)} and {quote_value(invalid_as_dmy)}. "
                "State date_order in an [[exports]] mapping; the rows that break it will then be listed.",
                "date_order_ambiguous",
            )
        best_dates = {order: valid_dates[order] for order in _select_best_orders(valid_dates, calendar)}
        if len(set(map(tuple, best_dates.values()))) > 1:
            raise _build_ambiguous_order_error(list(ambiguous), best_dates, calendar)
        return next(iter(best_dates))

    def resolve_dates(self, order: str | None) -> list[dt.date | None]:
        """Return the date of each id under `order`."""
        order_index = DATE_ORDERS.index(order or "YMD")
        return [by_order[order_index] for by_order in self.candidates]

    def get_possible_range(self, configured_order: str | None, calendar: Calendar) -> tuple[dt.date, dt.date] | None:
        """Return the part of the crediting period that the file may cover under any valid date order."""
        possible_orders = [order for order in DATE_ORDERS if configured_order in (None, order)]
        valid_dates = [dates for dates in map(self.resolve_dates, possible_orders) if all(dates)]
        days = [day for date_list in valid_dates or self.candidates for day in date_list if day]
        if not days or max(days) < calendar.start or min(days) > calendar.end:
            return None
        return max(min(days), calendar.start), min(max(days), calendar.end)

    def has_swapped_day_month(self, order: str | None) -> bool:
        """Return whether a spreadsheet in another locale swapped day and month for days up to the 12th."""
        native_flags = list(map(_is_unambiguous, self.candidates))
        if all(native_flags) or not any(native_flags):
            return False
        pairs = [
            (day, is_native) for day, is_native in zip(self.resolve_dates(order), native_flags, strict=True) if day
        ]
        if any((day.day <= 12) != is_native for day, is_native in pairs):
            return False
        swapped = [day.replace(month=day.day, day=day.month) if is_native else day for day, is_native in pairs]
        return _sum_absolute_steps(swapped) * 2 < _sum_absolute_steps([day for day, _ in pairs])


def _is_unambiguous(by_order: DateByOrder) -> bool:
    return by_order[0] == by_order[1] == by_order[2]


def _build_ambiguous_order_error(
    texts: list[str], dates_by_order: dict[str, list[dt.date]], calendar: Calendar
) -> InputError:
    """Build the error that quotes the first of `texts` whose date depends on the order."""
    candidates = zip(texts, zip(*dates_by_order.values(), strict=True), strict=True)
    example, example_dates = next((text, dates) for text, dates in candidates if len(set(dates)) > 1)
    years: set[int] = set()
    for day in itertools.chain(*dates_by_order.values()):
        years |= calendar.get_years_between(day, day)
    interpretations = " or ".join(dict.fromkeys(f"{day:%d %B %Y}" for day in example_dates))
    settings = " or ".join(f"date_order = {quote_value(order)}" for order in dates_by_order)
    return InputError(
        f"has dates such as {quote_value(example)}, which is {interpretations}, and neither the file nor the "
        f"crediting period shows which. State {settings} in an [[exports]] mapping.",
        "date_order_ambiguous",
        years=frozenset(years) or None,
        context={"example": example, "options": list(dates_by_order)},
    )


def _select_best_orders(valid_dates: dict[str, list[dt.date]], calendar: Calendar) -> list[str]:
    """Return the orders that put all dates in the crediting period, else near it, else any date in it."""
    for margin_days, quantifier in ((0, all), (45, all), (0, any)):
        first_day = calendar.start - dt.timedelta(margin_days)
        last_day = calendar.end + dt.timedelta(margin_days)
        best_orders = [
            order for order, days in valid_dates.items() if quantifier(first_day <= day <= last_day for day in days)
        ]
        if best_orders:
            return best_orders
    return list(valid_dates)[:1]


def _sum_absolute_steps(days: list[dt.date]) -> int:
    return sum(abs((later - earlier).days) for earlier, later in itertools.pairwise(days))
