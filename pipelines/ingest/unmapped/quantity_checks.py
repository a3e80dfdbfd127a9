"""Checks of each measured column: its header, omitted terms, and agreement with unmapped columns."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import polars as pl

from kilnledger.pipelines.ingest.columns import lexicon, units
from kilnledger.pipelines.ingest.columns.header_parser import Header
from kilnledger.pipelines.ingest.unmapped.quantity_rules import CONFUSABLE_QUANTITIES, QuantityRule, get_quantity_rule
from kilnledger.pipelines.ingest.unmapped.section_views import (
    FLAME_THRESHOLD_C,
    SectionView,
    UnmappedColumn,
    find_header_unit,
    format_header_name,
    get_full_header_text,
)
from kilnledger.pipelines.text import format_truncated_list, normalize_name, quote_value
from kilnledger.validation.anomaly_model import Anomaly

RELATIVE_TOLERANCE = 0.01
"""Two values of one quantity agree within this fraction, which allows for rounding."""
SENSOR_RELATIVE_TOLERANCE = 0.1
"""Two sensors of one signal agree within this fraction."""
MIN_VALUES_PER_CATEGORY = 10
"""A column with this many times fewer distinct values than a measurement cannot state it again."""
_NON_ADDITIVE_CONCEPTS = (
    "money",
    "other",
    "average",
    "cumulative",
    "stock",
    "capacity",
    "demand",
    "reactive",
    "multiplier",
    "declared",
)


@dataclass(frozen=True)
class MappedColumn:
    """One dataset column within one table section."""

    section_view: SectionView
    name: str
    rule: QuantityRule

    @property
    def values(self) -> pl.Series:
        """The parsed values."""
        return self.section_view.rows[self.name]

    @property
    def headers(self) -> list[Header]:
        """The source headers. Empty for a net mass derived from gross and tare."""
        binding = self.section_view.layout.bindings.get(self.name)
        if binding is None:
            return []
        if binding.tag:
            return [Header(-1, binding.tag)]
        return binding.headers

    @property
    def label(self) -> str:
        """The quoted source headers, for messages."""
        return format_truncated_list(quote_value(format_header_name(header)) for header in self.headers) or self.name

    def has_concept(self, *concepts: str) -> bool:
        """Return whether any source header denotes one of `concepts`."""
        return any(lexicon.has_concept(get_full_header_text(header), *concepts) for header in self.headers)

    @property
    def is_explicitly_named(self) -> bool:
        """Whether the header explicitly names the expected quantity."""
        has_canonical_name = any(normalize_name(header.text) == normalize_name(self.name) for header in self.headers)
        return not self.headers or has_canonical_name or self.has_concept(*self.rule.named_by)

    def has_compatible_unit(self, header: Header) -> bool:
        """Return whether `header` gives a unit with this column's dimension."""
        column = self.section_view.dataset.columns[self.name]
        unit = find_header_unit(header, column)
        return bool(unit and unit.dimension in units.get_allowed_dimensions(column.unit))

    def find_unmapped_columns(self, concepts: Sequence[str], *extra_concepts: str) -> list[UnmappedColumn]:
        """Return the numeric unmapped columns whose headers denote one of `concepts`, with no qualifying word."""
        allowed_concepts = (*concepts, *extra_concepts, *self.rule.beside)
        columns = []
        for column in self.section_view.columns:
            if not column.has_concept(*concepts) or column.has_concept("price"):
                continue
            if lexicon.find_unmatched_words(column.header_text, allowed_concepts) or column.is_identifier:
                continue
            is_deduction_pct = (
                "%" in column.header_text and column.has_concept("impurity") and column.numbers is not None
            )
            if is_deduction_pct or column.convert_to_column_unit(self.name) is not None:
                columns.append(column)
        return columns

    def build_value_anomalies(
        self, code: str, detail: str, columns: Sequence[UnmappedColumn], mask: pl.Series, values: pl.Series
    ) -> list[Anomaly]:
        """Return the anomaly, if any, that the unmapped `columns` give the rows of `mask` other `values`."""
        build_replacement = partial(self.section_view.parsed.replace_conservatively, column=self.name, values=values)
        return self.section_view.build_anomalies(code, detail, columns, mask, build_replacement, column=self.name)


