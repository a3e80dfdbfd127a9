-- One flare's readings, aggregated by run: consecutive readings with no data gap, in one slot and one state. Zero
-- drift: a flow down to -1% of the flare's maximum, $rest, counts as 0. A lower flow is invalid.
with flows as (
    select
        *,
        case when flow_nm3_h >= 0 then flow_nm3_h when flow_nm3_h >= -$rest_nm3_h then 0 end as normal_nm3_h,
        case when flow_m3_h >= 0 then flow_m3_h when flow_m3_h >= -$rest_m3_h then 0 end as actual_m3_h
    from spans
),

rated as (
    select
        run,
        starts_us,
        ends_us,
        temperature_c is null as is_blind,
        coalesce(normal_nm3_h, actual_m3_h * 273.15 / (273.15 + gas_temperature_c) * gas_pressure_kpa / 101.325)
        * case when has_analyser then ch4_pct else $sampled_ch4_pct::double end / 100 * 0.716 as methane_kg_h,
        -- Negligible methane: under 1 g/h, or at most 1% of the flare's maximum flow.
        methane_kg_h is not null and (
            methane_kg_h < 0.001 or coalesce(normal_nm3_h <= $rest_nm3_h, actual_m3_h <= $rest_m3_h, false)
        ) as is_still,
        -- 2: on. 1: off with gas, or with an unreadable flow. 0: off with at most 1% of its maximum flow.
        case
            when temperature_c > $hot_c then 2
            when coalesce(normal_nm3_h > $rest_nm3_h, actual_m3_h > $rest_m3_h, $has_flow) then 1
            else 0
        end as state
    from flows
)

select
    run,
    methane_kg_h is not null as is_metered,
    is_still,
    is_blind,
    min(state) as state,
    count(*) as readings,
    min(rated.starts_us) as starts_us,
    max(rated.ends_us) as ends_us,
    sum(rated.ends_us - rated.starts_us)::bigint as duration_us,
    sum(methane_kg_h * (rated.ends_us - rated.starts_us)) / 3.6e9 as methane_kg,
    max(methane_kg_h) as peak_kg_h
from rated
group by run, is_metered, is_still, is_blind
order by run, is_metered, is_still, is_blind
