-- A value configured for a project-year is prorated to its parts by their days.
select
    part,
    yearly * period_days / year_days as share
from figures
