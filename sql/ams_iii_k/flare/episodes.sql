-- Each data gap, flame-out and downtime, with its estimated impact (for a downtime, the emissions not charged): the
-- metered or substituted methane, less what combustion would have left. A standby flare that is off without gas is not
-- a flame-out. The estimates are scaled so that each kind sums to the equations' result in `totals`.
with kinds as (
    select
        states.*,
        case
            when states.is_down or devices.is_idle then 'downtime'
            when states.state = -1 then 'gap'
            when states.state = 1 or (states.state = 0 and not devices.is_standby) then 'flame_out'
        end as kind
    from states
    inner join devices using (part, flare_id)
),

edges as (
    select
        *,
        coalesce(kind != lag(kind) over (partition by part, flare_id order by starts_us), true) as opens
    from kinds
),

numbered as (
    select
        *,
        sum(opens::integer) over (partition by part, flare_id order by starts_us) as episode
    from edges
),

episodes as (
    select
        part,
        flare_id,
        kind,
        min(date) as date,
        min(starts_us) as starts_us,
        max(ends_us) as ends_us,
        sum(methane_kg order by starts_us) as methane_kg,
        sum(unmetered_us) / 3.6e9 as unmetered_h,
        sum(if(state = 1, ends_us - starts_us, 0)) / 3.6e9 as gas_h,
        sum(if(state = -1, unmetered_us, 0)) / 3.6e9 as unlogged_h
    from numbered
    where kind is not null
    group by part, flare_id, episode, kind
),

estimated as (
    select
        episodes.part,
        episodes.flare_id,
        episodes.kind,
        episodes.date,
        episodes.starts_us,
        episodes.ends_us,
        (episodes.ends_us - episodes.starts_us) / 3.6e9 as hours,
        episodes.gas_h,
        coalesce(flares.efficiency, worth.capture_efficiency) as burnt_share,
        worth.gwp_ch4 * case
            when not flares.by_flow then worth.methane_t * hours / nullif(flares.running_h, 0) * burnt_share
            when episodes.kind = 'downtime' then episodes.unlogged_h * flares.gap_kg_h / 1000
            when episodes.kind = 'gap'
                then
                    hours
                    * (flares.gap_kg_h / 1000 - (1 - burnt_share) * flares.methane_on_t / greatest(flares.on_h, 1))
            else (episodes.methane_kg + episodes.unmetered_h * flares.gap_kg_h) / 1000 * burnt_share
        end as estimate_tco2e
    from episodes
    inner join flares using (part, flare_id)
    inner join worth using (part)
),

scales as (
    select
        estimated.part,
        estimated.kind,
        any_value(totals.tco2e) / nullif(sum(estimated.estimate_tco2e order by estimated.estimate_tco2e), 0) as factor
    from estimated
    inner join totals using (part, kind)
    group by estimated.part, estimated.kind
)

select
    estimated.part,
    estimated.flare_id,
    estimated.kind,
    estimated.date,
    estimated.starts_us,
    estimated.ends_us,
    estimated.hours,
    estimated.gas_h,
    estimated.estimate_tco2e * if(scales.factor > 0, scales.factor, 1) as tco2e
from estimated
left join scales using (part, kind)
order by estimated.part asc, estimated.hours desc, estimated.starts_us asc, estimated.flare_id asc
