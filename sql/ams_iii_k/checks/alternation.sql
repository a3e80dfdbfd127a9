-- The gain in time on if flares that are rarely on together were treated as one gas line. One row per period.
with by_flare as (
    select
        flare_days.period,
        sum(flare_days.on_h) / nullif(sum(flare_days.day_h - flare_days.downtime_h), 0) as on_fraction,
        bool_or(devices.by_time) as by_time
    from flare_days
    inner join devices using (part, flare_id)
    group by flare_days.period, flare_id
),

as_shared_line as (
    select
        parts.period,
        sum(shared_line.plant_on_h) / nullif(sum(shared_line.plant_running_h), 0) as on_fraction,
        sum(shared_line.both_on_h) < sum(shared_line.plant_on_h) / 4 as take_turns
    from shared_line
    inner join parts using (part)
    group by parts.period
)

select
    as_shared_line.period,
    'standby_gain_pct' as name,
    if(as_shared_line.take_turns, 100 * (as_shared_line.on_fraction - min(by_flare.on_fraction)), 0) as value,
    -- The impact is negative, because ER is understated.
    -- Where each flare's methane is metered, time on has no impact.
    if(bool_or(by_flare.by_time), -periods.methane_tco2e * value / 100, 0) as tonnes
from as_shared_line
inner join by_flare using (period)
inner join periods using (period)
group by as_shared_line.period, as_shared_line.take_turns, as_shared_line.on_fraction, periods.methane_tco2e
