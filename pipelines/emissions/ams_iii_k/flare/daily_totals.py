"""Aggregates a log's intervals into each flare's daily totals and state sequence."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.ams_iii_k.flare.log_aggregation import FlareLogs
from kilnledger.pipelines.emissions.ams_iii_k.versions import CharcoalSubperiods
from kilnledger.pipelines.emissions.step_outputs import IntermediateTable, StepOutputs, Term


@dataclass(frozen=True)
class FlareDailyTotals:
    """The state intervals and daily totals of each flare."""

    states: pl.DataFrame
    shared_line: pl.DataFrame
    """Has rows for each subperiod that has several flares or declares a standby."""
    flare_days: pl.DataFrame
    step_outputs: StepOutputs


def sum_by_day(
    subperiods: CharcoalSubperiods, logs: FlareLogs, devices: pl.DataFrame, slots: pl.DataFrame
) -> FlareDailyTotals:
    """Aggregate the intervals of `logs` by flare and day."""
    devices, slots = subperiods.select_rows(devices), subperiods.select_rows(slots)
    pieces = queries.fetch_frame(
        "ams_iii_k/flare/pieces", log_intervals=logs.intervals, devices=devices, timelines=slots
    )
    states = queries.fetch_frame("ams_iii_k/flare/states", pieces=pieces, devices=devices, timelines=slots)
    shared_line_ids = set(devices.filter(pl.col("is_standby") | pl.col("part").is_duplicated())["part"])
    sharing = subperiods.filter_by(lambda subperiod: subperiod.id in shared_line_ids)
    shared_line = queries.fetch_frame(
        "ams_iii_k/flare/shared_line", states=sharing.select_rows(states), days=sharing.days
    )
    flare_days = queries.fetch_frame(
        "ams_iii_k/flare/flare_days", pieces=pieces, devices=devices, timelines=slots, shared_line=shared_line
    )
    return FlareDailyTotals(
        states,
        shared_line,
        flare_days,
        (*_build_sampled_methane_terms(subperiods, logs), IntermediateTable("flare_days", flare_days)),
    )


def _build_sampled_methane_terms(subperiods: CharcoalSubperiods, logs: FlareLogs) -> Iterator[Term]:
    for subperiod in subperiods:
        for log in logs.flares:
            if log.subperiod_id == subperiod.id and log.sampled_methane:
                source = "{samples} methane_samples, with mean {mean_pct:.4f}% and standard deviation {sd_pct:.4f}%"
                name = f"flares.{log.flare_id}.sampled_ch4_pct"
                yield subperiod.make_term(
                    name,
                    log.sampled_methane["upper_pct"],
                    "monitored",
                    source.format(**log.sampled_methane),
                    ("methane_samples",),
                )
