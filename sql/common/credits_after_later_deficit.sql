-- As credits.sql, for a part that offsets some of the deficit at its period's end.
select
    part,
    floor(round(greatest(allowed_tco2e - deficit_in_tco2e, 0) - taken_back_tco2e, 6)) as credits
from figures
