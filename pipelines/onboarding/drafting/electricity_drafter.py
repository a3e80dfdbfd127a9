"""Draft mappings for utility bills, interval meter data and register readings."""

import datetime as dt
import re
import statistics
from collections import defaultdict

from kilnledger.pipelines.ingest.columns import lexicon, units
from kilnledger.pipelines.onboarding.drafting import time_sources
from kilnledger.pipelines.onboarding.drafting.column_profiles import ColumnList, ColumnProfile, classify_cell
from kilnledger.pipelines.onboarding.drafting.column_selection import (
    add_label_columns,
    build_column_source,
    build_measured_keys,
    find_candidate_columns,
    find_context_unit,
    list_possible_units,
)
from kilnledger.pipelines.onboarding.drafting.mapping_draft import (
    MAX_OPTIONS,
    DraftContext,
    MappingDraft,
    MappingKeys,
    TomlValue,
)
from kilnledger.pipelines.onboarding.drafting.table_profiles import TableProfile
from kilnledger.pipelines.onboarding.drafting.time_sources import TimeSource
from kilnledger.pipelines.text import quote_value

ENERGY_CONCEPTS = (
    *("electricity", "consumption", "whole", "tariff", "reading", "present", "meter", "unit", "value", "quantity"),
    *("billed", "valid", "span", "load"),
)
MIN_INTERVAL_COLUMN_COUNT = 12
"""This many headers that differ only in their digits are taken for the intervals of a day."""
MINUTES_PER_DAY = 1440


def draft_electricity(
    profile: TableProfile, time_source: TimeSource | None, context: DraftContext
) -> list[MappingDraft]:
    """Return a draft if the table holds bills, consumption, register readings or mean power."""
    energy_columns = _find_energy_columns(profile, context)
    register_columns = _find_register_columns(energy_columns, profile)
    consumption_columns = energy_columns.reject_columns(register_columns)
    power_columns = profile.amount_columns.reject_concepts("generation", "export", "highest")
    power_columns = power_columns.select_matching(lambda column: column.has_dimension("power"))
    bill_draft = _start_bill_draft(profile)
    if consumption_columns and bill_draft:
        draft = bill_draft
        _add_energy_column(draft, "consumed_kwh", consumption_columns, profile)
    elif consumption_columns and time_source:
        draft = _start_interval_draft(time_source)
        _add_energy_column(draft, "consumed_kwh", consumption_columns, profile)
    elif register_columns and time_source:
        draft = time_source.start_draft("electricity", with_time=time_source.interval_minutes < MINUTES_PER_DAY)
        _add_energy_column(draft, "reading_kwh", register_columns.avoid_concepts("previous", "start"), profile)
    elif power_columns and time_source and time_source.interval_minutes <= 60:
        draft = _start_power_draft(time_source, power_columns)
    else:
        return []
    add_label_columns(draft, meter_id=profile.exclude_columns(energy_columns.refs).find_label_column("meter"))
    texts = [profile.context_text]
    for column in profile.get_columns("text").reject_concepts("party", "remark"):
        other_values = [
            value
            for value in column.distinct_values
            if _names_other_utility(value) or lexicon.has_concept(value, "export")
        ]
        if len(column.distinct_values) == 1:
            texts += column.distinct_values
        elif 0 < len(other_values) < len(column.distinct_values) <= 8:
            question = f"Exclude the rows that are {quote_value(other_values[0])}?"
            draft.add_choice(question, [{f"drop.{column.column_ref}": other_values}])
    if not context.requested_dataset and any(map(_names_other_utility, texts)):
        return [
            draft.defer_to_choice("Is this the plant's electricity consumption? The file also names another utility.")
        ]
    return [draft]


def _find_energy_columns(profile: TableProfile, context: DraftContext) -> ColumnList:
    is_electric = profile.has_context_concept("electricity") or profile.has_header_concept("electricity")
    concepts: tuple[str, ...] = ()
    interval_columns = ColumnList()
    if is_electric or context.requested_dataset:
        concepts = ("consumption", "reading", "unit", "quantity", "value", "tariff")
        interval_columns = _find_interval_columns(profile)
    columns = find_candidate_columns(profile, "electricity", "reading_kwh", *concepts).reject_columns(interval_columns)
    columns = columns.select_matching(
        lambda column: column.unit or not column.has_concept("date", "time", "month", "year", "count")
    )
    columns = columns.reject_concepts("average", "demand", "multiplier", "other_utility", "fuel", "wood", "charcoal")
    named_columns = columns.select_matching(
        lambda column: column.unit or column.has_concept("consumption", "unit", "tariff")
    )
    return ColumnList([*interval_columns, *named_columns]) or columns


