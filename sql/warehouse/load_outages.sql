-- Loads `outages` from the stored episodes of the parts in `outage_totals`, which has one row per part and cause.
-- Each cause's total is shared by the episodes' estimates or, where those sum to zero, by their hours. A total without
-- stored episodes becomes one row without times, so that the table always sums to `losses`.
insert into outages by name
with shares as (
    select
        outage_totals.*,
        stored_episodes.flare_id,
        stored_episodes.start::timestamp as start_time,
        stored_episodes."end"::timestamp as end_time,
        stored_episodes.hours,
        outage_totals.total_tco2e * coalesce(
            coalesce(stored_episodes.tco2e, 0) / nullif(sum(stored_episodes.tco2e) over cause_rows, 0),
            stored_episodes.hours / sum(stored_episodes.hours) over cause_rows,
            1
        ) as share_tco2e
    from outage_totals
    left join stored_episodes using (object_name, kind)
    where stored_episodes.hours is not null or outage_totals.total_tco2e != 0
    -- The order makes the sums repeat bit for bit.
    window cause_rows as (
        partition by outage_totals.project_id, outage_totals.first_day, outage_totals.cause
        order by stored_episodes.start, stored_episodes.flare_id
        rows between unbounded preceding and unbounded following
    )
)

select
    project_id,
    year,
    flare_id,
    cause,
    start_time,
    end_time,
    hours,
    case when cause = 'downtime' then 0 else share_tco2e end as tco2e,
    case when cause = 'downtime' then share_tco2e end as downtime_gain_tco2e,
    first_day,
    last_day
from shares
order by project_id, first_day, start_time, flare_id, cause
