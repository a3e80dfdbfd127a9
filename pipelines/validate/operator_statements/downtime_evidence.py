"""Compares declared downtime with the flare log, the production records and the stated reasons."""

import polars as pl

from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.ams_iii_k.charcoal_calculation import CharcoalCalculation
from kilnledger.pipelines.emissions.ams_iii_k.flare.downtime import normalize_flare_id
from kilnledger.pipelines.validate.operator_statements import failure_reasons

EDGE_MARGIN_H = 2.0
"""Each end of a stop is ignored for this long, or for a quarter of the stop if that is shorter."""
NOISE_THRESHOLD_H = 0.25
GAS_SHARE = 0.05
LONG_STOP_H, MIN_PRODUCTION_SHARE, MIN_PRODUCTION_DAYS = 12, 0.5, 3
MIN_CONTRADICTED_SHARE, MIN_CONTRADICTED_STOPS = 0.1, 3
"""If this share of the daily stops is contradicted, and at least this many, the plant has no such routine."""
MAX_UNCORROBORATED_H, MAX_UNCORROBORATED_SHARE = 24, 0.05
"""A flare's uncorroborated downtime is suspect if it exceeds both these hours and this share of the period."""

_DATA_GAP, _OFF_WITHOUT_GAS, _ON = -1, 0, 2
"""States of flare/states.sql."""
_FLARE, _STOP = ("period", "flare_id"), ("period", "flare_id", "stop_no")
_DURATION_H = (pl.col("ends_us") - pl.col("starts_us")) / 3.6e9


def collect_evidence(calculation: CharcoalCalculation) -> pl.DataFrame:
    """Return each downtime state, with a Boolean column for each reason to suspect it."""
    flare_days = calculation.operating_subperiods.select_rows(calculation.result.daily.flare_days)
    timelines = calculation.fixed_inputs.devices.frame.select("part", "period", "flare_id", "timeline")
    slots = calculation.fixed_inputs.slots.select("part", "timeline", "slot", "is_daily")
    states = calculation.operating_subperiods.select_rows(calculation.result.daily.states.filter("is_down"))
    states = states.join(timelines, on=["part", "flare_id"], maintain_order="left")
    states = states.join(slots, on=["part", "timeline", "slot"], maintain_order="left")
    heat_and_gas = queries.fetch_frame(
        "statements/heat_and_gas",
        down_states=states,
        flare_days=flare_days,
        end_h=EDGE_MARGIN_H,
        stray_h=NOISE_THRESHOLD_H,
        gas_share=GAS_SHARE,
    )
    states = states.join(heat_and_gas, on=["period", "flare_id", "starts_us"], maintain_order="left")
    long_stop_days = _find_production_in_long_stops(calculation, flare_days).select("date", "flare_id", "is_delivered")
    states = states.join(long_stop_days, on=["date", "flare_id"], how="left", maintain_order="left")
    is_declared = ~pl.col("is_daily")
    return states.with_columns(
        breaks_routine=_mark_contradicted_daily_stops(),
        is_failure=is_declared & _mark_states_in_stops(select_failure_stops(calculation), states),
        is_charging=is_declared & pl.col("is_delivered").eq_missing(False),
        is_making_charcoal=is_declared & pl.col("is_delivered").eq_missing(True),
        is_uncorroborated=_mark_uncorroborated_states(calculation, states, flare_days),
    )


def _mark_contradicted_daily_stops() -> pl.Expr:
    """Mark all daily stops of a flare and period, if enough of them have heat or gas."""
    stop_number, is_daily = pl.col("stop_no"), pl.col("is_daily")
    stop_count = stop_number.filter(is_daily).n_unique().over(_FLARE)
    contradicted_count = stop_number.filter(is_daily, pl.col("is_hot") | pl.col("is_gassing")).n_unique().over(_FLARE)
    is_frequent = contradicted_count >= pl.max_horizontal(MIN_CONTRADICTED_STOPS, MIN_CONTRADICTED_SHARE * stop_count)
    return is_daily & is_frequent


def _mark_uncorroborated_states(
    calculation: CharcoalCalculation, states: pl.DataFrame, flare_days: pl.DataFrame
) -> pl.Series:
    """Mark the `states` that neither a flow meter nor low production corroborates, where their total is too long."""
    states = states.join(
        flare_days.group_by(_FLARE).agg(period_h=pl.col("day_h").sum()), on=_FLARE, how="left", maintain_order="left"
    )
    if not states.select(_exceeds_limits(pl.lit(True)).any()).item():
        return pl.repeat(False, states.height, eager=True)
    production_days = _find_production_days(calculation, flare_days.with_columns(is_down=pl.col("downtime_h") > 0))
    states = states.join(
        production_days.select("date", "flare_id", has_production=True),
        on=["date", "flare_id"],
        how="left",
        maintain_order="left",
    )
    states = states.with_columns(
        pl.col("has_production").fill_null(False), has_flow_meter=_mark_metered_states(calculation, states)
    )
    # A hot flare is destroying gas, so declaring that time as downtime gains nothing.
    states = states.with_columns(
        is_unsupported=(pl.col("state") != _ON) & ~_is_corroborated_by_meter() & ~_is_corroborated_by_production()
    )
    return states.select(pl.col("is_unsupported") & _exceeds_limits(pl.col("is_unsupported"))).to_series()