def _find_interval_columns(profile: TableProfile) -> ColumnList:
    """Return the columns that each hold one interval of the day, such as `00:30` or `HH01`."""
    columns_by_pattern: dict[str, ColumnList] = defaultdict(ColumnList)
    for column in profile.get_columns("number").select_matching(
        lambda column: not column.unit or column.has_dimension("energy")
    ):
        if re.search(r"\d", column.text):
            columns_by_pattern[re.sub(r"\d+", "0", column.text)].append(column)
    numbered_columns = max(columns_by_pattern.values(), key=len, default=ColumnList())
    if len(numbered_columns) >= MIN_INTERVAL_COLUMN_COUNT:
        return numbered_columns
    return profile.amount_columns.select_matching(lambda column: classify_cell(column.text) == "clock")


def _select_first_meter(column: ColumnProfile, profile: TableProfile) -> ColumnProfile:
    """Return `column` with only the first meter's rows, since the rows of several meters may be interleaved."""
    meter = profile.exclude_columns([column.column_ref]).find_label_column("meter")
    if meter is None:
        return column
    cells = [cell for cell, name in zip(column.cells, meter.cells, strict=True) if name == meter.cells[0]]
    return ColumnProfile(column.header, column.column_ref, cells)


def _find_register_columns(columns: ColumnList, profile: TableProfile) -> ColumnList:
    """Return the columns that are named as readings or only rise.

    Beside a register, a tariff that never falls is a register too, even if it rarely advances.
    """
    counters = columns.select_matching(lambda column: _select_first_meter(column, profile).is_counter)
    named_columns = columns.select_concepts("reading", "previous", "present", "start", "end")

    def is_register(column: ColumnProfile) -> bool:
        if column in counters or column in named_columns:
            return True
        series = _select_first_meter(column, profile)
        return bool(counters) and column.has_concept("tariff") and (series.is_monotonic or not series.deltas)

    return columns.select_matching(is_register)


def _may_be_register(column: ColumnProfile, profile: TableProfile) -> bool:
    """Return whether `column` only rises, in too few steps to prove that it is a counter."""
    series = _select_first_meter(column, profile)
    return series.is_monotonic and (len(series.deltas) > 1 or series.deltas[0] < 0.1 * series.median_value)


def _add_energy_column(draft: MappingDraft, name: str, columns: ColumnList, profile: TableProfile) -> None:
    """Map the energy columns. Tariffs and intervals are summed, whereas other columns may overlap."""
    interval_columns = _find_interval_columns(profile)
    columns = columns.select_concepts("total").reject_concepts("tariff") or columns
    is_partition = all(column.has_concept("tariff") or column in interval_columns for column in columns)
    is_sum = is_partition and len(columns) > 1 and len({column.unit for column in columns}) == 1
    is_certain = all(
        column in interval_columns or column.has_only_concepts(*ENERGY_CONCEPTS, "cumulative") for column in columns
    )
    unit_names = list_possible_units(columns[0], ["kWh", "Wh", "MWh"], find_context_unit(profile, "energy"))
    targets = [name]
    series = [_select_first_meter(column, profile) for column in columns]
    if name == "reading_kwh" and any(column.deltas and not column.is_monotonic for column in series):
        targets = ["consumed_kwh", name]
    elif (
        name == "consumed_kwh" and not interval_columns and any(_may_be_register(column, profile) for column in columns)
    ):
        is_certain = False
        if "columns.date" in draft.keys:
            targets.append("reading_kwh")

    single_options: list[MappingKeys] = []
    sum_options: list[MappingKeys] = []
    for target in targets:
        for column in columns:
            single_options += [
                build_measured_keys("electricity", target, column, unit)
                for unit in list_possible_units(column, unit_names)
            ]
        if len(columns) > 1:
            sum_options += [{f"columns.{target}": {"sum": columns.refs, "unit": unit}} for unit in unit_names]
    options = list(sum_options)
    if not is_sum:
        options = single_options[: MAX_OPTIONS - len(sum_options)] + sum_options
    question = "Which columns hold the plant's whole consumption, and in which unit? A running total is reading_kwh."
    multiplier = profile.get_columns("number").select_concepts("multiplier").first
    if multiplier and len(columns) == 1 and isinstance(multiplier.column_ref, str):
        source = build_column_source(columns[0], unit=unit_names[0], multiplier=multiplier.column_ref)
        options.insert(0, {f"columns.{targets[0]}": source})
        question += f" Does {quote_value(multiplier.label)} still have to be applied?"
    draft.apply_or_ask(question, options, is_certain=is_certain)


