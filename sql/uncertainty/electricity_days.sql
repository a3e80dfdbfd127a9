-- See weighings.sql.
select
    part,
    'electricity.consumed_kwh' as cause,
    meter_id as instrument_id,
    'electricity_mwh' as figure,
    sum(consumed_kwh) / 1000 as change
from electricity_days
group by part, meter_id
