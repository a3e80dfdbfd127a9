-- The same, for a part whose records another project or another year contradicts.
select
    part,
    least(conservative_reduction_tco2e - disputed_tco2e, allowed_tco2e) as conservative_allowed_tco2e
from figures
