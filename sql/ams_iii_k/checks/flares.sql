-- The completeness of each flare's log, and its metered methane. One row per period and flare.
select
    flare_days.period,
    flare_id,
    100 * sum(flare_days.no_temperature_h) / sum(flare_days.day_h) as no_temperature_pct,
    100 * sum(flare_days.unmetered_on_h + flare_days.unmetered_off_h) filter (where devices.by_flow)
    / sum(flare_days.day_h) as unmetered_pct,
    100 * max(flare_days.peak_kg_h / devices.max_methane_kg_h) as peak_pct,
    sum(flare_days.methane_on_kg + flare_days.methane_off_kg) / 1000 as metered_t,
    bool_and(devices.by_flow) as by_flow,
    bool_and(devices.max_methane_kg_h is not null) as has_capacity
from flare_days
inner join devices using (part, flare_id)
where flare_days.day_h > 0
group by flare_days.period, flare_id
order by flare_days.period, flare_id
