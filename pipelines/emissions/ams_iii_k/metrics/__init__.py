"""QA/QC metrics of the AMS-III.K calculation. Their thresholds are in validation/suites."""
