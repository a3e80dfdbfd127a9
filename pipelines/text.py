"""Normalization of user-supplied names, and formatting helpers for messages."""

import datetime as dt
import difflib
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from kilnledger.pipelines.errors import UsageError


@lru_cache(maxsize=8192)
def slugify(text: str) -> str:
    """Convert `text` to unaccented snake case: `Peso líquido` and ` PESO_LIQUIDO ` give `peso_liquido`."""
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"[\W_]+", "_", "".join(letters).casefold()).strip("_")


def normalize_name(text: str) -> str:
    """Slugify `text` and remove the underscores, so that `WetMassT` equals `wet_mass_t`."""
    return slugify(text).replace("_", "")


def normalize_path(path: str) -> str:
    """Normalize the case, separators and Unicode form of `path` for comparison."""
    return unicodedata.normalize("NFC", path).replace("\\", "/").casefold()


def normalize_instrument_id(name: str) -> str:
    """Return the comparison key for the name of a scale, meter or flare.

    Case, punctuation, leading zeros and a spreadsheet's `.0` are ignored, so `S-01` equals `s1`. A separator between
    two numbers is significant, so `1-11` differs from `11-1`.
    """
    normalized = slugify(re.sub(r"^\s*(\d+)[.,]00?\s*$", r"\1", name))
    normalized = re.sub(r"(?<!\d)0+(?=\d)", "", normalized)
    return re.sub(r"(?<!\d)_|_(?!\d)", "", normalized) or name


def find_closest(word: str, known: Iterable[str]) -> str | None:
    """Return the member of `known` that `word` most probably misspells, or None if none is similar."""
    return next(iter(difflib.get_close_matches(word.lower(), list(known), n=1)), None)


def format_suggestion(word: str, candidates: Iterable[str]) -> str:
    """Return " Did you mean ...?" for the candidate closest to `word`, or an empty string."""
    closest = find_closest(word, candidates)
    return f" Did you mean {closest}?" if closest else ""


def format_truncated_list(items: Iterable[object], total_count: int | None = None, max_items: int = 5) -> str:
    """Join up to `max_items` items with commas, and append the number omitted."""
    item_list = list(items)
    omitted_count = (len(item_list) if total_count is None else total_count) - min(len(item_list), max_items)
    return ", ".join(map(str, item_list[:max_items])) + (f" and {omitted_count:,} more" if omitted_count > 0 else "")


def quote_value(value: object, max_length: int = 60) -> str:
    """Quote a user's `value` for a terminal, truncated to `max_length` and without control characters."""
    text = "".join(c if c.isprintable() else " " for c in str(value))
    return f'"{text[:max_length]}…"' if len(text) > max_length else f'"{text}"'


def escape_unencodable(text: str, encoding: str) -> str:
    """Replace the characters that `encoding` cannot represent with TOML escapes."""

    def escape_character(match: re.Match[str]) -> str:
        try:
            match[0].encode(encoding)
        except UnicodeError:
            return f"\\U{ord(match[0]):08x}"
        return match[0]

    return re.sub(r"[^\x00-\x7f]", escape_character, text)


def format_count(number: int, noun: str, plural: str | None = None) -> str:
    """Format `number` followed by the singular or plural form of `noun`."""
    word = noun if number == 1 else plural or f"{noun}s"
    return f"{number:,} {word}"


YearOrPeriodEnd = int | dt.date
"""A project-year, or the last day of a monitoring period."""


def parse_year_or_period_end(value: object) -> YearOrPeriodEnd:
    """Parse a year or a period's last day from an integer, a date, or the text of either."""
    try:
        return int(text) if len(text := str(value)) <= 4 else dt.date.fromisoformat(text)
    except ValueError:
        raise UsageError(f"{value} is not a year such as 2021, or a period's last day such as 2021-06-30.") from None


def format_line_ranges(lines: Iterable[int]) -> str:
    """Return the sorted `lines` with consecutive ones as ranges, such as `3, 7-9`."""
    ranges: list[list[int]] = []
    for line in sorted(lines):
        if ranges and line == ranges[-1][1] + 1:
            ranges[-1][1] = line
        else:
            ranges.append([line, line])
    return ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in ranges)
