-- Annex I: the relative standard error of the regression line at the mean temperature at which it is evaluated. Field
-- kilns are a sample too, so the standard error of their mean temperature is added. Batches are a census.
with evaluation_point as (
    select
        sum(weight * temperature_c) / nullif(sum(weight), 0) as temperature_c,
        if($is_sample, coalesce(var_samp(temperature_c), 0) / count(*), 0) as variance_c2
    from temperatures
)

select
    100 * sqrt(
        pow(fit.residual_sd_kg_per_t, 2)
        * (1 / fit.runs + pow(evaluation_point.temperature_c - fit.mean_c, 2) / fit.spread_c2)
        + pow(fit.slope_kg_per_t_c, 2) * evaluation_point.variance_c2
    ) / nullif(abs(fit.slope_kg_per_t_c * evaluation_point.temperature_c + fit.intercept_kg_per_t), 0) as error_pct,
    fit.runs - 2 as freedom
from fit cross join evaluation_point
