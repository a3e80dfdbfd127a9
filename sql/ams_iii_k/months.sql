-- Monthly totals of the records. One row per part and calendar month.
with entries as (
    select
        part,
        date,
        'day' as kind,
        0 as amount
    from days
    union all
    select
        part,
        date,
        'raw_material' as kind,
        dry_mass_t as amount
    from weighings
    union all
    select
        part,
        date,
        'charcoal' as kind,
        mass_t as amount
    from charcoal
    union all
    select
        part,
        date,
        'moisture' as kind,
        1 as amount
    from samples
    where not is_borrowed
    union all
    select
        part,
        date,
        'trucks' as kind,
        1 as amount
    from trips
    where not is_borrowed
    union all
    select
        part,
        date,
        'electricity' as kind,
        consumed_kwh as amount
    from electricity_days
    union all
    select
        part,
        date,
        'fuel' as kind,
        mass_t as amount
    from burns
)

select
    part,
    strftime(date, '%Y-%m') as month,
    sum(amount) filter (where kind = 'raw_material') as input_t,
    sum(amount) filter (where kind = 'charcoal') as charcoal_t,
    sum(amount) filter (where kind = 'moisture') as samples,
    sum(amount) filter (where kind = 'trucks') as trips,
    sum(amount) filter (where kind = 'electricity') as electricity_kwh,
    sum(amount) filter (where kind = 'fuel') as fuel_t
from entries
group by part, month
order by part, month
