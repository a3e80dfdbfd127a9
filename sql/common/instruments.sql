-- Each instrument in use, and the days on which it had no calibration in the preceding 24 months. A calibration record
-- or a row with no instrument id matches any instrument. One row per part and instrument.
with covered as (
    select
        used.part,
        used.dataset,
        used."column",
        used.instrument_id,
        used.date,
        count(calibrations.due) > 0 as has_record,
        coalesce(bool_or(calibrations.done between used.date - interval 24 month and used.date), false) as is_covered,
        max(calibrations.max_error_pct) as max_error_pct,
        list(calibrations.record_index) filter (where calibrations.due is not null) as record_indexes
    from used
    left join calibrations
        on
            used.dataset = calibrations.dataset and used."column" = calibrations."column"
            and coalesce(used.instrument_key = calibrations.instrument_key, true)
    group by used.part, used.dataset, used."column", used.instrument_id, used.date
)

select
    part,
    dataset,
    "column",
    instrument_id,
    bool_or(has_record) as has_record,
    max(max_error_pct) as max_error_pct,
    count(*) as days_used,
    count(*) filter (where not is_covered) as days_uncovered,
    (min(date) filter (where not is_covered))::varchar as first_uncovered,
    list(date order by date) as used_days,
    coalesce(list(date order by date) filter (where not is_covered), []) as uncovered_days,
    any_value(record_indexes) as record_indexes
from covered
group by part, dataset, "column", instrument_id
order by part, dataset, "column", instrument_id
