-- Conservative substitution: in a data gap the flare is off, and methane flows at its rated capacity or its highest
-- reading; with neither, at its period's highest reading. One row per part and flare.
with summed as (
    select
        part,
        period,
        flare_id,
        flare_no,
        sum(day_h - downtime_h) as running_h,
        sum(downtime_h) as downtime_h,
        sum(on_h) as on_h,
        sum(off_h) as off_h,
        sum(gap_h) as gap_h,
        sum(methane_on_kg) as methane_on_kg,
        sum(methane_off_kg) as methane_off_kg,
        sum(unmetered_on_h) as unmetered_on_h,
        sum(unmetered_off_h) as unmetered_off_h,
        max(peak_kg_h) as peak_kg_h,
        sum(plant_running_h) as plant_running_h,
        sum(plant_on_h) as plant_on_h
    from flare_days
    group by part, period, flare_id, flare_no
)

select
    summed.part,
    summed.flare_id,
    summed.flare_no,
    devices.kind,
    devices.efficiency,
    devices.max_methane_kg_h,
    summed.running_h,
    summed.downtime_h,
    summed.on_h,
    summed.off_h,
    summed.gap_h,
    summed.peak_kg_h,
    case
        when not devices.by_flow then null
        when devices.is_idle then 0
        else coalesce(
            greatest(devices.max_methane_kg_h, summed.peak_kg_h),
            max(summed.peak_kg_h) over (partition by summed.period, summed.flare_id)
        )
    end as gap_kg_h,
    (summed.methane_on_kg + summed.unmetered_on_h * gap_kg_h) / 1000 as methane_on_t,
    (summed.methane_off_kg + (summed.unmetered_off_h + summed.gap_h) * gap_kg_h) / 1000 as methane_off_t,
    case
        when not devices.by_time then null
        when devices.is_standby then summed.plant_on_h / nullif(summed.plant_running_h, 0)
        else summed.on_h / nullif(summed.running_h, 0)
    end as on_fraction,
    case when devices.by_time then devices.efficiency end as timed_efficiency,
    summed.plant_running_h,
    summed.plant_on_h,
    case
        when not devices.by_flow then null
        when devices.is_idle then 'idle'
        when greatest(devices.max_methane_kg_h, summed.peak_kg_h) is null then 'period'
        else 'own'
    end as gap_rule,
    devices.by_flow,
    devices.by_time
from summed
inner join devices using (part, flare_id)
order by summed.part, summed.flare_no
