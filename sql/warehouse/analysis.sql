-- Breakdowns of the results by time. The notes at the top of schema.sql apply here too.

-- Each data gap, flame-out and downtime of a flare. One row each, or one in each part that it spans.
create table outages (
    project_id varchar,  -- The project's directory name
    year integer,  -- The project-year
    flare_id varchar,  -- The flare or burner
    cause varchar,  -- gaps or flame_outs, as in `losses`; or downtime
    start_time timestamp,  -- Local time, to the minute; null on the one row for a loss that was stored without outages
    end_time timestamp,  -- Its exclusive end, in local time
    hours double,  -- Its exact duration
    tco2e double,  -- Its share of the cause's row in `losses`; 0 for downtime, and null if the part has no figures
    downtime_gain_tco2e double,  -- For downtime: its share of the ER that would be lost if none were declared
    first_day date,  -- First day of the part
    last_day date  -- Its last day
);

-- The flare's rows of `losses`, by calendar month. One row per project-year, month and cause that has a loss.
create view flare_losses as
with outage_months as (
    select
        project_id,
        year,
        cause,
        start_time,
        end_time,
        hours,
        tco2e,
        unnest(generate_series(
            date_trunc('month', start_time)::timestamp,
            greatest(start_time, end_time - interval '1 minute'),
            interval '1 month'
        )) as month_start
    from outages
    where cause != 'downtime' and start_time is not null
),

outage_shares as (
    select
        *,
        case
            when end_time <= start_time then 1
            else
                (epoch(least(end_time, month_start + interval '1 month')) - epoch(greatest(start_time, month_start)))
                / (epoch(end_time) - epoch(start_time))
        end as share
    from outage_months
),

open_flare_days as (
    select
        losses.project_id,
        losses.year,
        flare_days.date,
        losses.tco2e * coalesce(
            flare_days.methane_on_kg / nullif(sum(flare_days.methane_on_kg) over part_days, 0),
            flare_days.on_h / nullif(sum(flare_days.on_h) over part_days, 0),
            1 / count(*) over part_days
        ) as tco2e
    from losses
    left join flare_days
        on
            losses.project_id = flare_days.project_id and losses.year = flare_days.year
            and flare_days.date between losses.first_day and losses.last_day
    where losses.cause = 'open_flare'
    window part_days as (partition by losses.project_id, losses.first_day)
),

amounts as (
    select
        project_id,
        year,
        month_start::date as month,
        cause,
        hours * share as hours,
        tco2e * share as tco2e
    from outage_shares
    union all
    select
        project_id,
        year,
        null as month,
        cause,
        hours,
        tco2e
    from outages
    where cause != 'downtime' and start_time is null
    union all
    select
        project_id,
        year,
        date_trunc('month', date)::date as month,
        'open_flare' as cause,
        null as hours,
        tco2e
    from open_flare_days
)

select
    project_id,  -- The project's directory name
    year,  -- The project-year
    month,  -- Its first day; null for a loss that was stored without outages
    cause,  -- gaps, flame_outs or open_flare
    sum(hours) as hours,  -- Duration of the outages, summed over the flares; null for open_flare
    sum(tco2e) as tco2e  -- An outage is split by time, and open_flare by the methane burnt, or else by the time on
from amounts
group by project_id, year, month, cause;

-- The electricity that the calculation allocated to each day. One row per source row and day that it covers.
create table electricity_days (
    project_id varchar,  -- The project's directory name
    year integer,  -- The project-year
    date date,  -- The day
    meter_id varchar,  -- The meter
    consumed_kwh double,  -- The day's even share of a daily value, a bill, or the step between two register readings
    source_file varchar,  -- The file that the row came from
    source_line bigint  -- Its line in that file
);

-- The calculation supplies the days of `flare` and `electricity`, so in a blocked year their absence means unknown.

-- Data completeness. One row per project-year, calendar month and routine dataset that the project has in any year.
create view completeness as
with records as (
    select
        project_id,
        year,
        date,
        'raw_material' as dataset,
        source_file,
        source_line
    from raw_material
    union all
    select
        project_id,
        year,
        date,
        'moisture' as dataset,
        source_file,
        source_line
    from moisture
    union all
    select
        project_id,
        year,
        date,
        'charcoal' as dataset,
        source_file,
        source_line
    from charcoal
    union all
    select
        project_id,
        year,
        date,
        'charcoal_moisture' as dataset,
        source_file,
        source_line
    from charcoal_moisture
    union all
    select
        project_id,
        year,
        date,
        'trucks' as dataset,
        source_file,
        source_line
    from trucks
    union all
    select
        project_id,
        year,
        date,
        'fuel' as dataset,
        source_file,
        source_line
    from fuel
    union all
    select
        project_id,
        year,
        date,
        'biomass' as dataset,
        source_file,
        source_line
    from biomass
    union all
    select
        project_id,
        year,
        date,
        'electricity' as dataset,
        source_file,
        source_line
    from electricity_days
),

