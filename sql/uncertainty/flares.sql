-- See weighings.sql. The methane of a data gap depends on the rated capacity or, where a reading was higher, on the
-- meters. The cause `flare.time_on` moves time, and its methane, between off and on.
with metered as (
    select
        part,
        flare_id,
        sum(methane_on_kg) / 1000 as on_t,
        sum(methane_off_kg) / 1000 as off_t
    from flare_days
    group by part, flare_id
),

split as (
    select
        flares.*,
        'flares.' || flares.flare_id as scope,
        coalesce(flares.gap_kg_h = flares.max_methane_kg_h, false) as is_rated,
        if(is_rated, metered.on_t, flares.methane_on_t) as read_on_t,
        if(is_rated, metered.off_t, flares.methane_off_t) as read_off_t,
        flares.efficiency * flares.methane_on_t
        / nullif(sum(flares.methane_on_t) over one_part, 0) as weighted_efficiency,
        coalesce(flares.on_fraction = min(flares.on_fraction) over one_part, false) as is_least_on,
        row_number() over (
            one_part order by flares.timed_efficiency asc nulls last, flares.flare_no asc
        ) = 1 as is_worst
    from flares
    inner join metered using (part, flare_id)
    window one_part as (partition by flares.part)
)

select
    part,
    unnest([
        'flare.methane', 'flare.methane', scope || '.sampled_ch4_pct', scope || '.sampled_ch4_pct',
        scope || '.max_methane_kg_h', scope || '.max_methane_kg_h', scope || '.efficiency', scope || '.efficiency',
        'flare.time_on', 'flare.time_on', 'flare.time_on'
    ]) as cause,
    flare_id as instrument_id,
    unnest([
        'methane_on_t', 'methane_off_t', 'methane_on_t', 'methane_off_t',
        'methane_on_t', 'methane_off_t', 'metered_efficiency', 'flare_efficiency',
        'methane_on_t', 'methane_off_t', 'on_fraction'
    ]) as figure,
    unnest([
        read_on_t, read_off_t, read_on_t, read_off_t,
        methane_on_t - read_on_t, methane_off_t - read_off_t, weighted_efficiency, if(is_worst, timed_efficiency, 0),
        methane_on_t, -methane_on_t, if(is_least_on, on_fraction, 0)
    ]) as change
from split
