-- Methane is summed over the metered flares. Of the timed flares, the most conservative counts. One row per part.
select
    flares.part,
    sum(flares.methane_on_t) as methane_on_t,
    sum(flares.methane_off_t) as methane_off_t,
    coalesce(
        sum(flares.methane_on_t * flares.efficiency) / nullif(sum(flares.methane_on_t), 0),
        min(flares.efficiency) filter (where flares.by_flow)
    ) as metered_efficiency,
    case when bool_or(flares.by_time) then coalesce(min(flares.on_fraction), 0) end as on_fraction,
    min(flares.timed_efficiency) as flare_efficiency
from flares
group by flares.part