@dataclass(frozen=True)
class AlternativeEstimate:
    """A mapped column's values according to unmapped columns."""

    columns: Sequence[UnmappedColumn]
    values: pl.Series
    source: str


def detect_quantity_conflicts(section_view: SectionView) -> Iterator[Anomaly]:
    """Yield the anomalies of each measured column of `section_view`, one for each cause."""
    for mapped_column in list_measured_columns(section_view):
        estimates = list_alternative_estimates(mapped_column)
        other_quantity = _find_misnamed_quantity(mapped_column)
        if other_quantity:
            yield from _build_misnamed_anomalies(mapped_column, other_quantity, estimates)
            continue
        for estimate in estimates:
            yield from _detect_disagreement(mapped_column, estimate)
        yield from _detect_omitted_terms(mapped_column, estimates)


def list_measured_columns(section_view: SectionView) -> list[MappedColumn]:
    """Return the mapped numeric columns that have a quantity rule."""
    names = [binding.column.name for binding in section_view.layout.get_bindings("number")]
    net_column = section_view.dataset.net_mass_column
    if net_column and net_column not in names and {"gross_t", "tare_t"} <= set(names):
        names.append(net_column)
    rules = {name: get_quantity_rule(section_view.dataset.name, name) for name in names}
    return [MappedColumn(section_view, name, rule) for name, rule in rules.items() if rule]


def _build_misnamed_anomalies(
    mapped_column: MappedColumn, other_quantity: str, estimates: Sequence[AlternativeEstimate]
) -> list[Anomaly]:
    section_view, name = mapped_column.section_view, mapped_column.name
    detail = (
        f"{mapped_column.label} is read as {name}, {mapped_column.rule.name}, but its header names {other_quantity}"
    )
    all_rows = section_view.parsed.select_all()
    if estimates:
        detail += f". The file also has {estimates[0].source}"
    if estimates and not section_view.dataset.is_log:
        return mapped_column.build_value_anomalies("header_other_quantity", detail, [], all_rows, estimates[0].values)
    return section_view.build_anomalies(
        "header_other_quantity", detail, [], all_rows, section_view.parsed.forfeit_rows, column=name
    )


def find_confusable_concepts(header_text: str, rule: QuantityRule, *, has_expected_unit: bool) -> Iterator[str]:
    """Yield each concept in `header_text` that `rule` lists under `is_not`."""
    for concept in rule.is_not:
        confusable = CONFUSABLE_QUANTITIES[concept]
        is_exempt = lexicon.has_concept(header_text, *confusable.unless) or (
            confusable.unless_unit and has_expected_unit
        )
        # "Nm3/min" and "5 min" are no minimum.
        is_minutes = concept == "minimum" and lexicon.has_minutes_unit(header_text)
        if lexicon.has_concept(header_text, concept) and not (is_exempt or is_minutes):
            yield concept


def _find_misnamed_quantity(mapped_column: MappedColumn) -> str | None:
    binding = mapped_column.section_view.layout.bindings.get(mapped_column.name)
    for header in mapped_column.headers:
        has_expected_unit = mapped_column.has_compatible_unit(header)
        for concept in find_confusable_concepts(
            get_full_header_text(header), mapped_column.rule, has_expected_unit=has_expected_unit
        ):
            if concept in ("container", "gross") and binding and binding.source.subtract:
                continue
            if not CONFUSABLE_QUANTITIES[concept].rises or is_mostly_monotonic(mapped_column.values):
                return CONFUSABLE_QUANTITIES[concept].name
    return None


def is_mostly_monotonic(values: pl.Series) -> bool:
    """Return whether `values` resemble a running total, allowing occasional resets and reverse order."""
    steps = values.drop_nulls().diff().drop_nulls()
    rises, falls = len(steps.filter(steps > 0)), len(steps.filter(steps < 0))
    return min(rises, falls) <= 0.2 * (rises + falls)


