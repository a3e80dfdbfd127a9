-- Annexes II and III: the standard error of the production-weighted mean of the families' runs, as a share of the
-- trial's factor. The smallest family gives the degrees of freedom.
select
    100 * sqrt(sum(pow(production_t * sd_t_per_t, 2) / runs)) / nullif(sum(production_t * factor_t_per_t), 0)
        as error_pct,
    min(runs) - 1 as freedom
from families
