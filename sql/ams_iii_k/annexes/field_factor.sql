-- Annex I: the regression line, evaluated at the mean of the field kilns' mean temperatures.
select
    avg(field_kilns.temperature_c) as field_mean_c,
    stddev_samp(field_kilns.temperature_c) as field_sd_c,
    (min(fit.slope_kg_per_t_c) * field_mean_c + min(fit.intercept_kg_per_t)) / 1000 as factor_t_per_t
from field_kilns cross join fit
