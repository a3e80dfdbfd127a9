-- The distribution of a flare's data gaps and flame-outs, which indicates their cause. One row per period and flare.
-- `start_hour` and `end_hour` are the local hours of the day at which an episode starts and ends.
with long_stops as (
    select
        period,
        flare_id,
        start_hour,
        end_hour,
        count(*) as stops
    from episodes
    where kind <> 'downtime' and hours between 3 and 22
    group by period, flare_id, start_hour, end_hour
    qualify row_number() over (partition by period, flare_id order by count(*) desc, start_hour asc, end_hour asc) = 1
),

-- A slow logger leaves data gaps of a few fixed lengths. One that logs on change leaves gaps of any length.
gap_lengths as (
    select
        period,
        flare_id,
        count(*) as gaps
    from episodes
    where kind = 'gap' and hours < 3
    group by period, flare_id, round(hours * 60)
    qualify row_number() over (partition by period, flare_id order by count(*) desc) = 1
),

episode_sums as (
    select
        period,
        flare_id,
        sum(tco2e) filter (where kind = 'gap') as gap_tco2e,
        count(*) filter (where kind = 'gap' and hours < 3) as short_gaps,
        coalesce(sum(hours) filter (where kind = 'gap' and hours < 3), 0) as short_gap_h,
        sum(tco2e) filter (where kind = 'gap' and hours < 3) as short_gap_tco2e,
        sum(tco2e) filter (where kind <> 'downtime' and hours between 3 and 22) as long_stop_tco2e,
        avg(gas_h / hours) filter (where kind <> 'downtime' and hours between 3 and 22) > 0.5 as long_stops_have_gas,
        count(distinct date) filter (where kind <> 'downtime' and hours between 3 and 22) as long_stop_days
    from episodes
    group by period, flare_id
)

select
    episode_sums.period,
    episode_sums.flare_id,
    -- The metric is 0 below a mean of three short data gaps per day.
    if(episode_sums.short_gaps >= 3 * periods.days, 100 * episode_sums.short_gap_h / 24 / periods.days, 0)
        as scattered_gap_pct,
    scattered_gap_pct > $max_pct and gap_lengths.gaps < 0.6 * episode_sums.short_gaps as is_on_change,
    episode_sums.gap_tco2e,
    episode_sums.short_gaps,
    episode_sums.short_gap_tco2e,
    if(long_stops.stops >= 3, 100 * episode_sums.long_stop_days / periods.days, 0) as daily_stop_pct,
    long_stops.start_hour,
    long_stops.end_hour,
    episode_sums.long_stop_tco2e,
    episode_sums.long_stops_have_gas
from episode_sums
inner join periods using (period)
left join long_stops using (period, flare_id)
left join gap_lengths using (period, flare_id)
order by episode_sums.period, episode_sums.flare_id
