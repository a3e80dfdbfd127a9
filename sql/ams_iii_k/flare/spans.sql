-- A reading is valid until the next, if that is within the logging interval plus a tolerance of ten seconds; otherwise
-- for one interval. `readings` holds one logger's rows. One row per reading.
select
    *,  -- noqa: AM04
    case
        when next_us - starts_us <= (least(spacing_s, $max_interval_s) * 1e6)::bigint + $grace_us then next_us
        else starts_us + (least(spacing_s, $max_interval_s) * 1e6)::bigint
    end as ends_us
from readings
