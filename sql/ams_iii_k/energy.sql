-- Electricity and fuel. A part with no rows of either counts as zero only if its period has rows, or the year is idle,
-- or not_used lists the dataset.
with metered as (
    select
        part,
        sum(consumed_kwh) / 1000 as electricity_mwh,
        sum(generated_kwh) / 1000 as generated_mwh
    from electricity_days
    group by part
),

burnt as (
    select
        part,
        sum(co2_t) filter (where purpose = 'plant') as plant_tco2e,
        sum(co2_t) filter (where purpose = 'flare_support') as support_tco2e
    from burns
    group by part
)

select
    parts.part,
    coalesce(metered.electricity_mwh, 0) as electricity_mwh,
    metered.generated_mwh,
    coalesce(burnt.plant_tco2e, 0) as plant_fuel_tco2e,
    coalesce(burnt.support_tco2e, 0) as support_fuel_tco2e
from parts
left join metered using (part)
left join burnt using (part)
