-- The mass that trucks carried, against the mass that was weighed. One row per period and cargo that has trips.
-- Both are as they were recorded, so that a correction for calibration makes no difference.
with daily as (
    select
        period,
        cargo,
        date,
        sum(carried_t) as carried_t,
        sum(weighed_t) as weighed_t,
        sum(sum(moves.carried_t - moves.weighed_t)) over (partition by period, cargo order by date) as ahead_t
    from moves
    group by period, cargo, date
),

-- Wood that was carried before it was weighed lay in the yard. As much may have lain there when the period began.
yards as (
    select
        *,
        ahead_t - least(min(ahead_t) over (partition by period, cargo order by date), 0) as yard_t
    from daily
)

select
    period,
    cargo,
    sum(carried_t) as carried_t,
    sum(weighed_t) as weighed_t,
    greatest(sum(yards.weighed_t - yards.carried_t) - max(yard_t), 0) as uncarried_t
from yards
group by period, cargo
having sum(yards.carried_t) > 0 and sum(yards.weighed_t) > 0
order by period, cargo
