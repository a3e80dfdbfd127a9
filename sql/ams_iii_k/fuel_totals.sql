-- The terms of each fuel's equation, for the report. One row per fuel, purpose and unit of one part's `burns`.
select
    fuel,
    purpose,
    unit,
    density_kg_per_l,
    ncv_gj_per_t,
    co2_t_per_tj,
    carbon_fraction,
    sum(quantity) as quantity,
    sum(co2_t) as co2_t
from burns
group by all
order by purpose desc, fuel asc, unit asc
