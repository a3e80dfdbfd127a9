-- Scenario: flare_days with each data gap filled with the mean of that flare's logged time.
with logged as (
    select
        part,
        flare_id,
        sum(on_h + off_h) as logged_h,
        sum(on_h) / logged_h as on_share,
        sum(methane_on_kg) / logged_h as on_kg_h,
        sum(methane_off_kg) / logged_h as off_kg_h,
        sum(plant_on_h) / nullif(sum(plant_running_h - plant_gap_h), 0) as plant_on_share
    from actual_days
    group by part, flare_id
    having logged_h > 0
)

select
    actual_days.* replace (  -- noqa: AM04
        on_h + coalesce(gap_h * on_share, 0) as on_h,
        off_h + coalesce(gap_h * (1 - on_share), 0) as off_h,
        methane_on_kg + coalesce(gap_h * on_kg_h, 0) as methane_on_kg,
        methane_off_kg + coalesce(gap_h * off_kg_h, 0) as methane_off_kg,
        if(logged_h is null, gap_h, 0) as gap_h,
        plant_on_h + coalesce(plant_gap_h * plant_on_share, 0) as plant_on_h
    )
from actual_days
left join logged using (part, flare_id)
order by actual_days.part, actual_days.flare_id, actual_days.date
