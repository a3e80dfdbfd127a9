"""Lookup of the concepts that words in a header, file name or cell denote, from vocabulary.toml."""

import re
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache

from kilnledger.pipelines.ingest.columns import units, vocabulary
from kilnledger.pipelines.text import normalize_name, slugify

FUELS = tuple(vocabulary.VOCABULARY["values"]["fuel"])
_CAMEL_CASE_BOUNDARY = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})")
_TOKEN_PATTERN = re.compile(r"ch4|co2e?|h2s?|s?o2|n?m3|sp?\d+|[^\W\d_]+|\d+")
_CLAUSE_BREAK = re.compile(r"[,;:.()/]|\s[-–—]+\s")
_MAX_NGRAM_LENGTH = 4


def _build_inverted_index(table: Mapping[str, str], *, include_names: bool = False) -> dict[str, set[str]]:
    index: dict[str, set[str]] = {}
    for name, words in table.items():
        for word in (name, *words.split()) if include_names else words.split():
            index.setdefault(word.replace("_", "") if word.isascii() else normalize_name(word), set()).add(name)
    return index


_CONCEPT_INDEX = _build_inverted_index(vocabulary.VOCABULARY["meanings"])
_SPECIES_INDEX = _build_inverted_index(vocabulary.VOCABULARY["species"], include_names=True)
_FUEL_INDEX = _build_inverted_index(vocabulary.VOCABULARY["fuels"])
_GRADE_INDEX = _build_inverted_index(vocabulary.VOCABULARY["grades"])


@lru_cache(maxsize=8192)
def tokenize(text: str) -> tuple[str, ...]:
    """Split `text` into tokens: `NetWt_kg`, `netwt kg` and `Net Wt. (kg)` all give net, wt, kg."""
    return tuple(
        token
        for word in _TOKEN_PATTERN.findall(slugify(_CAMEL_CASE_BOUNDARY.sub(" ", text)))
        for token in _split_compound(word)
    )


def _split_compound(word: str) -> list[str]:
    """Split `word` if it is a concatenation of two known words."""
    if len(word) > 5 and not _look_up_phrase(word, _CONCEPT_INDEX) and word not in _SPECIES_INDEX:
        for split_index in range(3, len(word) - 1):
            head, tail = word[:split_index], word[split_index:]
            if head in _CONCEPT_INDEX and (
                tail in ("no", "id", "kg", "wt") or (len(tail) > 2 and tail in _CONCEPT_INDEX)
            ):
                return [head, tail]
    return [word]


def _look_up_phrase(phrase: str, index: Mapping[str, set[str]]) -> set[str]:
    return index.get(phrase) or index.get(phrase.removesuffix("s") if len(phrase) > 3 else "", set())


def _iter_ngrams(text: str) -> Iterator[tuple[range, str]]:
    """Yield the token positions and text of each n-gram, longest first."""
    words = tokenize(text)
    for length in range(min(_MAX_NGRAM_LENGTH, len(words)), 0, -1):
        for position in range(len(words) - length + 1):
            yield range(position, position + length), "".join(words[position : position + length])


@lru_cache(maxsize=8192)
def find_concepts(text: str) -> frozenset[str]:
    """Return every concept that a word of `text` denotes."""
    matched_concepts = {
        concept for _, phrase in _iter_ngrams(text) for concept in _look_up_phrase(phrase, _CONCEPT_INDEX)
    }
    normalized_text = normalize_name(text)
    if not normalized_text.isascii():
        # Some scripts put no spaces between words.
        matched_concepts = matched_concepts.union(
            *(names for word, names in _CONCEPT_INDEX.items() if not word.isascii() and word in normalized_text)
        )
    if re.search(r"[$€£₹₦₱฿₡₵]", text):
        matched_concepts |= {"money", "price"}
    if re.search(r"(?i)(?<![a-z])t ?[°º]", text):
        matched_concepts.add("temperature")
    if find_all_species(text):
        matched_concepts.add("wood")
    return frozenset(matched_concepts)


def has_concept(text: str, *concepts: str) -> bool:
    """Return whether `text` denotes any of `concepts`."""
    return not find_concepts(text).isdisjoint(concepts)


def find_unmatched_words(text: str, concepts: Collection[str]) -> list[str]:
    """Return the words that denote none of `concepts`, ignoring numbers, single letters, units and stop words."""
    allowed_concepts, words = {*concepts, "filler"}, tokenize(text)
    matched_positions: set[int] = set()
    for positions, phrase in _iter_ngrams(text):
        is_species = "wood" in allowed_concepts and _look_up_phrase(phrase, _SPECIES_INDEX)
        is_fuel = "fuel" in allowed_concepts and _look_up_fuel(phrase)
        if (
            is_species
            or is_fuel
            or _look_up_phrase(phrase, _CONCEPT_INDEX) & allowed_concepts
            or units.find_unit(phrase)
        ):
            matched_positions.update(positions)
    return [
        word
        for position, word in enumerate(words)
        if position not in matched_positions and len(word) > 1 and not word.isdigit()
    ]


