"""Declared downtime, and the slots into which it and the midnights split each subperiod."""

from collections.abc import Sequence

import polars as pl

from kilnledger.pipelines.config.calendars import ONE_DAY
from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.ams_iii_k.versions import CharcoalSubperiod, CharcoalSubperiods
from kilnledger.pipelines.text import normalize_instrument_id
from kilnledger.validation.replacements import CancelDowntime

_STOP_SCHEMA = {"starts_us": pl.Int64, "ends_us": pl.Int64, "timeline": pl.String, "is_daily": pl.Boolean}


def build_timelines(
    subperiods: CharcoalSubperiods, downtime: pl.DataFrame, cancelled_downtime: Sequence[CancelDowntime] = ()
) -> pl.DataFrame:
    """Return the slots of flare/timelines.sql. A flare's timeline is named by its normalized id."""
    cancellations = []
    for change in cancelled_downtime:
        cancellations += [(start, end, normalize_flare_id(change.flare_id), False) for start, end in change.intervals]
    declared = downtime.select(pl.col("start", "end").to_physical(), "flare_id").rows()
    stops = [(start, end, normalize_flare_id(flare), False) for start, end, flare in declared]
    for subperiod in subperiods:
        to_instant_us = subperiod.calendar.to_epoch_us
        range_start_us, range_end_us = (
            subperiod.calendar.get_midnight_us(day)
            for day in (subperiod.date_range.start, subperiod.date_range.end + ONE_DAY)
        )
        for start, end in subperiod.settings.gas.daily_downtime:
            for day in (subperiod.date_range.start + ONE_DAY * n for n in range(-1, subperiod.date_range.day_count)):
                end_day = day if end > start else day + ONE_DAY
                starts_us, ends_us = to_instant_us(day, start), to_instant_us(end_day, end)
                if starts_us < range_end_us and ends_us > range_start_us:
                    stops.append((max(starts_us, range_start_us), min(ends_us, range_end_us), "", True))
    return queries.fetch_frame(
        "ams_iii_k/flare/timelines",
        days=subperiods.days,
        stops=pl.DataFrame(stops, _STOP_SCHEMA, orient="row"),
        cancellations=pl.DataFrame(cancellations, _STOP_SCHEMA, orient="row"),
    )


def can_reuse_slots(actual_slots: pl.DataFrame, slots: pl.DataFrame) -> bool:
    """Return whether each of `slots` starts where one of `actual_slots` does, so that their log sums still apply."""
    return slots.join(actual_slots, on=["timeline", "starts_us"], how="anti").is_empty()


def relabel_slots(actual_slots: pl.DataFrame, slots: pl.DataFrame) -> pl.DataFrame:
    """Return `actual_slots` with the downtime of `slots`. A timeline that `slots` lacks takes the shared one's."""
    label_columns = ["is_down", "is_daily", "stops_us"]
    timelines = []
    for (name,), timeline in actual_slots.group_by("timeline", maintain_order=True):
        labels = slots.filter(timeline=get_timeline_name(name, slots)).select("starts_us", *label_columns)
        timelines.append(timeline.drop(label_columns).join_asof(labels, on="starts_us"))
    return pl.concat(timelines)


def normalize_flare_id(flare: str | None) -> str:
    """Return the normalized id of `flare`, or "" if it has none."""
    return normalize_instrument_id(flare) if flare else ""


def get_timeline_name(flare: str, slots: pl.DataFrame) -> str:
    """Return the name of the flare's own timeline in `slots`, or "" for the shared one."""
    if normalize_flare_id(flare) in slots["timeline"]:
        return normalize_flare_id(flare)
    return ""


def select_overlapping_downtime(subperiod: CharcoalSubperiod, downtime: pl.DataFrame) -> pl.DataFrame:
    """Return the rows of `downtime` that overlap `subperiod`."""
    range_start_us, range_end_us = (
        subperiod.calendar.get_midnight_us(day)
        for day in (subperiod.date_range.start, subperiod.date_range.end + ONE_DAY)
    )
    return downtime.filter(pl.col("end").to_physical() > range_start_us, pl.col("start").to_physical() < range_end_us)
