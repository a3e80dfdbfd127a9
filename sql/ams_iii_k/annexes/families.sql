-- Annex II, section 6: the higher a family's coefficient of variation (CV), the fewer of its runs count. For a project
-- kiln a low factor raises credits, so the rule is mirrored. One row per family.
with dispersion as (
    select
        family,
        count(*) as runs,
        avg(factor_t_per_t) as mean_t_per_t,
        stddev_samp(factor_t_per_t) as sd_t_per_t,
        -- Rounding keeps a CV of exactly 10% in case 1, despite floating-point error.
        coalesce(round(100 * sd_t_per_t / nullif(mean_t_per_t, 0), 9), 0) as cv_pct,
        quantile_cont(factor_t_per_t, 0.25) as q1_t_per_t,
        quantile_cont(factor_t_per_t, 0.5) as q2_t_per_t,
        quantile_cont(factor_t_per_t, 0.75) as q3_t_per_t,
        min(factor_t_per_t) as lowest_t_per_t,
        max(factor_t_per_t) as highest_t_per_t
    from run_factors
    group by family
),

cases as (
    select
        *,
        1 + (cv_pct > 10)::integer + (cv_pct > 20)::integer + (cv_pct > 30)::integer + (cv_pct > 40)::integer
            as case_no,
        if(
            $mirrored,
            [lowest_t_per_t, q1_t_per_t, q2_t_per_t, q3_t_per_t, highest_t_per_t],
            [highest_t_per_t, q3_t_per_t, q2_t_per_t, q1_t_per_t, null]
        )[case_no] as bound_t_per_t
    from dispersion
),

counted as (
    select
        family,
        list(run_factors.run order by run_factors.run) as counted_runs,
        avg(run_factors.factor_t_per_t) as factor_t_per_t
    from run_factors
    inner join cases using (family)
    where round(run_factors.factor_t_per_t - cases.bound_t_per_t, 15) * if($mirrored, -1, 1) <= 0
    group by family
)

select
    cases.family,
    production.production_t,
    cases.runs,
    cases.mean_t_per_t,
    cases.sd_t_per_t,
    cases.cv_pct,
    cases.q1_t_per_t,
    cases.q2_t_per_t,
    cases.q3_t_per_t,
    cases.case_no,
    coalesce(counted.counted_runs, []) as counted_runs,
    coalesce(counted.factor_t_per_t, 0) as factor_t_per_t
from cases
inner join production using (family)
left join counted using (family)
order by cases.family