def has_only_concept(text: str, concept: str, *allowed_concepts: str) -> bool:
    """Return whether `text` denotes `concept`, and its other words denote only `allowed_concepts`."""
    return has_concept(text, concept) and not find_unmatched_words(text, (concept, *allowed_concepts))


def split_clauses(cell: str) -> list[str]:
    """Split `cell` at punctuation into non-blank clauses."""
    return [clause for clause in _CLAUSE_BREAK.split(cell) if clause.strip()]


def asserts_concept(cell: str, concept: str) -> bool:
    """Return whether `cell` asserts `concept` of its own row.

    "Not cancelled" and "replaces cancelled ticket 12" do not assert void.
    """
    for clause in split_clauses(cell) if has_concept(cell, concept) else ():
        concepts_by_position = [
            (position.start, _look_up_phrase(phrase, _CONCEPT_INDEX)) for position, phrase in _iter_ngrams(clause)
        ]
        first_position = min(
            (position for position, matched_concepts in concepts_by_position if concept in matched_concepts), default=0
        )
        words = tokenize(clause)
        # "Ticket no 12 cancelled" has no negation.
        number_label_positions = {position for position, word in enumerate(words[1:]) if word.isdigit()}
        negation_positions = (
            position
            for position, matched_concepts in concepts_by_position
            if matched_concepts & {"negation", "replacement"} and position not in number_label_positions
        )
        if has_concept(clause, concept) and not any(position < first_position for position in negation_positions):
            return True
    return False


def asserts_only_concept(cell: str, concept: str, *allowed_concepts: str) -> bool:
    """Return whether a clause asserts only `concept`: "Rejected - too wet" does, and "two logs rejected" does not."""
    if not asserts_concept(cell, concept):
        return False
    return any(has_only_concept(clause, concept, *allowed_concepts) for clause in split_clauses(cell))


def find_all_species(text: str) -> set[str]:
    """Return every wood species that `text` names."""
    return {name for _, phrase in _iter_ngrams(text) for name in _look_up_phrase(phrase, _SPECIES_INDEX)}


def find_single_species(text: str) -> str | None:
    """Return the species if `text` names exactly one."""
    species_names = find_all_species(text)
    if len(species_names) == 1:
        return species_names.pop()
    return None


def classify_cargo(text: str) -> str | None:
    """Return `charcoal` for "eucalyptus charcoal", and `raw_material` for "eucalyptus" or "wood for charcoal"."""
    matched_concepts = find_concepts(text)
    if "other_product" in matched_concepts and ("wood" not in matched_concepts or find_all_species(text)):
        return None
    if "charcoal" in matched_concepts and not (
        "wood" in matched_concepts and ("for" in matched_concepts or slugify(text).startswith("charcoal_"))
    ):
        return "charcoal"
    if "wood" in matched_concepts:
        return "raw_material"
    return None


def _look_up_fuel(phrase: str) -> str | None:
    name = min(_FUEL_INDEX.get(phrase, ()), default=None) or vocabulary.normalize_category("fuel", phrase)
    if name in FUELS:
        return name
    return None


def find_fuel(text: str) -> str | None:
    """Return the first fuel that `text` names, if any."""
    return next(filter(None, (_look_up_fuel(phrase) for _, phrase in _iter_ngrams(text))), None)


def find_fuel_or_grade(text: str) -> str | None:
    """Return the fuel that a cell of a fuel column names, directly or by its retail grade."""
    return find_fuel(text) or next(
        (min(_GRADE_INDEX[phrase]) for _, phrase in _iter_ngrams(text) if phrase in _GRADE_INDEX), None
    )


def is_rate(text: str) -> bool:
    """Return whether `text` is a non-additive rate such as `kg/bag`. `kg/load` and `kWh/day` are additive."""
    denominators = re.findall(r"(?i)(?:/|(?<![a-z])p[eoa]r[ _])\s*([^\W_]+)", _CAMEL_CASE_BOUNDARY.sub(" ", text))
    return any({word, word.removesuffix("s")} & vocabulary.get_words("per") for word in map(slugify, denominators))


def find_ambiguous_units(text: str) -> list[str]:
    """Return the units that an ambiguous word in `text`, such as `gallons`, may denote."""
    table: dict[str, list[str]] = vocabulary.VOCABULARY["ambiguous_units"]
    for word in tokenize(text):
        for key in (word, word.removesuffix("s")):
            if key in table:
                return table[key]
    return []


def has_minutes_unit(text: str) -> bool:
    """Return whether "min" in `text` means minutes, as in "Nm3/min" or "5 min mean"."""
    return bool(re.search(r"(?i)(?:/|per|\d)[\s_-]*min|(?:m3|m³|l)[\s_]+min", text)) and "ch4" not in text.lower()
