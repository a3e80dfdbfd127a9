-- Converts a part's emission reductions to credits. This is the only rounding in the calculation.
select
    part,
    floor(round(greatest(allowed_tco2e - deficit_in_tco2e, 0), 6)) as credits
from figures
