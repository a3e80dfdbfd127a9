-- Each part split at every midnight and downtime boundary, so that a slot is within one day and is either all downtime
-- or none. There is one timeline for each flare that a downtime names, and one, '', for all other flares. Times are
-- Unix microseconds, so clock changes do not affect durations. One row per timeline and slot.
with edges as (
    select
        unnest([starts_us, ends_us]) as at_us,
        unnest([1, -1]) as change,
        timeline,
        is_daily
    from stops
    union all by name
    -- A scenario treats these intervals as running time, whatever stops cover them.
    select
        unnest([starts_us, ends_us]) as at_us,
        unnest([1, -1]) as cancellation,
        timeline
    from cancellations
    union all by name
    select
        starts_us as at_us,
        part,
        date,
        ends_us as day_ends_us
    from days
),

timeline_names as (
    select timeline from stops
    union
    select timeline from cancellations
    union
    select '' as timeline
),

split_points as (
    select
        timeline_names.timeline,
        edges.at_us as starts_us,
        max(max(edges.part)) over ordered_rows as part,
        max(max(edges.date)) over ordered_rows as date,
        max(max(edges.day_ends_us)) over ordered_rows as day_ends_us,
        lead(edges.at_us) over ordered_rows as next_us,
        sum(sum(if(edges.timeline in ('', timeline_names.timeline), coalesce(edges.change, 0), 0))) over ordered_rows
        > 0 as is_declared,
        sum(sum(if(edges.timeline = timeline_names.timeline, coalesce(edges.cancellation, 0), 0))) over ordered_rows
        > 0 as is_cancelled,
        is_declared and not is_cancelled as is_down,
        sum(sum(if(edges.is_daily, edges.change, 0))) over ordered_rows > 0 and not is_cancelled as is_daily
    from edges cross join timeline_names
    group by timeline_names.timeline, edges.at_us
    window ordered_rows as (partition by timeline_names.timeline order by edges.at_us)
),

slots as (
    select
        timeline,
        part,
        date,
        starts_us,
        least(next_us, day_ends_us) as ends_us,
        is_down,
        is_daily,
        row_number() over ordered_rows - 1 as slot,
        is_down and not lag(is_down, 1, false) over ordered_rows as goes_down
    from split_points
    where starts_us < day_ends_us
    window ordered_rows as (partition by timeline, part order by starts_us)
)

select
    timeline,
    part,
    slot,
    date,
    starts_us,
    ends_us,
    is_down,
    is_daily,
    -- A reading never extends into a new downtime, or past the part's end.
    coalesce(min(case when goes_down then starts_us end) over later, max(ends_us) over (partition by timeline, part))
        as stops_us
from slots
window later as (partition by timeline, part order by slot desc rows between unbounded preceding and 1 preceding)
order by timeline, part, slot
