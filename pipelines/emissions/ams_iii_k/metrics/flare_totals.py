"""Checks of the flare log's completeness, and of its methane against production."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.ams_iii_k.reductions import FixedInputs, ReductionResult
from kilnledger.pipelines.emissions.ams_iii_k.versions import CharcoalSubperiod, CharcoalSubperiods, get_version
from kilnledger.pipelines.emissions.calibration import Tables
from kilnledger.pipelines.emissions.step_outputs import StepOutput
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.check_registry import get_check
from kilnledger.validation.replacements import LogGap, Replacement, forfeit_days

METHANE_SIGNALS = ("flow_nm3_h", "flow_m3_h", "ch4_pct")
MAX_KILN_FACTOR_T_PER_T = 0.5
"""The highest SMG_p that project.toml accepts."""
_FLAME_ON_STATE = 2


@dataclass(frozen=True)
class FlareTotals:
    """A row of checks/flares.sql."""

    flare_id: str
    no_temperature_pct: float
    unmetered_pct: float | None
    peak_pct: float | None
    metered_t: float
    by_flow: bool
    has_capacity: bool


def check_flare_totals(
    subperiods: CharcoalSubperiods,
    fixed_inputs: FixedInputs,
    result: ReductionResult,
    tables: Tables,
    periods: pl.DataFrame,
) -> Iterator[StepOutput]:
    """Yield the metrics and anomalies of each monitoring period's flare totals, in each of its subperiods."""
    flare_days = subperiods.select_rows(result.daily.flare_days)
    totals = queries.fetch_frame("ams_iii_k/checks/flares", flare_days=flare_days, devices=fixed_inputs.devices.frame)
    no_flow_intervals = _select_hot_intervals_without_flow(subperiods, fixed_inputs, tables)
    for subperiod, rows in subperiods.group_rows(totals, "period"):
        if not rows:
            continue
        flares = [FlareTotals(**row) for row in rows]
        period = periods.row(by_predicate=pl.col("period") == subperiod.period_id, named=True)
        yield from _measure_completeness(subperiod, flares, period["methane_tco2e"])
        yield from _detect_heat_without_flow(subperiod, flares, no_flow_intervals.filter(period=subperiod.period_id))
        if period["expected_methane_t"] and all(flare.by_flow for flare in flares):
            yield _measure_methane_balance(subperiod, flares, period, result)


def _measure_completeness(
    subperiod: CharcoalSubperiod, flares: Sequence[FlareTotals], methane_tco2e: float | None
) -> Iterator[StepOutput]:
    """Yield the worst flare's metrics. Unreadable time is already charged, so nothing is withheld."""
    percentages_by_name: dict[str, dict[str, float | None]] = {
        "flare_blind_pct": {flare.flare_id: flare.no_temperature_pct for flare in flares},
        "flare_unmetered_pct": {flare.flare_id: flare.unmetered_pct for flare in flares},
        "peak_of_capacity_pct": {flare.flare_id: flare.peak_pct for flare in flares},
    }
    for name, percentages in percentages_by_name.items():
        known = {flare_id: value for flare_id, value in percentages.items() if value is not None}
        if not known:
            continue
        flare_id = max(known, key=known.__getitem__)
        cost_tco2e = None
        if methane_tco2e is not None and name != "peak_of_capacity_pct":
            cost_tco2e = methane_tco2e * known[flare_id] / 100
        yield subperiod.make_metric(
            name, known[flare_id], detail=flare_id, tonnes=cost_tco2e, context={"flare_id": flare_id}
        )


def _select_hot_intervals_without_flow(
    subperiods: CharcoalSubperiods, fixed_inputs: FixedInputs, tables: Tables
) -> pl.DataFrame:
    """Return the intervals on days with production. On other days, support fuel may keep the flare hot."""
    production_days = pl.concat([tables[name]["date"] for name in ("raw_material", "charcoal")]).implode()
    intervals = subperiods.select_rows(fixed_inputs.logs.intervals).filter("is_still", state=_FLAME_ON_STATE)
    intervals = intervals.select(
        "flare_id", "starts_us", "ends_us", "duration_us", date=subperiods.to_local_date("starts_us")
    )
    return subperiods.assign_rows(intervals.filter(pl.col("date").is_in(production_days))).sort("starts_us")


