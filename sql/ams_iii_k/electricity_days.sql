-- Daily values, bills and register readings, each allocated evenly to the days that it covers. One row per source row
-- and day.
with daily as (
    select
        'day' as form,
        meter_id,
        date as first_day,
        date as last_day,
        consumed_kwh as span_kwh,
        generated_kwh,
        source_file,
        source_line
    from electricity
    where consumed_kwh is not null and (start is null or "end" is null)
),

bill_rows as (
    select
        meter_id,
        start,
        "end",
        consumed_kwh,
        generated_kwh,
        source_file,
        source_line,
        "end" > start and "end" = lead(start) over (partition by meter_id order by start, "end") as meets_next
    from electricity
    where consumed_kwh is not null and start is not null and "end" is not null
),

-- A bill includes its last day, unless that meter's bills begin on the day that the one before ends.
bills as (
    select
        'bill' as form,
        meter_id,
        start as first_day,
        greatest(start, "end" - coalesce(bool_or(meets_next) over (partition by meter_id), false)::integer) as last_day,
        consumed_kwh as span_kwh,
        generated_kwh,
        source_file,
        source_line
    from bill_rows
),

readings as (
    select
        meter_id,
        date,
        reading_kwh,
        generated_kwh,
        source_file,
        source_line,
        lag(date) over ordered_rows as previous_date,
        lag(reading_kwh) over ordered_rows as previous_kwh,
        pow(10, length(previous_kwh::bigint::varchar)) as rolls_at_kwh,
        -- Readings are end-of-day if that covers more of the crediting period or, in a tie, if more of them are dated
        -- on the last day of a month than on the first.
        coalesce(
            nullif(
                (min(date) over meter < $crediting_start)::integer - (max(date) over meter > $crediting_end)::integer,
                0
            ),
            sum((date = last_day(date))::integer - (day(date) = 1)::integer) over meter
        ) > 0 as at_days_end
    from electricity
    where consumed_kwh is null
    window
        meter as (partition by meter_id),
        ordered_rows as (partition by meter_id order by date asc, reading_kwh desc)
),

steps as (
    select
        *,
        case
            when reading_kwh >= previous_kwh then 'register'
            when previous_kwh >= 0.8 * rolls_at_kwh and reading_kwh < 0.2 * rolls_at_kwh then 'rollover'
            else 'reset'
        end as form,
        max((reading_kwh - previous_kwh) / greatest(date - previous_date, 1))
            over (partition by meter_id) as highest_daily_kwh
    from readings
    where previous_date is not null
),

registers as (
    select
        form,
        meter_id,
        least(previous_date + at_days_end::integer, date) as first_day,
        greatest(first_day, date - 1 + at_days_end::integer) as last_day,
        previous_kwh,
        reading_kwh,
        case
            when form = 'register' then reading_kwh - previous_kwh
            when form = 'rollover' then rolls_at_kwh - previous_kwh + reading_kwh
            when date = previous_date then 0
            else greatest(reading_kwh, highest_daily_kwh * (date - previous_date))
        end as span_kwh,
        generated_kwh,
        source_file,
        source_line
    from steps
),

spans as (
    select * from daily
    union all by name
    select * from bills
    union all by name
    select * from registers
),

allocated as (
    select
        *,
        last_day - first_day + 1 as span_days,
        unnest(generate_series(greatest(first_day, $from_day), least(last_day, $to_day), interval 1 day)) as day
    from spans
    where first_day <= $to_day and last_day >= $from_day
)

select
    day::date as date,
    meter_id,
    form,
    previous_kwh,
    reading_kwh,
    span_kwh,
    span_days,
    span_kwh / span_days as consumed_kwh,
    generated_kwh / span_days as generated_kwh,
    source_file,
    source_line
from allocated
order by date, meter_id, consumed_kwh, source_file, source_line
