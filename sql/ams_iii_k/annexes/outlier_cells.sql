-- The outlier ratio of each cell of a trial. A sample that deviates from both adjacent samples is compared with the
-- closer value; any other cell is compared with the median. One row per cell, largest ratio first.
with compared as (
    select
        *,
        lag(amount) over ordered_rows as earlier,
        lead(amount) over ordered_rows as later,
        case
            when minute is null then median(amount) over column_window
            when earlier is not null and later is not null
                then least(greatest(amount, least(earlier, later)), greatest(earlier, later))
        end as reference_value,
        avg(amount) over column_window as mean
    from cells
    window
        column_window as (partition by name, series),
        ordered_rows as (partition by name, series order by minute, source_line)
)

select
    source_file,
    source_line,
    format('{} {:g} among others of about {:g}', name, amount, reference_value) as detail,
    greatest(amount / reference_value, reference_value / amount) as outlier_ratio
from compared
-- Near zero, as at kiln ignition, the ratio of any two values can be large.
where amount > 0 and reference_value > 0 and abs(amount - reference_value) > mean / 4
order by outlier_ratio desc, source_file asc, source_line asc, name asc
