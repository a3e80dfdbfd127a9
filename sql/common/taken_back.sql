-- A deficit at a period's end is deducted from that period's parts, latest first. One row per part of one period.
with earned as (
    select
        part,
        greatest(allowed_tco2e - deficit_in_tco2e, 0) as earned_tco2e
    from period_parts
)

select
    part,
    coalesce(sum(earned_tco2e) over later, 0) as later_tco2e,
    least(earned_tco2e, greatest($deficit_tco2e - later_tco2e, 0)) as taken_back_tco2e,
    least($deficit_tco2e, sum(earned_tco2e) over ()) as given_back_tco2e
from earned
window later as (order by part desc rows between unbounded preceding and 1 preceding)
order by part
