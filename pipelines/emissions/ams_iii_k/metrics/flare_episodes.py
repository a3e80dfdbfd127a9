"""The report's flare tables, and metrics on the causes of data gaps and flame-outs."""

import datetime as dt
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from kilnledger.pipelines.config.timezones import load_timezone
from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.ams_iii_k.flare import downtime, log_aggregation
from kilnledger.pipelines.emissions.ams_iii_k.flare.log_readings import FLAME_THRESHOLD_C
from kilnledger.pipelines.emissions.ams_iii_k.metrics import flare_temperatures, flare_totals
from kilnledger.pipelines.emissions.ams_iii_k.reductions import FixedInputs, ReductionResult
from kilnledger.pipelines.emissions.ams_iii_k.versions import CharcoalSubperiod, CharcoalSubperiods, get_version
from kilnledger.pipelines.emissions.calibration import Tables
from kilnledger.pipelines.emissions.step_outputs import DetailTable, IntermediateTable, StepOutput
from kilnledger.validation.check_registry import get_check

THERMOCOUPLE_ERRORS_PCT = (0.5, 1, 2, 5, 10)


@dataclass(frozen=True)
class GapStatistics:
    """A row of checks/gap_patterns.sql."""

    flare_id: str
    scattered_gap_pct: float
    is_on_change: bool | None
    gap_tco2e: float | None
    short_gaps: int
    short_gap_tco2e: float | None
    daily_stop_pct: float
    start_hour: int | None
    end_hour: int | None
    long_stop_tco2e: float | None
    long_stops_have_gas: bool | None


def describe_flares(
    calculated: CharcoalSubperiods,
    fixed_inputs: FixedInputs,
    result: ReductionResult,
    tables: Tables,
    periods: pl.DataFrame,
    losses: Mapping[int, Mapping[str, float]],
) -> Iterator[StepOutput]:
    """Yield the flare tables, episodes and metrics of the subperiods that have a flare log."""
    with_flares = calculated.filter_by(lambda subperiod: subperiod.id in result.gas.flares["part"])
    if not with_flares:
        return
    devices, plant = fixed_inputs.devices.frame, result.plant
    valuation_terms = with_flares.tabulate_terms(
        gwp_ch4=plant.configured.gwp_ch4,
        methane_t=result.emissions.methane,
        capture_efficiency=plant.capture_efficiency,
    )
    utc_episodes = queries.fetch_frame(
        "ams_iii_k/flare/episodes",
        states=result.daily.states,
        devices=devices,
        flares=result.gas.flares,
        worth=valuation_terms,
        totals=_tabulate_losses(losses),
    )
    episodes = _add_local_times(with_flares, utc_episodes)
    yield IntermediateTable(
        "episodes", episodes.select("part", "flare_id", "kind", "date", "start", "end", "hours", "tco2e")
    )
    for subperiod, flares in with_flares.group_rows(result.gas.flares):
        stops = downtime.select_overlapping_downtime(subperiod, tables["downtime"]).drop("year")
        local_times = (
            pl.Series(edge, [_format_local_time(subperiod, us) for us in stops[edge].to_physical()], pl.String)
            for edge in ("start", "end")
        )
        yield subperiod.make_detail_table("flares", flares)
        yield subperiod.make_detail_table("downtime", stops.with_columns(local_times).to_dicts())
        yield subperiod.make_detail_table(
            "daily_downtime",
            [
                {"start": f"{start:%H:%M}", "end": f"{end:%H:%M}"}
                for start, end in subperiod.settings.gas.daily_downtime
            ],
        )
        yield IntermediateTable("downtime", stops.with_columns(part=pl.lit(subperiod.id, pl.Int32)), "downtime")
    yield from _tabulate_marginal_on_time(fixed_inputs.logs)
    subperiods = with_flares.filter_by(lambda subperiod: not subperiod.is_idle)
    if subperiods:
        yield from flare_totals.check_flare_totals(subperiods, fixed_inputs, result, tables, periods)
        yield from _measure_flare_alternation(subperiods, fixed_inputs, result, periods)
        yield from _measure_gap_causes(subperiods, fixed_inputs, episodes, periods)
        yield from flare_temperatures.measure_flare_temperatures(subperiods, fixed_inputs)


