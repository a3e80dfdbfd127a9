-- Pairs of weighing files whose date ranges overlap, and whose rows no ticket or scale id distinguishes. Ranges that
-- share only a boundary day do not overlap. One row per period and pair of files.
with extents as (
    select
        period,
        dataset,
        source_file,
        scale_id as scale_key,
        min(date) as first_day,
        max(date) as last_day,
        min(source_line) as source_line,
        bool_and(ticket is not null) as has_tickets
    from masses
    group by period, dataset, source_file, scale_key
),

pairs as (
    select
        first_file.period,
        first_file.dataset,
        first_file.source_file as other_file,
        second_file.source_file,
        min(second_file.source_line) as source_line,
        min(greatest(first_file.first_day, second_file.first_day)) as first_day,
        max(least(first_file.last_day, second_file.last_day)) as last_day
    from extents as first_file
    inner join extents as second_file
        on first_file.period = second_file.period and first_file.dataset = second_file.dataset
    where
        first_file.source_file < second_file.source_file
        and not (first_file.has_tickets and second_file.has_tickets)
        and coalesce(first_file.scale_key = second_file.scale_key, true)
        and first_file.first_day <= second_file.last_day and second_file.first_day <= first_file.last_day
        and not (
            first_file.first_day < first_file.last_day and second_file.first_day < second_file.last_day
            and greatest(first_file.first_day, second_file.first_day) = least(first_file.last_day, second_file.last_day)
        )
    group by first_file.period, first_file.dataset, first_file.source_file, second_file.source_file
)

select
    period,
    dataset,
    source_file,
    source_line,
    other_file,
    first_day,
    last_day
from pairs
order by period, dataset, source_file, other_file
