-- Each scenario's impact on a report's reductions, in the less favourable direction. An error is assumed to be fully
-- correlated across parts, so their impacts are summed. One row per scenario; each belongs to one report.
with summed as (
    select
        scenario,
        sum(change_tco2e) as change_tco2e
    from outcomes
    group by scenario, sign
),

worst_case as (
    select
        scenario,
        greatest(-min(change_tco2e), 0) as tco2e
    from summed
    group by scenario
)

select
    scenarios.report,
    scenarios.scenario,
    round(coalesce(worst_case.tco2e, 0), 6) as moved_tco2e,
    round(100 * moved_tco2e / nullif(abs(reports.reduction_tco2e), 0), 6) as moved_pct,
    moved_tco2e > abs(reports.reduction_tco2e) * $threshold_pct / 100 as is_material
from scenarios
inner join reports using (report)
left join worst_case using (scenario)
order by moved_tco2e desc, scenarios.scenario asc
