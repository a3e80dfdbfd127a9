-- Annex II, section 3.3, step 14. One row per run.
with stacks as (
    select
        run,
        case when bool_and(disks > 0) then sum(share * moisture_ratio) end as moisture_ratio
    from diameter_classes
    group by run
)

select
    runs.run,
    coalesce(runs.moisture_dry_basis_pct / 100, stacks.moisture_ratio) as wood_moisture_ratio,
    runs.wood_kg / (1 + wood_moisture_ratio) as dry_wood_kg
from runs
left join stacks using (run)
