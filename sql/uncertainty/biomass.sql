-- See weighings.sql.
select
    part,
    'biomass.mass_t' as cause,
    null::varchar as instrument_id,
    'biomass_t' as figure,
    sum(mass_t) as change
from biomass
group by part
