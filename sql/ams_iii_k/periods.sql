-- The totals that QA/QC checks use. One row per period.
with summed as (
    select
        period,
        sum(days)::integer as days,
        sum(raw_material_dry_t) as dry_t,
        sum(weighed_dry_t) as delivered_dry_t,
        sum(charcoal_t) as charcoal_t,
        sum(electricity_mwh) as electricity_mwh,
        sum(plant_fuel_tco2e + support_fuel_tco2e) as fuel_tco2e,
        sum(pe_transport_tco2e) as transport_tco2e,
        sum(methane_t * gwp_ch4) as methane_tco2e,
        max(gwp_ch4) as gwp_ch4,
        sum(raw_material_dry_t * expected_t_per_t * expected_capture) as expected_methane_t,
        max(expected_capture) as expected_capture,
        sum(baseline_tco2e) as baseline_tco2e,
        sum(excess_tco2e) as excess_tco2e
    from totals
    group by period
),

sampled as (
    select
        period,
        count(*) as moisture_samples,
        avg(moisture_ratio) as moisture_mean,
        stddev_samp(moisture_ratio) as moisture_sd
    from samples
    where not is_borrowed
    group by period
)

select
    summed.period,
    summed.days,
    summed.dry_t,
    summed.delivered_dry_t,
    summed.charcoal_t,
    summed.electricity_mwh,
    summed.fuel_tco2e,
    summed.transport_tco2e,
    summed.methane_tco2e,
    summed.gwp_ch4,
    summed.expected_methane_t,
    summed.expected_capture,
    summed.baseline_tco2e,
    summed.excess_tco2e,
    sampled.moisture_samples,
    sampled.moisture_mean,
    sampled.moisture_sd
from summed
left join sampled using (period)
order by summed.period
