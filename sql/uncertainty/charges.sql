-- See weighings.sql. SMG_p is the mean of the weighings' factors, weighted by their dry mass.
with shares as (
    select
        *,
        dry_mass_t / nullif(sum(dry_mass_t) over (partition by part), 0) as share
    from charges
)

select
    part,
    unnest([
        'designs.' || design || '.kiln_t_per_t', 'designs.' || design || '.slope_kg_per_t_c',
        'designs.' || design || '.intercept_kg_per_t', 'batches.temperature_c'
    ]) as cause,
    null::varchar as instrument_id,
    'kiln_t_per_t' as figure,
    unnest([
        sum(share * kiln_t_per_t),
        sum(share * slope_kg_per_t_c * temperature_c) / 1000,
        sum(share * intercept_kg_per_t) / 1000,
        sum(share * slope_kg_per_t_c * temperature_c) / 1000
    ]) as change
from shares
group by part, design
