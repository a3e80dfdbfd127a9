-- The CDM's share of proceeds for adaptation, in whole credits. A share is a multiple of 0.01, so adding 0.49 rounds
-- it to the nearest credit, with a half rounded down.
select
    part,
    floor(round(credits * adaptation_rate + 0.49, 6)) as adaptation_share_tco2e,
    credits - adaptation_share_tco2e as net_credits
from figures
