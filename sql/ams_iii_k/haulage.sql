-- Mean load (CT) and mean distance of each cargo, and the charcoal to be carried. One row per part.
with charcoal_totals as (
    select
        part,
        sum(mass_t) as charcoal_t
    from charcoal
    group by part
),

trip_means as (
    select
        part,
        avg(net_t) filter (where cargo = 'raw_material') as raw_material_load_t,
        avg(distance_km) filter (where cargo = 'raw_material') as raw_material_km,
        avg(net_t) filter (where cargo = 'charcoal') as charcoal_load_t,
        avg(distance_km) filter (where cargo = 'charcoal') as charcoal_km
    from trips
    group by part
)

select
    parts.part,
    coalesce(charcoal_totals.charcoal_t, 0) as charcoal_t,
    trip_means.raw_material_load_t,
    trip_means.raw_material_km,
    trip_means.charcoal_load_t,
    trip_means.charcoal_km
from parts
left join charcoal_totals using (part)
left join trip_means using (part)
