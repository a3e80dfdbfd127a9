-- v02 and v04, paragraph 14: the upper end of the two-sided 95% confidence interval of the samples' mean.
select
    count(*) as samples,
    avg(ch4_pct) as mean_pct,
    stddev_samp(ch4_pct) as sd_pct,
    least(mean_pct + $student_t * sd_pct / sqrt(samples), 100) as upper_pct
from flare_samples
