"""Recognition of a factor in a header or a title, as in `kWh x 40`, `(1000 kg)` and `CT ratio 200/5`."""

import math
import re
from dataclasses import dataclass

from kilnledger.pipelines.ingest.columns import units

NUMBER_PATTERN = r"10\^\d|10[²³]|\d{1,3}(?:[.,' ]000)+(?!\d)|\d+(?:[.,]\d+)?"
_END = r"(?![\d.,]*\d|\s*[x×*]\s*\d|[^\W_])"
_TIMES_PATTERN = re.compile(
    rf"(?:[×*]|(?<![^\W_])(?:x|X(?=\s)|(?<=[(\[])X)|(?<=[Ww][Hh])\s?[xX])\s*(?P<number>{NUMBER_PATTERN}){_END}"
    rf"|(?<![^\s(\[])(?P<leading_number>{NUMBER_PATTERN})\s*[x×*](?=\s*[)\]]|\s*[kM]?[Ww][Hh])"
)
_THOUSANDS_PATTERN = re.compile(
    r"(?i)(?:\b(?:in|em|en) )?(?:(?<![\w'’])['’]000s?\b|\b000s\b"
    r"|\b(?:thousands?|milhares|milliers|ribuan?)\b)(?: of| de)?"
)
_SCALED_UNIT_PATTERN = re.compile(
    rf"(?:(?<=[(\[])|(?<=\bin )|(?<=, ))(?P<inverse>1/)?(?P<number>{NUMBER_PATTERN})"
    r"\s*(?=(?P<unit>[^\d()\[\]][^()\[\]]*))"
)
_DIVISOR_PATTERN = re.compile(r"(?:(?<=[^\W\d])|(?<=[%)\]]))\s?[/÷]\s?(?P<number>10{1,6})(?=\s*(?:[)\]]|$))")


@dataclass(frozen=True)
class FactorMatch:
    """A factor, and the text without it."""

    factor: float
    remaining_text: str
    preceding_text: str


def parse_factor(text: str) -> float:
    """Return the value of a match of `NUMBER_PATTERN`. A mark before three zeros separates thousands."""
    if re.fullmatch(r"10(?:\^\d|[²³])", text):
        return math.pow(10, int(text[-1].replace("²", "2").replace("³", "3")))
    if re.fullmatch(r"[1-9]\d{0,2}(?:[.,' ]000)+", text):
        return float(re.sub(r"\D", "", text))
    return float(text.replace(",", ".").replace(" ", "").replace("'", ""))


def find_factor(text: str) -> FactorMatch | None:
    """Return the factor that `text` attaches to a quantity or a unit, if any."""
    match = _TIMES_PATTERN.search(text)
    # In "3 x 400 V" the number multiplies another number.
    if match and not re.search(r"(?<![\w.])\d+\s*$", text[: match.start()]):
        return _build_match(parse_factor(match["number"] or match["leading_number"]), match)
    match = _THOUSANDS_PATTERN.search(text)
    if match:
        return _build_match(1000, match)
    match = _DIVISOR_PATTERN.search(text)
    # A tag such as FT/100 has no unit before its slash.
    if match and units.find_unit(re.split(r"[\s(\[_,]", text[: match.start()].rstrip(")] "))[-1]):
        return _build_match(1 / parse_factor(match["number"]), match)
    for match in _SCALED_UNIT_PATTERN.finditer(text):
        factor, unit = parse_factor(match["number"]), units.find_unit(match["unit"])
        # Another number is a capacity or a limit, and "10 min", "100%" and a sample's "100 g" describe the column.
        is_power_of_ten = factor > 0 and math.log10(factor).is_integer()
        if unit and is_power_of_ten and unit.dimension != "time" and (unit.name not in ("%", "g") or factor < 1):
            return _build_match(1 / factor if match["inverse"] else factor, match)
    return None


def _build_match(factor: float, match: re.Match[str]) -> FactorMatch:
    before, after = match.string[: match.start()], match.string[match.end() :]
    remaining_text = re.sub(r"[(\[]\s*[)\]]|[\s,_]+(?=[)\]]|$)|(?<=[(\[])[\s,]+", "", before + after)
    return FactorMatch(factor, remaining_text.strip(), before)
