-- The days that have production, among those that flare_days marks as is_down. One row per such day and
-- flare. The control series is the day's charges or, where the weights are deliveries, the charcoal produced during the
-- whole stop. If only some flares are in downtime, the kilns of the others may keep operating.
with flare_status_days as (
    select * from flare_days
    where day_h > 0
),

plant_days as (
    select
        period,
        date,
        avg(is_down::integer) as flares_down,
        sum(methane_on_kg) as burnt_kg,
        median(burnt_kg) filter (where flares_down = 0) over (partition by period) as reference_burnt_kg,
        -- The other flares take all the gas if they share its line, or if their meters show it.
        flares_down < 1
        and (
            bool_or(plant_running_h is not null)
            or coalesce(burnt_kg > reference_burnt_kg * (1 - flares_down / 2), false)
        ) as is_covered,
        flares_down > 0 and not is_covered as is_stopped
    from flare_status_days
    group by period, date
),

daily_charges as (
    select
        date,
        sum(dry_mass_t) as charged_t
    from weighings
    group by date
    having charged_t > 0
),

daily_charcoal as (
    select
        date,
        sum(mass_t) as made_t
    from charcoal
    group by date
),

records as (
    select
        plant_days.*,
        days.is_delivered,
        daily_charges.charged_t,
        coalesce(daily_charcoal.made_t, 0) as charcoal_t,
        count(*) filter (where not is_stopped) over (partition by plant_days.period order by date) as stop_no
    from plant_days
    inner join days using (date)
    left join daily_charges using (date)
    left join daily_charcoal using (date)
),

with_reference_levels as (
    select
        *,
        1 - flares_down * (1 - $min_production_share) as min_share,
        median(charged_t) over period_window as reference_charged_t,
        coalesce(avg(charcoal_t) filter (where not is_stopped) over period_window, 0) as reference_charcoal_t,
        avg(charcoal_t) over (partition by period, stop_no, is_stopped) as stopped_charcoal_t
    from records
    window period_window as (partition by period)
)

select
    with_reference_levels.period,
    date,
    flare_status_days.flare_id,
    is_delivered,
    if(is_delivered, charcoal_t, charged_t) as recorded_t
from with_reference_levels
inner join flare_status_days using (date)
where
    is_stopped and flare_status_days.is_down and if(
        is_delivered,
        stopped_charcoal_t > 0 and stopped_charcoal_t >= reference_charcoal_t * min_share,
        charged_t >= reference_charged_t * min_share
    )
order by date, flare_status_days.flare_id
