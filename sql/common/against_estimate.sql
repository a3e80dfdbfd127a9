-- Actual emission reductions against the ex ante estimate.
select
    part,
    reduction_tco2e - expected_tco2e as above_estimate_tco2e,
    100 * reduction_tco2e / expected_tco2e as of_estimate_pct
from figures
