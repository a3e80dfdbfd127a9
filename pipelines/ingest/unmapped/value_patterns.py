"""Detection of unmapped columns that matter by their values, whatever their header is."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial

import polars as pl

from kilnledger.pipelines.ingest.cleaning.parsed_rows import DRY_BASIS_COLUMN, compute_dry_basis_pct
from kilnledger.pipelines.ingest.columns import lexicon
from kilnledger.pipelines.ingest.unmapped.quantity_checks import (
    MappedColumn,
    find_differing_rows,
    is_mostly_monotonic,
    list_measured_columns,
)
from kilnledger.pipelines.ingest.unmapped.section_views import SectionView, UnmappedColumn
from kilnledger.pipelines.text import format_truncated_list, quote_value
from kilnledger.validation.anomalies.time_series.row_sequences import find_missing_tickets
from kilnledger.validation.anomalies.time_series.substitutions import SUBSTITUTE_QUANTILE
from kilnledger.validation.anomaly_model import Anomaly

MIN_ROW_COUNT = 20
"""A shorter table cannot show that a state is rare."""
MIN_NETTED_ROW_COUNT = 6
"""A shorter column may rise in every row by chance."""
MIN_FLAGGED_ROW_COUNT = 3
MIN_MATCH_SHARE = 0.9
"""The share of the rows on which an arithmetic relation between columns must hold."""
RELATION_TOLERANCE = 0.002
"""Relative to the mapped value. It allows for the rounding of three columns."""
MIN_ACCEPTED_RATIO = 0.8
"""A mass that is never above the mapped one states it again if its median is at least this fraction of it."""
MAX_RARE_SHARE = 0.25
MAX_RESTING_SHARE = 0.02
"""A value under this share of its column's median counts as zero."""
MAX_STATE_COUNT = 4
MAX_CATEGORY_RUNS = 12
STEP_WINDOW_DAYS, MIN_STEP_WINDOW_DAYS = 14, 5
"""The number of days with data that are compared on each side of a category's change."""
MIN_STEP_RATIO, MIN_STEP_T_STATISTIC = 1.05, 6
MAX_BIAS_RATIO = 1.75
"""Two scales that differ by more weigh different vehicles, such as carts and trucks."""
MIN_PRODUCT_SHARE = 1 / 3
"""The share of the rows on which a cost must equal the mapped amount times a price."""
_NEUTRAL_CONCEPTS = ("party", "truck", "price", "origin", "ambient", "incidental")
"""What such a column describes does not change the measurement, so its states and categories are not flagged."""
_LABEL_CONCEPTS = ("date", "time", "year", "month", "day", "span", "batch", "ticket", "document", "money", "setting")
_DESCRIPTIVE_CONCEPTS = ("remark", "description", "site", "destination", "product", "wood", "kiln", "scale", "machine")
"""Columns of a weighing in which a rare value is ordinary."""
_STEP_COLUMNS = {
    "trucks": ("distance_km",),
    "electricity": ("consumed_kwh",),
    "moisture": (DRY_BASIS_COLUMN,),
    "flare": ("flow_nm3_h", "flow_m3_h", "ch4_pct"),
    "methane_samples": ("ch4_pct",),
}
"""The series that are tested for a step, where that is not the dataset's amount."""


def detect_value_patterns(section_view: SectionView, columns: Sequence[UnmappedColumn]) -> Iterator[Anomaly]:
    """Yield an anomaly for each of `columns` that is a term of a mapped column, or that marks steps or states."""
    if not columns:
        return
    if section_view.dataset.name == "moisture":
        yield from _detect_sample_subtraction(section_view, columns)
    if section_view.dataset.name == "fuel":
        yield from _detect_missing_vouchers(section_view, columns)
    for mapped_column in list_measured_columns(section_view):
        if mapped_column.name == "consumed_kwh":
            yield from _detect_netted_consumption(mapped_column, columns)
        if section_view.dataset.is_credited and mapped_column.name == section_view.dataset.net_mass_column:
            yield from _detect_deduction(mapped_column, columns) or _detect_lower_mass(mapped_column, columns)
        if mapped_column.name == section_view.dataset.amount_column:
            yield from _detect_product_disagreement(mapped_column, columns)
    for column in columns:
        if not (_is_neutral(column) or column.is_constant):
            yield from _detect_rare_state(column) or _detect_category_steps(column)
            yield from _detect_instrument_bias(column)


def _is_neutral(column: UnmappedColumn) -> bool:
    if column.section_view.dataset.is_log and column.has_concept("elsewhere") and not column.has_concept("bypass"):
        return True
    return column.has_concept(*_NEUTRAL_CONCEPTS) or lexicon.has_only_concept(column.header_text, "money")


