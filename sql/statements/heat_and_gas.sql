-- Whether the flare's log contradicts its declared downtime. One row per state within a downtime. Both ends of a stop
-- are excluded, because a flare cools and warms up and the declared times are approximate. Gas is a flow above the
-- meter's zero drift, and above $gas_share of the flare's reference level of methane.
with stop_boundaries as (
    select
        *,
        coalesce(starts_us > lag(ends_us) over ordered_rows or is_daily <> lag(is_daily) over ordered_rows, true)
            as opens
    from down_states
    window ordered_rows as (partition by period, flare_id order by starts_us)
),

numbered_stops as (
    select
        *,
        sum(opens::integer) over (partition by period, flare_id order by starts_us) as stop_no
    from stop_boundaries
),

reference_levels as (
    select
        period,
        flare_id,
        sum(methane_on_kg) / nullif(sum(on_h + downtime_on_h), 0) as reference_kg_h,
        sum(methane_on_kg + methane_off_kg) > 0 as meters_methane
    from flare_days
    group by period, flare_id
),

stop_interiors as (
    select
        numbered_stops.*,
        min(starts_us) over stop_window as stop_starts_us,
        max(ends_us) over stop_window as stop_ends_us,
        least($end_h * 3.6e9, (stop_ends_us - stop_starts_us) / 4) as end_us,
        greatest(least(ends_us, stop_ends_us - end_us) - greatest(starts_us, stop_starts_us + end_us), 0) / 3.6e9
            as middle_h,
        methane_kg / ((ends_us - starts_us) / 3.6e9) as kg_h,
        state = 1
        and (not reference_levels.meters_methane or kg_h > $gas_share * coalesce(reference_levels.reference_kg_h, 0))
            as has_gas
    from numbered_stops
    inner join reference_levels using (period, flare_id)
    window stop_window as (partition by period, flare_id, stop_no)
),

-- Daily downtime is evaluated per stop, and other downtime per day. Isolated readings are ignored.
evaluated as (
    select
        *,
        if(is_daily, null, date) as own_day,
        least($stray_h, sum(middle_h) over day_window / 2) as stray_h,
        sum(if(state = 2, middle_h, 0)) over day_window > stray_h as is_hot,
        sum(if(has_gas, middle_h, 0)) over day_window > stray_h as is_gassing
    from stop_interiors
    window day_window as (partition by period, flare_id, stop_no, if(is_daily, null, date))
)

select
    period,
    flare_id,
    starts_us,
    stop_no,
    is_hot,
    is_gassing,
    if(is_hot and state = 2, middle_h, 0) as hot_h,
    if(is_gassing and has_gas, middle_h, 0) as gas_h
from evaluated
order by period, flare_id, starts_us
