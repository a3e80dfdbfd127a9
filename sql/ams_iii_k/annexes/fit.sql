-- Annex I, step 5: the least-squares regression of methane on temperature.
select
    count(*) as runs,
    regr_slope(ch4_kg_per_t, temperature_c) as slope_kg_per_t_c,
    regr_intercept(ch4_kg_per_t, temperature_c) as intercept_kg_per_t,
    regr_r2(ch4_kg_per_t, temperature_c) as r_squared,
    regr_sxx(ch4_kg_per_t, temperature_c) as spread_c2,
    sqrt(greatest(regr_syy(ch4_kg_per_t, temperature_c) * (1 - r_squared), 0) / (runs - 2)) as residual_sd_kg_per_t,
    slope_kg_per_t_c * sqrt(spread_c2) / residual_sd_kg_per_t as slope_t_statistic,
    avg(temperature_c) as mean_c,
    min(temperature_c) as lowest_c,
    max(temperature_c) as highest_c,
    min(yield_pct) as lowest_yield_pct,
    max(yield_pct) as highest_yield_pct
from lab