def _names_other_utility(text: str) -> bool:
    """Return whether `text` refers to water, gas, reactive energy or generation."""
    unit = units.find_unit(text)
    if len(text) > 1 and unit and unit.dimension not in ("energy", "power"):
        return True
    return lexicon.has_concept(text, "reactive", "other_utility", "generation")


def _start_interval_draft(time_source: TimeSource) -> MappingDraft:
    is_subdaily = time_source.interval_minutes < MINUTES_PER_DAY
    draft = time_source.start_draft("electricity", with_time=is_subdaily)
    if is_subdaily and time_source.timestamps:
        first_start = min(time_source.timestamps) - dt.timedelta(minutes=time_source.interval_minutes)
        ends_at_midnight = first_start.time() == max(time_source.timestamps).time() == dt.time()
        if ends_at_midnight or any(column.has_concept("end") for column in time_source.columns):
            draft.keys["stamps"] = "end"
    return draft


def _start_power_draft(time_source: TimeSource, power_columns: ColumnList) -> MappingDraft:
    draft = _start_interval_draft(time_source)
    draft.keys["interval_minutes"] = time_source.interval_minutes
    if time_source.interval_minutes.is_integer():
        draft.keys["interval_minutes"] = int(time_source.interval_minutes)
    options: list[MappingKeys] = [
        {"columns.consumed_kwh": build_column_source(column, unit=column.unit.name)}
        for column in power_columns
        if column.unit
    ]
    is_certain = power_columns[0].has_only_concepts(*ENERGY_CONCEPTS, "average")
    draft.apply_or_ask("Which column is the plant's mean power?", options, is_certain=is_certain)
    return draft


def _start_bill_draft(profile: TableProfile) -> MappingDraft | None:
    """Start a draft whose rows are dated by a first and last day, a period or a month."""
    date_columns = profile.get_columns("date", "instant")
    date_columns = date_columns.select_matching(
        lambda column: not column.has_concept("other_date") or column.has_concept("start", "end")
    )
    starts = date_columns.select_concepts("start", "previous").avoid_concepts("end")
    end = date_columns.reject_columns(starts[:1]).prefer_concepts("end").prefer_concepts("reading").first
    if starts and end and (end.has_concept("end", "reading") or len(date_columns) == 2):
        start_source = time_sources.build_time_source(profile, starts[0])
        end_source = time_sources.build_time_source(profile, end)
        lengths = [last - first for first, last in zip(start_source.timestamps, end_source.timestamps, strict=False)]
        has_own_periods = len(starts[0].distinct_values) * 20 > len(lengths) > 0
        if has_own_periods and statistics.median_low(lengths) > dt.timedelta(1):
            draft = start_source.start_draft("electricity", "start")
            draft.keys |= end_source.options | {"columns.end": end_source.date_source}
            return draft
    month_columns = profile.columns.select_concepts("month")
    if any(
        len(column.distinct_values) > 3 * len(month.distinct_values)
        for column in date_columns
        for month in month_columns
    ):
        return None
    for column in (*profile.get_columns("period"), *profile.get_columns("month")):
        return MappingDraft({"dataset": "electricity", f"columns.{column.kind}": build_column_source(column)})
    for column in month_columns:
        days = {timestamp.day for timestamp in time_sources.build_time_source(profile, column).timestamps}
        if (column in date_columns and days == {1}) or column.has_integers_between(199001, 210012):
            return MappingDraft({"dataset": "electricity", "columns.month": build_column_source(column)})
    year_month = time_sources.find_year_month_columns(profile)
    if year_month and not time_sources.find_date_part_column(profile, "day", 1, 31):
        source: TomlValue = {"from": year_month[0].refs, "format": year_month[1]}
        return MappingDraft({"dataset": "electricity", "columns.month": source})
    return None
