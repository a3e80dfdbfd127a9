-- Article 6.4 also cancels a share for overall mitigation in global emissions. A share is a multiple of 0.01, so
-- adding 0.99 rounds it up. A single credit can pay only one of the two.
select
    part,
    floor(round(credits * adaptation_rate + 0.99, 6)) as adaptation_share_tco2e,
    least(floor(round(credits * mitigation_rate + 0.99, 6)), credits - adaptation_share_tco2e)
        as mitigation_share_tco2e,
    credits - adaptation_share_tco2e - mitigation_share_tco2e as net_credits
from figures
