"""Application of the multiplier that a header or a title row states.

A factor is applied where convention and conservatism agree: above 1, on consumption. Any other may be a divisor or may
already be included, so the file is rejected until its mapping gives `multiplier`.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.columns import column_inference, factor_patterns, lexicon, units, vocabulary
from kilnledger.pipelines.ingest.columns.table_layout import ColumnBinding, TableLayout
from kilnledger.pipelines.ingest.parsers.number_parser import AMBIGUOUS_NUMBER_PATTERN
from kilnledger.pipelines.ingest.readers.line_parser import TextRow
from kilnledger.pipelines.text import quote_value

CONSUMPTION_COLUMNS = ("consumed_kwh", "reading_kwh", "generated_kwh", "quantity")
_LABELLED_NUMBER_PATTERN = re.compile(
    rf"(?P<label>[^\d;|]*[^\W\d][^\d;|]*?)(?P<number>{factor_patterns.NUMBER_PATTERN})(?:e0)?"
    r"(?:\s*A?\s*[/:]\s*(?P<divisor>[1-9]\d*)(?![\d/:]))?(?=(?P<suffix>\s*\S*))"
)
_LABEL_TOKEN_COUNT = 4


@dataclass(frozen=True)
class StatedFactor:
    """A factor, with the text that states it."""

    factor: float
    text: str
    line: int | None
    is_certain: bool = True
    """Whether the wording means that the values are still to be multiplied."""


def apply_stated_factors(layout: TableLayout, title_factors: Sequence[StatedFactor]) -> dict[str, StatedFactor]:
    """Set `stated_factor` on the bindings of `layout`, and return the factors that no `multiplier` overrides.

    Raise `InputError` if a factor is ambiguous and the mapping does not settle it.
    """
    bindings = [binding for binding in layout.get_bindings("number") if column_inference.is_measured(binding.column)]
    has_mapped_multiplier = any(binding.source.multiplier for binding in bindings)
    applied_factors = {}
    for binding in bindings:
        header_factors = list(_iter_header_factors(binding, layout))
        factors = [*header_factors, *title_factors]
        if all(stated.factor == 1 for stated in factors):
            continue
        if _is_applicable(binding, layout, factors, is_in_header=bool(header_factors)):
            layout.bindings[binding.column.name] = replace(binding, stated_factor=factors[0].factor)
            if not binding.source.multiplier:
                applied_factors[binding.column.name] = factors[0]
        # One column's `multiplier` settles a title's factor for all the columns.
        elif not (binding.source.multiplier or (has_mapped_multiplier and not header_factors)):
            raise _build_ambiguity_error(binding, next(stated for stated in factors if stated.factor != 1))
    return applied_factors


def find_title_factors(rows: Sequence[TextRow]) -> list[StatedFactor]:
    """Return the factors other than 1 in `rows`. A label's number may follow it, or be in the cell below it."""
    factors = []
    for row, next_row in zip(rows, [*rows[1:], TextRow(0, [])], strict=False):
        row_factors = list(_iter_text_factors(" ".join(filter(None, row.cells)), row.line))
        if not row_factors:
            for label, cell in zip(row.cells, next_row.cells, strict=False):
                if cell[:1].isdigit() and not re.search(r"\d", label):
                    row_factors += _iter_text_factors(f"{label} {cell}", next_row.line)
        factors += row_factors
    return [stated for stated in factors if stated.factor not in (0, 1)]


def _iter_text_factors(text: str, line: int) -> Iterator[StatedFactor]:
    words = set(lexicon.tokenize(text))
    is_negated = lexicon.has_concept(re.sub(r"(?i)\bno\b", "", text), "negation")
    if words & vocabulary.get_words("already") and not is_negated:
        return
    is_certain = is_negated or not words & vocabulary.get_words("factor_applied")
    has_labelled_factor = False
    for match in _LABELLED_NUMBER_PATTERN.finditer(text):
        is_pulse_rate = set(lexicon.tokenize(match["suffix"])) & vocabulary.get_words("other_factors")
        if _is_factor_label(match["label"]) and not is_pulse_rate:
            has_labelled_factor = True
            factor = factor_patterns.parse_factor(match["number"]) / float(match["divisor"] or 1)
            # 40.000 may be forty or forty thousand.
            is_ambiguous = not match[0].endswith("e0") and re.match(AMBIGUOUS_NUMBER_PATTERN, match["number"])
            yield StatedFactor(factor, text, line, is_certain and not is_ambiguous)
    factor_match = factor_patterns.find_factor(text)
    if factor_match and not has_labelled_factor and _names_values(factor_match):
        yield StatedFactor(factor_match.factor, text, line, is_certain)


