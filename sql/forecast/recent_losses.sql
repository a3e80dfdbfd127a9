-- The impact of flame-outs and data gaps since $first_day. An episode that began earlier is prorated by time.
with timed as (
    select
        kind,
        tco2e,
        epoch(start::timestamp) as starts_s,
        epoch("end"::timestamp) as ends_s,
        epoch($first_day::timestamp) as first_s
    from episodes
),

recent as (
    select
        kind,
        tco2e * case
            when starts_s >= first_s then 1
            when ends_s > first_s then (ends_s - first_s) / (ends_s - starts_s)
            else 0
        end as lost_tco2e
    from timed
),

reference_baseline as (
    select sum(baseline_tco2e) / sum(days) * least(sum(days), $recent_days) as baseline_tco2e
    from parts
)

select
    coalesce(sum(lost_tco2e) filter (where kind = 'flame_out'), 0) as flame_outs_30d_tco2e,
    coalesce(sum(lost_tco2e) filter (where kind = 'gap'), 0) as gaps_30d_tco2e,
    100 * (flame_outs_30d_tco2e + gaps_30d_tco2e)
    / nullif((select reference_baseline.baseline_tco2e from reference_baseline), 0) as lost_30d_pct
from recent