def _list_terms(
    columns: Sequence[UnmappedColumn], name: str, *excluded_concepts: str
) -> list[tuple[UnmappedColumn, pl.Series]]:
    """Return the numeric `columns` in the unit of the mapped column `name`, and the percentages as they are."""
    terms = []
    for column in columns:
        values = column.numbers
        if "%" not in column.header_text:
            values = column.convert_to_column_unit(name)
        if values is not None and not column.has_concept("price", *excluded_concepts):
            terms.append((column, values))
    return terms


def _is_remainder(remainder: pl.Series, mapped: pl.Series, deduction: pl.Series) -> bool:
    """Return whether `remainder` equals `mapped` less `deduction`, also on the rows that have a deduction."""
    deduction = deduction.fill_null(0)
    matches = (mapped - deduction - remainder).abs() <= RELATION_TOLERANCE * mapped
    deducted_matches = matches.filter(deduction > 2 * RELATION_TOLERANCE * mapped).drop_nulls()
    if len(deducted_matches) < MIN_FLAGGED_ROW_COUNT:
        return False
    return all(rows.sum() >= MIN_MATCH_SHARE * rows.count() for rows in (matches, deducted_matches))


def _detect_deduction(mapped_column: MappedColumn, columns: Sequence[UnmappedColumn]) -> list[Anomaly]:
    """Detect a column that equals the mapped mass less another one, given as a mass or as a percentage."""
    mapped = mapped_column.values
    # The calculation removes the water itself, so a dry mass is not a lower statement of the wet one.
    terms = _list_terms(columns, mapped_column.name, "moisture", "dry")
    candidates = []
    for (column, remainder), (deduction_column, deduction) in itertools.permutations(terms, 2):
        as_percentage = mapped * deduction_column.numbers / 100
        if _is_remainder(remainder, mapped, deduction) or _is_remainder(remainder, mapped, as_percentage):
            # Either term is the mapped mass less the other. The remainder is the one that varies with it.
            covariance = pl.select(pl.cov(remainder, mapped)).item() or 0
            candidates.append(((covariance, remainder.sum()), column, deduction_column, remainder))
    if not candidates:
        return []
    _, column, deduction_column, remainder = max(candidates, key=lambda candidate: candidate[0])
    detail = (
        f"{mapped_column.name} is read from {mapped_column.label}, but {quote_value(column.name)} equals it less "
        f"{quote_value(deduction_column.name)}"
    )
    return mapped_column.build_value_anomalies(
        "column_left_out", detail, [deduction_column, column], remainder < mapped * (1 - 1e-9), remainder
    )


def _detect_lower_mass(mapped_column: MappedColumn, columns: Sequence[UnmappedColumn]) -> list[Anomaly]:
    """Detect a mass that follows the mapped one and is never above it, as an accepted weight does."""
    mapped = mapped_column.values
    for column, values in _list_terms(columns, mapped_column.name, "moisture", "dry", "party", "tare", "capacity"):
        ratios = (values / mapped).filter(mapped > 0).drop_nulls()
        if not mapped_column.has_compatible_unit(column.header) or len(ratios) < MIN_ROW_COUNT:
            continue
        is_lower = values < mapped * (1 - RELATION_TOLERANCE)
        is_never_higher = (ratios <= 1 + RELATION_TOLERANCE).all()
        if is_never_higher and (ratios >= MIN_ACCEPTED_RATIO).sum() * 2 > len(ratios) and is_lower.any():
            detail = (
                f"{mapped_column.name} is read from {mapped_column.label}, but {quote_value(column.name)} follows it "
                "and is lower"
            )
            return mapped_column.build_value_anomalies("columns_disagree", detail, [column], is_lower, values)
    return []


def _detect_netted_consumption(mapped_column: MappedColumn, columns: Sequence[UnmappedColumn]) -> list[Anomaly]:
    """Detect a consumption that equals one column less another, such as the import less the export."""
    mapped = mapped_column.values
    if len(mapped) < MIN_NETTED_ROW_COUNT:
        return []
    terms = _list_terms(columns, mapped_column.name, "reading", "previous", "present", "start", "end", "generation")
    for (column, gross), (deduction_column, deduction) in itertools.permutations(terms, 2):
        # Two readings of a register differ by the consumption too.
        if is_mostly_monotonic(gross) or not _is_remainder(mapped, gross, deduction):
            continue
        detail = (
            f"{mapped_column.name} is read from {mapped_column.label}, which equals {quote_value(column.name)} less "
            f"{quote_value(deduction_column.name)}"
        )
        return mapped_column.build_value_anomalies(
            "columns_disagree", detail, [column, deduction_column], gross > mapped, gross
        )
    return []


