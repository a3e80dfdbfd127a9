-- Annex II, section 6, equation 1.
select sum(families.factor_t_per_t * families.production_t) / sum(families.production_t) as factor_t_per_t
from families
