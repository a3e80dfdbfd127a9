"""Conversion of dates and times from a mapping's `format` to an unambiguous text form."""

import re

import polars as pl

EPOCH_UNIT_US = {"epoch_s": 1_000_000, "epoch_ms": 1_000}
"""Microseconds per unit of each epoch format."""
_ONE_OR_TWO_DIGITS = "[0-9]{1,2}"
_NAME_PATTERN = r"[^\W\d_]+\.?"
_DIRECTIVE_PATTERNS = {
    **{f"%{letter}": f"(?P<{letter}>{_ONE_OR_TWO_DIGITS})" for letter in "mdMS"},
    **dict.fromkeys(("%H", "%I"), f"(?P<H>{_ONE_OR_TWO_DIGITS})"),
    **dict.fromkeys(("%b", "%B"), f"(?P<b>{_NAME_PATTERN})"),
    **dict.fromkeys(("%a", "%A"), _NAME_PATTERN),
    "%Y": "(?P<Y>[0-9]{4})",
    "%y": "(?P<Y>[0-9]{2})",
    "%j": "(?P<j>[0-9]{1,3})",
    "%f": "(?P<f>[0-9]+)",
    "%p": r"\s*(?P<p>[ap]\.? ?m\.?)",
    "%z": "(?P<z>Z|[+-][0-9]{2}:?[0-9]{2})",
    "%Z": "(?P<z>Z|UTC|GMT)",
    "%H%M": "(?P<HM>[0-9]{1,4})",
    "%H%M%S": "(?P<HMS>[0-9]{1,6})",
    "%%": "%",
}
_FORMAT_TOKEN_PATTERN = re.compile(r"(?s)%H%M%S|%H%M|%.?|\s+|.")
_DATE_DIRECTIVES_PATTERN = re.compile(r"%[dmyYbBaA](?:[^%]*%[dmyYbBaA])*")
_TIME_DIRECTIVES_PATTERN = re.compile(r"(?:%p\s*)?%[HI](?:[^%]*%[MSf])*(?:\s*%p)?")
_WORKBOOK_DATE_PATTERN = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}( [0-9:.]+)?$"


def validate_date_format(date_format: str, *, requires_day: bool) -> str | None:
    """Return why `date_format` is invalid, or None. If `requires_day` is false, a year and month suffice."""
    if date_format in EPOCH_UNIT_US:
        return None
    unknown = [
        token
        for token in _FORMAT_TOKEN_PATTERN.findall(date_format)
        if token[0] == "%" and token not in _DIRECTIVE_PATTERNS
    ]
    if unknown:
        directives = " ".join(sorted(name for name in _DIRECTIVE_PATTERNS if len(name) == 2))
        return f"holds {unknown[0]}, which is none of {directives}"
    group_names = re.findall(r"\?P<(\w+)>", _build_format_regex(date_format))
    if len(group_names) > len(set(group_names)):
        return "gives one part of the date twice"
    if "Y" not in group_names or not (
        "j" in group_names or ({"m", "b"} & set(group_names) and ("d" in group_names or not requires_day))
    ):
        return "does not give a year, a month and a day. List more columns in `from`, or use epoch_s or epoch_ms"
    if "%I" in date_format and "p" not in group_names:
        return "has %I without %p, so morning cannot be told from afternoon"
    return None


def has_day_directive(date_format: str) -> bool:
    """Return whether `date_format` determines a day."""
    return date_format in EPOCH_UNIT_US or "%d" in date_format or "%j" in date_format


def has_time_directive(date_format: str | None) -> bool:
    """Return whether `date_format` determines a time of day."""
    return date_format in EPOCH_UNIT_US or bool(_TIME_DIRECTIVES_PATTERN.search(date_format or ""))


def normalize_workbook_dates(cells: pl.Series, date_format: str, is_buddhist: bool, *, is_joined: bool) -> pl.Series:
    """Normalize a workbook's `cells`.

    Its native dates arrive in ISO form, whatever `date_format` they are displayed in.
    """

    def parse_with_formats(*variants: str) -> pl.Series:
        return pl.select(
            pl.coalesce(normalize_dates(cells, variant, is_buddhist) for variant in dict.fromkeys(variants))
        ).to_series()

    text_dates = parse_with_formats(date_format, _TIME_DIRECTIVES_PATTERN.sub("%H:%M:%S", date_format))
    iso_format = _DATE_DIRECTIVES_PATTERN.sub("%Y-%m-%d", date_format)
    # Native dates mixed with text dates indicate that a spreadsheet swapped day and month.
    if date_format in EPOCH_UNIT_US or (iso_format != date_format and text_dates.null_count() < len(text_dates)):
        return text_dates
    if is_joined:
        native_dates = parse_with_formats(iso_format, _TIME_DIRECTIVES_PATTERN.sub("%H:%M:%S", iso_format))
    else:
        native_dates = cells.str.extract(_WORKBOOK_DATE_PATTERN, 0)
    return text_dates.fill_null(native_dates)


