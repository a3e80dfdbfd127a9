-- The regression line and the 95% confidence band of its mean, at 21 temperatures across the laboratory's range.
select
    fit.lowest_c + steps.step * (fit.highest_c - fit.lowest_c) / 20 as temperature_c,
    fit.slope_kg_per_t_c * temperature_c + fit.intercept_kg_per_t as line_kg_per_t,
    $student_t * fit.residual_sd_kg_per_t * sqrt(1 / fit.runs + pow(temperature_c - fit.mean_c, 2) / fit.spread_c2)
        as margin_kg_per_t,
    line_kg_per_t - margin_kg_per_t as lower_kg_per_t,
    line_kg_per_t + margin_kg_per_t as upper_kg_per_t
from fit cross join range(21) as steps (step)
order by steps.step
