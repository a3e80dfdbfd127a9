-- See weighings.sql.
select
    part,
    'charcoal.mass_t' as cause,
    null::varchar as instrument_id,
    'charcoal_t' as figure,
    sum(mass_t) as change
from charcoal
group by part
