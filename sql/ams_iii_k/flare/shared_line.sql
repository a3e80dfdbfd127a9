-- Flares that share one gas line. The plant is on while no flare is in a data gap, at least one is on, and none that is
-- off has gas. It is in downtime while all of them are. One row per part and day.
with changes as (
    select
        part,
        unnest([starts_us, ends_us]) as at_us,
        unnest([1, -1]) as sign,
        state,
        is_down
    from states
),

counted as (
    select
        part,
        at_us,
        lead(at_us) over ordered_rows - at_us as duration_us,
        sum(sum(sign * (not is_down)::integer)) over ordered_rows as running,
        sum(sum(sign * (state = 2 and not is_down)::integer)) over ordered_rows as flares_on,
        sum(sum(sign * (state = 1)::integer)) over ordered_rows as venting,
        sum(sum(sign * (state = -1 and not is_down)::integer)) over ordered_rows as flares_in_gap
    from changes
    group by part, at_us
    window ordered_rows as (partition by part order by at_us)
)

select
    counted.part,
    days.date,
    sum(if(counted.running > 0, counted.duration_us, 0)) / 3.6e9 as plant_running_h,
    sum(if(counted.flares_on > 0 and counted.venting + counted.flares_in_gap = 0, counted.duration_us, 0))
    / 3.6e9 as plant_on_h,
    sum(if(counted.flares_in_gap > 0, counted.duration_us, 0)) / 3.6e9 as plant_gap_h,
    sum(if(counted.flares_on > 1, counted.duration_us, 0)) / 3.6e9 as both_on_h
from counted
asof join days on counted.at_us >= days.starts_us
where counted.duration_us is not null
group by counted.part, days.date
order by counted.part, days.date
