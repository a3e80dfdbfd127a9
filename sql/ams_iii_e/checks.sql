-- Cumulative project emissions of the project-year, and the period's biomass burnt per day. One row per part.
select
    part,
    sum(project_tco2e) over (partition by year order by part) as combustion_tco2e,
    sum(biomass_t order by part) over period_totals / sum(days) over period_totals as biomass_per_day
from totals
window period_totals as (partition by period)
