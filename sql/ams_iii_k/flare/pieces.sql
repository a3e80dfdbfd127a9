-- The log's intervals clipped to their slots, plus the overrun of a slot's last reading into later slots. That
-- reading is a separate interval, so its peak equals its flow. One row per clipped interval.
with slot_intervals as (
    select
        log_intervals.* replace (least(log_intervals.ends_us, timelines.stops_us) as ends_us),  -- noqa: AM04
        log_intervals.ends_us > timelines.ends_us as is_cut,
        timelines.timeline,
        timelines.date,
        timelines.is_down,
        timelines.ends_us as slot_ends_us
    from log_intervals
    inner join devices using (part, flare_id)
    inner join timelines using (part, timeline, slot)
),

overruns as (
    select * from slot_intervals
    where ends_us > slot_ends_us
),

pieces as (
    select
        part,
        flare_id,
        slot,
        run,
        date,
        is_down,
        state,
        is_metered,
        is_still,
        is_blind,
        readings,
        starts_us,
        least(ends_us, slot_ends_us) as ends_us,
        if(is_cut, slot_ends_us - starts_us, duration_us) as duration_us,
        if(is_cut, peak_kg_h * (slot_ends_us - starts_us) / 3.6e9, methane_kg) as methane_kg,
        peak_kg_h
    from slot_intervals
    union all
    select
        overruns.part,
        overruns.flare_id,
        later.slot,
        overruns.run,
        later.date,
        later.is_down,
        overruns.state,
        overruns.is_metered,
        overruns.is_still,
        overruns.is_blind,
        0 as readings,
        later.starts_us,
        least(overruns.ends_us, later.ends_us) as overrun_ends_us,
        overrun_ends_us - later.starts_us as overrun_us,
        overruns.peak_kg_h * overrun_us / 3.6e9 as methane_kg,
        null as peak_kg_h
    from overruns
    inner join timelines as later
        on
            overruns.part = later.part and overruns.timeline = later.timeline
            and overruns.slot < later.slot and overruns.ends_us > later.starts_us
)

select * from pieces
order by part, flare_id, starts_us