recorded_months as (
    select
        project_id,
        year,
        dataset,
        date_trunc('month', date)::date as month,
        count(distinct source_file || ':' || source_line::varchar) as row_count,
        count(distinct date) as recorded_days,
        null as logged_h,
        null as running_h
    from records
    group by project_id, year, dataset, month
    union all
    select
        project_id,
        year,
        'flare' as dataset,
        date_trunc('month', date)::date as month,
        sum(readings)::bigint as row_count,
        count(distinct case when readings > 0 then date end) as recorded_days,
        sum(on_h + off_h) as logged_h,
        sum(day_h - downtime_h) as running_h
    from flare_days
    group by project_id, year, month
),

project_datasets as (
    select distinct
        project_id,
        dataset
    from recorded_months
),

calendar_days as (
    select
        project_id,
        year,
        status,
        unnest(generate_series(period_start::timestamp, coalesce(as_of, period_end)::timestamp, interval '1 day'))
            as day
    from emission_reductions
    where status != 'provisional' or as_of is not null
),

expected_months as (
    select
        project_id,
        year,
        dataset,
        date_trunc('month', day)::date as month,
        count(*) as days,
        case when status != 'blocked' or dataset not in ('flare', 'electricity') then 0 end as absent_count
    from calendar_days
    inner join project_datasets using (project_id)
    group by project_id, year, status, dataset, month
)

select
    project_id,  -- The project's directory name
    year,  -- The project-year
    month,  -- Its first day
    dataset,  -- The dataset. Those that record occasional events, such as downtime and calibrations, are left out
    days,  -- The month's days within the project-year, up to as_of
    coalesce(recorded_days, absent_count) as days_with_records,  -- A bill or register reading counts for all its days
    coalesce(row_count, absent_count) as records,  -- Rows that count; null where a blocked year leaves it unknown
    case
        when running_h is not null then 100 * logged_h / nullif(running_h, 0)
        else 100 * days_with_records / days
    end as completeness_pct  -- For the flare, the logged share of the time outside downtime; otherwise, of the days
from expected_months
left join recorded_months using (project_id, year, dataset, month);

-- A part lasts a year at most, so it crosses at most one New Year.

-- The figures by calendar year. One row per part and calendar year. An estimate for analysis: the ledger is not split.
create view calendar_years as
with masses as (
    select
        project_id,
        year,
        date,
        dry_mass_t as mass_t
    from weighings
    union all
    select
        project_id,
        year,
        date,
        mass_t
    from biomass
),

parts as (
    select
        *,
        least(make_date(vintage, 12, 31), last_day) as december_end,
        coalesce(as_of, last_day) as counted_end
    from vintages
    where first_day is not null
),

mass_shares as (
    select
        parts.project_id,
        parts.first_day,
        sum(case when masses.date <= parts.december_end then masses.mass_t else 0 end)
        / nullif(sum(masses.mass_t), 0) as mass_share
    from parts
    inner join masses
        on
            parts.project_id = masses.project_id and parts.year = masses.year
            and masses.date between parts.first_day and parts.counted_end
    where parts.december_end < parts.last_day
    group by parts.project_id, parts.first_day
),

first_shares as (
    select
        *,
        coalesce(mass_share, (least(december_end, counted_end) - first_day + 1) / (counted_end - first_day + 1))
            as first_share
    from parts
    left join mass_shares using (project_id, first_day)
),

pieces as (
    select
        *,
        vintage as piece_year,
        first_day as piece_start,
        december_end as piece_end,
        first_share as share,
        floor(round(credits * first_share, 6))::bigint as piece_credits
    from first_shares
    union all
    select
        *,
        vintage + 1 as piece_year,
        december_end + 1 as piece_start,
        last_day as piece_end,
        1 - first_share as share,
        credits - floor(round(credits * first_share, 6))::bigint as piece_credits
    from first_shares
    where december_end < last_day
)

select
    project_id,  -- The project's directory name
    year,  -- The project-year
    piece_year as calendar_year,  -- The calendar year
    piece_start as first_day,  -- The part's first day in that calendar year
    piece_end as last_day,  -- Its last day in that calendar year
    case
        when december_end = pieces.last_day then 'whole'
        when mass_share is not null then 'mass'
        else 'days'
    end as basis,  -- whole if the part is not split; mass, by dry raw material or biomass; days, if nothing was weighed
    share,  -- Its fraction of the part
    baseline_tco2e * share as baseline_tco2e,  -- BE: baseline emissions
    project_tco2e * share as project_tco2e,  -- PE: project emissions
    leakage_tco2e * share as leakage_tco2e,  -- Leakage
    reduction_tco2e * share as reduction_tco2e,  -- ER, before the cap
    piece_credits as credits  -- The earlier calendar year's share is rounded down, and the later one has the rest
from pieces;