def _detect_heat_without_flow(
    subperiod: CharcoalSubperiod, flares: Sequence[FlareTotals], intervals: pl.DataFrame
) -> Iterator[StepOutput]:
    yield subperiod.record_checks("hot_without_flow")
    if intervals.is_empty():
        return
    replacement: Replacement = ()
    for flare in flares:
        own_intervals = intervals.filter(flare_id=flare.flare_id)
        if own_intervals.height:
            replacement += _replace_metered_methane(flare, own_intervals)
    hours = float(intervals["duration_us"].sum()) / 3.6e9
    context = {"dataset": "flare"}
    yield subperiod.report_anomaly(
        Anomaly("hot_without_flow", str(intervals["date"][0]), value=hours, replacement=replacement, context=context)
    )


def _replace_metered_methane(flare: FlareTotals, intervals: pl.DataFrame) -> Replacement:
    """Return the replacement for methane that may have passed unmetered in `intervals`."""
    bounds = tuple(intervals.select("starts_us", "ends_us").rows())
    if not flare.by_flow:
        # Only the flame earns credits here, and without gas it may not have been a flame.
        return (LogGap(flare.flare_id, bounds),)
    if flare.has_capacity:
        return (LogGap(flare.flare_id, bounds, METHANE_SIGNALS),)
    # A gap would take the highest reading, which is no bound if the meter reads low.
    return forfeit_days(intervals["date"])


def _measure_methane_balance(
    subperiod: CharcoalSubperiod, flares: Sequence[FlareTotals], period: Mapping[str, Any], result: ReductionResult
) -> StepOutput:
    """Return metered methane as a percentage of what the raw material should give."""
    check, expected_t = get_check("methane_implausible"), period["expected_methane_t"]
    metered_t = sum(flare.metered_t for flare in flares)
    balance_pct = 100 * metered_t / expected_t
    replacement: Replacement = ()
    impact_tco2e = 0.0
    if check.is_below(balance_pct):
        period_flares = result.gas.flares.filter(
            pl.col("part").is_between(subperiod.period.start.toordinal(), subperiod.period_id)
        )
        # Data gaps are already charged, so their methane is not missing.
        counted_t = float((period_flares["methane_on_t"] + period_flares["methane_off_t"]).sum())
        if check.is_below(100 * counted_t / expected_t):
            replacement = _charge_missing_methane(subperiod, flares, counted_t / expected_t, result)
    elif check.is_above(balance_pct) and get_version(subperiod).meters_methane:
        # Metered methane is charged in full, so an excess only lowers ER.
        impact_tco2e = (expected_t - metered_t) * period["gwp_ch4"] * (1 - period["expected_capture"])
    elif check.is_above(balance_pct):
        replacement = _raise_kiln_factor(subperiod, metered_t / expected_t, result)
    return subperiod.make_metric(
        check.metric,
        balance_pct,
        detail=f"{metered_t:,.2f} t, against {expected_t:,.2f} t",
        tonnes=impact_tco2e,
        context={"dataset": "flare"},
        replacement=replacement,
    )


def _charge_missing_methane(
    subperiod: CharcoalSubperiod, flares: Sequence[FlareTotals], counted_fraction: float, result: ReductionResult
) -> Replacement:
    """Return the replacement that treats the methane which no meter saw as vented."""
    if not get_version(subperiod).meters_methane:
        capture_efficiency = result.plant.capture_efficiency[subperiod.id] * counted_fraction
        return subperiod.override_setting("kilns.capture_efficiency", capture_efficiency)
    days = CharcoalSubperiods.from_members([subperiod]).days
    return tuple(change for flare in flares for change in _replace_metered_methane(flare, days))


def _raise_kiln_factor(subperiod: CharcoalSubperiod, ratio: float, result: ReductionResult) -> Replacement:
    """Return the replacement that takes SMG_p from the meter, so that fugitive methane is not too low."""
    kiln_t_per_t = result.plant.kiln_t_per_t.get_value(subperiod.id)
    if subperiod.settings.kilns.designs or kiln_t_per_t is None:
        return subperiod.forfeit_all_days()
    return (
        *subperiod.override_setting("kilns.study", None),
        *subperiod.override_setting("kilns.methane_t_per_t", min(kiln_t_per_t * ratio, MAX_KILN_FACTOR_T_PER_T)),
    )
