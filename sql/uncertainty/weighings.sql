-- Each query named after an intermediate table gives the sensitivity of the monitored figures to a cause, which is a
-- column of readings or a parameter: `change` is the figure's derivative with respect to the cause's relative error.
-- Each query runs once for many parts. Here a sample's weight is the decrease in dry mass per unit increase of its
-- moisture, through the weighings that use the mean of its batch, month or part. The cause `moisture` gives the
-- standard error of the dry mass.
with sampled_months as (
    select distinct
        part,
        month_no,
        true as is_sampled
    from samples
),

pools as (
    select
        part,
        case
            when batch_no > 0 then batch_no
            when is_sampled then -month_no
            else 0
        end as pool,
        sum(dry_mass_t / (1 + applied_moisture_ratio)) as weight_t
    from weighings
    left join sampled_months using (part, month_no)
    group by part, pool
),

members as (
    select
        part,
        source_file,
        source_line,
        moisture_ratio,
        case
            when wet_mass_g + dry_mass_g is not null then 'masses'
            when moisture_dry_basis_pct is not null then 'dry_basis'
            else 'wet_basis'
        end as form,
        unnest([batch_no, -month_no, 0]) as pool
    from samples
),

shares as (
    select
        members.*,
        coalesce(pools.weight_t, 0) / count(*) over (partition by members.part, members.pool) as weight_t
    from members
    left join pools using (part, pool)
),

weights as (
    select
        part,
        moisture_ratio,
        form,
        sum(weight_t) as weight_t
    from shares
    group by part, source_file, source_line, moisture_ratio, form
),

dry as (
    select
        part,
        unnest([
            'moisture.wet_mass_g', 'moisture.dry_mass_g', 'moisture.moisture_dry_basis_pct',
            'moisture.moisture_wet_basis_pct', 'moisture'
        ]) as cause,
        unnest([
            -sum(if(form = 'masses', weight_t * (1 + moisture_ratio), 0)),
            sum(if(form = 'masses', weight_t * (1 + moisture_ratio), 0)),
            -sum(if(form = 'dry_basis', weight_t * moisture_ratio, 0)),
            -sum(if(form = 'wet_basis', weight_t * moisture_ratio * (1 + moisture_ratio), 0)),
            stddev_samp(moisture_ratio) * sqrt(sum(weight_t * weight_t))
        ]) as change
    from weights
    group by part
)

select
    part,
    cause,
    null::varchar as instrument_id,
    unnest(['weighed_dry_t', 'raw_material_dry_t']) as figure,
    change
from dry
union all
select
    part,
    'raw_material.wet_mass_t' as cause,
    null::varchar as instrument_id,
    unnest(['raw_material_wet_t', 'weighed_dry_t', 'raw_material_dry_t']) as figure,
    unnest([sum(wet_mass_t), sum(dry_mass_t), sum(dry_mass_t)]) as change
from weighings
group by part
