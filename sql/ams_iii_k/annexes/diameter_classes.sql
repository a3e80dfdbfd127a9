-- Annex II, section 3.3, steps 3, 12 and 13. One row per run and class of the stack.
with stack as (
    select
        run,
        floor(diameter_cm / $class_width_cm) as class,
        count(*) as logs
    from logs
    group by run, class
),

sampled as (
    select
        run,
        floor(diameter_cm / $class_width_cm) as class,
        count(*) as disks,
        avg((wet_mass_g - dry_mass_g) / dry_mass_g) as moisture_ratio
    from disks
    group by run, class
)

select
    stack.run,
    stack.class * $class_width_cm as from_cm,
    (stack.class + 1) * $class_width_cm as below_cm,
    stack.logs,
    stack.logs / sum(stack.logs) over (partition by stack.run) as share,
    coalesce(sampled.disks, 0) as disks,
    sampled.moisture_ratio
from stack
left join sampled using (run, class)
order by stack.run, from_cm
