"""Evaluates declared downtime, and the share of it that the records contradict or do not corroborate."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from kilnledger.pipelines.emissions.ams_iii_k.avoidable_losses import calculate_downtime_gains
from kilnledger.pipelines.emissions.ams_iii_k.charcoal_calculation import CharcoalCalculation
from kilnledger.pipelines.emissions.ams_iii_k.flare.downtime import select_overlapping_downtime
from kilnledger.pipelines.emissions.ams_iii_k.versions import CharcoalSubperiod
from kilnledger.pipelines.emissions.scenarios import ScenarioEngine
from kilnledger.pipelines.text import format_count, format_truncated_list, quote_value
from kilnledger.pipelines.validate.operator_statements import downtime_evidence
from kilnledger.pipelines.validate.operator_statements.statement_context import (
    OperatorStatement,
    StatementContext,
)
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.replacements import CancelDowntime, Replacement

CharcoalContext = StatementContext[CharcoalCalculation]


@dataclass(frozen=True)
class DowntimeRule:
    """One reason to suspect declared downtime."""

    code: str
    text: str
    column: str
    """The column of `collect_evidence` that marks the suspect downtime."""


DOWNTIME_RULES = (
    DowntimeRule("daily_stop_contradicted", "a daily stop that often has heat or gas", "breaks_routine"),
    DowntimeRule("downtime_for_flare_failure", "downtime for a failure of the flare or its logger", "is_failure"),
    DowntimeRule("downtime_while_charging", "downtime while the kilns are charged", "is_charging"),
    DowntimeRule("downtime_production", "downtime while charcoal is made", "is_making_charcoal"),
    DowntimeRule("downtime_gas", "downtime with gas", "is_gassing"),
    DowntimeRule("downtime_hot", "downtime with a hot flare", "is_hot"),
    DowntimeRule("downtime_uncorroborated", "downtime that no record corroborates", "is_uncorroborated"),
)
"""An hour of downtime that matches several rules is counted under the first."""
DOWNTIME_FINDING_CODES = tuple(rule.code for rule in DOWNTIME_RULES)


def evaluate_downtime(context: CharcoalContext) -> Iterator[OperatorStatement]:
    """Yield a statement for all declared downtime, and one for each kind of suspect downtime."""
    calculation = context.calculation
    gains_tco2e = calculate_downtime_gains(calculation, ScenarioEngine(calculation, context.methodology))
    if not gains_tco2e:
        return
    for subperiod in calculation.operating_subperiods.filter_by(lambda subperiod: subperiod.id in gains_tco2e):
        stops = select_overlapping_downtime(subperiod, calculation.tables["downtime"])
        reasons = format_truncated_list(stops["reason"].drop_nulls().unique(maintain_order=True), max_items=3) or None
        yield OperatorStatement(subperiod, _describe_downtime(subperiod, stops), gains_tco2e[subperiod.id], reasons)
    remaining_states = downtime_evidence.collect_evidence(calculation)
    for rule in DOWNTIME_RULES:
        for states in remaining_states.filter(rule.column).partition_by("period"):
            yield from _evaluate_suspect_states(context, rule, states)
        remaining_states = remaining_states.filter(~pl.col(rule.column))


def _evaluate_suspect_states(
    context: CharcoalContext, rule: DowntimeRule, states: pl.DataFrame
) -> Iterator[OperatorStatement]:
    """Yield the impact of treating `states`, which lie in one period, as running time."""
    subperiods = context.calculation.operating_subperiods.filter_by(lambda subperiod: subperiod.id in states["part"])
    replacement = _cancel_downtime(states)
    impacts = context.compute_impacts(replacement, subperiods)
    for subperiod in subperiods:
        anomaly = _build_anomaly(context, subperiod, rule, states, replacement)
        yield OperatorStatement(subperiod, f"Of that, {rule.text}", impacts[subperiod.id], anomaly=anomaly)


def _cancel_downtime(states: pl.DataFrame) -> Replacement:
    """Return the replacement that cancels `states`, merged into contiguous intervals."""
    changes = []
    for flare_states in states.sort("flare_id", "starts_us").partition_by("flare_id"):
        interval_number = pl.col("starts_us").ne_missing(pl.col("ends_us").shift()).cum_sum().alias("number")
        intervals = flare_states.group_by(interval_number, maintain_order=True).agg(
            pl.col("starts_us").first(), pl.col("ends_us").last()
        )
        changes.append(CancelDowntime(flare_states["flare_id"][0], tuple(intervals.drop("number").rows())))
    return tuple(changes)


def _describe_downtime(subperiod: CharcoalSubperiod, stops: pl.DataFrame) -> str:
    texts = [f"every day from {start:%H:%M} to {end:%H:%M}" for start, end in subperiod.settings.gas.daily_downtime]
    if stops.height:
        texts.append(format_count(stops.height, "declared stop"))
    return f"Downtime: {' and '.join(texts)}"


def _build_anomaly(
    context: CharcoalContext,
    subperiod: CharcoalSubperiod,
    rule: DowntimeRule,
    states: pl.DataFrame,
    replacement: Replacement,
) -> Anomaly:
    """Return the anomaly for the period's `states`, located at the key or first row that declares them."""
    days = states["date"]
    if rule.column == "breaks_routine":
        days = days.filter(states["hot_h"] + states["gas_h"] > 0)
    detail = f"{format_count(days.n_unique(), 'day')}, the first on {days.sort()[0]}"
    if rule.column == "is_uncorroborated":
        hours = float((states["ends_us"] - states["starts_us"]).sum()) / 3.6e9
        detail = f"{hours:,.0f} hours on {detail}"
    first_state = states.sort("starts_us").row(0, named=True)
    if first_state["is_daily"]:
        return context.make_key_anomaly(rule.code, detail, subperiod, ("gas", "daily_downtime"), replacement)
    stops = context.calculation.tables["downtime"]
    if rule.column == "is_failure":
        stops = downtime_evidence.select_failure_stops(context.calculation)
    starts, ends = pl.col("start").to_physical(), pl.col("end").to_physical()
    stop = stops.filter(starts <= first_state["starts_us"], ends > first_state["starts_us"]).row(0, named=True)
    file, line = stop["source_file"], stop["source_line"]
    location = f"{file} line {line}"
    if stop["reason"]:
        location += f", for {quote_value(stop['reason'])}"
    subject = {"start": str(stop["start"])}
    return Anomaly(rule.code, f"{detail} ({location})", file, line, context=subject, replacement=replacement)
