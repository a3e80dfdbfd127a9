-- The flare whose log has the largest share of gaps. One row per period.
select
    period,
    flare_id,
    100 * sum(gap_h) / sum(day_h) as gap_pct
from flare_days
group by period, flare_id
having sum(day_h) > 0
qualify row_number() over (partition by period order by gap_pct desc, flare_id asc) = 1
