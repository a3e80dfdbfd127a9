-- As deficit.sql, less the amount that the period's earlier parts offset.
select
    part,
    greatest(deficit_in_tco2e - allowed_tco2e, 0) - given_back_tco2e as deficit_out_tco2e
from figures
