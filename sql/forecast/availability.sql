-- The percentage of each day's running time that the plant was on: its shared line's, or else the lowest of its flares.
-- Null on a day that was all downtime. Rounded down, so that 100 means the whole day.
-- A day under 95% is a data gap if more of its time is unlogged than is logged as off.
select
    date,
    floor(1e-9 + 100 * coalesce(
        max(plant_on_h / nullif(plant_running_h, 0)),
        min(on_h / nullif(on_h + off_h + gap_h, 0))
    ))::integer as on_pct,
    coalesce(on_pct < 95 and max(gap_h - off_h) > 0, false) as is_data_gap
from flare_days
group by date