def list_alternative_estimates(mapped_column: MappedColumn) -> list[AlternativeEstimate]:
    """Return estimates from unmapped columns of the same quantity, and from a difference that should equal it."""
    if not mapped_column.section_view.columns:
        return []
    is_log = mapped_column.section_view.dataset.is_log
    named_columns = mapped_column.find_unmapped_columns(mapped_column.rule.named_by)
    generic_columns = []
    if not mapped_column.is_explicitly_named:
        generic_columns = mapped_column.find_unmapped_columns(mapped_column.rule.beside)
    elif mapped_column.section_view.dataset.name == "biomass":
        # Only biomass that is burnt earns credits, however the delivered mass is named.
        generic_columns = mapped_column.find_unmapped_columns(("fed",))
    estimates = []
    for column in dict.fromkeys((*named_columns, *generic_columns)):
        values = column.convert_to_column_unit(mapped_column.name)
        # A bare "Total" may be money, and a bare "Flame" may be a detector's 0 or 1.
        is_vague = column not in named_columns or column.has_concept("whole", "quantity", "money") or is_log
        is_explicit = mapped_column.has_compatible_unit(column.header) or column.has_concept("temperature", "methane")
        if values is None or (is_vague and not is_explicit) or _describes_other_item(column, mapped_column):
            continue
        # An unused channel has a constant value.
        if values.drop_nulls().n_unique() <= 1 < values.len():
            continue
        if not is_explicit and _is_category_code(column, mapped_column):
            continue
        if _includes_generation(mapped_column, values):
            continue
        if not is_log:
            values = _rescale_to_match(values, mapped_column)
        estimates.append(AlternativeEstimate([column], values, quote_value(column.name)))
    return estimates + _estimate_from_difference(mapped_column)


def _is_category_code(column: UnmappedColumn, mapped_column: MappedColumn) -> bool:
    """Return whether `column` has a few integers where `mapped_column` has many values, as an oven's number does."""
    are_integers = all(value.isdigit() for value in column.distinct_values)
    return are_integers and len(column.distinct_values) * MIN_VALUES_PER_CATEGORY <= mapped_column.values.n_unique()


def _is_enumerated(header_text: str) -> bool:
    """Return true for headers such as "Meter 2" and "Line B"."""
    return any(word.isdigit() or word in ("a", "b") for word in lexicon.tokenize(header_text))


def _is_sibling(column: UnmappedColumn, mapped_column: MappedColumn) -> bool:
    """Return whether the headers differ only by a number or a letter, as "Feeder A" and "Feeder B" do."""
    words = lexicon.tokenize(column.header_text)
    for header in mapped_column.headers:
        mapped_words = lexicon.tokenize(get_full_header_text(header))
        differing_words = set(words) ^ set(mapped_words)
        are_enumerators = all(word.isdigit() or len(word) == 1 for word in differing_words)
        if len(words) == len(mapped_words) > 1 and len(differing_words) == 2 and are_enumerators:
            return True
    return False


def _describes_other_item(column: UnmappedColumn, mapped_column: MappedColumn) -> bool:
    """Return whether `column` is for another product, species, fuel or meter than `mapped_column`."""
    mapped_text, other_text = " ".join(map(get_full_header_text, mapped_column.headers)), column.header_text
    if mapped_column.rule.plus and _is_enumerated(other_text):
        return True
    if mapped_column.section_view.dataset.name == "charcoal" and column.has_concept("wood", "fed"):
        return True
    return any(
        find_item(other_text) and find_item(other_text) != find_item(mapped_text)
        for find_item in (lexicon.find_single_species, lexicon.find_fuel)
    )


def _estimate_from_difference(mapped_column: MappedColumn) -> list[AlternativeEstimate]:
    extra_concepts = ("reading", "odometer", "truck", "machine", "meter", "distance")
    columns = []
    for concepts in mapped_column.rule.difference:
        columns += mapped_column.find_unmapped_columns(concepts, *extra_concepts)[:1]
    if len(set(columns)) < 2:
        return []
    minuend, subtrahend = (column.convert_to_column_unit(mapped_column.name) for column in columns)
    assert minuend is not None and subtrahend is not None
    values, source = (minuend - subtrahend).abs(), f"{quote_value(columns[0].name)} less {quote_value(columns[1].name)}"
    # A register rollover, or a truck that was not weighed out, gives no estimate.
    is_rollover = (minuend < subtrahend) & (values > 20 * mapped_column.values)
    values = values.set((is_rollover | (minuend == 0) | (subtrahend == 0)).fill_null(False), None)
    for factor in _find_multipliers(mapped_column)[:1]:
        values, source = values * factor.numbers, f"{source}, times {quote_value(factor.name)}"
    return [AlternativeEstimate(columns, _rescale_to_match(values, mapped_column), source)]


