-- Emission reductions against the ex ante estimate. One metric per period in which every part has an estimate.
select
    period,
    'of_registered_pct' as name,
    100 * sum(reduction_tco2e) / nullif(sum(estimate_tco2e), 0) as value,
    format('{:,.0f} tCO2e against {:,.0f}', sum(reduction_tco2e), sum(estimate_tco2e)) as detail
from totals
group by period
having count(estimate_tco2e) = count(*)
