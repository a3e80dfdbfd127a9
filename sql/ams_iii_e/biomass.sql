-- Paragraph 5: the mass of biomass burnt. One row per part.
with burnt as (
    select
        part,
        sum(mass_t) as biomass_t
    from biomass
    group by part
)

select
    parts.part,
    coalesce(burnt.biomass_t, 0) as biomass_t
from parts
left join burnt using (part)
