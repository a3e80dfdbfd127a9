-- As levies.sql, for a later part of a period: the period's cumulative levies, less those of its earlier parts.
select
    part,
    floor(round((earlier_credits + credits) * adaptation_rate + 0.99, 6))
    - floor(round(earlier_credits * adaptation_rate + 0.99, 6)) as adaptation_share_tco2e,
    floor(round((earlier_credits + credits) * mitigation_rate + 0.99, 6))
    - least(
        floor(round(earlier_credits * mitigation_rate + 0.99, 6)),
        earlier_credits - floor(round(earlier_credits * adaptation_rate + 0.99, 6))
    ) as mitigation_share_tco2e,
    credits - adaptation_share_tco2e - mitigation_share_tco2e as net_credits
from figures