def _tabulate_losses(losses: Mapping[int, Mapping[str, float]]) -> pl.DataFrame:
    """Return the total impact of each kind of episode in each subperiod."""
    kinds = {"gaps": "gap", "flame_outs": "flame_out", "downtime": "downtime"}
    rows = [
        (subperiod_id, kind, causes.get(cause))
        for subperiod_id, causes in losses.items()
        for cause, kind in kinds.items()
    ]
    return pl.DataFrame(rows, {"part": pl.Int32, "kind": pl.String, "tco2e": pl.Float64}, orient="row")


def _tabulate_marginal_on_time(flare_logs: log_aggregation.FlareLogs) -> Iterator[StepOutput]:
    """Yield, for materiality, the share of each flare's on-time that each thermocouple error would explain."""
    temperatures_by_log = np.split(flare_logs.on_temperatures, np.cumsum([log.day_count for log in flare_logs.flares]))
    for log, temperatures in zip(flare_logs.flares, temperatures_by_log, strict=False):
        on_temperatures = temperatures[~np.isnan(temperatures)]
        rows = []
        for error_pct in THERMOCOUPLE_ERRORS_PCT:
            marginal_count = int((on_temperatures <= FLAME_THRESHOLD_C * (1 + error_pct / 100)).sum())
            share = marginal_count / max(on_temperatures.size, 1)
            rows.append({"flare_id": log.flare_id, "error_pct": error_pct, "share": round(share, 9)})
        yield DetailTable(log.subperiod_id, "barely_on", rows)


def _measure_gap_causes(
    subperiods: CharcoalSubperiods, fixed_inputs: FixedInputs, episodes: pl.DataFrame, periods: pl.DataFrame
) -> Iterator[StepOutput]:
    period_episodes = subperiods.select_rows(episodes).join(
        subperiods.frame.select("part", "period"), on="part", maintain_order="left"
    )
    max_pct = get_check("log_on_change").max
    gap_rows = queries.fetch_frame(
        "ams_iii_k/checks/gap_patterns", episodes=period_episodes, periods=periods, max_pct=max_pct
    )
    for subperiod, rows in subperiods.group_rows(gap_rows, "period"):
        statistics_by_flare = {row["flare_id"]: GapStatistics(**row) for row in rows}
        for gap_statistics in statistics_by_flare.values():
            detail = f"{gap_statistics.flare_id} has {gap_statistics.short_gaps:,} short gaps"
            yield subperiod.make_metric(
                "scattered_gap_pct",
                gap_statistics.scattered_gap_pct,
                detail=detail,
                tonnes=gap_statistics.short_gap_tco2e,
                context={"flare_id": gap_statistics.flare_id},
            )
            if subperiod.settings.gas.arrangement != "standby":
                yield _measure_daily_stop(subperiod, gap_statistics)
        for log in fixed_inputs.logs.flares:
            if log.subperiod_id == subperiod.id:
                yield from _measure_sampling_interval(subperiod, log, statistics_by_flare.get(log.flare_id))


def _measure_daily_stop(subperiod: CharcoalSubperiod, gap_statistics: GapStatistics) -> StepOutput:
    detail = f"most often from about {gap_statistics.start_hour or 0:02}:00 to {gap_statistics.end_hour or 0:02}:00"
    if gap_statistics.long_stops_have_gas:
        detail += ". Gas flows in these hours, so they are flame-outs"
    return subperiod.make_metric(
        "daily_stop_pct",
        gap_statistics.daily_stop_pct,
        detail=detail,
        tonnes=gap_statistics.long_stop_tco2e,
        context={"flare_id": gap_statistics.flare_id},
    )


