"""Evaluates years that are declared idle, and any evidence of production in them."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from kilnledger.pipelines.emissions.ams_iii_k.charcoal_calculation import CharcoalCalculation
from kilnledger.pipelines.emissions.interface import Calculation
from kilnledger.pipelines.emissions.subperiods import Subperiod
from kilnledger.pipelines.text import format_count
from kilnledger.pipelines.validate.operator_statements.statement_context import (
    OperatorStatement,
    StatementContext,
    override_setting,
)
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.replacements import Replacement

IDLE_KEY = ("idle",)
ZERO_FLOW_FRACTION = 0.01
"""A flow up to this fraction of the flare's capacity counts as zero."""
DEFAULT_CAPACITY_KG_H = 100.0
"""Used for a flare with no configured capacity."""


def evaluate_idle_years(context: StatementContext[Calculation]) -> Iterator[OperatorStatement]:
    """Yield a statement for each idle subperiod. One without weighings cannot be recalculated as operating."""
    calculation = context.calculation
    weighings = calculation.tables[context.methodology.dataset_names[0]]
    subperiods = calculation.calculated_subperiods.filter_by(lambda subperiod: subperiod.is_idle)
    weighed = subperiods.filter_by(lambda subperiod: subperiod.period_id in weighings["period"])
    impacts = context.compute_impacts(override_setting(weighed, IDLE_KEY, None), weighed)
    for subperiod in subperiods:
        anomaly = _detect_production(context, subperiod)
        text = "The year is idle"
        yield OperatorStatement(subperiod, text, impacts.get(subperiod.id), subperiod.settings.idle, anomaly)


def _detect_production(context: StatementContext[Calculation], subperiod: Subperiod[Any]) -> Anomaly | None:
    """Return an anomaly for the strongest evidence of production in the subperiod's year and period."""
    calculation = context.calculation
    members = calculation.calculated_subperiods.filter_by(
        lambda other: (other.year, other.period) == (subperiod.year, subperiod.period)
    )
    replacement = override_setting(members, IDLE_KEY, None)
    weighings = members.select_rows(calculation.tables[context.methodology.dataset_names[0]])
    if weighings.height:
        return _build_row_anomaly("weighing_in_idle_year", "weighing", weighings, replacement)
    if not isinstance(calculation, CharcoalCalculation):
        return None
    charcoal = members.select_rows(calculation.tables["charcoal"])
    if charcoal.height:
        return _build_row_anomaly("production_in_idle_year", "charcoal weighing", charcoal, replacement)
    detail = _describe_flare_activity(subperiod, members.select_rows(calculation.result.daily.flare_days))
    if detail:
        return context.make_key_anomaly("production_in_idle_year", detail, subperiod, IDLE_KEY, replacement)
    return None


def _build_row_anomaly(code: str, noun: str, rows: pl.DataFrame, replacement: Replacement) -> Anomaly:
    file, line = rows["source_file"][0], rows["source_line"][0]
    detail = f"{format_count(rows.height, noun)}, the first in {file} line {line}"
    return Anomaly(code, detail, file, line, replacement=replacement)


def _describe_flare_activity(subperiod: Subperiod[Any], flare_days: pl.DataFrame) -> str | None:
    capacity_kg_h = DEFAULT_CAPACITY_KG_H
    if subperiod.settings.gas.max_methane_kg_h:
        capacity_kg_h = subperiod.settings.gas.max_methane_kg_h.value
    zero_flow_kg = ZERO_FLOW_FRACTION * capacity_kg_h * (pl.col("off_h") + pl.col("downtime_off_h"))
    indicators = {
        "a flare above 500 °C": pl.col("on_h") + pl.col("downtime_on_h") > 0,
        "metered gas": pl.col("methane_off_kg") > zero_flow_kg,
    }
    for indicator, is_present in indicators.items():
        days = flare_days.filter(is_present)["date"].unique().sort()
        if days.len():
            return f"{indicator} on {format_count(days.len(), 'day')}, the first on {days[0]}"
    return None
