-- The reductions that count if every open finding is a real error. They never exceed the cap, or the reported ones.
select
    part,
    least(conservative_reduction_tco2e, allowed_tco2e) as conservative_allowed_tco2e
from figures
