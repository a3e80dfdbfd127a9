"""Draft mappings for flare loggers, in wide or long format."""

import datetime as dt
import re
from collections import defaultdict
from dataclasses import replace

from kilnledger.pipelines.ingest.columns import lexicon, units, vocabulary
from kilnledger.pipelines.ingest.columns.header_parser import Header
from kilnledger.pipelines.onboarding.drafting.column_profiles import ColumnList, ColumnProfile
from kilnledger.pipelines.onboarding.drafting.column_selection import (
    add_amount_column,
    add_label_columns,
    add_percentage_column,
    build_measured_keys,
    find_candidate_columns,
    list_possible_units,
)
from kilnledger.pipelines.onboarding.drafting.mapping_draft import DraftContext, MappingDraft, MappingKeys
from kilnledger.pipelines.onboarding.drafting.table_profiles import TableProfile
from kilnledger.pipelines.onboarding.drafting.time_sources import TimeSource
from kilnledger.pipelines.text import normalize_name, quote_value

MAX_INTERVAL_MINUTES = 60
MIN_FLAME_TEMPERATURE = 350
"""A lower bound for a flame, in either °C or °F."""
SIGNAL_CONCEPTS = ("temperature", "flame", "flow", "methane")
METHANE_CONCEPTS = ("methane", "gas", "volume", "burner")
FLOW_CONCEPTS = ("flow", "gas", "burner", "normal", "average")
_FLARE_NUMBER_PATTERN = re.compile(r"(?i)(?:flare|queimador|antorcha|torch[eè]re|\bF)[ _#-]?(\d{1,2}|[A-D])(?![^\W_])")


def draft_flare_log(profile: TableProfile, time_source: TimeSource, context: DraftContext) -> list[MappingDraft]:
    """Return one draft for each flare that the table logs."""
    if time_source.interval_minutes > MAX_INTERVAL_MINUTES and not context.requested_dataset:
        return []
    signals, shared_keys = _find_signal_columns(profile, time_source)
    shared_keys |= _infer_quality_keys(profile)
    drafts = []
    for flare_id, columns in _group_by_flare(signals.reject_concepts("status")).items():
        draft = time_source.start_draft("flare", "timestamp", with_time=True)
        if not _add_signal_columns(draft, replace(profile, columns=columns), context):
            continue
        draft.keys |= shared_keys
        if flare_id:
            draft.keys["constants.flare_id"] = flare_id
        else:
            add_label_columns(
                draft, flare_id=profile.get_columns("text", "number").select_matching(_is_flare_id_column).first
            )
        _add_timezone_choice(draft, time_source, context)
        drafts.append(draft)
    return drafts


def _group_by_flare(signals: ColumnList) -> dict[str, ColumnList]:
    """Group `signals` by the flare number in their headers. With fewer than two numbers, the only key is empty."""
    groups: dict[str, ColumnList] = defaultdict(ColumnList)
    shared_analysers = []
    for column in signals.select_matching(
        lambda column: column.unit or column.has_concept(*SIGNAL_CONCEPTS, "pressure")
    ):
        number_match = _FLARE_NUMBER_PATTERN.search(column.text)
        if number_match:
            groups[f"F{number_match[1]}"].append(column)
        elif column.has_concept("methane"):
            shared_analysers.append(column)
    if len(groups) < 2:
        return {"": signals}
    return {flare_id: ColumnList([*groups[flare_id], *shared_analysers]) for flare_id in sorted(groups)}


def _is_flare_id_column(column: ColumnProfile) -> bool:
    id_words = {"id", "no", "number", "name", "nome", "nombre"} & set(lexicon.tokenize(column.text))
    is_bare_header = column.concepts <= {"flare", "flame"} and column.kind == "text"
    return (
        column.has_concept("flare")
        and bool(id_words or is_bare_header)
        and not {"on", "off"} & set(map(normalize_name, column.distinct_values))
    )


