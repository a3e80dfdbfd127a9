-- v05 paragraph 12: SMG_p, weighted by dry mass. A part with no weighings takes its period's. One row per part.
with weighted as (
    select
        period,
        part,
        coalesce(sum(dry_mass_t * kiln_t_per_t) / nullif(sum(dry_mass_t), 0), max(kiln_t_per_t)) as kiln_t_per_t
    from charges
    group by grouping sets ((period, part), (period))
)

select
    parts.part,
    coalesce(of_part.kiln_t_per_t, whole.kiln_t_per_t) as kiln_t_per_t
from parts
left join weighted as of_part on parts.part = of_part.part
left join weighted as whole on parts.period = whole.period and whole.part is null
