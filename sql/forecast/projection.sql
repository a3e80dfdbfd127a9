-- The full-year forecast, extrapolated from the year-to-date daily mean. The cap and the ex ante estimate are prorated
-- by days, so the same scale factor gives their full-year values.
with year_to_date as (
    select
        $year_days / sum(days) as scale,
        sum(reduction_tco2e) as reduction_tco2e,
        sum(cap_tco2e) as cap_so_far,
        sum(estimate_tco2e) as estimate_so_far
    from parts
)

select
    reduction_tco2e,
    reduction_tco2e * scale as forecast_tco2e,
    cap_so_far * scale as cap_tco2e,
    cap_tco2e - forecast_tco2e as cap_headroom_tco2e,
    estimate_so_far * scale as estimate_tco2e,
    estimate_tco2e - forecast_tco2e as estimate_headroom_tco2e
from year_to_date