def _find_signal_columns(profile: TableProfile, time_source: TimeSource) -> tuple[ColumnList, MappingKeys]:
    """Return the numeric columns, or one virtual column per tag with the keys for a long-format table."""

    def is_tag_column(column: ColumnProfile) -> bool:
        tags = column.distinct_values
        return len(tags) < 500 and any(lexicon.has_concept(tag, *SIGNAL_CONCEPTS) for tag in tags)

    numbers = profile.get_columns("number").reject_columns(time_source.columns).reject_concepts("other")
    values = numbers.select_matching(lambda column: column.has_concept("value") or len(numbers) == 1)
    value_column = values.narrow_to(lambda column: len(column.distinct_values) > 2).first
    tag_column = profile.get_columns("text").select_matching(is_tag_column).prefer_concepts("tag").first
    if not (tag_column and value_column and isinstance(tag_column.column_ref, str)):
        return numbers, {}
    if value_column.has_concept(*SIGNAL_CONCEPTS):
        return numbers, {}
    cells_by_tag = defaultdict(list)
    for tag, cell in zip(tag_column.cells, value_column.cells, strict=True):
        cells_by_tag[tag].append(cell)
    unit_by_tag: dict[str, str] = {}
    for unit_column in profile.get_columns("text").select_concepts("unit")[:1]:
        unit_by_tag.update(zip(tag_column.cells, unit_column.cells, strict=True))
    columns = ColumnList(
        ColumnProfile(Header(-1, tag, unit_by_tag.get(tag, "")), tag, cells) for tag, cells in cells_by_tag.items()
    )
    long_keys: MappingKeys = {"long": {"tag": tag_column.column_ref, "value": str(value_column.column_ref)}}
    return columns.select_matching(lambda column: column.text and column.kind == "number"), long_keys


def _add_signal_columns(draft: MappingDraft, profile: TableProfile, context: DraftContext) -> bool:
    """Add the signal columns to `draft`, and return whether the table is a flare log."""
    temperatures = find_candidate_columns(profile, "flare", "temperature_c", "temperature", "flame")
    temperatures = temperatures.select_matching(
        lambda column: column.p90_value > 1 and (column.has_concept("burner") or not column.has_concept("elsewhere"))
    )
    percentages = find_candidate_columns(profile, "flare", "ch4_pct", "methane", "analyser")
    methane = percentages.select_concepts("methane") or percentages.select_concepts("analyser")
    normal_flows = find_candidate_columns(profile, "flare", "flow_nm3_h", "flow").reject_columns(temperatures)
    actual_flows = find_candidate_columns(profile, "flare", "flow_m3_h", "flow").reject_columns(temperatures)
    has_gas = any(
        column.has_concept("methane", "gas", "burner") or column.has_dimension("normal flow")
        for column in (*methane, *normal_flows, *actual_flows)
    )
    is_flare = bool(context.requested_dataset or has_gas or profile.has_context_concept("burner"))
    hot_columns = temperatures.select_matching(lambda column: column.p90_value >= MIN_FLAME_TEMPERATURE)
    flames = hot_columns or temperatures.select_concepts("burner")
    allowed_concepts: tuple[str, ...] = ()
    # A thermocouple that is not identified as a flare's may belong to a kiln.
    if len(flames) == 1 and (is_flare or flames[0].has_concept("burner")):
        allowed_concepts = ("temperature", "flame", "average")
    if not flames and (is_flare or profile.header_rows == 0):
        unitless = profile.amount_columns.reject_columns(normal_flows).select_matching(
            lambda column: not (column.unit or column.is_counter)
        )
        flames = unitless.select_matching(lambda column: 500 < column.p90_value < 2400)
    elif flames and not hot_columns:
        draft.remarks.append(f"{quote_value(flames[0].label)} is never hot, so the flare would count as off.")
    if not (flames or has_gas):
        return False
    add_amount_column(draft, "temperature_c", flames, allowed_concepts, ["°C", "°F"])
    add_percentage_column(draft, "ch4_pct", methane, METHANE_CONCEPTS if methane.select_concepts("methane") else ())
    if normal_flows:
        add_amount_column(draft, "flow_nm3_h", normal_flows, FLOW_CONCEPTS, ["Nm3/h", "Sm3/h", "scfm"])
    elif actual_flows:
        _add_actual_flow_columns(draft, profile, actual_flows, temperatures.reject_columns(flames))
    return True


