-- Paragraph 5, prorated by the part's days.
select
    part,
    limit_tco2e * period_days / whole_days as cap_tco2e
from figures
