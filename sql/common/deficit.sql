-- The deficit carried forward: the deficit brought forward, less the part's emission reductions.
select
    part,
    greatest(deficit_in_tco2e - allowed_tco2e, 0) as deficit_out_tco2e
from figures
