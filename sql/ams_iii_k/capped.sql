-- The excess over the cap is reported, and is never carried forward.
select
    part,
    least(reduction_tco2e, cap_tco2e) as allowed_tco2e,
    greatest(reduction_tco2e - cap_tco2e, 0) as excess_tco2e,
    greatest(cap_tco2e - reduction_tco2e, 0) as headroom_tco2e
from figures
