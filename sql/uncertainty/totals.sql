-- The threshold in tonnes, and the interval. Independent sources add in quadrature, each at its own Student's t.
-- One row per report.
select
    report,
    round(abs(reduction_tco2e) * $threshold_pct / 100, 6) as threshold_tco2e,
    round(sqrt(sum(moved_tco2e * moved_tco2e)), 6) as margin_tco2e,
    round(100 * margin_tco2e / nullif(abs(reduction_tco2e), 0), 6) as margin_pct,
    round(reduction_tco2e - margin_tco2e, 6) as lower_tco2e,
    round(reduction_tco2e + margin_tco2e, 6) as upper_tco2e
from reports
left join sampled using (report)
group by report, reduction_tco2e