def _detect_missing_vouchers(section_view: SectionView, columns: Sequence[UnmappedColumn]) -> list[Anomaly]:
    """Detect numbers that are missing from an unmapped counter of fuel records. Each adds the 90th percentile."""
    parsed = section_view.parsed
    if parsed.get_values("ticket").count() or not {"quantity", "fuel", "unit"} <= set(section_view.rows.columns):
        return []
    rows = section_view.rows.select(
        "source_line", date="_day", source_file=pl.lit(parsed.file), scale_id=pl.lit(None, pl.String)
    )
    high_quantity = pl.col("quantity").quantile(SUBSTITUTE_QUANTILE, "higher").over("fuel", "unit")
    for column in columns:
        if not column.has_concept("ticket", "document") or column.has_concept("party", "money"):
            continue
        counter = rows.with_columns(ticket=column.cells).drop_nulls("date")
        gaps = find_missing_tickets(counter, counter.clear()).select("source_line", "missing_count")
        if gaps.is_empty():
            continue
        missing_counts = rows.join(gaps, on="source_line", how="left", maintain_order="left")["missing_count"]
        quantities = section_view.rows.select(pl.col("quantity") + high_quantity * missing_counts).to_series()
        return section_view.build_anomalies(
            "ticket_numbers_missing",
            f"the counter {quote_value(column.name)} lacks {missing_counts.sum():,} of its numbers",
            [column],
            missing_counts > 0,
            partial(parsed.replace_values, column="quantity", values=quantities),
        )
    return []


def _detect_product_disagreement(mapped_column: MappedColumn, columns: Sequence[UnmappedColumn]) -> list[Anomaly]:
    """Detect rows on which a cost over its unit price is not the mapped amount, although on many others it is."""
    mapped = mapped_column.values
    money_columns = [column for column in columns if column.has_concept("money", "price", "total")]
    numbers = [(column, column.numbers) for column in money_columns if column.numbers is not None]
    for (cost_column, costs), (price_column, prices) in itertools.permutations(numbers, 2):
        implied = (costs / prices).set(((costs <= 0) | (prices <= 0)).fill_null(True), None)
        is_differing = find_differing_rows(mapped, implied)
        agreeing = mapped.filter(~is_differing & implied.is_not_null())
        if agreeing.n_unique() >= max(MIN_ROW_COUNT / 2, MIN_PRODUCT_SHARE * len(mapped)):
            detail = (
                f"{mapped_column.name} is read from {mapped_column.label}, which disagrees with "
                f"{quote_value(cost_column.name)} over {quote_value(price_column.name)}"
            )
            sources = [cost_column, price_column]
            return mapped_column.build_value_anomalies("columns_disagree", detail, sources, is_differing, implied)
    return []


def _detect_sample_subtraction(section_view: SectionView, columns: Sequence[UnmappedColumn]) -> list[Anomaly]:
    """Detect a column that equals a sample's dry mass less another one, which is then its container."""
    parsed = section_view.parsed
    wet_mass, dry_mass = parsed.get_values("wet_mass_g"), parsed.get_values("dry_mass_g")
    candidates = []
    terms = _list_terms(columns, "dry_mass_g", "moisture")
    for (column, remainder), (container_column, container) in itertools.permutations(terms, 2):
        if _is_remainder(remainder, dry_mass, container):
            covariance = pl.select(pl.cov(remainder, dry_mass)).item() or 0
            candidates.append((covariance, column, container_column, container))
    if not candidates:
        return []
    _, column, container_column, container = max(candidates, key=lambda candidate: candidate[0])
    moisture_pct = compute_dry_basis_pct(wet_mass - container, dry_mass - container)
    mask = parsed.select_lower_earning(DRY_BASIS_COLUMN, moisture_pct)
    return section_view.build_anomalies(
        "column_left_out",
        f"{quote_value(column.name)} equals dry_mass_g less {quote_value(container_column.name)}",
        [container_column, column],
        mask,
        lambda rows: parsed.replace_values(rows, DRY_BASIS_COLUMN, moisture_pct),
        column=DRY_BASIS_COLUMN,
    )