def _exceeds_limits(is_counted: pl.Expr) -> pl.Expr:
    total_h = (_DURATION_H * is_counted).sum().over(_FLARE)
    return (total_h > MAX_UNCORROBORATED_H) & (total_h > MAX_UNCORROBORATED_SHARE * pl.col("period_h"))


def _mark_metered_states(calculation: CharcoalCalculation, states: pl.DataFrame) -> pl.Series:
    """Mark the `states` of a flare whose flow meter works: it reads a flow at some time in the subperiod."""
    metered_logs = set()
    for log in calculation.fixed_inputs.logs.flares:
        if any(flow > 0 for flow in log.survey.max_flows.values()):
            metered_logs.add((log.subperiod_id, log.flare_id))
    return pl.Series([log in metered_logs for log in states.select("part", "flare_id").rows()], dtype=pl.Boolean)


def _is_corroborated_by_meter() -> pl.Expr:
    """Return whether a state is logged in a stop where most readings show no gas. The flow takes time to subside."""
    is_logged, has_no_gas = pl.col("state") != _DATA_GAP, pl.col("state") == _OFF_WITHOUT_GAS
    mostly_has_no_gas = 2 * (_DURATION_H * has_no_gas).sum().over(_STOP) >= (_DURATION_H * is_logged).sum().over(_STOP)
    return pl.col("has_flow_meter") & is_logged & (has_no_gas | mostly_has_no_gas)


def _is_corroborated_by_production() -> pl.Expr:
    """Return whether a state is on a day of low production, or on the first or last day of a stop that mostly is."""
    date, has_production = pl.col("date"), pl.col("has_production")
    is_edge_day = (date == date.min().over(_STOP)) | (date == date.max().over(_STOP))
    is_mostly_idle = 2 * (_DURATION_H * has_production).sum().over(_STOP) < _DURATION_H.sum().over(_STOP)
    return ~has_production | (is_edge_day & is_mostly_idle)


def _find_production_in_long_stops(calculation: CharcoalCalculation, flare_days: pl.DataFrame) -> pl.DataFrame:
    """Return the days of long stops with production, in the periods that have enough such days."""
    flare_days = flare_days.with_columns(is_down=pl.col("downtime_h") - pl.col("daily_downtime_h") > LONG_STOP_H)
    if not flare_days["is_down"].any():
        return pl.DataFrame(schema={"date": pl.Date, "flare_id": pl.String, "is_delivered": pl.Boolean})
    recorded_day_count = pl.col("date").filter(pl.col("recorded_t") > 0).n_unique().over("period")
    return _find_production_days(calculation, flare_days).filter(recorded_day_count >= MIN_PRODUCTION_DAYS)


def _find_production_days(calculation: CharcoalCalculation, flare_days: pl.DataFrame) -> pl.DataFrame:
    """Return the rows of production_in_downtime.sql for the `flare_days` that are marked `is_down`."""
    subperiods = calculation.operating_subperiods
    delivered = subperiods.filter_by(lambda subperiod: subperiod.settings.raw_material_basis == "delivered")
    return queries.fetch_frame(
        "statements/production_in_downtime",
        flare_days=flare_days,
        days=subperiods.days.select("date", is_delivered=pl.col("part").is_in(delivered.ids)),
        weighings=calculation.result.plant.mass.weighings.select("date", "dry_mass_t"),
        charcoal=calculation.tables["charcoal"].select("date", "mass_t"),
        min_production_share=MIN_PRODUCTION_SHARE,
    )


def select_failure_stops(calculation: CharcoalCalculation) -> pl.DataFrame:
    """Return the rows of the downtime dataset whose reason names a failure of the flare or its logger."""
    stops = calculation.tables["downtime"]
    reasons = [reason for reason in stops["reason"].drop_nulls().unique() if failure_reasons.is_flare_failure(reason)]
    return stops.filter(pl.col("reason").is_in(reasons))


def _mark_states_in_stops(stops: pl.DataFrame, states: pl.DataFrame) -> pl.Series:
    """Mark each state that lies in one of `stops`. A state never overlaps one partially."""
    is_inside = pl.repeat(False, states.height, eager=True)
    flares = states["flare_id"].replace({flare: normalize_flare_id(flare) for flare in states["flare_id"].unique()})
    for start, end, flare in stops.select(pl.col("start", "end").to_physical(), "flare_id").rows():
        overlaps = states["starts_us"].is_between(start, end, closed="left")
        if flare:
            overlaps &= flares == normalize_flare_id(flare)
        is_inside |= overlaps
    return is_inside
