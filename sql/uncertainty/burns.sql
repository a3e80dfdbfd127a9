-- See weighings.sql. A fuel's emissions are in proportion to its quantity, and to each constant that it uses.
select
    part,
    unnest([
        'fuel.quantity', 'fuels.' || fuel || '.ncv_gj_per_t', 'fuels.' || fuel || '.co2_t_per_tj',
        'fuels.' || fuel || '.carbon_fraction', 'fuels.' || fuel || '.density_kg_per_l'
    ]) as cause,
    null::varchar as instrument_id,
    if(purpose = 'plant', 'plant_fuel_tco2e', 'support_fuel_tco2e') as figure,
    unnest([sum(co2_t), sum(co2_t), sum(co2_t), sum(co2_t), sum(if(unit in ('l', 'm3'), co2_t, 0))]) as change
from burns
group by part, fuel, purpose