def _detect_rare_state(column: UnmappedColumn) -> list[Anomaly]:
    """Detect a column that is zero, or in its rare state, on rows that earn credits as usual."""
    section_view = column.section_view
    dataset = section_view.dataset
    if not (dataset.is_credited or dataset.is_log) or len(column.distinct_values) == 0:
        return []
    if section_view.rows.height < MIN_ROW_COUNT or (dataset.is_log and "temperature_c" not in section_view.rows):
        return []
    is_measurement = any(len(value) > 1 for value in column.distinct_values) and column.numbers is not None
    if is_measurement or len(column.distinct_values) > MAX_STATE_COUNT:
        mask, state = _select_rare_zero_state(column)
    else:
        mask, state = _select_rare_categories(column)
    if mask is None:
        return []
    mask = section_view.select_earning_rows(mask)
    if mask.sum() < MIN_FLAGGED_ROW_COUNT:
        return []
    context = "while the flare is on" if dataset.is_log else "on rows with a mass"
    detail = f"{quote_value(column.name)} is {state}, which is its rare state, {context}"
    return section_view.build_anomalies(
        "column_state_rare", detail, [column], mask, section_view.parsed.exclude_rows, marker="rare_state"
    )


def select_resting_values(numbers: pl.Series) -> pl.Series:
    """Return a mask of the `numbers` that are zero, or as near to it as the noise of an instrument at rest."""
    magnitudes = numbers.abs()
    return (magnitudes <= MAX_RESTING_SHARE * (magnitudes.quantile(0.5) or 0)).fill_null(False)


def _select_rare_zero_state(column: UnmappedColumn) -> tuple[pl.Series | None, str]:
    """Select the zeros of a measurement that is otherwise far from zero, or a log's rare values above zero."""
    numbers, is_log = column.numbers, column.section_view.dataset.is_log
    # In a weighing, a zero in one of these means that the value was not measured, or does not apply.
    is_optional = not is_log and column.has_concept("moisture", "dry", "distance", "count", "volume", "stock")
    if numbers is None or is_optional:
        return None, ""
    is_zero = (numbers == 0).fill_null(False)
    if is_log and is_zero.sum() >= (1 - MAX_RARE_SHARE) * len(numbers):
        return (numbers != 0).fill_null(False), "not zero"
    is_zero = select_resting_values(numbers)
    zero_share = is_zero.sum() / len(numbers)
    magnitudes = numbers.filter(~is_zero).abs()
    # An hour of the day, or a temperature, passes through zero as through any other value.
    is_detached = (magnitudes.quantile(0.05) or 0) >= 0.5 * (magnitudes.quantile(0.5) or math.inf)
    if zero_share <= MAX_RARE_SHARE and is_detached:
        return is_zero, "zero"
    return None, ""


def _select_rare_categories(column: UnmappedColumn) -> tuple[pl.Series | None, str]:
    """Select the rows of a flag or a status that do not have its dominant value."""
    if column.has_concept(*_LABEL_CONCEPTS):
        return None, ""
    cells = column.cells
    counts = cells.value_counts(name="row_count").sort("row_count", cells.name, descending=True)
    if not column.section_view.dataset.is_log and (counts.height != 2 or column.has_concept(*_DESCRIPTIVE_CONCEPTS)):
        return None, ""
    dominant_value, dominant_count = counts.row(0)
    rare_values = [value for value in counts[cells.name][1:] if value and not lexicon.has_concept(value, "valid")]
    mask = cells.is_in(rare_values)
    if dominant_count < (1 - MAX_RARE_SHARE) * len(cells):
        return None, ""
    # A label that changes once and stays, such as a firmware version, is a category and not a state.
    is_flag = dominant_value in ("", *column.find_boolean_values("yes"), *column.find_boolean_values("no"))
    if mask.rle().len() <= 2 and not is_flag:
        return None, ""
    return mask, format_truncated_list(map(quote_value, sorted(rare_values)))


def _detect_category_steps(column: UnmappedColumn) -> Iterator[Anomaly]:
    """Detect a mapped series that steps where the value of `column` changes."""
    section_view, parsed = column.section_view, column.section_view.parsed
    dataset = section_view.dataset
    if len(column.distinct_values) > MAX_CATEGORY_RUNS or column.has_concept(*_LABEL_CONCEPTS):
        return
    for name in _STEP_COLUMNS.get(dataset.name, (dataset.amount_column,)):
        if name is None or not parsed.get_values(name).count():
            continue
        rows = section_view.rows.select("_day", *parsed.series_keys, value=parsed.get_values(name))
        rows = rows.with_columns(category=column.cells, _all=True).with_row_index("row_index")
        rows = rows.filter(pl.col("value") > 0).drop_nulls("_day").sort("_day", maintain_order=True)
        for series_rows in rows.partition_by("_all", *parsed.series_keys):
            if not 2 <= series_rows["category"].rle().len() <= MAX_CATEGORY_RUNS:
                continue
            runs = series_rows.with_columns(run=pl.col("category").rle_id()).partition_by("run")
            for before, after in itertools.pairwise(runs):
                yield from _detect_step(column, name, before, after)


