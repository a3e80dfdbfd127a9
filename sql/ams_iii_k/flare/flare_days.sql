-- Time on, off, in a data gap and in downtime, with the metered methane. In an idle year, a data gap is downtime.
-- Outside a flare's dates, its day length is the duration of its readings, which is normally zero. One row per flare
-- and day.
with logged as (
    select
        flare_id,
        date,
        sum(readings) as readings,
        sum(if(state = 2 and not is_down, duration_us, 0)) as on_us,
        sum(if(state < 2 and not is_down, duration_us, 0)) as off_us,
        sum(if(state = 2 and not is_metered, duration_us, 0)) as unmetered_on_us,
        sum(if(state < 2 and not is_metered, duration_us, 0)) as unmetered_off_us,
        sum(if(state = 2 and is_still, duration_us, 0)) as hot_without_flow_us,
        sum(if(state = 2 and is_down, duration_us, 0)) as downtime_on_us,
        sum(if(state < 2 and is_down, duration_us, 0)) as downtime_off_us,
        sum(if(is_blind and not is_down, duration_us, 0)) as blind_us,
        sum(if(state = 2, methane_kg, 0)) as methane_on_kg,
        sum(if(state < 2, methane_kg, 0)) as methane_off_kg,
        sum(if(is_down, methane_kg, 0)) as downtime_methane_kg,
        max(peak_kg_h) as peak_kg_h
    from pieces
    group by flare_id, date
),

calendar as (
    select
        devices.part,
        devices.period,
        devices.flare_id,
        devices.is_idle,
        devices.is_standby,
        timelines.date,
        coalesce(timelines.date between devices.first_day and devices.last_day, false) as does_exist,
        sum(timelines.ends_us - timelines.starts_us) as day_us,
        sum(if(timelines.is_down, timelines.ends_us - timelines.starts_us, 0)) as downtime_us,
        sum(if(timelines.is_daily, timelines.ends_us - timelines.starts_us, 0)) as daily_us
    from devices
    inner join timelines using (part, timeline)
    group by all
),

-- The length of each day, and its downtime.
timed as (
    select
        calendar.*,
        coalesce(logged.on_us + logged.off_us, 0) as running_logged_us,
        coalesce(logged.downtime_on_us + logged.downtime_off_us, 0) as down_logged_us,
        if(calendar.does_exist, calendar.day_us, running_logged_us + down_logged_us) as counted_us,
        case
            when calendar.is_idle then counted_us - running_logged_us
            when calendar.does_exist then calendar.downtime_us
            else down_logged_us
        end as down_us
    from calendar
    left join logged using (flare_id, date)
)

select
    timed.part,
    timed.period,
    timed.flare_id,
    dense_rank() over (partition by timed.part order by timed.flare_id) as flare_no,
    timed.date,
    coalesce(logged.readings, 0)::bigint as readings,
    timed.counted_us / 3.6e9 as day_h,
    timed.down_us / 3.6e9 as downtime_h,
    coalesce(logged.on_us, 0) / 3.6e9 as on_h,
    coalesce(logged.off_us, 0) / 3.6e9 as off_h,
    (timed.counted_us - timed.down_us - timed.running_logged_us) / 3.6e9 as gap_h,
    coalesce(logged.methane_on_kg, 0) as methane_on_kg,
    coalesce(logged.methane_off_kg, 0) as methane_off_kg,
    coalesce(logged.unmetered_on_us, 0) / 3.6e9 as unmetered_on_h,
    coalesce(logged.unmetered_off_us, 0) / 3.6e9 as unmetered_off_h,
    logged.peak_kg_h,
    coalesce(logged.hot_without_flow_us, 0) / 3.6e9 as hot_without_flow_h,
    coalesce(logged.downtime_on_us, 0) / 3.6e9 as downtime_on_h,
    coalesce(logged.downtime_methane_kg, 0) as downtime_methane_kg,
    coalesce(logged.downtime_off_us, 0) / 3.6e9 as downtime_off_h,
    least(timed.daily_us, timed.down_us) / 3.6e9 as daily_downtime_h,
    coalesce(logged.blind_us, 0) / 3.6e9 as no_temperature_h,
    shared_line.plant_running_h,
    shared_line.plant_on_h,
    shared_line.plant_gap_h
from timed
left join logged using (flare_id, date)
left join shared_line on timed.date = shared_line.date and timed.is_standby
order by timed.part, timed.flare_id, timed.date
