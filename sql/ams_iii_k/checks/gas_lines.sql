-- The metered methane of each gas line, and the fraction of the day that was metered. Standby flares share one line.
-- One row per line and day. A day's hours exclude gas.daily_downtime.
with days as (
    select
        flare_days.date,
        if(devices.is_standby, 'the flares', flare_id) as line,
        flare_days.methane_on_kg + flare_days.methane_off_kg - flare_days.downtime_methane_kg as metered_kg,
        flare_days.gap_h + flare_days.unmetered_on_h + flare_days.unmetered_off_h as unmetered_h,
        unmetered_h * flares.gap_kg_h as charged_kg,
        flare_days.day_h - flare_days.downtime_h as running_h,
        flare_days.day_h - flare_days.daily_downtime_h as scheduled_h
    from flare_days
    inner join flares using (part, flare_id)
    inner join devices using (part, flare_id)
    where flares.by_flow and scheduled_h > 0
)

select
    line,
    date,
    sum(metered_kg order by metered_kg) as metered_kg,
    sum(days.metered_kg + charged_kg order by days.metered_kg, charged_kg) as counted_kg,
    greatest(max(running_h / scheduled_h) - max(unmetered_h / scheduled_h), 0) as metered_share
from days
group by line, date
order by line, date