def _is_factor_label(label: str) -> bool:
    """Return whether the last words of `label` name a multiplier, and not a power factor or a time constant."""
    clauses = [clause for clause in re.split(r"[,.]\s|\s[-–—]\s", label) if re.search(r"[^\W\d]", clause)]
    words = lexicon.tokenize(clauses[-1])[-_LABEL_TOKEN_COUNT:]
    if set(words) & vocabulary.get_words("other_factors"):
        return False
    if set(words) & vocabulary.get_words("multiply"):
        return True
    for start in range(len(words)):
        if lexicon.has_only_concept(" ".join(words[start:]), "multiplier", "meter", "reading", "electricity"):
            return True
    # A bare "Factor" or "CT" is a multiplier only if the label has no other word.
    other_words = lexicon.find_unmatched_words(" ".join(words), ("meter", "reading"))
    return bool(other_words) and set(other_words) <= vocabulary.get_words("factors")


def _names_values(factor_match: factor_patterns.FactorMatch) -> bool:
    """Return whether a title's factor follows a unit or a word such as `readings`, unlike that in `Kilns x 12`."""
    words = [word for word in lexicon.tokenize(factor_match.preceding_text) if word not in ("in", "are")]
    if not words:
        return not factor_match.remaining_text or bool(units.find_unit(factor_match.remaining_text))
    return bool(units.find_unit(words[-1])) or lexicon.has_concept(words[-1], "reading", "consumption", "value")


def _iter_header_factors(binding: ColumnBinding, layout: TableLayout) -> Iterator[StatedFactor]:
    factors = []
    for header in binding.headers:
        texts = (binding.tag or "", header.text, header.raw_units_text)
        matches = [(text, factor_patterns.find_factor(text)) for text in texts]
        # Beside the same header without a factor, this column holds the product.
        has_twin = any(other.key == header.key for other in layout.headers if other != header)
        factors += [StatedFactor(match.factor, text, layout.line, not has_twin) for text, match in matches if match]
    for stated in factors:
        yield replace(stated, is_certain=stated.is_certain and len(factors) >= len(binding.headers))


def _is_applicable(
    binding: ColumnBinding, layout: TableLayout, factors: Sequence[StatedFactor], *, is_in_header: bool
) -> bool:
    name = binding.column.name
    if name not in CONSUMPTION_COLUMNS or len({stated.factor for stated in factors}) > 1:
        return False
    if factors[0].factor < 1 or not all(stated.is_certain for stated in factors):
        return False
    # A `unit` such as MWh, or a column of multipliers, may stand for the same factor.
    if binding.source.unit and binding.column.unit and binding.unit != units.find_unit(binding.column.unit):
        return False
    if any(lexicon.has_concept(header.text, "multiplier") for header in layout.headers):
        return False
    # A title's multiplier is that of one register. A consumption on the same sheet often includes it already.
    has_several_meters = "meter_id" in layout.bindings and layout.bindings["meter_id"].header is not None
    return is_in_header or (name == "reading_kwh" and not has_several_meters)


def _build_ambiguity_error(binding: ColumnBinding, stated: StatedFactor) -> InputError:
    name, source = binding.column.name, quote_value(binding.tag or binding.headers[0].text)
    return InputError(
        f"states a factor in {quote_value(stated.text, 100)}, and does not show how it applies to {name}. State it in "
        f"an [[exports]] mapping, as columns.{name} = {{ from = {source}, multiplier = {stated.factor:g} }}. "
        "If the values need no factor, state multiplier = 1.",
        "unit_unknown",
        stated.line,
    )