def normalize_dates(cells: pl.Series, date_format: str, is_buddhist: bool) -> pl.Series:
    """Rewrite `cells` from `date_format` to an unambiguous form, with null where a cell does not match."""
    if date_format in EPOCH_UNIT_US:
        epoch_us = (
            cells.str.strip_chars().str.replace(",", ".").cast(pl.Float64, strict=False) * EPOCH_UNIT_US[date_format]
        )
        epoch_us = epoch_us.set(~epoch_us.is_between(0, 7e15).fill_null(False), None)
        return epoch_us.round(0).cast(pl.Int64).cast(pl.Datetime("us")).dt.to_string("%Y-%m-%d %H:%M:%S%.fZ")
    if "." not in date_format:
        # A program may write a year or a day as 2019.0.
        cells = cells.str.replace_all(r"\.0+\b", "")
    compact_match = re.match(r"%[dmy](?:%[dmyY]){2}(?!\S)", date_format)
    if compact_match:
        # Stored as a number, 01032021 loses its leading zero and would parse as the 10th.
        cells = cells.str.replace(rf"^\s*([0-9]{{{7 if '%Y' in compact_match[0] else 5}}})\b", "0${1}")
    groups = cells.str.extract_groups(_build_format_regex(date_format)).struct.unnest()

    def get_group(name: str, default: str = "00") -> pl.Expr:
        if name in groups.columns:
            return pl.col(name)
        return pl.lit(default)

    year = pl.col("Y")
    if "%y" in date_format:
        if is_buddhist:
            century = pl.lit("25")
        else:
            century = pl.when(year < "70").then(pl.lit("20")).otherwise(pl.lit("19"))
        year = century + year
    if "j" in groups.columns:
        day = pl.format("day {} of {}", "j", year)
    elif "b" in groups.columns:
        day = pl.format("{} {} {}", get_group("d", "1"), "b", year)
    else:
        day = pl.format("{}-{}-{}", year, pl.col("m").str.zfill(2), get_group("d", "1").str.zfill(2))
    if "HM" in groups.columns or "HMS" in groups.columns:
        if "HMS" in groups.columns:
            digits = pl.col("HMS").str.zfill(6)
        else:
            digits = pl.col("HM").str.zfill(4) + "00"
        time_fields = [digits.str.slice(offset, 2) for offset in (0, 2, 4)]
    elif "H" in groups.columns:
        time_fields = [get_group(name).str.zfill(2) for name in "HMS"]
    else:
        return groups.select(day).to_series()
    suffixes = [
        prefix + pl.col(name) for name, prefix in (("f", "."), ("p", " "), ("z", " ")) if name in groups.columns
    ]
    return groups.select(pl.concat_str(pl.format("{} {}:{}:{}", day, *time_fields), *suffixes)).to_series()


def normalize_meridiem(cells: pl.Series, meridiem_words: list[str], date_format: str | None) -> pl.Series:
    """Replace `meridiem_words` with AM and PM, placed after the time unless `date_format` has them elsewhere."""
    keep_position = "%p" in (date_format or "").strip().removesuffix("%p")
    for word, meridiem in zip(meridiem_words, ("AM", "PM"), strict=True):
        word_pattern = rf"(?i)^(.*?)\s*(?:^|([\d\s])){_escape_literal(word.strip())}(?:$|([\d\s].*))$"
        if keep_position:
            template = f"${{1}}${{2}}{meridiem}${{3}}"
        else:
            template = f"${{1}}${{2}} ${{3}} {meridiem}"
        cells = cells.str.replace(word_pattern, template)
    return cells.str.replace_all(r"\s+", " ").str.strip_chars()


def _build_format_regex(date_format: str) -> str:
    tokens = _FORMAT_TOKEN_PATTERN.findall(date_format.strip())
    body = "".join(
        _DIRECTIVE_PATTERNS.get(token) or (r"\s+" if token.isspace() else _escape_literal(token)) for token in tokens
    )
    return rf"(?i)^\s*{body}\s*$"


def _escape_literal(text: str) -> str:
    return "".join(f"\\x{{{ord(character):x}}}" for character in text)