def _rescale_to_match(values: pl.Series, mapped_column: MappedColumn) -> pl.Series:
    """Scale `values` by a power of 1,000, since a unit-less column may be in kilograms and the mapped one in tonnes."""
    ratio = (mapped_column.values / values).filter(values > 0).median()
    if not (isinstance(ratio, float) and 0 < ratio < math.inf):
        return values
    return values * 1000.0 ** round(math.log(ratio, 1000))


def find_differing_rows(mapped_values: pl.Series, other_values: pl.Series) -> pl.Series:
    """Return a mask of the rows that differ by more than `RELATIVE_TOLERANCE`."""
    return ((mapped_values - other_values).abs() > RELATIVE_TOLERANCE * mapped_values.abs()).fill_null(False)


def _is_mostly_equal(mapped_values: pl.Series, other_values: pl.Series) -> bool:
    """Return whether the series agree on 90% of the rows that have both values."""
    compared_count = (mapped_values - other_values).count()
    return compared_count > 0 and find_differing_rows(mapped_values, other_values).sum() <= 0.1 * compared_count


def _detect_disagreement(mapped_column: MappedColumn, estimate: AlternativeEstimate) -> list[Anomaly]:
    mapped_values, other_values = mapped_column.values, estimate.values
    if not mapped_column.section_view.dataset.is_log:
        mask = find_differing_rows(mapped_values, other_values) & (other_values > 0)
    elif mapped_column.name == "temperature_c":
        mask = (mapped_values > FLAME_THRESHOLD_C) & (other_values <= FLAME_THRESHOLD_C)
    else:
        # Noise is symmetric, so a sensor disagrees only on a day whose mean is higher.
        means = mapped_column.section_view.rows.select(
            pl.lit(other_values).mean().over("_day") / pl.col(mapped_column.name).mean().over("_day")
        )
        mask = means.to_series() > 1 + SENSOR_RELATIVE_TOLERANCE
    detail = f"{mapped_column.name} is read from {mapped_column.label}, which disagrees with {estimate.source}"
    return mapped_column.build_value_anomalies("columns_disagree", detail, estimate.columns, mask, other_values)


def _detect_omitted_terms(mapped_column: MappedColumn, estimates: Sequence[AlternativeEstimate]) -> Iterator[Anomaly]:
    """Detect unmapped columns that should multiply, be subtracted from or be added to the mapped one."""
    if not mapped_column.section_view.columns:
        return
    for estimate in _iter_completed_estimates(mapped_column, estimates):
        mask = (estimate.values != mapped_column.values) & (estimate.values > 0)
        detail = f"{mapped_column.name} is read from {mapped_column.label}, without {estimate.source}"
        yield from mapped_column.build_value_anomalies(
            "column_left_out", detail, estimate.columns, mask, estimate.values
        )


def _iter_completed_estimates(
    mapped_column: MappedColumn, estimates: Sequence[AlternativeEstimate]
) -> Iterator[AlternativeEstimate]:
    """Yield the mapped values with each omitted term applied."""
    values = mapped_column.values
    confirmed_estimates = [estimate for estimate in estimates if _is_mostly_equal(values, estimate.values)]
    # A difference of two readings that agrees with the mapped values already includes the multiplier.
    if not any(len(estimate.columns) == 2 for estimate in confirmed_estimates):
        for column in _find_multipliers(mapped_column):
            yield AlternativeEstimate([column], values * column.numbers, f"multiplying by {quote_value(column.name)}")
    for column in _find_subtrahends(mapped_column, confirmed_estimates):
        deductions = column.convert_to_column_unit(mapped_column.name)
        if "%" in column.header_text:
            deductions = values * column.numbers / 100
        net_values = values - deductions
        yield AlternativeEstimate([column], net_values, f"subtracting {quote_value(column.name)}")
    addends = _find_addends(mapped_column, estimates)
    if addends:
        total = sum((addend.fill_null(0) for _, addend in addends), values)
        names = format_truncated_list(quote_value(column.name) for column, _ in addends)
        yield AlternativeEstimate([column for column, _ in addends], total, f"adding {names}")


