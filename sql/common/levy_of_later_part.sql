-- As levy.sql, for a later part of a period: the cumulative share of proceeds, less that of the earlier parts.
select
    part,
    floor(round((earlier_credits + credits) * adaptation_rate + 0.49, 6))
    - floor(round(earlier_credits * adaptation_rate + 0.49, 6)) as adaptation_share_tco2e,
    credits - adaptation_share_tco2e as net_credits
from figures
