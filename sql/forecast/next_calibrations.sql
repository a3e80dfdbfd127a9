-- When each instrument's calibration next falls due, as seen on $day: at the earliest `due` that is not yet done, or
-- 24 months after the last that is.
select
    dataset,
    "column",
    min(instrument_id) as instrument_id,
    least(
        min(due) filter (where done is null or done > $day),
        (max(done) filter (where done <= $day) + interval 24 month)::date
    )::varchar as next_due
from calibrations
group by dataset, "column", instrument_key
order by next_due, dataset, "column", instrument_key
