-- Each part's reductions with each cause moved up and down by its error. $equations is the chain of equations that
-- these parts executed, over `starting_values` and `shifts`. One row per part, scenario and direction.
with shifts as ( -- noqa: ST03
    select
        causes.part,
        causes.scenario,
        signs.sign,
        changes.figure,
        signs.sign * causes.times * causes.error_pct / 100 * changes.change as shift
    from causes
    inner join changes using (part, cause)
    cross join (values (-1), (1)) as signs (sign)
    where coalesce(causes.instrument_id = changes.instrument_id, true)
    union all
    select
        part,
        null as scenario,
        0 as sign,
        null as figure,
        0 as shift
    from starting_values
)

select
    part,
    scenario,
    sign,
    reduction_tco2e - max(reduction_tco2e) filter (where sign = 0) over (partition by part) as change_tco2e
from query($equations)
qualify sign <> 0
