-- Annex III, sections 7.3, 7.4 and 8, integrated by trapezoids. The air holds 5 ppm of helium. One row per run.
with flows as (
    select
        analyses.run,
        analyses.elapsed_min,
        analyses.helium_ppm,
        runs.helium_nm3_h * runs.helium_purity_pct / 100 / ((analyses.helium_ppm - 5) / 1e6) as flue_nm3_h,
        flue_nm3_h * analyses.ch4_pct / 100 * 16.043 / 22.413 as methane_kg_h
    from analyses
    inner join runs using (run)
),

trapezoids as (
    select
        run,
        helium_ppm,
        elapsed_min - lag(elapsed_min) over ordered_rows as step_min,
        (methane_kg_h + lag(methane_kg_h) over ordered_rows) / 2 * step_min / 60 as methane_kg,
        (flue_nm3_h + lag(flue_nm3_h) over ordered_rows) / 2 * step_min / 60 as flue_nm3
    from flows
    window ordered_rows as (partition by run order by elapsed_min)
),

integrated as (
    select
        run,
        count(*) as samples,
        sum(step_min) as analysed_min,
        min(step_min) as shortest_step_min,
        max(step_min) as longest_step_min,
        min(helium_ppm) as lowest_helium_ppm,
        sum(flue_nm3) as flue_nm3,
        sum(methane_kg) as methane_kg
    from trapezoids
    group by run
)

select
    runs.run,
    runs.family,
    runs.duration_min,
    dry_wood.dry_wood_kg,
    coalesce(integrated.samples, 0) as samples,
    integrated.analysed_min,
    integrated.shortest_step_min,
    integrated.longest_step_min,
    integrated.lowest_helium_ppm,
    integrated.methane_kg,
    integrated.flue_nm3 / dry_wood.dry_wood_kg as flue_nm3_per_kg,
    integrated.methane_kg / dry_wood.dry_wood_kg * $leak_factor as traced_t_per_t,
    abs(integrated.analysed_min - runs.duration_min) < 1 as duration_matches
from runs
inner join dry_wood using (run)
left join integrated using (run)
order by runs.family, runs.run
