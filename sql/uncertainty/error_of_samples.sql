-- The standard error of the methane samples' mean, as a share of the content that was applied.
select
    100 * $sd_pct / sqrt($samples) / nullif($applied_pct, 0) as error_pct,
    $samples - 1 as freedom