def _detect_step(column: UnmappedColumn, name: str, before: pl.DataFrame, after: pl.DataFrame) -> list[Anomaly]:
    """Compare two consecutive runs of one category each. The one that earns less is the reference level."""
    section_view, parsed = column.section_view, column.section_view.parsed
    ratios: list[float] = []
    # Larger trucks change the mean of a day's rows, and more loads change their sum. A wrong value changes both.
    aggregates = [pl.col("value").mean()]
    if name == section_view.dataset.amount_column:
        aggregates.append(pl.col("value").sum())
    for aggregate in aggregates:
        earlier, later = (run.group_by("_day", maintain_order=True).agg(aggregate)["value"] for run in (before, after))
        min_t_statistic = 0 if ratios else MIN_STEP_T_STATISTIC
        ratios.append(_measure_step(earlier.tail(STEP_WINDOW_DAYS), later.head(STEP_WINDOW_DAYS), min_t_statistic))
    if not (min(ratios) >= MIN_STEP_RATIO or max(ratios) <= 1 / MIN_STEP_RATIO):
        return []
    if (ratios[0] > 1) == parsed.raises_er_when_higher(name):
        suspect_run, factor = after, 1 / ratios[0]
    else:
        suspect_run, factor = before, ratios[0]
    mask = pl.int_range(section_view.rows.height, eager=True, dtype=pl.UInt32).is_in(suspect_run["row_index"].implode())
    step_day = after["_day"][0]
    detail = (
        f"{name} changes by {ratios[0] - 1:+.0%} on {step_day}, where {quote_value(column.name)} changes from "
        f"{quote_value(before['category'][0])} to {quote_value(after['category'][0])}"
    )
    return section_view.build_anomalies(
        "column_marks_step",
        detail,
        [column],
        mask,
        lambda rows: parsed.replace_values(rows, name, parsed.get_values(name) * factor),
        column=name,
        step_day=step_day.isoformat(),
        series=[suspect_run[key][0] for key in parsed.series_keys],
    )


def _detect_instrument_bias(column: UnmappedColumn) -> Iterator[Anomaly]:
    """Detect an instrument whose values earn more than another's on the same days, where `column` names it."""
    section_view, parsed = column.section_view, column.section_view.parsed
    dataset = section_view.dataset
    name = {"moisture": DRY_BASIS_COLUMN}.get(dataset.name, dataset.amount_column)
    if name is None or not (dataset.is_credited or dataset.name == "moisture"):
        return
    if not 2 <= len(column.distinct_values) <= MAX_STATE_COUNT or not column.has_concept("instrument", "method"):
        return
    values, is_higher_gain = parsed.get_values(name), parsed.raises_er_when_higher(name)
    rows = section_view.rows.select("_day", value=values, category=column.cells).filter(pl.col("value") > 0)
    daily_means = rows.group_by("category", "_day").agg(pl.col("value").mean()).sort("category", "_day")
    if daily_means.is_empty():
        return
    ranking = daily_means.group_by("category").agg(pl.col("value").mean()).sort("value", "category")["category"]
    reference, *others = ranking if is_higher_gain else ranking.reverse()
    for category in others:
        pairs = daily_means.filter(category=reference).join(daily_means.filter(category=category), on="_day")
        ratio = _measure_step(pairs["value"], pairs["value_right"], MIN_STEP_T_STATISTIC)
        if MIN_STEP_RATIO <= max(ratio, 1 / ratio) <= MAX_BIAS_RATIO:
            yield from section_view.build_anomalies(
                "column_marks_step",
                f"{name} differs by {ratio - 1:+.0%} where {quote_value(column.name)} is {quote_value(category)}, "
                f"against {quote_value(reference)} on the same days",
                [column],
                column.cells == category,
                partial(parsed.replace_values, column=name, values=values / ratio),
                column=name,
                category=category,
            )


def _measure_step(earlier: pl.Series, later: pl.Series, min_t_statistic: float) -> float:
    """Return the ratio of the means of `later` and `earlier`, or 1 if Welch's t is below `min_t_statistic`."""
    if min(len(earlier), len(later)) < MIN_STEP_WINDOW_DAYS:
        return 1
    first, second = earlier.to_numpy(), later.to_numpy()
    standard_error = math.sqrt(first.var(ddof=1) / first.size + second.var(ddof=1) / second.size)
    if abs(second.mean() - first.mean()) < min_t_statistic * standard_error:
        return 1
    return float(second.mean() / first.mean())
