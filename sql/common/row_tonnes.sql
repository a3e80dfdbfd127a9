-- The contribution of each export row in tonnes, largest first. A bill's daily rows are aggregated.
select
    dataset,
    source_file,
    source_line,
    sum(amount * tco2e_each) as tco2e
from amounts
group by dataset, source_file, source_line
order by abs(tco2e) desc, dataset asc, source_file asc, source_line asc
