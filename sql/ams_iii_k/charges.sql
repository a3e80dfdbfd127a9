-- SMG_p of each weighing: its design's factor or, under Annex I, the regression line at its batch's temperature. A
-- batch number may recur in another year, so each weighing is joined to the batch records nearest in date.
with nearest as (
    select
        weighings.source_file,
        weighings.source_line,
        batches.temperature_c,
        batches.yield_pct
    from weighings
    inner join batches on upper(weighings.batch_id) = upper(batches.batch_id)
    where abs(batches.date - weighings.date) <= 92
    qualify
        rank() over (
            partition by weighings.source_file, weighings.source_line order by abs(batches.date - weighings.date)
        ) = 1
),

measured as (
    select
        source_file,
        source_line,
        avg(temperature_c order by temperature_c) as temperature_c,
        avg(yield_pct order by yield_pct) as yield_pct
    from nearest
    group by source_file, source_line
)

select
    weighings.part,
    weighings.period,
    weighings.date,
    weighings.batch_id,
    designs.design,
    weighings.dry_mass_t,
    measured.temperature_c,
    designs.slope_kg_per_t_c,
    designs.intercept_kg_per_t,
    coalesce(
        designs.kiln_t_per_t, (designs.slope_kg_per_t_c * measured.temperature_c + designs.intercept_kg_per_t) / 1000
    ) as kiln_t_per_t,
    designs.kiln_t_per_t is not null or coalesce(
        measured.temperature_c between designs.lowest_c and designs.highest_c
        and measured.yield_pct between designs.lowest_yield_pct and designs.highest_yield_pct
        and designs.slope_kg_per_t_c * measured.temperature_c + designs.intercept_kg_per_t >= 0,
        false
    ) as is_valid,
    weighings.source_file,
    weighings.source_line
from weighings
left join designs on weighings.part = designs.part and coalesce(weighings.kiln_design, '') = designs.design
left join measured using (source_file, source_line)
order by weighings.date, weighings.wet_mass_t, weighings.dry_mass_t, weighings.source_file, weighings.source_line