def _find_multipliers(mapped_column: MappedColumn) -> list[UnmappedColumn]:
    matching_columns = (
        column for column in mapped_column.section_view.columns if column.has_concept(*mapped_column.rule.times)
    )
    return [column for column in matching_columns if not column.has_concept("money") and column.numbers is not None]


def _find_subtrahends(
    mapped_column: MappedColumn, confirmed_estimates: Sequence[AlternativeEstimate]
) -> Iterator[UnmappedColumn]:
    is_net = mapped_column.is_explicitly_named or bool(confirmed_estimates)
    for column in mapped_column.find_unmapped_columns(mapped_column.rule.less, "truck"):
        if column.has_concept("impurity"):
            # Gross minus tare still includes rejected material, whereas a lower net mass does not.
            has_unit = mapped_column.has_compatible_unit(column.header) or "%" in column.header_text
            is_included = bool(confirmed_estimates) or not _estimate_from_difference(mapped_column)
            if is_included and (has_unit or column.has_concept("mass")):
                yield column
        elif not is_net:
            yield column


def _find_addends(
    mapped_column: MappedColumn, estimates: Sequence[AlternativeEstimate]
) -> list[tuple[UnmappedColumn, pl.Series]]:
    """Return the columns of other tariffs, meters or fuels, unless `mapped_column` is already their total."""
    rule = mapped_column.rule
    estimate_columns = [column for estimate in estimates for column in estimate.columns]
    addends = []
    for column in mapped_column.section_view.columns if rule.plus else ():
        is_excluded = (
            column.has_concept(*rule.apart, *_NON_ADDITIVE_CONCEPTS)
            or lexicon.is_rate(column.header_text)
            or column in estimate_columns
        )
        is_component = (
            column.has_concept(*rule.plus) and mapped_column.has_concept(*rule.plus) and not column.is_identifier
        )
        is_component = is_component or _is_sibling(column, mapped_column)
        if is_excluded or not (is_component or mapped_column.has_compatible_unit(column.header)):
            continue
        values = column.convert_to_column_unit(mapped_column.name)
        if values is None or _includes_generation(mapped_column, values):
            continue
        if _is_additive(mapped_column, column, values):
            addends.append((column, values))
    if addends and _is_total_of_addends(mapped_column, addends):
        return []
    return addends


def _includes_generation(mapped_column: MappedColumn, values: pl.Series) -> bool:
    """Return whether `values` are `mapped_column` plus a column of generation, such as solar power."""
    for column in mapped_column.section_view.columns:
        if not column.has_concept("generation"):
            continue
        addend = column.convert_to_column_unit(mapped_column.name)
        if addend is not None and addend.sum() and _is_mostly_equal(values, mapped_column.values + addend):
            return True
    return False


def _is_additive(mapped_column: MappedColumn, column: UnmappedColumn, values: pl.Series) -> bool:
    """Return whether `column` can be added. A register adds only to a register, and a fuel mass must name a fuel."""
    if mapped_column.name == "quantity":
        unit = find_header_unit(column.header, mapped_column.section_view.dataset.columns[mapped_column.name])
        return bool(lexicon.find_fuel(column.header_text)) or not (unit and unit.dimension == "mass")
    return mapped_column.name != "reading_kwh" or is_mostly_monotonic(values)


def _is_total_of_addends(mapped_column: MappedColumn, addends: Sequence[tuple[UnmappedColumn, pl.Series]]) -> bool:
    addend_sum = sum((values.fill_null(0) for _, values in addends[1:]), addends[0][1].fill_null(0))
    header_text, rule = " ".join(map(get_full_header_text, mapped_column.headers)), mapped_column.rule
    is_tariff = mapped_column.has_concept(*rule.plus) and any(column.has_concept(*rule.plus) for column, _ in addends)
    if is_tariff or _is_enumerated(header_text):
        return len(addends) > 1 and _is_mostly_equal(mapped_column.values, addend_sum)
    if mapped_column.has_concept("total") or _is_mostly_equal(mapped_column.values, addend_sum):
        return True
    # Submeters may be downstream of the plant's main meter. Another fuel is never included in the mapped one.
    is_plant_total = mapped_column.is_explicitly_named or not lexicon.find_unmatched_words(
        header_text, (*rule.beside, "reading")
    )
    return is_plant_total and mapped_column.name != "quantity" and addend_sum.sum() <= mapped_column.values.sum()
