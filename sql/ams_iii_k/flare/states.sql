-- Each flare's time as contiguous, disjoint intervals. State 2 is on, 1 off with gas, 0 off without gas, and -1 a data
-- gap. Outside its dates a flare has readings only, and no data gaps. One row per slot and run.
with logged as (
    select
        part,
        flare_id,
        slot,
        min(state) as state,
        min(starts_us) as starts_us,
        max(ends_us) as ends_us,
        coalesce(sum(methane_kg), 0) as methane_kg,
        sum(if(is_metered, 0, duration_us))::bigint as unmetered_us
    from pieces
    group by part, flare_id, slot, run
),

slots as (
    select
        devices.part,
        devices.flare_id,
        timelines.slot,
        timelines.date,
        timelines.is_down,
        timelines.starts_us,
        timelines.ends_us,
        timelines.date between devices.first_day and devices.last_day as does_exist
    from devices
    inner join timelines using (part, timeline)
),

-- A zero-length sentinel run at each slot's end terminates the preceding data gap.
with_sentinels as (
    select * from logged
    union all by name
    select
        part,
        flare_id,
        slot,
        ends_us as starts_us,
        ends_us
    from slots
),

data_gaps as (
    select
        with_sentinels.part,
        with_sentinels.flare_id,
        with_sentinels.slot,
        -1 as state,
        coalesce(lag(with_sentinels.ends_us) over ordered_rows, slots.starts_us) as gap_starts_us,
        with_sentinels.starts_us as gap_ends_us,
        0 as methane_kg,
        gap_ends_us - gap_starts_us as unmetered_us
    from with_sentinels
    inner join slots using (part, flare_id, slot)
    where slots.does_exist
    window ordered_rows as (
        partition by with_sentinels.part, with_sentinels.flare_id, with_sentinels.slot
        order by with_sentinels.starts_us
    )
),

all_states as (
    select * from logged
    union all
    select * from data_gaps
    where unmetered_us > 0
)

select
    all_states.*,
    slots.date,
    slots.is_down
from all_states
inner join slots using (part, flare_id, slot)
order by all_states.part, all_states.flare_id, all_states.starts_us