def _measure_sampling_interval(
    subperiod: CharcoalSubperiod, log: log_aggregation.FlareLogSummary, gap_statistics: GapStatistics | None
) -> Iterator[StepOutput]:
    """Yield the excess of the sampling interval. A log written on change is skipped: it has no steady interval."""
    gap_tco2e = 0.0
    if gap_statistics:
        if gap_statistics.is_on_change:
            return
        gap_tco2e = gap_statistics.gap_tco2e or 0.0
    file, spacing_s = log.lines[0]["file"], log.survey.spacing_s
    allowed_s = log_aggregation.get_max_interval_s(subperiod, log.flare_id)
    max_interval_min = get_version(subperiod).max_interval_min
    if max_interval_min:
        rule = f"Version {subperiod.settings.version} needs a reading at least every {max_interval_min:g} minutes"
    else:
        rule = "If the monitoring plan allows this interval, state it as gas.max_interval_minutes"
    detail = (
        f"{file} has a reading of {log.flare_id} every {spacing_s / 60:g} minutes. Each reading counts for "
        f"{allowed_s / 60:g} minutes, and the rest is a data gap. {rule}"
    )
    yield subperiod.make_metric(
        "seconds_too_slow",
        max(spacing_s - allowed_s, 0),
        detail=detail,
        file=file,
        tonnes=gap_tco2e,
        context={"flare_id": log.flare_id},
    )


def _add_local_times(subperiods: CharcoalSubperiods, episodes: pl.DataFrame) -> pl.DataFrame:
    """Add local times using each day's UTC offset, or the time zone itself on the day of a clock change."""
    days = subperiods.days.select(
        "starts_us", day="date", is_plain=pl.col("ends_us") - pl.col("starts_us") == 86_400_000_000
    )
    for edge, column in (("start", "starts_us"), ("end", "ends_us")):
        day = days[days["starts_us"].search_sorted(episodes[column], "right") - 1]
        elapsed = (episodes[column] - day["starts_us"]).cast(pl.Duration("us"))
        local = day["day"].cast(pl.Datetime("us")) + elapsed
        transition_indexes = (~day["is_plain"]).arg_true()
        if transition_indexes.len():
            time_zone = load_timezone(subperiods.members[0].calendar.timezone)
            local = local.scatter(
                transition_indexes,
                [
                    dt.datetime.fromtimestamp(us / 1e6, time_zone).replace(tzinfo=None)
                    for us in episodes[column].gather(transition_indexes)
                ],
            )
        hour = (local + dt.timedelta(minutes=30)).dt.hour()
        episodes = episodes.with_columns(local.dt.strftime("%Y-%m-%d %H:%M").alias(edge), hour.alias(f"{edge}_hour"))
    return episodes


def _format_local_time(subperiod: CharcoalSubperiod, instant_us: int) -> str:
    return f"{dt.datetime.fromtimestamp(instant_us / 1e6, load_timezone(subperiod.calendar.timezone)):%Y-%m-%d %H:%M}"


def _measure_flare_alternation(
    subperiods: CharcoalSubperiods, fixed_inputs: FixedInputs, result: ReductionResult, periods: pl.DataFrame
) -> Iterator[StepOutput]:
    flare_days, devices = subperiods.select_rows(result.daily.flare_days), fixed_inputs.devices.frame
    parallel = devices.filter(~pl.col("is_standby"), pl.col("part").is_duplicated())["part"]
    with_parallel_flares = subperiods.filter_by(lambda subperiod: subperiod.id in parallel)
    if with_parallel_flares:
        metric_rows = queries.fetch_frame(
            "ams_iii_k/checks/alternation",
            parts=with_parallel_flares.frame,
            periods=periods,
            flare_days=with_parallel_flares.select_rows(flare_days),
            shared_line=result.daily.shared_line,
            devices=devices,
        )
        for subperiod, rows in with_parallel_flares.group_rows(metric_rows, "period"):
            yield from (subperiod.make_metric(**row) for row in rows)
