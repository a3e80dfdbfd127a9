-- Annex II, sections 4.3 and 5, as both the printed and the closed balance. 0.769 is the mass fraction of nitrogen in
-- air. One row per run.
with sampled as (
    select
        run,
        count(*) as samples,
        sum(condensate_kg) / sum(gas_kg) as condensate_ratio,
        avg(ch4_fraction) as ch4_fraction,
        avg(n2_fraction) as n2_fraction,
        avg(analysed_pct) as analysed_pct
    from gas_samples
    group by run
)

select
    runs.run,
    runs.family,
    runs.duration_min,
    dry_wood.dry_wood_kg,
    coalesce(sampled.samples, 0) as samples,
    sampled.condensate_ratio,
    sampled.ch4_fraction,
    sampled.n2_fraction,
    runs.wood_nitrogen_pct / 100 * dry_wood.dry_wood_kg as wood_nitrogen_kg,
    runs.charcoal_nitrogen_pct / 100 * runs.charcoal_kg as charcoal_nitrogen_kg,
    (runs.wood_kg - runs.charcoal_kg - (wood_nitrogen_kg + charcoal_nitrogen_kg) / 0.769)
    / (sampled.condensate_ratio + 1 + sampled.n2_fraction / 0.769) as printed_gas_kg,
    (runs.wood_kg - runs.charcoal_kg - runs.brands_kg - (wood_nitrogen_kg - charcoal_nitrogen_kg) / 0.769)
    / (sampled.condensate_ratio + 1 - sampled.n2_fraction / 0.769) as closed_gas_kg,
    sampled.ch4_fraction * printed_gas_kg / dry_wood.dry_wood_kg as printed_t_per_t,
    sampled.ch4_fraction * closed_gas_kg / dry_wood.dry_wood_kg as closed_t_per_t,
    100 * runs.charcoal_kg / dry_wood.dry_wood_kg as trial_yield_pct,
    100 * sampled.condensate_ratio * printed_gas_kg / nullif(runs.wood_kg - dry_wood.dry_wood_kg, 0)
        as condensate_of_water_pct,
    sampled.analysed_pct,
    sampled.samples between floor(runs.duration_min / 360) and ceil(runs.duration_min / 360) as duration_matches
from runs
inner join dry_wood using (run)
left join sampled using (run)
order by runs.family, runs.run