def _add_actual_flow_columns(
    draft: MappingDraft, profile: TableProfile, flows: ColumnList, temperatures: ColumnList
) -> None:
    """Add an actual flow, with the gas temperature and pressure that it requires."""
    add_amount_column(
        draft, "gas_temperature_c", temperatures.prefer_concepts("gas"), ("gas", "temperature"), ["°C", "°F"]
    )
    pressures = find_candidate_columns(profile, "flare", "gas_pressure_kpa", "pressure").reject_concepts("elsewhere")
    options = [
        build_measured_keys("flare", "gas_pressure_kpa", column, unit)
        for column in pressures
        for unit in _list_pressure_units(column)
    ]
    if options:
        is_certain = pressures[0].has_only_concepts("gas", "pressure", "gauge", "absolute")
        question = "Which column is the gas pressure, and in which unit? A unit that ends in g is a gauge pressure."
        draft.apply_or_ask(question, options, is_certain=is_certain)
    missing = [name for name, columns in (("temperature", temperatures), ("pressure", pressures)) if not columns]
    if not missing:
        add_amount_column(draft, "flow_m3_h", flows, ("flow", "gas", "burner"), ["m3/h"])
        return
    question = (
        f"{quote_value(flows[0].label)} is an actual flow, but the file has no gas {' or '.join(missing)}. The year is "
        "blocked until some file gives it. Or does the meter already correct the flow to 0 °C and 101.325 kPa?"
    )
    as_actual = build_measured_keys("flare", "flow_m3_h", flows[0], list_possible_units(flows[0], ["m3/h"])[0])
    draft.add_choice(question, [as_actual, build_measured_keys("flare", "flow_nm3_h", flows[0], "Nm3/h")])


def _list_pressure_units(column: ColumnProfile) -> list[str]:
    """Return the units that `column` may be in. Under half an atmosphere, a gauge pressure is the more likely."""
    if column.unit is None:
        return ["kPa", "mbar", "kPag", "mbarg"]
    gauge_unit = units.find_unit(f"{column.unit.name}g")
    if gauge_unit and column.has_concept("gauge"):
        return [gauge_unit.name]
    if gauge_unit and not column.has_concept("absolute") and column.median_value * column.unit.scale < 50:
        return [gauge_unit.name, column.unit.name]
    return [column.unit.name]


def _infer_quality_keys(profile: TableProfile) -> MappingKeys:
    """Return a `quality` key for a status column. `Flame status` reports combustion, and not data quality."""
    for column in profile.get_columns("text", "number").select_concepts("status"):
        if column.header.key == "quality" or (column.has_concept("flame") and not column.has_concept("temperature")):
            continue
        good_words = vocabulary.get_words("good_quality")
        good_values = sorted(cell for cell in column.distinct_values if normalize_name(cell) in good_words)
        if good_values:
            return {"quality": {"from": column.label, "good": good_values}}
    return {}


def _add_timezone_choice(draft: MappingDraft, time_source: TimeSource, context: DraftContext) -> None:
    """Ask for the time zone if the log spans whole local days only when read as UTC."""
    if not time_source.timestamps or "timezone" in draft.keys or "epoch_" in str(time_source.timestamp_source):
        return
    if any(column.header.offset_minutes is not None for column in time_source.columns):
        return
    if re.search(r":\d\d.*(Z|[+-]\d\d:?\d\d)$", time_source.columns[0].non_empty_cells[0]):
        return

    def is_local_midnight(timestamp: dt.datetime) -> bool:
        instant = replace(context.calendar, timezone="UTC").to_epoch_us(timestamp.date(), timestamp.time())
        return instant == context.calendar.get_midnight_us(context.calendar.to_local_date(instant))

    start = min(time_source.timestamps)
    end = max(time_source.timestamps) + dt.timedelta(minutes=time_source.interval_minutes)
    if start.time() != dt.time() and is_local_midnight(start) and is_local_midnight(end):
        question = "Which time zone does the logger use? Read as UTC, the file starts and ends at the plant's midnight."
        draft.add_choice(question, [{"timezone": "UTC"}, {"timezone": context.calendar.timezone}])
